"""Result tables as Arrow tables, with NULL for every number that is not finite.

Arrays are made from buffers: `pyarrow.array` would import pandas, and polars takes as long to load
as three recordings to analyse.
"""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pwavedb.analysis.tables import Table


def as_arrow(table: Table) -> pa.Table:
    if isinstance(table, dict):
        return pa.Table.from_arrays([_array(values) for values in table.values()], list(table))
    import polars as pl

    floats = pl.col(pl.Float32, pl.Float64)
    return table.with_columns(pl.when(floats.is_finite()).then(floats).name.keep()).to_arrow()


def _array(values: NDArray[Any]) -> pa.Array:
    if values.ndim == 2:
        edges = np.arange(len(values) + 1, dtype=np.int64) * values.shape[1]
        return pa.LargeListArray.from_arrays(_array(edges), _array(values.ravel()))
    if values.dtype.kind in "OU":
        return _text(values)
    known = _bits(np.isfinite(values)) if values.dtype.kind == "f" else None
    data = _bits(values) if values.dtype == bool else pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [known, data])


def _text(column: NDArray[Any]) -> pa.Array:
    """Each distinct text is held once, and looked up once for each run of equal cells."""
    starts = np.flatnonzero(np.append(len(column) > 0, column[1:] != column[:-1]))
    cells: list[str | None] = column[starts].tolist()
    codes = {text: code for code, text in enumerate(dict.fromkeys(cells))}
    encoded = [(text or "").encode() for text in codes]
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(b"".join(encoded))]
    texts = pa.Array.from_buffers(pa.string(), len(codes), buffers)
    coded = np.fromiter(map(codes.__getitem__, cells), np.int32, len(cells))
    coded = coded.repeat(np.diff(starts, append=len(column)))
    buffers = [_bits(coded != codes.get(None, -1)), pa.py_buffer(coded)]
    return pa.DictionaryArray.from_arrays(
        pa.Array.from_buffers(pa.int32(), len(coded), buffers), texts
    )


def _bits(flags: NDArray[np.bool_]) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))
