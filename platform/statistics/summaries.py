"""The rows that Table 1 and a comparison share: summaries for each group, and the test."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Floats, Ints
from pwavedb.analysis.statistics import differences, strata
from pwavedb.analysis.statistics.differences import Difference
from pwavedb.analysis.statistics.effects import ALPHA, Effect, benjamini_hochberg
from pwavedb.analysis.statistics.variability import adjusted_difference, confounders_differ
from pwavedb.platform.statistics.adjusters import NO_NOISE_AND_SIZE, is_confounded, noise_and_size
from pwavedb.platform.statistics.devices import Kinds
from pwavedb.platform.statistics.grouping import Grouping
from pwavedb.platform.statistics.sample import Sample
from pwavedb.platform.statistics.variables import Catalogue, Variable
from pwavedb.platform.wording import (
    NOT_AVAILABLE,
    counted,
    decimals_for,
    fixed,
    p_text,
    with_range,
    with_unit,
)

# The quartiles of fewer values would give those patients' own values away in a report.
LEAST_SHOWN = 3
SUMMARY_COLUMNS = {
    **dict.fromkeys(("n", "missing"), int),
    **dict.fromkeys(("median", "q1", "q3", "mean", "sd"), float),
    "count": int,
    "percent": float,
}
TEST_COLUMNS = {
    "smd": float,
    "effect_name": str,
    **dict.fromkeys(("effect", "ci_low", "ci_high"), float),
    "test": str,
    **dict.fromkeys(("p", "q", "p_asymptotic", "p_fisher"), float),
    **{f"adjusted_{name}": float for name in ("effect", "ci_low", "ci_high", "p", "q")},
}
EFFECTS = {
    "Hodges-Lehmann shift": "for a number, the Hodges-Lehmann shift",
    "Hodges-Lehmann change": "for a number, the Hodges-Lehmann change",
    "epsilon squared": "for a number in three or more groups, epsilon squared",
    "difference in %": "for a 2 × 2 table, the difference in percentage points",
    "change in %": "for a flag, the change in percentage points",
    "Cramér's V": "for a larger table, Cramér's V",
}
TESTS = {
    "Wilcoxon rank-sum": "Numbers in two groups were compared by the Wilcoxon rank-sum test.",
    "Kruskal-Wallis": "Numbers in more than two groups were compared by the Kruskal-Wallis test.",
    "Wilcoxon signed-rank": "Numbers at two visits were compared by the Wilcoxon signed-rank test.",
    "two-proportion z": "Proportions were compared by the two-proportion z test.",
    "chi-squared": "Larger tables of counts were compared by the chi-squared test.",
    "Fisher's exact (Monte Carlo)": "In larger tables, Fisher's exact test was by Monte Carlo.",
    strata.VAN_ELTEREN: "Numbers were compared within like recordings by van Elteren's test.",
    strata.MANTEL_HAENSZEL: "Counts were compared within like recordings by the "
    "Cochran-Mantel-Haenszel test.",
    "McNemar's exact": "Flags at two visits were compared by McNemar's exact test.",
}
ADJUSTED = (
    "P-wave variability was also compared at equal noise and P size, by least squares with HC3 "
    "errors on their logarithms. The adjusted q takes that p in place of the plain one."
)
Q_VALUES = "Benjamini-Hochberg q values take the tests of one table as their family."


@dataclass(frozen=True)
class Entry:
    """A variable's known values in each group, and what the test found.

    P-wave variability is also compared at equal noise and P size, which gives `adjusted`.
    """

    variable: Variable
    samples: list[Floats]
    difference: Difference
    note: str = ""
    adjusted: Difference | None = None
    kinds: Kinds | None = None


class Confounders:
    """Those of these variables that a comparison adjusts, each with its noise and P size."""

    def __init__(self, catalogue: Catalogue, variables: Sequence[Variable], wanted: bool) -> None:
        self.of = {
            v: noise_and_size(catalogue, v) for v in variables if wanted and is_confounded(v)
        }
        self.variables = [each for own in self.of.values() for each in own]

    def adjust(
        self, entries: list[Entry], visits: Sequence[Sample], groups: Ints | None
    ) -> list[Entry]:
        """`visits` are one sample, or two of the same patients. An entry may be of a change."""
        by_name = {variable.name: (variable, own) for variable, own in self.of.items()}
        return [
            _adjusted(each, *by_name[each.variable.name], visits, groups)
            if each.variable.name in by_name and each.difference.p is not None
            else each
            for each in entries
        ]


def _adjusted(
    entry: Entry,
    variable: Variable,
    confounders: Sequence[Variable],
    visits: Sequence[Sample],
    groups: Ints | None,
) -> Entry:
    if not confounders:
        return replace(entry, difference=Difference(note=f"Not tested. {NO_NOISE_AND_SIZE}"))
    if variable.formula and variable.levels:
        note = "Noise or P size may explain a difference. A logistic model adjusts for them."
        return replace(entry, note=f"{entry.note} {note}".strip())
    values = np.array([sample.values[variable] for sample in visits])
    others = np.array([[sample.values[v] for v in confounders] for sample in visits])
    within = entry.kinds.codes if entry.kinds else None
    found, note = adjusted_difference(variable.stored, values, others, groups, within), ""
    if found.p is None:
        note = f"Noise or P size may explain a difference, and are not adjusted for: {found.note}."
    elif confounders_differ(np.where(np.isnan(values).any(axis=0), np.nan, others), groups):
        who = "visits" if groups is None else "groups"
        note = (
            f"The {who} differ in noise or P size, which move this feature: go by the adjusted p."
        )
    return replace(entry, adjusted=found, note=f"{entry.note} {note}".strip())


def compare_groups(
    variable: Variable, values: Floats, grouping: Grouping, note: str = "", *, test: bool = True
) -> Entry:
    samples = grouping.split(values)
    difference = Difference()
    if test and variable.levels:
        levels = len(variable.levels)
        counts = [np.bincount(sample.astype(int), minlength=levels) for sample in samples]
        difference = differences.compare_counts(np.column_stack(counts))
    elif test:
        difference = differences.compare_numbers(samples)
    if difference.p is not None and not all(map(len, samples)):
        note = f"{note} Only the groups that have a value are tested.".strip()
    # In a column of diagnoses an empty cell often means none, which a percentage would hide.
    if variable.levels and 0 < (known := sum(map(len, samples))) < len(values) / 2:
        note = f"{note} Most patients have no value; % is of the {known} who do.".strip()
    if test:
        note = f"{note} {unequal_loss(grouping, list(map(len, samples)))}".strip()
    return Entry(variable, samples, difference, note)


def within_like_recordings(
    entries: Sequence[Entry], grouping: Grouping, sample: Sample, kinds: Mapping[Variable, Kinds]
) -> list[Entry]:
    """Test again those that a property of the recordings moves. An entry may be of a change."""
    by_name = {variable.name: own for variable, own in kinds.items()}
    columns = {variable.name: variable for variable in sample.values}
    tested = []
    for entry in entries:
        if not (own := by_name.get(entry.variable.name)) or entry.difference.p is None:
            tested.append(entry)
            continue
        values, levels = sample.values[columns[entry.variable.name]], len(entry.variable.levels)
        found = strata.compare_within(values, grouping.codes, own.codes, levels=levels)
        note = f"The test and effect are within recordings of like {own.names}."
        if found == Difference():
            note = f"Not tested. {own.none_alike}"
        note = f"{note} {entry.note}".strip()
        tested.append(replace(entry, difference=found, note=note, kinds=own))
    return tested


def unequal_loss(grouping: Grouping, kept: Sequence[int]) -> str:
    """Warn if the groups differ in who is missing by more than chance would explain."""
    lost = np.subtract(grouping.sizes, kept)
    p = differences.compare_counts(np.array([kept, lost])).p if lost.any() else None
    if p is None or p >= ALPHA:
        return ""
    groups = zip(lost, grouping.sizes, grouping.labels, strict=True)
    counts = ", ".join(f"{n} of {size} in {label}" for n, size, label in groups)
    return f"The groups differ in who is missing ({counts}), which can bias a comparison."


def summary_table(
    entries: Sequence[Entry], labels: Sequence[str], sizes: Sequence[int], *, paired: bool = False
) -> pl.DataFrame:
    """Give a number or a flag one row, and a category one for each level, with the same test.

    Without `labels` there are only the overall columns.
    """
    schema: dict[str, type] = dict.fromkeys(
        ("variable", "feature", "lead", "label", "unit", "level"), str
    )
    schema |= SUMMARY_COLUMNS
    for place in range(1, len(labels) + 1):
        schema[f"group_{place}"] = str
        schema |= {f"{name}_{place}": dtype for name, dtype in SUMMARY_COLUMNS.items()}
    schema |= TEST_COLUMNS | {"note": str}
    rows = []
    q_values = benjamini_hochberg([each.difference.p for each in entries])
    adjusted = benjamini_hochberg([(each.adjusted or each.difference).p for each in entries])
    for entry, q, adjusted_q in zip(entries, q_values, adjusted, strict=True):
        variable = entry.variable
        codes: Sequence[int | None] = range(len(variable.levels)) or [None]
        for code in [1] if variable.kind == "flag" else codes:
            row: dict[str, Any] = {
                "variable": variable.name,
                "feature": variable.feature,
                "lead": variable.lead,
                "label": variable.label,
                "unit": variable.unit or None,
                "level": None if code is None else variable.levels[code],
                "q": q,
                "adjusted_q": adjusted_q if entry.adjusted else None,
                "note": f"{entry.note} {entry.difference.note}".strip() or None,
            }
            if paired:
                row |= {"n": len(entry.samples[0]), "missing": sizes[0] - len(entry.samples[0])}
            else:
                row |= _summary(np.concatenate(entry.samples), sum(sizes), code)
            for place, group in enumerate(zip(labels, entry.samples, sizes, strict=False), 1):
                summary = {"group": group[0]} | _summary(*group[1:], code)
                row |= {f"{name}_{place}": value for name, value in summary.items()}
            rows.append(row | _test(entry, code))
    return pl.DataFrame(rows, schema)


def _summary(known: Floats, size: int, code: int | None) -> dict[str, Any]:
    summary: dict[str, Any] = {"n": len(known), "missing": size - len(known)}
    if len(known) and code is not None:
        count = int((known == code).sum())
        summary |= {"count": count, "percent": 100 * count / len(known)}
    elif len(known):
        q1, median, q3 = np.quantile(np.sort(known), [0.25, 0.5, 0.75]).tolist()
        sd = float(known.std(ddof=1)) if len(known) > 1 else None
        summary |= {"median": median, "q1": q1, "q3": q3, "mean": float(known.mean()), "sd": sd}
    return summary


def _test(entry: Entry, code: int | None) -> dict[str, Any]:
    found = entry.difference
    smd, effect = found.smd, found.effect
    # A difference in % is that of the second of two levels; the first level's is its negative.
    if code == 0 and effect and effect.name.endswith("%") and effect.low is not None:
        assert effect.high is not None
        smd = smd and -smd
        effect = Effect(effect.name, 0.0 - effect.estimate, -effect.high, -effect.low)
    row: dict[str, Any] = {"smd": smd, "test": found.test, "p": found.p}
    row |= {"p_asymptotic": found.p_asymptotic, "p_fisher": found.p_fisher}
    if effect:
        row |= {"effect_name": effect.name, "effect": effect.estimate}
        row |= {"ci_low": effect.low, "ci_high": effect.high}
    if adjusted := entry.adjusted:
        row["adjusted_p"] = adjusted.p
        if own := adjusted.effect:
            row |= {"adjusted_effect": own.estimate}
            row |= {"adjusted_ci_low": own.low, "adjusted_ci_high": own.high}
    return row


def summary_display(
    table: pl.DataFrame, heading: str, columns: dict[str, str], *, tests: bool
) -> pl.DataFrame:
    """Lay the table out for a reader. `columns` maps each group's column suffix to its heading."""
    rows, previous = [], None
    for row in table.iter_rows(named=True):
        spread = max((row[f"q3{s}"] or 0) - (row[f"q1{s}"] or 0) for s in columns)
        size = max(abs(row[f"median{suffix}"] or 0) for suffix in columns)
        decimals = decimals_for(spread, 2) if spread > size * 1e-9 else decimals_for(size, 3)
        decimals = max(decimals, min(decimals_for(size, 3), decimals + 1))
        if row["level"] is not None:
            name = f"{row['label']}: {row['level'].removeprefix(row['label'] + ': ')}"
        else:
            name = with_unit(row["label"], row["unit"])
        shown = {heading: name} | {
            text: _cell(row, suffix, decimals) for suffix, text in columns.items()
        }
        counts = [row[f"n{suffix}"] for suffix in columns if suffix] or [row["n"]]
        once = {"n": " / ".join(map(str, counts)), "Missing": str(row["missing"])}
        if tests:
            name = row["effect_name"] or ""
            digits = decimals if name.startswith("Hodges") else 1 if name.endswith("%") else 2
            once |= {
                "SMD": fixed(row["smd"]),
                "Effect (95 % CI)": with_range(
                    row["effect"], row["ci_low"], row["ci_high"], digits
                ),
                "Test": row["test"] or NOT_AVAILABLE,
                "p": p_text(row["p"]),
                "q": p_text(row["q"]),
            }
        if tests and table["adjusted_p"].count():
            centre, low, high = (row[f"adjusted_{n}"] for n in ("effect", "ci_low", "ci_high"))
            once["Adjusted effect (95 % CI)"] = with_range(centre, low, high, decimals)
            once |= {f"Adjusted {name}": p_text(row[f"adjusted_{name}"]) for name in "pq"}
        once["Note"] = row["note"] or ""
        rows.append(shown | (dict.fromkeys(once, "") if row["variable"] == previous else once))
        previous = row["variable"]
    return pl.DataFrame(rows)


