"""Centiles by age: quantile regression (Koenker and Bassett 1978) on a natural cubic spline.

It assumes no shape of the distribution. One curve is fitted for each of LEVELS, whichever centiles
are asked for. At each age their values are sorted, so that none cross (Chernozhukov et al. 2010).

An interval is the direct one of Zhou and Portnoy 1996: it runs between two other centiles, and so
needs no estimate of a density. Departure: which two follows from the binomial distribution, as for
the order statistics of a sample, and not from the normal, which fails in the tails.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import bdtrik, ndtr, ndtri
from statsmodels.regression.quantile_regression import QuantReg
from statsmodels.stats.proportion import proportion_confint

from pwavedb.analysis.arrays import Bools, Floats, Ints
from pwavedb.analysis.errors import UnmeasurableError
from pwavedb.analysis.statistics.effects import ALPHA

_LOWER = np.array([0.05, 0.2, 0.5, 1, 2.5, 5, 10, 17.5, 25, 37.5]) / 100
LEVELS = np.array([*_LOWER, 0.5, *(1 - _LOWER[::-1])])
# The interval of a rarer one could reach beyond LEVELS.
RAREST_CENTILE = 0.5
LEAST_PATIENTS = 30
# Fewer patients than the first of these get a straight line. Each adds a knot.
PATIENTS_FOR_A_KNOT = (150, 600, 2400)
# An age is covered if so many patients lie on each side of it, within this share of the ages' span.
NEIGHBOURS, REACH = 3, 1 / 8
# Tukey's far fences, in interquartile ranges. A few ages beyond them would tilt every curve.
FAR_AGE = 3
# In SDs of the values: where the fit stops, and how near two of its results are equal.
FIT_TOLERANCE, TIE_TOLERANCE, MOST_ITERATIONS = 1e-6, 1e-3, 5000


@dataclass(frozen=True)
class Centiles:
    """`ages` are the patients', sorted. `coefficients` has a row for each of LEVELS."""

    ages: Floats
    basis: CubicSpline
    coefficients: Floats
    inverse_gram: Floats
    lowest: float
    highest: float
    sd: float

    def covers(self, ages: Floats) -> Bools:
        """Neither beyond the patients' ages, nor in a gap between them."""
        reach = REACH * np.ptp(self.ages)

        def between(first: Floats, last: Floats) -> Ints:
            return np.searchsorted(self.ages, last, "right") - np.searchsorted(self.ages, first)

        return np.minimum(between(ages - reach, ages), between(ages, ages + reach)) >= NEIGHBOURS

    def worth(self, ages: Floats) -> Floats:
        """How many patients of just that age would tell as much as the whole sample does."""
        rows = self.basis(ages)
        return np.asarray(1 / np.vecdot(rows @ self.inverse_gram, rows))

    def curve(self, centile: float, ages: Floats) -> Floats:
        """Rows of the value and its 95 % limits, which are NaN where the sample cannot tell."""
        found = np.full((3, len(ages)), np.nan)
        supported = np.flatnonzero(self.covers(ages))
        supported = supported[self.worth(ages[supported]) >= patients_needed(centile)]
        level, size = centile / 100, self.worth(ages[supported])
        # The r-th lowest of n values is the quantile (r - 1/2) / n.
        low, above = ((bdtrik(ALPHA / 2, size, own) + 0.5) / size for own in (level, 1 - level))
        wanted = ndtri(np.column_stack([np.full(len(size), level), low, 1 - above]))
        rows = zip(wanted, self._quantiles(ages[supported]), strict=True)
        values = [np.interp(own, ndtri(LEVELS), quantiles) for own, quantiles in rows]
        found[:, supported] = np.reshape(values, (-1, 3)).T
        return found

    def of(self, values: Floats, ages: Floats) -> Floats:
        """Rows of each patient's centile and its Wilson limits. Tied values take the middle one."""
        found = np.full((3, len(ages)), np.nan)
        known = self.covers(ages) & ~np.isnan(values)
        sides = values[known, None] + TIE_TOLERANCE * self.sd * np.array([-1, 1])
        rows = zip(sides, self._quantiles(ages[known]), strict=True)
        scores = [np.interp(own, quantiles, ndtri(LEVELS)) for own, quantiles in rows]
        size = self.worth(ages[known])
        shares = ndtr(np.reshape(scores, (-1, 2))).mean(axis=1).clip(0.5 / size, 1 - 0.5 / size)
        limits = proportion_confint(shares * size, size, ALPHA, "wilson")
        found[:, known] = 100 * np.array([shares, *limits])
        return found

    def _quantiles(self, ages: Floats) -> Floats:
        """A curve must not swing beyond what anyone has, such as a burden under 0."""
        decimals = -int(np.floor(np.log10(TIE_TOLERANCE * self.sd / 10)))
        fitted = (self.basis(ages) @ self.coefficients.T).round(decimals)
        return np.asarray(np.sort(fitted, axis=1).clip(self.lowest, self.highest))


def patients_needed(centile: float) -> int:
    """With fewer, it may well lie beyond the most extreme of them, and so has no interval."""
    return int(np.ceil(np.log(ALPHA / 2) / np.log1p(-min(centile, 100 - centile) / 100)))


def fit_centiles(values: Floats, ages: Floats) -> Centiles:
    """Take those who have both, unless their age lies far from all the others."""
    known = ~np.isnan(values + ages)
    if known.any():
        first, third = np.quantile(ages[known], [0.25, 0.75])
        known &= np.abs(ages - (first + third) / 2) <= (FAR_AGE + 0.5) * (third - first)
    values, ages = values[known], ages[known]
    if len(ages) < LEAST_PATIENTS:
        raise UnmeasurableError(f"{len(ages)} patients are fewer than {LEAST_PATIENTS}")
    if np.ptp(ages) == 0 or np.ptp(values) == 0:
        raise UnmeasurableError(f"the {'values' if np.ptp(ages) else 'ages'} hardly differ")
    count = 2 + int(np.searchsorted(PATIENTS_FOR_A_KNOT, len(ages), "right"))
    knots = np.unique(np.quantile(ages, np.linspace(0, 1, count), method="inverted_cdf"))
    # Each column is 1 at its own knot and 0 at the others, so together they hold the intercept.
    basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    matrix, middle, sd = basis(ages), np.median(values), float(values.std())
    model = QuantReg((values - middle) / sd, matrix, hasconst=True)
    # It warns of its own standard errors, which are not used, and of cycling among equal solutions.
    with warnings.catch_warnings(action="ignore"):
        fits = [model.fit(q, p_tol=FIT_TOLERANCE, max_iter=MOST_ITERATIONS) for q in LEVELS]
    coefficients = middle + sd * np.array([each.params for each in fits])
    inverse = np.linalg.inv(matrix.T @ matrix)
    return Centiles(np.sort(ages), basis, coefficients, inverse, values.min(), values.max(), sd)
