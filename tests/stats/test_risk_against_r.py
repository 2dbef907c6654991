"""Risk models and their validation against reference/risk.R: rms, survival and cmprsk."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

from pwavedb import Study
from pwavedb.analysis.statistics.design import Predictor
from pwavedb.analysis.statistics.risk_models import Recipe, derive
from pwavedb.analysis.statistics.survival import incidence
from pwavedb.analysis.statistics.validation import Course

FOLDER = Path(__file__).with_name("reference")
R = dict(pl.read_csv(FOLDER / "risk.csv").rows())
TIMED = {"time": "months", "horizon": 12}
LIMITS = ("value", "ci_low", "ci_high")


def assert_as_r(name, *found, atol=1e-7):
    values = np.concatenate([np.ravel(np.array(each, dtype=float)) for each in found])
    np.testing.assert_allclose(values, np.array(R[name].split(), float), rtol=1e-5, atol=atol)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("r") / "study.duckdb")
    for name in ("simulated", "elsewhere"):
        study.ingest_covariates(FOLDER / f"{name}.csv", cohort=name)
    return study


def fit(study, predictors=("x", "age", "arm"), **options):
    options = {"cohort": "simulated", "bootstraps": 20} | options
    return study.risk("status", "af", predictors, **options)


def measures(study, models, *columns):
    table = study.validate(models, cohort="elsewhere").table
    return {row["measure"]: [row[name] for name in columns] for row in table.to_dicts()}


@pytest.fixture(scope="module")
def logistic(study):
    return fit(study, splines="x")


@pytest.fixture(scope="module")
def cox(study):
    return fit(study, splines="x", **TIMED)


def test_a_logistic_model_with_a_spline_is_that_of_lrm(logistic):
    table, knots = logistic.table, logistic.model.equation.terms[0].knots
    assert table["term"].to_list() == ["intercept", "x", "x'", "x''", "age", "arm", "arm"]
    tests, risks = table[1, ["p_overall", "p_nonlinear"]], logistic.risks["risk"][:5]
    assert_as_r("logistic", table["coefficient"], table["unshrunk_se"][1:], knots, tests, risks)


def test_a_cox_model_and_its_baseline_are_those_of_cph(cox):
    table = cox.table
    whole = table[0, ["centre", "p_overall", "p_nonlinear"]]
    *numbers, proportional = map(float, R["cox"].split())
    found = table["coefficient"], table["unshrunk_se"], whole.row(0), cox.risks["risk"][:5]
    np.testing.assert_allclose(np.concatenate(found), numbers, rtol=1e-5)
    assert f"Test of proportional hazards: p = {proportional:.3f}." in " ".join(cox.notes)


def test_three_and_five_knots_and_fine_grays_model_are_those_of_rcs_and_crr():
    made = pl.read_csv(FOLDER / "simulated.csv")
    x, age = (Predictor(name, made[name].to_numpy().astype(float)) for name in ("x", "age"))
    status = made["status"].replace_strict({"well": 0.0, "af": 1.0, "died": 2.0}).to_numpy()
    months = made["months"].to_numpy().astype(float)
    for name, knots in (("three knots", 3), ("five knots", 5)):
        found = derive([[x]], Course(status % 2, months, 12), Recipe({"x": knots}))
        assert_as_r(name, found.equation.terms[0].coefficients)
    untied = Course(status, months + np.arange(1, 151) / 1000, 12)
    equation = derive([[x, age]], untied, Recipe({})).equation
    risks = equation.risks(equation.scores([x, age]))[:5]
    assert_as_r("crr", [term.coefficients for term in equation.terms], risks)


@pytest.mark.full
def test_shrinkage_estimates_the_intercept_or_the_baseline_again(study):
    assert_as_r("shrunk logistic", fit(study, splines="x", shrink=True).table["coefficient"])
    table = fit(study, splines="x", shrink=True, **TIMED).table
    assert_as_r("shrunk cox", table["coefficient"], table["baseline_risk"][0])


@pytest.mark.full
@pytest.mark.parametrize(("kind", "more"), [("logistic", {}), ("cox", TIMED)])
def test_optimism_is_that_of_validate_but_for_the_chance_of_resampling(study, kind, more):
    """The standard errors are about 0.002 for C, 0.012 for the slope and 0.001 for Brier."""
    rows = fit(study, bootstraps=300, **more).performance.rows_by_key("measure", named=True)
    [c], [slope], [brier] = rows["c_index"], rows["calibration_slope"], rows["brier"]
    assert_as_r(f"{kind} apparent", c["apparent"], [] if more else brier["apparent"])
    optimism = map(float, R[f"{kind} optimism"].split())
    for own, expected, within in zip((c, slope, brier), optimism, (5e-3, 0.03, 2e-3), strict=False):
        assert own["optimism"] == pytest.approx(expected, abs=within)


def test_the_validation_of_a_logistic_model_is_that_of_val_prob(study, logistic):
    found = measures(study, logistic.model, *LIMITS)
    assert_as_r("val.prob", found["calibration_slope"][0], found["brier"][0])
    names = "c_index", "calibration_slope", "calibration_intercept"
    assert_as_r("logistic validation", *map(found.get, names), found["observed_expected"][0])


def test_the_validation_of_a_cox_model_allows_for_censoring(study, cox):
    found = measures(study, cox.model, *LIMITS)
    with_limits = map(found.get, ("c_index", "calibration_slope", "observed"))
    values = [found[name][0] for name in ("observed_expected", "auc", "brier")]
    assert_as_r("cox validation", *with_limits, values)
    small = fit(study, ["age", "arm"], **TIMED).model
    both = study.validate([small, cox.model], cohort="elsewhere", thresholds=0.5)
    assert_as_r("difference", both.table.filter(measure="c_index")[-1, LIMITS])
    assert_as_r("net benefit", both.net_benefit.filter(model="model 2")["net_benefit"])


@pytest.mark.full
def test_the_cumulative_incidence_of_survival_is_that_of_cuminc_with_survfits_limits(study):
    found = study.survival("months", "status", "af", by="arm", competing="died", cohort="simulated")
    [groups] = found.curves.values()
    assert_as_r("incidence", [incidence(*own).at(20) for _, *own in groups.each()])


@pytest.mark.full
def test_a_competing_event_gives_fine_grays_model_and_the_cumulative_incidence(study):
    gray = fit(study, ["x", "age"], competing="died", **TIMED)
    table = gray.table
    assert_as_r("fine-gray", table["coefficient"], table["unshrunk_se"], gray.risks["risk"][:5])
    found = measures(study, gray.model, *LIMITS)
    first, last = (
        [found[name][0] for name in names]
        for names in (("c_index", "calibration_slope"), ("auc", "brier"))
    )
    assert_as_r("fine-gray validation", first, found["observed"], last)
