"""Starts the processes of local workers, and holds this end of their pipes.

The pools of libraries start each worker from nothing, or else run the user's script again in it.
Here one process loads the libraries and kernels, and the other workers are forked from it.

This file loads no library, so that a command can start its workers before it loads its own.
"""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import BinaryIO, NamedTuple

from pwavedb.platform.running.cores import usable_cores
from pwavedb.platform.running.shared_memory import create_memory, map_memory

PIPE_BYTES = 1 << 20
# A run that wants more starts them itself, and has the cores for that.
MOST_AHEAD = 4
# The system libraries of macOS do not survive a fork, and Windows has none.
CAN_FORK = sys.platform == "linux"
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS"), "1"
)


class Worker(NamedTuple):
    """The ways to and from a process that runs worker_process.py."""

    tasks: BinaryIO
    replies: BinaryIO
    memory: memoryview

    def dismiss(self) -> None:
        with suppress(OSError):
            self.tasks.close()
        self.replies.close()


class Family:
    """A process that takes the first pair of pipes as its standard streams, and forks for more."""

    def __init__(self, count: int) -> None:
        self.workers: list[Worker] = []
        with ExitStack() as lent, ExitStack() as on_failure:
            memory = create_memory(count)
            shared = [] if memory is None else [lent.enter_context(memory).fileno()]
            theirs = []
            for part in map_memory(count, *shared):
                their_tasks, tasks = _pipe()
                theirs.append(lent.enter_context(their_tasks).fileno())
                on_failure.enter_context(tasks)
                replies, their_replies = _pipe()
                theirs.append(lent.enter_context(their_replies).fileno())
                self.workers.append(Worker(tasks, on_failure.enter_context(replies), part))
            command = [sys.executable, "-P", "-m", "pwavedb.platform.running.worker_process"]
            self._process = subprocess.Popen(
                [*command, *map(str, [count, *theirs[2:], *shared])],
                stdin=theirs[0],
                stdout=theirs[1],
                pass_fds=[*theirs[2:], *shared],
                env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                start_new_session=True,  # Ctrl-C is for the command alone.
            )
            on_failure.pop_all()

    def kill(self) -> None:
        if CAN_FORK:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
        else:
            self._process.kill()

    def close(self) -> None:
        for worker in self.workers:
            worker.dismiss()
        self._process.wait()


_ahead: list[Family] = []


@contextmanager
def head_start() -> Iterator[None]:
    """Let workers load their libraries while the block finds out whether it needs them."""
    if CAN_FORK and (count := min(usable_cores(), MOST_AHEAD)) > 1:
        with suppress(OSError):  # The run tries again, and says why it cannot.
            _ahead.append(Family(count))
    try:
        yield
    finally:
        end_head_start()


def workers_ahead() -> int:
    return sum(len(family.workers) for family in _ahead)


def take_head_start() -> list[Family]:
    return [_ahead.pop()] if _ahead else []


def end_head_start() -> None:
    for family in take_head_start():
        family.kill()
        family.close()


def _pipe() -> tuple[BinaryIO, BinaryIO]:
    """The ends to read and to write."""
    reading, writing = os.pipe()
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):  # A user's large pipes are rationed.
            fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
    return os.fdopen(reading, "rb"), os.fdopen(writing, "wb")
