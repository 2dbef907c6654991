"""A mixed model of each feature over all visits, with a random intercept for each patient."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Bools
from pwavedb.analysis.errors import UnmeasurableError
from pwavedb.analysis.statistics.courses import TOO_FEW, Courses, along_a_line, fit_courses
from pwavedb.analysis.statistics.design import Predictor
from pwavedb.platform.errors import OneVisitError, PwavedbError, UsageError
from pwavedb.platform.statistics import adjusters as adjusting
from pwavedb.platform.statistics import missing
from pwavedb.platform.statistics.conditions import number_text
from pwavedb.platform.statistics.course_tables import (
    Fitted,
    course_figure,
    course_tables,
    means_table,
)
from pwavedb.platform.statistics.devices import is_property
from pwavedb.platform.statistics.grouping import (
    MOST_LEVELS,
    about_one_group,
    group_patients,
    limits_of,
)
from pwavedb.platform.statistics.no_sinus import NoSinus
from pwavedb.platform.statistics.options import (
    Cuts,
    Declared,
    NoSinusGroup,
    Option,
    Options,
    check_cuts,
)
from pwavedb.platform.statistics.result import Drawing, Result
from pwavedb.platform.statistics.sample import Sample, read_values
from pwavedb.platform.statistics.statistic import Selection, Statistic
from pwavedb.platform.statistics.variables import Variable, headlines
from pwavedb.platform.wording import ALL_LEADS, advice, counted, in_visit_order, listed, one_of

INFERENCE = (
    "Intervals and tests use Satterthwaite's degrees of freedom. The ICC is the between-patient "
    "share of the model's variance, with Wald's exact interval. A visit without a value is taken "
    "to be missing at random."
)
ROBUST = (
    "The model gives the patients of a group parallel courses. The robust p does not: it rests on "
    "Bell and McCaffrey's cluster-robust errors."
)
FAMILIES = (
    "Benjamini-Hochberg q values take as a family the table's changes, its differences, or its "
    "differences in change, and the overall tests of each apart."
)
IMPUTED = (
    "A covariate that stays the same was imputed once for each patient, and one that varies for "
    "each visit. The complete cases stand beside the pooled estimates."
)
REFERENCES = (
    "Laird NM, Ware JH. Random-effects models for longitudinal data. Biometrics 1982;38:963-74.",
    "Kuznetsova A, Brockhoff PB, Christensen RHB. lmerTest package: tests in linear mixed effects "
    "models. J Stat Softw 2017;82(13):1-26.",
    "Bell RM, McCaffrey DF. Bias reduction in standard errors for linear regression with "
    "multi-stage samples. Surv Methodol 2002;28:169-81.",
    "Wald A. A note on regression analysis. Ann Math Stat 1947;18:586-9.",
)


@dataclass(frozen=True, kw_only=True)
class MixedOptions(adjusting.AdjustedOptions):
    """Fit a mixed model of each feature over all visits, with a random intercept for each patient.

    It gives the change by visit or by time, its difference between groups, and the ICC. By default
    the features are the clinical numbers, each in one lead.
    """

    command = "mixed"

    by: Annotated[
        str | None,
        Option(
            "The groups whose changes are compared.",
            control="Group by",
            widget="group",
            empty="All patients together",
        ),
    ] = None
    cuts: Cuts = ()
    time: Annotated[
        str | None,
        Option(
            "Fit a slope over this number or date of each visit, in place of a change by visit.",
            control="Change by",
            widget="clock",
            empty="Visit",
        ),
    ] = None
    over: Annotated[
        Sequence[str],
        Option(
            "A visit to use, in order: the first is the baseline. By default all.",
            "VISIT",
            control="Visits, the baseline first",
            widget="every visit",
            empty="All, in the order of their names",
        ),
    ] = ()
    terms: Annotated[
        bool, Option("Also give the adjusters' terms.", control="Show every term", rare=True)
    ] = False
    no_sinus_group: NoSinusGroup = False
    impute: missing.Impute = None

    def check(self) -> None:
        super().check()
        check_cuts(self.by, self.cuts)
        missing.check_imputations(self.impute)
        if self.visit is not None:
            raise UsageError("A mixed model uses several visits. --over names them.")
        if len(set(self.over)) == 1:
            raise UsageError("A mixed model needs two visits or more: name another, or none.")

    @classmethod
    def declared(cls) -> list[Declared]:
        return [each for each in super().declared() if each.name != "visit"]

    def scopes(self) -> list[Options]:
        return [self.carried_to(Options, visit=visit) for visit in self.over] or super().scopes()


@dataclass(frozen=True, repr=False, kw_only=True)
class MixedModels(Result):
    models: list[Fitted]
    # Those of a Table 1 at the baseline.
    described_by: dict[str, Any]

    def drawings(self) -> list[Drawing]:
        drawn = {each.feature: each for each in self.models if len(each.rows)}
        drawn = {feature: each for feature, each in drawn.items() if not feature.levels}
        return [
            Drawing(
                "courses",
                partial(course_figure, drawn[feature]),
                feature.label,
                shown,
                patients="exercise" if feature.topic == "exercise" else "rest",
                lead=feature.lead,
                table=partial(means_table, drawn[feature]) if drawn[feature].has_means else None,
            )
            for feature, shown in headlines(list(drawn)).items()
        ]

    def table1_groups(self) -> dict[str, Any]:
        return self.described_by


class _Run:
    """The visits, groups and adjusters of one run, with a row for each patient and visit."""

    def __init__(self, selection: Selection, options: MixedOptions) -> None:
        catalogue, notes = selection.catalogue, selection.notes
        self.selection, self.options = selection, options
        named = (one_of(visit, catalogue.visits, "visit") for visit in options.over)
        self.visits = tuple(dict.fromkeys(named)) or tuple(in_visit_order(catalogue.visits))
        self.features = _features(selection, options)
        if len(self.visits) < 2:
            raise OneVisitError(
                "A mixed model needs recordings of two visits or more, and there are those of "
                f"{listed(self.visits) or 'none'}. A visit is named on loading."
            )
        self.time = selection.optional(options.time)
        self.by = selection.optional(options.by)
        self.no_sinus = NoSinus(selection, options.no_sinus_group)
        self.no_sinus.check(self.by)
        self.described_by: dict[str, Any] = {"visit": self.visits[0]}
        adjustment = adjusting.Adjustment(selection, options, self.features)
        self.adjusters, used = adjustment.of, adjustment.uses
        for variable in adjustment.references.keys() - used:
            raise PwavedbError(
                f"{variable.name} has a reference level but is no adjuster."
                + advice(" {order} puts the groups' reference first.")
            )
        sample = selection.over_visits(self.features, self.visits, self.time, [*used, *self.by])
        self.sample, self.groups = self._grouped(sample)
        self.patients = self.sample.patients["patient_id"].rle_id().to_numpy().astype(int)
        if np.bincount(self.patients).max(initial=0) < 2:
            raise PwavedbError(
                "No patient has recordings of two visits. Those of one patient need the same id."
            )
        self.when = self._timed(self.time[0]) if self.time else self._by_visit()
        self.adjusting = {}
        for v, (own, note) in adjustment.predictors(self.sample).items():
            own = missing.with_gaps(selection, self.sample, v, own) if options.impute else own
            self.adjusting[v] = own
            notes.append(note)
        self.kinds = self._kinds()
        # The adjusters of each model with imputed values, with its rows.
        self.imputed: list[tuple[Predictor, Bools]] = []

    def _grouped(self, sample: Sample) -> tuple[Sample, Predictor]:
        """A median is that of patients, however many visits each has."""
        if not self.by:
            return sample, Predictor("", np.zeros(len(sample)), ("",))
        [by], notes = self.by, self.selection.notes
        own = pl.DataFrame({"id": sample.patients["patient_id"], "group": sample.values[by]})
        group = pl.col("group").fill_nan(None)
        low, high = own.select(low=group.min().over("id"), high=group.max().over("id"))
        if varying := own.filter(low < high)["id"].n_unique():
            raise PwavedbError(
                f"{by.name} differs between the visits of {counted(varying)}. Make the groups of "
                f"one visit's value, such as {by.name}@{self.visits[0]}."
            )
        sample = replace(sample, values=sample.values | {by: low.to_numpy()})
        once = replace(sample.keep(own["id"].is_first_distinct().to_numpy()), noun="patient")
        cuts, further = self.options.cuts, self.no_sinus.group(once, by)
        once, grouping = group_patients(once, by, cuts, notes, None, further)
        limits = [number_text(by, x) for x in limits_of(by, once.values[by], cuts, [])]
        self.described_by |= {"by": by.name, "cuts": limits, "no_sinus_group": self.no_sinus.wanted}
        if refusal := about_one_group(grouping, self.options.where):
            raise PwavedbError(refusal)
        sample = sample.keep(own["id"].is_in(once.patients["patient_id"].implode()).to_numpy())
        codes = grouping.codes[sample.patients["patient_id"].rle_id().to_numpy()]
        return sample, Predictor(grouping.title, codes.astype(float), grouping.labels)

    def _by_visit(self) -> Predictor:
        if len(self.visits) > MOST_LEVELS:
            raise PwavedbError(
                f"There are {len(self.visits)} visits, and a change by visit takes {MOST_LEVELS}."
                + advice(" Fit a slope with {time}, or name some in {over}.")
            )
        codes = self.sample.patients["visit"].cast(pl.Enum(self.visits)).to_physical()
        return Predictor("Visit", codes.cast(pl.Float64).to_numpy(), self.visits)

    def _timed(self, time: Variable) -> Predictor:
        """A date counts from the patient's first, even if a filter leaves that visit out."""
        if time.kind not in ("number", "date", "flag") or not time.by_visit:
            raise PwavedbError(
                f"{time.name} is no number or date of each visit. A sheet with a row for each "
                "patient and visit loads one."
            )
        values, title = self.sample.values[time], time.label_with_unit
        if np.isnan(values).all():
            raise PwavedbError(f"None of these visits has a value of {time.name}.")
        if lacking := int(np.isnan(values).sum()):
            self.selection.notes.append(
                f"Left out: {counted(lacking, 'visit')} with no {time.called}."
            )
        if time.kind == "date":
            with self.selection.database.read() as connection:
                every = read_values(connection, self.sample.patients, [*map(time.at, self.visits)])
            values = (values - np.fmin.reduce([*every.values()])) / adjusting.DAYS_IN_A_YEAR
            title = f"Time since the first {time.label} (years)"
        return Predictor(title, values)

    @property
    def _step(self) -> str:
        """What a slope is for."""
        if not self.time or self.time[0].kind == "date":
            return "year"
        return f"unit of {self.when.name}"

    def _kinds(self) -> dict[Variable, Predictor]:
        """The kinds of recording, for each feature that they could give a course or a group."""
        contrasts = [(self.when.values, not self.time)]
        if self.by and not is_property(self.by[0]):
            contrasts.append((self.groups.values, True))
            # Such as a new device at one of two sites.
            later = (
                self.when.values > np.nanmedian(self.when.values) if self.time else self.when.values
            )
            contrasts.append((later * len(self.groups.levels) + self.groups.values, True))
        unlike = [
            each
            for each in self.selection.properties([self.sample], self.features)
            if any(
                each.differs_by(values, each.moved(self.sample.values), are_codes=are_codes)
                for values, are_codes in contrasts
            )
        ]
        who = "The visits or groups" if self.by else "The visits"
        return {
            feature: Predictor(
                f"class of {own.names}",
                own.codes.astype(float),
                tuple(map(own.label, range(own.codes.max() + 1))),
            )
            for feature, own in self.selection.kinds(who, unlike, self.features).items()
        }

    def fit(self, feature: Variable) -> Fitted:
        sample, options = self.sample, self.options
        values = sample.values[feature]
        values = along_a_line(values, self.patients) if feature.kind == "angle" else values
        usable = ~np.isnan(values + self.when.values)
        chosen, notes = adjusting.adjusters_of_model(
            self.adjusters[feature], feature, (), sample, usable
        )
        chosen = [v for v in chosen if v not in self.time and not (v.levels and v in self.by)]
        usable &= ~self._given(feature, chosen, notes)
        adjusters = [self.adjusting[variable] for variable in chosen]
        adjusters += [self.kinds[feature]] if feature in self.kinds else []
        lacking = {each.name: int((usable & ~each.available).sum()) for each in adjusters}
        if costly := [f"{name} ({count})" for name, count in lacking.items() if count]:
            notes.append(f"Visits dropped for lack of {', '.join(costly)}.")
        rows = np.all([usable, *(each.available for each in adjusters)], axis=0)
        every = Courses(values, self.patients, self.when, self.groups, adjusters)
        courses = every.among(rows)
        complete = rows & ~np.isnan(sum((each.values for each in adjusters), np.zeros(len(rows))))
        found = Fitted(feature, sample.patients.filter(rows), courses, notes, self._step)
        try:
            if obstacle := _obstacle(feature, courses, self.time):
                raise UnmeasurableError(obstacle)
            count = options.impute if options.impute and (rows & ~complete).any() else 0
            found = replace(found, model=fit_courses(courses, count))
            self.imputed += [(each, rows) for each in adjusters if count]
            if count and complete.any():
                with suppress(UnmeasurableError):
                    alone = every.among(complete)
                    found = replace(found, complete=(alone, fit_courses(alone)))
        except UnmeasurableError as error:
            notes.insert(0, f"Not fitted: {error}.")
        return found

    def _given(self, feature: Variable, adjusters: Sequence[Variable], notes: list[str]) -> Bools:
        """The visits whose value the model is told. To model those too would find a change where
        there is only regression to the mean."""
        filters = [each.variable for each in self.selection.filters]
        told = [part for v in (feature, *self.by, *adjusters, *filters) for part in v.parts]
        own = {(v.source, v.stored) for v in feature.parts if v.by_visit and v.stored}
        fixed = {v.visit for v in told if (v.source, v.stored) in own}
        if visits := [visit for visit in self.visits if visit in fixed]:
            notes.append(
                f"Visit {' and '.join(visits)} is left out, as its value adjusts, groups, selects "
                "or is part of the others."
            )
        return self.sample.patients["visit"].is_in(visits).to_numpy()


