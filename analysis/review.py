"""What a reviewer can decide about a recording: one type for each decision, listed in DECISIONS."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields, replace
from functools import cached_property
from itertools import permutations
from math import ceil
from typing import Any, ClassVar, Self

import numpy as np

from pwavedb.analysis.arrays import Bools, Floats, Ints, Strings, inside
from pwavedb.analysis.context import ARTEFACT, ROUNDING_S, Context, covered
from pwavedb.analysis.names import nearest_names
from pwavedb.analysis.p_wave.anchors import choose_anchors
from pwavedb.analysis.rhythm.names import (
    AF,
    ATRIAL,
    FLUTTER,
    ORIGINS,
    RHYTHMS,
    SAME_BEAT_S,
    SINUS,
    UNREADABLE,
)

P_DURATION_RANGE_MS = (20, 300)
BEAT_LABELS = (*ORIGINS, ARTEFACT)


class DecisionError(ValueError):
    """The decision makes no sense, or would change nothing. The message is for the reviewer."""


@dataclass(frozen=True)
class UnderReview:
    """A recording as the reviewer has it before them. Until it is analysed, it has no beats."""

    duration_s: float
    leads: Sequence[str]
    standing: Sequence["Decision"]
    rhythms: Sequence[tuple[float, float, str]]
    gaps_s: Sequence[tuple[float, float]]
    # Over the beats. A label is one of BEAT_LABELS, and a beat of no family has a negative one.
    r_s: Floats
    labels: Strings
    families: Ints
    # Of the beats that were kept. The rest are on the averaged P wave's axis, whose zero they are.
    p_onsets_s: Floats
    detected_p_offset_ms: float | None
    latest_p_offset_ms: float | None
    is_exercise_test: bool
    exercise_end_s: float | None

    @property
    def excluded_s(self) -> list[tuple[float, float]]:
        return [each.stretch_s for each in self.standing if isinstance(each, ExcludeStretch)]

    def stretches_of(self, *rhythms: str) -> list[tuple[float, float]]:
        return [(start_s, end_s) for start_s, end_s, name in self.rhythms if name in rhythms]


class Decision(ABC):
    """Its fields are keywords of `Study.review`. `action` is stored, and `noun` is for reports."""

    action: ClassVar[str]
    noun: ClassVar[str]

    @abstractmethod
    def checked(self, recording: UnderReview) -> Self:
        """Return the decision as it is to be stored, or raise DecisionError."""

    @abstractmethod
    def applied_to(self, context: Context) -> Context: ...

    @abstractmethod
    def sentence(self) -> str: ...

    def replaces(self, earlier: "Decision") -> bool:
        """Whether that has no effect while this stands."""
        return self == earlier


@dataclass(frozen=True)
class ExcludeRecording(Decision):
    action = "exclude_recording"
    noun = "excluded recording"

    def checked(self, recording: UnderReview) -> Self:
        return self

    def applied_to(self, context: Context) -> Context:
        return replace(context, excluded=True)

    def sentence(self) -> str:
        return "Recording excluded"


@dataclass(frozen=True)
class ExcludeLead(Decision):
    action = "exclude_lead"
    noun = "excluded lead"

    lead: str

    def checked(self, recording: UnderReview) -> Self:
        if self.lead not in recording.leads:
            nearest = nearest_names(self.lead, recording.leads)
            raise DecisionError(f"The recording has no lead {self.lead!r}.{nearest}")
        if self in recording.standing:
            raise DecisionError(f"Lead {self.lead} is excluded already.")
        return self

    def applied_to(self, context: Context) -> Context:
        return replace(context, excluded_leads=(*context.excluded_leads, self.lead))

    def sentence(self) -> str:
        return f"Lead {self.lead} excluded"


@dataclass(frozen=True)
class ExcludeStretch(Decision):
    action = "exclude_stretch"
    noun = "excluded part of a recording"

    stretch_s: tuple[float, float]

    def checked(self, recording: UnderReview) -> Self:
        if covered(recording.excluded_s, _stretch_within(recording, self.stretch_s)):
            raise DecisionError("That stretch is excluded already.")
        return self

    def applied_to(self, context: Context) -> Context:
        stretches_s = (*context.excluded_stretches_s, self.stretch_s)
        return replace(context, excluded_stretches_s=stretches_s)

    def sentence(self) -> str:
        return f"{_stretch_text(self.stretch_s)} excluded"

    def replaces(self, earlier: Decision) -> bool:
        if isinstance(earlier, ExcludeStretch):
            return covered([self.stretch_s], earlier.stretch_s)
        return _lies_within(earlier, [self.stretch_s])


@dataclass(frozen=True)
class MovePBounds(Decision):
    """The bounds count from the P onsets that the reviewer saw, by default those that are stored.

    Some of those are kept, so that the bounds stay in place when a later analysis detects others.
    """

    action = "move_p_bounds"
    noun = "change of the P wave's onset and offset"

    p_bounds_ms: tuple[float, float]
    seen_onsets_s: Sequence[float] | Floats | None = None

    def checked(self, recording: UnderReview) -> Self:
        onset_ms, offset_ms = self.p_bounds_ms
        shortest, longest = P_DURATION_RANGE_MS
        if not shortest <= offset_ms - onset_ms <= longest:
            raise DecisionError(
                f"The P offset must lie {shortest} to {longest} ms after the onset."
            )
        if recording.rhythms and not len(recording.p_onsets_s):
            raise DecisionError("The recording has no sinus P waves whose bounds could be moved.")
        latest_ms, detected_ms = recording.latest_p_offset_ms, recording.detected_p_offset_ms
        if latest_ms is not None and offset_ms > ceil(latest_ms):
            raise DecisionError(
                "The P offset must lie before the QRS complex: "
                f"at {ceil(latest_ms)} ms at the latest."
            )
        if detected_ms is not None and min(offset_ms, detected_ms) - max(onset_ms, 0) < shortest:
            raise DecisionError(
                f"The bounds must hold some of the P wave, which lies at 0 to {detected_ms:.0f} "
                "ms. If that is no P wave, exclude the recording."
            )
        seen_s = recording.p_onsets_s if self.seen_onsets_s is None else self.seen_onsets_s
        return replace(self, seen_onsets_s=choose_anchors(np.asarray(seen_s)) or None)

    def applied_to(self, context: Context) -> Context:
        anchors_s = () if self.seen_onsets_s is None else tuple(self.seen_onsets_s)
        return replace(context, p_bounds_ms=self.p_bounds_ms, p_anchors_s=anchors_s)

    def sentence(self) -> str:
        return f"P wave set to {self.p_bounds_ms[0]:g} to {self.p_bounds_ms[1]:g} ms"

    def replaces(self, earlier: Decision) -> bool:
        return isinstance(earlier, MovePBounds)


class RhythmDecision(Decision):
    """Gives some stretches one of RHYTHMS."""

    set_to: str

    @property
    @abstractmethod
    def spans_s(self) -> list[tuple[float, float]]: ...

    def applied_to(self, context: Context) -> Context:
        within = inside(self.spans_s, np.array([time_s for time_s, _ in context.origins]))
        origins = tuple(
            origin
            for origin, own in zip(context.origins, within, strict=True)
            if not own or can_be(origin[1], self.set_to)
        )
        named = ((start_s, end_s, self.set_to) for start_s, end_s in self.spans_s)
        return replace(context, rhythms=(*context.rhythms, *named), origins=origins)

    def replaces(self, earlier: Decision) -> bool:
        if isinstance(earlier, BeatDecision) and can_be(earlier.set_to, self.set_to):
            return False
        return _lies_within(earlier, self.spans_s)


@dataclass(frozen=True)
class SetRhythm(RhythmDecision):
    action = "set_rhythm"
    noun = "overruled rhythm"

    stretch_s: tuple[float, float]
    set_to: str

    @property
    def spans_s(self) -> list[tuple[float, float]]:
        return [self.stretch_s]

    def checked(self, recording: UnderReview) -> Self:
        if self._holds_already(recording):
            raise DecisionError(f"The rhythm of that stretch is {self.set_to} already.")
        return self

    def sentence(self) -> str:
        return f"Rhythm from {_stretch_text(self.stretch_s)} set to {self.set_to}"

    def _holds_already(self, recording: UnderReview) -> bool:
        """Refuse a stretch that cannot be given this rhythm."""
        start_s, end_s = span_s = _stretch_within(recording, self.stretch_s)
        _require_choice("rhythm", self.set_to, tuple(RHYTHMS))
        if end_s - start_s <= 2 * ROUNDING_S:
            raise DecisionError(f"A rhythm must last longer than {2 * ROUNDING_S:g} s.")
        for excluded_s in recording.excluded_s:
            if min(excluded_s[1], end_s) - max(excluded_s[0], start_s) > ROUNDING_S:
                raise DecisionError(
                    f"{_stretch_text(excluded_s)} is excluded, and so has no rhythm. "
                    "Undo that exclusion, or choose a stretch beside it."
                )
        if covered(recording.gaps_s, span_s):
            raise DecisionError("That stretch has no signal, and so no rhythm.")
        return covered([*recording.stretches_of(self.set_to), *recording.gaps_s], span_s)


@dataclass(frozen=True)
class ConfirmRhythm(SetRhythm):
    """It changes nothing now, and holds against a later analysis that reads another rhythm."""

    action = "confirm_rhythm"
    noun = "confirmed rhythm"

    def checked(self, recording: UnderReview) -> Self:
        if not self._holds_already(recording):
            raise DecisionError(f"That stretch is not {self.set_to} throughout. Set its rhythm.")
        if covered(named_stretches(recording.standing), self.stretch_s):
            raise DecisionError("A reviewer has named the rhythm of that stretch already.")
        return self

    def sentence(self) -> str:
        return f"Rhythm from {_stretch_text(self.stretch_s)} confirmed as {self.set_to}"


@dataclass(frozen=True)
class SetEpisodes(RhythmDecision):
    """Names or confirms all episodes of one `rhythm` that no reviewer has named yet.

    `episodes_s` are those that the reviewer saw, by default as they are stored.
    """

    action = "set_episodes"
    noun = "decision on all episodes of a rhythm"

    rhythm: str
    set_to: str
    episodes_s: Sequence[Sequence[float]] | None = None

    @property
    def spans_s(self) -> list[tuple[float, float]]:
        return [(start_s, end_s) for start_s, end_s in self.episodes_s or ()]

    def checked(self, recording: UnderReview) -> Self:
        _require_choice("readable rhythm", self.rhythm, [n for n in RHYTHMS if n != UNREADABLE])
        _require_choice("rhythm", self.set_to, tuple(RHYTHMS))
        named_s = named_stretches(recording.standing)
        open_s = [own for own in recording.stretches_of(self.rhythm) if not covered(named_s, own)]
        for these_s, those_s in permutations((open_s, self.spans_s)) if self.episodes_s else ():
            long_s = (own for own in these_s if own[1] - own[0] > 2 * ROUNDING_S)
            if not all(covered(those_s, own) for own in long_s):
                raise DecisionError("Those episodes changed a moment ago. Look again.")
        if not open_s:
            raise DecisionError(f"No episode of {self.rhythm} is left to review.")
        return replace(self, episodes_s=open_s)

    def sentence(self) -> str:
        done = "confirmed" if self.set_to == self.rhythm else f"set to {self.set_to}"
        return f"Episodes of {self.rhythm} {done}, {len(self.spans_s):,} in all"


class BeatDecision(Decision):
    """Gives some beats one of BEAT_LABELS. It knows them by their times."""

    set_to: str

    @property
    @abstractmethod
    def times_s(self) -> Floats: ...

    def applied_to(self, context: Context) -> Context:
        named = ((time_s, self.set_to) for time_s in self.times_s.tolist())
        return replace(context, origins=(*context.origins, *named))

    def replaces(self, earlier: Decision) -> bool:
        if not isinstance(earlier, BeatDecision) or len(earlier.times_s) > len(self.times_s):
            return False
        return bool(
            inside(self.times_s[:, None] + (-SAME_BEAT_S, SAME_BEAT_S), earlier.times_s).all()
        )

    def _require_change(self, recording: UnderReview, beats: Bools, what: str) -> None:
        _require_choice("origin", self.set_to, BEAT_LABELS)
        for rhythm, name in RHYTHMS.items():
            stretches_s = [] if can_be(self.set_to, rhythm) else recording.stretches_of(rhythm)
            if inside(stretches_s, recording.r_s[beats]).any():
                raise DecisionError(
                    f"The rhythm there is {name}, in which no beat counts as {self.set_to}. "
                    "Set the rhythm first."
                )
        if (recording.labels[beats] == self.set_to).all():
            raise DecisionError(f"The origin of that {what} is {self.set_to} already.")


@dataclass(frozen=True)
class SetOrigin(BeatDecision):
    action = "set_origin"
    noun = "overruled origin of a beat"

    beat_s: float
    set_to: str

    @property
    def times_s(self) -> Floats:
        return np.array([self.beat_s])

    def checked(self, recording: UnderReview) -> Self:
        distances_s = np.abs(recording.r_s - self.beat_s)
        if not (distances_s < SAME_BEAT_S).any():
            raise DecisionError(f"The analysis has no beat at {self.beat_s:g} s.")
        beat = distances_s == distances_s.min()
        self._require_change(recording, beat, "beat")
        return replace(self, beat_s=float(recording.r_s[beat][0]))

    def sentence(self) -> str:
        return f"Origin of the beat at {self.beat_s:.2f} s set to {self.set_to}"


@dataclass(frozen=True)
class SetFamily(BeatDecision):
    """`beats_s` are the family's beats as the reviewer saw them, by default as they are stored."""

    action = "set_family"
    noun = "overruled origin of a family of beats"

    family: int
    set_to: str
    beats_s: Sequence[float] | Floats | None = None

    @cached_property
    def times_s(self) -> Floats:
        return np.array([] if self.beats_s is None else self.beats_s)

    def checked(self, recording: UnderReview) -> Self:
        beats = (recording.families == self.family) & (recording.families >= 0)
        if self.beats_s is not None and not np.array_equal(recording.r_s[beats], self.beats_s):
            raise DecisionError("That family changed a moment ago. Look again.")
        if not beats.any():
            raise DecisionError(f"The recording has no family {self.family!r}.")
        self._require_change(recording, beats, "family")
        return replace(self, beats_s=recording.r_s[beats].tolist())

    def sentence(self) -> str:
        count = len(self.times_s)
        return f"A family of {count:,} {'beat' if count == 1 else 'beats'} set to {self.set_to}"


