import shutil
import signal
from pathlib import Path

import duckdb
import numpy as np
import pytest

from pwavedb.analysis.simulation.resting_rhythm import Rhythm
from pwavedb.platform import spooling
from pwavedb.platform.run import analyze, plan, storing, tasks, workers
from pwavedb.platform.store.results import KEPT_TABLES, RESULT_TABLES, SOURCE_TABLES
from pwavedb.platform.study import Study
from support.files import contents, invoke, write_simulated, write_wfdb

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loaded")
    study = Study(folder / "s.duckdb")
    study.ingest_recordings(write_simulated(folder, "a", 1, 30), cohort="one")
    fibrillating = Rhythm(af_stretches_s=((0, 30),))
    study.ingest_recordings(write_simulated(folder, "b", 2, 30, rhythm=fibrillating), cohort="two")
    return study


@pytest.fixture
def study(loaded, tmp_path):
    return Study(shutil.copy(loaded.path, tmp_path))


def runs_of(study):
    return study.sql("SELECT run_id FROM analyses ORDER BY recording_id")["run_id"].to_list()


def feature(study, name, lead, recording_id=1):
    return study.sql(
        "SELECT value, reason FROM recording_features "
        "WHERE recording_id = ? AND feature = ? AND lead = ?",
        [recording_id, name, lead],
    ).row()


def test_a_recording_without_p_waves_gets_null_and_the_reason(study):
    assert invoke("analyze", "--db", study.path).stdout.startswith("2 recordings analysed")
    assert feature(study, "ed", "II")[1] is None
    value, reason = feature(study, "ed", "II", recording_id=2)
    assert (value, "(af)" in reason) == (None, True)


@pytest.mark.full
def test_no_table_holds_nan_even_for_flat_short_or_missing_signals(study, tmp_path):
    for name, value, count in [("flat", 0, 5000), ("gone", np.nan, 5000), ("short", 1, 20)]:
        samples = np.full((3, count), value, float)
        samples[0, :9] = np.arange(9) / 9
        study.ingest_recordings(write_wfdb(tmp_path, name, samples))
    assert study.analyze().errors == ()
    for table, column, kind in study.sql(
        "SELECT table_name, column_name, data_type FROM duckdb_columns() "
        "SEMI JOIN duckdb_tables() USING (table_name) WHERE data_type SIMILAR TO '(DOUBLE|FLOAT).*'"
    ).rows():
        value = f"unnest({column}, recursive := true)" if "[" in kind else column
        values = f"SELECT {value} AS v FROM {table}"
        assert not study.sql(f"SELECT bool_or(NOT isfinite(v)) FROM ({values})").item(), column
    assert study.check().problems == ()


def test_a_second_run_changes_no_byte(study):
    study.analyze()
    before = study.path.read_bytes()
    assert study.analyze() == analyze.AnalysisReport(None, 0, 2)
    assert study.path.read_bytes() == before


def test_only_new_or_replaced_recordings_are_redone(study, tmp_path):
    study.analyze()
    changed = [write_simulated(tmp_path, "b", seed=3), write_simulated(tmp_path, "c", seed=4)]
    study.ingest_recordings(changed, replace=True)
    assert [cohort.waiting for cohort in study.status()] == [1, 0, 1]
    study.analyze()
    assert runs_of(study) == [1, 2, 2]


def test_a_newer_method_version_or_force_redoes_everything(study):
    study.analyze()
    with duckdb.connect(str(study.path)) as client:
        client.execute("UPDATE runs SET method_version = method_version - 1")
    assert sum(cohort.waiting for cohort in study.status()) == 2
    study.analyze()
    beats = contents(study.path)["beats"]
    study.analyze(force=True)
    assert (runs_of(study), contents(study.path)["beats"]) == ([3, 3], beats)


def test_a_misspelt_cohort_gets_the_nearest_name(study):
    assert "Did you mean 'one'" in invoke("analyze", "--cohort", "onne", "--db", study.path).stderr


def test_one_failure_is_stored_the_others_go_on_and_it_is_tried_again(study):
    with duckdb.connect(str(study.path)) as client:
        client.execute("DELETE FROM sample_blocks WHERE recording_id = 1 AND first_sample = 512")
    result = invoke("analyze", "--db", study.path)
    assert result.exit_code == 1
    assert "a.hea (patient a): its samples are lost" in result.stderr
    assert [(cohort.analysed, cohort.failed) for cohort in study.status()] == [(0, 1), (1, 0)]
    again = study.analyze()
    assert (len(again.errors), again.up_to_date) == (1, 1)


