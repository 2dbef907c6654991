"""From a file's unit to mV, and the evidence that a stated calibration is wrong."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pwavedb.analysis.signal.ecg import LIMB_LEADS
from pwavedb.platform.recording import Channel

_MV_PER_PREFIX = {
    "": 1e3,
    "m": 1.0,
    "milli": 1.0,
    "n": 1e-6,
    "nano": 1e-6,
    "u": 1e-3,
    "\N{GREEK SMALL LETTER MU}": 1e-3,
    "mc": 1e-3,
    "micro": 1e-3,
    "mikro": 1e-3,
}
_MV_PER_UNIT = {
    prefix + volt: factor
    for prefix, factor in _MV_PER_PREFIX.items()
    for volt in ("v", "volt", "volts")
}
_COUNT_UNITS = frozenset(
    {"adu", "adc", "count", "counts", "lsb", "raw", "bit", "bits", "au", "a.u.", "nu", "digital"}
)

# The tallest QRS complexes reach some 8 mV, and low voltage starts at 0.5 mV. A wrong unit is off
# by a factor of 1000, and counts taken for mV by 50 or more.
PLAUSIBLE_SWING_MV = (0.02, 25.0)
# A window holds a beat at 30 bpm.
_WINDOW_S = 2.0
_MAX_WINDOWS = 15
_MIN_EQUAL_SPANS = 3
# Leads that obey an identity up to their scales leave under this share of their size unexplained.
_IDENTITY_RESIDUAL = 0.1
_IDENTITY_SCALE_ERROR = 0.25
# Each limb lead in terms of I and II: Einthoven's and Goldberger's identities.
LIMB_WEIGHTS = {"III": (-1.0, 1.0), "aVR": (-0.5, -0.5), "aVL": (1.0, -0.5), "aVF": (-0.5, 1.0)}


def mv_per_unit(unit: str) -> float | None:
    """Return None unless `unit` is a voltage."""
    return _MV_PER_UNIT.get(unit.strip().casefold())


def is_count_unit(unit: str) -> bool:
    return unit.strip().casefold() in _COUNT_UNITS


def _windows(channel: Channel) -> NDArray[np.float64]:
    """Windows spread over the channel, in the file's numbers, NaN where a sample is missing."""
    values = channel.values
    length = min(len(values), round(_WINDOW_S * channel.fs_hz))
    whole = values[: len(values) // length * length].reshape(-1, length)
    windows = whole[:: math.ceil(len(whole) / _MAX_WINDOWS)].astype(np.float64)
    if channel.missing_value is not None:
        windows[windows == channel.missing_value] = np.nan
    return windows


def typical_swing_mv(channel: Channel) -> float:
    """The median peak-to-peak amplitude of windows that are not flat; 0 if all are."""
    windows = _windows(channel)
    swings = np.fmax.reduce(windows, axis=1) - np.fmin.reduce(windows, axis=1)
    moving = np.sort(swings[swings > 0])
    return float(moving[len(moving) // 2]) / abs(channel.gain) if len(moving) else 0.0


def contradicted(swings_mv: Sequence[float]) -> list[bool]:
    """Which of the leads that share a unit have amplitudes that no ECG has in that unit."""
    low, high = PLAUSIBLE_SWING_MV
    moving = [swing for swing in swings_mv if swing > 0]
    # One small lead is a loose electrode, and one large lead says nothing about the others.
    if moving and (max(moving) < low or 2 * sum(swing > high for swing in moving) > len(moving)):
        return [True] * len(swings_mv)
    return [swing > high for swing in swings_mv]


def distrust_rescaled_leads(channels: Sequence[Channel]) -> tuple[list[Channel], list[str]]:
    """Mark the surface leads uncalibrated if each was evidently scaled on its own."""
    leads = [channel for channel in channels if channel.kind == "ecg" and channel.calibrated]
    evidence = _equal_spans(leads) or _broken_identity(leads)
    if evidence is None:
        return list(channels), []
    warning = (
        f"{evidence}, so each lead seems to have been rescaled on its own: "
        "times are measured, amplitudes are not"
    )
    return [
        replace(channel, calibrated=False) if channel.kind == "ecg" else channel
        for channel in channels
    ], [warning]


def _equal_spans(leads: Sequence[Channel]) -> str | None:
    spans_mv: list[float] = []
    for lead in leads:
        lowest, highest = float(lead.values.min()), float(lead.values.max())
        if not highest > lowest or lowest == lead.missing_value:
            continue
        span_mv = (highest - lowest) / abs(lead.gain)
        step_mv = 1 / abs(lead.gain) if lead.values.dtype.kind in "iu" else 0.0
        if spans_mv and abs(span_mv - spans_mv[0]) > max(2 * step_mv, 1e-3 * span_mv):
            return None
        spans_mv.append(span_mv)
    if len(spans_mv) < _MIN_EQUAL_SPANS:
        return None
    # Leads that saturate one converter, or are copies of one signal, span the same range too.
    if len({typical_swing_mv(lead) for lead in leads}) == 1 or all(map(_is_clipped, leads)):
        return None
    return f"every lead spans exactly {spans_mv[0]:.3g} mV"


def _is_clipped(lead: Channel) -> bool:
    at_top = lead.values == lead.values.max()
    return bool((at_top[:-2] & at_top[1:-1] & at_top[2:]).any())


def _broken_identity(leads: Sequence[Channel]) -> str | None:
    """Find limb leads that are sums of I and II, as they must be, but with the wrong weights."""
    limb = {lead.name: lead for lead in leads if lead.name in LIMB_LEADS}
    others = [name for name in LIMB_WEIGHTS if name in limb]
    layouts = {(lead.fs_hz, len(lead.values)) for lead in limb.values()}
    if "I" not in limb or "II" not in limb or not others or len(layouts) > 1:
        return None
    windows = np.stack([_windows(limb[name]) / limb[name].gain for name in ("I", "II", *others)])
    windows = windows[:, ~np.isnan(windows).any(axis=(0, 2))]
    centred = (windows - windows.mean(axis=2, keepdims=True)).reshape(len(windows), -1)
    products = centred @ centred.T
    base = products[:2, :2]
    # Where I and II have nearly one shape, their weights cannot be told apart.
    if not base[0, 1] ** 2 < 0.95 * base[0, 0] * base[1, 1]:
        return None
    weights = np.linalg.solve(base, products[:2, 2:]).T
    energy = np.diag(products)[2:]
    residual = energy - (weights * products[2:, :2]).sum(axis=1)
    expected = np.abs([LIMB_WEIGHTS[name] for name in others])
    # Signs are left aside: an inverted lead has the right size.
    off_scale = (np.abs(np.abs(weights) / expected - 1) > _IDENTITY_SCALE_ERROR).any(axis=1)
    broken = off_scale & (residual < _IDENTITY_RESIDUAL**2 * energy)
    if 2 * broken.sum() <= len(others):
        return None
    return "the sizes of the limb leads break Einthoven's and Goldberger's identities"
