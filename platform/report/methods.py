"""The methods paragraphs, made from what the study says was really done."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import polars as pl

from pwavedb.analysis.delineation.settings import describe_delineation
from pwavedb.analysis.review import DECISIONS
from pwavedb.analysis.settings import Settings
from pwavedb.analysis.settings_parser import parse_settings
from pwavedb.analysis.version import METHOD_VERSION
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.families import feature_families
from pwavedb.platform.statistics.agreement import describe_second_reading, readings
from pwavedb.platform.statistics.options import Options
from pwavedb.platform.statistics.result import Result
from pwavedb.platform.statistics.statistic import Selection
from pwavedb.platform.store.database import Connection, Database, scalar
from pwavedb.platform.wording import counted

STATISTICS = (
    "The patient is the unit of analysis, {}tests are two-sided, and intervals are at 95 %."
)
EARLIER_METHODS = "That was with earlier methods than those described here. Run `pwavedb analyze`."
# Not after an initial, or a short form such as St.
_SENTENCE_END = re.compile(r"(?<=\.)(?<!\b[A-Z]\.)(?<!\b[SDM][tr]\.)\s+(?=[A-Z`])")
# Whatever its feature, a P wave counts only in sinus rhythm.
ALWAYS_USED = "main_rhythm"


def sentences(text: str) -> list[str]:
    return [each for each in _SENTENCE_END.split(text.strip()) if each]


def _each_sentence_once(paragraphs: Sequence[str]) -> list[str]:
    first: dict[str, int] = {}
    for place, paragraph in enumerate(paragraphs):
        for sentence in sentences(paragraph):
            first.setdefault(sentence, place)
    places = dict.fromkeys(first.values())
    return [" ".join(text for text, at in first.items() if at == place) for place in places]


class Methods(NamedTuple):
    paragraphs: list[str]
    references: list[str]
    definitions: pl.DataFrame
    settings: pl.DataFrame


def describe_methods(database: Database, shown_in: Mapping[str, Result]) -> Methods:
    """Describe the runs, review decisions and statistics behind these results, and no others.

    Each result stands under the label of its first table or figure.
    """
    results = list(shown_in.values())
    paragraphs, cited, settings = _signal_methods(database, results)
    cited += [reference for result in results for reference in result.references]
    definitions = {
        v.feature: (v.feature, v.label.removesuffix(f", {v.lead}"), v.unit, v.definition)
        for result in results
        for v in result.variables
        if v.source == "feature"
    }
    columns = ["Name", "Feature", "Unit", "Definition"]
    return Methods(
        [*_each_sentence_once(paragraphs), *_statistical_methods(shown_in)],
        list(dict.fromkeys(cited)),
        pl.DataFrame(list(definitions.values()), columns, orient="row"),
        settings,
    )


def _statistical_methods(shown_in: Mapping[str, Result]) -> list[str]:
    """Say each sentence once, and which results it holds for."""
    holds_for: dict[str, list[str]] = defaultdict(list)
    for label, result in shown_in.items():
        for sentence in dict.fromkeys(sentences(" ".join(result.methods))):
            holds_for[sentence].append(label)
    paragraphs: dict[str, list[str]] = defaultdict(list)
    for sentence, labels in holds_for.items():
        paragraphs[", ".join(labels)].append(sentence)
    imputed = any(getattr(result.options, "impute", None) for result in shown_in.values())
    common = STATISTICS.format("" if imputed else "missing values were not imputed, ")
    return [common, *(f"{labels}: {' '.join(own)}" for labels, own in paragraphs.items())]


def _visits(database: Database, results: Sequence[Result]) -> pl.DataFrame:
    """Each patient_id and visit within the results' cohorts and filters."""
    found = [pl.DataFrame(schema={"patient_id": str, "visit": str})]
    scopes: dict[Options, set[str]] = defaultdict(set)
    for result in results:
        for scope in result.options.scopes():
            scopes[scope] |= {v.visit for v in result.rests_on if v.visit and v.features}
    for scope, named in scopes.items():
        with suppress(PwavedbError):  # Nobody there has a recording.
            selection = Selection.of(database, scope)
            if scope.visit is None:
                patients = selection.over_visits([], selection.catalogue.visits, [], []).patients
            else:
                patients = selection.sample([], recorded=True).patients
            found.append(patients.select("patient_id", "visit"))
            # Those of a feature at a visit, such as p_duration@1.
            found += [patients.select("patient_id", visit=pl.lit(visit)) for visit in named]
    return pl.concat(found)


