import json
import re
import shlex
from unittest.mock import Mock

import numpy as np
import polars as pl
import pytest
from scipy import stats
from typer.testing import CliRunner

from pwavedb import Study
from pwavedb.cli.main import cli
from pwavedb.platform.statistics.listing import STATISTICS
from pwavedb.platform.statistics.result import Result
from pwavedb.platform.statistics.statistic import Statistic
from pwavedb.platform.types import Person
from pwavedb.platform.views.sql import EXAMPLES
from support.cohorts import add_visit, build_study, paper_like, patient_ids
from support.figures import captions, marks, report_figures, report_tables, svg_words
from support.papers import write_paper

pytestmark = pytest.mark.slow
USUAL = "Adjust P-wave variability"


def reproduce(command):
    words = shlex.split(command)
    result = CliRunner().invoke(cli, words[1:])
    assert result.exit_code == 0, result.output
    return result.stdout


def figure(app, name):
    [chart] = app.at.get_by_key(f"figure-{name}").get("vega_lite_chart")
    return json.loads(chart.proto.spec)


def apply(app, label, value):
    """Set a control that stands in a form."""
    widget = app.widget(label).set_value(value)
    app.at.button(key=f"apply/{widget.form_id}").click()
    return app.run()


def choose(app, label, value):
    return apply(app, label, value) if app.widget(label).form_id else app.set(label, value)


def row(table, first_cell):
    [cells] = [cells for cells in table if cells[0].startswith(first_cell)]
    return dict(zip(table[0], cells, strict=True))


def test_the_overview_counts_who_was_left_out_and_why(open_app, tmp_path):
    database = build_study(tmp_path / "study.duckdb", {"age": range(10)})
    add_visit(database, patient_ids(7), "1", {("p_duration", "all"): [np.nan] * 2 + [110] * 5})
    app = open_app(database)
    boxes = marks(figure(app, "flow"), "text")[0]["text"].list.join(" ").to_list()
    assert boxes[:3] == ["In the study: 10", "3 left out: no recording", "With a recording: 7"]
    assert boxes[-2:] == ["2 left out: no P waves", "With P-wave features: 5"]
    left_out, recordings = (frame.value for frame in app.at.dataframe)
    assert sorted(left_out["Patient"]) == ["P00000", "P00001", "P00007", "P00008", "P00009"]
    assert recordings["problem"].count() == 2
    app.at.session_state["missing"] = True
    assert app.run().tables[-1][1] == ["P duration", "no P waves", "2"]


def test_recordings_without_p_features_come_first_however_much_of_them_was_used(open_app, tmp_path):
    features = {("used_share", "all"): [80, 60, 99], ("p_duration", "all"): [110, 110, np.nan]}
    app = open_app(build_study(tmp_path / "study.duckdb", {}, features))
    assert app.at.dataframe[-1].value["used_percent"].tolist() == [99, 60, 80]


def test_the_comparison_draws_every_patient_and_gives_scipys_p(open_app, cohort, known):
    covariates, features = known
    app = open_app(cohort, "comparison").set("Group by", "sex")
    samples = [features["ed", "II"][covariates["sex"] == sex] for sex in "FM"]
    [points] = marks(figure(app, "comparison"), "point")
    for place, sample in enumerate(samples):
        np.testing.assert_allclose(points.filter(series=place)["y"], sample)
    shown = row(app.tables[0], "Euclidean distance, II (ratio)")
    assert float(shown["p"]) == pytest.approx(stats.mannwhitneyu(*samples).pvalue, abs=0.003)
    assert "Euclidean distance (ratio): " in app.text


def test_in_a_large_cohort_every_patient_is_still_drawn_at_its_value(open_app, tmp_path):
    values = np.random.default_rng(0).normal(110, 10, 2400)
    features = {("p_duration", "all"): values}
    app = open_app(build_study(tmp_path / "s.duckdb", {"arm": ["a", "b"] * 1200}, features))
    spec = figure(app.go("comparison"), "comparison")
    np.testing.assert_array_equal(marks(spec, "point")[0]["y"], values)
    assert spec["usermeta"]["embedOptions"]["renderer"] == "canvas"


def test_in_a_large_cohort_a_patient_is_found_by_id(open_app, tmp_path):
    database = build_study(tmp_path / "s.duckdb", {}, {("heart_rate", "all"): np.arange(900)})
    app = open_app(database, "heart_period").set("Go to patient", "p00812")
    assert app.metrics["Heart rate (bpm)"] == "812"
    assert app.click("Next").widget("Patient and recording").label.endswith("(814 of 900)")
    assert "No patient within the filters" in app.set("Go to patient", "Q").text


