"""A plan: the tables and figures of a report, each entry a statistic's options with a title."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, Self, cast

from pwavedb.platform.errors import PwavedbError, StudyError
from pwavedb.platform.statistics.listing import load_statistic
from pwavedb.platform.statistics.options import Declared, Options
from pwavedb.platform.statistics.result import Drawing, FurtherTable, Result
from pwavedb.platform.store.database import Database
from pwavedb.platform.wording import one_of, speaking_of

FLOW, MAIN_TABLE = "flow", "main"
# The statistics that say who a report's patients are, and their titles in it.
OPENING = {FLOW: "Flow of patients", "table1": "Characteristics of the patients"}


@dataclass(frozen=True)
class Entry:
    """`tables` and `figures` name those of the result that are shown; None means the usual ones.

    `omit` names columns that the main table is shown without.

    What was only `offered`, and not asked for, gives way to its reason if it cannot be had. It
    then has that among its `notes`, and no options.
    """

    title: str
    options: Options | None = None
    tables: Sequence[str] | None = None
    figures: Sequence[str] | None = None
    omit: Sequence[str] = ()
    axes: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    notes: Sequence[str] = ()
    folded: bool = False
    offered: bool = False
    # How a message names an entry of a plan file.
    name: str = ""
    result: Result | None = field(default=None, compare=False)

    @classmethod
    def of(cls, result: Result) -> Self:
        """The entry that shows a result as it stands."""
        figures = [
            name if len(result.choices[name]) == 1 else f"{name}: {label}"
            for name, label in result.chosen.items()
        ]
        return cls(
            title_of(result),
            result.options,
            figures=figures if figures and result.chosen.keys() == result.choices.keys() else None,
            axes={name: own for name, own in result.axis_titles.items() if any(own)},
            result=result,
        )


@dataclass(frozen=True)
class Plan:
    """`parts` has the entries of each cohort that is kept apart, or all of them under None.

    A plan that was read has its `file`, and may name further files that it `reads`. `sources` says
    which version of each it rests on.
    """

    parts: Mapping[str | None, Sequence[Entry]]
    title: str | None = None
    file: Path | None = None
    reads: Sequence[Path] = ()
    sources: Sequence[str] = ()


def title_of(result: Result) -> str:
    return OPENING.get(result.options.command, result.title)


@cache
def declared(statistic: str) -> dict[str, Declared]:
    options = cast("type[Options]", load_statistic(statistic).options)
    return {each.name: each for each in options.declared()}


def names_files(option: Declared) -> bool:
    return option.option.metavar.startswith("FILE")


def writes_files(option: Declared) -> bool:
    return names_files(option) and option.flag.startswith("save")


def is_content(value: str) -> bool:
    """The app gives a file as its name, a new line and its text."""
    return "\n" in value


def with_files(options: Options, change: Callable[[str], object]) -> Options:
    """The same options, with each file that they name changed so."""
    changed: dict[str, Any] = {}
    for name, each in declared(options.command).items():
        if names_files(each) and (value := getattr(options, name)):
            changed[name] = [*map(change, value)] if each.repeatable else change(value)
    return replace(options, **changed)


def files_of(options: Options, kind: Callable[[Declared], bool] = names_files) -> set[str]:
    values = (getattr(options, name) for name, o in declared(options.command).items() if kind(o))
    return {name for own in values for name in ([own] if isinstance(own, str) else own or ())}


def in_plan_words(statistic: str, message: str) -> str:
    """Name the plan's keys where a message names the command's flags."""
    keys = {each.flag.replace("_", "-"): name for name, each in declared(statistic).items()}
    return re.sub(
        r"(?<![\w-])--([a-z-]+)", lambda m: f"`{keys[m[1]]}`" if m[1] in keys else m[0], message
    )


def refuse(plan: Path, mistakes: Sequence[str]) -> None:
    if mistakes := list(dict.fromkeys(mistakes)):
        count = "a mistake" if len(mistakes) == 1 else f"{len(mistakes)} mistakes"
        lines = [f"{plan} has {count}, so nothing was written.", *(f"- {m}" for m in mistakes)]
        raise PwavedbError("\n".join(lines))


def run_plan(database: Database, plan: Plan, saved: Path, *, show_patients: bool) -> Plan:
    """Give each entry its result. What the entries of a plan file save goes into `saved`."""
    mistakes: list[str] = []
    parts: dict[str | None, list[Entry]] = {part: [] for part in plan.parts}
    lost: set[str] = set()
    for part, entries in plan.parts.items():
        for entry in entries:
            if plan.file is None or entry.options is None:
                parts[part].append(run_entry(database, entry))
                continue
            if (
                files_of(entry.options) & lost
            ):  # The mistake of the entry that saves it is told already.
                continue
            try:
                done = _run_from_file(database, entry, plan.file.parent, saved)
                parts[part].append(done)
                if done.result is not None:
                    chosen(done, done.result, show_patients=show_patients)
            except StudyError:
                raise
            except PwavedbError as error:
                mistakes.append(f"{entry.name}: {in_plan_words(entry.options.command, str(error))}")
                lost |= files_of(entry.options, writes_files)
    if plan.file:
        refuse(plan.file, mistakes)
    return replace(plan, parts=parts)


def run_entry(database: Database, entry: Entry) -> Entry:
    if entry.result is not None or entry.options is None:
        return entry
    instead: list[Entry] = []
    with offering(instead, entry.title) if entry.offered else nullcontext():
        result = load_statistic(entry.options.command).run(database, entry.options)
        return replace(entry, title=entry.title or title_of(result), result=result)
    return instead[0]


@contextmanager
def offering(entries: list[Entry], title: str) -> Iterator[None]:
    """If the block is refused, add an entry that says why."""
    try:
        yield
    except StudyError:
        raise
    except PwavedbError as error:
        entries.append(Entry(f"{title} (not shown)", notes=[str(error)]))


def _run_from_file(database: Database, entry: Entry, home: Path, saved: Path) -> Entry:
    """A file is the one that an entry saves under that name, or else lies relative to the plan."""
    assert entry.options is not None
    own = files_of(entry.options, writes_files) | {each.name for each in saved.iterdir()}

    def found(name: str) -> object:
        if is_content(name):
            return name
        return saved / name if name in own else home / Path(name).expanduser()

    keys = {each.flag: f"`{name}`" for name, each in declared(entry.options.command).items()}
    with speaking_of(keys):
        return run_entry(database, replace(entry, options=with_files(entry.options, found)))


def chosen(
    entry: Entry, result: Result, *, show_patients: bool
) -> tuple[Result, list[FurtherTable], list[Drawing]]:
    """The result as the entry shows it, with the tables and figures that it chose."""
    for name, titles in entry.axes.items():
        result = result.retitled(one_of(name, tuple(result.choices), "figure"), *titles)
    drawings = result.shown()
    if entry.figures is not None:
        drawings = [each for text in entry.figures for each in _drawings(result, text)]
        for drawing in drawings:
            result = result.showing(drawing.label, drawing.name)
    # The rows' labels and their notes always stay.
    headings = tuple(name for name in result.display.columns[1:] if name != "Note")
    omitted = {one_of(name, headings, "column") for name in entry.omit}
    full = result.table if result.unrounded is None else result.unrounded
    tables = [
        FurtherTable(MAIN_TABLE, result.title, full, result.display.drop(omitted)),
        *(each.table() for each in drawings or result.shown() if each.table),
        *(each for each in result.further if show_patients or not each.folded),
    ]
    if entry.tables is None:
        return result, tables, drawings
    known = tuple(dict.fromkeys(each.name for each in tables))
    for name in {each.name for each in result.further}.intersection(entry.tables) - {*known}:
        raise PwavedbError(f"The table {name!r} may name patients, and needs --show-patients.")
    names = dict.fromkeys(one_of(name, known, "table") for name in entry.tables)
    return result, [each for name in names for each in tables if each.name == name], drawings


def _drawings(result: Result, text: str) -> list[Drawing]:
    """Read `NAME`, or `NAME: FEATURE` with the feature's name or its label."""
    name, _, label = map(str.strip, text.partition(":"))
    own = result.choices[one_of(name, tuple(result.choices), "figure")]
    if not label:
        return [each for each in own.values() if each.in_report] or [*own.values()][:1]
    by_name = {}
    for each in result.variables:
        of_all_leads = each.label.removesuffix(f", {each.lead}")
        if of_all_leads in own:
            by_name[each.feature] = own[of_all_leads]
        if drawing := own.get(each.label) or own.get(each.label_with_unit):
            by_name[each.name] = drawing
    by_name |= own
    return [by_name[one_of(label, tuple(by_name), f"figure {name} of")]]
