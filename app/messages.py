"""Words on the screen: notices, failures, and what to run when a page has nothing to show.

Text from a study never passes through Markdown, only through these.
"""

import logging
import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from html import escape
from typing import Literal

import streamlit as st

from pwavedb.app.view import View
from pwavedb.platform.errors import PwavedbError, StudyBusyError
from pwavedb.platform.study import Study
from pwavedb.platform.types import AccessLogError, DecisionRefusedError

Tone = Literal["info", "warning", "warning verbatim", "error", "success", "simulated"]

LOAD_RECORDINGS = "ingest recordings FOLDER"
LOAD_COVARIATES = "ingest covariates SHEET.xlsx"
ANALYSE = "analyze"
SAID, UNBLINDED = "refusals_of_this_run", "may_see_who"
WITHHELD = "This failed, and the cause could name a patient. The terminal that runs the app has it."
UNEXPECTED = (
    "Something went wrong while drawing this. The terminal that runs the app has the details."
)


def notice(text: str, tone: Tone = "info") -> None:
    role = "alert" if tone == "error" else "status"
    st.html(f'<div class="notice {tone}" role="{role}">{escape(text)}</div>')


def small_print(lines: Iterable[str]) -> None:
    if paragraphs := "".join(f"<p>{escape(line)}</p>" for line in lines if line):
        st.html(f'<div class="small-print">{paragraphs}</div>')


def words_for(error: PwavedbError) -> str:
    """Someone who is blinded sees only the words that are known to name no file or patient."""
    if st.session_state.get(UNBLINDED) or isinstance(error, DecisionRefusedError | AccessLogError):
        words = str(error)
    elif isinstance(error, StudyBusyError):
        words = "Another program holds it."
    else:
        logging.getLogger("pwavedb.app").warning("%s", error)
        words = WITHHELD
    st.session_state.setdefault(SAID, set()).add(words)
    return words


def say_once(error: PwavedbError) -> None:
    """Warn of it, unless this run has put it into words already."""
    said = set(st.session_state.get(SAID, ()))
    if (words := words_for(error)) not in said:
        notice(words, "warning")


@contextmanager
def explained() -> Iterator[None]:
    """Show a failure in the block as a sentence, and let the rest of the page go on."""
    try:
        yield
    except StudyBusyError as error:
        notice(f"The study is busy. {words_for(error)}", "warning")
        st.button("Try again")
        st.stop()
    except PwavedbError as error:
        say_once(error)  # Several parts of a page can fail for one cause.
    except Exception:
        logging.getLogger("pwavedb.app").exception("A page of the app failed.")
        notice(UNEXPECTED, "error")


def say_how_to_start(study: Study, problem: str) -> None:
    notice(f"{problem} Load recordings and covariates in a terminal, then analyse them:")
    _show_commands(study, LOAD_RECORDINGS, LOAD_COVARIATES, ANALYSE)
    st.markdown("To practise, `pwavedb demo --db demo.duckdb` makes a simulated study.")
    st.button("Look again")


def say_how_to_load(view: View, problem: str, protocol: str | None = None) -> None:
    notice(f"{problem} Load some in a terminal, then analyse them:")
    option = f" --protocol {protocol}" if protocol else ""
    _show_commands(view.study, LOAD_RECORDINGS + option, ANALYSE)


def say_how_to_analyse(view: View, problem: str) -> None:
    notice(f"{problem} Run this in a terminal:")
    _show_commands(view.study, ANALYSE)


def say_how_to_load_a_sheet(view: View, choice: str, needed: str) -> None:
    notice(f"Choose {choice}. {needed} usually come from a sheet of covariates. To load one:")
    _show_commands(view.study, LOAD_COVARIATES)


def say_how_to_run_the_plan(view: View, name: str) -> None:
    st.caption("With the saved file, this writes the paper, now and whenever the data change:")
    _show_commands(view.study, f"report paper.docx --plan {name}")


def has_features(view: View) -> bool:
    """Say what to do if no feature has a value."""
    if any(variable.source == "feature" for variable in view.catalogue.variables):
        return True
    if view.catalogue.unmeasured:
        notice("No feature could be measured in these recordings. The overview says why.")
    elif view.catalogue.visits:
        say_how_to_analyse(view, "The recordings have not been analysed yet.")
    else:
        say_how_to_load(view, "These patients have no recordings yet.")
    return False


def _show_commands(study: Study, *commands: str) -> None:
    """Name the study in each, or it would go to study.duckdb in the terminal's folder."""
    db = shlex.quote(str(study.path))
    st.code("\n".join(f"pwavedb {command} --db {db}" for command in commands), language=None)