def test_a_number_is_split_where_the_user_says(open_app, cohort, known):
    app = apply(open_app(cohort, "comparison").set("Group by", "age"), "Split at", "55, 70")
    assert (
        f"55 to < 70 (n = {np.sum((known[0]['age'] >= 55) & (known[0]['age'] < 70))})"
        in app.tables[0][0]
    )
    assert "'old' is no number" in apply(app, "Split at", "old").text


def test_choosing_leads_narrows_the_family_of_tests(open_app, cohort):
    app = open_app(cohort, "comparison").set("Features", ["ed", "p_duration"])
    app.set("Leads", ["I"])
    assert [cells[0] for cells in app.tables[0][1:]] == [
        "Euclidean distance, I (ratio)",
        "P duration (ms)",
    ]


def test_a_patient_counts_once_and_visits_are_compared_in_pairs(open_app, tmp_path):
    before = np.random.default_rng(0).normal(110, 10, 14)
    after = before + np.random.default_rng(1).normal(0.3, 1, 14)
    database = build_study(tmp_path / "study.duckdb", {"arm": ["a", "b"] * 7})
    for visit, values in (("before", before), ("after", after)):
        add_visit(database, patient_ids(14), visit, {("p_duration", "all"): values})
    app = open_app(database, "comparison")
    assert app.widget("Visit").value == "before"
    assert "a (n = 7)" in app.tables[0][0]
    assert "Pick one with “Visit” in the sidebar" in app.set("Visit", "").text
    shown = row(app.set("Compare", "Two visits").tables[0], "P duration")
    assert float(shown["p"]) == pytest.approx(stats.wilcoxon(before, after).pvalue, abs=0.001)
    assert "'after' minus 'before'" in app.set("Compare", "The change between groups").text


@pytest.mark.parametrize(
    ("page", "command"),
    [("regression", "logit"), ("roc", "roc"), ("survival", "survival"), ("linear", "linear")],
)
def test_adjusters_add_to_the_confounders_as_in_the_command(
    open_app, downloads, cohort, page, command
):
    app = open_app(cohort, page).set("Features", ["ed"]).set("Leads", ["II"])
    if command == "survival":
        app.set("Time", "age")
    app.set("Also adjust for", ["diabetes"])
    typed = app.commands[0]
    assert "--adjust diabetes" in typed
    assert "confounders" not in typed
    kept = app.tables
    assert app.set(USUAL, False).tables != kept
    assert sorted(app.commands[0].split()) == sorted([*typed.split(), "--no-keep-confounders"])


def test_the_forest_plot_has_the_commands_adjusted_odds_ratio(open_app, cohort):
    app = open_app(cohort, "regression").set("Features", ["ed"]).set("Also adjust for", ["age"])
    wanted = Study(cohort.path).logit("af_type", "persistent", features="ed", adjust="age").table
    [points] = marks(figure(app, "forest-plot"), "point")
    assert points.filter(model="Adjusted")["x"].to_list() == wanted["odds_ratio"].to_list()


@pytest.mark.parametrize(
    ("page", "required"),
    [
        ("overview", "table1 --by af_type"),
        ("regression", "logit --outcome af_type --event persistent"),
        ("roc", "roc --outcome af_type --event persistent"),
        ("linear", "linear --outcome age"),
    ],
)
def test_a_page_starts_on_the_commands_defaults(open_app, cohort, page, required):
    assert open_app(cohort, page).commands[-1].startswith(f"pwavedb stats {required} --db")


def test_the_clustering_page_starts_on_the_commands_slopes(open_app, demo):
    app = open_app(demo, "clustering").set("Cohort", "simulated_athletes")
    assert app.commands[0].startswith("pwavedb stats cluster --cohort simulated_athletes --db")
    assert "--slopes 60s" in app.set("Slopes", "60s").commands[0]


@pytest.mark.parametrize(
    ("page", "name"), [("survival", "survival"), ("comparison", "comparison"), ("roc", "roc")]
)
def test_the_report_draws_the_feature_that_is_on_screen_and_nothing_runs_again(
    open_app, downloads, cohort, monkeypatch, page, name
):
    app = open_app(cohort, page).set("Features", ["ed"])
    if page == "survival":
        app.set("Time", "age")
    ran = Mock(wraps=Statistic.run)
    monkeypatch.setattr(Statistic, "run", lambda *arguments: ran(*arguments))
    [label] = [each for each in app.widget("Feature to draw").options if ", II" not in each]
    app.set("Feature to draw", label)
    html = downloads["report.html"]().decode()
    assert [call.args[2].command for call in ran.call_args_list] == ["flow", "table1"]
    flow, *figures = map(svg_words, report_figures(html))
    assert "Flow of patients" in flow
    assert re.search(r"Euclidean distance, I\b", figures[0])
    assert figure(app, name)["title"]["subtitle"][0] in figures[0]
    assert figure(app, name)["title"]["subtitle"][0] in svg_words(downloads[f"{name}.svg"]())
    assert all("Euclidean distance, II" not in each for each in figures if " of " not in each[:10])
    if page == "survival":
        assert app.tables[1][0][0] == "Euclidean distance, I (ratio)"
        assert captions(html)[2:] == ["By Euclidean distance, I (ratio)"]
        assert app.tables[1] in report_tables(html)