def _cell(row: dict[str, Any], suffix: str, decimals: int) -> str:
    if row[f"count{suffix}"] is not None:
        return f"{row[f'count{suffix}']} ({row[f'percent{suffix}']:.1f} %)"
    if (row[f"n{suffix}"] or 0) < LEAST_SHOWN:
        return NOT_AVAILABLE
    return with_range(row[f"median{suffix}"], row[f"q1{suffix}"], row[f"q3{suffix}"], decimals)


def group_headings(labels: Sequence[str], sizes: Sequence[int] | None) -> dict[str, str]:
    # A level may have the name of another column, such as Test or n, and so gets a space.
    counts = [" "] * len(labels) if sizes is None else [f" (n = {size})" for size in sizes]
    return {f"_{place + 1}": label + counts[place] for place, label in enumerate(labels)}


def reading_notes(entries: Sequence[Entry], labels: Sequence[str]) -> list[str]:
    """Say what the cells, effects and q of this table are."""
    cells = dict.fromkeys(
        "n (% of known values)" if e.variable.levels else "median (quartiles)" for e in entries
    )
    notes = [f"Cells are {' or '.join(cells)}. The column n counts each group's known values."]
    tested = [entry.difference for entry in entries if entry.difference.p is not None]
    if not tested:
        return notes
    effects = dict.fromkeys(EFFECTS[found.effect.name] for found in tested if found.effect)
    notes.append(f"Effects: {'; '.join(effects)}.")
    if len(labels) == 2:
        notes.append(f"Differences and SMD are {labels[1]!r} minus {labels[0]!r}.")
    else:
        notes.append("SMD is the mean absolute standardised difference over all pairs of groups.")
    if any(found.p_asymptotic is not None for found in tested):
        notes.append(f"{differences.SPARSE_RULE}.")
    return [*notes, family_note(len(tested), "test"), *_adjusted_words(entries)]


def methods(entries: Sequence[Entry]) -> list[str]:
    """Name the tests and effects that were used, and no others."""
    sentences = ["Numbers are given as median and quartiles, and categories as n (%)."]
    for found in (entry.difference for entry in entries):
        sentences += [TESTS[found.test]] if found.test in TESTS else []
        sentences += [f"The effect is, {EFFECTS[found.effect.name]}."] if found.effect else []
        sentences += [f"{differences.SPARSE_RULE}."] if found.p_asymptotic is not None else []
    if any(entry.difference.p is not None for entry in entries):
        sentences.append(Q_VALUES)
    return sentences + _adjusted_words(entries)


def _adjusted_words(entries: Sequence[Entry]) -> list[str]:
    return [ADJUSTED] if any(e.adjusted and e.adjusted.p is not None for e in entries) else []


def family_note(size: int, member: str) -> str:
    note = f"q is the Benjamini-Hochberg adjusted p over the {counted(size, member)} of this table."
    return note if size > 1 else ""
