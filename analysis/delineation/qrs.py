"""Find the QRS complexes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit

from pwavedb.analysis.arrays import Bools, Floats, Ints
from pwavedb.analysis.delineation import network
from pwavedb.analysis.delineation.candidates import describe_candidates, find_candidates
from pwavedb.analysis.delineation.envelope import (
    BLOCK,
    ENVELOPE_HZ,
    STRIDE,
    Envelopes,
    qrs_envelopes,
)
from pwavedb.analysis.delineation.working import Working, span

# No two beats are closer than this (300 bpm).
REFRACTORY_S = 0.2
# A QRS has no R time if more than this of its middle is missing, or lies beyond an end.
MIDDLE_REACH, MOST_MISSING = span(0.028), span(0.012)


@dataclass(frozen=True)
class Complexes:
    """Rough working positions, and (beat, lead) the QRS level and the noise of the leads used.

    `noise_before` is the worst noise since the beat before, as a share of the level, in whichever
    lead was cleanest at each moment.
    """

    positions: Floats
    noise_before: Floats
    leads: Ints
    level: Floats
    noise: Floats


def detect_qrs(working: Working, leads: list[int], *, two_strongest: bool = False) -> Complexes:
    """Take the peaks of the leads' joint QRS energy, and keep those that a small network accepts.

    The AF paper detects R on the two leads with the largest QRS, which `two_strongest` does. The
    default departs from that: all leads count, each as far as it is clean at that moment.
    """
    if two_strongest:
        leads = strongest_leads(working, leads)
    envelopes = qrs_envelopes(working, leads)
    peaks, heights = find_candidates(envelopes)
    whole = _missing_near(working.missing, np.array(leads), peaks * STRIDE) <= MOST_MISSING
    peaks, heights = peaks[whole], heights[whole]
    if len(peaks):
        features = describe_candidates(working, leads, envelopes, peaks, heights)
        logits = judge_candidates(network.dense, network.rectify, _largest, features)
        peaks = _keep_apart(peaks, np.where(logits > 0, heights, 0), REFRACTORY_S * ENVELOPE_HZ)
    return complexes_at(peaks, leads, envelopes)


def complexes_at(peaks: Ints, leads: list[int], envelopes: Envelopes) -> Complexes:
    cleanest = (envelopes.noise / envelopes.level).min(axis=0)
    return Complexes(
        positions=peaks * STRIDE + (STRIDE - 1) / 2,
        noise_before=np.maximum.reduceat(cleanest, np.append(0, peaks // BLOCK))[:-1],
        leads=np.array(leads),
        level=envelopes.level[:, peaks // BLOCK].T.astype(np.float64),
        noise=envelopes.noise[:, peaks // BLOCK].T.astype(np.float64),
    )


def strongest_leads(working: Working, leads: list[int]) -> list[int]:
    """The two leads with the largest QRS (AF paper, step 3)."""
    levels = np.median(qrs_envelopes(working, leads).level, axis=1)
    return sorted(leads[row] for row in np.argsort(-levels, kind="stable")[:2])


def judge_candidates(
    dense: Callable[[str, Any], Any],
    rectify: Callable[[Any], Any],
    largest: Callable[[Any], Any],
    features: Any,
) -> Any:
    """The log odds of a QRS from (candidate, lead, feature), in numpy or for training."""
    each = rectify(dense("qrs_lead", rectify(dense("qrs_input", features))))
    joint = dense("qrs_mean", each.mean(axis=1)) + dense("qrs_largest", largest(each))
    return dense("qrs_output", rectify(joint))[:, 0]


def _largest(each: Floats) -> Floats:
    largest: Floats = each.max(axis=1)
    return largest


@njit(cache=True)
def _missing_near(missing: Bools, leads: Ints, positions: Ints) -> Ints:
    """How many samples around each position are missing in the lead that misses fewest."""
    counts = np.full(len(positions), 2 * MIDDLE_REACH + 1)
    for i, position in enumerate(positions):
        for lead in leads:
            part = missing[lead, max(position - MIDDLE_REACH, 0) : position + MIDDLE_REACH + 1]
            counts[i] = min(counts[i], 2 * MIDDLE_REACH + 1 - len(part) + part.sum())
            if counts[i] == 0:
                break
    return counts


@njit(cache=True)
def _keep_apart(peaks: Ints, heights: Floats, distance: float) -> Ints:
    """Of peaks that are too close, keep the highest. A height of 0 drops a peak."""
    kept, count, last_height = np.empty_like(peaks), 0, 0.0
    for peak, height in zip(peaks, heights):  # noqa: B905 (numba has no strict)
        close = count > 0 and peak - kept[count - 1] < distance
        if height > (last_height if close else 0):
            count += not close
            kept[count - 1], last_height = peak, height
    return kept[:count]
