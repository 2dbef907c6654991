"""`analyze`: samples out of the study, through workers, and results back in."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby
from pathlib import Path

import polars as pl
from joblib import cpu_count

from pwavedb.analysis.settings import Settings
from pwavedb.platform.errors import StudyError, UsageError
from pwavedb.platform.families import refused_plugins
from pwavedb.platform.run.plan import Job, load_jobs, read_tasks, select_recordings
from pwavedb.platform.run.settings import describe_settings, keep_settings, read_settings
from pwavedb.platform.run.storing import Writer
from pwavedb.platform.run.tasks import LongRecording, Rows
from pwavedb.platform.run.workers import (
    Cluster,
    Runner,
    cluster_workers,
    in_this_process,
    local_workers,
    threads,
)
from pwavedb.platform.store.batches import watching_for_ctrl_c
from pwavedb.platform.store.database import Database
from pwavedb.platform.store.gains import doubted_gains
from pwavedb.platform.store.sql import among

# With less work than this, starting a worker takes longer than it saves.
CPU_S_PER_WORKER = 1.0
# One process cannot feed more.
MOST_DEFAULT_JOBS = 64
# A recording that changes while it is analysed, or whose acceptance ends by it, is done once more.
ROUNDS = 2

OnProgress = Callable[[int, int], None]


@dataclass(frozen=True)
class Remark:
    """`label` has the recording's file and patient. `text` has neither."""

    recording_id: int
    label: str
    text: str

    def __str__(self) -> str:
        return f"{self.label}: {self.text}"


@dataclass(frozen=True)
class AnalysisReport:
    """`changed` counts recordings that were removed during the run, or kept changing.

    `recognised` names the exercise tests whose protocol nobody stated. `notes` tell of settings
    that are not the defaults. Where cohorts have their own, `run_id` is the last of several.
    """

    run_id: int | None = None
    analysed: int = 0
    up_to_date: int = 0
    changed: int = 0
    failures: tuple[Remark, ...] = ()
    suspicions: tuple[Remark, ...] = ()
    recognised: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def errors(self) -> tuple[str, ...]:
        return tuple(map(str, self.failures))

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(map(str, self.suspicions))


def analyze_study(
    database: Database,
    *,
    cohort: str | None = None,
    config: str | os.PathLike[str] | None = None,
    default_settings: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    allow_unencrypted: bool = False,
    force: bool = False,
    on_progress: OnProgress = lambda done, total: None,
) -> AnalysisReport:
    """Analyse the recordings that are out of date.

    Settings that are given are kept before the work begins, so that an interrupted change goes on
    with them. With `cohort` they are that cohort's alone.
    """
    if jobs is not None and jobs < 1:
        raise UsageError(f"jobs must be 1 or more, not {jobs}.")
    if config is not None and default_settings:
        raise UsageError("Give either --config or --default-settings.")
    cluster = None if scheduler is None else Cluster(scheduler, allow_unencrypted)
    database = copy(database)
    if database.on_notice is not None:
        database.on_notice = cache(database.on_notice)  # Or each commit would repeat a notice.
    chosen = Settings() if default_settings else None
    keep_settings(database, cohort, chosen if config is None else read_settings(Path(config)))
    with database.read() as connection:
        outdated, up_to_date = select_recordings(connection, cohort, force=force)
        notes = describe_settings(connection)
    report = analyze_recordings(
        database, outdated, jobs=jobs, cluster=cluster, on_progress=on_progress
    )
    with database.read() as connection:
        notes += [
            each.warning for each in doubted_gains(connection) if cohort in (None, each.cohort)
        ]
    return replace(report, up_to_date=up_to_date, notes=tuple(notes))


