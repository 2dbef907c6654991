"""What a statistic returns: one value, which the screen, the files and the report all show."""

import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import polars as pl

from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.statistics.options import Options
from pwavedb.platform.statistics.variables import Variable
from pwavedb.platform.wording import csv_text, listed

if TYPE_CHECKING:  # Altair is slow to load, and Table 1 has no figure.
    import altair as alt

    from pwavedb.platform.statistics.figure import Figure, ImageFormat, Spec


@dataclass(frozen=True)
class FurtherTable:
    """A `folded` one is for reference and is not printed. Only such a one may name patients."""

    name: str
    title: str
    table: pl.DataFrame
    display: pl.DataFrame
    folded: bool = False


@dataclass(frozen=True)
class Drawing:
    """A figure that is drawn when it is asked for. Those with one `name` differ in their `label`.

    `in_report` marks those that are drawn while nobody has chosen. `patients` is the protocol of
    the recording that a click on a point opens, if points are such. `table` has the figure's own
    numbers, and is shown whenever the figure is.
    """

    name: str
    draw: Callable[[], "Figure"]
    label: str = ""
    in_report: bool = True
    patients: str = ""
    lead: str | None = None
    table: Callable[[], FurtherTable] | None = None


@dataclass(frozen=True, repr=False, kw_only=True)
class Result:
    """`table` has the numbers in full; `display` has them rounded and laid out for a reader.

    The notes and methods go into reports, and so give counts of patients, never their ids.
    """

    title: str
    table: pl.DataFrame
    display: pl.DataFrame
    further: Sequence[FurtherTable] = ()
    # Set where `display` rounds another table than the one that the command lists.
    listing: pl.DataFrame | None = None
    unrounded: pl.DataFrame | None = None
    variables: Sequence[Variable] = ()
    methods: Sequence[str] = ()
    references: Sequence[str] = ()
    # These are filled in by Statistic.run.
    options: Options = field(default_factory=Options)
    notes: tuple[str, ...] = ()
    # The first of the notes, which a reader must have before any number.
    cautions: tuple[str, ...] = ()
    study_path: str = ""
    simulated: bool = False
    # Every variable that was read: `variables`, adjusters, groups and filters.
    rests_on: Sequence[Variable] = ()
    # The options' `where`, in a reader's words.
    filters: tuple[str, ...] = ()
    # What the reader chose for the drawings of a name: the label, and the axes' titles.
    chosen: Mapping[str, str] = field(default_factory=dict)
    axis_titles: Mapping[str, tuple[str, str]] = field(default_factory=dict)

    @property
    def about(self) -> str:
        """Whom the numbers rest on."""
        return self.options.about(self.filters)

    @property
    def command(self) -> str:
        """The command that prints these tables again."""
        words = ["pwavedb", "stats", self.options.command, *self.options.words()]
        for name, label in self.chosen.items():
            if self.choices[name][label].table:
                words += ["--groups-of", label]
        return shlex.join([*words, "--db", self.study_path])

    def drawings(self) -> list[Drawing]:
        """All that can be drawn."""
        return []

    @cached_property
    def choices(self) -> dict[str, dict[str, Drawing]]:
        """The drawings by name and label."""
        by_name: dict[str, dict[str, Drawing]] = {}
        for drawing in self.drawings():
            by_name.setdefault(drawing.name, {})[drawing.label] = drawing
        return by_name

    def showing(self, label: str, *names: str) -> Self:
        """The same result, which draws this feature: in the named figures, or in all that can."""
        able = [name for name in names or self.choices if label in self.choices.get(name, ())]
        if not able:
            labels = dict.fromkeys(each for own in self.choices.values() for each in own if each)
            raise PwavedbError(f"There is no figure of {label!r}, only of {listed(list(labels))}.")
        return replace(self, chosen={**self.chosen, **dict.fromkeys(able, label)})

    def shown(self) -> list[Drawing]:
        """Those that were chosen, and else the first few."""
        return [
            drawing
            for name, own in self.choices.items()
            for label, drawing in own.items()
            if (label == self.chosen[name] if name in self.chosen else drawing.in_report)
        ]

    def retitled(self, name: str, x: str = "", y: str = "") -> Self:
        """The same result, with other titles on the axes of the figures of this name."""
        return replace(self, axis_titles={**self.axis_titles, name: (x, y)})

    def tables(self) -> list[FurtherTable]:
        """Those of the figures that are shown, and then the others."""
        return [*(each.table() for each in self.shown() if each.table), *self.further]

    def downloads(self) -> dict[str, pl.DataFrame | str]:
        """Tables and JSON texts that the app offers under these labels, and no report holds."""
        return {}

    def table1_groups(self) -> dict[str, Any]:
        """The options of a Table 1 that describes this result's groups."""
        return self.options.groups()

    def figure(
        self, drawing: Drawing | None = None, *, each_patient: bool = True
    ) -> "alt.LayerChart":
        """Draw one of `drawings()`, by default the first that is shown, as an Altair chart.

        Its `save` writes SVG, PDF or PNG. Without `each_patient` it shows no single patient.
        """
        if drawing is None and not self.choices:
            raise PwavedbError("This result has no figure.")
        drawing = drawing or [*self.shown(), *self.drawings()][0]
        figure = drawing.draw().retitled(*self.axis_titles.get(drawing.name, ("", "")))
        return figure.chart(self.about, simulated=self.simulated, each_patient=each_patient)

    def specification(self, drawing: Drawing) -> "Spec":
        """The figure in Vega-Lite, for a browser."""
        from pwavedb.platform.statistics.figure import specification

        return specification(self.figure(drawing))

    def image(self, drawing: Drawing, kind: "ImageFormat", *, each_patient: bool = True) -> bytes:
        """The figure as a file, which names no patient."""
        from pwavedb.platform.statistics.figure import image, specification

        return image(specification(self.figure(drawing, each_patient=each_patient)), kind)

    def __repr__(self) -> str:
        others = (note for note in self.notes if note not in self.cautions)
        return "\n".join([*self.cautions, str(self.display), *others])


def marked_csv(table: pl.DataFrame, about: str, simulated: bool) -> bytes:
    """A table as a file. Each row says whom it rests on, and if it is simulated."""
    marked = table.with_columns(rests_on=pl.lit(about)) if about else table
    if simulated and "simulated" not in table.columns:
        marked = marked.with_columns(simulated=True)
    # Excel takes a file without the byte-order mark for its own code page.
    return csv_text(marked.columns, marked.rows()).encode("utf-8-sig")
