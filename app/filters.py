"""The sidebar's filters, which hold on every page."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from itertools import product
from typing import Any

import streamlit as st

from pwavedb.app import output
from pwavedb.app.messages import notice, small_print
from pwavedb.app.view import Session, View, in_the_address, variable_labels
from pwavedb.platform.errors import PwavedbError, StudyBusyError
from pwavedb.platform.types import Catalogue, CohortStatus, Options, Variable, condition
from pwavedb.platform.wording import in_visit_order, speaking_of

NAMING = "Labels and derived variables"
# The label of each option's box, and an example.
TYPED = {
    "derived": ("Derived variables", "bmi = weight / (height / 100)^2"),
    "labels": ("Labels", "timey = Follow-up"),
    "units": ("Units", "timey = years"),
    "level_labels": ("Labels of levels", "sex = F = Women"),
}
SIDEBAR_CONTROLS = {
    "derive": "“Derived variables” in the sidebar",
    "cohort": "“Cohort” in the sidebar",
    "visit": "“Visit” in the sidebar",
    "categorical": "“Categories and their order” in the sidebar",
    "empty_means_none": "“Categories and their order” in the sidebar",
    "where": "a filter in the sidebar",
}
SIGN_WORDS = {">=": "from", "<=": "to", "~": "contains"}
# No cohort or visit has an empty name.
EVERY = ""
# With more levels than this a column is text, such as diagnoses, and worth searching.
SEARCHED_LEVELS = 5


def choose_view(session: Session, cohorts: list[CohortStatus], linked: int | None) -> View:
    """`linked` is the recording that a link asks for, whose cohort and visit are then chosen."""
    cohort, own = None, {}
    if linked is not None:
        every = session.of_results.cached(session.study.recordings, Options())
        own = next(every.filter(recording_id=linked).iter_rows(named=True), {})
    if len(cohorts) > 1:
        largest_first = sorted(cohorts, key=lambda each: -each.with_recordings)
        names = [each.cohort for each in largest_first]
        cohort = _one_or_all("Cohort", names, "All cohorts", own.get("cohort"))
    catalogue = _catalogue(session, Options(cohort=cohort))
    visit = None
    if len(catalogue.visits) > 1:
        visit = _one_or_all(
            "Visit", in_visit_order(catalogue.visits), "Any visit", own.get("visit")
        )
    filtering, coding, naming = st.container(), st.container(), st.expander(NAMING)
    with naming:
        typed = _typed_options()
    with coding:
        options = _if_valid(session, Options(cohort=cohort), derived=typed.pop("derived"))
        options = _if_valid(session, _coding(session, options), **typed)
    with naming:
        catalogue = _with_features_at_a_visit(_catalogue(session, options))
    with filtering:
        where = _conditions(catalogue, variable_labels(catalogue))
    options = replace(options, visit=visit, where=where)
    return session.view(options, catalogue, options.about())


def whole_view(session: Session) -> View:
    """For someone who may see no cohort or covariate, and so has no filter."""
    return session.view(Options(), _catalogue(session, Options()), "")


def _catalogue(session: Session, options: Options) -> Catalogue:
    return session.of_results.cached(session.study.variables, options)


def _typed_options() -> dict[str, list[str]]:
    helps = {field.name: field.option.help for field in Options.declared()}
    typed = {}
    with output.form("naming"):
        for name, (label, example) in TYPED.items():
            hint = f"{helps[name]} One on each line."
            text = st.text_area(label, placeholder=example, help=hint, **in_the_address(name))
            typed[name] = [line.strip() for line in text.splitlines() if line.strip()]
    return typed


def _if_valid(session: Session, options: Options, **typed: Any) -> Options:
    """A mistake must not take the sidebar away, in which it is mended."""
    for name, lines in typed.items():
        try:
            with speaking_of(SIDEBAR_CONTROLS):
                _catalogue(session, tried := replace(options, **{name: lines}))
            options = tried
        except StudyBusyError:
            raise
        except PwavedbError as error:
            notice(f"“{TYPED[name][0]}” are off. {error}", "error")
    return options


def _with_features_at_a_visit(catalogue: Catalogue) -> Catalogue:
    """Every feature at every visit would swamp each list, so only those chosen here are offered."""
    if len(catalogue.visits) < 2:
        return catalogue
    labels = variable_labels(catalogue)
    varying = {v.name: v for v in catalogue.variables if v.by_visit and v.source != "covariate"}
    names = st.multiselect(
        "Offer at each visit",
        varying,
        format_func=labels.__getitem__,
        help="Such as P duration at the first visit, to adjust for it or to filter by it.",
        select_all=False,
        **in_the_address(f"at-visits/{catalogue.cohort or ''}"),
    )
    offered = catalogue
    for name, visit in product(names, in_visit_order(catalogue.visits)):
        offered = offered.adding(catalogue.at_visit(varying[name], visit))
    return offered


def _coding(session: Session, options: Options) -> Options:
    catalogue = _catalogue(session, options)
    labels, within = variable_labels(catalogue), catalogue.cohort or ""
    with st.expander("Categories and their order"):
        none = st.multiselect(
            "Empty means none",
            [v.name for v in catalogue.variables if v.source == "covariate" and v.kind != "date"],
            format_func=labels.__getitem__,
            help="For a column such as a diagnosis, which is filled in for the ill alone.",
            select_all=False,
            **in_the_address(f"none/{within}"),
        )
        numbers = [v.name for v in catalogue.variables if v.kind == "number"]
        categorical = st.multiselect(
            "Numbers that are categories",
            numbers,
            format_func=labels.__getitem__,
            help="Codes such as the NYHA class or a site's number.",
            select_all=False,
            **in_the_address(f"categorical/{within}"),
        )
        coding = replace(options, empty_means_none=none, categorical=categorical)
        coded = _catalogue(session, coding)
        levels = {v.name: v.levels for v in coded.variables if v.levels}
        order = []
        for name in st.multiselect(
            "Put in order",
            levels,
            format_func=labels.__getitem__,
            select_all=False,
            **in_the_address(f"order/{within}"),
        ):
            small_print([labels[name]])
            first = st.multiselect(
                "First to last",
                levels[name],
                select_all=False,
                **in_the_address(f"order/{within}/{name}"),
            )
            order += [f"{name}={level}" for level in first]
    return replace(coding, order=order)


def _one_or_all(label: str, names: list[str], every: str, linked: str | None) -> str | None:
    key = label.lower()
    if linked in names and st.session_state.get(key, st.query_params.get(key)) not in (
        EVERY,
        every,
    ):
        if key not in st.session_state:  # Streamlit puts no first value in the address.
            st.query_params[key] = linked
        st.session_state[key] = linked
    chosen = st.selectbox(
        label,
        [*names, EVERY],
        format_func=lambda name: name or every,
        **in_the_address(key),
    )
    return chosen or None


def _conditions(catalogue: Catalogue, labels: dict[str, str]) -> tuple[str, ...]:
    variables = {variable.name: variable for variable in catalogue.variables}
    # A filter outlasts a change of cohort, even to one that lacks its variable.
    labels = {name: name for name in st.session_state.get("filters", ())} | labels
    names = st.multiselect(
        "Filter patients by",
        labels,
        format_func=labels.__getitem__,
        placeholder="No filter",
        help="Filters hold on every page. A patient with no value for one is left out.",
        select_all=False,
        **in_the_address("filters"),
    )
    conditions = []
    for name in names:
        if (variable := variables.get(name)) is None:
            notice(f"This cohort has no {name}, so that filter is off.", "warning")
            continue
        with st.container(border=True, gap="xsmall"):
            small_print([labels[name]])
            controls = _levels if variable.levels else _limits
            chosen = controls(variable, f"filter/{name}")
        conditions += [condition(name, operator, value) for operator, value in chosen]
    return tuple(conditions)


def _levels(variable: Variable, key: str) -> list[tuple[str, str]]:
    offered = dict.fromkeys([*variable.levels, *st.session_state.get(f"{key}/is", ())])
    levels = st.multiselect("Is", offered, placeholder="Any", **in_the_address(f"{key}/is"))
    chosen = [("=", level) for level in levels]
    if len(variable.levels) > SEARCHED_LEVELS:
        with _typed(key) as applied:
            part = st.text_input("Contains", **in_the_address(f"{key}/contains")).strip()
            applied += [("~", part)] if part else []
        chosen += applied
    return chosen


def _limits(variable: Variable, key: str) -> list[tuple[str, str]]:
    with _typed(key) as chosen:
        # A date needs the sidebar's whole width.
        places = [st.container()] * 2 if variable.kind == "date" else st.columns(2)
        for column, label, sign in zip(places, ("From", "To"), (">=", "<="), strict=True):
            own = f"{key}/{label.lower()}"
            if variable.kind == "date":
                span = date(1900, 1, 1), date(2100, 1, 1)
                day = column.date_input(label, None, *span, **in_the_address(own))
                chosen += [] if day is None else [(sign, str(day))]
            else:
                limit = column.number_input(label, value=None, format="%g", **in_the_address(own))
                chosen += [] if limit is None else [(sign, f"{limit:.15g}")]
    return chosen


@contextmanager
def _typed(key: str) -> Iterator[list[tuple[str, str]]]:
    """A form for typed conditions. It says which are in force, as a box may show another."""
    applied: list[tuple[str, str]] = []
    with output.form(key):
        yield applied
        words = " ".join(f"{SIGN_WORDS[sign]} {value}" for sign, value in applied)
        small_print([f"In force: {words}." if words else "Nothing is applied yet."])
