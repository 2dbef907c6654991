"""Robust summaries of beat-to-beat series: outliers, holes, running medians and corners."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import nnls

from pwavedb.analysis.arrays import Bools, Floats

# Curves of the time since a corner.
Form = Callable[[Floats], list[Floats]]

MAD_TO_SD = 1.4826
# Huber's constant: 95 % as efficient as least squares under Gaussian noise.
_HUBER_SD = 1.345
# Neighbouring beats share their deviations, so about this many count as one observation.
_CORRELATED_BEATS = 4


def robust_sd(deviations: Floats) -> float:
    return float(MAD_TO_SD * np.median(np.abs(deviations)))


def typical_rows(waves: Floats) -> Bools:
    """The waves (beat, sample) within twice the median distance from their median wave."""
    distance = np.std(waves - np.median(waves, axis=0), axis=1)
    return np.asarray(distance <= 2 * np.median(distance))


def longest_hole_s(times_s: Floats, first_s: float, last_s: float) -> float:
    """The longest stretch between `first_s` and `last_s` that holds none of the ordered times."""
    inside_s = times_s[(times_s > first_s) & (times_s < last_s)]
    return float(np.diff(inside_s, prepend=first_s, append=last_s).max())


def running_median(values: Floats, width: int) -> Floats:
    """The median of the `width` nearest known values, carried across those that are NaN."""
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return np.full(len(values), np.nan)
    padded = np.pad(values[known], width // 2, mode="reflect")
    medians = np.median(sliding_window_view(padded, width // 2 * 2 + 1), axis=1)
    return np.interp(np.arange(len(values)), known, medians)


def robust_fit(design: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Huber's regression. Returns the coefficients and each point's weight."""
    weights = np.ones(len(values))
    for _ in range(8):
        root = np.sqrt(weights)
        coefficients = np.linalg.lstsq(design * root[:, None], values * root)[0]
        residuals = np.abs(values - design @ coefficients)
        limit = max(_HUBER_SD * robust_sd(residuals), 1e-9)
        weights = limit / np.maximum(residuals, limit)
    return coefficients, weights


def best_corner(times_s: Floats, values: Floats, candidates_s: Floats, *forms: Form) -> float:
    """Return the time at which a level plus a non-negative mix of a form's curves fits best.

    The median of the likelihood is taken, as its maximum would settle on one deep breath. Each
    curve in use costs a factor of e, so that a pliant form does not win by bending to the noise.
    """

    def fit(form: Form, corner_s: float) -> tuple[float, int]:
        design = np.column_stack(form(times_s - corner_s))
        design -= design.mean(axis=0)
        design /= np.linalg.norm(design, axis=0) + 1e-12
        mix, misfit = nnls(design, values - values.mean(), maxiter=1000)
        return float(misfit) ** 2, int(np.count_nonzero(mix))

    squares, curves = np.array([[fit(form, at_s) for form in forms] for at_s in candidates_s]).T
    variance = _CORRELATED_BEATS * squares.min() / len(values) + 1e-12
    likelihood = np.exp((squares.min() - squares) / (2 * variance) - curves).sum(axis=0).cumsum()
    return float(candidates_s[np.searchsorted(likelihood, likelihood[-1] / 2)])
