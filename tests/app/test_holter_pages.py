"""Review by episode and by family, on a simulated recording whose rhythm and beats are known."""

import shutil

import numpy as np
import pytest
from app_driver import settle
from playwright.sync_api import expect

from pwavedb.analysis.simulation.resting import Rhythm, simulate_rest
from pwavedb.app.ecg import LEAST_PAPER_PIXELS, LETTER_PIXELS
from pwavedb.platform.study import Study
from support.browser import click, drag, opened, served, standing, stored, tab
from support.files import write_wfdb

pytestmark = pytest.mark.slow
AF_S, VENTRICULAR = ((40, 100), (130, 150)), (8, 10, 12, 14, 22)


@pytest.fixture(scope="module")
def truth():
    rhythm = Rhythm(af_stretches_s=AF_S, ventricular_beats=VENTRICULAR, atrial_beats=(17, 28))
    return simulate_rest(duration_s=180, fs_hz=250, leads=("II", "V1"), rhythm=rhythm)


@pytest.fixture(scope="module")
def analysed(tmp_path_factory, truth):
    folder = tmp_path_factory.mktemp("holter")
    study = Study(folder / "s.duckdb")
    study.ingest_recordings(write_wfdb(folder, "p1", truth.ecg.samples, 250, truth.ecg.leads))
    study.analyze(jobs=1)
    return study


@pytest.fixture
def study(analysed, tmp_path):
    return Study(shutil.copy(analysed.path, tmp_path))


def on_tab(app, name):
    app.at.session_state["holter/tab"] = name
    return app.run()


def press(app, name, label, within=""):
    """The first button of that label. AppTest does not send the open tab back."""
    next(b for b in app.at.button if b.label == label and within in (b.key or "")).click()
    return on_tab(app, name)


def burden(app, name):
    return float(app.metrics[f"{name} burden (%)"])


@pytest.mark.full
def test_one_click_decides_on_the_episode_at_the_top_and_one_takes_that_back(open_app, study):
    app = open_app(study.database, "holter")
    app.at.session_state["episodes/1/rhythm"] = "af"
    before = burden(on_tab(app, "Episodes"), "AF")
    assert app.traces("episode-0-ecg", "II")
    [top] = app.figures["episode-0-rate"]["layout"]["shapes"]
    length_s = top["x1"] - top["x0"]
    assert min(abs(length_s - (end_s - start_s)) for start_s, end_s in AF_S) < 4
    assert burden(press(app, "Episodes", "Flutter", "all-episodes"), "AF") == 0
    assert burden(press(app, "Episodes", "Undo my last"), "AF") == before
    press(app, "Episodes", "Flutter", "episode/")
    assert burden(app, "AF") == pytest.approx(before - 100 * length_s / 180, abs=0.1)
    assert burden(press(app, "Episodes", "Undo my last"), "AF") == before
    assert burden(press(app, "Episodes", "Confirm"), "AF") == before
    assert app.figures["episode-0-rate"]["layout"]["shapes"][0]["x0"] != top["x0"]


@pytest.mark.full
def test_a_family_shows_its_count_and_shape_and_one_click_marks_it_as_artefact(
    open_app, study, truth
):
    app = on_tab(open_app(study.database, "holter"), "Beat families")
    assert f"**Ventricular** · {len(VENTRICULAR)} beats" in [m.value for m in app.at.markdown]
    [number] = study.sql("SELECT DISTINCT family FROM beats WHERE origin = 'ventricular'")["family"]
    drawn = app.traces(f"shapes-{number}", "Median")[0]
    time_s = np.arange(truth.ecg.samples.shape[1]) / 250
    r_s = study.sql("SELECT min(r_s) FROM beats WHERE origin = 'ventricular'").item()
    true = np.interp(r_s + drawn["x"] / 1000, time_s, truth.ecg.samples[0])
    assert np.corrcoef(drawn["y"], true)[0, 1] > 0.97
    press(app, "Beat families", "Artefact", f"family/1/{number}/")
    assert burden(app, "Ventricular ectopic") == 0
    assert f"**Artefact** · {len(VENTRICULAR)} beats" in [m.value for m in app.at.markdown]


@pytest.mark.full
def test_a_viewer_sees_episodes_and_families_but_cannot_decide(open_app, analysed):
    app = open_app(analysed.database, "holter", read_only=True)
    for name in ("Episodes", "Beat families"):
        assert on_tab(app, name).figures
        assert not {"Confirm", "Sinus", "Artefact"} & {button.label for button in app.at.button}


