"""Derive one risk model of several predictors, and freeze it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Annotated, Any

import numpy as np
import polars as pl
from scipy.special import chdtrc

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.errors import UnmeasurableError
from pwavedb.analysis.statistics import risk_models
from pwavedb.analysis.statistics.design import Predictor
from pwavedb.analysis.statistics.effects import ALPHA, LEAST_PATIENTS, Z_95
from pwavedb.analysis.statistics.risk_models import Correction, Derived, Recipe, Term
from pwavedb.analysis.statistics.survival import EVENT
from pwavedb.analysis.statistics.validation import Course
from pwavedb.platform.errors import NothingChosenError, PwavedbError, UsageError
from pwavedb.platform.statistics import missing, provenance
from pwavedb.platform.statistics.adjusters import CODE_NAMES, find_references, is_confounded
from pwavedb.platform.statistics.frozen import (
    Derivation,
    Described,
    Endpoint,
    RiskModel,
    check_target,
    save_model,
)
from pwavedb.platform.statistics.grouping import MOST_LEVELS, are_codes, as_categories
from pwavedb.platform.statistics.logit import Event, Outcome
from pwavedb.platform.statistics.model_figures import spline_figure
from pwavedb.platform.statistics.model_tables import (
    HAZARD_RATIO,
    ODDS_RATIO,
    Measure,
)
from pwavedb.platform.statistics.options import Option, Options, Pairs
from pwavedb.platform.statistics.result import Drawing, Result
from pwavedb.platform.statistics.risk_cohort import (
    GRAF,
    Cohort,
    Show,
    as_term,
    in_a_row,
    load_cohort,
    parts_of,
    predicted_risks,
)
from pwavedb.platform.statistics.risk_figures import calibration_figure, drawn_range
from pwavedb.platform.statistics.risk_tables import (
    equation_table,
    performance_table,
    sample_size_table,
    terms_and_places,
    terms_display,
    terms_table,
)
from pwavedb.platform.statistics.statistic import Selection, Statistic
from pwavedb.platform.statistics.survival import Competing, LastContact, Start
from pwavedb.platform.statistics.variables import Variable, find_level
from pwavedb.platform.wording import (
    advice,
    counted,
    fixed,
    listed,
    p_words,
)

# With fewer, no correction for optimism can be trusted either.
LEAST_EVENTS, EVENTS_FOR_EACH_COEFFICIENT = 10, 2
LEAST_BOOTSTRAPS, MOST_BOOTSTRAPS = 20, 2000
EFFECTS = {
    "logistic": ODDS_RATIO,
    "Cox": HAZARD_RATIO,
    "Fine-Gray": Measure("subdistribution_hazard_ratio", "SHR", "Subdistribution hazard of"),
}
HARRELL = (
    "Harrell FE, Lee KL, Mark DB. Multivariable prognostic models: issues in developing models, "
    "evaluating assumptions and adequacy, and measuring and reducing errors. Stat Med "
    "1996;15:361-87."
)
NOMA = (
    "Noma H, et al. Confidence intervals of prediction accuracy measures for multivariable "
    "prediction models based on the bootstrap-based optimism correction methods. Stat Med "
    "2021;40:5691-701."
)
RILEY = (
    "Riley RD, et al. Minimum sample size for developing a multivariable prediction model: part II "
    "- binary and time-to-event outcomes. Stat Med 2019;38:1276-96."
)
VAN_HOUWELINGEN = (
    "van Houwelingen JC, le Cessie S. Predictive value of statistical models. Stat Med "
    "1990;9:1303-25."
)
FINE_AND_GRAY = (
    "Fine JP, Gray RJ. A proportional hazards model for the subdistribution of a competing risk. "
    "J Am Stat Assoc 1999;94:496-509."
)


@dataclass(frozen=True)
class RiskOptions(Options):
    """Fit one logistic model of several predictors, or with --time and --horizon a Cox model.

    It gives the equation, the performance corrected for optimism, and whether the sample is large
    enough. --save freezes the model for `stats validate`.
    """

    command = "risk"

    outcome: Outcome
    event: Event
    predictors: Annotated[
        Sequence[str],
        Option(
            "A covariate, or a feature in one lead.",
            flag="predictor",
            control="Predictors",
            widget="variables",
            empty="Choose them before you see any result",
        ),
    ] = ()
    _: KW_ONLY
    time: Annotated[
        str | None,
        Option(
            "The time to the event or last contact: a number, or a date with --start.",
            control="Time",
            widget="optional time",
        ),
    ] = None
    start: Start = None
    horizon: Annotated[
        float | None,
        Option(
            "Predict the risk by this time. With dates, in days.",
            "TIME",
            control="Horizon",
            widget="with time",
        ),
    ] = None
    last_contact: LastContact = None
    competing: Competing = ()
    splines: Annotated[
        Sequence[str],
        Option(
            "Let this predictor's effect bend, as a restricted cubic spline.",
            flag="spline",
            control="Splines for",
            widget="some numbers",
            of="predictors",
            empty="None",
        ),
    ] = ()
    knots: Annotated[
        int, Option("The knots of a spline: 3, 4 or 5.", "N", control="Knots", rare=True)
    ] = 4
    linear: Annotated[
        Sequence[str],
        Option(
            "Give this predictor one slope, although it looks like a code.",
            control="One slope for",
            widget="some numbers",
            of="predictors",
            empty="None",
            rare=True,
        ),
    ] = ()
    reference: Annotated[
        Pairs,
        Option(
            "A predictor's reference level; by default its commonest.",
            "NAME=LEVEL",
            widget="references",
            of="predictors",
        ),
    ] = ()
    shrink: Annotated[
        bool,
        Option(
            "Shrink the coefficients by one factor, against overfitting.",
            control="Shrink the coefficients",
        ),
    ] = False
    impute: missing.Impute = None
    bootstraps: Annotated[
        int, Option("The resamples that measure optimism.", "N", control="Resamples", rare=True)
    ] = 200
    seed: Annotated[int, Option("The random seed.", "N")] = 0
    save: Annotated[str | None, Option("Write the model to this file.", "FILE.json")] = None
    show: Show = "summary"

    def check(self) -> None:
        missing.check_imputations(self.impute)
        if not (self.predictors or self.splines or self.linear):
            raise NothingChosenError(
                "A model needs one or more predictors." + advice(" Name them with {predictor}.")
            )
        if self.time is not None and self.horizon is None:
            raise UsageError(
                "A time needs a horizon, by which the risk is predicted."
                + advice(" Give it with {horizon}.")
            )
        timed = self.horizon is not None or self.start or self.last_contact or self.competing
        if self.time is None and timed:
            raise UsageError(
                "A horizon, a start, a last contact and competing events need a time."
                + advice(" Name it with {time}.")
            )
        if self.horizon is not None and not 0 < self.horizon < np.inf:
            raise UsageError("The horizon must lie after 0.")
        if self.knots not in risk_models.KNOTS:
            raise UsageError(f"A spline takes 3, 4 or 5 knots, not {self.knots}.")
        if self.bootstraps not in range(LEAST_BOOTSTRAPS, MOST_BOOTSTRAPS + 1):
            raise UsageError(
                f"The resamples must number from {LEAST_BOOTSTRAPS} to {MOST_BOOTSTRAPS:,}."
            )
        if self.seed < 0:
            raise UsageError("The seed must not be negative.")

    def groups(self) -> dict[str, Any]:
        return {"by": self.outcome, "event": self.event}


@dataclass(frozen=True, repr=False, kw_only=True)
class Risk(Result):
    """`model` is what is saved, and `risks` has each patient's. No report holds either."""

    model: RiskModel
    performance: pl.DataFrame
    sample_size: pl.DataFrame
    risks: pl.DataFrame
    figures: list[Drawing]

    def drawings(self) -> list[Drawing]:
        return self.figures

    def downloads(self) -> dict[str, pl.DataFrame | str]:
        return {"Risk model": str(self.model), "Predicted risks": self.risks}


