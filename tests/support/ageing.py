"""Simulated values whose centiles at each age are known."""

import numpy as np
from scipy.special import ndtri

# The value at an age for a normal score. Each has the size of its cohorts.
SHAPES = {
    "normal": (400, lambda age, z: 100 + 0.25 * age + 11 * z),
    "skewed": (1000, lambda age, z: 20 * np.exp(0.012 * age + 0.6 * z)),
    "widening": (1000, lambda age, z: 150 + 0.012 * (age - 35) ** 2 + (6 + 0.2 * age) * z),
    "small": (120, lambda age, z: 20 * np.exp(0.006 * age + 0.4 * z)),
}


def ageing_cohort(shape, seed, count=None):
    """Values and ages in whole years from 20 to 85, of which the middle ones are commoner."""
    size, value = SHAPES[shape]
    random = np.random.default_rng(seed)
    ages = (20 + 65 * random.beta(1.5, 1.5, count or size)).round()
    return value(ages, random.normal(size=len(ages))), ages


def true_centile(shape, centile, ages):
    return SHAPES[shape][1](ages, ndtri(centile / 100))
