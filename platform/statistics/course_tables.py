"""The tables of mixed models, and the figure of each person's course."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import altair as alt
import polars as pl

from pwavedb.analysis.statistics.courses import Answer, CourseModel, Courses, Question
from pwavedb.analysis.statistics.effects import ALPHA, benjamini_hochberg
from pwavedb.platform.statistics.figure import (
    LEAST_SUMMARISED,
    Figure,
    between,
    by_series,
    labelled_ticks,
    layer,
    legend,
    lines,
    patient_points,
    scatter_axes,
)
from pwavedb.platform.statistics.result import FurtherTable
from pwavedb.platform.statistics.variables import Variable
from pwavedb.platform.wording import (
    NOT_AVAILABLE,
    counted,
    decimals_for,
    fixed,
    p_text,
    with_range,
    with_unit,
)

ESTIMATE = ("estimate", "ci_low", "ci_high")
ICC = ("icc", "icc_low", "icc_high")
SCHEMA: dict[str, type] = {
    **dict.fromkeys(("feature", "lead", "label", "unit", "term", "kind", "visit", "group"), str),
    **dict.fromkeys(("n", "observations"), int),
    **dict.fromkeys((*ESTIMATE, "standard_error", "df", "p", "q", "robust_p", *ICC), float),
    **dict.fromkeys(("sd_between", "sd_within"), float),
}
COMPLETE: dict[str, type] = {
    **dict.fromkeys(("complete_n", "complete_observations"), int),
    **{f"complete_{name}": float for name in (*ESTIMATE, "p")},
}
OVERALL = {
    "change": "Any change",
    "difference in change": "Any difference in change",
    "difference": "Any difference between groups",
}
NOT_ROBUST = "By the robust p this may be chance, or a few patients' own courses."
NO_VARIANCE = "Patients differ no more than one patient's visits do, so the ICC is 0."
# The groups of a visit stand side by side over this share of the way to the next.
DODGE = 0.3
# More courses than this would be one dark band.
MOST_COURSES = 300
TICK_LETTERS = 60


@dataclass(frozen=True)
class Fitted:
    """`rows` has the patient_id and visit of each row of `courses`. A slope is for one `step`.

    Beside a model with imputed values stands that of the `complete` cases.
    """

    feature: Variable
    rows: pl.DataFrame
    courses: Courses
    notes: list[str]
    step: str
    model: CourseModel | None = None
    complete: tuple[Courses, CourseModel] | None = None

    @property
    def has_means(self) -> bool:
        return self.model is not None and bool(self.courses.when.levels)


def course_tables(
    models: Sequence[Fitted], *, with_adjusters: bool
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The numbers in full, and their display."""
    rows = [row for each in models for row in _rows(each)]
    rows = [row for row in rows if with_adjusters or row.get("kind") != "adjuster"]
    for kind in {row.get("kind") for row in rows} - {"adjuster"}:
        family = [row for row in rows if row.get("kind") == kind]
        for row, q in zip(family, benjamini_hochberg([x.get("p") for x in family]), strict=True):
            row["q"] = q
    beside = COMPLETE if any(each.complete for each in models) else {}
    display = _display(rows, models[0].courses.groups.name, beside=bool(beside))
    return pl.DataFrame(rows, SCHEMA | beside | {"note": str}), display


def _rows(fitted: Fitted) -> Iterator[dict[str, Any]]:
    feature, model = fitted.feature, fitted.model
    common: dict[str, Any] = {"feature": feature.feature, "lead": feature.lead}
    common |= {"label": feature.label, "unit": feature.unit or None, **_counts(fitted.courses)}
    if model is None:
        yield common | {"note": " ".join(fitted.notes)}
        return
    common |= dict(zip(ICC, (model.icc, *(model.icc_limits or ())), strict=False))
    common |= {"sd_between": model.sd_between, "sd_within": model.sd_within}
    of_the_model = [*fitted.notes, *model.notes, "" if model.icc else NO_VARIANCE]
    for question, answer in model.answers.items():
        if question.kind == "mean":
            continue
        row: dict[str, Any] = common | _named(fitted, question) | _numbers(answer)
        if fitted.complete and (beside := _beside(fitted, row["term"])):
            own = _counts(fitted.complete[0]) | _numbers(beside)
            row |= {f"complete_{name}": value for name, value in own.items()}
        notes = [answer.reason and f"No estimate: {answer.reason}.", *of_the_model]
        if answer.p is not None and answer.p < ALPHA <= (answer.robust_p or 0):
            notes.append(NOT_ROBUST)
        yield row | {"note": " ".join(filter(None, notes)) or None}
        of_the_model = []


