"""What a statistic is, and the study as one run of it sees it."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from pwavedb.analysis.arrays import Bools, Floats, Ints
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.statistics.conditions import (
    Condition,
    parse_condition,
    with_categories,
    with_missing_settled,
    with_order,
)
from pwavedb.platform.statistics.derived import definition, derive
from pwavedb.platform.statistics.devices import PROPERTIES, Kinds, Property, caution, moves
from pwavedb.platform.statistics.labels import with_labels, with_level_labels
from pwavedb.platform.statistics.options import Options
from pwavedb.platform.statistics.result import Result
from pwavedb.platform.statistics.sample import (
    AT_TWO_VISITS_SQL,
    Sample,
    load_sample,
    read_patients,
    read_values,
)
from pwavedb.platform.statistics.variables import (
    Catalogue,
    Variable,
    find_features,
    find_variable,
    in_leads,
    list_variables,
)
from pwavedb.platform.store.database import Database
from pwavedb.platform.store.gains import WITH_THRESHOLDS_IN_MV, doubted_gains
from pwavedb.platform.store.properties import LEAD_SET
from pwavedb.platform.wording import (
    ALL_LEADS,
    SIMULATED,
    advice,
    counted,
    in_visit_order,
    listed,
    one_of,
)

CAUTIONS = {
    "waiting": "Not analysed yet, and so missing: {}. Run `pwavedb analyze`.",
    "outdated": "Analysed with earlier methods: {}. Run `pwavedb analyze` before you quote these "
    "results.",
    "suspect": "With a suspect recording: {}. The table analysis_warnings says why, and what the "
    "warning puts in doubt is missing.",
}
COPIES = " {allow_copies} counts them all."


class LeadSetRule(NamedTuple):
    """These `features` stand side by side only where the features `keys` are the same."""

    features: tuple[str, ...]
    keys: tuple[str, ...]
    why: str

    def holds(self, variable: Variable, visit: str | None) -> bool:
        return any(
            each.stored in self.features and (each.lead, each.visit) == (ALL_LEADS, visit)
            for each in variable.features
        )


_DURATIONS = ("p_duration", "pr_interval", "pr_segment", "mvp_score")
LEAD_SET_RULES = (
    LeadSetRule(
        (*_DURATIONS, "interatrial_block", "advanced_interatrial_block"),
        ("p_lead_set",),
        "fewer leads give a shorter P wave",
    ),
    LeadSetRule(("spatial_similarity",), (LEAD_SET, "used_leads"), "it falls as leads are added"),
)


@dataclass(frozen=True)
class Selection:
    """The study under one run's options. Whatever the reader must be told gathers in `notes`.

    `cautions` tell where the recordings, and not the patients, could make the result.
    """

    database: Database
    options: Options
    catalogue: Catalogue
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    # Every variable whose values were read.
    used: list[Variable] = field(default_factory=list)

    @classmethod
    def of(cls, database: Database, options: Options) -> "Selection":
        """Derive, code and label the variables, or raise PwavedbError for an option that fails."""
        own = with_missing_settled(database, list_variables(database, options.cohort), options)
        whole = own
        if options.derived or options.labels or options.level_labels or options.units:
            unfiltered = options.carried_to(Options, where=())
            whole = with_missing_settled(database, list_variables(database), unfiltered)
        for text in options.derived:
            new = derive(database, whole, text)
            own, whole = own.adding(new), whole.adding(new)
        if options.level_labels:
            whole = with_categories(database, whole, options)
        own = with_level_labels(with_categories(database, own, options), whole, options)
        return cls(database, options, with_labels(with_order(own, options), whole, options))

    def variable(self, name: str) -> Variable:
        return find_variable(self.catalogue, name, self.notes)

    def optional(self, name: str | None) -> list[Variable]:
        return [] if name is None else [self.variable(name)]

    def features(self, names: Sequence[str], leads: Sequence[str] = ()) -> list[Variable]:
        return in_leads(find_features(self.catalogue, names, self.notes), leads)

    def sample(
        self,
        variables: Iterable[Variable],
        needs: Sequence[Variable] = (),
        adjusters: Sequence[Variable] = (),
        *,
        recorded: bool = False,
    ) -> Sample:
        """The caller drops whoever lacks one of `needs`, so no check or caution is about them."""
        sample = self._load([*variables, *adjusters], needs, self.options.visit, recorded)
        return self._comparable([sample], needs, adjusters)[0]

    def over_visits(
        self,
        variables: Sequence[Variable],
        visits: Sequence[str],
        needs: Sequence[Variable],
        adjusters: Sequence[Variable],
    ) -> Sample:
        """As `sample`, with a row for each of these visits at which a patient was recorded."""
        sample = self._load([*variables, *adjusters], needs, None, True, visits)
        return self._comparable([sample], needs, adjusters)[0]

    def at_two_visits(
        self,
        variables: Sequence[Variable],
        visits: tuple[str, str],
        groups: Sequence[Variable] = (),
    ) -> tuple[Sample, Sample]:
        """The same patients twice. Filters and groups are those of the first visit."""
        for variable in variables:
            if not variable.by_visit:
                what = "a covariate" if variable.visit is None else "that of one visit"
                raise PwavedbError(f"{variable.name} is {what}, and so the same at both visits.")
        earlier, later = (one_of(visit, self.catalogue.visits, "visit") for visit in visits)
        if earlier == later:
            raise PwavedbError(
                f"A paired comparison needs two different visits, not {later!r} twice."
            )
        first = self._load(list(variables), groups, earlier, recorded=True)
        second = load_sample(self.database, self.catalogue, variables, [], visit=later, where=())
        returned = _also_in(first, second)
        if not returned.any():
            raise PwavedbError(
                f"No patient has a recording at both {earlier!r} and {later!r}. "
                "The two recordings of a patient need the same patient id."
            )
        first = first.without(~returned, f"with no recording at visit {later}", self.notes)
        if self.options.where or groups:
            self.notes.append("Filters and groups are those of the first visit.")
        first, second = self._comparable([first, second.keep(_also_in(second, first))], groups)
        for variable, unlike in self._unlike_pairs(first, second, variables).items():
            second = second.blanked([variable], unlike)
        return first, second

    def _load(
        self,
        wanted: list[Variable],
        needs: Sequence[Variable],
        visit: str | None,
        recorded: bool,
        over: Sequence[str] = (),
    ) -> Sample:
        sample = load_sample(
            self.database,
            self.catalogue,
            [*wanted, *needs],
            self.notes,
            visit=visit,
            where=self.options.where,
            needs=needs,
            recorded=recorded,
            over=over,
        )
        parts = [part for variable in sample.values for part in variable.parts]
        # The methods describe a feature alike at every visit.
        plain = (replace(v, feature=v.stored) for v in parts if v.visit and v.source == "feature")
        self.used.extend([*parts, *plain])
        return sample

    def _comparable(
        self, samples: list[Sample], needs: Sequence[Variable], adjusters: Sequence[Variable] = ()
    ) -> list[Sample]:
        """Keep only features that can stand side by side. The samples have the same patients."""
        if not samples[0].recordings_used:
            return samples
        if not self.options.allow_copies:
            way_out = "Exclude the misfiled one on review, or remove that patient."
            way_out += advice(COPIES)
            samples = self._without(samples, "copied", "is also another patient's", way_out)
            samples = self._without_refiled(samples)
        if not self.options.allow_mixed:
            _refuse_mixed_settings(pl.concat(self._recordings([s.having(needs) for s in samples])))
            way_out = "`pwavedb analyze` gives back what is not in doubt."
            why = "is suspect, and has results of earlier methods"
            samples = self._without(samples, "unscreened", why, way_out)
            for rule in LEAD_SET_RULES:
                held = {v.visit for v in (*needs, *adjusters) if v.stored == rule.keys[0]}
                samples = self._on_one_lead_set(samples, needs, rule, held)
        samples = [self._with_like_visits(sample) for sample in samples]
        # A value that now counts as missing meets no filter.
        within = samples[0].has([each.variable for each in self.filters])
        samples = [sample.keep(within) for sample in samples]
        self.cautions.extend(self._about_gains(samples[0]))
        used = pl.concat(self._recordings([sample.having(needs) for sample in samples]))
        self.notes.extend(_about_recordings(used.filter("recorded")))
        return samples

    def _recordings(self, samples: Sequence[Sample]) -> list[pl.DataFrame]:
        """The samples' rows, once for each visit whose recordings are used."""
        return [self._at(s, visit).patients for s in samples for visit in s.recordings_used]

    def _at(self, sample: Sample, visit: str | None) -> Sample:
        """The same rows and values, with what is known of the recordings of this visit."""
        if visit is None:
            return sample
        with self.database.read() as connection:
            every = read_patients(connection, self.catalogue.cohort, visit)
        own = sample.patients.select("patient_id").join(every, "patient_id", maintain_order="left")
        return replace(sample, patients=own)

    def _without(self, samples: list[Sample], flaw: str, why: str, way_out: str) -> list[Sample]:
        lost = np.any([rows[flaw].to_numpy() for rows in self._recordings(samples)], axis=0)
        return self._left_out(samples, lost, why, way_out)

    def _without_refiled(self, samples: list[Sample]) -> list[Sample]:
        """Where visits meet, one ECG that is filed under two would pass for perfect stability."""
        used = self._recordings(samples)
        if len(used) < 2 and samples[0].noun == "patient":
            return samples
        twice = self.database.query(AT_TWO_VISITS_SQL).with_columns(twice=True)
        rows = (
            own.join(twice, ["patient_id", "visit"], "left", maintain_order="left") for own in used
        )
        lost = np.any([own["twice"].is_not_null().to_numpy() for own in rows], axis=0)
        way_out = "Exclude the misfiled one on review." + advice(COPIES)
        return self._left_out(samples, lost, "is also that of another visit", way_out)

    def _left_out(self, samples: list[Sample], lost: Bools, why: str, way_out: str) -> list[Sample]:
        who = counted(int(lost.sum()), samples[0].noun)
        note = f"Left out: {who} whose recording {why}. {way_out}"
        if lost.all():
            raise PwavedbError(f"No patient is left to analyse. {note}")
        if lost.any():
            self.notes.append(note)
        return [sample.keep(~lost) for sample in samples]

    def _on_one_lead_set(
        self,
        samples: list[Sample],
        needs: Sequence[Variable],
        rule: LeadSetRule,
        held: Collection[str | None],
    ) -> list[Sample]:
        """Keep only the values that rest on the commonest set of leads.

        At the visits that are `held`, the statistic itself allows for the set.
        """
        affected = [
            (place, visit, own)
            for place, sample in enumerate(samples)
            for visit in sample.recordings_used
            if visit not in held and (own := [v for v in sample.values if rule.holds(v, visit)])
        ]
        if not affected or not (keys := self._stored(rule.keys, None)):
            return samples
        read = [self._read(samples[i], self._stored(rule.keys, visit)) for i, visit, _ in affected]
        sets = np.array([[*own.values()] for own in read]).swapaxes(1, 2)
        used = np.isfinite(sets).all(axis=2) & samples[0].has(needs)
        used &= [np.isfinite([samples[i].values[v] for v in x]).any(axis=0) for i, _, x in affected]
        found, counts = np.unique(sets[used], axis=0, return_counts=True)
        if len(found) < 2:
            return samples
        others = used & (sets != (commonest := found[counts.argmax()])).any(axis=2)
        leads = ", ".join(
            v.levels[int(value)] if v.levels else f"{value:g} of them readable"
            for v, value in zip(keys, commonest, strict=True)
        )
        names = list(dict.fromkeys(v.called for _, _, own in affected for v in own))
        keeping = dict.fromkeys(next(iter(own)).feature for own in read)
        self.cautions.append(
            f"{listed(names)}: only values that rest on {leads} are used, as {rule.why}. Those of "
            f"{counted(int(others.any(axis=0).sum()), samples[0].noun)} count as missing. Adjust "
            f"for {' and '.join(keeping)} to keep them" + advice(", or give {allow_mixed}") + "."
        )
        samples = samples.copy()
        for (place, _, own), who in zip(affected, others, strict=True):
            samples[place] = samples[place].blanked(own, who)
        return samples

    def _stored(self, features: Sequence[str], visit: str | None) -> list[Variable]:
        """As they are stored, whatever order or categories the options give them."""
        found = [v for name in features for v in self._as_stored.leads_of(name)[:1]]
        return found if visit is None else [variable.at(visit) for variable in found]

    @cached_property
    def _as_stored(self) -> Catalogue:
        return list_variables(self.database, self.options.cohort)

    def _read(self, sample: Sample, features: list[Variable]) -> dict[Variable, Floats]:
        with self.database.read() as connection:
            return read_values(connection, sample.patients, features)

    def properties(
        self, samples: Sequence[Sample], variables: Iterable[Variable]
    ) -> list[Property]:
        """Those that move any of these and are not alike in all recordings, sample after sample."""
        variables = list(variables)
        visits = dict.fromkeys(each.visit for v in variables for each in v.features)
        every = (v for visit in visits for v in self._stored(PROPERTIES, visit))
        if not (wanted := [v for v in every if any(moves(v.feature, x) for x in variables)]):
            return []
        read = [self._read(sample, wanted) for sample in samples]
        found = (Property.of(v, np.concatenate([own[v] for own in read])) for v in read[0])
        return [each for each in found if len(np.unique(each.classes[each.classes >= 0])) > 1]

    def kinds(
        self, who: str, unlike: Sequence[Property], variables: Sequence[Variable]
    ) -> dict[Variable, Kinds]:
        """Tell that `who` are `unlike`. Return the kinds within which each variable is compared."""
        moving = {v: [p for p in unlike if moves(p.variable.feature, v)] for v in variables}
        kinds = {variable: Kinds(own) for variable, own in moving.items() if own}
        if kinds:
            named = [p for p in unlike if any(moves(p.variable.feature, v) for v in kinds)]
            self.cautions.append(caution(who, named, [*kinds], pooled=self.options.allow_mixed))
        return {} if self.options.allow_mixed else kinds

    def kinds_in_groups(
        self, sample: Sample, variables: Sequence[Variable], groups: Ints, who: str = "The groups"
    ) -> dict[Variable, Kinds]:
        """The `kinds` of the properties in which the groups differ."""
        unlike = [
            each
            for each in self.properties([sample], variables)
            if each.differs_by(groups.astype(float), each.moved(sample.values), are_codes=True)
        ]
        return self.kinds(who, unlike, variables)

    def _with_like_visits(self, sample: Sample) -> Sample:
        """What is derived from a feature at two visits is a paired comparison."""
        for variable in sample.values if len(sample.recordings_used) > 1 else ():
            for one, other in combinations(variable.features, 2):
                if (one.stored, one.lead) == (other.stored, other.lead):
                    plain = replace(one, feature=one.stored, visit=None)
                    first, second = (
                        Sample(self._at(sample, v.visit).patients, {plain: sample.values[variable]})
                        for v in (one, other)
                    )
                    for unlike in self._unlike_pairs(first, second, [plain]).values():
                        sample = sample.blanked([variable], unlike)
        return sample

    def _unlike_pairs(
        self, first: Sample, second: Sample, wanted: Sequence[Variable]
    ) -> dict[Variable, Bools]:
        """If the visits were recorded differently, mark the patients whose two are not alike."""
        visits = np.repeat([0.0, 1.0], len(first))
        paired = {v: np.tile(first.values[v] + second.values[v], 2) for v in wanted}
        unlike = [
            each
            for each in self.properties([first, second], wanted)
            if each.differs_by(visits, each.moved(paired), are_codes=True)
        ]
        kinds = self.kinds("The visits", unlike, wanted)
        return {v: np.not_equal(*own.codes.reshape(2, -1)) for v, own in kinds.items()}

    def _about_gains(self, sample: Sample) -> list[str]:
        features = (each for variable in sample.values for each in variable.features)
        if not any("V" in v.unit or v.stored in WITH_THRESHOLDS_IN_MV for v in features):
            return []
        with self.database.read() as connection:
            doubted = doubted_gains(connection)
        return [each.warning for each in doubted if each.cohort in sample.patients["cohort"]]

    @property
    def filters(self) -> list[Condition]:
        return [parse_condition(self.catalogue, text, []) for text in self.options.where]

    def definitions(self) -> list[str]:
        """A sentence for each derived variable that was used."""
        used = {variable.formula for variable in self.used}
        return [definition(v) for v in self.catalogue.variables if v.formula and v.formula in used]

    def marked(self, table: pl.DataFrame) -> pl.DataFrame:
        """End the table with a column `note`, which marks a simulated row wherever it is copied."""
        note = pl.col("note") if "note" in table.columns else pl.lit(None, pl.String)
        if self.catalogue.simulated:
            note = pl.concat_str(pl.lit(SIMULATED), note, separator=" ", ignore_nulls=True)
        return table.with_columns(note.alias("note")).select(pl.exclude("note"), "note")