def test_reworded_axes_reach_the_files_and_leave_with_their_figure(open_app, downloads, cohort):
    app = apply(
        open_app(cohort, "comparison").set("Features", ["p_duration"]), "Across", "Kind of AF"
    )
    assert figure(app, "comparison")["encoding"]["x"]["title"] == ["Kind of AF"]
    for svg in (
        downloads["comparison.svg"](),
        report_figures(downloads["report.html"]().decode())[1],
    ):
        assert "Kind of AF" in svg_words(svg)
    assert figure(app.set("Group by", "sex"), "comparison")["encoding"]["x"]["title"] == ["sex"]


def test_a_covariate_is_never_mistaken_for_the_feature_of_the_same_name(open_app, tmp_path, known):
    covariates = known[0] | {"P duration (ms)": np.arange(120) + 1000, "noise": np.arange(120) % 7}
    app = open_app(build_study(tmp_path / "study.duckdb", covariates, known[1]), "regression")
    options = app.widget("Outcome").options
    assert len(set(options)) == len(options)
    adjusters = app.widget("Also adjust for")
    assert adjusters.format_func("feature:noise") == "Noise (mV), in each model's own lead"
    app.set(USUAL, False).set("Also adjust for", ["feature:noise"])
    assert "noise in the same lead" in app.text


def test_a_numeric_outcome_needs_a_limit(open_app, cohort, known):
    app = open_app(cohort, "regression").set("Outcome", "p_duration")
    assert "Enter the limit" in app.text
    events = np.sum(known[1]["p_duration", "all"] >= 120)
    assert apply(app, "Limit", "120").tables[0][1][1] == f"{events} / 120"


def test_clusters_are_held_against_a_label(open_app, tmp_path):
    jitter = np.random.default_rng(0).normal(0, 0.02, (2, 12))
    covariates = {
        "weekly_hours": [2.0] * 5 + [7.0] * 3 + [15.0] * 4,
        "vo2max": [45.0] * 5 + [60.0] * 3 + [75.0] * 4,
    }
    features = {
        ("pr_recovery_slope", "all"): np.repeat([0.3, 0.7], [5, 7]) + jitter[0],
        ("rr_recovery_slope", "all"): np.tile([3.0, 5.0], 6) + jitter[1],
    }
    app = open_app(build_study(tmp_path / "study.duckdb", covariates, features), "clustering")
    assert row(app.tables[0], "PR slope")["Misclassified"].startswith("0 of 12")
    assert row(app.tables[0], "RR slope")["Misclassified"].startswith("5 of 12")
    assert row(app.set("Merge labels", "").tables[0], "PR slope")["Misclassified"].startswith(
        "3 of 12"
    )


def test_exercise_and_clustering_lead_to_the_cohort_that_has_the_tests(open_app, demo):
    app = open_app(demo, "clustering")
    assert "the cohort simulated_athletes has" in app.text
    assert "intervals" in app.go("exercise").click("Switch to that cohort").figures


# For each statistic, choices that are not the defaults.
CHOICES = {
    "flow": [("Columns", "site")],
    "table1": [("Columns", "site"), ("Rows", ["age", "ed_II"]), ("Only patients", True)],
    "compare": [("Group by", "age"), ("Split at", "60"), ("Leads", ["I"])],
    "logit": [
        ("Features", ["ed"]),
        ("Also adjust for", ["site"]),
        ("Reference", "west"),
        ("Show every", True),
    ],
    "survival": [("Time", "age"), ("Curves by", "site"), ("Tertiles", True), ("Leads", ["I"])],
    "roc": [("Also adjust for", ["age"]), ("Features", ["p_duration"]), ("Threshold", 120.0)],
    "risk": [("Resamples", 20), ("Predictors", ["age", "ed_II"]), ("Splines for", ["age"])],
    "validate": [],
    "linear": [
        ("Features", ["ed"]),
        ("Interaction with", "diabetes"),
        (USUAL, False),
    ],
    "mixed": [("Group by", "site"), ("Features", ["p_duration"]), ("Visits, the", ["2", "1"])],
    "centiles": [("Apart by", ""), ("Reference patients", ["diabetes = no"]), ("Centiles", "50")],
    "agreement": [("Features", ["ed"]), ("Leads", ["I"]), ("Against", "ed_II")],
    "cluster": [("Features", ["ed_I", "age"]), ("Clusters", 3), ("Compare with", "site")],
}


