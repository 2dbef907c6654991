"""Mark the waves of an averaged beat."""

from dataclasses import dataclass

import numpy as np

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.delineation.windows import detrend

BEFORE, LENGTH = 132, 288


@dataclass(frozen=True)
class WaveMarks:
    """Positions in the window of an averaged beat. `lead_p` is (lead, onset | peak | offset)."""

    p_logit: float
    lead_p: Floats
    p: Floats
    qrs: Floats
    t: Floats


def mark_waves(beat: Floats, rr: float) -> WaveMarks:
    """Threshold the speed of the heart vector."""
    scaled = beat / (np.ptp(beat, axis=1, keepdims=True) + 1e-30)
    speed = np.convolve(np.linalg.norm(np.gradient(scaled, axis=1), axis=0), np.ones(3), "same")
    fast = np.flatnonzero(speed[BEFORE - 20 : BEFORE + 25] > 0.1 * speed[BEFORE - 20 :].max())
    qrs = BEFORE - 20 + (fast[[0, -1]] if len(fast) else np.array([10, 30]))

    def wave(start: int, stop: int) -> Floats:
        size = np.linalg.norm(
            detrend(scaled[:, start:stop]) - detrend(scaled[:, start:stop])[:, -1:], axis=0
        )
        peak = int(size.argmax())
        low = np.flatnonzero(size < 0.25 * size[peak])
        return start + np.array(
            [low[low < peak].max(initial=0), peak, low[low > peak].min(initial=stop - start)], float
        )

    p = wave(BEFORE - int(np.clip(0.4 * rr, 35, 75)), qrs[0] - 2)
    t = wave(qrs[1] + 5, BEFORE + int(np.clip(0.6 * rr, 45, 130)))
    return WaveMarks(2.0, np.tile(p, (len(beat), 1)), p, qrs.astype(float), t[1:])
