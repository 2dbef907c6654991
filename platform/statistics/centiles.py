"""Reference ranges: a feature's centiles by age in each group, and each patient's own centile."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Annotated, Any, Literal

import altair as alt
import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Bools, Floats
from pwavedb.analysis.errors import UnmeasurableError
from pwavedb.analysis.statistics.centiles import (
    RAREST_CENTILE,
    Centiles,
    fit_centiles,
    patients_needed,
)
from pwavedb.platform.errors import PwavedbError, UsageError
from pwavedb.platform.statistics.adjusters import is_confounded
from pwavedb.platform.statistics.conditions import parse_condition
from pwavedb.platform.statistics.figure import (
    GREY,
    Figure,
    colour,
    layer,
    patient_points,
    scatter_axes,
)
from pwavedb.platform.statistics.grouping import Grouping, group_patients
from pwavedb.platform.statistics.options import Cuts, Features, Leads, Option, Options, check_cuts
from pwavedb.platform.statistics.result import Drawing, Result
from pwavedb.platform.statistics.sample import filtered
from pwavedb.platform.statistics.statistic import Selection, Statistic
from pwavedb.platform.statistics.survival import round_times
from pwavedb.platform.statistics.variables import Variable, headlines
from pwavedb.platform.wording import (
    ALL_LEADS,
    advice,
    counted,
    decimals_for,
    listed,
    with_range,
)

USUAL_CENTILES = (2.5, 10.0, 50.0, 90.0, 97.5)
CURVE_POINTS = 150
NO_SUCH_AGE = "too few patients of about this age"
ESTIMATE = ("value", "ci_low", "ci_high")
SCHEMA = {
    **dict.fromkeys(("feature", "lead", "label", "group"), str),
    "n": int,
    **dict.fromkeys(("age", "centile", *ESTIMATE), float),
    "note": str,
}
METHODS = (
    "Centiles were estimated by quantile regression on a natural cubic spline of {}, with 2 to 5 "
    "knots by the number of patients{}, and rearranged so that they do not cross. Their pointwise "
    "95 % intervals are the direct ones of Zhou and Portnoy, with binomial limits. A centile is "
    "given only at ages that the patients cover, and where its interval lies within the sample."
)
REFERENCES = (
    "Koenker R, Bassett G. Regression quantiles. Econometrica 1978;46:33-50.",
    "Zhou KQ, Portnoy SL. Direct use of regression quantiles to construct confidence sets in "
    "linear models. Ann Stat 1996;24:287-306.",
    "Chernozhukov V, Fernández-Val I, Galichon A. Quantile and probability curves without "
    "crossing. Econometrica 2010;78:1093-125.",
)


@dataclass(frozen=True)
class CentilesOptions(Options):
    """Give each feature's centiles by age, with 95 % intervals, and each patient's centile.

    By default the features are the clinical numbers, over all leads and in lead II. A centile that
    the patients cannot support at some age is not given there.
    """

    command = "centiles"

    age: Annotated[str, Option("The patients' age.", control="Age", widget="age")]
    _: KW_ONLY
    by: Annotated[
        str | None,
        Option("Give each group of this, such as sex, its own.", control="Apart by", widget="sex"),
    ] = None
    cuts: Cuts = ()
    features: Features = ()
    leads: Leads = ()
    fit_on: Annotated[
        Sequence[str],
        Option(
            "Take the centiles from those who meet it, such as 'normal_ecg=yes'. The others get "
            "their own centile too.",
            "CONDITION",
            control="Reference patients",
            widget="levels",
            empty="Everyone",
        ),
    ] = ()
    centiles: Annotated[
        Sequence[float | str],
        Option(
            "A centile to give; by default 2.5, 10, 50, 90 and 97.5.",
            "PERCENT",
            flag="centile",
            control="Centiles",
            widget="typed numbers",
            empty="2.5 10 50 90 97.5",
            rare=True,
        ),
    ] = ()
    at: Annotated[
        Sequence[float | str],
        Option(
            "An age for the table; by default round ones.",
            "AGE",
            control="Ages in the table",
            widget="typed numbers",
            empty="round ones",
            rare=True,
        ),
    ] = ()
    show: Annotated[Literal["centiles", "patients"], Option("Which table to print.")] = "centiles"

    def check(self) -> None:
        check_cuts(self.by, self.cuts)
        _numbers(self.at, "age")
        for centile in _numbers(self.centiles, "centile"):
            if not RAREST_CENTILE <= centile <= 100 - RAREST_CENTILE:
                raise UsageError(
                    f"A centile is a percentage from {RAREST_CENTILE:g} to "
                    f"{100 - RAREST_CENTILE:g}, not {centile:g}."
                )

    def about(self, filters: Sequence[str] = ()) -> str:
        reference = f"; centiles of {' and '.join(self.fit_on)}" if self.fit_on else ""
        return super().about(filters) + reference

    def groups(self) -> dict[str, Any]:
        return {"by": self.by, "cuts": self.cuts}


def _numbers(texts: Sequence[float | str], what: str) -> list[float]:
    numbers = pl.Series(list(map(str, texts)), dtype=pl.String).cast(pl.Float64, strict=False)
    for text, finite in zip(texts, numbers.is_finite(), strict=True):
        if not finite:
            raise UsageError(f"{text!r} is no {what}: give a number.")
    return sorted(set(numbers))


@dataclass(frozen=True)
class Chart:
    """One feature in one group. `patients` has the points of those whom it rests on."""

    feature: Variable
    group: str | None
    fitted: Centiles
    patients: pl.DataFrame

    @property
    def title(self) -> str:
        return self.feature.label if self.group is None else f"{self.feature.label}, {self.group}"


@dataclass(frozen=True, repr=False, kw_only=True)
class ReferenceRanges(Result):
    """`patients` has each patient's centile of each feature. No report holds it."""

    patients: pl.DataFrame
    charts: list[Chart]
    age: Variable
    centiles: Sequence[float]

    def drawings(self) -> list[Drawing]:
        shown = headlines(list(dict.fromkeys(chart.feature for chart in self.charts)))
        return [
            Drawing(
                "centiles",
                partial(self._figure, chart),
                chart.title,
                shown[chart.feature],
                patients="exercise" if chart.feature.topic == "exercise" else "rest",
                lead=chart.feature.lead,
            )
            for chart in self.charts
        ]

    def downloads(self) -> dict[str, pl.DataFrame | str]:
        return {"Own centiles": self.patients}

    def _figure(self, chart: Chart) -> Figure:
        ages = np.linspace(chart.fitted.ages[0], chart.fitted.ages[-1], CURVE_POINTS)
        parts, names, refused = [], [], []
        for centile in self.centiles:
            y, low, high = chart.fitted.curve(centile, ages)
            if not (given := ~np.isnan(y)).any():
                refused.append(ordinal(centile))
                continue
            # A curve breaks off where it is not given.
            part = [f"{centile}/{gaps}" for gaps in (~given).cumsum()]
            own = {"x": ages, "y": y, "low": low, "high": high, "part": part}
            parts.append(pl.DataFrame(own).filter(given).with_columns(median=centile == 50))
            names.append({"x": ages[given][-1], "y": y[given][-1], "text": ordinal(centile)})
        curves, detail = pl.concat(parts), alt.Detail("part:N")
        width = alt.StrokeWidth(
            "median:N", scale={"domain": [False, True], "range": [1.5, 3]}, legend=None
        )
        layers = [
            layer(curves.select("x", "part", y="low", y2="high"))
            .mark_area(color=colour(0), opacity=0.15)
            .encode(detail, y2=alt.Y2("y2:Q")),
            layer(curves.drop("low", "high")).mark_line(color=colour(0)).encode(detail, width),
            layer(names).mark_text(align="left", dx=4).encode(text=alt.Text("text:N")),
        ]
        notes = f"{counted(len(chart.fitted.ages))}. Bands are 95 % intervals."
        if refused:
            notes += f" Too few patients for the {', '.join(refused)}."
        return Figure(
            f"Centiles of {chart.title}",
            *scatter_axes(self.age.label_with_unit, chart.feature.label_with_unit),
            layers,
            notes=[notes],
            each_patient=[patient_points(chart.patients).encode(color=alt.value(GREY))],
            height=340,
        )


