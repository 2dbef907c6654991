"""Measures how near a few review decisions bring the burdens, and how long one takes on a day.

    python benchmarks/review.py DATA [RECORD ...] [--day]

A scripted reviewer knows the cardiologists' labels. Of the decisions that the pages offer, it takes
the one that corrects most: an episode, all of a rhythm, a dragged stretch or a family gets its most
frequent true label. It never looks at a burden, so errors that cancel do not guide it. `--day`
times decisions on a simulated 24-hour Holter.
"""

import argparse
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import wfdb
from accuracy_study import held_out_weights, using
from speed_tools import write_record

from pwavedb.analysis.simulation.resting import Rhythm, simulate_rest
from pwavedb.platform.study import Study

RECORDS = ("mitdb/222", "mitdb/203", "svdb/865")
BURDENS = ("af_burden", "flutter_burden", "pac_burden", "pvc_burden")
MOST_DECISIONS = 15
# In points of a burden: a decision that corrects less is not worth taking.
LEAST_GAIN = 0.2
STEP_S, SAME_BEAT_S = 0.25, 0.15
RHYTHMS = {"(AFIB": "af", "(AFL": "flutter", "(NOD": "other", "(VT": "other", "(P": "paced"}
ORIGINS = dict.fromkeys("AaJS", "atrial") | dict.fromkeys("VE", "ventricular")
ORIGINS |= dict.fromkeys("NLRB", "sinus") | dict.fromkeys("jenFrQ?f/", "other")


@dataclass(frozen=True)
class Truth:
    """`rhythm` is an array over `times_s`, and `origin` over the beats at `r_s`."""

    times_s: np.ndarray
    rhythm: np.ndarray
    r_s: np.ndarray
    origin: np.ndarray

    @property
    def burdens(self):
        shares = [self.rhythm == name for name in ("af", "flutter")]
        shares += [self.origin == name for name in ("atrial", "ventricular")]
        return [100 * share.mean() for share in shares]


def read_truth(header, duration_s):
    """A record without rhythm labels counts as sinus rhythm."""
    marks = wfdb.rdann(str(header.with_suffix("")), "atr")
    marks_s, times_s = marks.sample / marks.fs, np.arange(STEP_S / 2, duration_s, STEP_S)
    rhythm = np.full(len(times_s), "sinus", "U16")
    for time_s, note in zip(marks_s, marks.aux_note, strict=True):
        if note.startswith("("):
            rhythm[times_s >= time_s] = RHYTHMS.get(note.rstrip("\0"), "sinus")
    origin = np.array([ORIGINS.get(symbol, "") for symbol in marks.symbol])
    return Truth(times_s, rhythm, marks_s[origin != ""], origin[origin != ""])


def counted_as(labels):
    """Labels that enter no burden are all one."""
    return np.where(np.isin(labels, ("af", "flutter", "atrial", "ventricular")), labels, "")


def most_frequent(labels):
    names, counts = np.unique(labels, return_counts=True)
    return str(names[counts.argmax()])


def rhythm_choices(recording, truth, *, drags):
    """Yield the points that a decision corrects, its action and its fields."""
    episodes = recording.episodes()
    episode = np.searchsorted(episodes["end_s"][:-1], truth.times_s)
    now, true = episodes["rhythm"].to_numpy()[episode], counted_as(truth.rhythm)
    right = (counted_as(now) == true) & (now != "unreadable")
    spans_s, left = episodes["start_s", "end_s"].rows(), ~episodes["reviewed"].to_numpy()[episode]
    offered = [(episode == n, "set_rhythm", {"stretch_s": own}) for n, own in enumerate(spans_s)]
    for name in sorted(set(now) - {"unreadable", "gap"}):
        offered.append((left & (now == name), "set_episodes", {"rhythm": name}))
    for own, action, fields in offered:
        if own.any():
            name = most_frequent(truth.rhythm[own])
            gain = 100 * ((true[own] == counted_as(name)).sum() - right[own].sum()) / len(now)
            yield gain, action, fields | {"set_to": name}
    for name in np.unique(truth.rhythm).tolist() if drags else ():
        # The stretch with the largest sum of gains.
        sums = np.append(0, np.cumsum((true == counted_as(name)).astype(int) - right))
        stop = int((sums - np.minimum.accumulate(sums)).argmax())
        first = stop - int(sums[stop::-1].argmin())
        stretch_s = first * STEP_S, min(stop * STEP_S, recording.duration_s)
        gain = 100 * (sums[stop] - sums[first]) / len(now)
        yield gain, "set_rhythm", {"stretch_s": stretch_s, "set_to": name}


def true_origins(beats_s, truth):
    nearest = np.searchsorted((truth.r_s[1:] + truth.r_s[:-1]) / 2, beats_s)
    real = np.abs(truth.r_s[nearest] - beats_s) < SAME_BEAT_S
    return np.where(real, truth.origin[nearest], "artefact")


