"""The study's tables and columns with their comments."""

import polars as pl

from pwavedb.platform.store.database import Database

SCHEMA_SQL = """
WITH relations AS (
    SELECT database_name, table_name, comment FROM duckdb_tables()
    UNION ALL SELECT database_name, view_name, comment FROM duckdb_views() WHERE NOT internal
)
SELECT table_name AS "table", r.comment AS about, column_name AS "column", data_type AS type,
    c.comment AS meaning, column_index AS place
FROM relations r JOIN duckdb_columns() c USING (database_name, table_name)
WHERE database_name = current_database()
UNION ALL
SELECT function_name || '(' || array_to_string(parameters, ', ') || ')', comment,
    NULL, NULL, NULL, 0
FROM duckdb_functions() WHERE database_name = current_database()
ORDER BY "table", place
"""


def schema(database: Database) -> pl.DataFrame:
    """Return a row for each column of a table or view, and one with no column for each macro."""
    return database.query(SCHEMA_SQL).drop("place")
