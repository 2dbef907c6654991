"""The non-linear notch: find the mains sinusoid, track it, and subtract it.

The AF paper names a non-linear notch at 50 Hz and gives no detail. Here the sinusoid is fitted in
short blocks, and a block moves the running estimate the less, the worse it fits. A QRS complex
therefore hardly moves it, and cannot ring into the P wave as it does through a linear notch.
"""

import cmath
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.kernels import kernel

Phasors = NDArray[np.complex128]

# Short enough that some blocks hold no QRS at 220 bpm.
BLOCK_S = 0.05
# Half-width of the triangular window over which blocks are pooled.
TRACKING_S = 0.8
# Noise alone puts about 0.05 of the blocks' power into the tracked sinusoid.
FOUND_SHARE = 0.25
# Blocks that are enough to tell 50 from 60 Hz in each lead, spread over the recording.
SEARCH_RUNS, SEARCH_RUN_S = 4, 5.0


@dataclass(frozen=True)
class _Blocks:
    """Each block's sum of signal times carrier, and its weight; shape (lead, block)."""

    sums: Phasors
    weights: Floats
    size: int
    gain: float


def find_mains(samples: Floats, fs_hz: float, candidates_hz: tuple[float, ...]) -> float | None:
    """Return the candidate at which some lead holds a steady sinusoid, or None."""
    run = round(SEARCH_RUN_S * fs_hz)
    count = samples.shape[1]
    excerpts = samples
    if count > SEARCH_RUNS * run:
        starts = np.linspace(0, count - run, SEARCH_RUNS).astype(int)
        excerpts = np.concatenate([samples[:, start : start + run] for start in starts], axis=1)
    shares = [_steady_share(excerpts, fs_hz, candidate) for candidate in candidates_hz]
    return candidates_hz[int(np.argmax(shares))] if max(shares, default=0) > FOUND_SHARE else None


def subtract_mains(samples: Floats, fs_hz: float, mains_hz: float) -> None:
    """Subtract the tracked sinusoid from each row of `samples`, in place."""
    omega = 2 * np.pi * mains_hz / fs_hz
    blocks = _fit_blocks(samples, fs_hz, omega)
    omega += _frequency_error(blocks, omega)
    amplitudes = _track(
        blocks.sums, blocks.weights, omega, blocks.size, 2 / (blocks.size * blocks.gain)
    )
    _subtract(samples, amplitudes, *_carrier(omega, blocks.size))


def _steady_share(samples: Floats, fs_hz: float, mains_hz: float) -> float:
    omega = 2 * np.pi * mains_hz / fs_hz
    blocks = _fit_blocks(samples, fs_hz, omega)
    tracked = _track(blocks.sums, blocks.weights, omega, blocks.size, 1.0)
    steady = (blocks.weights * np.abs(tracked) ** 2).sum(axis=1)
    total = (blocks.weights * np.abs(blocks.sums) ** 2).sum(axis=1)
    return float(np.max(steady[total > 0] / total[total > 0], initial=0.0))


def _frequency_error(blocks: _Blocks, omega: float) -> float:
    """The grid drifts by tenths of a hertz: read the error from the phase gained in 0.4 s."""
    step = round(0.4 / BLOCK_S)
    return (
        float(_phase_gained(blocks.sums, blocks.weights, step, omega * blocks.size)) / blocks.size
    )


def _carrier(omega: float, size: int) -> tuple[Floats, Floats]:
    phase = omega * (np.arange(size) - (size - 1) / 2)
    return np.cos(phase).astype(np.float32), np.sin(phase).astype(np.float32)


def _fit_blocks(samples: Floats, fs_hz: float, omega: float) -> _Blocks:
    """Fit the second difference at half a mains period, which holds little of P, T or wander."""
    size, lag = round(BLOCK_S * fs_hz), max(1, round(np.pi / omega))
    sums, misfit = _block_sums(samples, lag, *_carrier(omega, size))
    return _Blocks(sums, _weights(misfit), size, gain=2 - 2 * float(np.cos(omega * lag)))


