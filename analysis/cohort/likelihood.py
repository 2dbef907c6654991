"""Logistic regression by maximum likelihood, and by Firth's penalised likelihood.

A design has full column rank: the intercept, then standardised numbers and flags. The fits are
written out because a cross-validated screen of all leads runs thousands of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import log, sqrt

import numpy as np
from scipy.special import chdtrc, expit, ndtr

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.cohort.effects import Z_95

MOST_ITERATIONS = 200
MOST_HALVINGS = 40
STEP_TOLERANCE = 1e-7
# Under separation, the patients who inform some direction all get fitted probabilities of 0 or
# 1. Their weight p(1 - p) then falls by a factor of e with each iteration, without end.
SEPARATED_WEIGHT = 1e-8
# Near separation: most patients are predicted with over 95 % certainty, and some Wald interval
# spans a factor of 10,000.
CERTAIN_LOG_ODDS = log(19)
WORTHLESS_ERROR = log(10_000) / (2 * Z_95)
# Under separation the penalised likelihood of a small cohort can have several peaks. So it is
# climbed from several points on the path along which maximum likelihood diverged.
SEVERAL_STARTS_UP_TO = 1000
# Past this size the exact curvature of the penalty is used only once the cheap one proves slow.
CHEAP_DESIGN_CELLS = 4000
ITERATIONS_ON_CHEAP_CURVATURE = 5


@dataclass(frozen=True)
class Fit:
    """Coefficients, as log odds ratios, and the inverse of the information at them."""

    coefficients: Floats
    covariance: Floats
    penalised: bool
    # Coefficients that separate the outcome, where several starts are worth trying.
    separating: Floats | None = None


@dataclass(frozen=True)
class Inference:
    """A log odds ratio, its 95 % limits and its p."""

    estimate: float
    low: float
    high: float
    p: float


def fit(design: Floats, outcome: Floats, like: Fit | None = None) -> Fit:
    """Fit by maximum likelihood, or by Firth's method where the outcome is (nearly) separated.

    `like` is a fit to similar data: it gives the start, and Firth's method if it used that.
    """
    zeros = np.zeros(design.shape[1])
    small = len(outcome) <= SEVERAL_STARTS_UP_TO
    if like is not None and like.penalised:
        # Where there are several peaks, a start from `like` would let its patients choose one.
        return firth(design, outcome, [zeros if small else like.coefficients])
    found = _maximum_likelihood(design, outcome, zeros if like is None else like.coefficients)
    if not isinstance(found, Fit):
        others = found[4::2]
    elif like is None and _is_nearly_separated(design, found):
        others = [found.coefficients]
    else:
        return found
    return firth(design, outcome, [zeros, *others] if small and like is None else [zeros])


def _is_nearly_separated(design: Floats, ordinary: Fit) -> bool:
    """A maximum exists here, but with odds ratios of millions and a Wald p that tends to 1."""
    errors = np.sqrt(ordinary.covariance.diagonal()[1:])
    log_odds = np.abs(design @ ordinary.coefficients)
    return bool(errors.max() > WORTHLESS_ERROR and np.median(log_odds) > CERTAIN_LOG_ODDS)


def infer(design: Floats, outcome: Floats, fitted: Fit, column: int) -> Inference:
    """Wald interval and p; for Firth's method, those of the profile penalised likelihood.

    The latter follow Heinze and Schemper 2002: the penalty is always that of the full design.
    """
    estimate = float(fitted.coefficients[column])
    error = sqrt(fitted.covariance[column, column])
    if not fitted.penalised:
        p = float(2 * ndtr(-abs(estimate) / error))
        return Inference(estimate, estimate - Z_95 * error, estimate + Z_95 * error, p)
    peak = _evaluate(design, outcome, fitted.coefficients, penalised=True)
    assert peak is not None
    low, high = (
        _profile_limit(design, outcome, peak, column, side * error, fitted.separating)
        for side in (-1, 1)
    )
    null = _highest(design, outcome, [np.zeros_like(fitted.coefficients)], held=column)
    p = float(chdtrc(1, max(2 * (peak.height - null.height), 0.0)))
    return Inference(estimate, low, high, p)


@dataclass(frozen=True)
class _Point:
    """The log likelihood, penalised or not, at some coefficients."""

    coefficients: Floats
    height: float
    residuals: Floats
    weights: Floats
    # 1 - 2p for each patient: the slope of the weight, over the weight.
    skews: Floats
    information: Floats
    # The inverse of the information is whitener.T @ whitener.
    whitener: Floats

    @property
    def covariance(self) -> Floats:
        return self.whitener.T @ self.whitener


def _evaluate(
    design: Floats, outcome: Floats, coefficients: Floats, *, penalised: bool
) -> _Point | None:
    """Return None where the information is singular to working precision."""
    signs = 2 * outcome - 1
    margins = signs * (design @ coefficients)
    # The smaller of p and 1 - p keeps its digits where the larger rounds to 1.
    smaller = expit(-np.abs(margins))
    wrong = np.where(margins > 0, smaller, 1 - smaller)
    weights = smaller * (1 - smaller)
    information = (design.T * weights) @ design
    try:
        factor = np.linalg.cholesky(information)
    except np.linalg.LinAlgError:
        return None
    if factor.diagonal().min() < 1e-50:
        return None
    height = np.log1p(-smaller).sum() + np.minimum(margins, 0).sum()
    if penalised:
        height += np.log(factor.diagonal()).sum()
    skews = signs * (2 * wrong - 1)
    return _Point(
        coefficients,
        float(height),
        signs * wrong,
        weights,
        skews,
        information,
        np.linalg.inv(factor),
    )


def _ascend(
    design: Floats, outcome: Floats, point: _Point, step: Floats, *, penalised: bool
) -> _Point | None:
    """Take the step, halved until it no longer leads down."""
    for _ in range(MOST_HALVINGS):
        trial = _evaluate(design, outcome, point.coefficients + step, penalised=penalised)
        if trial is not None and trial.height >= point.height - 1e-10:
            return trial
        step = step / 2
    return None


def _maximum_likelihood(design: Floats, outcome: Floats, start: Floats) -> Fit | list[Floats]:
    """Newton's method. Under complete or quasi-complete separation, return its diverging path."""
    gram = design.T @ design
    point = _evaluate(design, outcome, start, penalised=False)
    path: list[Floats] = []
    while point is not None and len(path) < MOST_ITERATIONS:
        path.append(point.coefficients)
        covariance = point.covariance
        if (covariance * gram).sum() > 1 / SEPARATED_WEIGHT:
            break
        step = covariance @ (point.residuals @ design)
        if np.abs(step).max() < STEP_TOLERANCE:
            return Fit(point.coefficients + step, covariance, penalised=False)
        point = _ascend(design, outcome, point, step, penalised=False)
    return path


