"""The review queue, authors, and a second reading, on a simulated study."""

import re
import time
from unittest.mock import Mock

import numpy as np
import polars as pl
import pytest

from pwavedb import Study
from pwavedb.app.deciding import DIALOG, DialogDraft
from pwavedb.platform.errors import PwavedbError, StudyBusyError, StudyError
from pwavedb.platform.review import queue
from pwavedb.platform.types import Team
from support.browser import table_rows

pytestmark = pytest.mark.slow
NOISY = {"stretch_s": (0, 28), "reason": "noise"}


def accept(study, recording_id, author="first"):
    seen = study.review_queue().results_checksum(recording_id)
    study.accept(recording_id, seen=seen, blinded=True, author=author)


def feature(study, recording_id, name):
    return study.sql(
        "SELECT value FROM recording_features WHERE lead = 'all' AND recording_id = ? "
        "AND feature = ?",
        [recording_id, name],
    ).item()


@pytest.fixture
def study(demo_copy):
    return Study(demo_copy.path)


def test_doubts_come_first_each_with_its_reason(study):
    calm = study.review_queue().rows().filter(reason="nothing stands out")["recording_id"]
    study.review(calm[0], "set_rhythm", stretch_s=(0, 30), set_to="other", reason="unclear")
    study.review(calm[1], "move_p_bounds", p_bounds_ms=(20, 45), reason="a slip")
    rows = study.review_queue().rows()
    reasons = dict(rows.select("recording_id", "reason").rows())
    assert "the rhythm is uncertain" in reasons[calm[0]]
    assert "P duration is outlying (25 ms)" in reasons[calm[1]]
    assert (rows["reason"] == "nothing stands out").is_sorted()


def test_only_an_analysis_that_changes_a_recording_puts_it_back(study):
    for recording_id in (1, 2):
        accept(study, recording_id)
    cohort = study.sql("SELECT cohort FROM recordings WHERE recording_id = 1").item()
    study.analyze(cohort=cohort, force=True, jobs=1)
    seen = study.review_queue().results_checksum(2)
    study.review(2, "exclude_stretch", **NOISY)
    rows = study.review_queue().rows()
    assert rows.drop_nulls("accepted_by")["recording_id"].to_list() == [1]
    assert rows["recording_id"][0] == 2
    assert rows["reason"][0].startswith("its results have changed")
    with pytest.raises(PwavedbError, match="Look again"):
        study.accept(2, seen=seen, blinded=False, author="first")
    with pytest.raises(PwavedbError, match="first has accepted"):
        accept(study, 1, "another")


def test_a_reservation_ends_when_released_or_left_alone(monkeypatch):
    reservations = queue.Reservations()
    both = [(7, 0), (8, 0)]
    assert [reservations.first_free(name, both) for name in "abca"] == [7, 8, None, 7]
    reservations.release("c", 7)
    reservations.release("b", 8)
    monkeypatch.setattr(queue, "RESERVED_S", 0)
    assert [reservations.first_free(name, both) for name in "cd"] == [8, 8]


def test_the_queue_page_accepts_skips_and_takes_back(study, open_app):
    order = study.review_queue().rows()["recording_id"].to_list()
    app = open_app(study.database, "queue", blinded=True, user="nurse")
    names = study.sql("SELECT patient_id, cohort, name FROM recordings").rows()
    for tab in ("Features", "Decisions", "ECG"):
        shown = app.tab(tab).text + str(app.figures) + str(app.commands)
        assert not any(name in shown for row in names for name in row if len(name) > 3)
    assert not app.at.sidebar.selectbox
    assert not app.at.get("download_button")
    app.click("Accept and next").click("Skip").click("Accept and next").click("Take back")
    assert study.sql(
        "SELECT recording_id, accepted_by, ended_by FROM review_acceptances ORDER BY accepted_at"
    ).rows() == [(order[0], "nurse", None), (order[2], "nurse", "nurse")]


@pytest.mark.full
def test_an_old_tab_takes_back_no_colleagues_acceptance(one, open_app):
    app = open_app(one.database, "queue", user="a").click("Accept and next")
    one.review(1, "exclude_stretch", stretch_s=(0, 2), reason="noise", author="b")
    accept(one, 1, "b")
    assert "the acceptance that stands is by b" in app.click("Take back").text
    assert one.review_queue().rows()["accepted_by"].to_list() == ["b"]


@pytest.mark.full
def test_a_recording_that_comes_back_goes_to_the_next_reviewer(one, open_app):
    open_app(one.database, "queue", user="a").click("Accept and next")
    one.review(1, "exclude_stretch", stretch_s=(0, 2), reason="noise", author="doctor")
    assert "its results have changed" in open_app(one.database, "queue", user="b").text


@pytest.mark.parametrize("blinded", [False, pytest.param(True, marks=pytest.mark.full)])
def test_to_accept_a_withdrawn_patients_recording_is_refused_in_words(one, open_app, blinded):
    app = open_app(one.database, "queue", blinded=blinded)
    one.remove("case7")
    assert "Not accepted: recording 1 is not in the study" in app.click("Accept and next").text
    assert not app.at.toast


