"""Variables derived by SQL, and features at a visit. Expected values are computed here."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest

from pwavedb import Study
from pwavedb.analysis.settings import Settings
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.statistics import derived
from pwavedb.platform.statistics.options import Options
from pwavedb.platform.statistics.statistic import Selection
from support.cohorts import add_visit, build_study, paper_like, patient_ids

N = 60
PLACE = np.arange(N)
RANDOM = np.random.default_rng(0)
AGE = np.where(PLACE == 0, np.nan, RANDOM.integers(40, 90, N))
WEIGHT, HEIGHT = RANDOM.normal(80, 10, N).round(), np.where(PLACE == 1, 0, 160 + PLACE % 30)
FEMALE, ILL = PLACE % 2 == 0, PLACE % 3 == 0
FIRST = np.where(PLACE == 2, np.nan, RANDOM.normal(115, 10, N))
SECOND = 0.7 * np.nan_to_num(FIRST, nan=115) + RANDOM.normal(35, 4, N) + 3 * ILL
BMI = {"bmi": "weight / (height / 100)^2"}
TRUE_BMI = WEIGHT / (np.where(HEIGHT, HEIGHT, np.nan) / 100) ** 2


def two_visits(path, first=(), second=(), settings=None):
    covariates = {
        "age": AGE.tolist(),
        "weight": WEIGHT,
        "height": HEIGHT,
        "sex": np.where(FEMALE, "F", "M"),
        "ill": ILL,
        "smoker": np.array(["never", "now", "unknown"])[PLACE % 3],
        "date": [date(2020, 1, 1) + timedelta(int(day)) for day in PLACE],
    }
    database = build_study(
        path / "s.duckdb", covariates, {("p_duration", "all"): FIRST, **dict(first)}
    )
    add_visit(
        database, patient_ids(N), "2", {("p_duration", "all"): SECOND, **dict(second)}, settings
    )
    return Study(database.path)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return two_visits(tmp_path_factory.mktemp("derived"))


def read(study, name, **options):
    selection = Selection.of(study.database, Options(**options))
    variable = selection.variable(name)
    return variable, selection.sample([variable]).values[variable]


def where(known, values):
    return np.where(known, values, np.nan)


@pytest.mark.parametrize(
    ("expression", "kind", "expected"),
    [
        (BMI["bmi"], "number", TRUE_BMI),
        (f"{BMI['bmi']} > 30", "flag", where(HEIGHT > 0, TRUE_BMI > 30)),
        ("ln(height) < 5.2", "flag", where(HEIGHT > 0, np.exp(5.2) > HEIGHT)),
        ("height + exp(1000 - 10 * height)", "number", where(HEIGHT > 0, HEIGHT)),
        (
            "CASE WHEN age >= 75 THEN 2 WHEN age >= 65 THEN 1 ELSE 0 END + (sex = 'F')::INTEGER",
            "number",
            where(AGE > 0, 1 * (AGE >= 75) + (AGE >= 65) + FEMALE),
        ),
        ("CASE smoker WHEN 'now' THEN 1 ELSE 0 END", "flag", where(PLACE % 3 < 2, PLACE % 3)),
        ("if(age >= 65, 'old, CASE', 'END')", "category", where(AGE > 0, AGE >= 65)),
        (
            "CASE WHEN ill THEN 7 WHEN CASE sex WHEN 'F' THEN true END THEN 8 END",
            "number",
            np.where(ILL, 7, where(FEMALE, 8)),
        ),
        ("CASE WHEN ill THEN 7 ELSE age END", "number", np.where(ILL, 7, AGE)),
        ("coalesce(age, 50) -- weight", "number", np.nan_to_num(AGE, nan=50)),
        ("CAST(patient_id[2:] AS INTEGER) % 3", "number", PLACE % 3),
        ("date - DATE '2020-01-01'", "number", PLACE),
        ("CAST(date + 1 AS DATE)", "date", PLACE + 18263),
        ("p_duration@2 - p_duration@1", "number", SECOND - FIRST),
        ("coalesce(p_duration@1, 120)", "number", FIRST),
    ],
)
def test_an_expression_gives_its_values_and_none_where_it_has_none(
    study, expression, kind, expected
):
    variable, values = read(study, "x", derived={"x": expression})
    assert variable.kind == kind
    assert values == pytest.approx(expected, nan_ok=True)


@pytest.mark.full
def test_a_derived_variable_serves_wherever_a_variable_does(study):
    shared = {"derived": BMI | {"obese": "bmi >= 28", "size": "if(obese, 'big', 'small')"}}
    result = study.table1("size", variables="bmi", where="bmi>24", order="size=small", **shared)
    row, kept = result.table.row(0, named=True), TRUE_BMI[TRUE_BMI > 24]
    assert (row["group_1"], row["n_1"], row["n"]) == ("small", (kept < 28).sum(), len(kept))
    assert row["mean"] == pytest.approx(kept.mean())
    assert result.methods[:2] == [
        "The variable bmi was derived as weight / (height / 100)^2.",
        "The variable obese was derived as bmi >= 28.",
    ]
    assert study.flow(where="bmi>24", **shared).table["patients"][1] == len(kept)
    assert "bmi" in study.table1(**shared).table["variable"]
    assert "derived" not in "".join(study.table1(variables="age", **shared).methods)


@pytest.mark.full
def test_the_sandbox_runs_once_until_the_study_changes(tmp_path, monkeypatch):
    study, runs, confined = two_visits(tmp_path), [], derived.confined_values
    monkeypatch.setattr(derived, "confined_values", lambda *x: runs.append(x) or confined(*x))
    for own in ({}, {"cohort": "default"}, {"where": "smoker=unknown", "labels": "bmi=BMI"}):
        study.table1(derived=BMI, **own)
    assert len(runs) == 1
    with study.database.write() as connection:
        connection.execute("UPDATE covariates SET value_number = 100 WHERE name = 'height'")
    assert read(study, "bmi", derived=BMI)[1] == pytest.approx(WEIGHT)


@pytest.mark.full
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x=wieght * 2", "x cannot be derived. There is no covariate or feature 'wieght'"),
        ("x=age +", "syntax error"),
        ("x=age) AS (1", "syntax error"),
        ("x=age - avg(age) OVER ()", "one patient's values"),
        ("x=(SELECT 1)", "one patient's values"),
        ("x=random() < 0.5", "other numbers in each run"),
        ("x=current_date - date", "other numbers in each run"),
        ("x=ill + ill", "::INTEGER"),
        ("x=sex::INTEGER", "Could not convert string 'F' to INT32. try"),
        ("x=[age]", "no number"),
        ("x=age / 0", "no value for any patient"),
        ("x=p_duration@3", "no value at a visit '3'"),
        ("Age=1", "name Age is taken"),
        ("p_duration=1", "is taken"),
        ("age * 2", "NAME=SQL"),
    ],
)
def test_a_wrong_expression_is_refused_with_its_cause(study, text, message):
    with pytest.raises(PwavedbError) as error:
        study.table1(derived=text)
    assert message in str(error.value)


def test_a_baseline_is_adjusted_for(study):
    known = ~np.isnan(FIRST)
    columns = np.column_stack([np.ones(N), FIRST, ILL])[known]
    result = study.linear("p_duration", features="ill", adjust="p_duration@1", visit=2)
    assert result.table["n"].item() == N - 1
    assert result.table["slope"].item() == pytest.approx(
        np.linalg.lstsq(columns, SECOND[known])[0][2]
    )


@pytest.mark.full
def test_a_feature_at_a_visit_filters_groups_and_needs_no_visit_to_be_picked(study):
    long = FIRST >= 120
    table = study.table1("ill", variables=["p_duration@2"], where="p_duration@1>=120").table
    assert table.select("label", "n").row(0) == ("P duration at visit 2", long.sum())
    assert table["mean"].item() == pytest.approx(SECOND[long].mean())
    table = study.compare("p_duration@1", cuts=120, features="p_duration", visit=2).table
    assert table["mean_2"].item() == pytest.approx(SECOND[long].mean())
    _, values = read(study, "s@1", derived={"s": "p_duration / 1000"})
    assert values == pytest.approx(FIRST / 1000, nan_ok=True)
    with pytest.raises(PwavedbError, match="more than one visit"):
        read(study, "s", derived={"s": "p_duration / 1000"})


ROUTES = {
    "at a visit": {"name": "p_duration@1"},
    "derived": {"name": "y", "derived": {"x": "p_duration", "y": "x + 0"}, "visit": 1},
    "both": {"name": "x", "derived": {"x": "p_duration@1 + 0"}},
}


@pytest.fixture(scope="module")
def flawed(tmp_path_factory):
    """At visit 1, ten patients have other leads, and two share a recording."""
    sets = {("p_lead_set", "all"): 1.0 * (PLACE >= 50)}
    study = two_visits(tmp_path_factory.mktemp("flawed"), sets, {("p_lead_set", "all"): 0 * PLACE})
    with study.database.write() as connection:
        connection.execute("UPDATE recordings SET samples_checksum = '4' WHERE recording_id = 5")
    return study


@pytest.mark.parametrize("route", ROUTES)
def test_no_route_to_a_feature_passes_copies_or_other_leads(flawed, route):
    expected = np.delete(where(PLACE < 50, FIRST), [3, 4])
    assert read(flawed, **ROUTES[route])[1] == pytest.approx(expected, nan_ok=True)
    _, values = read(flawed, **ROUTES[route], allow_copies=True, allow_mixed=True)
    assert values == pytest.approx(FIRST, nan_ok=True)


def test_flaws_of_a_visit_that_is_not_used_cost_nobody(flawed):
    assert read(flawed, "p_duration@2")[1] == pytest.approx(SECOND)


@pytest.mark.full
def test_visits_that_were_analysed_differently_are_not_mixed(tmp_path):
    other = replace(Settings(), filters=replace(Settings().filters, lowpass_hz=40))
    study = two_visits(tmp_path, settings=other)
    with pytest.raises(PwavedbError, match="different settings"):
        study.linear("p_duration", features="ill", adjust="p_duration@1", visit=2)
    with pytest.raises(PwavedbError, match="different settings"):
        study.table1(variables="change", derived={"change": "p_duration@2 - p_duration@1"})
    assert study.table1(variables="p_duration@1").table["n"].item() == N - 1


@pytest.mark.full
def test_variability_is_adjusted_for_noise_and_size_by_every_route(tmp_path):
    covariates, features = paper_like(N, leads=("II",))
    study = Study(build_study(tmp_path / "s.duckdb", covariates, features).path)
    own = {"features": ["ed_II", "ed_II@1", "x"], "derived": "x=ed_II * 100"}
    plain, *others = study.logit("af_type", "persistent", **own).table["odds_ratio"]
    assert others == pytest.approx([plain, plain])
    assert study.compare("af_type", **own).table["adjusted_p"].count() == 3


@pytest.mark.full
def test_a_difference_of_devices_is_none_of_patients_or_visits(tmp_path):
    def recorded(filtered):
        return {
            ("p_fragmentation", "II"): RANDOM.normal(5, 1, N) - 3 * filtered,
            ("bandwidth", "all"): np.where(filtered, 48, 84),
        }

    study = two_visits(tmp_path, recorded(ILL), recorded(PLACE < 0))
    made = {"x": "2 * p_fragmentation_II@1", "change": "p_fragmentation_II@2 - x / 2"}
    features = ["p_fragmentation@1", "x", "p_fragmentation@2"]
    result = study.compare("ill", features=features, derived=made)
    assert result.table["p"].is_null().to_list() == [True, True, False]
    assert (np.isnan(read(study, "change", derived=made)[1]) == ILL).all()
