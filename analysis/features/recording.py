"""The analysis windows of a recording, joined."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from pwavedb.analysis.arrays import Floats
from pwavedb.analysis.context import Context
from pwavedb.analysis.delineation.beats import ECTOPIC, NO_P_WAVE, NOISE
from pwavedb.analysis.errors import Measured, UnmeasurableError
from pwavedb.analysis.p_wave.anchors import anchored_bounds
from pwavedb.analysis.p_wave.averaging import AveragedP, pool_averages
from pwavedb.analysis.p_wave.bounds import STAND_IN, MarkedP, mark_p_wave
from pwavedb.analysis.p_wave.cables import SOUND_CABLES, Cables
from pwavedb.analysis.p_wave.leads import Leads
from pwavedb.analysis.p_wave.mistakes import wrong_rate
from pwavedb.analysis.p_wave.rows import (
    ABNORMAL_P_WAVE,
    AMID_NO_P_WAVE,
    OK,
    OUTSIDE_REST,
    P_MEETS_QRS,
    Allocate,
    BeatRows,
    LeadRows,
    WindowStatus,
    blank_like,
    put,
    take,
)
from pwavedb.analysis.p_wave.uncertainty import Uncertainty, uncertainty_of
from pwavedb.analysis.p_wave.windows import STEP_MS
from pwavedb.analysis.rhythm import names
from pwavedb.analysis.signal.device import Device
from pwavedb.analysis.signal.ecg import COMPONENTS
from pwavedb.analysis.windows import SEAM_S

# One beat is no average, and nothing shows that its P wave repeats.
MIN_BEATS = 2
# Where most beats are noisy, a few may have passed by chance.
MIN_BEATS_AMID_NOISE = 8
# Slopes are taken over 16 ms, so that the noise left in the average does not pass for steepness.
SLOPE_SAMPLES = 8
NO_P_WAVES = "no P waves were found"
NO_SINUS_REASONS = {
    NO_P_WAVE: NO_P_WAVES,
    AMID_NO_P_WAVE: NO_P_WAVES,
    ECTOPIC: "too few sinus beats: most beats are ectopic",
    NOISE: "too few sinus beats: the signal is too noisy",
    ABNORMAL_P_WAVE: "too few sinus beats: the P waves do not repeat",
    P_MEETS_QRS: "the P waves run into the QRS complexes",
}
NO_WHOLE_BEATS = f"fewer than {MIN_BEATS} whole sinus beats"
# The end of a T wave is flat, and its mark no surer than this.
T_END_DOUBT_S = 0.02
P_ON_T = "the P waves overlap the T waves"
# With this limit, under 3 % of the durations that noise leaves are over 20 ms off.
MOST_DURATION_ERROR_MS = 16.0
TOO_UNCERTAIN = "too uncertain"
UNCLEAR_BOUNDS = (
    f"the P wave's ends are {TOO_UNCERTAIN}: the standard error of its duration is over "
    f"{MOST_DURATION_ERROR_MS:g} ms"
)
NO_ECG = "the signal is no ECG: it has no QRS complexes, as in a pulse wave or a calibration pulse"
UNCALIBRATED = "the amplitudes are not calibrated"
BAD_LEAD_REASONS = {
    "flat": "the lead is flat",
    "clipped": "the lead is clipped",
    "noise": "the lead is too noisy",
    "no_ecg": "the lead is no ECG",
    "missing": "the lead has no samples",
    "excluded": "the lead was excluded in review",
    "bad_source": "the lead is derived from one that is unreadable or excluded",
}
EXCLUDED_REASON = "the recording was excluded in review"


@dataclass(frozen=True)
class Activations:
    """`cycles_ms` is the time since the activation before: NaN for the first, and across a gap."""

    times_s: Floats
    cycles_ms: Floats
    dominant_hz: float


@dataclass(frozen=True)
class Catheter:
    """Atrial onsets on each channel, and the channel that is used or the reason why none is."""

    onsets_s: dict[str, Floats]
    activations: dict[str, Activations | str]
    channel: str | None = None
    reason: str | None = None


@dataclass(frozen=True)
class RestMeasures:
    """The measures of one window's own part. Times count from the recording's start."""

    start_s: float
    end_s: float
    names: tuple[str, ...]
    uncalibrated: frozenset[str]
    leads: Leads
    scores: tuple[float | None, ...]
    beats: BeatRows
    lead_rows: LeadRows
    stretches: list[tuple[float, float, str]]
    averaged: AveragedP | None
    catheter: Catheter
    alignment_lead: str | None
    template_beats: int
    mains_hz: float | None
    mains_found: bool
    skipped_filters: tuple[str, ...]
    bandwidth_hz: float
    fs_hz: float
    device: Device
    cables: Cables = SOUND_CABLES


@dataclass(frozen=True)
class Lead:
    """A lead or component. `reason` says why nothing can be measured in it."""

    row: int
    reason: str | None
    calibrated: bool


@dataclass(frozen=True)
class RestRecording:
    """`main` is the window with the most kept beats. `no_sinus_reason` spoils all P features.

    Take the beats from here: `parts` and `main` no longer have their own.
    """

    parts: Sequence[RestMeasures]
    main: RestMeasures
    beats: BeatRows
    lead_rows: LeadRows
    marked: MarkedP | str
    no_sinus_reason: str | None
    averaged_p: AveragedP | None = None
    bounds_reviewed: bool = False

    @cached_property
    def uncertainty(self) -> Uncertainty:
        marked = self.sinus_p_wave()
        assert self.averaged_p is not None
        return uncertainty_of(self.averaged_p, marked, reviewed=self.bounds_reviewed)

    @cached_property
    def p_rides_on_t(self) -> bool:
        """Whether most P waves start before the T wave has ended, as at high heart rates."""
        ok = self.beats.status[1:] == OK
        overlapped = self.beats.p_onset_s[1:] < self.beats.t_end_s[:-1] - T_END_DOUBT_S
        return bool(2 * (ok & overlapped).sum() > ok.sum())

    @property
    def row_names(self) -> tuple[str, ...]:
        return (*self.main.names, *COMPONENTS)

    @property
    def calibrated_rows(self) -> list[bool]:
        in_mv = all(part.leads.components_calibrated for part in self.parts)
        leads = [lead not in self.main.uncalibrated for lead in self.main.names]
        return leads + [in_mv] * len(COMPONENTS)

    @cached_property
    def leads(self) -> dict[str, Lead]:
        usable = np.any([part.leads.usable_rows for part in self.parts], axis=0)
        kept = (self.lead_rows.status == WindowStatus.OK).sum(axis=1)
        calibrated = self.calibrated_rows
        leads = {}
        for row, name in enumerate(self.row_names):
            reason = None
            if name in self.main.cables.spoiled:
                reason = self.main.cables.warning
            elif not usable[row] and row >= len(self.main.names):
                needed = max(COMPONENTS.index(name) + 1, 2)
                reason = f"{name} needs {needed} independent, readable leads"
            elif not usable[row]:
                reason = BAD_LEAD_REASONS[self.main.leads.status[row]]
            elif kept[row] < MIN_BEATS:
                reason = f"fewer than {MIN_BEATS} P waves were kept in the lead"
            leads[name] = Lead(row, reason, calibrated[row])
        return leads

    @cached_property
    def p_timing_error_ms(self) -> Measured:
        """The Cramér-Rao bound for timing one P wave in the clearest lead in white noise."""
        if isinstance(self.marked, str):
            return self.marked
        waves = self.marked.inside
        slopes = (waves[:, SLOPE_SAMPLES:] - waves[:, :-SLOPE_SAMPLES]) / (SLOPE_SAMPLES * STEP_MS)
        steepness = (slopes * slopes).sum(axis=1) * STEP_MS * 2 * self.main.bandwidth_hz / 1000
        known = (steepness > 0) & (self.marked.noise >= 0)
        if not known.any():
            return "no lead shows both the P wave and the signal before it"
        return float((self.marked.noise[known] / np.sqrt(steepness[known])).min())

    @cached_property
    def warnings(self) -> dict[str, str]:
        cables = [*(part.cables for part in self.parts if part.cables.correction), self.main.cables]
        found = {
            "no_ecg": NO_ECG if "no_ecg" in self.main.leads.status else None,
            **{each.kind: each.warning for each in cables if each.kind},
            "sampling_rate": wrong_rate(self.beats, self.main.fs_hz),
        }
        return {kind: warning for kind, warning in found.items() if warning}

    def lacking(self, *needed: str, in_mv: bool = False) -> str | None:
        """Why these leads cannot be measured, if they cannot."""
        for name in needed:
            if name not in self.leads:
                return f"the recording has no lead {name}"
            if reason := self.leads[name].reason:
                return f"it needs lead {name}, and {reason}"
            if in_mv and not self.leads[name].calibrated:
                return UNCALIBRATED
        return None

    @property
    def lead_ii(self) -> str:
        return STAND_IN if "II" not in self.leads and STAND_IN in self.leads else "II"

    def averaged(self, name: str) -> tuple[Floats, float]:
        """A lead's averaged P wave, and the noise that is left in it."""
        marked, row = self.sinus_p_wave(), self.leads[name].row
        return marked.inside[row], float(marked.noise_left[row])

    def require_sinus(self) -> None:
        if self.no_sinus_reason:
            raise UnmeasurableError(self.no_sinus_reason)

    def sinus_p_wave(self) -> MarkedP:
        """Return the averaged sinus P wave, which must stand clear of the T wave."""
        if isinstance(self.marked, str):
            raise UnmeasurableError(self.marked)
        if self.p_rides_on_t:
            raise UnmeasurableError(P_ON_T)
        return self.marked

    def clear_p_wave(self) -> MarkedP:
        """Return that wave if its ends are well known, as a value without its own error needs."""
        if self.uncertainty.duration_ms > MOST_DURATION_ERROR_MS:
            raise UnmeasurableError(UNCLEAR_BOUNDS)
        return self.sinus_p_wave()


