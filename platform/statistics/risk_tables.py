"""What is printed of a risk model: its terms, equation, performance and sample size."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from pwavedb.analysis.statistics import risk_models
from pwavedb.analysis.statistics.imputation import Pooled
from pwavedb.analysis.statistics.risk_models import Correction, Derived, Equation, Term
from pwavedb.analysis.statistics.validation import Course
from pwavedb.platform.statistics.model_tables import (
    LARGEST_LOG_RATIO,
    Measure,
)
from pwavedb.platform.statistics.result import FurtherTable
from pwavedb.platform.statistics.risk_cohort import (
    MEASURES,
    level_called,
    limits,
    measure_text,
)
from pwavedb.platform.statistics.statistic import Selection
from pwavedb.platform.statistics.variables import Variable
from pwavedb.platform.wording import (
    MINUS,
    NOT_AVAILABLE,
    advice,
    counted,
    fixed,
    p_text,
    p_words,
    significant,
    with_unit,
)

CRITERIA = {
    "shrinkage": f"Shrinkage factor of {risk_models.LEAST_SHRINKAGE:g} or more",
    "r_squared": f"Optimism of Nagelkerke's R² within {risk_models.MOST_R2_OPTIMISM:g}",
    "overall_risk": f"Overall risk known within {100 * risk_models.MOST_RISK_ERROR:g} points",
}


def terms_and_places(equation: Equation) -> Iterator[tuple[Term, range]]:
    """Each term, and the places of its coefficients among all."""
    place = 0
    for term in equation.terms:
        yield term, range(place, place := place + term.width)


def _ratios(found: Pooled, column: int, shrinkage: float) -> dict[str, float | None]:
    own = found.infer(column)
    logs = {"ratio": shrinkage * own.estimate, "unshrunk_ratio": own.estimate}
    logs |= {"ci_low": own.low, "ci_high": own.high}
    ratios = {k: float(np.exp(v)) if abs(v) < LARGEST_LOG_RATIO else None for k, v in logs.items()}
    return ratios | {"p": own.p}


def terms_table(derived: Derived, variables: Sequence[Variable], course: Course) -> pl.DataFrame:
    """A spline's coefficients mean nothing one by one, and so have no ratio."""
    equation, found = derived.equation, derived.unshrunk
    rows: list[dict[str, Any]] = []
    if not course.horizon:
        rows.append({"term": "intercept", "coefficient": equation.intercept})
    for (term, columns), variable in zip(terms_and_places(equation), variables, strict=True):
        each = np.eye(len(found.coefficients))[columns]
        tests = {"p_overall": found.of(each).wald_p()}
        if term.knots:
            tests["p_nonlinear"] = found.of(each[1:]).wald_p()
        for place, column in enumerate(columns):
            row = {"term": term.name + ("'" * place if term.knots else ""), "predictor": term.name}
            if term.levels:
                row |= {"level": term.levels[place + 1], "reference": term.levels[0]}
            numbers = {"coefficient": term.coefficients[place], "p": found.infer(column).p}
            numbers["unshrunk_se"] = float(np.sqrt(found.covariance[column, column]))
            ratios = {} if term.knots else _ratios(found, column, derived.shrinkage)
            unit = {"unit": None if term.levels else variable.unit or None}
            rows.append(row | numbers | ratios | tests | unit)
    numbers_ = "coefficient ratio ci_low ci_high p unshrunk_ratio unshrunk_se p_overall p_nonlinear"
    schema = {"term": str, **dict.fromkeys(numbers_.split(), float)}
    schema |= dict.fromkeys(("predictor", "level", "reference", "unit"), str)
    whole: dict[str, float] = {"n": len(course), "events": course.events}
    whole["shrinkage"] = derived.shrinkage
    if equation.baseline_risk is not None:
        whole |= {"horizon": course.horizon, "baseline_risk": equation.baseline_risk}
        whole["centre"] = -equation.intercept
    return pl.DataFrame(rows, schema).with_columns(**whole)


def terms_display(
    table: pl.DataFrame, variables: Sequence[Variable], effect: Measure, *, shrunk: bool
) -> pl.DataFrame:
    def ratio(*values: float | None) -> str:
        """For one unit, a ratio may differ from 1 only in its third decimal."""
        if values[0] is None:
            return NOT_AVAILABLE
        decimals = 3 if abs(values[0] - 1) < 0.1 else 2
        texts = (fixed(v, decimals) if v and 0.1 <= v < 10 else significant(v) for v in values)
        return "{} ({}, {})".format(*texts)

    by_name, rows = {variable.name: variable for variable in variables}, []
    for row in table.iter_rows(named=True):
        term, per, note = "Intercept", "", ""
        if variable := by_name.get(row["predictor"]):
            primes = row["term"].removeprefix(variable.name)
            term = variable.called + primes if primes else with_unit(variable.called, row["unit"])
            per = "1 unit" if row["p_nonlinear"] is None else "spline"
            if row["level"] is not None:
                sides = (level_called(variable, row[side]) for side in ("level", "reference"))
                per = " against ".join(sides)
            if table["predictor"].eq(variable.name).sum() > 1:
                note = f"{variable.called} as a whole: {p_words('p', row['p_overall'])}."
            if row["p_nonlinear"] is not None:
                note += f" Its bend: {p_words('p', row['p_nonlinear'])}."
        shown = {"Term": term, "Per": per, "Coefficient": _digits(row["coefficient"])}
        heading = f"{'Unshrunk ' if shrunk else ''}{effect.short} (95 % CI)"
        shown[heading] = ratio(row["unshrunk_ratio"], row["ci_low"], row["ci_high"])
        shown["p"] = p_text(row["p"])
        if "complete_p" in row:
            own = (row[f"complete_{name}"] for name in ("ratio", "ci_low", "ci_high"))
            shown["Complete cases"] = ratio(*own)
        rows.append(shown | {"Note": note})
    return pl.DataFrame(rows)


