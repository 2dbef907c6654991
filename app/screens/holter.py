"""The rhythm of a whole recording: hour by hour, and under review by episode and by family."""

from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl
import streamlit as st

from pwavedb.app import deciding, ecg, output
from pwavedb.app.drawing import (
    BLACK,
    BLUE,
    CLICKABLE,
    GREEN,
    ORANGE,
    STRETCH_STYLES,
    VERMILION,
    Figure,
    Json,
    clock,
    dots,
    joined,
    line,
    show_figure,
)
from pwavedb.app.messages import explained
from pwavedb.app.picker import (
    choose_recording,
    from_address,
    is_analysed,
    open_recording,
    to_address,
)
from pwavedb.app.recording_values import (
    about_recording,
    file_name_of,
    show_headline,
    show_values,
    title_of,
)
from pwavedb.app.screens.review import TAB as REVIEW_TAB
from pwavedb.app.screens.review import Section, holter_sections
from pwavedb.app.view import View
from pwavedb.platform.types import Floats, StoredRecording
from pwavedb.platform.wording import NOT_AVAILABLE

TAB, LAST_TAB = "holter/tab", "holter/last-tab"
HEADLINE = ("main_rhythm", "af_burden", "pac_burden", "pvc_burden", "pauses")
COLUMNS = {
    "readable_beats": ("Readable beats", ",.0f"),
    "heart_rate": ("Heart rate (bpm)", ".0f"),
    "af_burden": ("AF (%)", ".1f"),
    "flutter_burden": ("Flutter (%)", ".1f"),
    "atrial_beats": ("Atrial beats", ",.0f"),
    "ventricular_beats": ("Ventricular beats", ",.0f"),
    "p_duration": ("P duration (ms)", ".0f"),
}
# A long stretch gets a point to click about this often along the recording.
CLICKABLE_POINTS = 300
TICK_STEPS_S = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 14_400, 43_200, 86_400)
MOST_TICKS = 12


def show(view: View) -> None:
    recording = choose_recording(view)
    if recording is None or not is_analysed(view, recording):
        return
    view, number = about_recording(view, recording), recording.recording_id

    def open_moment(time_s: float) -> None:
        ecg.go_to(recording, time_s)
        st.session_state[REVIEW_TAB] = "ECG"
        open_recording(view, number)

    sections: dict[str, Section] = {
        "Overview": partial(_show_overview, open_moment=open_moment),
        **holter_sections(open_moment),
        "Decisions": deciding.show_history,
    }
    # Coming back from a look at the ECG, the reviewer goes on where they were.
    if (linked := from_address("tab")) in sections:
        st.session_state[TAB] = linked
    st.session_state.setdefault(TAB, st.session_state.get(LAST_TAB, "Overview"))
    # All that a decision changes lies within the tabs, so that they stay where they are.
    tabs = st.tabs(list(sections), key=TAB, on_change="rerun")
    for tab, (name, section) in zip(tabs, sections.items(), strict=True):
        if tab.open:
            to_address("tab", name)
            st.session_state[LAST_TAB] = name
            with tab, explained():
                show_headline(view, recording, HEADLINE)
                if name == "Overview":
                    deciding.show_standing(view, recording)
                section(view, recording)


def _show_overview(
    view: View, recording: StoredRecording, open_moment: Callable[[float], None]
) -> None:
    episodes, hours = view.cached(recording.episodes), view.cached(recording.hours)
    rhythms = view.cached(recording.rhythms)
    named = view.cached(recording.decided_stretches).drop_nulls("set_to")
    course = view.cached(recording.course)
    start = recording.start_time
    start_s = None if start is None else 3600 * start.hour + 60 * start.minute + start.second
    title = f"{title_of(recording)}, rhythm"
    figure = holter_figure(
        episodes, named, course, hours.table, recording.duration_s, start_s, title
    )
    st.caption("Click a stretch or a point to see that moment on the ECG.")
    show_figure(view, figure, "holter", on_click=open_moment)
    output.print_table(_by_hour(hours.table))
    with st.container(horizontal=True, gap="medium"):
        output.csv_button(view, hours.table, file_name_of(recording, "hours"), "CSV of the hours")
        output.csv_button(view, rhythms, file_name_of(recording, "rhythms"), "CSV of the stretches")
    output.show_command(hours.command)
    st.subheader("Features of the whole recording", anchor=False)
    show_values(view, recording, "atrial rhythm")


