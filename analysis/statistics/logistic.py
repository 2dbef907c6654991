"""Logistic regression by maximum likelihood, or under separation by Firth's 1993 method.

Firth's penalty is half the log determinant of the information, always that of the full design.
The profile interval and p are those of Heinze and Schemper 2002. Departure: the penalty is not
concave, so where it can make several peaks, the highest is sought from many starts. One start, as
in other software, would often give too narrow an interval.

A design has full column rank: the intercept, then standardised numbers and flags.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from math import log, sqrt

import numpy as np
from scipy.special import chdtrc, expit, log_expit
from statsmodels.discrete.discrete_model import Logit

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.statistics.effects import Z_95, Inference, wald

# Under separation, the patients who inform some direction all get fitted probabilities of 0 or
# 1. Their weight p(1 - p) then falls by a factor of e with each iteration, without end.
SEPARATED_WEIGHT = 1e-8
# Near separation: most patients are predicted with over 95 % certainty, and some Wald interval
# spans a factor of 10,000.
CERTAIN_LOG_ODDS = log(19)
WORTHLESS_ERROR = log(10_000) / (2 * Z_95)
# Past this size the exact curvature of the penalty is used only once the cheap one proves slow.
CHEAP_DESIGN_CELLS = 4000
ITERATIONS_ON_CHEAP_CURVATURE = 5
SEARCH_UP_TO_PATIENTS = 1000
# Each peak passes the boundary between the outcomes close by some few patients. Where the weights
# p(1 - p) add up to more than this for each coefficient, too many lie near it for a second peak
# to be likely; in simulations none was found above 2.
SEARCH_UP_TO_WEIGHT = 3
# The search climbs roughly from this many random starts, and the best few are taken to their peaks.
STARTS = 128
ROUGH_STEPS = 25
BEST_STARTS = 2
# A start is a multiple of the known peak, scattered by a share of its largest coefficient.
START_MULTIPLES = (0.3, 4.0)
START_SCATTERS = (0.2, 1.0)
MOST_ITERATIONS = 200
MOST_HALVINGS = 40


@dataclass(frozen=True)
class Point:
    """The penalised log likelihood at some coefficients."""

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


@dataclass(frozen=True)
class Fit:
    """The coefficients are log odds ratios. `peak` is set where Firth's method was used."""

    coefficients: Floats
    covariance: Floats
    peak: Point | None = None

    @property
    def penalised(self) -> bool:
        return self.peak is not None


def fit(design: Floats, outcome: Floats, like: Fit | None = None) -> Fit:
    """Fit by maximum likelihood, or by Firth's method where the outcome is (nearly) separated.

    `like` is a fit to similar data, for speed: it gives the start, and Firth's method if it used
    that. Only the nearest peak is then sought.
    """
    zeros = np.zeros(design.shape[1])
    if like is not None and like.penalised:
        # Where there are several peaks, a start from `like` would let its patients choose one.
        start = zeros if len(outcome) <= SEARCH_UP_TO_PATIENTS else like.coefficients
        peak = climb(design, outcome, start)
    else:
        if like is None:
            found = ordinary_fit(design, outcome)
        else:
            found = _maximum_likelihood(design, outcome, like.coefficients)
        if found is not None:
            return found
        peak = climb(design, outcome, zeros)
        peak = highest_peak(design, outcome, peak) if like is None else peak
    return Fit(peak.coefficients, peak.covariance, peak)


def ordinary_fit(design: Floats, outcome: Floats) -> Fit | None:
    """Fit by maximum likelihood, unless the outcome is (nearly) separated."""
    found = _maximum_likelihood(design, outcome, np.zeros(design.shape[1]))
    return None if found is None or _is_nearly_separated(design, found) else found


def _maximum_likelihood(design: Floats, outcome: Floats, start: Floats) -> Fit | None:
    """Return None under complete or quasi-complete separation, of which statsmodels only warns."""
    model = Logit(outcome, design, check_rank=False, hasconst=True)
    with warnings.catch_warnings(action="ignore"):
        try:
            found = model.fit(start, disp=False, tol=1e-6)
        except np.linalg.LinAlgError:
            return None
    covariance = found.normalized_cov_params
    finite = 0 < (covariance * (design.T @ design)).sum() < 1 / SEPARATED_WEIGHT
    return Fit(found.params, covariance) if finite and found.mle_retvals["converged"] else None


