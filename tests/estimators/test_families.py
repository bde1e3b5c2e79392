"""Cox, Poisson, multinomial and multi-response fits, against statsmodels and plain references."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse, stats
from sklearn.linear_model import PoissonRegressor, Ridge
from sklearn.model_selection import cross_val_score
from statsmodels.multivariate.multivariate_ols import _MultivariateOLS

from gsplice_gpu import (
    GroupSelector,
    GroupSplicingClassifier,
    GroupSplicingCox,
    GroupSplicingPoisson,
    MultiTaskGroupSplicing,
    credible_sets,
    stability_selection,
    with_covariates,
)
from gsplice_gpu.fitting.accuracy import concordance
from tests.support import families
from tests.support.data import genotypes, imputed, least_squares, logistic_regression, random_calls
from tests.support.families import ESTIMATORS, planted
from tests.support.traits import linked_calls

each_family = pytest.mark.parametrize("family", ESTIMATORS)
TRUE, COLUMNS = {1, 6}, [3, 4, 5, 18, 19, 20]
CLOSE = {"rtol": 0, "atol": 1e-6}


@pytest.fixture
def X(rng):
    return rng.standard_normal((300, 36)) * rng.uniform(0.5, 3, 36) + 2


@pytest.fixture
def covariates(rng):
    return rng.standard_normal((300, 2)) + 1


@pytest.fixture(params=["equal", "unequal"])
def weights(request, rng):
    return np.ones(300) if request.param == "equal" else rng.choice([0, 0.7, 1, 1, 1.5], 300)


def fitted_on_selected(model):
    assert set(model.selected_groups_) == TRUE
    return np.concatenate([model.coef_[..., COLUMNS], model.covariate_coef_], axis=-1)


def efron(beta, Z, y, weights):
    """The log partial likelihood, one time at a time."""
    eta, total = Z @ beta, 0.0
    risk = weights * np.exp(eta)
    for time in np.unique(y.time[y.event & (weights > 0)]):
        tied = y.event & (y.time == time) & (weights > 0)
        sums = risk[y.time >= time].sum() - np.arange(tied.sum()) / tied.sum() * risk[tied].sum()
        total += weights[tied] @ eta[tied] - weights[tied].mean() * np.log(sums).sum()
    return total


@pytest.mark.parametrize("distinct", [None, 40, 4])
def test_cox_against_statsmodels(distinct, X, covariates, rng):
    y = families.survival(rng, 0.6 * (X[:, 4] - X[:, 19]) + covariates[:, 0], distinct=distinct)
    model, Z = (
        GroupSplicingCox(3).fit(X, y, covariates=covariates),
        np.c_[X[:, COLUMNS], covariates],
    )
    theirs = sm.PHReg(y.time, Z, y.event, ties="efron").fit()
    np.testing.assert_allclose(fitted_on_selected(model), theirs.params, **CLOSE)
    np.testing.assert_allclose(model.predict(X, covariates), Z @ theirs.params, atol=1e-5)
    # statsmodels gives the hazard just before each time.
    times, _, before = theirs.baseline_cumulative_hazard[0]
    np.testing.assert_allclose(model.baseline_survival_.index, times)
    np.testing.assert_allclose(model.baseline_survival_.to_numpy()[:-1], before[1:], **CLOSE)
    curves = model.predict_survival(X, covariates, times=[times[1], times[2] - 1e-9])
    np.testing.assert_allclose(curves.T, [before[2] ** np.exp(Z @ theirs.params)] * 2, atol=1e-5)
    without = sm.PHReg(y.time, Z[:, 3:], y.event, ties="efron").fit()
    importance = model.summary().set_index("group")["importance"]
    assert importance[1] == pytest.approx(2 * (theirs.llf - without.llf), abs=1e-3)


@pytest.mark.parametrize("ridge", [0, 0.05])
def test_cox_with_weights_ties_and_ridge(ridge, X, weights, rng):
    y = families.survival(rng, 0.6 * (X[:, 4] - X[:, 19]), distinct=10)
    model, Z = GroupSplicingCox(3, ridge=ridge).fit(X, y, weights), X[:, COLUMNS]
    variances = np.cov(Z.T, aweights=weights, ddof=0).diagonal()

    def loss(beta):
        return ridge / 2 * variances @ beta**2 - efron(beta, Z, y, weights) / weights.sum()

    best = optimize.minimize(loss, np.zeros(6), jac="3-point", options={"gtol": 1e-8})
    np.testing.assert_allclose(fitted_on_selected(model), best.x, **CLOSE)


@given(st.integers(3, 70), st.integers(0, 99))
def test_concordance_counts_every_pair(n, seed):
    rng = np.random.default_rng(seed)
    eta, time, event, weights = (
        rng.integers(5, size=n),
        rng.integers(6, size=n),
        rng.random(n) < 0.6,
        rng.random(n),
    )
    time[:2], event[0] = (0, 1), True
    outlived = (time[:, None] < time) | ((time[:, None] == time) & ~event)
    pairs = outlived * np.outer(weights * event, weights)
    expected = (pairs * (1 + np.sign(eta[:, None] - eta)) / 2).sum() / pairs.sum()
    assert concordance(eta, np.c_[event, time], weights) == pytest.approx(expected)


@pytest.mark.parametrize(("mean", "shape"), [(1, None), (5, 2), (1e6, None)])
def test_poisson_against_statsmodels(mean, shape, X, covariates, weights, rng):
    offset = rng.normal(0, 0.5, 300)
    y = families.counts(
        rng, 0.4 * (X[:, 4] - X[:, 19]) + 0.3 * covariates[:, 0] + offset, mean, shape
    )
    model = GroupSplicingPoisson(3).fit(X, y, weights, covariates, offset=offset)
    Z, used = sm.add_constant(np.c_[X[:, COLUMNS], covariates]), weights > 0
    options = {"offset": offset[used], "var_weights": weights[used]}
    theirs = sm.GLM(y[used], Z[used], sm.families.Poisson(), **options).fit()
    np.testing.assert_allclose(
        [model.intercept_, *fitted_on_selected(model)], theirs.params, **CLOSE
    )
    np.testing.assert_allclose(model.predict(X, covariates, offset)[used], theirs.mu, rtol=1e-6)
    null = sm.GLM(y[used], Z[used, 0], sm.families.Poisson(), **options).fit()
    score = model.score(X, y, weights, covariates, offset)
    assert score == pytest.approx(1 - theirs.deviance / null.deviance)


def test_multinomial_against_statsmodels(X, covariates, rng):
    y, labels = planted("multinomial", rng, X, [4, 19]), np.array(["a", "b", "c"])
    model = GroupSplicingClassifier(3).fit(X, labels[y], covariates=covariates)
    theirs = sm.MNLogit(y, sm.add_constant(np.c_[X[:, COLUMNS], covariates])).fit(disp=False)
    ours = np.c_[model.intercept_, fitted_on_selected(model)]
    np.testing.assert_allclose(ours[1:] - ours[0], theirs.params.T, **CLOSE)
    np.testing.assert_allclose(model.predict_proba(X, covariates), theirs.predict(), **CLOSE)
    assert model.predict(X, covariates).tolist() == labels[theirs.predict().argmax(axis=1)].tolist()


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("family", ["poisson", "multinomial", "multitask"])
def test_ridge_and_weights_against_scikit_learn(family, intercept, X, weights, rng):
    X = X - 2
    y, ridge = planted(family, rng, X, [4, 19]), 0.03
    model = ESTIMATORS[family](3, ridge=ridge, size=2, fit_intercept=intercept).fit(X, y, weights)
    Z, exact = (
        X[:, COLUMNS],
        {"solver": "newton-cholesky", "tol": 1e-12, "fit_intercept": intercept},
    )
    spreads = np.sqrt(np.average((Z - intercept * np.average(Z, 0, weights)) ** 2, 0, weights))
    theirs = {
        "poisson": PoissonRegressor(alpha=ridge, **exact),
        "multinomial": logistic_regression(ridge * weights.sum(), fit_intercept=intercept),
        "multitask": Ridge(ridge * weights.sum(), fit_intercept=intercept),
    }[family].fit(Z / spreads, y, weights)
    np.testing.assert_allclose(fitted_on_selected(model), theirs.coef_ / spreads, **CLOSE)
    np.testing.assert_allclose(model.intercept_, theirs.intercept_, **CLOSE)


def test_many_responses_against_least_squares_and_wilks(X, covariates, weights, rng):
    y = planted("multitask", rng, X, [4, 19]) * [1, 1e3, 1e-3] + 5
    model, Z = (
        MultiTaskGroupSplicing(3).fit(X, y, weights, covariates),
        np.c_[X[:, COLUMNS], covariates],
    )
    theirs = [least_squares(Z, column, weights) for column in y.T]
    np.testing.assert_allclose(
        np.c_[model.intercept_, fitted_on_selected(model)], theirs, rtol=1e-7
    )
    roots = np.sqrt(weights[weights > 0, None])
    manova = _MultivariateOLS(y[weights > 0] * roots, sm.add_constant(Z)[weights > 0] * roots).fit()
    wilks = manova.mv_test([("g", np.eye(9)[1:4])]).results["g"]["stat"].iloc[0, 0]
    importance = model.summary().set_index("group")["importance"][1]
    assert importance == pytest.approx(-len(roots) * np.log(wilks), rel=1e-6)


def test_correlated_errors_reveal_a_difference_between_responses(X, rng):
    etas = np.outer(X[:, 4] / X[:, 4].std(), [0.04, -0.04]) + 3 * X[:, [19]]
    y = families.responses(rng, etas, correlation=0.99)
    assert set(MultiTaskGroupSplicing(3).fit(X, y).selected_groups_) == TRUE
    assert MultiTaskGroupSplicing(3).fit(X, y[:, :1]).selected_groups_.tolist() == [6]
    repeated = MultiTaskGroupSplicing(3).fit(X, np.c_[y, y.sum(axis=1), np.ones(300)])
    assert set(repeated.selected_groups_) == TRUE
    np.testing.assert_allclose(repeated.coef_[2], repeated.coef_[:2].sum(axis=0), atol=1e-9)


@each_family
def test_a_fixed_size_is_the_exhaustive_optimum(family, rng):
    X = rng.standard_normal((80, 12)) + rng.standard_normal((80, 1))
    y, estimator = planted(family, rng, X, [0, 5, 9]), ESTIMATORS[family]
    losses = {
        pair: estimator(2, size=0, always_include=pair).fit(X, y).path_["loss"][0]
        for pair in combinations(range(6), 2)
    }
    assert set(estimator(2, size=2).fit(X, y).selected_groups_) == set(min(losses, key=losses.get))


@each_family
@pytest.mark.slow
def test_every_backend_and_design_gives_one_fit(family, backend, rng):
    calls, covariates = random_calls(rng, 300, 420), rng.standard_normal((300, 2))
    calls[:, [11, 301]] = rng.binomial(2, 0.4, (300, 2))
    dense, weights = imputed(calls), rng.choice([0.8, 1.2], 300)
    y, dense = planted(family, rng, dense, [11, 301]), imputed(calls, weights)
    plain = ESTIMATORS[family](3, device="cpu").fit(dense, y, weights, covariates)
    assert set(plain.selected_groups_[:2]) == {3, 100}
    for stored in (genotypes(calls), sparse.csc_array(dense)):
        model = ESTIMATORS[family](3, device=backend, effects="all")
        model.fit(stored, y, weights, covariates)
        np.testing.assert_allclose(model.coef_, plain.coef_, atol=1e-7)
        np.testing.assert_allclose(
            model.predict(stored, covariates), plain.predict(dense, covariates), atol=1e-6
        )
        ours, theirs = (own.group_tests()["statistic"] for own in (model, plain))
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)


@each_family
@pytest.mark.parametrize(
    "options",
    [
        {"criterion": "cv", "cv": 3, "max_size": 4},
        {"criterion": "cv", "cv": 3, "max_size": 3, "ridge": "cv"},
        {"criterion": "ebic", "search": "golden"},
        {"robust": False, "always_include": [1]},
        {"max_size": 4},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The criterion is best at the largest")
def test_other_ways_of_choosing(family, options, X, rng):
    model = ESTIMATORS[family](3, **options).fit(X, planted(family, rng, X, [4, 19]))
    assert set(model.selected_groups_[:2]) == TRUE
    assert len(model.selected_groups_) == 2 or options["criterion"] == "cv"


@each_family
def test_with_the_rest_of_the_package(family, X, covariates, rng):
    y, model = planted(family, rng, X, [4, 19]), ESTIMATORS[family](3)
    frequency = stability_selection(model, X, y, n_resamples=4, covariates=covariates)
    assert set(frequency.index[:2]) == TRUE
    least = {"cox": 0.6, "poisson": 0.3, "multinomial": 0.55, "multitask": 0.15}[family]
    assert cross_val_score(model, with_covariates(X, covariates), y, cv=2).mean() > least
    selector = pickle.loads(pickle.dumps(GroupSelector(model).fit(X, y)))
    assert selector.get_support(indices=True).tolist() == COLUMNS
    model = selector.estimator_
    assert set(model.summary()["lead"]) == {4, 19}
    assert model.summary()["rank"].tolist() == [3, 3]
    if family in ("cox", "poisson"):
        assert set(credible_sets(model, X, y)["group"]) == TRUE
    else:
        with pytest.raises(ValueError, match="credible sets is not supported for a multi"):
            credible_sets(model, X, y)
        for mixed, kinship in ((True, None), (False, np.eye(300))):
            with pytest.raises(ValueError, match=r"mixed model .* is not supported for a"):
                ESTIMATORS[family](mixed=mixed).fit(X, y, kinship=kinship)


AWKWARD = {
    "cox": lambda rng, n: families.survival(rng, np.zeros(n), censored=0.9),
    "poisson": lambda rng, n: families.counts(rng, rng.standard_normal(n), 3, shape=1),
    "multinomial": lambda rng, n: rng.permutation(
        np.minimum(np.arange(n) // 8, 1 + np.arange(n) % 2)
    ),
    "multitask": lambda rng, n: families.responses(rng, np.zeros((n, 3)), errors=np.exp),
}


@each_family
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Wild values")
def test_awkward_noise_is_rarely_selected_or_significant(family, rng):
    X = linked_calls(rng, 400, 400)
    fits = [ESTIMATORS[family](8).fit(X, AWKWARD[family](rng, 400)) for _ in range(25)]
    assert sum(len(fit.selected_groups_) > 0 for fit in fits) <= 3
    p_values = pd.concat([fit.group_tests()["p_value"] for fit in fits])
    assert 0.01 < (p_values < 0.05).mean() < 0.09
    assert stats.kstest(p_values, "uniform").statistic < 0.12


def records(event, time):
    return np.rec.fromarrays([event, time])


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("cox", records([True] * 6, [1, 2, 3, -4, 5, 6]), "negative times.* at row 3"),
        ("cox", records([False] * 6, range(6)), "no event"),
        ("cox", records([1] * 6, [1, 2, np.nan, 4, 5, 6]), "NaN or infinity at row 2"),
        ("cox", records([1.5, 2, 3, 4, 5, 6], [1] * 6), "event indicator must be"),
        ("cox", np.ones((6, 2)), "structured array or a data frame"),
        ("poisson", [1, 0, -2, 4, 1, 1], "negative counts.* at row 2"),
        ("poisson", [0] * 6, "0 for every sample"),
        ("poisson", [1, None, 2, 4, 1, 1], "NaN or infinity at row 1"),
        ("multinomial", list("aabbbc"), "only one sample.* class 'c'"),
        ("multinomial", np.arange(6) / 4, "continuous"),
        ("multitask", np.where(np.eye(6, 2, -3), np.nan, 1), "row 3, column 0"),
        ("multitask", np.ones(6), "a column for each response"),
        ("multitask", np.eye(6), "too few to estimate"),
    ],
)
def test_bad_responses(family, y, message):
    with pytest.raises(ValueError, match=message):
        ESTIMATORS[family]().fit(np.eye(6), y)


def test_offsets_and_rates_that_would_mislead(X, rng):
    y = planted("poisson", rng, X, [4, 19])
    with pytest.raises(ValueError, match="logarithm of the exposure"):
        GroupSplicingPoisson(3).fit(X, y, offset=np.arange(300.0))
    with pytest.warns(UserWarning, match="not whole"):
        model = GroupSplicingPoisson(3).fit(X, y / 7, offset=np.ones(300))
    with pytest.raises(ValueError, match="`score` needs one too"):
        model.score(X, y)
