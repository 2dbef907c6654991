"""Simulated recordings with known times. Their simulator had no part in training."""

from pathlib import Path

import numpy as np
import polars as pl
from speed_tools import GAIN, write_record

from pwavedb.analysis.signal.ecg import STANDARD_LEADS
from pwavedb.analysis.simulation.resting import Noise, Rhythm, SimulatedRest, Waves, simulate_rest

FS_HZ, DURATION_S = 1000, 60.0
P_DURATIONS_MS = (80, 100, 120, 140, 160)
MATCH_S = 0.15


def write_simulated(folder: Path) -> dict[str, SimulatedRest]:
    """Lead II alone and 12 leads, for each P duration; PR varies by 8 ms from beat to beat."""
    truths = {}
    for leads in (("II",), STANDARD_LEADS):
        for duration_ms in P_DURATIONS_MS:
            name = f"leads{len(leads)}_p{duration_ms}"
            truths[name] = simulate_rest(
                duration_s=DURATION_S,
                fs_hz=FS_HZ,
                leads=leads,
                rhythm=Rhythm(pr_ms=duration_ms + 50, pr_sd_ms=8),
                waves=Waves(p_duration_ms=duration_ms),
                noise=Noise(white_uv=10, wander_mv=0.2, mains_mv=0.05),
                seed=duration_ms,
            )
            counts = np.round(truths[name].ecg.samples.T * GAIN).astype("<i2", order="C")
            write_record(folder / name, counts, leads, FS_HZ)
    return truths


def simulated_errors(marks: pl.DataFrame, truths: dict[str, SimulatedRest]) -> dict[str, float]:
    """Each figure is the worst recording's: RMS errors of R and P-P, and the median duration's."""
    rows = []
    for name, truth in truths.items():
        beats = marks.filter(pl.col("record") == name)
        found = beats.select("r_s", "p_onset_s", "p_offset_s").to_numpy()
        nearest = found[abs(found[:, :1] - truth.r_s).argmin(axis=0)]
        nearest[abs(nearest[:, 0] - truth.r_s) > MATCH_S] = np.nan
        r_s, onset_s, offset_s = nearest.T
        durations_s = offset_s - onset_s - (truth.p_offset_s - truth.p_onset_s)
        rows.append(
            [
                np.mean(np.isnan(durations_s)),
                np.sqrt(np.nanmean((r_s - truth.r_s) ** 2)),
                np.sqrt(np.nanmean(np.diff(onset_s - truth.p_onset_s) ** 2)),
                abs(np.nanmedian(durations_s)),
            ]
        )
    missed, r_s, pp_s, duration_s = np.max(rows, axis=0).tolist()
    return {
        "% of P found": 100 * (1 - missed),
        "R error": 1000 * r_s,
        "P-P error": 1000 * pp_s,
        "P duration error": 1000 * duration_s,
    }
