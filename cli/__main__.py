"""Where `pwavedb` and `python -m pwavedb.cli` begin and end. It loads no library."""

import atexit
import os
import sys
from contextlib import ExitStack, suppress

# How typer ends at a Ctrl-C that comes before the command has begun.
TYPER_INTERRUPTED = 130


def main() -> None:
    statuses: list[int] = []
    atexit.register(_skip_teardown, statuses)  # The first to register is the last to run.
    try:
        _run_command()
    except SystemExit as ending:
        if isinstance(ending.code, int):
            statuses.append(ending.code)
        raise


def _run_command() -> None:
    try:
        with ExitStack() as stack:
            if sys.argv[1:2] == ["analyze"]:
                from pwavedb.platform.running.launch import head_start

                stack.enter_context(head_start())
            from pwavedb.cli import main as command

            command.main()
    except (KeyboardInterrupt, SystemExit) as ending:
        if isinstance(ending, SystemExit) and ending.code != TYPER_INTERRUPTED:
            raise
        sys.exit("Interrupted.")


def _skip_teardown(statuses: list[int]) -> None:
    """Python would now free every object of every library, which is a tenth of a short command."""
    with suppress(OSError, ValueError):  # Python's own ending reports output that is lost.
        for status in statuses:
            for stream in filter(None, (sys.stdout, sys.stderr)):
                stream.flush()
            os._exit(status)


if __name__ == "__main__":
    main()
