"""Labels and units reach all that a reader sees, and change no number."""

import json
import re
import shlex

import numpy as np
import polars.selectors as cs
import pytest

from pwavedb import Study
from pwavedb.platform.errors import PwavedbError
from pwavedb.platform.report.plan import declared
from pwavedb.platform.statistics.listing import STATISTICS, load_statistic
from support.cohorts import add_visit, build_study, patient_ids
from support.files import invoke

N = 120
NAMING = {
    "labels": {"timey": "Follow-up", "dth": "death", "sx": "Sex", "agey": "Age"}
    | {"p_duration": "P width", "nyc": "Class"},
    "units": {"timey": "years", "p_duration": "msec"},
    "level_labels": {"sx": {"ff": "Women", "mm": "Men"}},
}
STORED = re.compile(r"\b(timey|dth|sx|agey|nyc|ff|mm|p_duration\w*|P duration)\b|death = yes")
EVENT = {"outcome": "dth", "event": "yes"}
MODEL = {"features": "p_duration", "adjust": ["sx", "agey", "nyc"], "terms": True}
RUNS = {
    "flow": {"by": "sx"},
    "table1": {"by": "sx", "variables": ["timey", "dth", "agey", "p_duration"]},
    "compare": {"by": "agey", "features": "p_duration"},
    "logit": EVENT | MODEL | {"reference": "sx=ff"},
    "survival": EVENT | MODEL | {"time": "timey", "by": "sx"},
    "roc": EVENT | MODEL,
    "linear": MODEL | {"outcome": "timey", "interaction": "sx"},
    "risk": EVENT | {"time": "timey", "horizon": 2, "predictors": ["p_duration", "sx", "agey"]},
    "centiles": {"features": "p_duration", "age": "agey", "by": "sx"},
    "mixed": MODEL | {"by": "sx"},
    "agreement": {"features": "p_duration@2", "against": "p_duration@1"},
    "cluster": {"features": ["p_duration", "agey"], "label": "sx", "k": 2},
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    random, path = np.random.default_rng(0), tmp_path_factory.mktemp("labels") / "s.duckdb"

    def with_gaps(values):
        return [None if place % 23 == 7 else value for place, value in enumerate(values.tolist())]

    covariates = {
        "timey": with_gaps(random.uniform(1, 5, N)),
        "dth": random.random(N) < 0.4,
        "sx": with_gaps(random.choice(["ff", "mm"], N))[::-1],
        "agey": random.integers(40, 80, N),
        "nyc": random.integers(1, 4, N),
        "stroke": random.integers(0, 2, N),
        "twin": np.array(["mm", "ff"] * (N // 2)),
    }
    database = build_study(path, covariates, {("p_duration", "all"): random.normal(110, 10, N)})
    add_visit(database, patient_ids(N), "2", {("p_duration", "all"): random.normal(110, 10, N)})
    build_study(path, {"agey": [50, 60]}, ids=["a", "b"], cohort="other")
    return Study(path)


def all_words(result):
    tables = [result.display, *(each.display for each in result.tables() if not each.folded)]
    texts = [result.title, result.about, *result.notes, *result.methods]
    texts += [each.title for each in result.tables()]
    texts += [
        str(cell) for table in tables for row in (table.columns, *table.rows()) for cell in row
    ]
    return [*texts, *(json.dumps(result.specification(each)) for each in result.drawings())]


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x == "survival" else pytest.mark.full) for x in RUNS]
)
def test_no_stored_name_reaches_a_reader_and_no_number_changes(study, name):
    options = RUNS[name] | {"cohort": "default", "where": "agey>40"}
    options |= {} if name == "mixed" else {"visit": 1}
    plain, labelled = (getattr(study, name)(**options, **own) for own in ({}, NAMING))
    found = [
        (match[0], text[:300]) for text in all_words(labelled) if (match := STORED.search(text))
    ]
    assert found == []
    numbers = (each.table.select(cs.numeric()).to_numpy() for each in (plain, labelled))
    np.testing.assert_array_equal(*numbers)


