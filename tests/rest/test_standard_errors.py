"""Each value's standard error, and what becomes of a value that it makes useless."""

from dataclasses import replace

import numpy as np
import pytest
import wfdb

from pwavedb.analysis.context import Context
from pwavedb.analysis.p_wave.averaging import DRAWS, SAMPLES, TIME_MS, AveragedP, contrasts
from pwavedb.analysis.p_wave.bounds import mark_p_wave
from pwavedb.analysis.p_wave.uncertainty import median_errors, uncertainty_of
from pwavedb.analysis.pipeline import analyze_recording
from pwavedb.analysis.signal.ecg import STANDARD_LEADS, Ecg
from pwavedb.analysis.simulation.resting import Noise, Waves, simulate_rest
from pwavedb.analysis.windows import Window
from support.resting import with_lead

WITH_ERRORS = [
    *((name, "all") for name in ("p_duration", "pr_interval", "p_axis", "ptfv1", "p_dispersion")),
    *((name, "II") for name in ("p_duration", "p_amplitude", "p_area", "ed", "si")),
]


def rows_of(ecg, **options):
    return {(row.feature, row.lead): row for row in analyze_recording(ecg, **options).features}


def simulated(white_uv=10, seconds=10, leads=STANDARD_LEADS, seed=0, **waves):
    noise = Noise(white_uv=white_uv)
    return simulate_rest(
        duration_s=seconds, leads=leads, noise=noise, waves=Waves(**waves), seed=seed
    ).ecg


def real(shared, name, leads, **part):
    record = wfdb.rdrecord(str(shared / "data" / name), **part)
    return Ecg(record.p_signal.T.astype(np.float32), record.fs, leads)


@pytest.mark.parametrize("count", [2, 3, 4, 5, 7, 13])
def test_the_draws_of_a_short_series_give_its_sample_variance(count):
    series = np.random.default_rng(count).normal(5, 2, count)
    assert np.mean((contrasts(count) @ series) ** 2) == pytest.approx(series.var(ddof=1))


@pytest.mark.parametrize("count", [9, 60, 600])
def test_a_medians_error_covers_the_true_median(count):
    series = np.random.default_rng(0).normal(0, 3, (600, count))
    series[:, 2] = np.nan
    covered = np.abs(np.nanmedian(series, axis=1)) <= 1.96 * median_errors(series)
    assert 0.92 < covered.mean() < 0.98


def test_a_drift_raises_a_medians_error_and_one_value_has_none():
    rising = np.linspace(0, 1, 200)
    shuffled, alone = np.random.default_rng(0).permutation(rising), np.r_[1, [np.nan] * 199]
    drifting, steady, unknown = median_errors(np.array([rising, shuffled, alone]))
    assert drifting > 3 * steady
    assert np.isnan(unknown)


def test_errors_grow_with_noise_and_shrink_with_length():
    quiet, noisy, longer = (rows_of(simulated(*each)) for each in ((5, 10), (25, 10), (25, 50)))
    for key in WITH_ERRORS:
        assert 0 < quiet[key].error < noisy[key].error > longer[key].error, key
    assert all(row.error is None for row in noisy.values() if row.value is None)
    assert noisy["heart_rate", "all"].error is None


def test_the_amplitudes_error_is_its_scatter_over_repeated_recordings():
    rows = [rows_of(simulated(20, leads=("II",), seed=s))["p_amplitude", "II"] for s in range(30)]
    scatter = np.std([row.value for row in rows], ddof=1)
    assert 0.7 < np.median([row.error for row in rows]) / scatter < 1.7


def test_errors_follow_the_gain_only_in_millivolts():
    ecg = simulated()
    plain, doubled = rows_of(ecg), rows_of(replace(ecg, samples=2 * ecg.samples))
    for key in WITH_ERRORS:
        factor = 2 if key[0] in ("p_amplitude", "p_area", "ptfv1") else 1
        assert doubled[key].error == pytest.approx(factor * plain[key].error, rel=0.02), key


