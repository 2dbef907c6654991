"""The kinds of outcome that a model can have: yes or no, the time to an event, and a number."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtrc, expit, log_expit
from statsmodels.regression.linear_model import OLS

from pwavedb.analysis.arrays import Bools, Floats
from pwavedb.analysis.errors import UnmeasurableError
from pwavedb.analysis.statistics import logistic, survival
from pwavedb.analysis.statistics.design import Design, independent_columns
from pwavedb.analysis.statistics.discrimination import (
    FOLDS,
    Validation,
    cross_validated_auc,
    delong,
)
from pwavedb.analysis.statistics.effects import ALPHA, LEAST_EVENTS, Inference, wald
from pwavedb.analysis.statistics.imputation import Pooled
from pwavedb.analysis.statistics.models import FIRTH, Fitted, Outcome

MAXIMUM_LIKELIHOOD = "maximum likelihood"
# Common rules of thumb.
EVENTS_FOR_EACH_TERM = 10
EXTREME_RATIO = 100


class Binary(Outcome):
    """1 for an event and 0 for none, in the logistic model of the AF paper.

    Departure: where the outcome is separated, Firth's method replaces maximum likelihood.
    """

    @property
    def events(self) -> int:
        return int(self.values.sum())

    @property
    def rarer(self) -> int:
        return min(self.events, len(self.values) - self.events)

    def obstacle(self) -> str | None:
        counts = f"{self.events} and {len(self.values) - self.events}"
        return f"too few events or non-events ({counts})" if self.rarer < LEAST_EVENTS else None

    def fit(self, matrix: Floats) -> Fitted:
        matrix = np.asfortranarray(matrix)
        found = logistic.fit(matrix, self.values)
        method = FIRTH if found.penalised else MAXIMUM_LIKELIHOOD
        infer = partial(logistic.infer, matrix, self.values, found)
        return Fitted(found.coefficients, found.covariance, method, infer, detail=found)

    def cautions(self, design: Design, fitted: Fitted, found: dict[str, Any]) -> list[str]:
        notes = []
        if fitted.method == FIRTH:
            kind = "pooled Wald" if fitted.pooled else "profile penalised-likelihood"
            notes.append(
                "Separation: the outcome is predicted (almost) perfectly for some or all patients, "
                f"so Firth's method is used, with {kind} interval and p."
            )
        notes += _few_events(self.rarer, " in the rarer outcome", design)
        notes += _extreme("odds", design, fitted)
        if self.rarer < FOLDS:
            notes.append(f"No AUC: cross-validation needs {FOLDS} patients of each outcome.")
        return notes

    def diagnose(self, design: Design, fitted: Fitted) -> dict[str, Any]:
        return {} if self.rarer < FOLDS else self.discrimination(design, fitted)

    def discrimination(self, design: Design, fitted: Fitted) -> dict[str, Any]:
        found = {"auc": self._validated(design, design.matrix, fitted.detail).auc}
        if (base := design.without_feature).shape[1] > 1:
            found["auc_without"] = self._validated(
                design, base, logistic.fit(base, self.values)
            ).auc
        if design.own == 1:
            found["feature_auc"] = delong(design.matrix[:, -1], self.values).estimate
        return found

    def _validated(self, design: Design, matrix: Floats, whole: logistic.Fit) -> Validation:
        """Each imputation takes one split, and so together they repeat it."""
        return cross_validated_auc(matrix, self.values, whole, design.imputation)


@dataclass(frozen=True)
class TimeToEvent(Outcome):
    """`values` are the times. `happened` is 1 for the event, and 0 where follow-up just ended."""

    happened: Floats

    @property
    def events(self) -> int:
        return int(self.happened.sum())

    @property
    def size(self) -> int:
        """The intercept's column is not fitted."""
        return self.events + 1

    @property
    def predictors(self) -> list[Floats]:
        """The event and the Nelson-Aalen cumulative hazard (White and Royston 2009)."""
        _, places, ending = np.unique(self.values, return_inverse=True, return_counts=True)
        hazards = np.bincount(places, self.happened) / ending[::-1].cumsum()[::-1]
        return [self.happened, hazards.cumsum()[places]]

    def obstacle(self) -> str | None:
        return f"too few events ({self.events})" if self.events < LEAST_EVENTS else None

    def supports(self, level: Bools) -> bool:
        return survival.can_be_compared(level, self.happened > 0)

    def fit(self, matrix: Floats) -> Fitted:
        if self.events <= (terms := matrix.shape[1] - 1):
            raise UnmeasurableError(f"too few events ({self.events}) for {terms} terms")
        found = survival.fit_cox(matrix[:, 1:], self.values, self.happened > 0)
        # The baseline hazard takes the intercept's place.
        slopes, covariance = np.pad(found.coefficients, (1, 0)), np.pad(found.covariance, (1, 0))

        def infer(column: int) -> Inference | None:
            error = np.sqrt(covariance[column, column])
            return wald(slopes[column], error) if found.finite[column - 1] else None

        infinite = frozenset((np.flatnonzero(~found.finite) + 1).tolist())
        return Fitted(slopes, covariance, "Cox", infer, detail=found, infinite=infinite)

    def diagnose(self, design: Design, fitted: Fitted) -> dict[str, Any]:
        found: survival.CoxFit = fitted.detail
        concordance = partial(survival.harrells_c, self.values, self.happened > 0)
        values: dict[str, Any] = {"c_index": concordance(design.matrix @ fitted.coefficients)}
        if (base := design.without_feature).shape[1] > 1:
            values["c_index_without"] = concordance(base @ self.fit(base).coefficients)
        values["p_proportional"], values["p_proportional_global"] = (
            survival.proportional_hazards_p(found, count)
            for count in (design.own, len(design.terms))
        )
        return values

    def cautions(self, design: Design, fitted: Fitted, found: dict[str, Any]) -> list[str]:
        notes = _few_events(self.events, "", design) + _extreme("hazard", design, fitted)
        for term in (design.terms[column - 1] for column in sorted(fitted.infinite)):
            notes.append(f"No estimate for {term.words}: it does not converge, as without events.")
        if (p := found["p_proportional"]) is not None and p < ALPHA:
            notes.append(
                "The feature's hazards may not be proportional: its ratio is an average over time."
            )
        return notes


