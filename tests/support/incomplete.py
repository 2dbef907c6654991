"""Simulated cohorts with known effects, whose covariates are missing at random."""

import numpy as np
from scipy.special import expit

from pwavedb.analysis.statistics.design import Predictor
from pwavedb.analysis.statistics.outcomes import Binary, Numeric, TimeToEvent

LEVELS = {"diabetes": ("no", "yes"), "site": ("north", "south", "west")}
# For one unit, or against the first level. `idle` goes with the others, but has no effect.
EFFECTS = {
    "feature": 0.5,
    "idle": 0.0,
    "weight": 0.5,
    "diabetes yes": 0.6,
    "site south": -0.5,
    "site west": 0.4,
}


def _undiagnosed(kind):
    """Its AUC or C would take most of a simulation's time."""
    return type(kind.__name__, (kind,), {"diagnose": lambda *_: {"p_proportional": None}})


def incomplete_cohort(kind, count, seed):
    """Return an outcome, and the predictors by name.

    A skewed number, a flag and a category are each missing for about a fifth. They are missing most
    where the outcome is bad and the feature and `idle` are high, which biases the complete cases.
    """
    random = np.random.default_rng(seed)
    weight = (random.gamma(4, size=count) - 4) / 2
    feature, idle = (0.4 * weight + random.normal(0, 0.9, count) for _ in range(2))
    diabetes = random.random(count) < expit(0.6 * weight + 0.4 * feature - 0.8)
    site = (np.outer(feature, [0, 0.4, -0.3]) + random.gumbel(size=(count, 3))).argmax(axis=1)
    terms = np.column_stack([feature, idle, weight, diabetes, site == 1, site == 2])
    score = terms @ list(EFFECTS.values())
    if kind == "logit":
        bad = random.random(count) < expit(score - 0.5)
        outcome = _undiagnosed(Binary)(bad.astype(float))
    elif kind == "linear":
        outcome = Numeric(score + random.normal(0, 1.5, count))
        bad = outcome.values > 0.5
    else:
        event, end = random.exponential(10 / np.exp(score)), random.uniform(2, 7, count)
        bad = event < end
        outcome = _undiagnosed(TimeToEvent)(np.minimum(event, end), bad.astype(float))
    risk = expit(-1.8 + bad * (0.3 + 0.7 * feature + 0.7 * idle))
    predictors = {"feature": Predictor("feature", feature), "idle": Predictor("idle", idle)}
    for name, values in {"weight": weight, "diabetes": diabetes, "site": site}.items():
        gaps, levels = random.random(count) < risk, LEVELS.get(name, ())
        values = np.where(gaps, np.nan, values)
        predictors[name] = Predictor(name, values, levels, levels[0] if levels else None, gaps)
    return outcome, predictors
