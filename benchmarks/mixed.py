"""How often the intervals of mixed models cover the truth, on simulated cohorts.

    python benchmarks/mixed.py [COHORTS]

Exits 1 if an interval covers under 93 or over 97 %, or a test of no effect is outside 3 to 7 %.
"""

import sys
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from pwavedb.analysis.errors import UnmeasurableError
from pwavedb.analysis.statistics.courses import Courses, Question, fit_courses
from pwavedb.analysis.statistics.design import Predictor
from pwavedb.analysis.statistics.effects import ALPHA

# Group b changes by this much from one visit to the next, and a not at all.
SLOPE, ADJUSTER = 0.3, 0.6


@dataclass(frozen=True)
class Design:
    """`attending` is the share of the patients who come to each visit."""

    patients: int
    attending: tuple[float, ...]
    icc: float
    by_time: bool = False
    skewed: bool = False
    # Whoever was high at a visit is likelier never to come back.
    dropping_out: bool = False
    sd_of_slopes: float = 0.0
    # The adjuster is often missing where the outcome is high, and imputed.
    imputed: str = ""


DESIGNS = {
    "10 patients": Design(10, (1, 1, 1), 0.6),
    "12 patients, missed visits": Design(12, (0.9, 0.8, 0.8, 0.8), 0.6),
    "27 patients, as in PF12RED": Design(27, (0.41, 0.81, 0.67, 0.7, 0.52), 0.7),
    "ICC 0.1": Design(20, (1, 0.8, 0.8), 0.1),
    "ICC 0": Design(20, (1, 0.8, 0.8), 0.0),
    "by time": Design(16, (1, 0.8, 0.7, 0.6), 0.6, by_time=True),
    "skewed scatter": Design(30, (1, 0.8, 0.8), 0.6, skewed=True),
    "the high drop out": Design(40, (1, 1, 1), 0.6, dropping_out=True),
    "own slopes": Design(30, (1, 0.9, 0.9, 0.9, 0.9), 0.6, by_time=True, sd_of_slopes=0.3),
    "imputed for a patient": Design(100, (1, 0.8, 0.8), 0.6, imputed="patient"),
    "imputed for a visit": Design(100, (1, 0.8, 0.8), 0.6, imputed="visit"),
}


def simulate(design: Design, random: np.random.Generator) -> Courses:
    shape = design.patients, len(design.attending)
    patients, visits = np.indices(shape)
    times = visits + design.by_time * (visits > 0) * random.uniform(-0.3, 0.3, shape)
    each, groups = (design.patients, 1), patients % 2
    scatter = random.exponential(size=shape) - 1 if design.skewed else random.normal(size=shape)
    adjuster = random.normal(size=each) + (design.imputed == "visit") * random.normal(0, 0.5, shape)
    values = (
        np.sqrt(design.icc) * random.normal(size=each)
        + np.sqrt(1 - design.icc) * scatter
        + (SLOPE * groups + random.normal(0, design.sd_of_slopes, each)) * times
        + ADJUSTER * adjuster
    )
    seen = random.random(shape) < design.attending
    if design.dropping_out:
        seen[:, 1:] &= np.cumprod(values[:, :-1] < random.normal(1, 0.5, each), axis=1) > 0
    if design.imputed:
        high = values if design.imputed == "visit" else values[:, :1]
        adjuster[np.broadcast_to(high + random.normal(size=high.shape) > 1, shape)] = np.nan
    names = () if design.by_time else tuple(map(str, range(shape[1])))
    when = Predictor("when", 1.0 * times.ravel(), names)
    arms = Predictor("arm", 1.0 * groups.ravel(), ("a", "b"))
    adjusters = [Predictor("x", adjuster.ravel())]
    return Courses(values.ravel(), patients.ravel(), when, arms, adjusters).among(seen.ravel())


def hits(design: Design, courses: Courses) -> dict[str, bool]:
    """Whether each interval covers the truth, and whether each test of no effect finds none."""
    model = fit_courses(courses, 10 if design.imputed else 0)
    last = None if design.by_time else len(design.attending) - 1.0
    truths = {
        "change": (Question("change", last, 1), SLOPE * (last or 1)),
        "difference in change": (Question("difference in change", last, 1), SLOPE * (last or 1)),
        "difference": (Question("difference", 0.0, 1), 0),
        "adjuster": (list(model.answers)[-1], ADJUSTER),
    }
    found = {
        name: own.low <= truth <= own.high
        for name, (question, truth) in truths.items()
        if question in model.answers and (own := model.answers[question].inference)
    }
    if model.icc_limits:
        found["ICC"] = model.icc_limits[0] <= design.icc <= model.icc_limits[1]
    overall = model.answers.get(Question("change", group=0, overall=not design.by_time))
    if overall and overall.p is not None:
        found["no effect"] = overall.p >= ALPHA
    single = model.answers.get(Question("change", last, 0))
    if single and single.robust_p is not None:
        found["no effect, robust"] = single.robust_p >= ALPHA
    return found


def is_judged(design: Design, name: str) -> bool:
    """With own slopes the model is wrong, and only the robust p should hold. The ICC's interval
    assumes normal scatter, and at an ICC of 0 can miss on one side only."""
    if design.sd_of_slopes:
        return name == "no effect, robust"
    return name != "ICC" or not (design.skewed or design.icc == 0)


def main(cohorts: int) -> int:
    missed = False
    for seed, (title, design) in enumerate(DESIGNS.items()):
        random, found = np.random.default_rng(seed), defaultdict(list)
        for _ in range(cohorts // 2 if design.imputed else cohorts):
            with suppress(UnmeasurableError):
                for name, hit in hits(design, simulate(design, random)).items():
                    found[name].append(hit)
        cells = []
        for name, own in found.items():
            percent, judged = 100 * np.mean(own), is_judged(design, name)
            miss = judged and not 93 <= percent <= 97
            missed |= miss
            shown = 100 - percent if name.startswith("no effect") else percent
            cells.append(f"{name} {shown:.1f}{' MISS' if miss else '' if judged else ' (no aim)'}")
        print(f"{title} ({len(found['adjuster']):,} cohorts), %: {'; '.join(cells)}", flush=True)
    return int(missed)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 2000))
