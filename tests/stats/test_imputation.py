"""Multiple imputation: against R's mice (reference/mice.R), against known truth, and its limits."""

from dataclasses import replace
from html import unescape
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from pwavedb import Study
from pwavedb.analysis.statistics import models
from pwavedb.analysis.statistics.design import Predictor
from pwavedb.analysis.statistics.imputation import impute
from pwavedb.analysis.statistics.models import Imputing, fit_model
from pwavedb.analysis.statistics.outcomes import TimeToEvent
from pwavedb.platform.errors import UsageError
from support.cohorts import build_study, paper_like
from support.files import invoke
from support.incomplete import EFFECTS, incomplete_cohort

FOLDER = Path(__file__).with_name("reference")
R = dict(pl.read_csv(FOLDER / "mice_values.csv").rows())
OUTCOMES = {"logit": ("died", "1"), "linear": ("size",), "survival": ("months", "died", "1")}
EFFECT = {"logit": "odds_ratio", "linear": "slope", "survival": "hazard_ratio"}
ADJUSTED = {"features": "x", "adjust": ["weight", "diabetes", "site"], "reference": "site=north"}
PATIENTS = 160


def from_r(name, rows=1):
    return np.array(R[name].split(), float).reshape(rows, -1)


def per_unit(table, kind):
    """Rows of the terms' coefficients and their limits."""
    found = table[EFFECT[kind], "ci_low", "ci_high"].to_numpy().T
    return (found if kind == "linear" else np.log(found)) / table["sd"].fill_null(1).to_numpy()


@pytest.fixture(scope="module")
def of_mice(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("mice") / "study.duckdb")
    study.ingest_covariates(FOLDER / "mice_cohort.csv")
    return study


@pytest.fixture
def imputed_by_mice(of_mice, monkeypatch):
    def filled(predictor, number):
        values = predictor.values.copy()
        if (gaps := np.isnan(values)).any():
            values[gaps] = from_r(predictor.name, 5)[number] - bool(predictor.levels)
        return replace(predictor, values=values)

    def theirs(predictors, _known, count):
        return [[filled(each, number) for each in predictors] for number in range(count)]

    monkeypatch.setattr(models, "impute", theirs)
    return of_mice


@pytest.fixture(scope="module")
def gappy(tmp_path_factory):
    """The first 10 lack the outcome, the next 10 P waves, and then 30 their age."""
    covariates, features = paper_like(PATIENTS, leads=("II",))
    covariates = {name: values.tolist() for name, values in covariates.items()}
    random = np.random.default_rng(1)
    covariates["size"] = [None] * 10 + random.normal(40, 5, PATIENTS - 10).tolist()
    covariates["af_type"][:10], covariates["age"][20:50] = [None] * 10, [None] * 30
    covariates["site"][40:60] = [None] * 20
    covariates["oldest"] = [*range(20, 80), ">89", "90+", "999", None, *[70] * (PATIENTS - 64)]
    covariates["smoker"] = [True if place % 2 else None for place in range(PATIENTS)]
    covariates["rare"] = [*random.normal(size=35).tolist(), *[None] * (PATIENTS - 35)]
    for values in features.values():
        values[10:20] = np.nan
    path = tmp_path_factory.mktemp("gappy") / "study.duckdb"
    return Study(build_study(path, covariates, features).path)


def linear(study, **options):
    return study.linear("size", **{"features": "p_duration", "impute": 3} | options)


@pytest.mark.parametrize("kind", [pytest.param("logit", marks=pytest.mark.full), "survival"])
def test_the_same_imputations_are_pooled_exactly_as_by_mice(imputed_by_mice, kind):
    table = getattr(imputed_by_mice, kind)(*OUTCOMES[kind], **ADJUSTED, impute=5, terms=True).table
    found = [*per_unit(table, kind), table["p"], table["missing_share"]]
    assert_allclose(found, from_r(kind, 5), rtol=1e-4, atol=1e-6)


