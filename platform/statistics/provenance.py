"""What a risk model remembers of its data, and whether other data are fit to validate it."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from hashlib import sha256
from itertools import accumulate
from math import ceil, hypot

import numpy as np
import polars as pl
from scipy.stats import circmean, entropy

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.statistics.design import Predictor
from pwavedb.analysis.statistics.values import around_their_mean
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.sheets.cells import unit_key
from pwavedb.platform.statistics.conditions import number_text, parse_condition
from pwavedb.platform.statistics.devices import ALIKE_WITHIN, PROPERTIES, moves
from pwavedb.platform.statistics.figure import LEAST_SUMMARISED
from pwavedb.platform.statistics.frozen import Checksums, Derivation, Described, Measurement, Run
from pwavedb.platform.statistics.sample import Sample, filtered, load_sample, read_values
from pwavedb.platform.statistics.statistic import LEAD_SET_RULES, Selection
from pwavedb.platform.statistics.variables import NONE, Variable, list_variables
from pwavedb.platform.store.database import Database
from pwavedb.platform.wording import advice, counted, listed, significant, some

# A number whose typical size differs by more than this is likely in another unit, as pounds and
# inches are. Follow-up differs more between studies, and its units lie further apart.
OTHER_UNIT, OTHER_UNIT_OF_TIME = 2.0, 4.0
# Bandwidth varies from recording to recording. So many may lie outside the model's range.
USUAL, MOST_UNUSUAL = (0.05, 0.95), 0.1
# One checksum covers so many patients that their data cannot be guessed. It is also too short to
# tell a right guess from the many wrong ones that would match it.
LEAST_PATIENTS, LEAST_BITS, CHECKSUM_DIGITS, MOST_CHECKSUMS = 20, 128, 12, 32
# In the order of loading, neighbours stay neighbours when a cohort grows.
RECORDINGS_SQL = """
SELECT patient_id, cohort, arg_min(samples_checksum, recording_id) AS data, '' AS salt
FROM recordings GROUP BY patient_id, cohort ORDER BY cohort, min(recording_id)
"""
COVARIATES_SQL = """
SELECT patient_id, cohort, string_agg(cell, ';' ORDER BY cell) AS data, patient_id AS salt FROM (
    SELECT patient_id, concat(list_position($names, name), '=', value_number, value_text) AS cell
    FROM covariate_cells WHERE list_contains($names, name)
) JOIN patients USING (patient_id) GROUP BY patient_id, cohort ORDER BY cohort, patient_id
"""
RUNS_SQL = """
SELECT DISTINCT patient_id, visit, run_id FROM recordings JOIN analyses USING (recording_id)
WHERE error IS NULL
"""


def describe(variable: Variable, values: Floats) -> Described:
    known = values[~np.isnan(values)]
    mean = sd = None
    if variable.kind == "number" and len(known) >= LEAST_SUMMARISED:
        mean, sd = float(known.mean()), float(known.std(ddof=1))
    elif variable.kind == "angle" and len(known) >= LEAST_SUMMARISED:
        mean, sd = float(circmean(known, 180, -180)), float(around_their_mean(known).std(ddof=1))
    formula = " ".join(variable.formula.expression.split()) if variable.formula else None
    if formula and "patient_id" in formula.casefold():
        formula = "an expression of patient_id"
    unit = "days" if variable.kind == "date" else variable.unit
    return Described(unit, feature_names(variable), formula, variable.empty_means_none, mean, sd)


def feature_names(variable: Variable) -> tuple[str, ...]:
    return tuple(sorted({f"{each.stored}_{each.lead}" for each in variable.features}))


def percents(predictor: Predictor) -> tuple[float, ...]:
    """Of each level, among those who have one."""
    known = predictor.values[~np.isnan(predictor.values)]
    shares = (np.sum(known == code) / max(len(known), 1) for code in range(len(predictor.levels)))
    return tuple(round(100 * float(share), 1) for share in shares)


def other_meaning(variable: Variable, values: Floats, then: Described, *, is_time: bool) -> str:
    """Say how a variable differs from the model's, if it seems to be in another unit or coding."""
    now, name = describe(variable, values), variable.name
    if then.unit and now.unit:
        if unit_key(then.unit) != unit_key(now.unit):
            return f"{name} is in {now.unit}, and the model takes it in {then.unit}."
    elif then.unit and then.mean is None and now.mean is not None:
        return f"{name} has no unit, and the model takes it in {then.unit}."
    elif not now.features and then.mean is not None and now.mean is not None:
        sizes = [hypot(own.mean or 0, own.sd or 0) for own in (then, now)]
        if max(sizes) > (OTHER_UNIT_OF_TIME if is_time else OTHER_UNIT) * min(sizes):
            model, here = (f"{significant(o.mean)} (SD {significant(o.sd)})" for o in (then, now))
            return (
                f"{name} may be in another unit: its mean is {here}, and that of the model's "
                f"patients {model}{then.unit and f' {then.unit}'}."
            )
    if then.formula and now.formula and then.formula.casefold() != now.formula.casefold():
        return f"{name} is derived as {now.formula}, and for the model it was {then.formula}."
    says_no = NONE in variable.levels or (variable.kind != "category" and 0 in values)
    if then.empty_means_none and not says_no and np.isnan(values).any():
        counts = advice(" {empty_means_none} counts it so.")
        return f"For the model an empty {name} meant none, and here it is missing.{counts}"
    return ""


