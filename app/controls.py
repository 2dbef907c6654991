"""A statistic's controls, which follow from its options. Each kind of widget is one function.

Each starts on the option's default, so that page and command agree. Where a statistic cannot run
without a choice, the likeliest is made.
"""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import MISSING, dataclass
from typing import Any, Literal, get_args, get_origin

import streamlit as st

from pwavedb.app.messages import notice, say_how_to_load_a_sheet, small_print
from pwavedb.app.output import feature_name, form, lead_name
from pwavedb.app.view import View, in_the_address
from pwavedb.platform.types import (
    MOST_LEVELS,
    NO_FINDING,
    Declared,
    Options,
    Variable,
    topic_titles,
)
from pwavedb.platform.wording import ALL_LEADS, in_visit_order, lead_order

Values = dict[str, Any]
# No level has an empty name, or one of spaces.
NOTHING, AS_IN_THE_PAPER = "", " "
GROUPS, VISITS, CHANGE = "Groups", "Two visits", "The change between groups"
_TIMES = re.compile(r"time|follow|days|surviv", re.IGNORECASE)
_AGES = re.compile(r"(?<![a-z])age", re.IGNORECASE)
_SEXES = re.compile(r"sex|male|gender", re.IGNORECASE)
_ENDS = re.compile(r"death|dead|died|recurr|event|stroke|status|outcome", re.IGNORECASE)


@dataclass(frozen=True)
class Control:
    """One option on screen. `values` holds those that were chosen before it."""

    view: View
    field: Declared
    values: Values
    options: Any

    @property
    def subject(self) -> Variable | None:
        name = self.values.get(self.field.option.of)
        return self.view.variables.get(name) if isinstance(name, str) else None

    def kept(self, *more: str) -> Values:
        """Widget arguments that keep a choice, apart for each cohort and subject."""
        about = (
            self.options.command,
            self.field.name,
            self.subject.name if self.subject else "",
            *more,
        )
        return in_the_address(self.view.key("/".join(about)))

    def typed(self) -> AbstractContextManager[None]:
        """For a box to type in. The rare options have one form together."""
        if self.field.option.rare:
            return nullcontext()
        return form(f"{self.options.command}/{self.field.name}", in_a_row=True)

    def one(self, labels: dict[Any, str], first: Any) -> Any:
        index = list(labels).index(first) if first in labels else None
        label = self.field.option.control
        return st.selectbox(label, labels, index, labels.__getitem__, **self.kept()) or None

    def several(self, labels: dict[str, str], empty: str = "", **more: Any) -> list[str]:
        return st.multiselect(
            self.field.option.control,
            labels,
            format_func=labels.__getitem__,
            placeholder=empty or self.field.option.empty,
            select_all=False,
            **more | self.kept(),
        )


def choose_options(view: View, options: Any) -> Options | None:
    """Return None, having said why, while a choice is lacking."""
    values: Values = dict(vars(view.options))
    shown = [field for field in options.declared() if field.option.widget or field.option.control]
    shown.sort(key=lambda field: field.option.widget not in ("visits", "pair", "optional time"))
    left, right = st.columns([2, 5])

    def choose(field: Declared) -> None:
        if field.name not in values:
            values[field.name] = WIDGETS[field.option.widget](Control(view, field, values, options))

    for field in (field for field in shown if not field.option.rare):
        with right if WIDGETS[field.option.widget] in WIDE else left:
            choose(field)
    if rare := [field for field in shown if field.option.rare]:
        with st.expander("More options"), form(f"{options.command}/rare"):
            for field in rare:
                choose(field)
    if values.get("readers"):
        values |= {"paired": None, "against": None, "features": (), "leads": ()}
    for field in shown:
        needed = (
            field.default is MISSING
            or (field.option.widget == "group" and not field.option.empty)
            or (field.name == "against" and len(values["features"]) != 2)
        )
        if (
            needed
            and values[field.name] is None
            and not (values.get("paired") or values.get("readers"))
        ):
            if field.option.widget == "event":
                notice("Enter the limit that makes this outcome an event.")
            elif field.option.widget == "time":
                say_how_to_load_a_sheet(
                    view, "a variable under “Time”", "Follow-up times and events"
                )
            elif field.name == "against":
                notice("Choose two features, or a variable under “Against”.")
            elif field.option.widget in ("number", "age"):
                notice(f"Choose a variable under “{field.option.control}”.")
            else:
                what = f"a variable under “{field.option.control}”"
                say_how_to_load_a_sheet(view, what, "Groups and outcomes")
            return None
    chosen: Options = options(**values)
    return chosen


