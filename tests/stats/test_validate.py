"""What a frozen model may be applied to. test_risk_against_r.py holds the measures against R's."""

import json
import shutil
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

from pwavedb import Study
from pwavedb.platform.errors import PwavedbError, UsageError
from support.cohorts import build_study, patient_ids
from support.figures import svg_words
from support.prognosis import followed_patients

TIMED = {"time": "years", "horizon": 2}
OTHERS = {"cohort": "later"}


def fit(study, *predictors, **options):
    options = {"bootstraps": 20, "cohort": "first"} | options
    return study.risk("died", "yes", predictors, **options).model


def changed(study, folder, *statements):
    own = Study(shutil.copy(study.path, folder / "changed.duckdb"))
    with own.database.write() as connection:
        for statement in statements:
            connection.execute(statement)
    return own


def values(found, model=None):
    table = found.table if model is None else found.table.filter(model=model)
    return dict(table["measure", "value"].rows())


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("validate") / "s.duckdb"
    build_study(path, *followed_patients(0), cohort="first")
    covariates, features = followed_patients(1)
    first = np.arange(240) < 4
    covariates |= {
        "months_old": 12 * covariates["age"],
        "days": 365.25 * covariates["years"],
        "place": np.where(first, "east", np.char.upper(covariates["site"])),
        "diabetic": covariates["diabetes"] * 1,
        "gaps": np.where(np.arange(240) % 3, covariates["age"], np.nan),
        "fate": np.where(covariates["died"], "dead", "alive"),
    }
    build_study(path, covariates, features, ids=patient_ids(240, "Q"), cohort="later")
    return Study(path)


@pytest.fixture(scope="module")
def clinical(study):
    return fit(study, "age", "site", "diabetes", **TIMED)


@pytest.fixture(scope="module")
def with_p(study):
    return fit(study, "age", "p_duration", "ed_II", **TIMED)


@pytest.fixture(scope="module")
def validated(study, clinical):
    return study.validate(clinical, **OTHERS)


def test_the_model_is_applied_as_it_is_with_its_own_levels(study, clinical, validated):
    covariates, (age, site, diabetes) = followed_patients(1)[0], clinical.equation.terms
    by_site = dict(zip(site.levels, (0, *site.coefficients), strict=True))
    scores = age.coefficients[0] * covariates["age"] + [by_site[s] for s in covariates["site"]]
    scores += diabetes.coefficients[0] * covariates["diabetes"] + clinical.equation.intercept
    risks = 1 - (1 - clinical.equation.baseline_risk) ** np.exp(scores)
    np.testing.assert_allclose(validated.risks["risk"], risks)
    assert values(validated)["expected"] == pytest.approx(risks.mean())
    # The reference level is absent, and the others are ordered, labelled or spelled otherwise.
    some = study.validate(
        clinical,
        use={"site": "place", "diabetes": "diabetic"},
        where=["place=WEST", "place=NORTH"],
        order="place=WEST",
        level_labels="place=WEST=The west",
        **OTHERS,
    ).risks
    assert 100 < len(some) < 140
    assert some.equals(validated.risks.join(some, "patient_id", "semi"))


def test_two_models_are_compared_on_the_patients_who_have_the_predictors_of_both(
    study, clinical, with_p, tmp_path
):
    paths = tmp_path / "p.json", tmp_path / "threshold.json"
    for path, model in zip(paths, (clinical, with_p), strict=True):
        path.write_text(str(model))
    found = study.validate(paths, **OTHERS)
    first, second, change = (values(found, m) for m in ("p", "threshold", "threshold − p"))
    assert first["n"] == second["n"] == 230
    assert change == {name: pytest.approx(second[name] - first[name]) for name in change}
    assert {"c_index", "calibration_slope", "observed_expected", "brier"} < change.keys()
    assert found.display.columns[1:5] == ["Model p", "Model threshold", "threshold − p", "p"]
    assert str(tmp_path) not in " ".join([*found.notes, *found.methods])
    sooner = replace(clinical, endpoint=replace(clinical.endpoint, horizon=1.0))
    with pytest.raises(PwavedbError, match="same outcome and horizon"):
        study.validate([clinical, sooner], **OTHERS)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "fitted on 240 of these 480 patients"),
        ({"cohort": "first", "where": "age>=70"}, r"fitted on (\d+) of these \1 patients"),
        ({"use": "site=place", **OTHERS}, "place is 'east' for 4 patients, and model knows only"),
        ({"use": "age=weight", **OTHERS}, "The model needs age. There is no covariate or feature"),
        ({"use": "age=site", **OTHERS}, "site is a category, and the model takes a number"),
        ({"use": "age=months_old", **OTHERS}, "months_old may be in another unit"),
        ({"use": "years=days", **OTHERS}, "days may be in another unit"),
        ({"use": "age=p_duration", **OTHERS}, "rests on 'p_duration_all', and for the model on no"),
        ({"use": "died=fate", **OTHERS}, "There is no fate of 'yes'"),
        ({"use": "aeg=age", **OTHERS}, "no variable of the model called 'aeg'"),
        ({"where": "died=no", **OTHERS}, "There are no events"),
    ],
)
def test_what_would_give_a_wrong_validation_is_refused(study, clinical, options, words):
    with pytest.raises(PwavedbError, match=words):
        study.validate(clinical, **options)