@dataclass(frozen=True)
class SetExerciseEnd(Decision):
    """The bout that ends there gives the features."""

    action = "set_exercise_end"
    noun = "change of the end of exercise"

    end_s: float

    def checked(self, recording: UnderReview) -> Self:
        if not recording.is_exercise_test:
            raise DecisionError("The recording is no exercise test.")
        if not 0 < self.end_s < recording.duration_s:
            raise DecisionError(
                f"The end of exercise must lie between 0 and {recording.duration_s:g} s."
            )
        if inside(recording.excluded_s, np.array([self.end_s])).any():
            raise DecisionError("That moment is excluded. Undo the exclusion first.")
        stored_s = recording.exercise_end_s
        if stored_s is not None and abs(stored_s - self.end_s) <= ROUNDING_S:
            raise DecisionError("Exercise ends there already.")
        return self

    def applied_to(self, context: Context) -> Context:
        return replace(context, reviewed_exercise_end_s=self.end_s)

    def sentence(self) -> str:
        return f"End of exercise set to {self.end_s:.1f} s"

    def replaces(self, earlier: Decision) -> bool:
        return isinstance(earlier, SetExerciseEnd)


DECISIONS: dict[str, Any] = {
    kind.action: kind
    for kind in (
        ExcludeRecording,
        ExcludeLead,
        ExcludeStretch,
        MovePBounds,
        SetRhythm,
        ConfirmRhythm,
        SetEpisodes,
        SetOrigin,
        SetFamily,
        SetExerciseEnd,
    )
}


