"""The tables that an analysis fills."""

import re
from collections.abc import Collection
from functools import cache

import duckdb

from pwavedb.platform.store.migrations import migrations
from pwavedb.platform.store.sql_text import among

SOURCE_TABLES = ("recordings", "channels", "sample_blocks")


@cache
def result_tables() -> tuple[str, ...]:
    """Read from the migrations, not from the study: analysts may keep tables of their own there."""
    scripts = "\n".join(migration.sql for migration in migrations())
    names = re.findall(r"CREATE TABLE (\w+) \(\s*recording_id ", scripts)
    return tuple(name for name in names if name not in SOURCE_TABLES)


def delete_results(connection: duckdb.DuckDBPyConnection, recording_ids: Collection[int]) -> None:
    rows = connection.execute(f"SELECT recording_id FROM analyses WHERE {among(recording_ids)}")
    if analysed := [recording_id for (recording_id,) in rows.fetchall()]:
        for table in result_tables():
            connection.execute(f"DELETE FROM {table} WHERE {among(analysed)}")
