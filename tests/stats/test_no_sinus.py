"""The further group of those whose rhythm has no sinus P wave."""

import numpy as np
import pytest
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import survdiff

from pwavedb import Study
from pwavedb.analysis.rhythm.names import RHYTHMS
from pwavedb.platform.errors import PwavedbError
from support.cohorts import add_visit, build_study, patient_ids

LEVEL = "no sinus P wave"
WITHOUT = ["af", "flutter", "paced", "ectopic_atrial", "other"] * 6
# Noise, an uncertain value, AV block, a withheld rhythm, and one who has a sinus recording too.
LEFT_OUT = ["unreadable", "sinus", "av_block", None, "af"]
RHYTHM = ["sinus"] * 90 + WITHOUT + LEFT_OUT
RANDOM = np.random.default_rng(0)
DURATION = np.append(RANDOM.permutation(90) + 80.0, np.full(35, np.nan))
YEARS, DIED = RANDOM.exponential(np.where(np.isnan(DURATION), 1, 3)), RANDOM.random(125) < 0.7
COURSE, GROUP = ("years", "died", "yes"), {"no_sinus_group": True}
# The 120 who have a group, at a cut of 120 ms.
CODES = np.where(np.isnan(DURATION), 2, DURATION >= 120)[:120]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    codes = [np.nan if name is None else list(RHYTHMS).index(name) for name in RHYTHM]
    features = {
        ("main_rhythm", "all"): codes,
        ("p_duration", "all"): DURATION,
        ("interatrial_block", "all"): np.where(np.isnan(DURATION), np.nan, DURATION >= 120),
        ("heart_rate", "all"): RANDOM.normal(70, 9, 125),
    }
    path = tmp_path_factory.mktemp("rhythms") / "study.duckdb"
    database = build_study(path, {"years": YEARS, "died": DIED}, features)
    add_visit(database, patient_ids(125)[-1:], "1", {("main_rhythm", "all"): [1]})
    build_study(path, {"years": [1.0], "died": [True]}, ids=["never recorded"])
    return Study(path)


@pytest.mark.parametrize(
    "options",
    [
        {"by": "p_duration", "cuts": [120]},
        {"features": "p_duration", "threshold": 120},
        {"features": "interatrial_block"},
    ],
)
def test_the_curves_and_the_cox_model_have_it(study, options):
    found = study.survival(*COURSE, **options, **GROUP)
    groups, times, died = found.groups, YEARS[:120], DIED[:120]
    assert (groups["group"][-1], groups["n"].to_list()) == (LEVEL, [40, 50, 30])
    ratios = np.exp(PHReg(times, (CODES[:, None] == [1, 2]) * 1.0, died).fit().params)
    np.testing.assert_allclose(groups["hazard_ratio"][1:], ratios, rtol=1e-5)
    np.testing.assert_allclose(found.table["hazard_ratio"], ratios, rtol=1e-5)
    assert groups["log_rank_p"][0] == pytest.approx(survdiff(times, died, CODES)[1])
    alone = survdiff(times[:90], died[:90], CODES[:90])[1]
    assert groups["log_rank_p_measured"][0] == pytest.approx(alone)


def test_it_moves_no_tertile_and_is_never_imputed(study):
    options = {"features": "p_duration", "tertiles": True, "impute": 2}
    table = study.logit("died", "yes", **options, **GROUP).table
    assert table["level_n", "reference_n", "imputed"].rows() == [(30, 30, 0)] * 3
    assert table["per"][-1] == f"{LEVEL} against < 110"


def test_table_1_a_comparison_and_the_flow_have_the_same_groups(study):
    options = {"by": "p_duration", "cuts": [120], **GROUP}
    sizes = "n_1", "n_2", "n_3", "group_3"
    assert study.table1(**options).table[sizes].row(0) == (40, 50, 30, LEVEL)
    compared = study.compare("p_duration", event=">=120", features="heart_rate", **GROUP)
    assert compared.table[sizes].row(0) == (40, 50, 30, LEVEL)
    last = study.flow(**options).table.drop_nulls("patients").tail(1)
    assert last["patients", "patients_3", "group_3"].row(0) == (120, 30, LEVEL)


@pytest.mark.full
def test_a_derived_feature_and_one_at_a_visit_have_it_too(study):
    for by in ("p_duration@1", "seconds"):
        table = study.table1(by, derived="seconds=p_duration / 1000", **GROUP).table
        assert table["n_3"][0] == 30


def test_by_default_they_are_left_out_and_the_group_is_offered(study):
    found = study.survival(*COURSE, by="p_duration", cuts=[120])
    assert found.groups["n"].to_list() == [40, 50]
    notes = " ".join(found.notes)
    assert f"30 patients with {LEVEL}" in notes
    assert "--no-sinus-group" in notes
    assert f"They had {DIED[90:].sum()} events" in notes


def test_it_is_refused_where_no_p_wave_feature_makes_groups(study):
    with pytest.raises(PwavedbError, match="no such feature makes groups"):
        study.table1("heart_rate", **GROUP)
    with pytest.raises(PwavedbError, match="--tertiles"):
        study.logit("died", "yes", features="p_duration", **GROUP)
