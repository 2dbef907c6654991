"""Judge once, for each beat and lead, what can be read: its QRS and origin, and its P wave.

A small network estimates the artefact in each lead, and tells false and missed beats. It learned
from real artefact that was mixed into clean ECGs; benchmarks/README.md credits the data.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from pwavedb.analysis.arrays import Bools, Floats, rms
from pwavedb.analysis.delineation import weights
from pwavedb.analysis.delineation.layers import Layers, compressed, numpy_layers
from pwavedb.analysis.delineation.medians import running_median
from pwavedb.analysis.delineation.morphologies import Morphology
from pwavedb.analysis.delineation.qrs import Complexes
from pwavedb.analysis.delineation.resampling import RATE_HZ, Resampled
from pwavedb.analysis.delineation.windows import cut_windows, detrend, touches

# A window at half of RATE_HZ, from 450 ms before the QRS to 320 ms after it.
BEFORE, WINDOW = 56, 96
P_ZONE, QRS_ZONE = slice(BEFORE - 35, BEFORE - 7), slice(BEFORE - 15, BEFORE + 25)
# A difference over this many samples passes the band of the QRS, and little of the baseline.
SLOPE = 3
# Fewer beats than this cannot show what they have in common.
LEAST_AVERAGED = 3
BEAT_LAYERS = 3
# The artefact's slopes as a share of the QRS's, and its RMS as a share of the P wave's height.
CLEAN, MOST_QRS_NOISE, MOST_P_NOISE = 0.3, 0.6, 0.5
MOST_USUAL_P_NOISE, P_NEIGHBOURS = 0.35, 7
# A P wave counts as at least this share of the QRS, so that a lead without one can be readable.
LEAST_P = 0.05
# Log odds of being artefact: above the first a beat is in doubt, and above the second it is none.
DOUBTED, FALSE = 0.0, 1.0
# Amid artefact, so few beats on end show no rhythm.
LEAST_BEATS_ON_END = 4


@dataclass(frozen=True)
class Readability:
    """The noise is (beat, lead). A beat has `passed` if its QRS and origin can be read.

    It is `joined` to the one before if both have, and no beat was missed between them.
    """

    qrs_noise: Floats
    p_noise: Floats
    passed: Bools
    joined: Bools

    @cached_property
    def for_qrs(self) -> Bools:
        return (self.qrs_noise < MOST_QRS_NOISE) & self.passed[:, None]

    @cached_property
    def for_p(self) -> Bools:
        """Amid artefact, a P wave that looks clean may do so by chance."""
        around = median_filter(self.p_noise.clip(max=2), (P_NEIGHBOURS, 1), mode="mirror")
        quiet: Bools = (self.p_noise < MOST_P_NOISE) & (around < MOST_USUAL_P_NOISE)
        return self.for_qrs & quiet


@cache
def load() -> weights.Weights:
    with files(__package__).joinpath("readability.npz").open("rb") as file:
        return weights.read(file)


def judge_readability(
    resampled: Resampled, complexes: Complexes, sections: list[list[Morphology]]
) -> tuple[Bools, Readability]:
    """Which complexes are beats, and the readability of those."""
    inputs, hiss = describe_beats(resampled, complexes, sections)
    noise, log_odds = run_network(numpy_layers(load()), *inputs)
    # The network underrates white noise, which is plain to measure.
    noise = np.maximum(np.exp(noise), hiss)
    absent = touches(resampled.missing, complexes.positions, complexes.positions).T
    noise[absent] = np.inf
    # A lone ectopic beat is odd too, but the signal around it is clean.
    false = np.where(noise[..., 0].min(axis=1) > CLEAN, log_odds[:, 0], -np.inf)
    real = false < FALSE
    qrs_noise, p_noise = noise[real].astype(float).transpose(2, 0, 1)
    passed = (qrs_noise < MOST_QRS_NOISE).any(axis=1) & (false[real] < DOUBTED)
    # Several false beats on end are artefact in which a true one may lie.
    faults = np.cumsum(log_odds[:, 1] > 0)[real] + np.cumsum(~real & ~np.roll(real, 1))[real]
    joined = (np.diff(faults, prepend=-1) == 0) & passed & np.roll(passed, 1)
    # A short ECG of a slow heart has no more.
    least = min(LEAST_BEATS_ON_END, max(len(real) / 2, resampled.length / RATE_HZ / 8))
    for start, stop in pairwise([*np.flatnonzero(~joined).tolist(), len(joined)]):
        if stop - start < least:
            passed[start:stop] = joined[start:stop] = False
    return real, Readability(qrs_noise, p_noise, passed, joined)


def run_network(
    layers: Layers, measures: Any, levels: Any, windows: Any, present: Any = 1
) -> tuple[Any, Any]:
    """Return the (beat, lead, 2) logarithms of the noise, and the (beat, 2) log odds."""
    h = layers.rectify(layers.convolve("wave0", windows.reshape(-1, *windows.shape[2:]), 4))
    h = layers.rectify(layers.convolve("wave1", h, 2)).reshape(*windows.shape[:2], -1)
    leads = layers.rectify(layers.dense("wave", h) + layers.dense("levels", levels))
    trust = layers.rectify(layers.dense("trust", leads)) + 0.05
    pooled = (leads * trust).sum(axis=1) / trust.sum(axis=1)
    h = layers.rectify(layers.dense("pooled", pooled) + layers.dense("measures", measures))[None]
    for depth in range(BEAT_LAYERS):
        h = h + layers.rectify(layers.convolve(f"beats{depth}", h * present, 1))
    leads = layers.rectify(layers.dense("lead", leads) + layers.dense("context", h[0])[:, None])
    return layers.dense("noise", leads), layers.dense("log_odds", h[0])


def describe_beats(
    resampled: Resampled, complexes: Complexes, sections: list[list[Morphology]]
) -> tuple[tuple[Floats, Floats, Floats], Floats]:
    """Each beat's measures, and in each lead its levels and its (sample, 2) window. Also its hiss.

    The window holds the beat, and how it differs from the others of its morphology. A beat with
    too few of them is held against its section's largest. Nothing depends on a lead's gain or sign.
    """
    anchors, count = complexes.positions.copy(), len(complexes.positions)
    for morphology in (each for section in sections for each in section):
        anchors[morphology.beats] = morphology.anchors
    beats = windows_at(resampled.samples, anchors)
    rr = np.log(np.diff(anchors, prepend=np.nan).clip(1) / RATE_HZ)
    # Those of no morphology keep the values of the section that they lie in.
    usual, own, shape = np.zeros_like(beats), np.zeros_like(beats), np.zeros((count, 6))
    start = 0
    for section in filter(None, sections):
        leader = max(section, key=lambda each: (each.correlation**4).sum())
        stop = max(each.beats[-1] for each in section) + 1
        stop = count if section is sections[-1] else stop
        usual[start:stop] = own[start:stop] = np.median(beats[leader.beats[:32]], axis=0)
        shape[start:stop, 0] = np.log(1.01 - np.median(leader.correlation)) + 3
        for each in section:
            members, size = each.beats, len(each.beats)
            if size >= LEAST_AVERAGED:
                own[members] = (beats[members].sum(axis=0) - beats[members]) / (size - 1)
                steady = np.nanmedian(np.abs(np.diff(np.nan_to_num(rr[members]))))
                shape[members, 1] = np.log(1.01 - each.correlation) + 3
                shape[members, 2] = np.log(steady + 0.02) + 2.5
            shape[members, 3:] = np.log(size) / 2, 2 * size / (stop - start), each is leader
        start = stop
    qrs = usual[..., QRS_ZONE]
    sizes = np.ptp(qrs, axis=2) + np.float32(1e-12)
    gains = (np.sign(np.vecdot(qrs, abs(qrs))) / sizes)[..., None]
    beats, usual, own = beats * gains, usual * gains, own * gains
    rest = beats - own
    levels = np.stack(
        [
            *(rms(slopes(x[..., QRS_ZONE])) for x in (beats, usual, rest, beats - usual)),
            *(rms(detrend(x[..., P_ZONE])) for x in (usual, rest)),
            rms(slopes(rest[..., : QRS_ZONE.start])),
        ],
        axis=-1,
    )
    windows = compressed(np.stack([4 * beats, 10 * rest], axis=-1))
    measures = np.column_stack([shape, *_timing(rr), *_detection(complexes)])
    measures = np.nan_to_num(measures).clip(-6, 6).astype(np.float32)
    white = abs(np.diff(rest, 2)).mean(axis=-1) / 2
    p_heights = np.maximum(np.ptp(usual[..., P_ZONE], axis=-1), LEAST_P)
    # Smoothing takes half of it from a P wave.
    hiss = np.stack([white * np.sqrt(2) / (levels[..., 1] + 1e-9), white / 2 / p_heights], axis=-1)
    return (measures, np.log(levels + 0.002).clip(max=2) + 3, windows), hiss


def windows_at(samples: Floats, anchors: Floats) -> Floats:
    """(beat, lead, WINDOW), level before the QRS."""
    cut = cut_windows(samples, np.arange(len(samples)), anchors - 2 * BEFORE, 2 * WINDOW)
    halved = cut[..., ::2] + cut[..., 1::2]
    return np.asarray(halved - halved[..., P_ZONE].mean(axis=-1, keepdims=True))


def slopes(windows: Floats) -> Floats:
    return windows[..., SLOPE:] - windows[..., :-SLOPE]


def _timing(log_rr: Floats) -> list[Floats]:
    """A false beat splits an interval of the usual length, and a missed one joins two."""
    usual = running_median(np.nan_to_num(log_rr), 5)
    after = np.append(log_rr[1:], np.nan)
    both = np.log(np.exp(log_rr) + np.exp(after)) - usual
    scatter = running_median(np.nan_to_num(abs(after - log_rr)), 8)
    return [
        *(np.isnan(each) for each in (log_rr, after)),
        2 * log_rr,
        2 * usual,
        3 * (log_rr - usual),
        3 * (after - usual),
        *(np.log(abs(each) + 0.02) + 2 for each in (both, log_rr - usual - np.log(2))),
        np.log(scatter + 0.01) + 3,
    ]


def _detection(complexes: Complexes) -> list[Floats]:
    shares = (complexes.noise / complexes.level).min(axis=1), complexes.noise_before
    return [*(complexes.log_odds.T.clip(-12, 12) / 4), *(np.log(x + 0.005) + 3 for x in shares)]
