"""Recordings written as text, for the tests of their readers."""

import numpy as np

from support.reading import millivolts, read
from support.sheets import save


def waves(count=1000, leads=2):
    """Return (sample, lead) in mV, to three decimals."""
    phase = np.arange(count)[:, None] / 17 + np.arange(leads)
    return np.round(0.8 * np.sin(phase) + 0.2 * np.sin(3.3 * phase), 3) + 0.0


def as_rows(*columns, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def read_text(folder, text, **options):
    return read(save(folder, text, "ecg.csv"), **options)


def mv_columns(recording):
    """Return (sample, lead), as the file has them."""
    return millivolts(recording).T