def check(decision: Decision, recording: UnderReview) -> Decision:
    """Return the decision as it is to be stored, if it can be applied in full."""
    if ExcludeRecording() in recording.standing:
        raise DecisionError("The recording is excluded already. Undo that to decide on it again.")
    return decision.checked(recording)


def in_force(standing: Sequence[Decision]) -> list[bool]:
    """Of decisions in the order in which they were taken, which are replaced by no later one."""
    return [
        not any(later.replaces(decision) for later in standing[place + 1 :])
        for place, decision in enumerate(standing)
    ]


def named_stretches(standing: Sequence[Decision]) -> list[tuple[float, float]]:
    return [own for each in standing if isinstance(each, RhythmDecision) for own in each.spans_s]


def field_names(action: str) -> list[str]:
    if action not in DECISIONS:
        raise DecisionError(f"There is no action {action!r}. {_usage()}")
    return [field.name for field in fields(DECISIONS[action])]


def make_decision(action: str, keywords: Mapping[str, Any]) -> Decision:
    """A keyword that is None counts as not given."""
    given = {name: value for name, value in keywords.items() if value is not None}
    if not set(field_names(action)) >= given.keys() >= set(_required(action)):
        raise DecisionError(_usage())
    decision: Decision = DECISIONS[action](**given)
    return decision


