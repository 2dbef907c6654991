"""Options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

DEFAULT_DB = Path("study.duckdb")


class TableFormat(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


Db = Annotated[
    Path, typer.Option("--db", envvar="PWAVEDB_DB", metavar="FILE", help="The study file.")
]
Format = Annotated[TableFormat, typer.Option("--format", help="How to print the table.")]
Cohort = Annotated[str | None, typer.Option(metavar="NAME", help="The cohort.")]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Show what would happen, and change nothing.")
]
