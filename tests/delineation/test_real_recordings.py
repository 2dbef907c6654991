"""Accuracy on real recordings: the benchmark on a subset, and what no annotation covers."""

import shutil

import accuracy
import numpy as np
import pytest
import wfdb
from accuracy_study import BY_BEAT, BY_LEAD
from scipy.ndimage import median_filter

from pwavedb import Study
from pwavedb.analysis.signal.ecg import Ecg
from support.plain_ecg import beats_of

pytestmark = pytest.mark.slow
# Every nth record in the order of their names, so that nobody has picked them. QTDB comes whole:
# its errors go by the record, and in a few records one would cost ten points.
EVERY = {"ludb": 4, "qtdb": 1, "mitdb": 6}


def read(path, channels=None):
    record = wfdb.rdrecord(str(path), channels=channels)
    return Ecg(record.p_signal.T, float(record.fs), tuple(record.sig_name))


@pytest.mark.full
def test_a_subset_meets_every_target_with_held_out_weights(shared, tmp_path, capsys):
    for name, step in EVERY.items():
        (tmp_path / name).mkdir()
        for header in sorted((shared / "data" / name).glob("*.hea"))[::step]:
            for file in header.parent.glob(f"{header.stem}.*"):
                shutil.copy(file, tmp_path / name)
    status = accuracy.main([str(tmp_path), str(shared / "tools" / "score_ecg.py")])
    printed = capsys.readouterr().out
    assert status == 0, printed
    assert printed.count("% P in AF") == 2
    assert printed.count("pwavedb, held out") == 4


@pytest.mark.full
@pytest.mark.parametrize("name", ["ludb", "qtdb", "mitdb"])
def test_the_released_weights_meet_every_target(shared, tmp_path, name):
    folder, marks = shared / "data" / name, tmp_path / "marks.csv"
    study = Study(tmp_path / "study.duckdb")
    study.ingest_recordings(sorted(folder.glob("*.hea")))
    study.analyze(jobs=1)
    study.sql(BY_LEAD if name == "ludb" else BY_BEAT).write_csv(marks)
    figures = accuracy.scored(name, folder, shared / "tools" / "score_ecg.py", marks)
    assert accuracy.report(name, {"as released": figures}) == []


def test_the_benchmark_names_a_missed_target(capsys):
    missed = accuracy.report(
        "qtdb", {"pwavedb": {"P F1": 95.9, "onset SD": 22, "offset SD": np.nan}}
    )
    assert missed == ["qtdb, P F1: 95.90", "qtdb, offset SD: nan"]


def test_real_af_gets_no_p_waves(shared):
    beats = beats_of(read(shared / "data/intracardiac/iaf1_afw", [0, 1, 2]))
    assert len(beats) > 100
    assert np.isfinite(beats.p_onset_s).mean() <= 0.03


def test_af_that_comes_and_goes_follows_the_cardiologists_rhythm_labels(shared):
    path = shared / "data/mitdb/201"
    beats, labels = beats_of(read(path)), wfdb.rdann(str(path), "atr")
    symbols, times_s = np.array(labels.symbol), labels.sample / labels.fs
    rhythms = np.array([note.rstrip("\0") for note in labels.aux_note])[symbols == "+"]
    normal_s = times_s[symbols == "N"]
    rhythm = rhythms[np.searchsorted(times_s[symbols == "+"], normal_s) - 1]
    has_p = np.isfinite(beats.p_onset_s[abs(beats.r_s[:, None] - normal_s).argmin(axis=0)])
    assert has_p[rhythm == "(AFIB"].mean() <= 0.03
    assert has_p[rhythm == "(N"].mean() >= 0.9


def test_ventricular_beats_are_ectopic_and_normal_ones_sinus(shared):
    path = shared / "data/mitdb/233"
    beats, labels = beats_of(read(path)), wfdb.rdann(str(path), "atr")
    kinds = beats.kind[abs(beats.r_s[:, None] - labels.sample / labels.fs).argmin(axis=0)]
    symbols = np.array(labels.symbol)
    assert np.mean(kinds[symbols == "V"] == "ectopic") > 0.98
    assert np.mean(kinds[symbols == "N"] == "sinus") > 0.95


def test_a_real_exercise_test_loses_no_beat_and_puts_no_p_on_the_t_wave(shared):
    beats = beats_of(read(shared / "data/qtdb/sel310"))
    rr_s = np.diff(beats.r_s)
    assert 60 / np.median(np.sort(rr_s)[:50]) == pytest.approx(183, abs=8)
    # A missed beat would double an interval, and a false one would halve it or worse.
    shares = rr_s / median_filter(rr_s, 9)
    assert 0.55 < shares.min() < shares.max() < 1.6
    # At 183 bpm the T wave peaks some 150 ms after R, and so 180 ms before the next.
    assert not (beats.p_peak_s[1:] - beats.r_s[:-1] < 0.2).any()
    assert np.isnan(beats.p_peak_s[1:][rr_s < 60 / 165]).all()
    assert np.isfinite(beats.p_peak_s[-100:]).mean() > 0.9
