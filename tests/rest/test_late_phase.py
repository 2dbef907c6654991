from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from pwavedb.analysis.p_wave.averaging import TIME_MS, AveragedP
from pwavedb.analysis.p_wave.bounds import end_of_late_phase
from pwavedb.analysis.pipeline import analyze_recording
from pwavedb.analysis.simulation.resting import Rhythm, Waves, simulate_rest
from pwavedb.platform.formats.registry import read_recording
from pwavedb.platform.recording import ReadOptions
from pwavedb.platform.store.millivolts import signals
from support.late_phases import FORMS, REPOLARISATION, simulate_late_phase, with_lobes
from support.resting import measure


def lobe(start_ms, end_ms):
    return np.sin(np.pi * np.clip((TIME_MS - start_ms) / (end_ms - start_ms), 0, 1))


def cut_short(late, leads=2):
    """Eight leads that were all marked at 0 and 100 ms. The first `leads` hold `late` too."""
    waves = np.tile(0.13 * lobe(0, 100), (8, 1))
    waves[:leads] += late
    zeros = np.zeros(8)
    return AveragedP(waves, np.full(8, 10), zeros, zeros, zeros + 100, np.array([0, 100]), 200)


@pytest.mark.parametrize("size_mv", [-0.04, 0.04])
@pytest.mark.parametrize("end_ms", [125, 140, 170])
@pytest.mark.parametrize("gain", [1, 1000])
def test_a_late_phase_counts_however_slow_and_only_its_own_leads_grow(size_mv, end_ms, gain):
    averaged = cut_short(size_mv * lobe(90, end_ms))
    averaged = replace(averaged, waves=gain * averaged.waves)
    offset_ms, lead_ms, _ = end_of_late_phase(averaged, 0, 100)
    assert [offset_ms, *lead_ms[:2]] == pytest.approx([end_ms] * 3, abs=10)
    assert (lead_ms[2:] < 100).all()


@pytest.mark.parametrize(
    "late",
    [
        0 * TIME_MS,
        -0.06 * lobe(90, 340),
        -0.03 * np.clip((TIME_MS - 100) / 30, 0, 1),
        -0.03 * np.clip(TIME_MS / 100, 0, 1) * np.exp(-(TIME_MS - 100).clip(0) / 60),
        0.3 * lobe(185, 260),
    ],
    ids=["nothing", "sinking", "sunk", "recovering", "an early QRS"],
)
def test_repolarisation_and_the_qrs_are_no_late_phase(late):
    assert end_of_late_phase(cut_short(late, leads=8), 0, 100)[0] == 100


def test_a_late_phase_must_stand_clear_of_what_chance_leaves_in_the_average():
    averaged = cut_short(-0.04 * lobe(90, 140))
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (12, 8, 1))
    for noise_mv, expected_ms in ((0.002, 140), (0.02, 100)):
        noisy = replace(averaged, deviations=noise_mv * np.sin(TIME_MS / 15 + phases))
        assert end_of_late_phase(noisy, 0, 100)[0] == pytest.approx(expected_ms, abs=5)


def test_noise_alone_makes_no_late_phase():
    averaged, rng = cut_short(0 * TIME_MS), np.random.default_rng(1)
    for noise_mv in np.tile([0.003, 0.01, 0.03], 40):
        noise = gaussian_filter1d(rng.normal(size=(13, *averaged.waves.shape)), 2)
        noise *= noise_mv / noise.std()
        noisy = replace(averaged, waves=averaged.waves + noise[0], deviations=noise[1:])
        assert end_of_late_phase(noisy, 0, 100).end_ms == 100


def test_a_faint_phase_needs_a_second_lead():
    late = -0.034 * lobe(100, 140)
    found_ms = [end_of_late_phase(cut_short(late, leads), 0, 100)[0] for leads in (1, 2)]
    assert found_ms == pytest.approx([100, 140], abs=5)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("repolarisation_mv", [0, 0.025])
