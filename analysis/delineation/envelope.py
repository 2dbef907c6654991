"""The QRS energy of each lead, and its local levels of signal and noise."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from pwavedb.analysis.arrays import Bools, Floats
from pwavedb.analysis.delineation.working import RATE_HZ, Working

STRIDE = 2
ENVELOPE_HZ = RATE_HZ / STRIDE
BLOCK = 32  # Envelope samples, 256 ms: levels are kept for blocks, not samples.
# A QRS has most of its energy from 8 to 25 Hz; T waves lie below and muscle noise above.
BAND_CENTRE_HZ = 15.0
BAND_SD_S = 0.018
SMOOTHING_S = 0.1
# The tallest peak within this many blocks on either side is a QRS, down to 30 bpm.
PEAK_REACH = 4
LEVEL_REACH = 24
NOISE_REACH = 2
# In a pause the level may sink no further than this share of the lead's usual level.
LEVEL_FLOOR = 0.3


@dataclass(frozen=True)
class Envelopes:
    """`energy` is (lead, sample) at ENVELOPE_HZ; `level` and `noise` are (lead, block)."""

    energy: Floats
    level: Floats
    noise: Floats


def qrs_envelopes(working: Working, leads: list[int]) -> Envelopes:
    time_s = np.arange(-7, 8) / ENVELOPE_HZ
    window = np.exp(-0.5 * (time_s / BAND_SD_S) ** 2)
    wave = np.cos(2 * np.pi * BAND_CENTRE_HZ * time_s)
    band = window * (wave - wave @ window / window.sum())
    smoothing = np.hanning(round(SMOOTHING_S * ENVELOPE_HZ) // 2 * 2 + 3)[1:-1]
    band, smoothing = band.astype(np.float32), (smoothing / smoothing.sum()).astype(np.float32)
    energy = np.empty((len(leads), working.length // STRIDE), np.float32)
    level = np.empty((len(leads), -(-energy.shape[1] // BLOCK)), np.float32)
    noise = np.empty_like(level)
    for row, lead in enumerate(leads):
        _energy(working.samples[lead], band, smoothing, energy[row])
        _levels(energy[row], working.missing[lead], level[row], noise[row])
    return Envelopes(energy, level, noise)


@njit(cache=True, fastmath=True)
def _convolve(padded: Floats, taps: Floats, out: Floats) -> None:
    out[:] = 0
    for k in range(len(taps)):
        shifted, tap = padded[k : k + len(out)], taps[k]
        for i in range(len(out)):
            out[i] += tap * shifted[i]


@njit(cache=True, fastmath=True)
def _energy(values: Floats, band: Floats, smoothing: Floats, out: Floats) -> None:
    n, half = len(out), len(band) // 2
    padded = np.empty(n + 2 * half, np.float32)
    inner = padded[half : half + n]
    for i in range(n):
        inner[i] = values[2 * i] + values[2 * i + 1]
    padded[:half], padded[half + n :] = inner[0], inner[-1]
    _convolve(padded, band, out)
    padded[:] = 0
    inner = padded[len(smoothing) // 2 :]
    for i in range(n):
        inner[i] = out[i] * out[i]
    _convolve(padded, smoothing, out)
    for i in range(n):
        out[i] = np.sqrt(out[i])


@njit(cache=True)
def _levels(energy: Floats, missing: Bools, level: Floats, noise: Floats) -> None:
    """A block with no samples gets infinite noise, and takes no part in its neighbours' levels."""
    blocks = len(level)
    highest, lowest = np.zeros(blocks, np.float32), np.zeros(blocks, np.float32)
    present = np.zeros(blocks, np.bool_)
    for b in range(blocks):
        part = energy[b * BLOCK : (b + 1) * BLOCK]
        high, low = part[0], part[0]
        for value in part:
            high, low = max(high, value), min(low, value)
        highest[b], lowest[b] = high, low
        present[b] = not missing[b * BLOCK * STRIDE : (b + 1) * BLOCK * STRIDE].all()
    kept = np.flatnonzero(present)
    level[:], noise[:] = 1.0, np.inf
    if not len(kept):
        return
    highest, lowest = highest[kept], lowest[kept]
    peaks = np.empty(len(kept), np.float32)
    for i in range(len(kept)):
        peaks[i] = highest[max(i - PEAK_REACH, 0) : i + PEAK_REACH + 1].max()
    floor = max(LEVEL_FLOOR * np.median(peaks), 1e-4 * peaks.max(), 1e-30)
    local = floor
    for i, b in enumerate(kept):
        if i % PEAK_REACH == 0:
            local = np.median(peaks[max(i - LEVEL_REACH, 0) : i + LEVEL_REACH + PEAK_REACH : 2])
        level[b] = max(local, floor)
        noise[b] = lowest[max(i - NOISE_REACH, 0) : i + NOISE_REACH + 1].mean()
