"""The choices that delineation offers."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class DelineationSettings(BaseModel):
    """How beats and their waves are found."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    p_method: Literal["template", "wavelet"] = Field(
        default="template",
        description="template marks the averaged beat and aligns each P wave with it; wavelet "
        "marks each beat alone with the delineator of Martinez 2004, as the heart-period paper.",
    )
    r_leads: Literal["weighted", "two_strongest"] = Field(
        default="weighted",
        description="weighted finds beats on the clearest leads, each weighted by its noise at "
        "that moment; two_strongest uses the two leads with the largest QRS, as the AF paper.",
    )
    min_beat_correlation: float = Field(
        default=0.9,
        ge=0.0,
        lt=1.0,
        description="A beat is abnormal if its window, 80 ms before R to 200 ms after, "
        "correlates less than this with the average normal beat.",
    )
