"""Writing a report, and the folder of its figures and tables: all of it, or nothing."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from textwrap import shorten
from typing import Any

from pwavedb.platform.drafts import draft_folder, written_whole
from pwavedb.platform.errors import PwavedbError, UsageError
from pwavedb.platform.report import web_page, word
from pwavedb.platform.report.default_plan import (
    OF_THE_DOCUMENT,
    ReportOptions,
    default_plan,
    their_patients,
)
from pwavedb.platform.report.document import Document, Numbered, compose
from pwavedb.platform.report.plan import Entry, Plan, run_entry, run_plan
from pwavedb.platform.report.plan_file import read_plan
from pwavedb.platform.statistics.result import Result, marked_csv
from pwavedb.platform.store.database import Database
from pwavedb.platform.wording import listed

FORMATS = {".html": web_page, ".htm": web_page, ".docx": word}
# As `sha256sum` writes it. Only a file that is just as it is listed here is ever replaced.
CHECKSUMS = "pwavedb.sha256"
TITLE_LETTERS = 50


def report(
    database: Database,
    path: str | os.PathLike[str] = "report.html",
    *,
    plan: str | os.PathLike[str] | None = None,
    results: Sequence[Result] = (),
    **options: Any,
) -> Path:
    """Write the report of a plan file, of just these `results`, or of what the options ask for."""
    path, chosen = Path(path).expanduser(), ReportOptions(**options)
    if (plan or results) and (chosen.given() or chosen.statistics or (plan and results)):
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in OF_THE_DOCUMENT)
        raise UsageError(f"A report of a plan, or of given results, takes only {flags}.")
    if (format := FORMATS.get(path.suffix.lower())) is None:
        raise PwavedbError(f"{path}: a report's name ends in .html or .docx.")
    folder = path.with_name(f"{path.stem}-{path.suffix[1:].lower()}-files")
    version = database.data_version()
    if plan:
        planned = read_plan(database, Path(plan).expanduser())
    elif results:
        planned = Plan({None: [Entry.of(result) for result in results]})
    else:
        planned = default_plan(database, chosen)
    # Results that were handed in may be older than the study.
    study = [] if results else [f"Study: {database.path.name}, version {version}."]
    planned = replace(planned, title=chosen.title or planned.title)
    planned = replace(planned, sources=[*study, *planned.sources])
    try:
        _our_files(path, folder)
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft_folder(path.parent, database.path) as work:
            (saved := work / "saved").mkdir()
            shows = {"show_patients": chosen.show_patients}
            planned = run_plan(database, planned, saved, **shows)
            document = compose(database, planned, with_trail=chosen.audit_trail, **shows)
            if study and database.data_version() != version:
                raise PwavedbError("The study changed while its report was made. Run it again.")
            files = {each.name: each.read_bytes() for each in saved.iterdir()}
            # An earlier run's model that this one rests on is not stale.
            kept = (each for each in planned.reads if each.resolve().parent == folder.resolve())
            files = {each.name: each.read_bytes() for each in kept} | files
            if plan or format is word:
                files |= _files(document)
            _put_in_place(path, format.render(document), folder, files, work, database.path)
    except OSError as error:
        name = error.filename if error.filename and "-draft-" not in str(error.filename) else path
        raise PwavedbError(f"{name}: cannot write it. {error.strerror or error}.") from error
    return path


def report_html(database: Database, results: Sequence[Result]) -> str:
    """The report of these very results, after a flow and a Table 1 of their patients."""
    entries = [run_entry(database, each) for each in their_patients(results)]
    plan = Plan({None: [*entries, *map(Entry.of, results)]})
    return web_page.render(compose(database, plan)).decode()


def _files(document: Document) -> Iterator[tuple[str, bytes]]:
    simulated = bool(document.mark)

    def stem(item: Numbered) -> str:
        start = shorten(
            re.sub(r"\W", " ", item.title.split(": ")[-1]), TITLE_LETTERS, placeholder=""
        )
        words = "-".join([*item.label.split(), *start.split()])
        return f"{'simulated-' if simulated else ''}{words.lower()}"

    for section in document.sections:
        for table in section.tables:
            for suffix, frame in ((".csv", table.shown), ("-unrounded.csv", table.unrounded)):
                if frame is not None:
                    yield stem(table) + suffix, marked_csv(frame, section.about, simulated)
        for picture in section.pictures:
            yield f"{stem(picture)}.pdf", picture.image("pdf")
            yield f"{stem(picture)}.png", picture.image("png")


def _our_files(path: Path, folder: Path) -> list[Path]:
    """Return what an earlier run left in the folder. Refuse to lose what a person did."""
    if path.exists() and path.stat().st_size and not FORMATS[path.suffix.lower()].is_ours(path):
        raise PwavedbError(
            f"{path} exists and is no pwavedb report, or was edited since. Name another file."
        )
    if not (folder / CHECKSUMS).is_file():
        return []
    lines = (folder / CHECKSUMS).read_text("utf-8", "replace").splitlines()
    checksums = {name: checksum for checksum, _, name in (line.partition("  ") for line in lines)}
    ours = [each for each in sorted(folder.iterdir()) if each.name in checksums]
    if edited := [f.name for f in ours if sha256(f.read_bytes()).hexdigest() != checksums[f.name]]:
        raise PwavedbError(
            f"In {folder}, {listed(edited)} changed since pwavedb wrote it. Rename it or move it "
            "away, as it would be lost or pass for a result of this run."
        )
    return [*ours, folder / CHECKSUMS]


def _put_in_place(
    path: Path, content: bytes, folder: Path, files: Mapping[str, bytes], work: Path, study: Path
) -> None:
    """Each move is undone if a later one fails, as one does when another program has the file."""
    ours = _our_files(path, folder)
    for name, own in files.items():
        there = folder / name
        if there not in ours and os.path.lexists(there) and there.read_bytes() != own:
            raise PwavedbError(f"{there} exists, and pwavedb did not write it. Move it away.")
    new = {name: own for name, own in files.items() if folder / name in ours}
    new |= {name: own for name, own in files.items() if not (folder / name).exists()}
    if new:
        listing = "".join(f"{sha256(own).hexdigest()}  {name}\n" for name, own in new.items())
        new = {CHECKSUMS: listing.encode(), **new}
    for name, own in new.items():
        with written_whole(work / "new" / name, study) as draft:
            draft.write_bytes(own)
    moves = [(each, work / each.name) for each in ours]
    moves += [(work / "new" / name, folder / name) for name in new]
    with ExitStack() as undo:
        if new and not folder.is_dir():
            folder.mkdir()
            undo.callback(folder.rmdir)
        for source, target in moves:
            source.replace(target)
            undo.callback(target.replace, source)
        with written_whole(path, study) as draft:
            draft.write_bytes(content)
        undo.pop_all()
    if ours and not new:
        with suppress(OSError):  # It holds files of the user's.
            folder.rmdir()
