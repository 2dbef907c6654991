"""The rhythm of a recording's windows, as the rows of `rhythms` and `p_waves`, and its families."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pwavedb.analysis.arrays import Floats, Ints, inside, nearest_places
from pwavedb.analysis.columns import Columns, from_rows
from pwavedb.analysis.context import ARTEFACT, Rhythms
from pwavedb.analysis.rhythm import names
from pwavedb.analysis.rhythm.families import NO_FAMILY, group_shapes
from pwavedb.analysis.rhythm.overruling import nearest_beats
from pwavedb.analysis.rhythm.prematurity import early_beats
from pwavedb.analysis.rhythm.reading import Reading
from pwavedb.analysis.rhythm.stretches import RhythmStretch, joined
from pwavedb.analysis.windows import SEAM_S, Window

# Rarer shapes than these are reviewed together, as odd ones.
MOST_SHAPES, LEAST_BEATS_OF_A_SHAPE = 16, 2
# In a long atrial run no beat is early any more, so beats over 100 a minute are kept apart too.
TACHYCARDIA_RR_MS = 600.0
# A share of the interval before. The atrial beats that pass for sinus beats are mostly such.
A_LITTLE_EARLY = 0.9


@dataclass(frozen=True)
class WindowRhythm:
    """A window's own part. `p_waves` has the rows onset, peak, offset, R, PP and seen.

    `shape` and `certainty` are arrays over the beats at `r_s`, and `shape` indexes `shapes`.
    """

    stretches: list[RhythmStretch]
    p_waves: Floats
    r_s: Floats
    shape: Ints
    certainty: Floats
    shapes: Floats


def own_rhythm(reading: Reading, window: Window, shift_s: float) -> WindowRhythm:
    edges_s = [window.own_start_s, *(s.end_s + shift_s for s in reading.stretches[:-1]), np.inf]
    edges_s = np.clip(edges_s, window.own_start_s, window.own_end_s).tolist()
    stretches = [
        replace(stretch, start_s=start_s, end_s=end_s)
        for stretch, start_s, end_s in zip(reading.stretches, edges_s, edges_s[1:], strict=False)
    ]
    waves = reading.p_waves
    times_s = np.array([waves.onset_s, waves.peak_s, waves.offset_s, waves.r_s]) + shift_s
    own = (times_s[1] >= window.own_start_s - SEAM_S) & (times_s[1] < window.own_end_s + SEAM_S)
    r_s = reading.beats.r_s + shift_s
    beats = slice(*np.searchsorted(r_s, (window.own_start_s - SEAM_S, window.own_end_s + SEAM_S)))
    return WindowRhythm(
        stretches,
        np.vstack([times_s, waves.pp_ms, waves.seen])[:, own],
        r_s[beats],
        reading.families.of_beat[beats],
        reading.certainty[beats],
        reading.families.shapes.astype(np.float32),
    )


def rhythm_tables(windows: Sequence[WindowRhythm], beats: Columns) -> dict[str, Columns]:
    r_s = beats["r_s"]
    stretches = joined([stretch for window in windows for stretch in window.stretches])
    waves = np.hstack([window.p_waves for window in windows])
    waves = waves[:, np.diff(waves[1], prepend=-1) > names.SAME_BEAT_S]
    beat = np.where(np.isnan(waves[3]), np.nan, nearest_places(r_s, waves[3]))
    real = ~np.isin(beat, np.flatnonzero(beats["status"] == ARTEFACT))
    waves[4, 1:][~real[:-1]] = np.nan
    # A late phase is found only once the windows are joined, and marked in `beats`.
    _, marked, of_beat = np.intersect1d(waves[0], beats["p_onset_s"], return_indices=True)
    waves[2, marked] = beats["p_offset_s"][of_beat]
    onset_s, peak_s, offset_s, _, pp_ms, seen = waves[:, real]
    reals = dict.fromkeys(("atrial_hz", "amplitude_mv"), float)
    rows = [astuple(stretch) for stretch in stretches]
    return {
        "rhythms": from_rows(rows, start_s=float, end_s=float, rhythm=object, **reals, lead=object),
        "p_waves": {
            "peak_s": peak_s,
            "onset_s": onset_s,
            "offset_s": offset_s,
            "beat": _numbers(beat[real], windows),
            "pp_ms": pp_ms,
            "seen": seen > 0,
        },
    }


def review_tables(
    windows: Sequence[WindowRhythm], tables: dict[str, Columns], named: Rhythms
) -> dict[str, Columns]:
    """`beats` with their families, and `rhythms` with their certainty: 1 if it was `named`."""
    beats, rhythms = tables["beats"], tables["rhythms"]
    r_s = beats["r_s"]
    # A beat at a seam is in both windows.
    read_s = np.concatenate([window.r_s for window in windows])
    own = np.argsort(read_s)[nearest_beats(np.sort(read_s), r_s)[0]]
    readable = beats["rhythm"] != names.UNREADABLE
    stretch = np.searchsorted(rhythms["end_s"][:-1], r_s[readable], "right")
    certainty = np.concatenate([window.certainty for window in windows])[own][readable]
    certainty[inside([each[:2] for each in named], r_s[readable])] = 1
    sums, counts = (np.bincount(stretch, each, len(rhythms["end_s"])) for each in (certainty, None))
    fibrillating = np.isin(beats["rhythm"], (names.AF, names.FLUTTER))
    early = early_beats(beats["rr_ms"] / 1000) & readable & ~fibrillating
    rr_ms = beats["rr_ms"]
    fast, a_little_early = rr_ms < TACHYCARDIA_RR_MS, rr_ms < A_LITTLE_EARLY * np.roll(rr_ms, 1)
    timing = np.select([fibrillating, early, fast, a_little_early], [0, 1, 2, 3])
    traits = [
        _joined_shapes(windows)[own],
        sum(n * (beats["origin"] == origin) for n, origin in enumerate(names.ORIGINS)),
        fibrillating,
        timing * (beats["origin"] != names.VENTRICULAR),
    ]
    family = np.full(len(r_s), np.nan)
    family[readable] = _numbered_by_size(np.array(traits).T[readable])
    family[beats["status"] == ARTEFACT] = 0
    return {
        "beats": beats | {"family": _numbers(family, windows), "early": early},
        "rhythms": rhythms | {"certainty": sums / np.where(counts > 0, counts, np.nan)},
    }


def _joined_shapes(windows: Sequence[WindowRhythm]) -> Ints:
    """The shape of each beat of each window, numbered from 1 over all windows; 0 if it is odd."""
    firsts = np.cumsum([0, *(len(window.shapes) for window in windows)])
    shape = np.concatenate(
        [
            np.where(window.shape == NO_FAMILY, firsts[-1], window.shape + first)
            for window, first in zip(windows, firsts, strict=False)
        ]
    )
    sizes = np.bincount(shape, minlength=firsts[-1] + 1)[:-1]
    group = np.arange(len(sizes))
    if len(windows) > 1:
        order = np.argsort(-sizes, kind="stable")
        group[order] = group_shapes(np.concatenate([window.shapes for window in windows])[order])[0]
    sizes = np.bincount(group, sizes)
    common = np.argsort(-sizes, kind="stable")[:MOST_SHAPES]
    common = common[sizes[common] >= LEAST_BEATS_OF_A_SHAPE]
    numbers = np.append(np.where(np.isin(group, common), group + 1, 0), 0)
    return np.asarray(numbers[shape])


def _numbered_by_size(traits: Ints) -> Ints:
    """Give rows that are alike one number, from 1 for the most frequent."""
    kinds = np.ravel_multi_index(tuple(traits.T), traits.max(axis=0, initial=0) + 1)
    _, kind, sizes = np.unique(kinds, return_inverse=True, return_counts=True)
    return np.argsort(np.argsort(-sizes, kind="stable"))[kind] + 1


def _numbers(values: Floats, windows: Sequence[WindowRhythm]) -> NDArray[Any]:
    """Whole numbers or None for `measure`. A long recording has no memory for them."""
    if len(windows) > 1:
        return values
    return np.where(np.isnan(values), np.array(None), np.nan_to_num(values).astype(int))
