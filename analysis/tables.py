"""The rows of a result table, as plain columns or as a polars frame.

Resting results are plain columns. They are quicker to make, and no process then need load polars,
whose threads would forbid a worker's fork.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import polars as pl

# NaN stands for NULL, and so does None in text. A column of two dimensions has a list in each row.
Columns = dict[str, NDArray[Any]]
Table: TypeAlias = "Columns | pl.DataFrame"


def from_rows(rows: Sequence[Sequence[Any]], **types: type) -> Columns:
    """`types` names the columns in their order. Text has the type `object`."""
    values = list(zip(*rows, strict=True)) or [()] * len(types)
    typed = zip(types.items(), values, strict=True)
    return {name: np.array(column, kind) for (name, kind), column in typed}


def row_count(table: Table) -> int:
    return len(next(iter(table.values())) if isinstance(table, dict) else table)


def size_bytes(table: Table) -> float:
    if isinstance(table, dict):
        return sum(column.nbytes for column in table.values())
    return table.estimated_size()


def with_column(table: Table, name: str, values: NDArray[Any]) -> Table:
    if isinstance(table, dict):
        return table | {name: values}
    return table.with_columns(**{name: values})


def rows_where(table: Table, wanted: NDArray[np.bool_]) -> Table:
    if isinstance(table, dict):
        return {name: values[wanted] for name, values in table.items()}
    return table.filter(wanted)


def stacked(named: Iterable[tuple[str, Table]]) -> dict[str, Table]:
    """Join the tables of each name, which are of one kind, one below the other."""
    parts = defaultdict(list)
    for name, table in named:
        parts[name].append(table)
    return {name: _joined(tables) for name, tables in parts.items()}


def _joined(tables: Sequence[Table]) -> Table:
    if len(tables) == 1:
        return tables[0]
    if isinstance(tables[0], dict):
        parts = cast(Sequence[Columns], tables)
        return {name: np.concatenate([part[name] for part in parts]) for name in tables[0]}
    import polars as pl

    return pl.concat(cast(Sequence[pl.DataFrame], tables), how="diagonal_relaxed")
