"""Step 1 of the AF paper: high-pass, low-pass and notch, all with zero phase."""

from dataclasses import dataclass, replace

import numpy as np
from numba import njit

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.signal.baseline import butterworth_highpass, subtract_baseline
from pwavedb.analysis.signal.ecg import Ecg
from pwavedb.analysis.signal.mains import find_mains, subtract_mains
from pwavedb.analysis.signal.settings import FilterSettings

__all__ = ["FilterSettings", "Filtered", "filter_ecg"]

# A Hamming window this long falls from pass to stop between 60 and 100 Hz.
LOWPASS_LENGTH_S = 0.08
# A shorter gap is bridged while filtering; a longer one splits the signal.
BRIDGED_GAP_S = 0.02


@dataclass(frozen=True)
class Filtered:
    """The filtered signal in float32, NaN where samples were missing.

    `mains_hz` is where the notch was put, and `mains_found` whether a sinusoid stood out there.
    `skipped` names the filters that were not applied: "low-pass", "notch".
    """

    ecg: Ecg
    mains_hz: float | None
    skipped: tuple[str, ...] = ()
    mains_found: bool = False


def filter_ecg(ecg: Ecg, settings: FilterSettings) -> Filtered:
    """Apply the filters of the AF paper.

    Departures: every filter has zero phase; the notch goes to 50 or 60 Hz, whichever is found; a
    filter at or above the Nyquist frequency is skipped.
    """
    samples = np.array(ecg.samples, dtype=np.float32, order="C")
    nyquist_hz = ecg.fs_hz / 2
    skipped = []

    wanted = (50.0, 60.0) if settings.mains == "auto" else (settings.mains,)
    candidates = tuple(float(hz) for hz in wanted if hz != "off" and hz < nyquist_hz)
    mains_hz = found_hz = None
    if candidates and samples.size:
        found_hz = find_mains(samples, ecg.fs_hz, candidates)
        mains_hz = found_hz or candidates[0]
        subtract_mains(samples, ecg.fs_hz, mains_hz)
    else:
        skipped.append("notch")

    taps = np.ones(1, np.float32)
    if settings.lowpass_hz < nyquist_hz:
        taps = hamming_lowpass(settings.lowpass_hz, ecg.fs_hz)
    else:
        skipped.append("low-pass")
    sections, block = butterworth_highpass(settings.highpass_hz, settings.highpass_order, ecg.fs_hz)
    bridge = max(1, round(BRIDGED_GAP_S * ecg.fs_hz))
    _band_pass(samples, np.ascontiguousarray(sections), block, taps, bridge)
    return Filtered(replace(ecg, samples=samples), mains_hz, tuple(skipped), found_hz is not None)


def hamming_lowpass(cutoff_hz: float, fs_hz: float) -> Floats:
    """Taps of a windowed-sinc filter, odd in number, with a gain of 1 at 0 Hz."""
    half = round(LOWPASS_LENGTH_S * fs_hz / 2)
    taps = np.sinc(2 * cutoff_hz / fs_hz * np.arange(-half, half + 1)) * np.hamming(2 * half + 1)
    return np.asarray(taps / taps.sum(), dtype=np.float32)


@njit(cache=True)
def _band_pass(samples: Floats, sections: Floats, block: int, taps: Floats, bridge: int) -> None:
    count = samples.shape[1]
    scratch = np.empty(count + len(taps), np.float32)
    for lead in range(len(samples)):
        row = samples[lead]
        missing = 0
        for i in range(count):
            missing += not abs(row[i]) < np.inf
        if missing == 0:
            _filter_run(row, scratch, sections, block, taps)
            continue
        present = np.isfinite(row)
        start = last = -1
        for i in range(count + 1):
            if i < count and not present[i]:
                continue
            if start >= 0 and (i == count or i - last - 1 > bridge):
                _filter_run(row[start : last + 1], scratch, sections, block, taps)
                start = -1
            if start < 0:
                start = i
            else:
                for j in range(last + 1, i):
                    row[j] = row[last] + (row[i] - row[last]) * (j - last) / (i - last)
            last = i
        for i in range(count):
            if not present[i]:
                row[i] = np.nan


@njit(cache=True)
def _filter_run(run: Floats, padded: Floats, sections: Floats, block: int, taps: Floats) -> None:
    """Filter in place. For the low-pass the ends are mirrored, so that a cut QRS makes no step."""
    count, half = len(run), len(taps) // 2
    if count == 0:
        return
    subtract_baseline(run, sections, block)
    middle = padded[half:]
    for i in range(count):
        middle[i] = run[i]
    for i in range(half):
        padded[half - 1 - i] = padded[half + i]
        padded[half + count + i] = padded[half + count - 1 - i]
    _convolve(padded, taps, run)


@njit(cache=True, fastmath={"contract"})
def _convolve(signal: Floats, taps: Floats, out: Floats) -> None:
    """A symmetric FIR filter, in pieces that stay in the processor's cache."""
    half = len(taps) // 2
    for start in range(0, len(out), 2048):
        piece = out[start : start + 2048]
        centre = signal[start + half :]
        for i in range(len(piece)):
            piece[i] = taps[half] * centre[i]
        for k in range(half):
            tap, early, late = taps[k], signal[start + k :], signal[start + 2 * half - k :]
            for i in range(len(piece)):
                piece[i] += tap * (early[i] + late[i])
