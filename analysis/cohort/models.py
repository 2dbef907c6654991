"""One logistic model of a feature, unadjusted and adjusted, with its diagnostics in words."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pwavedb.analysis.arrays import Bools, Floats
from pwavedb.analysis.cohort.discrimination import FOLDS, cross_validated_auc, independent_columns
from pwavedb.analysis.cohort.logistic import Fit, Inference, fit, infer

MAXIMUM_LIKELIHOOD = "maximum likelihood"
FIRTH = "Firth"
LEAST_EVENTS = 3
# Common rules of thumb.
EVENTS_FOR_EACH_TERM = 10
HIGH_VIF = 5
EXTREME_ODDS_RATIO = 100
OUTLIER_SDS = 6


@dataclass(frozen=True)
class Predictor:
    """Numbers, or indices into `levels`; NaN where missing.

    Without a `reference`, the commonest level among the complete cases is the reference.
    """

    name: str
    values: Floats
    levels: tuple[str, ...] = ()
    reference: str | None = None


@dataclass(frozen=True)
class Term:
    """A column of the design: a number over its `sd`, or a level against the `reference`."""

    name: str
    sd: float | None = None
    level: str | None = None
    reference: str | None = None


@dataclass(frozen=True)
class Estimate:
    """The log odds ratio of a term. For a variable of several levels, `vif` is generalised."""

    term: Term
    inference: Inference
    method: str
    vif: float


@dataclass(frozen=True)
class Model:
    """`estimates` starts with the feature's, and is empty where `notes` says why."""

    n: int
    events: int
    notes: list[str]
    estimates: list[Estimate] = field(default_factory=list)
    unadjusted: Estimate | None = None
    adjusters: list[Term] = field(default_factory=list)
    auc: float | None = None


def fit_model(
    outcome: Floats, feature: Predictor, adjusters: Sequence[Predictor], *, all_terms: bool = False
) -> Model:
    """Fit the model of the AF paper on complete cases, and on the same cases without adjusters.

    Departure: where the outcome is separated, Firth's method replaces maximum likelihood.
    """
    complete = ~np.isnan(outcome + feature.values + sum(each.values for each in adjusters))
    outcome = outcome[complete]
    n, events = len(outcome), int(outcome.sum())
    rarer = min(events, n - events)
    if rarer < LEAST_EVENTS:
        cause = f"too few events or non-events ({events} and {n - events})"
        return Model(n, events, [f"Not fitted: {cause if n else 'no complete cases'}."])
    if np.ptp(feature.values[complete]) == 0:
        return Model(n, events, ["Not fitted: the feature is constant."])
    terms, design, notes = _design(feature, adjusters, complete)
    if len(terms) + 1 >= n:
        return Model(n, events, [f"Not fitted: too few patients ({n}) for so many terms."])
    if terms[-1].name != feature.name:
        cause = "the feature is collinear with the adjusters, which determine it fully"
        return Model(n, events, [*notes, f"Not fitted: {cause}."])
    try:
        whole = fit(design, outcome)
        order = [len(terms), *range(1, len(terms))] if all_terms else [len(terms)]
        vifs = _variance_inflation(design, terms)
        estimates = [_estimate(design, outcome, whole, terms, column, vifs) for column in order]
        unadjusted = estimates[0]
        if len(terms) > 1:
            alone = np.asfortranarray(design[:, [0, -1]])
            unadjusted = _estimate(
                alone, outcome, fit(alone, outcome), terms[-1:], 1, {feature.name: 1.0}
            )
        auc = cross_validated_auc(design, outcome, whole)
    except np.linalg.LinAlgError:
        return Model(n, events, [*notes, "Not fitted: the estimates do not converge."])
    notes += _cautions(estimates[0], terms, vifs, rarer, design[:, -1])
    return Model(n, events, notes, estimates, unadjusted, terms[:-1], auc)