def test_a_simulated_late_phase_of_40_microvolts_is_measured_within_10_ms(form, repolarisation_mv):
    found = measure(simulate_late_phase(form, 0.04, repolarisation_mv=repolarisation_mv))
    assert found["p_duration"] == pytest.approx(140, abs=10)
    assert found["interatrial_block"] == 1
    assert found["advanced_interatrial_block"] == (form == "negative")


@pytest.mark.parametrize("form", ["negative", "chest"])
def test_a_phase_is_found_after_a_tall_wave_and_on_deep_repolarisation(form):
    ecg = simulate_late_phase(form, 0.04, height_mv=0.2, repolarisation_mv=0.06, power=2)
    assert measure(ecg)["p_duration"] == pytest.approx(140, abs=10)


def test_a_shallow_phase_after_a_tall_wave_is_advanced_block():
    found = measure(simulate_late_phase("negative", 0.04, height_mv=0.19))
    assert found["advanced_interatrial_block"] == 1


@pytest.mark.parametrize("repolarisation_mv", [0.025, 0.05])
def test_simulated_repolarisation_makes_no_block(repolarisation_mv):
    found = measure(simulate_late_phase("negative", 0, repolarisation_mv=repolarisation_mv))
    assert found["p_duration"] == pytest.approx(95, abs=8)
    assert found["interatrial_block"] == 0


def test_a_low_pr_segment_under_a_late_phase_in_v1_is_no_advanced_block():
    truth = simulate_rest(duration_s=10, rhythm=Rhythm(pr_ms=200), waves=Waves(p_duration_ms=95))
    ecg = with_lobes(truth.ecg, truth.p_onset_s + 0.15, 60, 0.06 * FORMS["chest"])
    ecg = with_lobes(ecg, truth.p_offset_s + 0.2, 215, 0.08 * REPOLARISATION, flat=True)
    found = measure(ecg)
    assert found["p_duration"] == pytest.approx(150, abs=10)
    assert found["advanced_interatrial_block"] == 0


def measured(path):
    return measure(signals(read_recording(path, ReadOptions()).channels)[0])


def test_the_file_with_advanced_block_is_named(shared):
    found = measured(shared / "data/field/advanced_block.hea")
    assert [found["p_duration"], found["p_duration_II"]] == pytest.approx([140, 140], abs=5)
    assert found["advanced_interatrial_block"] == 1


def test_a_late_part_in_the_limb_leads_counts_for_duration_and_axis(shared):
    found = measured(shared / "data/field/recordings/late_p_in_limb_leads.csv")
    assert found["p_duration"] == pytest.approx(128, abs=4)
    assert found["p_axis"] == pytest.approx(14, abs=4)


def test_the_baseline_does_not_run_through_a_second_hump_in_lead_i(shared):
    assert measured(shared / "data/ptbxl/00007_hr.hea")["p_axis"] == pytest.approx(-11, abs=10)


def marked_ms(rows, prefix="p_"):
    return 1000 * (rows[f"{prefix}offset_s"] - rows[f"{prefix}onset_s"]).drop_nans().median()


@pytest.mark.parametrize(
    ("form", "showing", "other"),
    [("negative", "II", "V5"), ("notched", "I", "V1"), ("flat", "II", "V1"), ("chest", "V1", "II")],
)
def test_the_marks_hold_a_late_phase_of_40_microvolts_in_the_leads_that_show_it(
    form, showing, other
):
    tables = analyze_recording(simulate_late_phase(form, 0.04), families=()).tables
    leads = tables["beat_leads"]
    assert marked_ms(tables["beats"]) == pytest.approx(140, abs=10)
    assert marked_ms(tables["p_waves"], "") == pytest.approx(marked_ms(tables["beats"]))
    assert marked_ms(leads.filter(lead=showing)) == pytest.approx(140, abs=10)
    assert marked_ms(leads.filter(lead=other)) < 120
