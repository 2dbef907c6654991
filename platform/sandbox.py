"""SQL that a user typed, run in a process that reads nothing but the study, or one given table.

That process is this module. For each request on standard input it starts a new DuckDB engine, and
gives Arrow or a message. To load the libraries costs more than most queries, so a process that has
answered stays for the next one, without the study. It ends with its parent, as its input does.
"""

import atexit
import io
import json
import os
import re
import struct
import sys
import threading
import time
from base64 import b64decode, b64encode
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, dataclass
from enum import IntEnum
from itertools import pairwise
from subprocess import DEVNULL, PIPE, Popen
from typing import TYPE_CHECKING

import duckdb

from pwavedb.platform.errors import PwavedbError, StudyBusyError
from pwavedb.platform.store.database import Connection, Database, column_names
from pwavedb.platform.store.sql import identifier

if TYPE_CHECKING:
    import polars as pl
    import pyarrow as pa

WATCH_S = 0.05
# The worker ends itself at the time limit. This is for one that cannot, and covers its start.
GRACE_S = 20.0
# DuckDB's own limit misses strings and lists under construction, so the process is watched too.
PROCESS_OVERHEAD_MB = 500
THREADS = 2
IDLE_WORKERS, IDLE_MB = 2, 300
# The status of a reply, and its length.
HEADER = struct.Struct("<BQ")
# Not every DuckDB type has a counterpart in Arrow, polars and CSV.
NUMBER_TYPES = {"float", "double", "decimal", "hugeint"} | {
    sign + name for sign in ("", "u") for name in ("tinyint", "smallint", "integer", "bigint")
}
KEPT_TYPES = {"boolean", *NUMBER_TYPES}
VALUE_TYPES = {"boolean": "BOOLEAN", "varchar": "VARCHAR", "date": "DATE", "timestamp": "DATE"}

# In an expression, what has no value is NULL, and stays so: infinity and NaN would pass `> 30`,
# and a test of NULL would take the ELSE.
WITH_NULL_FOR_NO_VALUE = """
SET ieee_floating_point_ops = false;
SET error_on_division_by_zero = false;
CREATE MACRO "if"(test, yes, no) AS CASE test::BOOLEAN WHEN true THEN yes WHEN false THEN no END;
CREATE MACRO log(x) AS try(system.main.log(x)), (base, x) AS try(system.main.log(base, x));
""" + "".join(
    f"CREATE MACRO {name}(x) AS try(system.main.{name}(x));"
    for name in ("ln", "log2", "log10", "sqrt")
)


class Exit(IntEnum):
    ANSWERED = 0
    REFUSED = 10
    BUSY = 11
    TOO_SLOW = 12
    TOO_LARGE = 13
    LOST = 14


@dataclass(frozen=True)
class Limits:
    time_s: float = 10.0
    memory_mb: int = 1000
    rows: int = 100_000
    answer_mb: int = 100


DEFAULT_LIMITS = Limits()
_idle: list[Popen[bytes]] = []


@dataclass(frozen=True)
class Answer:
    """`cut_short` means that the query has more rows than `table`."""

    table: "pl.DataFrame"
    cut_short: bool


def confined_query(database: Database, sql: str, limits: Limits = DEFAULT_LIMITS) -> Answer:
    """Run one SELECT. Numbers and booleans keep their types, and all else becomes text."""
    request = {"path": str(database.path), "wait_s": database.wait_s, "sql": sql}
    table = _confined(request, limits, database.wait_s)
    return Answer(table.head(limits.rows), table.height > limits.rows)


def confined_values(
    table: "pl.DataFrame", expression: str, limits: Limits = DEFAULT_LIMITS
) -> "pl.Series":
    """Evaluate an expression on each row by itself, to doubles, booleans, texts or dates."""
    rows = b64encode(table.write_ipc_stream(None).getvalue()).decode()
    return _confined({"rows": rows, "sql": expression}, limits, 0).to_series()


