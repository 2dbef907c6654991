"""The way into a study from a notebook or a script.

Each method imports what it needs, so that a quick command does not wait for the slow libraries.
"""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, Literal

from pwavedb.platform.statistics.listing import STATISTICS, load_statistic
from pwavedb.platform.store.database import Database, Parameters, answer, column_names

if TYPE_CHECKING:
    from collections import Counter

    import polars as pl

    from pwavedb.analysis.arrays import Floats
    from pwavedb.platform.covariates.loading import CovariateReport
    from pwavedb.platform.export import Export
    from pwavedb.platform.ingest.report import IngestReport
    from pwavedb.platform.maintenance.integrity import CheckReport
    from pwavedb.platform.maintenance.removal import Drop, Removal
    from pwavedb.platform.maintenance.status import CohortStatus
    from pwavedb.platform.review.queue import ReviewQueue
    from pwavedb.platform.review.second_reading import SecondReader
    from pwavedb.platform.run.analyze import AnalysisReport
    from pwavedb.platform.sandbox import Answer
    from pwavedb.platform.statistics import agreement as _agreement
    from pwavedb.platform.statistics import centiles as _centiles
    from pwavedb.platform.statistics import cluster as _cluster
    from pwavedb.platform.statistics import compare as _compare
    from pwavedb.platform.statistics import flow as _flow
    from pwavedb.platform.statistics import linear as _linear
    from pwavedb.platform.statistics import logit as _logit
    from pwavedb.platform.statistics import mixed as _mixed
    from pwavedb.platform.statistics import risk as _risk
    from pwavedb.platform.statistics import roc as _roc
    from pwavedb.platform.statistics import survival as _survival
    from pwavedb.platform.statistics import table1 as _table1
    from pwavedb.platform.statistics import validate as _validate
    from pwavedb.platform.statistics.options import Options
    from pwavedb.platform.statistics.result import Result
    from pwavedb.platform.statistics.statistic import Found, Keywords, Statistic
    from pwavedb.platform.statistics.variables import Catalogue
    from pwavedb.platform.store.gains import DoubtedGain
    from pwavedb.platform.views.recording import StoredRecording

    def _typed(
        own: Statistic[Keywords, Found],
    ) -> Callable[Concatenate[Study, Keywords], Found]: ...


PathLike = str | os.PathLike[str]
OptionValue = str | float | Sequence[str | float] | Mapping[str, str] | None
OnProgress = Callable[[int, int], None]


def _unwatched(done: int, total: int) -> None:
    """Progress that nobody asked to see."""


