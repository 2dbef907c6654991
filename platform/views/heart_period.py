"""The series of heart periods of one recording."""

from pwavedb.platform.store.database import Database
from pwavedb.platform.views.queried import Queried, queried


def heart_periods(database: Database, recording_id: int, span_s: tuple[float, float]) -> Queried:
    """Return a row for each beat. Intervals that are not normal are NULL."""
    periods = ", ".join(
        f"if(normal_interval, {name}, NULL) AS {name}" for name in ("rr_ms", "pp_ms", "egm_ms")
    )
    return queried(
        database,
        f"""
        SELECT beat, r_s, {periods}, if(status = 'ok', p_to_r_ms, NULL) AS p_to_r_ms
        FROM beats WHERE recording_id = {recording_id:d}
            AND r_s >= {span_s[0]:.10g} AND r_s < {span_s[1]:.10g}
        ORDER BY beat
        """,
    )
