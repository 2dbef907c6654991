"""When the atria and ventricles of a simulated resting heart beat."""

from dataclasses import dataclass

import numpy as np

from pwavedb.analysis.arrays import Floats, Strings

BREATHING_HZ, MAYER_HZ = 0.25, 0.1
# An ectopic beat comes after this share of the sinus cycle.
PREMATURITY = 0.65
FLUTTER_CYCLE_S = 0.2


@dataclass(frozen=True)
class Rhythm:
    """`pr_ms` runs from P onset to QRS onset. Ectopic beats are given by their index."""

    heart_rate_bpm: float = 65.0
    period_sd_ms: float = 20.0
    pr_ms: float = 160.0
    pr_sd_ms: float = 0.0
    pr_drift_ms_per_min: float = 0.0
    ventricular_beats: tuple[int, ...] = ()
    atrial_beats: tuple[int, ...] = ()
    af_stretches_s: tuple[tuple[float, float], ...] = ()
    flutter_stretches_s: tuple[tuple[float, float], ...] = ()
    paced_stretches_s: tuple[tuple[float, float], ...] = ()


@dataclass(frozen=True)
class Timing:
    """`kind` is sinus, atrial, ventricular, af, flutter or paced; only the first two have a P."""

    p_onset_s: Floats
    qrs_onset_s: Floats
    kind: Strings


def beat_timing(rhythm: Rhythm, duration_s: float, rng: np.random.Generator) -> Timing:
    """Lay out the beats whose QRS starts at least 0.15 s before the end."""
    period_s = 60 / rhythm.heart_rate_bpm
    breathing_phase, mayer_phase = rng.uniform(0, 2 * np.pi, 2)
    beats: list[tuple[float, float, str]] = []
    # The sinus node's next firing; a ventricular ectopic beat does not reset it.
    node_s = rng.uniform(0.3, 0.5)
    while True:
        swing = (
            np.sin(2 * np.pi * BREATHING_HZ * node_s + breathing_phase)
            + 0.8 * np.sin(2 * np.pi * MAYER_HZ * node_s + mayer_phase)
            + 0.42 * rng.standard_normal()
        )
        cycle_s = period_s + rhythm.period_sd_ms / 1000 * swing
        pr_ms = rhythm.pr_ms + rhythm.pr_sd_ms * rng.standard_normal()
        pr_s = (pr_ms + rhythm.pr_drift_ms_per_min * node_s / 60) / 1000
        kind = _kind(rhythm, len(beats), node_s)
        early_s = (1 - PREMATURITY) * period_s if beats else 0.0
        if kind == "atrial":
            node_s -= early_s
            cycle_s *= 1.1
        elif kind == "af":
            cycle_s = max(0.33, 0.8 * period_s * rng.lognormal(0, 0.22))
        elif kind == "flutter":
            cycle_s = 4 * FLUTTER_CYCLE_S
        elif kind == "paced":
            cycle_s = period_s
        qrs_onset_s = node_s + pr_s - (early_s if kind == "ventricular" else 0.0)
        if qrs_onset_s > duration_s - 0.15:
            break
        beats.append((node_s if kind in ("sinus", "atrial") else np.nan, qrs_onset_s, kind))
        node_s += cycle_s
    return Timing(
        np.array([beat[0] for beat in beats], dtype=float),
        np.array([beat[1] for beat in beats], dtype=float),
        np.array([beat[2] for beat in beats], dtype=str),
    )


def _kind(rhythm: Rhythm, index: int, time_s: float) -> str:
    for kind, stretches in (
        ("af", rhythm.af_stretches_s),
        ("flutter", rhythm.flutter_stretches_s),
        ("paced", rhythm.paced_stretches_s),
    ):
        if any(start - 0.2 <= time_s < end for start, end in stretches):
            return kind
    if index in rhythm.ventricular_beats:
        return "ventricular"
    return "atrial" if index in rhythm.atrial_beats else "sinus"
