import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import RepeatedStratifiedKFold, cross_val_score
from statsmodels.stats.outliers_influence import variance_inflation_factor

from pwavedb.analysis.statistics import logistic
from pwavedb.analysis.statistics.design import Predictor, tertile_texts
from pwavedb.analysis.statistics.models import fit_model
from pwavedb.analysis.statistics.outcomes import Binary, Numeric


def cohort(n=200, seed=0):
    random = np.random.default_rng(seed)
    age = random.normal(60, 10, n)
    feature = 0.01 * age + random.normal(0, 0.1, n)
    site = random.integers(3, size=n).astype(float)
    outcome = (random.random(n) < expit(5 * (feature - 0.7) + 0.5 * (site == 2))).astype(float)
    return outcome, feature, age, site


def standardised(values):
    return (values - values.mean()) / values.std(ddof=1)


def penalised_likelihood(coefficients, design, outcome):
    linear = design @ coefficients
    weights = expit(linear) * expit(-linear)
    penalty = np.linalg.slogdet(design.T @ np.diag(weights) @ design)[1] / 2
    return outcome @ linear - np.logaddexp(0, linear).sum() + penalty


def searched_peak(design, outcome, last=None):
    """Maximise without derivatives, with the last coefficient held if it is given."""
    tail = [] if last is None else [last]
    found = optimize.minimize(
        lambda free: -penalised_likelihood(np.append(free, tail), design, outcome),
        np.zeros(design.shape[1] - len(tail)),
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-10, "maxfev": 5000, "maxiter": 5000},
    )
    return found.x, -found.fun


def is_separated(design, outcome):
    """A linear programme finds a direction that gets no patient wrong and some right."""
    signed = design * (2 * outcome - 1)[:, None]
    found = optimize.linprog(-signed.sum(axis=0), -signed, np.zeros(len(signed)), bounds=(-1, 1))
    return -found.fun > 1e-7


def test_every_term_its_vif_and_the_auc_agree_with_statsmodels_and_scikit_learn():
    outcome, feature, age, site = cohort()
    adjusters = [Predictor("age", age), Predictor("site", site, ("a", "b", "c"), reference="b")]
    model = fit_model(Binary(outcome), Predictor("ed", feature), adjusters, all_terms=True)
    columns = np.column_stack([standardised(feature), standardised(age), site == 0, site == 2])
    design = sm.add_constant(columns)
    expected = sm.Logit(outcome, design).fit(disp=False)
    estimates = [*model.estimates, *model.adjuster_estimates]
    assert [e.term.level for e in estimates] == [None, None, "a", "c"]
    for column, estimate in enumerate(estimates, 1):
        found = estimate.inference
        assert found.estimate == pytest.approx(expected.params[column])
        assert [found.low, found.high] == pytest.approx(expected.conf_int()[column])
        assert found.p == pytest.approx(expected.pvalues[column], rel=1e-5)
    assert model.estimates[0].vif == pytest.approx(variance_inflation_factor(design, 1))
    alone = sm.Logit(outcome, design[:, :2]).fit(disp=False)
    assert model.unadjusted[0].inference.estimate == pytest.approx(alone.params[1])
    folds = RepeatedStratifiedKFold(n_splits=5, n_repeats=5, random_state=0)
    plain = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-10)
    assert model.diagnostics["auc"] == pytest.approx(
        cross_val_score(plain, columns, outcome, cv=folds, scoring="roc_auc").mean()
    )


def test_firth_adds_a_half_to_each_cell_of_a_table_with_an_empty_one():
    flag, outcome = np.repeat([0.0, 0, 1], [12, 5, 7]), np.repeat([0.0, 1, 1], [12, 5, 7])
    (estimate,) = fit_model(
        Binary(outcome), Predictor("block", flag, ("no", "yes"), "no"), []
    ).estimates
    assert estimate.method == "Firth"
    assert np.exp(estimate.inference.estimate) == pytest.approx(7.5 * 12.5 / (0.5 * 5.5), rel=1e-5)


@pytest.mark.parametrize("separation", ["complete", "by an adjuster", "tied at the boundary"])
def test_firth_agrees_with_a_direct_search_of_the_penalised_likelihood(separation):
    outcome, feature, adjuster, _ = cohort(40, seed=3)
    if separation == "by an adjuster":
        adjuster = outcome * (np.arange(40) % 2)
    else:
        outcome = (feature > np.median(feature)).astype(float)
    if separation == "tied at the boundary":
        feature[:4], outcome[:4], adjuster[:4] = np.median(feature), [0, 1, 0, 1], [50, 50, 70, 70]
    model = fit_model(Binary(outcome), Predictor("ed", feature), [Predictor("other", adjuster)])
    design = sm.add_constant(np.column_stack([standardised(adjuster), standardised(feature)]))
    coefficients, peak = searched_peak(design, outcome)
    found = model.estimates[0].inference
    assert model.estimates[0].method == "Firth"
    assert found.estimate == pytest.approx(coefficients[-1], abs=1e-4)
    for limit in (found.low, found.high):
        deviance = 2 * (peak - searched_peak(design, outcome, limit)[1])
        assert deviance == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)
    null = searched_peak(design, outcome, 0.0)[1]
    assert found.p == pytest.approx(stats.chi2.sf(2 * (peak - null), 1), rel=1e-4)
    assert any(note.startswith("Separation") for note in model.notes)


def highest_of_many_starts(design, outcome, last):
    """Maximise from scattered starts, with the last coefficient held."""
    starts = np.random.default_rng(0).normal(0, abs(last) / 2, (20, design.shape[1] - 1))
    with np.errstate(all="ignore"):
        return max(
            -optimize.minimize(
                lambda free: -penalised_likelihood(np.append(free, last), design, outcome),
                start,
                method="Nelder-Mead",
            ).fun
            for start in starts
        )


