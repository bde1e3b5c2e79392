"""The mixed model against generalised least squares, and its error rate in families."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from gsplice_gpu import GroupSplicingClassifier as Classifier
from gsplice_gpu import GroupSplicingRegressor as Regressor
from gsplice_gpu import stability_selection
from tests.support.data import genotypes, imputed
from tests.support.mice import split_mice
from tests.support.mixed import gls, kinship_of, polygenic, pql, reml, siblings
from tests.support.traits import LAWS, standard

N, P = 240, 600
X, PEDIGREE = siblings(np.random.default_rng(1), N, P)
K, GROUP = kinship_of(X), np.arange(P) // 5


def trait(rng, law="normal", effect=0.6):
    return polygenic(rng, X, LAWS[law](rng, N), 0.5) + effect * standard(X[:, [52, 403]]).sum(1)


def fixed_columns(model, values=X, *others):
    return np.column_stack([np.ones(N), *others, values[:, np.isin(GROUP, model.selected_groups_)]])


@pytest.mark.parametrize("store", [np.asarray, genotypes, sparse.csc_array])
def test_every_design_gives_generalised_least_squares(store, backend, rng):
    calls, age, weights = X.copy(), rng.normal(50, 9, N), rng.uniform(0.5, 2, N)
    calls[:, 7], calls[:, 53] = 1, calls[:, 52]
    if store is genotypes:
        calls[rng.random(X.shape) < 0.01] = np.nan
        calls[:, 53] = calls[:, 52]
    y, dense = trait(rng) + 0.05 * age, imputed(calls)
    model = Regressor(5, effects="all", mixed=True, device=backend).fit(
        store(calls), y, weights, age
    )
    assert set(model.selected_groups_) == {10, 80}
    own, precisions = kinship_of(dense), weights / weights.mean()
    ratio = reml(own, np.column_stack([np.ones(N), age]), y, precisions)[0]
    assert model.heritability_ == pytest.approx(ratio / (1 + ratio), abs=2e-4)
    columns = fixed_columns(model, dense, age)
    ratio, V = reml(own, columns, y, precisions)
    coef, solved = gls(V, columns, y)
    np.testing.assert_allclose(model.coef_[np.isin(GROUP, [10, 80])], coef[2:], atol=1e-3)
    predicted = model.predict(store(calls), age)
    np.testing.assert_allclose(predicted, columns @ coef + ratio * own @ solved, atol=5e-3)
    total = dense @ (model.coef_ + model.background_coef_) + age * model.covariate_coef_
    np.testing.assert_allclose(predicted, total + model.intercept_)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array, sparse.coo_matrix])
def test_a_users_kinship_gives_the_groups_alone(store, intercept, backend, rng):
    order = rng.permutation(N)
    pedigree = PEDIGREE.toarray()[np.ix_(order, order)]
    pedigree[:20], pedigree[:, :20] = 0, 0  # families of many sizes, and samples with none
    np.fill_diagonal(pedigree, 1)
    y, calls = trait(rng)[order], standard(X[order]) + 0.1
    model = Regressor(5, fit_intercept=intercept, device=backend)
    model.fit(calls, y, kinship=store(3 * pedigree))
    assert {10, 80} <= set(model.selected_groups_)
    columns = fixed_columns(model, calls)[:, 1 - intercept :]
    coef = gls(reml(pedigree, columns, y)[1], columns, y)[0]
    assert model.background_coef_ is None
    np.testing.assert_allclose(model.predict(calls), columns @ coef, atol=1e-4)


@pytest.mark.slow
def test_cases_and_controls_match_penalised_quasi_likelihood(backend, rng):
    y = trait(rng, effect=0.7) > 0.2
    model = Classifier(mixed=True, device=backend).fit(X, y)
    assert set(model.selected_groups_) == {52, 403}
    ratio = pql(K, np.ones((N, 1)), y)[0]
    assert model.heritability_ == pytest.approx(ratio / (ratio + np.pi**2 / 3), abs=0.01)
    _, coef, eta = pql(K, np.column_stack([np.ones(N), X[:, [52, 403]]]), y)
    np.testing.assert_allclose(model.coef_[[52, 403]], coef[1:], rtol=0.005)
    np.testing.assert_allclose(model.decision_function(X), eta, atol=0.08)


@pytest.mark.filterwarnings("ignore:Inflation")
@pytest.mark.parametrize("law", ["normal", "exp(z)", "cases"])
@pytest.mark.slow
def test_a_polygenic_background_is_not_selected(law, rng):
    kind, entered = Classifier if law == "cases" else Regressor, np.zeros(2)
    for _ in range(25):
        y = polygenic(rng, X, LAWS.get(law, LAWS["normal"])(rng, N), 0.6)
        y = y > 0 if law == "cases" else y
        entered += [len(kind(5, mixed=m).fit(X, y).selected_groups_) > 0 for m in (True, False)]
    assert entered[0] <= 3 < 10 <= entered[1]


def test_skewed_errors_behind_a_background_do_not_let_rare_variants_in(rng):
    rare = np.eye(N)  # each has one carrier
    traits = (polygenic(rng, X, LAWS["exp(z)"](rng, N), 0.7) for _ in range(20))
    fits = (Regressor().fit(rare, y, kinship=K) for y in traits)
    assert sum(len(fit.selected_groups_) > 0 for fit in fits) <= 3


def test_rare_variants_with_few_cases_keep_the_rate(rng):
    rare, entered = rng.binomial(2, 0.004, (N, 200)), 0
    for _ in range(25):
        model = Classifier(2).fit(rare, rng.random(N) < 0.06, kinship=PEDIGREE)
        entered += len(model.selected_groups_) > 0
    assert entered <= 3


@settings(max_examples=10)
@given(st.sampled_from(["normal", "exp(z)"]), st.sampled_from([1e-6, -4.0]), st.integers(0, 99))
def test_units_origin_and_rows_of_weight_zero_do_not_matter(law, scale, seed):
    rng = np.random.default_rng(seed)
    y, keep = trait(rng, law), rng.random(N) < 0.8
    plain = Regressor(5, mixed=True).fit(X[keep], y[keep])
    moved = Regressor(5, mixed=True).fit(3 * X + 1e4, np.where(keep, scale * (y + 99), 1e9), keep)
    assert moved.selected_groups_.tolist() == plain.selected_groups_.tolist()
    assert moved.heritability_ == pytest.approx(plain.heritability_, abs=1e-5)
    np.testing.assert_allclose(moved.predict(3 * X + 1e4) / scale - 99, plain.predict(X), atol=1e-4)


def test_held_out_error_is_that_of_groups_and_relatives(backend, rng):
    y, test = trait(rng), np.arange(N) % 4 == 0
    folds = [(np.flatnonzero(~test), np.flatnonzero(test))]
    model = Regressor(5, criterion="cv", cv=folds, max_size=6, device=backend).fit(X, y, kinship=K)
    own, train = K / (K[~test][:, ~test].diagonal().mean()), np.ix_(~test, ~test)
    ratio, V = reml(own[train], np.ones((180, 1)), y[~test])
    for size, columns in ((0, []), (2, np.flatnonzero(np.isin(GROUP, [10, 80])))):
        columns = np.column_stack([np.ones(N), X[:, columns]])
        coef, solved = gls(V, columns[~test], y[~test])
        errors = y[test] - columns[test] @ coef - ratio * own[np.ix_(test, ~test)] @ solved
        assert model.path_["criterion"][size] == pytest.approx(np.mean(errors**2), rel=1e-4)


@pytest.mark.filterwarnings("ignore:The criterion is best")
@pytest.mark.parametrize("kind", [Regressor, Classifier])
@pytest.mark.parametrize(
    "options",
    [
        {"robust": False},
        {"size": 2},
        {"criterion": "ebic", "search": "golden"},
        {"always_include": [10]},
        {"ridge": 0.05},
        {"criterion": "cv", "ridge": "cv", "cv": 3, "max_size": 4},
    ],
    ids=str,
)
def test_other_options(kind, options, rng):
    y = trait(rng, effect=1.2)
    y = y > 0 if kind is Classifier else y
    model = kind(5, mixed=True, **options).fit(X, y)
    assert set(model.selected_groups_[:2]) == {10, 80}
    assert pickle.loads(pickle.dumps(model)).score(X, y) > 0.8


@pytest.mark.filterwarnings("ignore:Inflation")
def test_a_small_ridge_is_near_none(rng):
    y, age = trait(rng), rng.standard_normal(N)
    plain, ridge = (
        Regressor(5, ridge=r).fit(X, y + 7 + age, None, age, np.eye(N)) for r in (0, 1e-9)
    )
    np.testing.assert_allclose(ridge.predict(X, age), plain.predict(X, age), atol=1e-5)
    assert plain.heritability_ == 0


@pytest.mark.parametrize("kinship", [None, PEDIGREE], ids=["from X", "given"])
def test_stability_selection(kinship, rng):
    model, y = Regressor(5, mixed=kinship is None), trait(rng, effect=1)
    frequency = stability_selection(model, X, y, n_resamples=6, kinship=kinship)
    assert set(frequency.index[:2]) == {10, 80}
    assert frequency.iloc[2:].sum() < 1


def test_exact_and_constant_traits():
    model = Regressor(5, mixed=True).fit(X, 2 * X[:, 52] + 1)
    np.testing.assert_allclose(model.predict(X), 2 * X[:, 52] + 1, atol=1e-8)
    with pytest.warns(UserWarning, match="y is constant"):
        model.fit(X, np.full(N, 0.3))
    assert (len(model.selected_groups_), model.heritability_) == (0, 0)
    np.testing.assert_allclose(model.predict(X), 0.3)
    with pytest.warns(UserWarning, match="Inflation.*mixed=True"):
        model.set_params(mixed=False).fit(X, X[:, 0])
    assert model.heritability_ is model.background_coef_ is None


@pytest.mark.filterwarnings("ignore:Inflation")
def test_duplicated_samples_are_warned_of(rng):
    rows = np.arange(120) % 60
    with pytest.warns(UserWarning, match="no variance to the errors.*Duplicated"):
        Regressor(5, mixed=True, size=1).fit(X[rows], trait(rng)[rows])


@pytest.mark.slow
def test_the_mice(data_folder):
    windows, train, test = split_mice(data_folder, "CD8")
    model = Regressor(windows, mixed=True).fit(*train)
    assert model.selected_groups_[0].startswith("17:")
    assert len(model.selected_groups_) <= 4
    assert model.inflation_ < 1.2
    assert model.score(*test) > 0.5
