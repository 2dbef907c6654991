"""What each model is adjusted for."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated

import numpy as np

from pwavedb.analysis.arrays import Bools, Floats
from pwavedb.analysis.statistics.design import Predictor
from pwavedb.analysis.statistics.effects import LEAST_PATIENTS
from pwavedb.analysis.statistics.models import Outcome
from pwavedb.platform.errors import PwavedbError, UsageError
from pwavedb.platform.statistics.conditions import parse_condition
from pwavedb.platform.statistics.devices import Kinds, Property, is_property, moves
from pwavedb.platform.statistics.grouping import MOST_LEVELS, are_codes, as_categories
from pwavedb.platform.statistics.options import Features, Leads, Option, Options, Pairs
from pwavedb.platform.statistics.sample import Sample
from pwavedb.platform.statistics.statistic import Selection
from pwavedb.platform.statistics.variables import Catalogue, Variable, find_in_each_lead, find_level
from pwavedb.platform.wording import ALL_LEADS, advice, listed

# The features that noise and a small P wave move although the P wave's shape stays the same.
CONFOUNDED_TOPICS = ("variability", "single beats")
# ED feels all noise, and the other features only what changes a wave's shape. A feature's noise
# and the size enter as two logarithms: their ratio as one term would over-correct.
ED_NOISE, SHAPE_NOISE, SIZE = "p_window_noise", "p_shape_noise", "p_window_size"
# The AF paper's other sources of variability. Not every set of leads gives the heart's axis.
PAPER_NOISE, OTHER_VARIABILITY = "noise", ("rr_rmssd", "axis_rmssd")
NO_NOISE_AND_SIZE = (
    "The recordings were analysed without the noise and P size that variability is adjusted for. "
    "Run `pwavedb analyze`."
)
CODE_NAMES = re.compile(
    r"(?<![a-z])(site|cent(er|re)|hospital|clinic|region|country|code|type|race|ethnic\w*|arm|"
    r"operator|device)([ _]?(id|no|nr|number))?$",
    re.IGNORECASE,
)
DAYS_IN_A_YEAR = 365.25

KeepConfounders = Annotated[
    bool,
    Option(
        "Adjust P-wave variability for the lead's noise and P size, and in a model for rr_rmssd "
        "and axis_rmssd.",
        control="Adjust P-wave variability for its confounders, such as noise and P size",
    ),
]


@dataclass(frozen=True, kw_only=True)
class AdjustedOptions(Options):
    features: Features = ()
    leads: Leads = ()
    adjust: Annotated[
        Sequence[str],
        Option("Also adjust for this.", control="Also adjust for", widget="adjusters"),
    ] = ()
    adjust_linearly: Annotated[
        Sequence[str],
        Option(
            "Also adjust for this number as one slope, although it looks like a code.",
            control="Also adjust as a slope for",
            widget="adjusters",
            rare=True,
        ),
    ] = ()
    keep_confounders: KeepConfounders = True
    paper_confounders: Annotated[
        bool,
        Option(
            "Take the confounders of Laureanti et al.: noise in mV, and not P size. Small P waves "
            "then pass for variable ones.",
            control="The paper's confounders",
            rare=True,
        ),
    ] = False
    unadjusted: Annotated[bool, Option("Adjust for nothing.")] = False
    reference: Annotated[
        Pairs,
        Option(
            "An adjuster's reference level; by default its commonest.",
            "NAME=LEVEL",
            widget="references",
        ),
    ] = ()

    def check(self) -> None:
        if self.unadjusted and (self.adjust or self.adjust_linearly):
            raise UsageError("An unadjusted model takes no adjusters.")
        if self.paper_confounders and (self.unadjusted or not self.keep_confounders):
            raise UsageError("The paper's confounders cannot be both taken and left out.")


@dataclass(frozen=True)
class Adjuster:
    """One variable, or a feature's leads. An `optional` one is dropped for lack of values."""

    name: str
    choices: Sequence[Variable]
    optional: bool = False

    def choices_for(self, feature: Variable) -> list[Variable]:
        """Return the variable of the model's own lead, then that of all leads together."""
        if len(self.choices) == 1:
            return list(self.choices)
        by_lead = {variable.lead: variable for variable in self.choices}
        return [by_lead[lead] for lead in (feature.lead, ALL_LEADS) if lead in by_lead]


def _confounded(variable: Variable) -> list[Variable]:
    return [each for each in variable.features if each.topic in CONFOUNDED_TOPICS]


def is_confounded(variable: Variable) -> bool:
    return bool(_confounded(variable))


