"""Windows around beats: cutting, averaging and matching. Arrays are (beat, lead, sample)."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pwavedb.analysis.arrays import Bools, Floats, Ints
from pwavedb.analysis.delineation.medians import column_medians
from pwavedb.analysis.kernels import kernel

# A beat weighs less in an average once it departs from it this many times more than is usual.
OUTLIER_RATIO = 2.0


@dataclass(frozen=True)
class Match:
    """(beat, lag): the correlation with a template, and the size in units of that template."""

    correlation: Floats
    size: Floats


@kernel(fastmath=True)
def cut_windows(samples: Floats, leads: Ints, starts: Floats, length: int) -> Floats:
    """Cut at fractional positions, by cubic interpolation; level beyond the signal's ends."""
    windows = np.empty((len(starts), len(leads), length), np.float32)
    last = samples.shape[1] - 1
    padded = np.empty(length + 3, np.float32)
    for beat, start in enumerate(starts):
        first = int(np.floor(start)) - 1
        for row, lead in enumerate(leads):
            if first >= 0 and first + length + 2 <= last:
                source = samples[lead, first : first + length + 3]
            else:
                for i in range(length + 3):
                    padded[i] = samples[lead, min(max(first + i, 0), last)]
                source = padded
            _shift(source, start - first - 1, windows[beat, row])
    return windows


@kernel(fastmath=True)
def _shift(source: Floats, f: float, out: Floats) -> None:
    a, b = np.float32(f * (f * (1 - f / 2) - 0.5)), np.float32(1 + f * f * (1.5 * f - 2.5))
    c, d = np.float32(f * (0.5 + f * (2 - 1.5 * f))), np.float32(f * f * (f - 1) / 2)
    for i in range(len(out)):
        out[i] = a * source[i] + b * source[i + 1] + c * source[i + 2] + d * source[i + 3]


def touches(missing: Bools, starts: Floats, stops: Floats) -> Bools:
    """(lead, beat): whether a sample from start to stop is missing or lies outside the signal."""
    found = np.tile((starts < 0) | (stops > missing.shape[1] - 1), (len(missing), 1))
    for lead in np.flatnonzero(missing.any(axis=1)):
        holes = np.flatnonzero(missing[lead])
        first, last = np.searchsorted(holes, starts - 1, "right"), np.searchsorted(holes, stops + 1)
        found[lead] |= (starts <= stops) & (first < last)
    return found


def weighted_mean(windows: Floats, weights: Floats) -> Floats:
    """The (lead, sample) mean under (beat, lead) weights; zero in a lead that has no weight."""
    shares = (weights / np.maximum(weights.sum(axis=0), 1e-300)).astype(np.float32)
    mean: Floats = (shares.T[:, None, :] @ windows.transpose(1, 0, 2))[:, 0]
    return mean


def misfits(windows: Floats, template: Floats, start: int, stop: int) -> Floats:
    """(beat, lead): the mean square by which each window departs from the template and a line."""
    rest = detrend(windows[:, :, start:stop] - template[:, start:stop])
    return np.asarray(np.vecdot(rest, rest), dtype=np.float64) / (stop - start)


def robust_mean(windows: Floats, usable: Bools, start: int, stop: int) -> tuple[Floats, Floats]:
    """Average the usable (beat, lead) windows, with little weight on the disturbed ones.

    Also returns each lead's usual misfit between `start` and `stop`.
    """
    weights = (usable | ~usable.any(axis=0)).astype(np.float64)
    for _ in range(2):
        misfit = misfits(windows, weighted_mean(windows, weights), start, stop)
        usual = column_medians(misfit, weights > 0) + 1e-30
        weights = (weights > 0) * outlier_weights(misfit, usual)
        if weights[usable].min(initial=1) > 0.1:
            break
    return weighted_mean(windows, weights), usual


def outlier_weights(misfit: Floats, usual: Floats) -> Floats:
    weights: Floats = 1 / np.maximum(misfit / (OUTLIER_RATIO * usual), 1)
    return weights


@lru_cache(maxsize=256)
def _unit_ramp(count: int) -> Floats:
    ramp = np.arange(count) - (count - 1) / 2
    return np.asarray(ramp / np.sqrt(ramp @ ramp), dtype=np.float32)


def detrend(values: Floats) -> Floats:
    """Remove the least-squares line along the last axis."""
    level = np.array(values, dtype=np.float32, order="C")
    _remove_lines(level.reshape(-1, level.shape[-1]), _unit_ramp(level.shape[-1]))
    return level


@kernel(fastmath=True)
def _remove_lines(rows: Floats, ramp: Floats) -> None:
    for row in range(len(rows)):
        total = slope = np.float32(0)
        for i in range(len(ramp)):
            total += rows[row, i]
            slope += rows[row, i] * ramp[i]
        mean = total / np.float32(len(ramp))
        for i in range(len(ramp)):
            rows[row, i] -= mean + slope * ramp[i]


def match(windows: Floats, template: Floats, weights: Floats) -> Match:
    """Slide a (lead, sample) template along longer windows, all leads at once, lines removed."""
    level, weights = detrend(template), np.ascontiguousarray(weights)
    products, energy = np.zeros((2, len(windows), windows.shape[2] - template.shape[1] + 1))
    _slide(windows, level, weights, products, energy)
    own = (weights @ np.vecdot(level, level))[:, None]
    own[own == 0] = energy[energy <= 0] = np.inf
    return Match((products / np.sqrt(energy * own)).clip(-1, 1), products / own)


@kernel(fastmath=True)
def _slide(
    windows: Floats, template: Floats, weights: Floats, products: Floats, energy: Floats
) -> None:
    """Add up each lag's product with the template, and its energy about its own line."""
    count, lags = template.shape[1], products.shape[1]
    middle, per_count, per_ramp = (count - 1) / 2, 1 / count, 12 / (count * (count * count - 1))
    for beat in range(len(windows)):
        for lead in range(len(template)):
            weight, values, model = weights[beat, lead], windows[beat, lead], template[lead]
            total = moment = squares = 0.0
            for i in range(count):
                value = np.float64(values[i])
                total, moment, squares = total + value, moment + i * value, squares + value * value
            for lag in range(lags):
                part, product = values[lag:], np.float32(0)
                for i in range(count):
                    product += part[i] * model[i]
                products[beat, lag] += weight * product
                line = total * total * per_count + (moment - total * middle) ** 2 * per_ramp
                energy[beat, lag] += weight * (squares - line)
                if lag + 1 < lags:
                    leaving, entering = np.float64(values[lag]), np.float64(values[lag + count])
                    total += entering - leaving
                    moment += count * entering - total
                    squares += entering * entering - leaving * leaving


def refine_peaks(curves: Floats, index: Ints) -> Floats:
    """Move each row's index to the top of the parabola through it and its two neighbours."""
    inner, rows = index.clip(1, curves.shape[1] - 2), np.arange(len(index))
    before, here, after = curves[rows, inner - 1], curves[rows, inner], curves[rows, inner + 1]
    bend = before - 2 * here + after
    step = 0.5 * (before - after) / np.where((bend < 0) & (inner == index), bend, np.inf)
    positions: Floats = index + step.clip(-1, 1)
    return positions
