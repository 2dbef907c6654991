"""The work that a worker gets, what it does with it, and what it gives back.

A task may cross a network. So it holds no id, file name or checksum, and needs no access to the
study: a recording is known in it only by its place in the run.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from hashlib import sha256
from importlib.metadata import version
from math import inf
from typing import Any, TypeVar

import numpy as np
import polars as pl
import scipy.linalg  # noqa: F401 (its BLAS must be loaded to be limited)
from threadpoolctl import ThreadpoolController

from pwavedb.analysis.columns import Columns, as_frame, row_count, without_nan
from pwavedb.analysis.context import Context, Protocol
from pwavedb.analysis.features.family import AnalysedRecording, FeatureFamily
from pwavedb.analysis.pipeline import (
    RecordingResult,
    WindowReading,
    WindowResult,
    analyze_window,
    combine_windows,
)
from pwavedb.analysis.settings import Settings
from pwavedb.analysis.version import METHOD_VERSION
from pwavedb.analysis.windows import Window
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.families import feature_families
from pwavedb.platform.plugins import FEATURES_GROUP, versions
from pwavedb.platform.recording import Channel
from pwavedb.platform.run.packing import pack, unpack
from pwavedb.platform.spooling import Spool
from pwavedb.platform.store.millivolts import signals

ROWS_AT_ONCE = 100_000

Value = TypeVar("Value")

_blas = cache(ThreadpoolController)
_release = cache(partial(version, "pwavedb"))


@dataclass(frozen=True)
class WindowSamples:
    """One window of a recording. `channels` is None if its samples could not be read.

    The last analysis may give its `reading`. If that result is `kept` too, no samples are needed.
    """

    place: int
    context: Context
    settings: Settings
    window: Window
    window_count: int
    channels: Sequence[Channel] | None
    reading: WindowReading | None = None
    kept: bytes | None = None

    @property
    def duration_s(self) -> float:
        return self.window.end_s - self.window.start_s

    @property
    def inputs(self) -> str:
        """Sums up what its result depends on, but for samples and what WindowReading checks."""
        context = replace(self.context, rhythms=(), origins=(), p_bounds_ms=None, p_anchors_s=())
        given = _release(), METHOD_VERSION, self.window, context, self.settings
        return sha256(repr(given).encode()).hexdigest()


def one_blas_thread() -> AbstractContextManager[object]:
    """With one thread, sums do not depend on the number of cores."""
    limit: AbstractContextManager[object] = _blas().limit(limits=1)
    return limit


def installed_methods() -> str:
    plugins = "".join(f", {name} {version}" for name, version in versions(FEATURES_GROUP).items())
    return f"method version {METHOD_VERSION}{plugins}"


@dataclass(frozen=True)
class Task:
    """`methods` are those of the command, which a worker must have too."""

    windows: Sequence[WindowSamples]
    methods: str = field(default_factory=installed_methods)


@dataclass(frozen=True)
class Failure:
    cause: str


@dataclass(frozen=True)
class PackedWindow:
    """As a row of window_results. It has no `inputs` if the study has this one already."""

    start_s: float
    packed: bytes
    inputs: str | None = None
    reading: bytes | None = None


@dataclass(frozen=True)
class AnalysedWindow:
    place: int
    window_count: int
    result: PackedWindow | Failure


@dataclass(frozen=True)
class Outcome:
    """What a recording was analysed as, or why it failed.

    `kept_s` has the starts of the windows that were spared. For `again_with`, see RecordingResult.
    """

    place: int
    protocol: Protocol | None = None
    error: str | None = None
    kept_s: Sequence[float] = ()
    again_with: Context | None = None


@dataclass(frozen=True)
class Rows:
    """Whole recordings' results, as frames with a column `place`, each under its table's name.

    Those of a long recording are made as they are gone through, which can be done once.
    """

    outcomes: Sequence[Outcome] = ()
    frames: Iterable[tuple[str, pl.DataFrame]] = ()
    size_bytes: float = 0


@dataclass(frozen=True)
class TaskResult:
    """`windows` are those of longer recordings, which the command joins."""

    rows: Rows
    windows: list[AnalysedWindow]


def run_task(task: Task) -> TaskResult:
    if task.methods != installed_methods():
        raise PwavedbError(
            f"A worker has {installed_methods()}, and the command has {task.methods}. "
            "Install the same pwavedb and plug-ins on every worker."
        )
    outcomes, tables, windows = [], defaultdict(list), []
    for each in task.windows:
        own = _attempt(partial(_analyze if each.window_count == 1 else _packed, each))
        if isinstance(own, PackedWindow | Failure):
            windows.append(AnalysedWindow(each.place, each.window_count, own))
            continue
        measures, _ = own
        result = _attempt(
            partial(combine_windows, [measures], each.context, each.settings, feature_families())
        )
        outcomes.append(_outcome(each.place, result))
        for name, table in _placed(each.place, result):
            tables[name].append(table)
    frames = [(name, without_nan(as_frame(*own))) for name, own in tables.items()]
    size_bytes = sum(frame.estimated_size() for _, frame in frames)
    return TaskResult(Rows(outcomes, frames, size_bytes), windows)


class LongRecording:
    """Gathers a recording's windows on disk, and joins them: two weeks have 1.5 million beats."""

    def __init__(self, place: int, context: Context, settings: Settings) -> None:
        self._place = place
        self._context = context
        self._settings = settings
        self._spool = Spool[WindowResult]()
        self._new = Spool[PackedWindow]()
        self._kept_s: list[float] = []
        self._failure: Failure | None = None
        self.window_count = 0

    def add(self, result: PackedWindow | Failure) -> None:
        self.window_count += 1
        if isinstance(result, Failure):
            self._failure = self._failure or result
        elif self._failure is None:
            self._failure = _attempt(partial(self._add, result))

    def _add(self, window: PackedWindow) -> None:
        self._spool.append(unpack(window.packed))
        if window.inputs is None:
            self._kept_s.append(window.start_s)
        else:
            self._new.append(window)

    def rows(self) -> Rows:
        spool = self._spool
        families = [
            replace(family, compute=partial(self._compute, family)) for family in feature_families()
        ]
        result: RecordingResult | Failure = self._failure or _attempt(
            lambda: combine_windows(spool, self._context, self._settings, families, spool.allocate)
        )
        if isinstance(result, Failure):
            return Rows([_outcome(self._place, result)])
        tables = dict(_placed(self._place, result))
        outcome = replace(_outcome(self._place, result), kept_s=self._kept_s)
        return Rows([outcome], self._frames(tables), inf)

    def _compute(self, family: FeatureFamily, recording: AnalysedRecording) -> Any:
        """What one family has read of the beats need not stay in memory for the next."""
        self._spool.release()
        return family.compute(recording)

    def _frames(self, tables: dict[str, Columns]) -> Iterator[tuple[str, pl.DataFrame]]:
        """Each table leaves memory as it goes into the study."""
        while tables:
            name, table = tables.popitem()
            for first in range(0, row_count(table), ROWS_AT_ONCE):
                self._spool.release()
                part = {n: column[first : first + ROWS_AT_ONCE] for n, column in table.items()}
                yield name, without_nan(as_frame(part))
        for window in self._new:
            yield "window_results", pl.DataFrame([vars(window) | {"place": self._place}])