def join_windows(
    windows: Callable[[], Iterable[RestMeasures]], context: Context, allocate: Allocate
) -> RestRecording:
    """Goes through the `windows` twice, and holds the beats of only one at a time."""
    parts: list[RestMeasures] = []
    skipped, counts, kept = [], [], []
    last_r_s, beats_by_cables = -np.inf, Counter[Cables]()
    for part in windows():
        skipped.append(int(np.searchsorted(part.beats.r_s, last_r_s + 2 * SEAM_S)))
        counts.append(len(part.beats.r_s) - skipped[-1])
        kept.append((int((part.beats.status == OK).sum()), part.leads.usable.sum()))
        beats_by_cables[part.cables] += kept[-1][0]
        last_r_s = part.beats.r_s.max(initial=last_r_s)
        if parts:
            part = replace(part, beats=parts[0].beats, lead_rows=parts[0].lead_rows)
        parts.append(part)
    # Where windows differ about the cables, their waves could cancel, so the majority's count.
    [(cables, _)] = beats_by_cables.most_common(1)
    alike = [index for index, part in enumerate(parts) if part.cables == cables]
    main, beats, rows = parts[max(alike, key=kept.__getitem__)], parts[0].beats, parts[0].lead_rows
    if len(parts) > 1:
        beats, rows = (
            blank_like(beats, sum(counts), allocate),
            blank_like(rows, sum(counts), allocate),
        )
        for part, skip, first in zip(
            windows(), skipped, accumulate(counts, initial=0), strict=False
        ):
            put(take(part.beats, slice(skip, None)), beats, first)
            put(take(part.lead_rows, slice(skip, None)), rows, first)
    averaged = pool_averages([own for index in alike if (own := parts[index].averaged)])
    reason = _no_sinus_reason(beats, main, context)
    if reason or averaged is None:
        reason = reason or NO_WHOLE_BEATS
        return RestRecording(parts, main, beats, rows, reason, reason)
    onsets_s = beats.p_onset_s[beats.status == OK]
    bounds_ms = anchored_bounds(context.p_bounds_ms, context.p_anchors_s, onsets_s)
    marked = mark_p_wave(averaged, main.names, bounds_ms)
    if not isinstance(marked, str):
        # Single beats were measured against marks that may since have moved.
        ratio = (marked.offset_ms - marked.onset_ms) / (averaged.offset_ms - averaged.onset_ms)
        scale = np.pad(ratio, (0, len(COMPONENTS)))[:, None].astype(np.float32)
        rows = replace(
            rows,
            p_duration_ms=scale * rows.p_duration_ms,
            p_duration_error_ms=scale * rows.p_duration_error_ms,
        )
    return RestRecording(parts, main, beats, rows, marked, None, averaged, bounds_ms is not None)


