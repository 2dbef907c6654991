"""What a user calls variables and their levels, and the units that they give to numbers.

Each is checked against the whole study, and applied where the cohort has the variable. So one set
of them serves every table of a paper.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace

from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.sheets.cells import is_unit, split_unit, unit_key
from pwavedb.platform.statistics.options import Options
from pwavedb.platform.statistics.variables import (
    FLAG_WORDS,
    Catalogue,
    Variable,
    find_in_each_lead,
    find_level,
)
from pwavedb.platform.wording import ALL_LEADS, advice


def with_labels(catalogue: Catalogue, whole: Catalogue, options: Options) -> Catalogue:
    """`whole` is the catalogue of the whole study."""
    changes: dict[str, Variable] = {}
    called: dict[str, Variable] = {}
    for text in options.labels:
        variables, label = _named(whole, text, "NAME=TEXT")
        for variable in variables:
            in_a_lead = len(variables) > 1 and variable.lead != ALL_LEADS
            own = f"{label}, {variable.lead}" if in_a_lead else label
            if (other := called.setdefault(own.casefold(), variable)).name != variable.name:
                raise PwavedbError(f"{other.name} and {variable.name} cannot both be {own!r}.")
            changes[variable.name] = replace(variable, label=own, labelled=True)
    unlabelled = {variable.name for variable in whole.variables} - changes.keys()
    for variable in changes.values():
        if variable.label in unlabelled:
            raise PwavedbError(
                f"{variable.name} cannot be called {variable.label!r}, as another variable is."
            )
    catalogue = _changed(catalogue, changes.values(), _labelled_like)
    measured = []
    for text in options.units:
        variables, unit = _named(whole, text, "NAME=UNIT")
        measured += [_in_unit(variable, unit) for variable in variables]
    in_units = {variable.name: variable for variable in measured}
    for name, variable in changes.items():
        bracketed = split_unit(variable.label.removesuffix(f", {variable.lead}"))[1]
        if bracketed and is_unit(bracketed) and not variable.levels:
            _in_unit(in_units.get(name, variable), bracketed)
    return _changed(catalogue, measured, lambda own, given: replace(own, unit=given.unit))


def with_level_labels(catalogue: Catalogue, whole: Catalogue, options: Options) -> Catalogue:
    labels: dict[Variable, dict[str, str]] = defaultdict(dict)
    for text in options.level_labels:
        variables, rest = _named(whole, text, "NAME=LEVEL=TEXT")
        for variable in variables:
            if not variable.levels:
                raise PwavedbError(
                    f"{variable.name} is a {variable.kind}, and has no levels to label."
                    + advice(" {categorical} makes categories of numbers.")
                )
            every = replace(variable, levels=variable.levels + variable.unknown, unknown=())
            level, label = _split(rest, every.levels.__contains__, text)
            labels[variable][every.levels[find_level(every, level)]] = label
    given = [_with_distinct_levels(variable, own) for variable, own in labels.items()]
    return _changed(catalogue, given, _levels_like)


def _split(pair: str, knows: Callable[[str], bool], text: str) -> tuple[str, str]:
    """At the last `=` that has something known before it: either side may contain that sign."""
    places = [place for place, sign in enumerate(pair) if sign == "="]
    place = max((p for p in places if knows(pair[:p].strip())), default=min(places, default=0))
    name, value = pair[:place].strip(), " ".join(pair[place + 1 :].split())
    if not name or not value:
        raise PwavedbError(f"{text!r} lacks a part. Write one like 'timey=years' or 'sex=F=Women'.")
    return name, value


def _named(whole: Catalogue, text: str, form: str) -> tuple[list[Variable], str]:
    if text.count("=") < form.count("="):
        raise PwavedbError(f"{text!r} needs the form {form}.")
    name, rest = _split(text, whole.knows, text)
    return find_in_each_lead(whole, name, []), rest


def _changed(
    catalogue: Catalogue,
    given: Iterable[Variable],
    change: Callable[[Variable, Variable], Variable],
) -> Catalogue:
    """Change each variable after the `given` one of its name, and so at each of its visits."""
    for model in sorted(given, key=lambda variable: variable.visit is not None):
        name = f"{model.source}:{model.name.removeprefix(model.source + ':')}"
        with suppress(PwavedbError):  # This cohort lacks it.
            found = find_in_each_lead(catalogue, name, [])
            own = next((v for v in found if v.lead == model.lead), None)
            if own is None:
                continue
            for other in (*catalogue.variables, *reversed(catalogue.at_visits)):
                if other.visit and other.name == own.at(other.visit).name:
                    catalogue = catalogue.having(change(other, model.at(other.visit)))
            catalogue = catalogue.having(change(own, model))
    return catalogue


def _labelled_like(variable: Variable, given: Variable) -> Variable:
    return replace(variable, label=given.label, labelled=True)


def _in_unit(variable: Variable, unit: str) -> Variable:
    if variable.kind not in ("number", "angle", "flag") and not variable.numbers:
        raise PwavedbError(f"{variable.name} is a {variable.kind}, which has no unit.")
    stated = variable.unit or variable.source == "feature"
    if stated and unit_key(variable.unit) != unit_key(unit):
        stored = f"is in {variable.unit}" if variable.unit else "has no unit"
        raise PwavedbError(
            f"{variable.name} {stored}, and to call it {unit} would not convert it."
            + advice(" {derive} makes a variable in another unit.")
        )
    return replace(variable, unit=unit)


def _with_distinct_levels(variable: Variable, labels: dict[str, str]) -> Variable:
    """A level is named by its label or by its stored text, so neither may be another level's."""
    meanings = {level.casefold(): level for level in variable.levels + variable.unknown}
    if variable.kind == "flag":
        pairs = zip(variable.levels, FLAG_WORDS, strict=True)
        meanings |= {word: level for level, words in pairs for word in words}
    for level, label in labels.items():
        if (other := meanings.setdefault(label.casefold(), level)) != level and label != level:
            raise PwavedbError(
                f"{label!r} cannot stand for both {other!r} and {level!r} of {variable.name}."
                + advice(" {derive} can merge or recode levels.")
            )
    return replace(variable, stored_texts=tuple((label, level) for level, label in labels.items()))


def _levels_like(variable: Variable, given: Variable) -> Variable:
    labels = {stored: label for label, stored in (*variable.stored_texts, *given.stored_texts)}
    return replace(
        variable,
        levels=tuple(labels.get(level, level) for level in variable.stored_levels),
        stored_texts=tuple((label, stored) for stored, label in labels.items()),
    )
