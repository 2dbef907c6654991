"""A decision on a long recording spares the windows that it does not touch."""

import pickle
import shutil

import pyarrow as pa
import pytest

from pwavedb.analysis.context import Context
from pwavedb.analysis.settings import Settings
from pwavedb.analysis.simulation.resting import Rhythm, simulate_rest
from pwavedb.platform.run import tasks
from pwavedb.platform.run.analyze import CPU_S_PER_WORKER
from pwavedb.platform.run.packing import unpack
from pwavedb.platform.run.plan import Job
from pwavedb.platform.store.results import RESULT_TABLES
from pwavedb.platform.study import Study
from support.files import write_wfdb

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def short_windows(monkeypatch):
    monkeypatch.setattr("pwavedb.analysis.windows.WINDOW_S", 50.0)


@pytest.fixture
def study(tmp_path):
    rhythm = Rhythm(ventricular_beats=(20, 80, 140), atrial_beats=(28,))
    ecg = simulate_rest(duration_s=150, fs_hz=250, leads=("II", "V1"), rhythm=rhythm).ecg
    study = Study(tmp_path / "s.duckdb")
    study.ingest_recordings(write_wfdb(tmp_path, "p", ecg.samples, 250, ecg.leads))
    study.analyze(jobs=1)
    return study


def results(study):
    with study.database.read() as connection:
        columns = "COLUMNS(lambda name: name <> 'run_id')"
        return [
            connection.sql(f"SELECT {columns} FROM {t} ORDER BY ALL").fetchall()
            for t in RESULT_TABLES
        ]


def test_only_touched_windows_are_analysed_and_the_results_are_a_whole_analysis_s(
    study, monkeypatch, tmp_path
):
    read, measured, analyze_window, before = set(), set(), tasks.analyze_window, results(study)

    def noting(ecg, electrograms, window, context, settings, kept):
        (measured if kept else read).add(window.own_start_s)
        return analyze_window(ecg, electrograms, window, context, settings, kept)

    def family(origin):
        return study.sql("SELECT mode(family) FROM beats WHERE origin = ?", [origin]).item()

    monkeypatch.setattr(tasks, "analyze_window", noting)
    for action, details, read_again, only_measured in (
        ("set_family", lambda: {"family": family("ventricular"), "set_to": "artefact"}, [], []),
        ("confirm_rhythm", lambda: {"stretch_s": (0, 150), "set_to": "sinus"}, [], []),
        ("set_rhythm", lambda: {"stretch_s": (70, 80), "set_to": "af"}, [50], []),
        ("exclude_stretch", lambda: {"stretch_s": (105, 110)}, [50, 100], []),
        ("move_p_bounds", lambda: {"p_bounds_ms": (10, 90)}, [], [0, 50, 100]),
        ("set_family", lambda: {"family": family("atrial"), "set_to": "sinus"}, [], [0]),
    ):
        study.review(1, action, reason="seen", **details())
        assert (sorted(read), sorted(measured)) == (read_again, only_measured), action
        read.clear()
        measured.clear()
    whole = Study(shutil.copy(study.path, tmp_path / "whole.duckdb"))
    whole.analyze(jobs=1, force=True)
    assert read == {0, 50, 100}
    assert results(study) == results(whole) != before
    for decision_id in (2, 4, 6, 1, 3, 5):
        study.undo_review(decision_id)
    assert results(study) == before
    assert study.sql("FROM window_results").height == 3


@pytest.mark.full
def test_a_kept_reading_is_measured_with_its_cables_corrected_and_its_lead_excluded(tmp_path):
    rhythm = Rhythm(atrial_beats=(28, 90))
    ecg = simulate_rest(duration_s=100, fs_hz=250, leads=("II", "V1", "V5"), rhythm=rhythm).ecg
    study = Study(tmp_path / "s.duckdb")
    samples = ecg.samples * [[-1], [1], [1]]
    study.ingest_recordings(write_wfdb(tmp_path, "p", samples, 250, ecg.leads))
    study.analyze(jobs=1)
    study.review(1, "exclude_lead", lead="V5", reason="seen")
    family = study.sql("SELECT mode(family) FROM beats WHERE origin = 'atrial'").item()
    study.review(1, "set_family", family=family, set_to="sinus", reason="seen")
    assert set(study.sql("FROM analysis_windows")["correction"]) == {"upside_down"}
    after_the_decisions = results(study)
    study.analyze(jobs=1, force=True)
    assert results(study) == after_the_decisions


def test_a_day_s_holter_is_work_enough_for_workers():
    day = Job(1, "day", "", 86_400, 3 * 250, Context(), Settings())
    assert day.cpu_s(day.duration_s) > 10 * CPU_S_PER_WORKER


@pytest.mark.full
def test_windows_go_with_their_recording(study, tmp_path):
    ecg = simulate_rest(duration_s=150, fs_hz=250, leads=("II", "V1"), seed=1).ecg
    study.ingest_recordings(write_wfdb(tmp_path, "p", ecg.samples, 250, ecg.leads), replace=True)
    assert study.sql("FROM window_results").is_empty()
    study.analyze(jobs=1)
    assert study.sql("FROM window_results").height == 3
    study.remove("p")
    assert study.sql("FROM window_results").is_empty()


@pytest.mark.parametrize("foreign", [shutil.copy, Study, tasks.analyze_window])
def test_a_packed_window_can_name_no_code(foreign):
    packed = pa.compress(pickle.dumps(foreign), "zstd", asbytes=True)
    with pytest.raises(pickle.UnpicklingError, match="no part of a window's result"):
        unpack(packed)
