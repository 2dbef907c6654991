"""The app's frame. `app` and `serve` run it, and name the study in the environment."""

import os
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Literal

import streamlit as st
from streamlit.navigation.page import StreamlitPage

from pwavedb.app import sign_in
from pwavedb.app.changes import changes_stored
from pwavedb.app.deciding import close_dialog
from pwavedb.app.drawing import choose_image_format
from pwavedb.app.filters import SIDEBAR_CONTROLS, choose_view, whole_view
from pwavedb.app.messages import SAID, UNBLINDED, explained, notice, say_how_to_start, small_print
from pwavedb.app.picker import GO_TO, linked_recording
from pwavedb.app.statistics_page import show_page
from pwavedb.app.view import Session
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.study import Study
from pwavedb.platform.types import STATISTICS, Person
from pwavedb.platform.wording import SIMULATED, speaking_of

# Someone is looking at the page, so it gives up on a busy study sooner than a command does.
WAIT_S = 15.0
SIDEBAR_PIXELS = 260
# Each page's address, title and icon, under the headings of the sidebar.
SECTIONS = {
    "Study": [("overview", "Overview", "dashboard"), ("sql", "SQL", "database")],
    "Recordings": [
        ("queue", "Review queue", "checklist"),
        ("review", "Recording review", "ecg"),
        ("holter", "Holter", "view_timeline"),
        ("heart_period", "Heart period", "monitor_heart"),
        ("exercise", "Exercise", "directions_run"),
    ],
    "Statistics": [listed.page for listed in STATISTICS.values() if listed.page],
    "Paper": [("plan", "Plan", "article")],
}
PAGES = {address: title for pages in SECTIONS.values() for address, title, _ in pages}
BLINDED = {"Recordings": SECTIONS["Recordings"][:1]}
# Every other page could tell a second reader what the first one made of a recording.
SECOND_READER = {"Recordings": [("second_reading", "Second reading", "difference")]}
ADDRESSES = (*PAGES, "second_reading")
DECIDING = ("queue", "review", "holter")
READS_SECOND, LOGGED_PAGE, FOLLOWED = "reads_second", "logged_page", "followed_link"
# Streamlit adds to the browser's history at each change of the address, and one click can make
# several. Only the first after a click or a key may, so that one press of Back undoes it.
ONE_STEP_BACK = """<script>
if (!Object.hasOwn(history, "pushState")) {
    let acted = false;
    for (const kind of ["pointerdown", "keydown"]) addEventListener(kind, () => acted = true, true);
    history.pushState = (...entry) => {
        History.prototype[acted ? "pushState" : "replaceState"].apply(history, entry);
        acted = false;
    };
}
</script>"""


def main() -> None:
    st.set_page_config(page_icon="🫀", layout="wide", initial_sidebar_state=SIDEBAR_PIXELS)
    try:
        person = sign_in.person_at_the_screen()
    except PwavedbError as refusal:
        _navigation(SECTIONS, "hidden")
        sign_in.show_refusal(refusal)
        return
    own = BLINDED if person.role == "blinded reviewer" else SECTIONS
    page = _navigation(SECOND_READER if st.session_state.get(READS_SECOND) else own, "sidebar")
    st.title(page.title, anchor=False)
    st.session_state[SAID] = set()
    st.session_state[UNBLINDED] = own is SECTIONS and not st.session_state.get(READS_SECOND)
    if person.role == "viewer" or page.title not in map(PAGES.get, DECIDING):
        close_dialog()
    of_recordings = any(page.title == title for _, title, _ in SECTIONS["Recordings"])
    with (
        speaking_of(SIDEBAR_CONTROLS),
        explained(),
        (study := _study()).reading_together(),
        changes_stored(person),
    ):
        if _open_study(study, person, of_recordings):
            if st.session_state.get(LOGGED_PAGE) != page.title:
                sign_in.log(person, "opened", page.title)
                st.session_state[LOGGED_PAGE] = page.title
            page.run()


def _navigation(
    sections: dict[str, list[tuple[str, str, str]]], position: Literal["sidebar", "hidden"]
) -> StreamlitPage:
    """A page that is not listed here cannot be run."""
    pages = {
        address: st.Page(
            partial(_show, address), title=title, icon=f":material/{icon}:", url_path=address
        )
        for own in sections.values()
        for address, title, icon in own
    }
    grouped = {heading: [pages[each[0]] for each in own] for heading, own in sections.items()}
    page = st.navigation(grouped, position=position, expanded=True)
    if (wanted := st.session_state.pop(GO_TO, None)) in pages:
        st.switch_page(pages[wanted])
    st.html(Path(__file__).with_name("page.css"))
    with st.container(key="page-setup"):
        st.html(ONE_STEP_BACK, unsafe_allow_javascript=True)
    return page


def _show(address: str) -> None:
    view = st.session_state["view"]
    for name, listed in STATISTICS.items():
        if listed.page and listed.page[0] == address:
            return show_page(view, name)
    import_module(f"pwavedb.app.screens.{address}").show(view)
    return None


def _newly_linked() -> int | None:
    """The sidebar follows a link once, and can then be changed."""
    linked, before = linked_recording(), st.session_state.get(FOLLOWED)
    st.session_state[FOLLOWED] = linked
    return None if linked == before else linked


def _study() -> Study:
    wait_s = None if "PWAVEDB_WAIT_S" in os.environ else WAIT_S
    return Study(os.environ.get("PWAVEDB_DB", "study.duckdb"), wait_s=wait_s)


def _open_study(study: Study, person: Person, of_recordings: bool) -> bool:
    """Draw the sidebar and leave the view for the page, unless there is nothing to show."""
    if not study.exists():
        say_how_to_start(study, f"There is no study at {study.path} yet.")
        return False
    session = Session(study, study.data_version(), study.results_version(), person)
    reader = study.second_reader(person.name)
    reads_second = session.cached(reader.count_unread) > 0
    if reads_second != st.session_state.get(READS_SECOND, False):
        st.session_state[READS_SECOND] = reads_second
        st.rerun()
    session = replace(session, reads_second=reads_second)
    if session.simulated:
        notice(SIMULATED, "simulated")
    cohorts = session.of_results.cached(study.status)
    if not cohorts:
        say_how_to_start(study, f"The study {study.path} is empty.")
        return False
    with st.sidebar:
        linked = _newly_linked() if of_recordings else None
        view = whole_view(session) if session.blinded else choose_view(session, cohorts, linked)
        st.session_state["view"] = view
        if of_recordings and not session.blinded:
            choose_image_format()
        sign_in.show_who(person)
        traits = {study.path.name: True, "simulated": view.simulated, "read-only": view.read_only}
        small_print([" · ".join(trait for trait, holds in traits.items() if holds)])
        st.caption("pwavedb is research software, not a medical device.")
    return True


if __name__ == "__main__":
    main()
