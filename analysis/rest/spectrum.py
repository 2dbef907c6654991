"""Frequency-domain HRV: a cubic spline through the normal intervals, and Welch's method."""

from dataclasses import dataclass

import numpy as np

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.kernels import kernel
from pwavedb.analysis.rest.summaries import Measured

RESAMPLING_HZ = 4.0
# The spline bridges an ectopic beat, but no longer hole, and no gap in the signal.
MAX_HOLE_S = 4.0
MIN_COVERAGE = 0.85


@dataclass(frozen=True)
class Band:
    """The usual limits, and 90 % of the usual shortest recording: 5, 2 and 1 minutes."""

    low_hz: float
    high_hz: float
    segment_s: float


VLF, LF, HF = Band(0.0033, 0.04, 270), Band(0.04, 0.15, 108), Band(0.15, 0.4, 54)


def frequency_domain(r_s: Floats, normal_ms: Floats, rr_ms: Floats) -> dict[str, Measured]:
    """Band powers in ms², and LF/HF. `rr_ms` is NaN across gaps, `normal_ms` also if abnormal."""
    normal = normal_ms == normal_ms
    times_s, values_ms = r_s[normal], normal_ms[normal]
    gaps = np.cumsum(rr_ms != rr_ms)[normal]
    breaks = np.flatnonzero((np.diff(times_s) > MAX_HOLE_S) | (np.diff(gaps) > 0)) + 1
    runs = [
        (times_s[start:stop], values_ms[start:stop])
        for start, stop in zip([0, *breaks], [*breaks, len(times_s)], strict=True)
        if stop > start and times_s[stop - 1] - times_s[start] >= HF.segment_s
    ]
    middle = _welch(runs, LF.segment_s)
    lf = _power(middle, LF)
    hf = _power(middle or _welch(runs, HF.segment_s), HF)
    ratio = lf
    if isinstance(lf, float) and isinstance(hf, float):
        ratio = lf / hf if hf > 1e-6 else "there is no power in the HF band"
    return {"vlf": _power(_welch(runs, VLF.segment_s), VLF), "lf": lf, "hf": hf, "lf_hf": ratio}


def _power(spectrum: tuple[Floats, Floats] | None, band: Band) -> Measured:
    if spectrum is None:
        return f"the band needs {band.segment_s:g} s of nearly unbroken sinus rhythm"
    centres_hz, powers = spectrum
    step_hz = centres_hz[1]
    low, high = np.interp([band.low_hz, band.high_hz], centres_hz + step_hz / 2, np.cumsum(powers))
    return float(high - low)


def _welch(runs: list[tuple[Floats, Floats]], segment_s: float) -> tuple[Floats, Floats] | None:
    """Frequencies and the mean power at each, of detrended, Hann-tapered, overlapping segments."""
    count = round(segment_s * RESAMPLING_HZ)
    segments = []
    for times_s, values_ms in runs:
        spare_s = times_s[-1] - times_s[0] - segment_s
        if spare_s < 0:
            continue
        starts_s = times_s[0] + np.linspace(0, spare_s, 1 + int(np.ceil(2 * spare_s / segment_s)))
        covered_s = np.cumsum(values_ms) / 1000
        before, after = np.interp([starts_s, starts_s + segment_s], times_s, covered_s)
        starts_s = starts_s[after - before >= MIN_COVERAGE * segment_s]
        grid_s = starts_s[:, None] + np.arange(count) / RESAMPLING_HZ
        segments.append(cubic_spline(times_s, values_ms, grid_s))
    if not sum(map(len, segments)):
        return None
    stacked, ramp = np.concatenate(segments), np.linspace(-1, 1, count)
    stacked -= stacked.mean(axis=1, keepdims=True) + np.outer(stacked @ ramp / (ramp @ ramp), ramp)
    taper = np.hanning(count)
    powers = (np.abs(np.fft.rfft(stacked * taper)) ** 2).mean(axis=0) * 2 / (count * taper @ taper)
    return np.fft.rfftfreq(count, 1 / RESAMPLING_HZ), powers


def cubic_spline(knots: Floats, values: Floats, at: Floats) -> Floats:
    """The natural cubic spline. Importing SciPy's would take longer than analysing a recording."""
    widths = np.diff(knots)
    curvature = _curvatures(widths, np.diff(values) / widths)
    left = np.clip(np.searchsorted(knots, at) - 1, 0, len(widths) - 1)
    after = (at - knots[left]) / widths[left]
    before = 1 - after
    bend = (1 + before) * curvature[left] + (1 + after) * curvature[left + 1]
    line = before * values[left] + after * values[left + 1]
    return np.asarray(line - before * after * bend * widths[left] ** 2 / 6)


@kernel()
def _curvatures(widths: Floats, slopes: Floats) -> Floats:
    """Solve the spline's tridiagonal system."""
    curvature, upper = np.zeros(len(widths) + 1), np.zeros(len(widths) + 1)
    for i in range(1, len(widths)):
        pivot = 2 * (widths[i - 1] + widths[i]) - widths[i - 1] * upper[i - 1]
        upper[i] = widths[i] / pivot
        curvature[i] = (6 * (slopes[i] - slopes[i - 1]) - widths[i - 1] * curvature[i - 1]) / pivot
    for i in range(len(widths) - 1, 0, -1):
        curvature[i] -= upper[i] * curvature[i + 1]
    return curvature
