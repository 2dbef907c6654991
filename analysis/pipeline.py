"""The whole analysis of one recording: filter, read the rhythm, measure each window, combine."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import polars as pl

from pwavedb.analysis.arrays import Bools, Floats
from pwavedb.analysis.columns import Columns, as_frame, columns_of, from_rows
from pwavedb.analysis.context import Context, Protocol, Rhythms, covered
from pwavedb.analysis.delineation.beats import Beats
from pwavedb.analysis.exercise.recognition import is_exercise_test
from pwavedb.analysis.features.families import FAMILIES
from pwavedb.analysis.features.family import (
    AnalysedRecording,
    FeatureFamily,
    FeatureValue,
    feature_values,
)
from pwavedb.analysis.features.recording import (
    BAD_LEAD_REASONS,
    Catheter,
    RestMeasures,
    join_windows,
    with_late_phase_marked,
)
from pwavedb.analysis.names import matching_name
from pwavedb.analysis.p_wave.cables import SOUND_CABLES, Cables, check_cables, corrected
from pwavedb.analysis.p_wave.leads import derived_from
from pwavedb.analysis.p_wave.rows import Allocate, BeatRows
from pwavedb.analysis.resting import measure_rest
from pwavedb.analysis.resting_tables import rest_tables
from pwavedb.analysis.rhythm.overruling import (
    as_rhythms,
    final_rhythms,
    sinus_beats,
    with_origins,
    with_rhythms,
    with_sinus_beats,
)
from pwavedb.analysis.rhythm.reading import Reading, read_rhythm
from pwavedb.analysis.rhythm.tables import WindowRhythm, own_rhythm, review_tables, rhythm_tables
from pwavedb.analysis.settings import Settings
from pwavedb.analysis.signal.ecg import Ecg
from pwavedb.analysis.signal.filters import Filtered, filter_ecg
from pwavedb.analysis.signal.quality import screen_leads
from pwavedb.analysis.windows import Window, plan_windows, window_contexts


@dataclass(frozen=True)
class WindowReading:
    """A window's beats, marks and rhythms, which take most of the time of its analysis.

    `read` has the rhythms before review, and `context` the decisions with which it was measured.
    """

    reading: Reading
    read: Rhythms
    cables: Cables
    shift_s: float
    context: Context

    def holds_for(self, context: Context) -> bool:
        """Given the same exclusions. To confirm a rhythm changes no reading."""
        final = final_rhythms(self.read, self.reading.blanks, context.rhythms, self.shift_s)
        return final == as_rhythms(self.reading.stretches)

    def measures_hold_for(self, context: Context) -> bool:
        """Given that it holds itself."""
        old = self.context
        return (
            old.p_bounds_ms == context.p_bounds_ms
            and old.p_anchors_s == context.p_anchors_s
            and np.array_equal(self.sinus_beats(old), self.sinus_beats(context))
        )

    def sinus_beats(self, context: Context) -> Bools:
        return sinus_beats(self.reading, context.origins, self.shift_s)


@dataclass(frozen=True)
class WindowResult:
    """What one window contributes. Only a whole recording has `samples`, and is recognised."""

    rest: RestMeasures
    rhythm: WindowRhythm
    protocol: Protocol | None
    samples: Ecg | None
    exercise: dict[str, float | str] = field(default_factory=dict)
    exercise_tables: dict[str, Columns] = field(default_factory=dict)


@dataclass(frozen=True)
class RecordingResult:
    """`columns` maps the name of a study table to its rows, without their recording_id.

    An exercise test is measured in one piece. One that is recognised only once its windows are
    joined has no results yet, and must be analysed `again_with` that context.
    """

    protocol: Protocol
    features: list[FeatureValue]
    columns: dict[str, Columns]
    again_with: Context | None = None

    @cached_property
    def tables(self) -> dict[str, pl.DataFrame]:
        return {name: as_frame(table) for name, table in self.columns.items()}


def analyze_recording(
    ecg: Ecg,
    electrograms: Ecg | None = None,
    context: Context | None = None,
    settings: Settings | None = None,
    windows: Sequence[Window] = (),
    families: Sequence[FeatureFamily] = FAMILIES,
) -> RecordingResult:
    """Analyse a recording that is in memory, in the steps that a study's analysis takes."""
    context, settings = context or Context(), settings or Settings()

    def within(whole: Ecg, window: Window) -> Ecg:
        first, stop = round(window.start_s * whole.fs_hz), round(window.end_s * whole.fs_hz)
        return replace(whole, samples=whole.samples[:, first:stop])

    windows = list(windows) or plan_windows(ecg.duration_s, context)
    results = [
        analyze_window(within(ecg, w), electrograms and within(electrograms, w), w, own, settings)
        for w, own in zip(windows, window_contexts(context, windows), strict=True)
    ]
    result = combine_windows([measures for measures, _ in results], context, settings, families)
    if result.again_with:
        return analyze_recording(ecg, electrograms, result.again_with, settings, families=families)
    return result


