"""The two-Gaussian atrial model of the P wave, and its fit to averaged waves.

The paper on P-wave shape in exercise only simulates this model; the fits are additions. A good fit
is no evidence of two atria: one skewed bump is fitted just as well. Hence the flag.
"""

from dataclasses import dataclass

import numpy as np

from pwavedb.analysis.arrays import Floats, Ints, rms
from pwavedb.analysis.exercise.least_squares import solve_least_squares

# Columns of a parameter array. The right atrium is the earlier Gaussian; times are in samples.
RIGHT_HEIGHT, LEFT_HEIGHT, CENTRE, SEPARATION, RIGHT_SD, LEFT_SD = range(6)

# Two equal Gaussians closer than this, in SDs, merge into a single bump.
LEAST_SEPARATION_SD = 2.0
LARGEST_HEIGHT_ERROR = 0.05
TOO_CLOSE = "the two Gaussians are less than 2 SD apart"
TOO_UNCERTAIN = "the standard error of a height is above 5 %"
_LEAST_SD = 2.0
_START_SEPARATIONS_SD = (1.0, 1.4, 1.7)


@dataclass(frozen=True)
class AtrialFit:
    """A row for each curve. `doubts` says why the two atria cannot be identified, or None."""

    parameters: Floats
    standard_errors: Floats
    residual_rms: Floats
    doubts: list[str | None]


def atrial_waves(parameters: Floats, length: int) -> Floats:
    """Return the sum of the two Gaussians for each row of parameters."""
    return _waves_and_jacobian(parameters, length)[0]


def along_effort(trend: Floats, effort: Floats) -> Floats:
    """Return the parameters at each effort from 0 to 1.

    `trend` holds the six parameters at rest, then the shares by which the SDs and the separation
    have shrunk and the areas have grown at full effort, and how far the centre has moved.
    """
    narrowing, approach, growth, drift = trend[6:]
    width = 1 - narrowing * effort
    height = (1 + growth * effort) / width
    factors = [height, height, np.ones_like(width), 1 - approach * effort, width, width]
    parameters: Floats = trend[:6] * np.column_stack(factors)
    parameters[:, CENTRE] += drift * effort
    return parameters


