"""Where `pwavedb` and `python -m pwavedb.cli` begin, before any library is loaded."""

import sys
from contextlib import ExitStack

# How typer ends at a Ctrl-C that comes before the command has begun.
TYPER_INTERRUPTED = 130


def main() -> None:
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


if __name__ == "__main__":
    main()
