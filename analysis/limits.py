"""The limits of a setting, which `parse_settings` checks."""

from dataclasses import field
from typing import TypeVar

Value = TypeVar("Value")


def limited(default: Value, **limits: float) -> Value:
    """A field of a dataclass. The limits are named as pydantic names them: ge, lt, min_length."""
    return field(default=default, metadata=limits)
