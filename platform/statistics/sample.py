"""The patients of a statistic, each once: their values, and what a reader should know of them."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Bools, Floats
from pwavedb.analysis.statistics.training import in_training_classes
from pwavedb.analysis.statistics.values import around_their_mean, without_rounding_error
from pwavedb.analysis.version import METHOD_VERSION
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.statistics.conditions import Condition, parse_condition
from pwavedb.platform.statistics.variables import NONE, Catalogue, Variable
from pwavedb.platform.store.database import Connection, Database
from pwavedb.platform.store.properties import feature_cells_sql
from pwavedb.platform.wording import advice, counted, listed, natural_order, one_of

NO_FINDING = re.compile(r"(no|0|none|control|healthy|normal)\b", re.IGNORECASE)
MANY_EMPTY = 0.1
# Earlier methods stored the values that a wrong sampling rate or swapped electrodes spoil.
WITHHOLDING_SINCE = 7
# A `copied` recording is filed under two patients, and nothing says which is the wrong one. Each
# text of `methods` starts with a letter for the aspect in which runs can differ.
RECORDINGS_SQL = f"""
WITH exclusions AS (
    SELECT DISTINCT recording_id, true AS excluded FROM review_decisions
    WHERE action = 'exclude_recording' AND undone_at IS NULL
), suspects AS (
    SELECT recording_id, true AS suspect FROM recording_features
    WHERE feature = 'suspect_recording' AND value = 1
), copies AS (
    SELECT samples_checksum, true AS shared
    FROM recordings ANTI JOIN exclusions USING (recording_id)
    WHERE cohort = coalesce($cohort, cohort)
    GROUP BY samples_checksum HAVING min(patient_id) < max(patient_id)
)
SELECT recording_id, patient_id, visit, run_id, error, methods, excluded, suspect,
    excluded IS NULL AND shared IS NOT NULL AS copied,
    method_version < {METHOD_VERSION:d} AS outdated,
    suspect AND method_version < {WITHHOLDING_SINCE:d} AS unscreened
FROM recordings LEFT JOIN analyses USING (recording_id) LEFT JOIN (
    SELECT run_id, protocol, method_version, [
        'r' || hash(method_version, json_merge_patch(settings, '{{"exercise": null}}')),
        if(protocol = 'exercise', 'e' || hash(settings -> 'exercise'), NULL)
    ] AS methods
    FROM runs, (VALUES ('rest'), ('exercise')) t(protocol)
) USING (run_id, protocol)
LEFT JOIN exclusions USING (recording_id) LEFT JOIN suspects USING (recording_id)
LEFT JOIN copies USING (samples_checksum)
WHERE cohort = coalesce($cohort, cohort)
"""
AT_TWO_VISITS_SQL = """
SELECT DISTINCT patient_id, visit FROM recordings ANTI JOIN (
    FROM review_decisions WHERE action = 'exclude_recording' AND undone_at IS NULL
) USING (recording_id)
QUALIFY count(DISTINCT visit) OVER (PARTITION BY patient_id, samples_checksum) > 1
"""
PATIENTS_SQL = f"""
SELECT patient_id, cohort, min(visit) AS visit, count(visit) > 0 AS recorded,
    list_distinct(list(visit) FILTER (visit IS NOT NULL)) AS visits,
    flatten(list(methods)) AS methods, count(run_id) = 0 AS waiting,
    bool_or(copied IS TRUE) AS copied, bool_or(outdated IS TRUE) AS outdated,
    bool_or(suspect IS TRUE) AS suspect, bool_or(unscreened IS TRUE) AS unscreened
FROM patients LEFT JOIN (FROM ({RECORDINGS_SQL}) WHERE visit = coalesce($visit, visit))
    USING (patient_id)
