"""The clinical P-wave indices, read from the averaged P wave."""

from math import hypot

import numpy as np

from pwavedb.analysis.arrays import Floats, median
from pwavedb.analysis.errors import Measured
from pwavedb.analysis.features.family import (
    AnalysedRecording,
    Feature,
    FeatureFamily,
    Found,
    WithError,
)
from pwavedb.analysis.features.recording import MOST_DURATION_ERROR_MS, UNCALIBRATED, RestRecording
from pwavedb.analysis.p_wave.bounds import (
    EDGE_SHARE,
    LANDMARK_SHARE,
    PHASE_MS,
    PHASE_OVER_NOISE,
    PHASE_SHARE,
)
from pwavedb.analysis.p_wave.leads import FrontalPlane, axis_deg
from pwavedb.analysis.p_wave.rows import OK
from pwavedb.analysis.p_wave.uncertainty import median_errors, spread
from pwavedb.analysis.p_wave.windows import STEP_MS
from pwavedb.analysis.signal.ecg import ALL_LEADS, STANDARD_LEADS

BLOCK_DURATION_MS = 120.0
INFERIOR_LEADS = ("II", "III", "aVF")
# A range over fewer of the 12 leads is too small to compare.
MIN_DISPERSION_LEADS = 9
# Where the positive and negative parts cancel in every limb lead, the net vector is chance.
MIN_NET_AREA_SHARE = 0.15
# The QRS is steep and tall, so noise hardly adds to this.
QRS_ONSET_ERROR_MS = 1.0

# Each `most_error` is about the SD between people.
FEATURES = (
    Feature(
        "p_duration",
        "P duration",
        "ms",
        "Onset to offset of the averaged P wave. For all leads, one onset and offset from "
        "their marks and their spatial velocity together, with any late phase that some leads "
        "show.",
        leads=("each", "all"),
        most_error=MOST_DURATION_ERROR_MS,
    ),
    Feature(
        "p_dispersion",
        "P dispersion",
        "ms",
        "Longest minus shortest P duration over the 12 standard leads, of which 9 must have one.",
        most_error=10,
    ),
    Feature(
        "p_amplitude",
        "P amplitude",
        "mV",
        "Largest deflection of the averaged P wave, with its sign, from the line through its ends.",
        leads=("each",),
        most_error=0.05,
    ),
    Feature(
        "p_area",
        "P area",
        "mV·ms",
        "Area between the averaged P wave and the line through its ends; both phases add up.",
        leads=("each",),
        most_error=2.5,
    ),
    Feature(
        "p_axis",
        "P axis",
        "degrees",
        "Frontal direction of the averaged P wave's net area: 0 is left and 90 is down.",
        "angle",
        most_error=20,
    ),
    Feature(
        "ptfv1",
        "P terminal force in V1",
        "µV·ms",
        "Depth times duration of the negative part that ends the averaged P wave in V1, as a "
        "positive number. 0 if the wave has no such part.",
        most_error=2000,
    ),
    Feature(
        "pr_interval",
        "PR interval",
        "ms",
        "P onset over all leads to QRS onset; the median.",
        most_error=15,
    ),
    Feature(
        "interatrial_block",
        "Interatrial block",
        "yes/no",
        "1 if the P duration over all leads is 120 ms or more (partial or advanced block), else 0.",
        "any",
    ),
    Feature(
        "advanced_interatrial_block",
        "Advanced interatrial block",
        "yes/no",
        "1 for interatrial block with a positive then negative P in II, III and aVF, else 0.",
        "any",
    ),
)


_BY_NAME = {feature.name: feature for feature in FEATURES}


def compute(analysed: AnalysedRecording) -> Found:
    recording = analysed.rest
    yield from _sizes(recording)
    yield "pr_interval", ALL_LEADS, _pr_interval(recording)
    yield "p_axis", ALL_LEADS, frontal_axis(recording)
    yield "ptfv1", ALL_LEADS, ptfv1(recording)

    # The rest are NULL if the wave's ends are too uncertain.
    marked = recording.clear_p_wave()
    yield "p_duration", ALL_LEADS, WithError(marked.duration_ms, recording.uncertainty.duration_ms)
    yield from _lead_durations(recording)
    prolonged = marked.duration_ms >= BLOCK_DURATION_MS
    # Misplaced cables do not change the duration.
    misplaced = recording.lead_ii in recording.main.cables.spoiled
    reason = None if misplaced else recording.lacking(recording.lead_ii)
    yield "interatrial_block", ALL_LEADS, reason or prolonged
    reason = recording.lacking(*INFERIOR_LEADS)
    yield (
        "advanced_interatrial_block",
        ALL_LEADS,
        reason or (prolonged and biphasic_inferior(recording)),
    )


