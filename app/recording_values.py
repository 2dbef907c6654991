"""One recording's features, as the pages of single recordings show them."""

from dataclasses import replace

import polars as pl
import streamlit as st

from pwavedb.app import output
from pwavedb.app.messages import small_print
from pwavedb.app.view import View
from pwavedb.platform.types import StoredRecording
from pwavedb.platform.wording import (
    ALL_LEADS,
    NOT_AVAILABLE,
    decimals_for,
    fixed,
    lead_order,
    significant,
)

UNSAID_UNITS = ("", "yes/no", "beats", "leads", "episodes", "runs", "pauses", "turns", "points")
ERRORS = "± is one standard error. The 95 % interval reaches twice as far."
# So many values with their errors fit the width of a laptop's page.
FEATURES_ACROSS = 7


def title_of(recording: StoredRecording) -> str:
    return f"Patient {', '.join(_names(recording))}"


def about_recording(view: View, recording: StoredRecording) -> View:
    """Whatever is saved from this view names the recording."""
    return replace(view, about=title_of(recording))


def file_name_of(recording: StoredRecording, content: str) -> str:
    return "-".join([*_names(recording), content])


def _names(recording: StoredRecording) -> list[str]:
    """The file's name alone will not do: every patient's may be ecg.xml."""
    visit = [] if recording.visit is None else [f"visit {recording.visit}"]
    name = [] if recording.name == recording.patient_id else [recording.name]
    return [recording.patient_id, *visit, *name]


def overall_rows(view: View, recording: StoredRecording) -> pl.DataFrame:
    """Return the features that belong to no one lead."""
    values = view.of_results.cached(recording.values).table
    return values.filter(pl.col("lead") == ALL_LEADS)


def overall_values(view: View, recording: StoredRecording) -> dict[str, float]:
    return dict(overall_rows(view, recording).select("feature", "value").drop_nulls().rows())


def show_headline(view: View, recording: StoredRecording, features: tuple[str, ...]) -> None:
    """Labels and definitions are the program's own, so they may pass through Markdown."""
    rows = {row["feature"]: row for row in overall_rows(view, recording).iter_rows(named=True)}
    shown = [rows[feature] for feature in features if feature in rows]
    for column, row in zip(st.columns(len(features)), shown, strict=False):
        column.metric(
            _name(row["label"], row["unit"]),
            _text(row),
            help=row["definition"] + (f" {ERRORS}" if row["error"] else ""),
        )
    reasons = dict.fromkeys(row["reason"].rstrip(".") for row in shown if row["value"] is None)
    small_print(f"Not measured (–): {reason}." for reason in reasons)


def show_values(view: View, recording: StoredRecording, topic: str | None = None) -> None:
    """Show each value or why there is none; those measured in each lead have their own tables."""
    found = view.of_results.cached(recording.values)
    values = found.table.filter(pl.col("topic") == topic) if topic else found.table
    overall = values.filter(pl.col("lead") == ALL_LEADS)
    measured = [
        (_name(row["label"], row["unit"]), _text(row), row["definition"])
        for row in overall.drop_nulls("value").iter_rows(named=True)
    ]
    in_leads = values.filter(pl.col("lead") != ALL_LEADS)
    features = in_leads.drop_nulls("value")["feature"].unique(maintain_order=True).to_list()
    for first in range(0, len(features), FEATURES_ACROSS):
        by_lead = in_leads.filter(pl.col("feature").is_in(features[first:][:FEATURES_ACROSS]))
        output.print_table(_by_lead(by_lead))
        defined = by_lead.select("label", "definition").unique(maintain_order=True)
        small_print(f"{label}: {definition}" for label, definition in defined.rows())
    if measured:
        output.print_table(pl.DataFrame(measured, ["Feature", "Value", "Definition"], orient="row"))
    if values["error"].count():
        small_print([ERRORS])
    missing = values.filter(pl.col("value").is_null())
    if missing.height:
        with st.expander("What could not be measured, and why", expanded=not measured):
            small_print(_reasons(missing))
    output.csv_button(
        view, values.drop("pooling", "levels"), file_name_of(recording, topic or "features")
    )
    if not view.blinded:
        output.show_command(found.command)


def _name(label: str, unit: str) -> str:
    return label if unit in UNSAID_UNITS else f"{label} ({unit})"


def _text(row: dict[str, object]) -> str:
    value = row["value"]
    if not isinstance(value, float):
        return NOT_AVAILABLE
    if isinstance(levels := row["levels"], list):
        return str(levels[int(value)])
    if row["pooling"] == "any":
        return "yes" if value else "no"
    if isinstance(error := row["error"], float) and error > 0:
        # The error gets one or two digits, and the value no more than these.
        wanted = max(decimals_for(abs(value), 3), decimals_for(error, 1))
        decimals = min(wanted, decimals_for(error, 2))
        return f"{fixed(value, decimals)} ± {fixed(error, decimals)}"
    if row["feature"] == "si":
        return f"{value:.4f}"  # It lies close to 1.
    return f"{value:,.0f}" if value.is_integer() else significant(value)


def _by_lead(values: pl.DataFrame) -> pl.DataFrame:
    rows = {lead: {"Lead": lead} for lead in sorted(values["lead"].unique(), key=lead_order)}
    for row in values.iter_rows(named=True):
        rows[row["lead"]][_name(row["label"], row["unit"])] = _text(row)
    return pl.DataFrame(list(rows.values()))


def _reasons(missing: pl.DataFrame) -> list[str]:
    lines = []
    for (reason,), rows in missing.group_by("reason", maintain_order=True):
        names = [
            label if leads == [ALL_LEADS] else f"{label} ({', '.join(leads)})"
            for label, leads in rows.group_by("label", maintain_order=True).agg("lead").rows()
        ]
        lines.append(f"{reason[:1].upper()}{reason[1:].rstrip('.')}: {'; '.join(names)}.")
    return lines
