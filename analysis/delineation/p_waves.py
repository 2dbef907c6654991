"""Find the P waves of a family of beats.

The averaged P wave is marked, where noise is low, and each beat's own P wave is aligned with it in
all leads at once. Beats that do not hold that wave get their turn with another average.
"""

from dataclasses import dataclass

import numpy as np

from pwavedb.analysis.arrays import Bools, Floats, Ints
from pwavedb.analysis.delineation.medians import column_medians, median, running_median
from pwavedb.analysis.delineation.network import BEFORE, WaveMarks, mark_waves
from pwavedb.analysis.delineation.p_presence import (
    IRREGULAR_SHARE,
    beats_with_p,
    repeatability,
)
from pwavedb.analysis.delineation.templates import (
    FEW_LEADS,
    QRS_REACH,
    Average,
    average_beats,
    clearest_leads,
    first_look,
    spread_out,
)
from pwavedb.analysis.delineation.windows import (
    cut_windows,
    detrend,
    match,
    misfits,
    outlier_weights,
    refine_peaks,
    robust_mean,
    touches,
)
from pwavedb.analysis.delineation.working import RATE_HZ, Working, span

MAX_SHAPES = 3
# Beats whose neighbours agree this well seed an average, if there are enough of them.
SEED_REPEATABILITY, MIN_SEED_BEATS = 0.6, 6
# Below these log odds at the first look, no second is taken.
HOPELESS_LOGIT = -4.0
MARGIN, MAX_LAG = span(0.02), span(0.064)
ALIGNING_LEADS = 6
# The choice between lags weighs the fit, worth this many independent samples, against a
# heavy-tailed expectation that PR changes by about this much.
FIT_SAMPLES, USUAL_LAG = 8.0, 0.01 * RATE_HZ
# From this correlation on, the lag is the fit's alone: PP must owe nothing to RR.
CLEAR_CORRELATION = 0.7
# A beat is unlike the average if it correlates this much less than is usual, or holds less of it
# than this share. It is off time if its RR departs from its neighbours' by this share.
UNLIKE_DROP, ABSENT_SIZE, OFF_TIME = 0.35, 0.3, 0.15
# Up to this many beats that are left over among P waves are marked one by one. A single beat is
# noisy and has no neighbours to agree with, so its P wave must be beyond doubt.
MAX_SINGLES, SINGLE_LOGIT = 4, 3.0


@dataclass(frozen=True)
class Rhythm:
    """For each beat of a family: its position, the RR before it, and how irregular that is."""

    anchors: Floats
    rr: Floats
    irregular: Floats


@dataclass(frozen=True)
class PWave:
    """An averaged P wave: its marks, which beats of the family have it, and how much later."""

    marks: WaveMarks
    present: Bools
    lags: Floats
    disturbed: Bools


@dataclass(frozen=True)
class _Fit:
    lags: Floats
    correlation: Floats
    size: Floats
    unaligned_size: Floats
    power: Floats


def find_p_waves(
    working: Working, rhythm: Rhythm, members: Bools, whole: Average, look: WaveMarks
) -> list[PWave]:
    """Return the family's P waves. `whole` is its average, and `look` the first look at that."""
    waves: list[PWave] = []
    free, untried = np.ones(len(members), bool), members.copy()
    if len(members) == 1:
        single = _single(working, rhythm, 0) if look.p_logit > 0 else None
        return [single] if single else []
    for attempt in range(MAX_SHAPES):
        seed = _repeating_beats(working, rhythm, untried, whole)
        if attempt == 0 and not 0 < seed.sum() < 0.9 * members.sum():
            seed, average, marks = members, whole, look
        elif seed.any():
            chosen = spread_out(seed)
            average = average_beats(working, rhythm.anchors[chosen], rhythm.rr[chosen])
            marks = first_look(average)
        else:
            break
        wave = _follow(working, rhythm, seed, free, average, marks)
        if wave is None:
            untried &= ~seed
        else:
            waves.append(wave)
            free &= ~wave.present
            untried &= free
    left = np.flatnonzero(free & members & np.isfinite(rhythm.rr))
    if waves and len(left) <= MAX_SINGLES:
        waves += [wave for beat in left if (wave := _single(working, rhythm, beat))]
    return waves


