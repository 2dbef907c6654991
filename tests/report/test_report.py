import re
from collections import Counter
from html import unescape
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from typer.testing import CliRunner

from pwavedb import Study
from pwavedb.analysis import references
from pwavedb.analysis.settings_parser import parse_settings
from pwavedb.cli.main import cli
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.report.writing import report
from support.cohorts import (
    AWKWARD_LEVELS,
    AWKWARD_NAMES,
    add_visit,
    build_study,
    paper_like,
    patient_ids,
)
from support.figures import captions, report_figures, report_tables, svg_words
from support.figures import report_words as words

COURSE = "days", "died", "yes"
OF_DEATH = dict(zip(("time", "outcome", "event"), COURSE, strict=True))


def report_html(study, **options):
    with TemporaryDirectory() as folder:
        return Study(study.path).report(Path(folder, "report.html"), **options).read_text("utf-8")


def rows_of(display):
    """As a report has them, but for the marks of footnotes."""
    table = display.drop("Note", strict=False)
    return [[" ".join(cell.split()) for cell in row] for row in (table.columns, *table.rows())]


def holds(html, display):
    wanted = rows_of(display)
    return any([row[: len(wanted[0])] for row in table] == wanted for table in report_tables(html))


@pytest.mark.full
def test_the_report_needs_no_script_fits_1100_pixels_and_shows_text_as_text(
    awkward, chromium, tmp_path
):
    path = awkward.report(tmp_path / "report.html", features="ed_II", title="<u>Title</u>")
    sites = {"site": [f"the hospital of {n}" for n in range(12)] * 5, "income": np.arange(60) * 1e4}
    wide = Study(build_study(tmp_path / "wide.duckdb", sites).path)
    wide_path = wide.report(tmp_path / "wide.html", by="site")
    overflowing = (
        "[...document.querySelectorAll('html, .scroll')].some(e => e.scrollWidth > e.clientWidth)"
    )
    requests, problems = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(offline=True, viewport={"width": 1100, "height": 900})
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda line: line.type == "error" and problems.append(line.text))
        page.goto(path.as_uri())
        assert ([url for url in requests if url[:5] != "data:"], problems) == ([path.as_uri()], [])
        assert page.locator("h1").inner_text() == "<u>Title</u>"
        assert page.locator("script, table img, b, i, u").count() == 0
        assert page.locator("th", has_text=AWKWARD_LEVELS[1]).count() > 0
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert min(widths) > 300
        assert not page.evaluate(overflowing)
        titles = page.locator("h3").all_text_contents()
        page.goto(wide_path.as_uri())
        assert not page.evaluate(overflowing)
        assert page.locator("th", has_text=re.compile("^the hospital")).count() == 12
        browser.close()
    figures = list(map(svg_words, report_figures(path.read_text("utf-8"))))
    assert all("simulated" in text for text in (*titles, *figures))
    assert AWKWARD_NAMES[0] in figures[1]
    for title in ("Flow of patients, visit -post", "patients, visit pre $1", "Logistic", "Between"):
        assert title in " ".join(titles)


def test_a_report_names_no_patient_and_no_folder_unless_asked(study):
    results = [
        study.flow(),
        study.compare("sex", features="p_duration_all"),
        study.survival(*COURSE, by="sex", blanking=30),
        study.linear("age", features="p_duration_all"),
        study.agreement(features="p_duration_all", against="p_duration_V5"),
        study.cluster(features=["p_duration_all", "age"], k=2),
    ]
    html = report_html(study, results=results)
    figures = report_figures(html)
    assert "secret" not in " ".join([words(html), html, *figures]).lower()
    assert max(svg.count("<path") for svg in figures) < 60
    asked = report_html(study, results=results[:2], show_patients=True)
    assert "SECRET-unrecorded" in words(asked)
    assert report_figures(asked)[1].count("<path") > 90