def family_choices(recording, truth):
    for family in recording.families().to_dicts():
        true = true_origins(np.array(family["beats_s"]), truth)
        if family["fibrillating"]:
            true[true == "sinus"] = "other"
        if (name := most_frequent(true)) in family["other_labels"]:
            gained = (counted_as(true) == counted_as(name)).sum()
            gained -= (counted_as(true) == counted_as(family["label"])).sum()
            fields = {"family": family["family"], "set_to": name}
            yield 100 * gained / len(truth.r_s), "set_family", fields


def cells(study, truth):
    """The burdens, and the shares of the time and of the readable beats that are misread."""
    values = dict(study.sql("SELECT feature, value FROM recording_features").rows())
    rhythms = study.sql("FROM rhythms ORDER BY start_s")
    now = rhythms["rhythm"].to_numpy()[np.searchsorted(rhythms["end_s"][:-1], truth.times_s)]
    beats = study.sql("FROM beats WHERE rhythm <> 'unreadable'")
    true = true_origins(beats["r_s"].to_numpy(), truth)
    misread = [
        100 * (counted_as(found) != counted_as(right)).mean()
        for found, right in ((now, truth.rhythm), (beats["origin"].to_numpy(), true))
    ]
    return [*(values[name] for name in BURDENS), *misread]


def show(*row):
    texts = ("–" if c is None else f"{c:.1f}" if isinstance(c, float) else str(c) for c in row)
    print(f"| {' | '.join(texts)} |", flush=True)


def review(header, work):
    study = Study(work / f"{header.stem}.duckdb")
    study.ingest_recordings(header)
    if errors := study.analyze(jobs=1).errors:
        raise RuntimeError(errors[0])
    truth = read_truth(header, study.recording(1).duration_s)
    show(header.stem, "cardiologists", "", *truth.burdens, "", "")
    show("", "automatic", 0, *cells(study, truth))
    for label, drags in (("episodes and families", False), ("with drags", True)):
        decisions = []
        while len(decisions) < MOST_DECISIONS:
            recording = study.recording(1)
            choices = (
                *rhythm_choices(recording, truth, drags=drags),
                *family_choices(recording, truth),
            )
            gain, action, fields = max(choices, key=lambda choice: choice[0])
            if gain < LEAST_GAIN:
                break
            decisions.append(study.review(1, action, reason="scripted", **fields))
        show("", label, len(decisions), *cells(study, truth))
        for decision in () if drags else decisions:
            study.undo_review(decision)


def day(work):
    leads, fs_hz = ("II", "V1", "V5"), 250
    ectopy = {"ventricular_beats": (20, 120, 320), "atrial_beats": (50, 250, 450)}
    hour = [
        simulate_rest(
            duration_s=600,
            fs_hz=fs_hz,
            leads=leads,
            rhythm=Rhythm(**ectopy, af_stretches_s=() if seed else ((500, 560),)),
            seed=seed,
        ).ecg.samples
        for seed in range(6)
    ]
    write_record(work / "day", np.round(1000 * np.hstack(hour * 24).T).astype("<i2"), leads, fs_hz)
    study = Study(work / "day.duckdb")
    study.ingest_recordings(work / "day.hea")

    def timed(what, step, *arguments, **options):
        started_s, cpu_s = time.monotonic(), time.process_time()
        result = step(*arguments, **options)
        show(what, time.monotonic() - started_s, time.process_time() - cpu_s)
        return result

    def decided(what, action, **fields):
        return timed(what, study.review, 1, action, reason="timed", **fields)

    show("Step", "Seconds", "CPU seconds")
    timed("The whole analysis, on one core", study.analyze, jobs=1)
    stretch_s = study.recording(1).episodes().filter(rhythm="af")["start_s", "end_s"].row(12)
    decision = decided("An episode", "set_rhythm", stretch_s=stretch_s, set_to="flutter")
    timed("Its undoing", study.undo_review, decision)
    decided("All sinus rhythm confirmed", "set_episodes", rhythm="sinus", set_to="sinus")
    for origin, label in (("ventricular", "artefact"), ("atrial", "sinus")):
        family = study.recording(1).families().filter(label=origin)["family"][0]
        decided(f"A day's {origin} beats to {label}", "set_family", family=family, set_to=label)
    decided("The P bounds moved", "move_p_bounds", p_bounds_ms=(4, 100))
    decided("A lead excluded", "exclude_lead", lead="V5")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("records", nargs="*", default=RECORDS)
    parser.add_argument("--day", action="store_true")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        if given.day:
            return day(Path(work))
        columns = "AF %", "Flutter %", "Atrial %", "Ventricular %", "Time misread", "Beats misread"
        show("Record", "Reading", "Decisions", *columns)
        for header in (given.data / f"{record}.hea" for record in given.records):
            [weights] = held_out_weights(header.parent.name, [header])
            with using(*weights):
                review(header, Path(work))
    return None


if __name__ == "__main__":
    main()
