"""How well given risks foretell what happened: discrimination, calibration and net benefit.

Whoever is followed to the horizon also stands for those who were lost before it (Graf et al.
1999). That takes loss to follow-up to be unrelated to risk. Standard errors come from each
patient's influence, so that two models are compared on the same patients, and nothing is random.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, expit, logit
from statsmodels.stats.proportion import proportion_confint

from pwavedb.analysis.arrays import Bools, Floats, Ints
from pwavedb.analysis.statistics.effects import Inference, wald
from pwavedb.analysis.statistics.imputation import Pooled
from pwavedb.analysis.statistics.logistic import ordinary_fit
from pwavedb.analysis.statistics.survival import (
    CENSORED,
    COMPETING,
    EVENT,
    against_later,
    chance_of_follow_up,
    fit_cox,
    harrells_c,
)

Scale = tuple[Callable[[float], float], Callable[[float], float], Callable[[float], float]]
# The scale on which an interval is symmetric: the way there, its slope, and the way back.
AS_IT_IS: Scale = (float, lambda value: 1.0, float)
SHARE: Scale = (logit, lambda value: 1 / (value * (1 - value)), expit)
RATIO: Scale = (np.log, lambda value: 1 / value, np.exp)
SCALES = {
    "c_index": SHARE,
    "auc": SHARE,
    "calibration_slope": AS_IT_IS,
    "calibration_intercept": AS_IT_IS,
    "observed": SHARE,
    "expected": SHARE,
    "observed_expected": RATIO,
    "brier": RATIO,
}


@dataclass(frozen=True)
class Estimate:
    """`influence` gives each patient's pull on the value, times their number. It may be NaN."""

    value: float
    influence: Callable[[], Floats]

    def __sub__(self, other: Self) -> "Estimate":
        return Estimate(self.value - other.value, lambda: self.influence() - other.influence())

    @cached_property
    def variance(self) -> float:
        pulls = self.influence()
        return float(pulls @ pulls) / len(pulls) ** 2


@dataclass(frozen=True)
class Course:
    """What became of each patient, and when. A yes or no has the horizon 0, and all times 0."""

    status: Floats
    times: Floats
    horizon: float = 0.0

    def __len__(self) -> int:
        return len(self.status)

    def among(self, chosen: Bools | Ints) -> Self:
        return replace(self, status=self.status[chosen], times=self.times[chosen])

    @property
    def events(self) -> int:
        return int((self.status == EVENT).sum())

    @cached_property
    def cases(self) -> Bools:
        """Who had the event by the horizon."""
        return np.asarray((self.status == EVENT) & (self.times <= self.horizon))

    @cached_property
    def lost(self) -> Bools:
        return np.asarray((self.status == CENSORED) & (self.times < self.horizon))

    @cached_property
    def weights(self) -> Floats:
        return ~self.lost / chance_of_follow_up(self.times.clip(max=self.horizon), self.lost)

    def mean(self, values: Floats | Bools) -> Estimate:
        """Of what is known only at the horizon, as if nobody had been lost."""
        weighted = self.weights * values

        def influence() -> Floats:
            """The weights are estimates too, and that takes some variance away."""
            places = np.unique(self.times.clip(max=self.horizon), return_inverse=True)[1]
            losses, later = np.bincount(places, self.lost), len(self) - np.bincount(places).cumsum()
            ahead = (weighted.sum() - np.bincount(places, weighted).cumsum()) / later.clip(1)
            steps = ahead * losses / (later + losses).clip(1)
            own = self.lost * (ahead - steps)[places] - (steps.cumsum() - steps)[places]
            return np.asarray(weighted - weighted.mean() + own)

        return Estimate(float(weighted.mean()), influence)

    def observed(self) -> Estimate:
        """One minus Kaplan-Meier at the horizon, or with competing events Aalen-Johansen."""
        share = self.mean(self.cases)
        return share if np.isclose(self.weights.mean(), 1) else replace(share, value=np.nan)


def performance(scores: Floats, risks: Floats, course: Course) -> dict[str, Estimate]:
    """`scores` are the log odds, or the log hazard ratios. Without an answer, a value is NaN."""
    observed, expected = course.observed(), Estimate(risks.mean(), lambda: risks - risks.mean())
    ratio = observed.value / expected.value
    found = {
        "c_index": _concordance(scores, course),
        "calibration_slope": _calibration_slope(scores, course),
        "observed": observed,
        "expected": expected,
        "observed_expected": Estimate(
            ratio, lambda: (observed.influence() - ratio * expected.influence()) / expected.value
        ),
        "brier": course.mean((course.cases - risks) ** 2),
    }
    if course.horizon:
        found["auc"] = _area_at_the_horizon(scores, course)
    else:
        found["calibration_intercept"] = _calibration_intercept(scores, course.cases)
    return {name: found[name] for name in SCALES if name in found}


def interval(imputed: Sequence[Estimate], scale: Scale = AS_IT_IS) -> Inference:
    """Of one measure, in each imputed set of data or the only one. NaN stands for no answer."""
    there, slope, back = scale
    values = np.array([each.value for each in imputed])
    with np.errstate(all="ignore"):
        variances = [each.variance * slope(v) ** 2 for each, v in zip(imputed, values, strict=True)]
    if not all(1e-20 < variance < np.inf for variance in variances):
        return Inference(float(values.mean()), np.nan, np.nan, np.nan)
    found = pooled([[there(value)] for value in values], [[[each]] for each in variances]).infer(0)
    estimate, low, high = (float(back(each)) for each in (found.estimate, found.low, found.high))
    return Inference(estimate, low, high, found.p)


