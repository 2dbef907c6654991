"""Covariate sheets: their types, their codebook, and what they change in a study."""