@pytest.mark.full
def test_each_refusal_has_its_way_out(study, clinical, validated):
    for options in (
        {"derived": "y=days / 365.25", "use": "years=y"},
        {"use": "died=fate", "event": "dead"},
    ):
        assert values(study.validate(clinical, **options, **OTHERS)) == pytest.approx(
            values(validated)
        )
    trusted = study.validate(clinical, use="age=months_old", same_unit="months_old", **OTHERS)
    assert values(trusted)["expected"] > 0.99
    own = study.validate(clinical, cohort="first", allow_fitted=True)
    assert values(own)["calibration_slope"] == pytest.approx(1)
    assert any(each.startswith("This is no validation") for each in own.cautions)


@pytest.mark.full
def test_stated_units_must_be_the_same_however_they_are_spelled(study, clinical):
    age = replace(clinical.variables["age"], unit="years")
    model = replace(clinical, variables=clinical.variables | {"age": age})
    with pytest.raises(PwavedbError, match="age is in months, and the model takes it in years"):
        study.validate(model, units="age=months", **OTHERS)
    notes = " ".join(study.validate(model, units="age=Years", **OTHERS).notes)
    assert "A study states no unit for years." in notes


LATER = "recording_id IN (SELECT recording_id FROM recordings WHERE cohort = 'later')"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("UPDATE runs SET method_version = 2 WHERE run_id = 2", "method version is 2, and for"),
        (
            "UPDATE runs SET settings = replace(settings, '80.0', '40.0') WHERE run_id = 2",
            "filters.lowpass_hz is 40.0, and for the model 80.0",
        ),
        (
            f"UPDATE recording_features SET value = 1 WHERE feature = 'p_lead_set' AND {LATER}",
            "p_lead_set is .* for 230 patients, and for the model",
        ),
        (f"UPDATE recordings SET fs_hz = 250 WHERE {LATER}", "sampling_rate lies outside"),
    ],
)
def test_features_that_were_measured_in_another_way_are_refused(
    study, clinical, with_p, tmp_path, change, words
):
    other = changed(study, tmp_path, change)
    with pytest.raises(PwavedbError, match=f"measured in another way.*{words}"):
        other.validate(with_p, **OTHERS)
    if "version" in words:
        assert "another way" in other.validate(with_p, allow_mixed=True, **OTHERS).cautions[0]
        assert values(other.validate(clinical, **OTHERS))["n"] == 240


@pytest.mark.full
def test_the_models_patients_are_known_again_in_a_study_that_has_changed(study, clinical, tmp_path):
    tables = "patients", "recordings", "covariates"
    renamed = [f"UPDATE {table} SET patient_id = 'x' || patient_id" for table in tables]
    merged = [f"UPDATE {table} SET cohort = 'all'" for table in tables[:2]]
    gone = [f"DELETE FROM {table} WHERE patient_id = 'xP00100'" for table in tables]
    with pytest.raises(PwavedbError, match="fitted on 220 of these 479"):
        changed(study, tmp_path, *renamed, *merged, *gone).validate(clinical)
    copy = "UPDATE recordings SET samples_checksum = '7' WHERE patient_id = 'Q00003'"
    with pytest.raises(PwavedbError, match="fitted on 1 of these 240 patients, or on their ECGs"):
        changed(study, tmp_path, copy).validate(clinical, **OTHERS)


@pytest.mark.full
def test_without_recordings_the_covariates_tell_and_ids_alone_do_not(clinical, tmp_path):
    def sheet(name, seed, count=240, ids=None):
        covariates = {k: v[:count] for k, v in followed_patients(seed)[0].items()}
        return Study(build_study(tmp_path / name, covariates, ids=ids, cohort="first").path)

    with pytest.raises(PwavedbError, match="fitted on 120 of these 130"):
        sheet("part", 0, 130).validate(clinical)
    with pytest.raises(PwavedbError, match="fitted on 240 of these 240"):
        sheet("other ids", 0, ids=patient_ids(240, "Z")).validate(clinical)
    assert values(sheet("other people", 2).validate(clinical))["n"] == 240


@pytest.mark.full
def test_a_cohort_may_be_split_by_a_filter(study):
    split = {"derived": "half=hash(patient_id) % 2", "cohort": "first"}
    model = fit(study, "age", where="half=0", **split)
    assert values(study.validate(model, where="half=1", **split))["n"] == 240 - model.derivation.n
    with pytest.raises(PwavedbError, match=f"fitted on {model.derivation.n} of these 240"):
        study.validate(model, **split)
    with pytest.raises(PwavedbError, match="fitted on"):
        study.validate(model, cohort="first", where="age>60")


