"""Obeying a reviewer: the automatic reading in, the final one out. Nothing else changes by it.

Rhythms are obeyed in each window. Of origins, a window needs to know only which beats are sinus
beats, as their P waves are measured. The names are given once the windows are joined, so that
naming a whole day's ventricular beats anew needs no samples.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pwavedb.analysis.arrays import Bools, Floats, Ints, Strings, nearest_places, steps
from pwavedb.analysis.columns import Columns
from pwavedb.analysis.context import ARTEFACT, ROUNDING_S, Origins, Rhythms
from pwavedb.analysis.delineation import beats as kinds
from pwavedb.analysis.delineation.beats import Beats, Stretch
from pwavedb.analysis.delineation.classes import find_stretches
from pwavedb.analysis.delineation.delineate import Delineation, delineate
from pwavedb.analysis.delineation.settings import DelineationSettings
from pwavedb.analysis.rhythm import names
from pwavedb.analysis.rhythm.prematurity import early_beats
from pwavedb.analysis.rhythm.reading import AllPWaves, Reading, all_p_waves
from pwavedb.analysis.rhythm.residual import subtract_ventricles
from pwavedb.analysis.rhythm.stretches import RhythmStretch, laid_over, rhythm_stretches
from pwavedb.analysis.signal.ecg import Ecg
from pwavedb.analysis.signal.filters import Filtered

WITH_P_WAVES = (names.SINUS, names.ECTOPIC_ATRIAL)
WITHOUT_P_WAVES = (names.AF, names.FLUTTER, names.UNREADABLE)


def final_rhythms(read: Rhythms, blanks: list[Stretch], named: Rhythms, shift_s: float) -> Rhythms:
    """Lay what reviewers `named` over the rhythms of a window that starts at `shift_s`.

    Like those that were `read`, they tile the window. A gap stays unreadable.
    """
    read_s = np.unique([layer[:2] for layer in read])

    def snapped(time_s: float) -> float:
        """Or a sliver of the rhythm that was overruled would be left."""
        nearest_s = float(read_s[np.abs(read_s - time_s).argmin()])
        return nearest_s if abs(nearest_s - time_s) <= ROUNDING_S else time_s

    named = tuple((snapped(a - shift_s), snapped(b - shift_s), name) for a, b, name in named)
    gaps = [(s.start_s, s.end_s, names.UNREADABLE) for s in blanks if s.kind == "gap"]
    return as_rhythms(laid_over([*read, *named, *gaps], read[-1][1]))


def as_rhythms(stretches: Sequence[RhythmStretch]) -> Rhythms:
    return tuple((each.start_s, each.end_s, each.rhythm) for each in stretches)


def with_rhythms(
    reading: Reading,
    found: Delineation,
    final: Rhythms,
    ecg: Ecg,
    filtered: Filtered,
    settings: DelineationSettings,
) -> Reading:
    """Give a reading its `final` rhythms. A beat whose rhythm is the same stays as it is."""
    if final == (read := as_rhythms(reading.stretches)):
        return reading
    beats = reading.beats
    rhythm = _rhythm_at(final, beats.r_s)
    changed = rhythm != reading.rhythm
    # Where the rhythm was taken for AF, delineation hardly looked for P waves.
    if (marked_anew := changed & np.isin(rhythm, WITH_P_WAVES)).any():
        again = found.readable, np.isin(rhythm, WITH_P_WAVES)
        anew = delineate(ecg, filtered, settings, again).beats
        beats = _with_p_marks(beats, marked_anew, anew)
        beats = replace(beats, kind=np.where(marked_anew, anew.kind, beats.kind))
    origin = np.where(changed, _origins_in(rhythm, reading.origin, beats), reading.origin)
    beats = _following(beats, origin, rhythm, changed, reading.blanks)
    if len(beats):
        stretches = rhythm_stretches(found, subtract_ventricles(found), rhythm, final, ecg)
    else:
        stretches = [RhythmStretch(*layer) for layer in final]
    peaks_s = reading.p_waves.peak_s
    unmoved = _rhythm_at(final, peaks_s) == _rhythm_at(read, peaks_s)
    p_waves = _p_waves(reading.p_waves, unmoved, beats, rhythm, changed)
    return replace(
        reading, beats=beats, origin=origin, rhythm=rhythm, p_waves=p_waves, stretches=stretches
    )


def _rhythm_at(rhythms: Rhythms, times_s: Floats) -> Strings:
    _, ends_s, named = zip(*rhythms, strict=True)
    return np.array(named, "U16")[np.searchsorted(ends_s[:-1], times_s, "right")]


def _origins_in(rhythm: Strings, origin: Strings, beats: Beats) -> Strings:
    """The origin that each beat has if this is its rhythm."""
    early = early_beats(np.where(beats.follows_gap, np.nan, steps(beats.r_s)))
    has_p_waves = np.isin(rhythm, WITH_P_WAVES)
    choices = [
        (rhythm == names.UNREADABLE, names.OTHER),
        (origin == names.VENTRICULAR, origin),
        (rhythm == names.PACED, names.PACED),
        (has_p_waves & early, names.ATRIAL),
        ((rhythm == names.SINUS) & (beats.kind != kinds.ECTOPIC), names.SINUS),
        (rhythm == names.AV_BLOCK, origin),
        ((rhythm == names.OTHER) & (origin == names.ATRIAL), origin),
        (~has_p_waves & (origin == names.PACED), origin),
    ]
    conditions, origins = zip(*choices, strict=True)
    return np.asarray(np.select(conditions, origins, names.OTHER))


def _following(
    beats: Beats, origin: Strings, rhythm: Strings, changed: Bools, blanks: list[Stretch]
) -> Beats:
    """Have the kinds, marks and intervals of the `changed` beats follow their rhythm and origin."""
    unread, without_p = (
        changed & np.isin(rhythm, own) for own in (names.UNREADABLE, WITHOUT_P_WAVES)
    )
    ectopic = changed & np.isin(origin, (names.ATRIAL, names.VENTRICULAR))
    kind = np.select(
        [unread, beats.kind == kinds.EDGE, ectopic, without_p & (beats.kind != kinds.NOISE)],
        [kinds.NOISE, kinds.EDGE, kinds.ECTOPIC, kinds.NO_P_WAVE],
        beats.kind,
    )
    beats = replace(beats, follows_gap=beats.follows_gap | unread | _after(unread))
    return _with_kinds(_with_p_marks(beats, without_p, None), kind, blanks)


def _with_p_marks(beats: Beats, chosen: Bools, source: Beats | None) -> Beats:
    marks = {
        name: np.where(chosen, np.nan if source is None else getattr(source, name), values)
        for name, values in vars(beats).items()
        if name.startswith(("p_", "lead_p_"))
    }
    return replace(beats, **marks)  # type: ignore[arg-type]


def _with_kinds(beats: Beats, kind: Strings, blanks: list[Stretch]) -> Beats:
    stretches = find_stretches(beats.r_s, kind, blanks, beats.stretches[-1].end_s)
    return replace(beats, kind=kind, stretches=stretches)


def _p_waves(
    read: AllPWaves, unmoved: Bools, beats: Beats, rhythm: Strings, changed: Bools
) -> AllPWaves:
    """A conducted wave follows its beat, and a blocked one stays if its rhythm is `unmoved`."""
    kept = np.where(np.isnan(read.r_s), unmoved, ~np.isin(read.r_s, beats.r_s[changed]))
    read = replace(read, pp_ms=np.where(_after(~kept), np.nan, read.pp_ms))
    marked = all_p_waves(beats, [])
    # The blocked waves between them are not known.
    in_block = np.isin(marked.r_s, beats.r_s[rhythm == names.AV_BLOCK])
    marked = replace(marked, pp_ms=np.where(in_block, np.nan, marked.pp_ms))
    added = np.isin(marked.r_s, beats.r_s[changed])
    order = np.argsort(np.append(read.peak_s[kept], marked.peak_s[added]))
    both = zip(vars(read).values(), vars(marked).values(), strict=True)
    return AllPWaves(*(np.append(old[kept], new[added])[order] for old, new in both))


def sinus_beats(reading: Reading, origins: Origins, shift_s: float) -> Bools:
    named = _named(reading.beats.r_s + shift_s, origins)
    return np.asarray(np.where(named == "", reading.origin, named) == names.SINUS)


def with_sinus_beats(reading: Reading, sinus: Bools) -> Reading:
    """Until `with_origins` names it, a beat that is no sinus beat any more is `other`."""
    beats, read = reading.beats, reading.origin == names.SINUS
    if not (turned := sinus != read).any():
        return reading
    kind = np.select(
        [~turned | np.isin(beats.kind, (kinds.EDGE, kinds.NOISE)), read, np.isnan(beats.p_onset_s)],
        [beats.kind, kinds.ECTOPIC, kinds.NO_P_WAVE],
        kinds.SINUS,
    )
    origin = np.select([~turned, read], [reading.origin, names.OTHER], names.SINUS)
    return replace(reading, beats=_with_kinds(beats, kind, reading.blanks), origin=origin)


def with_origins(beats: Columns, origins: Origins) -> Columns:
    """Name the beats of a whole recording, given as the columns of the table `beats`.

    Artefact may be a false beat or hide a true one, so the intervals on both sides are unknown.
    """
    if not origins:
        return beats
    named = _named(beats["r_s"], origins)
    artefact, ectopic = named == ARTEFACT, np.isin(named, (names.ATRIAL, names.VENTRICULAR))
    foreign = ~np.isin(named, ("", names.SINUS))
    at_rest, beside = beats["status"] != "outside_rest", artefact | _after(artefact)
    return beats | {
        "origin": np.select([artefact, named != ""], [names.OTHER, named], beats["origin"]),
        "rhythm": np.where(artefact, names.UNREADABLE, beats["rhythm"]),
        "kind": np.select([artefact, ectopic], [kinds.NOISE, kinds.ECTOPIC], beats["kind"]),
        "status": np.select(
            [artefact, ectopic & at_rest, foreign & at_rest],
            [ARTEFACT, kinds.ECTOPIC, "not_sinus"],
            beats["status"],
        ),
        **{name: np.where(beside, np.nan, beats[name]) for name in ("rr_ms", "pp_ms", "egm_ms")},
    }


def nearest_beats(r_s: Floats, times_s: Sequence[float] | Floats) -> tuple[Ints, Bools]:
    """The beat nearest to each time, and whether that time is its own."""
    nearest = nearest_places(r_s, times_s)
    return nearest, np.abs(r_s[nearest] - times_s) < names.SAME_BEAT_S


def _named(r_s: Floats, origins: Origins) -> Strings:
    """What a reviewer last called each beat, or the empty text."""
    named = np.full(len(r_s), "", "U16")
    if len(r_s) and origins:
        times_s, given = zip(*origins, strict=True)
        beats, found = nearest_beats(r_s, times_s)
        named[beats[found]] = np.array(given)[found]
    return named


def _after(chosen: Bools) -> Bools:
    return np.append(False, chosen)[:-1]
