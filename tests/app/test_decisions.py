"""In Chromium, with one tab and with two: no decision is lost or misplaced."""

import pytest
from app_driver import choose, click_point, settle
from playwright.sync_api import expect

from pwavedb import PwavedbError, Study
from support.browser import click, drag, opened, served, standing, stored, tab
from support.files import write_simulated
from support.holder import held_by_another_process

pytestmark = pytest.mark.slow
LEADS = ("I", "II", "V1", "V5")
MITDB, FIRST, SECOND = 1, 2, 3


@pytest.fixture(scope="module")
def analysed(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("decisions")
    study = Study(folder / "s.duckdb")
    study.ingest_recordings(shared / "data/mitdb/100.hea")
    study.ingest_recordings([write_simulated(folder, f"p{n}", n, 30, LEADS) for n in (1, 2)])
    study.analyze(jobs=1)
    return study


@pytest.fixture(scope="module")
def url(analysed):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PWAVEDB_WAIT_S", "3")
        with served(analysed.path) as url:
            yield url


@pytest.fixture
def study(analysed):
    yield analysed
    for decision_id in standing(analysed)["decision_id"]:
        analysed.undo_review(decision_id)


def review(browser, url, recording_id, name="ECG"):
    return opened(browser, url, f"review?recording={recording_id}&tab={name}")


def fill_reason(page, reason="seen"):
    page.get_by_label("Reason").fill(reason)
    page.keyboard.press("Tab")
    settle(page)


def ask_to_exclude(page, lead):
    click(page, "Exclude…")
    page.get_by_role("dialog").get_by_text("A lead", exact=True).click()
    box = page.get_by_role("combobox", name="Lead to exclude")
    box.click()
    page.get_by_role("option", name=lead, exact=True).click()
    fill_reason(page)
    return page.get_by_role("dialog").get_by_role("button", name="Exclude", exact=True)


def move_the_offset(page):
    page.get_by_role("slider").last.press("ArrowLeft")
    expect(page.get_by_text("Not saved yet")).to_be_visible()
    settle(page)
    fill_reason(page, "shorter")


@pytest.mark.full
def test_unsaved_bounds_outlast_another_tabs_decision_a_change_of_tab_and_a_double_click(
    browser, url, study
):
    with (
        review(browser, url, FIRST, "Averaged P wave") as one,
        review(browser, url, FIRST) as other,
    ):
        move_the_offset(one)
        ask_to_exclude(other, "V1").click()
        stored(other)
        tab(one, "Features")
        tab(one, "Averaged P wave")
        expect(one.get_by_label("Reason")).to_have_value("shorter")
        study.review(FIRST, "exclude_lead", lead="I", reason="meanwhile")
        one.get_by_role("button", name="Save the bounds").dblclick(delay=60)
        stored(one)
        expect(one.get_by_text("has not been analysed")).to_have_count(0)
    assert standing(study)["action"].to_list() == ["exclude_lead"] * 2 + ["move_p_bounds"]


@pytest.mark.full
def test_two_decisions_at_once_are_both_stored_and_analysed(browser, url, study):
    with review(browser, url, FIRST) as one, review(browser, url, FIRST) as other:
        buttons = [ask_to_exclude(one, "V1"), ask_to_exclude(other, "V5")]
        for button in buttons:
            button.click()
        stored(other)
        settle(one)
    used = f"SELECT value FROM recording_features WHERE recording_id = {FIRST} AND feature = ?"
    assert (standing(study).height, study.sql(used, ["used_leads"]).item()) == (2, 2)


@pytest.mark.full
def test_the_dialog_names_its_patient_and_never_turns_to_another(browser, url, study, tmp_path):
    with opened(browser, url, "review") as page:
        study.ingest_recordings(write_simulated(tmp_path, "0", seed=9))
        click(page, "Exclude…")
        expect(page.get_by_role("dialog")).to_contain_text("Patient 100")
        page.get_by_role("dialog").get_by_text("The whole recording").click()
        fill_reason(page)
        page.get_by_role("dialog").get_by_role("button", name="Exclude", exact=True).click()
        stored(page)
        assert standing(study)["recording_id"].to_list() == [MITDB]
        page.evaluate(
            """() => ["Exclude…", "Next"].forEach((name) => [...document.querySelectorAll("button")]
                .find((button) => button.innerText.trim() === name).click())"""
        )
        settle(page)
        expect(page.get_by_role("dialog").get_by_text("Patient p1")).to_have_count(0)


@pytest.mark.full
def test_a_double_click_undoes_one_decision_and_two_quick_clicks_undo_two(browser, url, study):
    for start_s in range(0, 12, 2):
        study.review(FIRST, "exclude_stretch", stretch_s=(start_s, start_s + 1), reason="x" * 60)
    first = standing(study)["decision_id"][0]
    with review(browser, url, FIRST, "Decisions") as page:
        undo = [page.locator(f".st-key-undo-{first + n} button") for n in range(6)]
        place = undo[3].bounding_box()
        undo[3].dblclick(delay=100)
        expect(undo[3]).to_be_disabled()
        settle(page)
        assert (standing(study).height, undo[3].bounding_box()) == (5, place)
        undo[4].click()
        undo[5].click()
        expect(undo[5]).to_be_disabled()
        settle(page)
    assert standing(study)["start_s"].to_list() == [0, 2, 4]


@pytest.mark.full
def test_a_decision_waits_for_a_busy_study(browser, url, study):
    with review(browser, url, SECOND, "Averaged P wave") as page:
        move_the_offset(page)
        with held_by_another_process(study.path, read_only=True):
            page.get_by_role("button", name="Save the bounds").click()
            expect(page.get_by_text("your decision is not stored yet")).to_be_visible()
        click(page, "Try again")
        stored(page)
    assert standing(study).select("recording_id", "reason").rows() == [(SECOND, "shorter")]


@pytest.mark.full
def test_a_refused_stretch_keeps_its_input_and_a_new_drag_gives_new_times(browser, url, study):
    def dragged_s(start, end):
        drag(page, "ecg", start, end)
        return [float(page.get_by_label(label).input_value()) for label in ("From (s)", "To (s)")]

    with review(browser, url, FIRST) as page:
        assert dragged_s(0.2, 0.8) == pytest.approx([2, 8], abs=0.05)
        page.keyboard.press("Escape")
        settle(page)
        assert dragged_s(0.4, 0.5) == pytest.approx([4, 5], abs=0.05)
        page.get_by_label("To (s)").fill("9999")
        fill_reason(page, "cough")
        study.review(SECOND, "exclude_lead", lead="I", reason="meanwhile")
        click(page, "Exclude")
        expect(page.get_by_role("dialog")).to_contain_text("between 0 and 30 s")
        for what in ("A lead", "A stretch"):
            page.get_by_role("dialog").get_by_text(what, exact=True).click()
            settle(page)
        expect(page.get_by_label("To (s)")).to_have_value("9999.00")
        expect(page.get_by_label("Reason")).to_have_value("cough")
    assert standing(study)["recording_id"].to_list() == [SECOND]


@pytest.mark.full
def test_the_address_keeps_the_recording_time_and_tab(browser, url, study):
    with opened(browser, url, "review") as page:
        choose(page, "Patient and recording", "p2")
        click(page, "Later")
        tab(page, "Features")
        page.reload()
        settle(page)
        expect(page.get_by_role("tab", selected=True)).to_have_text("Features")
        tab(page, "ECG")
        expect(page.locator(".st-key-figure-ecg .gtitle")).to_have_text("Patient p2, from 0:10")


@pytest.mark.full
def test_new_bounds_stay_on_the_wave_when_a_lead_is_excluded_and_released_ones_do_not(study):
    def onset_before_r_ms():
        return study.sql(
            "SELECT 1000 * median(r_s - p_onset_s) - any_value(overall_onset_ms) "
            "FROM beats JOIN averaged_p_waves USING (recording_id) "
            f"WHERE recording_id = {MITDB} AND status = 'ok' AND lead = 'MLII'"
        ).item()

    study.review(MITDB, "move_p_bounds", p_bounds_ms=(10, 110), reason="seen")
    before = onset_before_r_ms()
    study.review(MITDB, "exclude_lead", lead="V5", reason="seen")
    assert onset_before_r_ms() == pytest.approx(before, abs=1)
    with study.database.write() as connection:
        connection.execute("UPDATE review_decisions SET p_anchors_s = NULL")
    study.review(MITDB, "exclude_stretch", stretch_s=(1, 2), reason="seen")
    assert abs(onset_before_r_ms() - before) > 2
    onset = f"SELECT any_value(overall_onset_ms) FROM averaged_p_waves WHERE recording_id = {MITDB}"
    assert study.sql(onset).item() == 10


@pytest.mark.full
def test_what_would_change_nothing_is_refused_and_replaced_bounds_say_so(browser, url, study):
    for bounds_ms in ((0, 100), (5, 105)):
        study.review(FIRST, "move_p_bounds", p_bounds_ms=bounds_ms, reason="seen")
    with pytest.raises(PwavedbError, match="some of the P wave"):
        study.review(FIRST, "move_p_bounds", p_bounds_ms=(-100, -20), reason="a slip")
    study.review(FIRST, "exclude_lead", lead="V1", reason="seen")
    with review(browser, url, FIRST) as page:
        ask_to_exclude(page, "V1").click()
        expect(page.get_by_role("dialog")).to_contain_text("Lead V1 is excluded already")
        page.keyboard.press("Escape")
        tab(page, "Decisions")
        expect(page.get_by_text("Replaced: P wave set to 0 to 100 ms")).to_be_visible()


@pytest.mark.full
def test_a_click_on_the_holter_opens_that_moment_where_a_rhythm_can_be_overruled(
    browser, url, study
):
    with opened(browser, url, f"holter?recording={MITDB}") as page:
        click_point(page, "holter", 150)
        expect(page.locator("h1")).to_have_text("Recording review")
        settle(page)
        click(page, "Overrule…")
        start_s, end_s = (
            float(page.get_by_label(f"{n} (s)").input_value()) for n in ("From", "To")
        )
        page.get_by_role("dialog").get_by_role("combobox").click()
        page.get_by_role("option", name="Flutter").click()
        fill_reason(page)
        click(page, "Overrule")
        stored(page)
    flutter = study.sql("SELECT start_s, end_s FROM rhythms WHERE rhythm = 'flutter'")
    assert start_s > 60
    assert flutter.rows() == [pytest.approx((start_s, end_s), abs=0.5)]
