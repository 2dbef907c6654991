"""One model of several predictors: its equation, its optimism, and the sample that it needs.

The model is logistic, or with a horizon Cox's, or with competing events that of Fine and Gray.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import ceil, exp, log

import numpy as np
from scipy.special import expit, log_expit, logit, xlogy

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.errors import UnmeasurableError
from pwavedb.analysis.statistics import survival
from pwavedb.analysis.statistics.design import KNOT_QUANTILES, Predictor, independent_columns
from pwavedb.analysis.statistics.effects import Z_95, Inference
from pwavedb.analysis.statistics.imputation import Pooled, impute
from pwavedb.analysis.statistics.logistic import ordinary_fit
from pwavedb.analysis.statistics.outcomes import Binary, TimeToEvent
from pwavedb.analysis.statistics.validation import (
    SCALES,
    SHARE,
    Course,
    Estimate,
    fitting_intercept,
    interval,
    performance,
    pooled,
)

# Harrell's quantiles for each number of knots.
KNOTS = {3: (0.1, 0.5, 0.9), 4: KNOT_QUANTILES, 5: (0.05, 0.275, 0.5, 0.725, 0.95)}
# Resamples without a model are the worst ones, so the others would flatter it.
MOST_FAILED = 0.2
# The slope of a model that predicts next to nothing is a ratio of two chance values.
MOST_SPREAD = 1.0
# What Riley et al. 2019 ask for: of the shrinkage factor, Nagelkerke's R², and the overall risk.
LEAST_SHRINKAGE, MOST_R2_OPTIMISM, MOST_RISK_ERROR = 0.9, 0.05, 0.05
SEPARATED = "the predictors foretell the outcome (almost) perfectly for some patients"


@dataclass(frozen=True)
class Term:
    """A predictor in an equation. The first of the `levels` is the reference.

    It has a coefficient for each other level, or for the number and each bend of its spline.
    """

    name: str
    levels: tuple[str, ...] = ()
    knots: tuple[float, ...] = ()
    coefficients: tuple[float, ...] = ()

    @property
    def width(self) -> int:
        return max(len(self.levels or self.knots) - 1, 1)

    def columns(self, values: Floats) -> Floats:
        """A spline is Harrell's restricted cubic one, scaled as in his package rms."""
        if self.levels:
            return np.asarray(values[:, None] == np.arange(1, len(self.levels)), float)
        if not self.knots:
            return values[:, None]
        knots = np.array(self.knots)
        cubes = np.maximum(values[:, None] - knots, 0) ** 3 / np.ptp(knots) ** 2
        share = (knots[-1] - knots[:-2]) / (knots[-1] - knots[-2])
        bends = cubes[:, :-2] - cubes[:, -2:-1] * share + cubes[:, -1:] * (share - 1)
        return np.column_stack([values, bends])


@dataclass(frozen=True)
class Equation:
    """The score is the `intercept` plus each coefficient times its column.

    It is the log odds, or the log hazard ratio against the patient who has the `baseline_risk`.
    """

    terms: tuple[Term, ...]
    intercept: float = 0.0
    baseline_risk: float | None = None

    def scores(self, predictors: Sequence[Predictor]) -> Floats:
        pairs = zip(self.terms, predictors, strict=True)
        parts = (term.columns(each.values) @ term.coefficients for term, each in pairs)
        return np.asarray(self.intercept + sum(parts))

    def risks(self, scores: Floats) -> Floats:
        if self.baseline_risk is None:
            return np.asarray(expit(scores))
        return np.asarray(-np.expm1(np.log1p(-self.baseline_risk) * np.exp(scores.clip(max=300))))

    def performance(self, predictors: Sequence[Predictor], course: Course) -> dict[str, Estimate]:
        scores = self.scores(predictors)
        return performance(scores, self.risks(scores), course)


@dataclass(frozen=True)
class Recipe:
    """Every choice of the modeller. `splines` has the number of knots, by the predictor's name."""

    splines: Mapping[str, int]
    shrink: bool = False


@dataclass(frozen=True)
class Derived:
    """`unshrunk` has the coefficients as they were fitted, and `shrinkage` their factor.

    `chi_squared` is the likelihood ratio against the model without predictors.
    """

    equation: Equation
    unshrunk: Pooled
    chi_squared: float
    shrinkage: float
    p_proportional: Callable[[], float | None]


def completed(
    predictors: Sequence[Predictor], course: Course, count: int, seed: int
) -> list[list[Predictor]]:
    """So many imputed sets of data, or the only one if nothing is missing."""
    if not any(np.isnan(each.values).any() for each in predictors):
        return [list(predictors)]
    happened = (course.status == survival.EVENT).astype(float)
    known = [
        *(TimeToEvent(course.times, happened) if course.horizon else Binary(happened)).predictors
    ]
    if (rivals := course.status == survival.COMPETING).any():
        known += TimeToEvent(course.times, rivals.astype(float)).predictors
    return list(impute(predictors, known, count, seed))


