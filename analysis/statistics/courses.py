"""The course of a value over visits or time: its change in each group, and between groups."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from pwavedb.analysis.arrays import Bools, Floats, Ints
from pwavedb.analysis.statistics.design import Form, Predictor, Term, build_design
from pwavedb.analysis.statistics.effects import Z_95, Inference
from pwavedb.analysis.statistics.imputation import Pooled, impute
from pwavedb.analysis.statistics.random_intercept import RandomIntercept, patient_means, student
from pwavedb.analysis.statistics.values import around_their_mean, nearest_turn

Kind = Literal["change", "difference in change", "difference", "mean", "adjuster"]
# The mean of fewer patients than this is little more than their own values.
LEAST_IN_A_CELL = 3
TOO_FEW = f"under {LEAST_IN_A_CELL} patients of a group or visit in it have a value"
CONFOUNDED = "it cannot be told apart from what the model is adjusted for"
# A line over time is drawn through so many means.
POINTS_OF_A_LINE = 13


@dataclass(frozen=True)
class Question:
    """`when` is a visit's code or a time; with None it is a slope, or with `overall` every visit.

    A difference is that of the `group` from the reference, or with None that of every group.
    """

    kind: Kind
    when: float | None = None
    group: int | None = None
    overall: bool = False
    term: Term | None = None


@dataclass(frozen=True)
class Answer:
    """An overall test has a `p` alone. Without one, `reason` says why."""

    p: float | None = None
    inference: Inference | None = None
    error: float | None = None
    freedom: float | None = None
    robust_p: float | None = None
    reason: str = ""


@dataclass(frozen=True)
class Courses:
    """A row for each patient and visit. `patients` counts from 0 without a gap.

    `when` has the visits as its levels, of which the first that occurs is the baseline; or it is
    a time. Differences are from the first of the `groups` that occurs.
    """

    values: Floats
    patients: Ints
    when: Predictor
    groups: Predictor
    adjusters: Sequence[Predictor] = ()

    def among(self, rows: Bools) -> "Courses":
        patients = np.unique(self.patients[rows], return_inverse=True)[1]
        when, groups, *adjusters = (
            p.among(rows) for p in (self.when, self.groups, *self.adjusters)
        )
        return Courses(self.values[rows], patients, when, groups, adjusters)

    @cached_property
    def moments(self) -> list[float]:
        """The visits that occur; or the first and last time, between which a line runs."""
        distinct: list[float] = np.unique(self.when.values).tolist()
        return distinct if self.when.levels else [distinct[0], distinct[-1]]

    @cached_property
    def group_codes(self) -> list[int]:
        present: list[int] = np.unique(self.groups.values).astype(int).tolist()
        return present

    def cells(self, when: Floats, groups: Floats) -> Floats:
        """A column for each group and moment. A time lies partly on each of the two."""
        shares = (when[:, None] == self.moments).astype(float)
        if not self.when.levels:
            part = (when - self.moments[0]) / (np.ptp(self.moments) or 1)
            shares = np.column_stack([1 - part, part])
        members = groups[:, None] == self.group_codes
        return np.asarray(members[:, :, None] * shares[:, None]).reshape(len(when), -1)

    def count(self, when: float | None, group: int) -> int:
        """The group's patients who have a value at this visit, or at any time."""
        rows = self.groups.values == group
        if self.when.levels:
            rows &= self.when.values == when
        return len(np.unique(self.patients[rows]))


@dataclass(frozen=True)
class CourseModel:
    answers: dict[Question, Answer]
    icc: float
    icc_limits: tuple[float, float] | None
    sd_between: float
    sd_within: float
    notes: list[str]


def along_a_line(angles_deg: Floats, patients: Ints) -> Floats:
    """Turn each angle to its patient's mean, and that to everyone's: a change is the short way."""
    radians = np.radians(np.nan_to_num(angles_deg))
    known = ~np.isnan(angles_deg)
    sines, cosines = (np.bincount(patients, known * own(radians)) for own in (np.sin, np.cos))
    means = np.where(np.bincount(patients, known), np.degrees(np.arctan2(sines, cosines)), np.nan)
    return nearest_turn(angles_deg, around_their_mean(means)[patients])