@pytest.mark.parametrize("name", STATISTICS)
@pytest.mark.full
def test_screen_csv_command_and_report_hold_the_same_table(
    open_app, downloads, cohort, monkeypatch, name, known, tmp_path
):
    if name == "mixed":
        cohort, ids = build_study(tmp_path / "s.duckdb", *known), patient_ids(len(known[0]["age"]))
        add_visit(cohort, ids, "2", paper_like(len(ids), seed=1)[1])
    choices = CHOICES[name]
    if name == "validate":
        monkeypatch.chdir(tmp_path)
        women = {"where": "sex=F", "bootstraps": 20, "save": "m.json"}
        model = Study(cohort.path).risk("af_type", "persistent", "ed_II", **women).model
        choices = [("Risk models", [("m.json", str(model).encode(), "application/json")])]
    monkeypatch.setattr(Result, "image", lambda *_, **__: b"")
    address = (STATISTICS[name].page or ["overview"])[0]
    app = open_app(cohort, address).set("Filter patients by", ["sex"]).set("Is", ["M"])
    app.set("Put in order", ["site"]).set("First to last", ["west"])
    for label, value in choices:
        choose(app, label, value)
    [command] = [line for line in app.commands if line.startswith(f"pwavedb stats {name}")]
    table = app.tables[name == "table1"]
    shown = [[" ".join(cell.split()) for cell in cells] for cells in table]
    assert shown in report_tables(downloads["report.html"]().decode())
    printed = [" ".join(line.split()) for line in reproduce(command).splitlines()]
    for cells in shown:
        assert " ".join(filter(None, cells)) in printed
    stem = address if STATISTICS[name].page else name
    saved = pl.read_csv(downloads[f"{stem}.csv"](), infer_schema=False)
    [about] = set(saved["rests_on"])
    assert {"All cohorts", "sex = M"} <= set(about.split("; "))
    listing = " --show summary" * (name == "cluster") + " --format csv"
    expected = pl.read_csv(reproduce(command + listing).encode(), infer_schema=False)
    for column in expected.columns:
        numbers = expected[column].cast(float, strict=False)
        if numbers.count():
            np.testing.assert_array_equal(saved[column].cast(float, strict=False), numbers)
        else:
            assert saved[column].to_list() == expected[column].to_list()
    app.at.button(key=f"plan/add/{name}").click()
    app.run().go("plan").click("Remove")
    paper = write_paper(Study(cohort.path), tmp_path, downloads["plan.toml"](), "paper.html")
    assert shown in report_tables(paper.read_text("utf-8"))


def test_the_flow_passes_through_the_patients_of_table_1_and_warns_of_unequal_loss(
    open_app, tmp_path
):
    database = build_study(tmp_path / "s.duckdb", {"arm": ["a", "b"] * 30, "age": range(60)})
    values = [np.nan if n % 2 and n < 40 else 110 + n for n in range(50)]
    add_visit(database, patient_ids(50), "1", {("p_duration", "all"): values})
    app = open_app(database).set("Only patients", True).set("Filter patients by", ["age"])
    apply(app, "From", 10.0)
    assert [cells[:4] for cells in app.tables[0][2:4]] == [
        ["Within the filters", "50", "25", "25"],
        ["With a recording", "40", "20", "20"],
    ]
    assert app.tables[1][0][1] == "Overall (N = 40)"
    assert "The groups differ in who is missing" in app.text
    table = app.go("comparison").tables[0]
    assert (table[0][1:4], table[1][3]) == (["a (n = 20)", "b (n = 5)", "n"], "20 / 5")
    assert "(0 of 20 in a, 15 of 20 in b)" in app.text


def test_a_code_becomes_a_category_in_the_order_that_the_user_gives(open_app, tmp_path):
    covariates = {"nyha": [1, 2, 3, 4, 5, 6, 7] * 3, "risk": ["high", "low", "medium"] * 7}
    app = open_app(build_study(tmp_path / "s.duckdb", covariates)).set("Columns", "risk")
    app.set("Numbers that are", ["nyha"]).set("Put in order", ["risk"])
    table = app.set("First to last", ["low", "medium"]).tables[-1]
    assert table[0][2:5] == ["low (n = 7)", "medium (n = 7)", "high (n = 7)"]
    assert [cells[0] for cells in table[1:]] == [f"nyha: {n}" for n in range(1, 8)]
    assert "cannot be the only row" in app.set("Rows", ["risk"]).text


