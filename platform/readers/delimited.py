"""A recording as CSV, TSV or the like: a column for each lead, a row for each sample."""

import math
from itertools import pairwise
from pathlib import Path

import numpy as np

from pwavedb.platform.errors import InputError
from pwavedb.platform.readers import delimited_names as names
from pwavedb.platform.readers import limits
from pwavedb.platform.readers.channels import build_recording, may_be_cardiac
from pwavedb.platform.readers.delimited_channels import place_channels
from pwavedb.platform.readers.delimited_layout import Layout, find_layout, head_lines, split_line
from pwavedb.platform.readers.delimited_samples import Samples, read_samples
from pwavedb.platform.readers.delimited_scaled import Scaled
from pwavedb.platform.readers.delimited_time import (
    Timing,
    counter_positions,
    counts_rows,
    time_samples,
    unit_of_stamps,
)
from pwavedb.platform.readers.labels import standard_name
from pwavedb.platform.readers.signatures import HEAD_BYTES
from pwavedb.platform.recording import ReadOptions, Recording
from pwavedb.platform.tables.cells import bare_key
from pwavedb.platform.tables.decimals import readings
from pwavedb.platform.tables.decoding import decode_head
from pwavedb.platform.tables.manifest import FILE_COLUMN_NAMES
from pwavedb.platform.tables.text_grid import SEPARATORS
from pwavedb.platform.tables.units import unit_key

_ASK_FOR_RATE = "Give it with --fs, or in the manifest's column fs_hz"
_MIN_ROWS_TO_TELL = 20
# A signal moves little from one sample to the next; one patient tells nothing of the next.
_SMOOTH_CORRELATION = 0.6
_MAX_MARKER_LEVELS = 4
_SAME_RATE = 0.01


def is_delimited_recording(head: bytes) -> bool:
    """Tell a recording, even a broken one or one without a rate, from other tables and text."""
    lines = head_lines(decode_head(head))
    try:
        layout = find_layout(lines)
    except InputError:
        return True
    if layout is None:
        return any(map(_names_leads, lines[:_MIN_ROWS_TO_TELL]))
    return _sheet_column(layout) is None and _holds_signals(layout)


def read_delimited(path: Path, options: ReadOptions) -> Recording:
    layout = _read_layout(path)
    roles = [names.role_of(name) for name in layout.names]
    time_column = _time_column(layout, roles)
    labelled = [names.label_and_unit(name) for name in layout.names]
    labels = [label for label, _ in labelled]
    units = [own or below for (_, own), below in zip(labelled, layout.units, strict=True)]
    wanted = [
        column
        for column, kind in enumerate(layout.kinds)
        if column != time_column
        and roles[column] in ("signal", "unknown")
        and (kind == "number" or (kind == "empty" and labels[column]))
        and may_be_cardiac(labels[column], units[column], options)
        and not (roles[column] == "unknown" and _rises_evenly(_first_numbers(layout, column)))
    ]
    if not wanted:
        raise InputError(f"none of its {len(layout.kinds)} column(s) holds the samples of an ECG")
    samples = read_samples(path, layout, wanted, time_column)
    leads = {
        column: scaled
        for column, scaled in samples.columns.items()
        if not scaled.missing.all()
        and not (roles[column] == "unknown" and labels[column] and _is_marker(scaled))
    }
    if not leads:
        raise InputError("its columns are empty, or hold markers and no ECG")
    timing = _timing(layout, samples, time_column, roles, units, options)
    shared_unit = _preamble_unit(layout, leads, samples.warnings)
    channels, warnings = place_channels(
        ((labels[column], units[column] or shared_unit, leads[column]) for column in leads),
        timing,
        len(leads),
    )
    left_out = [
        label
        for column, label in enumerate(labels)
        if label and column not in (*leads, time_column)
    ]
    return build_recording(
        "delimited text", channels, options, warnings=samples.warnings + warnings, left_out=left_out
    )