def _single(working: Working, rhythm: Rhythm, beat: int) -> PWave | None:
    alone = average_beats(working, rhythm.anchors[[beat]], rhythm.rr[[beat]])
    if first_look(alone).p_logit < 0:
        return None
    marks = mark_waves(alone.samples, alone.rr)
    present = np.arange(len(rhythm.rr)) == beat
    wave = PWave(marks, present, np.zeros(len(present)), np.zeros(len(present), bool))
    return wave if marks.p_logit > SINGLE_LOGIT else None


def _repeating_beats(working: Working, rhythm: Rhythm, among: Bools, average: Average) -> Bools:
    seed = np.zeros(len(among), bool)
    if among.sum() >= MIN_SEED_BEATS:
        reach = int(np.clip(0.35 * average.rr, span(0.14), span(0.28)))
        leads = clearest_leads(average, BEFORE - reach, BEFORE - QRS_REACH, FEW_LEADS)
        starts = rhythm.anchors[among] - reach
        windows = cut_windows(working.samples, leads, starts, reach - QRS_REACH)
        weights = np.tile(1 / average.misfit[leads], (len(windows), 1))
        seed[among] = repeatability(windows, weights) > SEED_REPEATABILITY
    return seed & (seed.sum() >= MIN_SEED_BEATS)


def _follow(
    working: Working, rhythm: Rhythm, seed: Bools, free: Bools, average: Average, look: WaveMarks
) -> PWave | None:
    """Find the beats that have the P wave of `average`, and mark it again once they are aligned."""
    if look.p_logit < HOPELESS_LOGIT:
        return None
    fit = _fit_p(working, rhythm.anchors, seed, average, look)
    present = beats_with_p(np.where(free, fit.unaligned_size, np.nan), seed, rhythm.irregular)
    present &= free & np.isfinite(fit.size)
    if not (present & seed).any():
        return None
    unlike, absent = _odd_ones(fit, present & seed, rhythm)
    present &= ~absent
    averaged = spread_out(present & seed & ~unlike)
    if not len(averaged):
        return None
    realigned = _realign(working, rhythm.anchors[averaged], fit.lags[averaged], average, look)
    marks = mark_waves(realigned, average.rr)
    irregular = median(rhythm.irregular[present]) / IRREGULAR_SHARE
    if min(marks.p_logit, (marks.p_logit + look.p_logit) / 2) + np.clip(1 - irregular, -2, 1) < 0:
        return None
    return PWave(marks, present, np.where(unlike, 0, fit.lags), unlike)


def _odd_ones(fit: _Fit, typical: Bools, rhythm: Rhythm) -> tuple[Bools, Bools]:
    """Which single beats are unlike the average, and which of those lack its P wave.

    An unlike beat that comes on time most likely has the wave under a disturbance, unless there is
    too little before its QRS to hide it.
    """
    usual = median(fit.correlation[typical])
    unlike = (fit.correlation < usual - UNLIKE_DROP) | (fit.size < ABSENT_SIZE)
    unlike &= usual > CLEAR_CORRELATION
    off_time = abs(rhythm.rr / running_median(np.nan_to_num(rhythm.rr), 4).clip(1) - 1) > OFF_TIME
    empty = (fit.unaligned_size < ABSENT_SIZE) & (fit.power < 1)
    return unlike, unlike & (off_time | empty)


