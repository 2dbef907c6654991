"""`analyze`: bring the stored results up to date."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass

from pwavedb.analysis.settings import Settings
from pwavedb.analysis.version import METHOD_VERSION
from pwavedb.platform.errors import StudyError
from pwavedb.platform.interrupts import watching_for_ctrl_c
from pwavedb.platform.running import feed
from pwavedb.platform.running.plan import Job, Method, load_jobs, select_recordings
from pwavedb.platform.running.rows import Rows
from pwavedb.platform.running.tasks import Part, Task, TaskResult, run_task
from pwavedb.platform.running.writer import Writer
from pwavedb.platform.store.database import Database
from pwavedb.platform.store.patients import require_cohort

# With less work than this, starting a worker takes longer than it saves.
EFFORT_PER_WORKER = 10_000_000


@dataclass(frozen=True)
class AnalysisReport:
    """`changed` counts recordings that were replaced, reviewed or removed during the run."""

    run_id: int | None
    analysed: int
    up_to_date: int
    changed: int = 0
    errors: tuple[str, ...] = ()


def analyze(
    database: Database,
    settings: Settings,
    *,
    cohort: str | None = None,
    recording_ids: Sequence[int] | None = None,
    force: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> AnalysisReport:
    """Analyse the recordings that are out of date, or else just `recording_ids`."""
    method = Method(METHOD_VERSION, settings.model_dump_json())
    up_to_date = 0
    with database.read() as connection:
        require_cohort(connection, cohort)
        if recording_ids is None:
            recording_ids, up_to_date = select_recordings(
                connection, method, cohort=cohort, force=force
            )
        planned = load_jobs(connection, recording_ids)
    if not planned:
        return AnalysisReport(None, 0, up_to_date)
    writer = Writer(database, method)
    remaining = [job for job in planned if job.recording_id not in writer.stored]
    done = len(planned) - len(remaining)
    on_progress(done, len(planned))
    tasks = _until_the_study_fails(feed.tasks(database, remaining, settings), writer)
    try:
        with (
            watching_for_ctrl_c() as stop_if_pressed,
            closing(_run(tasks, jobs or _default_jobs(remaining), scheduler, database)) as results,
        ):
            for rows in _whole_recordings(results, settings):
                stop_if_pressed()
                writer.add(rows)
                done += len(rows.analyses)
                if done < len(planned):  # The last results commit with the run's end.
                    writer.commit_if_due()
                on_progress(done, len(planned))
        writer.commit(finish_run=True)
    finally:
        writer.set_aside()
    if writer.error is not None:
        saved = writer.saved_count
        kept = f" Results of {saved} more are saved beside the study." if saved else ""
        raise type(writer.error)(
            f"{writer.error}\n{len(writer.stored)} of {len(planned)} recordings are stored.{kept} "
            "The same command goes on from there."
        )
    return _report(planned, writer, up_to_date)


def _default_jobs(planned: Sequence[Job]) -> int:
    repaid = int(sum(job.effort(job.duration_s) for job in planned) // EFFORT_PER_WORKER)
    if not repaid:
        return 1
    from loky import cpu_count  # It knows of containers' limits.

    return min(int(cpu_count()), 1 + repaid)


def _run(
    tasks: Iterable[Task], jobs: int, scheduler: str | None, database: Database
) -> Generator[TaskResult, None, None]:
    if scheduler is not None:
        from pwavedb.platform.running.cluster import run_on_cluster

        return run_on_cluster(tasks, scheduler, database.wait_s)
    if jobs > 1:
        from pwavedb.platform.running.workers import run_on_workers

        return run_on_workers(tasks, jobs)
    return (run_task(task) for task in tasks)


def _until_the_study_fails(tasks: Iterator[Task], writer: Writer) -> Iterator[Task]:
    """End the tasks quietly, so that those in flight finish and their results are saved."""
    try:
        while writer.error is None and (task := next(tasks, None)):
            yield task
    except StudyError as error:
        writer.error = error


def _whole_recordings(results: Iterable[TaskResult], settings: Settings) -> Iterator[Rows]:
    windows: dict[int, list[Part]] = defaultdict(list)
    for result in results:
        yield result.rows
        for part in result.parts:
            windows[part.job.recording_id].append(part)
            if len(windows[part.job.recording_id]) == part.window_count:
                from pwavedb.platform.running.compute import finish

                yield finish([windows.pop(part.job.recording_id)], settings)


def _report(planned: Sequence[Job], writer: Writer, up_to_date: int) -> AnalysisReport:
    stored = [job for job in planned if job.recording_id in writer.stored]
    errors = tuple(
        f"{job.label}: {error}" for job in stored if (error := writer.stored[job.recording_id])
    )
    return AnalysisReport(
        writer.run_id, len(stored) - len(errors), up_to_date, len(planned) - len(stored), errors
    )
