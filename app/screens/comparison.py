"""Features compared between groups or visits, with every patient a point."""

import streamlit as st

from pwavedb.app import choices, output
from pwavedb.app.next_steps import has_features, say_how_to_group
from pwavedb.app.picker import show_patients
from pwavedb.app.view import Scope, View, current_view
from pwavedb.platform.cohort.compare import compare, in_visit_order
from pwavedb.platform.cohort.variables import ALL_LEADS
from pwavedb.platform.report.figures import comparison_figure

GROUPS, VISITS, CHANGE = "Groups", "Two visits", "The change between groups"


def show(view: View) -> None:
    if not has_features(view):
        return
    design = GROUPS
    if len(view.catalogue.visits) > 1:
        designs = (GROUPS, VISITS, CHANGE)
        design = st.radio(
            "Compare", designs, horizontal=True, key="design", persist_state="session"
        )
    left, right = st.columns([2, 5])
    with left:
        by = None if design == VISITS else choices.choose_group(view, "Group by", "compare/by")
        cuts = choices.choose_cuts(view, by)
        paired = None if design == GROUPS else _choose_visits(view)
    with right:
        features = choices.choose_features(view, "compare")
    if by is None and design != VISITS:
        say_how_to_group(view, "what to group the patients by")
        return
    scope: Scope = view.scope if paired is None else {**view.scope, "visit": None}
    result = view.read(
        compare, by.name if by else None, features=features, cuts=cuts, paired=paired, **scope
    )

    controls, plot = st.columns([2, 5])
    with controls:
        drawn = choices.choose_feature_to_draw(view, list(result.values), "compare/drawn")
        leads = [variable.lead or ALL_LEADS for variable in drawn]
        lead = choices.choose_lead(leads, view.key(f"compare/lead/{drawn[0].feature}"))
        output.show_definitions(v for v in view.catalogue.variables if v.name == drawn[0].name)
    with plot:
        show_patients(
            view, comparison_figure(result, drawn[0].feature, lead), "comparison", lead=lead
        )
    st.subheader("All comparisons", anchor=False)
    output.show_result(view, result, "comparison")
    output.show_definitions(view.variables[variable.name] for variable in result.values)


def _choose_visits(view: View) -> tuple[str, str]:
    visits = in_visit_order(view.catalogue.visits)
    first, second = (
        st.selectbox(label, visits, index, key=view.key(label), persist_state="session")
        for index, label in enumerate(("First visit", "Second visit"))
    )
    return first, second


if __name__ == "__main__":
    show(current_view())
