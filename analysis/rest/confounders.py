"""Step 8 of the AF paper: the other sources of variability. RMSSD of RR is in heart_period."""

import numpy as np

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.rest.frontal import FrontalPlane, axis_deg
from pwavedb.analysis.rest.p_windows import STEP_S, cut_windows
from pwavedb.analysis.signal.ecg import Ecg

# The PR segment just before the QRS is its baseline.
BASELINE_SAMPLES = 5


def noise_level(quiet: Floats) -> Floats:
    """The SD of each isoelectric segment, along the last axis."""
    count = quiet.shape[-1]
    centred = quiet - (quiet @ np.full(count, 1 / count, quiet.dtype))[..., None]
    deviation: Floats = np.sqrt(np.vecdot(centred, centred) / (count - 1))
    return deviation


def heart_axis(ecg: Ecg, plane: FrontalPlane, qrs_onset_s: Floats, qrs_s: float) -> Floats:
    """The frontal axis of each QRS complex in degrees, from its net area.

    The paper does not define its heart axis.
    """
    starts_s = qrs_onset_s - BASELINE_SAMPLES * STEP_S
    count = BASELINE_SAMPLES + round(qrs_s / STEP_S) + 1
    rows = slice(min(plane.rows), max(plane.rows) + 1)
    windows = cut_windows(ecg.samples[rows], ecg.fs_hz, starts_s, count)
    area = np.ones(count, np.float32)
    area[:BASELINE_SAMPLES] = 1 - count / BASELINE_SAMPLES
    return axis_deg(plane, (windows @ area)[np.array(plane.rows) - rows.start])


def axis_changes(axes_deg: Floats) -> Floats:
    """Successive differences on the circle: from 179 to -179 degrees is 2."""
    return (np.diff(axes_deg, prepend=np.nan) + 180) % 360 - 180