@pytest.fixture
def as_in_a_terminal():
    """A shell's background job, and other tests' libraries, leave Ctrl-C handled otherwise."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("as_in_a_terminal")
def test_ctrl_c_that_a_library_turns_into_an_error_is_no_failed_recording(study, monkeypatch):
    def as_numba_does(*arguments):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise SystemError("returned a result with an exception set") from None

    monkeypatch.setattr(tasks, "analyze_window", as_numba_does)
    result = invoke("analyze", "--jobs", 1, "--db", study.path)
    assert (result.exit_code, "Interrupted" in result.stderr) == (1, True)
    assert runs_of(study) == []


@pytest.mark.parametrize(("seeds", "analysed"), [([9], [1, 2]), ([9, 10], [2])])
def test_a_recording_that_changes_during_the_run_never_gets_its_old_results(
    study, tmp_path, monkeypatch, seeds, analysed
):
    unused = list(seeds)

    def run_while_replacing(task):
        if unused:
            study.ingest_recordings(write_simulated(tmp_path, "a", unused.pop()), replace=True)
        return tasks.run_task(task)

    monkeypatch.setattr(workers, "run_task", run_while_replacing)
    report = study.analyze(jobs=1)
    assert (report.analysed, report.changed) == (len(analysed), 2 - len(analysed))
    last_s = dict(study.sql("SELECT recording_id, max(r_s) FROM beats GROUP BY ALL").rows())
    assert sorted(last_s) == analysed
    assert last_s.get(1, 0) < 10  # It lasted 30 s before.


@pytest.mark.full
def test_tables_are_the_same_for_any_number_of_jobs_and_any_batching(study, tmp_path, monkeypatch):
    study.ingest_recordings(write_simulated(tmp_path, "long", seed=5, duration_s=1300))
    other = Study(shutil.copy(study.path, tmp_path / "other.duckdb"))
    study.analyze(jobs=1)
    assert study.sql("SELECT count(*) FROM analysis_windows WHERE recording_id = 3").item() > 1
    monkeypatch.setattr(plan, "TASK_WINDOWS", 1)
    monkeypatch.setattr(plan, "READ_WINDOWS", 3)
    monkeypatch.setattr(workers, "TASKS_PER_WORKER", 2)
    monkeypatch.setattr(storing, "COMMIT_INTERVAL_S", 0)
    monkeypatch.setattr(storing, "INSERT_FRAMES", 3)
    monkeypatch.setattr(tasks, "ROWS_AT_ONCE", 1000)
    monkeypatch.setattr(spooling, "SPOOLED_BYTES", 1000)
    other.analyze(jobs=2)
    assert contents(other.path) == contents(study.path)


@pytest.mark.parametrize(("jobs", "cores", "threads"), [(1, 8, 1), (None, 6, 3), (1, 1, 1)])
def test_duckdb_takes_half_of_the_cores_that_a_run_may_use(
    study, monkeypatch, jobs, cores, threads
):
    seen = set()

    def store_rows(connection, *arguments, real=storing.store_rows):
        seen.add(connection.sql("SELECT current_setting('threads')").fetchall()[0][0])
        return real(connection, *arguments)

    monkeypatch.setattr(analyze, "cpu_count", lambda: cores)
    monkeypatch.setattr(storing, "store_rows", store_rows)
    study.analyze(jobs=jobs)
    assert seen == {threads}


def test_every_table_is_classed_on_purpose(loaded):
    """A table of people's work that was taken for results would be emptied by `analyze`."""
    columns = dict(
        loaded.sql(
            "SELECT table_name, list(column_name) FROM duckdb_columns() "
            "SEMI JOIN duckdb_tables() USING (database_name, table_oid) GROUP BY ALL"
        ).rows()
    )
    assert sorted((*SOURCE_TABLES, *RESULT_TABLES, *KEPT_TABLES)) == sorted(columns)
    assert all("recording_id" in columns[table] for table in RESULT_TABLES)
    assert {"review_decisions", "review_acceptances", "second_readings"} <= set(KEPT_TABLES)


def test_a_full_temporary_folder_fails_only_the_long_recording(study, tmp_path, monkeypatch):
    study.ingest_recordings(write_simulated(tmp_path, "long", 5, 1200, ("II",)))
    monkeypatch.setattr(spooling, "TemporaryFile", lambda: Path("/dev/full").open("r+b"))  # noqa: SIM115
    report = study.analyze(jobs=1)
    assert report.analysed == 2
    assert [(f.recording_id, "No space left" in f.text) for f in report.failures] == [(3, True)]
