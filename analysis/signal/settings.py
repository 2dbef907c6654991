"""Settings of the filters."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class FilterSettings(BaseModel):
    """Step 1 of the AF paper. docs/settings.md explains each."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    highpass_hz: float = Field(default=0.5, ge=0.05, le=2)
    highpass_order: Literal[2, 4, 6] = 4
    lowpass_hz: float = Field(default=80.0, ge=20, le=500)
    mains: Literal["auto", "off", 50, 60] = "auto"
