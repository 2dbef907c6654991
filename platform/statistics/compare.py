"""Features compared between groups of patients, or between two visits of the same patients."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.statistics.differences import (
    changes,
    compare_paired_flags,
    compare_paired_numbers,
)
from pwavedb.analysis.statistics.values import nearest_turn
from pwavedb.platform.errors import PwavedbError, UsageError
from pwavedb.platform.statistics import summaries
from pwavedb.platform.statistics.adjusters import KeepConfounders
from pwavedb.platform.statistics.conditions import refuse_many_categories
from pwavedb.platform.statistics.devices import is_property
from pwavedb.platform.statistics.figure import (
    GREY,
    INK,
    LEAST_SUMMARISED,
    Figure,
    between,
    by_series,
    labelled_ticks,
    layer,
    lines,
    patient_points,
    too_few_note,
)
from pwavedb.platform.statistics.grouping import (
    Grouping,
    about_one_group,
    as_categories,
    group_patients,
)
from pwavedb.platform.statistics.no_sinus import NoSinus
from pwavedb.platform.statistics.options import Features, GroupOptions, Leads, Options, Paired
from pwavedb.platform.statistics.result import Drawing, Result
from pwavedb.platform.statistics.sample import Sample
from pwavedb.platform.statistics.statistic import Selection, Statistic, the_two_visits
from pwavedb.platform.statistics.summaries import Entry
from pwavedb.platform.statistics.variables import Variable, headlines
from pwavedb.platform.wording import p_words

JITTER, BOX = 0.16, 0.25
# The letters that fit along the axis of the groups, and the pixels of one.
GROUP_LETTERS, LETTER_PIXELS = 72, 7


@dataclass(frozen=True, repr=False, kw_only=True)
class Comparison(Result):
    """In a `paired` comparison the groups are the two visits, and `patients` has each twice."""

    paired: bool
    grouping: Grouping
    patients: pl.DataFrame
    values: dict[Variable, Floats]

    def drawings(self) -> list[Drawing]:
        """A report draws a feature in lead II or over all leads, whatever its p."""
        numbers = [v for v, own in self.values.items() if not (v.levels or np.isnan(own).all())]
        shown = headlines(sorted(numbers, key=lambda v: "_slope" not in v.feature))
        return [
            Drawing(
                "comparison",
                partial(comparison_figure, self, v),
                v.label_with_unit,
                in_report=shown.get(v, False),
                patients="exercise" if v.topic == "exercise" else "rest",
                lead=v.lead,
            )
            for v in self.values
        ]


@dataclass(frozen=True, kw_only=True)
class CompareOptions(GroupOptions):
    """Compare features between groups, or between two visits.

    By default, all features but those of quality. `--by visit` pairs a study's two visits.
    """

    command = "compare"

    features: Features = ()
    leads: Leads = ()
    paired: Paired = None
    keep_confounders: KeepConfounders = True

    def check(self) -> None:
        super().check()
        if self.by is None and self.paired is None:
            raise UsageError("Name the groups with --by, or two visits with --paired.")
        if self.paired is not None and self.visit is not None:
            raise UsageError("A paired comparison uses two visits, so --visit does not apply.")

    def scopes(self) -> list[Options]:
        return [self.carried_to(Options, visit=visit) for visit in self.paired or [self.visit]]

    def groups(self) -> dict[str, Any]:
        return super().groups() | {"visit": self.scopes()[0].visit}


def compare(selection: Selection, options: CompareOptions) -> Comparison:
    catalogue, notes, by, paired = selection.catalogue, selection.notes, options.by, options.paired
    chosen = selection.features(options.features or ["all"], options.leads)
    if by is not None and by.casefold() == "visit" and "visit" not in catalogue.by_spelling:
        by, paired = None, paired or the_two_visits(catalogue)
        replace(options, paired=paired)  # Checks that no single visit was asked for too.
    splitter = selection.optional(by)
    _check_comparable(chosen, paired=paired is not None)
    confounders = summaries.Confounders(catalogue, chosen, options.keep_confounders)
    wanted = [*chosen, *confounders.variables]
    no_sinus = NoSinus(selection, options.no_sinus_group)
    no_sinus.check(splitter)
    if paired is not None:
        visits = list(selection.at_two_visits(wanted, paired, splitter))
    else:
        visits = [selection.sample([*wanted, *splitter], no_sinus.needed(splitter))]
    if splitter:
        further = no_sinus.group(visits[0], splitter[0])
        first, grouping = group_patients(
            visits[0], splitter[0], options.cuts, notes, options.event, further
        )
        if refusal := about_one_group(grouping, options.where):
            raise PwavedbError(refusal)
        visits = [sample.keep(visits[0].has(splitter) | further) for sample in visits]
        if paired:
            first = _changes(visits[0], visits[1], chosen, notes)
        own, patients = list(first.values) if paired else chosen, first.patients
        rows = [_between_groups(first, variable, splitter[0], grouping) for variable in own]
    else:
        patients = pl.concat(sample.patients for sample in visits)
        labels = tuple(sample.patients["visit"][0] for sample in visits)
        grouping = Grouping("Visit", labels, np.repeat([0, 1], len(visits[0])))
        rows = [_between_visits(visits[0], visits[1], variable, grouping) for variable in chosen]
    groups = grouping.codes if splitter else None
    entries = [entry for entry, _ in rows]
    if splitter and not is_property(splitter[0]):
        kinds = selection.kinds_in_groups(visits[0], chosen, grouping.codes)
        entries = summaries.within_like_recordings(entries, grouping, first, kinds)
    entries = confounders.adjust(entries, visits, groups)
    labels, sizes = grouping.labels, grouping.sizes
    table = summaries.summary_table(entries, labels, sizes, paired=not splitter)
    # A heading counts the patients used, and so has no count where the rows differ in them.
    used = {tuple(map(len, entry.samples)) for entry in entries}
    names = labels if splitter else [f"Visit {v}" for v in labels]
    headings = summaries.group_headings(names, used.pop() if len(used) == 1 else None)
    if not splitter:
        notes.append(
            "A row rests on the patients with a value at both visits; the others are missing."
        )
    notes += summaries.reading_notes(entries, labels)
    return Comparison(
        title="Comparison" if splitter else "Between visits",
        table=table.drop("variable"),
        display=summaries.summary_display(table, "Feature", headings, tests=True),
        variables=[v for v in catalogue.variables if v in chosen],
        methods=[*no_sinus.methods, *summaries.methods(entries)],
        paired=not splitter,
        grouping=grouping,
        patients=patients,
        values={entry.variable: values for entry, values in rows},
    )


def _check_comparable(variables: list[Variable], *, paired: bool) -> None:
    for variable in variables:
        if variable.kind == "date":
            raise PwavedbError(f"{variable.name} is a date, which cannot be compared.")
        refuse_many_categories(variable, len(variable.levels))
        if paired and len(variable.levels) > 2:
            raise PwavedbError(
                f"{variable.name} has more than two categories, so its change is no number. "
                "`pwavedb stats agreement` compares it between two visits."
            )


def _between_groups(
    sample: Sample, variable: Variable, splitter: Variable, grouping: Grouping
) -> tuple[Entry, Floats]:
    values, note = sample.on_a_line(variable)
    test = variable != splitter
    if variable.levels:
        variable, values = as_categories(variable, values)
    note = note if test else "Not tested: it defines the groups."
    return summaries.compare_groups(variable, values, grouping, note, test=test), values


def _pairs(first: Sample, second: Sample, variable: Variable) -> tuple[Floats, Floats, str]:
    """Return both visits' values, NaN unless both are known. An angle turns the short way."""
    before, note = first.on_a_line(variable)
    after = second.values[variable]
    if variable.kind == "angle":
        after = nearest_turn(after, before)
    unpaired = np.isnan(before) | np.isnan(after)
    return np.where(unpaired, np.nan, before), np.where(unpaired, np.nan, after), note