def _confined(request: Mapping[str, object], limits: Limits, wait_s: float) -> "pl.DataFrame":
    import polars as pl

    worker, status = _free_worker(), None
    try:
        status, output = _watch(worker, {**request, "limits": asdict(limits)}, limits, wait_s)
    finally:
        if status == Exit.ANSWERED and len(_idle) < IDLE_WORKERS and _memory_mb(worker) < IDLE_MB:
            _idle.append(worker)
        else:
            _end(worker)
    if status == Exit.ANSWERED:
        return pl.read_ipc_stream(io.BytesIO(output))
    causes: dict[int, str] = {
        Exit.REFUSED: output.decode(errors="replace"),
        Exit.BUSY: output.decode(errors="replace"),
        Exit.TOO_SLOW: f"The query was stopped after {limits.time_s:g} s. Narrow it down.",
        Exit.TOO_LARGE: f"The query needs over {limits.memory_mb:,} MB of memory. Narrow it down.",
    }
    error = StudyBusyError if status == Exit.BUSY else PwavedbError
    raise error(causes.get(status, "The query ended without an answer. The study is unchanged."))


def _free_worker() -> Popen[bytes]:
    with suppress(IndexError):
        while (worker := _idle.pop()).poll() is not None:
            _end(worker)
        return worker
    # -P keeps the working folder off the import path.
    return Popen([sys.executable, "-P", "-m", __name__], stdin=PIPE, stdout=PIPE, stderr=DEVNULL)


def _end(worker: Popen[bytes]) -> None:
    with suppress(OSError), worker:
        worker.kill()


@atexit.register
def _end_idle_workers() -> None:
    while _idle:
        _end(_idle.pop())


def _watch(
    worker: Popen[bytes], request: Mapping[str, object], limits: Limits, wait_s: float
) -> tuple[int, bytes]:
    deadline = time.monotonic() + wait_s + limits.time_s + GRACE_S
    pool = ThreadPoolExecutor(1)
    reply = pool.submit(_ask, worker, request)
    pool.shutdown(wait=False)
    while time.monotonic() < deadline:
        with suppress(TimeoutError):
            return reply.result(WATCH_S)
        if _memory_mb(worker) > limits.memory_mb + PROCESS_OVERHEAD_MB:
            return Exit.TOO_LARGE, b""
    return Exit.TOO_SLOW, b""


def _ask(worker: Popen[bytes], request: Mapping[str, object]) -> tuple[int, bytes]:
    """A worker that ends before its reply is whole gives its exit status."""
    assert worker.stdin
    assert worker.stdout
    with suppress(OSError, struct.error):
        worker.stdin.write(f"{json.dumps(request)}\n".encode())
        worker.stdin.flush()
        status, size = HEADER.unpack(worker.stdout.read(HEADER.size))
        if len(output := worker.stdout.read(size)) == size:
            return status, output
    return worker.wait() or Exit.LOST, b""


def _memory_mb(worker: Popen[bytes]) -> float:
    import psutil

    with suppress(psutil.NoSuchProcess):
        return float(psutil.Process(worker.pid).memory_info().rss / 1e6)
    return 0.0


def confine(connection: Connection, limits: Limits) -> None:
    """Shut out every file but the study, which is open already. The lock must come last."""
    for setting in (
        f"memory_limit = '{limits.memory_mb:d}MB'",
        "temp_directory = ''",
        "autoload_known_extensions = false",
        "allow_community_extensions = false",
        "enable_external_access = false",
        "disabled_filesystems = 'LocalFileSystem'",
        "lock_configuration = true",
    ):
        connection.execute(f"SET {setting}")


def _answer(connection: Connection, sql: str, limits: Limits) -> "pa.Table":
    statements = connection.extract_statements(sql)
    if not statements:
        raise PwavedbError("The query is empty.")
    if len(statements) > 1 or statements[0].type != duckdb.StatementType.SELECT:
        raise PwavedbError(
            "Only a single SELECT query runs here; it can read the study but not change it. "
            "A PIVOT must list its values with IN (...)."
        )
    relation = connection.sql(_without_ending(sql))
    columns = [
        f"#{place}" if kind.id in KEPT_TYPES else f"#{place}::VARCHAR"
        for place, kind in enumerate(relation.types, 1)
    ]
    table = relation.limit(limits.rows + 1).project(", ".join(columns)).to_arrow_table()
    return table.rename_columns(column_names(relation))


