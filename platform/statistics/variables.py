"""The covariates and features of a study, and the names that a user types for them."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Literal

import polars as pl

from pwavedb.analysis.names import nearest_names
from pwavedb.analysis.statistics.training import TRAINING_CLASSES, TRAINING_RULE, training_inputs
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.store.database import Connection, Database, scalar
from pwavedb.platform.store.properties import RECORDING_PROPERTIES, property_sql
from pwavedb.platform.wording import (
    ALL_LEADS,
    advice,
    lead_order,
    listed,
    natural_order,
    one_of,
    with_unit,
)

Kind = Literal["number", "angle", "flag", "category", "date"]
Source = Literal["covariate", "derived", "feature"]

TRAINING_CLASS = "training_class"
# The level of an empty cell, where a user says that it means none.
NONE = "none"
# Left out of `--feature all`: quality describes the recording, and not the patient.
QUALITY = "quality"
FIGURES_IN_A_REPORT = 4
FLAG_WORDS = (("no", "n", "false", "0", "0.0"), ("yes", "y", "true", "1", "1.0"))
NOT_ANALYSED = "No feature has been measured yet: ingest recordings, then run `pwavedb analyze`."
_GROUP_NAMES = re.compile(r"group|type|arm$|class|diagnos|outcome|status|case", re.IGNORECASE)


@dataclass(frozen=True)
class Formula:
    """A user's SQL, the variables in it, and its `values` by patient_id, cohort and visit."""

    expression: str
    operands: tuple["Variable", ...]
    values: pl.DataFrame = field(compare=False, repr=False)


@dataclass(frozen=True)
class Variable:
    """`name` means this variable wherever it is typed. `feature` is its name without the lead.

    The values of a flag or a category are indices into `levels`; those of a date are days.
    """

    name: str
    label: str
    kind: Kind
    source: Source
    feature: str
    lead: str | None = None
    unit: str = ""
    definition: str = ""
    topic: str = ""
    levels: tuple[str, ...] = ()
    # The covariates that the training class is made from.
    inputs: tuple[str, ...] = ()
    # The stored number of each level, where a user has made categories of numbers or ordered them.
    numbers: tuple[float, ...] = ()
    # A feature has a value for each visit, and a covariate may. `weight@2` is that at one `visit`.
    by_visit: bool = False
    visit: str | None = None
    empty_means_none: bool = False
    # Stored texts such as `not known`, which are no levels, and count as missing.
    unknown: tuple[str, ...] = ()
    # Its name in the study's tables.
    stored: str = ""
    formula: Formula | None = None
    # Whether `label` is the user's; and each level that they labelled, with its stored text.
    labelled: bool = False
    stored_texts: tuple[tuple[str, str], ...] = ()

    @property
    def called(self) -> str:
        """Its name in a sentence or a table: the user's label, if there is one."""
        return self.label if self.labelled else self.name

    @cached_property
    def label_with_unit(self) -> str:
        return self.label if self.levels else with_unit(self.label, self.unit)

    @property
    def stored_names(self) -> tuple[str, ...]:
        """The covariates that are read for its values."""
        return (self.stored,) if self.source == "covariate" else self.inputs

    @property
    def stored_levels(self) -> tuple[str, ...]:
        texts = dict(self.stored_texts)
        return tuple(texts.get(level, level) for level in self.levels)

    @cached_property
    def parts(self) -> tuple["Variable", ...]:
        """All that it is derived from, and last itself."""
        operands = self.formula.operands if self.formula else ()
        if self.visit is not None:
            operands = tuple(v.at(self.visit) if v.by_visit else v for v in operands)
        return *dict.fromkeys(part for each in operands for part in each.parts), self

    @property
    def features(self) -> tuple["Variable", ...]:
        """The features that it rests on. What guards them guards it."""
        return tuple(part for part in self.parts if part.source == "feature")

    def at(self, visit: str) -> "Variable":
        """Its value at one visit, which is then the patient's at every visit."""
        lead = f", {self.lead}" if self.label.endswith(f", {self.lead}") else ""
        label = f"{self.label.removesuffix(lead)} at visit {visit}{lead}"
        if self.source != "feature" and not self.labelled:
            label = f"{self.label}@{visit}"
        name, feature = f"{self.name}@{visit}", f"{self.feature}@{visit}"
        return replace(self, name=name, feature=feature, label=label, by_visit=False, visit=visit)

    @property
    def sounds_like_a_group(self) -> bool:
        return _GROUP_NAMES.search(self.name) is not None


