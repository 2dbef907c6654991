"""One onset and offset of the averaged P wave, from all leads together.

Each is the mean of two estimates, whose errors differ: the leads' own marks, and where the
spatial velocity starts and stops, which is what a cart looks at. Both follow the many leads and
the steep slopes, so the offset then moves to the end of any late phase that they left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from pwavedb.analysis.arrays import Bools, Floats, Ints
from pwavedb.analysis.p_wave.averaging import (
    FIRST_MS,
    LAST_MS,
    SAMPLES,
    TIME_MS,
    AveragedP,
    sample_at,
)
from pwavedb.analysis.p_wave.windows import STEP_MS
from pwavedb.analysis.signal.ecg import CHEST_LEADS, LIMB_LEADS

# The Holter lead that stands in for II.
STAND_IN = "MLII"
# The low-pass spreads a QRS complex by about this much.
QRS_GUARD_MS = 6.0
SMOOTHING_MS, REACH_MS = 4.0, 8.0
# The shares of the squared spatial velocity that lie before the onset and after the offset. The
# second is the smaller, since a faint end is what left atrial delay adds to the wave.
BEFORE_ONSET, AFTER_OFFSET = 0.01, 0.003
_BEFORE_P = (TIME_MS > -60) & (TIME_MS < -6)
# The leads whose P wave often ends in a negative phase.
TERMINAL_LEADS = ("V1", "V2")
# A phase of a biphasic wave has this share of its height, this length, and stands out of the noise.
PHASE_SHARE, PHASE_MS, PHASE_OVER_NOISE = 0.1, 20.0, 2.0
# A trough is placed by deflections of this share, so that a ripple beside it does not move it.
LANDMARK_SHARE = 0.2
# A trough ends at this share of its depth: a faint tail would otherwise double its length.
EDGE_SHARE = 0.05
# A late phase ends within this time of the first offset. It is looked for in waves this smooth.
LATE_REACH_MS, LATE_SMOOTHING_MS = 110.0, 3.0
# Its last stroke is a quarter sine of one of these lengths, to a power that rounds its foot.
STROKES_MS, STROKE_POWER = (14.0, 20.0, 28.0, 38.0), 1.25
# The rest that follows is judged over this long, and needs the shorter time before the QRS.
REST_MS, LEAST_REST_MS = 40.0, 6.0
# The ridge penalty on the PR segment's drift, which a short rest cannot tell from the stroke.
DRIFT_PENALTY = 0.2
# A stroke stands clear of this share of the P wave's height, of this many SDs of what chance does
# to its fit, and of this many times what the fit leaves unexplained.
STROKE_SHARE, STROKE_OVER_NOISE, STROKE_OVER_MISFIT = 0.12, 3.0, 5.0
# Repolarisation lowers the PR segment, so only this share of a stroke need approach the baseline.
RETURNING_SHARE = 2 / 3
# Where a lead's own marks or the other leads already show the wave, this share is enough.
WHERE_EXPECTED = 0.5


def independent_rows(names: Sequence[str], marked: Bools) -> list[int]:
    """Two limb leads and the chest leads, as the others add nothing. Else whatever there is."""
    rows = {name: row for row, name in enumerate(names) if marked[row]}
    limb = [rows[name] for name in (*LIMB_LEADS[:2], STAND_IN, *LIMB_LEADS[2:]) if name in rows]
    standard = limb[:2] + [rows[name] for name in CHEST_LEADS if name in rows]
    return standard or list(rows.values())


def joint_bounds(averaged: AveragedP, rows: list[int]) -> tuple[float, float]:
    onset_ms, offset_ms = map(float, averaged.joint_ms)
    if not rows:
        return onset_ms, offset_ms
    slopes = np.nan_to_num(
        gaussian_filter1d(averaged.waves[rows], SMOOTHING_MS / STEP_MS, order=1, mode="nearest")
    )
    before_qrs_ms = averaged.qrs_onset_ms - QRS_GUARD_MS
    inside = (onset_ms <= TIME_MS) & (min(offset_ms, before_qrs_ms) >= TIME_MS)
    if not slopes[:, inside].any():
        return onset_ms, offset_ms
    # A lead counts by the size of its P wave, and less where that is near its noise.
    power, noise = slopes[:, inside].var(axis=1), slopes[:, _BEFORE_P].var(axis=1)
    trust = power / (power + 4 * noise + 1e-30)
    weights = trust * np.sqrt(power)
    onset_ms = earlier_half(averaged.onset_ms[rows], weights)
    offset_ms = -earlier_half(-averaged.offset_ms[rows], weights)

    last_ms = min(offset_ms + REACH_MS, max(before_qrs_ms, offset_ms))
    times_ms = np.linspace(onset_ms - REACH_MS, last_ms, 300)
    energy = np.interp(times_ms, TIME_MS, trust**2 @ slopes**2).cumsum()
    start_ms, stop_ms = np.interp([BEFORE_ONSET, 1 - AFTER_OFFSET], energy / energy[-1], times_ms)
    # A wave that starts faintly and ends steeply still starts where its leads were marked.
    start_ms = np.minimum(start_ms, onset_ms + 2 * REACH_MS)
    return float(onset_ms + start_ms) / 2, float(offset_ms + stop_ms) / 2


def earlier_half(marks_ms: Floats, weights: Floats) -> float:
    """The weighted mean of the earlier half of the marks.

    P starts in every lead at once, but some show it late. The very earliest mark is too often
    that of the noisiest lead.
    """
    order = np.argsort(marks_ms)
    shares = np.minimum(2 * weights[order].cumsum() / weights.sum(), 1)
    return float(marks_ms[order] @ np.diff(shares, prepend=0))


class LatePhase(NamedTuple):
    """Without a phase, both times are the offset. A lead that does not show it ends at -inf."""

    end_ms: float
    lead_ends_ms: Floats
    start_ms: float


def end_of_late_phase(averaged: AveragedP, onset_ms: float, offset_ms: float) -> LatePhase:
    """The offset over all leads once a late phase is included, and in each lead that shows one.

    A late phase ends in a stroke that returns towards the baseline and comes to rest before the
    QRS. Atrial repolarisation leaves the baseline, and drifts on into the QRS. Any leads may show
    the stroke: the two clearest must do so between them.
    """
    lead_ms = np.full(len(averaged.waves), -np.inf)
    last_ms = min(averaged.qrs_onset_ms - QRS_GUARD_MS, offset_ms + LATE_REACH_MS, LAST_MS)
    if not (onset_ms > FIRST_MS + REACH_MS and last_ms - offset_ms >= REACH_MS + LEAST_REST_MS):
        return LatePhase(offset_ms, lead_ms, offset_ms)
    whole = slice(sample_at(onset_ms - REACH_MS), sample_at(last_ms) + 1)
    rows = np.flatnonzero(np.isfinite(averaged.onset_ms + averaged.waves[:, whole].sum(axis=1)))
    if not len(rows):
        return LatePhase(offset_ms, lead_ms, offset_ms)
    after = sample_at(offset_ms)
    waves = _smoothed(averaged.waves[rows, whole])
    waves -= waves[:, : round(REACH_MS / STEP_MS)].mean(axis=1, keepdims=True)
    height = np.ptp(waves[:, : after - whole.start], axis=1).mean()
    segments = waves[:, after - whole.start :]
    strokes = _strokes(segments.shape[1])
    size, drift, unexplained = strokes.fit(segments)

    # A ripple on a sinking segment is large beside the drift, but brings the wave no way back.
    net = abs(size) - np.maximum(np.sign(size) * drift, 0)
    returning = np.sign(size) * segments[:, strokes.first] / RETURNING_SHARE
    chance = averaged.deviations[..., after : whole.stop] @ strokes.size_filters
    variance = np.broadcast_to((chance * chance).mean(axis=0), (len(lead_ms), size.shape[1]))
    least = np.sqrt(
        # The shorter the rest, the likelier that a ripple before the QRS passes for one.
        (STROKE_SHARE * height) ** 2 / strokes.rest_share
        + STROKE_OVER_NOISE**2 * variance[rows]
        + STROKE_OVER_MISFIT**2 * unexplained / strokes.windows.sum(axis=0)
    )
    clarity = np.minimum(net, returning).clip(0) / (least + 1e-30)
    middles_ms = TIME_MS[after] + STEP_MS * (strokes.first + strokes.last) / 2
    clarity[middles_ms < averaged.offset_ms[rows, None]] /= WHERE_EXPECTED
    # With up to three leads, no second one need face the phase.
    clear = np.sort(clarity, axis=0)[-2 if len(rows) > 3 else -1 :].mean(axis=0) > 1
    if not clear.any():
        return LatePhase(offset_ms, lead_ms, offset_ms)

    # Of the strokes that overlap, the one that best fits the clearest leads gives the end.
    while clear.any():
        leads = np.argsort(clarity[:, clear].max(axis=1))[-3:]
        explained = (size[leads] ** 2).sum(axis=0) * strokes.energy
        best = np.argmax(clear * explained / (unexplained[leads].sum(axis=0) + 1e-30))
        clear &= strokes.first >= strokes.last[best]
    end_ms = float(TIME_MS[after + strokes.last[best]])
    lead_ms[rows[clarity[:, best] > WHERE_EXPECTED]] = end_ms
    # The phase takes about as long to leave the baseline as to return.
    length_ms = 2 * STEP_MS * float(strokes.last[best] - strokes.first[best])
    return LatePhase(end_ms, lead_ms, end_ms - length_ms)


@dataclass(frozen=True)
class _Strokes:
    """Every stroke that a PR segment has room for, each as a linear model of its own window.

    The terms are the stroke, a level and a drift. `terms` and `filters`, which give their
    coefficients, are (term, sample, stroke). `first` and `last` are each stroke's samples.
    """

    first: Ints
    last: Ints
    rest_share: Floats
    windows: Floats
    terms: Floats
    filters: Floats
    # For waves that are not smoothed yet.
    size_filters: Floats
    # The sum of squares that a stroke of size 1 explains.
    energy: Floats

    def fit(self, segments: Floats) -> tuple[Floats, Floats, Floats]:
        """(lead, stroke): the size, the drift in `REST_MS`, and the sum of squares that is left."""
        coefficients = segments @ self.filters
        explained = (coefficients * (segments @ self.terms)).sum(axis=0)
        size, _, drift = coefficients
        unexplained = segments**2 @ self.windows - explained - DRIFT_PENALTY * drift**2
        return size, drift, unexplained.clip(0)


@cache
def _strokes(samples: int) -> _Strokes:
    ends = np.arange(round(REACH_MS / STEP_MS), samples - round(LEAST_REST_MS / STEP_MS))
    last, length_ms = (each.reshape(-1, 1) for each in np.meshgrid(ends, STROKES_MS))
    since_ms = STEP_MS * (np.arange(samples) - last)
    # A little of the phase's other side is fitted too, as it shows where the stroke starts.
    windows = (since_ms >= -1.15 * length_ms) & (since_ms <= REST_MS)
    stroke = np.sin(np.pi / 2 * (-since_ms / length_ms).clip(0, 2)) ** STROKE_POWER
    # Of a stroke that is under way at the offset, only what is still to come counts.
    stroke /= stroke.max(axis=1, keepdims=True)
    terms = windows[:, None] * np.stack([stroke, np.ones_like(stroke), since_ms / REST_MS], axis=1)
    inverse = np.linalg.inv(terms @ terms.swapaxes(1, 2) + np.diag([0, 0, DRIFT_PENALTY]))
    filters = inverse @ terms
    return _Strokes(
        first=(last - length_ms / STEP_MS).clip(0).astype(int).ravel(),
        last=last.ravel(),
        rest_share=np.minimum(since_ms[:, -1] / REST_MS, 1),
        windows=windows.T.astype(float),
        terms=terms.transpose(1, 2, 0).copy(),
        filters=filters.transpose(1, 2, 0).copy(),
        size_filters=_smoothed(filters[:, 0]).T.astype(np.float32),
        energy=1 / inverse[:, 0, 0],
    )


def _smoothed(waves: Floats) -> Floats:
    return np.asarray(gaussian_filter1d(waves, LATE_SMOOTHING_MS / STEP_MS, mode="nearest"))


@dataclass(frozen=True)
class MarkedP:
    """Averaged waves less their baseline, with each lead's marks and those over all leads."""

    waves: Floats
    beat_counts: Ints
    noise: Floats
    onset_ms: Floats
    offset_ms: Floats
    overall_onset_ms: float
    overall_offset_ms: float
    onset_moved_ms: float
    # The rows whose marks gave the overall ones.
    joint_rows: list[int]
    # How far a late phase moved the offset that was found.
    late_phase_ms: float
    # How much too early each lead was marked, where its offset cut through that phase.
    cut_short_ms: Floats
    # How far each lead's baseline rises from the onset to the offset.
    baseline_rise: Floats

    @property
    def duration_ms(self) -> float:
        return self.overall_offset_ms - self.overall_onset_ms

    @cached_property
    def noise_left(self) -> Floats:
        """The SD of the noise that averaging has left in each lead."""
        return np.asarray(np.nan_to_num(self.noise) / np.sqrt(np.maximum(self.beat_counts, 1)))

    @property
    def inside(self) -> Floats:
        """The samples (lead, sample) from the overall onset to the overall offset."""
        first, last = sample_at(self.overall_onset_ms), sample_at(self.overall_offset_ms)
        return self.waves[:, max(first, 0) : last + 1]


