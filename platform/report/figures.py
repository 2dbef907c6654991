"""The figures of the statistics, for the report and the app alike."""

from math import log2
from typing import TYPE_CHECKING, Any

import numpy as np
import plotly.graph_objects as go
import polars as pl

from pwavedb.analysis.cohort.effects import ALPHA
from pwavedb.platform.cohort.compare import Comparison
from pwavedb.platform.cohort.formatting import fixed, p_text
from pwavedb.platform.cohort.logit import Regression
from pwavedb.platform.cohort.model_tables import odds_text
from pwavedb.platform.cohort.variables import ALL_LEADS, lead_order
from pwavedb.platform.report.style import DIVERGING, GREY, SYMBOLS, colour, plain, styled

if TYPE_CHECKING:
    from pwavedb.platform.cohort.cluster import Clustering

MANY_POINTS = 1000
# One wild interval must not squeeze the others: it runs off the axis, and its text has it.
ODDS_AXIS = (1e-3, 1e3)
JITTER = 0.16
ODDS_TICKS = (0.25, 0.33, 0.5, 0.67, 0.8, 1, 1.25, 1.5, 2, 3, 4)


def comparison_figure(comparison: Comparison, feature: str, lead: str | None) -> go.Figure:
    """Draw every patient as a point over the group's quartiles; paired visits are joined."""
    variable = comparison.variable(feature, lead)
    points = comparison.points(feature, lead)
    labels = comparison.grouping.labels
    random = np.random.default_rng(0)
    # A patient keeps one offset, so that the lines between visits are comparable.
    patient = points["patient_id"].rank("dense").to_numpy().astype(int) - 1
    offsets = random.uniform(-JITTER, JITTER, points.height)[patient]
    places = points["group"].cast(pl.Enum(labels)).to_physical().to_numpy()
    points = points.with_columns(x=places + offsets)
    if variable.levels:
        points = points.with_columns(
            pl.col("value") + random.uniform(-JITTER, JITTER, points.height)
        )
    figure = go.Figure()
    if comparison.paired:
        figure.add_trace(_pair_lines(points))
    ticks = []
    for place, label in enumerate(labels):
        own = points.filter(pl.col("group") == label)
        ticks.append(f"{plain(label)}<br>n = {own.height}")
        marker = {"color": colour(place), "size": 7, "opacity": 0.7}
        if points.height > MANY_POINTS:
            marker |= {"size": 3, "opacity": 0.4}
        hover = "%{text}" if variable.levels else "%{text}: %{y:.4g}"
        figure.add_trace(_patients(own, "value", marker, hover, plain(label)))
        if own.height and not variable.levels:
            figure.add_trace(_box(own["value"], place))
    row = comparison.table.filter(
        pl.col("feature") == variable.feature, pl.col("lead").eq_missing(variable.lead)
    ).row(0, named=True)
    styled(figure, variable.label, comparison.simulated)
    result = (
        row["note"]
        if row["p"] is None
        else f"{row['test']}: {_p('p', row['p'])}, {_p('q', row['q'])}"
    )
    figure.update_layout(title_subtitle_text=plain(result), showlegend=False, height=440)
    figure.update_xaxes(
        title_text=plain(comparison.grouping.title),
        tickvals=list(range(len(labels))),
        ticktext=ticks,
        range=(-0.6, len(labels) - 0.4),
    )
    figure.update_yaxes(title_text=plain(variable.label_with_unit))
    if variable.levels:
        levels = [plain(level) for level in variable.levels]
        figure.update_yaxes(tickvals=list(range(len(levels))), ticktext=levels)
    return figure


def _p(name: str, value: float) -> str:
    text = p_text(value)
    return f"{name} < {text[1:]}" if text.startswith("<") else f"{name} = {text}"


def _box(values: pl.Series, place: int) -> go.Box:
    """Use the table's quartiles: plotly's own are defined otherwise. Whiskers are Tukey's."""
    known = values.to_numpy()
    q1, median, q3 = np.quantile(known, [0.25, 0.5, 0.75])
    inside = known[(known >= q1 - 1.5 * (q3 - q1)) & (known <= q3 + 1.5 * (q3 - q1))]
    return go.Box(
        x=[place],
        q1=[q1],
        median=[median],
        q3=[q3],
        lowerfence=[min(inside.min(), q1)],
        upperfence=[max(inside.max(), q3)],
        width=0.5,
        line={"color": "#333333", "width": 1.5},
        fillcolor="rgba(0,0,0,0)",
        hoverinfo="skip",
    )