def analyze_window(
    ecg: Ecg,
    electrograms: Ecg | None,
    window: Window,
    context: Context,
    settings: Settings,
    kept: WindowReading | None = None,
) -> tuple[WindowResult, WindowReading]:
    """Analyse the samples from `window.start_s` to `window.end_s`. A `kept` reading must hold."""
    if _is_excluded(window.start_s, window.end_s, context):
        catheters = electrograms.leads if electrograms else ()
        context = replace(context, excluded_leads=(*ecg.leads, *catheters))
        ecg = _without_excluded(ecg, window, context)
    if kept:
        ecg, filtered = _filtered(corrected(ecg, kept.cables.correction), window, context, settings)
        read = replace(kept, context=context)
    else:
        ecg, filtered, read = _read_window(ecg, window, context, settings)
    electrograms = electrograms and _without_excluded(electrograms, window, context)
    reading = with_sinus_beats(read.reading, read.sinus_beats(context))
    beats = reading.beats
    is_whole = (window.start_s, window.end_s) == (window.own_start_s, window.own_end_s)
    if is_whole:
        context = _with_protocol(context, beats.r_s, ecg.duration_s)
    exercise, at_rest = None, np.ones(len(beats), dtype=bool)
    if context.protocol == "exercise" and not context.excluded:
        # Imported here, so that a study of resting recordings does not wait for them.
        from pwavedb.analysis.exercise.pipeline import measure_exercise

        values, frames, at_rest = measure_exercise(
            ecg, filtered, reading, context, settings.exercise
        )
        exercise = values, {name: columns_of(frame) for name, frame in frames.items()}
    rest = measure_rest(
        ecg,
        filtered,
        electrograms,
        reading,
        at_rest=at_rest,
        window=window,
        context=context,
        settings=settings,
    )
    catheter = _with_reasons(rest.catheter, context, settings)
    rest = replace(rest, cables=read.cables, catheter=catheter)
    rhythm, samples = own_rhythm(reading, window, read.shift_s), ecg if is_whole else None
    return WindowResult(rest, rhythm, context.protocol, samples, *exercise or ()), read


def combine_windows(
    windows: Iterable[WindowResult],
    context: Context,
    settings: Settings,
    families: Sequence[FeatureFamily] = FAMILIES,
    allocate: Allocate = np.empty,
) -> RecordingResult:
    """Give the features and table rows of a recording from its windows, in their order.

    `allocate` makes the arrays over all beats.
    """
    first = next(iter(windows))
    rest = join_windows(lambda: (window.rest for window in windows), context, allocate)
    if settings.delineation.p_method != "wavelet":  # The paper's marks stay the paper's.
        rest = with_late_phase_marked(rest)
    duration_s = rest.parts[-1].end_s
    context = _with_protocol(replace(context, protocol=first.protocol), rest.beats.r_s, duration_s)
    if context.protocol == "exercise" and len(rest.parts) > 1:
        return RecordingResult("exercise", [], {}, again_with=context)
    if _is_excluded(0.0, duration_s, context):
        context = replace(context, excluded=True, excluded_stretches_s=((0.0, duration_s),))
    rest = replace(rest, beats=BeatRows(**with_origins(vars(rest.beats), context.origins)))
    tables = rest_tables(rest, context) | first.exercise_tables
    rhythms = [window.rhythm for window in windows]
    tables |= rhythm_tables(rhythms, tables["beats"])
    analysed = AnalysedRecording(rest, context, settings, tables, first.exercise, first.samples)
    features = [row for family in families for row in feature_values(family, analysed)]
    rows = from_rows(features, feature=object, lead=object, value=float, reason=object, error=float)
    tables = tables | review_tables(rhythms, tables, context.rhythms) | {"recording_features": rows}
    return RecordingResult(context.protocol or "rest", features, tables)


