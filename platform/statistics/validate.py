"""Apply frozen risk models to other patients, and hold them against each other."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.statistics.design import Predictor
from pwavedb.analysis.statistics.effects import LEAST_EVENTS, Inference
from pwavedb.analysis.statistics.validation import (
    SCALES,
    Course,
    Estimate,
    interval,
    net_benefit,
)
from pwavedb.platform.errors import NothingChosenError, PwavedbError, UsageError
from pwavedb.platform.statistics import missing, provenance
from pwavedb.platform.statistics.conditions import condition
from pwavedb.platform.statistics.figure import Figure
from pwavedb.platform.statistics.frozen import Endpoint, RiskModel, file_name, read_model
from pwavedb.platform.statistics.grouping import as_categories
from pwavedb.platform.statistics.options import Option, Options, Pairs
from pwavedb.platform.statistics.result import Drawing, FurtherTable, Result
from pwavedb.platform.statistics.risk_cohort import (
    GRAF,
    MEASURES,
    Cohort,
    Show,
    as_term,
    in_a_row,
    level_called,
    limits,
    load_cohort,
    measure_text,
    parts_of,
    predicted_risks,
)
from pwavedb.platform.statistics.risk_figures import (
    CURVE_POINTS,
    DRAWN,
    TREAT_ALL,
    calibration_figure,
    decision_figure,
)
from pwavedb.platform.statistics.sample import Sample
from pwavedb.platform.statistics.statistic import Selection, Statistic
from pwavedb.platform.statistics.survival import round_times
from pwavedb.platform.statistics.variables import Variable
from pwavedb.platform.wording import (
    MINUS,
    advice,
    counted,
    fixed,
    listed,
    one_of,
    p_text,
    significant,
    with_range,
    with_unit,
)

MOST_MODELS = 5
# Collins et al. 2016 ask for 100 events. With under 10, no interval can be trusted.
ENOUGH_EVENTS, EVENTS_FOR_INTERVALS = 100, 10
OF_ALL_FOLLOW_UP = ("c_index", "calibration_slope", "expected")
HIGHEST_THRESHOLD = 0.9
VICKERS = (
    "Vickers AJ, Elkin EB. Decision curve analysis: a novel method for evaluating prediction "
    "models. Med Decis Making 2006;26:565-74."
)
READING = (
    "A calibration slope under 1 means that the predicted risks are too extreme, and observed over "
    "expected under 1 that they are too high. A lower Brier score is better."
)


@dataclass(frozen=True)
class ValidateOptions(Options):
    """Apply a saved risk model, unchanged, to other patients. Given several, compare them.

    The outcome, the time and the horizon are the model's.
    """

    command = "validate"

    models: Annotated[
        Sequence[str],
        Option(
            "A model that `stats risk` saved. Later ones are held against the first.",
            "FILE.json",
            flag="model",
            control="Risk models",
            widget="files",
        ),
    ] = ()
    _: KW_ONLY
    use: Annotated[
        Pairs,
        Option(
            "This study's name for a variable of the model, such as 'age=age_years'.",
            "MODEL=NAME",
            control="Other names here",
            widget="lines",
            rare=True,
        ),
    ] = ()
    event: Annotated[
        str | None,
        Option(
            "The outcome's value that is the event, if it is written otherwise here.",
            "VALUE",
            control="The event here",
            widget="lines",
            empty="the model's",
            rare=True,
        ),
    ] = None
    competing: Annotated[
        Sequence[str],
        Option(
            "The same for an event that competes with it.",
            "VALUE",
            control="The competing events here",
            widget="lines",
            empty="the model's",
            rare=True,
        ),
    ] = ()
    same_unit: Annotated[
        Sequence[str],
        Option(
            "This variable has the model's unit and meaning, although it seems not to.",
            control="In the model's unit",
            widget="variables",
            empty="None",
            rare=True,
        ),
    ] = ()
    thresholds: Annotated[
        Sequence[float | str],
        Option(
            "Give the net benefit of acting from this risk upwards, such as 0.1.",
            "RISK",
            flag="threshold",
            control="Thresholds of risk",
            widget="lines",
            empty="automatic",
            rare=True,
        ),
    ] = ()
    impute: missing.Impute = None
    allow_fitted: Annotated[
        bool,
        Option(
            "Take patients whom a model was fitted on. That is no validation.",
            control="Take patients whom a model was fitted on",
            rare=True,
        ),
    ] = False
    show: Show = "summary"

    def check(self) -> None:
        missing.check_imputations(self.impute)
        if not self.models:
            raise NothingChosenError(
                "A validation takes a saved risk model." + advice(" Give it with {model}.")
            )
        if len(self.models) > MOST_MODELS:
            raise UsageError(f"A validation compares up to {MOST_MODELS} models.")
        for text in self.thresholds:
            try:
                possible = 0 < float(text) < 1
            except ValueError:
                possible = False
            if not possible:
                raise UsageError(f"A threshold is a risk between 0 and 1, not {text!r}.")

    def words(self) -> Iterator[str]:
        """A model that came as its text is named as its file."""
        return Options.words(replace(self, models=[*map(file_name, self.models)]))


@dataclass(frozen=True, repr=False, kw_only=True)
class Validation(Result):
    """`risks` has each patient's, by each model. No report holds them."""

    risks: pl.DataFrame
    net_benefit: pl.DataFrame = field(default_factory=pl.DataFrame)
    figures: list[Drawing] = field(default_factory=list)
    described_by: dict[str, Any] = field(default_factory=dict)

    def drawings(self) -> list[Drawing]:
        return self.figures

    def downloads(self) -> dict[str, pl.DataFrame | str]:
        return {"Predicted risks": self.risks}

    def table1_groups(self) -> dict[str, Any]:
        return self.described_by