def fit_courses(courses: Courses, imputations: int = 0) -> CourseModel:
    """With `imputations`, fill each NaN of the adjusters so many times, and pool the fits."""
    fits, asked = [], []
    cells = courses.cells(courses.when.values, courses.groups.values)
    for adjusters in _imputed(courses, cells, imputations) if imputations else [courses.adjusters]:
        design = build_design(Predictor("", courses.values), adjusters, Form())
        # Centred, they make each cell's coefficient its mean at the average of the adjusters.
        columns = design.without_feature[:, 1:] - design.without_feature[:, 1:].mean(axis=0)
        fits.append(RandomIntercept(np.hstack([cells, columns]), courses.values, courses.patients))
        own = np.eye(cells.shape[1] + columns.shape[1])[cells.shape[1] :]
        asked.append(dict(zip(design.terms[:-1], own, strict=True)))
    answers = {}
    for question, parts in _questions(courses):
        rows = [row for row, count in parts if count >= LEAST_IN_A_CELL]
        padded = [[np.append(row, np.zeros(len(terms))) for row in rows] for terms in asked]
        answers[question] = _answer(fits, padded, min(count for _, count in parts))
    for term in asked[0]:
        per_unit = [
            [row / (t.sd or 1) for t, row in terms.items() if t.words == term.words]
            for terms in asked
        ]
        patients = len(np.unique(courses.patients[term.sides[0] if term.sides else ...]))
        answers[Question("adjuster", term=term)] = _answer(fits, per_unit, patients)
    within, between = np.mean([fit.residual_variance * np.array([1, fit.ratio]) for fit in fits], 0)
    sds = float(np.sqrt(between)), float(np.sqrt(within))
    return CourseModel(answers, *_icc(fits), *sds, design.notes)


def _questions(courses: Courses) -> Iterator[tuple[Question, list[tuple[Floats, int]]]]:
    """Each with its contrasts of the cells, and the patients in the smallest cell of each."""
    (first, *later), groups = courses.moments, courses.group_codes
    by_visit, (reference, *others) = bool(courses.when.levels), groups
    counts = {(t, g): courses.count(t, g) for t in courses.moments for g in groups}

    def contrast(*cells: tuple[float, int], per: float = 1) -> tuple[Floats, int]:
        """Of one cell, of two, or of two such differences."""
        signs = np.array([1, -1, -1, 1][: len(cells)]) / per
        fewest = min(counts.get(cell, counts[first, cell[1]]) for cell in cells)
        return signs @ courses.cells(*np.array(cells, float).T), fewest

    def family(
        kind: Kind, group: int | None, parts: dict[tuple[float | None, int], tuple[Floats, int]]
    ) -> Iterator[tuple[Question, list[tuple[Floats, int]]]]:
        if len(parts) > 1:
            yield Question(kind, group=group, overall=True), list(parts.values())
        for (when, own), part in parts.items():
            yield Question(kind, when, own), [part]

    steps = {t: t if by_visit else None for t in later}
    per = 1 if by_visit else later[0] - first or 1
    for g in groups:
        changes = {(at, g): contrast((t, g), (first, g), per=per) for t, at in steps.items()}
        yield from family("change", g, changes)
    unequal = {
        (at, g): contrast((t, g), (first, g), (t, reference), (first, reference), per=per)
        for g in others
        for t, at in steps.items()
    }
    yield from family("difference in change", None, unequal)
    moments = courses.moments if by_visit else [first]
    apart: dict[tuple[float | None, int], tuple[Floats, int]] = {
        (t, g): contrast((t, g), (t, reference)) for g in others for t in moments
    }
    yield from family("difference", None, apart)
    drawn = moments if by_visit else np.linspace(first, later[0], POINTS_OF_A_LINE).tolist()
    for g in groups:
        yield from ((Question("mean", t, g), [contrast((t, g))]) for t in drawn)


def _answer(fits: list[RandomIntercept], asked: list[list[Floats]], fewest: int) -> Answer:
    """`asked` has the contrasts for each fit. Those that any fit leaves open are not tested."""
    if not all(asked):
        return Answer(reason=TOO_FEW)
    kept = np.all([[*map(fit.can_estimate, own)] for fit, own in zip(fits, asked, strict=True)], 0)
    if not kept.any():
        return Answer(reason=CONFOUNDED)
    pairs = [(fit, np.array(own)[kept]) for fit, own in zip(fits, asked, strict=True)]
    estimates = np.array([fit.estimates(rows) for fit, rows in pairs])
    covariances = np.array([fit.covariance(rows) for fit, rows in pairs])
    freedom = float(np.mean([fit.freedom(rows) for fit, rows in pairs]))
    pooled, (fit, rows) = Pooled(estimates, covariances, freedom), pairs[0]
    if len(rows) > 1:
        return Answer(pooled.wald_p()) if len(fits) > 1 else Answer(fit.p(rows), freedom=freedom)
    sandwiches = np.array([fit.covariance(rows, robust=True) for fit, rows in pairs])
    if fewest < LEAST_IN_A_CELL or not sandwiches.all():
        return _inferred(pooled)
    # For complete visits these are the degrees of freedom of a t test of the patients' changes.
    robust = Pooled(estimates, sandwiches, fit.effective_patients(rows[0]) * (1 - 1 / fewest))
    return replace(_inferred(pooled), robust_p=_inferred(robust).p)


