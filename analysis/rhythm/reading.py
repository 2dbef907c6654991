"""The rhythm of one window: delineate, label the beats, look for block, lay out stretches."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pwavedb.analysis.arrays import Bools, Floats, Ints, Strings, steps
from pwavedb.analysis.delineation import beats as kinds
from pwavedb.analysis.delineation.beats import Beats, Stretch
from pwavedb.analysis.delineation.classes import find_stretches
from pwavedb.analysis.delineation.delineate import Delineation, delineate
from pwavedb.analysis.delineation.settings import DelineationSettings
from pwavedb.analysis.rhythm import names
from pwavedb.analysis.rhythm.block import Block, find_block
from pwavedb.analysis.rhythm.evidence import gather_evidence
from pwavedb.analysis.rhythm.families import Families, find_families
from pwavedb.analysis.rhythm.labels import Labels, label_beats
from pwavedb.analysis.rhythm.neighbours import NEAR, around
from pwavedb.analysis.rhythm.pacing import paced_beats
from pwavedb.analysis.rhythm.residual import Residual, subtract_ventricles
from pwavedb.analysis.rhythm.stretches import RhythmStretch, rhythm_stretches
from pwavedb.analysis.signal.ecg import Ecg
from pwavedb.analysis.signal.filters import Filtered

# Below this probability of AF, an irregular rhythm no longer speaks against P waves.
NOT_FIBRILLATING = 0.35
# Above this probability of block, a rhythm is not sinus, even if no blocked P wave is found.
SURELY_BLOCKED = 0.9
# Blocked P waves this few beats apart belong to one stretch, as in Wenckebach's periods.
BLOCK_BEATS = 7
# Before the P wave of the beat that follows a gap.
GAP_ENDS_S = 0.5


@dataclass(frozen=True)
class AllPWaves:
    """Arrays over P waves. `r_s` is that of the beat that follows from it, or NaN."""

    onset_s: Floats
    peak_s: Floats
    offset_s: Floats
    r_s: Floats
    pp_ms: Floats
    seen: Bools


@dataclass(frozen=True)
class Reading:
    """`origin`, `rhythm` and the network's `certainty` of that are arrays over the beats.

    `blanks` are the gaps, and the stretches in which no beat can be read.
    """

    beats: Beats
    origin: Strings
    rhythm: Strings
    p_waves: AllPWaves
    stretches: list[RhythmStretch]
    families: Families
    certainty: Floats
    blanks: list[Stretch]


def read_rhythm(
    ecg: Ecg, filtered: Filtered, settings: DelineationSettings
) -> tuple[Reading, Delineation]:
    found = delineate(ecg, filtered, settings)
    if not len(found.beats):
        nothing, none = np.empty(0), np.empty(0, "U16")
        waves = AllPWaves(nothing, nothing, nothing, nothing, nothing, np.empty(0, bool))
        unread = [RhythmStretch(0.0, ecg.duration_s, names.UNREADABLE)]
        families, blanks = find_families(found), found.blanks
        return Reading(found.beats, none, none, waves, unread, families, nothing, blanks), found
    labels, residual = _label(ecg, found)
    organised = around(labels.fibrillating, NEAR, mean=True) < NOT_FIBRILLATING
    organised &= labels.repeating
    if (organised & (labels.rhythm == names.OTHER)).sum() > NEAR:
        found = delineate(ecg, filtered, settings, (found.readable, organised))
        labels, residual = _label(ecg, found)
    beats, origin, rhythm = found.beats, labels.origin.astype("U16"), labels.rhythm
    blocks = find_block(beats, residual, origin, rhythm, labels.blocked)
    _mark_block(blocks, beats, origin, rhythm)
    rhythm[(rhythm == names.SINUS) & (around(labels.blocked, NEAR) > SURELY_BLOCKED)] = names.OTHER
    beats = _with_rhythm(found, origin, rhythm, blocks, ecg.duration_s)
    stretches = rhythm_stretches(found, residual, rhythm, (), ecg)
    own = np.searchsorted([stretch.end_s for stretch in stretches[:-1]], beats.r_s, "right")
    rhythm = np.array([stretch.rhythm for stretch in stretches], "U16")[own]
    fibrillating = np.isin(rhythm, (names.AF, names.FLUTTER))
    certainty = np.where(fibrillating, labels.fibrillating, 1 - labels.fibrillating)
    waves, families = all_p_waves(beats, blocks), labels.families
    reading = Reading(beats, origin, rhythm, waves, stretches, families, certainty, found.blanks)
    return reading, found


def _label(ecg: Ecg, found: Delineation) -> tuple[Labels, Residual]:
    residual = subtract_ventricles(found)
    return label_beats(found, gather_evidence(found, residual), paced_beats(ecg, found)), residual


def _mark_block(blocks: list[Block], beats: Beats, origin: Strings, rhythm: Strings) -> None:
    """Block runs from the beat before a blocked P wave to the beat after it."""
    ends: list[int] = []
    for block in blocks:
        waves = block.waves
        ends += np.searchsorted(beats.r_s, waves.middle_s[waves.beat < 0]).tolist()
        own = (beats.r_s >= block.start_s) & (beats.r_s < block.end_s)
        rhythm[own & np.isin(rhythm, (names.AF, names.FLUTTER))] = names.AV_BLOCK
        if block.complete:
            origin[own & (origin != names.VENTRICULAR)], rhythm[own] = names.OTHER, names.AV_BLOCK
        else:
            conducted = waves.beat[waves.beat >= 0]
            origin[conducted[origin[conducted] != names.VENTRICULAR]] = names.SINUS
    for end in ends:
        rhythm[max(end - 1, 0) : end + 1] = names.AV_BLOCK
    for earlier, later in pairwise([0, *ends, len(rhythm)] if len(ends) > 1 else []):
        if later - earlier <= BLOCK_BEATS:
            rhythm[earlier:later] = names.AV_BLOCK


def _with_rhythm(
    found: Delineation, origin: Strings, rhythm: Strings, blocks: list[Block], duration_s: float
) -> Beats:
    """What passed for a P wave in AF or flutter loses its marks, as does one in complete block."""
    beats, false_p = found.beats, np.isin(rhythm, (names.AF, names.FLUTTER))
    for block in blocks:
        false_p |= block.complete & (beats.r_s >= block.start_s) & (beats.r_s < block.end_s)
    kind = np.where(false_p & (beats.kind == kinds.SINUS), kinds.NO_P_WAVE, beats.kind)
    kind[np.isin(origin, (names.ATRIAL, names.VENTRICULAR)) & (kind != kinds.EDGE)] = kinds.ECTOPIC
    marks = {
        name: np.where(false_p, np.nan, values)
        for name, values in vars(beats).items()
        if name.startswith(("p_", "lead_p_"))
    }
    stretches = find_stretches(beats.r_s, kind, found.blanks, duration_s)
    return replace(beats, kind=kind, stretches=stretches, **marks)  # type: ignore[arg-type]


def _within(beats: Beats, start_s: float, end_s: float) -> Ints:
    return np.flatnonzero((beats.r_s >= start_s) & (beats.r_s < end_s))


def all_p_waves(beats: Beats, blocks: list[Block]) -> AllPWaves:
    """Delineation's P waves, and in block those of the train, which get the usual marks."""
    marked = np.isfinite(beats.p_onset_s)
    rows = np.array([beats.p_onset_s, beats.p_peak_s, beats.p_offset_s, beats.r_s, marked])
    middles_s = (beats.p_onset_s + beats.p_offset_s) / 2
    usual_s = (
        np.median((rows[:3] - middles_s)[:, marked], axis=1)
        if marked.any()
        else [np.nan, 0, np.nan]
    )
    added = []
    for block in blocks:
        waves = block.waves
        agreed = (waves.beat >= 0) & (np.abs(middles_s[waves.beat] - waves.middle_s) < 0.04)
        stray = np.setdiff1d(_within(beats, block.start_s, block.end_s), waves.beat[agreed])
        inside = (middles_s[stray] >= block.start_s) & (middles_s[stray] < block.end_s)
        marked[stray[inside]] = False
        r_s = np.where(waves.beat >= 0, beats.r_s[waves.beat], np.nan)
        own = np.vstack([np.add.outer(usual_s, waves.middle_s), r_s, waves.seen])
        added.append(own[:, ~agreed])
    every = np.hstack([rows[:, marked], *added])
    every = every[:, np.argsort(every[1])]
    every = every[
        :, np.diff(every[1], prepend=-1) > names.SAME_BEAT_S
    ]  # Twice, at a segment's edge.
    onset_s, peak_s, offset_s, r_s, seen = every
    # A gap, or a beat whose P wave was not found, may hide an interval.
    lacking = ~np.isin(beats.r_s, r_s)
    for block in blocks:
        lacking[_within(beats, block.start_s, block.end_s)] = False
    breaks_s = [*beats.r_s[lacking], *(s.start_s for s in beats.stretches if s.kind == "gap")]
    breaks_s += (beats.r_s[beats.follows_gap] - GAP_ENDS_S).tolist()
    whole = steps(np.searchsorted(np.sort(breaks_s), peak_s).astype(float)) == 0
    times_s = np.where(seen > 0, np.where(np.isnan(onset_s), peak_s, onset_s), np.nan)
    pp_ms = np.where(whole, 1000 * steps(times_s), np.nan)
    return AllPWaves(onset_s, peak_s, offset_s, r_s, pp_ms, seen > 0)
