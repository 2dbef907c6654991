"""The `pwavedb` command."""

import gc
import os
import sys
from io import BytesIO, TextIOWrapper
from typing import Annotated

import typer

from pwavedb.cli import analyze, app, covariates, demo, export, recordings, report, review, study
from pwavedb.cli.declared import LoadingOnDemand, add_on_demand
from pwavedb.cli.output import reporting
from pwavedb.cli.stats import stats

cli = typer.Typer(
    cls=LoadingOnDemand,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
ingest = typer.Typer(no_args_is_help=True, help="Load recordings or covariates.")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"pwavedb {version('pwavedb')}")
        raise typer.Exit


@cli.callback()
def pwavedb(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Cohort studies of the P wave of the ECG. Research software, not a medical device."""


def _report_in(group: typer.Typer) -> None:
    for command in group.registered_commands:
        if command.callback is not None:
            command.callback = reporting(command.callback)


ingest.command()(recordings.recordings)
ingest.command()(covariates.covariates)
cli.add_typer(ingest, name="ingest")
cli.add_typer(stats, name="stats")
for function in (
    demo.demo,
    analyze.analyze,
    study.status,
    study.sql,
    app.app,
    app.serve,
    review.second_reading,
    export.export,
    study.check,
    study.confirm_gain,
    study.remove,
    study.drop,
):
    cli.command()(function)
add_on_demand(cli, "report", "Write tables, figures and methods as HTML or Word.", report.report)
for commands in (cli, ingest, stats):
    _report_in(commands)


def main() -> None:
    # Logs and spill files hold patients too, so no file is open to every user of the computer.
    os.umask(os.umask(0o077) | 0o007)
    # The work is spread over processes, each of which would otherwise start a thread for each core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A closed standard stream would be taken for a worker's pipe.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    sys.stdout, sys.stderr = (s or TextIOWrapper(BytesIO()) for s in (sys.stdout, sys.stderr))
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # The libraries make many lasting objects, which the collector would scan again and again.
    gc.set_threshold(100_000)
    cli(prog_name="pwavedb")