WHERE cohort = coalesce($cohort, cohort)
GROUP BY patient_id, cohort, if($each_visit, visit, NULL) ORDER BY patient_id, min(visit)
"""


@dataclass(frozen=True)
class Sample:
    """`patients` has the rows of PATIENTS_SQL, in the order of the ids.

    Each array of `values` has an entry for each patient, NaN where the value is missing.
    If its `noun` is visit, a patient has a row for each visit.
    """

    patients: pl.DataFrame
    values: dict[Variable, Floats]
    noun: str = "patient"

    def __len__(self) -> int:
        return self.patients.height

    def keep(self, kept: Bools) -> "Sample":
        if kept.all():
            return self
        values = {variable: column[kept] for variable, column in self.values.items()}
        return Sample(self.patients.filter(kept), values, self.noun)

    def without(self, lost: Bools, why: str, notes: list[str]) -> "Sample":
        if lost.any():
            notes.append(f"Left out: {counted(int(lost.sum()), self.noun)} {why}.")
        return self.keep(~lost)

    def blanked(self, variables: Sequence[Variable], who: Bools) -> "Sample":
        own = {v: np.where(who, np.nan, self.values[v]) for v in variables if v in self.values}
        return replace(self, values=self.values | own)

    def having(self, variables: Sequence[Variable]) -> "Sample":
        """Return the patients who have a value for each of these that is loaded."""
        return self.keep(self.has(variables))

    def has(self, variables: Sequence[Variable]) -> Bools:
        own = (self.values[v] for v in variables if v in self.values)
        return ~np.isnan(sum(own, np.zeros(len(self))))

    @property
    def recordings_used(self) -> list[str | None]:
        """The visits on whose recordings its variables rest. None stands for each row's own."""
        return list(dict.fromkeys(each.visit for v in self.values for each in v.features))

    def on_a_line(self, variable: Variable) -> tuple[Floats, str]:
        """Return the values, an angle's unwrapped, and a note if that changed any."""
        values = self.values[variable]
        if variable.kind != "angle":
            return values, ""
        unwrapped = around_their_mean(values)
        moved = int((np.abs(unwrapped - values) > 1).sum())
        note = f"{counted(moved, 'angle')} moved by 360° to lie within 180° of the circular mean."
        return unwrapped, note if moved else ""


def load_sample(
    database: Database,
    catalogue: Catalogue,
    variables: Iterable[Variable],
    notes: list[str],
    *,
    visit: str | None,
    where: Sequence[str],
    recorded: bool = False,
    over: Sequence[str] = (),
    needs: Sequence[Variable] = (),
) -> Sample:
    """Select patients and read their values. Whoever is left out is counted in `notes`.

    A feature needs a recording, and one visit for each patient. Covariates need neither.
    With `over`, a patient has a row for each of those visits instead.
    The caller drops whoever lacks one of `needs`, so no check or caution is about them.
    """
    conditions = [parse_condition(catalogue, text, notes) for text in where]
    wanted = list(dict.fromkeys([*variables, *(c.variable for c in conditions)]))
    features = [v for v in wanted if any(each.visit is None for each in v.features)]
    if visit is not None:
        visit = one_of(visit, catalogue.visits, "visit")
    with database.read() as connection:
        patients = read_patients(connection, catalogue.cohort, visit, each_visit=bool(over))
        others = [variable for variable in wanted if variable not in features]
        sample = Sample(patients, read_values(connection, patients, others))
        if features or recorded or visit is not None:
            why = "with no recording" if visit is None else f"with no recording at visit {visit}"
            sample = sample.without(~patients["recorded"].to_numpy(), why, notes)
        if over:
            among = sample.patients["visit"].is_in(over).to_numpy()
            sample = replace(sample.keep(among), noun="visit")
        if any(variable.by_visit for variable in others) and not over:
            _check_visits(sample.patients.filter("recorded"), notes)
        sample = filtered(sample, [c for c in conditions if c.variable in others], notes)
        if features and len(sample):
            if not over:
                _check_visits(sample.having(needs).patients, notes)
            values = sample.values | read_values(connection, sample.patients, features)
            sample = replace(sample, values=values)
        sample = filtered(sample, [c for c in conditions if c.variable in features], notes)
        # An operand is the whole study's variable, and has no label.
        called = {v.name: v for v in catalogue.variables if v.labelled}
        operands = (called.get(part.name, part) for v in wanted for part in v.parts[:-1])
        parts = dict.fromkeys([*wanted, *operands])
        cells = _covariate_cells(connection, sample.patients, parts)
    if not len(sample):
        cause = " ".join(notes) or "The study has none yet: ingest recordings or covariates."
        raise PwavedbError(f"No patient is left to analyse. {cause}")
    used = sample.having(needs)
    if len(cohorts := sorted(used.patients["cohort"].unique())) > 1:
        notes.append(
            f"The cohorts {listed(cohorts)} are taken together." + advice(" {cohort} picks one.")
        )
    notes += _about_covariates(cells, parts) + _about_derived(used)
    return sample