class Study:
    """One study file. It is held only while a method runs, so there is nothing to close."""

    def __init__(
        self,
        path: PathLike = "study.duckdb",
        *,
        wait_s: float | None = None,
        on_notice: Callable[[str], None] | None = None,
    ) -> None:
        self.database = Database(path, wait_s=wait_s, on_notice=on_notice)

    @property
    def path(self) -> Path:
        return self.database.path

    def __repr__(self) -> str:
        return f"Study({str(self.path)!r})"

    def exists(self) -> bool:
        return self.database.exists()

    def data_version(self) -> str:
        """A text that is new after each change of the study."""
        return self.database.data_version()

    def results_version(self) -> str:
        """A text that is new after each change, unless that only accepted a recording."""
        return self.database.results_version()

    def reading_together(self) -> AbstractContextManager[None]:
        """A block whose reads, such as those of one page, open the file once a second at most."""
        return self.database.reading_together()

    def simulated(self) -> bool:
        return self.database.simulated()

    @staticmethod
    def warm_up() -> None:
        """Load now what the first statistic and the first ECG would wait some seconds for."""
        from pwavedb.platform.views.recording import load_compiled_filters

        for name in STATISTICS:
            load_statistic(name)
        load_compiled_filters()

    def ingest_recordings(
        self,
        paths: PathLike | Iterable[PathLike] = (),
        *,
        manifest: PathLike | None = None,
        cohort: str | None = None,
        protocol: Literal["rest", "exercise"] | None = None,
        patient_pattern: str | None = None,
        visit: str | None = None,
        fs_hz: float | None = None,
        units: Literal["mV", "uV", "V"] | None = None,
        intracardiac: Sequence[str] = (),
        leads: Sequence[str] | Mapping[str, str] = (),
        only_named_leads: bool = False,
        ignore_checksums: bool = False,
        replace: bool = False,
        dry_run: bool = False,
        on_progress: OnProgress = _unwatched,
    ) -> IngestReport:
        """Load files and folders. A refused file raises nothing: see the report's `errors`."""
        from pwavedb.platform.ingest.recordings import ingest_recordings

        return ingest_recordings(
            self.database,
            paths,
            manifest=manifest,
            cohort=cohort,
            protocol=protocol,
            patient_pattern=patient_pattern,
            visit=visit,
            fs_hz=fs_hz,
            units=units,
            intracardiac=intracardiac,
            leads=leads,
            only_named_leads=only_named_leads,
            ignore_checksums=ignore_checksums,
            replace=replace,
            dry_run=dry_run,
            on_progress=on_progress,
        )

    def ingest_covariates(
        self,
        path: PathLike,
        *,
        id_column: str | None = None,
        cohort: str | None = None,
        visit_column: str | None = None,
        codebook: PathLike | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
        decimal: Literal["point", "comma"] | None = None,
        date_order: Literal["dmy", "mdy", "ymd"] | None = None,
        skip_identifiers: bool = True,
        keep_identifiers: str | Sequence[str] = (),
        dry_run: bool = False,
    ) -> CovariateReport:
        """Load a sheet. The options are those of `pwavedb ingest covariates`."""
        from pwavedb.platform.covariates.loading import ingest_covariates

        return ingest_covariates(
            self.database,
            path,
            id_column=id_column,
            cohort=cohort,
            visit_column=visit_column,
            codebook=codebook,
            sheet=sheet,
            encoding=encoding,
            decimal=decimal,
            date_order=date_order,
            skip_identifiers=skip_identifiers,
            keep_identifiers=keep_identifiers,
            dry_run=dry_run,
        )

    def analyze(
        self,
        *,
        cohort: str | None = None,
        config: PathLike | None = None,
        default_settings: bool = False,
        jobs: int | None = None,
        scheduler: str | None = None,
        allow_unencrypted: bool = False,
        force: bool = False,
        on_progress: OnProgress = _unwatched,
    ) -> AnalysisReport:
        """Analyse each recording whose data, settings or method version changed."""
        from pwavedb.platform.run.analyze import analyze_study

        return analyze_study(
            self.database,
            cohort=cohort,
            config=config,
            default_settings=default_settings,
            jobs=jobs,
            scheduler=scheduler,
            allow_unencrypted=allow_unencrypted,
            force=force,
            on_progress=on_progress,
        )

    def sql(self, query: str, parameters: Parameters = None) -> pl.DataFrame:
        """Run a query that only reads the study."""
        with answer(self.database, query, parameters) as result:
            frame: pl.DataFrame = result.pl()
        return frame

    def sql_rows(self, query: str) -> tuple[list[str], list[tuple[Any, ...]]]:
        """As `sql`, but return the columns' names and plain rows."""
        with answer(self.database, query) as result:
            return column_names(result), result.fetchall()

    def confined_sql(self, query: str, *, for_others: bool = False) -> Answer:
        """Run one SELECT in a process that can read the study and nothing else.

        `for_others`, who do not have its file, it is refused while identifiers are withheld.
        """
        from pwavedb.platform.sandbox import confined_query
        from pwavedb.platform.views.sql import refuse_withheld_identifiers

        if for_others:
            refuse_withheld_identifiers(self.database)
        return confined_query(self.database, query)

    def sql_command(self, query: str) -> str:
        """The shell command that prints the query's answer."""
        from pwavedb.platform.views.sql import sql_command

        return sql_command(self.database, query)

    def schema(self) -> pl.DataFrame:
        """The tables and their columns, with what each means."""
        from pwavedb.platform.views.sql import schema

        return schema(self.database)

    def variables(self, options: Options) -> Catalogue:
        """The covariates, features and visits of the options' cohort, coded as they ask."""
        from pwavedb.platform.statistics.statistic import Selection

        return Selection.of(self.database, options).catalogue

    def level_counts(self, options: Options, name: str) -> Counter[str]:
        """Count the patients who have a recording, at each level of a variable."""
        from pwavedb.platform.views.cohort import level_counts

        return level_counts(self.database, options, name)

    def run(self, options: Options) -> Result:
        """Run the statistic whose options these are."""
        result: Result = load_statistic(options.command).run(self.database, options)
        return result

    if TYPE_CHECKING:
        # For editors and type checkers. At run time these follow from the list, below.
        flow = _typed(_flow.STATISTIC)
        table1 = _typed(_table1.STATISTIC)
        compare = _typed(_compare.STATISTIC)
        logit = _typed(_logit.STATISTIC)
        survival = _typed(_survival.STATISTIC)
        roc = _typed(_roc.STATISTIC)
        risk = _typed(_risk.STATISTIC)
        validate = _typed(_validate.STATISTIC)
        linear = _typed(_linear.STATISTIC)
        mixed = _typed(_mixed.STATISTIC)
        centiles = _typed(_centiles.STATISTIC)
        agreement = _typed(_agreement.STATISTIC)
        cluster = _typed(_cluster.STATISTIC)

    def report(
        self,
        path: PathLike = "report.html",
        *,
        plan: PathLike | None = None,
        results: Sequence[Result] = (),
        **options: OptionValue,
    ) -> Path:
        """Write HTML or Word: of a `plan`, of `results`, or with the options of `pwavedb report`.

        Those follow from the list of statistics, and `ReportOptions` declares them.
        """
        from pwavedb.platform.report.writing import report

        return report(self.database, path, plan=plan, results=results, **options)

    def report_html(self, results: Sequence[Result]) -> str:
        """The report of these very results, after a flow and a Table 1 of their patients."""
        from pwavedb.platform.report.writing import report_html

        return report_html(self.database, results)

    def export(
        self,
        path: PathLike,
        *,
        long: bool = False,
        beats: bool = False,
        cohort: str | None = None,
        replace: bool = False,
        plain: bool = False,
        audit_trail: bool = False,
        file_names: bool = False,
    ) -> Export:
        """Write the features in the format of the path's extension, as `pwavedb export` does."""
        from pwavedb.platform.export import export

        return export(
            self.database,
            path,
            long=long,
            beats=beats,
            cohort=cohort,
            replace=replace,
            plain=plain,
            audit_trail=audit_trail,
            file_names=file_names,
        )

    def workbook(self, cohort: str | None = None) -> bytes:
        """What `export` would write to an .xlsx file."""
        from pwavedb.platform.export import workbook

        return workbook(self.database, cohort)

    def status(self) -> list[CohortStatus]:
        from pwavedb.platform.maintenance.status import status

        return status(self.database)

    def check(self, *, on_progress: OnProgress = _unwatched) -> CheckReport:
        """Verify the samples' checksums and the links between tables."""
        from pwavedb.platform.maintenance.integrity import check

        return check(self.database, on_progress)

    def confirm_gain(self, cohort: str | None = None, *, undo: bool = False) -> list[DoubtedGain]:
        """Confirm a cohort's implausible voltages, so that it gets its flags with mV thresholds."""
        from pwavedb.platform.store.gains import confirm_gain

        return confirm_gain(self.database, cohort, undo=undo)

    def plan_removal(
        self, patient_ids: str | Sequence[str], *, allow_reload: bool = False
    ) -> Removal:
        """Say what `remove` would delete."""
        from pwavedb.platform.maintenance.removal import plan_removal

        return plan_removal(self.database, _listed(patient_ids), allow_reload=allow_reload)

    def remove(self, patient_ids: str | Sequence[str], *, allow_reload: bool = False) -> Removal:
        """Withdraw patients without asking. Their ids stay out for good, unless `allow_reload`."""
        from pwavedb.platform.maintenance.removal import remove

        return remove(self.database, _listed(patient_ids), allow_reload=allow_reload)

    def plan_drop(self, variables: str | Sequence[str]) -> Drop:
        """Say what `drop` would erase."""
        from pwavedb.platform.maintenance.removal import plan_drop

        return plan_drop(self.database, _listed(variables))

    def drop(self, variables: str | Sequence[str]) -> tuple[Path, ...]:
        """Erase covariates for good. Return the files beside the study that may still hold them."""
        from pwavedb.platform.maintenance.removal import drop

        return drop(self.database, _listed(variables))

    def recordings(self, options: Options) -> pl.DataFrame:
        """Every recording. The column `within` marks those that the options select."""
        from pwavedb.platform.views.cohort import list_recordings

        return list_recordings(self.database, options)

    def recording_quality(self, options: Options) -> pl.DataFrame:
        """The recordings that the options select, the worst first."""
        from pwavedb.platform.views.cohort import recording_quality

        return recording_quality(self.database, options)

    def missing_features(self, options: Options) -> pl.DataFrame:
        """Count the recordings that lack a feature, by reason."""
        from pwavedb.platform.views.cohort import missing_features

        return missing_features(self.database, options)

    def recording(self, recording_id: int, *, blinded: bool = False) -> StoredRecording:
        """One recording, with its samples and stored results."""
        from pwavedb.platform.views.recording import stored_recording

        return stored_recording(self.database, recording_id, blinded=blinded)

    def review_queue(self) -> ReviewQueue:
        from pwavedb.platform.review.queue import ReviewQueue

        return ReviewQueue(self.database)

    def review(
        self,
        recording_id: int,
        action: str,
        *,
        reason: str,
        author: str | None = None,
        **fields: str | float | Sequence[float] | Floats,
    ) -> int:
        """Store a review decision, analyse the recording again, and return the decision's id.

        Each action has its own `fields`, such as `lead` or `stretch_s`.
        """
        from pwavedb.platform.review.decisions import decide

        return decide(self.database, recording_id, action, reason=reason, author=author, **fields)

    def undo_review(self, decision_id: int, *, author: str | None = None) -> None:
        from pwavedb.platform.review.decisions import undo

        undo(self.database, decision_id, author=author)

    def accept(
        self,
        recording_id: int,
        *,
        author: str | None = None,
        blinded: bool = False,
        seen: str | None = None,
    ) -> None:
        """Accept a recording, and so release the values that a warning has withheld.

        `seen` is the checksum of the results that were on screen.
        """
        from pwavedb.platform.review.acceptance import accept

        accept(self.database, recording_id, author=author, blinded=blinded, seen=seen)

    def take_back(
        self, recording_id: int, *, author: str | None = None, accepted_by: str | None = None
    ) -> None:
        """End one's own acceptance of a recording. Another's needs their name as `accepted_by`."""
        from pwavedb.platform.review.acceptance import take_back

        take_back(self.database, recording_id, author=author, accepted_by=accepted_by)

    def second_reading(
        self,
        reader: str,
        *,
        size: int = 50,
        seed: int = 1,
        cohort: str | None = None,
        config: PathLike | None = None,
        on_progress: OnProgress = _unwatched,
    ) -> list[int]:
        """Draw a sample for a second reviewer, and return its recordings' ids."""
        from pwavedb.platform.review.second_reading import draw

        name = self.reader_named(reader, config=config)
        return draw(self.database, name, size, seed, cohort, on_progress)

    def reader_named(self, reader: str, *, config: PathLike | None = None) -> str:
        """The name under which the app knows this reviewer.

        `config` is the server's team.toml, by default that with which it last served the study.
        """
        from pwavedb.platform.team.roster import reader_named

        return reader_named(self.path, reader, Path(config) if config else None)

    def second_reader(self, name: str) -> SecondReader:
        """What was drawn for this reader."""
        from pwavedb.platform.review.second_reading import SecondReader

        return SecondReader(self.database, name)


class _StatisticMethod:
    """A method whose keywords and help are those of a statistic, which loads when first used."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, study: Study | None, owner: type) -> Any:
        statistic = load_statistic(self._name)

        def method(self: Study, /, *arguments: Any, **options: Any) -> Any:
            return statistic(self.database, *arguments, **options)

        own = [inspect.signature(method).parameters["self"]]
        own += inspect.signature(statistic.options).parameters.values()
        vars(method)["__signature__"] = inspect.Signature(own)
        method.__name__, method.__doc__ = self._name, statistic.options.__doc__
        return method.__get__(study, owner)


for _statistic in STATISTICS:
    setattr(Study, _statistic, _StatisticMethod(_statistic))


def _listed(items: Any) -> list[Any]:
    return [items] if isinstance(items, str | os.PathLike) else list(items)
