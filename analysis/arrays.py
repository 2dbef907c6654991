"""Array types, and summaries of values that may be missing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Strings = NDArray[np.str_]


def medians(values: Floats) -> Floats:
    """Medians along the last axis, ignoring NaN; NaN where there is nothing else."""
    if values.shape[-1] == 0:
        return np.full(values.shape[:-1], np.nan)
    ordered = np.sort(values.reshape(-1, values.shape[-1]))
    count = (ordered == ordered).sum(axis=1)
    rows = np.arange(len(ordered))
    middle: Floats = (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2]) / 2
    return middle.reshape(values.shape[:-1])


def median(values: Floats) -> float:
    """The median of all values that are not NaN, or NaN."""
    ordered = np.sort(values[values == values])
    count = len(ordered)
    return float(ordered[(count - 1) // 2] + ordered[count // 2]) / 2 if count else np.nan


def rms(rows: Floats) -> Floats:
    """The root mean square along the last axis."""
    return np.asarray(np.sqrt(np.vecdot(rows, rows) / rows.shape[-1]))


def steps(values: Floats) -> Floats:
    """Each value minus the one before; NaN for the first."""
    differences = np.full(len(values), np.nan)
    differences[1:] = values[1:] - values[:-1]
    return differences


def nearest_places(ordered: Floats, values: Sequence[float] | Floats) -> Ints:
    """For each value, the index of the nearest of the `ordered` ones."""
    return np.searchsorted((ordered[1:] + ordered[:-1]) / 2, values)


def inside(stretches_s: Sequence[tuple[float, float]] | Floats, times_s: Floats) -> Bools:
    """Which of the times lie in one of the stretches."""
    starts_s, ends_s = np.sort(np.reshape(stretches_s, (-1, 2)), axis=0).T
    return np.searchsorted(starts_s, times_s, "right") > np.searchsorted(ends_s, times_s, "right")
