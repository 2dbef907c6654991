"""The flow of patients: who reaches the analysis, who is left out, and why."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import altair as alt
import polars as pl

from pwavedb.analysis.statistics.design import NO_SINUS_P
from pwavedb.platform.statistics.figure import INK, Figure, layer, lines
from pwavedb.platform.statistics.grouping import Grouping, group_patients
from pwavedb.platform.statistics.no_sinus import NoSinus
from pwavedb.platform.statistics.options import GroupOptions
from pwavedb.platform.statistics.result import Drawing, FurtherTable, Result
from pwavedb.platform.statistics.sample import RECORDINGS_SQL, Sample, load_sample
from pwavedb.platform.statistics.statistic import Selection, Statistic
from pwavedb.platform.statistics.summaries import unequal_loss
from pwavedb.platform.statistics.variables import Variable
from pwavedb.platform.wording import advice, counted, listed, one_of

# A patient is followed by the recording that got furthest.
PROGRESS_SQL = f"""
WITH indices AS (
    SELECT recording_id, count(value) > 0 AS measured,
        arg_min(reason, (lead <> 'all', feature <> 'p_duration', lead)) AS reason
    FROM recording_features
    WHERE feature IN ('p_duration', 'ed', 'pr_recovery_slope') GROUP BY recording_id
), categories AS (
    SELECT recording_id,
        any_value(levels[value::INTEGER + 1]) FILTER (feature = 'main_rhythm') AS rhythm,
        any_value(levels[value::INTEGER + 1]) FILTER (feature = 'p_lead_set') AS lead_set
    FROM recording_features JOIN features USING (feature)
    WHERE feature IN ('main_rhythm', 'p_lead_set') GROUP BY recording_id
), progress AS (
    SELECT patient_id, recording_id, lead_set, CASE
        WHEN excluded THEN (1, 'excluded on review')
        WHEN NOT $allow_copies AND bool_or(copied) OVER own
            THEN (4, 'the recording is also another patient''s')
        WHEN NOT $allow_mixed AND bool_or(unscreened) OVER own
            THEN (4, 'the recording is suspect, and has results of earlier methods')
        WHEN run_id IS NULL THEN (2, 'not analysed yet')
        WHEN error IS NOT NULL THEN (2, 'the analysis failed')
        WHEN measured THEN (5, NULL)
        WHEN rhythm NOT IN ('sinus', 'unreadable') THEN (3, 'main rhythm ' || rhythm)
        ELSE (4, coalesce(reason, 'no P-wave feature'))
    END::STRUCT(stage INTEGER, reason VARCHAR) AS outcome
    FROM ({RECORDINGS_SQL})
    LEFT JOIN indices USING (recording_id) LEFT JOIN categories USING (recording_id)
    WHERE visit = coalesce($visit, visit) WINDOW own AS (PARTITION BY patient_id, visit)
)
SELECT patient_id, lead_set, coalesce(outcome.stage, 0) AS stage,
    CASE WHEN outcome IS NULL THEN 'no recording' ELSE outcome.reason END AS reason
