"""Who is in the study, who was left out and why, Table 1, and the quality of the recordings."""

from functools import partial

import polars as pl
import streamlit as st

from pwavedb.app import output
from pwavedb.app.controls import choose_options
from pwavedb.app.messages import explained, has_features, notice, say_how_to_analyse, small_print
from pwavedb.app.picker import open_recording
from pwavedb.app.statistics_page import plan_button, report_button, result_of, show_drawings
from pwavedb.app.view import View
from pwavedb.platform.types import FlowOptions, Result, Table1Options
from pwavedb.platform.wording import SIMULATED, counted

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
    above, options, shown = st.container(), None, []
    st.subheader("Table 1", anchor=False)
    with explained():
        options = choose_options(view, Table1Options)
    with above, explained():
        groups = options.groups() if options else {}
        shown.append(_flow(view, view.options.carried_to(FlowOptions, **groups)))
    with explained():
        if options is not None:
            shown.append(result_of(view, options))
            output.show_result(view, shown[-1], "table1")
            plan_button(view, shown[-1])
            report_button(view, shown)
    for section in (_quality, _export):
        with explained():
            section(view)


def _counts(view: View) -> None:
    cohorts = [
        each
        for each in view.of_results.cached(view.study.status)
        if view.options.cohort in (None, each.cohort)
    ]
    totals = {
        "Patients": sum(each.patients for each in cohorts),
        "With covariates": sum(each.with_covariates for each in cohorts),
        "Recordings": sum(each.recordings for each in cohorts),
        "Analysed": sum(each.analysed for each in cohorts),
    }
    for column, (label, total) in zip(st.columns(len(totals)), totals.items(), strict=True):
        column.metric(label, f"{total:,}", border=True)
    if _filtered(view):
        st.caption("These four counts are before the filters.")
    if waiting := sum(each.waiting for each in cohorts):
        say_how_to_analyse(view, f"New or out of date: {counted(waiting, 'recording')}.")
    elif not totals["Recordings"]:
        has_features(view)
    if failed := sum(each.failed for each in cohorts):
        notice(f"The analysis failed for {counted(failed, 'recording')}; see below.", "warning")


def _flow(view: View, options: FlowOptions) -> Result:
    result = show_drawings(view, result_of(view, options))
    if result.display.width > 3:
        output.print_table(result.display)
    output.csv_button(view, result.table, "flow")
    small_print(note for note in result.notes if note != SIMULATED)
    output.show_further(view, result)
    output.show_command(result.command)
    plan_button(view, result)
    return result


def _quality(view: View) -> None:
    recordings = view.cached(view.study.recording_quality, view.options)
    if recordings.is_empty():
        return
    st.subheader("Data quality", anchor=False)
    st.caption("The recordings, worst first.")

    def open_row() -> None:
        open_recording(view, recordings["recording_id"][st.session_state["quality"]["row"]])

    # Buttons and not a selection, which a click on a heading would make too.
    buttons = st.column_config.ButtonColumn("", on_click=open_row, key="quality")
    st.dataframe(
        recordings.select(pl.lit("Review").alias("review"), pl.all()),
        column_config={"review": buttons, **QUALITY_COLUMNS},
        placeholder="",
        key="quality-table",
    )
    output.csv_button(view, recordings, "quality")
    label = "Features that are missing in one or more leads, and why"
    with (section := st.expander(label, key="missing", on_change="rerun")):
        if section.open:
            missing = view.cached(view.study.missing_features, view.options)
            output.print_table(missing.rename(str.capitalize))
            output.csv_button(view, missing, "missing-features")


def _export(view: View) -> None:
    st.subheader("Data for other programs", anchor=False)
    st.caption("Every covariate and feature of the whole cohort, with the data dictionary.")
    cohort = view.options.cohort
    label = "Excel workbook, without the filters" if _filtered(view) else "Excel workbook"
    content = partial(view.study.workbook, cohort)
    output.download_button(view, label, f"features {cohort or ''}", ".xlsx", content)


def _filtered(view: View) -> bool:
    return bool(view.options.where) or view.options.visit is not None
