"""What holds on every page."""

import json
import shutil

import duckdb
import numpy as np
import polars as pl
import pytest

from pwavedb.app.main import PAGES
from pwavedb.app.messages import UNEXPECTED
from pwavedb.platform.store.database import Database
from pwavedb.platform.study import Study
from pwavedb.platform.wording import advice, speaking_of
from support.cohorts import build_study

pytestmark = pytest.mark.slow
NOTICE = "This cohort is simulated"


@pytest.mark.parametrize(
    ("cohort_name", "expected"),
    [
        (
            "simulated_af",
            {"overview": 1, "review": 2, "holter": 1, "heart_period": 3, "regression": 2, "sql": 0},
        ),
        ("simulated_athletes", {"exercise": 3, "clustering": 1}),
    ],
)
def test_each_page_of_the_demo_has_its_figures_and_says_simulated(
    open_app, downloads, demo, cohort_name, expected
):
    app = open_app(demo, "sql").set("Cohort", cohort_name)
    for page, count in expected.items():
        app.go(page)
        assert NOTICE in app.text
        titles = [f["layout"]["title"]["text"] for f in app.figures.values()]
        titles += [" ".join(chart["title"]["text"]) for chart in app.charts]
        assert len(titles) == count
        assert all("simulated" in title for title in titles)
        assert app.at.get("download_button")
    for name, content in downloads.items():
        assert name.startswith("simulated-")
        if name.endswith(".csv"):
            assert pl.read_csv(content(), infer_schema=False)["simulated"][0] == "true"


def test_a_real_study_is_not_called_simulated(open_app, cohort):
    assert "simulated" not in open_app(cohort).text


@pytest.mark.parametrize("created", [False, True])
def test_without_patients_every_page_says_how_to_start(open_app, tmp_path, created):
    database = Database(tmp_path / "study.duckdb")
    if created:
        with database.write(create=True):
            pass
    app = open_app(database)
    for page in PAGES:
        assert f"pwavedb ingest recordings FOLDER --db {database.path}" in app.go(page).commands[0]
    assert database.exists() == created


def test_with_covariates_alone_the_pages_ask_for_recordings(open_app, tmp_path, known):
    app = open_app(build_study(tmp_path / "study.duckdb", known[0]))
    assert app.tables[-1][0][1] == "Overall (N = 120)"
    for page in PAGES.keys() - {"sql"}:
        commands = app.go(page).commands[0].splitlines()
        assert commands[0].startswith("pwavedb ingest recordings")
        assert all(line.endswith(f"--db {tmp_path / 'study.duckdb'}") for line in commands)


def test_an_unanalysed_study_asks_for_analyze_and_shows_the_results_once_there(
    open_app, demo, tmp_path
):
    study = Study(tmp_path / "my study.duckdb")
    study.ingest_recordings(next(demo.path.parent.rglob("AF*.edf")))
    app = open_app(study.database)
    for page in PAGES.keys() - {"sql", "exercise"}:
        assert f"pwavedb analyze --db '{study.path}'" in app.go(page).commands
    assert set(app.go("review").figures) == {"ecg"}
    study.analyze(jobs=1)
    assert app.run().traces("ecg", "P kept")
    assert "pwavedb ingest covariates" in app.go("comparison").commands[0]


def test_filters_hold_across_pages(open_app, cohort, known):
    covariates, _ = known
    count = int(np.sum((covariates["age"] >= 60) & (covariates["site"] != "west")))
    app = open_app(cohort).set("Filter patients by", ["age", "site"])
    app.set("From", 60.0).set("Is", ["north", "south"])
    assert app.tables[-1][0][1] == f"Overall (N = {count})"
    assert "In force: from 60." in app.text
    assert "Excel workbook, without the filters" in [b.label for b in app.at.get("download_button")]
    app.go("sql")
    assert app.go("regression").tables[0][1][1].endswith(f"/ {count}")
    assert len(app.go("heart_period").widget("Patient and recording").options) == count


def test_a_filter_that_keeps_nobody_is_explained_on_every_page(open_app, cohort):
    app = open_app(cohort).set("Filter patients by", ["age"]).set("From", 500.0)
    # These first ask for a choice, or for a second visit.
    unready = {"clustering", "agreement", "survival", "linear", "risk", "validation", "visits"}
    for page in PAGES.keys() - unready - {"sql", "plan"}:
        assert "age >= 500 keeps 0 of 120" in app.go(page).text


def test_a_busy_study_names_its_holder_and_the_filters_survive(
    open_app, cohort, tmp_path, monkeypatch
):
    monkeypatch.setenv("PWAVEDB_WAIT_S", "0")
    database = Database(shutil.copy(cohort.path, tmp_path))
    app = open_app(database).set("Filter patients by", ["sex"]).set("Is", ["F"])
    before = app.tables
    with duckdb.connect(database.path):
        assert "The study is busy" in app.run().text
        assert "PID" in app.click("Try again").text
    assert app.click("Try again").tables == before


def test_a_file_that_is_no_study_is_named(open_app, tmp_path):
    (tmp_path / "notes.txt").write_text("no database " * 2000)
    assert "no pwavedb study" in open_app(Database(tmp_path / "notes.txt")).text


def test_an_unexpected_failure_goes_to_the_log_and_spares_the_rest_of_the_page(
    open_app, cohort, monkeypatch, caplog
):
    def fail(*arguments, **options):
        raise ZeroDivisionError("inner detail")

    app = open_app(cohort)
    monkeypatch.setattr("pwavedb.app.screens.overview.show_drawings", fail)
    app.at.run()
    assert not app.at.exception
    assert UNEXPECTED in app.text
    assert "inner detail" not in app.text
    assert "inner detail" in caplog.text
    assert app.tables


def test_advice_names_a_flag_or_a_control_and_is_left_out_where_there_is_neither():
    sentence = "{cut} and {keep_confounders} help."
    assert advice(sentence) == "--cut and --keep-confounders help."
    with speaking_of({"cut": "“Split at”", "keep_confounders": "the box"}):
        assert advice(sentence) == "“Split at” and the box help."
    with speaking_of({"cut": "“Split at”"}):
        assert advice(sentence) == ""


def test_the_camera_saves_the_chosen_format_under_the_figures_name(open_app, demo):
    app = open_app(demo, "holter")
    for kind, scale in (("SVG", 1), ("PNG", 4)):
        [chart] = app.set("The camera", kind).at.get("plotly_chart")
        saved = json.loads(chart.proto.config)["toImageButtonOptions"]
        name = "simulated-Patient-AF001-holter"
        assert saved == {"filename": name, "format": kind.lower(), "scale": scale}


def test_an_answer_that_is_cut_short_says_so_in_its_files_name(open_app, downloads, cohort):
    app = open_app(cohort, "sql").set("Query", "FROM range(100001)").click("Run")
    assert "the first 100,000 rows" in app.text
    assert "query-first-100-000-rows.csv" in downloads
