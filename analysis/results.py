"""What an analysis gives back."""

from dataclasses import dataclass
from typing import Literal

from pwavedb.analysis.tables import Table


@dataclass(frozen=True)
class FeatureDefinition:
    """An entry of the feature dictionary."""

    feature: str
    label: str
    unit: str
    definition: str
    topic: Literal["variability", "confounder", "heart period", "clinical", "exercise", "quality"]
    # How several recordings of one visit are pooled: degrees on the circle, flags by their maximum.
    pooling: Literal["median", "angle", "any"] = "median"


@dataclass(frozen=True)
class Feature:
    """A measured value, or None with the reason why there is none."""

    feature: str
    lead: str
    value: float | None
    reason: str | None = None


@dataclass(frozen=True)
class RecordingResult:
    """`tables` maps the name of a study table to its rows, without their recording_id."""

    features: list[Feature]
    tables: dict[str, Table]
