"""Binary files that interleave their channels, read a block at a time to spare memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pwavedb.platform.errors import InputError
from pwavedb.platform.readers import limits

Integers = NDArray[np.integer[Any]]
Bytes = NDArray[np.uint8]

BLOCK_SAMPLES = 2**21


def decode_int24(data: Bytes) -> Integers:
    """Little-endian 24-bit two's complement."""
    widened = np.zeros((len(data) // 3, 4), np.uint8)
    widened[:, 1:] = data.reshape(-1, 3)
    values: Integers = widened.view("<i4")[:, 0] >> 8
    return values


def read_blocks(
    path: Path,
    offset_bytes: int,
    frames: int,
    frame_samples: int,
    decode: Callable[[Bytes], Integers],
    *,
    group_bytes: int,
    group_samples: int = 1,
) -> Iterator[Integers]:
    """Yield arrays with a row for each frame. `group_samples` are packed in `group_bytes`."""
    step = max(BLOCK_SAMPLES // frame_samples // group_samples, 1) * group_samples
    with path.open("rb") as file:
        file.seek(offset_bytes)
        for start in range(0, frames, step):
            count = min(step, frames - start) * frame_samples
            data = np.zeros(-(-count // group_samples) * group_bytes, np.uint8)
            # The last group of a packed file may stop after its last sample.
            if file.readinto(data.data) <= len(data) - group_bytes:
                raise InputError("it became shorter while it was read")
            yield decode(data)[:count].reshape(-1, frame_samples)


def split_frames(
    blocks: Iterable[Integers],
    frames: int,
    widths: Sequence[int],
    wanted: Sequence[bool],
    dtype: DTypeLike,
) -> list[Integers]:
    """Return each channel's samples, given how many it has in a frame; none if it is not wanted."""
    kept = sum(width for width, keep in zip(widths, wanted, strict=True) if keep)
    limits.check_memory(frames * kept * np.dtype(dtype).itemsize)
    channels = [
        np.empty((frames if keep else 0, width), dtype)
        for width, keep in zip(widths, wanted, strict=True)
    ]
    done = 0
    for block in blocks:
        column = 0
        for channel, width in zip(channels, widths, strict=True):
            if len(channel):
                channel[done : done + len(block)] = block[:, column : column + width]
            column += width
        done += len(block)
    if done != frames:
        raise InputError(f"it is cut short: it holds {done:,} of its {frames:,} frames")
    return [channel.reshape(-1) for channel in channels]
