"""What deriving and validating a risk model share: its patients, its words and its measures."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from itertools import chain
from typing import Annotated, Any, Literal

import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Bools, Floats
from pwavedb.analysis.errors import UnmeasurableError
from pwavedb.analysis.statistics.design import Predictor
from pwavedb.analysis.statistics.effects import Inference
from pwavedb.analysis.statistics.outcomes import Binary, TimeToEvent
from pwavedb.analysis.statistics.risk_models import Term, completed
from pwavedb.analysis.statistics.survival import EVENT, known_until, well_known_until
from pwavedb.analysis.statistics.validation import Course
from pwavedb.analysis.statistics.values import nearest_turn
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.statistics import missing
from pwavedb.platform.statistics.adjusters import kinds_of_models, within_kinds
from pwavedb.platform.statistics.conditions import Condition, parse_event
from pwavedb.platform.statistics.frozen import Described, Endpoint, RiskModel
from pwavedb.platform.statistics.grouping import as_categories
from pwavedb.platform.statistics.logit import events_of
from pwavedb.platform.statistics.options import Option
from pwavedb.platform.statistics.reliability import LOW_RELIABILITY, feature_errors, reliability
from pwavedb.platform.statistics.result import FurtherTable
from pwavedb.platform.statistics.sample import Sample
from pwavedb.platform.statistics.statistic import Selection
from pwavedb.platform.statistics.survival import Clock, SurvivalOptions, endpoints, read_follow_up
from pwavedb.platform.statistics.variables import FLAG_WORDS, Variable, find_level
from pwavedb.platform.wording import advice, counted, significant, with_range

# A risk at the horizon needs so many events before it, and patients followed up to it.
LEAST_CASES, LEAST_FOLLOWED = 5, 10
MEASURES = {
    "n": "Patients",
    "events": "Events",
    "c_index": "C index",
    "auc": "AUC at the horizon",
    "calibration_slope": "Calibration slope",
    "calibration_intercept": "Calibration intercept",
    "observed": "Observed risk, %",
    "expected": "Expected risk, %",
    "observed_expected": "Observed / expected",
    "brier": "Brier score",
}
DECIMALS = {"c_index": 3, "auc": 3, "observed": 1, "expected": 1, "brier": 4}
CENSORING = (
    "Harrell's C and the calibration slope are those of the whole follow-up. The observed risk "
    "({}), the AUC and the Brier score are those at the horizon, with inverse probability of "
    "censoring weights."
)
GRAF = (
    "Graf E, et al. Assessment and comparison of prognostic classification schemes for survival "
    "data. Stat Med 1999;18:2529-45."
)
Show = Annotated[
    Literal["summary", "risks"], Option("Print the summary, or each patient's predicted risk.")
]


@dataclass(frozen=True)
class Cohort:
    """`everyone` has an outcome. `used` marks those who have each predictor, or may be given it.

    `course` and `predictors` are theirs, the latter still with the variables' own values.
    """

    everyone: Sample
    used: Bools
    course: Course
    predictors: dict[Variable, Predictor]
    event: Condition
    competing: list[Condition]
    clock: Clock | None

    @property
    def sample(self) -> Sample:
        return self.everyone.keep(self.used)

    @property
    def outcomes(self) -> list[Variable]:
        return [self.event.variable, *(self.clock.variables if self.clock else ())]

    @property
    def time_unit(self) -> str:
        return "" if self.clock is None else "days" if self.clock.start else self.clock.time.unit

    @property
    def words(self) -> str:
        """What is predicted."""
        if self.clock is None:
            return self.event.words
        horizon, unit = f"{self.course.horizon:g}", self.time_unit
        by = f"{horizon} {unit}" if unit else f"{self.clock.time.called} {horizon}"
        return f"{self.event.words} by {by}"

    @property
    def endpoint(self) -> Endpoint:
        """In the study's own names and texts, whatever the user has called them."""
        own = Endpoint(self.event.variable.name, _stored(self.event))
        if (clock := self.clock) is None:
            return own
        start, last = (each.name if each else None for each in (clock.start, clock.last_contact))
        competing = tuple(map(_stored, self.competing))
        return Endpoint(
            own.outcome, own.event, clock.time.name, self.course.horizon, start, last, competing
        )

    def beyond_follow_up(self) -> str:
        """Why nothing can be said of the risk at the horizon, if so."""
        course = self.course
        if not course.horizon:
            return ""
        if course.horizon > known_until(
            course.times, course.status, min(LEAST_FOLLOWED, len(course))
        ):
            followed = counted(int((course.times >= course.horizon).sum()))
            return (
                f"The horizon of {course.horizon:g} lies beyond the follow-up: it is reached by "
                f"{followed}, and a risk needs {LEAST_FOLLOWED}."
            )
        if (cases := int(course.cases.sum())) < LEAST_CASES:
            return (
                f"By the horizon of {course.horizon:g} there are {counted(cases, 'event')}, and a "
                f"risk needs {LEAST_CASES}."
            )
        return ""

    def completed(
        self, predictors: Sequence[Predictor], count: int | None, seed: int, notes: list[str]
    ) -> list[list[Predictor]]:
        try:
            sets = completed(predictors, self.course, count or 1, seed)
        except UnmeasurableError as error:
            raise PwavedbError(f"There are {error}.") from None
        if count and len(sets) == 1:
            notes.append(f"There was nothing to impute. {missing.NEVER_IMPUTED}")
        return sets

    def imputed_table(self) -> FurtherTable:
        everyone = np.ones(len(self.course), bool)
        return missing.imputed_table((each, everyone) for each in self.predictors.values())

    def methods(self) -> list[str]:
        curve = "Aalen-Johansen" if self.competing else "Kaplan-Meier"
        return [CENSORING.format(curve)] if self.clock else []


