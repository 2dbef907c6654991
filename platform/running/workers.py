"""Worker processes on this machine. Results come back in the order of their tasks."""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from dataclasses import replace

from loky import ProcessPoolExecutor

from pwavedb.platform.running.tasks import Task, TaskResult, failed_task, run_task

TASKS_IN_FLIGHT_PER_WORKER = 3
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS"), "1"
)


def run_on_workers(tasks: Iterable[Task], jobs: int) -> Generator[TaskResult, None, None]:
    pool = _Pool(jobs)
    try:
        for task in tasks:
            pool.submit(task)
            while pool.is_full() or pool.has_result():
                yield from pool.oldest_results()
        while pool.in_flight:
            yield from pool.oldest_results()
    finally:
        pool.close()


class _Pool:
    """A pool that outlives the death of a worker."""

    def __init__(self, jobs: int) -> None:
        self._jobs = jobs
        self._executor = self._start()
        self.in_flight: deque[tuple[Task, Future[TaskResult]]] = deque()

    def _start(self) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(
            self._jobs, initializer=_follow_parent, initargs=(os.getpid(),), env=_ONE_THREAD
        )

    def close(self) -> None:
        self._executor.shutdown(kill_workers=True)

    def _submit(self, task: Task) -> Future[TaskResult]:
        try:
            future: Future[TaskResult] = self._executor.submit(run_task, task)
        except BrokenExecutor:
            self.close()
            self._executor = self._start()
            future = self._executor.submit(run_task, task)
        return future

    def submit(self, task: Task) -> None:
        self.in_flight.append((task, self._submit(task)))

    def is_full(self) -> bool:
        return len(self.in_flight) >= TASKS_IN_FLIGHT_PER_WORKER * self._jobs

    def has_result(self) -> bool:
        return bool(self.in_flight) and self.in_flight[0][1].done()

    def oldest_results(self) -> Iterator[TaskResult]:
        task, future = self.in_flight.popleft()
        try:
            yield future.result()
        except BrokenExecutor:
            # Each piece runs again with the pool to itself, so that a second death is its own.
            for _, other in self.in_flight:
                other.exception()
            for piece in task.pieces:
                alone = replace(task, pieces=[piece])
                try:
                    yield self._submit(alone).result()
                except BrokenExecutor:
                    yield failed_task(alone, "its worker died twice, perhaps for lack of memory")


def _follow_parent(parent_id: int) -> None:
    """Leave Ctrl-C to the parent, and end when it does, even by kill -9."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent_id:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
