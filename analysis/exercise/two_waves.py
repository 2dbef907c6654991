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


def separate_by_least_squares(
    times: Floats,
    observed: Floats,
    profiles: tuple[Profile, Profile],
    *,
    baseline: bool = False,
    position_reach_sd: float = 0.5,
) -> Floats:
    """Solve the paper's problem: the first wave has its true width, and lies near time 0."""
    first, second = profiles
    reach = position_reach_sd * first.sd
    same_width = first.sd / second.sd
    level = np.inf if baseline else 0.0
    lower = np.array([0, -reach, 1, 0, -np.inf, 0.2 * same_width, -level, 0, 0])
    upper = np.array([np.inf, reach, 1, np.inf, np.inf, 3 * same_width, level, 0, 0])
    start = _grid_start(times, observed, profiles, baseline, reach)
    return fit_two_waves(times, observed, profiles, start, (lower, upper)).parameters


def ratios_and_distance(parameters: Floats, profiles: tuple[Profile, Profile]) -> Floats:
    """Return the columns k (area ratio), a (width ratio) and d (distance between centroids)."""
    first, second = profiles
    stretch = parameters[:, SECOND_STRETCH] / parameters[:, FIRST_STRETCH]
    gain = parameters[:, SECOND_GAIN] / np.maximum(parameters[:, FIRST_GAIN], 1e-30)
    distance = parameters[:, SECOND_POSITION] - parameters[:, FIRST_POSITION]
    area_ratio = gain * stretch * abs(second.area / first.area)
    return np.column_stack([area_ratio, stretch * second.sd / first.sd, distance])


def _grid_start(
    times: Floats, observed: Floats, profiles: tuple[Profile, Profile], baseline: bool, reach: float
) -> Floats:
    """Solve for the two gains at each node of a coarse grid, and return each row's best node."""
    first, second = profiles
    positions = np.linspace(-reach, reach, 5)
    stretch, centre = (
        axis.ravel()
        for axis in np.meshgrid(
            np.geomspace(0.3, 2, 9) * first.sd / second.sd, np.arange(0.3, 5, 0.25) * first.sd
        )
    )
    s = first.at(times - positions[:, None])
    v = second.at((times - centre[:, None]) / stretch[:, None])
    if baseline:
        s, v = s - s.mean(axis=1, keepdims=True), v - v.mean(axis=1, keepdims=True)
    ss, vv, sv = np.sum(s * s, axis=1)[:, None], np.sum(v * v, axis=1), s @ v.T
    sy, vy = (observed @ s.T)[:, :, None], (observed @ v.T)[:, None, :]
    determinant = np.maximum(ss * vv - sv**2, 1e-30)
    first_gain, second_gain = (vv * sy - sv * vy) / determinant, (ss * vy - sv * sy) / determinant
    explained = np.where(
        (first_gain > 0) & (second_gain > 0), first_gain * sy + second_gain * vy, 0
    )
    rows = np.arange(len(observed))
    i, j = np.unravel_index(explained.reshape(len(rows), -1).argmax(axis=1), sv.shape)
    start = np.zeros((len(rows), PARAMETER_COUNT))
    start[:, :FIRST_STRETCH] = np.column_stack([first_gain[rows, i, j], positions[i]])
    start[:, FIRST_STRETCH] = 1
    start[:, SECOND_GAIN:BASELINE] = np.column_stack(
        [second_gain[rows, i, j], centre[j], stretch[j]]
    )
    return start