def _of_the_same_visit(catalogue: Catalogue, name: str, feature: Variable) -> list[Variable]:
    return [v.at(feature.visit) if feature.visit else v for v in catalogue.leads_of(name)]


def noise_and_size(
    catalogue: Catalogue, variable: Variable, *, paper: bool = False
) -> list[Variable]:
    """Those of the lead and visit of each feature in it, or none if the study lacks any."""
    found = []
    for feature in _confounded(variable):
        noise = ED_NOISE if feature.stored == "ed" else SHAPE_NOISE
        for name in (PAPER_NOISE,) if paper else (noise, SIZE):
            own = [
                v for v in _of_the_same_visit(catalogue, name, feature) if v.lead == feature.lead
            ]
            if not own:
                return []
            found += own
    return list(dict.fromkeys(found))


def confounders_of(
    catalogue: Catalogue, options: AdjustedOptions, variable: Variable
) -> list[Adjuster]:
    """What a model is adjusted for because it has this feature, or this outcome."""
    if options.unadjusted or not options.keep_confounders or not is_confounded(variable):
        return []
    if not (needed := noise_and_size(catalogue, variable, paper=options.paper_confounders)):
        raise PwavedbError(NO_NOISE_AND_SIZE)
    return [Adjuster(each.feature, (each,)) for each in needed] + [
        Adjuster(name, _of_the_same_visit(catalogue, name, feature), optional=True)
        for feature in {each.visit: each for each in _confounded(variable)}.values()
        for name in OTHER_VARIABILITY
    ]


class Adjustment:
    """What the options adjust each feature's model for, and the variables that this `uses`."""

    def __init__(
        self,
        selection: Selection,
        options: AdjustedOptions,
        features: Sequence[Variable],
        outcomes: Sequence[Variable] = (),
    ) -> None:
        catalogue, self._notes = selection.catalogue, selection.notes
        named = [
            Adjuster(name, find_in_each_lead(catalogue, name, self._notes))
            for name in (*options.adjust, *options.adjust_linearly)
        ]
        confounders = partial(confounders_of, catalogue, options)
        common = [each for outcome in outcomes for each in confounders(outcome)] + named
        self.of = {feature: confounders(feature) + common for feature in features}
        used = (v for f, own in self.of.items() for each in own for v in each.choices_for(f))
        self.uses = list(dict.fromkeys(used))
        self.references = find_references(catalogue, options.reference, self._notes)
        self._slopes = [v for each in named[len(options.adjust) :] for v in each.choices]

    def predictors(self, sample: Sample) -> dict[Variable, tuple[Predictor, str]]:
        """Each with its note."""
        return {
            v: as_adjuster(sample, v, self.references, self._notes, linear=v in self._slopes)
            for v in self.uses
        }


def find_references(
    catalogue: Catalogue, references: Pairs, notes: list[str]
) -> dict[Variable, str]:
    levels = {}
    for text in references:
        if "=" not in text or (parsed := parse_condition(catalogue, text, notes)).operator != "=":
            raise PwavedbError(f"The reference {text!r} needs the form NAME=LEVEL.")
        levels[parsed.variable] = parsed.value
    return levels


def as_predictor(
    sample: Sample, variable: Variable, references: dict[Variable, str]
) -> tuple[Predictor, str]:
    """Return the predictor and a note. A number that has a reference level is a category."""
    values, note = sample.on_a_line(variable)
    if not variable.levels and variable not in references:
        scale = DAYS_IN_A_YEAR if variable.kind == "date" else 1.0
        return Predictor(variable.called, values / scale), note and f"{variable.called}: {note}"
    coded, codes = as_categories(variable, values)
    if len(coded.levels) > MOST_LEVELS:
        raise PwavedbError(
            f"{variable.name} has {len(coded.levels)} levels; a model takes up to {MOST_LEVELS}."
        )
    reference = coded.levels[0] if coded.kind == "flag" else None
    if variable in references:
        reference = coded.levels[find_level(coded, references[variable])]
    return Predictor(variable.called, codes, coded.levels, reference), ""


