"""The choices that delineation offers."""

from dataclasses import dataclass
from typing import Literal

from pwavedb.analysis.limits import limited


@dataclass(frozen=True)
class DelineationSettings:
    """How beats and their waves are found. docs/settings.md explains each."""

    p_method: Literal["template", "wavelet"] = "template"
    r_leads: Literal["weighted", "two_strongest"] = "weighted"
    min_beat_correlation: float = limited(0.9, ge=0.0, lt=1.0)
