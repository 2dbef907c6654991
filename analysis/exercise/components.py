"""Rebuild a beat's separated T and P waves from what a study stores."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.exercise import two_waves as tw
from pwavedb.analysis.exercise.profiles import Profile

# The columns of exercise_beats that hold the parameters of two_waves, in their order.
PARAMETER_COLUMNS = (
    "t_gain",
    "t_position_ms",
    "t_stretch",
    "p_gain",
    "p_position_ms",
    "p_stretch",
    "baseline_mv",
    "baseline_mv_per_ms",
    "t_skew",
)


@dataclass(frozen=True)
class Components:
    """Their sum is the fit to the stored, unfiltered samples of the test's lead."""

    time_s: Floats
    t_mv: Floats
    p_mv: Floats
    baseline_mv: Floats


def rebuild_components(beat: Mapping[str, Any], models: pl.DataFrame) -> Components | None:
    """Take a row of exercise_beats and the recording's exercise_models. None if not separated."""
    if beat["tp_ms"] is None:
        return None
    profiles = {
        row["wave"]: Profile(row["first_ms"], 1.0, np.array(row["mv"]), row["area"], row["sd_ms"])
        for row in models.iter_rows(named=True)
    }
    parameters = np.array([[beat[column] for column in PARAMETER_COLUMNS]])
    times_ms = np.arange(beat["window_start_ms"], beat["window_end_ms"], 1.0)
    return Components(
        beat["r_s"] + times_ms / 1000,
        tw.first_wave(times_ms, profiles["T"], parameters)[0],
        tw.second_wave(times_ms, profiles["P"], parameters)[0],
        tw.baseline_line(times_ms, parameters)[0],
    )
