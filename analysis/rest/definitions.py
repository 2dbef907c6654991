"""Dictionary entries of the resting features."""

from dataclasses import dataclass

from pwavedb.analysis.results import FeatureDefinition as Define
from pwavedb.analysis.signal.ecg import ALL_LEADS

COMPONENTS = ("PC1", "PC2", "PC3")


@dataclass(frozen=True)
class Scope:
    """A feature has a row for each lead, and perhaps for PC1 to PC3 and for `all`."""

    components: bool = False
    overall: bool = False

    def leads(self, recorded: tuple[str, ...]) -> tuple[str, ...]:
        return recorded + COMPONENTS * self.components + (ALL_LEADS,) * self.overall


# Every other feature has the one lead `all`.
LEAD_FEATURES = {
    "ed": Scope(components=True),
    "si": Scope(components=True),
    "noise": Scope(components=True, overall=True),
    "p_duration": Scope(overall=True),
    "p_amplitude": Scope(),
    "p_area": Scope(),
}
SERIES_PAIRS = (("rr", "pp"), ("rr", "egm"), ("pp", "egm"))

_SERIES = {
    "rr": ("RR", "R to R"),
    "pp": ("PP", "P onset to P onset"),
    "egm": ("intracardiac", "intracardiac onset to onset"),
}
_STATISTICS = {
    "rmssd": ("RMSSD", "ms", "Root mean square of the successive differences"),
    "sdnn": ("SDNN", "ms", "Sample standard deviation"),
    "pnn0_20": ("pNN0_20", "%", "Share of absolute successive differences up to 20 ms"),
    "pnn20_50": ("pNN20_50", "%", "Share of absolute successive differences over 20, up to 50 ms"),
    "pnn50": ("pNN50", "%", "Share of absolute successive differences over 50 ms"),
}


def _heart_period_entries() -> list[Define]:
    entries = []
    for series, (short, long) in _SERIES.items():
        for statistic, (label, unit, text) in _STATISTICS.items():
            definition = f"{text}, of the normal intervals from {long}."
            name = f"{series}_{statistic}"
            entries.append(Define(name, f"{label} of {short}", unit, definition, "heart period"))
    for first, second in SERIES_PAIRS:
        name, pair = f"{first}_minus_{second}", f"{_SERIES[first][0]} minus {_SERIES[second][0]}"
        definition = f"Root mean square of {pair}, interval by interval."
        entries.append(Define(f"{name}_rms", f"RMS of {pair}", "ms", definition, "heart period"))
        for statistic, (label, unit, _) in _STATISTICS.items():
            definition = f"{first}_{statistic} minus {second}_{statistic}, on the beats of both."
            entries.append(
                Define(f"{name}_{statistic}", f"{label}, {pair}", unit, definition, "heart period")
            )
    return entries