def derive_model(selection: Selection, options: RiskOptions) -> Risk:
    if options.save is not None:
        check_target(options.save)
    named = options.predictors, options.splines, options.linear
    plain, bending, straight = ([*map(selection.variable, names)] for names in named)
    variables = list(dict.fromkeys([*plain, *bending, *straight]))
    own = options.outcome, options.event, options.time, options.horizon
    endpoint = Endpoint(*own, options.start, options.last_contact, tuple(options.competing))
    cohort = load_cohort(selection, endpoint, variables, impute=bool(options.impute))
    course, sample = cohort.course, cohort.sample
    if beyond := cohort.beyond_follow_up():
        raise PwavedbError(f"{beyond} Choose another, in the unit of the time.")
    described = {
        v.name: provenance.describe(v, sample.values[v])
        for v in parts_of([*variables, *cohort.outcomes])
    }
    predictors = _predictors(selection, options, cohort, described, bending, straight)
    recipe = Recipe({variable.name: options.knots for variable in bending}, options.shrink)
    _check_events(
        course, sum(len(p.levels[1:]) or recipe.splines.get(p.name, 2) - 1 for p in predictors)
    )
    imputed = cohort.completed(predictors, options.impute, options.seed, selection.notes)
    try:
        derived = risk_models.derive(imputed, course, recipe)
    except UnmeasurableError as error:
        raise PwavedbError(
            f"No model can be fitted: {error}. Take fewer or other predictors, or more patients."
        ) from None
    correction = risk_models.correct_for_optimism(
        predictors, imputed, course, recipe, derived.equation, options.bootstraps, options.seed
    )
    imputations = len(imputed) if len(imputed) > 1 else None
    model = _frozen(selection, cohort, described, predictors, derived, correction, imputations)
    kind = "Fine-Gray" if cohort.competing else "Cox" if cohort.clock else "logistic"
    effect = EFFECTS[kind]
    table = terms_table(derived, variables, course)
    further = [
        equation_table(model.equation, variables, cohort.words),
        performance := performance_table(correction, course, options.bootstraps, selection.notes),
        sample_size := sample_size_table(derived, course, selection, shrunk=options.shrink),
    ]
    if imputations:
        table = _beside_complete_cases(
            table, predictors, variables, course, recipe, selection.notes
        )
        further.append(cohort.imputed_table())
    methods, references = _methods(options, kind, cohort, derived, imputations)
    selection.notes.extend([*_remarks(derived, variables, effect, options), *methods])
    risks = selection.marked(predicted_risks(model, cohort.everyone, variables))
    if options.save is not None:
        save_model(model, options.save, selection.database.path)
    return Risk(
        title=f"A {kind} model of {cohort.words}",
        table=table,
        display=terms_display(table, variables, effect, shrunk=options.shrink),
        further=further,
        listing=risks if options.show == "risks" else None,
        variables=variables,
        methods=methods,
        references=references,
        model=model,
        performance=performance.table,
        sample_size=sample_size.table,
        risks=risks,
        figures=_drawings(derived, imputed, cohort, effect),
    )