@pytest.mark.full
def test_hc3_errors_and_joint_tests_are_pooled_as_in_r(imputed_by_mice):
    study, options = imputed_by_mice, ADJUSTED | {"impute": 5}
    slopes = per_unit(study.linear("size", **options).table, "linear")
    assert_allclose(slopes.T, from_r("linear"), rtol=1e-6)
    added = study.roc("died", "1", **options).table
    assert_allclose(added["p_likelihood_ratio"], from_r("likelihood")[0], rtol=1e-5)
    options |= {"features": "site", "adjust": ["x", "weight", "diabetes"]}
    # R takes the sample to be infinite here.
    overall = study.logit("died", "1", **options).table["p_overall"][0]
    assert overall == pytest.approx(from_r("wald").item(), abs=5e-4)


def test_a_time_to_event_predicts_by_its_event_and_its_nelson_aalen_hazard():
    happened = np.array([1.0, 0, 1, 1, 0])
    outcome = TimeToEvent(np.array([3.0, 1, 2, 2, 3]), happened)
    assert_allclose(outcome.predictors, [happened, [2 / 4 + 1 / 2, 0, 2 / 4, 2 / 4, 2 / 4 + 1 / 2]])


@pytest.mark.full
@pytest.mark.parametrize("kind", OUTCOMES)
def test_estimates_lie_within_monte_carlo_error_of_those_of_mice(of_mice, kind):
    table = getattr(of_mice, kind)(*OUTCOMES[kind], **ADJUSTED, impute=100, terms=True).table
    estimate, low, high = per_unit(table, kind)
    expected, errors, between = from_r(f"{kind} many", 3)
    assert_allclose((estimate - expected) / np.sqrt(2 * between / 100), 0, atol=3)
    assert_allclose((high - low) / (2 * 1.97), errors, rtol=0.1)


@pytest.mark.full
@pytest.mark.parametrize("kind", OUTCOMES)
def test_it_removes_the_complete_cases_bias_and_a_null_stays_null(kind):
    outcome, predictors = incomplete_cohort(kind, 5000, seed=0)
    feature, *others = predictors.values()
    model = fit_model(outcome, feature, others, all_terms=True, imputing=Imputing(3))
    found = {each.term.words: each for each in (*model.estimates, *model.adjuster_estimates)}
    for term in ("feature", "idle"):
        for own, covers in ((found[term], True), (found[term].complete, False)):
            truth = EFFECTS[term] * own.term.sd
            assert (own.inference.low < truth < own.inference.high) == covers


def test_each_kind_of_value_stays_of_its_kind_and_follows_its_predictors():
    """The middle level goes with high values, which no line through the codes could give."""
    random = np.random.default_rng(0)
    x = random.normal(size=900)
    truths = np.exp(x).round(1), (x > 0) * 1.0, np.select([x > 0.5, x < -0.5], [1.0, 0.0], 2)
    gaps = random.random((3, 900)) < 0.2
    kinds = zip(truths, gaps, [(), ("no", "yes"), ("a", "b", "c")], strict=True)
    given = [Predictor("", np.where(own, np.nan, truth), levels) for truth, own, levels in kinds]
    for found, truth, own in zip(next(impute(given, [x], 1)), truths, gaps, strict=True):
        assert (found.values[~own] == truth[~own]).all()
        assert set(found.values) == set(truth[~own])
        assert np.isclose(found.values, truth, rtol=0.2, atol=0.2)[own].mean() > 0.8


def test_donors_that_tie_give_the_variance_of_the_known_values_mean():
    random = np.random.default_rng(0)
    values = np.append(random.normal(size=200), np.full(200, np.nan))
    means = [own.values.mean() for (own,) in impute([Predictor("", values)], [], 400)]
    # Rubin's total variance should be that of 200 values: half of it lies between imputations.
    assert np.var(means) == pytest.approx(np.nanvar(values) / 400, rel=0.2)


def test_the_numbers_do_not_depend_on_what_else_is_asked(gappy):
    alone = linear(gappy, adjust=["age", "site"]).table
    others = {"features": ["rr_rmssd", "p_duration"], "adjust": ["site", "age"]}
    others |= {"labels": "age=Years", "order": "site=west", "reference": "site=north"}
    among = linear(gappy, **others).table.tail(1)
    assert_allclose(among["slope", "ci_low", "p"], alone["slope", "ci_low", "p"], rtol=1e-9)