def _signal_methods(
    database: Database, results: Sequence[Result]
) -> tuple[list[str], list[str], pl.DataFrame]:
    """Return paragraphs, references, and a column of settings for each set that was used."""
    visits, cited, columns = _visits(database, results), list[str](), {}
    variables = (v for result in results for v in (*result.variables, *result.rests_on))
    used = {ALWAYS_USED, *(v.feature for v in variables if v.source == "feature")}
    with database.read() as connection:
        connection.register("described_visits", visits)
        connection.execute(
            "CREATE TEMP TABLE described AS "
            "FROM recordings SEMI JOIN described_visits USING (patient_id, visit)"
        )
        uses = connection.execute(
            """
            SELECT version, method_version, max(settings), plugins,
                list(DISTINCT run_id ORDER BY run_id), list(recording_id)
            FROM described JOIN analyses USING (recording_id) JOIN runs USING (run_id)
            WHERE error IS NULL GROUP BY version, method_version, plugins,
                json_merge_patch(settings, '{"exercise": null}'),
                if(EXISTS (FROM described WHERE protocol = 'exercise'), settings, '')
            ORDER BY count(*) DESC, min(run_id)
            """
        ).fetchall()
        exercise = scalar(connection, "SELECT bool_or(protocol = 'exercise') FROM described")
        unused: dict[str, Any] = {} if exercise else {"exercise": {}}
        paragraphs = [_recordings(connection)]
        filters = {"; ".join(result.filters or result.options.where) for result in results}
        if len(filters) > 1:
            paragraphs[0] += " Each table and figure names the filters that choose among them."
        elif any(filters):
            paragraphs[0] += f" They are those within the filters: {filters.pop()}."
        for version, method_version, text, plugins, run_ids, recording_ids in uses:
            runs = f"{'runs' if len(run_ids) > 1 else 'run'} {', '.join(map(str, run_ids))}"
            added = [f"{n} {v}" for own in json.loads(plugins).values() for n, v in own.items()]
            said = [
                f"pwavedb {version} analysed {counted(len(recording_ids), 'recording')} ({runs})"
                + (f", with the plug-ins {', '.join(added)}." if added else "."),
                EARLIER_METHODS if method_version < METHOD_VERSION else "",
                _common_steps(
                    connection, recording_ids, settings := parse_settings(json.loads(text))
                ),
            ]
            measured = scalar(
                connection,
                "SELECT list(DISTINCT feature) FROM recording_features "
                "WHERE value IS NOT NULL AND recording_id IN (SELECT unnest(?))",
                [recording_ids],
            )
            for family in feature_families():
                if features := [f for f in family.features if f.name in used & {*(measured or ())}]:
                    own = family.methods
                    said.append(own if isinstance(own, str) else own(settings))
                    said += (feature.methods for feature in features)
                    cited += family.references
                    cited += (text for feature in features for text in feature.references)
            paragraphs.append(" ".join(said))
            columns[runs.capitalize()] = _flattened(json.loads(text) | unused)
        if len(uses) > 1:
            paragraphs.insert(1, _differences(list(columns.values())))
        review = (
            _decisions(connection),
            _acceptances(connection),
            _second_reading(connection, results),
        )
        paragraphs.append(" ".join(filter(None, review)))
    names = list(dict.fromkeys(name for column in columns.values() for name in column))
    cells = {runs: [column.get(name, "–") for name in names] for runs, column in columns.items()}
    return paragraphs, cited, pl.DataFrame({"Setting": names} | cells)


def _recordings(connection: Connection) -> str:
    count, patients, *limits, pooled = connection.execute(
        """
        SELECT count(*), count(DISTINCT patient_id), min(duration_s), max(duration_s), min(fs_hz),
            max(fs_hz), count(*) > count(DISTINCT (patient_id, visit))
        FROM described
        """
    ).fetchall()[0]
    if not count:
        return "There are no recordings."
    seconds, hertz = (
        " to ".join(dict.fromkeys(f"{v:.6g}" for v in pair)) for pair in (limits[:2], limits[2:])
    )
    text = (
        f"The data are {counted(count, 'recording')} of {counted(patients)}, {seconds} s long and "
        f"sampled at {hertz} Hz."
    )
    if pooled:
        text += (
            " Several recordings of one visit were pooled by their median (angles by their "
            "circular mean, flags by their maximum), and rest went before an exercise test."
        )
    return text


