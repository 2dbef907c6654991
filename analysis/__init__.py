"""The science: arrays and frames in, typed results out. No file, database or screen."""