def _pair_lines(points: pl.DataFrame) -> go.Scatter:
    pairs = points.select("x", "value").to_numpy().reshape(2, -1, 2)
    x, y = (
        np.concatenate([pairs, np.full_like(pairs[:1], np.nan)]).transpose(2, 1, 0).reshape(2, -1)
    )
    line = {"color": GREY, "width": 0.6}
    opacity = 0.1 if points.height > MANY_POINTS else 0.5
    return go.Scatter(x=x, y=y, mode="lines", line=line, opacity=opacity, hoverinfo="skip")


def _patients(
    points: pl.DataFrame, y: str, marker: dict[str, Any], hover: str, name: str
) -> go.Scatter:
    return go.Scatter(
        x=points["x"].to_numpy(),
        y=points[y].to_numpy(),
        mode="markers",
        name=name,
        marker=marker,
        customdata=points.select("patient_id", "visit").to_numpy(),
        text=np.array([plain(patient_id) for patient_id in points["patient_id"]], dtype=object),
        hovertemplate=f"{hover}<extra></extra>",
    )


def forest_figure(regression: Regression, feature: str | None = None) -> go.Figure:
    """Draw each model's odds ratio and interval, adjusted beside unadjusted."""
    table = regression.models_table
    if feature is not None:
        table = table.filter(pl.col("feature") == feature)
    rows = table.to_dicts()
    series = [("", "Unadjusted", 0.0, colour(0), "square")]
    if table["adjusted_for"].is_not_null().any():
        series = [
            ("unadjusted_", "Unadjusted", -0.17, GREY, "circle-open"),
            ("", "Adjusted", 0.17, colour(0), "square"),
        ]
    figure = go.Figure()
    for prefix, name, offset, shade, symbol in series:
        ratio, low, high = (
            table[prefix + c].to_numpy() for c in ("odds_ratio", "ci_low", "ci_high")
        )
        figure.add_scatter(
            x=ratio,
            y=np.arange(len(rows)) + offset,
            error_x={
                "array": high - ratio,
                "arrayminus": ratio - np.maximum(low, ratio * 1e-12),
                "width": 0,
                "thickness": 1.5,
            },
            mode="markers",
            name=name,
            marker={"color": shade, "symbol": symbol, "size": 7},
            text=[_model_text(row, prefix) for row in rows],
            hovertemplate="%{text}<extra></extra>",
        )
    figure.add_vline(x=1, line={"color": GREY, "dash": "dot", "width": 1}, opacity=1)
    styled(figure, f"Odds of {regression.event}", regression.simulated)
    limits = table.select(pl.col("^.*ci_(low|high)$")).to_numpy().ravel()
    limits = np.log10([0.8, 1.25, *np.clip(limits[~np.isnan(limits)], *ODDS_AXIS)])
    figure.update_xaxes(type="log", title_text="Odds ratio for each SD (95 % CI)")
    figure.update_xaxes(range=(limits.min() - 0.04, limits.max() + 0.04))
    if np.ptp(limits) < 3:
        ticks = (
            ODDS_TICKS
            if np.ptp(limits) < 0.7
            else [m * 10.0**e for e in range(-3, 4) for m in (1, 2, 5)]
        )
        figure.update_xaxes(tickvals=ticks, ticktext=[f"{tick:g}" for tick in ticks])
    rows_axis = {"tickvals": list(range(len(rows))), "range": (len(rows) - 0.4, -0.6), "ticks": ""}
    names = [row["label"] + _contrast(row) for row in rows]
    heading = ""
    if len(rows) > 1 and table["feature"].n_unique() == 1:
        heading = rows[0]["label"].removesuffix(f", {rows[0]['lead']}") + ", by lead"
        names = table["lead"].to_list()
    estimates = [
        "not fitted" if r["p"] is None else odds_text(r) + (" *" if r["q"] < ALPHA else "")
        for r in rows
    ]
    figure.add_scatter(x=[None], y=[0], yaxis="y2", showlegend=False)  # An axis needs a trace.
    return figure.update_layout(
        yaxis=rows_axis
        | {"ticktext": list(map(plain, names)), "title": plain(heading), "automargin": True},
        yaxis2=rows_axis
        | {
            "ticktext": estimates,
            "overlaying": "y",
            "side": "right",
            "automargin": True,
            "showline": False,
        },
        title_subtitle_text=f"{series[-1][1]} estimates at the right; * q &lt; {ALPHA}",
        legend={"orientation": "h", "x": 1, "xanchor": "right", "y": 1, "yanchor": "bottom"},
        margin_t=95,
        height=190 + 26 * max(len(rows), 2),
    )


def _contrast(row: dict[str, Any]) -> str:
    """Mark an odds ratio that is not for one SD."""
    return "" if row["per"] in ("SD", None) else f" ({row['per']})"