class Numeric(Outcome):
    """Least squares, with the HC3 errors of MacKinnon and White 1985."""

    def obstacle(self) -> str | None:
        return None if np.ptp(self.values) else "the outcome is constant"

    def fit(self, matrix: Floats) -> Fitted:
        # The only patient of a level is fitted exactly, and HC3 would divide 0 by 0 for them.
        kept = np.vecdot(matrix, np.linalg.pinv(matrix).T) < 1 - 1e-9
        own = independent_columns(matrix[kept])
        found = OLS(self.values[kept], matrix[kept][:, own]).fit(cov_type="HC3", use_t=True)
        if found.resid.std() < 1e-9 * self.values.std():
            raise UnmeasurableError("the terms determine the outcome fully")
        rows = np.zeros((matrix.shape[1], 4))
        rows[own] = np.column_stack([found.params, found.conf_int(ALPHA), found.pvalues])
        covariance = np.zeros((len(own), len(own)))
        covariance[np.ix_(own, own)] = found.cov_params()

        def infer(column: int) -> Inference | None:
            return Inference(*rows[column].tolist()) if own[column] else None

        method, lone = "least squares, HC3", frozenset(np.flatnonzero(~own).tolist())
        return Fitted(rows[:, 0], covariance, method, infer, int(found.df_resid), infinite=lone)

    def cautions(self, design: Design, fitted: Fitted, found: dict[str, Any]) -> list[str]:
        few = len(self.values) < EVENTS_FOR_EACH_TERM * len(design.terms)
        return [f"Few patients: under {EVENTS_FOR_EACH_TERM} for each term."] if few else []

    def diagnose(self, design: Design, fitted: Fitted) -> dict[str, Any]:
        predicted, without = (
            matrix @ np.linalg.lstsq(matrix, self.values)[0]
            for matrix in (design.matrix, design.without_feature)
        )
        return {
            "r_squared": float(predicted.var() / self.values.var()),
            "r_squared_without": float(without.var() / self.values.var()),
            "predicted": predicted,
            "residuals": self.values - predicted,
        }


