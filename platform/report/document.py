"""A report as a document, which HTML and Word both render: numbered tables, figures and text."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cache, partial
from importlib import metadata
from itertools import groupby
from pathlib import Path

import polars as pl

from pwavedb.platform.report.methods import audit_trail, describe_methods, sentences
from pwavedb.platform.report.plan import FLOW, MAIN_TABLE, Entry, Plan, chosen, title_of, with_files
from pwavedb.platform.statistics.figure import ImageFormat
from pwavedb.platform.statistics.frozen import file_name
from pwavedb.platform.store.database import Database
from pwavedb.platform.wording import SIMULATED, footnoted

# Tables for reference are numbered apart, so that a paper's first table is Table 1.
TABLE, SUPPLEMENT, FIGURE = "Table ", "Table S", "Figure "
NAMES_PATIENTS = "This report shows single patients. Keep it as safe as the study itself."
_OWN_NUMBER = re.compile(r"^(table|figure) S?\d+[a-z]?\s*[.:–-]\s+", re.IGNORECASE)
# Arial's widths in em, rounded up. Any other letter of an alphabet is no wider than a capital.
_LETTER_EMS = {
    letter: ems
    for letters, ems in (
        (" .,:;!|'/[]ijlftI", 0.28),
        ("()-r", 0.34),
        ("0123456789–abcdeghknopqsuvxyz_µ", 0.56),
        ("<>=≤≥−+×", 0.59),
        ("mwMW%@…—", 0.95),
    )
    for letter in letters
}
CAPITAL_EMS, FIRST_IDEOGRAPH, BOLD, MARGIN_EMS = 0.75, "\u2e80", 1.1, 1.1


@dataclass(frozen=True)
class Numbered:
    series: str
    number: int
    title: str

    @property
    def label(self) -> str:
        return f"{self.series}{self.number}"


@dataclass(frozen=True)
class Table(Numbered):
    """`shown` has a row's note in full, and `printed` its mark among the `footnotes`."""

    shown: pl.DataFrame
    unrounded: pl.DataFrame | None = None

    @property
    def printed(self) -> pl.DataFrame:
        return footnoted(self.shown)[0].cast(pl.String).fill_null("")

    @property
    def footnotes(self) -> list[str]:
        return footnoted(self.shown)[1]


@dataclass(frozen=True)
class Picture(Numbered):
    image: Callable[[ImageFormat], bytes]


@dataclass(frozen=True)
class Section:
    """A note that holds for later sections too has a number, and those list it in `as_above`.

    `about` says whom its numbers rest on. A reader must have the `cautions` before any of them.
    """

    title: str
    about: str = ""
    cautions: Sequence[str] = ()
    paragraphs: Sequence[str] = ()
    tables: Sequence[Table] = ()
    pictures: Sequence[Picture] = ()
    notes: Sequence[tuple[int | None, str]] = ()
    as_above: list[int] = field(default_factory=list)
    command: str = ""
    folded: bool = False


@dataclass(frozen=True)
class Part:
    """`closing` are the methods, the references and the tables for reference."""

    cohort: str | None
    results: Sequence[Section]
    closing: Sequence[Section]


@dataclass(frozen=True)
class Document:
    """`origin` says what wrote it, and from what. `mark` follows the titles of simulated data."""

    title: str
    origin: str
    warnings: Sequence[str]
    mark: str
    parts: Sequence[Part]

    @property
    def sections(self) -> list[Section]:
        return [section for part in self.parts for section in (*part.results, *part.closing)]


def compose(
    database: Database, plan: Plan, *, show_patients: bool = False, with_trail: bool = False
) -> Document:
    """Lay out a plan that has run."""
    counts: Counter[str] = Counter()

    def numbered(series: str, title: str) -> tuple[str, int, str]:
        counts[series] += 1
        return series, counts[series], title

    def for_reference(title: str, table: pl.DataFrame, *, folded: bool = True) -> list[Section]:
        tables = [Table(*numbered(SUPPLEMENT, title), table)] if table.height else []
        return [Section(title, tables=tables, folded=folded)] if tables else []

    parts = []
    for cohort, entries in plan.parts.items():
        shown = [(e, _section(e, numbered, show_patients)) for e in entries]
        shown = [(e, s) for e, s in shown if e.result is None or s.tables or s.pictures]
        results = {_label(section): e.result for e, section in shown if e.result is not None}
        methods = describe_methods(database, results)
        closing = [Section("Methods", paragraphs=methods.paragraphs)]
        if methods.references:
            cited = [f"{place}. {text}" for place, text in enumerate(methods.references, 1)]
            closing.append(Section("References", paragraphs=cited))
        closing += for_reference("Definitions", methods.definitions)
        closing += for_reference("Settings", methods.settings)
        if with_trail:
            trail = audit_trail(database, list(results.values()))
            nothing = Section("Audit trail", paragraphs=["Nobody has reviewed these recordings."])
            closing += for_reference("Audit trail", trail, folded=False) or [nothing]
        # Each table of a paper must stand alone. Those of a whole study would drown in their notes.
        sections = [section for _, section in shown] if plan.file else _each_note_once(shown)
        parts.append(Part(cohort, sections, closing))
    simulated = database.simulated()
    written = (
        f"Written {datetime.now(UTC):%Y-%m-%d %H:%M} UTC by pwavedb {metadata.version('pwavedb')}, "
        "which is research software and no medical device."
    )
    return Document(
        plan.title or f"P-wave study: {database.path.stem}",
        " ".join([written, *plan.sources]),
        [
            *([SIMULATED] if simulated else []),
            *([NAMES_PATIENTS] if show_patients or with_trail else []),
        ],
        " (simulated data)" if simulated else "",
        parts,
    )