def _beside(fitted: Fitted, term: str) -> Answer | None:
    """By its words, as the complete cases may have another baseline or reference."""
    assert fitted.complete
    courses, model = fitted.complete
    own = Fitted(fitted.feature, fitted.rows, courses, [], fitted.step)
    asked = (question for question in model.answers if question.kind != "mean")
    return next((model.answers[q] for q in asked if _named(own, q)["term"] == term), None)


def _counts(courses: Courses) -> dict[str, int]:
    return {"n": len(set(courses.patients.tolist())), "observations": len(courses.values)}


def _numbers(answer: Answer) -> dict[str, float | None]:
    numbers = {"standard_error": answer.error, "df": answer.freedom}
    if found := answer.inference:
        numbers |= dict(zip(ESTIMATE, (found.estimate, found.low, found.high), strict=True))
    return numbers | {"p": answer.p, "robust_p": answer.robust_p}


def _named(fitted: Fitted, question: Question) -> dict[str, str | None]:
    """`what` and `whose` are the halves of `term`, which a reader gets side by side."""
    courses, kind = fitted.courses, question.kind
    visits, groups = courses.when.levels, courses.groups.levels
    if term := question.term:
        words = f"{term.name}: {term.level} against {term.reference}" if term.level else term.name
        return {"kind": kind, "term": words, "what": words}
    visit = visits[int(question.when)] if visits and question.when is not None else None
    whose = group = "" if question.group is None else groups[question.group]
    if group and kind != "change":
        whose = f"{group} against {groups[courses.group_codes[0]]}"
    if question.overall:
        what = OVERALL[kind]
    elif kind == "difference":
        what = f"At visit {visit}" if visits else f"At {courses.when.name} = {question.when:z.4g}"
    elif visits:
        what = f"Visit {visit} against {visits[int(courses.moments[0])]}"
    else:
        what = f"Change per {fitted.step}"
    joined = {
        "change": f"{what} in {whose}",
        "difference in change": f"{what} × {whose}",
        "difference": f"{whose} at{what.removeprefix('At')}",
    }
    return {
        "kind": f"any {kind}" if question.overall else kind,
        "term": joined[kind] if whose else what,
        "visit": visit,
        "group": group or None,
        "what": what,
        "whose": whose,
    }


def _display(rows: Sequence[dict[str, Any]], groups: str, *, beside: bool) -> pl.DataFrame:
    """What holds for a whole model stands in its first row."""
    shown_rows, previous = [], None
    for given in rows:
        row = defaultdict[str, Any](lambda: None, given)
        once = {
            "Feature": with_unit(row["label"], row["unit"]),
            "Patients / visits": f"{row['n']} / {row['observations']}",
            "ICC (95 % CI)": with_range(row["icc"], row["icc_low"], row["icc_high"], 2),
        }
        model = row["feature"], row["lead"]
        shown = dict.fromkeys(once, "") if model == previous else once
        previous = model
        shown["Term"] = row["what"] or NOT_AVAILABLE
        if groups:
            # With a space, as the groups may have the name of another column.
            shown[f"{groups} "] = row["whose"] or ""
        shown["Estimate (95 % CI)"] = _estimate(row, "")
        shown |= {"p": p_text(row["p"]), "q": p_text(row["q"]), "Robust p": p_text(row["robust_p"])}
        if beside:
            counts = f"{row['complete_n']} / {row['complete_observations']}"
            shown["Complete cases"] = counts if row["complete_n"] else NOT_AVAILABLE
            shown["Their estimate (95 % CI)"] = _estimate(row, "complete_")
            shown["Their p"] = p_text(row["complete_p"])
        shown_rows.append(shown | {"Note": row["note"] or ""})
    return pl.DataFrame(shown_rows)


def _estimate(row: dict[str, Any], prefix: str) -> str:
    centre, low, high = (row[prefix + name] for name in ESTIMATE)
    return (
        fixed(None)
        if centre is None
        else with_range(centre, low, high, decimals_for(high - centre, 2))
    )