def _plain(control: Control) -> Any:
    """The widget that the option's type suggests."""
    label, kind, option = control.field.option.control, control.field.type, control.field.option
    if kind is bool:
        return st.checkbox(
            label, control.field.default, help=option.help, wrap=True, **control.kept()
        )
    if get_origin(kind) is Literal:
        return control.one({choice: choice for choice in get_args(kind)}, control.field.default)
    whole = int in (kind, *get_args(kind))
    step: Any = 1 if whole else 1.0
    more: Values = {"format": "%d" if whole else "%g", "help": option.help}
    more |= {"value": control.field.default, "step": step, "placeholder": option.empty}
    with control.typed():
        return st.number_input(label, width=220, **more | control.kept())


def _group(control: Control) -> str | None:
    """Offer what can divide patients, the likeliest chosen."""
    view, empty = control.view, control.field.option.empty
    offered = [v for v in view.variables.values() if len(v.levels) <= MOST_LEVELS]
    grouping = [v for v in offered if v.source != "feature" and len(v.levels) > 1]
    grouping.sort(key=lambda v: (not v.sounds_like_a_group, len(v.levels) > 4))
    labels = ({NOTHING: empty} if empty else {}) | {v.name: view.labels[v.name] for v in offered}
    chosen: str | None = control.one(labels, grouping[0].name if grouping else NOTHING)
    return chosen


def _outcome(control: Control) -> str | None:
    """Where there is a time, its event is likelier to be a death or a recurrence than a group."""
    view = control.view
    ends = [
        v.name for v in view.variables.values() if 1 < len(v.levels) < 5 and _ENDS.search(v.name)
    ]
    if "time" not in control.values or not ends:
        return _group(control)
    offered = [v.name for v in view.variables.values() if len(v.levels) <= MOST_LEVELS]
    chosen: str | None = control.one({name: view.labels[name] for name in offered}, ends[0])
    return chosen


def _of_kinds(
    control: Control, kinds: tuple[str, ...], likely: re.Pattern[str] | None = None, empty: str = ""
) -> str | None:
    offered = [v for v in control.view.variables.values() if v.kind in kinds]
    first = [
        v.name for v in offered if v.source == "covariate" and likely and likely.search(v.name)
    ]
    labels = {NOTHING: empty} if empty else {}
    labels |= {variable.name: control.view.labels[variable.name] for variable in offered}
    chosen: str | None = control.one(labels, first[0] if first else NOTHING)
    return chosen


def _start(control: Control) -> str | None:
    dated = control.subject is not None and control.subject.kind == "date"
    return _of_kinds(control, ("date",)) if dated else None


def _optional(control: Control) -> str | None:
    if control.field.name == "against" and control.values.get("paired"):
        return None
    carts = control.field.name == "against" and any(
        v.topic == "cart" for v in control.view.variables.values()
    )
    first = ({"cart": "The cart's own values"} if carts else {}) | {NOTHING: "Nothing"}
    chosen: str | None = control.one(first | control.view.labels, next(iter(first)))
    return chosen


def _other_levels(control: Control) -> list[str]:
    levels = control.subject.levels if control.subject else ()
    others = {level: level for level in levels if level != control.values["event"]}
    return control.several(others, "None") if len(others) > 1 and control.values["time"] else []


def _label(control: Control) -> str | None:
    """The paper's analyses always have the training class, if the study can give it."""
    variables = [v for v in control.view.variables.values() if len(v.levels) <= MOST_LEVELS]
    training = [v.name for v in variables if v.inputs and not control.values["features"]]
    labels = {} if training else {NOTHING: "Nothing"}
    labels |= {variable.name: control.view.labels[variable.name] for variable in variables}
    chosen: str | None = control.one(labels, [*training, NOTHING][0])
    return chosen


def _merging(control: Control) -> str | None:
    """Without a choice here, the paper's analyses hold low trained against the rest."""
    label = control.subject
    if label is None or len(label.levels) < 3:
        return None
    papers = bool(label.inputs) and not control.values["features"]
    labels = {AS_IN_THE_PAPER: "Low trained against the rest"} if papers else {}
    labels |= {NOTHING: "Keep them apart"}
    labels |= {level: f"{level} against the rest" for level in label.levels[papers:]}
    chosen: str | None = control.one(labels, next(iter(labels)))
    if chosen == AS_IN_THE_PAPER:
        control.values["label"] = chosen = None
    return chosen


