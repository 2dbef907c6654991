"""k-means on any features; with none chosen, the athlete paper's three analyses."""

import polars as pl
import streamlit as st

from pwavedb.app import choices, output
from pwavedb.app.messages import notice
from pwavedb.app.next_steps import has_features
from pwavedb.app.picker import say_where_recordings_are, show_patients
from pwavedb.app.view import View, current_view
from pwavedb.platform.cohort.cluster import PAPER_ANALYSES, Clustering, cluster, confusion_display
from pwavedb.platform.cohort.variables import Variable
from pwavedb.platform.report.figures import cluster_figure
from pwavedb.platform.views.recordings import list_recordings

MOST_CLUSTERS = 8


def show(view: View) -> None:
    if not has_features(view):
        return
    numbers = {name: v for name, v in view.variables.items() if v.kind in ("number", "angle")}
    has_slopes = set(PAPER_ANALYSES["both"]) <= set(numbers)
    left, right = st.columns([5, 2])
    features = left.multiselect(
        "Features",
        numbers,
        format_func=view.labels.__getitem__,
        placeholder="PR slope, RR slope, and both" if has_slopes else "Choose one or more",
        select_all=False,
        key=view.key("cluster/features"),
        persist_state="session",
    )
    if not features and not has_slopes:
        _say_what_to_cluster(view)
        return
    k = right.selectbox(
        "Clusters",
        range(2, MOST_CLUSTERS + 1),
        None,
        placeholder="By the best silhouette" if features else "2",
        key="cluster/k",
        persist_state="session",
    )
    left, right = st.columns([2, 5])
    with left:
        # The paper's analyses always have the training class, if the study can give it.
        always = not features and any(variable.inputs for variable in view.catalogue.variables)
        none = None if always else "Nothing"
        label = choices.choose_group(view, "Compare with", "cluster/label", none)
    with right:
        against_rest = _choose_merging(view, label, paper=not features)
    result = view.read(
        cluster,
        features=features,
        k=k,
        label=label.name if label else None,
        against_rest=against_rest,
        **view.scope,
    )
    _results(view, result)


def _say_what_to_cluster(view: View) -> None:
    notice("Choose the features to cluster on. Exercise tests start on the slopes of recovery.")
    tests = view.read(list_recordings, **view.scope).filter(pl.col("protocol") == "exercise")
    if tests.height and not tests["within"].any():
        say_where_recordings_are(view, tests, "exercise")


def _choose_merging(view: View, label: Variable | None, paper: bool) -> str | None:
    if label is None or len(label.levels) < 3:
        return None
    level = st.selectbox(
        "Merge labels",
        [choices.NOTHING, *label.levels],
        1 if paper and label.inputs else 0,
        format_func=lambda level: f"{level} against the rest" if level else "Keep them apart",
        key=view.key(f"cluster/merge/{label.name}"),
        persist_state="session",
    )
    return level or None


def _results(view: View, result: Clustering) -> None:
    controls, plot = st.columns([2, 5])
    with controls:
        analysis = None
        if len(result.analyses) > 1:
            analysis = st.selectbox(
                "Analysis to draw", result.analyses, key="cluster/drawn", persist_state="session"
            )
        output.show_definitions(result.values)
    with plot:
        on_exercise = all(variable.topic == "exercise" for variable in result.values)
        figure = cluster_figure(result, analysis)
        show_patients(view, figure, "clusters", "exercise" if on_exercise else "rest")
    st.subheader("Clusters", anchor=False)
    output.show_result(view, result, "clusters", result.summary)
    if result.confusion.height:
        st.subheader("Clusters against labels", anchor=False)
        output.print_table(confusion_display(result))
        output.csv_button(view, result.confusion, "confusion")
    with st.expander("The cluster of each patient"):
        st.dataframe(result.table.drop("note"), placeholder="")
        output.csv_button(view, result.table, "patient-clusters")
    with st.expander("The silhouette for each number of clusters"):
        scores = result.silhouettes.select(
            Analysis="analysis", Clusters="k", Silhouette=pl.col("silhouette").round(3)
        )
        output.print_table(scores)
        output.csv_button(view, result.silhouettes, "silhouettes")


if __name__ == "__main__":
    show(current_view())
