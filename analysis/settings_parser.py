"""Checks settings that come from outside: a user's file, or the record of a run."""

from collections.abc import Mapping
from dataclasses import asdict, fields, is_dataclass
from typing import Annotated, Any

from pydantic import AfterValidator, ConfigDict, TypeAdapter, ValidationError, create_model

from pwavedb.analysis.names import nearest_names
from pwavedb.analysis.settings import Settings

# Strict, or `true` would pass for the number 1.
_RULES = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)


def parse_settings(mapping: Mapping[str, Any]) -> Settings:
    """Validate a parsed settings file. The ValueError names every setting that is wrong."""
    try:
        return _CHECKER.validate_python(dict(mapping))
    except ValidationError as error:
        problems = [_explain(problem) for problem in error.errors()]
        raise ValueError(" ".join(problems)) from None


def _checked(kind: Any) -> Any:
    """A dataclass is checked through a model, as strict pydantic makes no dataclass of a dict."""
    if not (isinstance(kind, type) and is_dataclass(kind)):
        return kind
    members: dict[str, Any] = {
        member.name: (_checked(member.type), member) for member in fields(kind)
    }
    model = create_model(kind.__name__, __config__=_RULES, **members)
    return Annotated[model, AfterValidator(lambda values: kind(**dict(values)))]


_CHECKER = TypeAdapter[Settings](_checked(Settings))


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
    sections = asdict(Settings())
    nearby = nearest_names(path[-1], sections if len(path) == 1 else sections[path[0]])
    for section, names in sections.items():
        if path[-1] in names:
            return f" It belongs under [{section}]."
    everywhere = (f"{section}.{name}" for section, names in sections.items() for name in names)
    return nearby or nearest_names(path[-1], everywhere)
