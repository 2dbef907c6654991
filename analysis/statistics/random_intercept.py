"""A linear model with a random intercept for each patient, fitted by REML.

Its tests are those of R's lmerTest: Satterthwaite's degrees of freedom from the observed
information, and Fai and Cornelius's (1996) for several contrasts at once. statsmodels' MixedLM has
only normal intervals, which are too narrow for a few dozen patients.

The data fall into independent strata: the deviations within patients, and the means of the patients
with each number of visits. A stratum's variance is the residual variance, plus the patients' times
that number. So the fit needs only each stratum's sums of squares, and a search in one dimension.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import fdtrc, fdtri, stdtr, stdtrit

from pwavedb.analysis.arrays import Floats, Ints
from pwavedb.analysis.errors import UnmeasurableError
from pwavedb.analysis.statistics.effects import ALPHA, LEAST_PATIENTS, Inference

# The logarithm of the patients' variance over the residual one is sought among these.
LOG_RATIOS = np.arange(-14.0, 22.5, 0.5)
# A direction of the design with less than this share of the largest one's size does not exist.
RANK_TOLERANCE = 1e-7


def patient_means(columns: Floats, patients: Ints) -> Floats:
    """Return a row for each patient. `patients` counts from 0 without a gap."""
    sums = np.column_stack([np.bincount(patients, column) for column in columns.T])
    return np.asarray(sums / np.bincount(patients)[:, None])


@dataclass(frozen=True)
class _Strata:
    """`squares` are the products of the design's columns and, last, the outcome. The first stratum
    is that within patients, and has 0 `visits`."""

    visits: Floats
    sizes: Floats
    squares: Floats

    @classmethod
    def of(cls, columns: Floats, patients: Ints) -> "_Strata":
        counts, means = np.bincount(patients), patient_means(columns, patients)
        visits, sizes = np.unique(counts, return_counts=True)
        parts = [columns - means[patients], *(np.sqrt(n) * means[counts == n] for n in visits)]
        return cls(
            np.append(0.0, visits),
            np.append(float(len(patients) - len(counts)), sizes),
            np.array([part.T @ part for part in parts]),
        )

    def summed(self, weights: Floats) -> Floats:
        return np.asarray(np.einsum("...s,sab->...ab", weights, self.squares))

    def pivots(self, ratios: Floats | float) -> Floats:
        """The last is the residual sum of squares, and the others' product a determinant."""
        squares = self.summed(1 / (1 + np.multiply.outer(ratios, self.visits)))
        return np.asarray(np.linalg.diagonal(np.linalg.cholesky(squares)) ** 2)

    def deviance(self, ratios: Floats | float) -> Floats:
        """Twice the negative restricted log-likelihood, but for a constant."""
        logs = np.log(self.pivots(ratios))
        scales = np.log1p(np.multiply.outer(ratios, self.visits)) @ self.sizes
        freedom = self.sizes.sum() - logs.shape[-1] + 1
        return np.asarray(scales + logs[..., :-1].sum(axis=-1) + freedom * logs[..., -1])

    def likeliest_ratio(self) -> float:
        """From a grid, as an unbalanced design can have two optima."""
        start = LOG_RATIOS[self.deviance(np.exp(LOG_RATIOS)).argmin()]
        found = minimize_scalar(
            lambda log: float(self.deviance(np.exp(log))),
            bounds=(start - 0.5, start + 0.5),
            options={"xatol": 1e-6},
        )
        return float(np.exp(found.x)) if found.fun < self.deviance(0) - 1e-9 else 0.0


