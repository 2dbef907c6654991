"""Dictionary entries of the exercise features. All are stored under the lead `all`."""

from pwavedb.analysis.results import FeatureDefinition


def _define(feature: str, label: str, unit: str, definition: str) -> FeatureDefinition:
    return FeatureDefinition(feature, label, unit, definition, "exercise")


EXERCISE_FEATURES = (
    _define(
        "exercise_start",
        "Start of exercise",
        "s",
        "When the heart rate leaves its resting level, or the manifest's time.",
    ),
    _define(
        "exercise_end",
        "End of exercise",
        "s",
        "When the heart rate turns from its peak, or the manifest's time.",
    ),
    _define(
        "peak_heart_rate",
        "Peak heart rate",
        "bpm",
        "The highest running median of the heart rate over 11 beats.",
    ),
    _define(
        "pr_measured_share",
        "Beats with a PR interval",
        "%",
        "The share of the test's beats whose PR interval could be measured.",
    ),
    _define(
        "recovery_slope_change",
        "Change of slope in recovery",
        "s",
        "When the PR interval changes its slope in recovery, from the recording's start: the "
        "corner of a broken line. Where PR shows no corner, that of RR.",
    ),
    _define(
        "pr_recovery_slope",
        "PR slope in early recovery",
        "ms/s",
        "Slope of the PR interval from the end of exercise to the change of slope; without one, "
        "over the recovery's first four minutes.",
    ),
    _define(
        "rr_recovery_slope",
        "RR slope in early recovery",
        "ms/s",
        "Slope of the RR interval over the same window as pr_recovery_slope.",
    ),
    _define(
        "pr_rr_hysteresis",
        "PR/RR hysteresis",
        "ms",
        "PR in recovery minus PR in exercise at the same RR, averaged over the RR range of both.",
    ),
    _define(
        "p_exercise_duration_ratio",
        "P duration, end over start of exercise",
        "ratio",
        "Duration of the averaged P wave at a quarter of its height, at the end of exercise over "
        "that at its start.",
    ),
    _define(
        "p_exercise_asymmetry_change",
        "Change of P asymmetry in exercise",
        "ratio",
        "(Rise time - fall time) / duration of the averaged P wave, at the end of exercise minus "
        "that at its start. Positive means a slower rise and a faster fall.",
    ),
    _define(
        "p_warp_reversal",
        "Reversal of the P-wave warp",
        "ratio",
        "How much of the exercise warp of the P wave is undone by the end of recovery: 0 is none "
        "and 1 is all.",
    ),
    _define(
        "atrial_separation_start",
        "Atrial separation at the start of exercise",
        "ms",
        "Time between the two Gaussians of the atrial model, fitted to all shapes of exercise.",
    ),
    _define(
        "atrial_separation_end",
        "Atrial separation at the end of exercise",
        "ms",
        "The same as atrial_separation_start, at the last shape of exercise.",
    ),
)
