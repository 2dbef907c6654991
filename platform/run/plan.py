"""From the study to tasks: which recordings need analysing, with what, and their samples."""

import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

from pwavedb.analysis.context import Context
from pwavedb.analysis.settings import Settings
from pwavedb.analysis.windows import plan_windows, window_contexts
from pwavedb.platform.run.packing import unpack
from pwavedb.platform.run.settings import stored_settings
from pwavedb.platform.run.tasks import Task, WindowSamples
from pwavedb.platform.store.batches import batches
from pwavedb.platform.store.database import Connection, Database
from pwavedb.platform.store.results import COHORT_SETTINGS, up_to_date_sql
from pwavedb.platform.store.reviews import ACCEPTED, standing_decisions
from pwavedb.platform.store.samples import read_channels, stored_channels
from pwavedb.platform.store.sql import among

# Opening the study costs as much as reading three million samples.
READ_SAMPLES = 25_000_000
READ_WINDOWS = 400
# Rough costs, by which work is divided.
SAMPLES_PER_CPU_S = {"rest": 40e6, "exercise": 0.8e6}
CPU_S_PER_WINDOW, CPU_S_PER_RECORDED_S = 0.0075, 0.0002
TASK_CPU_S = 0.15
TASK_WINDOWS = 20

# Whatever a result depends on, beside the methods. Results commit only if it is still the same.
_INPUTS = f"""
    SELECT recording_id, stated, accepted, decision_ids, settings, md5(to_json((
        checksum, stated, exercise_start_s, exercise_end_s, accepted, decision_ids, settings
    ))) AS inputs
    FROM (
        SELECT *, if(protocol_stated, protocol, NULL) AS stated,
            recording_id IN ({ACCEPTED}) AS accepted
        FROM recordings
    ) JOIN ({COHORT_SETTINGS}) USING (cohort) LEFT JOIN (
        SELECT recording_id, list(decision_id ORDER BY decision_id) AS decision_ids
        FROM review_decisions WHERE undone_at IS NULL GROUP BY recording_id
    ) USING (recording_id)
"""


@dataclass(frozen=True)
class Job:
    """A recording to analyse. It stays with the command. `inputs` sums up what it depends on.

    With `reuse`, only the windows whose inputs have changed are analysed again.
    """

    recording_id: int
    label: str
    inputs: str
    duration_s: float
    samples_per_s: float
    context: Context
    settings: Settings
    reuse: bool = False

    def cpu_s(self, duration_s: float) -> float:
        for_samples = self.samples_per_s / SAMPLES_PER_CPU_S[self.context.protocol or "rest"]
        return duration_s * (for_samples + CPU_S_PER_RECORDED_S) + CPU_S_PER_WINDOW


def select_recordings(
    connection: Connection, cohort: str | None, *, force: bool
) -> tuple[list[int], int]:
    """Return the recordings to analyse, and how many others are up to date."""
    [(outdated, total)] = connection.execute(
        f"""
        SELECT list(recording_id) FILTER (? OR recording_id NOT IN ({up_to_date_sql()})), count(*)
        FROM recordings WHERE cohort = coalesce(?, cohort)
        """,
        [force, cohort],
    ).fetchall()
    return outdated or [], total - len(outdated or [])


def current_inputs(connection: Connection, recording_ids: Collection[int]) -> dict[int, str]:
    rows = connection.execute(
        f"SELECT recording_id, inputs FROM ({_INPUTS}) WHERE {among(recording_ids)}"
    )
    return dict(rows.fetchall())