@dataclass(frozen=True)
class Catalogue:
    """What can be analysed. `unmeasured` are the features that no recording gave a value."""

    variables: tuple[Variable, ...]
    unmeasured: tuple[Variable, ...]
    cohort: str | None
    cohorts: tuple[str, ...]
    visits: tuple[str, ...]
    simulated: bool
    topics: tuple[str, ...]
    # Features at a visit are made on demand. These are the few that a user has coded or labelled.
    at_visits: tuple[Variable, ...] = ()

    def having(self, new: Variable) -> "Catalogue":
        """Put a variable in the place of the one of its name."""
        if new.visit is not None and new.source != "covariate":
            return replace(self, at_visits=(new, *self.at_visits))
        variables, unmeasured = (
            tuple(new if old.name == new.name else old for old in own)
            for own in (self.variables, self.unmeasured)
        )
        return replace(self, variables=variables, unmeasured=unmeasured)

    def adding(self, new: Variable) -> "Catalogue":
        """A derived variable stands before the features."""
        variables = sorted([*self.variables, new], key=lambda each: each.source == "feature")
        return replace(self, variables=tuple(variables))

    def at_visit(self, variable: Variable, visit: str) -> Variable:
        """A feature or a derived variable at a visit. It gives way to a covariate of that name."""
        own = variable.at(visit)
        if own.name.casefold() in self.by_spelling:
            own = replace(own, name=f"{own.source}:{own.name}")
        return next((other for other in self.at_visits if other.name == own.name), own)

    def knows(self, name: str) -> bool:
        return bool(_matches(self, name, whole_features=True))

    def leads_of(self, feature: str) -> list[Variable]:
        """The feature in each of its leads, whether measured or not."""
        return [*self._by_feature.get(feature.casefold(), ())]

    @cached_property
    def _by_feature(self) -> dict[str, list[Variable]]:
        index = defaultdict(list)
        for variable in self.variables + self.unmeasured:
            if variable.source == "feature":
                index[variable.feature.casefold()].append(variable)
        return dict(index)

    @cached_property
    def by_spelling(self) -> dict[str, list[Variable]]:
        """The variables that each name may mean, under that name in lower case."""
        index = defaultdict(list)
        for variable in self.variables + self.unmeasured:
            for name in {name.casefold() for name in spellings(variable)}:
                index[name].append(variable)
        return dict(index)


@dataclass(frozen=True)
class StudyState:
    """The key of what is cached until the study changes."""

    version: str
    database: Database = field(compare=False)

    @classmethod
    def of(cls, database: Database) -> "StudyState":
        return cls(database.results_version(), database)


def list_variables(database: Database, cohort: str | None = None) -> Catalogue:
    """List the covariates, features and visits of the study, or of one of its cohorts."""
    # A page asks several times.
    return _read_catalogue(StudyState.of(database), cohort)


@lru_cache(maxsize=8)
def _read_catalogue(state: StudyState, cohort: str | None) -> Catalogue:
    with state.database.read() as connection:
        cohorts = _in_order(scalar(connection, "SELECT list(DISTINCT cohort) FROM patients"))
        if cohort is not None:
            cohort = one_of(cohort, cohorts, "cohort")
        visited = "SELECT list(DISTINCT visit) FROM recordings WHERE cohort = coalesce(?, cohort)"
        visits = _in_order(scalar(connection, visited, [cohort]))
        covariates = _covariates(connection, cohort)
        if features := _features(connection, cohort):
            features |= dict.fromkeys(_recording_properties(connection), True)
        topics = scalar(connection, "SELECT list(topic ORDER BY rowid) FROM features")
        simulated = bool(scalar(connection, "SELECT simulated FROM study"))
    others = [*covariates, *_derived(covariates, cohorts if cohort is None else ())]
    taken = Counter(variable.name for variable in others)
    taken.update({name for v in features for name in (v.name, v.feature)})
    taken.update({ALL_LEADS, *topics})

    def distinct(variable: Variable) -> Variable:
        """A feature or topic keeps its name, and whatever shares it gives way."""
        if taken[variable.name] == 1:
            return variable
        name = f"{variable.source}:{variable.name}"
        return replace(variable, name=name, feature=name)

    return Catalogue(
        (*map(distinct, others), *(v for v, measured in features.items() if measured)),
        tuple(variable for variable, measured in features.items() if not measured),
        cohort,
        cohorts,
        visits,
        simulated,
        tuple(dict.fromkeys(topics)),
    )