def as_adjuster(
    sample: Sample,
    variable: Variable,
    references: dict[Variable, str],
    notes: list[str],
    *,
    linear: bool,
) -> tuple[Predictor, str]:
    """A few whole numbers may be sites or amounts. Categories adjust rightly for either."""
    values = sample.values[variable]
    if variable.source == "feature" and variable.stored in (ED_NOISE, SHAPE_NOISE, SIZE):
        return Predictor(f"log {variable.called}", np.log(values)), ""
    predictor, note = as_predictor(sample, variable, references)
    distinct = np.unique(known := values[~np.isnan(values)])
    bare_number = variable.source == "covariate" and variable.kind == "number" and not variable.unit
    if linear or predictor.levels or not bare_number or len(distinct) < 3 or (distinct % 1).any():
        return predictor, note
    slope = advice(" {adjust_linearly} makes it a slope.")
    if are_codes(known):
        notes.append(f"The {len(distinct)} values of {variable.called} count as categories.{slope}")
        coded, codes = as_categories(variable, values)
        return Predictor(variable.called, codes, coded.levels), note
    if CODE_NAMES.search(variable.name):
        raise PwavedbError(
            f"The whole numbers of {variable.name} may be codes, which no slope adjusts for."
            + advice(" {categorical} makes it a category.")
            + slope
        )
    return predictor, note


def adjusters_of_model(
    adjusters: list[Adjuster],
    feature: Variable,
    outcomes: Sequence[Variable],
    sample: Sample,
    usable: Bools,
) -> tuple[list[Variable], list[str]]:
    """Choose one model's adjusters. `usable` marks the patients with its outcome and feature."""
    chosen: list[Variable] = []
    notes = []
    for adjuster in adjusters:
        choices = adjuster.choices_for(feature)
        measured = [v for v in choices if not np.isnan(sample.values[v][usable]).all()]
        having = int((~np.isnan(sample.values[measured[0]][usable])).sum()) if measured else 0
        if adjuster.optional and having <= usable.sum() / 2:
            if usable.any():
                who = "most patients lack" if having else "no patient has"
                notes.append(f"Not adjusted for {adjuster.name}: {who} a value.")
            continue
        if not choices:
            leads = listed([variable.name for variable in adjuster.choices])
            raise PwavedbError(
                f"The model of {feature.name} has no lead of {adjuster.name} to adjust for. "
                f"Name one: {leads}."
            )
        variable = (measured or choices)[0]
        if variable.name in (each.name for each in (feature, *outcomes)):
            role = "feature itself" if variable == feature else "outcome"
            notes.append(f"Not adjusted for {variable.called}: it is the {role}.")
        else:
            chosen.append(variable)
    return list(dict.fromkeys(chosen)), notes


def kinds_of_models(
    selection: Selection,
    sample: Sample,
    features: Sequence[Variable],
    result: Variable,
    outcome: Outcome,
) -> dict[Variable, Kinds]:
    """A property confounds a model if it moves one side of it, and goes with the other."""

    def differs(each: Property, contrasts: Iterable[Floats]) -> bool:
        among = outcome.known & each.moved(sample.values)
        return any(
            each.differs_by(own, among, are_codes=are_codes(own[~np.isnan(own)]))
            for own in contrasts
        )

    if is_property(result):
        return {}
    properties = selection.properties([sample], [*features, result])
    unlike = [each for each in properties if differs(each, vars(outcome).values())]
    kinds = selection.kinds("Patients with different outcomes", unlike, features)
    properties = [each for each in properties if moves(each.variable.feature, result)]
    for feature in features:
        if feature not in kinds and not is_property(feature):
            unlike = [each for each in properties if differs(each, [sample.values[feature]])]
            found = selection.kinds(f"Patients with different {feature.feature}", unlike, [result])
            if found:
                kinds[feature] = found[result]
    return kinds


def within_kinds(
    kinds: Kinds | None, outcome: Outcome, feature: Predictor, *, one_kind: bool
) -> tuple[Predictor, list[Predictor], list[str]]:
    """Return the feature in the kinds that can hold a model, the adjuster for those, and notes."""
    if kinds is None:
        return feature, [], []
    usable = outcome.known & ~np.isnan(feature.values)
    sizes = np.bincount(kinds.codes, usable)
    telling = [
        code
        for code in np.argsort(-sizes, kind="stable").tolist()
        if sizes[code] >= LEAST_PATIENTS
        and not outcome.among(usable & (kinds.codes == code)).obstacle()
    ][: 1 if one_kind else MOST_LEVELS]
    codes = np.where(np.isin(kinds.codes, telling), kinds.codes, np.nan)
    feature = feature.only(~np.isnan(codes))
    if len(telling) > 1:
        labels = tuple(map(kinds.label, range(len(sizes))))
        return feature, [Predictor(f"class of {kinds.names}", codes, labels)], []
    only = (f"Only recordings whose {kinds.names} is {kinds.label(code)}." for code in telling)
    return feature, [], [next(only, kinds.none_alike)]
