"""The clinical P-wave indices, read from the averaged P wave of each lead."""

from dataclasses import dataclass

import numpy as np

from pwavedb.analysis.arrays import Floats, Ints
from pwavedb.analysis.rest.averaging import (
    FIRST_MS,
    LAST_MS,
    SAMPLES,
    TIME_MS,
    AveragedP,
    sample_at,
)
from pwavedb.analysis.rest.frontal import FrontalPlane, axis_deg
from pwavedb.analysis.rest.p_windows import STEP_MS
from pwavedb.analysis.rest.summaries import Measured

BLOCK_DURATION_MS = 120.0
INFERIOR_LEADS = ("II", "III", "aVF")
# A range over fewer of the 12 leads is too small to compare.
MIN_DISPERSION_LEADS = 9
# A phase of a biphasic wave has this share of its height, this length, and stands out of the noise.
PHASE_SHARE, PHASE_MS, PHASE_OVER_NOISE = 0.2, 20.0, 2.0
# A trough ends at this share of its depth: a faint tail would otherwise double its length.
EDGE_SHARE = 0.05
# Where the positive and negative parts cancel in every limb lead, the net vector is chance.
MIN_NET_AREA_SHARE = 0.15


@dataclass(frozen=True)
class MarkedP:
    """Averaged waves less their baseline, with each lead's marks and those over all leads."""

    waves: Floats
    beat_counts: Ints
    noise: Floats
    onset_ms: Floats
    offset_ms: Floats
    overall_onset_ms: float
    overall_offset_ms: float
    onset_moved_ms: float

    @property
    def inside(self) -> Floats:
        """The samples (lead, sample) from the overall onset to the overall offset."""
        first, last = sample_at(self.overall_onset_ms), sample_at(self.overall_offset_ms)
        return self.waves[:, max(first, 0) : last + 1]


def mark_p_wave(averaged: AveragedP, bounds_ms: tuple[float, float] | None) -> MarkedP | str:
    """Find the earliest onset and the latest offset, or take a reviewer's `bounds_ms`.

    Each lead's marks then move with the bounds, keeping their place between them.
    """
    onset_ms, offset_ms = averaged.onset_ms, averaged.offset_ms
    found = (float(averaged.joint_ms[0]), float(averaged.joint_ms[1]))
    if np.isfinite(onset_ms).any():
        found = (float(np.fmin.reduce(onset_ms)), float(np.fmax.reduce(offset_ms)))
    first, last = bounds_ms or found
    if not FIRST_MS <= first < last <= LAST_MS:
        return f"the P wave does not lie within {FIRST_MS:g} to {LAST_MS:g} ms"
    if bounds_ms:
        onset_ms, offset_ms = np.interp([onset_ms, offset_ms], found, bounds_ms)

    # Three samples at each end, outside the wave, so that one noisy sample cannot tilt the line.
    before = np.maximum(sample_at(first) - np.arange(3), 0)
    after = np.minimum(sample_at(last) + np.arange(3), SAMPLES - 1)
    start, end = averaged.waves[:, before].mean(axis=1), averaged.waves[:, after].mean(axis=1)
    ramp = (TIME_MS - first + STEP_MS) / (last - first + 2 * STEP_MS)
    waves = averaged.waves - start[:, None] - np.outer(end - start, ramp)
    return MarkedP(
        waves,
        averaged.beat_counts,
        averaged.noise,
        onset_ms,
        offset_ms,
        first,
        last,
        first - found[0],
    )


def p_amplitudes(waves: Floats) -> Floats:
    """The largest deflection of each wave (lead, sample), with its sign."""
    return np.take_along_axis(waves, np.abs(waves).argmax(axis=1, keepdims=True), axis=1)[:, 0]


def p_areas(waves: Floats) -> Floats:
    """The area between each wave and its baseline in mV ms, both phases counted as positive."""
    return np.asarray(np.abs(waves).sum(axis=1) * STEP_MS)


def p_dispersion(durations_ms: list[float]) -> Measured:
    if len(durations_ms) < MIN_DISPERSION_LEADS:
        return f"the P wave is clear in fewer than {MIN_DISPERSION_LEADS} of the 12 standard leads"
    return max(durations_ms) - min(durations_ms)


def p_axis(waves: Floats, plane: FrontalPlane) -> Measured:
    """The frontal direction of the P wave's net area."""
    vector = plane.weights @ waves[plane.rows]
    if not np.hypot(*vector.sum(axis=1)) > MIN_NET_AREA_SHARE * np.hypot(*vector).sum():
        return "the P wave has no net direction in the frontal plane"
    return float(axis_deg(plane, waves[plane.rows].sum(axis=1)))


def terminal_force(wave_mv: Floats, noise_mv: float) -> float:
    """PTFV1 in µV ms: depth times duration of the negative part that ends the wave; else 0."""
    depth_mv, duration_ms, _ = _terminal_negative_part(wave_mv, noise_mv)
    return 1000 * depth_mv * duration_ms


def positive_then_negative(wave: Floats, noise: float) -> bool:
    depth, duration_ms, start = _terminal_negative_part(wave, noise)
    height = float(wave[:start].max(initial=0))
    least = max(PHASE_SHARE * (height + depth), PHASE_OVER_NOISE * noise)
    return duration_ms >= PHASE_MS and min(height, depth) >= least


def _terminal_negative_part(wave: Floats, noise: float) -> tuple[float, float, int]:
    """Depth, duration in ms and first sample of the trough after the last positive phase."""
    clear = max(PHASE_SHARE * float(np.ptp(wave)), PHASE_OVER_NOISE * noise)
    positive = np.flatnonzero(wave > clear)
    after = int(positive[-1]) if len(positive) else 0
    trough = after + int(wave[after:].argmin())
    if not wave[trough] < -PHASE_OVER_NOISE * noise:
        return 0.0, 0.0, len(wave)
    outside = np.flatnonzero(wave >= EDGE_SHARE * wave[trough])
    start = int(outside[outside < trough].max(initial=-1)) + 1
    stop = int(outside[outside > trough].min(initial=len(wave)))
    return float(-wave[trough]), (stop - start) * STEP_MS, start