def _in_order(texts: list[str] | None) -> tuple[str, ...]:
    return tuple(sorted(texts or (), key=natural_order))


def _covariates(connection: Connection, cohort: str | None) -> list[Variable]:
    rows = connection.execute(
        """
        SELECT name, type, unit, label, list_distinct(list(value_text) FILTER (type = 'text')),
            bool_and(value_number IN (0, 1)) AND min(value_number) < max(value_number),
            list_distinct(list(visit) FILTER (visit IS NOT NULL))
        FROM variables JOIN covariate_cells USING (name) JOIN patients USING (patient_id)
        WHERE cohort = coalesce(?, cohort) AND (value_number IS NOT NULL OR value_text IS NOT NULL)
            AND NOT withheld
        GROUP BY name, type, unit, label, position ORDER BY position
        """,
        [cohort],
    ).fetchall()
    variables = []
    for name, stored_type, unit, label, texts, zero_or_one, visits in rows:
        kind: Kind = "date" if stored_type == "date" else "number"
        levels: tuple[str, ...] = ()
        if stored_type == "text":
            kind, levels = "category", _in_order(texts)
        elif stored_type == "boolean" or zero_or_one:
            kind, levels = "flag", ("no", "yes") if stored_type == "boolean" else ("0", "1")
        own = Variable(
            name, name, kind, "covariate", name, None, unit or "", label or "", "", levels
        )
        own = replace(own, stored=name, by_visit=bool(visits))
        variables += [own, *map(own.at, _in_order(visits))]
    return variables


def _features(connection: Connection, cohort: str | None) -> dict[Variable, bool]:
    """Map each feature and lead to whether any recording has a value for it."""
    in_cohort = "WHERE recording_id IN (SELECT recording_id FROM recordings WHERE cohort = ?)"
    rows = connection.execute(
        f"""
        SELECT feature, lead, label, unit, definition, topic, pooling, measured, levels,
            count(*) OVER (PARTITION BY feature) AS leads
        FROM (
            SELECT feature, lead, count(value) > 0 AS measured
            FROM recording_features {"" if cohort is None else in_cohort} GROUP BY feature, lead
        ) JOIN features USING (feature)
        ORDER BY features.rowid
        """,
        [] if cohort is None else [cohort],
    ).fetchall()
    places = {feature: place for place, feature in enumerate(dict.fromkeys(r[0] for r in rows))}
    rows.sort(key=lambda row: (places[row[0]], lead_order(row[1])))
    kinds: dict[str, Kind] = {"angle": "angle", "any": "flag"}
    variables = {}
    for feature, lead, label, unit, text, topic, pooling, measured, levels, leads in rows:
        variable = Variable(
            feature if lead == ALL_LEADS and leads == 1 else f"{feature}_{lead}",
            label if lead == ALL_LEADS else f"{label}, {lead}",
            "category" if levels else kinds.get(pooling, "number"),
            "feature",
            feature,
            lead,
            unit,
            text,
            topic,
            tuple(levels or (("no", "yes") if pooling == "any" else ())),
            by_visit=True,
            stored=feature,
        )
        variables[variable] = measured
    return variables


