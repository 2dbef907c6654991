"""Review, heart period and exercise, held against simulated times and the stored values."""

import shutil
import tracemalloc
from unittest.mock import Mock

import edfio
import numpy as np
import pytest

from pwavedb.analysis.simulation.resting import simulate_rest
from pwavedb.analysis.simulation.resting_rhythm import Rhythm
from pwavedb.platform.errors import StudyBusyError
from pwavedb.platform.store.database import Database
from pwavedb.platform.study import Study
from pwavedb.platform.views.recording import stored_recording
from support.files import write_simulated, write_wfdb

pytestmark = pytest.mark.slow
LEADS = ("I", "II", "V1", "V5")
ODD_BEAT = 8


def write_edf(path, *signals):
    channels = [
        edfio.EdfSignal(row.astype(float), ecg.fs_hz, label=lead, physical_dimension="mV")
        for ecg in signals
        for lead, row in zip(ecg.leads, ecg.samples, strict=True)
    ]
    edfio.Edf(channels).write(path)
    return path


@pytest.fixture(scope="module")
def truth():
    """Sinus rhythm with a catheter, one premature beat, and one P wave spoilt in lead V1."""
    rhythm = Rhythm(heart_rate_bpm=70, atrial_beats=(4,))
    made = simulate_rest(duration_s=40, fs_hz=1000, leads=LEADS, rhythm=rhythm, catheter=True)
    first = round(1000 * made.p_onset_s[ODD_BEAT])
    made.ecg.samples[LEADS.index("V1"), first : first + 100] += 0.12 * np.hanning(100)
    return made


@pytest.fixture(scope="module")
def analysed(tmp_path_factory, truth):
    folder = tmp_path_factory.mktemp("recording")
    study = Study(folder / "study.duckdb")
    fibrillating = simulate_rest(
        duration_s=20, leads=LEADS, rhythm=Rhythm(af_stretches_s=((0, 20),))
    )
    study.ingest_recordings(
        [
            write_edf(folder / "p2.edf", truth.ecg, truth.electrograms),
            write_edf(folder / "p10.edf", fibrillating.ecg),
        ]
    )
    study.analyze(jobs=1)
    return study.database


@pytest.fixture
def database(analysed, tmp_path):
    return Database(shutil.copy(analysed.path, tmp_path))


def marks(app, name, start_s, end_s):
    times_s = np.unique(app.traces("ecg", name)[0]["x"])
    return times_s[(times_s > start_s) & (times_s < end_s)]


def value(database, feature, lead="all"):
    sql = "SELECT value FROM patient_features WHERE (patient_id, feature, lead) = ('p2', ?, ?)"
    return database.query(sql, [feature, lead]).item()


def distances(database, recording_id, lead):
    """The Euclidean distances by formula from the windows on screen, and as they are stored."""
    found = stored_recording(database, recording_id, blinded=False).p_windows((0, 40), lead)
    waves, stored = found.samples, found.beats["ed"].to_numpy()[1:]
    drawn = np.linalg.norm(np.diff(waves, axis=0), axis=1) / np.linalg.norm(waves[1:], axis=1)
    return drawn[~np.isnan(stored)], stored[~np.isnan(stored)]


def can_be_dragged_across(app):
    return any(figure["layout"].get("dragmode") == "select" for figure in app.figures.values())


def decide(app, reason, button="Exclude"):
    app.widget("Reason").set_value(reason)
    return app.click(button)


def test_the_ecg_shows_every_channel_to_scale_with_marks_at_the_true_times(
    open_app, analysed, truth
):
    app = open_app(analysed, "review")
    assert "atrial" in [note["text"] for note in app.figures["ecg"]["layout"]["annotations"]]
    app.click("Later").set("Filtered", False).set("Width", "2.5 s").set("Gain", "20 mm/mV")
    assert all(app.traces("ecg", lead) for lead in (*LEADS, *truth.electrograms.leads))
    [drawn] = app.traces("ecg", "II")
    np.testing.assert_allclose(drawn["x"], np.arange(10_000, 12_500) / 1000)
    assert np.ptp(drawn["y"] - 20 * truth.ecg.samples[1, 10_000:12_500]) < 0.01
    inside = (truth.r_s > 10.4) & (truth.r_s < 12.5)
    np.testing.assert_allclose(marks(app, "R", 10.4, 12.5), truth.r_s[inside], atol=0.003)
    peaks_s = marks(app, "P peak", 10, 12.5)[:, None]
    assert ((peaks_s > truth.p_onset_s) & (peaks_s < truth.p_offset_s)).any(axis=1).all()
    assert len(marks(app, "Atrial onset", 10, 12.5)) >= inside.sum()


