"""Table 1: the characteristics of the patients, overall and by group."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated

import numpy as np

from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.statistics import summaries
from pwavedb.platform.statistics.conditions import refuse_many_categories
from pwavedb.platform.statistics.devices import is_property
from pwavedb.platform.statistics.grouping import (
    Grouping,
    about_one_group,
    as_categories,
    group_patients,
)
from pwavedb.platform.statistics.no_sinus import NoSinus
from pwavedb.platform.statistics.options import BY, GroupOptions, Option
from pwavedb.platform.statistics.result import Result
from pwavedb.platform.statistics.sample import Sample
from pwavedb.platform.statistics.statistic import Selection, Statistic
from pwavedb.platform.statistics.variables import Variable
from pwavedb.platform.wording import advice, counted, listed

# A text with more values than this is a name or a comment, and is shown only on request.
MOST_LEVELS_UNASKED = 12


@dataclass(frozen=True)
class Table1Options(GroupOptions):
    """Describe the patients, overall and by group.

    Patients without a recording count too, unless a visit is given or a feature is used.
    """

    command = "table1"

    by: Annotated[
        str | None, Option(BY, control="Columns", widget="group", empty="All patients together")
    ] = None
    _: KW_ONLY
    variables: Annotated[
        Sequence[str],
        Option(
            "A row; by default every covariate.",
            flag="variable",
            control="Rows",
            widget="variables",
            empty="Every covariate",
        ),
    ] = ()
    recorded: Annotated[
        bool,
        Option(
            "Count only patients who have a recording.",
            control="Only patients with a recording",
            widget="recorded",
        ),
    ] = False
    keep_confounders: Annotated[
        bool, Option("Also compare P-wave variability at equal noise and P size.")
    ] = True


def describe(selection: Selection, options: Table1Options) -> Result:
    notes, variables, cuts = selection.notes, options.variables, options.cuts
    splitter = selection.optional(options.by)
    every = selection.catalogue.variables
    covariates = [v for v in every if (v.stored_names or v.formula) and not (v.visit or v.features)]
    rows = [v for v in selection.features(variables) or covariates if v not in splitter]
    if variables and not rows:
        raise PwavedbError(f"{splitter[0].label} makes the columns, so it cannot be the only row.")
    adjust = options.keep_confounders and bool(splitter)
    confounders = summaries.Confounders(selection.catalogue, rows, adjust)
    no_sinus = NoSinus(selection, options.no_sinus_group)
    no_sinus.check(splitter)
    wanted = [*rows, *confounders.variables, *splitter]
    sample = selection.sample(wanted, no_sinus.needed(splitter), recorded=options.recorded)
    grouping = Grouping("", ("",), np.zeros(len(sample), dtype=int))
    if splitter:
        further = no_sinus.group(sample, splitter[0])
        sample, grouping = group_patients(sample, splitter[0], cuts, notes, options.event, further)
        notes.append(about_one_group(grouping, options.where))
    entries = _entries(sample, rows, grouping, bool(variables), notes)
    if splitter and not is_property(splitter[0]):
        kinds = selection.kinds_in_groups(sample, rows, grouping.codes)
        entries = summaries.within_like_recordings(entries, grouping, sample, kinds)
    entries = confounders.adjust(entries, [sample], grouping.codes)
    labels, sizes = (grouping.labels, grouping.sizes) if splitter else ((), [len(sample)])
    table = summaries.summary_table(entries, labels, sizes).drop("feature", "lead")
    headings = {"": f"Overall (N = {len(sample)})"}
    if splitter:
        headings |= summaries.group_headings(labels, sizes)
    display = summaries.summary_display(table, "Characteristic", headings, tests=len(labels) > 1)
    if selection.catalogue.visits and (unrecorded := int((~sample.patients["recorded"]).sum())):
        notes.append(
            f"This table counts {counted(len(sample))}, {unrecorded:,} of them without a "
            "recording." + advice(" {recorded} leaves those out.")
        )
    notes += summaries.reading_notes(entries, labels)
    return Result(
        title="Table 1",
        table=table,
        display=display,
        variables=[entry.variable for entry in entries],
        methods=[*no_sinus.methods, *summaries.methods(entries)],
    )


def _entries(
    sample: Sample,
    variables: list[Variable],
    grouping: Grouping,
    asked_for: bool,
    notes: list[str],
) -> list[summaries.Entry]:
    entries = []
    skipped: dict[str, list[str]] = defaultdict(list)
    for variable in variables:
        values, note = sample.on_a_line(variable)
        known = values[~np.isnan(values)]
        two_codes = len(known) > 4 and len(np.unique(known)) == 2 and not (known % 1).any()
        shown = variable
        if variable.levels or (two_codes and variable.source != "feature"):
            shown, values = as_categories(variable, values)
        free_text = len(shown.levels) > MOST_LEVELS_UNASKED or len(shown.levels) == len(sample) > 4
        if variable.kind == "date":
            skipped["dates are not summarised"].append(variable.called)
        elif not asked_for and not len(known):
            skipped["none of these patients has a value"].append(variable.called)
        elif not asked_for and free_text:
            skipped["there are too many different values"].append(variable.called)
        else:
            refuse_many_categories(variable, len(shown.levels))
            test = len(grouping.labels) > 1
            entries.append(summaries.compare_groups(shown, values, grouping, note, test=test))
    notes += [f"Not shown, as {cause}: {listed(names, 20)}." for cause, names in skipped.items()]
    # The numbers of patients are worth showing even in a study with no other covariate.
    recorded = sample.patients["recorded"].to_numpy()
    if not entries or (not asked_for and recorded.any() and not recorded.all()):
        if asked_for:
            raise PwavedbError(f"Nothing is left to describe. {' '.join(notes)}".strip())
        flag = Variable("recorded", "Has a recording", "flag", "derived", "", levels=("no", "yes"))
        entries.append(summaries.compare_groups(flag, recorded.astype(float), grouping, test=False))
    return entries


STATISTIC = Statistic(Table1Options, describe)
