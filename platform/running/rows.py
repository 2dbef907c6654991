"""Finished results on their way into the study."""

from collections.abc import Sequence

import numpy as np

from pwavedb.analysis.tables import Table, from_rows, row_count, rows_where, stacked, with_column
from pwavedb.platform.running.arrow_rows import as_arrow
from pwavedb.platform.running.plan import current_inputs
from pwavedb.platform.running.tasks import Rows
from pwavedb.platform.store.bulk import insert_rows
from pwavedb.platform.store.database import Connection
from pwavedb.platform.store.results import delete_results


def merged(several: Sequence[Rows]) -> Rows:
    return Rows(
        [analysis for rows in several for analysis in rows.analyses],
        stacked(named for rows in several for named in rows.tables.items()),
    )


def store_rows(connection: Connection, rows: Rows, run_id: int) -> dict[int, str | None]:
    """Replace the results of recordings that have not changed since they were read.

    Return those recordings, each with its error or None.
    """
    inputs = current_inputs(connection, [analysis[0] for analysis in rows.analyses])
    stored = {number: error for number, read, error in rows.analyses if inputs.get(number) == read}
    if not stored:
        return stored
    delete_results(connection, stored)
    connection.execute(
        "INSERT INTO analyses SELECT unnest(?), ?, unnest(?::VARCHAR[])",
        [list(stored), run_id, list(stored.values())],
    )
    for name, table in rows.tables.items():
        if len(stored) < len(rows.analyses):
            table = rows_where(table, np.isin(table["recording_id"], list(stored)))
        if name == "recording_features":
            table = with_column(table, "run_id", np.full(row_count(table), run_id, np.int32))
            _note_feature_leads(connection, table)
        insert_rows(connection, name, as_arrow(table))
    return stored


def _note_feature_leads(connection: Connection, features: Table) -> None:
    known = set(connection.execute("SELECT feature, lead FROM feature_leads").fetchall())
    if new := sorted(set(zip(features["feature"], features["lead"], strict=True)) - known):
        insert_rows(
            connection, "feature_leads", as_arrow(from_rows(new, feature=object, lead=object))
        )
