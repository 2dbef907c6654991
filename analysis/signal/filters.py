"""Step 1 of the AF paper: high-pass, low-pass and notch, all with zero phase."""

from dataclasses import dataclass, replace

import numpy as np
from numba import njit

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.signal.ecg import Ecg
from pwavedb.analysis.signal.mains import find_mains, subtract_mains
from pwavedb.analysis.signal.settings import FilterSettings

__all__ = ["FilterSettings", "Filtered", "filter_ecg"]

# A Hamming window this long falls from pass to stop between 60 and 100 Hz.
LOWPASS_LENGTH_S = 0.08
# The high-pass has settled after this many periods of its cut-off.
SETTLING_PERIODS = 1.5
# The baseline is computed at this multiple of the cut-off. That errs by about 1 µV in 1 mV.
BASELINE_OVERSAMPLING = 60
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
    block = max(1, int(ecg.fs_hz / (BASELINE_OVERSAMPLING * settings.highpass_hz)))
    sections = butterworth_highpass(
        settings.highpass_hz, settings.highpass_order, ecg.fs_hz / block
    )
    padding = round(SETTLING_PERIODS / settings.highpass_hz * ecg.fs_hz)
    _band_pass(samples, sections, block, taps, padding, max(1, round(BRIDGED_GAP_S * ecg.fs_hz)))
    return Filtered(replace(ecg, samples=samples), mains_hz, tuple(skipped), found_hz is not None)


def butterworth_highpass(cutoff_hz: float, order: int, fs_hz: float) -> Floats:
    """Rows (gain, a1, a2) of the sections gain (1 - 1/z)^2 / (1 + a1/z + a2/z^2)."""
    k = np.tan(np.pi * cutoff_hz / fs_hz)
    damping = 2 * np.sin(np.pi * (2 * np.arange(order // 2) + 1) / (2 * order))
    gain = 1 / (1 + damping * k + k * k)
    return np.column_stack([gain, 2 * (k * k - 1) * gain, (1 - damping * k + k * k) * gain])


def hamming_lowpass(cutoff_hz: float, fs_hz: float) -> Floats:
    """Taps of a windowed-sinc filter, odd in number, with a gain of 1 at 0 Hz."""
    half = round(LOWPASS_LENGTH_S * fs_hz / 2)
    taps = np.sinc(2 * cutoff_hz / fs_hz * np.arange(-half, half + 1)) * np.hamming(2 * half + 1)
    return np.asarray(taps / taps.sum(), dtype=np.float32)


@njit(cache=True)
def _band_pass(
    samples: Floats, sections: Floats, block: int, taps: Floats, padding: int, bridge: int
) -> None:
    count = samples.shape[1]
    padding = max(padding, len(taps) + 2 * block)
    scratch = np.empty(count + 2 * padding, np.float32)
    for lead in range(len(samples)):
        row = samples[lead]
        missing = 0
        for i in range(count):
            missing += not abs(row[i]) < np.inf
        if missing == 0:
            _filter_run(row, scratch, sections, block, taps, padding)
            continue
        present = np.isfinite(row)
        start = last = -1
        for i in range(count + 1):
            if i < count and not present[i]:
                continue
            if start >= 0 and (i == count or i - last - 1 > bridge):
                _filter_run(row[start : last + 1], scratch, sections, block, taps, padding)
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
def _filter_run(
    run: Floats, scratch: Floats, sections: Floats, block: int, taps: Floats, padding: int
) -> None:
    """Filter in place. The ends are mirrored: a QRS cut by the edge then causes no step."""
    count = len(run)
    if count == 0:
        return
    padding = max(min(padding, 4 * count), len(taps) + 2 * block)
    padded = scratch[: count + 2 * padding]
    middle = padded[padding:]
    for i in range(count):
        middle[i] = run[i]
    for i in range(padding):
        padded[padding - 1 - i] = padded[padding + i]
        padded[padding + count + i] = padded[padding + count - 1 - i]
    _subtract_baseline(padded, sections, block, padding // (3 * block) + 1)
    _convolve(padded[padding - len(taps) // 2 :], taps, run)


@njit(cache=True, fastmath={"reassoc", "contract"})
def _subtract_baseline(signal: Floats, sections: Floats, block: int, lead_in: int) -> None:
    """The high-pass. What it removes is slow, and so is computed from the means of blocks."""
    count = len(signal) // block
    means, passed = np.empty(count), np.empty(count)
    for index in range(count):
        total, first = np.float32(0), np.uint64(index * block)
        for i in range(block):
            total += signal[first + np.uint64(i)]
        means[index] = passed[index] = total / block
    for section in range(len(sections)):
        for direction in (1, -1):
            _second_order_highpass(passed[::direction], sections[section], lead_in)
    # Between the centres of two blocks the baseline is a straight line.
    ramp = np.empty(block, np.float32)
    for i in range(block):
        ramp[i] = (i + block // 2 - (block - 1) / 2) / block
    for index in range(count - 1):
        level = means[index] - passed[index]
        rise = np.float32(means[index + 1] - passed[index + 1] - level)
        first = np.uint64(index * block + block // 2)
        for i in range(block):
            signal[first + np.uint64(i)] -= np.float32(level) + rise * ramp[i]


@njit(cache=True, fastmath={"contract"})
def _second_order_highpass(signal: Floats, section: Floats, lead_in: int) -> None:
    """Start as if the signal had always been at the mean of its first `lead_in` samples."""
    gain, a1, a2 = section[0], section[1], section[2]
    x1 = y1 = y2 = 0.0
    for i in range(lead_in):
        x1 += signal[i] / lead_in
    x2 = x1
    for i in range(len(signal)):
        x = signal[i]
        y = (gain * (x + x2 - 2 * x1) - a2 * y2) - a1 * y1
        x2, x1, y2, y1 = x1, x, y1, y
        signal[i] = y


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
