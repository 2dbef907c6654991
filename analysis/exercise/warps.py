"""Increasing warps of a time axis with fixed ends, written in cubic B-splines."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.interpolate import BSpline

from pwavedb.analysis.arrays import Bools, Floats

# No stretch of time may shrink below this share of its length.
LEAST_SLOPE = 0.1


@dataclass(frozen=True)
class SplineBasis:
    """Clamped cubic B-splines on the samples 0, 1, ...: (spline, sample).

    The identity has the coefficients `greville`; a warp adds a displacement to each of them.
    """

    values: Floats
    slopes: Floats
    greville: Floats

    @property
    def roughness(self) -> Floats:
        """The matrix whose quadratic form in the displacements is near the integral of (w'-1)^2."""
        differences = np.diff(np.eye(len(self.greville)), axis=0)
        return np.asarray(differences.T @ (differences / np.diff(self.greville)[:, None]))

    def warps(self, displacements: Floats) -> Floats:
        return (self.greville + displacements) @ self.values

    def room(self, displacements: Floats) -> Floats:
        """The largest factor, up to 1, by which each row can be scaled and still increase."""
        squeeze = np.max(-np.diff(displacements, axis=1) / np.diff(self.greville), axis=1)
        return np.asarray((1 - LEAST_SLOPE) / np.maximum(squeeze, 1 - LEAST_SLOPE))

    def increasing(self, displacements: Floats) -> Bools:
        return self.room(displacements) >= 1 - 1e-9


@lru_cache(maxsize=16)
def spline_basis(count: int, length: int) -> SplineBasis:
    """Return `count` splines with evenly spaced knots over `length` samples."""
    knots = np.pad(np.linspace(0, length - 1, count - 2), 3, mode="edge")
    splines, samples = BSpline(knots, np.eye(count), 3), np.arange(length)
    greville = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
    return SplineBasis(splines(samples).T, splines(samples, 1).T, greville)


def sample_rows(curves: Floats, positions: Floats) -> Floats:
    """Interpolate each curve (or the one curve) at its own row of positions, holding the edges."""
    length = curves.shape[-1]
    inside = np.clip(positions, 0, length - 1)
    left = np.minimum(inside.astype(int), length - 2)
    flat = left + (length * np.arange(len(curves))[:, None] if curves.ndim == 2 else 0)
    before, after = curves.take(flat), curves.take(flat + 1)
    return np.asarray(before + (inside - left) * (after - before))


def invert(warps: Floats) -> Floats:
    """Return the inverse of each warp, at the samples."""
    count, length = warps.shape
    # Set apart by offsets, all the warps form one increasing function.
    offsets = 2.0 * length * np.arange(count)[:, None]
    samples = (np.arange(length) + offsets).ravel()
    inverse = np.interp(samples, (warps + offsets).ravel(), samples).reshape(count, length)
    return np.asarray(np.clip(inverse - offsets, 0, length - 1))


def refer_to_first(warps: Floats) -> Floats:
    """Return w_i o w_1^-1, which takes a time of the first curve to the same point of curve i."""
    return sample_rows(warps, np.broadcast_to(invert(warps[:1]), warps.shape))