@pytest.mark.full
def test_a_report_does_not_grow_with_the_patients(tmp_path):
    sizes = []
    for count in (400, 3000):
        covariates, features = paper_like(count, leads=())
        database = build_study(tmp_path / f"{count}.duckdb", covariates, features)
        choices = {"features": "p_duration", "outcome": "age", "by": "sex"}
        sizes.append(len(report_html(database, **choices, statistics=["compare", "linear"])))
    assert sizes[1] < 1.05 * sizes[0]


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("roc", "--outcome died --event yes --adjust age"),
        ("linear", "--outcome age --per 10"),
        ("logit", "--outcome died --event yes --interaction sex"),
        ("survival", "--time days --outcome died --event yes --spline --blanking 30"),
        ("agreement", "--against p_duration_V5"),
        ("cluster", "--feature age --k 3"),
    ],
)
@pytest.mark.usefixtures("undrawn")
def test_the_command_takes_any_statistic_with_its_own_options(study, tmp_path, name, flags):
    common = [*flags.split(), "--feature", "p_duration_all", "--db", str(study.path)]
    path = tmp_path / "report.html"
    written = CliRunner().invoke(cli, ["report", str(path), "--statistic", name, *common])
    assert written.exit_code == 0, written.output
    html = path.read_text("utf-8")
    command = unescape(re.findall("<code.*?>(.*?)</code>", html)[-1]).split()
    assert command[2] == name
    assert {word for word in common if word[0] == "-"} <= set(command)
    if name == "cluster":
        assert holds(html, study.cluster(features=["age", "p_duration_all"], k=3).display)
    else:
        printed = CliRunner().invoke(cli, ["stats", name, *common]).stdout
        assert " ".join(report_tables(html)[2][1][:4]) in " ".join(printed.split())


@pytest.mark.parametrize(
    ("choices", "said"),
    [
        ({"k": 3}, "takes --k. With --statistic, name one that does: 'cluster'"),
        ({"statistics": "roc", "time": "days", "outcome": "died"}, "takes --time"),
        ({"statistics": "survival", "outcome": "died"}, "survival needs --time"),
        ({"statistics": "rock"}, "There is no statistic 'rock'"),
    ],
)
@pytest.mark.usefixtures("undrawn")
def test_an_option_that_would_change_nothing_is_refused(study, choices, said):
    with pytest.raises(PwavedbError, match=said):
        report_html(study, **choices)


@pytest.mark.usefixtures("undrawn")
def test_further_tables_keep_their_titles(study):
    result = study.roc("died", "yes", features="p_duration_all", adjust="age")
    html = report_html(study, results=[result])
    assert captions(html) == ["Each feature alone", "What the feature adds", "Odds ratios"]
    assert holds(html, result.tables()[1].display)


def test_the_table_of_groups_follows_the_feature_that_is_drawn(study):
    both = study.survival(*COURSE, features="p_duration")
    [alone] = study.survival(*COURSE, features="p_duration_V5").tables()
    html = report_html(study, results=[both.showing("P duration, V5")])
    assert captions(html)[1:] == [alone.title] == ["By P duration, V5 (ms)"]
    assert holds(html, alone.display)
    assert "P duration, V5 (ms)" in svg_words(report_figures(html)[0])


@pytest.mark.usefixtures("undrawn")
def test_a_report_by_tertile_has_a_table_1_by_tertile(study):
    choices = {"by": "p_duration_all", "tertiles": True}
    result = study.survival(*COURSE, **choices)
    curves = [f"{label} (n = {n})" for label, n in result.groups["group", "n"].rows()]
    assert len(curves) == 3
    typed = report_html(study, **OF_DEATH, **choices, statistics="survival")
    for html in (study.report_html([result]), typed):
        assert report_tables(html)[1][0][2:5] == curves


def prose_sentences(html):
    """Whatever stands outside the tables, their rows' footnotes, headings and commands."""
    blocks = re.findall(r'<(?:p|li)(?: id="[^"]*")?>(.*?)</(?:p|li)>', html, re.S)
    texts = (words(re.sub('<span class="mark">.*</span>', "", block)) for block in blocks)
    return [each for text in texts for each in re.split(r"(?<=\w\w\.) (?=[A-Z])", text) if each]


@pytest.mark.usefixtures("undrawn")
def test_no_sentence_is_repeated_and_a_later_table_refers_to_the_note(awkward):
    html = report_html(awkward, features="ed_II")
    counts = Counter(prose_sentences(html))
    assert len(counts) > 25
    assert [sentence for sentence, count in counts.items() if count > 1] == []
    [note] = re.findall('<li id="([^"]*)">No event was named', html)
    assert html.count(f'href="#{note}"') == 1


