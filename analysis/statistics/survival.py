"""Time to an event: curves, the log-rank test, and Cox's model with Efron's handling of ties.

SciPy maximises Cox's likelihood. It is written out here as sums over arrays, because statsmodels
loops over the event times, and needs seconds for each model of 10,000 patients.
"""

import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtrc
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight, survdiff

from pwavedb.analysis.arrays import Bools, Floats, Ints
from pwavedb.analysis.statistics.effects import LEAST_EVENTS, LEAST_PATIENTS, Z_95

CENSORED, EVENT, COMPETING = 0, 1, 2
# Pocock et al. 2002 end a curve where about a tenth are still followed. A small group needs more.
SHARE_AT_RISK, PATIENTS_AT_RISK = 0.1, 10
# The columns are standardised or 0 and 1. A larger error than this means a likelihood without peak.
DIVERGING_ERROR = 10.0


@dataclass(frozen=True)
class Curve:
    """Steps of the share that has had the event, from time 0, with pointwise 95 % limits."""

    times: Floats
    share: Floats
    low: Floats
    high: Floats
    end: float

    def at(self, time: float) -> tuple[float | None, ...]:
        """The share and its limits."""
        step = np.searchsorted(self.times, time, "right") - 1
        values = (float(each[step]) for each in (self.share, self.low, self.high))
        return tuple(None if np.isnan(value) else value for value in values)

    def median(self) -> tuple[float | None, ...]:
        """When half have had the event, and the limits. A level at one half gives its middle."""
        medians: list[float | None] = []
        for share in (self.share, self.high, self.low):
            reached, passed = (self.times[share > 0.5 + margin] for margin in (-1e-9, 1e-9))
            after = passed[0] if len(passed) else self.end
            medians.append(float(reached[0] + after) / 2 if len(reached) else None)
        return tuple(medians)


def incidence(times: Floats, status: Floats) -> Curve:
    """One minus Kaplan-Meier, or with competing events Aalen-Johansen. Limits are log-log."""
    steps = share = error = np.empty(0)
    competing = bool((status == COMPETING).any())
    with warnings.catch_warnings(action="ignore"):
        if (status == EVENT).any() and competing:
            found = CumIncidenceRight(times, status.astype(int))
            steps, share, error = found.times, found.cinc[0], found.cinc_se[0]
        elif (status == EVENT).any():
            found = SurvfuncRight(times, status == EVENT)
            steps, share, error = found.surv_times, 1 - found.surv_prob, found.surv_prob_se
        base = share if competing else 1 - share
        power = np.exp(Z_95 * error / (base * np.log(base)))
        limits = base ** (1 / power), base**power
    low, high = limits if competing else (1 - limits[1], 1 - limits[0])
    low, high = (np.where(share > 0, limit, np.nan) for limit in (low, high))
    low, high = np.append(np.nan, low), np.append(np.nan, high)
    return Curve(np.append(0.0, steps), np.append(0.0, share), low, high, float(times.max()))


def known_until(times: Floats, status: Floats, at_risk: int = LEAST_PATIENTS) -> float:
    """The last time with so many at risk. Up to the first censoring, a share is simply counted."""
    if len(times) < LEAST_PATIENTS:
        return -np.inf
    return float(max(np.sort(times)[-at_risk], times[status == CENSORED].min(initial=np.inf)))


