"""The plan of a report that has none: what was asked for, and what else suits the study."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import MISSING, dataclass, field, make_dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from pwavedb.platform.errors import PwavedbError, UsageError
from pwavedb.platform.families import topic_titles
from pwavedb.platform.report.plan import OPENING, Entry, Plan, declared, offering, run_entry
from pwavedb.platform.statistics.grouping import group_patients
from pwavedb.platform.statistics.listing import STATISTICS, load_statistic
from pwavedb.platform.statistics.models import ModelOptions
from pwavedb.platform.statistics.options import By, Cuts, Option, Options, Paired, check_cuts
from pwavedb.platform.statistics.result import Result
from pwavedb.platform.statistics.statistic import Selection
from pwavedb.platform.statistics.variables import NOT_ANALYSED, QUALITY, Catalogue, list_variables
from pwavedb.platform.store.database import Database
from pwavedb.platform.wording import in_visit_order, listed, one_of

MOST_DEFAULT_GROUPS = 4
MOST_VISITS = 6
UNFOLDED_TOPICS = ("variability", "exercise")
# They change how a report is written, and not what is computed.
OF_THE_DOCUMENT = ("title", "audit_trail", "show_patients")
# The statistics' options that the report settles itself.
SETTLED = ("recorded", "show", "save")


@dataclass(frozen=True, kw_only=True)
class _OwnOptions(ModelOptions):
    """Write the flow of patients, tables, figures and methods as HTML or Word.

    Without --plan, whatever is not named is chosen, and the report says so. Each option goes to
    the statistics that have it.
    """

    statistics: Annotated[
        Sequence[str],
        Option(
            "After the flow and Table 1, just this statistic: "
            f"{', '.join(name for name in STATISTICS if name not in OPENING)}.",
            flag="statistic",
        ),
    ] = ()
    by: By = None
    cuts: Cuts = ()
    outcome: Annotated[str | None, Option("The models' outcome; by default --by.")] = None
    event: Annotated[
        str | None, Option("The outcome's event; by default the smaller of two groups.", "VALUE")
    ] = None
    time: Annotated[
        str | None, Option("The time to the outcome; the models are then Cox models, with curves.")
    ] = None
    paired: Paired = None
    title: Annotated[str | None, Option("The report's title.", "TEXT")] = None
    show_patients: Annotated[
        bool, Option("Draw each patient as a point, and add the tables that name patients.")
    ] = False
    audit_trail: Annotated[
        bool, Option("List who reviewed what, and when. This names patients and reviewers.")
    ] = False

    def check(self) -> None:
        super().check()
        check_cuts(self.by or self.outcome, self.cuts)
        for name in self.statistics:
            one_of(name, tuple(STATISTICS), "statistic")

    def given(self) -> dict[str, Any]:
        """The options for statistics that are not at their defaults."""
        return {
            each.name: value
            for each in self.declared()
            if (value := getattr(self, each.name)) != each.default
            and each.name not in (*OF_THE_DOCUMENT, "statistics")
        }


def _with_every_statistics_options(own: type[_OwnOptions]) -> type:
    taken = {*SETTLED, *(word for each in own.declared() for word in (each.name, each.flag))}
    further = []
    for statistic in STATISTICS:
        for name, each in declared(statistic).items():
            required = each.default is MISSING
            bare = each.type | None if required else each.type
            kind: Any = Annotated[bare, each.option]
            default = field(default=None if required else each.default)
            if not {name, each.flag} & taken:
                further.append((name, kind, default))
                taken |= {name, each.flag}
    about = {"__doc__": own.__doc__, "__module__": __name__}
    return make_dataclass(
        "ReportOptions", further, bases=(own,), namespace=about, frozen=True, kw_only=True
    )


if TYPE_CHECKING:

    class ReportOptions(_OwnOptions): ...

else:
    ReportOptions = _with_every_statistics_options(_OwnOptions)


def their_patients(results: Sequence[Result]) -> list[Entry]:
    """A flow and a Table 1 of the last result's patients and groups, unless they are there."""
    last, entries = results[-1], list[Entry]()
    for name, title in OPENING.items():
        if all(result.options.command != name for result in results):
            own = last.table1_groups() | {"recorded": True}
            own = {key: value for key, value in own.items() if key in declared(name)}
            with offering(entries, title):
                options = last.options.carried_to(load_statistic(name).options, **own)
                entries.append(Entry(title, options, offered=True))
    return entries


