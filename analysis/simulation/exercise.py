"""A simulated exercise test whose true times are known: rest, a ramp, an abrupt stop, recovery."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pwavedb.analysis.arrays import Bools, Floats
from pwavedb.analysis.signal.ecg import Ecg
from pwavedb.analysis.simulation.resting_rhythm import BREATHING_HZ

# A wave of height about 1, from the ms since its middle and the effort (0 at rest, 1 at the peak).
Shape = Callable[[Floats, Floats], Floats]

# How strongly each lead shows P, QRS and T.
LEAD_GAINS = {"II": (1.0, 1.0, 1.0), "V5": (0.5, 1.3, 1.2), "aVR": (-0.75, -0.8, -0.8)}
QRS_ONSET_TO_R_MS = 35.0
P_ONSET_TO_MIDDLE_MS = 50.0
LATE_RECOVERY_TIME_CONSTANT_S = 150.0


def bump(time_ms: Floats, sd_ms: Floats | float) -> Floats:
    return np.exp(-((time_ms / sd_ms) ** 2) / 2)


def gaussian_p(time_ms: Floats, effort: Floats) -> Floats:
    return bump(time_ms, 20.0) * np.ones_like(effort)


def gaussian_t(time_ms: Floats, effort: Floats) -> Floats:
    """Slow to rise and quicker to fall; a third narrower at the peak."""
    return bump(time_ms, np.where(time_ms < 0, 52.0, 38.0) * (1 - effort / 3))


@dataclass(frozen=True)
class Course:
    """In early recovery RR and PR make up the given shares of their fall, along a straight line."""

    rest_s: float = 120.0
    effort_s: float = 480.0
    recovery_s: float = 300.0
    rest_bpm: float = 70.0
    peak_bpm: float = 175.0
    rest_pr_ms: float = 160.0
    peak_pr_ms: float = 125.0
    early_recovery_s: float = 60.0
    early_rr_share: float = 0.45
    early_pr_share: float = 0.9
    pr_jitter_ms: float = 1.5
    ectopic_share: float = 0.0

    @property
    def exercise_end_s(self) -> float:
        return self.rest_s + self.effort_s

    @property
    def pr_slope(self) -> float:
        """In ms for each second of early recovery, as is `rr_slope`."""
        return self.early_pr_share * (self.rest_pr_ms - self.peak_pr_ms) / self.early_recovery_s

    @property
    def rr_slope(self) -> float:
        fall_ms = 60000 / self.rest_bpm - 60000 / self.peak_bpm
        return self.early_rr_share * fall_ms / self.early_recovery_s


@dataclass(frozen=True)
class Waves:
    """The T peak follows R by a time that is linear in RR, from its resting to its peak value."""

    p_shape: Shape = gaussian_p
    t_shape: Shape = gaussian_t
    p_mv: float = 0.12
    t_mv: float = 0.35
    rest_r_to_t_ms: float = 265.0
    peak_r_to_t_ms: float = 160.0


@dataclass(frozen=True)
class Noise:
    """`motion_mv` is the SD of a 2 s burst of motion artefact, which comes every 30 s of effort."""

    white_uv: float = 10.0
    wander_mv: float = 0.15
    mains_mv: float = 0.03
    motion_mv: float = 0.0


@dataclass(frozen=True)
class SimulatedTest:
    """The signal and each beat's truth. `pr_ms` and `p_middle_s` are NaN for an ectopic beat."""

    ecg: Ecg
    r_s: Floats
    pr_ms: Floats
    p_middle_s: Floats
    t_peak_s: Floats
    ectopic: Bools


