"""Electrode cables in the wrong place: their signs, and how to undo what can be undone.

A cable turns a whole beat over, and a disease turns one of its waves. So a lead counts as upside
down only if the atria and the ventricles agree, and a negative P before an upright QRS stays.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from pwavedb.analysis.arrays import Floats, Ints, median, medians
from pwavedb.analysis.delineation.beats import NO_P_WAVE, SINUS, Beats
from pwavedb.analysis.p_wave.leads import LAW_TOLERANCE, LIMB_VECTORS, frontal_plane
from pwavedb.analysis.p_wave.windows import STEP_S, cut_windows
from pwavedb.analysis.rhythm.inverted import BIPOLAR_LEADS, FLAT_SHARE
from pwavedb.analysis.signal.ecg import COMPONENTS, STANDARD_LEADS, Ecg

UPSIDE_DOWN, ARMS_SWAPPED = "upside_down", "arms_swapped"
NEUTRAL_ON_ARM, CABLES_IN_DOUBT = "neutral_on_arm", "cables_in_doubt"
CORRECTIONS = (UPSIDE_DOWN, ARMS_SWAPPED)
TURNED_OVER = "{} was upside down, and has been turned over"

# With the arms swapped I is inverted, and these trade places. The chest leads do not change.
PARTNERS = {"II": "III", "III": "II", "aVR": "aVL", "aVL": "aVR"}
# A sinus beat is upright in these, and by convention in a lone lead whose name tells no place.
UPRIGHT_LEADS = ("I", "II", "MLII")
_NO_PLACE = re.compile(r"(?:e[ck]g|ch|channel|lead|signal)[\W_]*\d*", re.IGNORECASE)

LEAST_BEATS, MOST_BEATS = 3, 15
# The T wave is read from here on, as the end of the QRS would tilt its baseline.
ST_S = 0.04
WIDE_QRS_S = 0.12
# A P wave this small, or a T wave this large, as a share of the QRS, has no sign or a sure one.
FAINT_P, FULL_T = 0.02, 0.1
# A wave points one way if its balance, which runs from -1 to 1, lies beyond this.
CLEAR = 0.5
# Of `_Beat.ventricles`. In lead I, 1 in 100 upright ECGs lies under 0, and 3 under the first.
UPRIGHT, SURELY_INVERTED = 0.3, -0.75
# The potential between the two legs stays under this. Its P wave stays under half of it, or under
# this share of the largest: in two real ECGs it had 9 µV, and shares of 0.07 and 0.15.
FLAT_MV, FLAT_P_SHARE = 0.08, 0.25


@dataclass(frozen=True)
class Cables:
    """What was wrong with the cables, if anything. Nothing is measured in the `spoiled` leads.

    `lead` names the one among several limb leads that is upside down.
    """

    kind: str | None = None
    warning: str = ""
    spoiled: frozenset[str] = frozenset()
    lead: str = ""

    @property
    def correction(self) -> str | None:
        return f"{self.kind} {self.lead}".strip() if self.kind in CORRECTIONS else None


SOUND_CABLES = Cables()


def check_cables(ecg: Ecg, beats: Beats, *, doubt_p: bool = False) -> Cables:
    """Judge the filtered leads by their median beat. `doubt_p` takes every P wave as inverted."""
    limb = _limb_leads(ecg)
    chosen = np.flatnonzero((beats.kind == SINUS) | (beats.kind == NO_P_WAVE))
    if not limb or len(chosen) < LEAST_BEATS:
        return SOUND_CABLES
    status = {quality.lead: str(quality.status) for quality in beats.lead_quality}
    seen = _median_beats(ecg, beats, chosen, [*limb, "V6"])
    if flat := _flat_lead(ecg, seen, status):
        warning = f"the neutral cable seems to be on an arm: lead {flat} is flat"
        # The chest leads are measured against the limbs, of which one was not recorded.
        return Cables(NEUTRAL_ON_ARM, warning, frozenset({*STANDARD_LEADS, *COMPONENTS}))
    seen = {lead: beat for lead, beat in seen.items() if status[lead] == "ok"}
    if doubt_p:
        seen = {n: replace(beat, p=-np.ptp(beat.qrs, keepdims=True)) for n, beat in seen.items()}
    if lead := _against_the_law(seen, ecg.uncalibrated):
        return Cables(UPSIDE_DOWN, TURNED_OVER.format(f"lead {lead}"), lead=lead)
    if len(limb) > 1:
        return _check_limb_leads(ecg, limb, seen)
    (lead,) = limb
    if lead not in seen or not (lead in UPRIGHT_LEADS or _NO_PLACE.fullmatch(lead)):
        return SOUND_CABLES
    inverted = _is_inverted(seen[lead], seen.get("V6") if lead == "I" else None)
    if inverted is None:
        return Cables(CABLES_IN_DOUBT, f"lead {lead} may be upside down", frozenset(limb))
    if inverted:
        return Cables(UPSIDE_DOWN, TURNED_OVER.format(f"lead {lead}"))
    return SOUND_CABLES


def corrected(ecg: Ecg, correction: str | None) -> Ecg:
    """The leads as they would have been recorded with every cable in its place."""
    if correction is None:
        return ecg
    samples, limb = ecg.samples.copy(), _limb_leads(ecg)
    kind, _, turned = correction.partition(" ")
    if kind == UPSIDE_DOWN:
        turned = limb[0] if len(limb) == 1 else turned
        samples[ecg.leads.index(turned) if turned else slice(None)] *= -1
        return replace(ecg, samples=samples)
    recorded = dict(zip(ecg.leads, ecg.samples, strict=True))
    source = {lead: PARTNERS[lead] for lead in limb if PARTNERS.get(lead) in limb}
    for row, lead in enumerate(ecg.leads):
        if lead in source:
            samples[row] = recorded[source[lead]]
        elif lead in ("I", *PARTNERS):
            # The heart vector is mirrored, and lead I is its leftward part.
            samples[row] -= 2 * LIMB_VECTORS[lead][0] * recorded["I"]
    derived = frozenset(source.get(lead, lead) for lead in ecg.derived)
    return replace(ecg, samples=samples, derived=derived)


def _limb_leads(ecg: Ecg) -> list[str]:
    if len(ecg.leads) == 1 and _NO_PLACE.fullmatch(ecg.leads[0]):
        return [*ecg.leads]
    return [lead for lead in ecg.leads if lead in LIMB_VECTORS or lead in UPRIGHT_LEADS]


@dataclass(frozen=True)
class _Beat:
    """A lead's median waves, each from its baseline. One that most beats lack is empty."""

    p: Floats
    qrs: Floats
    t: Floats

    @property
    def samples(self) -> Floats:
        return np.concatenate([self.p, self.qrs, self.t])

    @property
    def atria(self) -> float:
        """From -1 for a P wave that is wholly negative to 1; 0 without one."""
        size = np.abs(self.p)
        if not size.max(initial=0) > FAINT_P * np.ptp(self.qrs):
            return 0.0
        return float(self.p.sum() / size.sum())

    @property
    def ventricles(self) -> float:
        """Positive for an upright beat: R is taller than S, falls faster than it rose, and T is up.

        T counts half, as disease often inverts it.
        """
        t_wave = self.t.sum() / max(len(self.t), 1) / (np.ptp(self.qrs) + 1e-30)
        t_vote = float(np.clip(t_wave / FULL_T, -1, 1))
        return _balance(self.qrs) - _balance(np.diff(self.qrs)) + t_vote / 2


