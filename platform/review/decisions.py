"""A reviewer's decisions: stored with time and author, open to undoing, and applied at once."""

from itertools import compress
from typing import Any

import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.review import (
    DecisionError,
    UnderReview,
    check,
    in_force,
    make_decision,
)
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.run.analyze import analyze_recordings
from pwavedb.platform.store.database import Connection, Database, scalar
from pwavedb.platform.store.results import delete_results
from pwavedb.platform.store.reviews import insert_decision, standing_decisions, stored_decision
from pwavedb.platform.store.sql import UTC_NOW, computer_user

# What a row of beats is called in review.
LABEL = "if(status = 'artefact', status, origin)"


class DecisionRefusedError(PwavedbError):
    """Nothing was stored. The message names no patient and no file: a reviewer may be blinded."""


class StoredButNotAnalysedError(PwavedbError):
    """The change must not be tried again. Only `cause` may name a patient or a file."""

    def __init__(self, recording_id: int, cause: str) -> None:
        super().__init__(
            "The change is stored, but the recording could not be analysed again. It has no "
            "results until `pwavedb analyze` succeeds, which also says what fails."
        )
        self.recording_id = recording_id
        self.cause = cause
        self.add_note(f"Cause: {cause}")


def decide(
    database: Database,
    recording_id: int,
    action: str,
    *,
    reason: str,
    author: str | None = None,
    **fields: Any,
) -> int:
    """Store a decision, analyse the recording again, and return the decision's id.

    The actions and their fields are those of `pwavedb.analysis.review`.
    """
    if not reason.strip():
        raise DecisionRefusedError("A review decision needs a reason.")
    author = author or computer_user()
    try:
        decision = make_decision(action, fields)
        with database.write() as connection:
            refuse_second_reader(connection, recording_id, author)
            decision = check(decision, _under_review(connection, recording_id))
            decision_id = insert_decision(
                connection, recording_id, decision, reason.strip(), author
            )
            delete_results(connection, [recording_id])
    except DecisionError as error:
        raise DecisionRefusedError(str(error)) from None
    analyze_again(database, recording_id)
    return decision_id


def undo(database: Database, decision_id: int, *, author: str | None = None) -> None:
    """Undo a decision, which stays on record, and analyse the recording again."""
    author = author or computer_user()
    with database.write() as connection:
        recording_id = scalar(
            connection,
            f"UPDATE review_decisions SET undone_at = {UTC_NOW}, undone_by = ? "
            "WHERE decision_id = ? AND undone_at IS NULL RETURNING recording_id",
            [author, decision_id],
        )
        if recording_id is None:
            raise DecisionRefusedError(f"No decision {decision_id} stands.")
        refuse_second_reader(connection, recording_id, author)
        delete_results(connection, [recording_id])
    analyze_again(database, recording_id)


def refuse_second_reader(connection: Connection, recording_id: int, author: str) -> None:
    """What they decided would become part of the first reading."""
    if scalar(
        connection,
        "SELECT 1 FROM second_readings SEMI JOIN recordings USING (recording_id, checksum) "
        "WHERE recording_id = ? AND lower(reader) = lower(?)",
        [recording_id, author],
    ):
        raise DecisionRefusedError(
            "You are the second reader of this recording, so another reviewer must decide on it."
        )


def history(database: Database, recording_id: int) -> pl.DataFrame:
    """The recording's rows of review_decisions, each with its `sentence` and its `state`.

    That is standing, undone, or replaced by a later one.
    """
    rows = database.query(
        "FROM review_decisions WHERE recording_id = ? ORDER BY decision_id", [recording_id]
    )
    decisions = [stored_decision(row) for row in rows.iter_rows(named=True)]
    standing = rows["undone_at"].is_null()
    states = np.full(rows.height, "undone", object)
    states[standing.to_numpy()] = np.where(
        in_force([*compress(decisions, standing)]), "standing", "replaced"
    )
    return rows.drop("p_anchors_s", "beats_s", "episodes_s").with_columns(
        state=pl.Series(states.tolist(), dtype=pl.String),
        sentence=pl.Series([decision.sentence() for decision in decisions], dtype=pl.String),
    )


def kept_p_onsets(connection: Connection, recording_id: int) -> Floats:
    """The onsets that the averaged P wave's time axis counts from."""
    onsets_s: Floats = connection.execute(
        "SELECT p_onset_s FROM beats WHERE recording_id = ? AND status = 'ok' ORDER BY beat",
        [recording_id],
    ).fetchnumpy()["p_onset_s"]
    return onsets_s


def analyze_again(database: Database, recording_id: int) -> None:
    """Follow a stored change with its results, unless the study has yet to be analysed.

    Whatever fails, the error says that the change is stored, or it would be tried a second time.
    """
    try:
        if database.query("FROM runs LIMIT 1").is_empty():
            return
        failures = analyze_recordings(database, [recording_id], reuse=True).failures
    except Exception as error:
        raise StoredButNotAnalysedError(recording_id, str(error)) from error
    if failures:
        raise StoredButNotAnalysedError(recording_id, failures[0].text)


def _under_review(connection: Connection, recording_id: int) -> UnderReview:
    own = f"recording_id = {recording_id:d}"
    duration_s = scalar(connection, f"SELECT duration_s FROM recordings WHERE {own}")
    if duration_s is None:
        raise DecisionRefusedError(f"The study has no recording {recording_id}.")
    beats = connection.sql(
        f"SELECT r_s, {LABEL} AS label, coalesce(family, -1) AS family FROM beats "
        f"WHERE {own} ORDER BY beat"
    ).pl()
    # The averaged wave's zero is the detected P onset, so its QRS starts at the beats' PR interval.
    [(detected_ms, latest_ms)] = connection.execute(
        f"""
        SELECT 1000 * median(p_offset_s - p_onset_s), greatest(
            median(pr_ms), (SELECT max(overall_offset_ms) FROM averaged_p_waves WHERE {own}))
        FROM beats WHERE {own} AND status = 'ok'
        """
    ).fetchall()
    return UnderReview(
        duration_s,
        leads=scalar(connection, f"SELECT list(lead) FROM channels WHERE {own}"),
        standing=standing_decisions(connection, [recording_id])[recording_id],
        rhythms=connection.sql(
            f"SELECT start_s, end_s, rhythm FROM rhythms WHERE {own}"
        ).fetchall(),
        gaps_s=connection.sql(
            f"SELECT start_s, end_s FROM stretches WHERE {own} AND kind = 'gap'"
        ).fetchall(),
        r_s=beats["r_s"].to_numpy(),
        labels=beats["label"].to_numpy(),
        families=beats["family"].to_numpy(),
        p_onsets_s=kept_p_onsets(connection, recording_id),
        detected_p_offset_ms=detected_ms,
        latest_p_offset_ms=latest_ms,
        is_exercise_test=scalar(
            connection, f"SELECT protocol = 'exercise' FROM recordings WHERE {own}"
        ),
        exercise_end_s=scalar(
            connection,
            f"SELECT value FROM recording_features WHERE {own} AND feature = 'exercise_end'",
        ),
    )