def _is_nearly_separated(design: Floats, ordinary: Fit) -> bool:
    """A maximum exists here, but with odds ratios of millions and a Wald p that tends to 1."""
    errors = np.sqrt(ordinary.covariance.diagonal()[1:])
    log_odds = np.abs(design @ ordinary.coefficients)
    return bool(errors.max(initial=0) > WORTHLESS_ERROR and np.median(log_odds) > CERTAIN_LOG_ODDS)


def infer(design: Floats, outcome: Floats, fitted: Fit, column: int) -> Inference:
    """Wald interval and p; for Firth's method, those of the profile penalised likelihood."""
    estimate, error = float(fitted.coefficients[column]), sqrt(fitted.covariance[column, column])
    if (peak := fitted.peak) is None:
        return wald(estimate, error)
    low, high = (profile_limit(design, outcome, peak, column, s * error) for s in (-1, 1))
    return Inference(estimate, low, high, profile_p(design, outcome, peak, column))


def evaluate(design: Floats, outcome: Floats, coefficients: Floats) -> Point | None:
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
    height += np.log(factor.diagonal()).sum()
    skews = signs * (2 * wrong - 1)
    return Point(
        coefficients,
        float(height),
        signs * wrong,
        weights,
        skews,
        information,
        np.linalg.inv(factor),
    )


def ascend(design: Floats, outcome: Floats, point: Point, step: Floats) -> Point | None:
    """Take the step, halved until it no longer leads down."""
    for _ in range(MOST_HALVINGS):
        trial = evaluate(design, outcome, point.coefficients + step)
        if trial is not None and trial.height >= point.height - 1e-10:
            return trial
        step = step / 2
    return None


def climb(design: Floats, outcome: Floats, start: Floats, held: int | None = None) -> Point:
    """Climb to the nearest peak, with one coefficient held at its start if so asked."""
    free = np.arange(design.shape[1]) != held
    point = evaluate(design, outcome, start) or evaluate(
        design, outcome, np.where(free, 0.0, start)
    )
    if point is None:
        raise np.linalg.LinAlgError("the information matrix is singular")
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
        if (higher := ascend(design, outcome, point, step)) is None:
            break
        point = higher
    return point


def _penalised_score(design: Floats, point: Point) -> tuple[Floats, Floats, Floats]:
    """Return the gradient, and the whitened design and leverages that it was made from."""
    whitened = design @ point.whitener.T
    leverages = point.weights * np.einsum("ij,ij->i", whitened, whitened)
    return (point.residuals + leverages * point.skews / 2) @ design, whitened, leverages


def _exact_curvature(design: Floats, point: Point, whitened: Floats, leverages: Floats) -> Floats:
    """Return minus the Hessian of the penalised log likelihood."""
    slopes = design.T * (point.weights * point.skews)
    changes = np.array([((whitened.T * slope) @ whitened).ravel() for slope in slopes])
    bend = (design.T * (leverages * (1 - 6 * point.weights))) @ design
    return np.asarray(point.information + (changes @ changes.T - bend) / 2)


def highest_peak(design: Floats, outcome: Floats, peak: Point, held: int | None = None) -> Point:
    """Search from seeded random starts around a peak, until none leads higher."""
    patients, size = design.shape
    if patients > SEARCH_UP_TO_PATIENTS or peak.weights.sum() > SEARCH_UP_TO_WEIGHT * size:
        return peak
    random = np.random.default_rng(0)
    while True:
        known = peak
        multiples, scatters = (
            low * (high / low) ** random.random((STARTS, 1))
            for low, high in (START_MULTIPLES, START_SCATTERS)
        )
        offsets = scatters * random.normal(size=(STARTS, size))
        starts = known.coefficients * multiples + np.abs(known.coefficients).max() * offsets
        if held is not None:
            starts[:, held] = known.coefficients[held]
        for start in _climb_roughly(design, outcome, starts, held)[:BEST_STARTS]:
            with suppress(np.linalg.LinAlgError):
                if (found := climb(design, outcome, start, held)).height > peak.height + 1e-6:
                    peak = found
        if peak is known:
            return peak