@dataclass(frozen=True)
class Applied:
    """A model, and the `variables` of this study that stand for its terms."""

    name: str
    model: RiskModel
    variables: list[Variable]

    def predictors(self, values: Mapping[Variable, Floats]) -> list[Predictor]:
        pairs = zip(self.model.equation.terms, self.variables, strict=True)
        return [as_term(term, self.model.variables[term.name], v, values[v]) for term, v in pairs]


def validate_models(selection: Selection, options: ValidateOptions) -> Validation:
    models = _read(options.models)
    names = _names_here(options.use, models)
    applied = [
        Applied(name, own, [_find(selection, own, names, t.name) for t in own.equation.terms])
        for name, own in models.items()
    ]
    variables = list(dict.fromkeys(v for each in applied for v in each.variables))
    if options.show == "risks":
        return _only_predicted(selection, options, applied, variables, names)
    endpoint = _endpoint(selection, options, applied, names)
    cohort = load_cohort(selection, endpoint, variables, impute=bool(options.impute))
    sample, course = cohort.sample, cohort.course
    for each in applied:
        _check_variables(selection, options, each, cohort.everyone, sample, names)
        _check_patients(selection, options, each, cohort, names)
    _check_events(selection, course)
    sets = cohort.completed([*cohort.predictors.values()], options.impute, 0, selection.notes)
    imputed = [{v: each.values for v, each in zip(variables, own, strict=True)} for own in sets]
    table = _measures(applied, imputed, course, cohort.beyond_follow_up())
    further = [_case_mix(applied, sample)]
    methods = _methods(applied, cohort, len(sets))
    references = [GRAF] if cohort.clock else []
    if len(sets) > 1:
        table = _beside_complete_cases(table, applied, cohort)
        further.append(cohort.imputed_table())
        references += missing.REFERENCES
    figures, benefits = list[Drawing](), pl.DataFrame()
    if not cohort.beyond_follow_up():
        figures, listed_benefits = _at_the_horizon(applied, imputed, cohort, options.thresholds)
        further.insert(0, listed_benefits)
        benefits = listed_benefits.table
        methods.append("Clinical usefulness was judged by the net benefit, in a decision curve.")
        references.append(VICKERS)
    selection.notes.extend([READING, *methods])
    return Validation(
        title=f"Validation of the risk of {cohort.words}",
        table=table,
        display=_display(table, [each.name for each in applied]),
        further=further,
        variables=variables,
        methods=methods,
        references=references,
        risks=_risks(selection, applied, cohort.everyone),
        net_benefit=benefits,
        figures=figures,
        described_by={"by": endpoint.outcome, "event": endpoint.event},
    )


def _read(given: Sequence[str]) -> dict[str, RiskModel]:
    """Each under the name of its file, without folder and extension."""
    names = [Path(file_name(each)).stem for each in given]
    if len({*names, TREAT_ALL}) <= len(names):
        names = [f"{name} {number}" for number, name in enumerate(names, 1)]
    return dict(zip(names, map(read_model, given), strict=True))