def _digits(value: float, digits: int = 6) -> str:
    return f"{value:z.{digits}g}".replace("-", MINUS)


def equation_table(equation: Equation, variables: Sequence[Variable], event: str) -> FurtherTable:
    """All that a reader needs to work out a patient's risk."""
    score, lines = _digits(equation.intercept), list[tuple[str, str]]()
    for term, variable in zip(equation.terms, variables, strict=True):
        name = variable.called
        columns = [f"[{name} = {level_called(variable, level)}]" for level in term.levels[1:]]
        columns = columns or [name + "'" * place for place in range(term.width)]
        for column, coefficient in zip(columns, term.coefficients, strict=True):
            score += f" {MINUS if coefficient < 0 else '+'} {_digits(abs(coefficient))} × {column}"
        lines += zip(columns[1:], _bends(name, term.knots), strict=False)
    risk = "1 / (1 + exp(−score))"
    if (baseline := equation.baseline_risk) is not None:
        lines.append(("Baseline risk", f"{_digits(baseline)}, at a score of 0, which is the mean"))
        risk = "1 − (1 − baseline risk) ^ exp(score)"
    lines = [("Score", score), *lines, (f"Risk of {event}", risk)]
    display = pl.DataFrame(lines, ["Quantity", "Formula"], orient="row")
    return FurtherTable("equation", "The equation", display.rename(str.lower), display)


def _bends(name: str, knots: Sequence[float]) -> Iterator[str]:
    def cube(knot: float) -> str:
        return f"max({name} {'+' if knot < 0 else MINUS} {_digits(abs(knot), 8)}, 0)³"

    for knot in knots[:-2]:
        share, scale = (knots[-1] - knot) / (knots[-1] - knots[-2]), (knots[-1] - knots[0]) ** 2
        yield (
            f"({cube(knot)} {MINUS} {_digits(share, 8)} × {cube(knots[-2])} + "
            f"{_digits(share - 1, 8)} × {cube(knots[-1])}) / {_digits(scale, 8)}"
        )


def performance_table(
    correction: Correction, course: Course, resamples: int, notes: list[str]
) -> FurtherTable:
    failed = f"{correction.failed} of the {resamples} resamples gave no model."
    rows: list[dict[str, Any]] = [
        {"measure": name, "apparent": count}
        for name, count in (("n", len(course)), ("events", course.events))
    ]
    for name, apparent in correction.apparent.items():
        row = {"measure": name, "apparent": limits(apparent)["value"]}
        row |= limits(corrected := correction.corrected.get(name), "corrected")
        note = None
        if corrected is None:
            too_many = correction.failed >= risk_models.MOST_FAILED * resamples
            why = failed if too_many else "the resamples differ too widely, as in a weak model."
            note = f"{'Performance' if too_many else MEASURES[name]} is not corrected: {why}"
        optimism = corrected and apparent.estimate - corrected.estimate
        rows.append(row | {"optimism": optimism, "note": note})
    numbers = dict.fromkeys(("apparent", "optimism", "corrected", "ci_low", "ci_high"), float)
    table = pl.DataFrame(rows, {"measure": str, **numbers, "note": str})
    notes.extend(table["note"].drop_nulls())
    if correction.failed and correction.corrected:
        notes.append(f"The optimism may be larger: {failed}")
    display = pl.DataFrame(
        {
            "Measure": MEASURES[name],
            "Apparent": measure_text(name, apparent),
            "Optimism": measure_text(name, optimism),
            "Corrected (95 % CI)": measure_text(name, *corrected),
        }
        for name, apparent, optimism, *corrected, _ in table.rows()
    )
    return FurtherTable("performance", "Performance", table, display)


def sample_size_table(
    derived: Derived, course: Course, selection: Selection, *, shrunk: bool
) -> FurtherTable:
    size, r_squared = (
        len(derived.unshrunk.coefficients),
        risk_models.adjusted_r_squared(derived, course),
    )
    needed = risk_models.patients_needed(size, r_squared, course)
    met = [count is not None and count <= len(course) for count in needed]
    table = pl.DataFrame(
        {"criterion": [*CRITERIA], "needed": pl.Series(needed, dtype=pl.Int64), "met": met}
    ).with_columns(n=len(course), coefficients=size, r_squared=r_squared)
    display = pl.DataFrame(
        {
            "Criterion": [*CRITERIA.values()],
            "Patients needed": [
                f"{count:,}" if count else "no number suffices" for count in needed
            ],
            "Met": ["yes" if own else "no" for own in met],
        }
    )
    about = (
        f"{counted(size, 'coefficient')} and an adjusted Cox-Snell R² of {significant(r_squared)}"
    )
    most, have = max(filter(None, needed), default=0), f"{len(course):,}"
    if None in needed:
        selection.cautions.append(
            "The sample is too small, or the predictors useless: they explain no more than chance."
        )
    elif all(met):
        selection.notes.append(
            f"The sample is large enough: Riley's criteria ask for {counted(most)}, with {about}."
        )
    else:
        shrink = "" if shrunk or all(met[:2]) else advice(" {shrink} makes up for some of that.")
        selection.cautions.append(
            f"The sample is too small: it has {have} of the {counted(most)} that Riley's criteria "
            f"ask for, with {about}. Expect the model to do worse in other patients.{shrink}"
        )
    return FurtherTable("sample-size", "Is the sample large enough?", table, display)