def _by_hour(hours: pl.DataFrame) -> pl.DataFrame:
    rows = []
    for hour in hours.to_dicts():
        of_day = hour["clock_hour"]
        cells = {
            "Hour from": clock(hour["start_s"]) if of_day is None else f"{of_day:02}:00",
            "Readable (min)": f"{hour['readable_s'] / 60:.1f}",
        }
        for name, (label, layout) in COLUMNS.items():
            cells[label] = NOT_AVAILABLE if hour[name] is None else format(hour[name], layout)
        rows.append(cells)
    return pl.DataFrame(rows)


def holter_figure(
    episodes: pl.DataFrame,
    named: pl.DataFrame,
    course: pl.DataFrame,
    hours: pl.DataFrame,
    duration_s: float,
    start_of_day_s: float | None,
    title: str,
) -> Figure:
    """`named` are the stretches whose rhythm a reviewer named. Every point carries its time."""
    figure = Figure(title, 720, (4, 4, 3, 3), gaps=(0, 0.04))
    stretches, rate, ectopy, duration = figure.panels
    rows = [(*style, episodes.filter(rhythm=rhythm)) for rhythm, style in STRETCH_STYLES.items()]
    for name, colour, own in (*rows, ("Named in review", GREEN, named)):
        if spans_s := own["start_s", "end_s"].rows():
            step_s = duration_s / CLICKABLE_POINTS
            x = joined([np.append(np.arange(a, b, step_s), b) for a, b in spans_s])
            # The markers show an episode that is too short for a line.
            marker = {"symbol": "line-ns-open", "size": 8.5, "color": colour}
            style = {"mode": "lines+markers", "marker": marker, "showlegend": False}
            stretches.add(line(x, [name] * len(x), name, colour, 12, **style, **_timed(x)))
    # Left to itself, Plotly names only every second of many rows.
    stretches.y |= {"autorange": "reversed", "dtick": 1}
    time_s, bpm = course["time_s"].to_numpy(), course["bpm"].to_numpy()
    rate.add(dots(time_s, bpm, "Heart rate", BLACK, 3, showlegend=False, **_timed(time_s)))
    rate.name_axes(y="Heart rate (bpm)")
    # A level from the start of an hour to its end, as a bar would look like an episode within it.
    hours_s = np.linspace(hours["start_s"], hours["end_s"], 3, axis=1).ravel()
    for panel, name, column, colour, dash in (
        (ectopy, "Atrial premature beats", "pac_burden", ORANGE, "solid"),
        (ectopy, "Ventricular beats", "pvc_burden", VERMILION, "dash"),
        (duration, "P duration", "p_duration", BLUE, "solid"),
    ):
        style = {"dash": dash, "showlegend": panel is ectopy, **_timed(hours_s)}
        panel.add(line(hours_s, hours[column].to_numpy().repeat(3), name, colour, 2.5, **style))
    ectopy.name_axes(y="Ectopy by hour<br>(% of beats)")
    ectopy.y["rangemode"] = "tozero"
    # A scale of a millisecond or two would make rounding look like change.
    if len(known_ms := hours["p_duration"].drop_nulls().to_numpy()):
        duration.y["range"] = known_ms.min() - 10, known_ms.max() + 10
    step_s = next((s for s in TICK_STEPS_S if duration_s / s <= MOST_TICKS), TICK_STEPS_S[-1])
    shift_s = start_of_day_s if start_of_day_s is not None and step_s >= 60 else None
    ticks_s = np.arange(-(shift_s or 0) % step_s, duration_s + 1e-6, step_s)
    texts = [clock(t) if shift_s is None else _time_of_day(t + shift_s) for t in ticks_s]
    for panel in figure.panels:
        panel.x |= {"range": (0, duration_s), "tickvals": ticks_s, "ticktext": texts}
    across = "From the start" if shift_s is None else "Time of day"
    duration.name_axes(across, "P duration<br>by hour (ms)")
    figure.share_x()
    return figure


def _timed(time_s: Floats) -> Json:
    return {
        "customdata": np.nan_to_num(time_s).tolist(),
        "hovertemplate": "%{y}<br>at %{customdata:.0f} s<extra></extra>",
        **CLICKABLE,
    }


def _time_of_day(time_s: float) -> str:
    hours, minutes = divmod(round(time_s / 60), 60)
    return f"{hours % 24:02}:{minutes:02}"