def test_titles_and_files_name_the_patient_and_visit_where_the_files_name_does_not(
    open_app, downloads, tmp_path
):
    study = Study(tmp_path / "study.duckdb")
    for seed, visit in enumerate(("before", "after")):
        header = write_simulated(tmp_path / visit, "ecg7", seed)
        study.ingest_recordings(header, patient_pattern=r"\d", visit=visit)
    title = open_app(study.database, "review").figures["ecg"]["layout"]["title"]["text"]
    assert title == "Patient 7, visit before, ecg7, from 0:00"
    assert list(downloads) == ["7-visit-before-ecg7-marks-0-to-10-s.csv"]


def test_a_wide_page_is_thinned_without_losing_a_peak(open_app, analysed, truth):
    app = open_app(analysed, "review").set("Filtered", False).set("Width", "30 s")
    [drawn] = app.traces("ecg", "II")
    assert len(drawn["y"]) <= 3000
    assert np.ptp(drawn["y"]) == pytest.approx(10 * np.ptp(truth.ecg.samples[1, :30_000]), abs=0.01)


def test_paging_stops_at_the_end(open_app, analysed):
    app = open_app(analysed, "review").set("Start (s)", 1e6)
    assert app.figures["ecg"]["layout"]["xaxis2"]["range"] == [30, 40]
    assert app.widget("Later").disabled


def test_a_page_of_24_hours_is_read_without_the_rest(tmp_path):
    fs_hz, start_s = 125, 23 * 3600
    digital = (np.arange(24 * 3600 * fs_hz) % 997).astype(np.int16)
    ranges = {"physical_range": (-32.768, 32.767), "digital_range": (-32768, 32767)}
    signal = edfio.EdfSignal.from_digital(
        digital, fs_hz, label="II", physical_dimension="mV", **ranges
    )
    edfio.Edf([signal]).write(tmp_path / "holter.edf")
    study = Study(tmp_path / "study.duckdb")
    study.ingest_recordings(tmp_path / "holter.edf")
    study.recording(1).strip((0, 10), filtered=True)  # Loads the compiled filters.
    tracemalloc.start()
    raw, _ = (study.recording(1).strip((start_s, start_s + 10), filtered=f) for f in (False, True))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    expected = digital[start_s * fs_hz :][: 10 * fs_hz] / 1000
    np.testing.assert_allclose(raw.surface.ecg.samples[0], expected, atol=1e-4)
    assert peak_bytes < digital.nbytes / 10


def test_a_spoilt_p_wave_is_drawn_as_rejected_and_lies_apart_on_the_plane(
    open_app, analysed, truth
):
    app = open_app(analysed, "review").tab("P waves").set("Lead to draw", "V1")
    [outliers], [kept] = (app.traces("p-windows", name) for name in ("outlier", "kept"))
    assert np.isclose(outliers["customdata"], truth.r_s[ODD_BEAT], atol=0.005).any()
    assert np.abs(outliers["x"]).max() > 3 * np.abs(kept["x"]).max()
    panels = {trace["xaxis"]: np.nanmax(trace["y"]) for trace in app.traces("p-windows", "")}
    assert panels["x4"] > 0.1 > panels["x3"]


@pytest.mark.parametrize(
    ("lead", "baseline"), [("II", "none"), ("PC1", "none"), ("II", "before"), ("II", "line")]
)
def test_the_p_windows_on_screen_give_the_stored_distances(database, tmp_path, lead, baseline):
    (tmp_path / "settings.toml").write_text(f'[variability]\nbaseline = "{baseline}"')
    Study(database.path).analyze(config=tmp_path / "settings.toml", jobs=1)
    recording_id = database.query("SELECT recording_id FROM recordings WHERE name = 'p2'").item()
    Study(database.path).review(recording_id, "exclude_stretch", reason="x", stretch_s=(20, 22))
    drawn, stored = distances(database, recording_id, lead)
    assert len(stored) > 30
    np.testing.assert_allclose(drawn, stored, rtol=0.02)


def test_a_lead_is_drawn_with_the_notch_that_all_leads_decided_on(shared, tmp_path):
    study = Study(tmp_path / "study.duckdb")
    study.ingest_recordings(shared / "data" / "formats" / "philips.XML")
    study.analyze(jobs=1)
    drawn, stored = distances(study.database, 1, "I")
    assert len(stored) > 3
    np.testing.assert_allclose(drawn, stored, rtol=0.001)


