"""The analysis of a recording that is in memory, in the steps that `analyze` takes."""

from dataclasses import replace

from pwavedb.analysis.context import Context
from pwavedb.analysis.pipeline import analyze_window, combine_windows
from pwavedb.analysis.settings import Settings
from pwavedb.analysis.windows import plan_windows


def analyze_recording(ecg, electrograms=None, context=None, settings=None, windows=None):
    context, settings = context or Context(), settings or Settings()
    parts = [
        analyze_window(part(ecg, window), part(electrograms, window), window, context, settings)
        for window in windows or plan_windows(ecg.duration_s, context)
    ]
    return combine_windows(parts, context, settings)


def part(ecg, window):
    if ecg is None:
        return None
    first, stop = round(window.start_s * ecg.fs_hz), round(window.end_s * ecg.fs_hz)
    return replace(ecg, samples=ecg.samples[:, first:stop])
