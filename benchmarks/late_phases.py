"""How well late phases of the P wave are measured, and advanced interatrial block is named.

PYTHONPATH=tests python benchmarks/late_phases.py ../shared/data

Exits with 1 if under 90 % of a simulated form are within 10 ms, or of the advanced blocks named.
"""

import sys
from itertools import chain
from pathlib import Path

import numpy as np
import polars as pl
import wfdb

from pwavedb import measure
from pwavedb.analysis.arrays import median
from pwavedb.analysis.features.clinical import INFERIOR_LEADS
from pwavedb.analysis.features.panel import LEVELS
from pwavedb.analysis.signal.ecg import STANDARD_LEADS, Ecg
from support.late_phases import FORMS, simulate_late_phase, with_lobes

SIZES_MV = (0.04, 0.04, 0.055, 0.08)
EACH_FORM = 60
LEAST_SHARE = 0.9
# The lead in which each form is largest.
SHOWN_IN = {"negative": "II", "notched": "I", "flat": "II", "chest": "V1", "none": "II"}


def measured(ecg):
    found = measure(ecg.samples, ecg.fs_hz, ecg.leads)
    return dict(found.features.filter(lead="all").select("feature", "value").rows()), found


def starts_upright(found):
    """A P wave that starts flat or negative in an inferior lead cannot become advanced block."""
    shapes = found.features.filter(pl.col("lead").is_in(INFERIOR_LEADS), feature="p_morphology")
    upright = [LEVELS.index("positive"), LEVELS.index("positive-negative")]
    return shapes["value"].is_in(list(map(float, upright))).sum() == len(INFERIOR_LEADS)


def simulated(rng):
    """Yield the source, the form, the ECG, its true P duration, and whether P starts upright."""
    for form in (*FORMS, "none"):
        for _ in range(EACH_FORM):
            main_ms, height_mv = rng.uniform(90, 110), rng.uniform(0.09, 0.2)
            added_ms = rng.uniform(30, 55)
            ecg = simulate_late_phase(
                "negative" if form == "none" else form,
                0 if form == "none" else rng.choice(SIZES_MV),
                main_ms=main_ms,
                duration_ms=main_ms + added_ms,
                length_ms=added_ms + rng.uniform(0, 20) + 15 * (form == "flat"),
                segment_ms=rng.uniform(20, 80),
                power=rng.choice([1, 2]),
                height_mv=height_mv,
                repolarisation_mv=height_mv * rng.choice([0, 0.15, 0.3]),
                white_uv=rng.choice([3, 10, 20]),
                seed=rng.integers(2**31),
            )
            yield "simulated", form, ecg, main_ms + added_ms * (form != "none"), True


def grafted(rng, folder):
    """The same for real ECGs with room for a late phase. Only the onset is pwavedb's own."""
    for header in sorted(folder.glob("*.hea")):
        record = wfdb.rdrecord(str(header.with_suffix("")))
        ecg = Ecg(record.p_signal.T, record.fs, STANDARD_LEADS)
        overall, found = measured(ecg)
        duration_ms, segment_ms = overall["p_duration"], overall["pr_segment"]
        if segment_ms is None or segment_ms < 50:
            continue
        qrs_onsets_s = found.beats["qrs_onset_s"].drop_nulls().to_numpy()
        for form in ("negative", "notched", "chest"):
            added_ms = rng.uniform(30, min(55, segment_ms - 18))
            ends_s = qrs_onsets_s - (segment_ms - added_ms) / 1000
            sizes_mv = rng.choice(SIZES_MV) * FORMS[form]
            length_ms, power = added_ms + rng.uniform(5, 20), rng.choice([1, 2])
            changed = with_lobes(ecg, ends_s, length_ms, sizes_mv, power)
            yield folder.name, form, changed, duration_ms + added_ms, starts_upright(found)


def scored(source, form, ecg, true_ms, upright):
    overall, found = measured(ecg)
    marks = found.marks.filter(lead=SHOWN_IN[form])
    beats = found.beats.select("beat", "qrs_onset_s").join(marks, on="beat")
    segment_ms = 1000 * (beats["qrs_onset_s"] - beats["p_offset_s"]).to_numpy()
    marked_ms = (overall["pr_interval"] or np.nan) - median(segment_ms)
    return {
        "source": source,
        "form": form,
        "error_ms": (overall["p_duration"] or np.nan) - true_ms,
        "mark_error_ms": marked_ms - true_ms,
        "advanced": form == "negative" and upright and bool(true_ms >= 120),
        "named": overall["advanced_interatrial_block"] == 1,
    }


def main(data):
    rng = np.random.default_rng(28)
    cases = chain(simulated(rng), grafted(rng, data / "ptbxl"), grafted(rng, data / "chapman"))
    rows = pl.DataFrame([scored(*case) for case in cases]).fill_nan(None)
    table = rows.group_by("source", "form", maintain_order=True).agg(
        ecgs=pl.len(),
        given=pl.count("error_ms"),
        within_10_ms=(pl.col("error_ms").abs() <= 10).sum(),
        median_error_ms=pl.median("error_ms"),
        mark_within_10_ms=(pl.col("mark_error_ms").abs() <= 10).sum(),
        named=pl.sum("named"),
        advanced=pl.sum("advanced"),
        advanced_and_named=(pl.col("advanced") & pl.col("named")).sum(),
    )
    with pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_width_chars=200, float_precision=1):
        print(table)
    imprecise = (pl.col("source") == "simulated") & (
        pl.col("within_10_ms") < LEAST_SHARE * pl.col("ecgs")
    )
    unnamed = pl.col("advanced_and_named") < LEAST_SHARE * pl.col("advanced")
    return int(not table.filter(imprecise | unnamed).is_empty())


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
