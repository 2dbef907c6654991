"""From the measures of each beat to the features of a recording: a value, or the reason."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.context import Context
from pwavedb.analysis.delineation.beats import NO_P_WAVE, SINUS
from pwavedb.analysis.rest import clinical, heart_period
from pwavedb.analysis.rest.confounders import axis_changes
from pwavedb.analysis.rest.definitions import COMPONENTS, LEAD_FEATURES, REST_FEATURES, SERIES_PAIRS
from pwavedb.analysis.rest.p_windows import STEP_MS
from pwavedb.analysis.rest.rows import OK
from pwavedb.analysis.rest.spectrum import frequency_domain
from pwavedb.analysis.rest.summaries import Measured, median, medians, root_mean_square
from pwavedb.analysis.rest.whole import EXCLUDED_REASON, MIN_BEATS, Whole
from pwavedb.analysis.results import Feature
from pwavedb.analysis.settings import Settings
from pwavedb.analysis.signal.ecg import ALL_LEADS, STANDARD_LEADS

Found = Iterator[tuple[str, str, Measured]]

UNCALIBRATED = "the amplitudes are not calibrated"
BAD_LEAD_REASONS = {
    "flat": "the lead is flat",
    "clipped": "the lead is clipped",
    "noise": "the lead is too noisy",
    "missing": "the lead has no samples",
    "excluded": "the lead was excluded in review",
    "bad_source": "the lead is derived from one that is unreadable or excluded",
}
MIN_RATE_INTERVALS = 2


@dataclass(frozen=True)
class _Lead:
    """A lead or component. `reason` says why nothing can be measured in it."""

    row: int
    reason: str | None
    calibrated: bool
    noise: float


def recording_features(whole: Whole, context: Context, settings: Settings) -> list[Feature]:
    """A row for every resting feature and each of its leads."""
    found = [] if context.excluded else [*_amount_used(whole), *_heart_rate(whole)]
    if whole.no_sinus_reason is None:
        leads = _leads(whole)
        found += _variability(whole, leads, settings.variability.min_pairs)
        found += _confounders(whole, leads, settings.heart_period.min_differences)
        found += _heart_period(whole, _p_timing_error(whole, leads), settings)
        found += _clinical(whole, leads)
    values = {(feature, lead): value for feature, lead, value in found}
    fallback = whole.marked if isinstance(whole.marked, str) else EXCLUDED_REASON

    features = []
    for definition in REST_FEATURES:
        scope = LEAD_FEATURES.get(definition.feature)
        for lead in scope.leads(whole.main.names) if scope else (ALL_LEADS,):
            value = values.get((definition.feature, lead), fallback)
            if not isinstance(value, str) and not abs(value) < np.inf:
                value = "a gap in the signal hides it"
            if isinstance(value, str):
                features.append(Feature(definition.feature, lead, None, value))
            else:
                features.append(Feature(definition.feature, lead, float(value)))
    return features


def _leads(whole: Whole) -> dict[str, _Lead]:
    usable = np.any([part.leads.usable_rows for part in whole.parts], axis=0)
    kept = (whole.lead_rows.status == 0).sum(axis=1)
    noise, calibrated = medians(whole.lead_rows.noise_mv).tolist(), whole.calibrated_rows
    leads = {}
    for row, name in enumerate(whole.row_names):
        reason = None
        if not usable[row] and row >= len(whole.main.names):
            reason = f"{name} needs {COMPONENTS.index(name) + 1} independent, readable leads"
        elif not usable[row]:
            reason = BAD_LEAD_REASONS[whole.main.leads.status[row]]
        elif kept[row] < MIN_BEATS:
            reason = f"fewer than {MIN_BEATS} P waves were kept in the lead"
        leads[name] = _Lead(row, reason, calibrated[row], noise[row])
    return leads


def _amount_used(whole: Whole) -> Found:
    beats, duration_s = whole.beats, whole.parts[-1].end_s
    ok = (beats.status == OK) & (whole.no_sinus_reason is None)
    used_s = 0.0
    if ok.any():
        # A beat stands for the time up to half-way to its neighbours, or half a cycle at a gap.
        cycle_s = np.nan_to_num(median(beats.rr_ms[ok]) / 1000, nan=1.0)
        reach_s = np.minimum(np.nan_to_num(beats.rr_ms / 1000, nan=cycle_s), 2 * cycle_s) / 2
        starts_s = np.maximum(beats.r_s - reach_s, 0)
        ends_s = np.minimum(beats.r_s + np.append(reach_s[1:], cycle_s / 2), duration_s)
        used_s = float((ends_s - starts_s)[ok].sum())
    yield "used_share", ALL_LEADS, min(100.0, 100 * used_s / duration_s) if used_s else 0.0
    yield "beat_count", ALL_LEADS, len(ok)
    yield "used_beats", ALL_LEADS, int(ok.sum())
    yield "used_leads", ALL_LEADS, int(whole.main.leads.usable.sum())
    if ok.any():
        yield "template_beats", ALL_LEADS, whole.main.template_beats
    kinds = beats.kind[beats.status != "outside_rest"]
    without, sinus = int((kinds == NO_P_WAVE).sum()), int((kinds == SINUS).sum())
    if without + sinus:
        yield "no_p_share", ALL_LEADS, 100 * without / (without + sinus)


def _heart_rate(whole: Whole) -> Found:
    """From the normal intervals; where there are too few, as in AF, from all that can be read."""
    beats = whole.beats
    intervals_ms = beats.rr_ms[beats.normal_interval]
    if len(intervals_ms) < MIN_RATE_INTERVALS:
        readable = (beats.status != "noise") & (beats.status != "outside_rest")
        intervals_ms = beats.rr_ms[readable & np.roll(readable, 1) & np.isfinite(beats.rr_ms)]
    if len(intervals_ms) >= MIN_RATE_INTERVALS:
        yield "heart_rate", ALL_LEADS, 60_000 / float(intervals_ms.mean())
    elif whole.no_sinus_reason is None:
        yield "heart_rate", ALL_LEADS, f"fewer than {MIN_RATE_INTERVALS} intervals between beats"


def _variability(whole: Whole, leads: dict[str, _Lead], min_pairs: int) -> Found:
    rows = whole.lead_rows
    ed, si = medians(rows.ed).tolist(), medians(rows.si).tolist()
    pairs = np.isfinite(rows.ed).sum(axis=1)
    few = f"fewer than {min_pairs} pairs of consecutive kept P waves"
    for name, lead in leads.items():
        reason = lead.reason or (few if pairs[lead.row] < min_pairs else None)
        yield "ed", name, reason or ed[lead.row]
        yield "si", name, reason or si[lead.row]
    spatial: Measured = median(whole.beats.spatial_similarity)
    if np.isfinite(whole.beats.spatial_similarity).sum() < MIN_BEATS:
        spatial = whole.main.leads.no_spatial_reason or "too few beats are present in all leads"
    yield "spatial_similarity", ALL_LEADS, spatial


def _confounders(whole: Whole, leads: dict[str, _Lead], min_differences: int) -> Found:
    for name, lead in leads.items():
        yield "noise", name, lead.reason or (lead.noise if lead.calibrated else UNCALIBRATED)
    rows = [lead.row for name in whole.main.names if (lead := leads[name]).calibrated]
    overall = median(whole.lead_rows.noise_mv[rows])
    yield "noise", ALL_LEADS, overall if np.isfinite(overall) else UNCALIBRATED

    changes = axis_changes(whole.beats.axis_deg)[np.isfinite(whole.beats.rr_ms)]
    changes = changes[changes == changes]
    frontal = whole.main.leads.frontal
    if len(changes) >= min_differences:
        yield "axis_rmssd", ALL_LEADS, root_mean_square(changes)
    else:
        few = f"fewer than {min_differences} pairs of consecutive kept beats"
        yield "axis_rmssd", ALL_LEADS, frontal if isinstance(frontal, str) else few


def _p_timing_error(whole: Whole, leads: dict[str, _Lead]) -> Measured:
    """The Cramér-Rao bound, in ms, for timing one P wave in the clearest lead in white noise."""
    if isinstance(whole.marked, str):
        return whole.marked
    # Slopes over 16 ms, so that the noise left in the average does not pass for steepness.
    waves = whole.marked.inside
    slopes = (waves[:, 8:] - waves[:, :-8]) / (8 * STEP_MS)
    steepness = (slopes * slopes).sum(axis=1) * STEP_MS * 2 * whole.main.bandwidth_hz / 1000
    errors = [
        lead.noise / np.sqrt(steepness[lead.row])
        for name in whole.main.names
        if (lead := leads[name]).reason is None and steepness[lead.row] > 0 and lead.noise >= 0
    ]
    return float(min(errors)) if errors else "no lead shows the P wave and the signal before it"


def _heart_period(whole: Whole, timing_error_ms: Measured, settings: Settings) -> Found:
    beats, minimum = whole.beats, settings.heart_period.min_differences
    normal = np.where(beats.normal_interval, 1.0, np.nan)
    series_ms = {
        "rr": normal * beats.rr_ms,
        "pp": normal * beats.pp_ms,
        "egm": normal * beats.egm_ms,
    }
    reasons: dict[str, str] = {}
    limit_ms = settings.heart_period.max_p_timing_error_ms
    if isinstance(timing_error_ms, float) and timing_error_ms > limit_ms:
        reasons["pp"] = f"noise blurs the time of each P wave by more than {limit_ms:g} ms"
    if whole.main.catheter.reason and np.isnan(beats.egm_ms).all():
        reasons["egm"] = whole.main.catheter.reason

    values: dict[str, dict[str, Measured]] = {}
    for name, series in series_ms.items():
        if name in reasons:
            values[name] = dict.fromkeys(heart_period.STATISTICS, reasons[name])
        else:
            values[name] = heart_period.time_domain(series, minimum)
    for first, second in SERIES_PAIRS:
        if reason := reasons.get(second) or reasons.get(first):
            differences: dict[str, Measured] = dict.fromkeys(heart_period.DIFFERENCES, reason)
        else:
            differences = heart_period.series_differences(
                series_ms[first], series_ms[second], minimum
            )
        values[f"{first}_minus_{second}"] = differences
    values["rr"] |= frequency_domain(beats.r_s, series_ms["rr"], beats.rr_ms)
    for prefix, statistics in values.items():
        yield from ((f"{prefix}_{name}", ALL_LEADS, value) for name, value in statistics.items())

    ok = beats.status == OK
    course = heart_period.p_to_r_course(beats.r_s[ok], beats.p_to_r_ms[ok])
    yield from ((name, ALL_LEADS, value) for name, value in course.items())
    yield "p_timing_error", ALL_LEADS, timing_error_ms


def _clinical(whole: Whole, leads: dict[str, _Lead]) -> Found:
    marked = whole.marked
    if isinstance(marked, str):
        return
    waves = marked.inside
    amplitudes, areas = clinical.p_amplitudes(waves), clinical.p_areas(waves)
    durations_ms = {}
    for name in whole.main.names:
        lead = leads[name]
        no_size = lead.reason or (None if lead.calibrated else UNCALIBRATED)
        yield "p_amplitude", name, no_size or amplitudes[lead.row]
        yield "p_area", name, no_size or areas[lead.row]
        duration_ms = float(marked.offset_ms[lead.row] - marked.onset_ms[lead.row])
        if lead.reason is None and duration_ms > 0:
            durations_ms[name] = duration_ms
        faint = lead.reason or "the P wave is too faint in the lead to mark its ends"
        yield "p_duration", name, durations_ms.get(name, faint)

    duration_ms = marked.overall_offset_ms - marked.overall_onset_ms
    yield "p_duration", ALL_LEADS, duration_ms
    pr_ms = median(whole.beats.pr_ms[whole.beats.status == OK])
    yield "pr_interval", ALL_LEADS, pr_ms - marked.onset_moved_ms
    dispersion = clinical.p_dispersion(
        [durations_ms[n] for n in STANDARD_LEADS if n in durations_ms]
    )
    complete = set(STANDARD_LEADS) <= set(leads)
    yield "p_dispersion", ALL_LEADS, dispersion if complete else "it needs the 12 standard leads"
    frontal = whole.main.leads.frontal
    yield (
        "p_axis",
        ALL_LEADS,
        frontal if isinstance(frontal, str) else clinical.p_axis(waves, frontal),
    )

    def averaged(name: str) -> tuple[Floats, float]:
        """A lead's wave, and the noise that averaging has left in it."""
        row = leads[name].row
        return waves[row], float(np.nan_to_num(leads[name].noise) / np.sqrt(whole.beat_counts[row]))

    reason = _lacking(leads, "V1") or (None if leads["V1"].calibrated else UNCALIBRATED)
    yield "ptfv1", ALL_LEADS, reason or clinical.terminal_force(*averaged("V1"))
    prolonged = duration_ms >= clinical.BLOCK_DURATION_MS
    yield "interatrial_block", ALL_LEADS, _lacking(leads, "II") or prolonged
    biphasic = (clinical.positive_then_negative(*averaged(n)) for n in clinical.INFERIOR_LEADS)
    reason = _lacking(leads, *clinical.INFERIOR_LEADS)
    yield "advanced_interatrial_block", ALL_LEADS, reason or (prolonged and all(biphasic))


def _lacking(leads: dict[str, _Lead], *needed: str) -> str | None:
    for name in needed:
        if name not in leads:
            return f"the recording has no lead {name}"
        if reason := leads[name].reason:
            return f"it needs lead {name}, and {reason}"
    return None