def well_known_until(times: Floats, status: Floats) -> float:
    """The last time at which a curve is fit to be quoted."""
    at_risk = min(max(PATIENTS_AT_RISK, np.ceil(SHARE_AT_RISK * len(times))), len(times) // 2)
    return known_until(times, status, max(int(at_risk), LEAST_PATIENTS))


def can_be_compared(group: Bools, happened: Bools) -> bool:
    """Few events are enough only where, by its size, the group should have had more."""
    observed, expected = happened[group].sum(), happened.mean() * group.sum()
    return bool(group.sum() >= LEAST_PATIENTS and max(observed, expected) >= LEAST_EVENTS)


def log_rank_p(times: Floats, status: Floats, groups: Ints) -> float | None:
    """A competing event ends the time at risk, so this compares cause-specific hazards."""
    if not all(can_be_compared(groups == own, status == EVENT) for own in np.unique(groups)):
        return None
    first = times[status == EVENT].min(initial=np.inf)
    seen = np.isin(groups, groups[times >= first])
    if len(np.unique(groups[seen])) < 2:
        return None
    try:
        return float(survdiff(times[seen], status[seen] == EVENT, groups[seen])[1])
    except np.linalg.LinAlgError:
        return None


def median_follow_up(times: Floats, status: Floats) -> float | None:
    """By the reverse Kaplan-Meier method of Schemper and Smith 1996."""
    return incidence(times, (status == CENSORED).astype(float)).median()[0]


def chance_of_follow_up(times: Floats, lost: Bools) -> Floats:
    """By reverse Kaplan-Meier, just before each patient's time. Events go first in a tie."""
    _, places, counts = np.unique(times, return_inverse=True, return_counts=True)
    losses, later = np.bincount(places, lost), len(times) - counts.cumsum()
    return np.asarray(np.append(1.0, np.cumprod(1 - losses / (later + losses).clip(1)))[places])


class _RiskSets:
    """Patients from the longest time to the shortest, so that each risk set is a leading part.

    Whoever had a competing event stays in the later sets, as far as they would still have been
    followed. That is the model of Fine and Gray 1999, in the form of Geskus 2011.
    """

    def __init__(self, matrix: Floats, times: Floats, status: Floats | Bools) -> None:
        self.order = order = np.argsort(-times, kind="stable")
        # The sums run down the columns.
        self.x, self.times = np.asfortranarray(matrix[order]), times[order]
        self.x -= self.x.mean(axis=0)
        self.events = np.flatnonzero(status[order] == EVENT)
        own = -self.times[self.events]
        self.at_risk = np.searchsorted(-self.times, own, "right")
        self.first_tied, self.after_tied = (np.searchsorted(own, own, s) for s in ("left", "right"))
        self.tied = self.after_tied - self.first_tied
        self.fraction = (np.arange(len(own)) - self.first_tied) / self.tied
        self._firsts, self._ties = np.unique(self.first_tied, return_inverse=True)
        self._followed = chance_of_follow_up(times, status == CENSORED)[order]
        self._rivals = np.flatnonzero(status[order] == COMPETING)

    def _over_ties(self, values: Floats) -> Floats:
        return np.asarray(np.add.reduceat(values, self._firsts, axis=0)[self._ties])

    def _over_patients(self, values: Floats) -> Floats:
        """For each event, the sums of these columns over its risk set."""
        sums: Floats = np.cumsum(values, axis=0)[self.at_risk - 1]
        if self.fraction.any():
            sums -= self.fraction[:, None] * self._over_ties(values[self.events])
        if not len(self._rivals):
            return sums
        staying = values[self._rivals] / self._followed[self._rivals, None]
        earlier = np.pad(staying, ((0, 1), (0, 0)))[::-1].cumsum(axis=0)[::-1]
        earlier = earlier[np.searchsorted(self._rivals, self.at_risk)]
        return np.asarray(sums + self._followed[self.events, None] * earlier)

    def _over_events(self, values: Floats) -> Floats:
        """For each patient, the sum over the events at which they were at risk."""
        sums = np.bincount(self.at_risk - 1, values, len(self.x))[::-1].cumsum()[::-1]
        sums[self.events] -= self._over_ties(self.fraction * values)
        later = np.append(0.0, np.cumsum(values * self._followed[self.events]))
        later = later[np.searchsorted(self.at_risk, self._rivals, "right")]
        sums[self._rivals] += later / self._followed[self._rivals]
        return np.asarray(sums, float)

    def _weighed(self, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        """Each patient's share of the hazard; and for each event their sum and the mean columns."""
        predictor = self.x @ coefficients
        risk = np.exp((predictor - predictor.max()).clip(-300))
        sums = self._over_patients(np.vstack([risk, risk * self.x.T]).T)
        return risk, sums[:, 0], sums[:, 1:] / sums[:, :1]

    def at(self, coefficients: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
        """The log likelihood, and the score and information with a weight for each event."""
        risk, totals, means = self._weighed(coefficients)
        exposure = self._over_events(weights / totals)
        information = (self.x.T * (risk * exposure)) @ self.x - (means.T * weights) @ means
        height = float(np.log(risk[self.events] / totals).sum())
        return height, weights @ (self.x[self.events] - means), information

    def score_residuals(self, coefficients: Floats) -> Floats:
        """Each patient's part in the first column's score, in the order that they were given."""
        risk, totals, means = self._weighed(coefficients)
        x, mean = self.x[:, 0], means[:, 0]
        parts = risk * (self._over_events(mean / totals) - x * self._over_events(1 / totals))
        parts[self.events] += x[self.events] - self._over_ties(mean) / self.tied
        return np.asarray(parts[np.argsort(self.order)])

    def mean_hazard(self, horizon: float) -> float:
        """The cumulative hazard at the mean of the only column, whose coefficient is 1."""
        totals = self._over_patients(np.exp(self.x))[:, 0]
        return float((1 / totals)[self.times[self.events] <= horizon].sum())

    def share_failed(self) -> Floats:
        """One minus the Kaplan-Meier estimate just before each event."""
        steps = np.log1p(
            -1 / (self.at_risk - np.arange(len(self.events)) + self.first_tied + 1e-12)
        )
        return np.asarray(-np.expm1(np.append(steps[::-1].cumsum()[::-1], 0)[self.after_tied]))


@dataclass(frozen=True)
class CoxFit:
    """The coefficients are log hazard ratios. One that is not `finite` has no estimate."""

    coefficients: Floats
    covariance: Floats
    finite: Bools
    risk_sets: _RiskSets
    # Against the model without predictors.
    chi_squared: float


def fit_cox(matrix: Floats, times: Floats, status: Floats | Bools) -> CoxFit:
    """Where a `status` is COMPETING, the hazards are those of the subdistribution."""
    sets = _RiskSets(matrix, times, status)
    ones, zeros = np.ones(len(sets.events)), np.zeros(matrix.shape[1])

    @cache
    def at(*coefficients: float) -> tuple[float, Floats, Floats]:
        return sets.at(np.array(coefficients), ones)

    found = minimize(  # type: ignore[call-overload]
        lambda coefficients: (-at(*coefficients)[0], -at(*coefficients)[1]),
        zeros,
        jac=True,
        hess=lambda coefficients: at(*coefficients)[2],
        method="trust-exact",
        options={"gtol": 1e-5, "maxiter": 60},
    )
    height, score, information = at(*found.x)
    covariance = np.linalg.inv(information + 1e-10 * np.eye(len(score)))
    variances = covariance.diagonal()
    finite = (variances > 0) & (variances < DIVERGING_ERROR**2) & (abs(covariance @ score) < 1e-3)
    return CoxFit(found.x, covariance, finite, sets, 2 * (height - at(*zeros)[0]))


def baseline_hazard(scores: Floats, times: Floats, status: Floats, horizon: float) -> float:
    """The cumulative hazard by then at a score of 0. The scores are given log hazard ratios."""
    sets = _RiskSets(scores[:, None], times, status)
    return sets.mean_hazard(horizon) * float(np.exp(-scores.mean()))


def proportional_hazards_p(found: CoxFit, last: int) -> float | None:
    """Score test of whether the `last` columns' effects change with time, as in R's cox.zph."""
    course = found.risk_sets.share_failed()
    course -= course.mean()
    if not found.finite[-last:].all() or np.ptp(course) == 0:
        return None
    (_, score, mixed), (_, _, own) = (
        found.risk_sets.at(found.coefficients, course**power) for power in (1, 2)
    )
    information = (own - mixed @ found.covariance @ mixed)[-last:, -last:]
    return float(chdtrc(last, score[-last:] @ np.linalg.pinv(information) @ score[-last:]))


def harrells_c(times: Floats, happened: Bools, scores: Floats) -> float | None:
    """Of the pairs whose order is known, the share in which the higher score fails first."""
    lower, alike, higher = against_later(times, happened, scores).sum(axis=1)
    return float((lower + alike / 2) / pairs) if (pairs := lower + alike + higher) else None


def against_later(times: Floats, happened: Bools, scores: Floats, *, back: bool = False) -> Ints:
    """For each event, how many of the patients who outlast it score lower, alike and higher.

    `back` counts for each patient the events that they outlast. Events at one time are no pair, and
    whoever is censored then has outlasted them. Two places in time first differ in one bit: bit by
    bit each pair is met once, and nobody has to meet all others.
    """
    ranks = np.unique(scores.round(10), return_inverse=True)[1]
    places = 2 * np.unique(times, return_inverse=True)[1] + ~happened
    counts, span = np.zeros((3, len(times)), int), ranks.max() + 1
    for bit in range(int(places.max()).bit_length()):
        later = (places >> bit) % 2 == 1
        asking, counted = (later, happened & ~later) if back else (happened & ~later, later)
        keys = (places >> (bit + 1)) * span + ranks
        # A search for ascending keys is several times as quick.
        who = np.flatnonzero(asking)[keys[asking].argsort()]
        own, start = keys[who], keys[who] - ranks[who]
        edges = np.searchsorted(np.sort(keys[counted]), [start, own, own + 1, start + span])
        counts[:, who] += np.diff(edges, axis=0)
    return counts
