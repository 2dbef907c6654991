"""Commands are really killed here, and must then end with the tables of an undisturbed run."""

import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress

import psutil
import pytest

from pwavedb.analysis.signal.ecg import STANDARD_LEADS
from pwavedb.platform.errors import StudyBusyError, StudyError
from pwavedb.platform.run import plan, storing, tasks, workers
from pwavedb.platform.study import Study
from support.files import COMMAND, contents, run, workers_of, write_simulated
from support.holder import held_by_another_process

pytestmark = pytest.mark.slow
COUNT = 12
PREAMBLE = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
from pwavedb.cli.__main__ import main
"""
# The real command with small batches, so that a short run has many commits to be caught in.
IN_SMALL_STEPS = f"""{PREAMBLE}
from pwavedb.platform.ingest import recordings
from pwavedb.platform.run import plan, storing
recordings.BATCH_FILES = plan.READ_WINDOWS = 2
plan.TASK_WINDOWS = 1
storing.COMMIT_INTERVAL_S = 0
main()
"""


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    for seed in range(COUNT):
        write_simulated(folder, f"p{seed:02}", seed, 30, STANDARD_LEADS)
    return folder


@pytest.fixture(scope="module")
def undisturbed(files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    study = Study(folder / "analysed.duckdb")
    study.ingest_recordings(files)
    shutil.copy(study.path, folder / "loaded.duckdb")
    study.analyze(jobs=1)
    return folder


@pytest.fixture
def loaded(undisturbed, tmp_path):
    return Study(shutil.copy(undisturbed / "loaded.duckdb", tmp_path / "s.duckdb"))


@contextmanager
def started(*arguments, **options):
    command = [sys.executable, "-c", IN_SMALL_STEPS, *map(str, arguments)]
    options |= {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "start_new_session": True}
    with subprocess.Popen(command, text=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_until(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, "the command ended before it could be disturbed"
        assert time.monotonic() < deadline
        time.sleep(0.001)


def wait_for_writes(study, count, process):
    """Return as soon as the study's log has appeared `count` times: in the midst of a commit."""
    log = study.database.beside("wal")
    for _ in range(count):
        wait_until(lambda: not log.exists(), process)
        wait_until(log.exists, process)


STOPS = [
    (signal.SIGKILL, 2, 0),
    (signal.SIGINT, 2, 0.05),
    pytest.param(signal.SIGKILL, 1, 0, marks=pytest.mark.full),
    pytest.param(signal.SIGKILL, 2, 0.01, marks=pytest.mark.full),
]


def stop(process, study, how, writes, delay_s):
    wait_for_writes(study, writes, process)
    time.sleep(delay_s)
    os.killpg(process.pid, how)
    errors = process.communicate()[1]
    assert process.returncode == (1 if how == signal.SIGINT else -how), errors
    assert "Traceback" not in errors
    assert study.check().problems == ()


@pytest.mark.parametrize(("how", "writes", "delay_s"), STOPS)
def test_ingest_goes_on_after_being_stopped(files, undisturbed, tmp_path, how, writes, delay_s):
    study = Study(tmp_path / "s.duckdb")
    with started("ingest", "recordings", files, "--db", study.path) as process:
        stop(process, study, how, writes, delay_s)
    assert study.ingest_recordings(files).count("added") > 0
    assert contents(study.path) == contents(undisturbed / "loaded.duckdb")


@pytest.mark.parametrize(("how", "writes", "delay_s"), STOPS)
def test_analyze_goes_on_after_being_stopped(loaded, undisturbed, how, writes, delay_s):
    with started("analyze", "--jobs", 1, "--db", loaded.path) as process:
        stop(process, loaded, how, writes, delay_s)
    assert loaded.analyze(jobs=1).analysed > 0
    assert contents(loaded.path) == contents(undisturbed / "analysed.duckdb")
    assert loaded.sql("SELECT count(finished_at) FROM runs").item() == 1


@pytest.mark.parametrize(
    ("running", "victim"), [(2, 1), pytest.param(1, 0, marks=pytest.mark.full)]
)
def test_a_dead_worker_costs_no_result(loaded, undisturbed, running, victim):
    with started("analyze", "--jobs", 2, "--db", loaded.path) as process:
        wait_until(lambda: len(workers_of(process.pid)) >= running, process)
        workers_of(process.pid)[victim].kill()
        errors = process.communicate()[1]
    assert process.returncode == 0, errors
    assert contents(loaded.path) == contents(undisturbed / "analysed.duckdb")


@pytest.mark.full
def test_workers_end_by_themselves_when_only_their_command_is_killed(loaded):
    with started("analyze", "--jobs", 2, "--db", loaded.path) as process:
        wait_for_writes(loaded, 2, process)
        running_workers = workers_of(process.pid)
        process.kill()
        process.wait()
        _, alive = psutil.wait_procs(running_workers, timeout=20)
        assert [worker for worker in alive if worker.status() != psutil.STATUS_ZOMBIE] == []
        assert len(running_workers) == 2