def _features(selection: Selection, options: MixedOptions) -> list[Variable]:
    if options.features:
        return selection.features(options.features, options.leads)
    numbers = [v for v in selection.features(["clinical"], options.leads) if not v.levels]
    first: dict[str, Variable] = {}
    for variable in sorted(numbers, key=lambda v: (v.lead != ALL_LEADS, v.lead != "II")):
        first.setdefault(variable.feature, variable)
    return [v for v in numbers if options.leads or v == first[v.feature]]


def _obstacle(feature: Variable, courses: Courses, time: Sequence[Variable]) -> str:
    if feature.levels or feature.kind == "date":
        return (
            "a linear model needs a number. `pwavedb stats compare --paired` compares yes or no "
            "between two visits"
        )
    if not feature.by_visit:
        return "it is the same at every visit"
    if feature in time:
        return "it is the time"
    if not len(courses.values):
        return "no visit has all its values"
    moments = np.unique([courses.patients, courses.when.values], axis=1)
    if time and len(courses.values) > moments.shape[1] == courses.patients.max() + 1:
        return "the time is the same at all visits of each patient"
    return ""


def _adjustment(fitted: Sequence[Fitted]) -> str:
    """Say what all models are adjusted for, and note with each what it has besides."""
    names = [[each.name for each in own.courses.adjusters] for own in fitted]
    common = [name for own in names[:1] for name in own if all(name in other for other in names)]
    sentences = [f" It was adjusted for {', '.join(common)}."] if common else []
    for each, own in zip(fitted, names, strict=True):
        if besides := [name for name in own if name not in common]:
            each.notes.append(f"Adjusted for {', '.join(besides)}.")
            sentences.append(" The table's notes name the further adjusters of single features.")
    return "".join(dict.fromkeys(sentences))


