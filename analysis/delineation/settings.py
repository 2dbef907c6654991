"""The choices that delineation offers."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class DelineationSettings(BaseModel):
    """How beats and their waves are found. docs/settings.md explains each."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    p_method: Literal["template", "wavelet"] = "template"
    r_leads: Literal["weighted", "two_strongest"] = "weighted"
    min_beat_correlation: float = Field(default=0.9, ge=0.0, lt=1.0)