def _fit_p(
    working: Working, anchors: Floats, seed: Bools, average: Average, look: WaveMarks
) -> _Fit:
    """Align each beat with the averaged P wave; twice, as a varying PR blurs the first average."""
    junction = _junction(look)
    start = int(np.clip(look.p[0] - MARGIN, 0, junction - 3 * MARGIN))
    stop = int(np.clip(look.p[2] + MARGIN + 1, start + 3 * MARGIN, junction))
    length = stop - start
    leads = clearest_leads(average, start, stop, ALIGNING_LEADS)
    starts = anchors - BEFORE + start
    windows = cut_windows(working.samples, leads, starts - MAX_LAG, length + 2 * MAX_LAG)
    _hold_from(windows, np.full(len(windows), junction - start + MAX_LAG))
    whole = ~touches(working.missing, starts + MARGIN, starts + length)[leads].T
    cores = np.ascontiguousarray(windows[:, :, MAX_LAG : MAX_LAG + length])

    template = np.ascontiguousarray(average.samples[leads, start:stop])
    weights = _lead_weights(cores, template, whole, seed)
    first = match(windows, template, weights)
    lags, _ = _best_lags(first.correlation)
    # A beat is part of the average that it is measured against: take its share out.
    count = max(min(seed.sum(), len(spread_out(seed))), 2)
    power = (weights * (detrend(template) ** 2).sum(axis=1)).sum(axis=1) + 1e-30
    own = (weights * misfits(cores, 0 * template, 0, length)).sum(axis=1) * length / power
    unaligned = first.size[:, MAX_LAG]
    unaligned = np.where(seed, (count * unaligned - own) / (count - 1), unaligned)

    chosen = spread_out(seed)
    aligned = cut_windows(working.samples, leads, (starts + lags)[chosen], length)
    _hold_from(aligned, junction - start - lags[chosen])
    template, _ = robust_mean(aligned, whole[chosen], 0, length)
    second = match(windows, template, weights)
    lags, index = _best_lags(second.correlation)
    rows, seen = np.arange(len(lags)), whole.any(axis=1)
    return _Fit(
        lags=lags - median(lags[chosen]),
        correlation=second.correlation[rows, index],
        size=np.where(seen, second.size[rows, index], np.nan),
        unaligned_size=np.where(seen, unaligned, np.nan),
        power=own,
    )


def _lead_weights(cores: Floats, template: Floats, whole: Bools, seed: Bools) -> Floats:
    """The inverse of each lead's noise, and less where one lead alone is disturbed."""
    misfit = misfits(cores, template, 0, template.shape[1])
    usual = column_medians(misfit, whole & seed[:, None]) + 1e-4 * template.var() + 1e-30
    weights: Floats = whole * outlier_weights(misfit, 2 * usual) / usual
    return weights


def _hold_from(windows: Floats, junctions: Floats) -> None:
    """Hide the QRS, which would otherwise slide into the P window at a short PR."""
    length, beats = windows.shape[2], np.arange(len(windows))
    first = junctions.round().astype(int).clip(2, length)
    held = (windows[beats, :, first - 1] + windows[beats, :, first - 2]) / 2
    hidden = np.arange(first.min(), length) >= first[:, None, None]
    np.copyto(windows[:, :, first.min() :], held[:, :, None], where=hidden)


def _best_lags(correlation: Floats) -> tuple[Floats, Ints]:
    lags = np.arange(correlation.shape[1]) - MAX_LAG
    fit = -FIT_SAMPLES / 2 * np.log1p(-0.999 * np.maximum(correlation, 0) ** 2)
    belief = fit - 2 * np.log1p((lags / USUAL_LAG) ** 2)
    index = belief.argmax(axis=1)
    clear = correlation[np.arange(len(index)), index] > CLEAR_CORRELATION
    near = abs(lags - lags[index, None]) <= 2
    index = np.where(clear, np.where(near, correlation, -1).argmax(axis=1), index)
    return refine_peaks(np.where(clear[:, None], correlation, belief), index) - MAX_LAG, index


def _junction(marks: WaveMarks) -> int:
    """The last part of the window that is surely before the QRS."""
    return int(np.clip(marks.qrs[0], BEFORE - span(0.16), BEFORE))


def _realign(
    working: Working, anchors: Floats, lags: Floats, average: Average, look: WaveMarks
) -> Floats:
    """An averaged beat whose atrial part is aligned on P, and the rest on the QRS."""
    junction = _junction(look)
    starts = anchors - BEFORE + lags
    windows = cut_windows(working.samples, np.arange(len(working.samples)), starts, junction)
    _hold_from(windows, junction - lags)
    start = int(np.clip(look.p[0] - MARGIN, 0, junction - 3 * MARGIN))
    whole = ~touches(working.missing, starts + start, starts + junction).T
    atrial, _ = robust_mean(windows, whole, start, junction)
    # The two averages meet gradually, as the last samples before the QRS belong to both.
    blend = np.clip((np.arange(junction) - junction + 5) / 4, 0, 1)
    plain = average.samples[:, :junction]
    atrial += (plain - atrial)[:, -6:-2].mean(axis=1, keepdims=True)
    joined = average.samples.copy()
    joined[:, :junction] = atrial + blend * (plain - atrial)
    return joined