def _few_events(count: int, which: str, design: Design) -> list[str]:
    terms = len(design.terms)
    if count >= EVENTS_FOR_EACH_TERM * terms:
        return []
    model = "1 term" if terms == 1 else f"{terms} terms"
    return [f"Few events: {count}{which} for {model}, under {EVENTS_FOR_EACH_TERM} for each."]


def _extreme(kind: str, design: Design, fitted: Fitted) -> list[str]:
    shown = [column for column in design.own_columns if not design.terms[column - 1].bend]
    limit, errors = np.log(EXTREME_RATIO), np.sqrt(fitted.covariance.diagonal()[shown])
    extreme = (np.abs(fitted.coefficients[shown]) > limit) | (2 * errors > limit)
    note = f"The {kind} ratio or its interval is extreme: do not rely on its size."
    return [note] if extreme.any() else []


class AddedValue(Binary):
    """The AUCs and the calibration are cross-validated, on the same folds for both models."""

    def discrimination(self, design: Design, fitted: Fitted) -> dict[str, Any]:
        outcome, whole, base = self.values, design.matrix, design.without_feature
        if base.shape[1] == 1:
            return {}
        clinical = logistic.fit(base, outcome)
        without = self._validated(design, base, clinical)
        added = self._validated(design, whole, fitted.detail)
        scores = (base @ clinical.coefficients).round(10), (whole @ fitted.coefficients).round(10)
        apparent = [delong(each, outcome).estimate for each in scores]
        heights = [self._height(each) for each in scores]
        p: float | None = float(chdtrc(design.own, max(2 * (heights[1] - heights[0]), 0)))
        if (peak := fitted.detail.peak) or clinical.penalised:
            one = peak and design.own == 1
            p = logistic.profile_p(whole, outcome, peak, base.shape[1]) if one else None
        held_out, repeated = added.log_odds.ravel(), np.tile(outcome, len(added.log_odds))
        line = logistic.fit(np.column_stack([np.ones(len(held_out)), held_out]), repeated)
        risks = expit(added.log_odds).mean(axis=0)
        return {
            "auc_clinical": without.auc,
            "auc_combined": added.auc,
            "auc_gain": added.auc - without.auc,
            "apparent_auc_clinical": apparent[0],
            "apparent_auc_combined": apparent[1],
            "p_likelihood_ratio": p,
            "calibration_slope": float(line.coefficients[1]),
            "observed_over_expected": float(outcome.mean() / risks.mean()),
            "brier": float(np.mean((expit(added.log_odds) - outcome) ** 2)),
            "scores": scores,
            "risks": risks,
        }

    def diagnose_imputed(
        self, designs: Sequence[Design], fits: Sequence[Fitted], pooled: Pooled
    ) -> dict[str, Any]:
        """The likelihood ratio is taken at the pooled estimates, as by Meng and Rubin 1992.

        Departure: it is scaled by the Wald test's increase in variance. Theirs can be negative.
        """
        if not (found := super().diagnose_imputed(designs, fits, pooled)):
            return found
        clinical = [logistic.fit(each.without_feature, self.values) for each in designs]
        if any(each.penalised for each in (*clinical, *(own.detail for own in fits))):
            return found | {"p_likelihood_ratio": None}
        whole, base = pooled.coefficients, np.mean([each.coefficients for each in clinical], axis=0)
        gains = [
            self._height(d.matrix @ whole) - self._height(d.without_feature @ base) for d in designs
        ]
        own = pooled.of(np.eye(len(whole))[designs[0].own_columns])
        return found | {"p_likelihood_ratio": own.p_of(2 * float(np.mean(gains)))}

    def _height(self, log_odds: Floats) -> float:
        return float(log_expit((2 * self.values - 1) * log_odds).sum())
