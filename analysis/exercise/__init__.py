"""Features of an exercise test."""