@pytest.mark.usefixtures("undrawn")
def test_the_methods_are_those_of_the_features_in_the_tables(tmp_path):
    features = {
        ("ed", "II"): np.arange(8) / 10,
        ("p_duration", "all"): np.arange(8) + 100,
        ("cart_p_duration", "all"): [np.nan] * 8,
    }
    database = build_study(tmp_path / "s.duckdb", {"arm": ["a", "b"] * 4}, features)
    whole, durations = (
        words(report_html(database, **own)) for own in ({}, {"features": "p_duration"})
    )
    assert "cart" not in whole
    assert ("DBSCAN" in whole, "DBSCAN" in durations) == (True, False)
    assert "The clinical indices" in durations


@pytest.mark.full
@pytest.mark.usefixtures("undrawn")
def test_a_report_on_two_leads_at_128_hz_describes_only_what_its_tables_rest_on(shared, tmp_path):
    study, folder = Study(tmp_path / "s.duckdb"), shared / "data/afpdb"
    study.ingest_recordings(sorted(folder.glob("p0*.hea")))
    study.analyze(jobs=1)
    html = report_html(study)
    methods = words(html[html.index("<h3>Methods") : html.index("<h3>Definitions")])
    assert "sampled at 128 Hz" in methods
    for absent in ("P loop", "signal-averaged", "cart's", "Kors", "heart axis", "MVP", "catheter"):
        assert absent not in methods
    assert max(Counter(prose_sentences(html)).values()) == 1


@pytest.fixture(scope="module")
def mixed_study(tmp_path_factory):
    """Two runs with different settings, a run that left no result, and a second cohort."""
    covariates, features = paper_like(40, leads=("II",))
    database = build_study(tmp_path_factory.mktemp("report") / "s.duckdb", covariates, cohort="af")
    ids = patient_ids(40)
    for rows, hertz in ((slice(30), 0.5), (slice(30, 38), 0.67)):
        settings = parse_settings({"filters": {"highpass_hz": hertz}})
        add_visit(
            database, ids[rows], "1", {key: own[rows] for key, own in features.items()}, settings
        )
    with database.write() as connection:
        connection.execute(
            "INSERT INTO runs SELECT * REPLACE (3 AS run_id, "
            "replace(settings, '0.67', '1.25') AS settings) FROM runs WHERE run_id = 2"
        )
        connection.execute(
            """
            INSERT INTO review_decisions
                (decision_id, recording_id, action, reason, decided_at, undone_at)
            VALUES (1, 1, 'exclude_recording', 'a', now(), NULL),
                (2, 2, 'exclude_lead', 'b', now(), NULL),
                (3, 3, 'exclude_recording', 'c', now(), now())
            """
        )
    return build_study(database.path, {"height": [170, 180]}, ids=["X1", "X2"], cohort="waiting")


@pytest.mark.usefixtures("undrawn")
def test_methods_state_the_settings_and_decisions_that_the_results_have(mixed_study):
    text = words(report_html(mixed_study, allow_mixed=True))
    assert re.search(r"30 recordings \(run 1\)[^:]*?order 4, 0.5 Hz", text)
    assert re.search(r"8 recordings \(run 2\)[^:]*?order 4, 0.67 Hz", text)
    assert "1.25 Hz" not in text
    assert "the runs differ in filters.highpass_hz." in text
    assert "2 review decisions (excluded lead: 1; excluded recording: 1)" in text
    assert re.search(r"recording 38 [\d ]*2: no recording Not .* 37 [\d ]*1: excluded on", text)
    assert "model of af_type = persistent" in text
    assert "Cohort waiting" in text
    assert "is simulated" not in text
    assert str(mixed_study.path.parent) not in text


@pytest.mark.usefixtures("undrawn")
def test_methods_count_only_the_patients_within_the_filters(mixed_study):
    women = (paper_like(40)[0]["sex"][:38] == "F").sum()
    text = words(
        report_html(
            mixed_study, cohort="af", features="ed", where="sex=F", visit=1, allow_mixed=True
        )
    )
    assert f"The data are {women} recordings of {women} patients" in text