def _predictors(
    selection: Selection,
    options: RiskOptions,
    cohort: Cohort,
    described: dict[str, Described],
    bending: Sequence[Variable],
    straight: Sequence[Variable],
) -> list[Predictor]:
    """Numbers, or categories whose first level is the reference."""
    references = find_references(selection.catalogue, options.reference, selection.notes)
    for variable in references.keys() - cohort.predictors.keys():
        raise PwavedbError(f"{variable.name} has a reference level but is no predictor.")
    predictors = []
    for variable, own in cohort.predictors.items():
        known = own.values[~np.isnan(own.values)]
        if len(np.unique(known)) < 2:
            raise PwavedbError(
                f"{variable.name} is the same in all patients, and predicts nothing."
            )
        as_number = variable in (*bending, *straight)
        if as_number and (variable.levels or variable in references):
            raise PwavedbError(f"{variable.name} has categories, which take no slope or spline.")
        term = Term(variable.name)
        if not as_number and (
            variable.levels
            or variable in references
            or _is_a_code(variable, known, selection.notes)
        ):
            term = Term(variable.name, _levels(variable, own.values, references, cohort.course))
        predictors.append(as_term(term, described[variable.name], variable, own.values))
    return predictors


def _is_a_code(variable: Variable, known: Floats, notes: list[str]) -> bool:
    """As with an adjuster, a few whole numbers may be sites or grades. Categories suit both."""
    distinct, slope = np.unique(known), advice(" {linear} makes it a slope.")
    bare = variable.source == "covariate" and variable.kind == "number" and not variable.unit
    if not bare or len(distinct) < 3 or (distinct % 1).any():
        return False
    if are_codes(known):
        notes.append(f"The {len(distinct)} values of {variable.called} count as categories.{slope}")
    elif CODE_NAMES.search(variable.name):
        categories = advice(" {categorical} makes it a category.")
        raise PwavedbError(f"The whole numbers of {variable.name} may be codes.{categories}{slope}")
    return are_codes(known)


