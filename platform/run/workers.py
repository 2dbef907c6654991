"""Where tasks run: in this process, in its threads, in local workers, or on a Dask cluster."""

import ipaddress
import os
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, Protocol

import psutil
from joblib import cpu_count
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.run.tasks import (
    AnalysedWindow,
    Failure,
    Rows,
    Task,
    TaskResult,
    one_blas_thread,
    run_task,
)

# Enough to keep a worker busy while this process reads or commits.
TASKS_PER_WORKER = 6
# The windows of a long recording are larger, and no commit comes between them.
LONG_PER_WORKER = 2
# Tasks hold their samples, at some 8 MB each.
MOST_TASKS = 128
# A window's analysis holds Python's lock for a third of its time, so more would only wait.
MOST_THREADS = 3
DIED = Failure("its worker died twice, perhaps for lack of memory")
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "POLARS_MAX_THREADS"), "1")
CONNECT_TIMEOUT_S = 10
CHECK_INTERVAL_S = 2

# Gives the results of tasks in their order, and takes up only a bounded number ahead.
Runner = Callable[[Iterable[Task]], Iterator[TaskResult]]


def in_this_process(tasks: Iterable[Task]) -> Iterator[TaskResult]:
    return map(run_task, tasks)


class _Pool(Protocol):
    def worker_count(self) -> int: ...

    def submit(self, task: Task) -> Any:
        """Return a future."""

    def result(self, future: Any) -> TaskResult | None:
        """Wait for it. Return None if a worker's death ended it."""


def _run_in_order(pool: _Pool, tasks: Iterable[Task]) -> Iterator[TaskResult]:
    in_flight: deque[tuple[Task, Any]] = deque()
    for task in tasks:
        each = LONG_PER_WORKER if task.windows[0].window_count > 1 else TASKS_PER_WORKER
        bound = min(each * pool.worker_count(), MOST_TASKS)
        in_flight.append((task, pool.submit(task)))
        while in_flight and (len(in_flight) >= bound or in_flight[0][1].done()):
            yield from _oldest(pool, in_flight)
    while in_flight:
        yield from _oldest(pool, in_flight)


def _oldest(pool: _Pool, in_flight: deque[tuple[Task, Any]]) -> Iterator[TaskResult]:
    task, future = in_flight.popleft()
    if result := pool.result(future):
        yield result
        return
    # Each window runs again with the workers to itself, so that a second death is its own.
    for _, other in in_flight:
        pool.result(other)
    for window in task.windows:
        died = TaskResult(Rows(), [AnalysedWindow(window.place, window.window_count, DIED)])
        yield pool.result(pool.submit(Task([window]))) or died


@contextmanager
def threads() -> Iterator[Runner]:
    """For a reviewer who waits: threads start at once, where a worker takes seconds to load."""
    count = min(cpu_count(), MOST_THREADS)
    # The limit is the whole process's, so a task that ends must not lift it for the others.
    with one_blas_thread(), ThreadPoolExecutor(count) as executor:
        yield partial(_run_in_order, _Threads(executor, count))


@dataclass(frozen=True)
class _Threads:
    executor: ThreadPoolExecutor
    count: int

    def worker_count(self) -> int:
        return self.count

    def submit(self, task: Task) -> Any:
        return self.executor.submit(run_task, task)

    def result(self, future: Any) -> TaskResult:
        result: TaskResult = future.result()
        return result


@contextmanager
def local_workers(count: int) -> Iterator[Runner]:
    """They are joblib's loky, which starts them without running a user's script."""
    pool = _LocalPool(count)
    with warnings.catch_warnings():
        # loky replaces a worker whose memory has grown, and no task is lost by it.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        try:
            yield partial(_run_in_order, pool)
        finally:
            pool.kill()


