"""One model of a feature, unadjusted and adjusted, whatever the kind of outcome."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean, median
from typing import Any, Self

import numpy as np
from scipy.special import chdtrc, fdtrc, stdtrit

from pwavedb.analysis.arrays import Bools, Floats
from pwavedb.analysis.errors import UnmeasurableError
from pwavedb.analysis.statistics.design import (
    Design,
    Form,
    Predictor,
    Term,
    build_design,
    build_designs,
    with_absent_level,
)
from pwavedb.analysis.statistics.effects import ALPHA, LEAST_PATIENTS, Inference
from pwavedb.analysis.statistics.imputation import Pooled, impute

# Common rules of thumb.
HIGH_VIF = 5
OUTLIER_SDS = 6
CURVE_POINTS = 100
FIRTH = "Firth"
# Cross-validation is costly, and an AUC differs little between imputations.
DIAGNOSED_IMPUTATIONS = 5


@dataclass(frozen=True)
class Fitted:
    """`infer` gives a column's interval and p, or None for one of the `infinite`.

    `freedom` is set where the tests are t and F, and `pooled` where values were imputed.
    """

    coefficients: Floats
    covariance: Floats
    method: str
    infer: Callable[[int], Inference | None]
    freedom: int | None = None
    detail: Any = None
    infinite: frozenset[int] = frozenset()
    pooled: Pooled | None = None


@dataclass(frozen=True)
class Outcome(ABC):
    """Each of its fields has a value for each patient. `values` is NaN where it is unknown."""

    values: Floats

    @property
    def known(self) -> Bools:
        return ~np.isnan(self.values)

    @property
    def events(self) -> int | None:
        return None

    @property
    def size(self) -> int:
        """Less a model's columns, this is its degrees of freedom."""
        return len(self.values)

    @property
    def predictors(self) -> list[Floats]:
        """The columns in which it helps to impute other values."""
        return [self.values]

    def among(self, chosen: Bools) -> Self:
        return replace(self, **{name: own[chosen] for name, own in vars(self).items()})

    def supports(self, level: Bools) -> bool:
        """Whether these patients are enough to be held against the others."""
        return bool(level.sum() >= LEAST_PATIENTS)

    @abstractmethod
    def obstacle(self) -> str | None:
        """Why no model can be fitted to it."""

    @abstractmethod
    def fit(self, matrix: Floats) -> Fitted: ...

    @abstractmethod
    def diagnose(self, design: Design, fitted: Fitted) -> dict[str, Any]: ...

    @abstractmethod
    def cautions(self, design: Design, fitted: Fitted, found: dict[str, Any]) -> list[str]:
        """What a reader must know of a fit, and of what `diagnose` has `found`."""

    def diagnose_imputed(
        self, designs: Sequence[Design], fits: Sequence[Fitted], pooled: Pooled
    ) -> dict[str, Any]:
        """The mean of each figure and the median of each p. Patients' values are the first's."""
        each = list(map(self.diagnose, designs[:DIAGNOSED_IMPUTATIONS], fits))
        found = dict(each[0])
        for name in (name for name, value in each[0].items() if isinstance(value, float)):
            values = [own[name] for own in each]
            middle = median if name.startswith("p_") else fmean
            found[name] = None if None in values else middle(values)
        return found


@dataclass(frozen=True)
class Estimate:
    """A term's effect, a ratio as its logarithm. For several columns, `vif` is generalised.

    `patients` are those of the term's subgroup or else of the model, and `sides` those of its
    level and its reference. With imputation, `complete` is the complete cases' estimate, and
    `missing_share` the share of the variance that is due to missing values.
    """

    term: Term
    inference: Inference | None
    method: str | None
    vif: float
    patients: Outcome
    sides: tuple[Outcome, ...]
    missing_share: float | None = None
    complete: "Estimate | None" = None


