"""Find the QRS complexes."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from pwavedb.analysis.arrays import Floats, Ints
from pwavedb.analysis.delineation.envelope import BLOCK, ENVELOPE_HZ, STRIDE, qrs_envelopes
from pwavedb.analysis.delineation.working import Working

REFRACTORY_S = 0.2


@dataclass(frozen=True)
class Complexes:
    """Rough working positions, and (beat, lead) the level and the noise of the leads used."""

    positions: Floats
    leads: Ints
    level: Floats
    noise: Floats


def detect_qrs(working: Working, leads: list[int], *, two_strongest: bool = False) -> Complexes:
    envelopes = qrs_envelopes(working, leads)
    ratio = envelopes.noise / envelopes.level
    best = np.argsort(np.median(ratio, axis=1), kind="stable")[:3]
    weights = 1 / (ratio[best] ** 2 + 0.03**2)
    count = envelopes.energy.shape[1]
    shares = weights / (weights.sum(axis=0) + 1e-9) / envelopes.level[best]
    fused = (np.repeat(shares, BLOCK, axis=1)[:, :count] * envelopes.energy[best]).sum(axis=0)
    peaks = _peaks(fused, 0.35, round(REFRACTORY_S * ENVELOPE_HZ))
    blocks = peaks // BLOCK
    return Complexes(
        peaks * float(STRIDE) + 0.5,
        np.array(leads)[best],
        envelopes.level[best][:, blocks].T.astype(float),
        envelopes.noise[best][:, blocks].T.astype(float),
    )


@njit(cache=True)
def _peaks(values: Floats, lowest: float, reach: int) -> Ints:
    found = np.zeros(len(values), np.bool_)
    for i in range(1, len(values) - 1):
        if values[i] > lowest and values[i - 1] < values[i] >= values[i + 1]:
            found[i] = values[i] >= values[max(i - reach, 0) : i + reach + 1].max()
    return np.flatnonzero(found)