@pytest.mark.full
@pytest.mark.parametrize("name", STATISTICS)
def test_a_plan_knows_the_name_of_every_table_and_figure(study, name):
    statistic, options = load_statistic(name), {"cohort": "default"}
    options |= {} if name == "mixed" else {"visit": 1}
    if name == "validate":
        model = study.risk(**RUNS["risk"], **options, bootstraps=20).model
        options |= {"models": str(model), "allow_fitted": True}
    options |= {"impute": 2} if "impute" in declared(name) else {}
    result = getattr(study, name)(**RUNS.get(name, {}), **options)
    assert {each.name for each in result.tables()} <= {*statistic.tables}
    assert result.choices.keys() <= {*statistic.figures}


@pytest.mark.full
def test_the_command_gives_the_labelled_result_again(study):
    derived = {"old": "if(agey >= 60, 'a=b', 'young')"}
    levels = {"old": {"a=b": "x = 'old'"}, "sx": {"ff": "Women"}}
    result = study.table1(
        "old", where="sx=Women", derived=derived, **NAMING | {"level_labels": levels}
    )
    printed = invoke(*shlex.split(result.command)[1:], "--format", "json")
    assert json.loads(printed.stdout) == result.table.to_dicts()
    assert result.table["group_1"][0] == "x = 'old'"
    assert "Follow-up (years)" in result.display["Characteristic"]


def test_a_plain_yes_needs_no_label_but_a_1_may_be_a_code(study):
    def event(outcome, value, **options):
        return study.logit(outcome, value, features="agey", **options).event

    assert (event("dth", "true"), event("dth", "no")) == ("dth", "dth = no")
    assert event("stroke", 1) == "stroke = 1"
    assert event("stroke", 1, level_labels="stroke=1=yes") == "stroke"


def test_one_set_of_labels_serves_a_cohort_that_lacks_the_variables(study):
    assert study.table1(cohort="other", **NAMING).table["label"][0] == "Age"


def test_a_label_holds_at_each_visit_unless_that_has_its_own(study):
    labels = {"p_duration@1": "Baseline", "p_duration": "P width"}
    table = study.table1(variables=["p_duration@1", "p_duration@2"], labels=labels).table
    assert table["label"].to_list() == ["Baseline", "P width at visit 2"]


@pytest.mark.full
def test_levels_agree_and_are_searched_by_their_stored_texts(study):
    options = {"features": "sx", "against": "twin", "where": "sx~f"}
    plain, labelled = study.agreement(**options), study.agreement(**options, **NAMING)
    assert labelled.table["n", "percent_agreeing"].equals(plain.table["n", "percent_agreeing"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"units": "p_duration=s"}, "is in ms, and to call it s would not convert it"),
        ({"labels": "p_duration=P duration (s)"}, "is in ms"),
        ({"labels": "timey=Time (days)", "units": "timey=years"}, "is in years"),
        ({"units": "sx=kg"}, "has no unit"),
        ({"labels": "timy=Time"}, "no covariate or feature 'timy'"),
        ({"labels": "timey"}, "NAME=TEXT"),
        ({"labels": "timey= "}, "lacks a part"),
        ({"labels": ["timey=Time", "agey=time"]}, "cannot both be"),
        ({"labels": "timey=agey"}, "as another variable is"),
        ({"level_labels": "sx=F=Women"}, "no sx of 'F'"),
        ({"level_labels": "sx=ff=mm"}, "cannot stand for both"),
        ({"level_labels": "stroke=0=yes"}, "cannot stand for both"),
        ({"level_labels": "nyc=1=I"}, "--categorical"),
    ],
)
def test_a_label_or_unit_that_would_mislead_is_refused(study, options, message):
    with pytest.raises(PwavedbError, match=message):
        study.table1(**options)
