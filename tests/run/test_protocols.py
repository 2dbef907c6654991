import pytest

from pwavedb import Study, measure
from pwavedb.analysis.simulation.exercise import Course, simulate_exercise
from support.files import invoke, write_simulated, write_wfdb

pytestmark = pytest.mark.slow


def simulated_test(**course):
    return simulate_exercise(course=Course(**course), fs_hz=250.0, leads=("II",)).ecg


def write(folder, name, ecg):
    return write_wfdb(folder, name, ecg.samples, 250, ecg.leads)


def protocols(study):
    return study.sql(
        "SELECT protocol, protocol_stated, recording_id IN (SELECT recording_id FROM"
        " exercise_tests) FROM recordings ORDER BY recording_id"
    ).rows()


@pytest.fixture(scope="module")
def ecg():
    return simulated_test(rest_s=60, effort_s=240, recovery_s=150)


def test_an_exercise_test_is_recognised_and_named_and_a_stated_protocol_wins(ecg, tmp_path):
    study = Study(tmp_path / "s.duckdb")
    study.ingest_recordings([write(tmp_path, "ramp", ecg), write_simulated(tmp_path, "still", 1)])
    said = invoke("analyze", "--jobs", 1, "--db", study.path).stderr
    assert "Recognised as an exercise test: ramp.hea (patient ramp)" in said
    assert ("still" in said, "load it again with --protocol rest" in said) == (False, True)
    assert protocols(study) == [("exercise", False, True), ("rest", False, False)]
    assert study.analyze().up_to_date == 2

    study.review(1, "exclude_stretch", stretch_s=(130, 450), reason="motion")
    assert protocols(study)[0] == ("exercise", False, True)

    study.ingest_recordings(tmp_path / "ramp.hea", protocol="rest")
    assert study.analyze(jobs=1).recognised == ()
    assert protocols(study)[0] == ("rest", True, False)


@pytest.mark.full
def test_a_test_of_several_windows_gives_what_it_gives_when_stated(tmp_path):
    header = write(tmp_path, "long", simulated_test(rest_s=600, effort_s=400, recovery_s=250))
    study = Study(tmp_path / "s.duckdb")
    study.ingest_recordings(header, visit="unstated")
    study.ingest_recordings(header, visit="stated", protocol="exercise")
    assert study.analyze(jobs=1).recognised == ("long.hea (patient long)",)
    assert protocols(study) == [("exercise", False, True), ("exercise", True, True)]
    query = (
        "SELECT feature, lead, value FROM recording_features WHERE recording_id = ? ORDER BY ALL"
    )
    assert study.sql(query, [1]).equals(study.sql(query, [2]))


def test_measure_recognises_it_too(ecg):
    assert measure(ecg.samples, 250, "II").protocol == "exercise"
    assert measure(ecg.samples, 250, "II", protocol="rest").protocol == "rest"