def derive(imputed: Sequence[Sequence[Predictor]], course: Course, recipe: Recipe) -> Derived:
    """Place the knots, fit, shrink, and then fit the intercept or baseline to what is left."""
    terms = [_term(own, recipe) for own in zip(*imputed, strict=True)]
    matrices = [
        np.hstack([term.columns(each.values) for term, each in zip(terms, own, strict=True)])
        for own in imputed
    ]
    names = [term.name for term in terms for _ in range(term.width)]
    slopes, covariances, ratios, tests = zip(
        *(_fit(matrix, names, course) for matrix in matrices), strict=True
    )
    found, size = pooled(slopes, covariances), len(names)
    # Imputed values add to the likelihood ratio, although they tell nothing new.
    inflation = np.trace(np.linalg.solve(np.mean(covariances, axis=0), found.covariance)) / size
    chi_squared = max(float((np.mean(ratios) - size * (inflation - 1)) / inflation), 0.0)
    shrinkage = heuristic_shrinkage(chi_squared, size) if recipe.shrink else 1.0
    if shrinkage <= 0:
        raise UnmeasurableError("it predicts no better than chance, so shrinkage leaves nothing")
    coefficients = shrinkage * found.coefficients
    own = np.split(coefficients, np.cumsum([term.width for term in terms]))
    terms = [replace(t, coefficients=tuple(c.tolist())) for t, c in zip(terms, own, strict=False)]
    scores = np.array([matrix @ coefficients for matrix in matrices])
    return Derived(_levelled(terms, scores, course), found, chi_squared, shrinkage, tests[0])


def heuristic_shrinkage(chi_squared: float, size: int) -> float:
    """That of van Houwelingen and le Cessie 1990."""
    return max(1 - size / chi_squared, 0.0) if chi_squared else 0.0


def _term(imputed: Sequence[Predictor], recipe: Recipe) -> Term:
    name = imputed[0].name
    if name not in recipe.splines:
        return Term(name, imputed[0].levels)
    knots = np.mean([np.quantile(own.values, KNOTS[recipe.splines[name]]) for own in imputed], 0)
    if np.diff(knots).min() <= 0:
        raise UnmeasurableError(f"too many values of {name} are equal for {len(knots)} knots")
    # These digits are all printed.
    return Term(name, knots=tuple(float(f"{knot:.8g}") for knot in knots))


def _fit(
    matrix: Floats, names: Sequence[str], course: Course
) -> tuple[Floats, Floats, float, Callable[[], float | None]]:
    """Return the coefficients, their covariance, the likelihood ratio, and the test of hazards."""
    # A constant column must become exactly 0.
    centred = np.asfortranarray(matrix - matrix[0])
    centred -= centred.mean(axis=0)
    if not (independent := independent_columns(centred)).all():
        raise UnmeasurableError(
            f"{names[int(independent.argmin())]} follows from the other predictors"
        )
    # A spline's columns are nearly collinear, and would pass for a likelihood without a peak.
    basis = np.linalg.inv(np.linalg.cholesky(centred.T @ centred / len(matrix))).T
    if course.horizon:
        cox = survival.fit_cox(centred @ basis, course.times, course.status)
        if not cox.finite.all():
            raise UnmeasurableError(SEPARATED)
        slopes, covariance, ratio = cox.coefficients, cox.covariance, cox.chi_squared
    else:
        design = np.column_stack([np.ones(len(matrix)), centred @ basis])
        if (found := ordinary_fit(design, course.status)) is None:
            raise UnmeasurableError(SEPARATED)
        height = log_expit((2 * course.status - 1) * (design @ found.coefficients)).sum()
        slopes, covariance = found.coefficients[1:], found.covariance[1:, 1:]
        ratio = 2 * (height - _null_height(course))

    def test() -> float | None:
        plain = course.horizon and survival.COMPETING not in course.status
        return survival.proportional_hazards_p(cox, len(names)) if plain else None

    return basis @ slopes, basis @ covariance @ basis.T, ratio, test


def _null_height(course: Course) -> float:
    """The log likelihood without predictors; with times, that of Riley et al. 2019."""
    events, others, patients = course.events, len(course) - course.events, len(course)
    rest = -events if course.horizon else xlogy(others, others / patients)
    return float(xlogy(events, events / patients) + rest)


def _levelled(terms: Sequence[Term], scores: Floats, course: Course) -> Equation:
    """`scores` has a row for each imputed set of data."""
    if not course.horizon:
        cases = np.tile(course.cases, len(scores))
        return Equation(tuple(terms), fitting_intercept(scores.ravel(), cases))
    hazards = [
        survival.baseline_hazard(own, course.times, course.status, course.horizon)
        for own in scores - scores.mean()
    ]
    return Equation(tuple(terms), -float(scores.mean()), float(-np.expm1(-np.mean(hazards))))


