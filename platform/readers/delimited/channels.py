"""Columns of numbers as channels: the step that all readers of text tables share."""

from collections.abc import Iterable

from pwavedb.platform.readers import limits
from pwavedb.platform.readers.delimited.scaled import Scaled
from pwavedb.platform.readers.raw import RawChannel
from pwavedb.platform.readers.timing import Timing


def place_channels(
    columns: Iterable[tuple[str, str, Scaled]], timing: Timing, channel_count: int
) -> tuple[list[RawChannel], list[str]]:
    """Put each column, given with its label and unit, at its true times. Also return warnings."""
    channels, warnings, holes = [], list(timing.warnings), 0
    positions = timing.positions
    if positions is not None:
        skipped = int(positions[-1]) + 1 - len(positions)
        limits.check_gap_samples(skipped * channel_count)
        limits.check_extent(int(positions[-1]) + 1, timing.fs_hz, channel_count)
        gaps = int((positions[1:] - positions[:-1] > 1).sum())
        warnings.append(
            f"{gaps:,} gap(s) in time, {skipped / timing.fs_hz:.4g} s in all, are kept as missing "
            "samples"
        )
    for label, unit, scaled in columns:
        empty = int(scaled.missing.sum())
        holes += empty
        if positions is not None:
            scaled = scaled.at_positions(positions)
        marked = scaled.values.dtype.kind == "i" and (empty or positions is not None)
        channels.append(
            RawChannel(
                label,
                scaled.values,
                timing.fs_hz,
                unit,
                gain=10.0**scaled.decimals,
                missing_value=int(scaled.blank) if marked else None,
            )
        )
    if holes:
        warnings.append(f"{holes:,} cell(s) without a number are kept as missing samples")
    return channels, warnings