def test_every_page_of_a_recording_shows_what_a_reviewer_changed(open_app, study):
    study.review(1, "exclude_stretch", stretch_s=(0, 6), reason="cough")
    study.review(1, "set_rhythm", stretch_s=(160, 170), set_to="flutter", reason="saw teeth")
    app = open_app(study.database, "holter")
    assert "0 to 6 s excluded (cough)" in app.text
    for row, span_s in (("Excluded", (0, 6)), ("Named in review", (160, 170))):
        [drawn] = app.traces("holter", row)
        assert (np.nanmin(drawn["x"]), np.nanmax(drawn["x"])) == pytest.approx(span_s, abs=0.01)
    assert not app.traces("holter", "Unreadable")
    assert app.figures["holter"]["layout"]["yaxis"]["dtick"] == 1, "Every row has its name."
    assert "set to flutter (saw teeth)" in app.go("heart_period").text
    shaded = app.figures["heart-periods"]["layout"]["shapes"]
    assert [shape["label"]["text"] for shape in shaded] == ["Excluded", "Flutter, reviewed"]
    band = str(app.go("review").figures["ecg"]["layout"]["shapes"])
    assert "Excluded" in band
    assert "Unreadable" not in band


def test_an_hours_ectopy_spans_the_hour_and_no_beat_labels_overlap(open_app, analysed):
    app = open_app(analysed.database, "holter")
    [level] = app.traces("holter", "Ventricular beats")
    assert (level["x"].min(), level["x"].max(), np.ptp(level["y"])) == (0, 180, 0)
    notes = app.go("review").set("Width", "30 s").figures["ecg"]["layout"]["annotations"]
    notes.sort(key=lambda note: note["x"])
    assert [note["text"] for note in notes].count("V") == len(VENTRICULAR)
    halves = np.array([LETTER_PIXELS * len(note["text"].split("<")[0]) / 2 for note in notes])
    apart = np.diff([note["x"] for note in notes]) * LEAST_PAPER_PIXELS / 30
    assert (apart > halves[1:] + halves[:-1]).all()


@pytest.mark.full
def test_keys_step_decide_and_undo_but_not_behind_a_dialog(browser, study):
    order = study.recording(1).episodes().sort("doubt_s", descending=True)
    with served(study.path) as url, opened(browser, url, "holter") as page:
        tab(page, "Episodes")
        click(page, "Open on the ECG")
        expect(page.locator("h1")).to_have_text("Recording review")
        settle(page)
        page.go_back()
        expect(page.get_by_role("tab", selected=True)).to_have_text("Episodes")
        settle(page)
        page.keyboard.press("n")
        expect(page.get_by_text("Episode 2 of")).to_be_visible()
        settle(page)
        page.keyboard.press("8")
        page.keyboard.press("8")
        stored(page)
        assert standing(study).select("start_s", "set_to").rows() == [
            (order["start_s"][1], "unreadable")
        ]
        page.keyboard.press("u")
        stored(page, "The decision is undone.")
        drag(page, "episode-0-rate", 0.3, 0.6)
        expect(page.get_by_role("dialog").get_by_role("button", name="Overrule")).to_be_visible()
        for key in "y8":
            page.keyboard.press(key)
            settle(page)
    assert standing(study).is_empty()


@pytest.mark.full
def test_a_drag_across_a_beat_overrules_it_and_enter_saves_the_bounds(browser, study, truth):
    r_s = truth.r_s[3]
    with served(study.path) as url, opened(browser, url, "review") as page:
        drag(page, "ecg", (r_s - 0.3) / 10, (r_s + 0.3) / 10)
        page.get_by_role("dialog").get_by_text("Overrule", exact=True).click()
        settle(page)
        page.get_by_role("combobox", name="Origin").click()
        page.get_by_role("option", name="artefact").click()
        page.get_by_label("Reason").fill("a spike")
        click(page, "Overrule")
        tab(page, "Averaged P wave")
        page.get_by_role("slider").last.press("ArrowLeft")
        expect(page.get_by_text("Not saved yet")).to_be_visible()
        settle(page)
        page.get_by_label("Reason").fill("shorter")
        tab(page, "Features")
        tab(page, "Averaged P wave")
        page.get_by_label("Reason").press("Enter")
        expect(page.get_by_text("ms (shorter)")).to_be_visible()
    artefact_s = study.sql("SELECT r_s FROM beats WHERE status = 'artefact'").item()
    assert artefact_s == pytest.approx(r_s, abs=0.02)