def _values(connection: Connection, rows: str, expression: str) -> "pa.Table":
    """As a generated column, in which DuckDB allows no subquery, aggregate or window."""
    import pyarrow as pa

    given = connection.from_arrow(pa.ipc.open_stream(b64decode(rows)).__arrow_c_stream__())
    columns = [
        f"{identifier(n)} {kind}" for n, kind in zip(given.columns, given.types, strict=True)
    ]
    try:
        sql = _cases_as_ifs(str(duckdb.SQLExpression(expression)))
        connection.execute(f'CREATE TABLE given ({", ".join(columns)}, "=" AS ({sql}))')
        given.insert_into("given")
        found = connection.sql('SELECT "=" FROM given')
        kind = found.types[0]
        if not (wanted := "DOUBLE" if kind.id in NUMBER_TYPES else VALUE_TYPES.get(kind.id)):
            raise PwavedbError(f"It gives {kind}, and no number, yes or no, text or date.")
        return found.project(f"#1::{wanted}").to_arrow_table()
    except (duckdb.ProgrammingError, duckdb.DataError, duckdb.ConstraintException) as error:
        first = re.sub(".* generated column '.*' : ", "", str(error).splitlines()[0])
        first = first.replace(" referenced by generated column", "")
        if re.search("subquery|Window functions|Aggregate functions", first):
            raise PwavedbError("An expression sees one patient's values, and no others.") from None
        hint = " To count a yes as 1, write (age >= 75)::INTEGER." if "BOOLEAN" in first else ""
        if not isinstance(error, duckdb.ProgrammingError):
            hint = " try(...) leaves such a patient without a value."
        raise PwavedbError(f"{first.removesuffix('.')}.{hint}") from None


def _cases_as_ifs(sql: str) -> str:
    """`sql` is as DuckDB prints it, well formed and with its keywords in capitals."""
    encoded = sql.encode()
    starts = [start for start, _ in duckdb.tokenize(sql)]
    # The clauses so far of the whole, and of each CASE that is open.
    clauses = [[""]]
    for start, end in pairwise([*starts, len(encoded)]):
        match (token := encoded[start:end].decode()).strip():
            case "CASE":
                clauses.append([""])
            case "WHEN" | "THEN" | "ELSE":
                clauses[-1].append("")
            case "END":
                subject, *branches = clauses.pop()
                result = branches.pop() if len(branches) % 2 else "NULL"
                equal = f"({subject}) = " if subject else ""
                for test, value in zip(branches[-2::-2], branches[::-2], strict=True):
                    result = f"if({equal}({test}), {value}, {result})"
                clauses[-1][-1] += f"{result} "
            case _:
                clauses[-1][-1] += token
    return clauses[0][0]


def _as_stream(table: "pa.Table", limits: Limits) -> bytes:
    import pyarrow as pa

    if table.nbytes > limits.answer_mb * 1e6:
        raise PwavedbError(f"The answer is over {limits.answer_mb} MB. Select less.")
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def _without_ending(sql: str) -> str:
    """Drop the final semicolon and comments, as the query is about to become a subquery."""
    encoded = sql.encode()
    for offset, kind in reversed(duckdb.tokenize(sql)):
        if kind.name != "comment" and not encoded.startswith(b";", offset):
            break
        encoded = encoded[:offset]
    return encoded.decode()


def _serve(
    sql: str, limits: Limits, path: str = "", wait_s: float = 0, rows: str = ""
) -> tuple[Exit, bytes]:
    """A query reads the study at `path`, and an expression nothing but its `rows`."""
    with (
        duckdb.connect(config={"threads": THREADS}).execute(WITH_NULL_FOR_NO_VALUE)
        if rows
        else Database(path, wait_s=wait_s, threads=THREADS).open(read_only=True)
    ) as connection:
        # Here and not in the parent, so that the study is let go even if the app is killed.
        timer = threading.Timer(limits.time_s, os._exit, [Exit.TOO_SLOW])
        timer.daemon = True
        timer.start()
        confine(connection, limits)
        try:
            table = _values(connection, rows, sql) if rows else _answer(connection, sql, limits)
            return Exit.ANSWERED, _as_stream(table, limits)
        except (duckdb.OutOfMemoryException, MemoryError):
            return Exit.TOO_LARGE, b""
        except duckdb.PermissionException:
            raise PwavedbError("A query here can read the study, and no other file.") from None
        except duckdb.Error as error:
            raise PwavedbError(str(error)) from None
        finally:
            timer.cancel()


def main() -> None:
    sys.modules["numpy"] = None  # type: ignore[assignment]  # Arrow then does without it.
    for request in map(json.loads, sys.stdin):
        try:
            status, output = _serve(**request | {"limits": Limits(**request["limits"])})
        except PwavedbError as error:
            status = Exit.BUSY if isinstance(error, StudyBusyError) else Exit.REFUSED
            output = str(error).encode(errors="replace")
        sys.stdout.buffer.writelines([HEADER.pack(status, len(output)), output])
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