def _model_text(row: dict[str, Any], prefix: str = "") -> str:
    if row[f"{prefix}p"] is None:
        return f"{plain(row['label'])}<br>{plain(row['note'])}"
    tests = f"{_p('p', row[f'{prefix}p'])}, {_p('q', row[f'{prefix}q'])}"
    return f"{plain(row['label'])}<br>OR {odds_text(row, prefix)}<br>{plain(tests)}; n = {row['n']}"


def heat_map_figure(regression: Regression) -> go.Figure:
    """Colour the odds ratio of each feature in each lead, on a log scale centred on 1."""
    rows = regression.models_table.with_columns(pl.col("lead").fill_null(ALL_LEADS)).to_dicts()
    leads = sorted({row["lead"] for row in rows}, key=lead_order)
    names = {
        row["feature"]: row["label"].removesuffix(f", {row['lead']}") + _contrast(row)
        for row in rows
    }
    shades = np.full((len(names), len(leads)), np.nan)
    texts, hovers = (np.full(shades.shape, "", dtype=object) for _ in range(2))
    for row in rows:
        cell = list(names).index(row["feature"]), leads.index(row["lead"])
        hovers[cell] = _model_text(row)
        if (ratio := row["odds_ratio"]) is not None:
            shades[cell] = log2(ratio)
            texts[cell] = _cell_text(ratio) + "*" * (row["q"] < ALPHA)
    # One extreme model must not bleach the others.
    reach = int(np.clip(np.ceil(np.nanmax(np.abs(shades), initial=0)), 1, 3))
    ticks = list(range(-reach, reach + 1))
    bar = {
        "title": "OR",
        "tickvals": ticks,
        "ticktext": [f"{2.0**tick:g}" for tick in ticks],
        "thickness": 14,
    }
    figure = go.Figure(
        go.Heatmap(
            z=shades,
            zmin=-reach,
            zmax=reach,
            colorscale=DIVERGING,
            colorbar=bar,
            text=texts,
            texttemplate="%{text}",
            textfont_color="black",
            hovertext=hovers,
            hovertemplate="%{hovertext}<extra></extra>",
            hoverongaps=False,
            xgap=2,
            ygap=2,
        )
    )
    styled(figure, f"Odds of {regression.event}, by lead", regression.simulated)
    figure.update_xaxes(
        title_text="Lead", tickvals=list(range(len(leads))), ticktext=list(map(plain, leads))
    )
    figure.update_yaxes(
        tickvals=list(range(len(names))),
        ticktext=list(map(plain, names.values())),
        autorange="reversed",
        automargin=True,
    )
    kind = "Adjusted" if any(row["adjusted_for"] for row in rows) else "Unadjusted"
    return figure.update_layout(
        title_subtitle_text=f"{kind} odds ratio for each SD; * q &lt; {ALPHA}",
        height=190 + 42 * max(len(names), 2),
    )


def _cell_text(ratio: float) -> str:
    if 0.01 <= ratio <= 100:
        return fixed(ratio, 2 if ratio < 10 else 0)
    return "&lt;0.01" if ratio < 1 else "&gt;100"


def cluster_figure(clustering: "Clustering", analysis: str | None) -> go.Figure:
    """Scatter the first two features: the colour is the cluster, and the symbol is the label."""
    analysis = analysis or next(iter(clustering.analyses))
    variables = list(clustering.values)[:2]
    x, *y = (clustering.values[variable] for variable in variables)
    points = clustering.table.select(
        "patient_id",
        "visit",
        label=pl.col("label").fill_null("no label")
        if "label" in clustering.table.columns
        else pl.lit(""),
        cluster=clustering.clusters(analysis),
        x=x,
        y=y[0] if y else np.random.default_rng(0).uniform(-1, 1, len(x)),
    )
    labels = points["label"].unique(maintain_order=True).to_list()
    figure = go.Figure()
    for (number, label), own in points.sort("cluster", "label").group_by(
        "cluster", "label", maintain_order=True
    ):
        marker = {
            "color": colour(number - 1),
            "symbol": SYMBOLS[labels.index(label) % len(SYMBOLS)],
            "size": 11 if points.height <= MANY_POINTS else 4,
        }
        name = f"Cluster {number}" + (f", {plain(label)}" if label else "")
        figure.add_trace(_patients(own, "y", marker, "%{text}", name))
    styled(figure, f"Clusters on {analysis}", clustering.simulated)
    figure.update_xaxes(title_text=plain(variables[0].label_with_unit))
    figure.update_yaxes(title_text=plain(variables[-1].label_with_unit), visible=bool(y))
    if len(clustering.values) > 2:
        figure.update_layout(
            title_subtitle_text=f"The first 2 of {len(clustering.values)} features"
        )
    return figure.update_layout(height=440)
