import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from pwavedb.analysis.exercise.atrial import SEPARATION, TOO_CLOSE, fit_each, fit_jointly
from pwavedb.analysis.simulation.atrial import simulate_atrial_shapes

TIMES = np.arange(120)


def filtered_noise(shape, sd, seed=0):
    noise = gaussian_filter1d(np.random.default_rng(seed).normal(size=shape), 3.0, mode="wrap")
    return sd * noise / noise.std()


def test_one_skewed_bump_is_not_taken_for_two_atria():
    bump = 150 * np.exp(-(((TIMES - 62) / np.where(TIMES < 62, 20, 14)) ** 2) / 2)
    fit = fit_each(bump[None])
    assert fit.residual_rms[0] < 1
    assert fit.doubts == [TOO_CLOSE]


def test_an_offset_changes_no_parameter():
    fit = fit_each(simulate_atrial_shapes(np.zeros(1)) + 5)
    assert fit.parameters[0] == pytest.approx([100, 85, 60, 28, 12, 14], rel=1e-3)


def test_single_errors_match_the_scatter_under_filtered_noise():
    curves = simulate_atrial_shapes(np.zeros(150)) + filtered_noise((150, 120), 1)
    fit = fit_each(curves, filtered_noise((150, 10, 120), 1, seed=1))
    assert fit.standard_errors.mean(axis=0) == pytest.approx(fit.parameters.std(axis=0), rel=0.25)


def test_joint_errors_match_the_scatter_under_filtered_noise():
    effort = np.linspace(0, 1, 30)
    clean = simulate_atrial_shapes(effort)
    fits = [fit_jointly(clean + filtered_noise(clean.shape, 3, seed), effort) for seed in range(30)]
    scatter = np.std([fit.parameters[-1, SEPARATION] for fit in fits])
    reported = np.mean([fit.standard_errors[-1, SEPARATION] for fit in fits])
    assert reported == pytest.approx(scatter, rel=0.35)