Keywords = ParamSpec("Keywords")
Found = TypeVar("Found", bound=Result)


@dataclass(frozen=True)
class Statistic(Generic[Keywords, Found]):
    options: Callable[Keywords, Options]
    compute: Callable[[Selection, Any], Found]
    # The names that its drawings and further tables may have, by which a plan is checked.
    figures: tuple[str, ...] = ()
    tables: tuple[str, ...] = ()

    def __call__(
        self, database: Database, /, *arguments: Keywords.args, **keywords: Keywords.kwargs
    ) -> Found:
        return self.run(database, self.options(*arguments, **keywords))

    def run(self, database: Database, options: Options) -> Found:
        selection = Selection.of(database, options)
        # On matrices this narrow, threads cost more than they save, and change the last digits.
        with threadpool_limits(1):
            result = self.compute(selection, options)
        simulated = selection.catalogue.simulated
        cautions = tuple(dict.fromkeys(selection.cautions))
        notes = [*([SIMULATED] if simulated else []), *cautions, *selection.notes]
        return replace(
            result,
            table=selection.marked(result.table),
            options=options,
            filters=tuple(map(str, selection.filters)),
            methods=[*selection.definitions(), *result.methods],
            rests_on=tuple(dict.fromkeys(selection.used)),
            notes=tuple(dict.fromkeys(filter(None, notes))),
            cautions=cautions,
            study_path=str(database.path),
            simulated=simulated,
        )


