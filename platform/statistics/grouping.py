"""Groups of patients, from any variable."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pwavedb.analysis.arrays import Bools, Floats, Ints
from pwavedb.analysis.statistics.design import (
    NO_SINUS_P,
    range_names,
    shortest_cut,
    tertile_texts,
    tertiles,
)
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.statistics.conditions import number, number_text, parse_event
from pwavedb.platform.statistics.sample import Sample
from pwavedb.platform.statistics.variables import Variable
from pwavedb.platform.wording import advice, counted

MOST_LEVELS = 20
# A number with no more values than this, and two patients or more for each, is taken for a code.
MOST_CODES = 6


@dataclass(frozen=True)
class Grouping:
    """`codes` has each patient's index into `labels`."""

    title: str
    labels: tuple[str, ...]
    codes: Ints

    @property
    def sizes(self) -> list[int]:
        return [int((self.codes == code).sum()) for code in range(len(self.labels))]

    def split(self, values: Floats) -> list[Floats]:
        """Return the known values of each group."""
        known = ~np.isnan(values)
        return [values[known & (self.codes == code)] for code in range(len(self.labels))]


def as_categories(variable: Variable, values: Floats) -> tuple[Variable, Floats]:
    """Take the values that occur as the levels, numbers too. A flag keeps both of its levels."""
    if variable.kind == "flag":
        return variable, values
    present = np.unique(values[~np.isnan(values)])
    levels = tuple(
        variable.levels[int(value)] if variable.levels else number_text(variable, value)
        for value in present.tolist()
    )
    codes = np.where(np.isnan(values), np.nan, np.searchsorted(present, values))
    return replace(variable, kind="category", levels=levels), codes


def group_patients(
    sample: Sample,
    variable: Variable,
    cuts: Sequence[float | str],
    notes: list[str],
    event: str | None = None,
    no_sinus: Bools | None = None,
) -> tuple[Sample, Grouping]:
    """Group by levels, or cut a number into ranges. Patients with no group are left out."""
    known = ~np.isnan(sample.values[variable])
    if not known.any():
        raise PwavedbError(f"None of the {counted(len(sample))} has a value of {variable.name}.")
    kept = known if no_sinus is None else known | no_sinus
    sample = sample.without(~kept, f"with no {variable.called}", notes)
    values = sample.values[variable]
    if event is not None and len(variable.levels) != 2:
        condition = parse_event(variable, event)
        values = np.where(known[kept], condition.holds(values), np.nan)
        variable = replace(variable, label=variable.label_with_unit, levels=condition.sides)
    grouped, codes = as_groups(variable, values, cuts, notes, ~known[kept])
    return sample, Grouping(variable.label_with_unit, grouped.levels, codes.astype(int))


def as_groups(
    variable: Variable,
    values: Floats,
    cuts: Sequence[float | str],
    notes: list[str],
    no_sinus: Bools | None = None,
) -> tuple[Variable, Floats]:
    """Return the variable with the groups that occur as its levels, and the patients' codes.

    Those with `no_sinus` P wave have no value, and make the last group.
    """
    if limits := limits_of(variable, values, cuts, notes):
        texts, known = [number_text(variable, x) for x in limits], values[~np.isnan(values)]
        if variable.kind != "date" and len(known) and limits == tertiles(known):
            texts = tertile_texts(limits)
        names = range_names(texts)
        variable = replace(variable, levels=names)
        values = np.where(np.isnan(values), np.nan, np.searchsorted(limits, values, "right"))
    if variable.levels:
        variable = replace(variable, kind="category")
    variable, codes = as_categories(variable, values)
    if len(variable.levels) > MOST_LEVELS:
        raise PwavedbError(
            f"{variable.name} would make {len(variable.levels)} groups, and the limit is "
            f"{MOST_LEVELS}." + advice(" Narrow it with {where}.")
        )
    if no_sinus is not None and no_sinus.any():
        codes = np.where(no_sinus, len(variable.levels), codes)
        variable = replace(variable, levels=(*variable.levels, NO_SINUS_P))
    return variable, codes


def limits_of(
    variable: Variable, values: Floats, cuts: Sequence[float | str], notes: list[str]
) -> list[float]:
    """Where a number is cut into ranges: nowhere if its values are the groups."""
    if cuts and variable.levels:
        raise PwavedbError(f"{variable.name} has categories, so it cannot be cut.")
    known = values[~np.isnan(values)]
    if cuts or variable.levels or are_codes(known):
        return sorted({number(variable, str(cut)) for cut in cuts})
    # Someone must lie below the cut.
    median = float(np.median(known))
    median = median if median > known.min() else float(np.unique(known)[1])
    median = float(np.ceil(median)) if variable.kind == "date" else shortest_cut(known, median)
    notes.append(
        f"{variable.called} is split at its median, {number_text(variable, median)}."
        + advice(" {cut} sets other limits.")
    )
    return [median]


def are_codes(known: Floats) -> bool:
    return len(np.unique(known)) <= max(2, min(MOST_CODES, len(known) // 2))


def about_one_group(grouping: Grouping, where: Sequence[str]) -> str:
    if len(grouping.labels) > 1:
        return ""
    return (
        f"There is only one group of {grouping.title}: {grouping.labels[0]!r}, with "
        f"{counted(len(grouping.codes))}. {way_out(where, 'choose other groups')}"
    )


def way_out(where: Sequence[str], otherwise: str) -> str:
    """For a statistic that has been left with one group."""
    start = f"The filters are {'; '.join(where)}: widen them, or" if where else "To compare,"
    return f"{start} {otherwise}."