@pytest.mark.parametrize(("patients", "terms", "seed"), [(60, 1, 25), (30, 2, 13), (20, 3, 54)])
def test_firths_far_limit_is_on_the_highest_of_several_ridges(patients, terms, seed):
    """In these cohorts, the ridge that leads away from the estimate ends too soon."""
    random = np.random.default_rng(seed)
    design = sm.add_constant(random.normal(size=(patients, terms)))
    outcome = (design[:, -1] > 0.3).astype(float)
    found = logistic.infer(design, outcome, logistic.fit(design, outcome), terms)
    peak = searched_peak(design, outcome)[1]
    deviance = 2 * (peak - highest_of_many_starts(design, outcome, found.high))
    assert deviance == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


@pytest.mark.parametrize("count", [30, pytest.param(150, marks=pytest.mark.full)])
def test_firth_is_used_where_a_linear_programme_finds_separation(count):
    verdicts = []
    for seed in range(count):
        random = np.random.default_rng(seed)
        n = random.integers(12, 40)
        flag = np.arange(n) < random.integers(1, n - 1)
        design = np.column_stack([np.ones(n), flag, random.standard_t(3, (n, 2))])
        outcome = (random.random(n) < expit(design @ [0, 1, 2, 1])).astype(float)
        verdicts.append(is_separated(design, outcome))
        if logistic.fit(design, outcome).penalised != verdicts[-1]:
            # The maximum may exist and yet be worthless.
            assert not verdicts[-1], seed
            assert sm.Logit(outcome, design).fit(disp=False, maxiter=99).bse.max() > 2.35, seed
    assert 0.2 < np.mean(verdicts) < 0.8


def test_near_separation_gets_firth_and_is_never_silent():
    feature = np.arange(100.0)
    outcome = (feature >= 50).astype(float)
    outcome[[49, 50]] = 1, 0
    model = fit_model(Binary(outcome), Predictor("ed", feature), [])
    assert not is_separated(sm.add_constant(feature), outcome)
    assert model.estimates[0].method == "Firth"
    assert model.estimates[0].inference.p < 1e-10
    assert any("extreme" in note for note in model.notes)


def test_scale_and_offset_of_a_feature_do_not_change_its_odds_ratio():
    outcome, feature, age, _ = cohort()
    estimates = [
        fit_model(Binary(outcome), Predictor("ed", values), [Predictor("age", age)]).estimates[0]
        for values in (feature, feature * 1e-9, feature + 1e6)
    ]
    assert [e.inference.estimate for e in estimates] == pytest.approx(
        [estimates[0].inference.estimate] * 3
    )


def test_what_cannot_be_fitted_gets_a_plain_note_and_no_estimate():
    outcome, feature, age, _ = cohort()
    cases = {
        "constant": (outcome, np.full(200, 0.1), age),
        "collinear": (outcome, 3 * age + 1, age),
        "too few events": ((np.arange(200) < 2).astype(float), feature, age),
        "no complete cases": (outcome, feature, np.full(200, np.nan)),
    }
    for words, (events, values, adjuster) in cases.items():
        model = fit_model(Binary(events), Predictor("ed", values), [Predictor("age", adjuster)])
        assert model.estimates == []
        assert words in model.notes[-1]


def test_constant_and_duplicate_adjusters_are_left_out_by_name():
    outcome, feature, age, _ = cohort()
    adjusters = [
        Predictor("age", age),
        Predictor("months", 12 * age),
        Predictor("one", np.ones(200)),
    ]
    model = fit_model(Binary(outcome), Predictor("ed", feature), adjusters)
    simple = fit_model(Binary(outcome), Predictor("ed", feature), adjusters[:1])
    assert model.estimates[0].inference.p == pytest.approx(simple.estimates[0].inference.p)
    assert sorted(note.split()[0] for note in model.notes) == ["months", "one"]


def test_few_events_and_a_high_vif_are_noted():
    outcome, feature, age, _ = cohort(30)
    model = fit_model(Binary(outcome), Predictor("ed", age + 10 * feature), [Predictor("age", age)])
    assert {"Few events", "Collinearity"} <= {note.split(":")[0] for note in model.notes}


def test_a_level_with_one_patient_does_not_break_cross_validation():
    outcome, feature, _, site = cohort()
    site[0] = 3
    model = fit_model(
        Binary(outcome), Predictor("ed", feature), [Predictor("site", site, tuple("abcd"))]
    )
    without = fit_model(
        Binary(outcome[1:]),
        Predictor("ed", feature[1:]),
        [Predictor("site", site[1:], tuple("abc"))],
    )
    assert model.diagnostics["auc"] == pytest.approx(without.diagnostics["auc"], abs=0.03)


def test_least_squares_sets_aside_the_only_patient_of_a_level():
    _, feature, age, site = cohort()
    site[0] = 3
    adjuster = Predictor("site", site, tuple("abcd"), "a")
    [found] = fit_model(Numeric(age), Predictor("ed", feature), [adjuster]).estimates
    design = sm.add_constant(np.column_stack([standardised(feature), site == 1, site == 2]))
    expected = sm.OLS(age[1:], design[1:]).fit(cov_type="HC3", use_t=True).conf_int()[1]
    assert [found.inference.low, found.inference.high] == pytest.approx(expected)


def test_labels_round_the_tertiles_limits_but_keep_whole_ones():
    assert tertile_texts([105.04, 115.27]) == ["105.0", "115.3"]
    assert tertile_texts([55, 65]) == ["55", "65"]
