"""Logistic regression by maximum likelihood, or under separation by Firth's method."""

from dataclasses import dataclass
from math import log, sqrt

import numpy as np
from scipy.special import ndtr

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.cohort import firth
from pwavedb.analysis.cohort.effects import Z_95
from pwavedb.analysis.cohort.likelihood import Point, maximum_likelihood

# Near separation: most patients are predicted with over 95 % certainty, and some Wald interval
# spans a factor of 10,000.
CERTAIN_LOG_ODDS = log(19)
WORTHLESS_ERROR = log(10_000) / (2 * Z_95)


@dataclass(frozen=True)
class Fit:
    """The highest point of the likelihood. Its coefficients are log odds ratios."""

    peak: Point
    penalised: bool


@dataclass(frozen=True)
class Inference:
    """A log odds ratio, its 95 % limits and its p."""

    estimate: float
    low: float
    high: float
    p: float


def fit(design: Floats, outcome: Floats, like: Fit | None = None) -> Fit:
    """Fit by maximum likelihood, or by Firth's method where the outcome is (nearly) separated.

    `like` is a fit to similar data, for speed: it gives the start, and Firth's method if it used
    that. Only the nearest peak is then sought.
    """
    zeros = np.zeros(design.shape[1])
    if like is not None and like.penalised:
        # Where there are several peaks, a start from `like` would let its patients choose one.
        start = zeros if len(outcome) <= firth.SEARCH_UP_TO_PATIENTS else like.peak.coefficients
        return Fit(firth.climb(design, outcome, start), penalised=True)
    found = maximum_likelihood(design, outcome, zeros if like is None else like.peak.coefficients)
    if found is not None and (like is not None or not _is_nearly_separated(design, found)):
        return Fit(found, penalised=False)
    peak = firth.climb(design, outcome, zeros)
    return Fit(firth.highest_peak(design, outcome, peak) if like is None else peak, penalised=True)


def _is_nearly_separated(design: Floats, ordinary: Point) -> bool:
    """A maximum exists here, but with odds ratios of millions and a Wald p that tends to 1."""
    errors = np.sqrt(ordinary.covariance.diagonal()[1:])
    log_odds = np.abs(design @ ordinary.coefficients)
    return bool(errors.max() > WORTHLESS_ERROR and np.median(log_odds) > CERTAIN_LOG_ODDS)


def infer(design: Floats, outcome: Floats, fitted: Fit, column: int) -> Inference:
    """Wald interval and p; for Firth's method, those of the profile penalised likelihood."""
    peak = fitted.peak
    estimate, error = float(peak.coefficients[column]), sqrt(peak.covariance[column, column])
    if not fitted.penalised:
        p = float(2 * ndtr(-abs(estimate) / error))
        return Inference(estimate, estimate - Z_95 * error, estimate + Z_95 * error, p)
    low, high = (firth.profile_limit(design, outcome, peak, column, s * error) for s in (-1, 1))
    return Inference(estimate, low, high, firth.profile_p(design, outcome, peak, column))
