"""The numbered migrations in schemas/, and the ledger of those applied."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import duckdb

from pwavedb.platform.store.sql_text import UTC_NOW


@dataclass(frozen=True)
class Migration:
    version: int
    name: str
    sql: str


@cache
def migrations() -> tuple[Migration, ...]:
    scripts = [path for path in files("pwavedb.schemas").iterdir() if path.name.endswith(".sql")]
    found = [Migration(int(path.name[:3]), path.name, path.read_text("utf-8")) for path in scripts]
    return tuple(sorted(found, key=lambda migration: migration.version))


def latest_version() -> int:
    return migrations()[-1].version


def stored_version(connection: duckdb.DuckDBPyConnection) -> int | None:
    """Return the study's format version, or None for a database that is no study."""
    try:
        ledger = dict(connection.execute("SELECT version, name FROM schema_migrations").fetchall())
    except (duckdb.CatalogException, duckdb.BinderException):
        return None
    # Other tools keep a table of this name too.
    return int(max(ledger)) if ledger.get(1) == migrations()[0].name else None


def migrate(connection: duckdb.DuckDBPyConnection, version: int) -> None:
    """Apply the migrations after `version`. Each commits together with its ledger row."""
    for migration in migrations():
        if migration.version > version:
            connection.begin()
            connection.execute(migration.sql)
            connection.execute(
                f"INSERT INTO schema_migrations VALUES (?, ?, {UTC_NOW})",
                [migration.version, migration.name],
            )
            connection.commit()
