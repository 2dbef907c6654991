"""Where the samples of a text recording start, how they are separated, and what they are called."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from typing import Literal

from pwavedb.platform.errors import InputError
from pwavedb.platform.readers.calibration import is_count_unit, mv_per_unit
from pwavedb.platform.readers.delimited_names import is_personal, role_of
from pwavedb.platform.tables.cells import clean, is_formula_error, is_missing
from pwavedb.platform.tables.decimals import DecimalMark, marks_shown
from pwavedb.platform.tables.text_grid import SEPARATORS
from pwavedb.platform.tables.units import is_unit

ColumnKind = Literal["number", "clock", "text", "empty"]

SPACES = " "
_SNIFFED_LINES = 60
_ROWS_IN_A_RUN = 3
_LINES_BETWEEN_HEADER_AND_DATA = 4
_NUMBER = re.compile(
    r"[-+−]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?|[-+]?(?:nan|inf|infinity)"
    r"|[-+]?\d{1,3}(?:(?:,\d{3})+\.|(?:[.\xa0\u202f]\d{3})+,)\d+",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\[?(?:[\d/.-]{8,10}[T ])?\d+:\d\d(?::\d\d)?(?:[.,:]\d+)?[^,;\t|]{0,14}")


@dataclass(frozen=True)
class Layout:
    """`first_line` counts from 0. `rows` are the first rows of samples, as text.

    `names` and `units` have an entry for each column, empty where the file gives none.
    """

    separator: str
    decimal: DecimalMark
    first_line: int
    kinds: list[ColumnKind]
    names: list[str]
    units: list[str]
    preamble: list[str]
    rows: list[list[str]]

    def column_name(self, column: int) -> str:
        return repr(self.names[column]) if self.names[column] else str(column + 1)


def head_lines(text: str) -> list[str]:
    """Return the lines of a file's start, but for the last, which may be cut."""
    lines = text.split("\n")
    return lines[:-1] or lines


