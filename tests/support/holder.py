"""An analyst's DuckDB client that keeps the study open."""

import subprocess
import sys
from contextlib import contextmanager

SCRIPT = """
import sys, duckdb
connection = duckdb.connect(sys.argv[1], read_only=sys.argv[2] == "True")
print("open", flush=True)
sys.stdin.read()
"""


@contextmanager
def held_by_another_process(path, *, read_only):
    command = [sys.executable, "-c", SCRIPT, str(path), str(read_only)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"open\n"
        yield holder