def fit_each(curves: Floats, noise: Floats | None = None) -> AtrialFit:
    """Fit two Gaussians and an offset to each upright curve.

    `noise` holds samples of the noise of a curve (curve, sample of noise, time). Without it the
    noise is taken as white, which understates the errors of filtered signals.
    """
    count, length = curves.shape
    tries = len(_START_SEPARATIONS_SD)

    def residuals(parameters: Floats, rows: Ints) -> tuple[Floats, Floats]:
        waves, jacobian = _waves_and_jacobian(parameters, length)
        return _centred(curves[rows // tries] - waves), _centred(jacobian)

    solution = solve_least_squares(residuals, _starts(curves), *_bounds(length), iterations=100)
    best = tries * np.arange(count) + solution.cost.reshape(count, tries).argmin(axis=1)
    parameters, inverse = solution.parameters[best], solution.unit_covariance()[best]
    variances = np.einsum("bii->bi", inverse) * solution.cost[best, None] / (length - 7)
    if noise is not None:
        moves = inverse @ residuals(parameters, best)[1] @ noise.transpose(0, 2, 1)
        variances = np.maximum(variances, np.mean(moves**2, axis=2))
    errors = np.sqrt(variances)
    doubts = [_doubt(*row) for row in zip(parameters, errors, strict=True)]
    return AtrialFit(parameters, errors, np.sqrt(solution.cost[best] / length), doubts)


def fit_jointly(curves: Floats, effort: Floats) -> AtrialFit:
    """Fit one trend (see `along_effort`) to a series of upright curves, each with its own offset.

    The errors take each curve as one observation, so they hold for filtered noise too. The whole
    fit is in doubt if it is at the least effort, where the atria are farthest apart.
    """
    count, length = curves.shape

    def residuals(trends: Floats, _: Ints) -> tuple[Floats, Floats]:
        waves, jacobian = _waves_and_jacobian(along_effort(trends[0], effort), length)
        chained = _centred(_trend_jacobian(trends[0], effort) @ jacobian).transpose(1, 0, 2)
        return _centred(curves - waves).reshape(1, -1), chained.reshape(1, 10, -1)

    lower, upper = _bounds(length)
    lower = np.append(lower, [-1, -1, -0.9, -length])
    upper = np.append(upper, [0.8, 1, 5, length])
    rested = np.argsort(effort)[: max(count // 5, 1)]
    starts = np.pad(_starts(curves[rested].mean(axis=0, keepdims=True)), ((0, 0), (0, 4)))
    solutions = [solve_least_squares(residuals, start[None], lower, upper) for start in starts]
    solution = min(solutions, key=lambda found: found.cost[0])

    trend, inverse = solution.parameters[0], solution.unit_covariance()[0]
    residual, jacobian = residuals(solution.parameters, np.arange(1))
    pulls = (jacobian[0] * residual).reshape(10, count, length).sum(axis=2)
    moves = _trend_jacobian(trend, effort).transpose(0, 2, 1) @ inverse @ pulls
    errors = np.sqrt(np.sum(moves**2, axis=2) * count / max(count - 2, 1))
    parameters = along_effort(trend, effort)
    doubt = _doubt(parameters[rested[0]], errors[rested[0]])
    return AtrialFit(parameters, errors, rms(residual.reshape(count, length)), [doubt] * count)


def _doubt(parameters: Floats, errors: Floats) -> str | None:
    if parameters[SEPARATION] < LEAST_SEPARATION_SD * parameters[RIGHT_SD:].mean():
        return TOO_CLOSE
    if not np.all(errors[:CENTRE] < LARGEST_HEIGHT_ERROR * parameters[:CENTRE]):
        return TOO_UNCERTAIN
    return None


def _centred(values: Floats) -> Floats:
    """Taking the mean from data and model alike is the same as fitting an offset."""
    return np.asarray(values - values.mean(axis=-1, keepdims=True))


def _bounds(length: int) -> tuple[Floats, Floats]:
    lower = np.array([0, 0, 0, 0, _LEAST_SD, _LEAST_SD])
    return lower, np.array([np.inf, np.inf, length, length, length / 2, length / 2])


def _starts(curves: Floats) -> Floats:
    """For each curve, pairs of equal Gaussians with its area, mean and variance."""
    times = np.arange(curves.shape[1])
    mass = np.maximum(curves, 0) + 1e-12
    area = mass.sum(axis=1)
    centre = mass @ times / area
    spread = np.sqrt(np.sum(mass * (times - centre[:, None]) ** 2, axis=1) / area)
    starts = []
    for separation in _START_SEPARATIONS_SD:
        sd = np.maximum(spread * np.sqrt(1 - separation**2 / 4), _LEAST_SD)
        height = area / (2 * sd * np.sqrt(2 * np.pi))
        starts.append(np.column_stack([height, height, centre, separation * spread, sd, sd]))
    return np.stack(starts, axis=1).reshape(-1, 6)


def _waves_and_jacobian(parameters: Floats, length: int) -> tuple[Floats, Floats]:
    right, left, centre, separation, right_sd, left_sd = parameters.T[:, :, None]
    z_right = (np.arange(length) - centre + separation / 2) / right_sd
    z_left = (np.arange(length) - centre - separation / 2) / left_sd
    right_bump, left_bump = np.exp(-(z_right**2) / 2), np.exp(-(z_left**2) / 2)
    right_move = right * right_bump * z_right / right_sd
    left_move = left * left_bump * z_left / left_sd
    by_time = [right_move + left_move, (left_move - right_move) / 2]
    jacobian = [right_bump, left_bump, *by_time, right_move * z_right, left_move * z_left]
    return right * right_bump + left * left_bump, np.stack(jacobian, axis=1)


def _trend_jacobian(trend: Floats, effort: Floats) -> Floats:
    """Central differences of `along_effort`: (curve, trend parameter, curve parameter)."""
    nudge = 1e-6
    changes = [
        along_effort(trend + step, effort) - along_effort(trend - step, effort)
        for step in nudge * np.eye(len(trend))
    ]
    return np.stack(changes, axis=1) / (2 * nudge)
