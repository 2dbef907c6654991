"""Variables that a user derives from others by an SQL expression.

An expression sees one patient's values at one visit, as a statistic would read them, and nothing
else of the study. So it is known which features it rests on, and their guards hold for it too.
"""

import re
from dataclasses import replace
from functools import lru_cache

import duckdb
import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.statistics.values import without_rounding_error
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.sandbox import confined_values
from pwavedb.platform.statistics.sample import read_values
from pwavedb.platform.statistics.variables import (
    Catalogue,
    Formula,
    Kind,
    StudyState,
    Variable,
    find_variable,
)
from pwavedb.platform.store.database import Database
from pwavedb.platform.wording import ALL_LEADS, natural_order, with_unit

OF_THE_ROW = ("patient_id", "cohort", "visit")
ROWS_SQL = """
SELECT patient_id, cohort, visit FROM patients JOIN (
    SELECT patient_id, NULL::VARCHAR AS visit FROM patients
    UNION SELECT patient_id, visit FROM recordings WHERE $by_visit
    UNION SELECT patient_id, visit FROM covariate_cells WHERE $by_visit
) USING (patient_id) ORDER BY patient_id, visit
"""
NEW_NAME = re.compile(r"[^\W\d]\w*")
# Comments, texts, numbers and types are passed over. A word before ( or ' is a function or a type.
WORDS = re.compile(
    r"""--.*|/\*[\s\S]*?\*/|'(?:[^']|'')*'|\d[\w.]*|(?:::|\bAS\s)\s*\w+"""
    r"""|"(?P<quoted>(?:[^"]|"")+)"|(?P<word>[^\W\d]\w*+(?:@\w+)?+)(?P<call>(?=\s*[(']))?""",
    re.IGNORECASE,
)
UNREPEATABLE = re.compile(
    r"random|(gen_random_)?uuid(v\d)?|now|today|ago|(get_)?current_\w+|localtime(stamp)?"
    r"|transaction_timestamp",
    re.IGNORECASE,
)
# A covariate of such a name needs quotes.
OF_A_CASE = ("case", "when", "then", "else", "end")


def derive(database: Database, catalogue: Catalogue, text: str) -> Variable:
    """Make the variable of a text NAME=SQL. `catalogue` is the whole study's."""
    name, _, expression = (part.strip() for part in text.partition("="))
    if not NEW_NAME.fullmatch(name) or not expression:
        raise PwavedbError(
            f"{text!r} needs the form NAME=SQL, with a name of letters, digits and underscores."
        )
    if catalogue.knows(name) or name.casefold() in (*OF_THE_ROW, ALL_LEADS, *catalogue.topics):
        raise PwavedbError(f"The name {name} is taken. Give the derived variable another.")
    try:
        sql, operands = _operands(catalogue, expression)
        state = StudyState.of(database)
        return _evaluated(state, name, expression, sql, tuple(operands.items()))
    except PwavedbError as error:
        raise type(error)(f"{name} cannot be derived. {error}") from None


def definition(variable: Variable) -> str:
    """The sentence of the methods."""
    assert variable.formula
    name = variable.name.removesuffix(f"@{variable.visit}")
    called = with_unit(variable.called, None if variable.levels else variable.unit)
    called += f" [{name}]" if variable.labelled else ""
    return f"The variable {called} was derived as {' '.join(variable.formula.expression.split())}."


def _operands(catalogue: Catalogue, expression: str) -> tuple[str, dict[str, Variable | None]]:
    """Return SQL in which a name at a visit is quoted, and what each name in it means."""
    operands: dict[str, Variable | None] = {}

    def note(match: re.Match[str]) -> str:
        word, called = match["word"], match["call"] is not None
        name = word or (match["quoted"] or "").replace('""', '"')
        known = not called and catalogue.knows(name)
        if not name or (word and word.casefold() in OF_A_CASE):
            return match[0]
        if not known and UNREPEATABLE.fullmatch(name):
            raise PwavedbError(f"{name} would give other numbers in each run.")
        if not known and not called and name.casefold() in OF_THE_ROW:
            operands[name.casefold()] = None
        elif known or not (called or (word and _is_keyword(word))):
            # DuckDB ignores the case of ASCII letters alone.
            operands[name.encode().lower().decode()] = find_variable(catalogue, name, [])
        return f'"{word}"' if word and "@" in word else match[0]

    return WORDS.sub(note, expression), operands


def _is_keyword(word: str) -> bool:
    return [kind.name for _, kind in duckdb.tokenize(word)] == ["keyword"]


@lru_cache(maxsize=128)
def _evaluated(
    state: StudyState,
    name: str,
    expression: str,
    sql: str,
    operands: tuple[tuple[str, Variable | None], ...],
) -> Variable:
    """Once for the whole study, as the entries of a plan share their variables."""
    variables = tuple(dict.fromkeys(variable for _, variable in operands if variable))
    by_visit = any(variable.by_visit for variable in variables) or ("visit", None) in operands
    with state.database.read() as connection:
        rows = connection.sql(ROWS_SQL, params={"by_visit": by_visit}).pl()
        read = read_values(connection, rows, variables)
    columns = {key: _in_sql(v, read[v]) if v else rows[key] for key, v in operands}
    found = confined_values(pl.DataFrame({"patient_id": rows["patient_id"]} | columns), sql)
    # Not even coalesce makes up a P wave.
    unmeasured = sum((np.isnan(read[v]) for v in variables if v.features), np.zeros(rows.height))
    kind, levels, values = _as_values(found.set(pl.Series(unmeasured > 0), None))
    if np.isnan(values).all():
        raise PwavedbError("It has no value for any patient.")
    formula = Formula(expression, variables, rows.with_columns(value=values))
    own = Variable(name, name, kind, "derived", name, definition=expression, levels=levels)
    if len(variables) == 1 and sql.strip('"').lower() == operands[0][0] and not levels:
        own = replace(own, kind=variables[0].kind, unit=variables[0].unit)
    return replace(own, by_visit=by_visit, formula=formula)


def _in_sql(variable: Variable, values: Floats) -> pl.Series:
    """With the types of patient_table."""
    column = pl.Series(values, nan_to_null=True)
    if variable.kind == "category":
        return pl.Series(variable.levels, dtype=pl.String).gather(column.cast(pl.Int64))
    if variable.kind == "date":
        return column.cast(pl.Int32).cast(pl.Date)
    return column.cast(pl.Boolean) if variable.levels == ("no", "yes") else column


def _as_values(column: pl.Series) -> tuple[Kind, tuple[str, ...], Floats]:
    """The kinds are those that a covariate with these values would have."""
    if column.dtype == pl.String:
        levels = tuple(sorted(set(column.drop_nulls()) - {""}, key=natural_order))
        codes = column.cast(pl.Enum(levels), strict=False).to_physical()
        return "category", levels, codes.cast(pl.Float64).to_numpy()
    values = column.to_physical().cast(pl.Float64).to_numpy()
    if column.dtype == pl.Boolean:
        return "flag", ("no", "yes"), values
    if column.dtype == pl.Date:
        return "date", (), values
    values = without_rounding_error(np.where(np.isfinite(values), values, np.nan))
    if np.unique(values[~np.isnan(values)]).tolist() == [0, 1]:
        return "flag", ("0", "1"), values
    return "number", (), values