class Unimputed(Pooled):
    """The one fit to data in which nothing is missing, with Wald's inference."""

    @property
    def covariance(self) -> Floats:
        return np.asarray(self.covariances[0])

    def of(self, contrasts: Floats) -> "Unimputed":
        return Unimputed(**vars(super().of(contrasts)))

    def infer(self, column: int) -> Inference:
        return wald(self.coefficients[column], np.sqrt(self.covariance[column, column]))

    def wald_p(self) -> float:
        chi_squared = self.coefficients @ np.linalg.solve(self.covariance, self.coefficients)
        return float(chdtrc(len(self.coefficients), chi_squared))


def pooled(estimates: Sequence[object], covariances: Sequence[object]) -> Pooled:
    return (Pooled if len(estimates) > 1 else Unimputed)(np.array(estimates), np.array(covariances))


def _concordance(scores: Floats, course: Course) -> Estimate:
    """Harrell's C. A competing event outlasts every event (Wolbers et al. 2009)."""
    patients = np.where(course.status == COMPETING, np.inf, course.times), course.status == EVENT
    value = harrells_c(*patients, scores)
    value = np.nan if value is None else value

    def influence() -> Floats:
        counts = (
            against_later(*patients, scores) + against_later(*patients, scores, back=True)[::-1]
        )
        pairs, (right, alike, _) = counts.sum(axis=0), counts
        return np.asarray(2 * (right + alike / 2 - value * pairs) / pairs.mean())

    return Estimate(value, influence)


def _area_at_the_horizon(scores: Floats, course: Course) -> Estimate:
    """Those with the event by then against all others, as in Uno et al. 2007."""
    ranks = np.unique(scores.round(10), return_inverse=True)[1]
    cases, others = (np.bincount(ranks, course.weights * w) for w in (course.cases, ~course.cases))
    if not cases.any() or not others.any():
        return Estimate(np.nan, partial(np.full, len(ranks), np.nan))
    below = (others.cumsum() - others / 2) / others.sum()
    above = 1 - (cases.cumsum() - cases / 2) / cases.sum()
    area = float(cases @ below / cases.sum())
    pulls = (below - area)[ranks] / cases.sum(), (above - area)[ranks] / others.sum()
    return Estimate(area, course.mean(len(ranks) * np.where(course.cases, *pulls)).influence)


def _calibration_slope(scores: Floats, course: Course) -> Estimate:
    """The coefficient of the scores in a model of their own kind, with that model's error."""
    unknown = Estimate(np.nan, partial(np.full, len(scores), np.nan))
    if (sd := float(scores.std())) < 1e-10:
        return unknown
    x = (scores - scores.mean()) / sd
    if course.horizon:
        cox = fit_cox(x[:, None], course.times, course.status)
        if not cox.finite.all():
            return unknown
        slope, variance = cox.coefficients[0], cox.covariance[0, 0]
        parts = partial(cox.risk_sets.score_residuals, cox.coefficients)
    else:
        design = np.column_stack([np.ones(len(x)), x])
        if (line := ordinary_fit(design, course.status)) is None:
            return unknown
        slope, variance = line.coefficients[1], line.covariance[1, 1]
        residuals = course.status - expit(design @ line.coefficients)
        parts = partial(np.multiply, design @ line.covariance[1], residuals)
    return Estimate(slope / sd, lambda: _with_variance(parts(), variance / sd**2))


def _calibration_intercept(scores: Floats, cases: Bools) -> Estimate:
    shift = fitting_intercept(scores, cases)
    risks = expit(scores + shift)
    return Estimate(shift, lambda: _with_variance(cases - risks, 1 / (risks @ (1 - risks))))


def _with_variance(parts: Floats, variance: float) -> Floats:
    """With few events, a model's own error is surer than that of the patients' parts in it."""
    return np.asarray(parts * len(parts) * np.sqrt(variance / (parts @ parts)))


def fitting_intercept(scores: Floats, cases: Bools) -> float:
    """What must be added to these log odds, for them to expect as many events as there were."""
    overall = logit(cases.mean())
    limits = overall - scores.max() - 1, overall - scores.min() + 1
    return float(brentq(lambda shift: expit(scores + shift).mean() - cases.mean(), *limits))


def net_benefit(treated: Bools, threshold: float, course: Course) -> Estimate:
    """True positives less false ones at the threshold's odds, per patient (Vickers et al. 2008)."""
    gains = np.zeros(len(course))
    if not treated.any():
        return Estimate(0.0, gains.copy)
    observed = course.among(treated).observed()
    gains[treated] = (observed.value + observed.influence() - threshold) / (1 - threshold)
    return Estimate(float(gains.mean()), lambda: gains - gains.mean())


def observed_with_limits(course: Course) -> tuple[float, float, float]:
    """Wilson's interval, for as many patients without losses as would tell as much."""
    observed = course.observed()
    share, count = float(np.clip(observed.value, 0, 1)), float((~course.lost).sum())
    if np.isnan(share):
        return np.nan, np.nan, np.nan
    if observed.variance > 1e-20:
        count = share * (1 - share) / observed.variance
    low, high = proportion_confint(share * count, count, method="wilson")
    return share, float(low), float(high)