def read_patients(
    connection: Connection, cohort: str | None, visit: str | None, *, each_visit: bool = False
) -> pl.DataFrame:
    scope = {"cohort": cohort, "visit": visit, "each_visit": each_visit}
    patients: pl.DataFrame = connection.sql(PATIENTS_SQL, params=scope).pl()
    return patients


def read_values(
    connection: Connection, rows: pl.DataFrame, variables: Sequence[Variable]
) -> dict[Variable, Floats]:
    """Read each variable for `rows` of patient_id, cohort and visit."""
    features = [variable for variable in variables if variable.source == "feature"]
    values = _feature_values(connection, rows, features) if features else {}
    values |= {v: _derived_values(rows, v) for v in variables if v.formula}
    if others := [variable for variable in variables if variable not in values]:
        values |= _covariate_values(_covariate_cells(connection, rows, others), rows, others)
    return _as_codes({variable: values[variable] for variable in variables})


def _check_visits(patients: pl.DataFrame, notes: list[str]) -> None:
    visits = sorted(
        {v for own in patients["visits"].unique().to_list() for v in own}, key=natural_order
    )
    if repeated := int((patients["visits"].list.len() > 1).sum()):
        raise PwavedbError(
            f"There is more than one visit ({listed(visits)}) for {counted(repeated)}, and a "
            "patient may count only once."
            + advice(" Pick one with {visit}.")
            + advice(" A comparison can pair two, with {paired}.")
        )
    if len(visits) > 1:
        notes.append(f"Each patient has one visit, but not the same one: {listed(visits)}.")


def filtered(sample: Sample, conditions: list[Condition], notes: list[str]) -> Sample:
    """Several `=` on one variable are alternatives; every other condition must hold."""
    clauses: dict[object, list[Condition]] = defaultdict(list)
    for each in conditions:
        clauses[each.variable if each.operator == "=" else each].append(each)
    for clause in clauses.values():
        if not len(sample):
            break
        values = sample.values[clause[0].variable]
        kept = np.logical_or.reduce([each.holds(values) for each in clause])
        unknown = int(np.isnan(values).sum())
        notes.append(
            f"The filter {' or '.join(map(str, clause))} keeps {int(kept.sum()):,} of "
            f"{counted(len(sample), sample.noun)}"
            f"{f'; {unknown} with no value are left out' if unknown else ''}."
        )
        sample = sample.keep(kept)
    return sample


def _covariate_cells(
    connection: Connection, patients: pl.DataFrame, variables: Iterable[Variable]
) -> pl.DataFrame:
    """The stored cells, each with its patient's `row` and the visit of their recording."""
    cells: pl.DataFrame = connection.sql(
        """
        SELECT patient_id, visit, name, type, value_text, CASE type
            WHEN 'date' THEN try_cast(value_text AS DATE) - DATE '1970-01-01' ELSE value_number
        END AS value, value_number IS NULL AND value_text IS NULL AS empty
        FROM covariate_cells JOIN variables USING (name) WHERE list_contains(?::VARCHAR[], name)
        """,
        params=[[name for variable in variables for name in variable.stored_names]],
    ).pl()
    rows = patients.select("patient_id", recorded_at="visit").with_row_index("row")
    return cells.join(rows, on="patient_id")


