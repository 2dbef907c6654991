"""The zero-phase Butterworth high-pass.

What it removes is slow, so that is computed from the means of short blocks and subtracted. The
result differs from filtering every sample by about 1 µV in 1 mV of wander, at a tenth of the cost.
"""

import numpy as np

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.kernels import kernel

# Blocks in one period of the cut-off, and in the 1.5 periods that the filter needs to settle.
BLOCKS_PER_PERIOD, SETTLING_BLOCKS = 60, 90
# At 0.5 Hz the predictor looks back 1.3 s, a heartbeat, and is fitted to 10 s.
PREDICTOR_ORDER, PREDICTOR_BLOCKS = 40, 300


def butterworth_highpass(cutoff_hz: float, order: int, fs_hz: float) -> tuple[Floats, int]:
    """Rows (gain, a1, a2) of sections gain (1 - 1/z)² / (1 + a1/z + a2/z²), and the block size."""
    block = max(1, int(fs_hz / (BLOCKS_PER_PERIOD * cutoff_hz)))
    k = np.tan(np.pi * cutoff_hz * block / fs_hz)
    damping = 2 * np.sin(np.pi * (2 * np.arange(order // 2) + 1) / (2 * order))
    gain = 1 / (1 + damping * k + k * k)
    return np.stack([gain, 2 * (k * k - 1) * gain, (1 - damping * k + k * k) * gain], 1), block


@kernel(fastmath={"reassoc", "contract"})
def subtract_baseline(signal: Floats, sections: Floats, block: int) -> None:
    """High-pass `signal`, which has no missing sample, in place."""
    block = min(block, len(signal))
    count = len(signal) // block
    means = np.empty(count + 2 * SETTLING_BLOCKS)
    for index in range(count):
        total, first = 0.0, np.uint64(index * block)
        for i in range(block):
            total += signal[first + np.uint64(i)]
        means[SETTLING_BLOCKS + index] = total / block
    for direction in (1, -1):
        _continue(means[::direction][SETTLING_BLOCKS:], count)
    passed = means.copy()
    for section in range(len(sections)):
        for direction in (1, -1):
            _second_order(
                passed[::direction],
                sections[section, 0],
                sections[section, 1],
                sections[section, 2],
            )
    # Between the centres of two blocks the baseline is a straight line.
    ramp = np.empty(block, np.float32)
    for i in range(block):
        ramp[i] = (i + block // 2 - (block - 1) / 2) / block
    for index in range(-1, count + 1):
        at, start = SETTLING_BLOCKS + index, index * block + block // 2
        level = means[at] - passed[at]
        rise = np.float32(means[at + 1] - passed[at + 1] - level)
        for i in range(max(0, -start), min(block, len(signal) - start)):
            signal[np.uint64(start + i)] -= np.float32(level) + rise * ramp[np.uint64(i)]


@kernel(fastmath={"reassoc", "contract"})
def _continue(series: Floats, known: int) -> None:
    """Fill `series` beyond its `known` values by linear prediction (Burg's method).

    The filter then settles on plausible beats and wander. Mirroring instead bends the baseline
    under the first and last beats, which are a fifth of a ten-second ECG.
    """
    count = min(known, PREDICTOR_BLOCKS)
    order, level = min(PREDICTOR_ORDER, count // 3), 0.0
    for i in range(count):
        level += series[known - 1 - i] / count
    forward, backward, weights = np.empty(count), np.empty(count), np.zeros(order + 1)
    for i in range(count):
        forward[i] = backward[i] = series[known - count + i] - level
    weights[0] = 1
    for stage in range(1, order + 1):
        ahead, product, power = forward[stage:], 0.0, 1e-60
        for i in range(len(ahead)):
            product += ahead[i] * backward[i]
            power += ahead[i] * ahead[i] + backward[i] * backward[i]
        reflection = -2 * product / power
        for i in range(len(ahead)):
            early, late = backward[i], ahead[i]
            ahead[i], backward[i] = late + reflection * early, early + reflection * late
        for i in range(stage // 2 + 1):
            early, late = weights[i], weights[stage - i]
            weights[i], weights[stage - i] = early + reflection * late, late + reflection * early
    for i in range(known, len(series)):
        predicted = level
        for lag in range(1, order + 1):
            predicted -= weights[lag] * (series[np.uint64(i - lag)] - level)
        series[i] = predicted


@kernel(fastmath={"contract"})
def _second_order(series: Floats, gain: float, a1: float, a2: float) -> None:
    """Start as if the series had always been at the mean of its first values."""
    x1 = y1 = y2 = 0.0
    for i in range(SETTLING_BLOCKS // 3):
        x1 += series[i] / (SETTLING_BLOCKS // 3)
    x2 = x1
    for i in range(len(series)):
        x = series[i]
        y = (gain * (x + x2 - 2 * x1) - a2 * y2) - a1 * y1
        x2, x1, y2, y1 = x1, x, y1, y
        series[i] = y