def _levels(
    variable: Variable, values: Floats, references: dict[Variable, str], course: Course
) -> tuple[str, ...]:
    coded, codes = as_categories(variable, values)
    if len(coded.levels) > MOST_LEVELS:
        raise PwavedbError(
            f"{variable.name} has {len(coded.levels)} levels; a model takes up to {MOST_LEVELS}."
        )
    sizes = []
    for code, level in enumerate(coded.levels):
        own = course.status[codes == code]
        sizes.append(len(own))
        events = int((own == EVENT).sum())
        if len(own) < LEAST_PATIENTS or not events or (events == len(own) and not course.horizon):
            raise PwavedbError(
                f"The risk at {variable.name} = {level} cannot be estimated from "
                f"{counted(events, 'event')} in {counted(len(own))}. Leave this predictor out."
                + advice(" {derive} can merge levels.")
                + advice(" {where} can leave out those patients.")
            )
    first = 0 if coded.kind == "flag" else int(np.argmax(sizes))
    if variable in references:
        first = find_level(coded, references[variable])
    return tuple(dict.fromkeys([coded.stored_levels[first], *coded.stored_levels]))


def _check_events(course: Course, size: int) -> None:
    others = len(course) - course.events
    rarer = course.events if course.horizon else min(course.events, others)
    if rarer < (least := max(LEAST_EVENTS, EVENTS_FOR_EACH_COEFFICIENT * size)):
        which = "events" if rarer == course.events else "patients without the event"
        raise PwavedbError(
            f"There are too few {which}: {rarer}, where a model of {counted(size, 'coefficient')} "
            f"needs {least} at the very least. It takes more patients, or fewer predictors."
        )


def _frozen(
    selection: Selection,
    cohort: Cohort,
    described: dict[str, Described],
    predictors: Sequence[Predictor],
    derived: Derived,
    correction: Correction,
    imputations: int | None,
) -> RiskModel:
    sample, options, variables = cohort.sample, selection.options, [*cohort.predictors]
    shares = {
        each.name: replace(described[each.name], percents=provenance.percents(each))
        for each in predictors
    }
    cohorts = tuple(sorted(set(sample.patients["cohort"])))
    parts = parts_of([*variables, *cohort.outcomes])
    covariates = tuple(dict.fromkeys(name for part in parts for name in part.stored_names))
    derivation = Derivation(
        cohorts,
        options.visit,
        tuple(options.where),
        selection.catalogue.simulated,
        len(sample),
        cohort.course.events,
        imputations,
        derived.shrinkage,
        correction.apparent["brier"].estimate,
        covariates,
        *provenance.checksums(selection.database, cohorts, covariates),
    )
    measurement = provenance.measurement(selection, sample, [*variables, *cohort.outcomes])
    return RiskModel(cohort.endpoint, derived.equation, described | shares, measurement, derivation)


def _beside_complete_cases(
    table: pl.DataFrame,
    predictors: Sequence[Predictor],
    variables: Sequence[Variable],
    course: Course,
    recipe: Recipe,
    notes: list[str],
) -> pl.DataFrame:
    complete = ~np.isnan(np.sum([each.values for each in predictors], axis=0))
    theirs, columns = course.among(complete), ["unshrunk_ratio", "ci_low", "ci_high", "p"]
    own = table[columns].clear(table.height)
    notes.append(f"The complete cases are {counted(len(theirs))}, with {theirs.events:,} events.")
    with suppress(UnmeasurableError, PwavedbError):
        _check_events(theirs, table["p"].count())
        cases = [[each.among(complete) for each in predictors]]
        derived = risk_models.derive(cases, theirs, replace(recipe, shrink=False))
        own = terms_table(derived, variables, theirs)[columns]
    return table.hstack(own.rename(lambda name: f"complete_{name.removeprefix('unshrunk_')}"))


