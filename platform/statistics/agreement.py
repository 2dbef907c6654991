"""Agreement between two visits, two features, a feature and a covariate, or two readers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.rhythm.names import RHYTHMS
from pwavedb.analysis.statistics import agreement
from pwavedb.analysis.statistics.effects import ALPHA
from pwavedb.analysis.statistics.values import nearest_turn
from pwavedb.platform.errors import PwavedbError, UsageError
from pwavedb.platform.sheets.cells import unit_key
from pwavedb.platform.statistics.conditions import refuse_many_categories
from pwavedb.platform.statistics.figure import Figure, scatter_figure
from pwavedb.platform.statistics.options import Features, Leads, Option, Options
from pwavedb.platform.statistics.result import Drawing, Result
from pwavedb.platform.statistics.sample import Sample
from pwavedb.platform.statistics.statistic import Selection, Statistic, the_two_visits
from pwavedb.platform.statistics.variables import Variable, headlines
from pwavedb.platform.store.database import Connection
from pwavedb.platform.wording import (
    NOT_AVAILABLE,
    advice,
    counted,
    decimals_for,
    fixed,
    listed,
    significant,
    with_range,
    with_unit,
)

# The first reading is the latest acceptance that was not taken back, and that the second reader had
# no hand in.
READINGS_SQL = """
SELECT patient_id, visit, recording_id, reader, seed, read_at, accepted_by,
    automatic_rhythm, automatic_p_duration_ms, automatic_pr_interval_ms,
    a.rhythm AS first_rhythm, a.p_duration_ms AS first_p_duration_ms,
    a.pr_interval_ms AS first_pr_interval_ms,
    s.rhythm AS second_rhythm, s.p_duration_ms AS second_p_duration_ms,
    s.pr_interval_ms AS second_pr_interval_ms
