"""Steps 6 and 7 of the AF paper: how P waves differ from beat to beat and from lead to lead."""

import numpy as np

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.signal.components import leading_planes


def euclidean_distance(earlier: Floats, later: Floats) -> Floats:
    """ED = |later - earlier| / |later|, along the last axis; NaN where `later` is all zero."""
    change = later - earlier
    return np.sqrt(_ratio(np.vecdot(change, change), np.vecdot(later, later)))


def similarity_index(earlier: Floats, later: Floats) -> Floats:
    """SI, the cosine of the angle between two P waves, along the last axis."""
    norms = np.sqrt(np.vecdot(earlier, earlier)) * np.sqrt(np.vecdot(later, later))
    return np.clip(_ratio(np.vecdot(earlier, later), norms), -1, 1)


def spatial_similarity(windows: Floats) -> Floats:
    """For each beat of `windows` (lead, beat, sample), the percentage of the variance across
    leads that the first two principal components explain. Each lead is a variable."""
    means = windows @ np.full(windows.shape[2], 1 / windows.shape[2], windows.dtype)
    beats = (windows - means[..., None]).transpose(1, 0, 2)
    _, shares = leading_planes(beats @ beats.transpose(0, 2, 1), 1e-8)
    return 100 * shares


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.nan), dtype=float)
