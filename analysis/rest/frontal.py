"""The heart vector in the frontal plane, from whichever limb leads can be trusted."""

from dataclasses import dataclass

import numpy as np

from pwavedb.analysis.arrays import Bools, Floats
from pwavedb.analysis.signal.ecg import Ecg

# Einthoven's triangle, x to the left and y down. Augmented leads are shorter by sqrt(3) / 2.
_ROOT = np.sqrt(3) / 2
LIMB_VECTORS = {
    "I": (1.0, 0.0),
    "II": (0.5, _ROOT),
    "III": (-0.5, _ROOT),
    "aVR": (-0.75, -_ROOT / 2),
    "aVL": (0.75, -_ROOT / 2),
    "aVF": (0.0, _ROOT),
}
# The share of the limb leads' RMS that Einthoven's law may leave unexplained.
LAW_TOLERANCE, UNCALIBRATED_LAW_TOLERANCE = 0.15, 0.03
TOO_FEW_LIMB_LEADS = "the axis needs two readable limb leads with standard names"
UNKNOWN_GAINS = "the limb leads are not calibrated, and their relative gains are unknown"
UNEQUAL_GAINS = "the leads have different, unknown gains"
BROKEN_LAW = "the limb leads contradict Einthoven's law: one may be inverted or mislabelled"


@dataclass(frozen=True)
class FrontalPlane:
    """The heart vector (x, y) is `weights` times the leads at `rows`.

    `rescaled` says that the leads had different gains, which `weights` undo.
    """

    rows: list[int]
    weights: Floats
    rescaled: bool = False


def frontal_plane(ecg: Ecg, usable: Bools, samples: Floats) -> FrontalPlane | str:
    """Find the plane, or the reason why there is none, from some `samples` (lead, time).

    Any three limb leads are linearly dependent. That reveals an inverted lead, and it gives the
    relative gains of leads that were each rescaled on their own.
    """
    names = [lead for lead in LIMB_VECTORS if lead in ecg.leads and usable[ecg.leads.index(lead)]]
    if len(names) < 2:
        return TOO_FEW_LIMB_LEADS
    rows = [ecg.leads.index(lead) for lead in names]
    vectors = np.array([LIMB_VECTORS[lead] for lead in names])
    calibrated = ecg.uncalibrated.isdisjoint(names)
    if not calibrated and len(set(names) - ecg.derived) < 3:
        return UNKNOWN_GAINS
    limb = samples[rows].astype(float)
    limb = limb[:, np.isfinite(limb).all(axis=0)]
    if limb.size == 0:
        return TOO_FEW_LIMB_LEADS
    limb -= limb.mean(axis=1, keepdims=True)

    weights = np.linalg.solve(vectors.T @ vectors, vectors.T)
    tolerance = LAW_TOLERANCE if calibrated else UNCALIBRATED_LAW_TOLERANCE
    if np.linalg.norm(limb - vectors @ weights @ limb) <= tolerance * np.linalg.norm(limb):
        return FrontalPlane(rows, weights)

    # The third lead in terms of the first two: as found, and as it would be with equal gains.
    found, _, _, spread = np.linalg.lstsq(limb[:2].T, limb[2])
    residual = np.linalg.norm(limb[2] - found @ limb[:2]) / np.linalg.norm(limb[2])
    gains = found / np.linalg.solve(vectors[:2].T, vectors[2])
    if not (gains > 0).all() or (calibrated and np.abs(gains - 1).max() > LAW_TOLERANCE):
        return BROKEN_LAW
    # Where the two leads have nearly one shape, a small residual hides a large error of gain.
    if not residual < tolerance * (1 if calibrated else 5 * spread[1] / spread[0]):
        return BROKEN_LAW if calibrated else UNEQUAL_GAINS
    return FrontalPlane(rows[:2], np.linalg.inv(vectors[:2]) * gains, rescaled=not calibrated)


def axis_deg(plane: FrontalPlane, areas: Floats) -> Floats:
    """The direction of the net `areas` of the plane's leads (first axis), from -180 to 180."""
    x, y = plane.weights @ areas
    return np.asarray(np.degrees(np.arctan2(y, x)))