def _cuts(control: Control) -> list[str]:
    if control.subject is None or control.subject.levels:
        return []
    hint = "One or more limits with spaces between, such as 50 65. Dates are like 2024-03-31."
    return _typed_numbers(control, hint, "the median")


def _typed_numbers(
    control: Control, hint: str = "With spaces between.", empty: str = ""
) -> list[str]:
    option = control.field.option
    with control.typed():
        empty = empty or option.empty
        typed = st.text_input(option.control, placeholder=empty, help=hint, **control.kept())
    return [text for text in re.split(r",?[;\s]+", typed.strip()) if text]


def _levels(control: Control) -> list[str]:
    """Offer each level of each variable as a condition."""
    few = [v for v in control.view.variables.values() if len(v.levels) <= MOST_LEVELS]
    return control.several(
        {
            f"{v.name} = {stored}": f"{v.label}: {level}"
            for v in few
            for stored, level in zip(v.stored_levels, v.levels, strict=True)
        }
    )


def _event(control: Control) -> str | None:
    if (outcome := control.subject) is None:
        return None
    if outcome.levels:
        counts = control.view.cached(
            control.view.study.level_counts, control.view.options, outcome.name
        )
        likely = [x for x in outcome.levels if not NO_FINDING.match(x) and counts.get(x)]
        if len(outcome.levels) > 2:  # A rare one gives no model.
            likely.sort(key=lambda level: min(counts[level], counts.total() - counts[level]))
        chosen: str = control.one({x: x for x in outcome.levels}, (likely or outcome.levels)[-1])
        return chosen
    with control.typed():
        signs = ">=", ">", "<=", "<", "="
        sign = st.selectbox("Event if", signs, width=90, **control.kept("sign"))
        limit = st.text_input("Limit", width=90, **control.kept("limit")).strip()
    return f"{sign}{limit}" if limit else None


def _visits(control: Control) -> tuple[str, ...] | None:
    visits = in_visit_order(control.view.catalogue.visits)
    design = len(visits) > 1 and st.radio("Compare", (GROUPS, VISITS, CHANGE), **control.kept())
    if design not in (VISITS, CHANGE):
        return None
    control.values.update({"by": None} if design == VISITS else {})
    return _two_visits(control, visits)


def _pair(control: Control) -> tuple[str, ...] | None:
    visits = in_visit_order(control.view.catalogue.visits)
    designs = VISITS, "Two variables"
    if len(visits) > 1 and st.radio("Compare", designs, **control.kept()) == VISITS:
        return _two_visits(control, visits)
    return None


def _two_visits(control: Control, visits: list[str]) -> tuple[str, ...]:
    control.values["visit"] = None
    labels = enumerate(("First visit", "Second visit"))
    return tuple(st.selectbox(label, visits, i, **control.kept(label)) for i, label in labels)


def _every_visit(control: Control) -> list[str]:
    control.values["visit"] = None
    return control.several({x: x for x in in_visit_order(control.view.catalogue.visits)})


def _clock(control: Control) -> str | None:
    view = control.view
    times = [v for v in view.variables.values() if v.by_visit and not (v.features or v.levels)]
    labels = {NOTHING: control.field.option.empty} | {v.name: view.labels[v.name] for v in times}
    chosen: str | None = control.one(labels, NOTHING)
    return chosen


def _features(control: Control) -> list[str]:
    features = [v for v in control.view.catalogue.variables if v.source == "feature"]
    labels = {t: f"{title}: all" for t, title in topic_titles(v.topic for v in features).items()}
    # A comparison of every feature takes seconds, and would hide the first topic among hundreds.
    first = list(labels)[:1] if control.options.command == "compare" else []
    labels["all"] = "Every feature but those of quality"
    labels |= {variable.feature: feature_name(variable) for variable in features}
    labels |= {
        v.name: control.view.labels[v.name] for v in control.view.variables.values() if v.formula
    }
    family = "These are one family of tests: q corrects for all of them, so choose them first."
    return control.several(labels, "The usual ones, as below", default=first, help=family)


def _leads(control: Control) -> list[str]:
    leads = {v.lead for v in control.view.catalogue.variables if v.lead is not None}
    ordered = sorted(leads, key=lambda lead: (lead != ALL_LEADS, lead_order(lead)))
    return control.several({lead: lead_name(lead) for lead in ordered}, "Every lead")


