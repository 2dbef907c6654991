"""Patients and the one cohort that each belongs to."""

from collections.abc import Iterable

import duckdb

from pwavedb.analysis.names import nearest_names
from pwavedb.platform.errors import PwavedbError

DEFAULT_COHORT = "default"


def cohort_conflicts(
    connection: duckdb.DuckDBPyConnection, patient_ids: Iterable[str], cohort: str | None
) -> dict[str, str]:
    """Return those of the patients who belong to another cohort than `cohort`, with theirs.

    A patient known only from a covariate sheet that named no cohort is free to join one.
    """
    if cohort is None:
        return {}
    return dict(
        connection.execute(
            """
            SELECT patient_id, cohort FROM patients
            WHERE patient_id IN (SELECT unnest($ids::VARCHAR[])) AND cohort <> $cohort
                AND (cohort <> $default OR patient_id IN (SELECT patient_id FROM recordings))
            """,
            {"ids": list(patient_ids), "cohort": cohort, "default": DEFAULT_COHORT},
        ).fetchall()
    )


def register_patients(
    connection: duckdb.DuckDBPyConnection, patient_ids: Iterable[str], cohort: str | None
) -> None:
    """Add patients who have no conflict. Without `cohort`, a known patient keeps theirs."""
    ids = list(dict.fromkeys(patient_ids))
    if cohort is not None:
        connection.execute(
            "UPDATE patients SET cohort = $cohort "
            "WHERE patient_id IN (SELECT unnest($ids::VARCHAR[])) AND cohort <> $cohort",
            {"ids": ids, "cohort": cohort},
        )
    connection.execute(
        "INSERT INTO patients SELECT id, ? FROM (SELECT unnest(?::VARCHAR[]) AS id) "
        "WHERE id NOT IN (SELECT patient_id FROM patients) ORDER BY id",
        [cohort or DEFAULT_COHORT, ids],
    )


def require_cohort(connection: duckdb.DuckDBPyConnection, cohort: str | None) -> None:
    known = [
        row[0] for row in connection.execute("SELECT DISTINCT cohort FROM patients").fetchall()
    ]
    if cohort is not None and cohort not in known:
        raise PwavedbError(f"The study has no cohort {cohort!r}.{nearest_names(cohort, known)}")
