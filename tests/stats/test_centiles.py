"""Centiles by age: against R's quantreg (reference/quantreg.R), known truth, and their refusals."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.stats import binom, kstest

from pwavedb import Study
from pwavedb.analysis.statistics.centiles import fit_centiles, patients_needed
from pwavedb.platform.errors import PwavedbError, UsageError
from support.ageing import ageing_cohort, true_centile
from support.cohorts import build_study
from support.files import invoke

FOLDER = Path(__file__).with_name("reference")
AGES = np.arange(20.0, 86)
VALUES, OWN_AGES = ageing_cohort("normal", 0, 260)
MALE, ILL = np.arange(260) % 2 == 1, np.arange(260) >= 240
OPTIONS = {"features": "p_duration", "by": "sex", "fit_on": "ill=no"}


@pytest.fixture(scope="module")
def skewed():
    return fit_centiles(*ageing_cohort("skewed", 0, 2000))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Men's P waves are 30 ms longer, and those of the ill 60. The last one is 110 years old."""
    durations = VALUES + 30 * MALE + 60 * ILL
    durations[-2] = np.nan
    covariates = {"age": [*OWN_AGES[:-1], 110.0], "sex": np.where(MALE, "M", "F"), "ill": ILL}
    features = {("p_duration", "all"): durations, ("interatrial_block", "all"): MALE}
    path = tmp_path_factory.mktemp("centiles") / "study.duckdb"
    covariates |= {"age": np.array(covariates["age"]), "alike": [50] * 260}
    return Study(build_study(path, covariates, features).path)


@pytest.fixture(scope="module")
def found(study):
    return study.centiles("age", **OPTIONS)


def test_the_curves_are_those_of_quantreg():
    cohort = pl.read_csv(FOLDER / "simulated.csv")
    fitted = fit_centiles(*cohort["size", "age"].to_numpy().T)
    expected = pl.read_csv(FOLDER / "quantreg_values.csv")
    own = [fitted.curve(c, np.array([age]))[0, 0] for age, c in expected["age", "centile"].rows()]
    given = ~np.isnan(own)
    assert given.sum() > 30
    np.testing.assert_allclose(np.array(own)[given], expected["value"].filter(given), atol=0.005)


def test_skewed_centiles_are_near_the_truth_and_never_cross(skewed):
    centiles = [1, 2.5, 3, 10, 49, 50, 90, 97, 97.5, 99]
    curves = np.array([skewed.curve(centile, AGES) for centile in centiles])
    truth = np.array([true_centile("skewed", centile, AGES) for centile in centiles])
    given = ~np.isnan(curves[:, 0])
    assert given.mean() > 0.7
    assert ((curves[:, 1] <= truth) & (truth <= curves[:, 2]))[given].mean() > 0.85
    assert not (np.diff(curves[:, 0], axis=0) < 0).any()
    assert not (np.diff(curves[:, [1, 0, 2]], axis=1) <= 0).any()


def test_new_patients_centiles_are_uniform(skewed):
    centiles = skewed.of(*ageing_cohort("skewed", 1, 500))[0]
    assert np.isnan(centiles).sum() < 10
    assert kstest(centiles[~np.isnan(centiles)] / 100, "uniform").pvalue > 0.01


def test_a_patient_on_a_curve_has_its_centile(skewed):
    ages = np.array([40.0, 60.0])
    assert skewed.of(skewed.curve(90, ages)[0], ages)[0] == pytest.approx(90, abs=0.01)


@pytest.mark.parametrize("centile", [1, 2.5, 10, 95])
def test_a_centile_needs_so_many_that_one_lies_beyond_it(centile):
    tail, count = min(centile, 100 - centile) / 100, patients_needed(centile)
    assert binom.cdf(0, count, tail) <= 0.025 < binom.cdf(0, count - 1, tail)


def test_no_centile_is_given_beyond_the_ages_or_in_a_gap_and_a_mistyped_age_takes_no_part():
    random = np.random.default_rng(0)
    ages = np.concatenate([random.uniform(20, 35, 60), random.uniform(65, 80, 60), [650] * 4])
    fitted = fit_centiles(random.normal(size=124), ages)
    asked = np.array([19, 27, 40, 50, 72, 81, 650, 1e300])
    assert asked[~np.isnan(fitted.curve(50, asked)[0])].tolist() == [27, 72]
    assert asked[~np.isnan(fitted.of(np.zeros(8), asked)[0])].tolist() == [27, 72]


@pytest.mark.full
def test_a_value_that_most_share_has_the_middle_of_their_centiles_and_no_curve_is_below_it():
    random = np.random.default_rng(0)
    burdens = np.where(random.random(600) < 0.6, 0, random.exponential(size=600))
    fitted = fit_centiles(burdens, random.uniform(20, 85, 600))
    assert np.nanmin(fitted.curve(10, AGES)) == 0
    assert fitted.of(np.zeros(1), np.array([50.0]))[0, 0] == pytest.approx(30, abs=6)


def test_each_sex_has_its_own_centiles_of_the_reference_patients(found):
    rows = found.table.filter(age=50, centile=50)
    assert rows["group", "n"].rows() == [("F", 120), ("M", 120)]
    truth = true_centile("normal", 50, 50) + np.array([0, 30])
    assert ((rows["ci_low"].to_numpy() < truth) & (truth < rows["ci_high"].to_numpy())).all()
    rare = found.table.filter(age=50, centile=97.5)
    assert rare["value"].count() == 0
    assert "takes 146" in rare["note"][0]


def test_everyone_has_a_centile_or_a_reason(found):
    patients = found.patients.sort("patient_id")
    assert patients["reference"].to_list() == (~ILL).tolist()
    assert patients["centile"].filter(ILL).min() > 95
    assert patients["note"][-2:].to_list() == ["no value", "too few patients of about this age"]
    assert (patients["centile"].is_null() == patients["note"].is_not_null()).all()


@pytest.mark.parametrize(
    ("options", "error", "said"),
    [
        pytest.param(
            {"centiles": [99]}, PwavedbError, "the 99th centile takes 368", marks=pytest.mark.full
        ),
        ({"where": "ill=yes"}, PwavedbError, "19 patients are fewer than 30"),
        ({"fit_on": "age>200"}, PwavedbError, "0 patients are fewer than 30"),
        ({"age": "alike"}, PwavedbError, "the ages hardly differ"),
        ({"age": "sex"}, PwavedbError, "an age is a number"),
        ({"features": "interatrial_block"}, PwavedbError, "need a number"),
        ({"centiles": [0.025]}, UsageError, "from 0.5 to 99.5"),
        ({"centiles": ["nan"]}, UsageError, "is no centile"),
        ({"at": ["old"]}, UsageError, "is no age"),
    ],
)
def test_what_cannot_be_given_is_refused(study, options, error, said):
    with pytest.raises(error, match=said):
        study.centiles(**{"age": "age", "features": "p_duration"} | options)


@pytest.mark.full
def test_patients_centiles_are_exported_and_never_in_a_report(study, found, tmp_path):
    words = "centiles --age age --by sex --feature p_duration --fit-on ill=no --show patients"
    printed = invoke("stats", *words.split(), "--format", "csv", "--db", study.path).stdout
    exported = pl.read_csv(printed.encode())
    assert exported["patient_id", "centile"].equals(found.patients["patient_id", "centile"])
    text = study.report(tmp_path / "report.html", results=[found]).read_text()
    assert "Zhou KQ" in text
    assert "P00001" not in text
