"""Puts the parts of an interrupted channel at their true times, with missing samples between."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pwavedb.platform.errors import InputError
from pwavedb.platform.readers import limits
from pwavedb.platform.readers.calibration import mv_per_unit
from pwavedb.platform.readers.raw import RawChannel, Samples


def join_parts(parts: Sequence[tuple[float, RawChannel]], duration_s: float) -> RawChannel:
    """Join parts, each given with its start in seconds, to the nearest sample.

    Parts that share a calibration stay integers. Otherwise they become floats in one unit.
    """
    first = parts[0][1]
    stored = [(start_s, part) for start_s, part in parts if len(part.values)]
    if not stored:
        return first
    if any(part.fs_hz != first.fs_hz for _, part in stored):
        raise InputError(f"the sampling rate of {first.label} changes within the recording")
    length = round(duration_s * first.fs_hz)
    limits.check_gap_samples(length - sum(len(part.values) for _, part in stored))
    joined = replace(first, calibrated=all(part.calibrated for _, part in stored))
    scales = {(p.gain, p.baseline, p.unit, p.missing_value, p.values.dtype) for _, p in stored}
    values: Samples
    if len(scales) == 1 and first.values.dtype.kind == "i":
        values, missing = _all_missing(length, [part for _, part in stored])
        joined = replace(joined, missing_value=missing)
        pieces = (part.values for _, part in stored)
    else:
        values = np.full(length, np.nan)
        joined = replace(joined, gain=1.0, baseline=0.0, missing_value=None)
        pieces = (_in_unit(part, first.unit) for _, part in stored)
    for (start_s, _), piece in zip(stored, pieces, strict=True):
        start = round(start_s * first.fs_hz)
        values[start : start + len(piece)] = piece[: length - start]
    return replace(joined, values=values)


def _all_missing(length: int, parts: Sequence[RawChannel]) -> tuple[Samples, int]:
    """Mark with a value that no sample has, in a wider type if need be."""
    dtype, missing = parts[0].values.dtype, parts[0].missing_value
    if missing is None:
        if any(part.values.min() == np.iinfo(dtype.name).min for part in parts):
            dtype = np.dtype(f"i{min(2 * dtype.itemsize, 8)}")
        missing = int(np.iinfo(dtype.name).min)
    return np.full(length, missing, dtype), missing


def _in_unit(part: RawChannel, unit: str) -> Samples:
    factor = 1.0
    if part.unit != unit:
        own, wanted = mv_per_unit(part.unit), mv_per_unit(unit)
        if not own or not wanted:
            raise InputError(f"the unit of {part.label} changes within the recording")
        factor = own / wanted
    values = (part.values.astype(np.float64) - part.baseline) * (factor / part.gain)
    if part.missing_value is not None:
        values[part.values == part.missing_value] = np.nan
    return values
