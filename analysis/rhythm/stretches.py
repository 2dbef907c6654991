"""The stretches of one rhythm that cover a window, with the atrial waves of AF and flutter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pwavedb.analysis.arrays import Floats, Strings
from pwavedb.analysis.delineation.delineate import Delineation
from pwavedb.analysis.rhythm import names
from pwavedb.analysis.rhythm.residual import ATRIAL_HZ, Residual
from pwavedb.analysis.rhythm.waves import atrial_spectra
from pwavedb.analysis.signal.ecg import Ecg

SHORTEST_SPECTRUM_S = 4.0
FLUTTER_HZ = (3.3, 6.3)
# With RR intervals this steady, the averaged beat holds the flutter waves, and takes them away.
FIXED_RATIO = 0.05
# A peak with less of the power than this may be noise's.
LEAST_CONCENTRATION = 0.08


@dataclass(frozen=True)
class RhythmStretch:
    """In AF and flutter: the dominant atrial frequency, and the waves' RMS in one `lead`."""

    start_s: float
    end_s: float
    rhythm: str
    atrial_hz: float = np.nan
    amplitude_mv: float = np.nan
    lead: str | None = None


def rhythm_stretches(
    found: Delineation,
    residual: Residual,
    rhythm: Strings,
    overruled: Sequence[tuple[float, float, str]],
    ecg: Ecg,
) -> list[RhythmStretch]:
    """A rhythm changes half-way between two beats. Noise lies over it, and a reviewer over that."""
    r_s = found.beats.r_s
    changes = np.flatnonzero(rhythm[1:] != rhythm[:-1]) + 1
    edges_s = [0.0, *((r_s[changes - 1] + r_s[changes]) / 2).tolist(), ecg.duration_s]
    layers = [
        (*span_s, name)
        for span_s, name in zip(pairwise(edges_s), rhythm[[0, *changes]].tolist(), strict=True)
    ]
    faults = {
        kind: [(s.start_s, s.end_s, names.UNREADABLE) for s in found.blanks if s.kind == kind]
        for kind in ("noise", "gap")
    }
    layers += [*faults["noise"], *overruled, *faults["gap"]]
    stretches = laid_over(layers, ecg.duration_s)
    leads = [ecg.leads[found.readable.rows[lead]] for lead in residual.leads]
    return [_with_waves(stretch, residual, r_s, leads, ecg) for stretch in stretches]


def laid_over(layers: Sequence[tuple[float, float, str]], duration_s: float) -> list[RhythmStretch]:
    """What shows of the layers if each lies over those before it. The first ones leave no hole."""
    times_s = np.unique(np.clip([layer[:2] for layer in layers], 0, duration_s))
    top = np.zeros(len(times_s) - 1, int)
    for number, (start_s, end_s, _) in enumerate(layers):
        top[slice(*np.searchsorted(times_s, (start_s, end_s)))] = number
    return joined(
        [
            RhythmStretch(*span_s, layers[n][2])
            for span_s, n in zip(pairwise(times_s.tolist()), top, strict=True)
        ]
    )


def joined(stretches: Sequence[RhythmStretch]) -> list[RhythmStretch]:
    """Join neighbours of one rhythm. Their measures are weighted by their lengths."""
    groups: list[list[RhythmStretch]] = []
    for stretch in (stretch for stretch in stretches if stretch.end_s > stretch.start_s):
        if groups and groups[-1][0].rhythm == stretch.rhythm:
            groups[-1].append(stretch)
        else:
            groups.append([stretch])
    return [replace(pooled(own), start_s=own[0].start_s, end_s=own[-1].end_s) for own in groups]


def pooled(stretches: Sequence[RhythmStretch]) -> RhythmStretch:
    """The longest measured one, with the mean frequency, and the mean amplitude in its lead."""
    measured = [stretch for stretch in stretches if stretch.lead is not None]
    if not measured:
        return stretches[0]
    longest = max(measured, key=lambda stretch: stretch.end_s - stretch.start_s)
    lengths_s = np.array([stretch.end_s - stretch.start_s for stretch in measured])
    same = [stretch.lead == longest.lead for stretch in measured]
    return replace(
        longest,
        atrial_hz=float(np.average([s.atrial_hz for s in measured], weights=lengths_s)),
        amplitude_mv=float(
            np.average(
                [s.amplitude_mv for s in measured if s.lead == longest.lead],
                weights=lengths_s[same],
            )
        ),
    )


def _with_waves(
    stretch: RhythmStretch, residual: Residual, r_s: Floats, leads: list[str], ecg: Ecg
) -> RhythmStretch:
    """AF is measured in V1, as is usual, and without V1 in the lead with the clearest peak."""
    if (
        stretch.rhythm not in (names.AF, names.FLUTTER)
        or stretch.end_s - stretch.start_s < SHORTEST_SPECTRUM_S
    ):
        return stretch
    span = slice(int(stretch.start_s * ATRIAL_HZ), int(stretch.end_s * ATRIAL_HZ))
    if stretch.rhythm == names.AF:
        spectra = atrial_spectra(residual.samples[:, span])
    else:
        rr_s = np.diff(r_s[(r_s >= stretch.start_s) & (r_s < stretch.end_s)])
        fixed = len(rr_s) > 1 and np.median(np.abs(rr_s / np.median(rr_s) - 1)) < FIXED_RATIO
        spectra = atrial_spectra(
            (residual.signal if fixed else residual.samples)[:, span], FLUTTER_HZ
        )
    clarity = np.median(spectra.concentration, axis=1)
    row = (
        leads.index("V1") if "V1" in leads and stretch.rhythm == names.AF else int(clarity.argmax())
    )
    if clarity[row] < LEAST_CONCENTRATION:
        return stretch
    rms_mv = float(
        np.median(spectra.rms[row]) / np.sqrt(max(1 - residual.hidden[span].mean(), 0.1))
    )
    in_mv = leads[row] not in ecg.uncalibrated
    hz = float(np.median(spectra.dominant_hz[row]))
    return replace(stretch, atrial_hz=hz, amplitude_mv=rms_mv if in_mv else np.nan, lead=leads[row])
