"""Bias and coverage of multiple imputation and of complete cases, on simulated cohorts.

    PYTHONPATH=tests python benchmarks/imputation.py [--cohorts 1000] [--kind logit]
    PYTHONPATH=tests python benchmarks/imputation.py --speed

It exits with 1 unless, for every term, the pooled intervals cover 93 to 97 %; and unless the
feature and the term with no effect lose three quarters of the complete cases' bias.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from pwavedb import Study
from pwavedb.analysis.statistics.models import Imputing, fit_model
from support.cohorts import build_study, paper_like
from support.incomplete import EFFECTS, incomplete_cohort

KINDS = ("linear", "logit", "survival")
PATIENTS, IMPUTATIONS = 500, 10


def intervals(kind, seed):
    """Each term's estimate and limits for one unit: pooled, and of the complete cases."""
    outcome, predictors = incomplete_cohort(kind, PATIENTS, seed)
    feature, *others = predictors.values()
    model = fit_model(outcome, feature, others, all_terms=True, imputing=Imputing(IMPUTATIONS))
    found = {each.term.words: each for each in (*model.estimates, *model.adjuster_estimates)}
    return [
        [
            np.array([own.inference.estimate, own.inference.low, own.inference.high])
            / (own.term.sd or 1)
            for own in (found[term], found[term].complete)
        ]
        for term in EFFECTS
    ]


def simulate(kind, cohorts):
    errors = np.array([intervals(kind, seed) for seed in range(cohorts)])
    errors -= np.array(list(EFFECTS.values()))[:, None, None]
    biases = errors[..., 0].mean(axis=0)
    covered = 100 * ((errors[..., 1] <= 0) & (errors[..., 2] >= 0)).mean(axis=0)
    print(f"{kind:<14} effect   imputed: bias, covered   complete cases")
    met = True
    for (term, effect), bias, share in zip(EFFECTS.items(), biases, covered, strict=True):
        unbiased = term not in ("feature", "idle") or abs(bias[0]) < abs(bias[1]) / 4
        good = unbiased and 93 <= share[0] <= 97
        pairs = "".join(f"{b:+14.3f} {s:5.1f} %" for b, s in zip(bias, share, strict=True))
        print(f"  {term:<12} {effect:+6.1f} {pairs}{'' if good else '  MISSED'}", flush=True)
        met &= good
    return met


def speed():
    """37 features of 1,600 patients, with three incomplete adjusters."""
    leads = [f"L{place}" for place in range(18)]
    covariates, features = paper_like(1600, leads=leads)
    random, adjust = np.random.default_rng(0), ["age", "diabetes", "site"]
    for name in adjust:
        covariates[name] = [
            None if random.random() < 0.15 else v for v in covariates[name].tolist()
        ]
    covariates["days"] = np.ceil(random.exponential(400, 1600))
    with tempfile.TemporaryDirectory() as scratch:
        study = Study(build_study(Path(scratch) / "s.duckdb", covariates, features).path)
        for run, outcome in ((study.logit, ()), (study.survival, ("days",))):
            for impute in (None, 20):
                started = time.process_time()
                found = run(*outcome, "af_type", "persistent", adjust=adjust, impute=impute)
                each = (time.process_time() - started) / found.table["p"].count()
                print(f"{found.title}, {impute or 'no'} imputations: {each:.2f} CPU s a feature")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=1000)
    parser.add_argument("--kind", choices=KINDS, action="append")
    parser.add_argument("--speed", action="store_true")
    arguments = parser.parse_args()
    if arguments.speed:
        sys.exit(speed())
    with threadpool_limits(1):
        met = [simulate(kind, arguments.cohorts) for kind in arguments.kind or KINDS]
    sys.exit(not all(met))
