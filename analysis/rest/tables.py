"""The resting results as the rows of their tables. A float NaN stands for NULL."""

from collections.abc import Sequence
from dataclasses import fields
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from pwavedb.analysis.context import Context
from pwavedb.analysis.rest.averaging import FIRST_MS, SAMPLES
from pwavedb.analysis.rest.definitions import COMPONENTS
from pwavedb.analysis.rest.false_p_waves import OFF_PLANE
from pwavedb.analysis.rest.measure import RestMeasures
from pwavedb.analysis.rest.p_windows import STEP_MS
from pwavedb.analysis.rest.rows import WindowStatus
from pwavedb.analysis.rest.whole import Whole

_WINDOW_STATUS = pl.Series([status.name.lower() for status in WindowStatus])
_TEXT, _REAL, _WHOLE, _FLAG = pl.String(), pl.Float64(), pl.Int32(), pl.Boolean()


def rest_tables(whole: Whole, context: Context) -> dict[str, pl.DataFrame]:
    """Tables without rows may be left out."""
    tables = {
        "beats": _beats(whole),
        "beat_leads": _beat_leads(whole),
        "analysis_windows": _analysis_windows(whole.parts),
        "lead_quality": _lead_quality(whole.parts),
        "stretches": _stretches(whole.parts, context.excluded_stretches_s),
    }
    if (averaged := _averaged_p_waves(whole)) is not None:
        tables["averaged_p_waves"] = averaged
    if whole.main.catheter.onsets_s:
        tables["atrial_onsets"] = _atrial_onsets(whole.parts)
    return tables


def _frame(rows: Sequence[Sequence[Any]], **columns: pl.DataType) -> pl.DataFrame:
    values = list(zip(*rows, strict=True)) or [()] * len(columns)
    typed = zip(columns.items(), values, strict=True)
    return pl.DataFrame([pl.Series(name, column, dtype) for (name, dtype), column in typed])


def _beats(whole: Whole) -> pl.DataFrame:
    columns = [pl.Series("beat", np.arange(len(whole.beats.r_s), dtype=np.int32))]
    for field in fields(whole.beats):
        values = getattr(whole.beats, field.name)
        text = values.dtype.kind == "U"
        columns.append(
            pl.Series(field.name, values.tolist(), _TEXT) if text else pl.Series(field.name, values)
        )
    return pl.DataFrame(columns)


def _beat_leads(whole: Whole) -> pl.DataFrame:
    """Lead by lead. A component that does not exist has no rows."""
    rows, beat_count = whole.lead_rows, len(whole.beats.r_s)
    count = len(whole.main.names) + max(len(part.leads.components) for part in whole.parts)
    columns = {field.name: getattr(rows, field.name)[:count].ravel() for field in fields(rows)}
    in_mv = np.repeat(whole.calibrated_rows[:count], beat_count)
    columns["noise_mv"] = np.where(in_mv, columns["noise_mv"], np.float32(np.nan))
    status, cluster = columns.pop("status"), columns.pop("cluster")
    lead = np.repeat(np.arange(count, dtype=np.uint32), beat_count)
    return pl.DataFrame(
        [
            pl.Series("beat", np.tile(np.arange(beat_count, dtype=np.int32), count)),
            pl.Series("lead", whole.row_names, _TEXT).gather(lead),
            *(pl.Series(name, values) for name, values in columns.items()),
            _WINDOW_STATUS.gather(status.astype(np.uint32)).alias("status"),
            pl.Series(
                "cluster", np.where(cluster == OFF_PLANE, np.nan, cluster), nan_to_null=True
            ).cast(pl.Int16),
        ]
    )


def _analysis_windows(parts: Sequence[RestMeasures]) -> pl.DataFrame:
    return _frame(
        [
            (
                part.start_s,
                part.end_s,
                part.mains_hz,
                part.mains_found,
                ", ".join(part.skipped_filters) or None,
                part.alignment_lead,
                part.template_beats,
                part.catheter.channel,
            )
            for part in parts
        ],
        start_s=_REAL,
        end_s=_REAL,
        mains_hz=_REAL,
        mains_found=_FLAG,
        skipped_filters=_TEXT,
        alignment_lead=_TEXT,
        template_beats=_WHOLE,
        catheter_channel=_TEXT,
    )


