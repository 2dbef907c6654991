"""Settings of the resting analysis."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

Baseline = Literal["none", "before", "line"]


class VariabilitySettings(BaseModel):
    """Steps 4 to 7 of the AF paper. docs/settings.md explains each."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    alignment_lead: str = Field(default="II", min_length=1)
    template_beats: int = Field(default=20, ge=1, le=1000)
    max_lag_ms: float = Field(default=20.0, ge=0, le=60)
    margin_ms: float = Field(default=20.0, ge=0, le=40)
    baseline: Baseline = "none"
    dbscan_eps_scale: float = Field(default=3.0, gt=0, le=100)
    dbscan_min_points: int = Field(default=4, ge=1, le=100)
    min_pairs: int = Field(default=3, ge=1)


class HeartPeriodSettings(BaseModel):
    """The three series of heart periods. docs/settings.md explains each."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    catheter_channel: str | None = None
    min_differences: int = Field(default=3, ge=1)
    max_p_timing_error_ms: float = Field(default=3.0, gt=0)
