"""One recording: the ECG with its marks, the P waves, and the reviewer's decisions."""

from math import ceil

import polars as pl
import streamlit as st

from pwavedb.analysis.signal.settings import FilterSettings
from pwavedb.app import deciding, output
from pwavedb.app.choices import choose_lead
from pwavedb.app.figures.drawing import clock
from pwavedb.app.figures.ecg import course_figure, strip_figure
from pwavedb.app.figures.p_waves import averaged_figure, windows_figure
from pwavedb.app.messages import explained, notice, small_print
from pwavedb.app.picker import choose_recording, is_analysed
from pwavedb.app.recording_values import overall_rows, show_headline, show_values, title_of
from pwavedb.app.view import View, current_view
from pwavedb.platform.cohort.formatting import counted
from pwavedb.platform.cohort.variables import lead_order
from pwavedb.platform.views.p_waves import averaged_p_waves, p_windows, screened_parts
from pwavedb.platform.views.recordings import RecordingFacts
from pwavedb.platform.views.strip import course, read_strip

HEADLINE = ("heart_rate", "p_duration", "pr_interval", "ed", "used_beats")
WIDTHS_S = (2.5, 5.0, 10.0, 30.0)
GAINS_MM_PER_MV = (5, 10, 20, 40)
TAB = "review/tab"


def show(view: View) -> None:
    recording = choose_recording(view)
    if recording is None:
        return
    facts = f"{clock(recording.duration_s)} long · {counted(len(recording.leads), 'lead')}"
    read_only = " · The app is read-only, so decisions are off." * view.read_only
    small_print([f"{facts} · {recording.fs_hz:g} Hz{read_only}", *recording.warnings])
    deciding.show_standing(view, recording)
    sections = {"ECG": _ecg}
    if is_analysed(view, recording):
        show_headline(view, recording, HEADLINE)
        sections |= {"P waves": _p_waves, "Averaged P wave": _averaged, "Features": show_values}
    sections["Decisions"] = deciding.show_history
    tabs = st.tabs(list(sections), key=TAB, on_change="rerun")
    for tab, section in zip(tabs, sections.values(), strict=True):
        if tab.open:
            with tab, explained():
                section(view, recording)


def _start_key(recording: RecordingFacts) -> str:
    return f"review/start/{recording.recording_id}"


def _go_to_point(recording: RecordingFacts, figure: str) -> None:
    """Bring the clicked beat to the middle of the ECG."""
    for point in st.session_state[figure]["selection"]["points"]:
        if isinstance(time_s := point.get("customdata"), int | float):
            width_s = st.session_state.get("review/width", 10.0)
            st.session_state[_start_key(recording)] = max(round(time_s - width_s / 2, 1), 0.0)
            st.session_state[TAB] = "ECG"


def _choose_span(recording: RecordingFacts) -> tuple[float, float]:
    key = _start_key(recording)
    width_s = st.selectbox(
        "Width",
        WIDTHS_S,
        2,
        lambda s: f"{s:g} s",
        "review/width",
        persist_state="session",
        width=95,
    )
    last_s = max(ceil(10 * (recording.duration_s - width_s)) / 10, 0.0)
    start_s = st.session_state[key] = min(st.session_state.get(key, 0.0), last_s)
    if last_s > 0:
        st.number_input(
            "Start (s)",
            0.0,
            step=width_s,
            format="%.1f",
            key=key,
            persist_state="session",
            width=110,
        )
        for label, to_s in (("Earlier", start_s - width_s), ("Later", start_s + width_s)):
            to_s = min(max(to_s, 0.0), last_s)
            st.button(
                label,
                disabled=to_s == start_s,
                on_click=st.session_state.__setitem__,
                args=(key, to_s),
            )
    return start_s, start_s + width_s


