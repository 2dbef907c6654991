"""Quoting, for the few places where SQL takes no parameter."""

from collections.abc import Collection

UTC_NOW = "make_timestamp(epoch_us(now()))"


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def among(recording_ids: Collection[int]) -> str:
    """Return a condition that lets DuckDB skip the row groups of other recordings."""
    if not recording_ids:
        return "false"
    listed = ", ".join(str(int(recording_id)) for recording_id in recording_ids)
    return (
        f"recording_id BETWEEN {min(recording_ids):d} AND {max(recording_ids):d} "
        f"AND recording_id IN ({listed})"
    )