class RandomIntercept:
    """The fit of `values` on a design of any rank. A contrast has a weight for each column."""

    def __init__(self, design: Floats, values: Floats, patients: Ints) -> None:
        counts = np.bincount(patients)
        if (repeated := int((counts > 1).sum())) < LEAST_PATIENTS:
            raise UnmeasurableError(
                f"it needs {LEAST_PATIENTS} patients with values at two visits, and has {repeated}"
            )
        basis, sizes, directions = np.linalg.svd(design, full_matrices=False)
        rank = int((sizes > RANK_TOLERANCE * sizes[0]).sum())
        self._directions, self._sizes = directions[:rank], sizes[:rank]
        # Least squares first, so that a large mean costs no digits.
        start = basis[:, :rank].T @ values
        self._columns = np.column_stack([basis[:, :rank], values - basis[:, :rank] @ start])
        self._patients = patients
        within = self._columns - patient_means(self._columns, patients)[patients]
        left, own, _ = np.linalg.svd(within[:, :-1], full_matrices=False)
        varying = left[:, own > RANK_TOLERANCE]
        self._within_freedom = len(values) - len(counts) - varying.shape[1]
        self._between_freedom = len(values) - rank - self._within_freedom
        if min(self._within_freedom, self._between_freedom) < 2:
            raise UnmeasurableError("there are too few patients or visits for so many terms")
        self._within = float(((within[:, -1] - varying @ (varying.T @ within[:, -1])) ** 2).sum())
        if self._within <= 1e-9 * ((values - values.mean()) ** 2).sum():
            raise UnmeasurableError("the values do not scatter within patients")
        self._strata = strata = _Strata.of(self._columns, patients)
        self.ratio = strata.likeliest_ratio()
        self.residual_variance = float(strata.pivots(self.ratio)[-1] / (len(values) - rank))
        self._variances = self.residual_variance * (1 + self.ratio * strata.visits)
        squares = strata.summed(1 / self._variances)
        self._covariance = np.linalg.inv(squares[:-1, :-1])
        shift = self._covariance @ squares[:-1, -1]
        self._coefficients, self._to_residual = start + shift, np.append(-shift, 1)

    @property
    def icc(self) -> float:
        return self.ratio / (1 + self.ratio)

    def icc_limits(self) -> tuple[float, float] | None:
        """Wald's (1947) interval, which is exact for any design, and the usual one if balanced.

        There is none if patients are more alike than even an ICC of 0 would have them.
        """
        freedoms = self._between_freedom, self._within_freedom

        def limit(level: float) -> float:
            wanted = self._within * (1 + fdtri(*freedoms, level) * freedoms[0] / freedoms[1])

            def excess(icc: float) -> float:
                return float(self._strata.pivots(icc / (1 - icc))[-1] - wanted)

            highest = 1 - 1e-11
            if excess(0) <= 0 or excess(highest) >= 0:
                return float(excess(0) > 0)
            return float(brentq(excess, 0, highest))

        low, high = limit(1 - ALPHA / 2), limit(ALPHA / 2)
        return (min(low, self.icc), max(high, self.icc)) if high else None

    def can_estimate(self, contrast: Floats) -> bool:
        """Not if the design's columns leave it open, as for a visit with a device of its own."""
        outside = contrast - contrast @ self._directions.T @ self._directions
        return bool(np.abs(outside).max() < 1e-6 * np.abs(contrast).max())

    def _weights(self, contrasts: Floats) -> Floats:
        return np.asarray(contrasts @ self._directions.T / self._sizes)

    def estimates(self, contrasts: Floats) -> Floats:
        return np.asarray(self._weights(contrasts) @ self._coefficients)

    def covariance(self, contrasts: Floats, *, robust: bool = False) -> Floats:
        weights = self._weights(contrasts)
        return np.asarray(weights @ (self._sandwich if robust else self._covariance) @ weights.T)

    @cached_property
    def _whitened(self) -> Floats:
        """The columns, made independent and of variance 1 if the model is right."""
        shares = 1 - 1 / np.sqrt(1 + self.ratio * np.bincount(self._patients))
        means = shares[:, None] * patient_means(self._columns, self._patients)
        return np.asarray((self._columns - means[self._patients]) / np.sqrt(self.residual_variance))

    @cached_property
    def _sandwich(self) -> Floats:
        """Bell and McCaffrey's (2002) covariance, which holds however a patient's visits covary."""
        counts, shifts = np.bincount(self._patients), []
        in_order = self._whitened[self._patients.argsort(kind="stable")]
        for visits in np.unique(counts):
            own = in_order[np.repeat(counts == visits, counts)].reshape(
                -1, visits, in_order.shape[1]
            )
            pull = own[..., :-1] @ self._covariance
            left, axes = np.linalg.eigh(np.eye(visits) - pull @ own[..., :-1].mT)
            # Nothing is left of the residual of a patient who alone determines a term.
            root = axes / np.sqrt(np.maximum(left, 1e-9))[:, None] @ axes.mT
            shifts.append(pull.mT @ root @ (own @ self._to_residual)[..., None])
        every = np.concatenate(shifts)[..., 0]
        return np.asarray(every.T @ every)

    def effective_patients(self, contrast: Floats) -> float:
        """So many patients of equal weight would make this estimate as unsure of its variance."""
        pulls = self._whitened[:, :-1] @ (self._covariance @ self._weights(contrast))
        shares = np.bincount(self._patients, pulls**2)
        return float(shares.sum() ** 2 / (shares**2).sum())

    @cached_property
    def _of_variances(self) -> tuple[Floats, Floats]:
        """How the coefficients' covariance moves with each of the two variances, and the inverse
        of the observed information of those."""
        strata, covariance, residual = self._strata, self._covariance, self._to_residual
        slopes = np.array([np.ones(len(strata.visits)), strata.visits]) / self._variances
        pairs = slopes[:, None] * slopes
        first, second = (strata.summed(own / self._variances) for own in (slopes, pairs))
        turned, scores = covariance @ first[:, :-1, :-1], first[:, :-1] @ residual
        traces = (
            pairs @ strata.sizes
            - 2 * np.einsum("ab,ijab->ij", covariance, second[..., :-1, :-1])
            + np.einsum("iab,jba->ij", turned, turned)
        )
        information = second @ residual @ residual - scores @ covariance @ scores.T - traces / 2
        return turned @ covariance, np.linalg.inv(information)

    def freedom(self, contrasts: Floats) -> float:
        """The denominator's degrees of freedom for these rows together."""
        if not self.ratio:  # The fit is one of least squares.
            return float(self._within_freedom + self._between_freedom)
        variances, rotation = np.linalg.eigh(self.covariance(contrasts))
        weights, (slopes, spread) = rotation.T @ self._weights(contrasts), self._of_variances
        gradients = np.einsum("ka,iab,kb->ki", weights, slopes, weights)
        each = 2 * variances**2 / np.einsum("ki,ij,kj->k", gradients, spread, gradients)
        if len(each) == 1 or each.min() <= 2:
            return float(each.min())
        mean = (each / (each - 2)).sum()
        return float(2 * mean / (mean - len(each)))

    def p(self, contrasts: Floats) -> float:
        """That all of these are 0."""
        estimates, count = self.estimates(contrasts), len(contrasts)
        wald = estimates @ np.linalg.solve(self.covariance(contrasts), estimates)
        return float(fdtrc(count, self.freedom(contrasts), wald / count))


def student(estimate: float, variance: float, freedom: float) -> Inference:
    error = float(np.sqrt(variance))
    radius = float(stdtrit(freedom, 1 - ALPHA / 2)) * error
    p = float(2 * stdtr(freedom, -abs(estimate) / error))
    return Inference(estimate, estimate - radius, estimate + radius, p)
