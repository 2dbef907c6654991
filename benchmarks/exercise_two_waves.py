"""The separation paper's problem by least squares: the fit of `analyze`, started from a grid.

In a recording that fit starts from the neighbouring beats. A simulated pair of waves has none.
"""

import numpy as np

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.exercise import two_waves as tw
from pwavedb.analysis.exercise.profiles import Profile

# The paper searches the first wave's position over one SD.
POSITION_REACH_SD = 0.5


def separate_by_least_squares(
    times: Floats,
    observed: Floats,
    profiles: tuple[Profile, Profile],
    *,
    baseline: bool = False,
) -> Floats:
    """Solve the paper's problem: the first wave has its true width, and lies near time 0."""
    first, second = profiles
    reach = POSITION_REACH_SD * first.sd
    same_width = first.sd / second.sd
    level = np.inf if baseline else 0.0
    lower = np.array([0, -reach, 1, 0, -np.inf, 0.2 * same_width, -level, 0, 0])
    upper = np.array([np.inf, reach, 1, np.inf, np.inf, 3 * same_width, level, 0, 0])
    start = _grid_start(times, observed, profiles, baseline, reach)
    return tw.fit_two_waves(times, observed, profiles, start, (lower, upper)).parameters


def ratios_and_distance(parameters: Floats, profiles: tuple[Profile, Profile]) -> Floats:
    """Return the columns k (area ratio), a (width ratio) and d (distance between centroids)."""
    first, second = profiles
    stretch = parameters[:, tw.SECOND_STRETCH] / parameters[:, tw.FIRST_STRETCH]
    gain = parameters[:, tw.SECOND_GAIN] / np.maximum(parameters[:, tw.FIRST_GAIN], 1e-30)
    distance = parameters[:, tw.SECOND_POSITION] - parameters[:, tw.FIRST_POSITION]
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
    start = np.zeros((len(rows), tw.PARAMETER_COUNT))
    start[:, : tw.FIRST_STRETCH] = np.column_stack([first_gain[rows, i, j], positions[i]])
    start[:, tw.FIRST_STRETCH] = 1
    start[:, tw.SECOND_GAIN : tw.BASELINE] = np.column_stack(
        [second_gain[rows, i, j], centre[j], stretch[j]]
    )
    return start
