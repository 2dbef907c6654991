"""What to run in a terminal when a page has nothing to show yet."""

import shlex

import streamlit as st

from pwavedb.app.messages import notice
from pwavedb.app.view import View
from pwavedb.platform.store.database import Database

LOAD_RECORDINGS = "ingest recordings FOLDER"
LOAD_COVARIATES = "ingest covariates SHEET.xlsx"
ANALYSE = "analyze"


def say_how_to_start(database: Database, problem: str) -> None:
    notice(f"{problem} Load recordings and covariates in a terminal, then analyse them:")
    _show_commands(database, LOAD_RECORDINGS, LOAD_COVARIATES, ANALYSE)
    st.markdown("To practise, `pwavedb demo --db demo.duckdb` makes a simulated study.")
    st.button("Look again")


def say_how_to_load(view: View, problem: str, protocol: str | None = None) -> None:
    notice(f"{problem} Load some in a terminal, then analyse them:")
    option = f" --protocol {protocol}" if protocol else ""
    _show_commands(view.database, LOAD_RECORDINGS + option, ANALYSE)


def say_how_to_analyse(view: View, problem: str) -> None:
    notice(f"{problem} Run this in a terminal, with the study's --config file if it has one:")
    _show_commands(view.database, ANALYSE)


def say_how_to_group(view: View, what: str) -> None:
    notice(f"Choose {what}. Groups and outcomes usually come from a sheet of covariates:")
    _show_commands(view.database, LOAD_COVARIATES)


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


def _show_commands(database: Database, *commands: str) -> None:
    """Name the study in each, or it would go to study.duckdb in the terminal's folder."""
    db = shlex.quote(str(database.path))
    st.code("\n".join(f"pwavedb {command} --db {db}" for command in commands), language=None)
