"""What a report holds for one cohort: its analyses, and the figures of each."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import plotly.graph_objects as go
import polars as pl

from pwavedb.platform.cohort.compare import Comparison, compare, in_visit_order
from pwavedb.platform.cohort.conditions import parse_event
from pwavedb.platform.cohort.flow import flow
from pwavedb.platform.cohort.grouping import group_patients
from pwavedb.platform.cohort.logit import logit
from pwavedb.platform.cohort.lookup import NOT_ANALYSED, find_variable
from pwavedb.platform.cohort.result import Assignments, Result
from pwavedb.platform.cohort.sample import load_sample
from pwavedb.platform.cohort.table1 import table1
from pwavedb.platform.cohort.variables import ALL_LEADS, PATIENT_TOPICS, Catalogue, Variable
from pwavedb.platform.errors import PwavedbError, StudyError
from pwavedb.platform.report import figures
from pwavedb.platform.report.methods import signal_methods, statistical_methods
from pwavedb.platform.store.database import Database

MOST_DEFAULT_GROUPS = 4
MOST_VISITS = 6
FIGURES_FOR_A_TABLE = 4
TOPIC_TITLES = {
    "variability": "P-wave variability",
    "confounder": "other sources of variability",
    "clinical": "clinical P-wave indices",
}


@dataclass(frozen=True)
class Choices:
    """What the user asked for. Whatever is None or empty is chosen for them, and said."""

    by: str | None = None
    cuts: Sequence[str] = ()
    outcome: str | None = None
    event: str | None = None
    features: Sequence[str] = ()
    adjust: Sequence[str] = ()
    keep_confounders: bool = False
    unadjusted: bool = False
    reference: Assignments = None
    paired: tuple[str, str] | None = None
    visit: str | None = None
    where: Sequence[str] = ()


@dataclass(frozen=True)
class Section:
    title: str
    result: Result | None = None
    figures: list[go.Figure] = field(default_factory=list)
    paragraphs: list[str] = field(default_factory=list)
    tables: list[pl.DataFrame] = field(default_factory=list)
    folded: bool = False


def cohort_sections(database: Database, catalogue: Catalogue, choices: Choices) -> list[Section]:
    """Run every analysis. Visits are never pooled: with several, each has its own sections."""
    scope: dict[str, Any] = {"cohort": catalogue.cohort, "where": choices.where}
    visits: Sequence[str | None] = [choices.visit]
    if choices.visit is None and _has_repeat_visits(database, catalogue):
        visits = choices.paired or in_visit_order(catalogue.visits)
    if len(visits) > MOST_VISITS:
        raise PwavedbError(
            f"There are {len(visits)} visits: pick one with --visit, or two with --paired."
        )
    choices = _cut_at_the_event(catalogue, choices)
    by, paragraphs = choices.by or choices.outcome, []
    if by is None and (by := _default_groups(database, catalogue, visits[0], choices.where)):
        paragraphs = [f"No groups were named, so they are those of {by}; --by names others."]
    recorded = bool(catalogue.visits)
    sections = []
    for visit in visits:
        own = [Section("Flow of patients", flow(database, by, visit=visit, **scope))]
        with _explained(own, "Table 1", strict=len(visits) == 1 and not paragraphs):
            described = table1(
                database, by, cuts=choices.cuts, recorded=recorded, visit=visit, **scope
            )
            own.append(Section("Table 1", described, paragraphs=paragraphs))
        if not any(variable.source == "feature" for variable in catalogue.variables):
            own.append(Section("Features", paragraphs=[NOT_ANALYSED]))
        elif own[-1].result is not None:
            own += _analyses(database, catalogue, choices, by, scope | {"visit": visit})
        suffix = f", visit {visit}" if len(visits) > 1 else ""
        sections += [replace(section, title=section.title + suffix) for section in own]
    if choices.paired or len(visits) == 2:
        with _explained(sections, "Between visits", strict=bool(choices.paired)):
            for title, features in _families(catalogue, choices):
                pair = None if choices.paired else "visit"
                found = compare(database, pair, features=features, paired=choices.paired, **scope)
                sections.append(_comparison(f"Between visits: {title}", found, features))
    if recorded:
        sections += _methods(database, catalogue, choices, visits, sections)
    return sections


@contextmanager
def _explained(sections: list[Section], title: str, *, strict: bool) -> Iterator[None]:
    """What the user asked for must work. What was only offered gives way to its reason."""
    try:
        yield
    except PwavedbError as error:
        if strict or isinstance(error, StudyError):
            raise
        sections.append(Section(title, paragraphs=[f"Not shown. {error}"]))


def _cut_at_the_event(catalogue: Catalogue, choices: Choices) -> Choices:
    """The groups of a numeric outcome are those of its models, where a cut can give them."""
    if choices.event is None or not choices.outcome or choices.by or choices.cuts:
        return choices
    event = parse_event(find_variable(catalogue, choices.outcome, []), str(choices.event))
    if event.variable.levels or event.operator not in (">=", "<"):
        return choices
    return replace(choices, cuts=[event.value.strip()])


def _has_repeat_visits(database: Database, catalogue: Catalogue) -> bool:
    return len(catalogue.visits) > 1 and bool(
        database.query(
            "SELECT 1 FROM recordings WHERE cohort = coalesce(?, cohort) "
            "GROUP BY patient_id HAVING count(DISTINCT visit) > 1 LIMIT 1",
            [catalogue.cohort],
        ).height
    )


def _default_groups(
    database: Database, catalogue: Catalogue, visit: str | None, where: Sequence[str]
) -> str | None:
    """Of the covariates that divide these patients, choose by name and position, not by result."""
    candidates = [
        variable
        for variable in catalogue.variables
        if 2 <= len(variable.levels) <= MOST_DEFAULT_GROUPS and variable.source != "feature"
    ]
    candidates.sort(key=lambda variable: not variable.sounds_like_a_group)
    sample = load_sample(
        database,
        catalogue,
        candidates,
        [],
        visit=visit,
        where=where,
        recorded=bool(catalogue.visits),
    )
    for variable in candidates:
        values = sample.values[variable]
        if len(np.unique(values[~np.isnan(values)])) > 1:
            return variable.name
    return None


def _families(catalogue: Catalogue, choices: Choices) -> list[tuple[str, Sequence[str]]]:
    if choices.features:
        return [(", ".join(choices.features), choices.features)]
    present = {variable.topic for variable in catalogue.variables}
    return [(TOPIC_TITLES.get(t, t), [t]) for t in PATIENT_TOPICS if t in present]


def _analyses(
    database: Database,
    catalogue: Catalogue,
    choices: Choices,
    by: str | None,
    scope: dict[str, Any],
) -> list[Section]:
    sections: list[Section] = []
    for title, features in _families(catalogue, choices):
        with _explained(sections, f"Comparison: {title}", strict=bool(choices.features)):
            if by is None:
                found = table1(database, variables=features, **scope)
                sections.append(Section(f"Features: {title}", found, folded=_is_minor(features)))
            else:
                found = compare(database, by, features=features, cuts=choices.cuts, **scope)
                sections.append(_comparison(f"Comparison: {title}", found, features))
    asked = any((choices.outcome, choices.event is not None, choices.adjust, choices.reference))
    with _explained(sections, "Logistic models", strict=asked):
        sections.append(_models(database, catalogue, choices, by, scope))
    if any(variable.feature == "pr_recovery_slope" for variable in catalogue.variables):
        with _explained(sections, "Clusters", strict=False):
            sections.append(_clusters(database, scope))
    return sections


def _is_minor(features: Sequence[str]) -> bool:
    return len(features) == 1 and features[0] in ("confounder", "clinical", "heart period")


def _comparison(title: str, found: Comparison, features: Sequence[str]) -> Section:
    """Draw a feature in lead II or over all leads, whatever its p."""
    drawn: dict[str, Variable] = {}
    for variable in sorted(found.values, key=lambda v: v.lead not in ("II", ALL_LEADS)):
        if not variable.levels and found.points(variable.feature, variable.lead).height:
            drawn.setdefault(variable.feature, variable)
    order = list(dict.fromkeys(variable.feature for variable in found.values))
    order.sort(key=lambda feature: not feature.endswith("_recovery_slope"))
    shown = [drawn[feature] for feature in order if feature in drawn][:FIGURES_FOR_A_TABLE]
    plots = [figures.comparison_figure(found, v.feature, v.lead) for v in shown]
    return Section(title, found, plots, folded=_is_minor(features))


def _models(
    database: Database,
    catalogue: Catalogue,
    choices: Choices,
    by: str | None,
    scope: dict[str, Any],
) -> Section:
    outcome, event, paragraphs = choices.outcome or by, choices.event, []
    if outcome is None:
        raise PwavedbError("Name the outcome and its event with --outcome and --event.")
    if event is None:
        cuts = choices.cuts if outcome == by else ()
        event = _default_event(database, catalogue, outcome, cuts, scope["visit"], choices.where)
        paragraphs = [f"No event was named, so it is {event!r}; --event names another."]
    found = logit(
        database,
        outcome,
        event,
        features=choices.features,
        adjust=choices.adjust,
        keep_confounders=choices.keep_confounders,
        unadjusted=choices.unadjusted,
        reference=choices.reference,
        **scope,
    )
    plots = []
    if found.table["p"].is_not_null().any():
        plots = [figures.heat_map_figure(found)] * (found.table["lead"].n_unique() > 3)
        plots.append(figures.forest_figure(found))
    return Section("Logistic models", found, plots, paragraphs)


def _default_event(
    database: Database,
    catalogue: Catalogue,
    outcome: str,
    cuts: Sequence[str],
    visit: str | None,
    where: Sequence[str],
) -> str:
    """Return the smaller of two groups; of a number that is cut in two, the upper part."""
    variable = find_variable(catalogue, outcome, [])
    sample = load_sample(
        database, catalogue, [variable], [], visit=visit, where=where, recorded=True
    )
    groups = group_patients(sample, variable, cuts, [])[1]
    if len(groups.labels) != 2 or len(cuts) > 1:
        raise PwavedbError(
            f"{variable.name} does not make two groups, so name its event with --event."
        )
    if not variable.levels and groups.labels[1].startswith("≥"):
        return groups.labels[1].replace("≥", ">=")
    return groups.labels[int(groups.sizes[1] <= groups.sizes[0])]


def _clusters(database: Database, scope: dict[str, Any]) -> Section:
    from pwavedb.platform.cohort.cluster import cluster, confusion_display

    found = cluster(database, **scope)
    plots = [figures.cluster_figure(found, analysis) for analysis in found.analyses]
    return Section("Clusters", found, plots, tables=[confusion_display(found)])


def _methods(
    database: Database,
    catalogue: Catalogue,
    choices: Choices,
    visits: Sequence[str | None],
    sections: list[Section],
) -> list[Section]:
    samples = [
        load_sample(database, catalogue, [], [], visit=visit, where=choices.where, recorded=True)
        for visit in dict.fromkeys([*visits, *(choices.paired or ())])
    ]
    signals = signal_methods(database, pl.concat(sample.patients for sample in samples))
    paragraphs = signals.paragraphs
    if choices.where:
        paragraphs[0] += f" They are those within the filters: {'; '.join(choices.where)}."
    results = [section.result for section in sections if section.result is not None]
    used = {
        name
        for r in results
        for c in ("feature", "variable")
        if c in r.table.columns
        for name in r.table[c]
    }
    definitions = {
        variable.feature: (
            variable.feature,
            variable.label.removesuffix(f", {variable.lead}"),
            variable.unit,
            variable.definition,
        )
        for variable in catalogue.variables
        if variable.source == "feature" and {variable.feature, variable.name} & used
    }
    columns = ["Name", "Feature", "Unit", "Definition"]
    dictionary = pl.DataFrame(list(definitions.values()), columns, orient="row")
    return [
        Section("Methods", paragraphs=[*paragraphs, statistical_methods(results)]),
        *(
            Section(title, tables=[table], folded=True)
            for title, table in (("Definitions", dictionary), ("Settings", signals.settings))
            if table.height
        ),
    ]
