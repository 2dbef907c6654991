"""The work that a worker gets: samples in, table rows out, and no access to the study."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import TypeVar

import numpy as np
import polars as pl
from threadpoolctl import ThreadpoolController

from pwavedb.analysis.pipeline import (
    Window,
    WindowResult,
    analyze_window,
    combine_windows,
)
from pwavedb.analysis.results import Feature, RecordingResult
from pwavedb.analysis.settings import Settings
from pwavedb.analysis.version import METHOD_VERSION
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.millivolts import to_ecg
from pwavedb.platform.recording import Channel
from pwavedb.platform.running.plan import Job
from pwavedb.platform.running.rows import Rows

Value = TypeVar("Value")


@dataclass(frozen=True)
class Piece:
    """One window of a recording. `channels` is None if its samples could not be read."""

    job: Job
    window: Window
    window_count: int
    channels: Sequence[Channel] | None


@dataclass(frozen=True)
class Task:
    pieces: Sequence[Piece]
    settings: Settings
    method_version: int = METHOD_VERSION


@dataclass(frozen=True)
class Part:
    """The result of one window of a longer recording, or why there is none."""

    job: Job
    window_count: int
    result: WindowResult | str


@dataclass(frozen=True)
class TaskResult:
    rows: Rows
    parts: list[Part] = field(default_factory=list)


def run_task(task: Task) -> TaskResult:
    if task.method_version != METHOD_VERSION:
        raise PwavedbError(
            f"A worker has method version {METHOD_VERSION}, not {task.method_version}. "
            "Install the same pwavedb on every worker."
        )
    # One BLAS thread: jobs do not compete, and sums do not depend on the number of cores.
    with _blas().limit(limits=1):
        parts = [
            Part(piece.job, piece.window_count, _attempt(partial(_analyze, piece, task.settings)))
            for piece in task.pieces
        ]
        return _task_result(parts, task.settings)


def failed_task(task: Task, error: str) -> TaskResult:
    parts = [Part(piece.job, piece.window_count, error) for piece in task.pieces]
    return _task_result(parts, task.settings)


def _task_result(parts: list[Part], settings: Settings) -> TaskResult:
    whole = [[part] for part in parts if part.window_count == 1]
    return TaskResult(finish(whole, settings), [part for part in parts if part.window_count > 1])


@cache
def _blas() -> ThreadpoolController:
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
    stacked = pl.concat(frames, how="diagonal_relaxed", rechunk=True)
    floats = pl.col(pl.Float32, pl.Float64)
    return stacked.with_columns(
        pl.when(floats.is_finite()).then(floats).name.keep(),
        recording_id=np.repeat(np.array(ids, np.int32), [frame.height for frame in frames]),
    )
