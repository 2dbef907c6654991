import numpy as np
import pytest

from pwavedb.analysis.exercise.least_squares import solve_least_squares


def test_parameters_that_act_only_through_their_sum_are_fitted_over_many_steps():
    """As the heights of two Gaussians do when these coincide."""

    def residuals(parameters, _):
        model = np.exp(parameters.sum(axis=1, keepdims=True))
        return 1 - model, np.stack([model, model], axis=1)

    bounds = np.full(2, -np.inf), np.full(2, np.inf)
    solution = solve_least_squares(residuals, np.array([[10.0, 20.0]]), *bounds)
    assert solution.parameters.sum() == pytest.approx(0, abs=1e-6)
