"""Mixed models, against lme4 and lmerTest (reference/mixed.R), formulas and known truth."""

import json
import shlex
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats

from pwavedb import Study
from pwavedb.analysis.statistics.random_intercept import RandomIntercept
from pwavedb.platform.errors import PwavedbError
from support.cohorts import add_visit, build_study
from support.files import invoke

REFERENCE = Path(__file__).parent / "reference"
COHORT = pl.read_csv(REFERENCE / "mixed_cohort.csv", schema_overrides={"visit": pl.String})
FROM_R = pl.read_csv(REFERENCE / "mixed_values.csv")
NUMBERS = ["estimate", "ci_low", "ci_high", "df", "p", "icc"]


def study_of(folder, rows, features, per_visit=()):
    """`features` maps a column of `rows` to its feature and lead."""
    patients = rows.unique("patient_id", keep="first", maintain_order=True)
    constant = {name: patients[name].to_list() for name in ("arm", "age")}
    database = build_study(folder / "s.duckdb", constant, ids=patients["patient_id"].to_list())
    for (visit,), own in rows.group_by("visit", maintain_order=True):
        values = {key: own[column].to_numpy() for column, key in features.items()}
        add_visit(database, own["patient_id"].to_list(), visit, values)
    study = Study(database.path)
    if per_visit:
        rows.select("patient_id", "visit", *per_visit).write_csv(folder / "visits.csv")
        study.ingest_covariates(folder / "visits.csv", visit_column="visit")
    return study


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    start = pl.col("patient_id").str.tail(2).cast(int) * 11
    rows = COHORT.with_columns(
        seen=date(2020, 1, 1) + pl.duration(days=start + (pl.col("months") * 30).round()),
        # About 180°, so that courses cross from one end of the scale to the other.
        turned=(pl.col("y") + 60 + 180) % 360 - 180,
        block=pl.col("y") > 120,
        site=pl.col("arm"),
    )
    features = {
        "y": ("p_duration", "all"),
        "flat": ("p_dispersion", "all"),
        "turned": ("p_axis", "all"),
        "block": ("interatrial_block", "all"),
    }
    return study_of(
        tmp_path_factory.mktemp("mixed"), rows, features, ["weight", "months", "seen", "site"]
    )


AS_IN_R = {
    "visits": {},
    "flat": {"features": "p_dispersion"},
    "groups": {"by": "arm", "adjust": ["age", "weight"], "terms": True},
    "time": {"by": "site", "time": "months", "adjust": "age"},
    "baseline": {"by": "arm", "adjust": "p_duration@1"},
}


def assert_as_r(table, model):
    expected = FROM_R.filter(model=model)
    found = expected.select("term").join(table, "term", maintain_order="left")
    assert found[NUMBERS].to_numpy() == pytest.approx(
        expected[NUMBERS].to_numpy(), rel=1e-4, abs=1e-6, nan_ok=True
    )


@pytest.mark.parametrize("model", AS_IN_R)
def test_estimates_intervals_and_tests_are_those_of_lmertest(study, model):
    assert_as_r(study.mixed(**{"features": "p_duration"} | AS_IN_R[model]).table, model)


def test_an_angle_changes_the_short_way_round(study):
    assert_as_r(study.mixed(features="p_axis").table, "visits")


def balanced(patients=12, visits=3, seed=0):
    random = np.random.default_rng(seed)
    values = random.normal(0, 2, (patients, 1)) + random.normal(size=(patients, visits))
    design = np.tile(np.eye(visits), (patients, 1))
    return values, RandomIntercept(design, values.ravel(), np.arange(patients).repeat(visits))


def test_a_balanced_icc_and_its_interval_are_those_of_shrout_and_fleiss():
    values, fit = balanced()
    residuals = values - values.mean(axis=0) - values.mean(axis=1, keepdims=True) + values.mean()
    f = 3 * values.mean(axis=1).var(ddof=1) / ((residuals**2).sum() / 22)
    each = f / np.array([1, *stats.f.ppf([0.975, 0.025], 11, 22)])
    assert (fit.icc, *fit.icc_limits()) == pytest.approx((each - 1) / (each + 2), rel=1e-5)


def test_the_robust_variance_of_a_balanced_change_is_that_of_the_paired_differences():
    values, fit = balanced()
    variance = fit.covariance(np.array([[-1.0, 0, 1]]), robust=True).item()
    assert variance == pytest.approx((values[:, 2] - values[:, 0]).var(ddof=1) / 12)