def _recording_properties(connection: Connection) -> list[Variable]:
    variables = []
    for name, (label, unit, text, _) in RECORDING_PROPERTIES.items():
        own = Variable(name, label, "number", "feature", name, ALL_LEADS, unit, text, QUALITY)
        if not unit:
            sql = f"SELECT list(DISTINCT own ORDER BY own) FROM ({property_sql(name)})"
            own = replace(own, kind="category", levels=tuple(scalar(connection, sql) or ()))
        variables += [replace(own, by_visit=True, stored=name)] if unit or own.levels else []
    return variables


def _derived(covariates: list[Variable], cohorts: tuple[str, ...]) -> list[Variable]:
    derived = []
    if len(cohorts) > 1:
        derived.append(
            Variable("cohort", "cohort", "category", "derived", "cohort", levels=cohorts)
        )
    if inputs := training_inputs(
        {v.name: v.unit for v in covariates if v.kind == "number" and not v.visit}
    ):
        hours, vo2max = inputs
        derived.append(
            Variable(
                TRAINING_CLASS,
                "Training class",
                "category",
                "derived",
                TRAINING_CLASS,
                definition=f"From {hours} and {vo2max}; {TRAINING_RULE}.",
                levels=TRAINING_CLASSES,
                inputs=(hours, vo2max),
                by_visit=any(v.by_visit for v in covariates if v.name in inputs),
            )
        )
    return derived


def spellings(variable: Variable) -> list[str]:
    """Return every name that may mean the variable, with and without its source."""
    bare = [variable.name.removeprefix(f"{variable.source}:"), variable.name]
    if variable.lead is not None:
        bare.append(f"{variable.feature}_{variable.lead}")
    if variable.lead == ALL_LEADS:
        bare.append(variable.feature)
    return [*bare, *(f"{variable.source}:{name}" for name in bare)]


def find_variable(catalogue: Catalogue, name: str, notes: list[str]) -> Variable:
    """Find one variable. A name that a feature shares means the feature, and a note says so."""
    if matches := _matches(catalogue, name, whole_features=False):
        return _first_source(name, matches, notes)[0]
    leads = [variable.name for variable in find_in_each_lead(catalogue, name, [])]
    raise PwavedbError(f"{name!r} has a value for each lead. Name one: {listed(leads)}.")


def find_in_each_lead(catalogue: Catalogue, name: str, notes: list[str]) -> list[Variable]:
    """Find one variable, or all leads of a feature."""
    if not (matches := _matches(catalogue, name, whole_features=True)):
        raise _unknown(catalogue, name)
    found = _first_source(name, matches, notes)
    return found if found[0].source == "feature" else found[:1]


def find_features(catalogue: Catalogue, names: Sequence[str], notes: list[str]) -> list[Variable]:
    """Expand features, features in one lead, topics and `all`. Covariates may be named too."""
    topics = {topic.replace("_", " "): topic for topic in (ALL_LEADS, *catalogue.topics)}
    found = []
    for name in names:
        if topic := topics.get(name.casefold().replace("_", " ").replace("-", " ")):
            found += _of_topic(catalogue, topic, notes)
        else:
            found += find_in_each_lead(catalogue, name, notes)
    return list(dict.fromkeys(found))


def in_leads(variables: list[Variable], leads: Sequence[str]) -> list[Variable]:
    """Keep those of these leads, and those that belong to no one lead."""
    known = tuple(dict.fromkeys(v.lead for v in variables if v.lead not in (None, ALL_LEADS)))
    if not leads or not known:
        return variables
    kept = {one_of(lead, (*map(str, known), ALL_LEADS), "lead") for lead in leads}
    if chosen := [variable for variable in variables if variable.lead in (None, ALL_LEADS, *kept)]:
        return chosen
    raise PwavedbError("None of these features has a value in these leads.")


def headlines(features: Sequence[Variable]) -> dict[Variable, bool]:
    """Mark those that a report draws: the first few, in lead II or over all leads."""
    chosen: dict[str, Variable] = {}
    for feature in sorted(features, key=lambda each: each.lead not in ("II", "all")):
        chosen.setdefault(feature.feature, feature)
    first = [feature for feature in features if feature in chosen.values()][:FIGURES_IN_A_REPORT]
    return {feature: feature in first for feature in features}