def simulate_exercise(
    *,
    course: Course = Course(),
    waves: Waves = Waves(),
    noise: Noise = Noise(),
    fs_hz: float = 1000.0,
    leads: tuple[str, ...] = ("II", "V5"),
    seed: int = 0,
) -> SimulatedTest:
    """Simulate any of the leads in `LEAD_GAINS`, in mV."""
    random = np.random.default_rng(seed)
    duration_s = course.exercise_end_s + course.recovery_s
    r_s = _sinus_times(course, duration_s, random)
    rr_ms, pr_ms = _intervals(course, r_s)
    effort = (60000 / rr_ms - course.rest_bpm) / max(course.peak_bpm - course.rest_bpm, 1e-9)
    pr_ms += random.normal(0, course.pr_jitter_ms, len(r_s))
    ectopic = random.random(len(r_s)) < course.ectopic_share
    ectopic[1:] &= ~ectopic[:-1]
    r_s = r_s - ectopic * 0.25 * rr_ms / 1000
    pr_ms[ectopic] = np.nan
    p_middle_s = r_s - (QRS_ONSET_TO_R_MS + pr_ms - P_ONSET_TO_MIDDLE_MS) / 1000
    rr_range_ms = [60000 / course.peak_bpm, 60000 / course.rest_bpm]
    r_to_t_ms = np.interp(rr_ms, rr_range_ms, [waves.peak_r_to_t_ms, waves.rest_r_to_t_ms])
    t_peak_s = r_s + r_to_t_ms / 1000

    count = round(duration_s * fs_hz)

    def draw(shape: Shape, times_s: Floats, which: Bools, reach_s: float) -> Floats:
        index = np.round(times_s[which, None] * fs_hz).astype(int)
        index = index + np.arange(-round(reach_s * fs_hz), round(reach_s * fs_hz))
        values = shape(1000 * (index / fs_hz - times_s[which, None]), effort[which, None])
        inside = (index >= 0) & (index < count)
        return np.bincount(index[inside], values[inside], minlength=count).astype(float)

    sources = [
        waves.p_mv * draw(waves.p_shape, p_middle_s, ~ectopic, 0.15),
        draw(_qrs, r_s, ~ectopic, 0.08) + draw(_ventricular_beat, r_s, ectopic, 0.35),
        waves.t_mv * draw(waves.t_shape, t_peak_s, ~ectopic, 0.3),
    ]
    samples = np.array([LEAD_GAINS[lead] for lead in leads]) @ sources
    for lead in samples:
        lead += _disturbance(noise, course, np.arange(count) / fs_hz, random)
    ecg = Ecg(samples.astype(np.float32), fs_hz, leads)
    return SimulatedTest(ecg, r_s, pr_ms, p_middle_s, t_peak_s, ectopic)


def _intervals(course: Course, times_s: Floats) -> tuple[Floats, Floats]:
    """The trends of RR and PR, in ms."""
    ramp = np.interp(times_s, [course.rest_s, course.exercise_end_s], [0, 1])
    since_s = np.maximum(times_s - course.exercise_end_s, 0)
    early = np.minimum(since_s / course.early_recovery_s, 1)
    late_s = np.maximum(since_s - course.early_recovery_s, 0)
    late = 1 - np.exp(-late_s / LATE_RECOVERY_TIME_CONSTANT_S)

    def recover(value: Floats, at_rest: float, early_share: float) -> Floats:
        done: Floats = early_share * early + (1 - early_share) * late
        return value + (at_rest - value) * done

    rr_ms = 60000 / (course.rest_bpm + (course.peak_bpm - course.rest_bpm) * ramp)
    pr_ms = course.rest_pr_ms + (course.peak_pr_ms - course.rest_pr_ms) * ramp
    return (
        recover(rr_ms, 60000 / course.rest_bpm, course.early_rr_share),
        recover(pr_ms, course.rest_pr_ms, course.early_pr_share),
    )


def _sinus_times(course: Course, duration_s: float, random: np.random.Generator) -> Floats:
    """Breathing and chance vary RR by about 25 ms at 70 bpm, and by 2 ms at 175."""
    grid_s = np.arange(0, duration_s + 1, 0.25)
    trend_s = _intervals(course, grid_s)[0] / 1000
    times_s = [0.6]
    while times_s[-1] < duration_s - 0.5:
        period_s = trend_s[int(4 * times_s[-1])]
        swing = np.sin(2 * np.pi * BREATHING_HZ * times_s[-1]) + 0.7 * random.normal()
        times_s.append(times_s[-1] + period_s + 0.04 * period_s**3 * swing)
    return np.array(times_s[:-1])


def _qrs(time_ms: Floats, _: Floats) -> Floats:
    q_and_s = 0.1 * bump(time_ms + 22, 6) + 0.25 * bump(time_ms - 24, 8)
    return np.asarray(1.2 * bump(time_ms, 8.5) - q_and_s)


def _ventricular_beat(time_ms: Floats, _: Floats) -> Floats:
    return -1.5 * bump(time_ms, 25) + 0.5 * bump(time_ms - 190, 45)


def _disturbance(
    noise: Noise, course: Course, times_s: Floats, random: np.random.Generator
) -> Floats:
    total = random.normal(0, noise.white_uv / 1000, len(times_s))
    for size, hz in ((noise.wander_mv, 0.3), (noise.wander_mv, 0.11), (noise.mains_mv, 50)):
        total += size * np.sin(2 * np.pi * (hz * times_s + random.random()))
    if noise.motion_mv:
        knots_s = np.arange(0, times_s[-1], 0.06)
        moving = (knots_s % 30 < 2) & (knots_s > course.rest_s) & (knots_s < course.exercise_end_s)
        knots = moving * random.normal(0, noise.motion_mv, len(knots_s))
        total += np.interp(times_s, knots_s, knots)
    return total