def _required(action: str) -> list[str]:
    return [field.name for field in fields(DECISIONS[action]) if field.default is MISSING]


def _usage() -> str:
    each = (
        f"{action} with {' and '.join(needs)}" if (needs := _required(action)) else action
        for action in DECISIONS
    )
    return f"The actions are {'; '.join(each)}."


def _stretch_within(recording: UnderReview, stretch_s: tuple[float, float]) -> tuple[float, float]:
    (start_s, end_s), duration_s = stretch_s, recording.duration_s
    if not (0 <= start_s < min(end_s, duration_s) and end_s <= duration_s + ROUNDING_S):
        raise DecisionError(
            f"A stretch must end after it starts, and lie between 0 and {duration_s:g} s."
        )
    return start_s, min(end_s, duration_s)


def can_be(label: str, rhythm: str) -> bool:
    """Whether a beat with that label counts as one in that rhythm."""
    return rhythm != UNREADABLE and not (rhythm in (AF, FLUTTER) and label in (SINUS, ATRIAL))


def _lies_within(decision: Decision, stretches_s: Sequence[tuple[float, float]]) -> bool:
    """Whether it names a rhythm or beats, and only in those stretches."""
    if isinstance(decision, BeatDecision):
        return bool(inside(stretches_s, decision.times_s).all())
    if isinstance(decision, RhythmDecision):
        return all(covered(stretches_s, own) for own in decision.spans_s)
    return False


def _stretch_text(stretch_s: tuple[float, float]) -> str:
    return f"{round(stretch_s[0], 2):.10g} to {round(stretch_s[1], 2):.10g} s"


def _require_choice(what: str, chosen: str, known: Sequence[str]) -> None:
    if chosen not in known:
        raise DecisionError(f"There is no {what} {chosen!r}. The choices are {', '.join(known)}.")
