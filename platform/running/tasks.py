"""The work that a worker gets, and what it gives back. It needs no access to the study."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pwavedb.analysis.settings import Settings
from pwavedb.analysis.version import METHOD_VERSION
from pwavedb.analysis.windows import Window
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.recording import Channel
from pwavedb.platform.running.plan import Job
from pwavedb.platform.running.rows import Rows

if TYPE_CHECKING:
    from pwavedb.analysis.pipeline import WindowResult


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
    result: "WindowResult | str"


@dataclass(frozen=True)
class TaskResult:
    rows: Rows
    parts: list[Part] = field(default_factory=list)


def run_task(task: Task) -> TaskResult:
    # Imported here: the process that only reads and writes need not load numba.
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