@pytest.mark.parametrize("running", [2, pytest.param(1, marks=pytest.mark.full)])
def test_workers_end_quietly_when_their_command_is_interrupted(loaded, running):
    with started("analyze", "--jobs", 2, "--db", loaded.path) as process:
        wait_until(lambda: len(workers_of(process.pid)) >= running, process)
        running_workers = workers_of(process.pid)
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=30)[1]
        assert (process.returncode, "Traceback" in errors) == (1, False), errors
        _, alive = psutil.wait_procs(running_workers, timeout=1)
        assert [worker for worker in alive if worker.status() != psutil.STATUS_ZOMBIE] == []


@pytest.mark.parametrize("command", ["ingest", "analyze"])
@pytest.mark.full
def test_a_full_disk_is_reported_and_the_same_command_goes_on(files, loaded, undisturbed, command):
    arguments, expected = ["analyze", "--jobs", 1], "analysed.duckdb"
    room = 300_000  # Too little for the results even in the study's log.
    if command == "ingest":
        room = loaded.path.stat().st_size * 2 // 3
        arguments, expected = ["ingest", "recordings", files], "loaded.duckdb"
        loaded.path.unlink()

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    with started(*arguments, "--db", loaded.path, preexec_fn=limit_file_size) as process:
        errors = process.communicate()[1]
    assert (process.returncode, "Traceback" in errors) == (1, False), errors
    assert "s.duckdb" in errors
    assert command == "ingest" or errors.count("File too large") <= 2, errors
    assert loaded.check().problems == ()
    assert run(*arguments, "--db", loaded.path).returncode == 0
    assert contents(loaded.path) == contents(undisturbed / expected)


def test_on_a_full_disk_analyze_says_in_one_line_how_many_are_stored(loaded, monkeypatch):
    def fill_the_disk(done, total):
        if done == 3:
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))

    # Room for a few recordings in the study's log, but none in the study itself.
    room, limits = 500_000, resource.getrlimit(resource.RLIMIT_FSIZE)
    monkeypatch.setattr(plan, "TASK_WINDOWS", 1)
    monkeypatch.setattr(storing, "COMMIT_INTERVAL_S", 0)
    try:
        with pytest.raises(StudyError) as caught:
            loaded.analyze(jobs=1, on_progress=fill_the_disk)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    [line] = str(caught.value).splitlines()
    said = int(re.search(rf"(\d+) of {COUNT} recordings are stored", line)[1])
    assert 3 < said == loaded.sql("SELECT count(DISTINCT recording_id) FROM beats").item() < COUNT


def test_an_outside_client_ends_the_run_and_the_next_does_only_the_rest(
    loaded, undisturbed, monkeypatch
):
    computed = []
    with ExitStack() as stack:

        def run_while_a_client_arrives(task):
            if len(computed) == 4:
                stack.enter_context(held_by_another_process(loaded.path, read_only=True))
            computed.extend(task.windows)
            return tasks.run_task(task)

        with monkeypatch.context() as patch:
            patch.setattr(plan, "TASK_WINDOWS", 4)
            patch.setattr(storing, "COMMIT_INTERVAL_S", 0)
            patch.setattr(workers, "run_task", run_while_a_client_arrives)
            with pytest.raises(StudyBusyError, match=rf"PID \d+.* 4 of {COUNT} recordings"):
                Study(loaded.path, wait_s=0.1).analyze(jobs=1)
    assert list(loaded.path.parent.iterdir()) == [loaded.path]
    assert loaded.analyze(jobs=1).analysed == COUNT - 4
    assert contents(loaded.path) == contents(undisturbed / "analysed.duckdb")


def test_the_study_is_free_whenever_progress_is_reported(loaded, monkeypatch):
    monkeypatch.setattr(plan, "TASK_WINDOWS", 1)
    impatient, seen = Study(loaded.path, wait_s=0), []

    def look(done, total):
        seen.append((done, impatient.sql("SELECT count(*) FROM analyses").item()))

    loaded.analyze(jobs=1, on_progress=look)
    assert (seen[0], seen[-1]) == ((0, 0), (COUNT, COUNT))


@pytest.mark.full
def test_ingests_an_analysis_and_a_reader_share_a_study(files, undisturbed, tmp_path):
    study = Study(tmp_path / "s.duckdb")
    study.ingest_recordings(sorted(files.glob("*.hea"))[:4])
    with (
        started("ingest", "recordings", files, "--db", study.path) as first,
        started("ingest", "recordings", files, "--db", study.path) as second,
        started("analyze", "--jobs", 1, "--db", study.path) as third,
    ):
        while any(process.poll() is None for process in (first, second, third)):
            half_stored = "FROM recordings ANTI JOIN sample_blocks USING (recording_id)"
            assert study.sql(half_stored).is_empty()
            time.sleep(0.2)
        assert [process.returncode for process in (first, second, third)] == [0, 0, 0]
    study.analyze(jobs=1)
    found, expected = contents(study.path), contents(undisturbed / "analysed.duckdb")
    for table in ("recordings", "sample_blocks", "beats", "beat_leads"):
        assert found[table] == expected[table]


def test_a_killed_removal_leaves_the_study_as_it_was(loaded, undisturbed):
    with subprocess.Popen([*COMMAND, "remove", "p03", "--yes", "--db", loaded.path]) as process:
        wait_until(lambda: list(loaded.path.parent.glob(".pwavedb-draft-*/study")), process)
        process.kill()
    assert contents(loaded.path) == contents(undisturbed / "loaded.duckdb")
    loaded.remove("p03")
    assert list(loaded.path.parent.iterdir()) == [loaded.path]