def _numbers(control: Control) -> list[str]:
    view = control.view
    numbers = [v for v in view.variables.values() if v.kind in ("number", "angle")]
    return control.several({variable.name: view.labels[variable.name] for variable in numbers})


def _adjusters(control: Control) -> list[str]:
    view, labels = control.view, {}
    covariates = {v.label.casefold() for v in view.catalogue.variables if v.source == "covariate"}
    for variable in view.catalogue.variables:
        if variable.lead is not None and variable.feature not in view.variables:
            # A covariate of the same name would be taken in the feature's place.
            name = ("feature:" if variable.feature in covariates else "") + variable.feature
            labels[name] = f"{feature_name(variable)}, in each model's own lead"
        labels[variable.name] = view.labels[variable.name]
    return control.several(labels, "Nothing else")


def _references(control: Control) -> dict[str, str]:
    """Return only the levels that were picked: the statistics know the default."""
    levels = {}
    named = control.values[control.field.option.of or "adjust"]
    for variable in map(control.view.variables.get, named):
        if variable is not None and variable.kind == "category":
            with st.container(horizontal=True, vertical_alignment="center"):
                small_print([f"Reference level of {variable.label}"])
                levels[variable.name] = st.selectbox(
                    "Reference level",
                    variable.levels,
                    None,
                    placeholder="The default, named under the table",
                    label_visibility="collapsed",
                    **control.kept(variable.name),
                )
    return {name: level for name, level in levels.items() if level is not None}


def _slopes(control: Control) -> Any:
    labels = {"corner": "Up to the corner", "60s": "First 60 s of recovery"}
    default = control.field.default
    return default if control.values["features"] else control.one(labels, default)


def _variables(control: Control) -> list[str]:
    return control.several(control.view.labels)


def _some_numbers(control: Control) -> list[str]:
    named = (control.view.variables[name] for name in control.values[control.field.option.of])
    return control.several({v.name: control.view.labels[v.name] for v in named if not v.levels})


def _lines(control: Control) -> list[str] | str | None:
    option, box = control.field.option, st.text_area if control.field.repeatable else st.text_input
    typed = box(option.control, placeholder=option.empty, help=option.help, **control.kept())
    lines = [line.strip() for line in (typed or "").splitlines() if line.strip()]
    return lines if control.field.repeatable else next(iter(lines), None)


def _files(control: Control) -> list[str]:
    """Each is its name and then its text. The app names no path, which would be the server's."""
    option, key = control.field.option, f"{control.options.command}/{control.field.name}"
    files = st.file_uploader(option.control, "json", True, key, option.help)
    return [f"{file.name}\n{file.getvalue().decode('utf-8-sig', 'replace')}" for file in files]


def _recorded(control: Control) -> bool:
    return bool(control.view.catalogue.visits and _plain(control))


WIDGETS: dict[str, Callable[[Control], Any]] = {
    "": _plain,
    "without features": lambda c: c.field.default if c.values["features"] else _plain(c),
    "slopes": _slopes,
    "group": _group,
    "outcome": _outcome,
    "time": lambda control: _of_kinds(control, ("number", "date"), _TIMES),
    "optional time": lambda control: _of_kinds(control, ("number", "date"), _TIMES, "None"),
    "with time": lambda control: _plain(control) if control.values["time"] else None,
    "date": _start,
    "number": lambda control: _of_kinds(control, ("number", "angle"), re.compile("")),
    "age": lambda control: _of_kinds(control, ("number",), _AGES),
    "sex": lambda control: _of_kinds(control, ("flag", "category"), _SEXES, "Nothing"),
    "levels": _levels,
    "typed numbers": _typed_numbers,
    "optional": _optional,
    "other levels": _other_levels,
    "pair": _pair,
    "label": _label,
    "merging": _merging,
    "cuts": _cuts,
    "event": _event,
    "visits": _visits,
    "every visit": _every_visit,
    "clock": _clock,
    "features": _features,
    "leads": _leads,
    "numbers": _numbers,
    "adjusters": _adjusters,
    "references": _references,
    "variables": _variables,
    "recorded": _recorded,
    "some numbers": _some_numbers,
    "lines": _lines,
    "files": _files,
}
WIDE = {_plain, _features, _leads, _numbers, _adjusters, _references, _variables, _recorded}
WIDE |= {_every_visit, _label, _merging, _some_numbers, _files}
