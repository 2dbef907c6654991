import os
import resource
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest

from pwavedb.analysis.context import Context
from pwavedb.analysis.settings import Settings
from pwavedb.analysis.windows import Window
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.recording import Channel
from pwavedb.platform.running import cores, launch, workers
from pwavedb.platform.running.tasks import Job, Piece, Task, run_task
from pwavedb.platform.running.workers import local_workers
from pwavedb.platform.study import Study
from support.files import COMMAND, write_simulated

# In a module of its own, as a worker cannot import a test's.
FATAL_CHANNEL = f"""
import os

class FatalChannel:
    @property
    def kind(self):
        os.kill(os.getpid(), {signal.SIGKILL:d})
"""


def piece(number, channel=None):
    channel = channel or Channel("II", np.zeros(1000), 500.0)
    return Piece(Job(number, "", 2.0, 500.0, Context(), ""), Window(0, 2, 0, 2), 1, [channel])


def test_only_the_recording_that_kills_its_workers_fails(tmp_path, monkeypatch):
    (tmp_path / "fatal_channel.py").write_text(FATAL_CHANNEL)
    monkeypatch.syspath_prepend(tmp_path)
    from fatal_channel import FatalChannel

    batches = [[piece(1)], [piece(2), piece(3, FatalChannel()), piece(4)], [piece(5)], [piece(6)]]
    before = psutil.Process().children()
    with local_workers(2) as run:
        results = list(run(Task(batch, Settings()) for batch in batches))
    errors = [(row[0], row[2]) for result in results for row in result.rows.analyses]
    died = "its worker died twice, perhaps for lack of memory"
    assert errors == [(1, None), (2, None), (3, died), (4, None), (5, None), (6, None)]
    assert psutil.Process().children() == before


@pytest.mark.parametrize("can_fork", [True, False])
@pytest.mark.parametrize(("core_count", "jobs"), [(1, 2), (3, 2), (2, 3)])
def test_each_worker_gets_its_own_samples_whatever_started_ahead(
    monkeypatch, can_fork, core_count, jobs
):
    monkeypatch.setattr(launch, "usable_cores", lambda: core_count)
    if not can_fork:
        monkeypatch.setattr(launch, "CAN_FORK", False)
        monkeypatch.setattr(workers, "CAN_FORK", False)
        monkeypatch.setattr(launch, "create_memory", lambda parts: None)
    noise = np.random.default_rng(1).normal(size=(9, 1000))
    tasks = [Task([piece(n, Channel("II", noise[n] * n, 500.0))], Settings()) for n in range(9)]
    before = psutil.Process().children()
    with launch.head_start(), local_workers(jobs) as run:
        results = list(run(tasks))
    assert psutil.Process().children() == before
    for result, task in zip(results, tasks, strict=True):
        np.testing.assert_equal(result.rows.tables, run_task(task).rows.tables)


@pytest.mark.parametrize("jobs", [None, 1])
def test_workers_that_started_ahead_are_used_or_ended_before_the_run(tmp_path, monkeypatch, jobs):
    monkeypatch.setattr(launch, "usable_cores", lambda: 2)
    study = Study(tmp_path / "s.duckdb")
    study.ingest_recordings(write_simulated(tmp_path, "a", seed=1))
    before, during = set(psutil.Process().children()), []
    with launch.head_start():
        ahead = set(psutil.Process().children()) - before
        study.analyze(jobs=jobs, on_progress=lambda *_: during.append(psutil.Process().children()))
    assert len(ahead) == launch.CAN_FORK
    assert set(during[0]) - before == (set() if jobs else ahead)


def test_workers_that_started_ahead_end_with_a_command_that_has_no_work(monkeypatch):
    monkeypatch.setattr(launch, "usable_cores", lambda: 2)
    before = psutil.Process().children()
    with launch.head_start():
        assert launch.workers_ahead() == 2 * launch.CAN_FORK
    assert (psutil.Process().children(), launch.workers_ahead()) == (before, 0)