@dataclass(frozen=True)
class Model:
    """`estimates` and `unadjusted` are the feature's. Where any is lacking, `notes` says why.

    `curve` has a spline's values, effects against the median, and lower and upper limits.
    With imputation, `complete` is the model of the complete cases.
    """

    cases: Bools
    events: int | None
    notes: list[str]
    estimates: list[Estimate] = field(default_factory=list)
    unadjusted: list[Estimate] = field(default_factory=list)
    adjusters: list[Term] = field(default_factory=list)
    adjuster_estimates: list[Estimate] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    curve: Floats | None = None
    complete: "Model | None" = None

    @property
    def n(self) -> int:
        return int(self.cases.sum())

    @property
    def imputed(self) -> int:
        """How many patients have an imputed value."""
        return self.n - (self.complete or self).n

    @property
    def is_fitted(self) -> bool:
        return any(each.inference for each in self.estimates)


@dataclass(frozen=True)
class Imputing:
    """So many imputations. Beside the model's own outcome, the `rivals` of its event predict."""

    count: int
    rivals: Sequence[Outcome] = ()


def fit_model(
    outcome: Outcome,
    feature: Predictor,
    adjusters: Sequence[Predictor],
    form: Form = Form(),  # noqa: B008
    *,
    all_terms: bool = False,
    imputing: Imputing | None = None,
) -> Model:
    """Fit on complete cases, or with `imputing` also on those whose gaps are imputable."""
    given = [feature, *adjusters]
    complete = _fit(outcome, [replace(each, imputable=None) for each in given], form, all_terms)
    if imputing is None:
        return complete
    model = replace(complete, notes=list(complete.notes))
    if (_cases(outcome, given, form) != complete.cases).any():
        # Both models hold each level against the same one.
        terms = [*complete.adjusters, *(each.term for each in complete.estimates)]
        references = {term.name: term.reference for term in terms}
        given = [replace(p, reference=p.reference or references.get(p.name)) for p in given]
        model = _fit(outcome, given, form, all_terms, imputing)
    # Each model has its own tertiles and quartiles, and names its terms after them.
    by_place = not feature.levels and form.modifier is None
    own = model.estimates or [
        replace(each, inference=None, method=None, patients=outcome.among(model.cases), sides=())
        for each in complete.estimates
    ]
    return replace(
        model,
        estimates=_beside(own, complete.estimates, by_place=by_place),
        unadjusted=model.unadjusted or own,
        adjuster_estimates=_beside(model.adjuster_estimates, complete.adjuster_estimates),
        complete=complete,
    )


def _beside(own: list[Estimate], others: list[Estimate], by_place: bool = False) -> list[Estimate]:
    by_words = {each.term.words: each for each in others}
    if by_place and len(own) == len(others):
        by_words = {each.term.words: other for each, other in zip(own, others, strict=True)}
    return [replace(each, complete=by_words.get(each.term.words)) for each in own]


def _cases(outcome: Outcome, predictors: Sequence[Predictor], form: Form) -> Bools:
    needed = [*predictors, *filter(None, [form.modifier])]
    return np.asarray(outcome.known & np.all([each.available for each in needed], axis=0))


