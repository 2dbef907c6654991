"""Misplaced cables are corrected where that is exact, and what they spoil otherwise is NULL."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
import wfdb

import pwavedb
from pwavedb import Study
from pwavedb.analysis import pipeline
from pwavedb.analysis.context import Context
from pwavedb.analysis.pipeline import analyze_recording
from pwavedb.analysis.settings import Settings
from pwavedb.analysis.signal.ecg import LIMB_LEADS, STANDARD_LEADS, Ecg
from pwavedb.analysis.signal.settings import FilterSettings
from pwavedb.analysis.simulation.resting import Rhythm, Waves, simulate_rest
from pwavedb.analysis.windows import Window
from support.resting import by_name, features_of, measure, with_lead

SIMULATED = simulate_rest(duration_s=12, rhythm=Rhythm(heart_rate_bpm=70))
ECG = SIMULATED.ecg


def wired(ecg, right="R", left="L", foot="F"):
    """The 12 leads by their definitions, with each cable on the limb that is named."""
    one, two = ecg.samples[:2]
    # The right leg differs from the left one by a little noise.
    noise = np.random.default_rng(0).normal(0, 0.003, len(one)).astype(np.float32)
    limbs = {"R": 0 * one, "L": one, "F": two, "N": two + noise}
    r, l, f = limbs[right], limbs[left], limbs[foot]  # noqa: E741
    chest = ecg.samples[6:] + (one + two) / 3 - (r + l + f) / 3
    limb = [l - r, f - r, f - l, r - (l + f) / 2, l - (r + f) / 2, f - (r + l) / 2]
    return replace(ecg, samples=np.vstack([limb, chest]))


def only(ecg, *leads):
    return Ecg(ecg.samples[[ecg.leads.index(lead) for lead in leads]], ecg.fs_hz, leads)


def negated(ecg):
    return replace(ecg, samples=-ecg.samples)


def kinds(result):
    return [*result.columns.get("analysis_warnings", {}).get("kind", ())]


def assert_same_values(result, right):
    found, wanted = features_of(result), dict(right, suspect_recording=1)
    assert {n for n, v in found.items() if isinstance(v, str)} == {
        n for n, v in wanted.items() if isinstance(v, str)
    }
    numbers = {name: value for name, value in wanted.items() if not isinstance(value, str)}
    assert {name: found[name] for name in numbers} == pytest.approx(numbers, rel=0.01, abs=1e-3)


@pytest.mark.parametrize("leads", [STANDARD_LEADS, LIMB_LEADS, ("I", "II", "V1")])
def test_swapped_arms_give_the_values_of_the_right_cables(leads):
    result = analyze_recording(only(wired(ECG, "L", "R"), *leads))
    assert kinds(result) == ["arms_swapped"]
    assert_same_values(result, measure(only(wired(ECG), *leads)))


@pytest.mark.parametrize(
    "ecg", [only(ECG, "I"), only(ECG, "II"), replace(only(ECG, "I"), leads=("ECG",)), ECG]
)
def test_a_strip_that_is_upside_down_gives_the_values_of_the_upright_one(ecg):
    result = analyze_recording(negated(ecg))
    assert kinds(result) == ["upside_down"]
    assert_same_values(result, measure(ecg))


@pytest.mark.parametrize("lead", ["I", "II", "aVF"])
def test_einthovens_law_tells_which_limb_lead_is_upside_down(lead):
    result = analyze_recording(with_lead(ECG, lead, np.negative))
    assert result.tables["analysis_windows"]["correction"].item() == f"upside_down {lead}"
    assert_same_values(result, measure(ECG))


@pytest.mark.parametrize("leads", [("I",), ("II",), LIMB_LEADS, STANDARD_LEADS])
def test_a_negative_p_wave_before_an_upright_qrs_stays(leads):
    samples = ECG.samples.copy()
    for onset_s, offset_s in zip(SIMULATED.p_onset_s, SIMULATED.p_offset_s, strict=True):
        wave = samples[:, round(onset_s * ECG.fs_hz) : round(offset_s * ECG.fs_hz)]
        wave[:] = 2 * np.linspace(wave[:, 0], wave[:, -1], wave.shape[1]).T - wave
    result = analyze_recording(only(replace(ECG, samples=samples), *leads))
    assert kinds(result) == []
    if leads == ("I",):
        assert features_of(result)["p_amplitude_I"] < 0
    else:
        assert set(result.tables["rhythms"]["rhythm"]) == {"ectopic_atrial"}


@pytest.mark.parametrize("name", ["aVR", "V1", "MCL1"])
def test_a_lead_that_may_be_negative_by_its_place_stays(name):
    assert kinds(analyze_recording(replace(only(ECG, "aVR"), leads=(name,)))) == []


@pytest.mark.parametrize(("cables", "flat"), [("NLF", "II"), ("RNF", "III"), ("NFL", "I")])
def test_the_neutral_cable_on_an_arm_leaves_only_the_timing(cables, flat):
    result = analyze_recording(wired(ECG, *cables))
    found, right = features_of(result), measure(ECG)
    assert kinds(result) == ["neutral_on_arm"]
    spoiled = ("p_axis", "ptfv1", "abnormal_ptfv1", "low_p_voltage", "p_dispersion", "mvp_score")
    for name in (*spoiled, "spatial_similarity", "axis_rmssd", "p_amplitude_V5", "ed_aVF"):
        assert f"lead {flat} is flat" in found[name]
    for name in ("p_duration", "pr_interval", "heart_rate"):
        assert found[name] == pytest.approx(right[name], rel=0.08)


def test_a_dead_channel_is_no_neutral_cable():
    assert kinds(analyze_recording(with_lead(ECG, "III", np.zeros_like))) == []


def test_a_lead_across_the_ventricles_axis_is_no_neutral_cable_while_it_shows_the_p_wave():
    waves = Waves(qrs_axis_deg=31, qrs_axis_swing_deg=0, p_axis_deg=60)
    ecg = simulate_rest(duration_s=10, waves=waves).ecg
    result = analyze_recording(ecg)
    assert kinds(result) == []
    assert features_of(result)["p_axis"] == pytest.approx(60, abs=8)


DEXTROCARDIA = with_lead(wired(ECG, "L", "R"), "V6", np.negative)


@pytest.mark.parametrize("ecg", [wired(ECG, "F", "L", "R"), DEXTROCARDIA])
def test_what_only_resembles_swapped_arms_is_not_corrected_but_withheld(ecg):
    result = analyze_recording(ecg)
    found = features_of(result)
    assert kinds(result) == ["cables_in_doubt"]
    assert all(isinstance(found[name], str) for name in ("p_axis", "p_amplitude_II", "mvp_score"))


def test_a_cohort_can_be_measured_as_it_was_recorded():
    settings = Settings(FilterSettings(cables="as_recorded"))
    found = measure(negated(only(ECG, "I")), settings=settings)
    assert found["p_amplitude_I"] == pytest.approx(-measure(only(ECG, "I"))["p_amplitude_I"])


@pytest.mark.parametrize("lead", ["I", "II"])
def test_a_reviewer_excludes_the_lead_that_is_drawn_and_the_correction_stands(lead):
    context = Context(excluded_leads=(lead,))
    result = analyze_recording(wired(ECG, "L", "R"), context=context)
    assert_same_values(result, measure(wired(ECG), context=context))


def test_with_sound_cables_an_excluded_lead_costs_no_second_reading(monkeypatch):
    monkeypatch.setattr(pipeline, "read_rhythm", reader := Mock(wraps=pipeline.read_rhythm))
    assert kinds(analyze_recording(wired(ECG), context=Context(excluded_leads=("I",)))) == []
    assert reader.call_count == 1


def test_swapped_arms_stay_corrected_without_the_lead_that_placed_the_p_wave(shared):
    record = wfdb.rdrecord(shared / "data/chapman/JS00207")
    ecg = Ecg(record.p_signal.T.astype(np.float32), record.fs, STANDARD_LEADS)
    swapped = only(wired(ecg, "L", "R"), "I", "II", "V1")
    result = analyze_recording(swapped, context=Context(excluded_leads=("I",)))
    assert kinds(result) == ["arms_swapped"]


@pytest.mark.parametrize("seed", range(4))
def test_an_excluded_lead_of_noise_casts_no_doubt_on_the_cables(seed):
    ecg = only(ECG, "I", "II", "V1")
    samples = ecg.samples.copy()
    samples[0] = np.random.default_rng(seed).normal(0, 0.5, samples.shape[1])
    noisy = replace(ecg, samples=samples)
    assert kinds(analyze_recording(noisy, context=Context(excluded_leads=("I",)))) == []


def test_a_strip_that_is_turned_over_half_way_has_one_upright_average():
    upright = only(ECG, "I")
    mixed = replace(upright, samples=np.hstack([upright.samples, -upright.samples]))
    result = analyze_recording(mixed, windows=[Window(0, 12, 0, 12), Window(12, 24, 12, 24)])
    assert result.tables["analysis_windows"]["correction"].to_list() == [None, "upside_down"]
    assert kinds(result) == ["upside_down"]
    assert features_of(result)["p_amplitude_I"] == pytest.approx(measure(upright)["p_amplitude_I"])


@pytest.mark.full
def test_the_field_recordings_are_corrected_everywhere_or_withheld(shared, tmp_path):
    field, study = shared / "data/field", Study(tmp_path / "study.duckdb")
    names = ("watch_wrong_wrist", "six_leads_arms_swapped", "watch_clean_control")
    files = [*(field / f"recordings/{name}.csv" for name in names), *field.glob("neutral*.hea")]
    study.ingest_recordings(files)
    assert len(study.analyze(jobs=1).warnings) == 4
    ids = dict(study.sql("SELECT name, recording_id FROM recordings").rows())
    values = {
        name: by_name(
            study.sql(
                "SELECT feature, lead, value, reason FROM recording_features "
                f"WHERE recording_id = {number}"
            ).rows()
        )
        for name, number in ids.items()
    }
    assert values["watch_wrong_wrist"]["p_voltage_i"] == pytest.approx(0.128, abs=0.01)
    assert values["watch_wrong_wrist"]["low_p_voltage"] == 0
    assert values["six_leads_arms_swapped"]["p_axis"] == pytest.approx(54, abs=4)
    for side in ("left", "right"):
        found = values[f"neutral_swap_{side}_arm"]
        assert all("neutral" in found[name] for name in ("p_axis", "ptfv1", "p_amplitude_I"))
    for name in names:
        recording = study.recording(ids[name])
        [average] = recording.averaged_p_waves().filter(lead="I")["mv"]
        strip = recording.strip((1, 9), filtered=True)
        drawn = strip.surface.ecg.samples[0]
        peaks_s, onsets_s = strip.beats.drop_nulls("p_peak_s")[2:-2]["p_peak_s", "p_onset_s"]
        peaks, onsets = (np.interp(t, strip.surface.time_s, drawn) for t in (peaks_s, onsets_s))
        assert np.median(peaks - onsets) > 0.03
        assert average[60:110].mean() > average[55]


@pytest.mark.parametrize("name", ["A01985", "A02639"])
def test_hand_held_strips_that_are_upside_down_get_the_voltage_of_the_upright_strip(shared, name):
    record = wfdb.rdrecord(str(shared / "data/cinc2017" / name))
    found, upright = (pwavedb.measure(sign * record.p_signal.T, record.fs, "I") for sign in (1, -1))
    assert "upside down" in found.warnings[0]
    assert upright.warnings == ()
    voltages = [
        each.features.filter(feature="p_voltage_i")["value"][0] for each in (found, upright)
    ]
    assert voltages[0] == voltages[1] > 0.03