def _between_visits(
    first: Sample, second: Sample, variable: Variable, grouping: Grouping
) -> tuple[Entry, Floats]:
    before, after, note = _pairs(first, second, variable)
    samples = grouping.split(values := np.concatenate([before, after]))
    test = compare_paired_flags if variable.levels else compare_paired_numbers
    return Entry(variable, samples, test(*samples), note), values


def _changes(first: Sample, second: Sample, variables: list[Variable], notes: list[str]) -> Sample:
    visits = f"{second.patients['visit'][0]!r} minus {first.patients['visit'][0]!r}"
    notes.append(f"Each value is the patient's change: visit {visits}.")
    values = {}
    for variable in variables:
        change = replace(variable, label=f"Change in {variable.label}", kind="number", levels=())
        values[change] = changes(*_pairs(first, second, variable)[:2])
    return Sample(first.patients, values)


def comparison_figure(result: Comparison, variable: Variable) -> Figure:
    """Draw every patient as a point under the group's box; paired visits are joined."""
    grouping, labels, random = result.grouping, result.grouping.labels, np.random.default_rng(0)
    row = result.table.filter(
        pl.col("feature") == variable.feature, pl.col("lead").eq_missing(variable.lead)
    ).row(0, named=True)
    points = result.patients.with_columns(
        series=grouping.codes, x=grouping.codes.astype(float), y=result.values[variable]
    ).drop_nans("y")
    # A patient keeps one offset, so that the lines between visits are comparable.
    patient = points["patient_id"].rank("dense").to_numpy().astype(int) - 1
    spread = points.with_columns(
        pl.col("x") + random.uniform(-JITTER, JITTER, len(points))[patient]
    )
    shade = by_series(len(labels), None)
    letters = max(GROUP_LETTERS // len(labels), 10)
    sizes = map(len, grouping.split(result.values[variable]))
    ticks = [[*lines(label, letters), f"n = {n:,}"] for label, n in zip(labels, sizes, strict=True)]
    notes = [row["note"] or ""]
    if row["p"] is not None:
        notes = [f"{row['test']}: {p_words('p', row['p'])}, {p_words('q', row['q'])}"]
    if row["adjusted_p"] is not None:
        tests = (p_words(name, row[f"adjusted_{name}"]) for name in "pq")
        notes.append(f"Adjusted for noise and P size: {', '.join(tests)}")
    if variable.levels:
        spread = spread.with_columns(pl.col("y") + random.uniform(-JITTER, JITTER, len(points)))
        y = alt.Y(
            "y:Q",
            scale=between(-0.5, len(variable.levels) - 0.5),
            axis=labelled_ticks(lines(level, 20) for level in variable.levels),
        )
        counts = points.group_by("x", "y", maintain_order=True).len()
        boxes: list[alt.Chart] = []
        instead = [layer(counts).mark_text(fontSize=14).encode(text=alt.Text("len:Q"))]
    else:
        y = alt.Y("y:Q", scale={"zero": False, "padding": 12, "nice": False}, axis={"tickCount": 6})
        filled, boxes = _boxes(points)
        instead = [
            filled.mark_rect(opacity=0.35).encode(shade, x2=alt.X2("x2:Q"), y2=alt.Y2("y2:Q"))
        ]
        notes.append("Boxes are quartiles, and whiskers the 5th and 95th centile.")
    each = [patient_points(spread, shade, valued=not variable.levels)]
    return Figure(
        variable.label,
        alt.X(
            "x:Q",
            title=lines(grouping.title),
            scale=between(-0.6, len(labels) - 0.4),
            axis=labelled_ticks(ticks),
        ),
        y.title(lines(variable.label_with_unit, 45)),
        boxes,
        notes=notes,
        each_patient=[_pair_lines(spread), *each] if result.paired else each,
        in_their_place=instead,
        note_in_their_place="" if variable.levels else too_few_note(points),
        width=max(420, min(LETTER_PIXELS * letters, 150) * len(labels)),
    )


def _boxes(points: pl.DataFrame) -> tuple[alt.Chart, list[alt.Chart]]:
    """The boxes to fill, and their outlines, medians and whiskers."""
    boxes, medians, whiskers = [], [], []
    for (place,), own in points.group_by("series", maintain_order=True):
        if own.height >= LEAST_SUMMARISED:
            low, q1, median, q3, high = np.quantile(
                own["y"], [0.05, 0.25, 0.5, 0.75, 0.95]
            ).tolist()
            across = {"series": place, "x": place - BOX, "x2": place + BOX}
            boxes.append(across | {"y": q1, "y2": q3})
            medians.append(across | {"y": median})
            whiskers += [{"x": place, "y": q1, "y2": low}, {"x": place, "y": q3, "y2": high}]
    return layer(boxes), [
        layer(boxes)
        .mark_rect(filled=False, stroke=INK, strokeWidth=1.2)
        .encode(x2=alt.X2("x2:Q"), y2=alt.Y2("y2:Q")),
        layer(medians).mark_rule(color=INK, strokeWidth=2.5).encode(x2=alt.X2("x2:Q")),
        layer(whiskers).mark_rule(color=INK, strokeWidth=1.2).encode(y2=alt.Y2("y2:Q")),
    ]


def _pair_lines(points: pl.DataFrame) -> alt.Chart:
    first, second = (points.filter(series=place) for place in (0, 1))
    pairs = first.join(second.select("patient_id", x2="x", y2="y"), "patient_id")
    opacity = 0.5 if pairs.height <= 500 else 0.1
    rules = layer(pairs["x", "y", "x2", "y2"])
    marks = rules.mark_rule(color=GREY, strokeWidth=0.6, opacity=opacity)
    joined: alt.Chart = marks.encode(x2=alt.X2("x2:Q"), y2=alt.Y2("y2:Q"))
    return joined


STATISTIC = Statistic(CompareOptions, compare, figures=("comparison",))
