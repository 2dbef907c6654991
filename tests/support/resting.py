"""Shorthands for tests of the resting analysis."""

from dataclasses import replace

import numpy as np

from pwavedb.analysis.delineation.beats import Beats, Stretch
from pwavedb.analysis.pipeline import analyze_recording
from pwavedb.analysis.rhythm.families import NO_FAMILY, Families
from pwavedb.analysis.rhythm.reading import AllPWaves, Reading
from pwavedb.analysis.rhythm.stretches import RhythmStretch
from pwavedb.analysis.signal.quality import LeadQuality


def by_name(rows):
    """Map `ed_II` or `rr_rmssd` to its value, or to the reason why it has none."""
    return {
        feature if lead == "all" else f"{feature}_{lead}": reason if value is None else value
        for feature, lead, value, reason in rows
    }


def features_of(result):
    return by_name((f.feature, f.lead, f.value, f.reason) for f in result.features)


def measure(ecg, *arguments, **options):
    return features_of(analyze_recording(ecg, *arguments, **options))


def with_lead(ecg, lead, change):
    samples = ecg.samples.copy()
    row = ecg.leads.index(lead)
    samples[row] = change(samples[row])
    return replace(ecg, samples=samples)


def true_beats(simulated):
    """What a flawless delineator would return."""
    ecg, count = simulated.ecg, len(simulated.r_s)
    onset_s, offset_s = simulated.p_onset_s, simulated.p_offset_s
    p_marks = (onset_s, (onset_s + offset_s) / 2, offset_s)
    return Beats(
        simulated.r_s,
        simulated.qrs_onset_s,
        simulated.qrs_offset_s,
        simulated.t_peak_s,
        simulated.t_end_s,
        *p_marks,
        np.where(simulated.kind == "sinus", "sinus", "no_p_wave"),
        np.zeros(count, dtype=bool),
        *(np.tile(mark, (len(ecg.leads), 1)) for mark in p_marks),
        np.ones((len(ecg.leads), count), dtype=bool),
        tuple(LeadQuality(lead, "ok", 1.0) for lead in ecg.leads),
        (Stretch(0.0, ecg.duration_s, "sinus"),),
    )


def analyze_with(monkeypatch, ecg, beats, **options):
    """Run the pipeline on given marks, to test the steps that follow delineation."""
    sinus = np.full(len(beats), "sinus")
    stretches = [RhythmStretch(0, ecg.duration_s, "sinus")]
    waves, certainty = AllPWaves(*np.empty((6, 0))), np.ones(len(beats))
    families = Families(np.full(len(beats), NO_FAMILY), np.empty((0, len(ecg.leads), 0)))
    reading = Reading(beats, sinus, sinus, waves, stretches, families, certainty, [])
    monkeypatch.setattr("pwavedb.analysis.pipeline.read_rhythm", lambda *_: (reading, None))
    return analyze_recording(ecg, **options)
