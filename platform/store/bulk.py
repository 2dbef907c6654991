"""Bulk inserts through Arrow."""

import duckdb

from pwavedb.platform.store.sql_text import identifier


def insert_rows(connection: duckdb.DuckDBPyConnection, table: str, rows: object) -> None:
    """Append an Arrow table or a polars frame, matching columns by name."""
    connection.register("incoming_rows", rows)
    connection.execute(f"INSERT INTO {identifier(table)} BY NAME SELECT * FROM incoming_rows")
    connection.unregister("incoming_rows")