def _inferred(pooled: Pooled) -> Answer:
    variance, freedom = pooled.covariances[0].item(), pooled.complete_freedom
    if len(pooled.estimates) > 1:
        variance, freedom = pooled.covariance.item(), pooled.freedom(0)
    found = student(pooled.coefficients.item(), variance, freedom)
    return Answer(found.p, found, float(np.sqrt(variance)), freedom)


def _icc(fits: list[RandomIntercept]) -> tuple[float, tuple[float, float] | None]:
    """Each side of the mean interval is widened by the variance between imputations."""
    each, limits = [fit.icc for fit in fits], [fit.icc_limits() for fit in fits]
    icc = float(np.mean(each))
    if None in limits:
        return icc, None
    between = (1 + 1 / len(fits)) * np.var(each, ddof=1) if len(fits) > 1 else 0
    below, above = np.hypot(np.array(limits).mean(axis=0) - icc, Z_95 * np.sqrt(between)).tolist()
    return icc, (max(icc - below, 0.0), min(icc + above, 1.0))


def _imputed(courses: Courses, cells: Floats, count: int) -> Iterator[list[Predictor]]:
    """An adjuster that stays the same gets one value for a patient, from the patient's means.

    One that varies gets a value for each visit, with the help of the patient's other visits.
    """
    patients, values = courses.patients, courses.values
    adjusters = [_with_a_reference(each) for each in courses.adjusters]
    lows, highs = (
        [_of_patients(extreme, each.values, patients) for each in adjusters]
        for extreme in (np.fmin, np.fmax)
    )
    steady = [i for i in range(len(adjusters)) if not (lows[i] < highs[i]).any()]
    varying = [i for i in range(len(adjusters)) if i not in steady]
    residuals = values - cells @ np.linalg.lstsq(cells, values)[0]
    groups = [1.0 * (courses.groups.values == code) for code in courses.group_codes[1:]]
    complete = [column for i in varying for column in _indicators(adjusters[i])]
    means = patient_means(np.column_stack([residuals, *groups, *complete]), patients)
    completed = [list(adjusters) for _ in range(count)]
    if steady:
        whole = [Predictor(adjusters[i].name, lows[i], adjusters[i].levels) for i in steady]
        for own, filled in zip(completed, impute(whole, list(means.T), count), strict=True):
            for i, each in zip(steady, filled, strict=True):
                own[i] = replace(own[i], values=each.values[patients])
    known = [values, means[patients, 0], *cells.T[1:]]
    for i in varying:
        if np.isnan(adjusters[i].values).any():
            known += _at_other_visits(adjusters[i], residuals, patients)
    for chain, own in enumerate(completed):
        yield next(impute(own, known, 1, seed=1 + chain))


def _with_a_reference(predictor: Predictor) -> Predictor:
    """The commonest level might differ between imputations."""
    if not predictor.levels or predictor.reference is not None:
        return predictor
    known = predictor.values[~np.isnan(predictor.values)].astype(int)
    return replace(predictor, reference=predictor.levels[np.bincount(known, minlength=1).argmax()])


def _of_patients(extreme: np.ufunc, values: Floats, patients: Ints) -> Floats:
    found = np.full(patients.max() + 1, np.nan)
    extreme.at(found, patients, values)
    return found


def _indicators(predictor: Predictor) -> list[Floats]:
    """Its columns about their means, with 0 where it is missing."""
    values, known = predictor.values, ~np.isnan(predictor.values)
    columns = [1.0 * (values == code) for code in range(1, len(predictor.levels))] or [values]
    return [np.where(known, column - column[known].mean(), 0) for column in columns]


def _at_other_visits(predictor: Predictor, residuals: Floats, patients: Ints) -> list[Floats]:
    """The means of it, and of the outcome, over the patient's other visits that have it."""
    known = 1.0 * ~np.isnan(predictor.values)
    others = np.maximum(np.bincount(patients, known)[patients] - known, 1)
    columns = [*_indicators(predictor), known * residuals]
    return [(np.bincount(patients, column)[patients] - column) / others for column in columns]