FROM patients LEFT JOIN progress USING (patient_id)
WHERE cohort = coalesce($cohort, cohort)
QUALIFY row_number() OVER (PARTITION BY patient_id ORDER BY outcome.stage DESC, recording_id) = 1
ORDER BY patient_id
"""
STAGES = (
    "With a recording",
    "Not excluded on review",
    "Analysed",
    "Not left out for their rhythm",
    "With P-wave features",
)
SCHEMA = {"step": str, "patients": int, "left_out": int, "reason": str}
# Its name, who passes it, and why the others do not.
Step = tuple[str, pl.Expr, pl.Expr]
ONE_LEAD_SET: Step = (
    "Not left out of P duration and PR for their leads",
    (pl.col("lead_set") == pl.col("lead_set").drop_nulls().mode().min()).fill_null(True),
    pl.format("measured on {}, unlike most", "lead_set"),
)
# All in pixels.
LINE, PADDING, LEAST_GAP, ARROW = 15, 6, 22, 4
STEP_WIDTH, LOSSES_AT, WIDTH = 240, 270, 680
STEP_LETTERS, LOSS_LETTERS = 34, 62
MOST_GROUPS = 4


@dataclass(frozen=True, repr=False, kw_only=True)
class Flow(Result):
    """`table` has a row for each step, then one for each of its reasons, whose `patients` is NULL.

    `left_out` has the step and reason of each patient who was lost.
    """

    left_out: pl.DataFrame

    def drawings(self) -> list[Drawing]:
        return [Drawing("flow", partial(flow_figure, self.table))]


@dataclass(frozen=True)
class FlowOptions(GroupOptions):
    """Count who reaches the analysis, and why the others are left out."""

    command = "flow"


def count_patients(selection: Selection, options: FlowOptions) -> Flow:
    catalogue, notes = selection.catalogue, selection.notes
    visit = None if options.visit is None else one_of(options.visit, catalogue.visits, "visit")
    scope = {"cohort": catalogue.cohort, "visit": visit}
    allowed = {"allow_copies": options.allow_copies, "allow_mixed": options.allow_mixed}
    remaining = selection.database.query(PROGRESS_SQL, scope | allowed)
    measured = remaining.filter(stage=len(STAGES))
    steps, grouped = _steps(selection, options, visit, not measured.is_empty())
    if measured["lead_set"].drop_nulls().n_unique() > 1 and not options.allow_mixed:
        steps.append(ONE_LEAD_SET)
    labels = () if grouped is None else grouped[1].labels
    members = [grouped[0].filter(grouped[1].codes == i) for i in range(len(labels)) if grouped]
    first = "In the study" if catalogue.cohort is None else f"In the cohort {catalogue.cohort}"
    rows: list[dict[str, Any]] = []
    lost = []
    for name, passes, reason in [(first, pl.lit(True), pl.lit("")), *steps]:
        gone, remaining = remaining.filter(~passes), remaining.filter(passes)
        lost.append(gone.select("patient_id", step=pl.lit(name), reason=reason).head(gone.height))
        rows.append({"step": name, "patients": remaining.height, "left_out": gone.height})
        counts = [int(remaining["patient_id"].is_in(own.implode()).sum()) for own in members]
        # Groups are counted from the step on at which everyone has one.
        if labels and sum(counts) == remaining.height:
            for place, (label, count) in enumerate(zip(labels, counts, strict=True), 1):
                rows[-1] |= {f"group_{place}": label, f"patients_{place}": count}
        reasons = lost[-1].group_by("reason").len().sort("len", "reason", descending=[True, False])
        rows += [{"step": name, "left_out": n, "reason": text} for text, n in reasons.rows()]
    if grouped is not None and len(labels) > 1:
        notes.append(unequal_loss(grouped[1], counts))
    schema = dict(SCHEMA)
    for place in range(1, len(labels) + 1):
        schema |= {f"group_{place}": str, f"patients_{place}": int}
    if visit is None and len(catalogue.visits) > 1:
        notes.append(
            "A patient passes a step if a recording of any visit does."
            + advice(" {visit} picks one.")
        )
    table, left_out = pl.DataFrame(rows, schema), pl.concat(lost)
    named = left_out.select(Patient="patient_id", **{"Did not reach": "step"}, Reason="reason")
    who = FurtherTable(
        "left-out", f"Who was left out: {counted(named.height)}", left_out, named, True
    )
    return Flow(
        title="Flow of patients",
        table=table,
        display=_display(table, [f"{grouped[1].title}: {x}" for x in labels if grouped]),
        further=[who] if named.height else [],
        left_out=left_out,
    )


def _steps(
    selection: Selection, options: FlowOptions, visit: str | None, any_measured: bool
) -> tuple[list[Step], tuple[pl.Series, Grouping] | None]:
    """Also return the patients who have a group, and their groups.

    What rests on covariates comes before the recordings, so that the flow passes through the
    patients of Table 1. What rests on features or on the visit comes last.
    """
    steps: list[Step] = [
        (name, pl.col("stage") > stage, pl.col("reason")) for stage, name in enumerate(STAGES)
    ]
    if visit is not None:
        absent = pl.lit("no recording at this visit")
        steps[0] = f"{STAGES[0]} at visit {visit}", steps[0][1], absent
    database, catalogue, grouped = selection.database, selection.catalogue, None
    conditions = selection.filters
    splitter = selection.optional(options.by)
    no_sinus = NoSinus(selection, options.no_sinus_group)
    no_sinus.check(splitter)
    added: dict[bool, list[Step]] = {False: [], True: []}
    for late in (False, True) if any_measured else (False,):
        own = [c for c in conditions if _is_late(c.variable) == late]
        by = [variable for variable in splitter if _is_late(variable) == late]
        if not own and not by:
            continue
        where = options.where if late else [each.typed for each in own]
        sample = load_sample(
            database, catalogue, by, [], visit=visit if late else None, where=where, needs=by
        )
        if own:
            second = late and len(own) < len(conditions)
            name = "Within the filters on features" if second else "Within the filters"
            outside = pl.lit(f"not within {'; '.join(map(str, own))}")
            added[late].append((name, _among(sample), outside))
        for variable in by:
            further, also = no_sinus.group(sample, variable), ""
            if further.any():
                # The last two stages ask for the rhythm and for P-wave features.
                members, also = _among(sample.keep(further)), f", or {NO_SINUS_P}"
                steps[-2:] = [(name, passes | members, why) for name, passes, why in steps[-2:]]
                steps[-1] = steps[-1][0] + also, *steps[-1][1:]
            if (known := sample.keep(sample.has(by) | further)) is not sample or late:
                name, lacking = f"With a value of {variable.label}{also}", _lacking(variable)
                added[late].append((name, _among(known), pl.lit(lacking)))
            # Only fixed limits give the groups of Table 1, whose median is that of other patients.
            if len(known) and (variable.levels or options.cuts or options.event):
                known, groups = group_patients(
                    sample, variable, options.cuts, [], options.event, further
                )
                grouped = known.patients["patient_id"], groups
    return [*added[False], *steps, *added[True]], grouped


def _is_late(variable: Variable) -> bool:
    return variable.by_visit or bool(variable.features)


def _lacking(variable: Variable) -> str:
    return f"no {variable.label}" + (f", or {listed(variable.unknown)}" if variable.unknown else "")


def _among(sample: Sample) -> pl.Expr:
    return pl.col("patient_id").is_in(sample.patients["patient_id"].implode())


def _display(table: pl.DataFrame, labels: Sequence[str]) -> pl.DataFrame:
    reasons = pl.format("{}: {}", "left_out", "reason").drop_nulls().str.join("; ")
    counts = {"Patients": "patients"} | {x: f"patients_{n}" for n, x in enumerate(labels, 1)}
    return table.group_by(pl.col("step").alias("Step"), maintain_order=True).agg(
        *(pl.col(own).first().cast(pl.String).fill_null("").alias(x) for x, own in counts.items()),
        reasons.alias("Left out"),
    )


def flow_figure(table: pl.DataFrame) -> Figure:
    boxes: list[dict[str, object]] = []
    texts: list[dict[str, object]] = []
    arrows: list[dict[str, object]] = []

    def box(left: int, right: int, top: float, text: list[str], fill: str) -> float:
        bottom = top + LINE * len(text) + 2 * PADDING
        boxes.append({"x": left, "x2": right, "y": top, "y2": bottom, "fill": fill})
        texts.append({"x": left + 8, "y": top + PADDING + LINE - 3, "text": text})
        return bottom

    y, middle = 0.0, STEP_WIDTH / 2
    for (step,), rows in table.group_by("step", maintain_order=True):
        reasons = rows.filter(pl.col("patients").is_null()).select("left_out", "reason").rows()
        lost = [
            line for n, why in reasons for line in lines(f"{n:,} left out: {why}", LOSS_LETTERS)
        ]
        if boxes:
            below = box(LOSSES_AT, WIDTH, y + 2, lost, "white") + 2 if lost else y + LEAST_GAP
            arrows.append({"x2": middle, "y2": y, "x": middle, "y": below - ARROW, "angle": 180})
            if lost:
                side = (y + below) / 2
                arrows.append(
                    {"x2": middle, "y2": side, "x": LOSSES_AT - ARROW, "y": side, "angle": 90}
                )
            y = below
        text = lines(f"{step}: {rows['patients'][0]:,}", STEP_LETTERS)
        counts = rows.select(pl.col("^(group|patients)_[0-9]+$")).rows()[:1]
        if counts and counts[0][0] is not None and len(counts[0]) <= 2 * MOST_GROUPS:
            groups = zip(counts[0][::2], counts[0][1::2], strict=True)
            text += lines("; ".join(f"{label}: {n:,}" for label, n in groups), STEP_LETTERS)
        y = box(0, STEP_WIDTH, y, text, "#E8F2F9")
    ends = alt.X2("x2:Q"), alt.Y2("y2:Q")
    heads = layer(arrows).mark_point(shape="triangle", size=55, filled=True, color=INK, opacity=1)
    layers = [
        layer(boxes).mark_rect(stroke=INK).encode(*ends, alt.Fill("fill:N", scale=None)),
        layer(arrows).mark_rule(color=INK).encode(*ends),
        heads.encode(alt.Angle("angle:Q", scale=None)),
        layer(texts)
        .mark_text(align="left", baseline="alphabetic", lineHeight=LINE)
        .encode(text=alt.Text("text:N")),
    ]
    return Figure(
        "Flow of patients",
        alt.X("x:Q", scale=None),
        alt.Y("y:Q", scale=None),
        layers,
        width=WIDTH,
        height=round(y),
    )


STATISTIC = Statistic(FlowOptions, count_patients, figures=("flow",), tables=("left-out",))