def _names_here(use: Pairs, models: Mapping[str, RiskModel]) -> dict[str, str]:
    known = tuple(dict.fromkeys(name for model in models.values() for name in model.variables))
    names = {}
    for text in use:
        # Either name may contain the sign.
        theirs = max((n for n in known if text.startswith(f"{n}=")), key=len, default="")
        theirs = theirs or text.partition("=")[0]
        if not (ours := text[len(theirs) + 1 :].strip()):
            raise UsageError(f"{text!r} needs the form MODEL=NAME, such as 'age=age_years'.")
        names[one_of(theirs.strip(), known, "variable of the model called")] = ours
    return names


def _find(selection: Selection, model: RiskModel, names: Mapping[str, str], name: str) -> Variable:
    try:
        return selection.variable(names.get(name, name))
    except PwavedbError as error:
        formula = model.variables[name].formula
        derived = f" For the model it was derived as {formula}." if formula else ""
        raise PwavedbError(
            f"The model needs {name}. {error}{derived}"
            + advice(" If it has another name here, give that with {use}.")
            + advice(" {derive} can make it from others.")
        ) from None


def _endpoint(
    selection: Selection,
    options: ValidateOptions,
    applied: Sequence[Applied],
    names: Mapping[str, str],
) -> Endpoint:
    """The models' own, in this study's names."""

    def here(model: RiskModel) -> Endpoint:
        then, find = model.endpoint, partial(_find, selection, model, names)
        own = Endpoint(find(then.outcome).name, options.event or then.event)
        if then.time is None:
            return own
        time, last = find(then.time), then.last_contact
        # This study may have one column of times, where the model's had several.
        start = find(then.start).name if then.start and time.kind == "date" else None
        last = (
            find(last).name if last and selection.catalogue.knows(names.get(last, last)) else None
        )
        competing = tuple(options.competing) or then.competing
        return Endpoint(own.outcome, own.event, time.name, then.horizon, start, last, competing)

    first, *others = (here(each.model) for each in applied)
    for each, other in zip(applied[1:], others, strict=True):
        if other != first or bool(each.model.endpoint.competing) != bool(first.competing):
            raise PwavedbError(
                f"{applied[0].name} predicts {_words(first)}, and {each.name} {_words(other)}. "
                "Only models of the same outcome and horizon can be compared."
            )
    if options.competing and not applied[0].model.endpoint.competing:
        raise PwavedbError("The model knows no competing event. Fit it again with one.")
    return first


def _words(endpoint: Endpoint) -> str:
    by = f" by {endpoint.time} {endpoint.horizon:g}" if endpoint.time else ""
    against = f", against {listed(endpoint.competing)}" if endpoint.competing else ""
    return f"{condition(endpoint.outcome, '=', endpoint.event)}{by}{against}"


def _check_variables(
    selection: Selection,
    options: ValidateOptions,
    applied: Applied,
    everyone: Sample,
    used: Sample,
    names: Mapping[str, str],
) -> None:
    """Refuse whatever would put other numbers into the equation than it was made for."""
    model, loaded = applied.model, {variable.name: variable for variable in everyone.values}
    # One that is not loaded is not needed here: what was derived from it is made in another way.
    here = {
        name: loaded[variable.name]
        for name in model.variables
        if selection.catalogue.knows(names.get(name, name))
        and (variable := selection.variable(names.get(name, name))).name in loaded
    }
    trusted = {selection.variable(name).name for name in options.same_unit}
    unstated = []
    for name, variable in here.items():
        then = model.variables[name]
        why = provenance.other_meaning(
            variable,
            everyone.values[variable],
            replace(then, formula=None) if name in names else then,
            is_time=name in (model.endpoint.time, model.endpoint.last_contact),
        )
        if why and variable.name not in trusted:
            raise PwavedbError(
                f"{applied.name} cannot be applied. {why}"
                + advice(" {derive} and {use} put a converted variable in its place.")
                + advice(" If it is the same after all, say so with {same_unit}.")
            )
        if then.mean is not None and not (then.features or (then.unit and variable.unit)):
            unstated.append(variable.called)
        if (features := provenance.feature_names(variable)) != then.features:
            sources = (listed(own) or "no feature" for own in (features, then.features))
            why = "{} rests on {}, and for the model on {}.".format(variable.name, *sources)
            _unless_mixed(selection, applied, why + advice(" {use} names another variable."))
    if unstated:
        selection.notes.append(
            f"A study states no unit for {in_a_row(unstated)}. The model's is taken to hold here."
        )
    for why in provenance.other_measurement(selection, used, [*here.values()], model.measurement):
        _unless_mixed(selection, applied, why)
    for variable, coded in zip(applied.variables, applied.predictors(used.values), strict=True):
        values = used.values[variable]
        if (unseen := np.isnan(coded.values) & ~np.isnan(values)).any():
            levels = as_categories(replace(variable, kind="category"), values[unseen])[0].levels
            raise PwavedbError(
                f"{variable.name} is {listed(levels)} for {counted(int(unseen.sum()))}, and "
                f"{applied.name} knows only the levels {listed(coded.levels)}."
                + advice(" {where} can leave those patients out.")
                + advice(" {derive} and {use} put a recoded variable in its place.")
            )
    if model.derivation.simulated and not selection.catalogue.simulated:
        selection.cautions.append(f"{applied.name} was fitted on simulated patients.")


