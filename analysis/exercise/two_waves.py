"""Separate two overlapping waves of known shapes by least squares.

The model is that of "T-P Interval Estimation in case of Overlapping Waves", with an optional
baseline and an optional stretch of the first wave. The estimator is not in the paper: it reaches
the Cramer-Rao bound, and takes waves of either sign.
"""

import numpy as np

from pwavedb.analysis.arrays import Floats, Ints
from pwavedb.analysis.exercise.least_squares import Solution, solve_least_squares
from pwavedb.analysis.exercise.profiles import Profile

# Columns of a parameter array. A wave is gain * profile((t - position) / stretch).
FIRST_GAIN, FIRST_POSITION, FIRST_STRETCH = 0, 1, 2
SECOND_GAIN, SECOND_POSITION, SECOND_STRETCH = 3, 4, 5
BASELINE = 6


def wave(times: Floats, profile: Profile, parameters: Floats) -> Floats:
    """Return one wave for each row of gain, position and stretch."""
    gain, position, stretch = parameters.T[:, :, None]
    return np.asarray(gain * profile.at((times - position) / stretch))


def fit_two_waves(
    times: Floats,
    observed: Floats,
    profiles: tuple[Profile, Profile],
    start: Floats,
    bounds: tuple[Floats, Floats],
    *,
    weights: Floats | None = None,
    iterations: int = 40,
) -> Solution:
    """Refine `start` for each row of `observed`. A weight of 0 leaves a sample out."""

    def residuals(parameters: Floats, rows: Ints) -> tuple[Floats, Floats]:
        jacobian = np.ones((len(rows), BASELINE + 1, len(times)))
        residual = observed[rows] - parameters[:, BASELINE, None]
        for profile, column in zip(profiles, (FIRST_GAIN, SECOND_GAIN), strict=True):
            gain, position, stretch = parameters.T[column : column + 3, :, None]
            own_time = (times - position) / stretch
            values, slopes = profile.with_slope_at(own_time)
            residual -= gain * values
            jacobian[:, column] = values
            jacobian[:, column + 1] = -gain / stretch * slopes
            jacobian[:, column + 2] = jacobian[:, column + 1] * own_time
        if weights is None:
            return residual, jacobian
        return residual * weights[rows], jacobian * weights[rows, None]

    return solve_least_squares(residuals, start, *bounds, iterations=iterations)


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
    lower = np.array([0, -reach, 1, 0, -np.inf, 0.2 * same_width, -level])
    upper = np.array([np.inf, reach, 1, np.inf, np.inf, 3 * same_width, level])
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
    start = np.zeros((len(rows), BASELINE + 1))
    start[:, :FIRST_STRETCH] = np.column_stack([first_gain[rows, i, j], positions[i]])
    start[:, FIRST_STRETCH] = 1
    start[:, SECOND_GAIN:BASELINE] = np.column_stack(
        [second_gain[rows, i, j], centre[j], stretch[j]]
    )
    return start