def _filtered(
    ecg: Ecg, window: Window, context: Context, settings: Settings
) -> tuple[Ecg, Filtered]:
    ecg = _without_excluded(ecg, window, context)
    return ecg, filter_ecg(ecg, settings.filters)


def _read_window(
    recorded: Ecg, window: Window, context: Context, settings: Settings
) -> tuple[Ecg, Filtered, WindowReading]:
    ecg, filtered = _filtered(recorded, window, context, settings)
    reading, found = read_rhythm(ecg, filtered, settings.delineation)
    if settings.filters.cables != "checked":
        cables = SOUND_CABLES
    elif context.excluded_leads:
        cables = _cables_of_every_lead(recorded, reading.beats, window, context, settings)
    else:
        cables = check_cables(filtered.ecg, reading.beats)
    if cables.correction:
        ecg, filtered = _filtered(corrected(recorded, cables.correction), window, context, settings)
        reading, found = read_rhythm(ecg, filtered, settings.delineation)
    read, shift_s = as_rhythms(reading.stretches), window.first_sample_s(ecg.fs_hz)
    final = final_rhythms(read, reading.blanks, context.rhythms, shift_s)
    reading = with_rhythms(reading, found, final, ecg, filtered, settings.delineation)
    return ecg, filtered, WindowReading(reading, read, cables, shift_s, context)


def _cables_of_every_lead(
    recorded: Ecg, beats: Beats, window: Window, context: Context, settings: Settings
) -> Cables:
    """A reviewer excludes leads by their corrected names, so the excluded ones are judged too.

    The `beats` of the others serve where the ventricles alone show that all is sound. Otherwise
    every lead must be read: an excluded one may be mere noise, or have the only clear P wave.
    """
    ecg, filtered = _filtered(recorded, window, replace(context, excluded_leads=()), settings)
    quality = tuple(
        replace(lead, status=status) if lead.status == "missing" else lead
        for lead, status in zip(beats.lead_quality, screen_leads(ecg).statuses, strict=True)
    )
    beats = replace(beats, lead_quality=quality)
    if check_cables(filtered.ecg, beats, doubt_p=True) == SOUND_CABLES:
        return SOUND_CABLES
    reading, _ = read_rhythm(ecg, filtered, settings.delineation)
    return check_cables(filtered.ecg, reading.beats)


def _with_protocol(context: Context, r_s: Floats, duration_s: float) -> Context:
    if context.protocol:
        return context
    return replace(context, protocol="exercise" if is_exercise_test(r_s, duration_s) else "rest")


def _is_excluded(start_s: float, end_s: float, context: Context) -> bool:
    return context.excluded or covered(context.excluded_stretches_s, (start_s, end_s))


def _with_reasons(catheter: Catheter, context: Context, settings: Settings) -> Catheter:
    """To the steps before, an excluded channel was one without samples."""
    if not (excluded := [name for name in catheter.activations if name in context.excluded_leads]):
        return catheter
    reason, wanted = BAD_LEAD_REASONS["excluded"], settings.heart_period.catheter_channel
    none_left = matching_name(wanted, excluded) if wanted else excluded == [*catheter.activations]
    return replace(
        catheter,
        activations=catheter.activations | dict.fromkeys(excluded, reason),
        reason=reason if none_left else catheter.reason,
    )


def _without_excluded(ecg: Ecg, window: Window, context: Context) -> Ecg:
    """What a reviewer excluded becomes missing samples, so that it reaches no later step."""
    if not context.excluded_leads and not context.excluded_stretches_s:
        return ecg
    samples = np.array(ecg.samples, dtype=np.float32)
    leads = {*context.excluded_leads, *derived_from(ecg, context.excluded_leads)}
    samples[[lead in leads for lead in ecg.leads]] = np.nan
    shift_s = window.first_sample_s(ecg.fs_hz)
    for stretch_s in context.excluded_stretches_s:
        limits = np.ceil((np.array(stretch_s) - shift_s) * ecg.fs_hz).clip(0, samples.shape[1])
        samples[:, int(limits[0]) : int(limits[1])] = np.nan
    return replace(ecg, samples=samples)