def _stored(event: Condition) -> str:
    variable, value = event.variable, event.value.strip()
    if variable.levels and event.operator in ("=", "!="):
        value = variable.stored_levels[find_level(variable, value)]
    return event.operator + value if event.operator != "=" or not value[:1].isalnum() else value


def in_a_row(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def parts_of(variables: Iterable[Variable]) -> list[Variable]:
    return list(dict.fromkeys(part for variable in variables for part in variable.parts))


def load_cohort(
    selection: Selection, endpoint: Endpoint, variables: Sequence[Variable], *, impute: bool
) -> Cohort:
    notes, clock, competing = selection.notes, None, list[Condition]()
    if endpoint.time is None:
        event = parse_event(selection.variable(endpoint.outcome), endpoint.event)
    else:
        options: Any = selection.options.carried_to(SurvivalOptions, **asdict(endpoint))
        clock, event, competing = endpoints(selection, options)
    outcomes = [event.variable, *(clock.variables if clock else ())]
    for variable in variables:
        for part in (p for p in variable.parts if p.name in (each.name for each in outcomes)):
            raise PwavedbError(f"{part.name} belongs to the outcome, and so cannot predict it.")
    sample = selection.sample(parts_of([*outcomes, *variables]), outcomes[:1], variables)
    outcome: Binary | TimeToEvent
    times: Floats
    if clock is None:
        status, times = events_of(sample, event, selection), np.zeros(len(sample))
        outcome = Binary(status)
        sample.without(~outcome.known, f"with no {event.variable.called}", notes)
    else:
        follow_up = read_follow_up(sample, clock, event, competing, options, notes)
        status, times = follow_up.status, follow_up.times
        outcome = TimeToEvent(times, (status == EVENT).astype(float))
    predictors = {v: Predictor(v.called, sample.values[v], v.stored_levels) for v in variables}
    if impute:
        predictors = {v: missing.with_gaps(selection, sample, v, p) for v, p in predictors.items()}
    # An equation holds for one kind of recording only.
    for variable, kinds in kinds_of_models(
        selection, sample, variables, outcomes[0], outcome
    ).items():
        predictors[variable], _, said = within_kinds(
            kinds, outcome, predictors[variable], one_kind=True
        )
        sample = sample.blanked([variable], np.isnan(predictors[variable].values))
        selection.cautions.extend(said)
    used = outcome.known & np.all([each.available for each in predictors.values()], axis=0)
    course = Course(status, times, float(endpoint.horizon or 0))
    _account_for(predictors, course.among(outcome.known), outcome.known, used, selection)
    own = {variable: each.among(used) for variable, each in predictors.items()}
    everyone = sample.keep(outcome.known)
    cohort = Cohort(everyone, used[outcome.known], course.among(used), own, event, competing, clock)
    _warn_of_weaknesses(selection, cohort)
    return cohort


def _account_for(
    predictors: dict[Variable, Predictor],
    course: Course,
    known: Bools,
    used: Bools,
    selection: Selection,
) -> None:
    """Those who lack a P wave are often the sickest, and the model does not hold for them."""
    lacking = {v: int((known & ~each.available).sum()) for v, each in predictors.items()}
    if lost := int((known & ~used).sum()):
        events = course.among(~used[known]).events
        names = ", ".join(f"{v.called} ({count:,})" for v, count in lacking.items() if count)
        note = (
            f"Left out for lack of {names}: {counted(lost)}, with {events:,} of the "
            f"{counted(course.events, 'event')}. The results hold only for patients who have every "
            "predictor."
        )
        if not used.any():
            raise PwavedbError(" ".join([*selection.cautions, "No patient is left.", note]))
        imputable = any(count and not v.features for v, count in lacking.items())
        selection.notes.append(note + (advice(" {impute} keeps more.") if imputable else ""))


def _warn_of_weaknesses(selection: Selection, cohort: Cohort) -> None:
    course, sample = cohort.course, cohort.sample
    if course.horizon > max(well_known_until(course.times, course.status), 0) and not (
        cohort.beyond_follow_up()
    ):
        followed = counted(int((course.times >= course.horizon).sum()))
        selection.cautions.append(f"Only {followed} were followed to the horizon.")
    for variable, errors in feature_errors(
        selection.database, sample, [*cohort.predictors]
    ).items():
        share = reliability(sample.on_a_line(variable)[0], errors)
        if share is not None:
            low = " Low reliability: noise weakens the model." if share < LOW_RELIABILITY else ""
            selection.notes.append(
                f"Of the variance of {variable.called}, {significant(100 * share)} % is not "
                f"measurement error (its reliability).{low}"
            )


def as_term(term: Term, then: Described, variable: Variable, values: Floats) -> Predictor:
    """Code the values as the model does. A level that it does not know becomes NaN."""
    if term.levels:
        coded, codes = as_categories(variable, values)
        known = [_code(term, text) for text in coded.stored_levels]
        places = np.nan_to_num(codes, nan=len(known)).astype(int)
        return Predictor(term.name, np.array([*known, np.nan])[places], term.levels)
    if variable.numbers:
        values = np.array([*variable.numbers, np.nan])[np.nan_to_num(values, nan=-1).astype(int)]
    elif variable.kind in ("category", "date"):
        raise PwavedbError(
            f"{variable.name} is a {variable.kind}, and the model takes a number."
            + advice(" {derive} can make one, such as an age.")
        )
    is_angle = variable.kind == "angle" and then.mean is not None
    return Predictor(term.name, nearest_turn(values, then.mean or 0) if is_angle else values)


def _code(term: Term, text: str) -> float:
    """Letter case counts only where it tells levels apart, and in a flag yes is true and 1."""
    alike = next((words for words in FLAG_WORDS if text.casefold() in words), ())
    is_flag = all(level.casefold() in chain(*FLAG_WORDS) for level in term.levels)
    spellings = alike if alike and is_flag else (text.casefold(),)
    codes = [code for code, level in enumerate(term.levels) if level == text] or [
        code for code, level in enumerate(term.levels) if level.casefold() in spellings
    ]
    return codes[0] if len(codes) == 1 else np.nan


def level_called(variable: Variable, level: str) -> str:
    return dict(zip(variable.stored_levels, variable.levels, strict=True)).get(level, level)


def predicted_risks(
    model: RiskModel, sample: Sample, variables: Sequence[Variable]
) -> pl.DataFrame:
    """An imputed value was drawn with the outcome in view, so it gives nobody a predicted risk."""
    predictors, reasons = [], []
    for term, variable in zip(model.equation.terms, variables, strict=True):
        values = sample.values[variable]
        predictors.append(own := as_term(term, model.variables[term.name], variable, values))
        unknown = f"The model does not know this level of {variable.name}."
        reasons.append(
            pl.when(pl.Series(np.isnan(values)))
            .then(pl.lit(f"No {variable.name}."))
            .when(pl.Series(np.isnan(own.values)))
            .then(pl.lit(unknown))
        )
    risks = pl.Series(model.equation.risks(model.equation.scores(predictors)))
    why = pl.coalesce(reasons)
    return sample.patients.select("patient_id", risk=pl.when(why.is_null()).then(risks), note=why)


def limits(found: Inference | None, prefix: str = "value") -> dict[str, float | None]:
    values = (found.estimate, found.low, found.high) if found else (np.nan,) * 3
    names = prefix, "ci_low", "ci_high"
    return {name: v if np.isfinite(v) else None for name, v in zip(names, values, strict=True)}


def measure_text(measure: str, *values: float | None) -> str:
    """The value of a measure, and its limits if it has any."""
    if measure in ("n", "events"):
        return "" if values[0] is None else f"{values[0]:,.0f}"
    factor = 100 if MEASURES[measure].endswith("%") else 1
    centre, low, high, *_ = (None if v is None else factor * v for v in (*values, None, None))
    return with_range(centre, low, high, DECIMALS.get(measure, 2))