def measurement(selection: Selection, sample: Sample, variables: Sequence[Variable]) -> Measurement:
    """How the features behind these variables were measured in these patients."""
    kinds, ranges = {}, {}
    for variable, values in _properties(selection, sample, variables):
        if (ratio := ALIKE_WITHIN.get(variable.stored)) is None:
            kinds[variable.stored] = tuple(_texts(variable, np.unique(values)))
        else:
            low, high = np.quantile(values, USUAL)
            ranges[variable.stored] = float(f"{low / ratio:.3g}"), float(f"{high * ratio:.3g}")
    return Measurement(_runs(selection.database, sample, variables), kinds, ranges)


def other_measurement(
    selection: Selection, sample: Sample, variables: Sequence[Variable], then: Measurement
) -> Iterator[str]:
    """Each way in which the features were measured otherwise than the model's, with a way out."""
    for run in _runs(selection.database, sample, variables):
        differences = [_differences(run, own) for own in then.runs]
        if differences and all(differences):
            same = run.method_version in (own.method_version for own in then.runs)
            remedy = "with `--config FILE` takes the model's settings, which its file lists."
            remedy = (
                remedy if same else "brings a study up to date; an older model must be refitted."
            )
            yield f"{some(min(differences, key=len))}. `pwavedb analyze` {remedy}"
    for variable, values in _properties(selection, sample, variables):
        name, keep = variable.stored, advice(" {where} can keep those that are alike.")
        if name in then.kinds:
            others = [text for text in _texts(variable, values) if text not in then.kinds[name]]
            if others:
                yield (
                    f"{name} is {listed(sorted(set(others)), 3)} for {counted(len(others))}, and "
                    f"for the model {listed(then.kinds[name], 3)}.{keep}"
                )
        elif name in then.ranges:
            low, high = then.ranges[name]
            if (outside := (values < low) | (values > high)).mean() > MOST_UNUSUAL:
                yield (
                    f"{name} lies outside the model's {low:g} to {high:g} {variable.unit} for "
                    f"{counted(int(outside.sum()))}.{keep}"
                )


def _differences(now: Run, then: Run) -> list[str]:
    if now.method_version != then.method_version:
        versions = now.method_version, then.method_version
        return ["The method version is {}, and for the model {}".format(*versions)]
    return [
        f"{name} is {value}, and for the model {then.settings[name]}"
        for name, value in now.settings.items()
        if then.settings.get(name, value) != value
    ]


def _runs(database: Database, sample: Sample, variables: Sequence[Variable]) -> tuple[Run, ...]:
    features = [each for variable in variables for each in variable.features]
    if not features:
        return ()
    used = pl.concat(
        sample.patients.select("patient_id", visit=pl.coalesce(pl.lit(visit, pl.String), "visit"))
        for visit in {each.visit for each in features}
    )
    ids = database.query(RUNS_SQL).join(used, ["patient_id", "visit"])["run_id"].unique()
    runs: list[Run] = []
    stored = database.query("SELECT run_id, method_version, settings, plugins FROM runs")
    for _, version, text, plugins in (
        stored.filter(pl.col("run_id").is_in(ids.implode())).sort("run_id").rows()
    ):
        sections = json.loads(text) | {"plug-in": json.loads(plugins).get("features", {})}
        if all(each.topic != "exercise" for each in features):
            sections.pop("exercise", None)
        flat = {f"{s}.{name}": v for s, own in sections.items() for name, v in own.items()}
        if (run := Run(version, flat)) not in runs:
            runs.append(run)
    return tuple(runs)


