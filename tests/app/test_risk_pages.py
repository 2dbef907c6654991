"""A model leaves the app as a download, and comes back as an upload."""

import json

import polars as pl
import pytest

from pwavedb import Study
from support.cohorts import build_study, patient_ids
from support.prognosis import followed_patients

pytestmark = [pytest.mark.slow, pytest.mark.full]


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    path = tmp_path_factory.mktemp("followed") / "study.duckdb"
    build_study(path, *followed_patients(0), cohort="first")
    return build_study(path, *followed_patients(1, 200), ids=patient_ids(200, "Q"), cohort="later")


def test_a_model_is_downloaded_uploaded_and_validated_and_no_file_is_touched(
    open_app, downloads, followed, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    app = open_app(followed, "risk", read_only=True)
    assert "one or more predictors" in app.text
    app.set("Resamples", 20).set("Time", "years").set("Predictors", ["age", "p_duration"])
    assert "needs a horizon" in app.text
    app.set("Horizon", 2.0)
    model = downloads["risk-model.json"]()
    assert json.loads(model)["endpoint"]["horizon"] == 2
    assert "P000" not in app.text + downloads["report.html"]().decode()

    app.go("validation").set("Risk models", [("mine.json", model, "application/json")])
    assert "mine was fitted on 230 of these 230 patients" in app.text
    assert "“Cohort” in the sidebar" in app.text
    app.set("Cohort", "later")
    expected = Study(followed.path).validate(model.decode(), cohort="later")
    assert app.tables[0][1:] == [list(row[:2]) for row in expected.display.rows()]
    risks = pl.read_csv(downloads["predicted-risks.csv"]())
    assert risks["patient_id", "risk"].equals(expected.risks["patient_id", "risk"])
    assert "--model mine.json" in app.commands[0]
    assert "Q000" not in app.text + downloads["report.html"]().decode()
    assert not list(tmp_path.iterdir())

    (tmp_path / "mine.json").write_bytes(model)
    app.set("Risk models", [("mine.json", b"mine.json", "application/json")])
    assert "mine.json is no risk model" in app.text