def split_line(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        cells = line.split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    else:
        cells = line.split(separator)
    return [cell.strip().strip("'\"") for cell in cells]


def kind_of(cell: str) -> ColumnKind:
    if _NUMBER.fullmatch(cell):
        return "number"
    if is_missing(cell) or is_formula_error(cell):
        return "empty"
    return "clock" if _CLOCK.fullmatch(cell) else "text"


def find_layout(lines: list[str]) -> Layout | None:
    """Return None if the lines hold no table of numbers."""
    filled = [line for line in lines if line.strip(' \t,;|"')]
    # The end is furthest from any preamble, and the middle from a footer.
    late = filled[len(filled) // 3 :]
    sample = late[:: max(1, len(late) // _SNIFFED_LINES)]
    separator = max((*SEPARATORS, SPACES), key=lambda mark: _share_of_numbers(sample, mark))
    if _has_two_whole_columns(filled, sample):
        separator = ","
    rows = [split_line(line, separator) for line in sample]
    kinds = _column_kinds([row for row in rows if any(map(_NUMBER.fullmatch, row))])
    if "number" not in kinds:
        return None
    first = _first_data_line(lines, separator, kinds)
    if first is None:
        return None
    names, units, preamble = _read_header(lines[:first], separator, len(kinds))
    kinds += ["empty"] * (len(names) - len(kinds))
    rows = [row for row in rows if len(row) > 1 or len(kinds) == 1]
    marks = marks_shown(cell for row in rows for cell in row if "," in cell or "." in cell)
    decimal: DecimalMark = "comma" if "comma" in marks else "point"
    first_rows = [split_line(line, separator) for line in lines[first : first + 200] if line]
    return Layout(separator, decimal, first, kinds, names, units, preamble, first_rows)


def _share_of_numbers(lines: list[str], separator: str) -> float:
    share = 0.0
    for line in lines:
        kinds = Counter(map(kind_of, split_line(line, separator)))
        numbers = kinds["number"] + kinds["clock"]
        share += numbers / max(numbers + kinds["text"], 1)
    return share


def _has_two_whole_columns(lines: list[str], sample: list[str]) -> bool:
    """Tell `12,345` as two columns from one column with decimal commas."""
    pairs = [line.strip().split(",") for line in sample if re.fullmatch(r"-?\d*,\d*\s*", line)]
    if 2 * len(pairs) <= len(sample):
        return False
    if any(whole == "-0" or re.match(r"0\d", part) for whole, part in pairs):
        return False
    above = [line for line in lines[:100] if re.search(r"[^\W\d]", line)]
    if above and any(role_of(cell) != "unknown" for cell in split_line(above[-1], ",")):
        return "," in above[-1].rstrip(", ")
    return any(len(part) > 1 for _, part in pairs)


def _column_kinds(rows: list[list[str]]) -> list[ColumnKind]:
    if not rows:
        return []
    width = Counter(map(len, rows)).most_common(1)[0][0]
    kinds: list[ColumnKind] = []
    for column in zip(*(row for row in rows if len(row) == width), strict=True):
        counts = Counter(kind for cell in column if (kind := kind_of(cell)) != "empty")
        kinds.append(counts.most_common(1)[0][0] if counts else "empty")
    return kinds


def is_data_row(row: list[str], kinds: list[ColumnKind]) -> bool:
    """Allow for a bad cell, but not for a pair such as `rate,500`."""
    found = [
        kind_of(cell) in (kind, "empty")
        for cell, kind in zip(row, kinds, strict=False)
        if kind in ("number", "clock")
    ]
    return bool(found) and (found[0] or 2 * sum(found) > len(found))


def _first_data_line(lines: list[str], separator: str, kinds: list[ColumnKind]) -> int | None:
    width = max(at for at, kind in enumerate(kinds) if kind != "empty") + 1
    run: list[tuple[int, list[str]]] = []
    for number, line in enumerate(lines):
        row = split_line(line, separator)
        if not line.strip():
            continue
        in_table = is_data_row(row, kinds) and (len(row) >= width or bool(run))
        # A header may leave its first cell empty, or number its columns from 0, as pandas does.
        texts = [kind_of(cell) == "text" for cell, kind in zip(row, kinds, strict=False) if cell]
        if not run and ((texts and all(texts)) or _names_a_column(row) or _counts_up(row)):
            in_table = False
        run = [*run, (number, row)] if in_table else []
        if sum(any(map(_NUMBER.fullmatch, row)) for _, row in run[-20:]) >= _ROWS_IN_A_RUN:
            break
    if not any(_NUMBER.fullmatch(cell) for _, row in run for cell in row):
        return None
    # One row without a value, right below the header, is a spacer or a row of no units.
    if len(run) > 1 and set(run[0][1]) <= {"", "-"} and len(run[0][1]) > 1 and any(run[1][1]):
        return run[1][0] if set(run[1][1]) - {"", "-"} else run[0][0]
    return run[0][0]


def _names_a_column(row: list[str]) -> bool:
    return any(kind_of(cell) == "text" and role_of(cell) in ("signal", "time") for cell in row)


def _counts_up(row: list[str]) -> bool:
    cells = row[1:] if row[0] == "" else row
    return len(row) > 1 and cells == [str(number) for number in range(len(cells))]


def _read_header(
    above: list[str], separator: str, width: int
) -> tuple[list[str], list[str], list[str]]:
    """Return the names, the units and the preamble."""
    lines = [line for line in above if line.strip(' \t,;|"-=_#') and not line.startswith("```")]
    units = [""] * width
    near = range(len(lines) - 1, max(len(lines) - _LINES_BETWEEN_HEADER_AND_DATA, 0) - 1, -1)
    for at in near:
        names = _header_cells(lines[at], separator, width)
        if _is_units_row(names) and not any(units) and at > 0 and len(names) >= width:
            upper = _header_cells(lines[at - 1], separator, width)
            if len(upper) >= width and _is_header(upper, lines[at - 1], adjacent=at == 1):
                units = [name.strip("()[]") if not is_missing(name) else "" for name in names]
                continue
        known = sum(role_of(name) in ("signal", "time") for name in names)
        if len(names) < width and known == len(names) > 1:
            raise InputError(
                f"its header names {len(names)} columns, but its rows have {width}. If its "
                "numbers have decimal commas, save it with semicolons between the columns"
            )
        if len(names) >= width and _is_header(
            names, lines[at], adjacent=len(lines) == 1 or any(units)
        ):
            units = (units + [""] * len(names))[: len(names)]
            return names, units, lines[:at] + lines[at + 1 :]
    return [""] * width, units[:width], lines


def _header_cells(line: str, separator: str, width: int) -> list[str]:
    line = re.sub(r"^\s*(?:[#%]+|//)\s*(?=[^\s,;])", "", line)
    cells = split_line(line, separator)
    if separator == SPACES or len(cells) == 1 < width:
        for pattern in (r"\s*[\t,;]\s*", r"\s{2,}", r"(?<!\b[Ll]ead)\s+(?![(\[])", r"\s+"):
            if len(parts := re.split(pattern, line.strip())) == width:
                cells = [part.strip("'\"") for part in parts]
                break
    while len(cells) > width and not cells[-1]:
        cells.pop()
    return [" ".join(clean(cell).split()) for cell in cells]


def _is_units_row(cells: list[str]) -> bool:
    given = [cell.strip("()[]") for cell in cells if not is_missing(cell)]
    units = sum(
        is_unit(cell) or is_count_unit(cell) or bool(mv_per_unit(cell)) or "mm:ss" in cell
        for cell in given
    )
    return units > 0 and 2 * units >= len(given)


def _is_header(names: list[str], line: str, *, adjacent: bool) -> bool:
    """A line such as `Name,Jane Doe` must never become the names of leads."""
    roles = [role_of(name) for name in names]
    if any(re.search(r"[:=]$|: |=", name) for name in names) or roles[0] == "rate":
        return False
    if any(_NUMBER.fullmatch(name) for name in names) and not {"time", "signal"} & set(roles):
        return False
    if len(names) > 2:
        wordy = any(len(name.split()) > 3 for name in names)
        titled = sum(map(bool, names)) < len(names) - 1
        if roles.count("signal") > 1 or ("signal" in roles and not wordy):
            return True
        return not titled and not wordy and (roles[0] == "id" or not is_personal(names[0]))
    if is_personal(line) and "signal" not in roles[1:]:
        return False
    if any(len(name.split()) > 3 or kind_of(name) == "clock" for name in names) or not names[-1]:
        return False
    return set(roles) != {"unknown"} or (adjacent and all(" " not in name for name in names))
