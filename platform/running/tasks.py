"""The work that a worker gets, and what it gives back. It needs no access to the study.

This file loads no library: workers are started before the command has loaded them, and have no
use for DuckDB.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pwavedb.analysis.context import Context
from pwavedb.analysis.version import METHOD_VERSION
from pwavedb.platform.errors import PwavedbError

if TYPE_CHECKING:
    from pwavedb.analysis.pipeline import WindowResult
    from pwavedb.analysis.settings import Settings
    from pwavedb.analysis.tables import Table
    from pwavedb.analysis.windows import Window
    from pwavedb.platform.recording import Channel

EXERCISE_EFFORT = 50
EFFORT_PER_RECORDING = 300_000


@dataclass(frozen=True)
class Job:
    """A recording to analyse. `inputs` sums up all that its results depend on."""

    recording_id: int
    label: str
    duration_s: float
    samples_per_s: float
    context: Context
    inputs: str

    def effort(self, duration_s: float) -> float:
        """Roughly what that much of the recording costs to analyse, in samples at rest."""
        weight = EXERCISE_EFFORT if self.context.protocol == "exercise" else 1
        return weight * duration_s * self.samples_per_s + EFFORT_PER_RECORDING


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
class Rows:
    """Whole recordings' results. `analyses` has each one's id, inputs, and error if it failed."""

    analyses: list[tuple[int, str, str | None]]
    tables: dict[str, Table]


@dataclass(frozen=True)
class TaskResult:
    rows: Rows
    parts: list[Part] = field(default_factory=list)


# Gives the results of tasks in their order, and takes up only a bounded number ahead.
Runner = Callable[[Iterable[Task]], Iterator[TaskResult]]


def run_here(tasks: Iterable[Task]) -> Iterator[TaskResult]:
    return (run_task(task) for task in tasks)


def run_task(task: Task) -> TaskResult:
    from pwavedb.platform.running.compute import compute

    if task.method_version != METHOD_VERSION:
        raise PwavedbError(
            f"A worker has method version {METHOD_VERSION}, not {task.method_version}. "
            "Install the same pwavedb on every worker."
        )
    return compute(task)


def failed_task(task: Task, error: str) -> TaskResult:
    whole = [piece.job for piece in task.pieces if piece.window_count == 1]
    parts = [Part(p.job, p.window_count, error) for p in task.pieces if p.window_count > 1]
    return TaskResult(Rows([(job.recording_id, job.inputs, error) for job in whole], {}), parts)
