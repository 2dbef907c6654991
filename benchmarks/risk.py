"""The speed of a risk model, and how often its intervals cover the truth in simulated cohorts.

    PYTHONPATH=tests python benchmarks/risk.py speed | validation | derivation | useless [COHORTS]

It exits with 1 if a figure misses its limit.
"""

import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from pwavedb import Study
from pwavedb.analysis.statistics.risk_models import Recipe, correct_for_optimism, derive
from pwavedb.analysis.statistics.validation import SCALES, interval, net_benefit
from support.cohorts import build_study, paper_like
from support.prognosis import EFFECTS, KINDS, simulated_course

PATIENTS, MOST_SECONDS = 10_000, 30
COVERAGE = (93, 97)
THRESHOLD = 0.25


def speed():
    """Ten coefficients and 200 resamples, from the study to the saved file."""
    covariates, features = paper_like(PATIENTS, leads=("II",))
    hazards = np.exp(0.03 * (features["p_duration", "all"] - 115)) / 400
    random = np.random.default_rng(1)
    event, lost = random.exponential(1 / hazards), random.uniform(0, 800, PATIENTS)
    covariates |= {"days": np.minimum(event, lost), "af": event < lost}
    predictors = ["age", "sex", "site", "diabetes", "ed_II", "rr_rmssd"]
    with tempfile.TemporaryDirectory() as scratch:
        study = Study(build_study(Path(scratch, "s.duckdb"), covariates, features).path)
        for name, more in (("Logistic", {}), ("Cox", {"time": "days", "horizon": 365})):
            started = time.process_time()
            path = Path(scratch, "model.json")
            study.risk("af", "yes", predictors, splines="p_duration", save=path, **more)
            seconds = time.process_time() - started
            print(f"{name}: {seconds:.1f} CPU seconds")
            yield seconds <= MOST_SECONDS


def covered(found, truth):
    return found.low <= truth <= found.high


def report(kind, hits):
    for name, own in hits.items():
        print(f"{kind:10} {name:36} {(share := 100 * np.mean(own)):.1f} %")
        yield COVERAGE[0] <= round(share, 1) <= COVERAGE[1]


def validation(cohorts=2000, patients=400):
    """Two models that were fitted on few patients, one without a true predictor."""

    def measures(predictors, course):
        found = []
        for equation in models:
            own = predictors[: len(equation.terms)]
            treated = equation.risks(equation.scores(own)) >= THRESHOLD
            benefit = {"net_benefit": net_benefit(treated, THRESHOLD, course)}
            found.append(equation.performance(own, course) | benefit)
        changes = {f"difference in {k}": v - found[0][k] for k, v in found[1].items()}
        return found[1] | {k: v for k, v in changes.items() if not k.endswith("observed")}

    for kind in KINDS:
        random = np.random.default_rng(0)
        predictors, course = simulated_course(random, 150, kind)
        models = [derive([predictors[:count]], course, Recipe({})).equation for count in (1, 3)]
        truth = {k: v.value for k, v in measures(*simulated_course(random, 300_000, kind)).items()}
        hits = defaultdict(list)
        for _ in range(cohorts):
            for name, own in measures(*simulated_course(random, patients, kind)).items():
                found = interval([own], SCALES[name]) if name in SCALES else interval([own])
                hits[name].append(covered(found, truth[name]))
        yield from report(kind, hits)


def derivation(cohorts=400, patients=400):
    """The coefficients, and the corrected performance of the very model that was fitted."""
    for kind in KINDS[:2]:
        random, hits = np.random.default_rng(0), defaultdict(list)
        for seed in range(cohorts):
            predictors, course = simulated_course(random, patients, kind, useless=2)
            found = derive([predictors], course, Recipe({}))
            for column, effect in enumerate((*EFFECTS, 0, 0)):
                hits["coefficients"].append(covered(found.unshrunk.infer(column), effect))
            arguments = predictors, [predictors], course, Recipe({}), found.equation, 20, seed
            truth = found.equation.performance(*simulated_course(random, 20_000, kind, useless=2))
            for name, own in correct_for_optimism(*arguments).corrected.items():
                hits[f"corrected {name}"].append(covered(own, truth[name].value))
        yield from report(kind, hits)


def useless(cohorts=40, patients=300):
    """What five predictors of pure noise add to the C of a true model."""
    for kind in KINDS[:2]:
        random, gains = np.random.default_rng(0), []
        for seed in range(cohorts):
            predictors, course = simulated_course(random, patients, kind, useless=5)
            both = []
            for own in (predictors[: len(EFFECTS)], predictors):
                equation = derive([own], course, Recipe({})).equation
                found = correct_for_optimism(own, [own], course, Recipe({}), equation, 20, seed)
                both.append([v["c_index"].estimate for v in (found.apparent, found.corrected)])
            gains.append(np.subtract(both[1], both[0]))
        (apparent, corrected), error = np.mean(gains, 0), np.std(gains, 0)[1] / np.sqrt(cohorts)
        print(f"{kind}: apparent {apparent:+.4f}, corrected {corrected:+.4f} (SE {error:.4f})")
        yield corrected <= 0


if __name__ == "__main__":
    part = {each.__name__: each for each in (speed, validation, derivation, useless)}[sys.argv[1]]
    with threadpool_limits(1):
        sys.exit(not all(list(part(*map(int, sys.argv[2:])))))