@pytest.mark.full
def test_two_complete_visits_give_the_paired_t_test_in_the_order_named(study):
    third, first = COHORT.pivot("visit", index="patient_id", values="y")["3", "1"].drop_nulls()
    # This keeps the patients who came to both, and names neither visit's P duration.
    both = {"derived": "both=p_axis@1 + p_axis@3", "where": "both>-999"}
    row = study.mixed(features="p_duration", over=[3, 1], **both).table.row(0, named=True)
    paired = stats.ttest_rel(first, third)
    assert row["term"] == "Visit 1 against 3"
    assert (row["ci_low"], row["ci_high"]) == pytest.approx(paired.confidence_interval(), rel=1e-4)
    assert (row["p"], row["robust_p"]) == pytest.approx((paired.pvalue,) * 2, rel=1e-4)


@pytest.mark.full
def test_a_date_counts_in_years_from_each_patients_first(study):
    first = {"first": "least(months@1, months@2, months@3, months@4)"}
    years = first | {"years": "(months - first) * 30 / 365.25"}
    by_date = study.mixed(features="p_duration", time="seen").table
    by_number = study.mixed(features="p_duration", time="years", derived=years).table
    assert by_date["term"].item() == "Change per year"
    assert by_date[NUMBERS].to_numpy() == pytest.approx(by_number[NUMBERS].to_numpy(), rel=1e-5)


@pytest.mark.full
def test_q_takes_the_terms_of_one_kind_as_its_family(study):
    table = study.mixed(features=["p_duration", "p_dispersion"], by="arm").table
    for own in table.partition_by("kind"):
        assert own["q"].to_numpy() == pytest.approx(stats.false_discovery_control(own["p"]))
    assert table["kind"].n_unique() == 6


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"features": "interatrial_block"}, "needs a number"),
        ({"features": "age"}, "the same at every visit"),
        ({"features": "p_duration", "where": "age>=79"}, "needs 5 patients with values at two"),
        ({"features": "p_duration", "over": [1, 2], "adjust": "p_duration@1"}, "and has 0"),
    ],
)
def test_what_has_no_model_has_a_reason(study, options, reason):
    row = study.mixed(**options).table.row(0, named=True)
    assert (row["p"], row["icc"]) == (None, None)
    assert reason in row["note"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"visit": 1}, "--over"),
        ({"over": 1}, "two visits or more"),
        ({"over": [1, 9]}, "no visit '9'"),
        ({"by": "weight"}, "such as weight@1"),
        ({"time": "age"}, "no number or date of each visit"),
        ({"where": "months=0"}, "No patient has recordings of two visits"),
    ],
)
def test_what_cannot_be_meant_is_refused(study, options, message):
    with pytest.raises(PwavedbError, match=message):
        study.mixed(**options)


@pytest.mark.full
def test_the_command_takes_no_visit_and_gives_the_result_again(study):
    result = study.mixed(by="arm", over=[2, 3, 4], labels={"arm": "Treatment"})
    printed = invoke(*shlex.split(result.command)[1:], "--format", "json")
    assert json.loads(printed.stdout) == result.table.to_dicts()
    assert {*result.table["feature"]} == {"p_duration", "p_dispersion", "p_axis"}
    assert invoke("stats", "mixed", "--visit", "1", "--db", study.path).exit_code == 2


@pytest.mark.full
@pytest.mark.parametrize("time", [None, "months"])
def test_the_figure_draws_each_course_and_a_report_none(study, time):
    result = study.mixed(features="p_duration", by="arm", time=time)
    courses = result.specification(result.shown()[0])["layer"][0]["data"]["values"]
    assert sorted(row["y"] for row in courses) == sorted(COHORT["y"])
    assert len({row["course"] for row in courses}) == COHORT["patient_id"].n_unique()
    passed_on = json.dumps(result.figure(each_patient=False).to_dict())
    assert "P0000" not in passed_on
    assert f'"y": {COHORT["y"][0]},' not in passed_on


def simulated(patients=40, visits=3):
    random = np.random.default_rng(0)
    own, visit = np.arange(patients).repeat(visits), np.tile(np.arange(visits), patients)
    return pl.DataFrame(
        {
            "patient_id": [f"P{index:03}" for index in own],
            "visit": (visit + 1).astype(str),
            "own": own,
            "arm": np.array(["a", "b"])[own % 2],
            "age": random.normal(60, 10, patients)[own],
            "y": random.normal(5, 1, patients)[own] + random.normal(0, 0.5, len(own)),
        }
    )