def _median_beats(ecg: Ecg, beats: Beats, chosen: Ints, leads: list[str]) -> dict[str, _Beat]:
    leads = [lead for lead in leads if lead in ecg.leads]
    samples = ecg.samples[[ecg.leads.index(lead) for lead in leads]]
    chosen = chosen[:: (len(chosen) - 1) // MOST_BEATS + 1]

    def wave(onsets_s: Floats, offsets_s: Floats, *, level_ends: bool) -> Floats:
        lengths_s = (offsets_s - onsets_s)[chosen]
        if 2 * (marked := lengths_s > STEP_S).sum() < len(chosen):
            return samples[:, :0]
        count = round(median(lengths_s[marked]) / STEP_S) + 1
        cut = cut_windows(samples, ecg.fs_hz, onsets_s[chosen[marked]], count)
        cut -= cut[..., :1]
        if level_ends:
            cut -= cut[..., -1:] * np.linspace(0, 1, count, dtype=np.float32)
        return medians(cut.swapaxes(1, 2))

    waves = zip(
        wave(beats.p_onset_s, beats.p_offset_s, level_ends=True),
        wave(beats.qrs_onset_s, beats.qrs_offset_s, level_ends=False),
        wave(beats.qrs_offset_s + ST_S, beats.t_end_s, level_ends=True),
        strict=True,
    )
    return {lead: _Beat(*own) for lead, own in zip(leads, waves, strict=True) if len(own[1])}


def _flat_lead(ecg: Ecg, seen: dict[str, _Beat], status: dict[str, str]) -> str | None:
    """With the neutral cable on an arm, that arm's is on a leg, and the two legs differ by nothing.

    The other leads must bear it out: a channel that is merely dead breaks Einthoven's law. And a
    lead that merely lies across the ventricles' axis still shows the atria.
    """
    dead = {lead for lead in BIPOLAR_LEADS if status.get(lead) in ("flat", "missing")}
    waves = {lead: seen[lead].samples for lead in BIPOLAR_LEADS if lead in seen}
    measured = waves.keys() - ecg.derived
    if len(waves) < 2 or (dead and len(measured) < 3):
        return None
    calibrated = ecg.uncalibrated.isdisjoint(waves)
    if len(measured) < 3 and not calibrated:
        return None
    # I - II + III is 0, which gives the third lead of any two.
    rest = np.sum([-wave if lead == "II" else wave for lead, wave in waves.items()], axis=0)
    sizes = {lead: float(np.ptp(waves.get(lead, rest))) for lead in BIPOLAR_LEADS}
    flat, largest = min(sizes, key=sizes.__getitem__), max(sizes.values())
    limit = max(FLAT_SHARE * largest, FLAT_MV if calibrated and largest > 3 * FLAT_MV else 0)
    lawful = len(waves) < 3 or np.ptp(rest) < max(LAW_TOLERANCE * largest, limit)
    if not lawful or sizes[flat] >= limit:
        return None
    if p_length := len(seen[next(iter(waves))].p):
        p_sizes = {lead: float(np.ptp(waves.get(lead, rest)[:p_length])) for lead in BIPOLAR_LEADS}
        p_limit = max(FLAT_P_SHARE * max(p_sizes.values()), FLAT_MV / 2 if calibrated else 0)
        return flat if p_sizes[flat] < p_limit else None
    return flat


def _against_the_law(seen: dict[str, _Beat], uncalibrated: frozenset[str]) -> str | None:
    """The one limb lead that must be turned over for Einthoven's law to hold, if there is one."""
    leads = [lead for lead in LIMB_VECTORS if lead in seen and lead not in uncalibrated]
    if len(leads) < 3:
        return None
    vectors = np.array([LIMB_VECTORS[lead] for lead in leads])
    unexplained = np.eye(len(leads)) - vectors @ np.linalg.solve(vectors.T @ vectors, vectors.T)
    waves = np.array([seen[lead].qrs for lead in leads])
    limit = LAW_TOLERANCE * np.linalg.norm(waves)
    if np.linalg.norm(unexplained @ waves) <= limit:
        return None
    signs = 1 - 2 * np.eye(len(leads))
    mended = np.linalg.norm((unexplained * signs[:, None]) @ waves, axis=(1, 2)) < limit / 3
    return leads[mended.argmax()] if mended.sum() == 1 else None


def _check_limb_leads(ecg: Ecg, limb: list[str], seen: dict[str, _Beat]) -> Cables:
    """Swapped arms mirror the heart from left to right, and leave P pointing down."""
    inverted = "I" in seen and _is_inverted(seen["I"], seen.get("V6"))
    two_inverted = "II" in seen and seen["II"].atria < -CLEAR and seen["II"].ventricles < -CLEAR
    if inverted is False and not two_inverted:
        return SOUND_CABLES
    if all(lead in seen and _is_inverted(seen[lead]) for lead in ("I", "II", "V6")):
        return Cables(UPSIDE_DOWN, TURNED_OVER.format("every lead"))
    one = seen.get("I")
    if len(limb) == 2 and one and one.atria > CLEAR and one.ventricles > UPRIGHT:
        # An arm's cable on the leg would seldom leave every wave of lead I upright.
        return Cables(UPSIDE_DOWN, TURNED_OVER.format("lead II"), lead="II")
    if inverted and _points_down(ecg, seen):
        return Cables(ARMS_SWAPPED, "the arm electrodes were swapped, and have been swapped back")
    lead = "II" if inverted is False else "I"
    warning = f"the limb electrodes may be swapped: lead {lead} seems upside down"
    return Cables(CABLES_IN_DOUBT, warning, frozenset(limb))


def _is_inverted(beat: _Beat, six: _Beat | None = None) -> bool | None:
    """None where it cannot be told. V6 looks from the same side as lead I (Hedén et al. 1995)."""
    atria, ventricles = beat.atria, beat.ventricles
    if atria > CLEAR or _balance(beat.qrs) > CLEAR:
        return False
    likeness = _likeness(beat.qrs, six.qrs) if six else 0.0
    if atria < -CLEAR:
        ventricles += min(likeness, 0)
        if ventricles > UPRIGHT:
            return False
        # In dextrocardia V6 is inverted too.
        return True if ventricles < 0 and likeness < CLEAR else None
    # Without a P wave to bear it out, the sign of a wide or paced QRS says nothing.
    narrow = len(beat.qrs) * STEP_S < WIDE_QRS_S
    return narrow and atria <= 0 and ventricles < SURELY_INVERTED and likeness <= 0


def _points_down(ecg: Ecg, seen: dict[str, _Beat]) -> bool:
    """Whether the limb leads fit together, and no cable of an arm is on the left leg."""
    blank = np.full_like(seen["I"].samples, np.nan)
    samples = np.array([seen[lead].samples if lead in seen else blank for lead in ecg.leads])
    plane = frontal_plane(ecg, np.array([lead in seen for lead in ecg.leads]), samples)
    if isinstance(plane, str):
        return False
    ends = np.cumsum([len(seen["I"].p), len(seen["I"].qrs)])
    downward = _Beat(*np.split(plane.weights[1] @ samples[plane.rows], ends))
    return downward.atria > -CLEAR if len(downward.p) else downward.ventricles > 0


def _balance(wave: Floats) -> float:
    """From -1 for a wave that only falls below 0, to 1 for one that only rises above it."""
    high, low = max(float(wave.max()), 0), min(float(wave.min()), 0)
    return (high + low) / (high - low + 1e-30)


def _likeness(one: Floats, other: Floats) -> float:
    one, other = one - one.mean(), other - other.mean()
    return float(one @ other / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-30))