def _read_layout(path: Path) -> Layout:
    # More than the registry's head, for a long preamble or a lead that starts with a long gap.
    for size in (HEAD_BYTES, 64 * HEAD_BYTES):
        with path.open("rb") as file:
            head = file.read(size)
        layout = find_layout(head_lines(decode_head(head) + ("\n" if len(head) < size else "")))
        if layout is not None:
            break
    if layout is None:
        raise InputError("it has no rows of samples")
    if len(layout.kinds) > limits.MAX_CHANNELS:
        raise InputError(
            f"its rows have over {limits.MAX_CHANNELS} cells, the limit on channels. "
            "Save it with a column for each lead and a row for each sample"
        )
    if (column := _sheet_column(layout)) is not None:
        raise InputError(
            f"it is no recording: column {layout.column_name(column)} lists several patients or "
            "files. Load it with `ingest covariates`, or give it as --manifest"
        )
    if len(layout.rows) < 2:
        raise InputError("it has only one row of samples")
    return layout


def _names_leads(line: str) -> bool:
    for separator in SEPARATORS:
        cells = split_line(line, separator)
        leads = sum(bool(standard_name(names.label_and_unit(cell)[0])) for cell in cells)
        roles = list(map(names.role_of, cells))
        if (leads > 1 or roles[:2] == ["time", "signal"]) and set(roles) <= {"time", "signal"}:
            return True
    return False


def _first_numbers(layout: Layout, column: int) -> list[float]:
    cells = (row[column] for row in layout.rows if column < len(row))
    return [value for cell in cells if (value := readings(cell).value(layout.decimal)) is not None]


def _sheet_column(layout: Layout) -> int | None:
    """Return the column that shows the table to be a covariate sheet or a manifest."""
    roles = [names.role_of(name) for name in layout.names]
    for column, name in enumerate(layout.names):
        is_file = bare_key(name) in FILE_COLUMN_NAMES
        values = {row[column] for row in layout.rows if column < len(row)}
        several = len(values) > 1 or len(layout.rows) == 1
        numbers_samples = bare_key(name) == "id" and "signal" in roles and _is_smooth(layout)
        if (is_file or roles[column] == "id") and several and not numbers_samples:
            return column
    return None


def _holds_signals(layout: Layout) -> bool:
    roles = [names.role_of(name) for name in layout.names]
    if "signal" in roles and ("time" in roles or set(roles) <= {"signal", "counter"}):
        return True
    if len(layout.kinds) > limits.MAX_CHANNELS and len(layout.rows) <= limits.MAX_CHANNELS:
        return not any(layout.names)
    if len(layout.rows) < _MIN_ROWS_TO_TELL:
        return False
    bare = not any(layout.names) and "text" not in layout.kinds
    numbers = [_first_numbers(layout, column) for column in range(min(len(roles), 3))]
    # A list of record numbers or of event times only rises.
    if bare and any(column != sorted(set(column)) for column in numbers):
        return True
    return _is_smooth(layout)


def _is_smooth(layout: Layout) -> bool:
    for column in range(len(layout.kinds)):
        values = np.array(_first_numbers(layout, column))
        steps = np.diff(values)
        if len(values) >= _MIN_ROWS_TO_TELL and steps.min() < 0 < steps.max():
            correlation = 1 - np.mean(steps**2) / (2 * values.var())
            if correlation > _SMOOTH_CORRELATION and len(set(values)) > _MAX_MARKER_LEVELS:
                return True
    return False


