"""Heart period from R peaks, P onsets and intracardiac onsets (Nagy and Jobbágy).

A series has a value for each beat: its interval in ms, or NaN where that is not a normal one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pwavedb.analysis import references
from pwavedb.analysis.arrays import Bools, Floats, median, medians, rms, steps
from pwavedb.analysis.delineation.beats import NOISE
from pwavedb.analysis.errors import Measured, UnmeasurableError
from pwavedb.analysis.features.family import AnalysedRecording, Feature, FeatureFamily, Found
from pwavedb.analysis.features.recording import P_ON_T, RestRecording
from pwavedb.analysis.p_wave.rows import OK, OUTSIDE_REST
from pwavedb.analysis.signal.ecg import ALL_LEADS

MIN_RATE_INTERVALS = 2
SERIES_PAIRS = (("rr", "pp"), ("rr", "egm"), ("pp", "egm"))
STATISTICS = ("rmssd", "sdnn", "pnn0_20", "pnn20_50", "pnn50")
DIFFERENCES = ("rms", *STATISTICS)
# Beyond these multiples of its neighbours, an interval hides a missed, blocked or false beat.
NORMAL_RATIOS = (0.6, 1.6)
# A run of 2:1 block sets its own median, so it is found by a lasting step of this ratio at an end.
DOUBLING = 1.8
# A step from a shorter interval is more likely the end of a tachycardia, and the run is sinus.
SHORTEST_CONDUCTED_MS = 500.0
# An atrial ectopic beat can look like a sinus beat. It is early by this share of the interval and
# by this many times the usual change, and a long interval follows. Chosen on MIT-BIH's labels.
EARLY_SHARE, EARLY_CHANGES = 0.1, 5.0
NEIGHBOURS = 5
MIN_TREND_S, MIN_TREND_BEATS = 30.0, 20

RESAMPLING_HZ = 4.0
# The spline bridges an ectopic beat, but no longer hole, and no gap in the signal.
MAX_HOLE_S = 4.0
MIN_COVERAGE = 0.85
SEGMENTS_AT_ONCE = 500

_SERIES = {
    "rr": ("RR", "R to R"),
    "pp": ("PP", "P onset to P onset"),
    "egm": ("intracardiac", "intracardiac onset to onset"),
}
_METHODS = {
    "rr": "",
    "pp": "Heart period was also taken from P onsets.",
    "egm": "Heart period was also taken from atrial onsets on a catheter.",
}
_WELCH = "Spectra of the RR intervals were estimated by Welch's method."
_STATISTICS = {
    "rmssd": ("RMSSD", "ms", "Root mean square of the successive differences"),
    "sdnn": ("SDNN", "ms", "Sample standard deviation"),
    "pnn0_20": ("pNN0_20", "%", "Share of absolute successive differences up to 20 ms"),
    "pnn20_50": ("pNN20_50", "%", "Share of absolute successive differences over 20, up to 50 ms"),
    "pnn50": ("pNN50", "%", "Share of absolute successive differences over 50 ms"),
}


def _time_domain() -> list[Feature]:
    entries = []
    for series, (short, long) in _SERIES.items():
        for statistic, (label, unit, text) in _STATISTICS.items():
            definition = f"{text}, of the normal intervals from {long}."
            name = f"{series}_{statistic}"
            label = f"{label} of {short}"
            entries.append(Feature(name, label, unit, definition, methods=_METHODS[series]))
    for first, second in SERIES_PAIRS:
        name, pair = f"{first}_minus_{second}", f"{_SERIES[first][0]} minus {_SERIES[second][0]}"
        definition = f"Root mean square of {pair}, interval by interval."
        own = partial(Feature, methods=_METHODS[second])
        entries.append(own(f"{name}_rms", f"RMS of {pair}", "ms", definition))
        for statistic, (label, unit, _) in _STATISTICS.items():
            definition = f"{first}_{statistic} minus {second}_{statistic}, on the beats of both."
            entries.append(own(f"{name}_{statistic}", f"{label}, {pair}", unit, definition))
    return entries


FEATURES = (
    Feature(
        "heart_rate",
        "Heart rate",
        "bpm",
        "From the mean normal RR interval. Without normal intervals, as in AF, from all intervals.",
    ),
    *_time_domain(),
    Feature(
        "rr_vlf",
        "VLF power",
        "ms²",
        "Power of the normal RR intervals from 0.0033 to 0.04 Hz, in segments of 270 s.",
        methods=_WELCH,
    ),
    Feature(
        "rr_lf",
        "LF power",
        "ms²",
        "Power of the normal RR intervals from 0.04 to 0.15 Hz, in segments of 108 s.",
        methods=_WELCH,
    ),
    Feature(
        "rr_hf",
        "HF power",
        "ms²",
        "Power of the normal RR intervals from 0.15 to 0.4 Hz, in segments of 108 s, else 54 s.",
        methods=_WELCH,
    ),
    Feature("rr_lf_hf", "LF/HF", "ratio", "LF power over HF power.", methods=_WELCH),
    Feature("p_to_r", "P peak to R peak", "ms", "The median over the kept beats."),
    Feature(
        "p_to_r_trend",
        "Trend of P peak to R peak",
        "ms/min",
        "Least-squares slope of the interval from P peak to R peak over time.",
    ),
    Feature(
        "p_to_r_range",
        "Range of P peak to R peak",
        "ms",
        "From the 5th to the 95th percentile of the interval from P peak to R peak.",
    ),
)


def _heart_rate(recording: RestRecording) -> Found:
    """From the normal intervals; where there are too few, as in AF, from all that can be read."""
    beats = recording.beats
    intervals_ms = beats.rr_ms[beats.normal_interval]
    if len(intervals_ms) < MIN_RATE_INTERVALS:
        readable = (beats.status != NOISE) & (beats.status != OUTSIDE_REST)
        intervals_ms = beats.rr_ms[readable & np.roll(readable, 1) & np.isfinite(beats.rr_ms)]
    if len(intervals_ms) >= MIN_RATE_INTERVALS:
        yield "heart_rate", ALL_LEADS, 60_000 / float(intervals_ms.mean())
    elif recording.no_sinus_reason is None:
        yield "heart_rate", ALL_LEADS, f"fewer than {MIN_RATE_INTERVALS} intervals between beats"


def compute(analysed: AnalysedRecording) -> Found:
    recording, settings = analysed.rest, analysed.settings.heart_period
    yield from _heart_rate(recording)
    recording.require_sinus()
    timing_error_ms = recording.p_timing_error_ms
    beats, minimum = recording.beats, settings.min_differences
    normal = np.where(beats.normal_interval, 1.0, np.nan)
    series_ms = {
        "rr": normal * beats.rr_ms,
        "pp": normal * beats.pp_ms,
        "egm": normal * beats.egm_ms,
    }
    reasons: dict[str, str] = {}
    limit_ms = settings.max_p_timing_error_ms
    if isinstance(timing_error_ms, float) and timing_error_ms > limit_ms:
        reasons["pp"] = f"noise blurs the time of each P wave by more than {limit_ms:g} ms"
    if recording.p_rides_on_t:
        reasons["pp"] = P_ON_T
    if recording.main.catheter.reason and np.isnan(beats.egm_ms).all():
        reasons["egm"] = recording.main.catheter.reason

    values: dict[str, dict[str, Measured]] = {}
    for name, series in series_ms.items():
        if name in reasons:
            values[name] = dict.fromkeys(STATISTICS, reasons[name])
        else:
            values[name] = time_domain(series, minimum)
    for first, second in SERIES_PAIRS:
        if reason := reasons.get(second) or reasons.get(first):
            differences: dict[str, Measured] = dict.fromkeys(DIFFERENCES, reason)
        else:
            differences = series_differences(series_ms[first], series_ms[second], minimum)
        values[f"{first}_minus_{second}"] = differences
    values["rr"] |= frequency_domain(beats.r_s, series_ms["rr"], beats.rr_ms)
    for prefix, statistics in values.items():
        yield from ((f"{prefix}_{name}", ALL_LEADS, value) for name, value in statistics.items())

    if recording.p_rides_on_t:
        raise UnmeasurableError(P_ON_T)
    ok = beats.status == OK
    course = p_to_r_course(beats.r_s[ok], beats.p_to_r_ms[ok])
    yield from ((name, ALL_LEADS, value) for name, value in course.items())


def normal_intervals(rr_ms: Floats, ok: Bools) -> Bools:
    """Intervals between two kept beats, but for pauses, 2:1 block and slightly early beats.

    The paper needs no such rule, as its subjects had no arrhythmia.
    """
    if len(ok) == 0:
        return ok
    candidates = np.where(ok & np.roll(ok, 1), rr_ms, np.nan)
    blocked = _after_doubling(rr_ms, candidates)
    candidates[blocked | _after_doubling(rr_ms[::-1], candidates[::-1])[::-1]] = np.nan
    usual = _running_median(candidates, NEIGHBOURS)
    normal = (candidates > NORMAL_RATIOS[0] * usual) & (candidates < NORMAL_RATIOS[1] * usual)
    usual_change = _running_median(np.abs(steps(candidates)), 3 * NEIGHBOURS)
    limit = np.fmax(EARLY_SHARE * usual, EARLY_CHANGES * usual_change)
    sudden = (usual - candidates > limit) & ~(steps(candidates) > -limit)
    early = sudden & (np.append(rr_ms[1:], np.nan) > usual)
    return np.asarray(normal & ~early & ~np.roll(early, 1))


def _after_doubling(rr_ms: Floats, kept_ms: Floats) -> Bools:
    """The runs of 2:1 block that begin within the series, after two intervals of kept beats.

    Beats in a run need not be kept, as the slower rate often changes the first ones' shape.
    """
    cycle_ms, earlier_ms = (np.append([np.nan] * back, kept_ms)[:-back] for back in (1, 2))
    level_ms = np.append(_running_median(rr_ms, 1)[1:], np.nan)
    long_ms = np.minimum(rr_ms, level_ms)
    blocked = (long_ms > DOUBLING * cycle_ms) & (long_ms > NORMAL_RATIOS[1] * earlier_ms)
    for start in np.flatnonzero(blocked & (cycle_ms >= SHORTEST_CONDUCTED_MS)).tolist():
        length = (level_ms[start:] > NORMAL_RATIOS[1] * cycle_ms[start]).argmin()
        blocked[start : start + 1 + length] = True
    return np.asarray(blocked)


def _running_median(values: Floats, reach: int) -> Floats:
    padded = np.concatenate([np.full(reach, np.nan), values, np.full(reach, np.nan)])
    return medians(padded[np.arange(len(values))[:, None] + np.arange(2 * reach + 1)])


def time_domain(series_ms: Floats, min_differences: int) -> dict[str, Measured]:
    """RMSSD, SDNN, and the shares of successive differences up to 20, up to 50 and over 50 ms."""
    # Rounded, so that a difference of just 20 ms is not pushed over by floating-point error.
    changes = np.abs(steps(series_ms)).round(6)
    changes = changes[changes == changes]
    if len(changes) < min_differences:
        reason = f"fewer than {min_differences} successive differences of normal intervals"
        return dict.fromkeys(STATISTICS, reason)
    intervals = series_ms[series_ms == series_ms]
    deviations = intervals - intervals.mean()
    small, large = int((changes <= 20).sum()), int((changes > 50).sum())
    return {
        "rmssd": float(rms(changes)),
        "sdnn": float(np.sqrt(deviations @ deviations / (len(intervals) - 1))),
        "pnn0_20": 100 * small / len(changes),
        "pnn20_50": 100 * (len(changes) - small - large) / len(changes),
        "pnn50": 100 * large / len(changes),
    }


def series_differences(first_ms: Floats, second_ms: Floats, minimum: int) -> dict[str, Measured]:
    """The RMS of first - second, and that difference of each statistic, on the beats of both."""
    shared = np.isfinite(first_ms + second_ms)
    first = time_domain(np.where(shared, first_ms, np.nan), minimum)
    second = time_domain(np.where(shared, second_ms, np.nan), minimum)
    differences: dict[str, Measured] = {}
    for name, value in first.items():
        if isinstance(value, str):
            return dict.fromkeys(DIFFERENCES, value)
        differences[name] = value - float(second[name])
    return {"rms": float(rms((first_ms - second_ms)[shared])), **differences}


def p_to_r_course(r_s: Floats, p_to_r_ms: Floats) -> dict[str, Measured]:
    """The P-peak to R-peak interval of the kept beats, its slope in ms a minute, and its range.

    Departure: the range runs from the 5th to the 95th percentile, not between the extremes.
    """
    course: dict[str, Measured] = {"p_to_r": median(p_to_r_ms)}
    if len(r_s) < MIN_TREND_BEATS or r_s[-1] - r_s[0] < MIN_TREND_S:
        reason = f"a course needs {MIN_TREND_BEATS} sinus beats over {MIN_TREND_S:g} s"
        return course | {"p_to_r_trend": reason, "p_to_r_range": reason}
    minutes = (r_s - r_s.mean()) / 60
    low, high = np.interp([0.05, 0.95], np.linspace(0, 1, len(r_s)), np.sort(p_to_r_ms))
    slope = minutes @ p_to_r_ms / (minutes @ minutes)
    return course | {"p_to_r_trend": float(slope), "p_to_r_range": float(high - low)}


@dataclass(frozen=True)
class Band:
    """The usual limits, and 90 % of the usual shortest recording: 5, 2 and 1 minutes."""

    low_hz: float
    high_hz: float
    segment_s: float


# Unbroken intervals: their times, their values, and the spline through them.
Run = tuple[Floats, Floats, Callable[[Floats], Floats]]
VLF, LF, HF = Band(0.0033, 0.04, 270), Band(0.04, 0.15, 108), Band(0.15, 0.4, 54)


def frequency_domain(r_s: Floats, normal_ms: Floats, rr_ms: Floats) -> dict[str, Measured]:
    """Band powers in ms² and LF/HF, by Welch's method on a spline through the normal intervals.

    `rr_ms` is NaN across gaps, and `normal_ms` also where an interval is abnormal.
    """
    normal = normal_ms == normal_ms
    times_s, values_ms = r_s[normal], normal_ms[normal]
    gaps = np.cumsum(rr_ms != rr_ms)[normal]
    breaks = np.flatnonzero((np.diff(times_s) > MAX_HOLE_S) | (np.diff(gaps) > 0)) + 1
    runs = [
        _run(times_s[start:stop], values_ms[start:stop])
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


def _run(times_s: Floats, values_ms: Floats) -> Run:
    from scipy.interpolate import CubicSpline  # Slow to load, and short ECGs never need it.

    return times_s, values_ms, CubicSpline(times_s, values_ms, bc_type="natural")


def _power(spectrum: tuple[Floats, Floats] | None, band: Band) -> Measured:
    if spectrum is None:
        return f"the band needs {band.segment_s:g} s of nearly unbroken sinus rhythm"
    centres_hz, powers = spectrum
    step_hz = centres_hz[1]
    low, high = np.interp([band.low_hz, band.high_hz], centres_hz + step_hz / 2, np.cumsum(powers))
    return float(high - low)


def _welch(runs: list[Run], segment_s: float) -> tuple[Floats, Floats] | None:
    """Frequencies and the mean power at each, of detrended, Hann-tapered, overlapping segments."""
    count = round(segment_s * RESAMPLING_HZ)
    ramp, taper = np.linspace(-1, 1, count), np.hanning(count)
    total, segments = np.zeros(count // 2 + 1), 0
    for times_s, values_ms, spline in runs:
        spare_s = times_s[-1] - times_s[0] - segment_s
        if spare_s < 0:
            continue
        starts_s = times_s[0] + np.linspace(0, spare_s, 1 + int(np.ceil(2 * spare_s / segment_s)))
        covered_s = np.cumsum(values_ms) / 1000
        before, after = np.interp([starts_s, starts_s + segment_s], times_s, covered_s)
        starts_s = starts_s[after - before >= MIN_COVERAGE * segment_s]
        segments += len(starts_s)
        for first in range(0, len(starts_s), SEGMENTS_AT_ONCE):
            grid_s = (
                starts_s[first : first + SEGMENTS_AT_ONCE, None] + np.arange(count) / RESAMPLING_HZ
            )
            rows = spline(grid_s)
            rows -= rows.mean(axis=1, keepdims=True) + np.outer(rows @ ramp / (ramp @ ramp), ramp)
            total += (np.abs(np.fft.rfft(rows * taper)) ** 2).sum(axis=0)
    if not segments:
        return None
    return np.fft.rfftfreq(count, 1 / RESAMPLING_HZ), 2 * total / (segments * count * taper @ taper)


FAMILY = FeatureFamily(
    "heart period",
    "Heart period",
    FEATURES,
    compute,
    "Heart period was taken from R peaks, on normal intervals only.",
    [references.HEART_PERIOD_PAPER],
)
