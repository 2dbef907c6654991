"""Starts the processes of local workers, and holds this end of their pipes.

The pools of libraries start each worker from nothing, or else run the user's script again in it.
Here one process loads the libraries and kernels, and the other workers are forked from it.

This file loads no library, so that a command can start its workers before it loads its own.
"""

import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import BinaryIO, NamedTuple, Protocol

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


class _Process(Protocol):
    pid: int

    def wait(self) -> object: ...


class Family:
    """A process that serves the first pair of pipes, and forks for each further pair."""

    def __init__(self, count: int, *, forked: bool = False) -> None:
        self.workers: list[Worker] = []
        _fill_closed_streams()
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
            self._process = (_Fork if forked else _spawn)(self.workers, [*theirs, *shared])
            on_failure.pop_all()

    def kill(self) -> None:
        with suppress(OSError):  # It has ended already.
            if CAN_FORK:
                os.killpg(self._process.pid, signal.SIGKILL)
            else:
                os.kill(self._process.pid, signal.SIGTERM)

    def close(self) -> None:
        for worker in self.workers:
            worker.dismiss()
        self._process.wait()


def _spawn(workers: Sequence[Worker], descriptors: Sequence[int]) -> _Process:
    """The first pair of pipes become its standard streams, as Windows hands on no others."""
    import subprocess

    command = [sys.executable, "-P", "-m", "pwavedb.platform.running.worker_process"]
    return subprocess.Popen(
        [*command, *map(str, [len(workers), *descriptors[2:]])],
        stdin=descriptors[0],
        stdout=descriptors[1],
        pass_fds=descriptors[2:],
        env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        start_new_session=True,  # Ctrl-C is for the command alone.
    )


class _Fork:
    """A copy of this process, which saves starting Python. This one must have no other thread."""

    def __init__(self, workers: Sequence[Worker], descriptors: Sequence[int]) -> None:
        command = os.getpid()
        try:
            self.pid = os.fork()
            # Ctrl-C is for the command alone. Both sides set the group, as either may run first.
            os.setpgid(self.pid, self.pid)
            if self.pid == 0:
                for worker in workers:
                    worker.dismiss()
                os.environ.update(_ONE_THREAD)
                from pwavedb.platform.running.worker_process import work

                work(len(workers), descriptors)
        except Exception:
            if os.getpid() == command:
                raise
            sys.excepthook(*sys.exc_info())
        finally:
            if os.getpid() != command:  # The copy must never go on as the command.
                os._exit(1)

    def wait(self) -> None:
        with suppress(ChildProcessError):
            os.waitpid(self.pid, 0)


_ahead: list[Family] = []


@contextmanager
def head_start() -> Iterator[None]:
    """Let workers load their libraries while the block finds out whether it needs them."""
    if CAN_FORK and (count := min(usable_cores(), MOST_AHEAD)) > 1:
        with suppress(OSError):  # The run tries again, and says why it cannot.
            # Libraries start threads, and numpy fixes the number of its own as it loads.
            _ahead.append(Family(count, forked="numpy" not in sys.modules))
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


def _fill_closed_streams() -> None:
    """A service may start us with no standard input. A pipe must not take its number."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)


def _pipe() -> tuple[BinaryIO, BinaryIO]:
    """The ends to read and to write."""
    reading, writing = os.pipe()
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):  # A user's large pipes are rationed.
            fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
    return os.fdopen(reading, "rb"), os.fdopen(writing, "wb")
