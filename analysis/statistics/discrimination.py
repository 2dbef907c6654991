"""How well a feature or a logistic model tells the patients with an event from the others."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata
from sklearn.metrics import roc_curve
from sklearn.model_selection import RepeatedStratifiedKFold

from pwavedb.analysis.arrays import Floats, Ints
from pwavedb.analysis.statistics.design import independent_columns
from pwavedb.analysis.statistics.effects import Inference, wald
from pwavedb.analysis.statistics.logistic import Fit, fit

FOLDS = 5
# One split of a small cohort is a matter of luck, so its splits are repeated.
REPEATS = 5
REPEAT_BELOW_PATIENTS = 1000


@dataclass(frozen=True)
class Validation:
    """The mean AUC of the held-out folds, and each repeat's held-out log odds of each patient."""

    auc: float
    log_odds: Floats


@dataclass(frozen=True)
class CutOff:
    """The test is positive from `value` upwards, or with a `sign` of -1 downwards."""

    value: float
    sign: int

    def accuracy(self, values: Floats, outcome: Floats) -> tuple[float, float]:
        """Sensitivity and specificity."""
        positive = self.sign * values >= self.sign * self.value
        return float(positive[outcome == 1].mean()), float(1 - positive[outcome == 0].mean())


def delong(scores: Floats, outcome: Floats) -> Inference:
    """The AUC of higher scores in the event, with the interval of DeLong et al. 1988.

    Its p is that of an AUC of one half.
    """
    ranks, groups = rankdata(scores), (outcome == 1, outcome == 0)
    placements = [(ranks[own] - rankdata(scores[own])) / (~own).sum() for own in groups]
    auc = float(placements[0].mean())
    variance = sum(own.var(ddof=1) / len(own) for own in placements if len(own) > 1)
    found = wald(auc - 0.5, max(np.sqrt(variance), 1e-12))
    return Inference(auc, max(found.low + 0.5, 0.0), min(found.high + 0.5, 1.0), found.p)


def youden_cut_off(values: Floats, outcome: Floats) -> CutOff:
    """Half-way between two values, where sensitivity plus specificity is highest."""
    sign = 1 if delong(values, outcome).estimate >= 0.5 else -1
    false, true, limits = roc_curve(outcome, sign * values, drop_intermediate=False)
    best = 1 + int((true - false)[1:].round(12).argmax())
    return CutOff(sign * float(limits[best : best + 2].mean()), sign)


def cross_validated_accuracy(values: Floats, outcome: Floats) -> tuple[float, float]:
    """Sensitivity and specificity in patients who had no part in the choice of the cut-off."""
    found = [
        youden_cut_off(values[training], outcome[training]).accuracy(values[own], outcome[own])
        for training, own in _folds(outcome)
    ]
    sensitivity, specificity = np.mean(found, axis=0).tolist()
    return sensitivity, specificity


def cross_validated_auc(
    design: Floats, outcome: Floats, whole: Fit, split: int | None = None
) -> Validation:
    """Predictions of different folds are never ranked against each other: their intercepts differ,
    which biases a pooled AUC downwards. Of repeated splits, a caller may ask for one `split`."""
    areas, log_odds = [], np.full((REPEATS, len(outcome)), np.nan)
    for number, (training, held_out) in enumerate(_folds(outcome, split)):
        # A rare level may be missing from the training patients.
        columns = independent_columns(design[training])
        like = whole if columns.all() else None
        fitted = fit(design[training][:, columns], outcome[training], like)
        scores = np.round(design[held_out][:, columns] @ fitted.coefficients, 10)
        areas.append(delong(scores, outcome[held_out]).estimate)
        log_odds[number // FOLDS, held_out] = scores
    return Validation(float(np.mean(areas)), log_odds[: len(areas) // FOLDS])


def _folds(outcome: Floats, split: int | None = None) -> Iterator[tuple[Ints, Ints]]:
    repeats = REPEATS if split is None and len(outcome) < REPEAT_BELOW_PATIENTS else 1
    folds = RepeatedStratifiedKFold(n_splits=FOLDS, n_repeats=repeats, random_state=split or 0)
    yield from folds.split(outcome, outcome)
