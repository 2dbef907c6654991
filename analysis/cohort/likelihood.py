"""The likelihood of a logistic model, with or without Firth's penalty, and its ordinary maximum.

A design has full column rank: the intercept, then standardised numbers and flags. The fits are
written out because a cross-validated screen of all leads runs thousands of them.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from pwavedb.analysis.arrays import Floats

MOST_ITERATIONS = 200
MOST_HALVINGS = 40
STEP_TOLERANCE = 1e-7
# Under separation, the patients who inform some direction all get fitted probabilities of 0 or
# 1. Their weight p(1 - p) then falls by a factor of e with each iteration, without end.
SEPARATED_WEIGHT = 1e-8


@dataclass(frozen=True)
class Point:
    """The log likelihood, penalised or not, at some coefficients."""

    coefficients: Floats
    height: float
    residuals: Floats
    weights: Floats
    # 1 - 2p for each patient: the slope of the weight, over the weight.
    skews: Floats
    information: Floats
    # The inverse of the information is whitener.T @ whitener.
    whitener: Floats

    @property
    def covariance(self) -> Floats:
        return self.whitener.T @ self.whitener


def evaluate(
    design: Floats, outcome: Floats, coefficients: Floats, *, penalised: bool
) -> Point | None:
    """Return None where the information is singular to working precision."""
    signs = 2 * outcome - 1
    margins = signs * (design @ coefficients)
    # The smaller of p and 1 - p keeps its digits where the larger rounds to 1.
    smaller = expit(-np.abs(margins))
    wrong = np.where(margins > 0, smaller, 1 - smaller)
    weights = smaller * (1 - smaller)
    information = (design.T * weights) @ design
    try:
        factor = np.linalg.cholesky(information)
    except np.linalg.LinAlgError:
        return None
    if factor.diagonal().min() < 1e-50:
        return None
    height = np.log1p(-smaller).sum() + np.minimum(margins, 0).sum()
    if penalised:
        height += np.log(factor.diagonal()).sum()
    skews = signs * (2 * wrong - 1)
    return Point(
        coefficients,
        float(height),
        signs * wrong,
        weights,
        skews,
        information,
        np.linalg.inv(factor),
    )


def ascend(
    design: Floats, outcome: Floats, point: Point, step: Floats, *, penalised: bool
) -> Point | None:
    """Take the step, halved until it no longer leads down."""
    for _ in range(MOST_HALVINGS):
        trial = evaluate(design, outcome, point.coefficients + step, penalised=penalised)
        if trial is not None and trial.height >= point.height - 1e-10:
            return trial
        step = step / 2
    return None


def maximum_likelihood(design: Floats, outcome: Floats, start: Floats) -> Point | None:
    """Newton's method. Return None under complete or quasi-complete separation."""
    gram = design.T @ design
    point = evaluate(design, outcome, start, penalised=False)
    for _ in range(MOST_ITERATIONS):
        if point is None or ((covariance := point.covariance) * gram).sum() > 1 / SEPARATED_WEIGHT:
            break
        step = covariance @ (point.residuals @ design)
        if np.abs(step).max() < STEP_TOLERANCE:
            return replace(point, coefficients=point.coefficients + step)
        point = ascend(design, outcome, point, step, penalised=False)
    return None