def _ecg(view: View, recording: RecordingFacts) -> None:
    above = st.container()
    names = [channel.lead for channel in recording.channels]
    with st.container(horizontal=True, vertical_alignment="bottom"):
        span_s = _choose_span(recording)
        gain = st.selectbox(
            "Gain",
            GAINS_MM_PER_MV,
            1,
            lambda mm: f"{mm} mm/mV",
            "review/gain",
            persist_state="session",
            width=140,
        )
        leads = st.multiselect(
            "Leads",
            names,
            placeholder="All",
            select_all=False,
            key=f"review/leads/{names}",
            persist_state="session",
        )
        filtered = st.toggle("Filtered", True, key="review/filtered", persist_state="session")
    if recording.duration_s > span_s[1] - span_s[0]:
        with above:
            _course(view, recording, span_s)
    exclusion = st.container()
    settings = FilterSettings() if recording.settings is None else recording.settings.filters
    strip = read_strip(
        view.database, recording.recording_id, span_s, settings if filtered else None
    )
    title = f"{title_of(recording)}, from {clock(span_s[0])}"
    figure = strip_figure(strip, leads or names, gain, title, view.simulated)
    if view.read_only:
        output.show_figure(view, figure.update_layout(dragmode="zoom"), "ecg")
    else:
        dragged_s = None
        for box in output.show_figure(view, figure, "ecg", "box"):
            dragged_s = round(max(min(box["x"]), 0.0), 2), round(max(*box["x"], 0.0), 2)
        label = "Exclude a stretch, a lead or the recording"
        with exclusion, st.expander(label, expanded=dragged_s is not None):
            deciding.offer_exclusion(view, recording, dragged_s)
    beats = output.with_notice(view, strip.beats.filter(pl.col("r_s").is_between(*span_s)))
    output.csv_button(view, beats, f"{recording.name}-marks", "CSV of these beats")


def _course(view: View, recording: RecordingFacts, span_s: tuple[float, float]) -> None:
    points = view.read(course, recording.recording_id)
    if points.height:
        figure = course_figure(points, span_s, recording.duration_s, view.simulated)
        name = "heart-rate"
        output.show_figure(view, figure, name, "points", lambda: _go_to_point(recording, name))


def _say_why_no_p_waves(view: View, recording: RecordingFacts) -> None:
    reasons = overall_rows(view, recording).filter(feature="p_duration")["reason"].drop_nulls()
    notice(f"There are no P waves to show: {''.join(reasons).rstrip('.') or 'none was measured'}.")


def _p_waves(view: View, recording: RecordingFacts) -> None:
    parts = view.read(screened_parts, recording.recording_id).rows()
    if not parts or recording.settings is None:
        _say_why_no_p_waves(view, recording)
        return
    left, right, _ = st.columns(3)
    part = 0
    if len(parts) > 1:
        on_screen_s = st.session_state.get(_start_key(recording), 0.0)
        part = right.selectbox(
            "Part of the recording",
            range(len(parts)),
            max(sum(start_s <= on_screen_s for start_s, _, _ in parts) - 1, 0),
            lambda index: f"{clock(parts[index][0])} to {clock(parts[index][1])}",
            help="A long recording is analysed in parts, each with a plane of its own.",
        )
    start_s, end_s, leads = parts[part]
    with left:
        lead = choose_lead(sorted(leads, key=lead_order), "review/lead")
    found = view.read(p_windows, recording.recording_id, (start_s, end_s), lead, recording.settings)
    if found is None:
        _say_why_no_p_waves(view, recording)
        return
    st.caption("Each curve and each point is one beat. Click a point to see that beat on the ECG.")
    figure = windows_figure(found, f"{title_of(recording)}, lead {lead}", view.simulated)
    name = "p-windows"
    output.show_figure(view, figure, name, "points", lambda: _go_to_point(recording, name))
    output.csv_button(view, output.with_notice(view, found.beats), f"{recording.name}-plane")


def _averaged(view: View, recording: RecordingFacts) -> None:
    waves = view.read(averaged_p_waves, recording.recording_id)
    if waves.is_empty():
        _say_why_no_p_waves(view, recording)
        return
    first = waves.row(0, named=True)
    bounds_ms = first["overall_onset_ms"], first["overall_offset_ms"]
    if not view.read_only:
        last_ms = first["start_ms"] + first["step_ms"] * (len(first["mv"]) - 1)
        bounds_ms = deciding.offer_p_bounds(
            view, recording, bounds_ms, (first["start_ms"], last_ms)
        )
    title = f"{title_of(recording)}, averaged P waves"
    output.show_figure(view, averaged_figure(waves, bounds_ms, title, view.simulated), "averaged-p")
    samples = waves.explode("mv", empty_as_null=False).select(
        "lead",
        "beat_count",
        "calibrated",
        time_ms=pl.col("start_ms") + pl.col("step_ms") * pl.int_range(pl.len()).over("lead"),
        mv="mv",
    )
    output.csv_button(view, output.with_notice(view, samples), f"{recording.name}-averaged-p")


if __name__ == "__main__":
    show(current_view())
