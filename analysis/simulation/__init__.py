"""Simulated recordings and cohorts with known truth."""
