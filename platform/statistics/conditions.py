"""What a user says of a variable: a condition such as `age>=65`, or a coding of its values."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta
from math import isfinite

import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Bools, Floats
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.statistics.options import Options
from pwavedb.platform.statistics.variables import (
    FLAG_WORDS,
    NONE,
    Catalogue,
    Variable,
    find_level,
    find_variable,
)
from pwavedb.platform.store.database import Database
from pwavedb.platform.store.properties import feature_cells_sql

OPERATOR = re.compile(r"\s*(!=|<=|>=|==|=|<|>|~) ?")
COMPARISONS: dict[str, Callable[[Floats, float], Bools]] = {
    "=": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
SIDES = {
    "=": ("not", ""),
    "!=": ("=", "not"),
    "<": ("≥", "<"),
    "<=": (">", "≤"),
    ">": ("≤", ">"),
    ">=": ("<", "≥"),
    "~": ("without", "with"),
}
EPOCH = date(1970, 1, 1)
# Past this many, a variable is a code or free text, and its tables would fill the memory.
MOST_CATEGORIES = 100
# Follow-up ended before the outcome was known. With a time, that is censoring.
LOST = re.compile(
    r"lost( to .*)?|lt?fu|withdr[ae]wn?( consent)?|consent withdrawn|drop(ped)? ?out|moved away"
)
UNKNOWN = re.compile(
    r"unk(nown)?|not (yet )?(known|done|recorded|available|assessed|stated|reported)|n[./]?k\.?"
    r"|missing|n[./]d\.?|refused|(don'?t|do not) know|no (answer|data|information|follow ?up)"
    r"|pending|unclear|uncertain|undetermined|unbekannt|inconnue?|desconocid[oa]|onbekend"
)


@dataclass(frozen=True)
class Condition:
    """`~` means that the text contains the value. A missing value meets no condition."""

    variable: Variable
    operator: str
    value: str

    def __str__(self) -> str:
        return condition(self.variable.called, self.operator, self._shown)

    @property
    def typed(self) -> str:
        """The text that reads back as this condition."""
        return condition(self.variable.name, self.operator, self.value)

    @property
    def _code(self) -> int | None:
        """That of the level which it names, if it names one."""
        if self.variable.levels and self.operator in ("=", "!="):
            with suppress(PwavedbError):
                return find_level(self.variable, self.value)
        return None

    @property
    def _shown(self) -> str:
        code = self._code if self.variable.stored_texts else None
        return self.value if code is None else self.variable.levels[code]

    @property
    def words(self) -> str:
        """For a title, with the variable's plain name. That alone stands for a yes, but not for a
        1, which may be a code as in `sex = 1`."""
        if self.operator == "=" and (code := self._code) is not None:
            texts = self.variable.levels[code], self.variable.stored_levels[code]
            if any(text.isalpha() and text.casefold() in FLAG_WORDS[1] for text in texts):
                return self.variable.label
        sign = {">=": "≥", "<=": "≤", "!=": "≠", "~": "contains"}.get(self.operator, self.operator)
        return condition(self.variable.label, sign, self._shown.strip())

    @property
    def sides(self) -> tuple[str, str]:
        """Labels for those who do not meet it, and for those who do."""
        against, own = SIDES[self.operator]
        return f"{against} {self._shown.strip()}", f"{own} {self._shown.strip()}".strip()

    def holds(self, values: Floats) -> Bools:
        variable = self.variable
        if variable.numbers and self.operator in ("<", "<=", ">", ">="):
            meeting = COMPARISONS[self.operator](
                np.array(variable.numbers), number(variable, self.value)
            )
            return np.isin(values, np.flatnonzero(meeting))
        if self.operator == "~" and variable.levels:
            part = self.value.strip().casefold()
            texts = variable.stored_levels
            codes = [code for code, text in enumerate(texts) if part in text.casefold()]
            return np.isin(values, codes)
        if self.operator not in (("=", "!=") if variable.levels else COMPARISONS):
            choices = (
                "categories: use =, != or ~" if variable.levels else "numbers: use = != < <= > >="
            )
            raise PwavedbError(f"In {self.typed!r}: {variable.name} has {choices}.")
        limit = (
            find_level(variable, self.value) if variable.levels else number(variable, self.value)
        )
        return COMPARISONS[self.operator](values, limit) & ~np.isnan(values)


def condition(name: str, operator: str, value: str | float) -> str:
    """Write a condition so that it reads back the same, whatever signs its parts contain."""
    return f"{name} {operator} {value}"


def parse_condition(catalogue: Catalogue, text: str, notes: list[str]) -> Condition:
    """Split at the last operator that has a known name before it: a name may contain operators."""
    splits = [match for start in range(1, len(text)) if (match := OPERATOR.match(text, start))]
    if not splits:
        raise PwavedbError(f"{text!r} is no condition. Write one like 'age>=65' or 'sex=F'.")
    known = [match for match in splits if catalogue.knows(text[: match.start()].strip())]
    match = known[-1] if known else splits[0]
    variable = find_variable(catalogue, text[: match.start()].strip(), notes)
    return Condition(variable, match[1].replace("==", "="), text[match.end() :])


def parse_event(variable: Variable, event: str) -> Condition:
    """Read an outcome's event: a value, or an operator and a value."""
    match = OPERATOR.match(event)
    levels = (*variable.levels, *variable.stored_levels)
    if match is None or event.casefold() in map(str.casefold, levels):
        return Condition(variable, "=", event)
    return Condition(variable, match[1].replace("==", "="), event[match.end() :])


