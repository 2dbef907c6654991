"""The `report` command."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from pwavedb.cli.declared import with_flags
from pwavedb.cli.options import DEFAULT_DB, Db
from pwavedb.cli.output import open_study, say_if_simulated, show

File = Annotated[Path, typer.Argument(help="The file to write: .html or .docx.")]
PlanFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE.toml", help="The plan that lists the tables and figures."),
]


def report() -> Callable[..., None]:
    from pwavedb.platform.types import ReportOptions

    def run(
        options: Any,
        file: File = Path("report.html"),
        plan: PlanFile = None,
        db: Db = DEFAULT_DB,
    ) -> None:
        study = open_study(db)
        show(str(study.report(file, plan=plan, **vars(options))))
        say_if_simulated(study)

    return with_flags(ReportOptions, run)