FROM second_readings s JOIN recordings USING (recording_id, checksum)
LEFT JOIN (
    FROM review_acceptances a WHERE ended_by IS NULL AND NOT EXISTS (
        FROM review_decisions d JOIN second_readings USING (recording_id)
        WHERE d.recording_id = a.recording_id AND lower(decided_by) = lower(reader)
            AND decided_at <= accepted_at AND coalesce(undone_at > accepted_at, true)
    ) AND (recording_id, lower(accepted_by)) NOT IN (
        SELECT (recording_id, lower(reader)) FROM second_readings
    )
) a USING (recording_id, checksum)
QUALIFY row_number() OVER (PARTITION BY recording_id ORDER BY accepted_at DESC) = 1
ORDER BY recording_id
"""
MEASURES = {"p_duration": "p_duration_ms", "pr_interval": "pr_interval_ms", "main_rhythm": "rhythm"}
READERS = {"first": "first reader", "second": "second reader", "automatic": "automatic"}
COMPARED = (("first", "second"), ("automatic", "first"), ("automatic", "second"))
CART = "cart"
NUMBERS = """bias bias_low bias_high sd lower_limit lower_limit_low lower_limit_high upper_limit
    upper_limit_low upper_limit_high within_sd p_trend icc icc_low icc_high percent_agreeing kappa
    kappa_low kappa_high"""
SCHEMA = {
    **dict.fromkeys(("feature", "lead", "label", "first", "second"), str),
    **dict.fromkeys(("n", "dropped"), int),
    **dict.fromkeys(NUMBERS.split(), float),
    "note": str,
}
METHODS = {
    "bias": "Agreement of numbers is given as Bland and Altman's bias and 95 % limits of "
    "agreement, and as the intraclass correlation (two-way, absolute agreement, single measure).",
    "percent_agreeing": "Agreement of categories is given as Cohen's kappa.",
}


@dataclass(frozen=True)
class Measurements:
    """Two measurements of one variable in the same `patients`, each under its name."""

    variable: Variable
    patients: pl.DataFrame
    names: tuple[str, str]
    first: Floats
    second: Floats


@dataclass(frozen=True, repr=False, kw_only=True)
class Agreement(Result):
    pairs: list[Measurements]

    def drawings(self) -> list[Drawing]:
        shown = headlines([each.variable for each in self.pairs])
        return [
            Drawing(
                "bland-altman",
                partial(self._draw, each, row),
                f"{row['label']}: {row['second']} against {row['first']}",
                shown[each.variable],
                patients="rest",
                lead=each.variable.lead,
            )
            for each, row in zip(self.pairs, self.table.to_dicts(), strict=True)
            if row["bias"] is not None
        ]

    def _draw(self, pairs: Measurements, row: dict[str, Any]) -> Figure:
        first, second, unit = pairs.first, pairs.second, pairs.variable.unit
        points = pairs.patients.with_columns(x=(first + second) / 2, y=second - first)
        names = {"bias": "Bias", "lower_limit": "Lower limit", "upper_limit": "Upper limit"}
        lines = {f"{name} {significant(row[key])}": row[key] for key, name in names.items()}
        titles = (
            f"{pairs.variable.label}: {pairs.names[1]} minus {pairs.names[0]}",
            with_unit("Mean of the two", unit),
            with_unit("Difference", unit),
        )
        return scatter_figure(points, titles, lines)


@dataclass(frozen=True, kw_only=True)
class AgreementOptions(Options):
    """Measure how well features agree with another variable, or with themselves at two visits.

    Two features and nothing else are held against each other. By default the features are the
    clinical indices, at a study's two visits; with one visit, against the cart's own values.
    Once there is a second reading, the default is --readers.
    """

    command = "agreement"

    features: Features = ()
    leads: Leads = ()
    against: Annotated[
        str | None,
        Option(
            "The feature or covariate to hold them against, or cart for the cart's own values.",
            control="Against",
            widget="optional",
        ),
    ] = None
    paired: Annotated[
        tuple[str, str] | None,
        Option("The two visits.", "FIRST SECOND", control="Two visits", widget="pair"),
    ] = None
    readers: Annotated[
        bool,
        Option(
            "Hold the first reading, the second and the automatic marks against each other.",
            control="The two readers",
        ),
    ] = False

    def check(self) -> None:
        if self.readers and (self.paired is not None or self.against is not None):
            raise UsageError("With --readers, neither --against nor --paired applies.")
        if self.paired is not None and (self.against is not None or self.visit is not None):
            raise UsageError("--paired uses two visits, so neither --against nor --visit applies.")

    def scopes(self) -> list[Options]:
        return [self.carried_to(Options, visit=visit) for visit in self.paired or [self.visit]]

    def groups(self) -> dict[str, Any]:
        return {"visit": self.scopes()[0].visit}


def agree(selection: Selection, options: AgreementOptions) -> Agreement:
    with selection.database.read() as connection:
        drawn = readings(connection)
    nothing_named = not (options.features or options.against or options.paired)
    if options.readers or (nothing_named and drawn["read_at"].count()):
        return _between_readers(selection, drawn)
    names, against = list(options.features), options.against
    known = selection.catalogue.variables
    carts = {v.feature.removeprefix("cart_"): v for v in known if v.topic == CART}
    one_visit = len(selection.catalogue.visits) < 2 or options.visit is not None
    if len(names) == 2 and against is None and options.paired is None:
        one, other = (
            _overall(selection.features([name], options.leads), options.leads) for name in names
        )
        # What cannot agree with each other is held against the other visit, or the cart.
        if len(other) == 1 and ((one_visit and not carts) or one[0].unit == other[0].unit):
            names, against = names[:1], other[0].name
    if against == CART and any(v.name == CART for v in known):
        carts = {}
    by_cart = carts and (against == CART or (against is None and one_visit and not options.paired))
    chosen = selection.features(names or ["all" if by_cart else "clinical"], options.leads)
    if by_cart:
        if not (chosen := [v for v in chosen if v.feature in carts and v.lead == "all"]):
            raise PwavedbError(f"The cart gives only {listed(list(carts))}.")
        sample = selection.sample([*chosen, *carts.values()])
        pairs = [
            _pairs(sample, v, sample, carts[v.feature], ("the cart", "pwavedb")) for v in chosen
        ]
    elif against is not None:
        held = selection.variable(against)
        if not (chosen := _overall([v for v in chosen if v != held], options.leads)):
            raise PwavedbError(f"{held.name} cannot be held against itself.")
        sample = selection.sample([*chosen, held])
        pairs = [_pairs(sample, v, sample, held, (held.called, v.called)) for v in chosen]
    elif options.paired or len(selection.catalogue.visits) > 1:
        visits = options.paired or the_two_visits(selection.catalogue)
        sample, later = selection.at_two_visits(chosen, visits)
        labels = f"visit {visits[0]}", f"visit {visits[1]}"
        pairs = [_pairs(later, v, sample, v, labels) for v in chosen]
    else:
        raise PwavedbError(
            "Agreement needs two measurements of each patient, and the study has one visit."
            + " Two features are held against each other if the second is of one lead."
            + advice(" Name the other measurement with {against}.")
        )
    return _result(selection, pairs, len(sample), [])


def _overall(variables: list[Variable], leads: Sequence[str]) -> list[Variable]:
    """`p_duration` means the one over all leads, unless leads were named."""
    overall = [variable for variable in variables if variable.lead in (None, "all")]
    return overall if overall and not leads else variables


def _between_readers(selection: Selection, drawn: pl.DataFrame) -> Agreement:
    patients = selection.sample([]).patients["patient_id"].implode()
    drawn = drawn.filter(pl.col("patient_id").is_in(patients))
    if selection.options.visit is not None:
        drawn = drawn.filter(visit=selection.options.visit)
    if drawn.is_empty():
        raise PwavedbError(
            "None of these patients was drawn for a second reading. `pwavedb second-reading` "
            "draws a sample."
        )
    rhythms = pl.col("^.*_rhythm$").cast(pl.Enum(list(RHYTHMS))).to_physical()
    coded, pairs = drawn.with_columns(rhythms), []
    for variable in selection.catalogue.variables:
        if variable.lead == "all" and (column := MEASURES.get(variable.feature)):
            for one, other in COMPARED:
                first, second = f"{one}_{column}", f"{other}_{column}"
                known = coded.drop_nulls([first, second])
                names = READERS[one], READERS[other]
                values = (known[name].cast(float).to_numpy() for name in (first, second))
                pairs.append(
                    Measurements(variable, known.select("patient_id", "visit"), names, *values)
                )
    return _result(selection, pairs, drawn.height, [describe_second_reading(drawn)])


def _result(
    selection: Selection, pairs: list[Measurements], patients: int, methods: list[str]
) -> Agreement:
    table = pl.DataFrame([_row(each, patients) for each in pairs], SCHEMA)
    methods = methods + [text for column, text in METHODS.items() if table[column].count()]
    selection.notes.extend([*methods, "A row rests on the patients who have both values."])
    return Agreement(
        title="Agreement",
        table=table,
        display=_display(table),
        variables=list(dict.fromkeys(each.variable for each in pairs)),
        methods=methods,
        pairs=pairs,
    )


def _pairs(
    sample: Sample, variable: Variable, reference: Sample, other: Variable, names: tuple[str, str]
) -> Measurements:
    first, second = reference.on_a_line(other)[0], sample.values[variable]
    if "date" in (variable.kind, other.kind) or bool(variable.levels) != bool(other.levels):
        raise PwavedbError(
            f"{variable.name} is a {variable.kind} and {other.name} a {other.kind}. Agreement "
            "needs two numbers or two categories."
        )
    if len({unit_key(v.unit) for v in (variable, other) if v.unit and not v.levels}) > 1:
        raise PwavedbError(
            f"{variable.name} is in {variable.unit} and {other.name} in {other.unit}. Agreement "
            "needs one unit."
        )
    for each in (variable, other):
        refuse_many_categories(each, len(each.levels))
    known = ~np.isnan(first + second)
    first, second = first[known], second[known]
    if "angle" in (variable.kind, other.kind):
        second = nearest_turn(second, first)
    if variable.levels and not variable.kind == other.kind == "flag":
        texts = [[level.casefold() for level in each.stored_levels] for each in (other, variable)]
        if not {*texts[0]} & {*texts[1]}:
            raise PwavedbError(f"{variable.name} and {other.name} share no level. Code them alike.")
        every = sorted({*texts[0], *texts[1]})
        first, second = (
            np.searchsorted(every, own)[codes.astype(int)].astype(float)
            for own, codes in zip(texts, (first, second), strict=True)
        )
    return Measurements(variable, sample.patients.filter(known), names, first, second)


def _row(pairs: Measurements, patients: int) -> dict[str, Any]:
    variable, values = pairs.variable, (pairs.first, pairs.second)
    row: dict[str, Any] = {"feature": variable.feature, "lead": variable.lead}
    row |= {"label": variable.label_with_unit, "first": pairs.names[0], "second": pairs.names[1]}
    row |= {"n": len(pairs.first), "dropped": patients - len(pairs.first)}
    if len(pairs.first) < agreement.LEAST_PAIRS:
        return row | {"note": f"Under {agreement.LEAST_PAIRS} patients have both values."}
    if variable.levels:
        found = agreement.kappa(*values)
        return row | found | ({} if "kappa" in found else {"note": "All have one level: no kappa."})
    row |= agreement.bland_altman(*values) | agreement.intraclass_correlation(*values)
    if row.get("p_trend", 1) < ALPHA:
        row["note"] = (
            "The difference changes with the size, so these limits are too wide or narrow for some."
        )
    return row


def _display(table: pl.DataFrame) -> pl.DataFrame:
    rows = []
    for row in table.iter_rows(named=True):
        digits = decimals_for(row["sd"] or 1, 2)
        shown = {"Feature": row["label"], "Difference": f"{row['second']} − {row['first']}"}
        shown["n"] = str(row["n"])
        if table["bias"].count():
            limits = " to ".join(fixed(row[f"{side}_limit"], digits) for side in ("lower", "upper"))
            shown["Bias (95 % CI)"] = _with_limits(row, "bias", digits)
            shown["SD"] = fixed(row["sd"], digits)
            shown["Limits of agreement"] = NOT_AVAILABLE if row["bias"] is None else limits
            shown["ICC (95 % CI)"] = _with_limits(row, "icc", 2)
        if table["percent_agreeing"].count():
            shown["Agreeing, %"] = fixed(row["percent_agreeing"], 0)
            shown["Kappa (95 % CI)"] = _with_limits(row, "kappa", 2)
        rows.append(shown | {"Note": row["note"] or ""})
    return pl.DataFrame(rows)


def _with_limits(row: dict[str, Any], name: str, decimals: int) -> str:
    return with_range(row[name], row[f"{name}_low"], row[f"{name}_high"], decimals)


def readings(connection: Connection) -> pl.DataFrame:
    table: pl.DataFrame = connection.sql(READINGS_SQL).pl()
    return table


def describe_second_reading(drawn: pl.DataFrame) -> str:
    seeds = listed([str(seed) for seed in sorted(set(drawn["seed"]))])
    both = drawn.drop_nulls(["read_at", "accepted_by"]).height
    return (
        f"One recording of each of {counted(drawn.height)} was drawn at random (seed {seeds}) for "
        f"a second reading; {drawn['read_at'].count()} had it, and {both} had both readings. The "
        "first reader saw the automatic marks, and accepted or corrected them. The second saw "
        "neither those marks, nor the first reading, nor any covariate. They named the rhythm and "
        "marked the P onset and offset on the automatically averaged waves. The second reading "
        "changed no feature."
    )


STATISTIC = Statistic(AgreementOptions, agree, figures=("bland-altman",))