def ordinal(centile: float) -> str:
    text = f"{centile:g}"
    endings = {} if text[-2:-1] == "1" else {"1": "st", "2": "nd", "3": "rd"}
    return text + endings.get(text[-1], "th")


def find_centiles(selection: Selection, options: CentilesOptions) -> ReferenceRanges:
    notes, age, by = (
        selection.notes,
        selection.variable(options.age),
        selection.optional(options.by),
    )
    if age.kind != "number":
        raise PwavedbError(f"{age.name} is a {age.kind}, and an age is a number.")
    features = _features(selection, options, [age, *by])
    conditions = [parse_condition(selection.catalogue, text, notes) for text in options.fit_on]
    sample = selection.sample([*features, *(each.variable for each in conditions)], [age, *by])
    sample = sample.without(~sample.has([age]), f"with no {age.called}", notes)
    grouping = Grouping("", ("",), np.zeros(len(sample), int))
    if by:
        sample, grouping = group_patients(sample, by[0], options.cuts, notes)
    told: list[str] = []
    ids = filtered(sample, conditions, told).patients["patient_id"]
    notes += [f"The centiles rest on reference patients. {' '.join(told)}"] if told else []
    reference = sample.patients["patient_id"].is_in(ids.implode()).to_numpy()
    centiles = _numbers(options.centiles, "centile") or USUAL_CENTILES
    at = _numbers(options.at, "age") or _round_ages(sample.values[age][reference])
    rows, placed, charts = [], [], []
    for feature in features:
        values, note = sample.on_a_line(feature)
        notes.append(note and f"{feature.called}: {note}")
        for code, label in enumerate(grouping.labels):
            group = f"{grouping.title}: {label}" if by and not by[0].stored_texts else label or None
            about = {"feature": feature.feature, "lead": feature.lead}
            about |= {"label": feature.label_with_unit, "group": label or None}
            members = grouping.codes == code
            points = sample.patients.with_columns(x=sample.values[age], y=values)
            fitted, why = _fit(points.filter(members & reference), age, notes)
            own = _rows(fitted, centiles, at, why)
            rows += [about | row for row in own]
            placed.append(_placed(points.filter(members), reference[members], about, fitted, why))
            if fitted and any(row["value"] is not None for row in own):
                drawn = points.filter(members & reference).drop_nans("y")
                drawn = drawn.filter(pl.col("x").is_between(*fitted.ages[[0, -1]]))
                charts.append(Chart(feature, group, fitted, drawn))
    table, patients = pl.DataFrame(rows, SCHEMA), selection.marked(pl.concat(placed))
    if not charts:
        raise PwavedbError(_refusal(table, options))
    if any(map(is_confounded, features)):
        notes.append("Centiles of P-wave variability hold only for recordings of like noise.")
    methods = METHODS.format(age.called, f", apart for each {by[0].called}" if by else "")
    if conditions:
        methods += f" They rest on the patients with {' and '.join(map(str, conditions))}."
    notes += ["Cells are the centile's value, with its 95 % interval.", methods]
    return ReferenceRanges(
        title="Centiles",
        table=table,
        display=_display(table, age, grouping.title),
        listing=patients if options.show == "patients" else None,
        variables=features,
        methods=[methods],
        references=REFERENCES,
        patients=patients,
        charts=charts,
        age=age,
        centiles=centiles,
    )


