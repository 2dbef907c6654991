"""Who is in the study, who was left out and why, Table 1, and the quality of the recordings."""

from html import escape

import polars as pl
import streamlit as st

from pwavedb.app import choices, output
from pwavedb.app.messages import explained, in_app_words, notice, small_print
from pwavedb.app.picker import open_recording
from pwavedb.app.view import View, current_view
from pwavedb.platform.cohort.flow import Flow, flow
from pwavedb.platform.cohort.formatting import counted
from pwavedb.platform.cohort.result import SIMULATED
from pwavedb.platform.cohort.table1 import table1
from pwavedb.platform.status import status
from pwavedb.platform.views.quality import quality

QUALITY_COLUMNS = {
    "recording_id": None,
    "patient_id": "Patient",
    "visit": "Visit",
    "name": "Recording",
    "duration_s": st.column_config.NumberColumn("Length (s)", format="%.0f"),
    "beats": "Beats",
    "used_percent": st.column_config.NumberColumn("Used (%)", format="%.0f"),
    "leads_left_out": "Leads left out",
    "decisions": "Decisions",
    "problem": "Why no P wave was measured",
    "warnings": "Warnings on loading",
}


def show(view: View) -> None:
    _counts(view)
    for section in (_flow, _table1, _quality):
        with explained():
            section(view)


def _counts(view: View) -> None:
    cohorts = [each for each in view.read(status) if view.scope["cohort"] in (None, each.cohort)]
    totals = {
        "Patients": sum(each.patients for each in cohorts),
        "With covariates": sum(each.with_covariates for each in cohorts),
        "Recordings": sum(each.recordings for each in cohorts),
        "Analysed": sum(each.analysed for each in cohorts),
    }
    for column, (label, total) in zip(st.columns(len(totals)), totals.items(), strict=True):
        column.metric(label, f"{total:,}", border=True)
    if waiting := sum(each.waiting for each in cohorts):
        choices.say_how_to_analyse(view, f"Not analysed yet: {counted(waiting, 'recording')}.")
    elif not totals["Recordings"]:
        choices.has_features(view)
    if failed := sum(each.failed for each in cohorts):
        notice(f"The analysis failed for {counted(failed, 'recording')}; see below.", "warning")


def _flow(view: View) -> None:
    st.subheader("Flow of patients", anchor=False)
    result = view.read(flow, **view.scope)
    st.html(_flow_html(result))
    output.csv_button(view, result.table, "flow")
    small_print(in_app_words(note) for note in result.notes if note != SIMULATED)
    if result.left_out.height:
        with st.expander(f"Who was left out: {counted(result.left_out.height)}"):
            names = {"patient_id": "Patient", "step": "Did not reach", "reason": "Reason"}
            st.dataframe(result.left_out, column_config=names)
            output.csv_button(view, output.with_notice(view, result.left_out), "left-out")
    output.show_command(result.command)


def _flow_html(result: Flow) -> str:
    parts: list[str] = []
    for (step,), rows in result.table.group_by("step", maintain_order=True):
        reasons = rows.filter(pl.col("patients").is_null()).select("left_out", "reason").rows()
        if parts:
            parts.append('<div class="arrow">↓</div>')
        if lost := "<br>".join(f"{count:,} left out: {escape(why)}" for count, why in reasons):
            parts.append(f'<div class="lost">{lost}</div>')
        parts.append(f'<div class="step">{escape(step)}: <b>{rows["patients"][0]:,}</b></div>')
    return f'<div class="flow">{"".join(parts)}</div>'


def _table1(view: View) -> None:
    st.subheader("Table 1", anchor=False)
    variables = view.variables
    left, right = st.columns([2, 3])
    with left:
        by = choices.choose_group(view, "Columns", "table1/by", none="All patients together")
        cuts = choices.choose_cuts(view, by)
    rows = right.multiselect(
        "Rows",
        variables,
        format_func=lambda name: variables[name].label_with_unit,
        placeholder="Every covariate",
        select_all=False,
        key=view.key("table1/rows"),
        persist_state="session",
    )
    recorded = bool(view.catalogue.visits) and st.checkbox(
        "Only patients with a recording", True, key="table1/recorded", persist_state="session"
    )
    result = view.read(
        table1, by.name if by else None, variables=rows, cuts=cuts, recorded=recorded, **view.scope
    )
    output.show_result(view, result, "table1")
    output.show_definitions(variables[name] for name in rows)


def _quality(view: View) -> None:
    found = view.read(quality, **view.scope)
    if found.recordings.is_empty():
        return
    st.subheader("Data quality", anchor=False)
    st.caption("The recordings, worst first. Click a row to review one.")
    event = st.dataframe(
        found.recordings,
        column_config=QUALITY_COLUMNS,
        placeholder="",
        on_select="rerun",
        selection_mode="single-cell",
        key="quality",
    )
    for row, _ in event["selection"]["cells"]:
        open_recording(found.recordings["recording_id"][row])
    output.csv_button(view, output.with_notice(view, found.recordings), "quality")
    if found.missing.height:
        with st.expander("Features that are missing in one or more leads, and why"):
            output.show_table(view, found.missing.rename(str.capitalize), "missing-features")


if __name__ == "__main__":
    show(current_view())
