"""Which leads can be read."""

from dataclasses import dataclass
from typing import Literal

LeadStatus = Literal["ok", "flat", "clipped", "noise", "missing"]


@dataclass(frozen=True)
class LeadQuality:
    """`score` runs from 0 to 1: how closely the lead's beats repeat. None if it has no signal."""

    lead: str
    status: LeadStatus
    score: float | None