def _lead_quality(parts: Sequence[RestMeasures]) -> pl.DataFrame:
    rows = []
    for part in parts:
        weights = np.full((len(part.names), len(COMPONENTS)), np.nan)
        weights[part.leads.joint, : len(part.leads.components)] = part.leads.components.T
        leads = zip(part.names, part.leads.status, part.scores, weights.tolist(), strict=True)
        rows += [(*lead, *components, part.start_s, part.end_s) for *lead, components in leads]
    reals = dict.fromkeys(
        ("score", "pc1_weight", "pc2_weight", "pc3_weight", "start_s", "end_s"), _REAL
    )
    return _frame(rows, lead=_TEXT, status=_TEXT, **reals)


def _stretches(
    parts: Sequence[RestMeasures], excluded_s: Sequence[tuple[float, float]]
) -> pl.DataFrame:
    """Each window's own stretches, with the excluded ones laid over them and like ones merged."""
    excluded_edges_s = [edge for stretch in excluded_s for edge in stretch]
    rows: list[tuple[float, float, str]] = []
    for part in parts:
        for found_start_s, found_end_s, found in part.stretches:
            first_s = max(_snapped(found_start_s, excluded_edges_s), part.start_s)
            last_s = min(_snapped(found_end_s, excluded_edges_s), part.end_s)
            inner_s = sorted({edge for edge in excluded_edges_s if first_s < edge < last_s})
            for start_s, end_s in pairwise([first_s, *inner_s, last_s] if first_s < last_s else []):
                excluded = any(low <= start_s and end_s <= high for low, high in excluded_s)
                kind = "excluded" if excluded else found
                merged = bool(rows) and rows[-1][2] == kind
                rows.append((rows.pop()[0] if merged else start_s, end_s, kind))
    return _frame(rows, start_s=_REAL, end_s=_REAL, kind=_TEXT)


def _snapped(time_s: float, edges_s: Sequence[float]) -> float:
    """An excluded stretch is found again as a gap, whose edges are off by a sample or two."""
    return next((edge_s for edge_s in edges_s if abs(edge_s - time_s) < 0.03), time_s)


def _averaged_p_waves(whole: Whole) -> pl.DataFrame | None:
    marked = whole.marked
    if isinstance(marked, str):
        return None
    rows = np.flatnonzero(np.isfinite(marked.inside).all(axis=1))
    constants = {
        "overall_onset_ms": marked.overall_onset_ms,
        "overall_offset_ms": marked.overall_offset_ms,
        "start_ms": FIRST_MS,
        "step_ms": STEP_MS,
    }
    samples = pl.Series("mv", marked.waves[rows].astype(np.float32).ravel(), nan_to_null=True)
    return pl.DataFrame(
        [
            pl.Series("lead", [whole.main.names[row] for row in rows], _TEXT),
            pl.Series("beat_count", marked.beat_counts[rows].astype(np.int32)),
            pl.Series("calibrated", np.array(whole.calibrated_rows)[rows]),
            pl.Series("onset_ms", marked.onset_ms[rows]),
            pl.Series("offset_ms", marked.offset_ms[rows]),
            *(pl.Series(name, np.full(len(rows), value)) for name, value in constants.items()),
            samples.reshape((len(rows), SAMPLES)).cast(pl.List(pl.Float32)),
        ]
    )


def _atrial_onsets(parts: Sequence[RestMeasures]) -> pl.DataFrame:
    return pl.concat(
        pl.DataFrame({"onset_s": onsets_s}).with_columns(channel=pl.lit(channel, _TEXT))
        for part in parts
        for channel, onsets_s in part.catheter.onsets_s.items()
    )
