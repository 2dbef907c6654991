"""Windows around beats: cutting, averaging and matching. Arrays are (beat, lead, sample)."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from pwavedb.analysis.arrays import Bools, Floats, Ints

# A beat weighs less in an average once it departs from it this many times more than is usual.
OUTLIER_RATIO = 2.0


@dataclass(frozen=True)
class Match:
    """(beat, lag): the correlation with a template, and the size in units of that template."""

    correlation: Floats
    size: Floats


@njit(cache=True, fastmath=True)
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


@njit(cache=True, fastmath=True)
def _shift(source: Floats, f: float, out: Floats) -> None:
    a, b = np.float32(f * (f * (1 - f / 2) - 0.5)), np.float32(1 + f * f * (1.5 * f - 2.5))
    c, d = np.float32(f * (0.5 + f * (2 - 1.5 * f))), np.float32(f * f * (f - 1) / 2)
    for i in range(len(out)):
        out[i] = a * source[i] + b * source[i + 1] + c * source[i + 2] + d * source[i + 3]


@njit(cache=True)
def touches(missing: Bools, starts: Floats, stops: Floats) -> Bools:
    """(lead, beat): whether a sample from start to stop is missing or lies outside the signal."""
    found = np.zeros((len(missing), len(starts)), np.bool_)
    for lead in range(len(missing)):
        holes = np.count_nonzero(missing[lead]) > 0
        for beat in range(len(starts)):
            if starts[beat] < 0 or stops[beat] > missing.shape[1] - 1:
                found[lead, beat] = True
            elif holes and starts[beat] <= stops[beat]:
                found[lead, beat] = missing[lead, int(starts[beat]) : int(stops[beat]) + 2].any()
    return found


@njit(cache=True, fastmath=True)
def weighted_mean(windows: Floats, weights: Floats) -> Floats:
    """The (lead, sample) mean under (beat, lead) weights; zero in a lead that has no weight."""
    mean = np.zeros(windows.shape[1:], np.float32)
    for lead in range(windows.shape[1]):
        total, out = weights[:, lead].sum(), mean[lead]
        for beat in range(len(windows)):
            if weights[beat, lead] > 0:
                share, values = np.float32(weights[beat, lead] / total), windows[beat, lead]
                for i in range(len(out)):
                    out[i] += share * values[i]
    return mean


@njit(cache=True, fastmath=True)
def misfits(windows: Floats, template: Floats, start: int, stop: int) -> Floats:
    """(beat, lead): the mean square by which each window departs from the template and a line."""
    count = stop - start
    ramp = _unit_ramp(count)
    out = np.empty(windows.shape[:2], np.float64)
    for beat in range(len(windows)):
        for lead in range(windows.shape[1]):
            values, model = windows[beat, lead, start:stop], template[lead, start:stop]
            origin = values[0] - model[0]
            total = slope = squares = np.float32(0)
            for i in range(count):
                difference = values[i] - model[i] - origin
                total += difference
                slope += difference * ramp[i]
                squares += difference * difference
            out[beat, lead] = max(squares - total * total / count - slope * slope, 0.0) / count
    return out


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


@njit(cache=True)
def column_medians(values: Floats, chosen: Bools) -> Floats:
    medians = np.zeros(values.shape[1])
    for column in range(values.shape[1]):
        if chosen[:, column].any():
            medians[column] = np.median(values[:, column][chosen[:, column]])
    return medians


@njit(cache=True)
def _unit_ramp(count: int) -> Floats:
    ramp = np.arange(count) - (count - 1) / 2
    return (ramp / np.sqrt((ramp * ramp).sum())).astype(np.float32)


def detrend(values: Floats) -> Floats:
    """Remove the least-squares line along the last axis."""
    ramp = _unit_ramp(values.shape[-1])
    centred = values - values.mean(axis=-1, keepdims=True)
    level: Floats = centred - (centred @ ramp)[..., None] * ramp
    return level


def match(windows: Floats, template: Floats, weights: Floats) -> Match:
    """Slide a (lead, sample) template along longer windows, all leads at once, lines removed."""
    return Match(*_match(windows, np.ascontiguousarray(detrend(template)), weights))


@njit(cache=True, fastmath=True)
def _match(windows: Floats, template: Floats, weights: Floats) -> tuple[Floats, Floats]:
    count = template.shape[1]
    lags = windows.shape[2] - count + 1
    ramp, own = _unit_ramp(count), (template * template).sum(axis=1)
    correlation, size = np.zeros((len(windows), lags)), np.zeros((len(windows), lags))
    products, energy = np.empty(lags), np.empty(lags)
    ramp_step = np.float64(ramp[1] - ramp[0])
    for beat in range(len(windows)):
        products[:], energy[:], template_energy = 0.0, 0.0, 0.0
        for lead in range(len(template)):
            weight, values, model = weights[beat, lead], windows[beat, lead], template[lead]
            if weight == 0:
                continue
            template_energy += weight * own[lead]
            total = moment = squares = 0.0
            for i in range(count):
                value = np.float64(values[i])
                total, moment, squares = total + value, moment + i * value, squares + value * value
            for lag in range(lags):
                part, product = values[lag : lag + count], np.float32(0)
                for i in range(count):
                    product += part[i] * model[i]
                products[lag] += weight * product
                slope = (moment - total * (count - 1) / 2) * ramp_step
                energy[lag] += weight * (squares - total * total / count - slope * slope)
                if lag + 1 < lags:
                    leaving, entering = np.float64(values[lag]), np.float64(values[lag + count])
                    total += entering - leaving
                    moment += count * entering - total
                    squares += entering * entering - leaving * leaving
        for lag in range(lags):
            if energy[lag] > 0 and template_energy > 0:
                ratio = products[lag] / np.sqrt(energy[lag] * template_energy)
                correlation[beat, lag] = min(max(ratio, -1.0), 1.0)
                size[beat, lag] = products[lag] / template_energy
    return correlation, size


@njit(cache=True)
def refine_peaks(curves: Floats, index: Ints) -> Floats:
    """Move each row's index to the top of the parabola through it and its two neighbours."""
    positions = index.astype(np.float64)
    for row, i in enumerate(index):
        if 0 < i < curves.shape[1] - 1:
            before, here, after = curves[row, i - 1], curves[row, i], curves[row, i + 1]
            bend = before - 2 * here + after
            if bend < 0:
                positions[row] += min(max(0.5 * (before - after) / bend, -1.0), 1.0)
    return positions


@njit(cache=True)
def running_median(values: Floats, reach: int) -> Floats:
    """The median of the values within `reach` places; the window stays whole at the ends."""
    medians = np.empty(len(values))
    for i in range(len(values)):
        start = max(min(i - reach, len(values) - 2 * reach - 1), 0)
        medians[i] = np.median(values[start : start + 2 * reach + 1])
    return medians
