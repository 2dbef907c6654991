"""Deriving and freezing a risk model. test_risk_against_r.py holds its numbers against R's."""

import json
import re
import shlex
import shutil

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.metrics import roc_auc_score
from typer.testing import CliRunner

from pwavedb import Study
from pwavedb.analysis.statistics import risk_models
from pwavedb.analysis.statistics.design import Predictor
from pwavedb.analysis.statistics.risk_models import Recipe, correct_for_optimism, derive
from pwavedb.analysis.statistics.validation import SCALES, Course, interval
from pwavedb.cli.main import cli
from pwavedb.platform.errors import PwavedbError, UsageError
from support.cohorts import build_study
from support.prognosis import followed_patients, simulated_course

TIMED = {"time": "years", "horizon": 2}


@pytest.fixture(scope="module")
def known():
    covariates, features = followed_patients(0)
    age, died = covariates["age"], covariates["died"]
    random = np.random.default_rng(1)
    covariates |= {
        "months_old": 12 * age,
        "constant": np.full(len(age), 3.5),
        "giveaway": died + random.uniform(0, 0.5, len(age)),
        "spared": ~died & (age < 60),
        "rare": np.arange(len(age)) < 3,
        "once": (np.arange(len(age)) == died.argmax()) | (~died & (age < 55)),
        "nyha": random.integers(1, 5, len(age)),
        "centre": random.integers(1, 12, len(age)),
        "noise": np.where(died, died.cumsum(), (~died).cumsum()) % 2 + 0.5,
        "weight": np.where(random.random(len(age)) < 0.3, np.nan, random.normal(80, 9, len(age))),
    }
    return covariates, features


@pytest.fixture(scope="module")
def study(tmp_path_factory, known):
    return Study(build_study(tmp_path_factory.mktemp("risk") / "s.duckdb", *known).path)


def fit(study, *predictors, **options):
    return study.risk("died", "yes", predictors, **{"bootstraps": 20} | options)


