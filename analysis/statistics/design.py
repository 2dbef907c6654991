"""The columns of a model: the intercept, the adjusters, and last the feature in its chosen form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from pwavedb.analysis.arrays import Bools, Floats, Ints
from pwavedb.analysis.errors import UnmeasurableError

# Harrell's quantiles for four knots.
KNOT_QUANTILES = (0.05, 0.35, 0.65, 0.95)
NO_SINUS_P = "no sinus P wave"


@dataclass(frozen=True)
class Predictor:
    """Numbers, or indices into `levels`; NaN where missing.

    Without a `reference`, the commonest level among the complete cases is the reference.
    `imputable` marks the missing values that may be imputed, and `absent` those that do not exist,
    and that make a further level, NO_SINUS_P.
    """

    name: str
    values: Floats
    levels: tuple[str, ...] = ()
    reference: str | None = None
    imputable: Bools | None = None
    absent: Bools | None = None

    @property
    def available(self) -> Bools:
        """Who has a value, or may be given one."""
        marks = [own for own in (self.imputable, self.absent) if own is not None]
        return np.asarray(np.any([~np.isnan(self.values), *marks], axis=0))

    def only(self, kept: Bools) -> "Predictor":
        """Leave the others without a value."""
        imputable, absent = (None if v is None else v & kept for v in (self.imputable, self.absent))
        values = np.where(kept, self.values, np.nan)
        return replace(self, values=values, imputable=imputable, absent=absent)

    def among(self, chosen: Bools | Ints) -> "Predictor":
        own = {name: v[chosen] for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **own)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Form:
    """How a numeric feature enters. With a `modifier`, each of its levels has its own effect."""

    per: float | None = None
    tertiles: bool = False
    threshold: float | None = None
    spline: bool = False
    modifier: Predictor | None = None

    @property
    def is_cut(self) -> bool:
        return self.tertiles or self.threshold is not None

    @property
    def is_plain(self) -> bool:
        return not (self.is_cut or self.spline or self.modifier)


@dataclass(frozen=True)
class Term:
    """A column: a number over its `sd`, a `level` against the `reference`, or a spline's bend.

    `sides` marks the patients of the level and those of the reference, and `members` those of the
    `subgroup`.
    """

    name: str
    sd: float | None = None
    level: str | None = None
    reference: str | None = None
    per: float | None = None
    subgroup: str | None = None
    bend: bool = False
    sides: tuple[Bools, ...] = field(default=(), compare=False)
    members: Bools | None = field(default=None, compare=False)

    @property
    def words(self) -> str:
        return " ".join(filter(None, (self.name, self.level, self.subgroup)))

    @property
    def scale(self) -> float:
        """From the coefficient to the effect that is reported."""
        return self.per / self.sd if self.per and self.sd else 1.0


@dataclass(frozen=True)
class Design:
    """`terms` describe the columns after the intercept; the last `own` are the feature's.

    `basis` gives a spline's columns for any values of the feature. `imputation` counts the designs
    of a model that has several.
    """

    matrix: Floats
    terms: list[Term]
    own: int
    notes: list[str] = field(default_factory=list)
    basis: Callable[[Floats], Floats] | None = None
    imputation: int | None = None

    @property
    def own_columns(self) -> range:
        return range(len(self.terms) + 1 - self.own, len(self.terms) + 1)

    @property
    def without_feature(self) -> Floats:
        return self.matrix[:, : -self.own]


def build_design(feature: Predictor, adjusters: Sequence[Predictor], form: Form) -> Design:
    """Take complete cases. A redundant adjuster is left out; a redundant feature is an error."""
    if np.ptp(feature.values) == 0:
        raise UnmeasurableError("the feature is constant")
    notes: list[str] = []
    if form.modifier:
        # An age that was cut into subgroups still varies within them, and stays an adjuster.
        others = [each for each in adjusters if not _is_the_modifier(each, form.modifier)]
        adjusters = [*others, form.modifier]
    columns = [column for adjuster in adjusters for column in _columns(adjuster, notes)]
    basis = None
    if form.spline and not feature.levels:
        own, basis = _spline(feature)
    else:
        own = _columns(in_ranges(feature, form), notes, form.per)
    if form.modifier:
        own = _in_subgroups(own, form.modifier)
    stacked = np.array([np.ones(len(feature.values)), *(values for _, values in columns + own)])
    independent = independent_columns(stacked.T)
    if independent[1 : 1 + len(columns)].sum() + len(own) + 1 >= len(feature.values):
        raise UnmeasurableError(f"too few patients ({len(feature.values)}) for so many terms")
    if not independent[-len(own) :].all():
        raise UnmeasurableError(
            "the feature is constant within a subgroup"
            if form.modifier
            else "the feature is collinear with the adjusters, which determine it fully"
        )
    terms = []
    for (term, _), kept in zip(columns + own, independent[1:], strict=True):
        if kept:
            terms.append(term)
        else:
            name = term.name if term.level is None else f"{term.name} = {term.level}"
            notes.append(f"{name} is collinear with other adjusters and was left out.")
    return Design(stacked[independent].T, terms, len(own), notes, basis)


def build_designs(
    completions: Sequence[Sequence[Predictor]], observed: Sequence[Predictor], form: Form
) -> list[Design]:
    """A design for each imputation of the `observed` feature and adjusters.

    All are cut from one, so that a coefficient means the same in each. A level's patients are those
    who are known to have it.
    """
    count, size = len(completions), len(observed[0].values)
    feature, *adjusters = (
        replace(own[0], values=np.concatenate([each.values for each in own]))
        for own in zip(*completions, strict=True)
    )
    modifier = form.modifier and form.modifier.among(np.tile(np.arange(size), count))
    whole = build_design(feature, adjusters, replace(form, modifier=modifier))
    known = {each.name: ~np.isnan(each.values) for each in observed}
    terms = [
        replace(
            term,
            sides=tuple(side[:size] & known.get(term.name, True) for side in term.sides),
            members=None if term.members is None else term.members[:size],
        )
        for term in whole.terms
    ]
    return [
        replace(whole, matrix=own, terms=terms, imputation=place if count > 1 else None)
        for place, own in enumerate(np.split(whole.matrix, count))
    ]


def _is_the_modifier(adjuster: Predictor, modifier: Predictor) -> bool:
    alike = len(np.unique(adjuster.values)) == len(np.unique(modifier.values))
    return adjuster.name == modifier.name and alike


def in_ranges(feature: Predictor, form: Form) -> Predictor:
    """Cut a number at its tertiles or at the threshold. A value on a cut goes to the upper part."""
    if feature.levels or not form.is_cut:
        return feature
    cuts = tertiles(feature.values) if form.threshold is None else [form.threshold]
    codes = np.searchsorted(cuts, feature.values, "right").astype(float)
    if len(np.unique(codes)) <= len(cuts):
        raise UnmeasurableError(
            "so many values are equal that they make no tertiles"
            if form.tertiles
            else "all values lie on one side of the threshold"
        )
    exact = [f"{cut:z.10g}" for cut in cuts]
    levels = range_names(tertile_texts(cuts) if form.tertiles else exact)
    return Predictor(feature.name, codes, levels, levels[0])


def with_absent_level(feature: Predictor, form: Form) -> Predictor:
    """Group the values that exist. Each patient has one, or is `absent`."""
    if feature.absent is None or not feature.absent.any():
        return feature
    if feature.absent.all():
        raise UnmeasurableError("no patient has a value")
    grouped = in_ranges(feature.among(~feature.absent), form)
    codes = np.full(len(feature.values), float(len(grouped.levels)))
    codes[~feature.absent] = grouped.values
    reference = (
        grouped.reference or grouped.levels[np.bincount(grouped.values.astype(int)).argmax()]
    )
    return Predictor(feature.name, codes, (*grouped.levels, NO_SINUS_P), reference)


def tertiles(values: Floats) -> list[float]:
    """A tertile often is one of the values. A little below it, fewer digits split them alike."""
    cuts = np.quantile(values, [1 / 3, 2 / 3]).tolist()
    gaps = [cut - values[values < cut].max(initial=values.min()) for cut in cuts]
    return [
        shortest_cut(values, cut - min(gap / 2, 1e-4 * abs(cut)))
        for cut, gap in zip(cuts, gaps, strict=True)
    ]


def tertile_texts(cuts: Sequence[float]) -> list[str]:
    """For a label: three digits, or a fifteenth of the middle third if that is finer."""
    steps = (max(map(abs, cuts)) / 100, (cuts[1] - cuts[0]) / 15)
    decimals = max([0, *(-int(np.floor(np.log10(step))) for step in steps if step)])
    short = all(round(cut, decimals) == cut for cut in cuts)
    return [f"{cut:z.10g}" if short else f"{cut:z.{decimals}f}" for cut in cuts]


def shortest_cut(values: Floats, cut: float) -> float:
    """Return the cut in as few digits as split the values alike."""
    rounded = (float(f"{cut:.{digits}g}") for digits in range(3, 18))
    return next(short for short in rounded if (values < short).sum() == (values < cut).sum())


def range_names(cuts: Sequence[str]) -> tuple[str, ...]:
    texts = ["−" + cut[1:] if cut.startswith("-") else cut for cut in cuts]
    middle = (f"{low} to < {high}" for low, high in pairwise(texts))
    return f"< {texts[0]}", *middle, f"≥ {texts[-1]}"


def independent_columns(design: Floats) -> Bools:
    """Mark each column that is no linear combination of those before it."""
    gram = design.T @ design
    sizes = gram.diagonal().copy()
    independent = np.zeros(len(gram), dtype=bool)
    for column in range(len(gram)):
        if gram[column, column] > 1e-7 * sizes[column]:
            independent[column] = True
            gram = gram - np.outer(gram[column], gram[column]) / gram[column, column]
    return independent


def _columns(
    predictor: Predictor, notes: list[str], per: float | None = None
) -> list[tuple[Term, Floats]]:
    name, values, reference = predictor.name, predictor.values, predictor.reference
    if np.ptp(values) == 0:
        notes.append(f"{name} is constant and was left out.")
        return []
    if not predictor.levels:
        sd = float(values.std(ddof=1))
        return [(Term(name, sd, per=per), (values - values.mean()) / sd)]
    counts = np.bincount(values.astype(int), minlength=len(predictor.levels))
    present = {predictor.levels[code]: code for code in np.flatnonzero(counts).tolist()}
    if reference not in present:
        if reference is not None:
            notes.append(f"No complete case has {name} = {reference}.")
        reference = predictor.levels[int(counts.argmax())]
    against = values == present[reference]
    return [
        (
            Term(name, level=level, reference=reference, sides=(values == code, against)),
            (values == code).astype(float),
        )
        for level, code in present.items()
        if level != reference
    ]


def _in_subgroups(own: list[tuple[Term, Floats]], modifier: Predictor) -> list[tuple[Term, Floats]]:
    codes = np.unique(modifier.values).astype(int).tolist()
    if len(own) > 1:
        raise UnmeasurableError("an interaction needs a feature that is a number or has two levels")
    if len(codes) < 2:
        raise UnmeasurableError(f"all patients have one level of {modifier.name}")
    [(term, values)] = own
    columns = []
    for code in codes:
        members, name = modifier.values == code, f"{modifier.name} {modifier.levels[code]}"
        sides = tuple(side & members for side in term.sides)
        columns.append(
            (replace(term, subgroup=name, sides=sides, members=members), values * members)
        )
    return columns


def _spline(feature: Predictor) -> tuple[list[tuple[Term, Floats]], Callable[[Floats], Floats]]:
    """Harrell's restricted cubic spline, recombined so that its first coefficient is the effect
    of the upper quartile against the lower. The others still test for a bend."""
    knots = np.quantile(feature.values, KNOT_QUANTILES)
    quartiles = np.quantile(feature.values, [0.25, 0.75])
    if np.diff(knots).min() <= 0:
        raise UnmeasurableError("too many values are equal for a spline")

    def truncated(values: Floats) -> Floats:
        cubes = np.maximum((values[:, None] - knots) / np.ptp(knots), 0) ** 3
        share = (knots[-1] - knots[:-2]) / (knots[-1] - knots[-2])
        return np.asarray(cubes[:, :-2] - cubes[:, -2:-1] * share + cubes[:, -1:] * (share - 1))

    def basis(values: Floats) -> Floats:
        line = ((values - quartiles[0]) / np.ptp(quartiles))[:, None]
        low, high = truncated(quartiles)
        return np.hstack([line, 10 * (truncated(values) - low - line * (high - low))])

    low, high = (f"{value:z.4g}" for value in quartiles)
    terms = [Term(feature.name, level=high, reference=low)]
    terms += [Term(feature.name, bend=True)] * (len(knots) - 2)
    return list(zip(terms, basis(feature.values).T, strict=True)), basis
