"""Runs the analysis on samples, and lays its results out as rows of the study."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import TypeVar

import numpy as np
import polars as pl
from threadpoolctl import ThreadpoolController

from pwavedb.analysis.pipeline import WindowResult, analyze_window, combine_windows
from pwavedb.analysis.results import Feature, RecordingResult
from pwavedb.analysis.settings import Settings
from pwavedb.platform.millivolts import to_ecg
from pwavedb.platform.running.plan import Job
from pwavedb.platform.running.rows import Rows
from pwavedb.platform.running.tasks import Part, Piece, Task, TaskResult

Value = TypeVar("Value")


def compute(task: Task) -> TaskResult:
    # One BLAS thread: jobs do not compete, and sums do not depend on the number of cores.
    with _blas().limit(limits=1):
        parts = [
            Part(piece.job, piece.window_count, _attempt(partial(_analyze, piece, task.settings)))
            for piece in task.pieces
        ]
    whole = finish([[part] for part in parts if part.window_count == 1], task.settings)
    return TaskResult(whole, [part for part in parts if part.window_count > 1])


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (it has a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController()


def _analyze(piece: Piece, settings: Settings) -> WindowResult | str:
    start_s = piece.window.start_s
    ecg = to_ecg(piece.channels or (), "ecg", start_s)
    if piece.channels is None or ecg is None:
        return "its samples are lost or damaged; run `pwavedb check`"
    electrograms = to_ecg(piece.channels, "intracardiac", start_s)
    return analyze_window(ecg, electrograms, piece.window, piece.job.context, settings)


def _attempt(step: Callable[[], Value | str]) -> Value | str:
    """One recording's failure is stored as its result, and the others go on."""
    try:
        return step()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def finish(recordings: Iterable[Sequence[Part]], settings: Settings) -> Rows:
    """Combine the windows of each recording, and lay the results out as rows of the study."""
    results = [(parts[0].job, _attempt(partial(_combine, parts, settings))) for parts in recordings]
    analyses = [
        (job.recording_id, job.inputs, result if isinstance(result, str) else None)
        for job, result in results
    ]
    frames = defaultdict(list)
    features = []
    for job, result in results:
        if not isinstance(result, str):
            features += [_feature_row(job, feature) for feature in result.features]
            for table, frame in result.tables.items():
                if frame.height:
                    frames[table].append((job.recording_id, frame))
    tables = {table: _stacked(numbered) for table, numbered in frames.items()}
    if features:
        tables["recording_features"] = pl.DataFrame(features, _FEATURE_COLUMNS, orient="row")
    return Rows(analyses, tables)


def _combine(parts: Sequence[Part], settings: Settings) -> RecordingResult | str:
    windows = []
    for part in parts:
        if isinstance(part.result, str):
            return part.result
        windows.append(part.result)
    with _blas().limit(limits=1):
        return combine_windows(windows, parts[0].job.context, settings)


_FEATURE_COLUMNS = pl.Schema(
    {
        "recording_id": pl.Int32(),
        "feature": pl.String(),
        "lead": pl.String(),
        "value": pl.Float64(),
        "reason": pl.String(),
    }
)


def _feature_row(job: Job, feature: Feature) -> tuple[int, str, str, float | None, str | None]:
    if feature.value is not None and math.isfinite(feature.value):
        return job.recording_id, feature.feature, feature.lead, float(feature.value), None
    reason = feature.reason or "the result is no finite number"
    return job.recording_id, feature.feature, feature.lead, None, reason


def _stacked(numbered: list[tuple[int, pl.DataFrame]]) -> pl.DataFrame:
    ids, frames = zip(*numbered, strict=True)
    stacked: pl.DataFrame = pl.concat(frames, how="diagonal_relaxed", rechunk=True)
    floats = pl.col(pl.Float32, pl.Float64)
    return stacked.with_columns(
        pl.when(floats.is_finite()).then(floats).name.keep(),
        recording_id=np.repeat(np.array(ids, np.int32), [frame.height for frame in frames]),
    )
