"""The controls that several statistics pages share."""

import re

import streamlit as st

from pwavedb.app.output import feature_name
from pwavedb.app.view import View
from pwavedb.platform.cohort.grouping import MOST_LEVELS
from pwavedb.platform.cohort.variables import ALL_LEADS, Variable, lead_order
from pwavedb.platform.errors import PwavedbError

TOPIC_NAMES = {
    "variability": "P-wave variability",
    "clinical": "Clinical P-wave indices",
    "heart period": "Heart period",
    "exercise": "Exercise",
    "confounder": "Confounders",
    "quality": "Quality",
}
NOTHING = ""


def choose_group(view: View, label: str, key: str, none: str | None = None) -> Variable | None:
    """Offer what can divide patients, the likeliest chosen. `none` names the choice of none."""
    offered = {n: v for n, v in view.variables.items() if len(v.levels) <= MOST_LEVELS}
    grouping = [v for v in offered.values() if v.source != "feature" and len(v.levels) > 1]
    grouping.sort(key=lambda v: (not v.sounds_like_a_group, len(v.levels) > 4))
    names = [*([NOTHING] if none else []), *offered]
    name = st.selectbox(
        label,
        names,
        index=names.index(grouping[0].name) if grouping else 0 if none else None,
        format_func=lambda name: view.labels[name] if name else str(none),
        key=view.key(key),
        persist_state="session",
    )
    return offered.get(name or NOTHING)


def choose_cuts(view: View, variable: Variable | None) -> tuple[str, ...]:
    if variable is None or variable.levels:
        return ()
    typed = st.text_input(
        "Split at",
        placeholder="the median",
        help="One or more limits with spaces between, such as 50 65. Dates are like 2024-03-31.",
        key=view.key(f"cuts/{variable.name}"),
        persist_state="session",
    )
    return tuple(cut for cut in re.split(r",?[;\s]+", typed.strip()) if cut)


def choose_features(view: View, key: str) -> tuple[str, ...]:
    """Offer topics, features and leads, and return the names that the statistics take."""
    features = [variable for variable in view.catalogue.variables if variable.source == "feature"]
    present = {variable.topic for variable in features}
    labels = {topic: f"{name}: all" for topic, name in TOPIC_NAMES.items() if topic in present}
    labels |= {variable.feature: feature_name(variable) for variable in features}
    left, right = st.columns([3, 2])
    names = left.multiselect(
        "Features",
        labels,
        default=list(labels)[:1],
        format_func=labels.__getitem__,
        placeholder="Every feature but those of quality",
        help="These are one family of tests: q corrects for all of them, so choose them first.",
        select_all=False,
        key=view.key(f"{key}/features"),
        persist_state="session",
    ) or [topic for topic in labels if topic in TOPIC_NAMES and topic != "quality"]
    leads = right.multiselect(
        "Leads",
        sorted({variable.lead or ALL_LEADS for variable in features}, key=lead_order),
        format_func=lead_name,
        placeholder="Every lead",
        select_all=False,
        key=view.key(f"{key}/leads"),
        persist_state="session",
    )
    if not leads:
        return tuple(names)
    chosen = [v.name for v in features if v.lead in leads and {v.topic, v.feature} & set(names)]
    if not chosen:
        raise PwavedbError("None of these features has a value in these leads.")
    return tuple(chosen)


def lead_name(lead: str) -> str:
    return "All leads together" if lead == ALL_LEADS else lead


def choose_feature_to_draw(view: View, variables: list[Variable], key: str) -> list[Variable]:
    """Return the chosen feature in each of its leads."""
    labels = {variable.feature: feature_name(variable) for variable in variables}
    feature = st.selectbox(
        "Feature to draw",
        labels,
        format_func=labels.__getitem__,
        key=view.key(key),
        persist_state="session",
    )
    return [variable for variable in variables if variable.feature == feature]


def choose_lead(leads: list[str], key: str) -> str:
    return st.selectbox(
        "Lead to draw",
        leads,
        index=leads.index("II") if "II" in leads else 0,
        format_func=lead_name,
        key=key,
        persist_state="session",
    )