@pytest.fixture(scope="module")
def saved(study, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.json"
    predictors = "age", "site", "p_duration"
    return fit(study, *predictors, splines="age", shrink=True, save=path, **TIMED), path


def test_the_printed_equation_gives_each_patients_risk_and_is_what_was_saved(saved, known):
    found, path = saved
    [equation] = [each.display for each in found.further if each.name == "equation"]
    *lines, (_, baseline), (title, _) = equation.rows()
    names = {"max": np.maximum, "p_duration": known[1]["p_duration", "all"], **known[0]}

    def worked_out(text):
        text = text.translate(str.maketrans({"−": "-", "×": "*", "³": "**3", "'": "_"}))
        return eval(re.sub(r"\[site = (\w+)]", r"(site == '\1')", text), names)

    for name, formula in reversed(lines):
        names[name.replace("'", "_")] = worked_out(formula)
    risks = 1 - (1 - float(baseline.partition(",")[0])) ** np.exp(names["Score"])
    np.testing.assert_allclose(found.risks["risk"].to_numpy(), risks, rtol=1e-3)
    assert title == "Risk of died by years 2"
    stored = json.loads(path.read_text())["equation"]
    coefficients = [value for term in stored["terms"] for value in term["coefficients"]]
    assert found.table["coefficient"].to_list() == coefficients
    assert found.table["baseline_risk"][0] == stored["baseline_risk"]
    assert stored["terms"][1]["levels"] == ["south", "north", "west"]
    lacking = found.risks.filter(pl.col("risk").is_null())
    assert lacking["note"].to_list() == ["No p_duration."] * 10
    assert "Left out for lack of p_duration (10)" in " ".join(found.notes)


def test_the_file_has_units_settings_and_version_and_nothing_of_one_patient(saved, known):
    text = saved[1].read_text()
    content = json.loads(text)
    assert content["variables"]["p_duration"]["unit"] == "ms"
    [run] = content["measurement"]["runs"]
    assert (run["method_version"], run["settings"]["filters.lowpass_hz"]) == (1, 80)
    assert not re.search(r"P\d{5}", text)
    numbers = {round(float(each), 6) for each in re.findall(r"\d+\.\d+", text)}
    assert not numbers & {*known[0]["years"].round(6), *known[1]["p_duration", "all"].round(6)}
    for name in ("of_covariates", "of_recordings"):
        own = content["derivation"][name]
        assert own["patients"] >= 20
        assert 0 < len(own["sums"]) <= 240 / 20


def test_only_a_model_as_it_was_saved_is_replaced(study, saved, tmp_path):
    ours = saved[1].read_text()
    for name, text in (("a.json", '{"my": "notes"}'), ("b.json", ours.replace("south", "South"))):
        (path := tmp_path / name).write_text(text)
        with pytest.raises(PwavedbError, match="no model as pwavedb saved it"):
            fit(study, "age", save=path)
        assert path.read_text() == text
    with pytest.raises(PwavedbError, match=r"ends in \.json"):
        fit(study, "age", save=study.path)
    path.write_text(ours)
    assert str(fit(study, "age", save=path).model) == path.read_text() != ours


@pytest.mark.parametrize(
    ("predictors", "options", "words"),
    [
        ("age", {"time": "years", "horizon": 730}, "beyond the follow-up: it is reached by 0"),
        ("age", {"time": "years", "horizon": 0.001}, "By the horizon of 0.001 there are 0 events"),
        ("age", {"where": "age<48"}, "too few events"),
        ("age months_old", {}, "months_old follows from the other predictors"),
        ("age constant", {}, "constant is the same in all patients"),
        ("age years", TIMED, "years belongs to the outcome"),
        ("giveaway", {}, r"foretell the outcome \(almost\) perfectly"),
        ("spared", TIMED, "spared = yes cannot be estimated from 0 events"),
        ("rare", {}, "rare = yes cannot be estimated from .* in 3 patients"),
        ("age", {"splines": "site"}, "site has categories"),
        ("age", {"splines": "nyha", "knots": 5}, "too many values of nyha are equal"),
        ("centre", {}, "may be codes"),
        ("age", {"reference": {"site": "west"}}, "site has a reference level but is no predictor"),
        ("noise", {"shrink": True}, "no better than chance"),
    ],
)
def test_what_cannot_be_estimated_is_refused(study, predictors, options, words, tmp_path):
    with pytest.raises(PwavedbError, match=words):
        fit(study, *predictors.split(), save=tmp_path / "m.json", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "options",
    [{"time": "years"}, {"horizon": 2}, {"competing": "x"}, {"knots": 2}, {"bootstraps": 0}],
)
def test_options_that_do_not_go_together_are_wrong_usage(study, options):
    with pytest.raises(UsageError):
        fit(study, "age", **options)


@pytest.mark.full
def test_codes_are_categories_unless_told_and_the_reference_is_the_users(study):
    found = fit(study, "nyha", "site", linear="centre", reference={"site": "west"})
    nyha, site, centre = found.model.equation.terms
    assert (sorted(nyha.levels), site.levels[0], centre.levels) == ([*"1234"], "west", ())


@pytest.mark.full
def test_resamples_that_often_fail_give_no_corrected_performance(study):
    found = fit(study, "age", "once", bootstraps=40)
    assert found.performance["corrected"].count() == 0
    assert "Performance is not corrected" in " ".join(found.notes)


@pytest.mark.full
def test_the_guards_of_every_statistic_hold_for_a_risk_model(study, tmp_path):
    def fitted_after(statement, *predictors):
        own = Study(shutil.copy(study.path, tmp_path / "changed.duckdb"))
        with own.database.write() as connection:
            connection.execute(statement)
        return fit(own, *predictors)

    copy = "UPDATE recordings SET samples_checksum = '1' WHERE recording_id = 2"
    assert fitted_after(copy, "p_duration").table["n"][0] == 228
    # Most of those who died were recorded with another device.
    found = fitted_after(
        "UPDATE recordings SET fs_hz = 250 WHERE recording_id % 3 > 0 AND patient_id IN "
        "(SELECT patient_id FROM covariates WHERE name = 'died' AND value_number = 1)",
        "ed_II",
    )
    assert "Only recordings whose sampling_rate is 500 Hz." in found.cautions
    assert found.risks["risk"].count() == found.table["n"][0] < 210
    assert found.model.measurement.ranges["sampling_rate"] == (455, 550)
    noisy = fitted_after("UPDATE recording_features SET error = 9", "p_duration")
    assert "Low reliability" in " ".join(noisy.notes)
    with pytest.raises(PwavedbError, match="different settings or versions"):
        fitted_after(
            "INSERT INTO runs FROM runs SELECT * REPLACE (2 AS run_id, 2 AS method_version);"
            "UPDATE analyses SET run_id = 2 WHERE recording_id < 50",
            "p_duration",
        )


def test_each_resample_places_the_knots_and_shrinks_again():
    predictors, course = simulated_course(np.random.default_rng(0), 150, "logistic")
    x, y, recipe = predictors[0].values, course.status, Recipe({"x0": 3}, shrink=True)

    def risks(drawn):
        first, middle, last = knots = np.quantile(x[drawn], [0.1, 0.5, 0.9])
        cubes = np.maximum(x[:, None] - knots, 0) ** 3
        bend = cubes @ [last - middle, first - last, middle - first]
        design = np.column_stack([np.ones(len(x)), x, bend])
        found = sm.Logit(y[drawn], design[drawn]).fit(disp=False)
        scores = (1 - 2 / found.llr) * design[:, 1:] @ found.params[1:]
        level = sm.Logit(y[drawn], design[drawn, :1], offset=scores[drawn]).fit(disp=False)
        return expit(scores + level.params)

    random, optimism = np.random.default_rng(7), []
    for drawn in (random.integers(150, size=150) for _ in range(5)):
        own = risks(drawn)
        both = [(roc_auc_score(y[w], own[w]), np.mean((y - own)[w] ** 2)) for w in (drawn, ...)]
        optimism.append(np.subtract(*both))
    equation = derive([predictors[:1]], course, recipe).equation
    found = correct_for_optimism(predictors[:1], [predictors[:1]], course, recipe, equation, 5, 7)
    ours = [found.apparent[k].estimate - found.corrected[k].estimate for k in ("c_index", "brier")]
    np.testing.assert_allclose(ours, np.mean(optimism, axis=0), rtol=1e-4)


def test_rileys_criteria_give_the_sizes_of_his_examples():
    """Those of the package pmsampsize. Its survival example has a rate of 0.065 over 2.07 years."""
    chagas = Course((np.arange(1000) < 174) * 1.0, np.zeros(1000))
    assert risk_models.patients_needed(24, 0.288, chagas) == [623, 662, 221]
    thrombosis = Course((np.arange(100_000) < 13_455) * 1.0, np.ones(100_000), 1.0)
    assert risk_models.patients_needed(30, 0.051, thrombosis)[:2] == [5143, 1039]
    assert risk_models.patients_needed(3, 0.0, chagas) == [None, None, 221]


def test_a_sample_that_is_too_small_is_the_first_thing_said(saved):
    found = saved[0]
    needed = found.sample_size["needed"].max()
    assert needed > 230
    assert f"too small: it has 230 of the {needed:,} patients" in found.cautions[-1]


@pytest.mark.full
@pytest.mark.parametrize("missing", [0, 0.5])
def test_useless_predictors_gain_nothing_after_correction(missing):
    """Also where most of what the model finds in them was put there by the imputation."""
    random, found = np.random.default_rng(0), []
    for seed in range(12):
        course = Course((random.random(200) < 0.4) * 1.0, np.zeros(200))
        values = random.normal(size=(3, 200))
        values[0, random.random(200) < missing] = np.nan
        predictors = [Predictor(str(place), own) for place, own in enumerate(values)]
        imputed = risk_models.completed(predictors, course, 5, seed)
        equation = derive(imputed, course, Recipe({})).equation
        own = correct_for_optimism(predictors, imputed, course, Recipe({}), equation, 15, seed)
        found.append([each["c_index"].estimate for each in (own.apparent, own.corrected)])
    apparent, corrected = np.mean(found, axis=0)
    assert apparent > 0.55
    assert corrected == pytest.approx(0.5, abs=0.035)


@pytest.mark.full
def test_the_intervals_of_a_validation_cover_the_truth():
    """benchmarks/risk.py does so measure by measure, and on far more cohorts."""
    random = np.random.default_rng(0)
    predictors, course = simulated_course(random, 150, "competing")
    equation = derive([predictors], course, Recipe({})).equation
    truth = equation.performance(*simulated_course(random, 50_000, "competing"))
    hits = [
        (found := interval([own], SCALES[name])).low <= truth[name].value <= found.high
        for _ in range(200)
        for name, own in equation.performance(*simulated_course(random, 300, "competing")).items()
    ]
    assert 0.93 <= np.mean(hits) <= 0.97


@pytest.mark.full
def test_imputation_keeps_patients_but_makes_up_no_p_wave_and_no_risk(study, known):
    found = fit(study, "age", "weight", "p_duration", impute=5, **TIMED)
    complete = fit(study, "age", "weight", "p_duration", **TIMED)
    assert (found.table["n"][0], found.model.derivation.imputations) == (230, 5)
    assert found.table["complete_ratio"].to_list() == complete.table["ratio"].to_list()
    assert found.risks["risk"].count() == complete.table["n"][0] < 180
    assert "repeated the imputation and the fit" in " ".join(found.methods)


@pytest.mark.full
def test_the_command_repeats_the_numbers_and_alone_exports_the_risks(study, saved, tmp_path):
    found = saved[0]
    words, before = shlex.split(found.command)[1:], saved[1].read_text()
    printed = CliRunner().invoke(cli, [*words, "--format", "json"])
    assert json.loads(printed.stdout) == found.table.to_dicts()
    assert saved[1].read_text() == before
    corrected = found.further[1].display["Corrected (95 % CI)"][2]
    assert corrected in printed.stderr
    assert "P000" not in printed.output
    printed = CliRunner().invoke(cli, [*words, "--show", "risks", "--format", "csv"])
    assert pl.read_csv(printed.stdout.encode()).equals(found.risks)
    text = study.report(tmp_path / "r.html", results=[found], show_patients=True).read_text()
    assert "Riley RD" in text
    assert "P000" not in text
