"""The time of R, to a fraction of a sample."""

from functools import lru_cache

import numpy as np

from pwavedb.analysis.arrays import Floats, Ints
from pwavedb.analysis.delineation.windows import refine_peaks
from pwavedb.analysis.kernels import kernel

# The heart-period paper's filters. It gives no width for the notches.
LOWPASS_HZ, LOWPASS_ORDER = 120.0, 3
NOTCH_ORDER, NOTCH_WIDTH_HZ = 4, 4.0
KERNEL_REACH_S = 0.6
GRID_HZ = 1000.0
SEARCH_S = 0.012


def refine_r(lead: Floats, fs_hz: float, mains_hz: float, rough_s: Floats, signs: Floats) -> Floats:
    """Filter the original lead anew and take the peak of each QRS (heart-period paper).

    Departures: the filters have zero phase, and the notches follow the mains that was found. The
    peak is the dominant deflection, upward or downward as `signs` says. It is sought within 12 ms
    of where the averaged beat has it, so that it cannot jump between two peaks of one QRS, and is
    interpolated between samples.
    """
    kernels = _kernels(fs_hz, mains_hz)
    grid_hz = fs_hz * len(kernels)
    reach = round(SEARCH_S * grid_hz)
    first = np.round(rough_s * grid_hz).astype(np.int64) - reach
    curves = _filter_near(np.ascontiguousarray(lead), kernels, first, 2 * reach + 1)
    curves *= signs[:, None]
    top = curves.argmax(axis=1)
    inside = (top > 0) & (top < 2 * reach)
    return np.where(inside, (first + refine_peaks(curves, top)) / grid_hz, rough_s)


@lru_cache(maxsize=8)
def _kernels(fs_hz: float, mains_hz: float) -> Floats:
    """The Butterworth filters run both ways, as one kernel for each fraction of a sample."""
    reach, phases = round(KERNEL_REACH_S * fs_hz), int(np.ceil(GRID_HZ / fs_hz))
    size = 8 * reach
    hz = np.fft.rfftfreq(size, 1 / fs_hz)
    gain = 1 / (1 + (hz / LOWPASS_HZ) ** (2 * LOWPASS_ORDER))
    for centre_hz in (mains_hz, 2 * mains_hz):
        distance = (hz**2 - centre_hz**2) ** NOTCH_ORDER
        gain *= distance / (distance + (NOTCH_WIDTH_HZ * hz) ** NOTCH_ORDER)
    # Interpolation rings unless the response has died away by the Nyquist frequency.
    gain *= np.sin(np.pi / 2 * np.minimum((1 - 2 * hz / fs_hz) / 0.2, 1)) ** 2
    delays = np.arange(phases)[:, None] / phases + reach
    kernels = np.fft.irfft(gain * np.exp(-2j * np.pi * hz / fs_hz * delays), size)
    kernels = kernels[:, : 2 * reach + 1]
    return np.asarray(kernels / kernels.sum(axis=1, keepdims=True), dtype=np.float32)


@kernel(fastmath={"reassoc", "contract"})
def _filter_near(lead: Floats, kernels: Floats, first: Ints, count: int) -> Floats:
    phases, taps = kernels.shape
    curves = np.empty((len(first), count))
    piece = np.empty(taps + count // phases + 2, np.float32)
    for beat in range(len(first)):
        start = first[beat] // phases - taps // 2
        _copy_piece(lead, start, piece)
        for point in range(count):
            whole, phase = divmod(first[beat] + point, phases)
            weights, values = kernels[phase], piece[whole - taps // 2 - start :]
            total = np.float32(0)
            for i in range(taps):
                total += weights[i] * values[i]
            curves[beat, point] = total
    return curves


@kernel()
def _copy_piece(lead: Floats, start: int, piece: Floats) -> None:
    """Copy from the middle outwards, holding the last value where samples are missing."""
    middle = len(piece) // 2
    origin = lead[min(max(start + middle, 0), len(lead) - 1)]
    if not np.isfinite(origin):
        origin = 0
    for step, stop in ((1, len(piece)), (-1, -1)):
        held = 0.0
        for i in range(middle, stop, step):
            if 0 <= start + i < len(lead) and np.isfinite(lead[start + i]):
                held = lead[start + i] - origin
            piece[i] = held