def _sizes(recording: RestRecording) -> Found:
    waves, draws = recording.sinus_p_wave().inside, recording.uncertainty.draws
    for feature, measure in (("p_amplitude", p_amplitudes), ("p_area", p_areas)):
        values = measure(waves)
        found = list(map(WithError, values, spread(measure(draws), values)))
        for name in recording.main.names:
            lead = recording.leads[name]
            yield (
                feature,
                name,
                lead.reason or (found[lead.row] if lead.calibrated else UNCALIBRATED),
            )


def _lead_durations(recording: RestRecording) -> Found:
    marked, uncertainty = recording.clear_p_wave(), recording.uncertainty
    durations_ms = marked.offset_ms - marked.onset_ms
    errors_ms = np.hypot(uncertainty.lead_ms, uncertainty.duration_ms)
    rows = []
    for name in recording.main.names:
        lead = recording.leads[name]
        if lead.reason or not durations_ms[lead.row] > 0:
            faint = "the P wave is too faint in the lead to mark its ends"
            yield "p_duration", name, lead.reason or faint
            continue
        yield "p_duration", name, WithError(durations_ms[lead.row], errors_ms[lead.row])
        if name in STANDARD_LEADS and not errors_ms[lead.row] > MOST_DURATION_ERROR_MS:
            rows.append(lead.row)
    dispersion = p_dispersion(durations_ms[rows], uncertainty.lead_ms[rows])
    if recording.main.cables.spoiled:
        dispersion = recording.main.cables.warning
    complete = set(STANDARD_LEADS) <= set(recording.leads)
    yield "p_dispersion", ALL_LEADS, dispersion if complete else "it needs the 12 standard leads"


def _pr_interval(recording: RestRecording) -> WithError:
    pr_ms = recording.beats.pr_ms[recording.beats.status == OK]
    error_ms = hypot(
        recording.uncertainty.onset_ms, QRS_ONSET_ERROR_MS, *median_errors(pr_ms[None])
    )
    return WithError(median(pr_ms) - recording.sinus_p_wave().onset_moved_ms, error_ms)


def frontal_axis(recording: RestRecording) -> WithError | str:
    plane = recording.main.leads.frontal
    if recording.main.cables.spoiled:
        return recording.main.cables.warning
    if isinstance(plane, str):
        return plane
    if isinstance(axis := p_axis(recording.sinus_p_wave().inside, plane), str):
        return axis
    draws_deg = axis_deg(plane, recording.uncertainty.draws[:, plane.rows].sum(axis=2).T)
    error_deg = float(spread((draws_deg - axis + 180) % 360, 180))
    return _BY_NAME["p_axis"].if_useful(WithError(axis, error_deg))


def p_voltage(recording: RestRecording, lead: str) -> WithError | str:
    """The wave's height above its baseline."""
    height_mv = float(recording.averaged(lead)[0].max())
    draws_mv = recording.uncertainty.draws[:, recording.leads[lead].row].max(axis=1)
    return _BY_NAME["p_amplitude"].if_useful(
        WithError(height_mv, float(spread(draws_mv, height_mv)))
    )


def ptfv1(recording: RestRecording) -> WithError | str:
    if reason := recording.lacking("V1", in_mv=True):
        return reason
    wave, noise = recording.averaged("V1")
    draws = recording.uncertainty.draws[:, recording.leads["V1"].row]
    force, forces = terminal_force(wave, noise), [terminal_force(draw, noise) for draw in draws]
    # A trough that hides in the noise gives 0 in every draw.
    hidden = 1000 * noise * PHASE_MS
    error = float(np.hypot(spread(np.array(forces), force), hidden))
    return _BY_NAME["ptfv1"].if_useful(WithError(force, error))