@dataclass(frozen=True)
class Correction:
    """`corrected` lacks what the resamples could not tell. `failed` of them had no model."""

    apparent: dict[str, Inference]
    corrected: dict[str, Inference]
    failed: int


def correct_for_optimism(
    predictors: Sequence[Predictor],
    imputed: Sequence[Sequence[Predictor]],
    course: Course,
    recipe: Recipe,
    equation: Equation,
    resamples: int,
    seed: int,
) -> Correction:
    """The bootstrap of Harrell et al. 1996, with the shifted intervals of Noma et al. 2021.

    Each resample is imputed, given knots, fitted and shrunk anew. Departure: ratios are corrected
    by a factor. That is the same for a slope that is 1 at first, and also right after shrinkage.
    """
    random, trained, tested = np.random.default_rng(seed), [], []
    for number in range(resamples):
        drawn = random.integers(len(course), size=len(course))
        own, theirs = [replace(p, values=p.values[drawn]) for p in predictors], course.among(drawn)
        with suppress(UnmeasurableError):
            if not 0 < theirs.cases.sum() < len(theirs):
                continue
            # A model would also be praised for fitting the chance in its own imputed values.
            sets = completed(own, theirs, 2, seed + 1 + number)
            model = derive(sets[:1], theirs, recipe).equation
            trained.append(_values(model.performance(sets[-1], theirs)))
            tested.append(_values(model.performance(imputed[number % len(imputed)], course)))
    measured = [equation.performance(own, course) for own in imputed]
    apparent = {
        name: interval([own[name] for own in measured], SCALES[name])
        for name in measured[0]
        if name not in ("observed", "expected")
    }
    corrected = {}
    for name, found in apparent.items():
        before, after = (np.array([own[name] for own in each]) for each in (trained, tested))
        if better := _corrected(name, found, before, after, (1 - MOST_FAILED) * resamples):
            corrected[name] = better
    return Correction(apparent, corrected, resamples - len(trained))


def _corrected(
    measure: str, apparent: Inference, trained: Floats, tested: Floats, least: float
) -> Inference | None:
    with np.errstate(all="ignore"):
        ratios = tested / trained
        special = {"calibration_slope": ratios, "observed_expected": np.log(ratios)}
    changes = special.get(measure, tested - trained)
    changes = changes[np.isfinite(changes)]
    if len(changes) <= least or changes.std() > MOST_SPREAD:
        return None
    found = np.array([apparent.estimate, apparent.low, apparent.high])
    if measure == "calibration_slope":
        changes = apparent.estimate * (changes - 1)
    elif measure == "observed_expected":
        found = np.log(found)
    elif SCALES[measure] is SHARE:
        # A share is less sure nearer a half, so its limits move on the scale of log odds.
        moved = logit(found[0] + changes.mean()) - logit(found[0])
        found[1:] = expit(logit(found[1:]) + moved) - changes.mean()
    # The mean of the resamples has an error of its own.
    error = changes.std() / np.sqrt(len(changes))
    radii = np.hypot(found[1:] - found[0], Z_95 * error) * [-1, 1]
    found = found[0] + changes.mean() + np.append(0, radii)
    estimate, low, high = (np.exp(found) if measure == "observed_expected" else found).tolist()
    return Inference(estimate, low, high, np.nan)


def _values(measures: Mapping[str, Estimate]) -> dict[str, float]:
    return {name: each.value for name, each in measures.items()}


def adjusted_r_squared(derived: Derived, course: Course) -> float:
    """That of Cox and Snell, less its optimism."""
    size = len(derived.unshrunk.coefficients)
    apparent = 1 - exp(-derived.chi_squared / len(course))
    return heuristic_shrinkage(derived.chi_squared, size) * apparent


def patients_needed(size: int, r_squared: float, course: Course) -> list[int | None]:
    """By each criterion of Riley et al. 2019, for `size` coefficients and outcomes like these.

    None is enough where nothing is explained. Departure: with times, the precision of the overall
    risk is that of its Kaplan-Meier estimate, and not of a constant rate.
    """
    highest = 1 - exp(2 * _null_height(course) / len(course))
    r_squared = min(r_squared, highest)
    needed = [
        ceil(size / ((factor - 1) * log(1 - r_squared / factor))) if r_squared > 0 else None
        for factor in (LEAST_SHRINKAGE, r_squared / (r_squared + MOST_R2_OPTIMISM * highest))
    ]
    return [*needed, ceil(len(course) * course.observed().variance * (Z_95 / MOST_RISK_ERROR) ** 2)]


def calibration_curve(scores: Floats, course: Course, at: Floats) -> Floats:
    """The risk that was seen at these scores, from a spline of them (Austin et al. 2020)."""
    equation = derive([[Predictor("score", scores)]], course, Recipe({"score": 3})).equation
    return equation.risks(equation.scores([Predictor("score", at)]))