def _cells_of(cells: pl.DataFrame, name: str, visit: str | None) -> pl.DataFrame:
    """One cell for each patient: that of the visit if it has a value, or else the constant one.

    Without a `visit` it is that of the recording, or of a patient who has none the only one.
    """
    own = cells.filter(pl.col("name") == name)
    if own["visit"].is_null().all():
        return own
    only = pl.when(pl.col("visit").count().over("row") == 1).then("visit")
    wanted = pl.coalesce(pl.lit(visit, pl.String), "recorded_at", only)
    own = own.filter(pl.col("visit").is_null() | (pl.col("visit") == wanted))
    return own.sort("empty", pl.col("visit").is_null()).unique("row", keep="first")


def _covariate_values(
    cells: pl.DataFrame, patients: pl.DataFrame, variables: list[Variable]
) -> dict[Variable, Floats]:
    def column(variable: Variable, name: str) -> Floats:
        value, none = pl.col("value"), 0.0
        if variable.kind == "category" and not (variable.numbers or variable.inputs):
            value = _codes("value_text", variable)
            none = variable.stored_levels.index(NONE) if NONE in variable.stored_levels else none
        if variable.empty_means_none:
            value = pl.when("empty").then(none).otherwise(value)
        own = _cells_of(cells, name, variable.visit).select(
            "row", value.cast(pl.Float64).alias("v")
        )
        values = np.full(patients.height, np.nan)
        values[own["row"].to_numpy()] = own["v"].to_numpy()
        return values

    values = {}
    for variable in variables:
        columns = [column(variable, name) for name in variable.stored_names]
        if variable.inputs:
            values[variable] = np.select(in_training_classes(*columns), [0.0, 1.0, 2.0], np.nan)
        elif columns:
            values[variable] = columns[0] if variable.levels else without_rounding_error(columns[0])
        else:
            cohorts = patients.select(_codes("cohort", variable).cast(pl.Float64))
            values[variable] = cohorts.to_series().to_numpy()
    return values


def _derived_values(rows: pl.DataFrame, variable: Variable) -> Floats:
    assert variable.formula
    wanted = rows.select("patient_id", "visit")
    if not variable.by_visit:
        wanted = wanted.with_columns(visit=pl.lit(variable.visit, pl.String))
    found = wanted.join(
        variable.formula.values, wanted.columns, "left", nulls_equal=True, maintain_order="left"
    )
    return found["value"].to_numpy()


def _codes(text: str, variable: Variable) -> pl.Expr:
    return pl.col(text).cast(pl.Enum(variable.stored_levels), strict=False).to_physical()


def _feature_values(
    connection: Connection, patients: pl.DataFrame, features: list[Variable]
) -> dict[Variable, Floats]:
    wanted = pl.DataFrame(
        [(v.stored, v.lead, v.visit) for v in features],
        dict.fromkeys(("feature", "lead", "named_visit"), pl.String),
        orient="row",
    )
    connection.register("wanted_columns", wanted.with_row_index("place"))
    connection.register(
        "wanted_rows", patients.select("patient_id", "visit").with_row_index("place")
    )
    cells = connection.execute(
        f"""
        SELECT c.place AS "column", r.place AS "row", value
        FROM ({feature_cells_sql(set(wanted["feature"]))}) f
        JOIN wanted_columns c USING (feature, lead) JOIN wanted_rows r USING (patient_id)
        WHERE f.visit = coalesce(named_visit, r.visit)
        """
    ).fetchnumpy()
    values = np.full((len(features), patients.height), np.nan)
    values[cells["column"], cells["row"]] = cells["value"]
    return dict(zip(features, values, strict=True))


