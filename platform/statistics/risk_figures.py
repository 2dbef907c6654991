"""The figures of a risk model: its calibration, and its decision curve. Neither shows a patient."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import altair as alt
import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.errors import UnmeasurableError
from pwavedb.analysis.statistics.risk_models import Equation, calibration_curve
from pwavedb.analysis.statistics.validation import Course, observed_with_limits
from pwavedb.platform.statistics.figure import GREY, Figure, Spec, between, by_series, layer, legend
from pwavedb.platform.statistics.roc import CALIBRATION_GROUPS, GROUP_PATIENTS, square_figure

GROUP_EVENTS = 5
# Beyond these quantiles of predicted risk, a curve would rest on a few patients.
DRAWN = (0.025, 0.975)
CURVE_POINTS = 60
TREAT_ALL, TREAT_NONE = "Treat all", "Treat none"


def drawn_range(values: Floats) -> Floats:
    low, high = np.quantile(values, DRAWN).tolist()
    return np.linspace(low, high, CURVE_POINTS)


def _key(names: Sequence[str]) -> Spec:
    return legend(names, letters=60) | {"orient": "bottom", "direction": "vertical"}


def calibration_figure(
    models: Mapping[str, tuple[Equation, Floats]], course: Course, title: str
) -> Figure:
    """Each model comes with its scores: a row of them for each imputed set of data."""
    most = min(len(course) // GROUP_PATIENTS, course.cases.sum() // GROUP_EVENTS)
    count = int(np.clip(most, 2, CALIBRATION_GROUPS))
    groups, curves = [], []
    for series, (equation, imputed) in enumerate(models.values()):
        own = [_groups(equation.risks(scores), course, count) for scores in imputed]
        groups.append(pl.concat(own).group_by("group").mean().with_columns(series=series))
        at = drawn_range(imputed)
        with suppress(UnmeasurableError):  # Too few different risks make no curve.
            seen = np.mean([calibration_curve(scores, course, at) for scores in imputed], axis=0)
            curve = pl.DataFrame({"x": 100 * equation.risks(at), "y": 100 * seen})
            curves.append(curve.with_columns(series=series))
    points = pl.concat(groups).sort("series", "group").drop_nans()
    shade = by_series(len(models), _key(list(models)) if len(models) > 1 else None)
    layers = [
        layer(points.select("x", "series", y="low", y2="high"))
        .mark_rule(strokeWidth=1.5)
        .encode(shade, y2=alt.Y2("y2:Q")),
        layer(points["x", "y", "series"]).mark_circle(size=50, opacity=1).encode(shade),
        *(layer(curve).mark_line(strokeWidth=1.5).encode(shade) for curve in curves),
    ]
    top = max(own.to_numpy().max(initial=1) for own in (points["x", "high"], *curves))
    figure = square_figure(layers, (title, "Predicted risk (%)", "Observed risk (%)"), float(top))
    note = "Points are groups of like predicted risk, with 95 % intervals."
    return replace(figure, notes=[note + (" The curve is a spline." if curves else "")])


def _groups(risks: Floats, course: Course, count: int) -> pl.DataFrame:
    """Patients with the same risk are never parted, and a small group joins the one before it."""
    risks, cuts = risks.round(10), list[float]()
    for cut in np.quantile(risks, np.arange(1, count) / count, method="higher").tolist():
        below = (risks < cut) & (risks >= max(cuts, default=0))
        if min(below.sum(), (risks >= cut).sum()) >= GROUP_PATIENTS / 2:
            cuts.append(cut)
    codes = np.searchsorted(cuts, risks, "right")
    rows = [
        (risks[codes == code].mean(), *observed_with_limits(course.among(codes == code)))
        for code in range(len(cuts) + 1)
    ]
    percents = pl.DataFrame(100 * np.array(rows), ["x", "y", "low", "high"], orient="row")
    return percents.with_row_index("group")


def decision_figure(benefits: pl.DataFrame, names: Sequence[str], title: str) -> Figure:
    """`benefits` has the net benefit of these models, and of treating all, at each threshold."""
    rows = benefits.select(
        "model",
        x=100 * pl.col("threshold"),
        y=100 * pl.col("net_benefit"),
        low=100 * pl.col("ci_low"),
        high=100 * pl.col("ci_high"),
    )
    top = 1.05 * np.nanmax(rows["y", "high"].to_numpy(), initial=0.1)
    bottom, last = -top / 4, float(rows["x"].to_numpy().max())
    own = rows.filter(pl.col("model").is_in(names))
    own = own.with_columns(series=pl.col("model").cast(pl.Enum(names)).to_physical())
    shade = by_series(len(names), _key(names) | {"symbolType": "stroke", "symbolOpacity": 1})
    bands = own.select("x", "series", y="low", y2="high").drop_nulls()
    everyone = rows.filter(model=TREAT_ALL)["x", "y"]
    named = everyone.filter(pl.col("y") > bottom / 2).tail(1).with_columns(text=pl.lit(TREAT_ALL))
    labels = [*named.to_dicts(), {"x": 0, "y": 0, "text": TREAT_NONE}]
    return Figure(
        title,
        alt.X("x:Q", title="Threshold of risk (%)", scale=between(0, last), axis={"tickCount": 6}),
        alt.Y(
            "y:Q",
            title="Net benefit per 100 patients",
            scale=between(bottom, top),
            axis={"tickCount": 6},
        ),
        [
            layer(own["x", "y", "series"]).mark_line(clip=True).encode(shade),
            layer(bands).mark_area(opacity=0.13, clip=True).encode(shade, y2=alt.Y2("y2:Q")),
            layer([{"x": 0, "y": 0}, {"x": last, "y": 0}]).mark_line(color=GREY, strokeWidth=1),
            layer(everyone).mark_line(color=GREY, strokeDash=[5, 4], strokeWidth=1, clip=True),
            layer(labels).mark_text(align="left", dx=18, dy=9).encode(text=alt.Text("text:N")),
        ],
        notes=["Bands are 95 % intervals."],
        width=460,
    )
