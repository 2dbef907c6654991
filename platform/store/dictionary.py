"""Keeps the table `features` in step with the feature dictionary."""

from dataclasses import astuple

import duckdb

from pwavedb.analysis.features import FEATURES


def describe_features(connection: duckdb.DuckDBPyConnection) -> None:
    """Store today's definitions. Features that only another release knows keep theirs."""
    stored = connection.execute("SELECT * FROM features").fetchall()
    rows = {row[0]: row for row in stored} | {entry.feature: astuple(entry) for entry in FEATURES}
    if list(rows.values()) != stored:
        connection.execute("DELETE FROM features")
        connection.execute(
            "INSERT INTO features SELECT unnest(?), unnest(?), unnest(?), unnest(?), unnest(?), "
            "unnest(?)",
            [list(column) for column in zip(*rows.values(), strict=True)],
        )
