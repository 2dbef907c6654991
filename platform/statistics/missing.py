"""Missing values: which may be imputed, and what a reader is told of them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated

import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Bools
from pwavedb.analysis.statistics.design import Predictor
from pwavedb.analysis.statistics.imputation import DONORS, SWEEPS
from pwavedb.platform.errors import UsageError
from pwavedb.platform.statistics.options import Option
from pwavedb.platform.statistics.result import FurtherTable
from pwavedb.platform.statistics.sample import Sample, read_values
from pwavedb.platform.statistics.statistic import Selection
from pwavedb.platform.statistics.variables import Variable
from pwavedb.platform.wording import counted

# A variance between imputations needs two. All are in memory at once.
LEAST_IMPUTATIONS, MOST_IMPUTATIONS = 2, 200
REFERENCES = (
    "Rubin DB. Multiple imputation for nonresponse in surveys. New York: Wiley, 1987.",
    "Barnard J, Rubin DB. Small-sample degrees of freedom with multiple imputation. Biometrika "
    "1999;86:948-55.",
    "White IR, Royston P, Wood AM. Multiple imputation using chained equations: issues and "
    "guidance for practice. Stat Med 2011;30:377-99.",
)
METHODS = {False: "predictive mean matching", True: "logistic model"}
NEVER_IMPUTED = "No outcome, and nothing that is measured on the ECG, was imputed."
# Unlike the placeholder 999, an entry such as >89 or 90+ says where the value lies.
BOUNDED_SQL = """
SELECT patient_id FROM covariate_cells JOIN variables USING (name)
WHERE list_contains(?::VARCHAR[], name) AND type = 'number' AND value_number IS NULL
    AND regexp_matches(value_text, '[0-9]') AND try_cast(value_text AS DOUBLE) IS NULL
"""
Impute = Annotated[
    int | None,
    Option(
        "Impute missing covariates this many times, such as 20, and pool the models.",
        "N",
        control="Imputations of missing covariates",
        empty="none: complete cases",
        rare=True,
    ),
]


def check_imputations(count: int | None) -> None:
    if count is not None and (
        not isinstance(count, int) or not LEAST_IMPUTATIONS <= count <= MOST_IMPUTATIONS
    ):
        raise UsageError(
            f"The number of imputations must be a whole number from {LEAST_IMPUTATIONS} to "
            f"{MOST_IMPUTATIONS}, not {count!r}."
        )


def with_gaps(
    selection: Selection, sample: Sample, variable: Variable, predictor: Predictor
) -> Predictor:
    """Mark the values that exist, but that nobody wrote down."""
    return replace(predictor, imputable=_gaps(selection, sample, variable))


def _gaps(selection: Selection, sample: Sample, variable: Variable) -> Bools:
    values = sample.values[variable]
    gaps: Bools = np.isnan(values)
    # A column that only ever says yes would make everyone else say so too.
    if variable.features or not gaps.any() or len(np.unique(values[~gaps])) < 2:
        return np.zeros_like(gaps)
    written = [each for each in variable.parts if each.source == "covariate"]
    with selection.database.read() as connection:
        # A derived value may be NULL by its own rule, although all that it needs is known.
        cells = read_values(connection, sample.patients, written)
        named = connection.sql(BOUNDED_SQL, params=[[each.stored for each in written]]).pl()
    gaps &= np.isnan(sum(cells.values(), np.zeros(len(sample))))
    bounded = gaps & sample.patients["patient_id"].is_in(named["patient_id"].implode()).to_numpy()
    if bounded.any():
        selection.notes.append(
            f"{variable.called} is not imputed for {counted(int(bounded.sum()))} whose entry is a "
            "limit or a range, as other patients' values would contradict it. Enter a number."
        )
    return np.asarray(gaps & ~bounded)


def imputed_table(used: Iterable[tuple[Predictor, Bools]]) -> FurtherTable:
    """Each predictor comes with the patients of a model. Those of several models count once."""
    by_name: dict[str, tuple[Predictor, Bools]] = {}
    for predictor, cases in used:
        by_name[predictor.name] = predictor, cases | by_name.get(predictor.name, (None, False))[1]
    rows = [
        (name, len(gaps), int(gaps.sum()), 100 * gaps.mean(), METHODS[bool(own.levels)])
        for name, (own, cases) in by_name.items()
        if own.imputable is not None and (gaps := own.imputable[cases]).any()
    ]
    schema = {"variable": str, "n": int, "imputed": int, "percent": float, "method": str}
    shown = [(name, f"{k:,} of {n:,} ({share:.1f} %)", how) for name, n, k, share, how in rows]
    display = pl.DataFrame(shown, ["Variable", "Imputed", "Method"], orient="row")
    table = pl.DataFrame(rows, schema, orient="row")
    return FurtherTable("imputed", "What was imputed", table, display)


def methods(count: int, *, survival: bool = False) -> str:
    outcome = "the event and the Nelson-Aalen cumulative hazard" if survival else "the outcome"
    return (
        f"Missing covariates were taken to be missing at random, and imputed {count} times by "
        f"chained equations ({SWEEPS} cycles), from each model's other terms and {outcome}: "
        f"numbers by predictive mean matching with {DONORS} donors, and categories by logistic "
        "models, each fitted on a bootstrap sample. Estimates were pooled by Rubin's rules, with "
        f"Barnard-Rubin degrees of freedom. {NEVER_IMPUTED}"
    )
