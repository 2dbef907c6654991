"""Time to an event: curves by group, and a Cox model for each feature and lead."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Annotated, Any

import altair as alt
import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Bools, Floats, Ints
from pwavedb.analysis.statistics.design import NO_SINUS_P, Predictor, tertiles
from pwavedb.analysis.statistics.differences import compare_counts
from pwavedb.analysis.statistics.effects import ALPHA
from pwavedb.analysis.statistics.models import fit_model
from pwavedb.analysis.statistics.outcomes import TimeToEvent
from pwavedb.analysis.statistics.survival import (
    CENSORED,
    COMPETING,
    EVENT,
    incidence,
    known_until,
    log_rank_p,
    median_follow_up,
    well_known_until,
)
from pwavedb.analysis.statistics.values import without_rounding_error
from pwavedb.platform.errors import PwavedbError, UsageError
from pwavedb.platform.statistics.adjusters import is_confounded
from pwavedb.platform.statistics.conditions import (
    LOST,
    Condition,
    condition,
    number_text,
    parse_event,
    says,
)
from pwavedb.platform.statistics.figure import (
    MOST_STEPS,
    Figure,
    between,
    by_series,
    layer,
    legend,
    lines,
)
from pwavedb.platform.statistics.grouping import as_categories, as_groups, limits_of, way_out
from pwavedb.platform.statistics.logit import Event, Outcome
from pwavedb.platform.statistics.model_tables import HAZARD_RATIO, LARGEST_LOG_RATIO, Layout
from pwavedb.platform.statistics.models import MODEL_FIGURES, Modelling, ModelOptions, Regression
from pwavedb.platform.statistics.options import Cuts, NoSinusGroup, Option, check_cuts
from pwavedb.platform.statistics.result import Drawing, FurtherTable
from pwavedb.platform.statistics.sample import Sample
from pwavedb.platform.statistics.statistic import Selection, Statistic
from pwavedb.platform.statistics.variables import Variable, headlines
from pwavedb.platform.wording import (
    advice,
    counted,
    p_text,
    p_words,
    significant,
    some,
    with_range,
    with_unit,
)

# The share of either outcome that may lack a time, where the other outcome lacks it less often.
MOST_UNTIMED = 0.1
TOO_FEW, TOO_FEW_TO_TEST = "too few still followed", "too few patients or events in a group"
MEDIAN, PERCENT = (
    tuple(f"{name}{end}" for end in ("", "_low", "_high")) for name in ("median", "percent")
)
RATIO = ("hazard_ratio", "ci_low", "ci_high")
GROUP_SCHEMA = {
    "group": str,
    **dict.fromkeys(("n", "events"), int),
    **dict.fromkeys((*MEDIAN, "at_time", *PERCENT, "log_rank_p"), float),
    "at_risk": int,
    **dict.fromkeys((*RATIO, "log_rank_p_measured"), float),
    "note": str,
}
LAYOUT = Layout(
    HAZARD_RATIO,
    {
        "c_index": "C",
        "c_index_without": "C without feature",
        "p_proportional": "Proportional hazards p",
        "p_proportional_global": "",
    },
)
READING = (
    "Ties follow Efron, and the 95 % intervals are Wald's. Harrell's C is that of the patients the "
    "model was fitted on. Proportional hazards are tested by a score test on the Kaplan-Meier "
    "scale of time."
)
# The numbers at risk begin this many pixels under the plot.
TABLE_AT, ROW_PIXELS = 64, 18
# More marks of censoring than this would only thicken the line.
MOST_MARKS = 150
DASHES = ((1, 0), (6, 3), (2, 2))
Start = Annotated[
    str | None,
    Option("The date from which time counts.", control="Start", widget="date", of="time"),
]
LastContact = Annotated[
    str | None,
    Option(
        "The time of patients without the event whose --time is empty.",
        control="Last contact",
        widget="optional",
        rare=True,
    ),
]
Competing = Annotated[
    Sequence[str],
    Option(
        "A value of the outcome that rules the event out, such as death.",
        "VALUE",
        control="Competing events",
        widget="other levels",
        of="outcome",
    ),
]


@dataclass(frozen=True)
class Clock:
    """`time` is a number, or a date that counts from `start`. `last_contact` fills its gaps."""

    time: Variable
    start: Variable | None
    last_contact: Variable | None

    def __post_init__(self) -> None:
        for variable in self.variables:
            if variable.kind != ("date" if self.start else "number"):
                raise PwavedbError(
                    f"{variable.name} is a {variable.kind}. The time is a number, or a date that "
                    "counts from a date of start." + advice(" {start} names that.")
                )

    @property
    def variables(self) -> list[Variable]:
        return list(filter(None, (self.time, self.start, self.last_contact)))

    @property
    def title(self) -> str:
        if self.start:
            return f"Days since {self.start.label}"
        own = self.time.labelled or self.time.formula or not self.time.definition
        return with_unit(self.time.label if own else self.time.definition, self.time.unit)

    def text(self, time: float) -> str:
        return f"{significant(time)} {self.time.unit or f'({self.title})'}"


@dataclass(frozen=True)
class FollowUp:
    """`times` is NaN for whoever is left out, and `left_out` has their ids and reasons."""

    times: Floats
    status: Floats
    left_out: pl.DataFrame


def read_follow_up(
    sample: Sample,
    clock: Clock,
    event: Condition,
    competing: Sequence[Condition],
    options: "SurvivalOptions",
    notes: list[str],
) -> FollowUp:
    blanking = options.blanking
    outcome, times = sample.values[event.variable], sample.values[clock.time]
    status = np.where(event.holds(outcome), float(EVENT), CENSORED)
    for other in competing:
        if (other.holds(outcome) & (status == EVENT)).any():
            raise PwavedbError(f"{other} cannot be both the event and a competing event.")
        status[other.holds(outcome)] = COMPETING
    if clock.last_contact:
        undated = np.isnan(times) & (status != EVENT)
        times = np.where(undated, sample.values[clock.last_contact], times)
    if clock.start:
        times = times - sample.values[clock.start]
    times = without_rounding_error(times)
    if set(status[~np.isnan(outcome)]) == {EVENT} and np.isnan(outcome).mean() > MOST_UNTIMED:
        raise PwavedbError(
            f"Everyone with a value of {event.variable.name} had the event, and "
            f"{counted(int(np.isnan(outcome).sum()))} have none. A model of the events alone would "
            "be biased."
            + advice(" If empty means no event, say so with {empty_means_none}.")
            + advice(" A {where} on the outcome leaves them out all the same.")
        )
    _refuse_one_sided_times(clock, event, times[~np.isnan(outcome)], status[~np.isnan(outcome)])
    kept, reasons = np.ones(len(sample), bool), np.full(len(sample), "", object)

    def leave_out(who: Bools, why: str) -> None:
        if count := int((who & kept).sum()):
            notes.append(f"Left out: {counted(count)} {why}.")
        reasons[who & kept] = why
        kept[who] = False

    leave_out(np.isnan(outcome), f"with no {event.variable.called}")
    leave_out(np.isnan(times), f"with no {' or '.join(v.called for v in clock.variables)}")
    early = "whose event or last contact is before the start"
    leave_out(times < 0, early if clock.start else f"whose {clock.time.called} is negative")
    if blanking:
        within = f"within the blanking period of {blanking:g}"
        unknown = f"with an event {within}, after which no later one is on record"
        leave_out((times <= blanking) & (status == EVENT), unknown)
        leave_out(times <= blanking, f"whose follow-up ends {within}")
    events = int((status[kept] == EVENT).sum())
    if not events:
        none = f"There are no events: {event} holds for none of {counted(kept.sum())}."
        advised = way_out(options.where, "choose another outcome or event")
        raise PwavedbError(" ".join([none, *notes, advised]))
    rivals = int((status[kept] == COMPETING).sum())
    named = event.words if event.variable.labelled else event
    notes.append(f"The event is {named}: {events:,} of {counted(kept.sum())}.")
    if competing:
        notes.append(f"Competing events ({' or '.join(map(str, competing))}): {rivals:,}.")
    levels, codes = as_categories(event.variable, outcome[kept & (status == CENSORED)])
    censored = Counter(levels.levels[int(code)] for code in codes)
    stored = dict(event.variable.stored_texts)
    if lost := sum(censored.pop(x) for x in list(censored) if says(LOST, stored.get(x, x))):
        notes.append(f"Censored at their time: {counted(lost)} lost to follow-up.")
    if len(censored) > 1:
        counts = some([f"{level!r} ({count})" for level, count in censored.most_common()])
        notes.append(
            f"{event.variable.called} has several other levels, which all count as censored: "
            f"{counts}."
            + advice(" If one is an event that rules this one out, name it with {competing}.")
        )
    everyone = sample.patients.select(
        "patient_id", reason=pl.Series(reasons.tolist(), dtype=pl.String)
    )
    return FollowUp(np.where(kept, times, np.nan), status, everyone.filter(~kept))


def _refuse_one_sided_times(clock: Clock, event: Condition, times: Floats, status: Floats) -> None:
    """Leaving out those without a time would leave a cohort that was chosen by its outcome."""
    happened = status == EVENT
    # A 0 for someone who had no event is a placeholder: they are at risk at no event.
    untimed = np.isnan(times) | ((times == 0) & ~happened)
    if happened.all() or not happened.any():
        return
    sides = ~happened, happened
    counts = np.array([[(side & own).sum() for side in sides] for own in (~untimed, untimed)])
    shares, p = counts[1] / counts.sum(axis=0), compare_counts(counts).p
    worse = int(shares.argmax())
    if p is None or shares[worse] <= MOST_UNTIMED or (shares[worse] < 1 and p >= ALPHA):
        return
    who = f"{counts[1, worse]:,} of the {counted(counts[:, worse].sum())}"
    remedy = (
        " Give a time that is that of the event for them."
        if worse
        else " They count until their last contact." + advice(" Name it with {last_contact}.")
    )
    followed = " or ".join(each.name for each in (clock.time, clock.last_contact) if each)
    raise PwavedbError(
        f"{who} {'with' if worse else 'without'} the event ({event}) have no time in {followed}, "
        f"and a model of the others would be biased.{remedy}"
        + advice(" A {where} on the time leaves them out all the same.")
    )


@dataclass(frozen=True)
class Groups:
    """Arrays over the patients who are drawn. `clock` is the title of the time axis."""

    title: str
    labels: tuple[str, ...]
    codes: Ints
    times: Floats
    status: Floats
    event: str
    clock: str
    competing: bool
    cuts: tuple[str, ...]

    def each(self) -> Iterator[tuple[str, Floats, Floats]]:
        for code, label in enumerate(self.labels):
            yield label, self.times[self.codes == code], self.status[self.codes == code]

    @property
    def measured_p(self) -> float | None:
        """The log-rank test of the feature alone, if there is a group with no sinus P wave."""
        if self.labels[-1] != NO_SINUS_P:
            return None
        measured = self.codes < len(self.labels) - 1
        return log_rank_p(self.times[measured], self.status[measured], self.codes[measured])


@dataclass(frozen=True, repr=False, kw_only=True)
class Survival(Regression):
    curves: dict[Variable, Groups]
    horizon: float | None
    median_follow_up: float | None
    # The Table 1 of the patients who were followed.
    described_by: dict[str, Any]

    @property
    def groups(self) -> pl.DataFrame:
        """A row for each curve of the first figure that is shown."""
        drawn = [each.table for each in self.shown() if each.table]
        return drawn[0]().table if drawn else pl.DataFrame()

    def drawings(self) -> list[Drawing]:
        return [
            Drawing(
                "survival",
                partial(survival_figure, self.curves[v]),
                v.label,
                shown,
                table=partial(_by_group, self.curves[v], self.horizon),
            )
            for v, shown in headlines(list(self.curves)).items()
        ] + super().drawings()

    def table1_groups(self) -> dict[str, Any]:
        return self.described_by


@dataclass(frozen=True)
class SurvivalOptions(ModelOptions):
    """Draw survival curves, and fit a Cox model for each feature and lead.

    The curves are those of --by, or of a feature's tertiles or threshold. Without --feature, the
    models are of --by, or else of variability.
    """

    command = "survival"

    time: Annotated[
        str,
        Option(
            "The time to the event or last contact: a number, or a date with --start.",
            control="Time",
            widget="time",
        ),
    ]
    outcome: Outcome
    event: Event
    _: KW_ONLY
    start: Start = None
    last_contact: LastContact = None
    competing: Competing = ()
    blanking: Annotated[
        float | None,
        Option(
            "Events up to this time do not count. With dates, in days.",
            "TIME",
            control="Blanking period",
            empty="none",
            rare=True,
        ),
    ] = None
    horizon: Annotated[
        float | None,
        Option(
            "Give each group's share with the event by this time; by default the last round time "
            "at which enough of each are still followed.",
            "TIME",
            control="Share with the event by",
            empty="automatic",
        ),
    ] = None
    by: Annotated[
        str | None,
        Option("The variable that makes the curves.", control="Curves by", widget="optional"),
    ] = None
    cuts: Cuts = ()
    no_sinus_group: NoSinusGroup = False

    def check(self) -> None:
        super().check()
        check_cuts(self.by, self.cuts)
        if self.blanking is not None and not self.blanking >= 0:
            raise UsageError(f"The blanking period cannot be {self.blanking:g}.")
        if self.horizon is not None and not (self.blanking or 0) < self.horizon < np.inf:
            raise UsageError(f"The horizon must lie after {self.blanking or 0:g}.")

    def groups(self) -> dict[str, Any]:
        own = {"by": self.by, "cuts": self.cuts, "no_sinus_group": self.no_sinus_group}
        return own if self.by else {"by": self.outcome, "event": self.event}


def endpoints(
    selection: Selection, options: SurvivalOptions
) -> tuple[Clock, Condition, list[Condition]]:
    """The time, the event, and the events that compete with it."""
    start, last = (selection.optional(name) for name in (options.start, options.last_contact))
    clock = Clock(selection.variable(options.time), *(next(iter(v), None) for v in (start, last)))
    stored = selection.variable(options.outcome)
    # Whoever was lost is known to have been free of the event until their time.
    lost = tuple(text for text in stored.unknown if says(LOST, text))
    unknown = tuple(text for text in stored.unknown if text not in lost)
    outcome = replace(stored, levels=stored.levels + lost, unknown=unknown)
    event, *competing = (parse_event(outcome, text) for text in (options.event, *options.competing))
    return clock, event, competing


def follow(selection: Selection, options: SurvivalOptions) -> Survival:
    notes, by = selection.notes, selection.optional(options.by)
    clock, event, competing = endpoints(selection, options)
    outcome, own = event.variable, [] if options.features else by
    modelling = Modelling(
        selection,
        options,
        [outcome],
        own,
        [*clock.variables, *by],
        no_sinus_group=options.no_sinus_group,
    )
    modelling.outcomes = [outcome, *clock.variables]
    course = read_follow_up(modelling.sample, clock, event, competing, options, notes)
    followed = ~np.isnan(course.times)
    median = median_follow_up(course.times[followed], course.status[followed])
    notes.append(
        f"Median follow-up, by reverse Kaplan-Meier: {clock.text(median)}."
        if median is not None
        else "There is no median follow-up: most patients were followed until their event."
    )
    about = event.words, clock.title, bool(competing)
    ends = (EVENT, COMPETING) if competing else (EVENT,)
    timed, *rivals = (TimeToEvent(course.times, (course.status == e).astype(float)) for e in ends)
    modelling.add_no_sinus_level(timed, curves=by or modelling.features)
    curves = {}
    for variable, (groups, cuts) in _groupings(modelling, options, by, course).items():
        known = ~np.isnan(groups.values)
        patients = groups.values[known].astype(int), course.times[known], course.status[known]
        curves[variable] = Groups(variable.label_with_unit, groups.levels, *patients, *about, cuts)
        if own and not variable.levels and options.per is None and not options.spline:
            modelling.prepared[variable] = replace(groups, reference=groups.levels[0]), ""
    models = modelling.fit(timed, rivals=rivals)
    kind = "cause-specific Cox model" if competing else "Cox model"
    fields = modelling.result(models, LAYOUT, f"A {kind} of {event.words}", event.words, READING)
    fields["methods"][:0] = _methods(options, bool(competing))
    described_by = options.groups()
    if by:
        described_by["cuts"] = curves[by[0]].cuts
        described_by["no_sinus_group"] = (
            curves[by[0]].labels[-1] == NO_SINUS_P and options.no_sinus_group
        )
    if lost := [text for text in selection.variable(options.outcome).unknown if says(LOST, text)]:
        kept = (condition(outcome.name, "=", text) for text in lost)
        described_by["keep_level"] = [*options.keep_level, *kept]
    if options.keep_confounders and any(map(is_confounded, curves)):
        notes.append(
            "Curves and log-rank tests are unadjusted, and those of P-wave variability also "
            "reflect noise and P size. Go by the adjusted hazard ratio."
        )
    if modelling.imputed:
        notes.append("The curves and their tables rest on no imputed value.")
    if modelling.kinds.keys() & curves.keys():
        selection.cautions.append("That holds for the models. The curves pool all recordings.")
    left_out = course.left_out
    title = f"Who was left out: {counted(left_out.height)}"
    display = left_out.select(Patient="patient_id", Reason="reason")
    if len(left_out):
        fields["further"].append(FurtherTable("left-out", title, left_out, display, True))
    return Survival(
        title=f"{kind[0].upper()}{kind[1:]}s",
        curves=curves,
        horizon=options.horizon,
        median_follow_up=median,
        described_by=described_by,
        **fields,
    )


def _groupings(
    modelling: Modelling, options: SurvivalOptions, by: list[Variable], course: FollowUp
) -> dict[Variable, tuple[Predictor, tuple[str, ...]]]:
    """The group of each patient who is followed, NaN for the others; and where a number is cut."""
    groupings, notes, followed = {}, modelling.notes, ~np.isnan(course.times)
    for variable in by or modelling.features:
        values = np.where(followed, modelling.sample.on_a_line(variable)[0], np.nan)
        known = values[~np.isnan(values)]
        further = modelling.no_sinus.group(modelling.sample, variable, followed) & bool(len(known))
        if (lacking := followed & np.isnan(values) & ~further).any() and by:
            who = counted(int(lacking.sum()))
            events = counted(int((course.status[lacking] == EVENT).sum()), "event")
            notes.append(
                f"Left out of the curves: {who} with no {variable.called}. They had {events}."
            )
        if variable.levels or options.cuts or not len(known):
            limits = limits_of(variable, values, options.cuts, notes)
        elif options.threshold is not None:
            limits = [options.threshold]
        else:
            thirds = options.tertiles or not by
            limits = tertiles(known) if thirds else limits_of(variable, values, (), notes)
        cuts = tuple(number_text(variable, limit) for limit in limits)
        groups, codes = as_groups(variable, values, cuts, notes, further)
        if len(groups.levels) > 1 or (variable.levels and len(known) and not by):
            groupings[variable] = Predictor(variable.called, codes, groups.levels), cuts
        elif by:
            raise PwavedbError(
                f"{variable.name} makes one group of these patients, and curves need two or more. "
                + way_out(options.where, "choose other groups")
            )
    return groupings


def _default_horizon(groups: Groups) -> float | None:
    """The last round time at which every curve is fit to be quoted."""
    ends = [well_known_until(times, status) for _, times, status in groups.each()]
    end = min((end for end in ends if end > -np.inf), default=0.0)
    return float(round_times(min(end, float(groups.times.max())))[-1]) or None


def _by_group(groups: Groups, horizon: float | None) -> FurtherTable:
    """Each group's median and its share with the event, where enough were still followed."""
    p, measured_p = log_rank_p(groups.times, groups.status, groups.codes), groups.measured_p
    at = horizon or _default_horizon(groups)
    rows: list[dict[str, Any]] = []
    shown, ratios = [], _hazard_ratios(groups)
    for label, times, status in groups.each():
        curve, end = incidence(times, status), known_until(times, status)
        row: dict[str, Any] = {"group": label, "n": len(times), "at_time": at, "log_rank_p": p}
        row["events"] = int((status == EVENT).sum())
        median, median_text = curve.median(), "not reached"
        if median[0] is None or median[0] <= end:
            row |= dict(zip(MEDIAN, median, strict=True))
        if median[0] is not None:
            limits = ", ".join("not reached" if v is None else significant(v) for v in median[1:])
            median_text = f"{significant(median[0])} ({limits})" if median[0] <= end else TOO_FEW
        line = {groups.title: label, "Events / n": f"{row['events']} / {len(times)}"}
        line["Median time (95 % CI)"] = median_text
        if at is not None:
            row["at_risk"], share_text = int((times >= at).sum()), TOO_FEW
            if at <= end:
                share, low, high = (None if v is None else 100 * v for v in curve.at(at))
                row |= dict(zip(PERCENT, (share, low, high), strict=True))
                share_text = with_range(share, low, high, 1)
            line[f"% with the event by {at:g} (95 % CI)"] = share_text
            line["At risk then"] = str(row["at_risk"])
        row |= dict.fromkeys(RATIO) | ratios.get(label, {})
        line["Unadjusted HR (95 % CI)"] = HAZARD_RATIO.text(row) if rows else "reference"
        test = p_text(p) if p is not None or len(groups.labels) < 2 else TOO_FEW_TO_TEST
        alone = f"{p_text(measured_p)} without this group" if label == NO_SINUS_P else ""
        shown.append(line | {"Log-rank p": alone if rows else test})
        row["log_rank_p_measured"] = measured_p
        rows.append(row | {"note": TOO_FEW if TOO_FEW in line.values() else None})
    table = pl.DataFrame(rows, GROUP_SCHEMA)
    return FurtherTable("survival-groups", f"By {groups.title}", table, pl.DataFrame(shown))