@pytest.mark.full
def test_a_decision_on_a_withdrawn_patients_recording_is_refused_in_words(study, open_app):
    app = open_app(study.database, "queue").click("Exclude…")
    first = app.at.session_state[DIALOG].recording_id
    study.remove(study.recording(first).patient_id)
    app.widget("Reason").set_value("noise")
    assert f"no recording {first}" in app.click("Exclude").text


def test_what_cannot_be_logged_is_not_stored(one, open_app, monkeypatch, tmp_path):
    (tmp_path / "team.toml").write_text(
        'study = "study.duckdb"\nurl = "http://localhost"\nblinded_reviewers.groups = ["lab"]\n'
        'provider = {discovery_url = "https://provider.invalid/", client_id = "pwavedb"}'
    )
    team, log = Team(tmp_path / "team.toml"), tmp_path / "access.log"
    key = team.sign_in({"sub": "1", "iat": time.time(), "groups": ["lab"]})
    monkeypatch.setattr("pwavedb.app.sign_in.team", team)
    monkeypatch.setattr("pwavedb.app.sign_in.person_at_the_screen", lambda: team.admit(key))
    app = open_app(one.database, "queue")
    log.unlink()
    log.mkdir()
    said = app.click("Accept and next").text
    assert "Nothing was stored. The server cannot write its access log" in said
    assert one.sql("FROM review_acceptances").is_empty()
    log.rmdir()
    app.click("Accept and next")
    assert re.findall('"event": "(.*?)"', log.read_text()) == ["asked", "decided"]
    assert one.sql("FROM review_acceptances").height == 1


@pytest.mark.full
def test_a_second_readers_bounds_are_not_saved_on_their_own_sample(one, open_app):
    one.second_reading("second", size=1)
    reader = one.second_reader("second")
    reader.store(reader.next_unread(), "sinus", None)
    app = open_app(one.database, "review", user="second").tab("Averaged P wave")
    assert "you can look but not decide" in app.text
    app.set("Move the P onset", (4.0, 104.0)).widget("Reason").set_value("longer")
    assert "another reviewer must decide" in app.click("Save the bounds").text
    assert one.sql("FROM review_decisions").is_empty()
    assert "second reader of the last 1 recording" in app.go("queue").text


def everything_shown(app):
    return app.text + str(app.figures) + str(app.commands) + str([t.value for t in app.at.toast])


@pytest.mark.parametrize("error", [PwavedbError, StudyError, StudyBusyError, ValueError])
@pytest.mark.parametrize(
    "failing",
    [
        "pwavedb.platform.review.decisions.analyze_recordings",
        "pwavedb.platform.review.decisions.insert_decision",
        "pwavedb.platform.views.recording.read_channels",
    ],
)
@pytest.mark.full
def test_whatever_fails_a_blinded_reviewer_sees_the_code_only(
    one, open_app, monkeypatch, failing, error
):
    app = open_app(one.database, "queue", blinded=True).click("Exclude…")
    monkeypatch.setattr(failing, failure := Mock(side_effect=error("case7.hea (patient case7)")))
    app.widget("Reason").set_value("noise")
    next(button for button in app.at.button if button.label == "Exclude").click()
    app.at.run()
    assert failure.called
    assert not app.at.exception
    assert "case7" not in everything_shown(app)
    assert re.search("could not be analysed|This failed|is busy|went wrong", app.text)


def test_a_blinded_reviewer_sees_no_stored_error_load_warning_or_colleagues_reason(one, open_app):
    one.review(1, "exclude_stretch", stretch_s=(0, 1), reason="case7 coughed", author="doctor")
    one.review(1, "exclude_stretch", stretch_s=(2, 3), reason="my own words", author="nurse")
    with one.database.write() as connection:
        connection.execute("UPDATE analyses SET error = 'case7.hea: it broke'")
        connection.execute("UPDATE recordings SET warnings = ['case7.hea is short']")
    app = open_app(one.database, "queue", blinded=True, user="nurse")
    for tab in ("ECG", "Features", "Decisions"):
        assert "case7" not in everything_shown(app.tab(tab))
        assert "my own words" in app.text
    unblinded = open_app(one.database, "queue", user="nurse").text
    assert all(text in unblinded for text in ("case7 coughed", "it broke", "is short"))


def test_no_key_accepts_a_recording_while_a_dialog_is_open(one, open_app):
    app = open_app(one.database, "queue")
    app.at.session_state[DIALOG] = DialogDraft(
        recording_id=1, stretch_s=(0.0, 1.0), key="open", overruling=False
    )
    app.click("Accept and next")
    assert one.sql("FROM review_acceptances").is_empty()


def test_bounds_that_are_not_saved_keep_a_recording_from_being_accepted(study, open_app):
    app = open_app(study.database, "queue").tab("Averaged P wave")
    assert not app.widget("Accept and next").disabled
    assert app.set("Move the P onset", (4.0, 104.0)).widget("Accept and next").disabled