def test_a_filter_outlasts_a_change_of_cohort_and_one_group_is_named(open_app, demo):
    app = open_app(demo, "comparison").set("Filter patients by", ["af_type"])
    assert "The filters are af_type = persistent: widen" in app.set("Is", ["persistent"]).text
    assert "has no af_type, so that filter is off" in app.set("Cohort", "simulated_athletes").text
    assert "af_type = persistent" in app.set("Cohort", "simulated_af").text
    classes = demo.query("SELECT training_class FROM patient_table WHERE cohort LIKE '%athletes'")
    assert "low trained" in classes["training_class"]


def test_the_sql_page_shows_comments_runs_a_query_and_refuses_a_change(open_app, cohort):
    app = open_app(cohort, "sql").set("Table", "patients")
    assert ["cohort", "VARCHAR", "The one cohort that the patient belongs to."] in app.tables[1]
    assert any(cells[0] == "signal(recording_id, lead)" for cells in app.tables[0])
    assert app.set("Start from", EXAMPLES[1].title).widget("Query").value == EXAMPLES[1].sql
    app.widget("Query").set_value(
        "-- $HOME\nSELECT count(*) AS \"n\" FROM patient_table WHERE sex <> ''"
    )
    assert app.click("Run").at.dataframe[0].value["n"].tolist() == [120]
    assert reproduce(app.commands[0]).split()[-1] == "120"
    app.widget("Query").set_value("DROP TABLE patients")
    assert "single SELECT" in app.click("Run").text
    assert not app.at.dataframe


def test_the_teams_sql_page_reads_no_withheld_identifier(open_app, tmp_path, monkeypatch):
    database = build_study(tmp_path / "study.duckdb", {"surname": ["Rossi", "Okafor"]})
    with database.write() as connection:
        connection.execute("UPDATE variables SET withheld = true")
    team = Mock(admit=Mock(return_value=Person("maria", "viewer")))
    monkeypatch.setattr("pwavedb.app.sign_in.team", team)
    app = open_app(database, "sql")
    app.widget("Query").set_value("FROM covariates")
    assert "`pwavedb drop NAME`" in app.click("Run").text
    assert not app.at.dataframe


@pytest.mark.full
@pytest.mark.parametrize("page", ["regression", "roc", "survival"])
def test_a_filter_that_leaves_one_group_is_named_with_the_way_out(open_app, tmp_path, known, page):
    covariates = {"death": ["yes", "no", "no"] * 40, "follow_up_days": np.arange(1, 121)}
    app = open_app(build_study(tmp_path / "study.duckdb", covariates, known[1]), page)
    app.set("Filter patients by", ["death"]).set("Is", ["no"])
    assert "The filters are death = no: widen" in app.text


def test_survival_without_follow_up_says_to_load_a_sheet(open_app, cohort):
    app = open_app(cohort, "survival")
    assert "Follow-up times and events usually come from a sheet" in app.text
    assert "pwavedb ingest covariates" in app.commands[0]


@pytest.mark.full
def test_all_leads_together_leaves_out_the_single_leads(open_app, cohort):
    app = open_app(cohort, "comparison")
    assert app.widget("Leads").options[0] == "All leads together"
    rows = [cells[0] for cells in app.set("Leads", ["all"]).tables[0][1:]]
    assert rows
    assert not any(re.search(r", I+\b", row) for row in rows)
    assert "--lead all" in app.commands[0]


@pytest.mark.full
def test_agreement_holds_two_features_against_each_other(open_app, tmp_path):
    values = np.random.default_rng(0).normal(110, 10, 30)
    features = {("p_duration", "all"): values, ("pr_interval", "all"): values + 50}
    app = open_app(build_study(tmp_path / "study.duckdb", {}, features), "agreement")
    assert "Choose two features, or a variable" in app.text
    app.set("Features", ["pr_interval", "p_duration"])
    assert float(app.tables[0][1][3].split()[0]) == 50


@pytest.mark.full
def test_no_two_boxes_of_the_roc_page_have_one_name(open_app, cohort):
    app = open_app(cohort, "roc").set("Features", ["ed", "p_duration"])
    labels = [box.label for box in app.at.selectbox if box.label.startswith("Feature")]
    assert labels == ["Feature to draw", "Feature for the calibration plot"]
