"""Simulated P waves from the two-Gaussian atrial model, in µV at 1 ms between samples.

As effort rises, conduction quickens: both Gaussians narrow at a constant area and draw together.
The paper's constants were not readable; these follow its description, with the right atrium first,
slightly taller and narrower.
"""

import numpy as np

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.exercise.atrial import along_effort, atrial_waves

LENGTH = 120
# Heights, centre, separation and SDs at rest; then narrowing, approach, growth and drift.
TREND = np.array([100.0, 85.0, 60.0, 28.0, 12.0, 14.0, 0.25, 0.5, 0.0, 0.0])


def simulate_atrial_shapes(effort: Floats, *, noise_uv: float = 0.0, seed: int = 0) -> Floats:
    """Return a P wave for each effort, from 0 at rest to 1 at the peak, with white noise."""
    waves = atrial_waves(along_effort(TREND, effort), LENGTH)
    return waves + np.random.default_rng(seed).normal(0, noise_uv, waves.shape)
