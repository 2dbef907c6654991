"""How well the averaged P wave and the medians over its beats are known.

benchmarks/standard_errors.py holds the errors against added real noise, and against halves of
recordings. The constants that are called calibrated were set with it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import stdtrit

from pwavedb.analysis.arrays import Floats, Ints, medians, rms
from pwavedb.analysis.delineation.templates import AVERAGED_BEATS
from pwavedb.analysis.p_wave.averaging import DRAWS, SAMPLES, AveragedP, contrasts, sample_at
from pwavedb.analysis.p_wave.bounds import QRS_GUARD_MS, MarkedP, end_of_late_phase
from pwavedb.analysis.p_wave.rows import LeadRows
from pwavedb.analysis.p_wave.windows import STEP_MS

# An end of the wave is found by its slope over this long, against the baseline's over as long.
FLANK_MS, SMOOTHING_MS = 30.0, 10.0
# Noise is judged from this long before the onset until this long after the offset.
BEFORE_MS, AFTER_MS = 70.0, 30.0
# Calibrated: noise as steep as a flank moves the onset and offset by this share of the duration.
END_SHARES = np.array([0.23, 0.23])
# Calibrated: a wave that creeps out of the baseline has no sure onset, however clean. Its foot is
# its first fifth in height, and this share of a foot beyond the length of a sharp one is error.
FOOT_HEIGHT, FOOT_SHARE, SHARP_FOOT_MS = 0.2, 0.3, 10.0
# Calibrated: a mark is no surer than this, however clean the wave.
LEAST_END_ERROR_MS = 1.3
# The marks come from an average of at most `AVERAGED_BEATS`, so more beats gain less than they
# should. The draws are widened for that, but by no more than this, as they also hold drift.
MOST_WIDENING = 2.0
# Calibrated: a lead's own marks err by this share of what its noise alone would cause, as the other
# leads guide them, and within these limits.
LEAD_SHARE, LEAST_LEAD_ERROR_MS, MOST_LEAD_ERROR_MS = 0.33, 0.3, 9.0
# Calibrated: the marks settle where the noisy wave is flat, so its size varies less than with
# bounds that are blind to the noise.
DRAW_SHARE = 0.85
# Each of these is a new search for the late phase.
LATE_DRAWS = 6
# Calibrated: the phase has cleared the noise once, so a draw need clear only this share of it.
LATE_SHARE = 0.6
# Each end is moved either way equally often, and independently of the other.
_MOVES = np.resize([[1, 1], [-1, 1], [1, -1], [-1, -1]], (DRAWS, 2))
Z_95 = 1.96
# Calibrated: noise raises ED and lowers SI, the same way in every beat. This is how much of that
# counts as error, where the noise is as large as the wave; it falls with the noise's square.
ED_BY_NOISE, SI_BY_NOISE = 0.5, 0.27
# Calibrated: that holds some of the scatter too, so only this share of the median's error is added.
MEDIAN_SHARE = 0.8


@dataclass(frozen=True)
class Uncertainty:
    """Standard errors of the bounds, which are NaN if a reviewer set them, and waves as likely.

    `lead_ms` is what each lead's own marks add to the error of its duration. `draws` (draw, lead,
    sample) are like `MarkedP.inside`, with other noise and other bounds, and 0 outside these.
    """

    onset_ms: float
    offset_ms: float
    lead_ms: Floats
    draws: Floats

    @property
    def duration_ms(self) -> float:
        return float(np.hypot(self.onset_ms, self.offset_ms))


def uncertainty_of(averaged: AveragedP, marked: MarkedP, *, reviewed: bool) -> Uncertainty:
    counts = averaged.beat_counts
    widening = _few_draws(counts) * np.sqrt(1 + counts / AVERAGED_BEATS).clip(max=MOST_WIDENING)
    deviations = averaged.deviations * widening[:, None].astype(np.float32)
    in_leads_ms = _end_errors_ms(averaged, marked, deviations)
    rows = marked.joint_rows or np.flatnonzero(counts).tolist()
    joint_ms = np.hypot((in_leads_ms[:, rows] ** -2).sum(axis=1) ** -0.5, LEAST_END_ERROR_MS)
    own_ms = LEAD_SHARE * np.sqrt((in_leads_ms**2 - joint_ms[:, None] ** 2).clip(0).sum(axis=0))
    own_ms = np.hypot(own_ms / np.hypot(1, own_ms / MOST_LEAD_ERROR_MS), LEAST_LEAD_ERROR_MS)
    if not reviewed:
        joint_ms[1] = np.hypot(joint_ms[1], _late_phase_error_ms(averaged, marked))
    bounds_ms = np.array([marked.overall_onset_ms, marked.overall_offset_ms])
    moves_ms = _MOVES * (0 if reviewed else np.minimum(joint_ms, marked.duration_ms / 4))
    draws = _less_baseline(
        averaged.waves + DRAW_SHARE * deviations, bounds_ms + DRAW_SHARE * moves_ms
    )
    onset_ms, offset_ms = np.where(reviewed, np.nan, joint_ms).tolist()
    return Uncertainty(onset_ms, offset_ms, own_ms, draws)


def _few_draws(counts: Ints) -> Floats:
    """Student's t over 1.96, so that 1.96 errors cover as much when few beats show the scatter."""
    return np.asarray(stdtrit(np.clip(counts - 1, 1, DRAWS), 0.975) / Z_95)


