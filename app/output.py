"""Tables, figures and commands, each with its way out of the app."""

import re
from collections.abc import Callable, Iterable
from html import escape
from typing import Any, Literal

import plotly.graph_objects as go
import polars as pl
import streamlit as st

from pwavedb.app.messages import in_app_words, small_print
from pwavedb.app.view import Snapshot
from pwavedb.platform.cohort.formatting import footnoted
from pwavedb.platform.cohort.result import SIMULATED, Result, marked
from pwavedb.platform.cohort.variables import Variable
from pwavedb.platform.export_formats import csv_text

# Three times the screen's size: a figure across the page is over 300 dpi at 180 mm.
IMAGE_SCALE = 3


def file_stem(study: Snapshot, name: str) -> str:
    return ("simulated-" if study.simulated else "") + re.sub(r"[^\w]+", "-", name).strip("-")


def csv_button(study: Snapshot, table: pl.DataFrame, name: str, label: str = "CSV") -> None:
    st.download_button(
        label,
        # Excel takes a file without the byte-order mark for its own code page.
        lambda: csv_text(table).encode("utf-8-sig"),
        f"{file_stem(study, name)}.csv",
        "text/csv",
        key=f"csv/{name}",
        on_click="ignore",
        type="tertiary",
        icon=":material/download:",
    )


def with_notice(study: Snapshot, table: pl.DataFrame) -> pl.DataFrame:
    return marked(table, True) if study.simulated else table


def print_table(display: pl.DataFrame) -> None:
    """Lay out a table as a journal does. It can be selected and pasted into a manuscript."""

    def row(tag: str, cells: Iterable[object]) -> str:
        texts = ("" if cell is None else str(cell) for cell in cells)
        return f"<tr>{''.join(_cell(tag, text) for text in texts)}</tr>"

    body = "".join(row("td", cells) for cells in display.rows())
    head = row("th", display.columns)
    st.html(f'<div class="paper"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>')


def _cell(tag: str, text: str) -> str:
    """Let prose wrap, but never a number and its interval."""
    prose = tag == "th" or len(re.findall(r"[^\W\d]", text)) > 24
    return f"<{tag}{' class=prose' if prose else ''}>{escape(text)}</{tag}>"


def show_table(
    study: Snapshot, display: pl.DataFrame, name: str, full: pl.DataFrame | None = None
) -> None:
    """Show a short table. Its CSV is `full`, the unrounded values, if there are such."""
    print_table(display)
    csv_button(study, with_notice(study, display if full is None else full), name)


def show_result(
    study: Snapshot, result: Result, name: str, full: pl.DataFrame | None = None
) -> None:
    """Show a statistic. `full` is what its display rounds, if that is not its own table."""
    display, footnotes = footnoted(result.display)
    print_table(display)
    with st.container(horizontal=True, gap="medium"):
        csv_button(study, with_notice(study, result.display), f"{name}-as-shown", "CSV, as shown")
        csv_button(study, result.table if full is None else full, name, "CSV, unrounded")
    small_print(in_app_words(note) for note in (*footnotes, *result.notes) if note != SIMULATED)
    show_command(result.command)


def show_command(command: str) -> None:
    st.caption("To reproduce this:")
    st.code(command, language=None, wrap_lines=True)


def show_definitions(variables: Iterable[Variable]) -> None:
    """Define each feature once, whatever its leads."""
    lines = {
        variable.feature: f"{feature_name(variable)}: {variable.definition}"
        for variable in variables
        if variable.definition
    }
    if len(lines) <= 2:
        small_print(lines.values())
    else:
        with st.expander("Definitions"):
            small_print(lines.values())


def feature_name(variable: Variable) -> str:
    """Return the plain name and the unit, without the lead."""
    name = variable.label.removesuffix(f", {variable.lead}")
    return f"{name} ({variable.unit})" if variable.unit and not variable.levels else name


def show_figure(
    study: Snapshot,
    figure: go.Figure,
    name: str,
    select: Literal["points", "box"] | None = None,
    on_select: Callable[[], None] | None = None,
) -> list[dict[str, Any]]:
    """Show a figure with its download buttons, and return the points or boxes selected in it."""
    stem = file_stem(study, name)
    config = {
        "toImageButtonOptions": {"filename": stem, "scale": IMAGE_SCALE},
        "showSendToCloud": False,
    }
    figure.update_layout(paper_bgcolor="white", plot_bgcolor="white")
    selected: list[dict[str, Any]] = []
    with st.container(key=f"figure-{name}", gap=None):
        if select is None:
            st.plotly_chart(figure, theme=None, config=config, key=name)
        else:
            event = st.plotly_chart(
                figure,
                theme=None,
                config=config,
                key=name,
                on_select=on_select or "rerun",
                selection_mode=select,
            )
            selected = event["selection"][select]
        # page.html has the script behind these buttons.
        buttons = "".join(
            f'<button data-format="{kind}" data-stem="{escape(stem)}">{kind.upper()}</button>'
            for kind in ("png", "svg")
        )
        st.html(f'<div class="save-figure">Save the figure as {buttons}</div>')
    return selected
