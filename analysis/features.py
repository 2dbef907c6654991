"""The feature dictionary."""

from pwavedb.analysis.exercise.features import EXERCISE_FEATURES
from pwavedb.analysis.rest.definitions import REST_FEATURES
from pwavedb.analysis.results import FeatureDefinition

FEATURES: tuple[FeatureDefinition, ...] = (*REST_FEATURES, *EXERCISE_FEATURES)
