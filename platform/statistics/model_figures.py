"""The figures of a table of models: a forest plot, a heat map by lead, and a spline."""

from math import log2
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.statistics.effects import ALPHA
from pwavedb.platform.statistics.figure import (
    GREY,
    Figure,
    Spec,
    between,
    colour,
    labelled_ticks,
    layer,
    level_line,
    lines,
)
from pwavedb.platform.statistics.model_tables import Measure, contrast_words, is_adjusted
from pwavedb.platform.statistics.variables import Variable
from pwavedb.platform.wording import ALL_LEADS, fixed, lead_order, p_words

# One wild interval must not squeeze the others: it runs off the axis, and its text has it.
RATIO_LIMITS = (1e-3, 1e3)
# The ticks of a ratio's axis that spans less than so many powers of ten.
RATIO_TICKS = {
    0.7: [0.25, 0.33, 0.5, 0.67, 0.8, 1, 1.25, 1.5, 2, 3, 4],
    2.5: [round(m * 10.0**e, 3) for e in range(-3, 4) for m in (1, 2, 5)],
    np.inf: [10.0**e for e in range(-3, 4)],
}
# The palette's sky blue and orange, on which black text can be read.
DIVERGING = [colour(5), "#F7F7F7", colour(4)]
FOREST_WIDTH, ROW_LETTERS = 320, 40


def forest_figure(table: pl.DataFrame, effect: Measure, event: str) -> Figure:
    """Draw each model's effect and interval, adjusted beside unadjusted."""
    rows = table.to_dicts()
    # Each has its columns' prefix, name, colour and shape. The last is the result.
    series = [("", "Unadjusted", colour(0), "square")]
    if is_adjusted(table):
        series = [("unadjusted_", "Unadjusted", GREY, "circle"), ("", "Adjusted", *series[0][2:])]
    if "imputed" in table.columns and table["imputed"].sum():
        series.insert(-1, ("complete_", f"{series[-1][1]}, complete cases", colour(1), "diamond"))
    prefixes, names, colours, shapes = zip(*series, strict=True)
    offsets = (np.arange(len(series)) - (len(series) - 1) / 2) * 0.72 / len(series)
    estimates = pl.DataFrame(
        {
            "x": row[prefix + effect.column],
            "low": row[prefix + "ci_low"],
            "high": row[prefix + "ci_high"],
            "y": place + offset,
            "model": name,
            "about": _model_text(row, effect, prefix),
        }
        for prefix, name, offset in zip(prefixes, names, offsets.tolist(), strict=True)
        for place, row in enumerate(rows)
    ).drop_nulls("x")
    scale, axis = _effect_axis(estimates["x", "low", "high"].to_numpy().astype(float), effect)
    left, right = scale["domain"]
    intervals = estimates.with_columns(
        x=pl.col("low").clip(left, right), x2=pl.col("high").clip(left, right)
    ).drop("low", "high")
    key = {"orient": "bottom", "title": None} if len(series) > 1 else None
    shade = alt.Color("model:N", scale={"domain": names, "range": colours}, legend=key)
    shape = alt.Shape("model:N", scale={"domain": names, "range": shapes}, legend=key)
    texts = [
        {"y": place, "text": "not fitted" if row["p"] is None else effect.text(row) + _star(row)}
        for place, row in enumerate(rows)
    ]
    layers = [
        layer([{"x": int(effect.is_ratio)}])
        .mark_rule(color=GREY, strokeDash=[2, 3])
        .encode(y=alt.YValue(0), y2=alt.Y2Value("height")),
        layer(intervals).mark_rule(strokeWidth=1.5).encode(shade, x2=alt.X2("x2:Q")),
        layer(estimates.drop("low", "high").filter(pl.col("x").is_between(left, right)))
        .mark_point(filled=True, size=50, opacity=1)
        .encode(shade, shape, tooltip=alt.Tooltip("about:N")),
        layer(texts)
        .mark_text(align="left")
        .encode(x=alt.XValue(FOREST_WIDTH + 12), text=alt.Text("text:N")),
    ]
    title, labels = f"{effect.heading} {event}", [row["label"] for row in rows]
    if table["lead"].n_unique() > 1 and table["feature"].n_unique() == 1:
        title += f": {_without_lead(rows[0])}, by lead"
        labels = [row["lead"] for row in rows]
    broken = [
        lines(label, ROW_LETTERS) + lines(contrast_words(row), ROW_LETTERS)
        for label, row in zip(labels, rows, strict=True)
    ]
    return Figure(
        title,
        alt.X(
            "x:Q",
            title=f"{effect.name.capitalize()}{_per(table)} (95 % CI)",
            scale=scale,
            axis=axis,
        ),
        _rows_axis(broken),
        layers,
        notes=[f"{names[-1]} estimates at the right; * q < {ALPHA}"],
        width=FOREST_WIDTH,
        height=max(12 + 14 * max(map(len, broken)), 13 * len(series)) * max(len(rows), 2),
    )


def _rows_axis(labels: list[list[str]]) -> alt.Y:
    """Rows from the top down, each with its lines of text centred on it."""
    lifts = [-7 * (len(label) - 1) for label in labels]
    lift = {"expr": f"{lifts}[datum.value]"}
    return alt.Y(
        "y:Q",
        title=None,
        scale=between(len(labels) - 0.5, -0.5),
        axis=labelled_ticks(labels, ticks=False, domain=False, labelPadding=8, labelOffset=lift),
    )


