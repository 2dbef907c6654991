"""Worker processes on this machine. A thread of this process feeds each through its own pipes.

The pools of libraries start each worker from nothing, or else run the user's script again in it.
Here one process loads the libraries and kernels, and the other workers are forked from it.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from queue import SimpleQueue
from typing import BinaryIO

from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.running.tasks import Runner, Task, TaskResult, failed_task

# Enough to keep a worker busy while this process reads or commits.
QUEUED_PER_WORKER = 20
# Tasks hold their samples, at some 4 MB each.
MOST_QUEUED = 100
PIPE_BYTES = 1 << 20
# The system libraries of macOS do not survive a fork, and Windows has none.
CAN_FORK = sys.platform == "linux"
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS"), "1"
)
_DEAD = (EOFError, OSError, pickle.UnpicklingError)

_InFlight = deque[tuple[Task, Future[TaskResult | None]]]


@contextmanager
def local_workers(count: int) -> Iterator[Runner]:
    """Start the workers at once, so that they load while this process reads the first samples."""
    pool = _Pool(count)
    try:
        pool.start()
        yield partial(_in_order, pool, min(QUEUED_PER_WORKER * count, max(MOST_QUEUED, 2 * count)))
    except BaseException:
        pool.kill()
        raise
    finally:
        pool.close()


def _in_order(pool: "_Pool", queued: int, tasks: Iterable[Task]) -> Iterator[TaskResult]:
    in_flight: _InFlight = deque()
    for task in tasks:
        in_flight.append((task, pool.submit(task)))
        while in_flight and (len(in_flight) >= queued or in_flight[0][1].done()):
            yield from _oldest_results(pool, in_flight)
    while in_flight:
        yield from _oldest_results(pool, in_flight)
    pool.dismiss()


def _oldest_results(pool: "_Pool", in_flight: _InFlight) -> Iterator[TaskResult]:
    task, future = in_flight.popleft()
    if result := future.result():
        yield result
        return
    # Each piece runs again with the machine to itself, so that a second death is its own.
    wait([other for _, other in in_flight])
    for piece in task.pieces:
        alone = replace(task, pieces=[piece])
        result = pool.submit(alone).result()
        yield result or failed_task(alone, "its worker died twice, perhaps for lack of memory")


@dataclass(frozen=True)
class _Worker:
    """This end of the pipes to a process that runs worker_process.py."""

    tasks: BinaryIO
    replies: BinaryIO

    def accepts(self, task: Task) -> bool:
        """False if it was dead before it got the task."""
        with suppress(*_DEAD):
            pickle.dump(task, self.tasks, pickle.HIGHEST_PROTOCOL)
            self.tasks.flush()
            return bool(self.replies.read(1))
        return False

    def result(self) -> TaskResult | None:
        """None if it died over the task."""
        try:
            reply: TaskResult | Exception = pickle.load(self.replies)
        except _DEAD:
            return None
        if isinstance(reply, Exception):
            raise reply
        return reply

    def dismiss(self) -> None:
        with suppress(OSError):
            self.tasks.close()
        self.replies.close()


class _Pool:
    """A dead worker is replaced when its next task comes."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._threads = ThreadPoolExecutor(count)
        self._idle: SimpleQueue[_Worker] = SimpleQueue()
        self._processes: list[subprocess.Popen[bytes]] = []
        self._starting = threading.Lock()
        self._killed = False

    def start(self) -> None:
        for family in [self._count] if CAN_FORK else [1] * self._count:
            for worker in self._launch(family):
                self._idle.put(worker)

    def submit(self, task: Task) -> Future[TaskResult | None]:
        return self._threads.submit(self._run, task)

    def dismiss(self) -> None:
        """Let the workers end, once their tasks are done."""
        self._threads.shutdown(cancel_futures=True)
        while not self._idle.empty():
            self._idle.get().dismiss()

    def kill(self) -> None:
        with self._starting:
            self._killed = True
        for process in self._processes:
            if CAN_FORK:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
            else:
                process.kill()

    def close(self) -> None:
        self.dismiss()
        for process in self._processes:
            process.wait()

    def _run(self, task: Task) -> TaskResult | None:
        worker = self._idle.get()
        try:
            if not worker.accepts(task):
                worker.dismiss()
                [worker] = self._launch(1)
                if not worker.accepts(task):
                    raise PwavedbError("A worker cannot start. With --jobs 1, none is needed.")
            return worker.result()
        finally:
            self._idle.put(worker)

    def _launch(self, count: int) -> list[_Worker]:
        with self._starting:
            if self._killed:
                raise PwavedbError("The workers were stopped.")
            try:
                process, workers = _start_process(count)
            except OSError as error:
                raise PwavedbError(f"Workers cannot start: {error}. Try fewer --jobs.") from error
            self._processes.append(process)
        return workers


def _start_process(count: int) -> tuple[subprocess.Popen[bytes], list[_Worker]]:
    """The process takes the first pair of pipes as its standard streams, and forks for the rest."""
    with ExitStack() as lent, ExitStack() as on_failure:
        workers, theirs = [], []
        for _ in range(count):
            their_tasks, tasks = _pipe()
            theirs.append(lent.enter_context(their_tasks).fileno())
            on_failure.enter_context(tasks)
            replies, their_replies = _pipe()
            theirs.append(lent.enter_context(their_replies).fileno())
            workers.append(_Worker(tasks, on_failure.enter_context(replies)))
        command = [sys.executable, "-P", "-m", "pwavedb.platform.running.worker_process"]
        process = subprocess.Popen(
            [*command, *map(str, theirs[2:])],
            stdin=theirs[0],
            stdout=theirs[1],
            pass_fds=theirs[2:],
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            start_new_session=True,  # Ctrl-C is for the command alone.
        )
        on_failure.pop_all()
    return process, workers


def _pipe() -> tuple[BinaryIO, BinaryIO]:
    """The ends to read and to write."""
    reading, writing = os.pipe()
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):  # A user's large pipes are rationed.
            fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
    return os.fdopen(reading, "rb"), os.fdopen(writing, "wb")