def test_the_complete_cases_stand_beside_it_with_what_was_imputed(gappy):
    found, plain = (linear(gappy, adjust=["age", "site"], impute=count) for count in (3, None))
    columns = ["n", "slope", "ci_low", "ci_high", "p", "sd"]
    assert (
        found.table[[f"complete_{name}" for name in columns]].rows() == plain.table[columns].rows()
    )
    assert found.table["n", "imputed", "complete_n", "dropped"].row(0) == (140, 40, 100, 20)
    assert found.further[0].table["variable", "imputed"].rows() == [("age", 30), ("site", 20)]
    assert "imputed" not in plain.table.columns
    assert "complete cases" in str(found.specification(found.shown()[0]))


def test_with_nothing_to_impute_the_result_is_that_of_complete_cases(gappy):
    found, plain = (linear(gappy, adjust="sex", impute=count) for count in (3, None))
    assert found.table[plain.table.columns].equals(plain.table)
    assert "Rubin" not in " ".join(found.methods)


@pytest.mark.parametrize(
    ("options", "used"),
    [
        ({"features": "age"}, 150),
        ({"features": "age", "spline": True}, 120),
        ({"features": "age", "adjust": "p_duration"}, 140),
        ({"features": "sex", "adjust": "oldest"}, 148),
        ({"features": "sex", "adjust": "smoker"}, 75),
        ({"adjust": "age", "interaction": "site", "terms": True}, 120),
    ],
)
def test_only_a_value_that_nobody_wrote_down_is_imputed(gappy, options, used):
    assert linear(gappy, **options).table["n"].max() == used


@pytest.mark.full
@pytest.mark.parametrize(
    ("formula", "imputed"),
    [
        ("age / 10", 30),
        ("p_duration / age", 0),
        ("nullif(diabetes::INT + (sex = 'F')::INT, 2)", 0),
    ],
)
def test_a_derived_value_is_imputed_only_for_want_of_a_covariate(gappy, formula, imputed):
    table = linear(gappy, features="sex", adjust="own", derived={"own": formula}).table
    assert table["imputed"][0] == imputed
    assert table["complete_n"][0] < 150


def test_too_few_known_values_leave_only_the_complete_cases(gappy):
    row = linear(gappy, adjust="rare").table.row(0, named=True)
    assert (row["slope"], row["complete_n"]) == (None, 15)
    assert row["complete_slope"] is not None
    assert "too few known values (15) to impute rare" in row["note"]


@pytest.mark.parametrize("count", [0, 1, -5, 2.5, 201, True])
def test_a_senseless_number_of_imputations_is_refused(gappy, count):
    with pytest.raises(UsageError, match="from 2 to 200"):
        linear(gappy, impute=count)


@pytest.mark.full
@pytest.mark.parametrize("form", [{"tertiles": True}, {"spline": True}, {"interaction": "sex"}])
def test_every_form_of_a_feature_has_its_complete_cases(gappy, form):
    found, plain = (linear(gappy, adjust="age", impute=count, **form) for count in (3, None))
    assert found.table["complete_slope"].to_list() == plain.table["slope"].to_list()
    assert found.table["slope"].count() == found.table["p_overall"].count() == plain.table.height


@pytest.mark.full
def test_command_and_report_say_how_much_was_imputed(gappy, tmp_path):
    options = "--outcome af_type --event persistent --feature p_duration --adjust age --impute 3"
    for name in ("logit", "roc"):
        printed = invoke("stats", name, *options.split(), "--db", gappy.path).output
        assert "30 of 140 (21.4 %)" in printed
    found = gappy.logit("af_type", "persistent", features="p_duration", adjust="age", impute=3)
    text = unescape(gappy.report(tmp_path / "report.html", results=[found]).read_text())
    for words in ("Complete cases", "What was imputed", "Rubin's rules", "Barnard J"):
        assert words in text
    assert "not imputed" not in text