def _end_errors_ms(averaged: AveragedP, marked: MarkedP, deviations: Floats) -> Floats:
    """(onset or offset, lead): the noise's slope over the flank's, scaled to the wave's length.

    Marking each draw anew would cost more than the rest of the analysis.
    """
    onset_ms, offset_ms = marked.overall_onset_ms, marked.overall_offset_ms
    last_ms = max(min(offset_ms + AFTER_MS, averaged.qrs_onset_ms - QRS_GUARD_MS), offset_ms)
    first = max(sample_at(onset_ms - BEFORE_MS), 0)
    both = np.concatenate([averaged.waves[None], deviations])[..., first : sample_at(last_ms) + 1]
    slopes = gaussian_filter1d(both, SMOOTHING_MS / STEP_MS, order=1, mode="nearest")
    wave, noise = np.nan_to_num(slopes[0]), np.sqrt((slopes[1:] ** 2).mean(axis=(0, 2)))
    onset, flank = sample_at(onset_ms) - first, round(FLANK_MS / STEP_MS)
    inside = wave[:, onset : sample_at(offset_ms) + 1 - first]
    rising, falling = inside[:, :flank], inside[:, -flank:]
    # A flank that only continues the baseline's slope does not show where the wave starts.
    baseline = wave[:, max(onset - flank - 4, 0) : max(onset - 4, 1)].mean(axis=1, keepdims=True)
    steepness = np.array([np.sqrt(rms(rising) * rms(rising - baseline)), rms(falling)])
    ratio = np.divide(noise, steepness, out=np.full_like(steepness, 1e3), where=steepness > 0)
    errors_ms = END_SHARES[:, None] * marked.duration_ms * ratio.clip(1e-6)
    height = np.ptp(inside.cumsum(axis=1), axis=1, keepdims=True)
    in_foot = abs((inside - baseline).cumsum(axis=1)) < FOOT_HEIGHT * height
    foot_ms = STEP_MS * in_foot.argmin(axis=1)
    errors_ms[0] = np.hypot(errors_ms[0], FOOT_SHARE * (foot_ms - SHARP_FOOT_MS).clip(0))
    return np.asarray(errors_ms)


def _late_phase_error_ms(averaged: AveragedP, marked: MarkedP) -> float:
    """A late phase that only just stands clear of the noise comes and goes from draw to draw."""
    if not marked.late_phase_ms:
        return 0.0
    bounds_ms = marked.overall_onset_ms, marked.overall_offset_ms - marked.late_phase_ms
    draws = (
        replace(averaged, waves=averaged.waves + each, deviations=LATE_SHARE * averaged.deviations)
        for each in averaged.deviations[:LATE_DRAWS]
    )
    offsets_ms = [end_of_late_phase(draw, *bounds_ms)[0] for draw in draws]
    # A draw holds the average's own noise and as much again, so a still later end is its artefact.
    return float(spread(np.minimum(offsets_ms, marked.overall_offset_ms), marked.overall_offset_ms))


def _less_baseline(waves: Floats, bounds_ms: Floats) -> Floats:
    """What `mark_p_wave` does to the average, for each draw with its own bounds."""
    ends = np.array([[sample_at(ms) for ms in pair] for pair in bounds_ms]).clip(2, SAMPLES - 3)
    places, draw = np.arange(ends.min(), ends.max() + 1), np.arange(DRAWS)[:, None]
    first, last = ends[:, :1], ends[:, 1:]
    start = waves[draw, :, first - np.arange(3)].mean(axis=1)[..., None]
    end = waves[draw, :, last + np.arange(3)].mean(axis=1)[..., None]
    ramp = ((places - first + 1) / (last - first + 2))[:, None]
    level = waves[..., places[0] : places[-1] + 1] - start - (end - start) * ramp
    return np.where(((first <= places) & (places <= last))[:, None], level, 0)


def spread(draws: Floats, value: Floats | float) -> Floats:
    """The standard error of a value, from the same measure of each draw."""
    return np.asarray(np.sqrt(((draws - value) ** 2).mean(axis=0)))


def ed_and_si_errors(rows: LeadRows) -> tuple[Floats, Floats]:
    """For each lead and component: the error of the median, and part of what noise adds to it."""
    size, noise, shape_noise = map(medians, (rows.window_size, rows.window_noise, rows.shape_noise))
    return (
        np.hypot(MEDIAN_SHARE * median_errors(rows.ed), ED_BY_NOISE * (noise / size) ** 2),
        np.hypot(MEDIAN_SHARE * median_errors(rows.si), SI_BY_NOISE * (shape_noise / size) ** 2),
    )


def median_errors(series: Floats) -> Floats:
    """The standard error of each row's median, from `series` (row, beat) with NaN for none.

    Woodruff's method: the share of values below the median has an error, and the quantiles turn
    that into the values' unit. The share's error allows for drift, and for pairs that share a beat.
    """
    known = np.isfinite(series)
    counts, used = known.sum(axis=1), known.any(axis=0)
    if not used.any():
        return np.full(len(series), np.nan)
    sides = np.nan_to_num(np.sign(series - medians(series)[:, None]))[:, used] / 2
    drifting = rms(sides @ contrasts(int(used.sum())).T) * np.sqrt(used.sum() / counts.clip(1))
    share = np.maximum(drifting, 0.5) / np.sqrt(counts.clip(1))
    reach = np.minimum(Z_95 * share, 0.5 - 0.5 / counts.clip(2))
    ordered, rows = np.sort(series), np.arange(len(series))
    ranks = ((0.5 + np.array([-reach, reach])) * counts - 0.5).clip(0, counts - 1)
    below, above = (
        ordered[rows, np.floor(ranks).astype(int)],
        ordered[rows, np.ceil(ranks).astype(int)],
    )
    low, high = below + (above - below) * (ranks % 1)
    return np.where(counts > 1, (high - low) / (2 * reach) * share, np.nan)