def _design(
    feature: Predictor, adjusters: Sequence[Predictor], complete: Bools
) -> tuple[list[Term], Floats, list[str]]:
    """Lay out the intercept, the adjusters and last the feature, without redundant columns."""
    terms: list[Term] = []
    columns: list[Floats] = [np.ones(int(complete.sum()))]
    notes = []
    for predictor in (*adjusters, feature):
        values = predictor.values[complete]
        if np.ptp(values) == 0:
            notes.append(f"{predictor.name} is constant and was left out.")
        elif predictor.levels:
            counts = np.bincount(values.astype(int), minlength=len(predictor.levels))
            present = {predictor.levels[code]: code for code in np.flatnonzero(counts).tolist()}
            reference = predictor.reference
            if reference not in present:
                if reference is not None:
                    notes.append(f"No complete case has {predictor.name} = {reference}.")
                reference = predictor.levels[int(counts.argmax())]
            for level, code in present.items():
                if level != reference:
                    terms.append(Term(predictor.name, level=level, reference=reference))
                    columns.append((values == code).astype(float))
        else:
            sd = float(values.std(ddof=1))
            terms.append(Term(predictor.name, sd))
            columns.append((values - values.mean()) / sd)
    stacked = np.array(columns)
    independent = independent_columns(stacked.T)
    for term, kept in zip(terms[:-1], independent[1:], strict=False):
        if not kept:
            name = term.name if term.level is None else f"{term.name} = {term.level}"
            notes.append(f"{name} is collinear with other adjusters and was left out.")
    kept_terms = [term for term, kept in zip(terms, independent[1:], strict=True) if kept]
    return kept_terms, stacked[independent].T, notes


def _variance_inflation(design: Floats, terms: list[Term]) -> dict[str, float]:
    """Return each variable's VIF, generalised over its columns as by Fox and Monette 1992."""
    correlation = np.atleast_2d(np.corrcoef(design[:, 1:], rowvar=False))
    inverse = np.linalg.inv(correlation)
    vifs = {}
    for name in dict.fromkeys(term.name for term in terms):
        own = [place for place, term in enumerate(terms) if term.name == name]
        block = np.ix_(own, own)
        vifs[name] = float(np.linalg.det(correlation[block]) * np.linalg.det(inverse[block]))
    return vifs


def _estimate(
    design: Floats,
    outcome: Floats,
    fitted: Fit,
    terms: list[Term],
    column: int,
    vifs: dict[str, float],
) -> Estimate:
    term = terms[column - 1]
    method = FIRTH if fitted.penalised else MAXIMUM_LIKELIHOOD
    return Estimate(term, infer(design, outcome, fitted, column), method, vifs[term.name])


def _cautions(
    estimate: Estimate, terms: list[Term], vifs: dict[str, float], rarer: int, feature: Floats
) -> list[str]:
    notes = []
    if estimate.method == FIRTH:
        notes.append(
            "Separation: the outcome is predicted (almost) perfectly for some or all patients, so "
            "Firth's method is used, with profile penalised-likelihood interval and p."
        )
    if rarer < EVENTS_FOR_EACH_TERM * len(terms):
        notes.append(
            f"Few events: {rarer} in the rarer outcome for {len(terms)} "
            f"term{'s' if len(terms) > 1 else ''}, under {EVENTS_FOR_EACH_TERM} for each."
        )
    if rarer < FOLDS:
        notes.append(f"No AUC: cross-validation needs {FOLDS} patients of each outcome.")
    names = [term.name for term in terms]
    inflated = [
        f"{name} {vif:.1f}" for name, vif in vifs.items() if vif > HIGH_VIF ** names.count(name)
    ]
    if inflated:
        notes.append(f"Collinearity: VIF of {', '.join(inflated)}.")
    if (furthest := np.abs(feature).max()) > OUTLIER_SDS:
        notes.append(f"Outlier: a patient lies {furthest:.0f} SD from the feature's mean.")
    found, extreme = estimate.inference, np.log(EXTREME_ODDS_RATIO)
    if abs(found.estimate) > extreme or found.high - found.low > 2 * extreme:
        notes.append("The odds ratio or its interval is extreme: do not rely on its size.")
    return notes