def _effect_axis(values: Floats, effect: Measure) -> tuple[Spec, Spec]:
    """The scale and the axis that hold these values, and no effect."""
    known = values[~np.isnan(values)]
    if not effect.is_ratio:
        finite = np.append(known[np.isfinite(known)], 0)
        margin = 0.04 * np.ptp(finite) or 1
        return between(float(finite.min() - margin), float(finite.max() + margin)), {"tickCount": 6}
    logs = np.log10([0.8, 1.25, *np.clip(known, *RATIO_LIMITS)])
    low, high = float(10 ** (logs.min() - 0.04)), float(10 ** (logs.max() + 0.04))
    ticks = next(ticks for span, ticks in RATIO_TICKS.items() if np.ptp(logs) < span)
    within = [tick for tick in ticks if low <= tick <= high]
    axis = {"values": within, "labelExpr": "'' + datum.value"}
    return {"type": "log"} | between(low, high), axis


def _per(table: pl.DataFrame) -> str:
    """What the effects are for, unless each row says so itself."""
    return " for each SD" if "SD" in table["per"] else ""


def _contrast(row: dict[str, Any]) -> str:
    return f" ({words})" if (words := contrast_words(row)) else ""


def _without_lead(row: dict[str, Any]) -> str:
    return str(row["label"]).removesuffix(f", {row['lead']}")


def _star(row: dict[str, Any]) -> str:
    return " *" if row["q"] is not None and row["q"] < ALPHA else ""


def _model_text(row: dict[str, Any], effect: Measure, prefix: str = "") -> str:
    if row[f"{prefix}p"] is None:
        return f"{row['label']}: {row['note']}"
    tests = ", ".join(p_words(name, row[prefix + name]) for name in "pq" if prefix + name in row)
    count = row.get(f"{prefix}n", row["n"])
    return f"{row['label']}: {effect.short} {effect.text(row, prefix)}; {tests}; n = {count}"


def spline_figure(feature: Variable, curve: Floats, effect: Measure, event: str) -> Figure:
    """From the 2nd to the 98th percentile of the feature."""
    values = np.exp(curve[1:].clip(-20, 20)) if effect.is_ratio else curve[1:]
    scale, axis = _effect_axis(values, effect)
    band = pl.DataFrame({"x": curve[0], "y": values[1], "y2": values[2]})
    line = pl.DataFrame({"x": curve[0], "y": values[0]})
    name = effect.name.capitalize() if effect.is_ratio else "Difference"
    return Figure(
        f"{effect.heading} {event}",
        alt.X(
            "x:Q",
            title=lines(feature.label_with_unit),
            scale={"zero": False, "nice": False},
            axis={"tickCount": 7},
        ),
        alt.Y("y:Q", title=f"{name} against the median (95 % CI)", scale=scale, axis=axis),
        [
            layer(band)
            .mark_area(color=colour(0), opacity=0.15, clip=True)
            .encode(y2=alt.Y2("y2:Q")),
            level_line(int(effect.is_ratio)),
            layer(line).mark_line(color=colour(0), clip=True),
        ],
    )


def heat_map_figure(table: pl.DataFrame, effect: Measure, event: str) -> Figure:
    """Colour the ratio of each feature in each lead, on a log scale centred on 1."""
    rows = table.with_columns(pl.col("lead").fill_null(ALL_LEADS)).to_dicts()
    leads = sorted({row["lead"] for row in rows}, key=lead_order)
    names = {row["feature"]: _without_lead(row) + _contrast(row) for row in rows}
    cells = pl.DataFrame(
        [
            (
                leads.index(row["lead"]),
                list(names).index(row["feature"]),
                log2(ratio),
                _cell_text(ratio) + _star(row).strip(),
                _model_text(row, effect),
            )
            for row in rows
            if (ratio := row[effect.column]) is not None
        ],
        {"x": pl.Float64, "y": pl.Float64, "shade": pl.Float64, "text": str, "about": str},
        orient="row",
    )
    # One extreme model must not bleach the others.
    reach = int(np.clip(np.ceil(np.abs(cells["shade"].to_numpy()).max(initial=0)), 1, 3))
    shade = alt.Color(
        "shade:Q",
        scale={
            "domain": [-reach, 0, reach],
            "range": DIVERGING,
            "clamp": True,
            "interpolate": "rgb",
        },
        legend=None,
    )
    tiles = cells.with_columns(pl.col("x", "y") - 0.5, x2=pl.col("x") + 0.5, y2=pl.col("y") + 0.5)
    labels = [lines(name, 16) for name in names.values()]
    kind = "Adjusted" if is_adjusted(table) else "Unadjusted"
    return Figure(
        f"{effect.heading} {event}, by lead",
        alt.X(
            "x:Q",
            title="Lead",
            scale=between(-0.5, len(leads) - 0.5),
            axis=labelled_ticks((lines(lead, 6) for lead in leads), ticks=False, domain=False),
        ),
        _rows_axis(labels),
        [
            layer(tiles)
            .mark_rect(stroke="white", strokeWidth=2)
            .encode(shade, x2=alt.X2("x2:Q"), y2=alt.Y2("y2:Q"), tooltip=alt.Tooltip("about:N")),
            layer(cells)
            .mark_text(fontSize=11)
            .encode(text=alt.Text("text:N"), tooltip=alt.Tooltip("about:N")),
        ],
        notes=[f"{kind} {effect.name}{_per(table)}; * q < {ALPHA}"],
        width=max(36 * len(leads), 160),
        height=max(36, 8 + 14 * max(map(len, labels))) * len(names),
    )


def _cell_text(ratio: float) -> str:
    if 0.01 <= ratio <= 100:
        return fixed(ratio, 2 if ratio < 10 else 0)
    return "<0.01" if ratio < 1 else ">100"
