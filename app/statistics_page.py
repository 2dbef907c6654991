"""The page of any statistic: its controls, figures, tables, command, plan and report."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any
from uuid import uuid4

import polars as pl
import streamlit as st

from pwavedb.app import output
from pwavedb.app.controls import choose_options
from pwavedb.app.filters import SIDEBAR_CONTROLS
from pwavedb.app.messages import has_features, notice, small_print
from pwavedb.app.picker import LEAD_IN_HAND, open_recording, say_where_recordings_are
from pwavedb.app.view import View, in_the_address
from pwavedb.platform.errors import NoExerciseTestsError, NothingChosenError, OneVisitError
from pwavedb.platform.types import STATISTICS, Drawing, Entry, Options, Result, load_statistic
from pwavedb.platform.wording import speaking_of

# A browser takes seconds over 10,000 elements of an SVG, and no time over a canvas.
MOST_ELEMENTS = 2000


def show_page(view: View, name: str) -> None:
    try:
        if not has_features(view) or not (
            options := choose_options(view, load_statistic(name).options)
        ):
            return
        result = result_of(view, options)
    except (NothingChosenError, OneVisitError) as error:
        notice(str(error))
        return
    except NoExerciseTestsError as error:
        notice(str(error))
        tests = view.recordings().filter(protocol="exercise")
        if tests.height and not tests["within"].any():
            say_where_recordings_are(view, tests, "exercise")
        return
    view = replace(view, about=result.about)
    for caution in result.cautions:
        notice(caution, "warning")
    result = show_drawings(view, result)
    st.subheader(result.title, anchor=False)
    output.show_result(view, result, (STATISTICS[name].page or [name])[0])
    plan_button(view, result)
    report_button(view, [result])


def result_of(view: View, options: Options) -> Result:
    """A statistic runs once for each value of its options. Its advice names the page's controls."""
    labels = {f.flag: f"“{f.option.control}”" for f in options.declared() if f.option.control}
    with speaking_of(labels | SIDEBAR_CONTROLS):
        return view.cached(view.study.run, options)


def show_drawings(view: View, result: Result) -> Result:
    """Show one figure of each name. Return the result with those choices, for tables and files."""
    choices = result.choices
    chosen: dict[tuple[str, ...], str] = {}
    for name, own in choices.items():
        # Figures of the same features share one control.
        if (labels := tuple(own)) not in chosen:
            box = f"Feature for the {name.replace('-', ' ')} plot" if chosen else "Feature to draw"
            chosen[labels] = _choose_label(view, box, f"{result.options.command}/{name}", own)
        result = _show_drawing(view, result.showing(chosen[labels], name), own[chosen[labels]])
    return result


def _choose_label(view: View, box: str, name: str, drawings: dict[str, Drawing]) -> str:
    labels = list(drawings)
    first = next((label for label in labels if drawings[label].in_report), labels[0])
    if len(labels) == 1:
        return first
    kept = in_the_address(view.key(f"drawn/{name}"))
    return str(st.selectbox(box, labels, labels.index(first), width=450, **kept))


def _show_drawing(view: View, result: Result, drawing: Drawing) -> Result:
    name = drawing.name
    # Titles that were typed for one figure would mislead on another.
    title_keys = [f"{axis}-title/{name}/{drawing.label}/{result.options!r}" for axis in "xy"]
    titles = [st.session_state.get(key, "") for key in title_keys]
    result = result.retitled(name, *titles)

    def specify(*_told_apart_by: object) -> dict[str, Any]:
        spec = result.specification(drawing)
        many = sum(len(layer.get("data", spec.get("data"))["values"]) for layer in spec["layer"])
        renderer = "canvas" if many > MOST_ELEMENTS else "svg"
        return spec | {"usermeta": {"embedOptions": {"renderer": renderer, "actions": False}}}

    spec = view.cached(specify, title_keys, titles)
    clicks: dict[str, Any] = {}
    if drawing.patients:
        st.caption("Click a point to open that patient's recording.")
        clicks = {"on_select": partial(_open_patient, view, drawing)}
    with st.container(key=f"figure-{name}", gap=None):
        st.vega_lite_chart(spec, theme=None, width="content", key=name, **clicks)
        with st.container(horizontal=True, vertical_alignment="center", gap="medium"):
            for kind in ("svg", "pdf", "png"):
                content = partial(result.image, drawing, kind)
                output.download_button(view, kind.upper(), name, f".{kind}", content)
            if "title" in spec["encoding"]["x"]:
                with st.popover("Reword the axes", type="tertiary"), output.form(f"titles/{name}"):
                    for label, key in zip(("Across", "Up"), title_keys, strict=True):
                        st.text_input(label, key=key, placeholder="As it is")
    return result


def _open_patient(view: View, drawing: Drawing) -> None:
    """Open the recording that best fits the point: of its visit, and the figure's protocol."""
    [points] = st.session_state[drawing.name]["selection"].values()
    if not points:
        return
    own = view.recordings().filter(patient_id=points[-1]["patient_id"])
    own = own.sort(
        pl.col("visit") != points[-1]["visit"],
        pl.col("protocol") != drawing.patients,
        maintain_order=True,
    )
    if drawing.lead is not None:
        st.session_state[LEAD_IN_HAND] = drawing.lead
    if own.height:
        exercise = drawing.patients == own["protocol"][0] == "exercise"
        open_recording(view, own["recording_id"][0], "exercise" if exercise else "review")


def plan_of(view: View) -> dict[str, Entry]:
    """A person's plan outlasts a reload, and is the same in all of their tabs."""
    return _plans().setdefault((str(view.study.path), view.person.name), {})


@st.cache_resource(show_spinner=False)
def _plans() -> dict[tuple[str, str], dict[str, Entry]]:
    return {}


def plan_button(view: View, result: Result) -> None:
    """The entry has the options and the figures that are on screen."""
    plan, entry = plan_of(view), replace(Entry.of(result), result=None)
    there = any(replace(each, title=entry.title) == entry for each in plan.values())
    with st.container(horizontal=True, vertical_alignment="center"):
        key, added = f"plan/add/{result.options.command}", {uuid4().hex: entry}
        st.button("Add to the plan", key, on_click=plan.update, args=(added,), disabled=there)
        if there:
            small_print(["This is in the plan. The page “Plan” shows it, and saves the file."])


def report_button(view: View, shown: Sequence[Result]) -> None:
    """The report has the very results that are on screen, after a flow and Table 1 of theirs."""

    def content() -> bytes:
        with speaking_of({}):
            return view.study.report_html(shown).encode()

    label = "Report with these choices (HTML): tables, figures and a methods paragraph"
    output.download_button(view, label, "report", ".html", content)