def _rises_evenly(values: list[float]) -> bool:
    """True of time stamps and counters, and of no ECG over as many samples."""
    steps = [later - earlier for earlier, later in pairwise(values)]
    if len(steps) < 2 or min(steps) < 0:
        return False
    half = len(values) // 2
    early, late = values[half] - values[0], values[2 * half - 1] - values[half - 1]
    usual = sorted(steps)[len(steps) // 2]
    steady = sum(math.isclose(step, usual, rel_tol=0.01) for step in steps) > 0.9 * len(steps)
    rises = sum(step > 0 for step in steps) > len(steps) / 20
    return (usual > 0 and steady) or (rises and math.isclose(early, late, rel_tol=0.2))


def _time_column(layout: Layout, roles: list[names.Role]) -> int | None:
    """Return the column that best places the samples: a time, else a counter."""
    usable = [column for column, kind in enumerate(layout.kinds) if kind in ("number", "clock")]

    def changes(column: int) -> int:
        return len({row[column] for row in layout.rows if column < len(row)})

    times = [at for at in usable if roles[at] == "time" or layout.kinds[at] == "clock"]
    # Of two clocks, the device's own is a number and the finer.
    if times:
        return max(times, key=lambda at: (changes(at), layout.kinds[at] == "number"))
    rising = [
        at
        for at in usable
        if roles[at] in ("counter", "unknown", "id") and _rises_evenly(_first_numbers(layout, at))
    ]
    counters = [at for at in usable if roles[at] == "counter" and _counts(layout, at)]
    candidates = [at for at in rising if not _counts(layout, at)] + counters + rising
    return next(iter(candidates), None)


def _counts(layout: Layout, column: int) -> bool:
    numbers = _first_numbers(layout, column)
    return len(numbers) > 1 and counts_rows(np.array(numbers))


def _is_marker(scaled: Scaled) -> bool:
    values = scaled.values[~scaled.missing]
    return len(np.unique(values[:: max(1, len(values) // 100_000)])) <= _MAX_MARKER_LEVELS


def _stated_rate_hz(layout: Layout, roles: list[names.Role]) -> float | None:
    for column, role in enumerate(roles):
        cells = {row[column] for row in layout.rows if column < len(row)} - {""}
        if role == "rate" and len(cells) == 1:
            return names.plausible_rate_hz(cells.pop())
    return names.preamble_rate_hz(layout.preamble)


def _timing(
    layout: Layout,
    samples: Samples,
    column: int | None,
    roles: list[names.Role],
    units: list[str],
    options: ReadOptions,
) -> Timing:
    own_hz = _stated_rate_hz(layout, roles)
    stated_hz = own_hz or options.fs_hz
    if column is None:
        if stated_hz is None:
            raise InputError(f"it has no time column and states no sampling rate. {_ASK_FOR_RATE}")
        return Timing(stated_hz)
    name = f"column {layout.column_name(column)}"
    unit_s = names.SECONDS_PER_UNIT.get(unit_key(units[column]))
    if layout.kinds[column] == "clock":
        unit_s = 1.0
    if counts_rows(samples.times) and unit_s in (None, 1.0):
        if stated_hz is None:
            raise InputError(
                f"{name} counts in steps of 1, which gives no sampling rate. {_ASK_FOR_RATE}"
            )
        return Timing(stated_hz, counter_positions(samples.times, samples.row_number))
    if unit_s is None:
        found = unit_of_stamps(samples.times) if roles[column] != "counter" else None
        if found is None and stated_hz is None:
            raise InputError(f"{name} gives no ECG's sampling rate in any unit. {_ASK_FOR_RATE}")
        if found is None:
            return Timing(stated_hz or 0, warnings=(f"{name} is no time in any unit, and unused",))
        unit, unit_s = found
        if unit != "s" or roles[column] != "time":
            samples.warnings.append(f"{name} is taken as the time in {unit}")
    timing = time_samples(samples.times, unit_s, stated_hz, samples.row_number)
    if own_hz is None or math.isclose(own_hz, timing.fs_hz, rel_tol=_SAME_RATE):
        return timing
    if options.fs_hz and math.isclose(options.fs_hz, timing.fs_hz, rel_tol=_SAME_RATE):
        return timing
    if options.fs_hz and math.isclose(options.fs_hz, own_hz, rel_tol=_SAME_RATE):
        return Timing(own_hz, timing.positions)
    raise InputError(
        f"it states a rate of {own_hz:g} Hz, but {name} gives {timing.fs_hz:g} Hz. "
        "Say with --fs which is right"
    )


def _preamble_unit(layout: Layout, leads: dict[int, Scaled], warnings: list[str]) -> str:
    """Whole numbers below a gain or a resolution may be counts, whatever unit is named."""
    unit = names.preamble_unit(layout.preamble)
    whole = all(lead.values.dtype.kind == "i" and not lead.decimals for lead in leads.values())
    if unit and whole and names.preamble_has_scale(layout.preamble):
        warnings.append("the lines above its table give a gain or resolution, which is not applied")
        return ""
    return unit
