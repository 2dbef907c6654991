"""Worker processes on this machine. Results come back in the order of their tasks."""

import gc
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from dataclasses import replace
from importlib import import_module

from loky import ProcessPoolExecutor

from pwavedb.platform.running.tasks import Task, TaskResult, failed_task, run_task

# Enough to keep a worker busy while this process reads or commits.
QUEUED_PER_WORKER = 20
# Tasks hold their samples, at some 4 MB each.
MOST_QUEUED = 100
RESULTS_WAITING = 48
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS"), "1"
)


def run_on_workers(tasks: Iterable[Task], jobs: int) -> Generator[TaskResult, None, None]:
    """This process is one of the jobs: it computes whenever the workers have enough to do."""
    workers = jobs - 1
    queued = min(QUEUED_PER_WORKER * workers, max(MOST_QUEUED, 2 * workers))
    pool = _Pool(workers)
    try:
        for task in tasks:
            if len(pool.unfinished()) < queued:
                pool.in_flight.append((task, pool.submit(task)))
            else:
                pool.in_flight.append(_run_here(task))
            while pool.has_result() or len(pool.in_flight) >= queued + RESULTS_WAITING:
                yield from pool.oldest_results()
        # Rather than wait for the end of the workers' queue, take it back.
        while len(unfinished := pool.unfinished()) > workers:
            pool.in_flight[unfinished[-1]] = _run_here(pool.in_flight[unfinished[-1]][0])
        while pool.in_flight:
            yield from pool.oldest_results()
    finally:
        pool.close()


def _run_here(task: Task) -> tuple[Task, Future[TaskResult]]:
    future: Future[TaskResult] = Future()
    future.set_result(run_task(task))
    return replace(task, pieces=()), future


class _Pool:
    """A pool that outlives the death of a worker."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._executor = self._start()
        self.in_flight: deque[tuple[Task, Future[TaskResult]]] = deque()

    def _start(self) -> ProcessPoolExecutor:
        executor = ProcessPoolExecutor(
            self._workers, initializer=_prepare_worker, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        executor.submit(os.getpid)  # Starts the workers while the first samples are read.
        return executor

    def close(self) -> None:
        self._executor.shutdown(kill_workers=True)

    def submit(self, task: Task) -> Future[TaskResult]:
        try:
            future: Future[TaskResult] = self._executor.submit(run_task, task)
        except BrokenExecutor:
            self.close()
            self._executor = self._start()
            future = self._executor.submit(run_task, task)
        return future

    def unfinished(self) -> list[int]:
        return [index for index, (_, future) in enumerate(self.in_flight) if not future.done()]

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
                    yield self.submit(alone).result()
                except BrokenExecutor:
                    yield failed_task(alone, "its worker died twice, perhaps for lack of memory")


def _prepare_worker(parent_id: int) -> None:
    """Leave Ctrl-C to the parent, and end when it does, even by kill -9."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent_id:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    gc.disable()
    import_module("pwavedb.platform.running.compute")
    gc.freeze()  # loky collects every second, and need not scan the libraries each time.
    gc.enable()