def _properties(
    selection: Selection, sample: Sample, variables: Sequence[Variable]
) -> list[tuple[Variable, Floats]]:
    """The known values of each property that moves a feature, whatever the options make of it."""
    stored, wanted = list_variables(selection.database, selection.options.cohort), []
    for visit in dict.fromkeys(each.visit for variable in variables for each in variable.features):
        rules = [r for r in LEAD_SET_RULES if any(r.holds(v, visit) for v in variables)]
        for name in (*PROPERTIES, *(key for rule in LEAD_SET_RULES for key in rule.keys)):
            for own in stored.leads_of(name)[:1]:
                own = own if visit is None else own.at(visit)
                moving = name in PROPERTIES and any(moves(own.feature, v) for v in variables)
                if moving or any(name in rule.keys for rule in rules):
                    wanted.append(own)
    with selection.database.read() as connection:
        read = read_values(connection, sample.patients, list(dict.fromkeys(wanted)))
    by_name: dict[str, tuple[Variable, Floats]] = {}
    for variable, values in read.items():
        before = by_name.get(variable.stored, (variable, np.empty(0)))[1]
        by_name[variable.stored] = variable, np.append(before, values[~np.isnan(values)])
    return [(variable, values) for variable, values in by_name.values() if len(values)]


def _texts(variable: Variable, values: Floats) -> list[str]:
    levels = variable.levels
    return [levels[int(v)] if levels else number_text(variable, v) for v in values.tolist()]


def checksums(
    database: Database, cohorts: Sequence[str], covariates: Sequence[str]
) -> list[Checksums]:
    """Of all patients of these cohorts: of their values of the covariates, and of their ECGs."""
    found = []
    for every in _data(database, covariates):
        own = every.filter(pl.col("cohort").is_in(cohorts))
        bits = float(entropy(own["data"].unique_counts().to_numpy(), base=2)) if len(own) else 0
        if len(own) < LEAST_PATIENTS or bits * len(own) < LEAST_BITS:
            found.append(Checksums(LEAST_PATIENTS, ()))
            continue
        size = max(LEAST_PATIENTS, ceil(LEAST_BITS / bits), ceil(len(own) / MOST_CHECKSUMS))
        sums = _of_neighbours(own, size)
        found.append(Checksums(size, tuple(sorted({*sums[::size], *sums[-1:]}))))
    return found


def _data(database: Database, covariates: Sequence[str]) -> list[pl.DataFrame]:
    names = {"names": [*covariates, ""]}
    return [database.query(COVARIATES_SQL, names), database.query(RECORDINGS_SQL)]


def _of_neighbours(patients: pl.DataFrame, size: int) -> list[str]:
    """A checksum for each place at which so many patients in a row begin."""
    digests = (sha256(repr(row).encode()).digest() for row in patients["salt", "data"].rows())
    totals = [0, *accumulate(map(int.from_bytes, digests))]
    return [
        sha256(str(last - first).encode()).hexdigest()[:CHECKSUM_DIGITS]
        for first, last in zip(totals, totals[size:], strict=False)
    ]


def count_fitted(
    selection: Selection, sample: Sample, then: Derivation, names: Mapping[str, str]
) -> int:
    """How many of these patients are known to be the model's own, or to have one of their ECGs.

    The checksums find the model's cohorts under any name, and its filters those who were fitted.
    `names` are this study's for the model's covariates.
    """
    by_covariates, by_recordings = _data(selection.database, then.covariates)
    searches = [(by_covariates, then.of_covariates), (by_recordings, then.of_recordings)]
    if names:
        renamed = [names.get(name, name) for name in then.covariates]
        searches.append((_data(selection.database, renamed)[0], then.of_covariates))
    found: set[str] = set()
    for patients, own in searches:
        for place, each in enumerate(_of_neighbours(patients, own.patients) if own.sums else ()):
            if each in own.sums:
                found.update(patients["patient_id"][place : place + own.patients])
    if not found:
        return 0
    ecgs = selection.database.query("SELECT patient_id, samples_checksum FROM recordings")
    theirs = pl.col("patient_id").is_in(found)
    copied = ecgs.filter(~theirs).join(ecgs.filter(theirs), "samples_checksum", "semi")
    # Where the filters cannot be applied here, any patient of the cohort may have passed them.
    with suppress(PwavedbError):
        conditions = [parse_condition(selection.catalogue, text, []) for text in then.where]
        variables = [each.variable for each in conditions]
        whole = load_sample(
            selection.database, selection.catalogue, variables, [], visit=then.visit, where=()
        )
        found &= {*filtered(whole, conditions, []).patients["patient_id"]}
    return len((found | {*copied["patient_id"]}) & {*sample.patients["patient_id"]})