def firth(design: Floats, outcome: Floats, starts: Sequence[Floats]) -> Fit:
    """Maximise the log likelihood plus half the log determinant of the information (Firth 1993)."""
    peak = _highest(design, outcome, starts)
    return Fit(peak.coefficients, peak.covariance, True, starts[-1] if len(starts) > 1 else None)


def _highest(
    design: Floats, outcome: Floats, starts: Sequence[Floats], held: int | None = None
) -> _Point:
    peaks = [peak for start in starts if (peak := _climb(design, outcome, start, held))]
    if not peaks:
        raise np.linalg.LinAlgError("the information matrix is singular")
    return max(peaks, key=lambda peak: peak.height)


def _penalised_score(design: Floats, point: _Point) -> tuple[Floats, Floats, Floats]:
    """Return the gradient, and the whitened design and leverages that it was made from."""
    whitened = design @ point.whitener.T
    leverages = point.weights * np.einsum("ij,ij->i", whitened, whitened)
    return (point.residuals + leverages * point.skews / 2) @ design, whitened, leverages


def _climb(design: Floats, outcome: Floats, start: Floats, held: int | None) -> _Point | None:
    """Maximise the penalised likelihood, with one coefficient held at its start if so asked."""
    free = np.arange(design.shape[1]) != held
    point = _evaluate(design, outcome, start, penalised=True) or _evaluate(
        design, outcome, np.where(free, 0.0, start), penalised=True
    )
    if point is None:
        return None
    for iteration in range(MOST_ITERATIONS):
        score, whitened, leverages = _penalised_score(design, point)
        curvature = None
        if design.size <= CHEAP_DESIGN_CELLS or iteration >= ITERATIONS_ON_CHEAP_CURVATURE:
            curvature = _exact_curvature(design, point, whitened, leverages)[free][:, free]
        if curvature is None or np.linalg.eigvalsh(curvature)[0] <= 0:
            curvature = ((design.T * (point.weights * (1 + leverages))) @ design)[free][:, free]
        step = np.zeros_like(score)
        step[free] = np.linalg.lstsq(curvature, score[free])[0]
        # Half this product is the height that is still to be gained.
        if step @ score < 1e-12:
            break
        if (higher := _ascend(design, outcome, point, step, penalised=True)) is None:
            break
        point = higher
    return point


def _exact_curvature(design: Floats, point: _Point, whitened: Floats, leverages: Floats) -> Floats:
    """Return minus the Hessian of the penalised log likelihood."""
    slopes = design.T * (point.weights * point.skews)
    changes = np.array([((whitened.T * slope) @ whitened).ravel() for slope in slopes])
    bend = (design.T * (leverages * (1 - 6 * point.weights))) @ design
    return np.asarray(point.information + (changes @ changes.T - bend) / 2)


def _profile_limit(
    design: Floats,
    outcome: Floats,
    peak: _Point,
    column: int,
    signed_error: float,
    separating: Floats | None,
) -> float:
    """Find where the root of the profile deviance reaches 1.96, by Newton's method in a bracket."""
    centre = float(peak.coefficients[column])
    inner, inner_errors, outer_errors, errors = peak, 0.0, np.inf, Z_95
    for _ in range(MOST_ITERATIONS):
        # Start from the last point inside the interval, moved along the ridge.
        ridge = inner.covariance[column] / inner.covariance[column, column]
        start = inner.coefficients + ridge * (errors - inner_errors) * signed_error
        starts = [start]
        if separating is not None:
            rays = (
                ray for ray in (peak.coefficients, separating) if ray[column] * start[column] > 0
            )
            starts += [ray * (start[column] / ray[column]) for ray in rays]
        point = _highest(design, outcome, starts, held=column)
        root = sqrt(max(2 * (peak.height - point.height), 1e-12))
        if root < Z_95:
            inner, inner_errors = point, errors
        else:
            outer_errors = errors
        slope = -float(_penalised_score(design, point)[0][column]) * signed_error / root
        proposal = errors + (Z_95 - root) / slope if slope > 0 else np.inf
        if abs(root - Z_95) < 1e-4 and slope > 0:
            return centre + proposal * signed_error
        if outer_errors - inner_errors < 1e-6:
            break
        reach = min(outer_errors, 2 * errors)
        errors = proposal if inner_errors < proposal < reach else (inner_errors + reach) / 2
    return centre + errors * signed_error
