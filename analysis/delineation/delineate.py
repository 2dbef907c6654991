"""Find every beat and its waves."""

import numpy as np

from pwavedb.analysis.arrays import Bools, Floats
from pwavedb.analysis.delineation.beats import Beats, Stretch
from pwavedb.analysis.delineation.classes import (
    beat_kinds,
    find_stretches,
    normal_beats,
    premature_beats,
    runs_of,
)
from pwavedb.analysis.delineation.families import (
    AFTER,
    BEFORE,
    sort_into_families,
    split_sections,
)
from pwavedb.analysis.delineation.leads import Readable, read_leads
from pwavedb.analysis.delineation.marks import MarkedFamily, Marks, mark_family, no_marks
from pwavedb.analysis.delineation.network import BEFORE as WINDOW_BEFORE
from pwavedb.analysis.delineation.p_presence import irregularity
from pwavedb.analysis.delineation.r_peak import refine_r
from pwavedb.analysis.delineation.settings import DelineationSettings
from pwavedb.analysis.delineation.windows import touches
from pwavedb.analysis.delineation.working import span
from pwavedb.analysis.signal.ecg import Ecg
from pwavedb.analysis.signal.filters import Filtered

# A beat that fails the template is noise, not ectopic, when its best lead has this much noise.
NOISY_SHARE = 0.12
# R is timed in lead II, as in the heart-period paper, unless its QRS is under this share of the
# largest.
MIN_R_SHARE = 0.25
# So long without a beat is a stretch that could not be read, or a pause that cannot be told from one.
SILENCE_S = 4.0
P_REACH = span(0.25)


def delineate(ecg: Ecg, filtered: Filtered, settings: DelineationSettings) -> Beats:
    """Find, mark and classify the beats of `ecg`, of which `filtered` is the filtered copy."""
    readable = read_leads(ecg, filtered.ecg, settings)
    working, complexes = readable.working, readable.complexes
    positions = complexes.positions
    gaps = working.missing.all(axis=0)[None] & bool(readable.rows)
    rr = np.diff(positions, prepend=np.nan)
    rr[touches(gaps, positions - rr, positions)[0] | (rr > span(SILENCE_S))] = np.nan
    irregular = irregularity(rr)

    marks = no_marks(len(readable.rows), len(positions))
    sections = [
        [
            mark_family(working, family, rr, irregular, marks)
            for family in sort_into_families(working, complexes, beats)
        ]
        for beats in split_sections(positions)
        if len(beats)
    ]
    r_s = _r_times(ecg, filtered, readable, [marked for s in sections for marked in s])
    normal = normal_beats(sections, marks, settings.min_beat_correlation)
    premature = premature_beats(rr, normal, marks)
    noisy = (complexes.noise / complexes.level).min(axis=1, initial=np.inf) > NOISY_SHARE
    cut = _drop_cut_marks(marks, working.positions(r_s), gaps, working.missing)
    kinds = beat_kinds(marks, normal, premature, noisy, cut)

    unreadable = _unreadable(ecg, readable, gaps[0], r_s)
    lead_p = np.full((3, len(ecg.leads), len(r_s)), np.nan)
    lead_p[:, readable.rows] = working.seconds(marks.lead_p)
    return Beats(
        r_s,
        *working.seconds(marks.qrs),
        *working.seconds(marks.t),
        *working.seconds(marks.p),
        kinds,
        np.isnan(rr) & (np.arange(len(rr)) > 0),
        *lead_p,
        readable.quality,
        find_stretches(r_s, kinds, unreadable, ecg.duration_s),
    )


def _r_times(
    ecg: Ecg, filtered: Filtered, readable: Readable, families: list[MarkedFamily]
) -> Floats:
    r_s = readable.working.seconds(readable.complexes.positions)
    if not families:
        return r_s
    main = max(families, key=lambda marked: len(marked.family.beats))
    sizes = abs(_qrs_of(main)[1]).max(axis=1)
    names = [ecg.leads[row] for row in readable.rows]
    order = np.argsort(-sizes, kind="stable").tolist()
    if "II" in names and sizes[names.index("II")] >= MIN_R_SHARE * sizes.max():
        order.insert(0, names.index("II"))
    positions = readable.complexes.positions
    broken = touches(readable.working.missing, positions - span(0.05), positions + span(0.05))
    leads = np.array(order)[broken[order].argmin(axis=0)]
    for lead in np.unique(leads):
        usual = _qrs_of(main)[1][lead]
        usual_sign = np.sign(usual[abs(usual).argmax()])
        signs = np.zeros(len(r_s))
        for marked in families:
            start, qrs = _qrs_of(marked)
            wave = usual_sign * qrs[lead]
            sign = 1 if wave.max() >= -0.6 * wave.min() else -1
            mine = leads[marked.family.beats] == lead
            peak = start + (sign * wave).argmax() - WINDOW_BEFORE
            r_s[marked.family.beats[mine]] = readable.working.seconds(
                marked.family.anchors[mine] + peak
            )
            signs[marked.family.beats[mine]] = sign * usual_sign
        timed = signs != 0
        r_s[timed] = refine_r(
            ecg.samples[readable.rows[lead]],
            ecg.fs_hz,
            filtered.mains_hz or 50.0,
            r_s[timed],
            signs[timed],
        )
    return r_s


def _qrs_of(marked: MarkedFamily) -> tuple[int, Floats]:
    start = int(np.clip(marked.marks.qrs[0], WINDOW_BEFORE - span(0.09), WINDOW_BEFORE - 2))
    stop = int(np.clip(marked.marks.qrs[1], WINDOW_BEFORE + 2, WINDOW_BEFORE + span(0.09)))
    qrs = marked.average.samples[:, start : stop + 1]
    return start, qrs - qrs[:, :1]


def _drop_cut_marks(marks: Marks, r: Floats, gaps: Bools, missing: Bools) -> Bools:
    """Remove each wave that a gap or an end parts from its R, and say which beats are cut."""
    p_cut = touches(gaps, np.where(marks.p_shape >= 0, marks.p[0], r - P_REACH), r)[0]
    marks.p[:, p_cut] = np.nan
    marks.lead_p[:, touches(missing, marks.p[0], marks.p[2]) | p_cut] = np.nan
    marks.qrs[0, touches(gaps, marks.qrs[0], r)[0]] = np.nan
    marks.qrs[1, touches(gaps, r, marks.qrs[1])[0]] = np.nan
    marks.t[:, touches(gaps, r, marks.t[1])[0]] = np.nan
    cut: Bools = p_cut | touches(gaps, r - BEFORE, r + AFTER)[0]
    return cut


def _unreadable(ecg: Ecg, readable: Readable, gaps: Bools, r_s: Floats) -> list[Stretch]:
    bounds_s = np.clip(readable.working.seconds(runs_of(gaps) - 0.5), 0, ecg.duration_s)
    return [Stretch(start_s, end_s, "gap") for start_s, end_s in bounds_s.tolist()]
