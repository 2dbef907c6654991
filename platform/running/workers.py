"""A pool of workers on this machine. A thread of this process feeds each."""

import pickle
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from queue import SimpleQueue

from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.running.launch import CAN_FORK, Family, Worker, take_head_start
from pwavedb.platform.running.shared_memory import send
from pwavedb.platform.running.tasks import Runner, Task, TaskResult, failed_task

# Enough to keep a worker busy while this process reads or commits.
QUEUED_PER_WORKER = 5
# Tasks hold their samples, at some 8 MB each.
MOST_QUEUED = 64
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


def _accepts(worker: Worker, task: Task) -> bool:
    """False if it was dead before it got the task."""
    with suppress(*_DEAD):
        send(task, worker.tasks, worker.memory)
        return bool(worker.replies.read(1))
    return False


def _result(worker: Worker) -> TaskResult | None:
    """None if it died over the task."""
    try:
        reply: TaskResult | Exception = pickle.load(worker.replies)
    except _DEAD:
        return None
    if isinstance(reply, Exception):
        raise reply
    return reply


class _Pool:
    """A dead worker is replaced when its next task comes."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._threads = ThreadPoolExecutor(count)
        self._idle: SimpleQueue[Worker] = SimpleQueue()
        self._families = take_head_start()
        self._starting = threading.Lock()
        self._killed = False

    def start(self) -> None:
        workers = [worker for family in self._families for worker in family.workers]
        while (missing := self._count - len(workers)) > 0:
            workers += self._launch(missing if CAN_FORK else 1)
        for worker in workers[: self._count]:
            self._idle.put(worker)
        for worker in workers[self._count :]:
            worker.dismiss()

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
        for family in self._families:
            family.kill()

    def close(self) -> None:
        self.dismiss()
        for family in self._families:
            family.close()

    def _run(self, task: Task) -> TaskResult | None:
        worker = self._idle.get()
        try:
            if not _accepts(worker, task):
                worker.dismiss()
                [worker] = self._launch(1)
                if not _accepts(worker, task):
                    raise PwavedbError("A worker cannot start. With --jobs 1, none is needed.")
            return _result(worker)
        finally:
            self._idle.put(worker)

    def _launch(self, count: int) -> list[Worker]:
        with self._starting:
            if self._killed:
                raise PwavedbError("The workers were stopped.")
            try:
                family = Family(count)
            except OSError as error:
                raise PwavedbError(f"Workers cannot start: {error}. Try fewer --jobs.") from error
            self._families.append(family)
        return family.workers