def default_plan(database: Database, options: ReportOptions) -> Plan:
    """Keep the cohorts apart, unless the user's choices span them."""
    selection = Selection.of(database, options)
    whole = selection.catalogue
    if not whole.cohorts:
        raise PwavedbError("The study has no patients yet: ingest recordings or covariates.")
    _check_used(options, whole)
    cohorts: Sequence[str | None] = [whole.cohort]
    if whole.cohort is None and len(whole.cohorts) > 1:
        if not options.given().keys() - {"allow_mixed"} and not options.statistics:
            cohorts = whole.cohorts
        elif name := options.by or options.outcome:
            sought = selection.variable(name)
            having = [
                cohort
                for cohort in whole.cohorts
                for v in list_variables(database, cohort).variables
                if (v.stored or v.name, v.lead) == (sought.stored or sought.name, sought.lead)
            ]
            cohorts = having[:1] if len({*having}) == 1 else cohorts
    apart = len(whole.cohorts) > 1
    return Plan(
        {c if apart else None: _of_cohort(database, replace(options, cohort=c)) for c in cohorts}
    )


def _statistics(options: ReportOptions, catalogue: Catalogue) -> list[str]:
    """Those that were named, or else those that suit the study."""
    if options.statistics:
        named = (one_of(name, tuple(STATISTICS), "statistic") for name in options.statistics)
        return [name for name in dict.fromkeys(named) if name not in OPENING]
    names = ["compare", "survival" if options.time else "logit"]
    if any(variable.feature == "pr_recovery_slope" for variable in catalogue.variables):
        names.append("cluster")
    return names


def _check_used(options: ReportOptions, catalogue: Catalogue) -> None:
    """An option that changed nothing would let its user believe that it had."""
    run = [*OPENING, *_statistics(options, catalogue)]
    used = {name for statistic in run for name in declared(statistic)}
    if options.by is None:
        used.add("outcome")  # It makes the groups.
    for each in options.declared():
        if each.name in options.given().keys() - used:
            able = [name for name in STATISTICS if each.name in declared(name)]
            raise UsageError(
                f"No statistic of this report takes --{each.flag.replace('_', '-')}. With "
                f"--statistic, name one that does: {listed(able)}."
            )


def _options(name: str, options: ReportOptions, **own: Any) -> Options:
    """Hand the statistic those of the report's options that it has, and then `own`."""
    values = {key: value for key, value in (options.given() | own).items() if key in declared(name)}
    for each in declared(name).values():
        if each.default is MISSING and values.get(each.name) is None:
            raise PwavedbError(f"{name} needs --{each.flag.replace('_', '-')}.")
    return load_statistic(name).options(**values)


def _of_cohort(database: Database, options: ReportOptions) -> list[Entry]:
    """Visits are never pooled: with several, each has its own sections."""
    catalogue = list_variables(database, options.cohort)
    visits: Sequence[str | None] = [options.visit]
    if options.visit is None and _has_repeat_visits(database, catalogue):
        visits = options.paired or in_visit_order(catalogue.visits)
    if len(visits) > MOST_VISITS:
        raise PwavedbError(
            f"There are {len(visits)} visits: pick one with --visit, or two with --paired."
        )
    groups: dict[str, Any] = {"by": options.by or options.outcome, "event": None}
    names = _statistics(options, catalogue)
    # With --by the event is the models', if any of them has one.
    modelled = any({"outcome", "event"} <= declared(name).keys() for name in names)
    if not options.cuts and (not modelled if options.by else options.outcome):
        groups["event"] = options.event
    chosen = []
    if groups["by"] is None and (
        by := _default_groups(database, replace(options, visit=visits[0]))
    ):
        groups["by"] = by
        chosen = [f"No groups were named, so they are those of {by}; --by names others."]
    # Unless it has something to hold the features against, agreement is that of two visits.
    at_once = {"agreement"} & {*names} if "against" not in options.given() else set()
    at_once |= {name for name in names if "visit" not in declared(name)}
    entries = []
    for visit in visits:
        at = replace(options, visit=visit, paired=None)
        apart = [name for name in names if name not in at_once]
        own = _at_visit(database, catalogue, at, apart, groups, chosen, alone=len(visits) == 1)
        suffix = f", visit {visit}" if len(visits) > 1 else ""
        entries += [replace(entry, title=entry.title + suffix) for entry in own]
    if "compare" in names and (options.paired or len(visits) == 2):
        pair = {"by": None if options.paired else "visit", "cuts": (), "event": None}
        for topic, folded, features in _topics(catalogue, options):
            paired = _options("compare", options, visit=None, features=features, **pair)
            title = f"Between visits: {topic}"
            entries.append(Entry(title, paired, folded=folded, offered=not options.paired))
    entries += [Entry("", _options(name, options)) for name in names if name in at_once]
    if (
        not options.statistics
        and database.query("SELECT count(read_at) FROM second_readings").item()
    ):
        readers = _options("agreement", options, readers=True, features=(), leads=(), paired=None)
        entries.append(Entry("Second reading", readers, offered=True))
    return entries


