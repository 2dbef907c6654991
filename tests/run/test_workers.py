import os
import resource
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from pwavedb.analysis.context import Context
from pwavedb.analysis.settings import Settings
from pwavedb.analysis.windows import Window
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.recording import Channel
from pwavedb.platform.run.tasks import Task, WindowSamples
from pwavedb.platform.run.workers import local_workers
from pwavedb.platform.study import Study
from support.files import COMMAND, workers_of, write_simulated

pytestmark = pytest.mark.slow
# In a module of its own, as a worker cannot import a test's.
FATAL_CHANNEL = f"""
import os

class FatalChannel:
    @property
    def kind(self):
        os.kill(os.getpid(), {signal.SIGKILL:d})
"""


def window(number, channel=None):
    channel = channel or Channel("II", np.zeros(1000), 500.0)
    return WindowSamples(number, Context(), Settings(), Window(0, 2, 0, 2), 1, [channel])


@pytest.mark.full
def test_only_the_recording_that_kills_its_workers_fails(tmp_path, monkeypatch):
    (tmp_path / "fatal_channel.py").write_text(FATAL_CHANNEL)
    monkeypatch.syspath_prepend(tmp_path)
    from fatal_channel import FatalChannel

    batches = [
        [window(1)],
        [window(2), window(3, FatalChannel()), window(4)],
        [window(5)],
        [window(6)],
    ]
    before = workers_of(os.getpid())
    with local_workers(2) as run:
        results = list(run(map(Task, batches)))
    errors = [(each.place, each.error) for result in results for each in result.rows.outcomes]
    errors += [(w.place, w.result.cause) for result in results for w in result.windows]
    died = "its worker died twice, perhaps for lack of memory"
    assert sorted(errors) == [(1, None), (2, None), (3, died), (4, None), (5, None), (6, None)]
    assert workers_of(os.getpid()) == before


def test_the_tasks_taken_up_ahead_are_bounded():
    tasks = (Task([window(number)]) for number in range(1000))
    with local_workers(2) as run:
        next(run(tasks))
    assert len(list(tasks)) >= 980


def test_an_error_in_a_worker_reaches_the_command():
    task = replace(Task([window(1)]), methods="method version 0")
    with pytest.raises(PwavedbError, match="same pwavedb"), local_workers(1) as run:
        list(run([task]))


def test_workers_that_cannot_start_are_no_fault_of_a_recording(tmp_path, monkeypatch):
    (tmp_path / "numba.py").write_text("raise SystemExit")
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    with pytest.raises(PwavedbError, match="cannot start"), local_workers(2) as run:
        list(run([Task([window(1)])] * 2))


@pytest.mark.full
def test_more_jobs_than_the_system_allows_are_refused_clearly(tmp_path):
    Study(tmp_path / "s.duckdb").ingest_recordings(write_simulated(tmp_path, "a", seed=1))
    result = subprocess.run(
        [*COMMAND, "analyze", "--jobs", "100", "--db", tmp_path / "s.duckdb"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64)),
        capture_output=True,
        text=True,
    )
    assert (result.returncode, result.stderr.endswith("Try fewer --jobs.\n")) == (1, True)


@pytest.mark.parametrize("closed", [pytest.param([0], marks=pytest.mark.full), [0, 1, 2]])
def test_workers_run_for_a_command_whose_standard_streams_are_closed(tmp_path, closed):
    study = Study(tmp_path / "s.duckdb")
    study.ingest_recordings(write_simulated(tmp_path, "a", seed=1))
    command = [*COMMAND, "analyze", "--jobs", "2", "--db", study.path]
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


@pytest.mark.full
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