def load_jobs(
    connection: Connection, recording_ids: Collection[int], *, with_decisions: bool = True
) -> list[Job]:
    decisions = standing_decisions(connection, recording_ids if with_decisions else [])
    rows = connection.execute(
        f"""
        SELECT recording_id, file_name || ' (patient ' || patient_id || ')', inputs, duration_s,
            coalesce(samples_per_s, 0), settings, cart_measurements, accepted,
            -- A recognised exercise test stays one, though a reviewer may have excluded its peak.
            if(protocol = 'exercise' AND decision_ids IS NOT NULL, protocol, stated),
            exercise_start_s, exercise_end_s
        FROM recordings JOIN ({_INPUTS}) USING (recording_id) LEFT JOIN (
            SELECT recording_id, sum(fs_hz) AS samples_per_s FROM channels GROUP BY recording_id
        ) USING (recording_id)
        WHERE {among(recording_ids)} ORDER BY recording_id
        """
    ).fetchall()
    jobs = []
    for number, label, inputs, duration_s, rate, settings, cart, accepted, *protocol in rows:
        context = replace(
            Context(*protocol), accepted=accepted, cart=tuple(json.loads(cart or "{}").items())
        )
        for decision in decisions[number]:
            context = decision.applied_to(context)
        jobs.append(
            Job(number, label, inputs, duration_s, rate, context, stored_settings(settings))
        )
    return jobs


def read_tasks(database: Database, jobs: Mapping[int, Job]) -> Iterator[Task]:
    """Read a bounded amount of samples at a time. `jobs` are listed by their place in the run."""

    def samples(each: WindowSamples) -> float:
        return each.duration_s * jobs[each.place].samples_per_s

    def cpu_s(each: WindowSamples) -> float:
        return jobs[each.place].cpu_s(each.duration_s)

    for unread in batches(_unread(jobs), samples, size=READ_SAMPLES, count=READ_WINDOWS):
        with database.read() as connection:
            windows = _read(connection, unread, [jobs[each.place] for each in unread])
        yield from map(Task, batches(windows, cpu_s, size=TASK_CPU_S, count=TASK_WINDOWS))


def _unread(jobs: Mapping[int, Job]) -> Iterator[WindowSamples]:
    for place, job in jobs.items():
        windows = plan_windows(job.duration_s, job.context)
        for window, context in zip(windows, window_contexts(job.context, windows), strict=True):
            yield WindowSamples(place, context, job.settings, window, len(windows), None)


def _read(
    connection: Connection, unread: list[WindowSamples], jobs: list[Job]
) -> list[WindowSamples]:
    recording_ids = [job.recording_id for job in jobs]
    unread = _with_kept_results(connection, unread, jobs)
    stored = stored_channels(connection, sorted(set(recording_ids)))
    wanted = [(each, stored[number]) for each, number in zip(unread, recording_ids, strict=True)]
    # Recordings of one window share one query.
    together = [c for each, channels in wanted if each.window_count == 1 for c in channels]
    whole = iter(read_channels(connection, together))
    read = []
    for each, channels in wanted:
        if each.kept:
            found = []
        elif each.window_count == 1:
            found = [next(whole) for _ in channels]
        else:
            found = read_channels(connection, channels, each.window.start_s, each.window.end_s)
        intact = [channel for channel in found if channel is not None]
        read.append(replace(each, channels=intact if len(intact) == len(found) else None))
    return read


def _with_kept_results(
    connection: Connection, unread: list[WindowSamples], jobs: list[Job]
) -> list[WindowSamples]:
    """Give each window as much of its last analysis as no decision has changed since."""
    windows = list(unread)
    places = {
        (job.recording_id, each.inputs): index
        for index, (each, job) in enumerate(zip(unread, jobs, strict=True))
        if job.reuse and each.window_count > 1
    }
    spared = {}
    for key, packed in _kept(connection, "reading", places):
        reading, each = unpack(packed), unread[index := places[key]]
        if reading.holds_for(each.context):
            if reading.measures_hold_for(each.context):
                spared[key] = index
            else:
                windows[index] = replace(each, reading=reading)
    for key, packed in _kept(connection, "packed", spared):
        windows[spared[key]] = replace(unread[spared[key]], kept=packed)
    return windows


def _kept(
    connection: Connection, column: str, windows: Collection[tuple[int, str]]
) -> list[tuple[tuple[int, str], bytes]]:
    """A column of window_results. `windows` has the recording and the inputs of each."""
    if not windows:
        return []
    rows = connection.execute(
        f"SELECT recording_id, inputs, {column} FROM window_results "
        f"WHERE {among({number for number, _ in windows})} AND list_contains(?, inputs)",
        [[inputs for _, inputs in windows]],
    ).fetchall()
    return [
        ((number, inputs), kept) for number, inputs, kept in rows if (number, inputs) in windows
    ]
