"""A logistic model for each feature and lead: forest plot, heat map and table."""

import re
from typing import Any

import streamlit as st

from pwavedb.app import choices, output
from pwavedb.app.messages import notice, small_print
from pwavedb.app.next_steps import has_features, say_how_to_group
from pwavedb.app.view import View, current_view
from pwavedb.platform.cohort.logit import Regression, logit
from pwavedb.platform.cohort.variables import Variable
from pwavedb.platform.report.figures import forest_figure, heat_map_figure

# Up to this many models fit in one forest plot.
FOREST_ROWS = 16
_NO_EVENT = re.compile(r"(no|0|none|control|healthy|normal)\b", re.IGNORECASE)


def show(view: View) -> None:
    if not has_features(view):
        return
    left, right = st.columns([2, 5])
    with left:
        outcome = choices.choose_group(view, "Outcome", "logit/outcome")
        event = None if outcome is None else _choose_event(view, outcome)
    with right:
        features = choices.choose_features(view, "logit")
        adjust = _choose_adjusters(view, outcome)
        reference = _choose_references(view, adjust)
        confounders = st.checkbox(
            "Adjust for the usual confounders: the lead's noise, and the beat-to-beat variability "
            "of heart period and heart axis",
            True,
            key="logit/confounders",
            persist_state="session",
            wrap=True,
        )
    if outcome is None:
        say_how_to_group(view, "an outcome")
        return
    if event is None:
        notice("Enter the limit that makes this outcome an event.")
        return
    figures = st.container()
    st.subheader("All models", anchor=False)
    terms = st.toggle("Show every term", key="logit/terms", persist_state="session")
    model: dict[str, Any] = {
        "features": features,
        "adjust": adjust,
        "keep_confounders": confounders and bool(adjust),
        "unadjusted": not (confounders or adjust),
        "reference": reference,
        **view.scope,
    }
    with figures:
        result = view.read(logit, outcome.name, event, terms=terms, **model)
        _figures(view, result)
    output.show_result(view, result, "regression")
    output.show_definitions(result.models)
    output.report_button(view, "choices", outcome=outcome.name, event=event, **model)


def _choose_event(view: View, outcome: Variable) -> str | None:
    key = view.key(f"logit/event/{outcome.name}")
    if outcome.levels:
        likely = [i for i, level in enumerate(outcome.levels) if not _NO_EVENT.match(level)]
        return st.selectbox(
            "Event",
            outcome.levels,
            likely[-1] if likely else 0,
            help="The odds of this value are modelled, against all other values.",
            key=key,
            persist_state="session",
        )
    left, right = st.columns(2)
    signs = (">=", ">", "<=", "<", "=")
    sign = left.selectbox("Event if", signs, key=f"{key}/sign", persist_state="session")
    limit = right.text_input("Limit", key=f"{key}/limit", persist_state="session").strip()
    return sign + limit if limit else None


def _choose_adjusters(view: View, outcome: Variable | None) -> list[str]:
    labels = {}
    covariates = {v.label.casefold() for v in view.catalogue.variables if v.source == "covariate"}
    for variable in view.catalogue.variables:
        if variable.lead is not None and variable.feature not in view.variables:
            # A covariate of the same name would be taken in the feature's place.
            name = "feature:" * (variable.feature in covariates) + variable.feature
            labels[name] = f"{output.feature_name(variable)}, in each model's own lead"
        if variable != outcome:
            labels[variable.name] = view.labels[variable.name]
    return st.multiselect(
        "Also adjust for",
        labels,
        format_func=labels.__getitem__,
        placeholder="Nothing else",
        select_all=False,
        key=view.key("logit/adjust"),
        persist_state="session",
    )


def _choose_references(view: View, adjust: list[str]) -> dict[str, str]:
    """Return only the levels that were picked: the statistics know the default."""
    categories = [v for v in view.catalogue.variables if v.name in adjust and v.kind == "category"]
    reference = {}
    for variable in categories:
        with st.container(horizontal=True, vertical_alignment="center"):
            small_print([f"Reference level of {variable.label}"])
            level = st.selectbox(
                "Reference level",
                variable.levels,
                None,
                placeholder="The default, named under the table",
                label_visibility="collapsed",
                key=view.key(f"logit/reference/{variable.name}"),
                persist_state="session",
            )
        if level is not None:
            reference[variable.name] = level
    return reference


def _figures(view: View, result: Regression) -> None:
    if result.models_table["p"].is_null().all():
        notice("No model could be fitted. The notes under the table say why.", "warning")
        return
    if noted := result.models_table["note"].count():
        notice(f"Read the notes under the table: {noted} of {len(result.models)} models have one.")
    feature = None
    controls, plot = st.columns([2, 5])
    with controls:
        drawn = list(result.models)
        if len(drawn) > FOREST_ROWS:
            drawn = choices.choose_feature_to_draw(view, drawn, "logit/drawn")
            feature = drawn[0].feature
        output.show_definitions(drawn)
    with plot:
        output.show_figure(view, forest_figure(result, feature), "forest-plot")
    output.show_figure(view, heat_map_figure(result), "heat-map")


if __name__ == "__main__":
    show(current_view())