def _climb_roughly(design: Floats, outcome: Floats, starts: Floats, held: int | None) -> Floats:
    """Take rough steps uphill from all starts at once. Return their ends, the highest first."""
    size = design.shape[1]
    free, signs = np.arange(size) != held, 2 * outcome - 1
    products = np.einsum("ij,ik->ijk", design, design).reshape(len(design), -1)
    ends, heights, steps = starts.copy(), np.full(len(starts), -np.inf), np.zeros_like(starts)
    for _ in range(ROUGH_STEPS):
        trials = ends + steps
        margins = signs * (trials @ design.T)
        wrong = expit(-margins)
        weights = wrong * expit(margins)
        information = (weights @ products).reshape(-1, size, size)
        with np.errstate(divide="ignore"):
            reached = log_expit(margins).sum(axis=1) + np.linalg.slogdet(information)[1] / 2
        higher = reached >= heights
        ends[higher], heights[higher] = trials[higher], reached[higher]
        # Far from the boundary all weights vanish; the two ridges keep the steps finite there.
        ridges = (1e-10 * weights.sum(axis=1) + 1e-100)[:, None, None] * np.eye(size)
        inverses = np.linalg.inv(information + ridges).reshape(len(starts), -1)
        leverages = np.clip(weights * (inverses @ products.T), 0, 1)
        scores = (signs * (wrong + leverages * (wrong - 0.5))) @ design
        curvatures = ((weights * (1 + leverages)) @ products).reshape(-1, size, size)
        curvatures = (curvatures + 1e-3 * np.eye(size))[:, free][:, :, free]
        onward = np.linalg.solve(curvatures, scores[:, free, None])[..., 0]
        steps[:, free] = np.where(higher[:, None], onward, steps[:, free] / 3)
    return ends[np.argsort(-heights, kind="stable")]


def profile_p(design: Floats, outcome: Floats, peak: Point, column: int) -> float:
    """Return the penalised likelihood-ratio p of one coefficient's being 0."""
    null = climb(design, outcome, np.zeros_like(peak.coefficients), column)
    null = highest_peak(design, outcome, null, column)
    return float(chdtrc(1, max(2 * (peak.height - null.height), 0.0)))


def profile_limit(
    design: Floats, outcome: Floats, peak: Point, column: int, signed_error: float
) -> float:
    """Follow the ridge from the peak to the 95 % limit, and on along any that is higher there."""
    inner = peak
    for _ in range(MOST_ITERATIONS):
        limit, edge = _follow_ridge(design, outcome, peak.height, inner, column, signed_error)
        inner = highest_peak(design, outcome, edge, column)
        if 2 * (peak.height - inner.height) > Z_95**2 - 1e-3:
            break
    return limit


def _follow_ridge(
    design: Floats, outcome: Floats, summit: float, inner: Point, column: int, signed_error: float
) -> tuple[float, Point]:
    """Find where the root of the profile deviance reaches 1.96, by Newton's method in a bracket.

    `summit` is the height of the highest peak, and `inner` a point inside the interval. Distances
    from it are in standard errors. Return the limit, and the ridge's point there.
    """
    origin = float(inner.coefficients[column])
    inner_errors, outer_errors, errors = 0.0, np.inf, Z_95
    for _ in range(MOST_ITERATIONS):
        # Start from the last point inside the interval, moved along the ridge.
        ridge = inner.covariance[column] / inner.covariance[column, column]
        start = inner.coefficients + ridge * (errors - inner_errors) * signed_error
        point = climb(design, outcome, start, column)
        root = sqrt(max(2 * (summit - point.height), 1e-12))
        if root < Z_95:
            inner, inner_errors = point, errors
        else:
            outer_errors = errors
        slope = -float(_penalised_score(design, point)[0][column]) * signed_error / root
        proposal = errors + (Z_95 - root) / slope if slope > 0 else np.inf
        if abs(root - Z_95) < 1e-4 and slope > 0:
            return origin + proposal * signed_error, point
        if outer_errors - inner_errors < 1e-6:
            break  # The two ends lie on different ridges.
        reach = min(outer_errors, 2 * errors)
        errors = proposal if inner_errors < proposal < reach else (inner_errors + reach) / 2
    return origin + inner_errors * signed_error, inner
