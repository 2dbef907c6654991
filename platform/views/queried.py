"""A table together with the shell command that prints it again."""

import shlex
from dataclasses import dataclass

import polars as pl

from pwavedb.platform.store.database import Database


@dataclass(frozen=True)
class Queried:
    table: pl.DataFrame
    command: str


def queried(database: Database, sql: str) -> Queried:
    return Queried(database.query(sql), sql_command(database, " ".join(sql.split())))


def sql_command(database: Database, sql: str) -> str:
    # Double quotes spare SQL's single ones the shell's clumsy escapes, where that is safe.
    quoted = shlex.quote(sql) if any(sign in sql for sign in '"$`\\!') else f'"{sql}"'
    # A leading comment would be taken for an option.
    guard = "-- " if sql.startswith("-") else ""
    return f"pwavedb sql --db {shlex.quote(str(database.path))} {guard}{quoted}"