def test_a_resting_run_loads_no_library_that_it_can_do_without(tmp_path):
    Study(tmp_path / "study.duckdb").ingest_recordings(write_simulated(tmp_path, "a", seed=1))
    script = (
        "import sys\n"
        "from pwavedb.platform.study import Study\n"
        "print(Study().analyze(jobs=1).analysed)\n"
        "print(*{'pandas', 'polars', 'pydantic'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).split() == [b"1"]


def test_the_tasks_taken_up_ahead_are_bounded():
    tasks = (Task([piece(number)], Settings()) for number in range(1000))
    with local_workers(2) as run:
        next(run(tasks))
    assert len(list(tasks)) >= 990


def test_an_error_in_a_worker_reaches_the_command():
    task = replace(Task([piece(1)], Settings()), method_version=0)
    with pytest.raises(PwavedbError, match="same pwavedb"), local_workers(1) as run:
        list(run([task]))


def test_workers_that_cannot_start_are_no_fault_of_a_recording(tmp_path, monkeypatch):
    (tmp_path / "numba.py").write_text("raise SystemExit")
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    with pytest.raises(PwavedbError, match="cannot start"), local_workers(2) as run:
        list(run([Task([piece(1)], Settings())]))


def test_more_jobs_than_the_system_allows_are_refused_clearly(tmp_path):
    Study(tmp_path / "s.duckdb").ingest_recordings(write_simulated(tmp_path, "a", seed=1))
    result = subprocess.run(
        [*COMMAND, "analyze", "--jobs", "100", "--db", tmp_path / "s.duckdb"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64)),
        capture_output=True,
        text=True,
    )
    assert (result.returncode, result.stderr.endswith("Try fewer --jobs.\n")) == (1, True)


@pytest.mark.parametrize("closed", [[0], [0, 1, 2]])
def test_workers_run_for_a_command_whose_standard_streams_are_closed(tmp_path, closed):
    study = Study(tmp_path / "s.duckdb")
    study.ingest_recordings(write_simulated(tmp_path, "a", seed=1))
    command = [*COMMAND, "analyze", "--jobs", "3", "--db", study.path]
    subprocess.run(command, preexec_fn=lambda: list(map(os.close, closed)), check=True)
    assert study.sql("SELECT count(*) FROM analyses WHERE error IS NULL").item() == 1


def test_output_that_is_lost_is_no_success(tmp_path):
    Study(tmp_path / "s.duckdb").ingest_recordings(write_simulated(tmp_path, "a", seed=1))
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    with Path("/dev/full").open("w") as full:
        command = [*COMMAND, "status", "--db", tmp_path / "s.duckdb"]
        result = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, env=environment)
    assert result.returncode != 0
    assert b"No space left" in result.stderr


def test_a_script_needs_no_main_guard(tmp_path):
    write_simulated(tmp_path, "a", seed=1)
    (tmp_path / "script.py").write_text(
        "import pathlib, sys\n"
        "from pwavedb.platform.study import Study\n"
        "sys.path.append(pathlib.Path('as people do'))\n"
        "print('started')\n"
        "Study().ingest_recordings('a.hea')\n"
        "print(Study().analyze(jobs=2).analysed)\n"
    )
    result = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True)
    assert (result.stdout.split(), result.stderr) == ([b"started", b"1"], b"")


def test_a_worker_has_measured_p_waves_and_started_no_thread_when_it_forks():
    script = (
        "import psutil\n"
        "from pwavedb.platform.running.worker_process import load_the_analysis\n"
        "beats = load_the_analysis().rows.tables['beats']\n"
        "print(psutil.Process().num_threads(), 'ok' in beats['status'])\n"
    )
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.check_output([sys.executable, "-P", "-c", script], env=environment)
    assert output.split() == [b"1", b"True"]


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 8),
        ({"cpu.max": "max 100000\n"}, 8),
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu.max": "6400000 100000\n"}, 8),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 8),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
    ],
)
def test_the_cores_are_those_that_a_container_allows(tmp_path, monkeypatch, files, expected):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "CONTROL_GROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert cores.usable_cores() == expected