def _fit(
    outcome: Outcome,
    predictors: Sequence[Predictor],
    form: Form,
    all_terms: bool,
    imputing: Imputing | None = None,
) -> Model:
    """The first predictor is the feature. The same cases are also fitted without the others."""
    cases = _cases(outcome, predictors, form)
    outcome, observed = outcome.among(cases), [each.among(cases) for each in predictors]
    form = replace(form, modifier=form.modifier and form.modifier.among(cases))
    unfitted = Model(cases, outcome.events, [])
    try:
        if obstacle := outcome.obstacle() if cases.any() else "no complete cases":
            raise UnmeasurableError(obstacle)
        feature = observed[0] = with_absent_level(observed[0], form)
        completions, has_gaps = [observed], np.isnan(feature.values).any()
        if imputing:
            outcomes = [outcome, *(each.among(cases) for each in imputing.rivals)]
            known = [column for each in outcomes for column in each.predictors]
            if not has_gaps and not form.is_plain:
                # What the imputations do not know of, they pull towards no effect.
                known += list(build_design(feature, [], form).matrix.T[1:])
            completions = list(impute(observed, known, imputing.count))
        designs = build_designs(completions, observed, form)
        design, fits = designs[0], [outcome.fit(each.matrix) for each in designs]
        notes, fitted = design.notes, _pooled(outcome, fits)
        unfitted.notes.extend(notes)
        estimates = unadjusted = _estimates(outcome, design, fitted, design.own_columns)
        shown = design.terms if all_terms else design.terms[-design.own :]
        scarce = [term for term in shown if not _has_enough(outcome, term)]
        if not any(each.inference for each in estimates):
            unfitted = replace(unfitted, estimates=estimates, unadjusted=estimates)
            raise UnmeasurableError(
                "a level or subgroup has too few patients or events"
                if estimates[0].term in scarce
                else "the estimate does not converge, as a group has no events or the feature "
                "alone decides who has one"
            )
        notes += [f"No estimate for {term.words}: too few patients or events." for term in scarce]
        features = [own[:1] for own in completions[: None if has_gaps else 1]]
        if len((alone := build_designs(features, [feature], form))[0].terms) < len(design.terms):
            simple = _pooled(outcome, [outcome.fit(each.matrix) for each in alone])
            unadjusted = _estimates(outcome, alone[0], simple, alone[0].own_columns)
        adjusting = range(1, design.own_columns[0] if all_terms else 0)
        others = _estimates(outcome, design, fitted, adjusting)
        diagnostics = (
            outcome.diagnose_imputed(designs, fits, fitted.pooled)
            if fitted.pooled
            else outcome.diagnose(design, fitted)
        )
        notes += outcome.cautions(design, fitted, diagnostics)
        if all(each.inference for each in estimates):
            diagnostics |= _joint_tests(design, fitted)
    except (UnmeasurableError, np.linalg.LinAlgError) as error:
        cause = error if isinstance(error, UnmeasurableError) else "the estimates do not converge"
        unfitted.notes.append(f"Not fitted: {cause}.")
        return unfitted
    notes += _cautions(design, feature, [*estimates, *others])
    curve = _curve(design, fitted, feature.values)
    terms = design.terms[: -design.own]
    return Model(
        cases, outcome.events, notes, estimates, unadjusted, terms, others, diagnostics, curve
    )


def _pooled(outcome: Outcome, fits: Sequence[Fitted]) -> Fitted:
    """A column has an estimate only if it has one in every imputation."""
    if len(fits) == 1:
        return fits[0]
    pooled = Pooled(
        np.array([each.coefficients for each in fits]),
        np.array([each.covariance for each in fits]),
        max(outcome.size - len(fits[0].coefficients), 1),
    )
    infinite = frozenset().union(*(each.infinite for each in fits))
    method = next((each.method for each in fits if each.method == FIRTH), fits[0].method)

    def infer(column: int) -> Inference | None:
        return None if column in infinite else pooled.infer(column)

    return Fitted(
        pooled.coefficients, pooled.covariance, method, infer, infinite=infinite, pooled=pooled
    )


def _estimates(outcome: Outcome, design: Design, fitted: Fitted, columns: range) -> list[Estimate]:
    """A spline has one estimate, of one contrast. Its p is that of the whole curve."""
    vifs, estimates = _variance_inflation(design), []
    for column in columns:
        if (term := design.terms[column - 1]).bend:
            continue
        found = fitted.infer(column) if _has_enough(outcome, term) else None
        if found and design.basis and column in design.own_columns:
            found = replace(found, p=_joint_tests(design, fitted)["p_overall"])
        scaled, method = (found.times(term.scale), fitted.method) if found else (None, None)
        patients = outcome if term.members is None else outcome.among(term.members)
        sides = tuple(map(outcome.among, term.sides))
        share = fitted.pooled.missing_share(column) if found and fitted.pooled else None
        estimates.append(Estimate(term, scaled, method, vifs[term.name], patients, sides, share))
    return estimates