def _common_steps(connection: Connection, recording_ids: list[int], settings: Settings) -> str:
    """The settings leave the low-pass, the mains and the alignment lead to the data."""

    def tally(expression: str) -> str:
        rows = connection.execute(
            f"SELECT {expression} AS what, count(DISTINCT recording_id) AS n FROM analysis_windows "
            "WHERE recording_id IN (SELECT unnest(?)) AND what IS NOT NULL "
            "GROUP BY what ORDER BY n DESC, what",
            [recording_ids],
        ).fetchall()
        if [count for _, count in rows] == [len(recording_ids)]:
            return f"{rows[0][0]} in every recording"
        parts = [f"{what} in {counted(count, 'recording')}" for what, count in rows]
        return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))

    notch, leads = tally("mains_hz::INTEGER || ' Hz'"), tally("'lead ' || alignment_lead")
    skipped = tally("CASE WHEN contains(skipped_filters, 'low-pass') THEN 'skipped' END")
    turned = tally(
        "CASE split_part(correction, ' ', 1) WHEN 'upside_down' THEN 'inverted polarity' "
        "WHEN 'arms_swapped' THEN 'swapped arm electrodes' END"
    )
    filters = settings.filters
    return (
        "Signals were filtered at zero phase with a Butterworth high-pass (order "
        f"{filters.highpass_order}, {filters.highpass_hz:g} Hz). An FIR low-pass "
        f"({filters.lowpass_hz:g} Hz) "
        + (f"was {skipped}, for too low a sampling rate. " if skipped else "followed. ")
        + (f"A non-linear notch was set at {notch}. " if notch else "No notch was applied. ")
        + (f"The analysis corrected {turned}. " if turned else "")
        + describe_delineation(settings.delineation)
        + (f" The alignment used {leads}." if leads else "")
    )


def _flattened(settings: Mapping[str, Any]) -> dict[str, str]:
    return {
        f"{section}.{name}": "automatic" if value is None else str(value)
        for section, own in settings.items()
        for name, value in own.items()
    }


def _differences(columns: list[dict[str, str]]) -> str:
    names = dict.fromkeys(name for column in columns for name in column)
    differing = [name for name in names if len({column.get(name) for column in columns}) > 1]
    return (
        f"The recordings were not all analysed alike: the runs differ in "
        f"{', '.join(differing) or 'the version of pwavedb or its methods'}. "
        "`pwavedb analyze` with `--config FILE` or `--default-settings` makes them alike. Of each "
        "further run, only what differs is told."
    )


def _decisions(connection: Connection) -> str:
    rows = connection.execute(
        """
        SELECT action, count(*) FROM review_decisions SEMI JOIN described USING (recording_id)
        WHERE undone_at IS NULL GROUP BY action ORDER BY action
        """
    ).fetchall()
    if not rows:
        return "No review decision changed the automatic results."
    kinds = "; ".join(f"{DECISIONS[action].noun}: {count}" for action, count in rows)
    return f"The results include {counted(sum(n for _, n in rows), 'review decision')} ({kinds})."


def _acceptances(connection: Connection) -> str:
    [(accepted, reviewers, blinded)] = connection.execute(
        "SELECT count(*), count(DISTINCT accepted_by), count(*) FILTER (blinded) "
        "FROM review_acceptances SEMI JOIN described USING (recording_id, checksum) "
        "WHERE ended_at IS NULL"
    ).fetchall()
    if not accepted:
        return ""
    blind = f", {blinded:,} of them blinded to group, outcome and covariates" if blinded else ""
    return (
        f"{counted(reviewers, 'reviewer')} looked at and accepted "
        f"{counted(accepted, 'recording')}{blind}."
    )


def _second_reading(connection: Connection, results: Sequence[Result]) -> str:
    """Its own section says it, if there is one."""
    described = scalar(connection, "SELECT list(recording_id) FROM described") or []
    drawn = readings(connection).filter(pl.col("recording_id").is_in(described))
    text = describe_second_reading(drawn) if drawn["read_at"].count() else ""
    return "" if any(text in result.methods for result in results) else text


def audit_trail(database: Database, results: Sequence[Result]) -> pl.DataFrame:
    """Of the recordings behind these results."""
    visits = _visits(database, results)
    trail = database.query(
        """
        SELECT strftime(time_utc, '%Y-%m-%d %H:%M:%S') AS "Time (UTC)", author AS Who,
            event AS Event, patient_id, visit, recording_id AS Recording,
            coalesce(what, '') AS What, coalesce(reason, '') AS Reason
        FROM audit_trail ORDER BY time_utc, recording_id
        """
    ).join(visits, ["patient_id", "visit"], "semi", maintain_order="left")
    return trail.rename({"patient_id": "Patient", "visit": "Visit"}).cast(pl.String)
