"""How a long recording is cut into windows, so that memory does not grow with its length."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pwavedb.analysis.arrays import Bools, Floats
from pwavedb.analysis.context import Context

# A window is between one and two times this long.
WINDOW_S = 600.0
# Enough for the filters to settle, and for a beat at the seam to have its neighbours.
MARGIN_S = 15.0
# Both windows report a beat this near their seam, as they may time it differently; one is dropped.
SEAM_S = 0.08


@dataclass(frozen=True)
class Window:
    """Read from `start_s` to `end_s`; report on `own_start_s` to `own_end_s`."""

    start_s: float
    end_s: float
    own_start_s: float
    own_end_s: float

    def first_sample_s(self, fs_hz: float) -> float:
        """Reading starts at the sample nearest to `start_s`."""
        return round(self.start_s * fs_hz) / fs_hz

    def owns(self, times_s: Floats) -> Bools:
        return (times_s >= self.own_start_s) & (times_s < self.own_end_s)


def plan_windows(duration_s: float, context: Context) -> list[Window]:
    """Windows of equal length whose own parts tile the recording. An exercise test is one."""
    count = 1 if context.protocol == "exercise" else max(1, int(duration_s // WINDOW_S))
    seams_s = [float(round(duration_s * index / count)) for index in range(count)]
    return [
        Window(max(0.0, start_s - MARGIN_S), min(duration_s, end_s + MARGIN_S), start_s, end_s)
        for start_s, end_s in pairwise([*seams_s, duration_s])
    ]


def window_contexts(context: Context, windows: list[Window]) -> list[Context]:
    """Of a long recording's context, what can change each window's own measures."""
    if len(windows) == 1:
        return [context]
    origins_s = np.array([time_s for time_s, _ in context.origins])
    anchors_s = np.array(context.p_anchors_s)

    def within(window: Window) -> Context:
        start_s, end_s = window.start_s, window.end_s
        named = np.flatnonzero((origins_s >= start_s) & (origins_s <= end_s))
        return replace(
            context,
            accepted=False,
            excluded_stretches_s=tuple(
                each
                for each in context.excluded_stretches_s
                if each[0] < end_s and each[1] > start_s
            ),
            rhythms=tuple(
                each for each in context.rhythms if each[0] < end_s and each[1] > start_s
            ),
            origins=tuple(context.origins[index] for index in named),
            p_anchors_s=tuple(anchors_s[(anchors_s >= start_s) & (anchors_s <= end_s)].tolist()),
        )

    return [within(window) for window in windows]