def _has_enough(outcome: Outcome, term: Term) -> bool:
    if term.members is None:
        return all(map(outcome.supports, term.sides))
    subgroup = outcome.among(term.members)
    sides = (subgroup.supports(side[term.members]) for side in term.sides)
    return len(subgroup.values) >= LEAST_PATIENTS and not subgroup.obstacle() and all(sides)


def _joint_tests(design: Design, fitted: Fitted) -> dict[str, float]:
    """Wald tests of all the feature's columns, of a spline's bends, and of equal subgroups."""
    own = np.eye(len(fitted.coefficients))[design.own_columns]
    contrasts = {"p_overall": own} if design.own > 1 else {}
    if design.basis:
        contrasts["p_nonlinear"] = own[1:]
    if design.terms[-1].subgroup:
        contrasts["p_interaction"] = own[1:] - own[0]
    if fitted.pooled:
        return {name: fitted.pooled.of(rows).wald_p() for name, rows in contrasts.items()}
    tests = {}
    for name, rows in contrasts.items():
        effects, count = rows @ fitted.coefficients, len(rows)
        wald = effects @ np.linalg.solve(rows @ fitted.covariance @ rows.T, effects)
        p = fdtrc(count, fitted.freedom, wald / count) if fitted.freedom else chdtrc(count, wald)
        tests[name] = float(p)
    return tests


def _curve(design: Design, fitted: Fitted, values: Floats) -> Floats | None:
    if design.basis is None:
        return None
    low, middle, high = np.quantile(values, [0.02, 0.5, 0.98])
    grid, own = np.linspace(low, high, CURVE_POINTS), list(design.own_columns)
    rows = design.basis(grid) - design.basis(np.array([middle]))
    effects = rows @ fitted.coefficients[own]
    errors = np.sqrt(np.vecdot(rows @ fitted.covariance[np.ix_(own, own)], rows))
    freedom = min(map(fitted.pooled.freedom, own)) if fitted.pooled else np.inf
    radii = stdtrit(freedom, 1 - ALPHA / 2) * errors
    return np.array([grid, effects, effects - radii, effects + radii])


def _variance_inflation(design: Design) -> dict[str, float]:
    """Return each variable's VIF, generalised over its columns as by Fox and Monette 1992."""
    correlation = np.atleast_2d(np.corrcoef(design.matrix[:, 1:], rowvar=False))
    inverse = np.linalg.inv(correlation)
    vifs = {}
    for name in dict.fromkeys(term.name for term in design.terms):
        own = [place for place, term in enumerate(design.terms) if term.name == name]
        block = np.ix_(own, own)
        vifs[name] = float(np.linalg.det(correlation[block]) * np.linalg.det(inverse[block]))
    return vifs


def _cautions(design: Design, feature: Predictor, shown: list[Estimate]) -> list[str]:
    """Adjusters that are collinear only with each other do the feature's estimate no harm."""
    notes, names = [], [term.name for term in design.terms]
    inflated = dict.fromkeys(
        f"{e.term.name} {e.vif:.1f}" for e in shown if e.vif > HIGH_VIF ** names.count(e.term.name)
    )
    if inflated:
        notes.append(f"Collinearity: VIF of {', '.join(inflated)}.")
    values = feature.values[~np.isnan(feature.values)]
    furthest = np.abs(values - values.mean()).max() / values.std(ddof=1)
    if furthest > OUTLIER_SDS and (design.terms[-1].sd or design.basis):
        notes.append(f"Outlier: a patient lies {furthest:.0f} SD from the feature's mean.")
    return notes
