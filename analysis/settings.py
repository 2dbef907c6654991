"""Every setting of an analysis run. docs/settings.md lists them."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from pwavedb.analysis.delineation.settings import DelineationSettings
from pwavedb.analysis.exercise.settings import ExerciseSettings
from pwavedb.analysis.names import nearest_names
from pwavedb.analysis.rest.settings import HeartPeriodSettings, VariabilitySettings
from pwavedb.analysis.signal.settings import FilterSettings


class Settings(BaseModel):
    """One field for each section of the settings file."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    filters: FilterSettings = FilterSettings()
    delineation: DelineationSettings = DelineationSettings()
    variability: VariabilitySettings = VariabilitySettings()
    heart_period: HeartPeriodSettings = HeartPeriodSettings()
    exercise: ExerciseSettings = ExerciseSettings()


def parse_settings(mapping: Mapping[str, Any]) -> Settings:
    """Validate a parsed settings file. The ValueError names every setting that is wrong."""
    try:
        # Strict, or `true` would pass for the number 1.
        return Settings.model_validate(dict(mapping), strict=True)
    except ValidationError as error:
        problems = [_explain(problem) for problem in error.errors()]
        raise ValueError(" ".join(problems)) from None


def _explain(problem: Mapping[str, Any]) -> str:
    path = [str(part) for part in problem["loc"]]
    name = ".".join(path)
    if problem["type"] == "extra_forbidden":
        return f"There is no setting or section {name!r}.{_suggestion(path)}"
    if problem["type"] == "model_type":
        return f"{name} is a section: write [{name}] and its settings below it."
    message = problem["msg"].removeprefix("Value error, ")
    if len(path) == 1:
        return f"In [{name}], {message}."
    return f"{name} is {problem['input']!r}, but {message.replace('Input should', 'should', 1)}."


def _suggestion(path: list[str]) -> str:
    """A near name in the same place, else the section where such a setting belongs."""
    sections = Settings().model_dump()
    nearby = nearest_names(path[-1], sections if len(path) == 1 else sections[path[0]])
    for section, names in sections.items():
        if path[-1] in names:
            return f" It belongs under [{section}]."
    everywhere = (f"{section}.{name}" for section, names in sections.items() for name in names)
    return nearby or nearest_names(path[-1], everywhere)