def number(variable: Variable, typed: str) -> float:
    """Read a value of a numeric variable; that of a date in days."""
    try:
        if variable.kind == "date":
            return float((date.fromisoformat(typed.strip()) - EPOCH).days)
        if isfinite(value := float(typed.replace("−", "-"))):
            return value
    except ValueError:
        pass
    expected = "date like 2024-03-31" if variable.kind == "date" else "number"
    raise PwavedbError(f"{typed!r} is no {expected}, which {variable.name} needs.")


def number_text(variable: Variable, value: float) -> str:
    return str(EPOCH + timedelta(days=value)) if variable.kind == "date" else f"{value:z.10g}"


def refuse_many_categories(variable: Variable, count: int) -> None:
    if count > MOST_CATEGORIES:
        raise PwavedbError(
            f"{variable.name} has {count:,} different values, and a statistic takes up to "
            f"{MOST_CATEGORIES} categories. Load a column that groups them."
        )


def says(pattern: re.Pattern[str], text: str) -> bool:
    return pattern.fullmatch(re.sub(r"[\s_-]+", " ", text.casefold()).strip()) is not None


def with_missing_settled(database: Database, catalogue: Catalogue, options: Options) -> Catalogue:
    """Apply the user's coding of unknown and empty cells."""
    catalogue = _without_unknown_levels(catalogue, options)
    for name in options.empty_means_none:
        variable = replace(find_variable(catalogue, name, []), empty_means_none=True)
        if variable.source != "covariate" or variable.kind == "date":
            raise PwavedbError(
                f"{variable.name} is a date or no covariate, so none is no value of it."
            )
        if variable.kind == "category":
            variable = replace(variable, levels=tuple(dict.fromkeys([NONE, *variable.levels])))
        elif not variable.levels and _distinct(database, variable, catalogue.cohort) == (0, 1):
            variable = replace(variable, kind="flag", levels=("0", "1"))
        catalogue = catalogue.having(variable)
    return catalogue


def with_categories(database: Database, catalogue: Catalogue, options: Options) -> Catalogue:
    """Make categories of the numbers that are codes."""
    for name in options.categorical:
        variable = find_variable(catalogue, name, [])
        if variable.kind == "date":
            raise PwavedbError(f"{variable.name} is a date, which makes no categories.")
        if not variable.levels:
            numbers = _distinct(database, variable, catalogue.cohort)
            refuse_many_categories(variable, len(numbers))
            levels = tuple(number_text(variable, value) for value in numbers)
            coded = replace(variable, kind="category", levels=levels, numbers=numbers)
            catalogue = catalogue.having(coded)
    return catalogue


def with_order(catalogue: Catalogue, options: Options) -> Catalogue:
    first: dict[Variable, list[int]] = {}
    for text in options.order:
        parsed = parse_condition(catalogue, text, [])
        variable = parsed.variable
        if parsed.operator != "=" or not variable.levels:
            raise PwavedbError(f"The order {text!r} needs the form NAME=LEVELS, for categories.")
        # A level that has a comma in it is given on its own.
        whole = parsed.value in (*variable.levels, *variable.stored_levels)
        named = [parsed.value] if whole else parsed.value.split(",")
        first.setdefault(variable, []).extend(find_level(variable, level) for level in named)
    for variable, codes in first.items():
        catalogue = catalogue.having(_ordered(variable, codes))
    return catalogue


def _without_unknown_levels(catalogue: Catalogue, options: Options) -> Catalogue:
    """A level that a filter names stays, so that the filter can tell it from an empty cell."""
    named = [parse_condition(catalogue, text, []) for text in options.keep_level]
    kept = {(each.variable.name, find_level(each.variable, each.value)) for each in named}
    for text in options.where:
        with suppress(PwavedbError):  # The filter itself will say what is wrong with it.
            each = parse_condition(catalogue, text, [])
            naming = replace(each, operator="=") if each.operator == "!=" else each
            met = naming.holds(np.arange(float(len(each.variable.levels))))
            kept |= {(each.variable.name, code) for code in np.flatnonzero(met).tolist()}
    for variable in catalogue.variables:
        if variable.source == "covariate" and variable.kind == "category":
            unknown = tuple(
                level
                for code, level in enumerate(variable.levels)
                if (says(UNKNOWN, level) or says(LOST, level)) and (variable.name, code) not in kept
            )
            levels = tuple(level for level in variable.levels if level not in unknown)
            if unknown and levels:
                catalogue = catalogue.having(replace(variable, levels=levels, unknown=unknown))
    return catalogue


def _distinct(database: Database, variable: Variable, cohort: str | None) -> tuple[float, ...]:
    if variable.formula:
        own = variable.formula.values.filter(cohort is None or pl.col("cohort") == cohort)
        return tuple(own["value"].drop_nans().unique().sort())
    values = database.query(
        f"""
        SELECT DISTINCT value FROM (
            SELECT patient_id, value_number AS value FROM covariate_cells
            WHERE $lead IS NULL AND name = $name
            UNION ALL
            SELECT patient_id, value FROM ({feature_cells_sql({variable.stored})})
            WHERE lead = $lead
        ) JOIN patients USING (patient_id)
        WHERE value IS NOT NULL AND cohort = coalesce($cohort, cohort)
        """,
        {"name": variable.stored, "lead": variable.lead, "cohort": cohort},
    )
    return tuple(sorted({*values["value"], *([0.0] if variable.empty_means_none else [])}))


def _ordered(variable: Variable, first: list[int]) -> Variable:
    """Levels that were not named follow, in their own order."""
    codes = list(dict.fromkeys([*first, *range(len(variable.levels))]))
    coded = variable.source == "feature" or variable.inputs or variable.formula
    is_text = variable.kind == "category" and not coded
    stored = variable.numbers or (() if is_text else range(len(codes)))
    return replace(
        variable,
        kind="category",
        levels=tuple(variable.levels[code] for code in codes),
        numbers=tuple(float(stored[code]) for code in codes) if stored else (),
    )
