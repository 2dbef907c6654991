"""Twelve simulated athletes, in the numbers and training classes of the PR paper's Table 1.

As that paper found, PR recovers more slowly in the low trained, while RR recovery tells the classes
apart poorly. The paper's slopes were not readable, so the sizes here are invented.
"""

import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.signal.ecg import Ecg
from pwavedb.analysis.simulation.exercise import Course, Noise, Waves, bump, simulate_exercise

# For each class: how many athletes, and the ranges of weekly hours, VO2max and PR slope (ms/s).
_CLASSES = (
    (5, (1.0, 4.5), (42.0, 54.0), (0.22, 0.36)),
    (3, (6.0, 9.5), (56.0, 64.0), (0.58, 0.74)),
    (4, (12.0, 22.0), (71.0, 79.0), (0.62, 0.82)),
)
_RANGES = np.array([ranges for count, *ranges in _CLASSES for _ in range(count)])
ATHLETE_COUNT = len(_RANGES)


def athlete_covariates(seed: int = 0) -> pl.DataFrame:
    """Return a row for each athlete, in the order of `simulate_athlete`'s index."""
    random = np.random.default_rng([seed, ATHLETE_COUNT])
    hours, vo2max, _ = random.uniform(_RANGES[..., 0], _RANGES[..., 1]).T
    return pl.DataFrame(
        {
            "patient_id": [f"athlete-{index + 1:02}" for index in range(ATHLETE_COUNT)],
            "age": random.integers(19, 36, ATHLETE_COUNT),
            "weekly_hours": np.round(2 * hours) / 2,
            "vo2max": np.round(vo2max, 1),
        }
    )


def athlete_course(index: int, seed: int = 0) -> Course:
    """Return the true course of an athlete's test, which is shortened to seven minutes."""
    random = np.random.default_rng([seed, index, 0])
    early_s, fall_ms = random.uniform(45, 65), random.uniform(32, 42)
    rest_pr_ms = random.uniform(152, 168)
    return Course(
        rest_s=60,
        effort_s=200,
        recovery_s=160,
        rest_bpm=random.uniform(58, 74),
        peak_bpm=random.uniform(168, 180),
        rest_pr_ms=rest_pr_ms,
        peak_pr_ms=rest_pr_ms - fall_ms,
        early_recovery_s=early_s,
        early_rr_share=random.uniform(0.25, 0.45),
        early_pr_share=random.uniform(*_RANGES[index, 2]) * early_s / fall_ms,
        ectopic_share=0.003,
    )


def simulate_athlete(index: int, seed: int = 0) -> Ecg:
    """Simulate leads II and V5 at 500 Hz."""
    random = np.random.default_rng([seed, index, 1])
    waves = Waves(
        p_shape=two_atria_p,
        p_mv=random.uniform(0.11, 0.15),
        t_mv=random.uniform(0.25, 0.4),
        peak_r_to_t_ms=random.uniform(145, 155),
    )
    return simulate_exercise(
        course=athlete_course(index, seed),
        waves=waves,
        noise=Noise(white_uv=random.uniform(6, 10)),
        fs_hz=500.0,
        seed=int(random.integers(2**32)),
    ).ecg


def two_atria_p(time_ms: Floats, effort: Floats) -> Floats:
    """Two Gaussians that narrow and draw together with effort, as in the atrial model."""
    width, apart_ms = 1 - 0.15 * effort, 16 * (1 - 0.3 * effort)
    right, left = bump(time_ms + apart_ms, 12 * width), bump(time_ms - apart_ms, 14 * width)
    return (right + 0.85 * left) / width
