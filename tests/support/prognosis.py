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
