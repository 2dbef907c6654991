"""The analysis of a recording that is in memory, in the steps that `analyze` takes."""

from dataclasses import replace

import polars as pl

from pwavedb.analysis.context import Context
from pwavedb.analysis.pipeline import analyze_window, combine_windows
from pwavedb.analysis.settings import Settings
from pwavedb.analysis.windows import plan_windows
from pwavedb.platform.running.arrow_rows import as_arrow


def analyze_recording(ecg, electrograms=None, context=None, settings=None, windows=None):
    context, settings = context or Context(), settings or Settings()
    parts = [
        analyze_window(part(ecg, window), part(electrograms, window), window, context, settings)
        for window in windows or plan_windows(ecg.duration_s, context)
    ]
    result = combine_windows(parts, context, settings)
    return replace(result, tables={name: frame(rows) for name, rows in result.tables.items()})


def frame(table):
    """With NaN for what is missing: polars would leave NULL out of a test's `all`."""
    if isinstance(table, pl.DataFrame):
        return table
    return pl.DataFrame(as_arrow(table)).with_columns(
        pl.col(pl.Float32, pl.Float64).fill_null(float("nan")), pl.col(pl.Categorical).cast(str)
    )


def part(ecg, window):
    if ecg is None:
        return None
    first, stop = round(window.start_s * ecg.fs_hz), round(window.end_s * ecg.fs_hz)
    return replace(ecg, samples=ecg.samples[:, first:stop])