def _means(fitted: Fitted) -> pl.DataFrame:
    """A mean of a few patients is not given, as it goes into reports."""
    rows = []
    for question, answer in fitted.model.answers.items() if fitted.model else ():
        if question.kind == "mean" and question.group is not None:
            count = fitted.courses.count(question.when, question.group)
            shown = _numbers(answer) if count >= LEAST_SUMMARISED else {}
            rows.append({"x": question.when, "series": question.group, "n": count} | shown)
    return pl.DataFrame(
        rows, {"x": float, "series": int, "n": int} | dict.fromkeys(ESTIMATE, float)
    )


def means_table(fitted: Fitted) -> FurtherTable:
    visits, groups = fitted.courses.when.levels, fitted.courses.groups
    table = _means(fitted).select(
        pl.col("series").replace_strict(dict(enumerate(groups.levels))).alias("group"),
        pl.col("x").cast(int).replace_strict(dict(enumerate(visits))).alias("visit"),
        "n",
        *ESTIMATE,
    )
    display = pl.DataFrame(
        ({"Group": row["group"]} if groups.name else {})
        | {"Visit": row["visit"], "n": str(row["n"]), "Mean (95 % CI)": _estimate(row, "")}
        for row in table.iter_rows(named=True)
    )
    title = f"{fitted.feature.label_with_unit}: the model's means"
    return FurtherTable("means", title, table, display)


def course_figure(fitted: Fitted) -> Figure:
    """Each person's course, under the model's means. A report has the means alone."""
    courses, feature, means = fitted.courses, fitted.feature, _means(fitted)
    visits, groups = courses.when.levels, courses.groups
    points = fitted.rows.with_columns(
        x=courses.when.values,
        y=courses.values,
        series=groups.values.astype(int),
        course=courses.patients,
    ).sort("course", "x")
    count = len(groups.levels)
    key = legend(groups.levels, groups.name) | {"symbolOpacity": 1}
    shade = by_series(count, key if groups.name else None)
    across, up = scatter_axes(courses.when.name, feature.label_with_unit)
    summary = means.drop_nulls().with_columns(y="ci_low", y2="ci_high")
    notes = []
    if visits:
        sizes = [int((courses.when.values == code).sum()) for code in range(len(visits))]
        letters = max(TICK_LETTERS // len(visits), 8)
        ticks = (
            [*lines(visit, letters), f"n = {n:,}"] for visit, n in zip(visits, sizes, strict=True)
        )
        across = across.scale(**between(-0.4, len(visits) - 0.6)).axis(labelled_ticks(ticks))
        beside = pl.col("x") + DODGE * (pl.col("series") - (count - 1) / 2) / count
        points, summary = points.with_columns(beside), summary.with_columns(beside)
    limits, centres = layer(summary), layer(summary.with_columns(y="estimate"))
    layers = [centres.mark_line(strokeWidth=3).encode(shade)]
    if visits:
        layers.append(limits.mark_rule(strokeWidth=2.5).encode(shade, y2=alt.Y2("y2:Q")))
        marks = centres.mark_square(size=110, opacity=1, stroke="white", strokeWidth=1)
        layers.append(marks.encode(shade))
    else:
        layers.insert(0, limits.mark_area(opacity=0.2).encode(shade, y2=alt.Y2("y2:Q")))
    if summary.height:
        adjusted = " at the average of the adjusters" if courses.adjusters else ""
        notes.append(f"Bold: the model's means{adjusted}, with 95 % intervals.")
    if summary.height < means.height or not means.height:
        notes.append(f"No mean is drawn without a model, or of under {LEAST_SUMMARISED} patients.")
    if (patients := points["course"].n_unique()) > MOST_COURSES:
        every = -(-patients // MOST_COURSES)
        points = points.filter(pl.col("course") % every == 0)
        notes.append(f"Single courses are those of one in {every} of the {counted(patients)}.")
    thin = layer(points["x", "y", "series", "course"]).mark_line(strokeWidth=0.8, opacity=0.35)
    dots = patient_points(points, shade)
    return Figure(
        f"Course of {feature.label}",
        across,
        up,
        layers,
        notes=notes,
        each_patient=[
            thin.encode(shade, detail=alt.Detail("course:N")),
            dots.mark_point(filled=True, size=18, opacity=0.5, cursor="pointer"),
        ],
        width=max(500, min(60 * len(visits), 900)),
    )