def _features(
    selection: Selection, options: CentilesOptions, taken: list[Variable]
) -> list[Variable]:
    chosen = selection.features(options.features or ["clinical"], options.leads)
    numbers = [v for v in chosen if v.kind in ("number", "angle") and v not in taken]
    others = listed([v.name for v in chosen if v not in numbers])
    if not numbers:
        raise PwavedbError(f"Centiles need a number other than the age, and not {others}.")
    if options.features and others:
        selection.notes.append(f"Only a number other than the age has centiles, and not {others}.")
    if options.features or options.leads:
        return numbers
    overall = {v.feature for v in numbers if v.lead == ALL_LEADS}
    return [
        v for v in numbers if v.lead == (ALL_LEADS if v.feature in overall else "II")
    ] or numbers


def _round_ages(ages: Floats) -> list[float]:
    first, last = np.quantile(ages, [0.01, 0.99]) if len(ages) else (0.0, 0.0)
    if first == last:
        return [float(first)]
    step = round_times(last - first)[1]
    return [round(float(step * n), 9) for n in np.arange(np.ceil(first / step), last // step + 1)]


def _fit(points: pl.DataFrame, age: Variable, notes: list[str]) -> tuple[Centiles | None, str]:
    """The centiles, or why there are none."""
    try:
        fitted = fit_centiles(points["y"].to_numpy(), points["x"].to_numpy())
    except UnmeasurableError as error:
        return None, str(error)
    if len(fitted.ages) < points.drop_nans("y").height:
        notes.append(f"Patients whose {age.called} lies far from all the others' are left out.")
    return fitted, ""


def _rows(
    fitted: Centiles | None, centiles: Sequence[float], at: Sequence[float], why: str
) -> list[dict[str, Any]]:
    if fitted is None:
        return [{"value": None, "note": why}]
    rows, ages = [], np.array(at)
    curves = [fitted.curve(centile, ages) for centile in centiles]
    for place, (age, covered) in enumerate(zip(at, fitted.covers(ages), strict=True)):
        for centile, curve in zip(centiles, curves, strict=True):
            row: dict[str, Any] = {"n": len(fitted.ages), "age": age, "centile": centile}
            if np.isnan(curve[0, place]):
                row |= {"value": None, "note": _too_few(centile) if covered else NO_SUCH_AGE}
            else:
                row |= dict(zip(ESTIMATE, curve[:, place].tolist(), strict=True))
            rows.append(row)
    return rows


def _too_few(centile: float) -> str:
    return (
        f"too few patients: the {ordinal(centile)} centile takes {patients_needed(centile)} if "
        "all are of one age, and several times as many over a range of ages"
    )


def _placed(
    points: pl.DataFrame, reference: Bools, about: dict[str, Any], fitted: Centiles | None, why: str
) -> pl.DataFrame:
    """Each patient's centile, or why they have none."""
    values, ages = points["y"].to_numpy(), points["x"].to_numpy()
    found = fitted.of(values, ages) if fitted else np.full((3, len(ages)), np.nan)
    lacking = pl.when(pl.col("y").is_nan()).then(pl.lit("no value"))
    return points.select(
        "patient_id",
        "visit",
        *(pl.lit(text, pl.String).alias(name) for name, text in about.items() if name != "label"),
        age="x",
        value="y",
        **dict(zip(("centile", "ci_low", "ci_high"), found, strict=True)),
        reference=reference,
        note=lacking.when(pl.Series(np.isnan(found[0]))).then(pl.lit(why or NO_SUCH_AGE)),
    ).fill_nan(None)


def _refusal(table: pl.DataFrame, options: CentilesOptions) -> str:
    # Leads differ in a few patients, which would tell one reason many times over.
    first = table.filter(label=table["label"][0])
    named = pl.concat_str("group", "note", separator=", ", ignore_nulls=True)
    reasons = first.select(named).to_series().unique(maintain_order=True).head(3)
    apart = advice(" Without {by}, the groups count together.") if options.by else ""
    rare = reasons.str.contains("centile").any()
    nearer = advice(" {centile} asks for one nearer the median.") if rare else ""
    return f"No centile can be given: {'; '.join(reasons)}.{nearer}{apart}"


def _display(table: pl.DataFrame, age: Variable, groups: str) -> pl.DataFrame:
    """A row for each age, and a column for each centile."""
    lines, centiles = [], table["centile"].drop_nulls().unique().sort()
    for (label, *_), feature in table.group_by("label", "feature", "lead", maintain_order=True):
        widths = (feature["ci_high"] - feature["ci_low"]).drop_nulls().to_numpy()
        decimals = decimals_for(float(np.median(widths[widths > 0])), 1) if widths.any() else 0
        for (group, n, at), own in feature.group_by("group", "n", "age", maintain_order=True):
            cells = {row[0]: row[1:] for row in own.select("centile", *ESTIMATE).rows()}
            # A user's variable may have the name of another column, and so gets a space.
            line = {"Feature": label} | ({f"{groups} ": group} if groups else {})
            line |= {"n": str(n or ""), f"{age.label_with_unit}  ": "" if at is None else f"{at:g}"}
            for centile in centiles:
                value, low, high = cells.get(centile, (None, None, None))
                line[ordinal(centile)] = with_range(value, low, high, decimals)
            why = own["note"].drop_nulls().str.replace(":.*", " for the empty cells").first()
            lines.append(line | {"Note": f"{why!s}.".capitalize() if why else ""})
    return pl.DataFrame(lines)


STATISTIC = Statistic(CentilesOptions, find_centiles, figures=("centiles",))