def test_the_audit_trail_names_who_decided_and_who_undid(study, monkeypatch, tmp_path):
    monkeypatch.setenv("LOGNAME", "nurse")
    number = study.review(1, "exclude_stretch", stretch_s=(0, 2), reason="=noise")
    monkeypatch.setenv("LOGNAME", "doctor")
    study.undo_review(number)
    study.export(path := tmp_path / "trail.csv", audit_trail=True)
    assert pl.read_csv(path).select("author", "event", "what", "reason").rows() == [
        ("nurse", "decided", "exclude_stretch 0.0 to 2.0 s", "'=noise"),
        ("doctor", "undid", "exclude_stretch 0.0 to 2.0 s", None),
    ]
    for wanted in (False, True):
        report = study.report(tmp_path / "r.html", results=[study.flow()], audit_trail=wanted)
        assert ("'doctor', 'undid'" in str(table_rows(report.read_text()))) == wanted


def test_a_draw_follows_its_seed_and_skips_what_the_reader_has_reviewed(study):
    cohort = study.sql("SELECT cohort FROM recordings WHERE recording_id = 1").item()
    draws = []
    for seed in (1, 1, 2):
        draws.append(study.second_reading("second", size=3, seed=seed, cohort=cohort))
        assert study.second_reader("Second").cancel() == 3
    assert draws[0] == draws[1] != draws[2]
    accept(study, draws[0][0], "second")
    assert study.second_reading("second", size=2, cohort=cohort) == draws[0][1:]
    with pytest.raises(PwavedbError, match="Only 9 patients"):
        study.second_reading("second", size=10, cohort=cohort)


def test_whoever_may_be_the_second_reader_sees_no_first_reading(one, open_app, monkeypatch):
    monkeypatch.setenv("LOGNAME", "nurse@example.org")
    one.second_reading("nurse@example.org", size=1)
    viewer = open_app(one.database, "review", read_only=True, user="Nurse@example.org")
    assert viewer.at.title[0].value == "Second reading"
    unverified = open_app(one.database, "review", user="nurse@example.org (4711)")
    assert "drawn for that name" in unverified.text
    assert not unverified.figures
    assert open_app(one.database, "review", user="doctor (4712)").traces("ecg", "P kept")


@pytest.mark.full
def test_a_second_reading_changes_no_feature_and_gives_three_agreements(study, open_app, tmp_path):
    cohort = study.sql("SELECT cohort FROM recordings WHERE recording_id = 1").item()
    drawn = study.second_reading("second", size=4, cohort=cohort)
    study.second_reader("second").cancel()
    automatic = np.array([feature(study, number, "p_duration") for number in drawn])
    pr_ms = np.array([feature(study, number, "pr_interval") for number in drawn])
    onsets_ms = dict(
        study.sql("SELECT recording_id, overall_onset_ms FROM averaged_p_waves").rows()
    )
    first = np.array([90, 100, 110, 104])
    for number, duration_ms in zip(drawn, first.tolist(), strict=True):
        bounds_ms = onsets_ms[number], onsets_ms[number] + duration_ms
        study.review(number, "move_p_bounds", p_bounds_ms=bounds_ms, reason="a telltale reason")
        accept(study, number)
    study.second_reading("second", size=4, cohort=cohort)
    before = study.sql("FROM recording_features ORDER BY ALL")

    app = open_app(study.database, "overview", user="second")
    second = dict(zip(drawn, [94, 102, 118, 110], strict=True))
    earlier_ms = {}
    assert "Move both ends" in app.set("Main rhythm", "sinus").click("Save and next").text
    while unread := study.second_reader("second").next_unread():
        assert app.at.title[0].value == "Second reading"
        assert "telltale" not in app.text
        assert not app.traces("ecg", "P onset and offset")
        onset_ms = round(onsets_ms[unread.recording_id] - unread.origin_ms) - 6.0
        earlier_ms[unread.recording_id] = (
            onsets_ms[unread.recording_id] - unread.origin_ms - onset_ms
        )
        app.set("P onset and offset", (onset_ms, onset_ms + second[unread.recording_id]))
        app.set("Main rhythm", "sinus").click("Save and next")
    assert app.at.title[0].value == "Overview"
    assert study.sql("FROM recording_features ORDER BY ALL").equals(before)

    table = study.agreement().table
    durations = np.array([*second.values()])
    assert table.filter(feature="p_duration").select("first", "second", "n", "bias").rows() == [
        ("first reader", "second reader", 4, 5.0),
        ("automatic", "first reader", 4, pytest.approx(np.mean(first - automatic))),
        ("automatic", "second reader", 4, pytest.approx(np.mean(durations - automatic))),
    ]
    stored = dict(study.sql("SELECT recording_id, pr_interval_ms FROM second_readings").rows())
    assert [stored[n] - earlier_ms[n] for n in drawn] == pytest.approx(pr_ms, abs=0.01)
    assert table.filter(feature="main_rhythm")["percent_agreeing"].to_list() == [100] * 3
    methods = study.report(tmp_path / "r.html", results=[study.flow()]).read_text()
    assert "4 had it, and 4 had both readings" in methods
    assert "accepted 4 recordings, 4 of them blinded" in methods
