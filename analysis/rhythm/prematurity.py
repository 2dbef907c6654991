"""Which beats come early, by their intervals alone.

Two other rules ask other things. Delineation's `premature_beats` keeps a beat out of the P average:
it needs P waves, and takes a smaller advance if their shape changes. `_in_tachycardia` of the
labels finds the long runs that the network cannot see whole. This rule needs no P wave and no
network, as it serves where a reviewer has overruled those, and it keeps a run early to its end.
"""

import numpy as np

from pwavedb.analysis.arrays import Bools, Floats

# The usual limit for a premature beat, as a share of the interval around it.
EARLY_SHARE = 0.8
# That interval is an upper quantile over some beats on each side, as half of them may be early.
QUANTILE, REACH = 0.7, 15
# A faster rate that lasts longer is the new rate, and no run of early beats.
LONGEST_RUN_S = 30.0


def early_beats(rr_s: Floats) -> Bools:
    """A run is held against the interval around its first beat. `rr_s` is NaN where unknown."""
    early = np.zeros(len(rr_s), bool)
    known = np.flatnonzero(np.isfinite(rr_s))
    if not len(known):
        return early
    intervals_s, rank = rr_s[known].astype(np.float32), round(QUANTILE * 2 * REACH)
    padded = np.pad(intervals_s, REACH, "reflect")
    around = np.lib.stride_tricks.sliding_window_view(padded, 2 * REACH + 1)
    limits_s = EARLY_SHARE * np.partition(around, rank)[:, rank]
    stop = 0
    for first in np.flatnonzero(intervals_s < limits_s).tolist():
        if first >= stop:
            stop, run_s = first, 0.0
            while stop < len(known) and run_s < LONGEST_RUN_S:
                if intervals_s[stop] >= max(limits_s[first], limits_s[stop]):
                    break
                stop, run_s = stop + 1, run_s + intervals_s[stop]
            early[known[first:stop]] = True
    return early