def test_a_recording_in_af_says_why_it_has_no_p_waves_on_every_tab(open_app, analysed):
    app = open_app(analysed, "review").click("Next")
    assert not app.traces("ecg", "P kept")
    assert app.metrics["P duration (ms)"] == "–"
    for tab in ("P waves", "Averaged P wave", "Features"):
        assert "atrial fibrillation" in app.tab(tab).text
    assert "no series to draw" in app.go("heart_period").text


@pytest.mark.parametrize("protocol", ["rest", "exercise"])
def test_recordings_with_little_in_them_open_on_every_page(open_app, tmp_path, truth, protocol):
    gappy = truth.ecg.samples[:3, :14_000:2].copy()
    gappy[0], gappy[:, 1000:5500] = 0, np.nan
    samples = {"short": truth.ecg.samples[:3, :3000:2], "gappy": gappy}
    study = Study(tmp_path / "study.duckdb")
    files = [write_wfdb(tmp_path, name, rows) for name, rows in samples.items()]
    assert not study.ingest_recordings(files, protocol=protocol).errors
    study.analyze(jobs=1)
    app = open_app(study.database, "review")
    assert "left out: flat" in str(app.figures["ecg"]["layout"]["yaxis2"]["ticktext"])
    assert "gap" in str(app.figures["ecg"]["layout"]["shapes"])
    for recording_id in (1, 2):
        app.go("review").set("Patient and recording", recording_id)
        for tab in ("P waves", "Averaged P wave", "ECG"):
            assert app.tab(tab).figures or "no P waves to show" in app.text
        assert app.go("heart_period" if protocol == "rest" else "exercise").metrics


def test_an_excluded_lead_needs_a_reason_reaches_the_features_and_is_undone(open_app, database):
    before = value(database, "ed", "V5")
    app = open_app(database, "review").click("Exclude…").set("What to exclude", "A lead")
    app.widget("Lead to exclude").set_value("V5")
    assert "needs a reason" in decide(app, " ").text
    assert "Lead V5 excluded (loose electrode)" in decide(app, "loose electrode").text
    assert value(database, "ed", "V5") is None
    assert "left out: excluded" in str(app.figures["ecg"]["layout"]["yaxis2"]["ticktext"])
    app.tab("Decisions").click("Undo")
    assert "Undone: Lead V5 excluded: loose electrode" in app.text
    assert value(database, "ed", "V5") == before


def test_an_excluded_stretch_is_shaded_and_its_beats_no_longer_count(open_app, database, truth):
    app = open_app(database, "review").click("Later").click("Exclude…")
    before = int(app.metrics["Beats used"])
    decide(app, "coughing")
    shaded = [(s["x0"], s["x1"]) for s in app.figures["ecg"]["layout"]["shapes"]]
    assert (10, 20) in shaded
    lost = before - int(app.metrics["Beats used"])
    assert abs(lost - np.sum((truth.r_s > 10) & (truth.r_s < 20))) <= 2


def test_an_excluded_recording_leaves_the_flow_and_every_tab_still_opens(open_app, database):
    app = open_app(database, "review").click("Exclude…")
    decide(app.set("What to exclude", "The whole recording"), "wrong patient")
    for tab in ("P waves", "Averaged P wave", "Features", "Decisions"):
        assert "Recording excluded" in app.tab(tab).text
    assert "1 left out: excluded on review" in str(app.go("overview").charts)
    assert "no series" in app.go("heart_period").text


def test_moved_p_bounds_are_previewed_and_become_the_p_duration_once_saved(open_app, database):
    before = value(database, "p_duration")
    app = open_app(database, "review").tab("Averaged P wave").set("Move the P", (-10.0, 127.0))
    assert app.figures["averaged-p"]["layout"]["shapes"][0]["x1"] == 127
    assert value(database, "p_duration") == before
    assert decide(app, "late tail", "Save the bounds").metrics["P duration (ms)"] == "137"
    assert app.widget("Move the P").value == (-10, 127)


def test_a_p_offset_inside_the_qrs_is_refused(open_app, database, truth):
    r_ms = 1000 * np.nanmedian(truth.r_s - truth.p_onset_s)
    app = open_app(database, "review").tab("Averaged P wave").set("Move the P", (0.0, round(r_ms)))
    assert "before the QRS complex" in decide(app, "a slip", "Save the bounds").text
    assert database.query("FROM review_decisions").is_empty()


def test_a_recording_that_a_decision_takes_out_of_the_filters_stays_on_screen(open_app, database):
    app = open_app(database, "review").set("Filter patients by", ["heart_rate"]).set("From", 1.0)
    decide(app.click("Exclude…").set("What to exclude", "The whole recording"), "wrong patient")
    assert value(database, "heart_rate") is None
    assert "Recording excluded (wrong patient)" in app.text


