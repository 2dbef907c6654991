"""Separate two overlapping waves of known shapes by least squares.

The model is that of "T-P Interval Estimation in case of Overlapping Waves", to which a sloping
baseline and a stretch and skew of the first wave can be added. The estimator is not in the paper:
it reaches the Cramer-Rao bound, and takes waves of either sign.
"""

import numpy as np

from pwavedb.analysis.arrays import Floats, Ints
from pwavedb.analysis.exercise.least_squares import Solution, solve_least_squares
from pwavedb.analysis.exercise.profiles import Profile

# Columns of a parameter array. A wave is gain * profile((t - position) / stretch). A positive skew
# makes the first wave rise more slowly and fall faster.
FIRST_GAIN, FIRST_POSITION, FIRST_STRETCH = 0, 1, 2
SECOND_GAIN, SECOND_POSITION, SECOND_STRETCH = 3, 4, 5
BASELINE, BASELINE_SLOPE, FIRST_SKEW = 6, 7, 8
PARAMETER_COUNT = 9


def first_wave(times: Floats, profile: Profile, parameters: Floats) -> Floats:
    gain, position, stretch = parameters.T[:SECOND_GAIN, :, None]
    own_time = (times - position) / stretch
    skewed = own_time + parameters[:, FIRST_SKEW, None] * _bend(own_time, profile)
    return np.asarray(gain * profile.at(skewed))


def second_wave(times: Floats, profile: Profile, parameters: Floats) -> Floats:
    gain, position, stretch = parameters.T[SECOND_GAIN:BASELINE, :, None]
    return np.asarray(gain * profile.at((times - position) / stretch))


def baseline_line(times: Floats, parameters: Floats) -> Floats:
    return np.asarray(parameters[:, BASELINE, None] + parameters[:, BASELINE_SLOPE, None] * times)


def both_waves(times: Floats, profiles: tuple[Profile, Profile], parameters: Floats) -> Floats:
    first, second = profiles
    waves = first_wave(times, first, parameters) + second_wave(times, second, parameters)
    return waves + baseline_line(times, parameters)


def _bend(own_time: Floats, profile: Profile) -> Floats:
    """A rounded |t|, so that the skew leaves no corner in the wave."""
    return np.hypot(own_time, profile.sd) - profile.sd


def fit_two_waves(
    times: Floats,
    observed: Floats,
    profiles: tuple[Profile, Profile],
    start: Floats,
    bounds: tuple[Floats, Floats],
    *,
    stiffness: Floats | None = None,
    weights: Floats | None = None,
    tolerance: float = 1e-6,
) -> Solution:
    """Refine `start` for each row of `observed`.

    `stiffness` ties parameters to their start: it is the noise SD over the SD of each one's prior.
    `weights` multiply the residuals of the samples, alike in every row.
    """
    first, second = profiles
    count, length = observed.shape
    times = np.broadcast_to(times, observed.shape)
    ties = np.zeros_like(start) if stiffness is None else stiffness

    def residuals(parameters: Floats, rows: Ints) -> tuple[Floats, Floats]:
        t_gain, t_at, t_stretch, p_gain, p_at, p_stretch, level, slope, skew = parameters.T[
            ..., None
        ]
        now = times if len(rows) == count else times[rows]
        t_time, p_time = (now - t_at) / t_stretch, (now - p_at) / p_stretch
        bend = _bend(t_time, first)
        t_values, t_slopes = first.with_slope_at(t_time + skew * bend)
        p_values, p_slopes = second.with_slope_at(p_time)
        t_move = -t_gain / t_stretch * t_slopes * (1 + skew * t_time / (bend + first.sd))
        p_move = -p_gain / p_stretch * p_slopes
        jacobian = np.empty((len(rows), PARAMETER_COUNT, length + PARAMETER_COUNT))
        by_first = (t_values, t_move, t_move * t_time)
        by_second = (p_values, p_move, p_move * p_time)
        for column, values in enumerate((*by_first, *by_second, 1, now, t_gain * t_slopes * bend)):
            jacobian[:, column, :length] = values
        jacobian[:, :, length:] = ties[rows, None] * np.eye(PARAMETER_COUNT)
        misfit = observed[rows] - t_gain * t_values - p_gain * p_values - level - slope * now
        if weights is not None:
            misfit *= weights
            jacobian[:, :, :length] *= weights
        return np.hstack([misfit, ties[rows] * (start[rows] - parameters)]), jacobian

    return solve_least_squares(residuals, start, *bounds, tolerance=tolerance)