def biphasic_inferior(recording: RestRecording) -> bool:
    rises = recording.sinus_p_wave().baseline_rise
    return all(
        positive_then_negative(*recording.averaged(lead), rises[recording.leads[lead].row])
        for lead in INFERIOR_LEADS
    )


def p_amplitudes(waves: Floats) -> Floats:
    """The largest deflection of each wave (..., sample), with its sign."""
    return np.take_along_axis(waves, np.abs(waves).argmax(axis=-1)[..., None], axis=-1)[..., 0]


def p_areas(waves: Floats) -> Floats:
    """The area between each wave and its baseline in mV ms, both phases counted as positive."""
    return np.asarray(np.abs(waves).sum(axis=-1) * STEP_MS)


def p_dispersion(durations_ms: Floats, errors_ms: Floats) -> WithError | str:
    if len(durations_ms) < MIN_DISPERSION_LEADS:
        return f"the P wave is clear in fewer than {MIN_DISPERSION_LEADS} of the 12 standard leads"
    ends = [durations_ms.argmax(), durations_ms.argmin()]
    return WithError(float(np.ptp(durations_ms)), float(np.hypot(*errors_ms[ends])))


def p_axis(waves: Floats, plane: FrontalPlane) -> Measured:
    """The frontal direction of the P wave's net area."""
    vector = plane.weights @ waves[plane.rows]
    if not np.hypot(*vector.sum(axis=1)) > MIN_NET_AREA_SHARE * np.hypot(*vector).sum():
        return "the P wave has no net direction in the frontal plane"
    return float(axis_deg(plane, waves[plane.rows].sum(axis=1)))


def terminal_force(wave_mv: Floats, noise_mv: float) -> float:
    """PTFV1 in µV ms: depth times duration of the negative part that ends the wave; else 0."""
    depth_mv, duration_ms, _ = terminal_negative_part(wave_mv, noise_mv)
    return 1000 * depth_mv * duration_ms


def positive_then_negative(wave: Floats, noise: float, baseline_rise: float = 0.0) -> bool:
    """The wave must climb back out of its trough.

    One that falls to a low PR segment and stays there also dips under the line through its ends.
    """
    depth, duration_ms, start = terminal_negative_part(wave, noise)
    height = float(wave[:start].max(initial=0))
    least = max(PHASE_SHARE * (height + depth), PHASE_OVER_NOISE * noise)
    if not (duration_ms >= PHASE_MS and min(height, depth) >= least):
        return False
    share_after_trough = 1 - (start + int(wave[start:].argmin())) / len(wave)
    return bool(depth + baseline_rise * share_after_trough >= least)


def terminal_negative_part(wave: Floats, noise: float) -> tuple[float, float, int]:
    """Depth, duration in ms and first sample of the trough after the last positive phase."""
    clear = max(LANDMARK_SHARE * float(np.ptp(wave)), PHASE_OVER_NOISE * noise)
    positive = np.flatnonzero(wave > clear)
    after = int(positive[-1]) if len(positive) else 0
    trough = after + int(wave[after:].argmin())
    if not wave[trough] < -PHASE_OVER_NOISE * noise:
        return 0.0, 0.0, len(wave)
    outside = np.flatnonzero(wave >= EDGE_SHARE * wave[trough])
    start = int(outside[outside < trough].max(initial=-1)) + 1
    stop = int(outside[outside > trough].min(initial=len(wave)))
    return float(-wave[trough]), (stop - start) * STEP_MS, start


FAMILY = FeatureFamily(
    "clinical",
    "Clinical P-wave indices",
    FEATURES,
    compute,
    "The clinical indices were read from the average of the kept P waves. One onset and offset "
    "were taken over the independent leads. Each was the mean of two estimates: from the leads' "
    "own marks, and from the spatial velocity. The offset was then moved to the end of any later "
    "deflection that stood clear of the noise and came to rest before the QRS. Standard errors "
    "came from the scatter of the beats about their average. A value was left missing if its error "
    f"made it useless, which for the P duration was above {MOST_DURATION_ERROR_MS:g} ms.",
)
