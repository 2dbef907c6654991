"""Every setting of an analysis run. docs/settings.md lists them.

They are plain dataclasses, so that a worker need not load pydantic. settings_parser.py checks them.
"""

import json
from dataclasses import asdict, dataclass, field

from pwavedb.analysis.delineation.settings import DelineationSettings
from pwavedb.analysis.exercise.settings import ExerciseSettings
from pwavedb.analysis.rest.settings import HeartPeriodSettings, VariabilitySettings
from pwavedb.analysis.signal.settings import FilterSettings


@dataclass(frozen=True)
class Settings:
    """One field for each section of the settings file."""

    filters: FilterSettings = field(default_factory=FilterSettings)
    delineation: DelineationSettings = field(default_factory=DelineationSettings)
    variability: VariabilitySettings = field(default_factory=VariabilitySettings)
    heart_period: HeartPeriodSettings = field(default_factory=HeartPeriodSettings)
    exercise: ExerciseSettings = field(default_factory=ExerciseSettings)

    def as_json(self) -> str:
        return json.dumps(asdict(self), ensure_ascii=False, separators=(",", ":"))
