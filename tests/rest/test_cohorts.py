"""Whole cohorts, from signals through the pipeline to the statistics."""

import numpy as np
import polars as pl
import pytest

from pwavedb.analysis.simulation.af_cohort import af_cohort_covariates, simulate_af_patient
from pwavedb.analysis.simulation.resting import Noise, Rhythm, Waves, simulate_rest
from pwavedb.platform.study import Study
from support.files import write_wfdb
from support.resting import measure

pytestmark = pytest.mark.slow
LEADS = ("I", "II", "V1")


@pytest.mark.full
def test_groups_that_differ_only_in_noise_are_significant_unadjusted_and_not_once_adjusted(
    tmp_path,
):
    rng = np.random.default_rng(0)
    lines = ["patient_id,ward"]
    for index in range(100):
        ward = "noisy" if index % 2 else "quiet"
        ecg = simulate_rest(
            duration_s=25,
            fs_hz=250,
            leads=LEADS,
            rhythm=Rhythm(rng.normal(65, 5)),
            waves=Waves(p_amplitude_mv=rng.normal(0.13, 0.015), p_variability=rng.uniform(0, 0.06)),
            noise=Noise(white_uv=(16 if ward == "noisy" else 11) * rng.lognormal(0, 0.3)),
            seed=index,
        ).ecg
        write_wfdb(tmp_path / "ecg", f"p{index}", ecg.samples, ecg.fs_hz, LEADS)
        lines.append(f"p{index},{ward}")
    (tmp_path / "wards.csv").write_text("\n".join(lines))
    study = Study(tmp_path / "study.duckdb")
    study.ingest_recordings(tmp_path / "ecg")
    study.ingest_covariates(tmp_path / "wards.csv")
    study.analyze(jobs=1)

    features = [f"{feature}_{lead}" for feature in ("ed", "si") for lead in LEADS]
    unadjusted = study.logit("ward", "noisy", features=features, unadjusted=True).table
    adjusted = study.logit("ward", "noisy", features=features).table
    assert adjusted["n"].to_list() == [100] * 6
    assert unadjusted["p"].max() < 0.001
    assert adjusted["p"].min() > 0.05


def test_the_simulated_cohort_has_the_papers_table_1():
    covariates = af_cohort_covariates(seed=3)
    assert covariates["patient_id"].n_unique() == 159
    table = covariates.group_by("af_type").agg(
        pl.len(),
        (pl.col("sex") == "male").sum(),
        (
            pl.col("heart_failure", "hypertension", "diabetes", "antiarrhythmic_drugs") == "yes"
        ).sum(),
        pl.col("age", "la_volume_ml", "af_known_months", "bmi").median(),
        iqr=pl.col("ra_volume_ml").quantile(0.75) - pl.col("ra_volume_ml").quantile(0.25),
    )
    paroxysmal, persistent = (row[1:] for row in table.sort("af_type").rows())
    assert (paroxysmal[:6], persistent[:6]) == ((119, 73, 6, 56, 9, 65), (40, 28, 8, 24, 4, 23))
    assert paroxysmal[6:] == pytest.approx((63.7, 80, 54, 26.6, 21), rel=0.07)
    assert persistent[6:] == pytest.approx((65.4, 99, 60, 27.8, 33), rel=0.07)


@pytest.mark.full
def test_the_simulated_cohort_has_p_waves_near_the_papers_table_2():
    persistent = (af_cohort_covariates()["af_type"] == "persistent").to_numpy()
    chosen = [np.flatnonzero(~persistent)[:40], np.flatnonzero(persistent)]
    groups = [[measure(simulate_af_patient(i, duration_s=20)) for i in part] for part in chosen]
    table_2 = {
        "ed_II": ((0.261, 0.303), 0.06),
        "ed_A2": ((0.361, 0.476), 0.08),
        "si_II": ((0.970, 0.959), 0.015),
        "spatial_similarity": ((95.35, 94.44), 1.2),
    }
    for name, (expected, tolerance) in table_2.items():
        found = [np.median([patient[name] for patient in group]) for group in groups]
        assert found == pytest.approx(expected, abs=tolerance), name
        assert (found[1] > found[0]) == (expected[1] > expected[0]), name


def test_a_simulated_patient_hangs_on_index_and_seed_alone():
    first = simulate_af_patient(7, 1, 5)
    assert first.leads[12:] == ("A1", "A2", "A3")
    np.testing.assert_array_equal(first.samples, simulate_af_patient(7, 1, 5).samples)
    assert not np.array_equal(first.samples, simulate_af_patient(7, 2, 5).samples)