def _of_topic(catalogue: Catalogue, topic: str, notes: list[str]) -> list[Variable]:
    topics = {*catalogue.topics} - {QUALITY} if topic == ALL_LEADS else {topic}
    chosen = [variable for variable in catalogue.variables if variable.topic in topics]
    chosen = [variable for variable in chosen if variable.kind != "category"]
    why = "The column reason of recording_features says why."
    if not chosen and all(
        variable.source != "feature" for variable in catalogue.variables + catalogue.unmeasured
    ):
        raise PwavedbError(NOT_ANALYSED)
    if not chosen:
        raise PwavedbError(f"No feature of the topic {topic!r} has a value. {why}")
    lacking = {variable.feature for variable in catalogue.unmeasured if variable.topic in topics}
    if lacking := lacking - {variable.feature for variable in chosen}:
        notes.append(f"No patient has a value of {listed(sorted(lacking))}. {why}")
    return chosen


def find_level(variable: Variable, typed: str) -> int:
    """Return the index of a level. For a flag, yes, true and 1 are the same."""
    if variable.kind == "flag":
        for code, words in enumerate(FLAG_WORDS):
            if typed.strip().casefold() in words:
                return code
    if typed.strip().casefold() in map(str.casefold, variable.unknown):
        raise PwavedbError(
            f"{typed.strip()!r} counts as a missing {variable.name}."
            + advice(" If it is an answer like any other, name it with {keep_level}.")
        )
    known = (*variable.stored_levels, *variable.levels)
    level = one_of(typed, tuple(dict.fromkeys(known)), f"{variable.name} of")
    return known.index(level) % len(variable.levels)


def _matches(catalogue: Catalogue, name: str, *, whole_features: bool) -> list[Variable]:
    """Return the variables of exactly that name, else in another letter case. Features lead."""
    folded = name.strip().casefold()
    alike = catalogue.by_spelling.get(folded, [])
    exact = [variable for variable in alike if name in spellings(variable)]
    if whole_features:
        leads = catalogue.leads_of(folded.removeprefix("feature:"))
        alike = list(dict.fromkeys([*leads, *alike]))
        if leads and name.removeprefix("feature:") == leads[0].feature:
            exact = list(dict.fromkeys([*leads, *exact]))
    found = sorted(exact or alike, key=lambda variable: variable.source != "feature")
    bare, _, typed = name.strip().rpartition("@")
    visits = [visit for visit in catalogue.visits if visit.casefold() == typed.casefold()]
    if not bare or not visits:
        return found
    for variable in _matches(catalogue, bare, whole_features=whole_features):
        if variable.by_visit and variable.source != "covariate":
            found.append(catalogue.at_visit(variable, typed if typed in visits else visits[0]))
    return found


def _first_source(name: str, matches: list[Variable], notes: list[str]) -> list[Variable]:
    taken = matches[0]
    for source in dict.fromkeys(v.source for v in matches if v.source != taken.source):
        other = "derived variable" if source == "derived" else source
        notes.append(
            f"{name!r} is taken as the {taken.source}. For the {other} of that name, "
            f"write {source}:{name}."
        )
    return [variable for variable in matches if variable.source == taken.source]


def _unknown(catalogue: Catalogue, name: str) -> PwavedbError:
    bare, _, visit = name.rpartition("@")
    if any(v.by_visit for v in _matches(catalogue, bare, whole_features=True)):
        visits = f" Recordings have the visits {listed(catalogue.visits)}."
        return PwavedbError(f"{bare} has no value at a visit {visit!r}.{visits}")
    known = [text for variable in catalogue.variables for text in (variable.name, variable.feature)]
    hint = nearest_names(name, known) or " `pwavedb stats variables` lists them."
    if name.casefold() == TRAINING_CLASS:
        hint = " It is derived from two numeric covariates, weekly_hours and vo2max (ml/min/kg)."
    elif not any(variable.source == "feature" for variable in catalogue.variables):
        hint += f" {NOT_ANALYSED}"
    within = "" if catalogue.cohort is None else f" in the cohort {catalogue.cohort!r}"
    return PwavedbError(f"There is no covariate or feature {name!r} with a value{within}.{hint}")