def _label(section: Section) -> str:
    return [*section.tables, *section.pictures][0].label


def _section(
    entry: Entry,
    numbered: Callable[[str, str], tuple[str, int, str]],
    show_patients: bool,
) -> Section:
    title = _OWN_NUMBER.sub("", entry.title)
    if entry.result is None:
        return Section(title, notes=[(None, note) for note in entry.notes])
    result, tables, drawings = chosen(entry, entry.result, show_patients=show_patients)
    tables = [each for each in tables if each.display.height]
    # A flow's table only repeats its diagram.
    series = SUPPLEMENT if result.options.command == FLOW and drawings else TABLE

    def caption(own: str, *, alone: bool) -> str:
        if alone or own in title:
            return title
        return own if title == title_of(result) else f"{title}: {own}"

    # The folders of this machine are nobody's business.
    bare = with_files(result.options, lambda name: Path(file_name(name)).name)
    told = (SIMULATED, *result.cautions)
    return Section(
        title,
        result.about,
        result.cautions,
        tables=[
            Table(
                *numbered(
                    SUPPLEMENT if each.folded else series,
                    caption(each.title, alone=each.name == MAIN_TABLE or len(tables) == 1),
                ),
                each.display,
                each.table if show_patients or "patient_id" not in each.table.columns else None,
            )
            for each in tables
        ],
        pictures=[
            Picture(
                *numbered(FIGURE, caption(each.draw().title, alone=len(drawings) == 1)),
                cache(partial(result.image, each, each_patient=show_patients)),
            )
            for each in drawings
        ],
        notes=[(None, note) for note in (*entry.notes, *result.notes) if note not in told],
        command=replace(result, options=bare, study_path=Path(result.study_path).name).command,
        folded=entry.folded,
    )


def _each_note_once(shown: Sequence[tuple[Entry, Section]]) -> list[Section]:
    """Say each sentence once, under the first table that it holds for, or in the Methods."""
    notes, places = [], defaultdict(set)
    for place, (entry, section) in enumerate(shown):
        said = set(sentences(" ".join(entry.result.methods if entry.result else ())))
        for _, text in section.notes:
            new = [sentence for sentence in sentences(text) if sentence not in said]
            said.update(new)
            notes.append((place, new))
            for sentence in new:
                places[sentence].add(place)
    numbers: dict[str, int] = {}
    own: dict[int, list[tuple[int | None, str]]] = defaultdict(list)
    for place, note in notes:
        # Sentences that always stand together stay together.
        for where, run in groupby(note, places.__getitem__):
            if (text := " ".join(run)) in numbers:
                shown[place][1].as_above.append(numbers[text])
            elif len(where) > 1:
                own[place].append((numbers.setdefault(text, len(numbers) + 1), text))
            else:
                own[place].append((None, text))
    return [replace(section, notes=own[place]) for place, (_, section) in enumerate(shown)]


def text_ems(text: str) -> float:
    return sum(_LETTER_EMS.get(c, CAPITAL_EMS if c < FIRST_IDEOGRAPH else 1) for c in text)


def column_ems(column: pl.Series, unbroken: re.Pattern[str]) -> float:
    """The width of a column in which no match of `unbroken` is broken."""

    def widest(texts: Sequence[str]) -> float:
        return max(map(text_ems, unbroken.findall("\n".join(texts))), default=0)

    return MARGIN_EMS + max(BOLD * widest([column.name]), widest(column.unique().to_list()))


def fitted(
    table: pl.DataFrame, ems: float, least_ems: Callable[[pl.Series], float]
) -> Iterator[pl.DataFrame]:
    """A table that is too wide goes on in a further one, which repeats its labels and notes."""
    labels, *others = table.iter_columns()
    notes = [others.pop()] if others and others[-1].name == "Note" else []
    room = ems - sum(map(least_ems, (labels, *notes)))
    columns, used = list[pl.Series](), 0.0
    for column in others:
        if columns and used + least_ems(column) > room:
            yield pl.DataFrame([labels, *columns, *notes])
            columns, used = [], 0
        columns.append(column)
        used += least_ems(column)
    yield pl.DataFrame([labels, *columns, *notes])