def _as_codes(stored: dict[Variable, Floats]) -> dict[Variable, Floats]:
    for variable, values in stored.items():
        if variable.numbers:
            matches = values[:, None] == variable.numbers
            stored[variable] = np.where(matches.any(axis=1), matches.argmax(axis=1), np.nan)
    return stored


def _about_covariates(stored: pl.DataFrame, variables: Collection[Variable]) -> list[str]:
    """`stored` has the patients' cells. An age of >89 is one that does not fit its type."""
    notes = []
    unreadable = stored.filter(
        pl.col("type") != "text", pl.col("value").is_null(), ~pl.col("empty")
    )
    unreadable = unreadable.sort("name", "value_text")
    called = {v.stored: v.label for v in variables if v.labelled and v.visit is None}
    for (name, kind), cells in unreadable.group_by("name", "type", maintain_order=True):
        texts = listed(
            cells["value_text"].str.strip_chars("[]").unique(maintain_order=True).to_list(), 3
        )
        notes.append(
            f"{called.get(name, name)} counts as missing for {_patients(cells)} whose entry is a "
            f"placeholder or no {kind}: {texts}."
        )
    by_name = stored.partition_by("name", as_dict=True)
    for variable in variables:
        if variable.source == "covariate":
            its = by_name.get(variable.stored_names, stored.clear())
            notes += _about_unknown(variable, its) + _about_gaps(variable, its)
    return notes


def _patients(cells: pl.DataFrame) -> str:
    return counted(cells["patient_id"].n_unique())


def _about_derived(sample: Sample) -> list[str]:
    notes = []
    for variable, own in sample.values.items():
        if variable.formula and (lacking := int(np.isnan(own).sum())):
            notes.append(
                f"{variable.called} has no value for {counted(lacking, sample.noun)}: something "
                "that it is derived from is missing, or its expression gives none."
            )
        if variable.inputs and not np.isnan(own).all():
            notes.append(f"{variable.label}: {variable.definition}")
            if unclassified := int(np.isnan(own).sum()):
                notes.append(f"Unclassified: {counted(unclassified, sample.noun)}.")
    return notes


def _about_unknown(variable: Variable, stored: pl.DataFrame) -> list[str]:
    if not variable.unknown:
        return []
    cells = _cells_of(stored, variable.stored, variable.visit)
    if (cells := cells.filter(pl.col("value_text").is_in(variable.unknown))).is_empty():
        return []
    return [
        f"{variable.called} counts as missing for {_patients(cells)} whose entry is "
        f"{listed(sorted(set(cells['value_text'])))}."
        + advice(" If that is an answer like any other, name it with {keep_level}.")
    ]


def _about_gaps(variable: Variable, stored: pl.DataFrame) -> list[str]:
    name = variable.stored
    cells, notes = _cells_of(stored, name, variable.visit), []
    empty, filled = cells.filter("empty"), cells.filter(~pl.col("empty"))
    if variable.empty_means_none:
        return [f"An empty {variable.called} counts as none, for {_patients(empty)}."]
    texts = filled.select(pl.coalesce("value_text", pl.col("value").cast(pl.String))).to_series()
    distinct = texts.unique().to_list()
    categories = bool(variable.levels) or distinct == ["1.0"]
    if (
        categories
        and empty.height > MANY_EMPTY * cells.height
        and not any(map(NO_FINDING.match, distinct))
    ):
        notes.append(
            f"{variable.called} is empty for {_patients(empty)}, who count as missing, and none of "
            "its values says no." + advice(" If empty means none, say so with {empty_means_none}.")
        )
    if not variable.by_visit:
        return notes
    if (elsewhere := stored.filter(~pl.col("empty")).join(filled, on="row", how="anti")).height:
        visit = elsewhere["visit"].mode().min()
        notes.append(
            f"{_patients(elsewhere)} have {variable.called} only at another visit than that "
            f"of a recording, and count as missing. {name}@{visit!s} takes it from that visit."
        )
    return notes