def _unless_mixed(selection: Selection, applied: Applied, why: str) -> None:
    text = f"The features were measured in another way than for {applied.name}. {why}"
    if not selection.options.allow_mixed:
        raise PwavedbError(text + advice(" {allow_mixed} applies the model all the same."))
    selection.cautions.append(text)


def _check_patients(
    selection: Selection,
    options: ValidateOptions,
    applied: Applied,
    cohort: Cohort,
    names: Mapping[str, str],
) -> None:
    then, sample, course = applied.model.derivation, cohort.sample, cohort.course
    fitted = provenance.count_fitted(selection, sample, then, names)
    if (then.n, then.events) == (len(course), course.events):
        # Under other ids, the very same patients still give the very same score.
        equation = applied.model.equation
        risks = equation.risks(equation.scores(applied.predictors(sample.values)))
        brier = course.mean((course.cases - risks) ** 2).value
        fitted = len(course) if np.isclose(brier, then.brier, rtol=1e-9, atol=0) else fitted
    if not fitted:
        return
    text = (
        f"{applied.name} was fitted on {fitted:,} of these {counted(len(course))}, or on their "
        "ECGs, and they flatter it."
    )
    if not options.allow_fitted:
        whom = "; ".join([listed(then.cohorts), *then.where])
        raise PwavedbError(
            f"{text} A validation needs other patients than those of {whom}."
            + advice(" Choose them with {cohort} or {where}.")
            + advice(" {allow_fitted} takes these all the same.")
        )
    selection.cautions.append(f"This is no validation: {text}")


def _check_events(selection: Selection, course: Course) -> None:
    rarer = _rarer(course)
    count = counted(rarer, "event") if rarer == course.events else f"{rarer} without the event"
    if rarer < LEAST_EVENTS:
        raise PwavedbError(f"There are too few events to validate a model: {count}.")
    if rarer < ENOUGH_EVENTS:
        selection.cautions.append(
            f"A validation should have {ENOUGH_EVENTS} events, and this has {count}. Go by the "
            "intervals."
        )


def _rarer(course: Course) -> int:
    return course.events if course.horizon else min(course.events, len(course) - course.events)


def _compared(
    estimates: Mapping[str, Sequence[Estimate]], course: Course, measure: str = ""
) -> Iterator[dict[str, Any]]:
    """A row for each model's estimates, and then for each one's difference from the first."""

    def row(found: Inference) -> dict[str, Any]:
        if _rarer(course) < EVENTS_FOR_INTERVALS:
            note = f"No interval: under {EVENTS_FOR_INTERVALS} events."
            return limits(replace(found, low=np.nan, high=np.nan)) | {"note": note}
        why = "the predicted risks are all alike, or foretell the outcome perfectly."
        lacking = "No interval" if np.isfinite(found.estimate) else "No value"
        return limits(found) | {"note": None if np.isfinite(found.low) else f"{lacking}: {why}"}

    for name, own in estimates.items():
        yield {"model": name} | row(interval(own, *([SCALES[measure]] if measure else [])))
    first, *others = estimates
    for name in others if measure != "observed" else ():
        found = interval([b - a for a, b in zip(estimates[first], estimates[name], strict=True)])
        change = row(found)
        p = None if change["ci_low"] is None else found.p
        yield change | {"model": f"{name} {MINUS} {first}", "p": p}


