"""Bounded Levenberg-Marquardt on many small problems at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pwavedb.analysis.arrays import Floats, Ints

# Takes parameters (problem, parameter) and which problems they are. Gives the residuals, observed
# minus model (problem, sample), and the model's Jacobian (problem, parameter, sample).
Residuals = Callable[[Floats, Ints], tuple[Floats, Floats]]

# With less damping, two parameters that act alike would make the equations singular.
_LEAST_DAMPING = 1e-12
_GIVE_UP_DAMPING = 1e6


@dataclass(frozen=True)
class Solution:
    """`information` is J'J: its inverse times the noise variance is the covariance."""

    parameters: Floats
    cost: Floats
    information: Floats

    def unit_covariance(self) -> Floats:
        """The covariance for a noise variance of 1; huge where a parameter is not determined."""
        scale = np.sqrt(np.einsum("bii->bi", self.information)) + 1e-30
        outer = scale[:, :, None] * scale[:, None, :]
        ridge = 1e-12 * np.eye(scale.shape[1])
        return np.asarray(np.linalg.inv(self.information / outer + ridge) / outer)


def solve_least_squares(
    residuals: Residuals,
    start: Floats,
    lower: Floats,
    upper: Floats,
    *,
    iterations: int = 40,
    tolerance: float = 1e-6,
) -> Solution:
    """Minimise each problem's sum of squares. A parameter with equal bounds is fixed."""
    lower, upper = np.broadcast_to(lower, start.shape), np.broadcast_to(upper, start.shape)
    parameters = np.clip(start, lower, upper)
    active: Ints = np.arange(len(start))
    cost, gradient, information = _normal_equations(*residuals(parameters, active))
    damping = np.full(len(start), 1e-3)
    identity = np.eye(start.shape[1])
    for _ in range(iterations):
        now, pull = parameters[active], gradient[active]
        free = ~(((now <= lower[active]) & (pull <= 0)) | ((now >= upper[active]) & (pull >= 0)))
        matrix = information[active] * (free[:, :, None] & free[:, None, :])
        diagonal = np.einsum("bii->bi", matrix) * damping[active, None] + ~free + 1e-30
        step = np.linalg.solve(matrix + diagonal[:, None] * identity, (pull * free)[..., None])
        trial = np.clip(now + step[..., 0], lower[active], upper[active])
        new_cost, new_gradient, new_information = _normal_equations(*residuals(trial, active))

        gain = cost[active] - new_cost
        better = gain > 0
        taken = active[better]
        parameters[taken], cost[taken] = trial[better], new_cost[better]
        gradient[taken], information[taken] = new_gradient[better], new_information[better]
        damping[active] = np.maximum(damping[active] * np.where(better, 0.2, 10.0), _LEAST_DAMPING)
        settled = np.abs(gain) <= tolerance * cost[active]
        active = active[~settled & (damping[active] < _GIVE_UP_DAMPING)]
        if not len(active):
            break
    varied = upper > lower
    information = information * (varied[:, :, None] & varied[:, None, :])
    return Solution(parameters, cost, information + 1e30 * ~varied[:, None] * identity)


def _normal_equations(residual: Floats, jacobian: Floats) -> tuple[Floats, Floats, Floats]:
    gradient = (jacobian @ residual[..., None])[..., 0]
    return np.sum(residual**2, axis=1), gradient, jacobian @ jacobian.transpose(0, 2, 1)