def the_two_visits(catalogue: Catalogue) -> tuple[str, str]:
    if len(catalogue.visits) != 2:
        raise PwavedbError(
            f"Visits are compared in pairs, and the study has {listed(catalogue.visits)}."
            + advice(" Name two with {paired}.")
        )
    first, second = in_visit_order(catalogue.visits)
    return first, second


def _about_recordings(patients: pl.DataFrame) -> list[str]:
    """A patient may have several rows here: one for each visit."""
    patients = patients.with_columns(suspect=pl.col("suspect") & ~pl.col("unscreened"))
    counts = {column: patients.filter(column)["patient_id"].n_unique() for column in CAUTIONS}
    return [CAUTIONS[column].format(counted(count)) for column, count in counts.items() if count]


def _refuse_mixed_settings(patients: pl.DataFrame) -> None:
    methods = patients["methods"].explode().drop_nulls().unique()
    if methods.str.head(1).is_duplicated().any():
        raise PwavedbError(
            "The recordings were analysed with different settings or versions, which can itself "
            "make a difference. `pwavedb analyze` brings all up to date, and with `--config FILE` "
            "or `--default-settings` gives every cohort the same settings."
            + advice(" {cohort} picks one cohort.")
            + advice(" {allow_mixed} pools them as they are.")
        )


def _also_in(sample: Sample, other: Sample) -> Bools:
    ids = other.patients["patient_id"].implode()
    return sample.patients["patient_id"].is_in(ids).to_numpy()
