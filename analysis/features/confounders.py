"""The other sources of P-wave variability (Laureanti et al., 2020)."""

import numpy as np

from pwavedb.analysis import references
from pwavedb.analysis.arrays import Bools, Floats, median, medians, rms
from pwavedb.analysis.features.family import AnalysedRecording, Feature, FeatureFamily, Found
from pwavedb.analysis.features.recording import MIN_BEATS, UNCALIBRATED, RestRecording
from pwavedb.analysis.p_wave.leads import FrontalPlane, axis_deg
from pwavedb.analysis.p_wave.windows import STEP_S, cut_windows, mean_window
from pwavedb.analysis.signal.ecg import ALL_LEADS, Ecg

# The PR segment just before the QRS is its baseline.
BASELINE_SAMPLES = 5

# A simulated signal can be free of noise, and the models take its logarithm.
LEAST_NOISE_SHARE = 1e-4
_LIKE_ED = (
    "The size of the P waves was their root mean square, and their noise the beat-to-beat change "
    "of as long a stretch before them."
)

FEATURES = (
    Feature(
        "p_window_size",
        "Size of the P window",
        "unit of the lead",
        "Root mean square of the P window, by which ED is divided; the median. In mV if the lead "
        "is calibrated.",
        leads=("each", "components", "all"),
        methods=_LIKE_ED,
    ),
    Feature(
        "p_window_noise",
        "Noise of the P window",
        "unit of the lead",
        "Root mean square of the beat-to-beat change in as long a stretch before P; the median. "
        "Over p_window_size, it is the ED that noise alone gives.",
        leads=("each", "components", "all"),
        methods=_LIKE_ED,
    ),
    Feature(
        "p_shape_noise",
        "Noise of the P shape",
        "unit of the lead",
        "p_window_noise less the part that would only change the wave's height, as SI ignores it.",
        leads=("each", "components", "all"),
        methods=_LIKE_ED,
    ),
    Feature(
        "noise",
        "Noise",
        "mV",
        "SD of the 50 ms before each P wave, after filtering; the median.",
        leads=("each", "components", "all"),
        methods="Noise in mV was the SD of the 50 ms before each P wave.",
    ),
    Feature(
        "axis_rmssd",
        "RMSSD of the heart axis",
        "degrees",
        "Root mean square of the beat-to-beat changes of the frontal QRS axis.",
        methods="The heart axis came from the QRS area.",
    ),
)
NO_PAIRS = "no two consecutive P waves were kept"
NO_QUIET_SEGMENT = "the T wave leaves no isoelectric segment before the P wave"


def compute(analysed: AnalysedRecording) -> Found:
    recording, min_differences = analysed.rest, analysed.settings.heart_period.min_differences
    recording.require_sinus()
    leads = recording.leads
    noise_mv, counts = (
        recording.lead_rows.noise_mv,
        np.isfinite(recording.lead_rows.noise_mv).sum(axis=1),
    )
    levels_mv, measured = medians(noise_mv).tolist(), []
    for name, lead in leads.items():
        reason = lead.reason or (None if lead.calibrated else UNCALIBRATED)
        reason = reason or (NO_QUIET_SEGMENT if counts[lead.row] < MIN_BEATS else None)
        yield "noise", name, reason or levels_mv[lead.row]
        if reason is None and name in recording.main.names:
            measured.append(lead.row)
    in_mv = any(leads[name].calibrated and not leads[name].reason for name in recording.main.names)
    lacking = NO_QUIET_SEGMENT if in_mv else UNCALIBRATED
    yield "noise", ALL_LEADS, median(noise_mv[measured]) if measured else lacking

    yield from _window_levels(recording)

    changes = axis_changes(recording.beats.axis_deg)[np.isfinite(recording.beats.rr_ms)]
    changes = changes[changes == changes]
    frontal = recording.main.leads.frontal
    if (cables := recording.main.cables).spoiled:
        yield "axis_rmssd", ALL_LEADS, cables.warning
    elif len(changes) >= min_differences:
        yield "axis_rmssd", ALL_LEADS, float(rms(changes))
    else:
        few = f"fewer than {min_differences} pairs of consecutive kept beats"
        yield "axis_rmssd", ALL_LEADS, frontal if isinstance(frontal, str) else few


def _window_levels(recording: RestRecording) -> Found:
    rows = recording.lead_rows
    size = medians(rows.window_size)
    joint = np.flatnonzero(recording.main.leads.joint)
    for feature, levels in (
        ("p_window_size", size),
        ("p_window_noise", np.maximum(medians(rows.window_noise), LEAST_NOISE_SHARE * size)),
        ("p_shape_noise", np.maximum(medians(rows.shape_noise), LEAST_NOISE_SHARE * size)),
    ):
        for name, lead in recording.leads.items():
            level = levels[lead.row]
            yield feature, name, lead.reason or (level if level > 0 else NO_PAIRS)
        known = levels[joint][levels[joint] > 0]
        yield feature, ALL_LEADS, float(rms(known)) if len(known) else NO_PAIRS


def size_and_noise(windows: Floats, before: Floats, pairs: Bools) -> Floats:
    """Return the size, noise and shape noise (3, lead, pair) of `windows` (lead, beat, sample).

    Departure: the paper's noise is an SD within 50 ms, which misses wander and shrinks under a
    low-pass, while ED feels both. So the stretches `before` the windows are treated as the windows
    are: each is compared with the last, less the shift in time that alignment takes away.
    """
    count = before.shape[2]
    mean = mean_window(windows[:, 1:], pairs)
    places = np.linspace(0, windows.shape[2] - 1, count).round().astype(int)
    line = np.linalg.qr(np.vander(np.arange(count), 2))[0].astype(np.float32)
    shift = np.gradient(mean, axis=1)[:, places]
    shift -= shift @ line @ line.T
    directions = np.linalg.qr(np.stack([shift, mean[:, places]], axis=2))[0]

    change = np.diff(before, axis=1)
    shifted, scaled = np.moveaxis(change @ directions, 2, 0) ** 2
    power = np.vecdot(change, change) - shifted
    size = np.vecdot(windows[:, 1:], windows[:, 1:]) / windows.shape[2]
    squares = np.maximum([size, power / count, (power - scaled) / count], 0)
    return np.where(pairs, np.sqrt(squares), np.nan)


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


FAMILY = FeatureFamily(
    "confounder",
    "Other sources of variability",
    FEATURES,
    compute,
    references=[references.AF_PAPER],
)