def _at_visit(
    database: Database,
    catalogue: Catalogue,
    options: ReportOptions,
    names: list[str],
    groups: dict[str, Any],
    chosen: list[str],
    *,
    alone: bool,
) -> list[Entry]:
    """What follows depends on whether there is a Table 1, and on the models, so those run here."""

    def described(groups: dict[str, Any]) -> list[Entry]:
        own = groups | {"recorded": bool(catalogue.visits)}
        flow, table = (Entry(t, _options(name, options, **own)) for name, t in OPENING.items())
        table = replace(table, notes=chosen, offered=bool(chosen) or not alone)
        return [flow, run_entry(database, table)]

    opening = described(groups)
    if not any(variable.source == "feature" for variable in catalogue.variables):
        return [*opening, Entry("Features", notes=[NOT_ANALYSED])]
    if opening[-1].result is None:
        return opening
    others: list[Entry] = []
    for name in (name for name in names if name != "compare"):
        title = (STATISTICS[name].page or (name, name))[1]
        with nullcontext() if _asked_for(name, options) else offering(others, title):
            others.append(run_entry(database, _of_statistic(database, name, options, groups["by"])))
    for theirs in (each.result.table1_groups() for each in others if each.result):
        # Curves by tertile have found limits, and the tables before them must share those.
        if theirs.get("by") == groups["by"] and theirs.get("cuts") and not options.cuts:
            groups = groups | theirs
            opening = described(groups)
    compared = _comparisons(catalogue, options, groups) if "compare" in names else []
    return [*opening, *compared, *others]


def _asked_for(name: str, options: ReportOptions) -> bool:
    """Whether the user named the statistic, or an option that a comparison does not have."""
    own = declared(name).keys() - (declared("compare").keys() - {"event"})
    return bool(options.statistics or own & options.given().keys())


def _comparisons(
    catalogue: Catalogue, options: ReportOptions, groups: dict[str, Any]
) -> list[Entry]:
    name, word = ("table1", "Features") if groups["by"] is None else ("compare", "Comparison")
    return [
        Entry(
            f"{word}: {topic}",
            _options(name, options, features=features, variables=features, **groups),
            folded=folded,
            offered=not options.features,
        )
        for topic, folded, features in _topics(catalogue, options)
    ]


def _of_statistic(database: Database, name: str, options: ReportOptions, by: str | None) -> Entry:
    own: dict[str, Any] = {}
    notes = []
    if "outcome" in declared(name):
        if (outcome := options.outcome or by) is None:
            raise PwavedbError("Name the outcome and its event with --outcome and --event.")
        own["outcome"] = outcome
        if options.by in (None, outcome):
            own |= {"by": None, "cuts": ()}
        if "event" in declared(name) and options.event is None:
            cuts = options.cuts if outcome == by else ()
            own["event"] = _default_event(database, options, outcome, cuts)
            notes = [f"No event was named, so it is {own['event']!r}; --event names another."]
    elif not options.statistics:
        # The features were named for the comparison and the models.
        own["features"] = ()
    return Entry("", _options(name, options, **own), notes=notes)


def _has_repeat_visits(database: Database, catalogue: Catalogue) -> bool:
    return len(catalogue.visits) > 1 and bool(
        database.query(
            "SELECT 1 FROM recordings WHERE cohort = coalesce(?, cohort) "
            "GROUP BY patient_id HAVING count(DISTINCT visit) > 1 LIMIT 1",
            [catalogue.cohort],
        ).height
    )


def _default_groups(database: Database, options: ReportOptions) -> str | None:
    """Of the covariates that divide these patients, choose by name and position, not by result."""
    analysis = Selection.of(database, options)
    candidates = [
        variable
        for variable in analysis.catalogue.variables
        if 2 <= len(variable.levels) <= MOST_DEFAULT_GROUPS and variable.source != "feature"
    ]
    candidates.sort(key=lambda variable: not variable.sounds_like_a_group)
    sample = analysis.sample(candidates, recorded=bool(analysis.catalogue.visits))
    for variable in candidates:
        values = sample.values[variable]
        if len(np.unique(values[~np.isnan(values)])) > 1:
            return variable.name
    return None


def _topics(catalogue: Catalogue, options: ReportOptions) -> list[tuple[str, bool, Sequence[str]]]:
    """Each family of tests: its title, whether it is folded, and the features that choose it."""
    if options.features:
        return [(", ".join(options.features), False, options.features)]
    return [
        (title, topic not in UNFOLDED_TOPICS, [topic])
        for topic, title in topic_titles(variable.topic for variable in catalogue.variables).items()
        if topic != QUALITY
    ]


def _default_event(
    database: Database, options: ReportOptions, outcome: str, cuts: Sequence[float | str]
) -> str:
    """Return the smaller of two groups; of a number that is cut in two, the upper part."""
    analysis = Selection.of(database, options)
    variable = analysis.variable(outcome)
    groups = group_patients(analysis.sample([variable], recorded=True), variable, cuts, [])[1]
    if len(groups.labels) != 2 or len(cuts) > 1:
        raise PwavedbError(
            f"{variable.name} does not make two groups, so name its event with --event."
        )
    if not variable.levels and groups.labels[1].startswith("≥"):
        return groups.labels[1].replace("≥", ">=")
    return groups.labels[int(groups.sizes[1] <= groups.sizes[0])]