def with_late_phase_marked(recording: RestRecording) -> RestRecording:
    """Move the sinus beats' offsets to the end of a late phase that they cut through."""
    marked, beats, rows = recording.marked, recording.beats, recording.lead_rows
    if isinstance(marked, str) or not marked.cut_short_ms.any():
        return recording
    leads_s, overall_s, ok = rows.p_offset_s.copy(), beats.p_offset_s, beats.status == OK
    for row in np.flatnonzero(marked.cut_short_ms):
        later_s = np.minimum(leads_s[row] + marked.cut_short_ms[row] / 1000, beats.qrs_onset_s)
        leads_s[row, ok] = later_s[ok]
        overall_s = np.where(ok, np.fmax(overall_s, later_s), overall_s)
    return replace(
        recording,
        beats=replace(beats, p_offset_s=overall_s),
        lead_rows=replace(rows, p_offset_s=leads_s),
    )


def _no_sinus_reason(beats: BeatRows, main: RestMeasures, context: Context) -> str | None:
    if context.excluded:
        return EXCLUDED_REASON
    kept = (beats.status == OK).sum()
    if MIN_BEATS <= kept < min(MIN_BEATS_AMID_NOISE, (beats.status == NOISE).sum()):
        return NO_SINUS_REASONS[NOISE]
    if kept >= MIN_BEATS:
        return None
    if not main.names:
        return "the recording has no surface lead"
    if "no_ecg" in main.leads.status:
        return NO_ECG
    if not main.leads.usable.any():
        return f"no lead is readable ({', '.join(sorted(set(main.leads.status)))})"
    if len(beats.r_s) == 0:
        return "no beats were found"
    counts = Counter(beats.status[beats.status != OUTSIDE_REST].tolist())
    if not counts:
        return "the exercise test has no rest phase"
    rhythms = Counter(beats.rhythm[beats.status != OUTSIDE_REST].tolist())
    del rhythms[names.UNREADABLE]
    if rhythms and (rhythm := rhythms.most_common(1)[0][0]) != names.SINUS:
        return f"too few sinus beats: {names.RHYTHMS[rhythm]} ({rhythm})"
    return NO_SINUS_REASONS.get(counts.most_common(1)[0][0], NO_WHOLE_BEATS)
