"""The signal files of a WFDB record, after the manual page signal(5)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pwavedb.platform.errors import InputError
from pwavedb.platform.readers import limits
from pwavedb.platform.readers.frames import (
    BLOCK_SAMPLES,
    Bytes,
    Integers,
    decode_int24,
    read_blocks,
    split_frames,
)
from pwavedb.platform.readers.wfdb_header import SignalSpec


def _signed(values: Integers, bits: int) -> Integers:
    """Two's complement of the low `bits` of each value."""
    return (values.astype(np.uint16) << (16 - bits)).view(np.int16) >> (16 - bits)


def _decode_212(data: Bytes) -> Integers:
    first, shared, second = data.reshape(-1, 3).astype(np.uint16).T
    return _signed(np.column_stack([first | shared << 8, second | shared >> 4 << 8]).ravel(), 12)


def _decode_310(data: Bytes) -> Integers:
    first, second = data.view("<u2").reshape(-1, 2).T
    third = first >> 11 | second >> 11 << 5
    return _signed(np.column_stack([first >> 1, second >> 1, third]).ravel(), 10)


def _decode_311(data: Bytes) -> Integers:
    words = data.view("<u4")
    return _signed(np.column_stack([words, words >> 10, words >> 20]).ravel(), 10)


@dataclass(frozen=True)
class _Packing:
    bits: int
    group_bytes: int
    group_samples: int
    decode: Callable[[Bytes], Integers]


_DIFFERENCES = 8
_PACKINGS = {
    _DIFFERENCES: _Packing(32, 1, 1, lambda data: data.view(np.int8)),
    16: _Packing(16, 2, 1, lambda data: data.view("<i2")),
    24: _Packing(24, 3, 1, decode_int24),
    32: _Packing(32, 4, 1, lambda data: data.view("<i4")),
    61: _Packing(16, 2, 1, lambda data: data.view(">i2")),
    80: _Packing(8, 1, 1, lambda data: (data ^ 0x80).view(np.int8)),
    160: _Packing(16, 2, 1, lambda data: (data.view("<u2") ^ 0x8000).view(np.int16)),
    212: _Packing(12, 3, 2, _decode_212),
    310: _Packing(10, 4, 3, _decode_310),
    311: _Packing(10, 4, 3, _decode_311),
}
_FLAC_BITS = {508: 8, 516: 16, 524: 24}
_FLAC_SUBTYPES = {8: "PCM_S8", 16: "PCM_16", 24: "PCM_24"}


def _bits(format: int) -> int:
    if format in _FLAC_BITS:
        return _FLAC_BITS[format]
    if format not in _PACKINGS:
        raise InputError(f"WFDB has no signal format {format}")
    return _PACKINGS[format].bits


def invalid_sample(format: int) -> int:
    """The lowest value of each format marks a missing sample."""
    return -(1 << (_bits(format) - 1))


def frames_in_file(path: Path, specs: Sequence[SignalSpec]) -> int:
    first = specs[0]
    if any(spec.format != first.format for spec in specs):
        raise InputError(f"the header gives the signals of {path.name} different formats")
    _bits(first.format)
    size = limits.check_file_size(path)
    if first.format in _FLAC_BITS:
        return _flac_frames(path, specs)
    packing = _PACKINGS[first.format]
    samples = max(size - first.offset_bytes, 0) * packing.group_samples // packing.group_bytes
    return samples // sum(spec.samples_per_frame for spec in specs)


def read_signal_file(
    path: Path, specs: Sequence[SignalSpec], frames: int, wanted: Sequence[bool]
) -> list[Integers]:
    """Return the samples of each signal as they are stored, before any skew is undone."""
    format = specs[0].format
    widths = [spec.samples_per_frame for spec in specs]
    if format in _FLAC_BITS:
        blocks = _flac_blocks(path, specs, frames)
    else:
        packing = _PACKINGS[format]
        blocks = read_blocks(
            path,
            specs[0].offset_bytes,
            frames,
            sum(widths),
            packing.decode,
            group_bytes=packing.group_bytes,
            group_samples=packing.group_samples,
        )
    dtype = np.int16 if _bits(format) <= 16 else np.int32
    signals = split_frames(blocks, frames, widths, wanted, dtype)
    if format == _DIFFERENCES:
        for values, spec in zip(signals, specs, strict=True):
            values[:1] += spec.first_value
            np.cumsum(values, out=values)
    return signals


def _flac_frames(path: Path, specs: Sequence[SignalSpec]) -> int:
    import soundfile

    first = specs[0]
    with path.open("rb") as file:
        if file.read(4) != b"fLaC":
            raise InputError(f"{path.name} is no FLAC file, as the header says it is")
    info = soundfile.info(path)
    if (
        info.channels != len(specs)
        or info.subtype != _FLAC_SUBTYPES[_FLAC_BITS[first.format]]
        or any(spec.samples_per_frame != first.samples_per_frame for spec in specs)
    ):
        raise InputError(f"the channels or the resolution of {path.name} differ from the header's")
    # In a FLAC file the offset counts samples.
    return max(int(info.frames) - first.offset_bytes, 0) // first.samples_per_frame


def _flac_blocks(path: Path, specs: Sequence[SignalSpec], frames: int) -> Iterator[Integers]:
    import soundfile

    width, shift = specs[0].samples_per_frame, 32 - _FLAC_BITS[specs[0].format]
    step = max(BLOCK_SAMPLES // (width * len(specs)), 1)
    with soundfile.SoundFile(path) as file:
        file.seek(specs[0].offset_bytes)
        for start in range(0, frames, step):
            block = file.read(min(step, frames - start) * width, dtype="int32", always_2d=True)
            by_frame = (block >> shift).reshape(-1, width, len(specs))
            yield by_frame.transpose(0, 2, 1).reshape(-1, width * len(specs))
