import numpy as np
import pytest
from scipy import signal

from pwavedb.analysis.signal.ecg import Ecg
from pwavedb.analysis.signal.filters import filter_ecg
from pwavedb.analysis.signal.settings import FilterSettings
from pwavedb.analysis.simulation.resting import Noise, simulate_rest
from support.resting import with_lead

DEFAULT, NO_NOTCH = FilterSettings(), FilterSettings(mains="off")


def simulated(fs_hz=500, duration_s=30, **noise):
    leads = ("I", "II", "V1")
    return simulate_rest(duration_s=duration_s, fs_hz=fs_hz, leads=leads, noise=Noise(**noise))


def filtered(ecg, settings=DEFAULT):
    return filter_ecg(ecg, settings).ecg.samples


@pytest.mark.parametrize(("fs_hz", "order"), [(250, 4), (500, 4), (2000, 4), (360, 2), (500, 6)])
def test_high_and_low_pass_agree_with_scipy_within_2_microvolts(fs_hz, order):
    ecg = simulated(fs_hz, 60, wander_mv=0.5).ecg
    sections = signal.butter(order, 0.5, "high", fs=fs_hz, output="sos")
    taps = signal.firwin(2 * round(0.04 * fs_hz) + 1, 80, window="hamming", fs=fs_hz)
    passed = signal.sosfiltfilt(sections, ecg.samples.astype(float))
    expected = signal.convolve(passed, taps[None], mode="same")
    found = filtered(ecg, FilterSettings(mains="off", highpass_order=order))
    inner = slice(15 * fs_hz, -15 * fs_hz)
    np.testing.assert_allclose(found[:, inner], expected[:, inner], atol=0.002)


@pytest.mark.parametrize("fs_hz", [125, 128, 257.3, 1000])
@pytest.mark.parametrize("mains_hz", [49.8, 50, 60])
def test_mains_is_found_and_removed_to_a_fiftieth(fs_hz, mains_hz):
    result = filter_ecg(simulated(fs_hz, mains_mv=0.3, mains_hz=mains_hz).ecg, DEFAULT)
    assert (result.mains_hz, result.mains_found) == (round(mains_hz, -1), True)
    assert (result.ecg.samples - filtered(simulated(fs_hz).ecg, NO_NOTCH)).std() < 0.3 / 50


def test_mains_that_grows_and_fades_is_tracked():
    ecg = simulated().ecg
    time_s = np.arange(ecg.samples.shape[1]) / ecg.fs_hz
    hum = 0.1 * (1 + np.sin(2 * np.pi * time_s / 15)) * np.sin(2 * np.pi * 60 * time_s)
    left = filtered(with_lead(ecg, "II", lambda lead: lead + hum)) - filtered(ecg, NO_NOTCH)
    assert left[1].std() < 0.003


def test_a_qrs_does_not_ring_into_the_p_wave_as_it_does_through_a_linear_notch():
    truth = simulated(white_uv=2)
    plain = filtered(truth.ecg, NO_NOTCH)
    in_p = (500 * truth.p_onset_s[:, None] + np.arange(55)).astype(int)
    linear = signal.filtfilt(*signal.iirnotch(50, 10, fs=500), plain)
    assert np.abs(filtered(truth.ecg) - plain)[:, in_p].max() < 0.001
    assert np.abs(linear - plain)[:, in_p].max() > 0.002


def test_the_ends_of_ten_seconds_are_filtered_as_if_the_recording_went_on():
    ecg = simulated(duration_s=120, wander_mv=0.2).ecg
    whole, errors = filtered(ecg), []
    for first in range(5000, 50_000, 4321):
        part = filtered(Ecg(ecg.samples[:, first : first + 5000], 500, ecg.leads))
        errors.append((part - whole[:, first : first + 5000])[:, [150, -150]])
    assert np.sqrt(np.mean(np.square(errors))) < 0.01


def test_without_mains_the_notch_is_the_papers_and_none_is_reported():
    result = filter_ecg(simulated().ecg, DEFAULT)
    assert (result.mains_hz, result.mains_found, result.skipped) == (50, False, ())


def test_filters_above_the_nyquist_frequency_are_skipped_and_named():
    assert filter_ecg(simulated(128).ecg, DEFAULT).skipped == ("low-pass",)
    assert filter_ecg(simulated(100).ecg, DEFAULT).skipped == ("notch", "low-pass")


def test_missing_samples_stay_missing_and_spoil_no_others():
    ecg = simulated(mains_mv=0.1).ecg
    samples = ecg.samples + 40
    samples[:, [0, 1000, -1]] = np.nan
    samples[0, 7000:9000] = np.nan
    samples[0, 9000:] -= 80
    samples[2, 3000] = np.inf
    found = filtered(Ecg(samples, ecg.fs_hz, ecg.leads))
    np.testing.assert_array_equal(np.isnan(found), ~np.isfinite(samples))
    error = np.abs(found - filtered(ecg))
    assert np.nanmax(error[1:]) < 0.03
    assert np.nanmax(error[0]) < 0.15


@pytest.mark.parametrize("count", [0, 1, 2, 30])
def test_a_constant_of_any_length_becomes_zero(count):
    found = filtered(Ecg(np.full((1, count), 3.0), 500, ("II",)))
    np.testing.assert_allclose(found, np.zeros((1, count)), atol=1e-5)