def test_windows_give_the_error_of_the_whole():
    ecg = simulated(30, 120, ("II",))
    windows = [Window(0, 70, 0, 60), Window(50, 120, 60, 120)]
    whole, joined = (rows_of(ecg, windows=each)["p_area", "II"].error for each in ((), windows))
    assert joined == pytest.approx(whole, rel=0.4)


def test_noise_in_one_lead_raises_the_errors_of_that_lead():
    ecg = simulated()
    noise = np.random.default_rng(0).normal(0, 0.04, ecg.samples.shape[1]).astype(np.float32)
    before, after = rows_of(ecg), rows_of(with_lead(ecg, "V1", lambda row: row + noise))
    growth = {key: after[key].error / before[key].error for key in WITH_ERRORS}
    assert growth["ptfv1", "all"] > 1.5
    assert growth["p_amplitude", "II"] == pytest.approx(1, abs=0.25)


def add_chance(monkeypatch, leads, lead):
    """Widen one lead's draws. So much noise in the signal would get the lead left out."""
    chance = np.zeros((DRAWS, len(leads), SAMPLES))
    chance[:, leads.index(lead)] = np.random.default_rng(0).normal(0, 0.1, (DRAWS, SAMPLES))
    monkeypatch.setattr(
        "pwavedb.analysis.features.recording.pool_averages",
        lambda parts: replace(parts[0], deviations=parts[0].deviations + chance),
    )


def test_a_useless_value_is_null_and_so_are_the_flags_that_rest_on_it(monkeypatch):
    add_chance(monkeypatch, STANDARD_LEADS, "V1")
    found = rows_of(simulated())
    for key in ("ptfv1", "abnormal_ptfv1", "deep_terminal_negativity"):
        assert "standard error is over 2000 µV·ms" in found[key, "all"].reason
    assert "too uncertain" in found["p_amplitude", "V1"].reason
    assert found["p_duration", "all"].value == pytest.approx(110, abs=10)


def test_a_strip_full_of_artefact_gives_no_confident_long_duration(shared):
    found = rows_of(real(shared, "cinc2017/A05507", ("I",)))["p_duration", "all"]
    assert found.value is None or (found.value < 120 and found.error > 5)


def test_unclear_ends_give_no_duration_or_flag_until_a_reviewer_sets_the_bounds(monkeypatch):
    add_chance(monkeypatch, ("II",), "II")
    ecg = simulated(leads=("II",))
    found = rows_of(ecg)
    for key in ("p_duration", "pr_segment", "interatrial_block", "notched_p"):
        assert "ends are too uncertain" in found[key, "all"].reason
    reviewed = rows_of(ecg, context=Context(p_bounds_ms=(0, 110)))["p_duration", "all"]
    assert (reviewed.value, reviewed.error) == (pytest.approx(110), None)


@pytest.mark.full
def test_dropping_a_second_moves_ptfv1_within_its_errors(shared):
    covered = []
    for path in sorted((shared / "data/ptbxl").glob("*.hea"))[:80]:
        name = f"ptbxl/{path.stem}"
        whole, cut = (
            rows_of(real(shared, name, STANDARD_LEADS, sampfrom=first))["ptfv1", "all"]
            for first in (0, 500)
        )
        if whole.error and cut.error:
            covered.append(abs(whole.value - cut.value) <= 1.96 * np.hypot(whole.error, cut.error))
    assert len(covered) > 50
    assert np.mean(covered) >= 0.95


def test_a_clean_wave_that_creeps_out_of_the_baseline_has_a_less_sure_onset():
    ramp = np.clip(TIME_MS / 120, 0, 1)
    sharp, creeping = (0.1 * np.sin(np.pi * ramp**power) for power in (1, 3))
    one, ends = np.ones(1), np.array([0.0, 120.0])
    errors_ms = []
    for wave in (sharp, creeping):
        averaged = AveragedP(wave[None], np.array([10]), 0 * one, 0 * one, 120 * one, ends)
        marked = mark_p_wave(averaged, ["II"], None)
        errors_ms.append(uncertainty_of(averaged, marked, reviewed=False).onset_ms)
    assert errors_ms[0] < 2
    assert errors_ms[1] > 5