def fit_models(selection: Selection, options: MixedOptions) -> MixedModels:
    run, notes = _Run(selection, options), selection.notes
    models = [run.fit(feature) for feature in run.features]
    fitted = [each for each in models if each.model]
    adjusted = _adjustment(fitted)
    table, display = course_tables(models, with_adjusters=options.terms)
    terms = f"a slope over {run.when.name}" if run.time else f"the visit ({', '.join(run.visits)})"
    if run.by:
        terms += f", {run.groups.name} and their interaction"
    model = (
        "A linear mixed model with a random intercept for each patient was fitted for each feature "
        f"by REML, with {terms} as fixed effects.{adjusted}"
    )
    methods, cited, further = [model, INFERENCE, ROBUST, FAMILIES], list(REFERENCES), []
    if any(each.feature.kind == "angle" for each in fitted):
        methods.append("An angle changes the short way round.")
    if options.impute and run.imputed:
        methods += [missing.methods(options.impute), IMPUTED]
        cited += missing.REFERENCES
        counts = missing.imputed_table(run.imputed)
        further.append(replace(counts, title=f"{counts.title}, counted in visits"))
    elif options.impute:
        notes.append(f"No model has an imputed value. {missing.NEVER_IMPUTED}")
    if any(each.variable.by_visit for each in selection.filters):
        notes.append("A filter on a value that varies chooses visits, and not patients.")
    if table["note"].str.contains(TOO_FEW, literal=True).any() and not run.time:
        notes.append(advice("If the baseline has too few patients, name another first in {over}."))
    notes += methods if fitted else ["No model could be fitted; each row's note says why."]
    return MixedModels(
        title="Mixed models",
        table=table,
        display=display,
        further=further,
        variables=run.features,
        methods=[*run.no_sinus.methods, *methods] if fitted else [],
        references=cited if fitted else [],
        models=models,
        described_by=run.described_by,
    )


STATISTIC = Statistic(MixedOptions, fit_models, figures=("courses",), tables=("means", "imputed"))