def test_a_decision_whose_analysis_finds_the_study_busy_is_said_to_be_stored(
    open_app, database, monkeypatch
):
    busy = Mock(side_effect=StudyBusyError("It is held."))
    monkeypatch.setattr("pwavedb.platform.review.decisions.analyze_recordings", busy)
    app = decide(open_app(database, "review").click("Exclude…"), "coughing")
    assert "The change is stored" in app.text
    assert "It is held." in app.text
    assert "0 to 10 s excluded (coughing)" in app.text
    assert not app.at.text_input


def test_read_only_shows_decisions_but_offers_no_change(open_app, database):
    Study(database.path).review(1, "exclude_stretch", reason="moved", stretch_s=(1, 2))
    assert can_be_dragged_across(open_app(database, "review"))
    app = open_app(database, "review", read_only=True).set("Patient and recording", 1)
    for tab in ("ECG", "Averaged P wave", "Decisions"):
        app.tab(tab)
        # The sidebar's labels change what is shown, and not the study.
        offered = {button.label for button in app.at.button if button.key != "apply/naming"}
        assert offered <= {"Previous", "Next", "Earlier", "Later"}
        assert not app.at.slider
        assert not can_be_dragged_across(app)
    assert "1 to 2 s excluded: moved" in app.text


def test_the_heart_period_page_draws_the_three_true_series(open_app, analysed, truth):
    app = open_app(analysed, "heart_period")
    true_s = {"RR": truth.r_s, "PP": truth.p_onset_s, "Intracardiac": truth.egm_onset_s}
    for name, times_s in true_s.items():
        [drawn] = app.traces("heart-periods", name)
        beats = np.abs(drawn["x"][:, None] - truth.r_s).argmin(axis=1)
        errors_ms = drawn["y"] - 1000 * (times_s[beats] - times_s[beats - 1])
        assert np.nanmedian(np.abs(errors_ms)) < 3
        assert np.isnan(drawn["y"][np.isin(beats, (4, 5))]).all()
        assert sum(app.traces("pnn", name)[0]["y"]) == pytest.approx(100)
    rr, pp, difference = (app.traces("heart-periods", n)[0]["y"] for n in ("RR", "PP", "RR − PP"))
    np.testing.assert_allclose(difference, rr - pp)


def test_the_exercise_page_draws_the_stored_slope_and_a_fit_that_lies_on_the_signal(open_app, demo):
    app = open_app(demo).set("Cohort", "simulated_athletes").go("exercise")
    line = app.traces("intervals", "Slope over 60 s")[1]
    slope = np.diff(line["y"]) / np.diff(line["x"])
    [shown] = [value for label, value in app.metrics.items() if label.startswith("PR slope")]
    assert slope == pytest.approx(float(shown), rel=0.01)
    signal, fit, t, p = (app.traces("t-and-p", name)[0] for name in ("Signal", "T + P", "T", "P"))
    under = np.interp(fit["x"], signal["x"], signal["y"])
    assert np.std(under - fit["y"]) < np.std(under) / 2
    assert t["x"][np.argmax(t["y"])] < p["x"][np.argmax(p["y"])] < 0
    assert "has no separated T and P" in app.set("Beat (or", 0).text
    app.at.session_state["exercise/tab"] = "P-wave shapes"
    app.run()
    stored = demo.query(
        "FROM exercise_shapes JOIN recordings USING (recording_id) WHERE name = 'athlete-01'"
    )
    for name in ("Shapes", "Warps"):
        curves = sum(np.isnan(trace["x"]).sum() for trace in app.traces("p-shapes", name))
        assert curves == stored.height > 0


def test_results_that_are_out_of_date_say_so_on_each_page_of_a_recording(open_app, database):
    app = open_app(database, "holter")
    assert "other methods or settings" not in app.text
    with database.write() as connection:
        connection.execute("UPDATE runs SET method_version = 0; DELETE FROM rhythms")
    for page in ("holter", "review", "heart_period"):
        assert "other methods or settings" in app.go(page).text


def test_a_beats_origin_is_overruled(open_app, database, truth):
    app = open_app(database, "review").click("Overrule…").set("What to set", "A beat's origin")
    [beat] = [box for box in app.at.selectbox if box.label == "Beat"]
    beat.set_value(float(beat.options[2].split()[1]))
    app.widget("Origin").set_value("ventricular")
    decide(app, "wide", "Overrule")
    found = database.query(
        "SELECT r_s FROM beats JOIN recordings USING (recording_id) "
        "WHERE origin = 'ventricular' AND name = 'p2'"
    )
    assert found["r_s"].to_list() == pytest.approx([truth.r_s[2]], abs=0.02)