def _packed(samples: WindowSamples) -> PackedWindow | Failure:
    start_s = samples.window.own_start_s
    if samples.kept:
        return PackedWindow(start_s, samples.kept)
    if isinstance(analysed := _analyze(samples), Failure):
        return analysed
    measures, reading = analysed
    return PackedWindow(start_s, pack(measures), samples.inputs, pack(reading))


def _analyze(samples: WindowSamples) -> tuple[WindowResult, WindowReading] | Failure:
    if not samples.channels:
        return Failure("its samples are lost or damaged; run `pwavedb check`")
    ecg, electrograms = signals(samples.channels, samples.window.start_s)
    return analyze_window(
        ecg, electrograms, samples.window, samples.context, samples.settings, samples.reading
    )


def _attempt(step: Callable[[], Value]) -> Value | Failure:
    """One recording's failure is stored as its result, and the others go on."""
    try:
        with one_blas_thread():
            return step()
    except Exception as error:
        return Failure(f"{type(error).__name__}: {error}")


def _outcome(place: int, result: RecordingResult | Failure) -> Outcome:
    if isinstance(result, Failure):
        return Outcome(place, error=result.cause)
    return Outcome(place, result.protocol, again_with=result.again_with)


def _placed(place: int, result: RecordingResult | Failure) -> Iterator[tuple[str, Columns]]:
    for name, table in ({} if isinstance(result, Failure) else result.columns).items():
        if count := row_count(table):
            yield name, table | {"place": np.broadcast_to(place, count)}