class _LocalPool:
    """One worker's death ends loky's whole pool, so the next task starts another."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._start()

    def worker_count(self) -> int:
        return self._count

    def submit(self, task: Task) -> Any:
        with suppress(BrokenProcessPool):
            return self.executor.submit(run_task, task)
        self.kill()
        if self.result(self._start()) is None:
            raise PwavedbError("A worker cannot start. With --jobs 1, none is needed.")
        return self.executor.submit(run_task, task)

    def result(self, future: Any) -> TaskResult | None:
        with suppress(BrokenProcessPool):
            result: TaskResult = future.result()
            return result
        return None

    def kill(self) -> None:
        """loky drops the waiting tasks, and its thread may then report that it misses one."""
        report = threading.excepthook
        threading.excepthook = lambda fault: fault.exc_type is KeyError or report(fault)
        try:
            self.executor.shutdown(kill_workers=True)
        finally:
            threading.excepthook = report

    def _start(self) -> Any:
        """Start the workers at once, so that they load while the first samples are read."""
        try:
            self.executor = ProcessPoolExecutor(
                self._count, initializer=_prepare_worker, initargs=[os.getpid()], env=ONE_THREAD
            )
            with _ctrl_c_held_back():
                return self.executor.submit(os.getpid)
        except OSError as error:
            raise PwavedbError(f"Workers cannot start: {error}. Try fewer --jobs.") from error


@contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """Workers inherit this. One that Ctrl-C met while it loads would print a traceback."""
    if sys.platform == "win32":
        yield
    else:
        before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _prepare_worker(command_pid: int) -> None:
    """The command ends its workers. If it is killed and cannot, they end by themselves."""

    def end_with_the_command() -> None:
        with suppress(psutil.Error):
            psutil.Process(command_pid).wait()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_the_command, daemon=True).start()


@dataclass(frozen=True)
class Cluster:
    """A Dask scheduler. Dask's own configuration names the certificates for a tls:// address."""

    address: str
    allow_unencrypted: bool = False

    def __post_init__(self) -> None:
        self.require_private("scheduler", self.address)

    def require_private(self, what: str, address: str) -> None:
        """By the address alone, so that nothing is asked of the network before a refusal."""
        addresses = _dask().comm
        try:
            scheme, location = addresses.parse_address(address)
            host = addresses.parse_host_port(location, default_port=8786)[0]
        except ValueError as error:
            raise PwavedbError(f"{address} is no address such as tls://HOST:8786.") from error
        if not (self.allow_unencrypted or scheme in ("tls", "wss") or _is_loopback(host)):
            raise PwavedbError(
                f"Patients' samples would travel unencrypted to the {what} at {address}. "
                "Set up TLS as docs/cluster.md shows, and give a tls:// address. "
                "On a network that you trust, give --allow-unencrypted."
            )


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host.lower() == "localhost"


def _dask() -> ModuleType:
    try:
        import distributed  # An optional extra.
    except ImportError:
        raise PwavedbError(
            "--scheduler needs Dask. Install pwavedb with its extra: pip install '.[cluster]'"
        ) from None
    return distributed


@contextmanager
def cluster_workers(cluster: Cluster, wait_s: float) -> Iterator[Runner]:
    """Samples travel inside the tasks, so the scheduler can run a dead worker's tasks again."""
    distributed = _dask()
    try:
        client = distributed.Client(
            cluster.address, timeout=CONNECT_TIMEOUT_S, set_as_default=False
        )
    except TypeError as error:
        raise PwavedbError(
            f"{cluster.address} needs certificates, and Dask's configuration names none. "
            "docs/cluster.md shows how."
        ) from error
    except (OSError, ValueError) as error:
        raise PwavedbError(f"No Dask scheduler answers at {cluster.address}: {error}") from error
    with client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        try:
            yield partial(_run_in_order, _DaskPool(client, cluster, wait_s))
        except OSError as error:
            raise PwavedbError(f"The Dask scheduler no longer answers: {error}") from error


@dataclass(frozen=True)
class _DaskPool:
    client: Any
    cluster: Cluster
    wait_s: float

    def worker_count(self) -> int:
        """Wait for one. A scheduler on this machine may have its workers on others."""
        deadline = time.monotonic() + max(self.wait_s, 1)
        while not (threads := self.client.nthreads()):
            if time.monotonic() > deadline:
                raise PwavedbError(f"The scheduler has had no worker for {self.wait_s:g} s.")
            time.sleep(CHECK_INTERVAL_S / 10)
        for address in threads:
            self.cluster.require_private("worker", address)
        return int(sum(threads.values()))

    def submit(self, task: Task) -> Any:
        return self.client.submit(run_task, task, pure=False)

    def result(self, future: Any) -> TaskResult | None:
        while True:
            try:
                result: TaskResult = future.result(timeout=CHECK_INTERVAL_S)
                return result
            except TimeoutError:
                self.worker_count()
            except _dask().KilledWorker:
                return None
            except PwavedbError:
                raise
            except (Exception, CancelledError) as error:
                raise PwavedbError(
                    f"The cluster failed: {error!r}. Is the same pwavedb on all of its machines?"
                ) from error