def _measures(
    applied: Sequence[Applied],
    imputed: Sequence[Mapping[Variable, Floats]],
    course: Course,
    beyond_follow_up: str,
) -> pl.DataFrame:
    found = {
        each.name: [
            each.model.equation.performance(each.predictors(own), course) for own in imputed
        ]
        for each in applied
    }
    counts = {"n": len(course), "events": course.events}
    rows: list[dict[str, Any]] = [
        {"model": name, "measure": measure, "value": count}
        for name in found
        for measure, count in counts.items()
    ]
    for measure in found[applied[0].name][0]:
        estimates = {name: [each[measure] for each in own] for name, own in found.items()}
        for row in _compared(estimates, course, measure):
            if beyond_follow_up and measure not in OF_ALL_FOLLOW_UP:
                row = {"model": row["model"], "note": beyond_follow_up}
            rows.append(row | {"measure": measure})
    schema = {
        "model": str,
        "measure": str,
        **dict.fromkeys(("value", "ci_low", "ci_high", "p"), float),
    }
    table = pl.DataFrame(rows, schema | {"note": str})
    return pl.concat(table.partition_by("model"))


def _beside_complete_cases(
    table: pl.DataFrame, applied: Sequence[Applied], cohort: Cohort
) -> pl.DataFrame:
    complete = cohort.sample.has([*cohort.predictors])
    theirs = replace(cohort, course=cohort.course.among(complete))
    own = table.clear(table.height)
    if _rarer(theirs.course) >= LEAST_EVENTS:
        values = cohort.sample.keep(complete).values
        own = _measures(applied, [values], theirs.course, theirs.beyond_follow_up())
    return table.hstack(own.select(pl.col("value", "ci_low", "ci_high").name.prefix("complete_")))


def _heading(model: str, names: Collection[str]) -> str:
    return f"Model {model}" if model in names else model