def mark_p_wave(
    averaged: AveragedP, names: Sequence[str], bounds_ms: tuple[float, float] | None
) -> MarkedP | str:
    """Find one onset and offset from all leads together, or take a reviewer's `bounds_ms`.

    Each lead's marks then move with the bounds, keeping their place between them.
    """
    onset_ms, offset_ms = averaged.onset_ms, averaged.offset_ms
    rows = independent_rows(names, np.isfinite(onset_ms))
    start_ms, stop_ms = joint_bounds(averaged, rows)
    late = end_of_late_phase(averaged, start_ms, stop_ms)
    found, offset_ms = (start_ms, late.end_ms), np.maximum(offset_ms, late.lead_ends_ms)
    cut_short_ms = np.where(averaged.offset_ms > late.start_ms, offset_ms - averaged.offset_ms, 0)
    first, last = bounds_ms or found
    if not FIRST_MS <= first < last <= LAST_MS:
        return f"the P wave does not lie within {FIRST_MS:g} to {LAST_MS:g} ms"
    if bounds_ms:
        onset_ms, offset_ms = np.interp([onset_ms, offset_ms], found, bounds_ms)

    # Three samples at each end, outside the wave, so that one noisy sample cannot tilt the line.
    before = np.maximum(sample_at(first) - np.arange(3), 0)
    after = np.minimum(sample_at(last) + np.arange(3), SAMPLES - 1)
    start, end = averaged.waves[:, before].mean(axis=1), averaged.waves[:, after].mean(axis=1)
    ramp = (TIME_MS - first + STEP_MS) / (last - first + 2 * STEP_MS)
    waves = averaged.waves - start[:, None] - np.outer(end - start, ramp)
    mended_ms = offset_ms.copy()
    for row in (names.index(lead) for lead in TERMINAL_LEADS if lead in names):
        mended_ms[row] = _end_of_trough(waves[row], onset_ms[row], offset_ms[row], last)
    return MarkedP(
        waves,
        averaged.beat_counts,
        averaged.noise,
        onset_ms,
        mended_ms,
        first,
        last,
        first - float(averaged.joint_ms[0]),
        rows,
        late.end_ms - stop_ms,
        cut_short_ms,
        end - start,
    )


def _end_of_trough(wave: Floats, onset_ms: float, offset_ms: float, last_ms: float) -> float:
    """Move an offset that lies within the negative phase to where that phase ends."""
    if not onset_ms < offset_ms < last_ms:
        return offset_ms
    size = np.ptp(wave[max(sample_at(onset_ms), 0) : sample_at(last_ms) + 1])
    rest = wave[sample_at(offset_ms) : sample_at(last_ms) + 1]
    if not rest.min() < -LANDMARK_SHARE * size:
        return offset_ms
    inside = np.flatnonzero(rest < EDGE_SHARE * rest.min())
    return min(offset_ms + STEP_MS * float(inside[-1] + 1), last_ms)
