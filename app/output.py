"""Tables, figures and commands, each with its way out of the app."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from html import escape

import polars as pl
import streamlit as st

from pwavedb.app.messages import small_print
from pwavedb.app.view import View
from pwavedb.platform.types import Result, Variable, marked_csv
from pwavedb.platform.wording import ALL_LEADS, SIMULATED, footnoted

UNSCROLLED_ROWS = 60
PROSE_LETTERS = 26


@contextmanager
def form(key: str, *, in_a_row: bool = False) -> Iterator[None]:
    """What is typed counts only once it is applied, so a saved file always equals the screen."""
    with st.form(key, border=False), st.container(horizontal=in_a_row, vertical_alignment="bottom"):
        yield
        st.form_submit_button("Apply", key=f"apply/{key}")


def file_stem(view: View, name: str) -> str:
    return ("simulated-" if view.simulated else "") + re.sub(r"[^\w]+", "-", name).strip("-")


def download_button(
    view: View, label: str, name: str, suffix: str, content: Callable[[], bytes]
) -> None:
    """Offer a file, which is made only when it is asked for."""
    if view.blinded:
        return
    st.download_button(
        label,
        content,
        file_stem(view, name) + suffix,
        key=f"download/{name}{suffix}",
        on_click="ignore",
        type="tertiary",
        icon=":material/download:",
    )


def csv_button(view: View, table: pl.DataFrame, name: str, label: str = "CSV") -> None:
    content = partial(marked_csv, table, view.about, view.simulated)
    download_button(view, label, name, ".csv", content)


def print_table(display: pl.DataFrame) -> None:
    """Lay out a table as a journal does. It can be selected and pasted into a manuscript."""

    def row(tag: str, cells: Iterable[object]) -> str:
        texts = ("" if cell is None else str(cell) for cell in cells)
        return f"<tr>{''.join(_cell(tag, text) for text in texts)}</tr>"

    body = "".join(row("td", cells) for cells in display.rows())
    head = row("th", display.columns)
    long = display.height > UNSCROLLED_ROWS
    table = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
    st.html(f'<div class="{"paper long" if long else "paper"}">{table}</div>')
    if long:
        st.caption(f"The table has {display.height:,} rows: scroll within it.")


def _cell(tag: str, text: str) -> str:
    """Where the page is narrow a cell wraps between words, but never within an interval."""
    unbroken = re.sub(r"\([^()]{1,24}\)|\S+-\S+|\d+ /", r"<span>\g<0></span>", escape(text))
    kind = ' class="prose"' if len(text) > PROSE_LETTERS else ""
    return f"<{tag}{kind}>{unbroken}</{tag}>"


def show_result(view: View, result: Result, name: str) -> None:
    display, footnotes = footnoted(result.display)
    print_table(display)
    with st.container(horizontal=True, gap="medium"):
        csv_button(view, result.display, f"{name}-as-shown", "CSV, as shown")
        full = result.table if result.unrounded is None else result.unrounded
        csv_button(view, full, name, "CSV, unrounded")
        for label, content in result.downloads().items():
            if isinstance(content, str):
                download_button(view, label, label.lower(), ".json", content.encode)
            else:
                csv_button(view, content, label.lower(), label)
    told = (SIMULATED, *result.cautions)
    small_print(note for note in (*footnotes, *result.notes) if note not in told)
    show_further(view, result)
    show_command(result.command)
    show_definitions(variable for variable in result.variables if variable.source != "covariate")


def show_further(view: View, result: Result) -> None:
    for further in result.tables():
        if not further.folded:
            st.subheader(further.title, anchor=False)
        with st.expander(further.title) if further.folded else st.container():
            if further.folded:
                st.dataframe(further.display, placeholder="")
            else:
                print_table(further.display)
            csv_button(view, further.table, further.name)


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
    return replace(variable, label=name).label_with_unit


def lead_name(lead: str) -> str:
    return "All leads together" if lead == ALL_LEADS else lead
