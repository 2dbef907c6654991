"""How well a logistic model tells apart patients that it was not fitted on."""

from collections.abc import Iterator

import numpy as np

from pwavedb.analysis.arrays import Bools, Floats
from pwavedb.analysis.cohort.logistic import Fit, fit

FOLDS = 5
# One split of a small cohort is a matter of luck, so its splits are repeated.
REPEATS = 5
REPEAT_BELOW_PATIENTS = 1000


def held_out_folds(outcome: Floats) -> Iterator[Bools]:
    """Yield the patients held out of each fit: seeded folds with equal shares of events."""
    random = np.random.default_rng(0)
    for _ in range(REPEATS if len(outcome) < REPEAT_BELOW_PATIENTS else 1):
        shuffled = random.permutation(len(outcome))
        order = shuffled[np.argsort(outcome[shuffled], kind="stable")]
        fold = np.empty(len(outcome), dtype=int)
        fold[order] = np.arange(len(outcome)) % FOLDS
        yield from (fold == number for number in range(FOLDS))


def cross_validated_auc(design: Floats, outcome: Floats, whole: Fit) -> float | None:
    """Return the mean AUC of the held-out folds; None if some fold would lack a class.

    Predictions of different folds are never ranked against each other: their intercepts differ,
    which biases a pooled AUC downwards.
    """
    if min(outcome.sum(), (1 - outcome).sum()) < FOLDS:
        return None
    areas = []
    for held_out in held_out_folds(outcome):
        training = np.compress(~held_out, design.T, axis=1).T
        # A rare level may be missing from the training patients.
        columns = independent_columns(training)
        like = whole if columns.all() else None
        fitted = fit(training[:, columns] if like is None else training, outcome[~held_out], like)
        scores = np.round(design[held_out][:, columns] @ fitted.peak.coefficients, 10)
        areas.append(_auc(scores, outcome[held_out] == 1))
    return float(np.mean(areas))


def independent_columns(design: Floats) -> Bools:
    """Mark each column that is no linear combination of those before it."""
    gram = design.T @ design
    sizes = gram.diagonal().copy()
    independent = np.zeros(len(gram), dtype=bool)
    for column in range(len(gram)):
        if gram[column, column] > 1e-7 * sizes[column]:
            independent[column] = True
            gram = gram - np.outer(gram[column], gram[column]) / gram[column, column]
    return independent


def _auc(scores: Floats, events: Bools) -> float:
    others, cases = np.sort(scores[~events]), np.sort(scores[events])
    beaten = np.searchsorted(others, cases, "left") + np.searchsorted(others, cases, "right")
    return float(beaten.mean() / (2 * len(others)))