@pytest.mark.full
@pytest.mark.parametrize("everyone", [False, True])
def test_a_new_device_at_a_visit_is_no_change(tmp_path, everyone):
    filtered = (pl.col("visit") == "3") & ((pl.col("own") % 4 > 0) | everyone)
    rows = simulated().with_columns(y=pl.col("y") - 3 * filtered, band=84 - 36 * filtered.cast(int))
    study = study_of(tmp_path, rows, {"y": ("p_fragmentation", "II"), "band": ("bandwidth", "all")})
    result = study.mixed(features="p_fragmentation")
    second, third = result.table.filter(kind="change").iter_rows(named=True)
    assert "bandwidth" in result.cautions[0]
    assert second["ci_low"] < 0 < second["ci_high"]
    if everyone:
        assert (third["estimate"], "cannot be told apart" in third["note"]) == (None, True)
    else:
        assert third["ci_low"] < 0 < third["ci_high"]
    assert study.mixed(features="p_fragmentation", allow_mixed=True).table["p"][0] < 1e-6


@pytest.mark.full
def test_a_visit_of_two_patients_has_no_estimate_and_other_leads_no_part(tmp_path):
    rows = simulated().filter((pl.col("visit") != "3") | (pl.col("own") < 2))
    rows = rows.with_columns(leads=(pl.col("visit") == "2") & (pl.col("own") >= 30))
    features = {"y": ("p_duration", "all"), "leads": ("p_lead_set", "all")}
    result = study_of(tmp_path, rows, features).mixed(features="p_duration")
    second, third = result.table.filter(kind="change").iter_rows(named=True)
    assert (second["observations"], second["p"] is None) == (82 - 10, False)
    assert (third["estimate"], "under 3 patients" in third["note"]) == (None, True)
    assert "10 visits count as missing" in result.cautions[0]


@pytest.mark.full
def test_grouping_by_the_baseline_finds_no_regression_to_the_mean(tmp_path):
    rows = simulated(200).with_columns(y=pl.col("y") + np.random.default_rng(1).normal(0, 1, 600))
    result = study_of(tmp_path, rows, {"y": ("p_duration", "all")}).mixed(
        features="p_duration", by="p_duration@1"
    )
    assert "Visit 1 is left out" in result.table["note"][0]
    assert result.table.filter(kind="difference in change")["p"].item() > 0.05


@pytest.mark.full
def test_imputation_keeps_patients_who_lack_a_covariate_but_no_visit_without_a_p_wave(tmp_path):
    rows = simulated(120).with_columns(y=pl.col("y") + 0.1 * pl.col("age"))
    rows = rows.with_columns(
        age=pl.when(pl.col("own") % 3 < 2).then("age"),
        y=pl.when((pl.col("own") > 5) | (pl.col("visit") != "2")).then("y"),
    )
    study = study_of(tmp_path, rows, {"y": ("p_duration", "all")})
    options = {"features": "p_duration", "adjust": "age", "terms": True}
    result, complete = study.mixed(**options, impute=10), study.mixed(**options).table
    age = result.table.row(-1, named=True)
    assert (age["n"], age["observations"], age["complete_n"]) == (120, 354, 80)
    assert age["ci_low"] < 0.1 < age["ci_high"]
    assert result.table["complete_p"].equals(complete["p"])
    assert result.further[0].table["imputed"].item() == 354 - complete["observations"][0]


@pytest.mark.full
def test_an_ecg_that_is_filed_under_two_visits_counts_at_neither(tmp_path):
    study = study_of(tmp_path, simulated(), {"y": ("p_duration", "all")})
    with study.database.write() as connection:
        connection.execute("UPDATE recordings SET samples_checksum = '1' WHERE recording_id = 41")
    assert study.mixed().table["observations"][0] == 118
    assert study.mixed(allow_copies=True).table["observations"][0] == 120
    left_out = "Left out: 1 patient whose recording is also that of another visit"
    paired = {"features": "p_duration_all", "paired": ("1", "2")}
    named = {"features": "p_duration_all@2", "against": "p_duration_all@1"}
    for statistic, pair in (
        (study.compare, paired),
        (study.agreement, paired),
        (study.agreement, named),
    ):
        assert any(left_out in note for note in statistic(**pair).notes)
        assert not any(left_out in note for note in statistic(**pair, allow_copies=True).notes)


@pytest.mark.full
def test_a_study_of_one_visit_is_refused(tmp_path):
    study = study_of(tmp_path, simulated(visits=1), {"y": ("p_duration", "all")})
    with pytest.raises(PwavedbError, match="two visits or more"):
        study.mixed()
