"""Step 1 of the AF paper: high-pass, low-pass and notch, all with zero phase."""

from dataclasses import dataclass, replace

import numpy as np

from pwavedb.analysis.arrays import Floats, Ints
from pwavedb.analysis.kernels import kernel
from pwavedb.analysis.signal.baseline import butterworth_highpass, subtract_baseline
from pwavedb.analysis.signal.ecg import Ecg
from pwavedb.analysis.signal.mains import find_mains, subtract_mains
from pwavedb.analysis.signal.settings import FilterSettings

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
    for row in samples:
        missing = np.flatnonzero(~np.isfinite(row))
        for run in _bridged_runs(row, missing, bridge):
            subtract_baseline(run, sections, block)
            _convolve(run, taps)
        row[missing] = np.nan
    return Filtered(replace(ecg, samples=samples), mains_hz, tuple(skipped), found_hz is not None)


def hamming_lowpass(cutoff_hz: float, fs_hz: float) -> Floats:
    """Taps of a windowed-sinc filter, odd in number, with a gain of 1 at 0 Hz."""
    half = round(LOWPASS_LENGTH_S * fs_hz / 2)
    taps = np.sinc(2 * cutoff_hz / fs_hz * np.arange(-half, half + 1)) * np.hamming(2 * half + 1)
    return np.asarray(taps / taps.sum(), dtype=np.float32)


def _bridged_runs(row: Floats, missing: Ints, bridge: int) -> list[Floats]:
    """Fill the gaps with straight lines; return views of the parts between the longer gaps."""
    if len(missing) in (0, len(row)):
        return [row] if len(missing) < len(row) else []
    present = np.flatnonzero(np.isfinite(row))
    row[missing] = np.interp(missing, present, row[present])
    ends = np.flatnonzero(np.diff(present) > bridge + 1)
    firsts, lasts = present[np.append(0, ends + 1)], present[np.append(ends, -1)]
    return [row[first : last + 1] for first, last in zip(firsts, lasts, strict=True)]


@kernel(fastmath={"contract"})
def _convolve(run: Floats, taps: Floats) -> None:
    """A symmetric FIR filter, in place. The ends are mirrored, so that a cut QRS makes no step."""
    count, half = len(run), len(taps) // 2
    padded = np.empty(count + 2 * half, np.float32)
    middle = padded[half:]
    for i in range(count):
        middle[i] = run[i]
    for i in range(half):
        padded[half - 1 - i] = padded[half + i]
        padded[half + count + i] = padded[half + count - 1 - i]
    # Pieces that stay in the processor's cache.
    for start in range(0, count, 2048):
        piece, centre = run[start : start + 2048], padded[start + half :]
        for i in range(len(piece)):
            piece[i] = taps[half] * centre[i]
        for k in range(half):
            tap, early, late = taps[k], padded[start + k :], padded[start + 2 * half - k :]
            for i in range(len(piece)):
                piece[i] += tap * (early[i] + late[i])