def analyze_recordings(
    database: Database,
    recording_ids: Sequence[int],
    *,
    jobs: int | None = None,
    cluster: Cluster | None = None,
    reuse: bool = False,
    on_progress: OnProgress = lambda done, total: None,
) -> AnalysisReport:
    """Analyse these, each with the settings that its cohort keeps.

    `reuse` is for a reviewer's decision: see Job. It starts no workers.
    """
    if not recording_ids:
        return AnalysisReport()
    for refusal in refused_plugins():
        (database.on_notice or warnings.warn)(refusal)
    database = database.in_bulk()
    if cluster is None and not reuse:
        # DuckDB would start a thread for each core, though the workers keep them all busy.
        database.threads = max(min(jobs or cpu_count(), cpu_count()) // 2, 1)
    writer, total = Writer(database), len(recording_ids)
    with database.read() as connection:
        planned = remaining = load_jobs(connection, recording_ids)
    try:
        with threads() if reuse else _runner(planned, jobs, cluster, database.wait_s) as runner:
            for round_number in range(ROUNDS):
                if round_number:
                    with database.read() as connection:
                        remaining = load_jobs(connection, set(recording_ids) - set(writer.stored))
                remaining = [replace(job, reuse=reuse) for job in remaining]
                _run(database, remaining, runner, writer, lambda done: on_progress(done, total))
                if len(writer.stored) == total:
                    break
    except StudyError as error:
        raise type(error)(
            f"{' '.join(str(error).split()).rstrip('.')}. The results of "
            f"{writer.count_stored(recording_ids, error):,} of {total:,} recordings are stored, "
            "and `pwavedb analyze` goes on from there."
        ) from error
    on_progress(total, total)
    return _report(database, planned, writer)


def analyze_unstored(database: Database, job: Job) -> Rows:
    """Analyse one recording in this process. Its place is 0."""
    [rows] = _whole_recordings(database, {0: job}, in_this_process)
    return rows


def results_without_decisions(database: Database, recording_id: int) -> dict[str, pl.DataFrame]:
    """The tables that a recording would have had without review. A failure gives none."""
    with database.read() as connection:
        jobs = load_jobs(connection, [recording_id], with_decisions=False)
    frames = (frame for job in jobs for frame in analyze_unstored(database, job).frames)
    return {
        name: pl.concat([frame for _, frame in own], how="diagonal_relaxed").drop("place")
        for name, own in groupby(frames, lambda named: named[0])
    }


def _runner(
    planned: Sequence[Job], jobs: int | None, cluster: Cluster | None, wait_s: float
) -> AbstractContextManager[Runner]:
    if cluster is not None:
        return cluster_workers(cluster, wait_s)
    repaid = int(sum(job.cpu_s(job.duration_s) for job in planned) // CPU_S_PER_WORKER)
    if (jobs := jobs or min(cpu_count(), repaid, MOST_DEFAULT_JOBS)) > 1:
        return local_workers(jobs)
    return nullcontext(in_this_process)


def _run(
    database: Database,
    jobs: Sequence[Job],
    runner: Runner,
    writer: Writer,
    on_done: Callable[[int], None],
) -> None:
    before, done = len(writer.stored), 0
    on_done(before)
    with watching_for_ctrl_c() as stop_if_pressed:
        for rows in _whole_recordings(database, dict(enumerate(jobs)), runner, stop_if_pressed):
            stop_if_pressed()
            writer.add(rows)
            if (done := done + len(rows.outcomes)) < len(jobs):
                if writer.is_due():
                    writer.commit(jobs)
                on_done(before + done)
        writer.commit(jobs, ending=True)


def _whole_recordings(
    database: Database,
    jobs: Mapping[int, Job],
    runner: Runner,
    after_each_task: Callable[[], None] = lambda: None,
) -> Iterator[Rows]:
    """The windows of one recording come in their order, with no other's between them."""
    long, again = None, {}
    for result in runner(read_tasks(database, jobs)):
        after_each_task()
        if result.rows.outcomes:
            yield result.rows
        for window in result.windows:
            job = jobs[window.place]
            long = long or LongRecording(window.place, job.context, job.settings)
            long.add(window.result)
            if long.window_count < window.window_count:
                continue
            rows, long = long.rows(), None
            if context := rows.outcomes[0].again_with:
                again[window.place] = replace(job, context=context)
            else:
                yield rows
            del rows  # Or it would stay in memory beside the next one.
    if again:
        yield from _whole_recordings(database, again, runner, after_each_task)


def _report(database: Database, planned: Sequence[Job], writer: Writer) -> AnalysisReport:
    stored = {job.recording_id: job for job in planned if job.recording_id in writer.stored}
    suspected = database.query(
        f"SELECT recording_id, warning FROM analysis_warnings WHERE {among(stored)} ORDER BY ALL"
    )
    failures = tuple(
        Remark(number, job.label, error)
        for number, job in stored.items()
        if (error := writer.stored[number].error)
    )
    return AnalysisReport(
        run_id=max(writer.run_ids.values(), default=None),
        analysed=len(stored) - len(failures),
        changed=len(planned) - len(stored),
        failures=failures,
        suspicions=tuple(Remark(n, stored[n].label, text) for n, text in suspected.rows()),
        recognised=tuple(
            job.label
            for number, job in stored.items()
            if job.context.protocol is None and writer.stored[number].protocol == "exercise"
        ),
    )