def _remarks(
    derived: Derived, variables: Sequence[Variable], effect: Measure, options: RiskOptions
) -> Iterator[str]:
    size = len(derived.unshrunk.coefficients)
    p = p_words("p", float(chdtrc(size, derived.chi_squared)))
    ratio = fixed(derived.chi_squared, 1)
    yield f"The likelihood-ratio χ² is {ratio} for {counted(size, 'coefficient')}, {p}."
    if (proportional := derived.p_proportional()) is not None:
        doubt = (
            " The effects may change over time, and the risks be off."
            if proportional < ALPHA
            else ""
        )
        yield f"Test of proportional hazards: {p_words('p', proportional)}.{doubt}"
    if options.shrink:
        yield f"The coefficients are shrunk. The {effect.name}s, intervals and p are not."
    if any(term.levels for term in derived.equation.terms):
        yield "In the equation, a bracket is 1 where it holds, and otherwise 0."
    if confounded := [v.called for v in variables if is_confounded(v)]:
        yield (
            f"Noise and P size move {listed(confounded)}, and the model is not adjusted for them "
            "unless they are predictors. It may fail in recordings of another quality."
        )


def _methods(
    options: RiskOptions, kind: str, cohort: Cohort, derived: Derived, imputations: int | None
) -> tuple[list[str], list[str]]:
    names = [variable.called for variable in cohort.predictors]
    bending = [n for n, term in zip(names, derived.equation.terms, strict=True) if term.knots]
    methods = [
        f"A {kind} model of {cohort.words} was fitted on {counted(len(cohort.course))}"
        f"{'' if imputations else ' with complete data'}, of whom {cohort.course.events:,} had the "
        f"event. The predictors were {in_a_row(names)}, with no selection among them."
    ]
    references, repeated = [HARRELL, NOMA, RILEY], ["the fit"]
    if cohort.competing:
        methods.append(
            f"The competing events were {' and '.join(c.words for c in cohort.competing)}."
        )
        references.append(FINE_AND_GRAY)
    if bending:
        quantiles = ", ".join(f"{100 * each:g}" for each in risk_models.KNOTS[options.knots])
        methods.append(
            f"Restricted cubic splines of {in_a_row(bending)} had knots at the percentiles "
            f"{quantiles}."
        )
        repeated.insert(0, "the choice of knots")
    if imputations:
        methods.append(missing.methods(imputations, survival=cohort.clock is not None))
        references += missing.REFERENCES
        repeated.insert(0, "the imputation")
    if options.shrink:
        methods.append(
            f"The coefficients were shrunk by the heuristic factor {derived.shrinkage:.3f}, and "
            f"the {'baseline risk' if cohort.clock else 'intercept'} was estimated again."
        )
        references.append(VAN_HOUWELINGEN)
        repeated.append("the shrinkage")
    methods += [
        f"Performance was corrected for optimism with {options.bootstraps:,} bootstrap resamples "
        f"(seed {options.seed}), each of which repeated {in_a_row(repeated)}. Its intervals are "
        "the apparent ones, moved by the optimism and widened by its error.",
        *cohort.methods(),
        "The sample size was held against Riley's criteria, with the model's own adjusted R².",
    ]
    return methods, references + ([GRAF] if cohort.clock else [])


def _drawings(
    derived: Derived, imputed: Sequence[Sequence[Predictor]], cohort: Cohort, effect: Measure
) -> list[Drawing]:
    equation, found = derived.equation, derived.unshrunk
    scores = np.array([equation.scores(own) for own in imputed])
    title = f"Apparent calibration for {cohort.words}"
    draw = partial(calibration_figure, {"": (equation, scores)}, cohort.course, title)
    drawings = [Drawing("calibration", draw)]
    for (term, columns), variable, own in zip(
        terms_and_places(equation), cohort.predictors, imputed[0], strict=True
    ):
        if term.knots:
            at = drawn_range(own.values)
            change = term.columns(at) - term.columns(np.quantile(own.values, [0.5]))
            effects = found.of(change @ np.eye(len(found.coefficients))[columns])
            centre, radius = effects.coefficients, Z_95 * np.sqrt(effects.covariance.diagonal())
            curve = np.array([at, centre, centre - radius, centre + radius])
            draw = partial(spline_figure, variable, curve, effect, cohort.event.words)
            drawings.append(Drawing("spline", draw, variable.label))
    return drawings


STATISTIC = Statistic(
    RiskOptions,
    derive_model,
    figures=("calibration", "spline"),
    tables=("equation", "performance", "sample-size", "imputed"),
)