@kernel(fastmath={"reassoc", "contract"}, error_model="numpy")
def _block_sums(samples: Floats, lag: int, cos: Floats, sin: Floats) -> tuple[Phasors, Floats]:
    leads, count = samples.shape
    size = len(cos)
    blocks = -(-count // size)
    sums = np.zeros((leads, blocks), np.complex128)
    misfit = np.full((leads, blocks), np.nan)
    cos_energy = 0.0
    for i in range(size):
        cos_energy += cos[i] * cos[i]
    sin_energy = size - cos_energy
    curvature = np.full(blocks * size, np.nan, np.float32)
    inner = curvature[lag:]
    for lead in range(leads):
        before, here, after = samples[lead], samples[lead, lag:], samples[lead, 2 * lag :]
        for i in range(len(after)):
            inner[i] = (here[i] - before[i]) + (here[i] - after[i])
        for block in range(blocks):
            real = imaginary = energy = np.float32(0)
            for i in range(size):
                value = curvature[np.uint64(block * size + i)]
                real += value * cos[i]
                imaginary -= value * sin[i]
                energy += value * value
            if 0 < energy < np.inf:
                sums[lead, block] = complex(real, imaginary)
                fitted = real * real / cos_energy + imaginary * imaginary / sin_energy
                misfit[lead, block] = max(energy - fitted, 1e-4 * energy)
    return sums, misfit


def _weights(misfit: Floats) -> Floats:
    """Near 1 for a lead's quiet blocks, near 0 for a QRS, and 0 where samples are missing."""
    ordered = np.sort(misfit[:, :: max(1, misfit.shape[1] // 200)], axis=1)
    quartile = np.isfinite(ordered).sum(axis=1, keepdims=True) // 4
    ratio = misfit / (4 * np.take_along_axis(ordered, quartile, axis=1))
    weights: Floats = np.fmax(1 / (1 + ratio * ratio), 0.0)
    return weights


@kernel(error_model="numpy")
def _phase_gained(sums: Phasors, weights: Floats, step: int, block_phase: float) -> float:
    total = 0j
    for lead in range(len(sums)):
        product, power = 0j, 0.0
        for block in range(step, sums.shape[1]):
            now = weights[lead, block] * sums[lead, block]
            product += now * np.conj(weights[lead, block - step] * sums[lead, block - step])
            power += now.real**2 + now.imag**2
        if power > 0:
            total += product / power * abs(product / power)
    total *= np.exp(-1j * block_phase * step)
    # Without mains the phase is chance, and the notch stays where it was put.
    return cmath.phase(total) / step if abs(total) > FOUND_SHARE**2 else 0.0


@kernel(fastmath={"contract"}, error_model="numpy")
def _track(sums: Phasors, weights: Floats, omega: float, size: int, scale: float) -> Phasors:
    """Weighted least squares over neighbouring blocks; phases refer to each block's centre."""
    leads, blocks = sums.shape
    width = round(TRACKING_S / BLOCK_S)
    turn, step = np.ones(blocks, np.complex128), np.exp(-1j * omega * size)
    for block in range(1, blocks):
        turn[block] = turn[block - 1] * step
    # Near the Nyquist frequency a sinusoid overlaps its mirror image.
    mirror = np.sin(omega * size) / np.sin(omega) / size
    amplitudes = np.zeros((leads, blocks), np.complex128)
    terms = np.zeros((blocks + 3 * width, 3), np.complex128)
    for lead in range(leads):
        for block in range(blocks):
            weighted = weights[lead, block] * turn[block]
            terms[2 * width + block, 0] = weights[lead, block]
            terms[2 * width + block, 1] = weighted * sums[lead, block]
            terms[2 * width + block, 2] = weighted * turn[block] * mirror
        # A triangular window is the second difference at its width, summed twice.
        weight = signal = image = weight_slope = signal_slope = image_slope = 0j
        for row in range(blocks + width - 1):
            late, middle = row + 2 * width, row + width
            weight_slope += terms[late, 0] - terms[middle, 0] - (terms[middle, 0] - terms[row, 0])
            signal_slope += terms[late, 1] - terms[middle, 1] - (terms[middle, 1] - terms[row, 1])
            image_slope += terms[late, 2] - terms[middle, 2] - (terms[middle, 2] - terms[row, 2])
            weight, signal, image = (
                weight + weight_slope,
                signal + signal_slope,
                image + image_slope,
            )
            determinant = weight.real**2 - image.real**2 - image.imag**2
            block = row - width + 1
            if block >= 0 and determinant > 1e-4:
                solved = (signal * weight.real - np.conj(signal) * image) * np.conj(turn[block])
                amplitudes[lead, block] = solved * (scale / determinant)
    return amplitudes


@kernel(fastmath={"contract"})
def _subtract(samples: Floats, amplitudes: Phasors, cos: Floats, sin: Floats) -> None:
    size = len(cos)
    for lead in range(len(samples)):
        for block in range(amplitudes.shape[1]):
            real = np.float32(amplitudes[lead, block].real)
            imaginary = np.float32(amplitudes[lead, block].imag)
            piece = samples[lead, block * size : (block + 1) * size]
            for i in range(len(piece)):
                piece[i] -= real * cos[i] - imaginary * sin[i]
