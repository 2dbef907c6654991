"""The training classes of the paper on PR intervals under T-P overlap (its Table 1)."""

import numpy as np

from pwavedb.analysis.arrays import Floats

TRAINING_CLASSES = ("low trained", "moderately trained", "elite")
TRAINING_RULE = (
    "low trained: under 5 hours a week and VO2max under 55 ml/min/kg; moderately trained: "
    "between 5 and 10 hours and between 55 and 65; elite: over 10 hours and over 70"
)


def training_class(weekly_hours: Floats, vo2max: Floats) -> Floats:
    """Return each person's index into TRAINING_CLASSES, or NaN for one who fits no class.

    Both measures must fit. The paper's limits are strict, so exactly 5 hours fits no class.
    """
    return np.select(
        [
            (weekly_hours < 5) & (vo2max < 55),
            (weekly_hours > 5) & (weekly_hours < 10) & (vo2max > 55) & (vo2max < 65),
            (weekly_hours > 10) & (vo2max > 70),
        ],
        [0.0, 1.0, 2.0],
        np.nan,
    )
