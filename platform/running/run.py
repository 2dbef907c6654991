"""One run: samples out of the study, through a runner, and results back in."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

from pwavedb.analysis.settings import Settings
from pwavedb.platform.errors import StudyError
from pwavedb.platform.interrupts import watching_for_ctrl_c
from pwavedb.platform.running import feed
from pwavedb.platform.running.plan import Method
from pwavedb.platform.running.tasks import Job, Part, Rows, Runner, Task, TaskResult
from pwavedb.platform.running.writer import Writer
from pwavedb.platform.store.database import Database


def run_and_store(
    database: Database,
    planned: Sequence[Job],
    method: Method,
    settings: Settings,
    runner: Runner,
    on_progress: Callable[[int, int], None],
) -> tuple[int, dict[int, str | None]]:
    """Return the run's id, and each recording that was stored, with its error or None."""
    writer = Writer(database, method)
    remaining = [job for job in planned if job.recording_id not in writer.stored]
    done = len(planned) - len(remaining)
    on_progress(done, len(planned))
    tasks = _until_the_study_fails(feed.tasks(database, remaining, settings), writer)
    try:
        with watching_for_ctrl_c() as stop_if_pressed:
            for rows in _whole_recordings(runner(tasks), settings):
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
    return writer.run_id, writer.stored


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