REST_FEATURES = (
    Define(
        "ed",
        "Euclidean distance",
        "ratio",
        "|P(n+1) - P(n)| / |P(n+1)| of consecutive aligned P waves; the median. 0 is no change.",
        "variability",
    ),
    Define(
        "si",
        "Similarity index",
        "ratio",
        "Cosine of the angle between consecutive aligned P waves; the median. 1 is the same shape.",
        "variability",
    ),
    Define(
        "spatial_similarity",
        "Spatial similarity",
        "%",
        "Variance of a beat's P waves across the leads that their first two principal components "
        "explain; the median. Comparable only between recordings with the same leads.",
        "variability",
    ),
    Define(
        "noise",
        "Noise",
        "mV",
        "SD of the 50 ms before each P wave, after filtering; the median.",
        "confounder",
    ),
    Define(
        "axis_rmssd",
        "RMSSD of the heart axis",
        "degrees",
        "Root mean square of the beat-to-beat changes of the frontal QRS axis.",
        "confounder",
    ),
    Define(
        "heart_rate",
        "Heart rate",
        "bpm",
        "From the mean normal RR interval. Without normal intervals, as in AF, from all intervals.",
        "heart period",
    ),
    *_heart_period_entries(),
    Define(
        "rr_vlf",
        "VLF power",
        "ms²",
        "Power of the normal RR intervals from 0.0033 to 0.04 Hz, in segments of 270 s.",
        "heart period",
    ),
    Define(
        "rr_lf",
        "LF power",
        "ms²",
        "Power of the normal RR intervals from 0.04 to 0.15 Hz, in segments of 108 s.",
        "heart period",
    ),
    Define(
        "rr_hf",
        "HF power",
        "ms²",
        "Power of the normal RR intervals from 0.15 to 0.4 Hz, in segments of 108 s, else 54 s.",
        "heart period",
    ),
    Define("rr_lf_hf", "LF/HF", "ratio", "LF power over HF power.", "heart period"),
    Define("p_to_r", "P peak to R peak", "ms", "The median over the kept beats.", "heart period"),
    Define(
        "p_to_r_trend",
        "Trend of P peak to R peak",
        "ms/min",
        "Least-squares slope of the interval from P peak to R peak over time.",
        "heart period",
    ),
    Define(
        "p_to_r_range",
        "Range of P peak to R peak",
        "ms",
        "From the 5th to the 95th percentile of the interval from P peak to R peak.",
        "heart period",
    ),
    Define(
        "p_duration",
        "P duration",
        "ms",
        "Onset to offset of the averaged P wave. For all leads, earliest onset to latest offset.",
        "clinical",
    ),
    Define(
        "p_dispersion",
        "P dispersion",
        "ms",
        "Longest minus shortest P duration over the 12 standard leads, of which 9 must have one.",
        "clinical",
    ),
    Define(
        "p_amplitude",
        "P amplitude",
        "mV",
        "Largest deflection of the averaged P wave, with its sign, from the line through its ends.",
        "clinical",
    ),
    Define(
        "p_area",
        "P area",
        "mV·ms",
        "Area between the averaged P wave and the line through its ends; both phases add up.",
        "clinical",
    ),
    Define(
        "p_axis",
        "P axis",
        "degrees",
        "Frontal direction of the averaged P wave's net area: 0 is left and 90 is down.",
        "clinical",
        "angle",
    ),
    Define(
        "ptfv1",
        "P terminal force in V1",
        "µV·ms",
        "Depth times duration of the negative part that ends the averaged P wave in V1, as a "
        "positive number. 0 if the wave has no such part.",
        "clinical",
    ),
    Define("pr_interval", "PR interval", "ms", "P onset to QRS onset; the median.", "clinical"),
    Define(
        "interatrial_block",
        "Interatrial block",
        "yes/no",
        "1 if the P duration over all leads is 120 ms or more (partial or advanced block), else 0.",
        "clinical",
        "any",
    ),
    Define(
        "advanced_interatrial_block",
        "Advanced interatrial block",
        "yes/no",
        "1 for interatrial block with a positive then negative P in II, III and aVF, else 0.",
        "clinical",
        "any",
    ),
    Define(
        "used_share",
        "Share of the recording used",
        "%",
        "Time taken up by the beats that the resting features rest on.",
        "quality",
    ),
    Define("beat_count", "Beats found", "beats", "All detected beats, kept or not.", "quality"),
    Define(
        "used_beats", "Beats used", "beats", "Beats that the resting features rest on.", "quality"
    ),
    Define(
        "used_leads", "Leads used", "leads", "Leads that are readable, not excluded.", "quality"
    ),
    Define(
        "template_beats",
        "Beats in the P template",
        "beats",
        "P waves averaged into the template: 20 by default, fewer in a short recording.",
        "quality",
    ),
    Define(
        "no_p_share",
        "Beats without a P wave",
        "%",
        "Of the readable beats that are not ectopic, those in which no P wave was found.",
        "quality",
    ),
    Define(
        "p_timing_error",
        "Timing error of a P wave",
        "ms",
        "The least SD with which one P wave can be timed in the clearest lead, given its slopes "
        "and its noise. Timing error inflates the PP features.",
        "quality",
    ),
)