@pytest.mark.parametrize(
    ("choices", "said"),
    [
        ({}, "they are those of sex;"),
        ({"by": "code"}, "so it is '1';"),
        ({"by": "sex", "outcome": "code"}, "so it is '1';"),
        ({"by": "age", "cuts": [45]}, "so it is '>= 45';"),
        ({"outcome": "age", "event": ">=45"}, "≥ 45 (n = 15)"),
        ({"by": "age", "event": ">=45", "statistics": "compare"}, "≥ 45 (n = 15)"),
    ],
)
@pytest.mark.usefixtures("undrawn")
@pytest.mark.full
def test_default_groups_divide_the_patients_and_the_event_is_the_rarer(tmp_path, choices, said):
    """Only the two patients who have no recording are of another group."""
    covariates = {
        "group": ["a"] * 20 + ["b"] * 2,
        "sex": ["F", "M"] * 11,
        "code": [1] * 6 + [2] * 16,
        "age": list(range(40, 62)),
    }
    database = build_study(tmp_path / "s.duckdb", covariates)
    add_visit(database, patient_ids(20), "1", {("p_duration", "all"): np.arange(20) % 7})
    assert said in words(report_html(database, features="p_duration", **choices))


@pytest.mark.parametrize(
    "choices",
    [
        {"by": "af_typ"},
        {"features": "edd"},
        {"event": "permanent"},
        {"adjust": "aeg"},
        {"where": "aeg>1"},
        {"by": "sex", "outcome": "af_typ"},
        {"reference": {"sit": "west"}},
    ],
)
@pytest.mark.usefixtures("undrawn")
def test_a_misspelt_choice_is_refused_and_no_report_is_written(mixed_study, tmp_path, choices):
    with pytest.raises(PwavedbError, match="There is no"):
        report(mixed_study, tmp_path / "report.html", cohort="af", allow_mixed=True, **choices)
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("undrawn")
def test_only_an_earlier_report_is_overwritten(mixed_study, tmp_path):
    path = tmp_path / "report.html"
    for title in ("first", "second"):
        report(mixed_study, path, cohort="waiting", title=title)
    assert "<h1>second</h1>" in path.read_text("utf-8")
    path.write_text("mine")
    with pytest.raises(PwavedbError, match="no pwavedb report"):
        report(mixed_study, path, cohort="waiting")
    assert path.read_text() == "mine"


@pytest.mark.parametrize(
    ("exercise", "model"),
    [
        ({}, "the recording's own T wave"),
        ({"pr_method": "paper"}, "a piecewise linear model"),
        ({"t_model": "cubic"}, "a constrained cubic model"),
    ],
)
@pytest.mark.usefixtures("undrawn")
def test_methods_name_the_t_model_that_was_used_and_lose_no_sentence(tmp_path, exercise, model):
    database = build_study(tmp_path / "s.duckdb", {"age": [50, 60]})
    settings = parse_settings({"exercise": exercise})
    add_visit(
        database,
        patient_ids(2),
        "1",
        {("ed", "II"): [0.2, 0.3], ("exercise_end", "all"): [9, 9]},
        settings,
    )
    with database.write() as connection:
        connection.execute("UPDATE recordings SET protocol = 'exercise'")
    text = words(report_html(database))
    assert f"with {model}" in text
    for expected in ("Two small neural networks", "LUDB", "DBSCAN", references.AF_PAPER):
        assert expected in text
    assert references.PR_PAPER in text
    assert references.HEART_PERIOD_PAPER not in text


@pytest.mark.parametrize(("protocol", "differ"), [("rest", False), ("exercise", True)])
@pytest.mark.usefixtures("undrawn")
@pytest.mark.full
def test_exercise_settings_set_only_exercise_tests_apart(tmp_path, protocol, differ):
    database = build_study(tmp_path / "s.duckdb", {"arm": ["a", "b"] * 4})
    for rows, exercise in ((slice(4), {}), (slice(4, 8), {"pr_method": "paper"})):
        settings = parse_settings({"exercise": exercise})
        add_visit(database, patient_ids(8)[rows], "1", {("ed", "II"): np.arange(4)}, settings)
    with database.write() as connection:
        connection.execute("UPDATE recordings SET protocol = ?", [protocol])
    text = words(report_html(database, allow_mixed=True))
    assert ("not all analysed alike" in text) == differ
    assert ("--allow-mixed pools them" in words(report_html(database))) == differ
