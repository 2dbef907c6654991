"""Simulated patients whose true risks are known."""

import numpy as np
from scipy.special import expit

from pwavedb.analysis.statistics.design import Predictor
from pwavedb.analysis.statistics.validation import Course

KINDS = ("logistic", "cox", "competing")
# Of two numbers and a flag.
EFFECTS = (0.6, -0.4, 0.5)


def simulated_course(random, patients, kind, useless=0):
    """About a quarter have the event. With times, a third are lost before the horizon of 1."""
    values = [*random.normal(size=(2, patients)), (random.random(patients) < 0.4) * 1.0]
    scores = EFFECTS @ np.array(values)
    values += [*random.normal(size=(useless, patients))]
    predictors = [Predictor(f"x{place}", own) for place, own in enumerate(values)]
    if kind == "logistic":
        happened = random.random(patients) < expit(scores - 1.4)
        return predictors, Course(happened * 1.0, np.zeros(patients))
    ends = [
        random.uniform(0, 2.5, patients),
        random.exponential(4.5 * np.exp(-scores)),
        random.exponential(4, patients) if kind == "competing" else np.full(patients, np.inf),
    ]
    return predictors, Course(np.argmin(ends, axis=0) * 1.0, np.min(ends, axis=0), 1.0)


def followed_patients(seed, count=240):
    """Covariates and features, of which age and P duration foretell death. Ten have no P wave."""
    random = np.random.default_rng(seed)
    age, duration = random.normal(64, 10, count).round(), random.normal(115, 12, count)
    death = random.exponential(8 * np.exp(-0.05 * (age - 64) - 0.03 * (duration - 115)))
    lost = random.uniform(1, 4, count)
    covariates = {
        "age": age,
        "site": random.choice(["north", "south", "west"], count, p=[0.2, 0.5, 0.3]),
        "diabetes": random.random(count) < 0.3,
        "years": np.minimum(death, lost),
        "died": death < lost,
    }
    features = {
        ("p_duration", "all"): np.where(np.arange(count) % 24 == 5, np.nan, duration),
        ("p_lead_set", "all"): np.zeros(count),
        ("ed", "II"): random.lognormal(-1.4, 0.3, count),
    }
    return covariates, features
