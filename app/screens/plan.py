"""The plan that "Add to the plan" gathers: its entries, their titles and order, and its file."""

from dataclasses import replace

import streamlit as st

from pwavedb.app import output
from pwavedb.app.messages import has_features, notice, say_how_to_run_the_plan, small_print
from pwavedb.app.statistics_page import plan_of
from pwavedb.app.view import View
from pwavedb.platform.types import plan_text


def show(view: View) -> None:
    plan = plan_of(view)
    if not plan:
        if has_features(view):
            notice("The plan is empty. Under the table of any statistic, press “Add to the plan”.")
        return
    st.caption("The paper's tables and figures, in order. The plan is kept until the app stops.")
    for place, key in enumerate(keys := list(plan)):
        entry = plan[key]
        assert entry.options is not None
        with st.container(border=True):
            with st.container(horizontal=True, vertical_alignment="bottom"):
                with output.form(f"plan/{key}", in_a_row=True):
                    box = f"plan/title/{key}/{entry.title}"
                    title = st.text_input(f"Title of entry {place + 1}", entry.title, key=box)
                if title != entry.title:
                    plan[key] = replace(entry, title=title.strip() or entry.title)
                    st.rerun()
                if st.button("Move up", f"plan/up/{key}", disabled=not place):
                    for each in (key, keys[place - 1], *keys[place + 1 :]):
                        plan[each] = plan.pop(each)
                    st.rerun()
                if st.button("Remove", f"plan/remove/{key}"):
                    del plan[key]
                    st.rerun()
            small_print([" ".join([entry.options.command, *entry.options.words()])])
    text = plan_text(list(plan.values()))
    output.download_button(view, "Save the plan", "plan", ".toml", text.encode)
    say_how_to_run_the_plan(view, output.file_stem(view, "plan") + ".toml")
    with st.expander("The file"):
        st.code(text, "toml", wrap_lines=True)