def _display(table: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    rows: dict[str, dict[str, str]] = {}
    columns = dict.fromkeys(["Measure"])
    for row in table.iter_rows(named=True):
        measure, model = row["measure"], row["model"]
        heading = _heading(model, names) if len(names) > 1 else "Value (95 % CI)"
        cells = {heading: measure_text(measure, row["value"], row["ci_low"], row["ci_high"])}
        if model not in names:
            cells["p" if len(names) == 2 else f"p, {model}"] = p_text(row["p"])
        elif "complete_value" in row:
            own = (row[f"complete_{name}"] for name in ("value", "ci_low", "ci_high"))
            cells["Complete cases" + (f", {model}" if len(names) > 1 else "")] = measure_text(
                measure, *own
            )
        columns |= dict.fromkeys(cells)
        shown = rows.setdefault(measure, {"Measure": MEASURES[measure], "Note": ""})
        shown |= cells | {"Note": shown["Note"] or row["note"] or ""}
    return pl.DataFrame(list(rows.values()), dict.fromkeys([*columns, "Note"], str)).fill_null("")


def _at_the_horizon(
    applied: Sequence[Applied],
    imputed: Sequence[Mapping[Variable, Floats]],
    cohort: Cohort,
    thresholds: Sequence[float | str],
) -> tuple[list[Drawing], FurtherTable]:
    """The two figures, and the net benefit at a few thresholds."""
    scored, course = {}, cohort.course
    for each in applied:
        equation = each.model.equation
        scored[each.name] = (
            equation,
            np.array([equation.scores(each.predictors(v)) for v in imputed]),
        )
    risks = {name: equation.risks(scores) for name, (equation, scores) in scored.items()}
    highest = [float(np.quantile(own, DRAWN[1])) for own in risks.values()]
    last = min(max(2 * course.observed().value, *highest), HIGHEST_THRESHOLD)
    asked = sorted({*map(float, thresholds)}) or round_times(last)[1:].tolist()
    table = _net_benefits(risks, asked, course)
    percents = table["net_benefit", "ci_low", "ci_high"] * 100
    texts = [with_range(value, low, high, 2) for value, low, high in percents.rows()]
    headings = pl.Series("model", [_heading(model, risks) for model in table["model"]])
    cells = table.select(headings, pl.Series("text", texts), threshold=100 * pl.col("threshold"))
    display = cells.pivot("model", index="threshold", values="text")
    first = pl.Series("Threshold of risk", [f"{each:g} %" for each in display["threshold"]])
    display = display.drop("threshold").insert_column(0, first)

    def decision_curve() -> Figure:
        every = np.linspace(0, max(last, *asked), CURVE_POINTS).tolist()
        title = f"Decision curve for {cohort.words}"
        return decision_figure(_net_benefits(risks, every, course), list(risks), title)

    calibration = partial(calibration_figure, scored, course, f"Calibration for {cohort.words}")
    return (
        [Drawing("calibration", calibration), Drawing("decision-curve", decision_curve)],
        FurtherTable("net-benefit", "Net benefit per 100 patients (95 % CI)", table, display),
    )


def _net_benefits(
    risks: Mapping[str, Floats], thresholds: Sequence[float], course: Course
) -> pl.DataFrame:
    rows = []
    for threshold in thresholds:
        everyone = {TREAT_ALL: [net_benefit(np.ones(len(course), bool), threshold, course)]}
        estimates = {
            name: [net_benefit(each >= threshold, threshold, course) for each in own]
            for name, own in risks.items()
        }
        for row in (*_compared(everyone, course), *_compared(estimates, course)):
            rows.append(row | {"threshold": threshold, "net_benefit": row["value"]})
    numbers = dict.fromkeys(("threshold", "net_benefit", "ci_low", "ci_high", "p"), float)
    return pl.DataFrame(rows, {"model": str, **numbers})


def _case_mix(applied: Sequence[Applied], sample: Sample) -> FurtherTable:
    """The predictors among the patients of each model, and among these."""
    rows, shown = [], []
    for each in applied:
        for variable, coded in zip(each.variables, each.predictors(sample.values), strict=True):
            then = each.model.variables[coded.name]
            now = provenance.describe(replace(variable, kind="number"), coded.values)
            pairs = zip(coded.levels, then.percents, provenance.percents(coded), strict=True)
            own: list[tuple[Any, ...]] = [(level, a, None, b, None) for level, a, b in pairs]
            for level, *values in own or [(None, then.mean, then.sd, now.mean, now.sd)]:
                rows.append((each.name, variable.name, level, *values))
                label = f"{with_unit(variable.called, variable.unit)}, mean (SD)"
                texts = [
                    f"{significant(a)} ({significant(b)})" for a, b in (values[:2], values[2:])
                ]
                if level is not None:
                    label = f"{variable.called} = {level_called(variable, level)}, %"
                    texts = [fixed(value, 1) for value in values[::2]]
                shown.append((each.name, label, *texts))
    numbers = ("derivation", "derivation_sd", "validation", "validation_sd")
    schema = dict.fromkeys(("model", "predictor", "level"), str) | dict.fromkeys(numbers, float)
    headings = ["Model", "Predictor", "Where it was fitted", "Here"]
    display = pl.DataFrame(shown, headings, orient="row")
    table = pl.DataFrame(rows, schema, orient="row")
    return FurtherTable("case-mix", "The patients, then and here", table, display)


def _risks(selection: Selection, applied: Sequence[Applied], sample: Sample) -> pl.DataFrame:
    tables = (
        predicted_risks(each.model, sample, each.variables).with_columns(model=pl.lit(each.name))
        for each in applied
    )
    return selection.marked(pl.concat(tables).select("patient_id", "model", "risk", "note"))


def _only_predicted(
    selection: Selection,
    options: ValidateOptions,
    applied: Sequence[Applied],
    variables: Sequence[Variable],
    names: Mapping[str, str],
) -> Validation:
    """This judges nothing, so it needs no outcome and takes any patient."""
    sample = selection.sample(parts_of(variables), (), variables)
    for each in applied:
        _check_variables(selection, options, each, sample, sample.having(each.variables), names)
        selection.notes.append(f"{each.name} gives the risk of {_words(each.model.endpoint)}.")
    risks, mix = _risks(selection, applied, sample), _case_mix(applied, sample)
    return Validation(
        title=mix.title,
        table=mix.table,
        display=mix.display,
        listing=risks,
        variables=variables,
        risks=risks,
    )


def _methods(applied: Sequence[Applied], cohort: Cohort, imputations: int) -> list[str]:
    methods = [
        f"The model {each.name}, of {in_a_row([v.called for v in each.variables])}, had been "
        f"fitted on {counted(then.n)} with {counted(then.events, 'event')}."
        for each in applied
        if (then := each.model.derivation)
    ]
    several = len(applied) > 1
    methods.append(
        f"{'They were' if several else 'It was'} applied, with the coefficients and "
        f"{'baseline risk' if cohort.clock else 'intercept'} unchanged, to "
        f"{counted(len(cohort.course))} with {counted(cohort.course.events, 'event')}."
    )
    if imputations > 1:
        methods.append(missing.methods(imputations, survival=cohort.clock is not None))
    methods += cohort.methods()
    paired = " Differences between models are paired, on the same patients." if several else ""
    return [*methods, f"The measures' intervals are from their influence functions.{paired}"]


STATISTIC = Statistic(
    ValidateOptions,
    validate_models,
    figures=("calibration", "decision-curve"),
    tables=("net-benefit", "case-mix", "imputed"),
)