def _hazard_ratios(groups: Groups) -> dict[str, dict[str, float]]:
    """Of each group against the first, where a Cox model has enough patients and events."""
    outcome = TimeToEvent(groups.times, (groups.status == EVENT).astype(float))
    codes = Predictor(groups.title, groups.codes.astype(float), groups.labels, groups.labels[0])
    return {
        str(each.term.level): dict(
            zip(RATIO, np.exp([own.estimate, own.low, own.high]).tolist(), strict=True)
        )
        for each in fit_model(outcome, codes, []).estimates
        if (own := each.inference) and max(-own.low, own.high) < LARGEST_LOG_RATIO
    }


def _methods(options: SurvivalOptions, competing: bool) -> list[str]:
    curves = (
        "Cumulative incidence was estimated by the Aalen-Johansen method, and the groups' "
        "cause-specific hazards were compared"
        if competing
        else "Event-free survival was estimated by the Kaplan-Meier method, and compared"
    )
    methods = [
        f"{curves} by the log-rank test. Bands are pointwise 95 % log-log intervals. Median "
        "follow-up is from the reverse Kaplan-Meier curve."
    ]
    if options.blanking:
        period = f"{options.blanking:g}{' days' if options.start else ''}"
        methods.append(
            f"Patients whose follow-up ended within a blanking period of {period} were left out."
        )
    return methods


