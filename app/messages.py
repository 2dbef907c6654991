"""Words on the screen. Text from a study never passes through Markdown, only through these."""

import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from html import escape
from typing import Literal

import streamlit as st

from pwavedb.platform.errors import PwavedbError, StudyBusyError

Tone = Literal["info", "warning", "warning verbatim", "error", "success", "simulated"]

UNEXPECTED = (
    "Something went wrong while drawing this. The terminal that runs the app has the details."
)
# The statistics speak of their command-line options; here these are controls.
CONTROLS = {
    "The column reason of recording_features says why": "The overview says why",
    "`stats compare --paired FIRST SECOND`": "“Two visits” on the page Group comparison",
    "Pick a visit with --visit": "Pick a visit in the sidebar",
    "--against-rest and --merge": "“Merge labels”",
    "--adjust and --terms": "“Also adjust for” and “Show every term”",
    "--adjust": "“Also adjust for”",
    "--cohort": "“Cohort” in the sidebar",
    "--cut": "“Split at”",
    "--feature": "“Features”",
    "--k": "“Clusters”",
    "--keep-confounders": "the tick box",
    "--label": "“Compare with”",
    "--recorded": "“Only patients with a recording”",
    "--visit": "“Visit” in the sidebar",
    "--where": "a filter in the sidebar",
}
_OPTION = re.compile(rf"(?<!\S)({'|'.join(map(re.escape, CONTROLS))})(?![\w-])")


def notice(text: str, tone: Tone = "info") -> None:
    role = "alert" if tone == "error" else "status"
    st.html(f'<div class="notice {tone}" role="{role}">{escape(text)}</div>')


def small_print(lines: Iterable[str]) -> None:
    if paragraphs := "".join(f"<p>{escape(line)}</p>" for line in lines if line):
        st.html(f'<div class="small-print">{paragraphs}</div>')


def in_app_words(text: str) -> str:
    return _OPTION.sub(lambda option: CONTROLS[option[0]], text)


@contextmanager
def explained() -> Iterator[None]:
    """Show a failure in the block as a sentence, and let the rest of the page go on."""
    try:
        yield
    except StudyBusyError as error:
        notice(f"The study is busy. {error}", "warning")
        st.button("Try again")
        st.stop()
    except PwavedbError as error:
        notice(in_app_words(str(error)), "warning")
    except Exception:
        logging.getLogger("pwavedb.app").exception("A page of the app failed.")
        notice(UNEXPECTED, "error")
