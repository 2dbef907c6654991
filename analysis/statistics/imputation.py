"""Multiple imputation by chained equations (van Buuren 2007), and Rubin's 1987 rules.

A number takes the value of a patient with a like predicted mean. A flag or a category is drawn
from a logistic model. Departures from R's mice:

- Every model is fitted on a bootstrap sample, which also gives the donors. That carries its
  uncertainty, even where all predictors are categories and many donors tie.
- Each level is fitted against the commonest. That estimates the multinomial model (Begg and Gray
  1984) at a fraction of its cost.

statsmodels' MICEData takes every category for a number, and draws from NumPy's global generator.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, fdtrc, stdtr, stdtrit

from pwavedb.analysis.arrays import Bools, Floats, Ints
from pwavedb.analysis.errors import UnmeasurableError
from pwavedb.analysis.statistics.design import Predictor
from pwavedb.analysis.statistics.effects import ALPHA, Inference

# All as in mice. The least share of variance from missing values keeps degrees of freedom finite.
SWEEPS, DONORS, LEAST_SHARE = 5, 5, 1e-4
# Fewer known values than this teach too little about the others.
LEAST_KNOWN = 20
# A normal prior with an SD of 2.5 keeps the log odds of a perfectly predicted level finite.
PRIOR_PRECISION = 1 / 2.5**2
MOST_STEPS, LAST_STEP = 25, 0.02


def impute(
    predictors: Sequence[Predictor], known: Sequence[Floats], count: int, seed: int = 0
) -> Iterator[list[Predictor]]:
    """Yield the predictors `count` times, with every NaN filled.

    `known` are further columns without NaN, the outcome's among them. The draws depend on the
    values alone: not on names, nor on the order of the predictors or of their levels.
    """
    values = [_in_order_of_appearance(each) for each in predictors]
    order = sorted(
        range(len(values)), key=lambda i: (np.isnan(values[i][0]).sum(), values[i][0].tobytes())
    )
    blocks = [_columns(values[i][0], len(values[i][1])) for i in order]
    ends = np.cumsum([block.shape[1] for block in blocks])
    places = {i: slice(e - b.shape[1], e) for i, b, e in zip(order, blocks, ends, strict=True)}
    intercept = np.ones(len(values[0][0]))
    start = np.column_stack([*blocks, *(_columns(own, 0) for own in known), intercept])
    gaps = {i: lacking for i in order if (lacking := np.isnan(values[i][0])).any()}
    for i, lacking in gaps.items():
        if (having := int((~lacking).sum())) < max(LEAST_KNOWN, 2 * start.shape[1]):
            raise UnmeasurableError(
                f"too few known values ({having}) to impute {predictors[i].name}"
            )
    for chain in range(count):
        random = np.random.default_rng([seed, chain])
        matrix, completed = start.copy(), list(predictors)
        # A column predicts nothing until its turn, so the first sweep already ends near the goal.
        for i in gaps:
            matrix[:, places[i]] = 0
        for _ in range(SWEEPS if len(gaps) > 1 else 1):
            for i, lacking in gaps.items():
                own, codes = values[i]
                matrix[:, places[i]] = 0
                filled = _fill(matrix, own, lacking, len(codes), random)
                matrix[:, places[i]] = _columns(filled, len(codes))
                filled = codes[filled.astype(int)] if len(codes) else filled
                completed[i] = replace(predictors[i], values=filled)
        yield completed


def _in_order_of_appearance(predictor: Predictor) -> tuple[Floats, Floats]:
    """Number the levels as the patients bring them. Also return the code that each had."""
    values, known = predictor.values.astype(float), ~np.isnan(predictor.values)
    if not predictor.levels:
        return values, np.empty(0)
    codes, firsts, places = np.unique(values[known], return_index=True, return_inverse=True)
    values[known] = firsts.argsort().argsort()[places]
    return values, codes[firsts.argsort()]


def _columns(values: Floats, levels: int) -> Floats:
    if levels:
        return np.asarray(values[:, None] == np.arange(1, levels), float)
    centred = values - values.mean()
    return np.asarray(centred / (np.sqrt(centred @ centred / len(values)) or 1))[:, None]


def _fill(
    matrix: Floats, values: Floats, lacking: Bools, levels: int, random: np.random.Generator
) -> Floats:
    having = np.flatnonzero(~lacking)
    drawn = having[random.integers(len(having), size=len(having))]
    filled = values.copy()
    draw = _draw_levels if levels else _match_means
    filled[lacking] = draw(matrix[drawn], values[drawn], matrix[lacking], random)
    return filled


def _match_means(
    matrix: Floats, values: Floats, wanting: Floats, random: np.random.Generator
) -> Floats:
    """Predictive mean matching (Little 1988). Donors whose means tie have the same chance."""
    gram = matrix.T @ matrix + 1e-6 * np.eye(matrix.shape[1])
    slopes = np.linalg.solve(gram, matrix.T @ _columns(values, 0)[:, 0])
    means, wanted = ((own @ slopes).round(9) for own in (matrix, wanting))
    order = means.argsort(kind="stable")
    means = means[order]
    # The nearest donors are neighbours. The first is where a step up would bring none nearer.
    first = np.searchsorted(means[:-DONORS] + means[DONORS:], 2 * wanted)
    nearest = means[first + random.integers(DONORS, size=len(wanted))]
    tied = (np.searchsorted(means, nearest, side) for side in ("left", "right"))
    donors: Ints = order[random.integers(*tied)]
    return values[donors]


def _draw_levels(
    matrix: Floats, codes: Floats, wanting: Floats, random: np.random.Generator
) -> Floats:
    counts = np.bincount(codes.astype(int))
    log_odds = np.full((len(counts), len(wanting)), -np.inf)
    log_odds[commonest := counts.argmax()] = 0
    for code in np.flatnonzero(counts):
        if code != commonest:
            pair = (codes == code) | (codes == commonest)
            log_odds[code] = wanting @ _logistic(matrix[pair], codes[pair] == code)
    # With Gumbel's noise, each level is the highest as often as its probability says.
    return np.asarray((log_odds + random.gumbel(size=log_odds.shape)).argmax(axis=0), float)


def _logistic(matrix: Floats, outcome: Bools) -> Floats:
    """Newton's method, as a model needs hundreds of fits and a library's checks take far longer."""
    prior = np.append(np.full(matrix.shape[1] - 1, PRIOR_PRECISION), 0)
    slopes = np.zeros(matrix.shape[1])
    for _ in range(MOST_STEPS):
        risks = expit(matrix @ slopes)
        information = (matrix.T * (risks * (1 - risks))) @ matrix + np.diag(prior + 1e-6)
        step = np.linalg.solve(information, (outcome - risks) @ matrix - prior * slopes)
        slopes += step
        if np.abs(step).max() < LAST_STEP:
            break
    return slopes


@dataclass(frozen=True)
class Pooled:
    """Rubin's rules for the `estimates` and `covariances` of each imputation.

    `complete_freedom` is the degrees of freedom that the model would have with nothing missing.
    """

    estimates: Floats
    covariances: Floats
    complete_freedom: float = np.inf

    @property
    def coefficients(self) -> Floats:
        return np.asarray(self.estimates.mean(axis=0))

    @property
    def covariance(self) -> Floats:
        return np.asarray(self.covariances.mean(axis=0) + self._between)

    @property
    def _between(self) -> Floats:
        """The variance between imputations, and that of their mean."""
        return (1 + 1 / len(self.estimates)) * np.atleast_2d(np.cov(self.estimates, rowvar=False))

    def of(self, contrasts: Floats) -> "Pooled":
        """The same for sums of the coefficients, with a row of weights for each."""
        covariances = contrasts @ self.covariances @ contrasts.T
        return Pooled(self.estimates @ contrasts.T, covariances, self.complete_freedom)

    def missing_share(self, column: int) -> float:
        """The share of the estimate's variance that is due to the missing values."""
        return float(self._between[column, column] / self.covariance[column, column])

    def freedom(self, column: int) -> float:
        share = max(self.missing_share(column), LEAST_SHARE)
        return _barnard_rubin(share**2 / (len(self.estimates) - 1), share, self.complete_freedom)

    def infer(self, column: int) -> Inference:
        estimate, freedom = float(self.coefficients[column]), self.freedom(column)
        error = float(np.sqrt(self.covariance[column, column]))
        radius = float(stdtrit(freedom, 1 - ALPHA / 2)) * error
        p = float(2 * stdtr(freedom, -abs(estimate) / error))
        return Inference(estimate, estimate - radius, estimate + radius, p)

    def wald_p(self) -> float:
        """That all coefficients are 0: the test D1 of Li, Raghunathan and Rubin 1991."""
        if len(self.coefficients) == 1:
            return self.infer(0).p
        within = self.covariances.mean(axis=0)
        return self.p_of(float(self.coefficients @ np.linalg.solve(within, self.coefficients)))

    def p_of(self, chi_squared: float) -> float:
        """The p of a test of all coefficients that takes the imputed values for known ones.

        Departure: Li's degrees of freedom are limited as Barnard and Rubin limit Rubin's.
        """
        count, size = self.estimates.shape
        ratios = np.linalg.solve(self.covariances.mean(axis=0), self._between)
        t, increase = size * (count - 1), max(float(np.trace(ratios)) / size, LEAST_SHARE)
        if t > 4:
            large = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
        else:
            large = t * (1 + 1 / size) * (1 + 1 / increase) ** 2 / 2
        freedom = _barnard_rubin(1 / large, increase / (1 + increase), self.complete_freedom)
        return float(fdtrc(size, freedom, max(chi_squared, 0) / (size * (1 + increase))))


def _barnard_rubin(inverse_large: float, missing_share: float, complete: float) -> float:
    """Their 1999 degrees of freedom, from the inverse of those of a large sample."""
    inverse_observed = (1 + 2 / (complete + 1)) / (complete * (1 - missing_share))
    return 1 / (inverse_large + inverse_observed)