def round_times(longest: float) -> Floats:
    """Up to eight round times from 0."""
    unit = 10 ** np.floor(np.log10(max(longest, 1e-9) / 7))
    step = next(unit * factor for factor in (1, 2, 5, 10) if longest / (unit * factor) < 8)
    return np.asarray((step * np.arange(longest // step + 1)).round(9))


def survival_figure(groups: Groups) -> Figure:
    ticks = round_times(longest := float(groups.times.max())).tolist()

    def percent(share: Floats) -> Floats:
        return 100 * (share if groups.competing else 1 - share)

    steps, at_risk = [], []
    marks: list[dict[str, object]] = []
    for place, (_, times, status) in enumerate(groups.each()):
        curve = incidence(times, status)
        x = np.append(curve.times, curve.end)
        if len(x) > MOST_STEPS:
            x = np.linspace(0, curve.end, MOST_STEPS)
        step = np.searchsorted(curve.times, x, "right") - 1
        step[0] = 0  # An event at time 0 is a step too.
        y, low, high = (percent(each[step]) for each in (curve.share, curve.low, curve.high))
        own = pl.DataFrame({"x": x, "y": y, "low": low, "high": high})
        steps.append(own.with_row_index("step").with_columns(series=place))
        if len(ended := times[status == CENSORED]) <= MOST_MARKS:
            heights = percent(curve.share[np.searchsorted(curve.times, ended, "right") - 1])
            marks += pl.DataFrame({"x": ended, "y": heights, "series": place}).to_dicts()
        row = {"series": place, "row": place + 1}
        at_risk += [row | {"x": tick, "text": f"{(times >= tick).sum():,}"} for tick in ticks]
    count, curves = len(groups.labels), pl.concat(steps)
    key = {"symbolType": "stroke", "symbolOpacity": 1, "symbolStrokeWidth": 3, "symbolSize": 200}
    key |= legend(groups.labels, groups.title)
    shade = by_series(count, key)
    dashes = [DASHES[place // 3 % len(DASHES)] for place in range(count)]
    dash = alt.StrokeDash(
        "series:N", scale={"domain": [*range(count)], "range": dashes}, legend=key
    )
    bands = curves.select("x", "series", y="low", y2="high").drop_nans()
    names = [
        {"row": row, "text": " ".join(lines(label))}
        for row, label in enumerate(["Number at risk", *groups.labels])
    ]
    in_table = alt.YValue({"expr": f"height + {TABLE_AT} + {ROW_PIXELS} * datum.row"})
    layers = [
        layer(curves.drop("low", "high"))
        .mark_line(interpolate="step-after")
        .encode(shade, dash, order=alt.Order("step:Q")),
        layer(bands)
        .mark_area(interpolate="step-after", opacity=0.13)
        .encode(shade, y2=alt.Y2("y2:Q")),
        layer(at_risk).mark_text().encode(shade, y=in_table, text=alt.Text("text:N")),
        layer(names)
        .mark_text(align="right")
        .encode(x=alt.XValue(-12), y=in_table, text=alt.Text("text:N")),
    ]
    title = "Cumulative incidence of" if groups.competing else "Time to"
    p = log_rank_p(groups.times, groups.status, groups.codes)
    test = "" if p is None else f"Log-rank {p_words('p', p)}. "
    if (p := groups.measured_p) is not None:
        test += f"Among those with a value, {p_words('p', p)}. "
    censored = layer(marks).mark_point(shape="stroke", angle=90, size=60, strokeWidth=1, opacity=1)
    return Figure(
        f"{title} {groups.event}",
        alt.X(
            "x:Q",
            title=lines(groups.clock),
            scale=between(-0.03 * longest, 1.02 * longest),
            axis={"values": ticks, "format": "~r"},
        ),
        alt.Y(
            "y:Q",
            title="With the event (%)" if groups.competing else "Free of the event (%)",
            scale={"zero": groups.competing},
            axis={"tickCount": 6},
        ),
        layers,
        notes=[f"{test}Bands are 95 % intervals."],
        each_patient=[censored.encode(shade)],
        width=460,
    )


STATISTIC = Statistic(
    SurvivalOptions,
    follow,
    figures=("survival", *MODEL_FIGURES),
    tables=("survival-groups", "left-out", "imputed"),
)