def test_beyond_the_follow_up_only_what_needs_no_horizon_is_given(study, clinical, validated):
    model = replace(clinical, endpoint=replace(clinical.endpoint, horizon=5.0))
    found = study.validate(model, **OTHERS)
    lacking = found.table.filter(pl.col("value").is_null())
    assert lacking["measure"].to_list() == ["auc", "observed", "observed_expected", "brier"]
    assert "beyond the follow-up" in lacking["note"][0]
    assert values(found)["c_index"] == values(validated)["c_index"]
    assert not found.drawings()


def test_a_file_that_is_not_the_saved_model_is_refused(study, clinical, tmp_path):
    text, path = str(clinical), tmp_path / "m.json"
    content = json.loads(text)
    content["equation"]["terms"][0]["coefficients"][0] *= 1.001
    for words, written in (
        ("is no risk model", text[:-20]),
        ("is no risk model", "[" * 100_000),
        ("is no risk model", '{"terms": []}'),
        ("a format that this pwavedb does not know", text.replace('"format": 1', '"format": 2')),
        ("was changed after it was saved", json.dumps(content)),
    ):
        path.write_text(written)
        with pytest.raises(PwavedbError, match=f"m.json .*{words}"):
            study.validate(path, **OTHERS)
    with pytest.raises(PwavedbError, match="No such file"):
        study.validate(tmp_path / "absent.json")
    path.write_text(
        json.dumps(json.loads(text), sort_keys=True).replace('": 2.0', '": 2'), "utf-16"
    )
    assert values(study.validate(path, **OTHERS))["n"] == 240
    # What the app sends is never taken for a path.
    with pytest.raises(PwavedbError, match="is no risk model"):
        study.validate(f"{path}\n{path}")
    for options in ({"models": ()}, {"models": path, "thresholds": "10 %"}):
        with pytest.raises(UsageError):
            study.validate(**options)


@pytest.mark.full
def test_risks_alone_need_no_outcome_and_a_missing_predictor_gives_none(study, tmp_path):
    model = fit(study, "age")
    new = Study(build_study(tmp_path / "new.duckdb", {"age": [50.0, 70.0, None]}).path)
    found = new.validate(model, show="risks")
    scores = model.equation.intercept + model.equation.terms[0].coefficients[0] * np.array([50, 70])
    assert found.listing["risk"].to_list() == [*map(pytest.approx, expit(scores)), None]
    assert found.listing["note"][2] == "No age."
    assert "P000" not in str(found.display) + str(found.table)


@pytest.mark.full
def test_imputed_predictors_keep_their_patients_with_the_complete_cases_beside(study, clinical):
    found = study.validate(clinical, use="age=gaps", impute=5, **OTHERS).table
    complete = study.validate(clinical, use="age=gaps", **OTHERS).table
    assert (found["value"][0], complete["value"][0]) == (240, 160)
    assert found["complete_value"].to_list() == complete["value"].to_list()


@pytest.mark.full
def test_dates_count_in_days_and_empty_must_mean_the_same(tmp_path):
    def build(cohort, seed):
        covariates = followed_patients(seed)[0]
        days = np.ceil(365 * covariates["years"])
        covariates |= {"start": [date(2020, 1, 1)] * 240, "days": days}
        covariates["end"] = [date(2020, 1, 1) + timedelta(own) for own in days]
        covariates["drug"] = ["aspirin" if own else None for own in covariates["diabetes"]]
        build_study(tmp_path / "s", covariates, ids=patient_ids(240, cohort), cohort=cohort)

    build("first", 0), build("later", 1)
    study, none = Study(tmp_path / "s"), {"empty_means_none": "drug"}
    model = fit(study, "age", "drug", time="end", start="start", horizon=730, **none)
    with pytest.raises(PwavedbError, match="an empty drug meant none"):
        study.validate(model, **OTHERS)
    with pytest.raises(PwavedbError, match="years has no unit, and the model takes it in days"):
        study.validate(model, use="end=years", **none, **OTHERS)
    in_days = study.validate(model, use="end=days", units="days=days", **none, **OTHERS)
    assert in_days.table.equals(study.validate(model, **none, **OTHERS).table)


@pytest.mark.full
def test_the_figures_name_each_model_and_no_patient(study, clinical, with_p):
    found = study.validate([f"basic.json\n{clinical}", f"P wave.json\n{with_p}"], **OTHERS)
    assert "--model basic.json --model 'P wave.json'" in found.command
    assert [each.name for each in found.shown()] == ["calibration", "decision-curve"]
    for drawing in found.shown():
        assert "patient_id" not in json.dumps(found.specification(drawing))
        words = svg_words(found.image(drawing, "svg"))
        assert "basic" in words
        assert "P wave" in words
