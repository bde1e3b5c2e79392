"""The error rate and the power under awkward errors. bench/test_error_rates.py has more traits."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, special, stats

from gsplice_gpu import GroupSplicingClassifier as Classifier
from gsplice_gpu import GroupSplicingRegressor as Regressor
from gsplice_gpu import stability_selection
from gsplice_gpu.io import read_plink
from gsplice_gpu.preprocessing import NaturalSplines
from tests.support.data import genotypes, least_squares
from tests.support.selections import problems
from tests.support.traits import LAWS, found_and_false, linked_calls, plant, principal_components

pytestmark = pytest.mark.filterwarnings(
    "ignore:Inflation", "ignore:Wild values", "ignore:The criterion is best"
)
N, TRIALS = 600, 40
MOST = stats.binom.isf(0.005, TRIALS, 0.05)
LINKED = linked_calls(np.random.default_rng(1), N, 400)
RARE = np.random.default_rng(2).binomial(2, 0.002, (N, 400)).astype(np.int8)


def entered(model, X, trait, **arguments):
    fits = (model.fit(X, trait(), **arguments) for _ in range(TRIALS))
    return sum(len(fit.selected_groups_) > 0 for fit in fits)


def skewed(seed=0):
    rng = np.random.default_rng(seed)
    y, variants = plant(rng, LINKED, LAWS["exp(z)"](rng, N), 3, 0.04)
    return y, variants // 8


@pytest.mark.filterwarnings("ignore:Wild values")
@pytest.mark.parametrize("law", ["normal", "exp(z)", "t4", "counts", "Cauchy"])
@pytest.mark.parametrize("X", [LINKED, RARE], ids=["linked", "rare"])
@pytest.mark.slow
def test_noise_rarely_enters(law, X, rng):
    assert entered(Regressor(8), X, lambda: LAWS[law](rng, N)) <= MOST


def test_without_it_skewed_noise_enters_often(rng):
    assert (
        entered(Regressor(8, robust=False, max_size=1), RARE, lambda: LAWS["exp(z)"](rng, N)) > 30
    )


@pytest.mark.parametrize(
    "options",
    [
        {"max_size": 2},
        {"search": "golden", "max_size": 4},
        {"ridge": 0.05},
        {"fit_intercept": False},
    ],
    ids=str,
)
@pytest.mark.slow
def test_other_options_keep_the_rate(options, rng):
    model = Regressor(8, **options)
    assert entered(model, RARE, lambda: LAWS["exp(z)"](rng, N) - np.exp(0.5)) <= MOST


@pytest.mark.filterwarnings("ignore:The robust regression stopped")  # as it can among many ties
@pytest.mark.parametrize("law", ["counts", "70% zeros"])
def test_a_covariate_does_not_put_ties_in_an_order_that_groups_explain(law, rng):
    covariates = principal_components(LINKED.astype(float), 1)
    assert entered(Regressor(8), LINKED, lambda: LAWS[law](rng, N), covariates=covariates) <= MOST


@pytest.mark.parametrize("known", [True, False], ids=["as weights", "by a covariate"])
def test_a_spread_that_differs_between_batches(known, rng):
    batch = np.arange(N) < N // 4
    X = rng.binomial(2, np.where(batch[:, None], 0.3, 0.02), (N, 400))
    spread = np.where(batch, 3.0, 1.0)
    arguments = {"covariates": batch, "sample_weight": spread**-2 if known else None}
    assert entered(Regressor(8), X, lambda: spread * rng.standard_t(5, N), **arguments) <= MOST


def test_weights_that_are_not_precisions(rng):
    heavy = np.arange(N) < N // 4
    X, weights = rng.binomial(2, np.where(heavy[:, None], 0.3, 0.02), (N, 400)), 1 + 4.0 * heavy
    arguments = {"sample_weight": weights}
    assert entered(Regressor(8), X, lambda: rng.standard_normal(N), **arguments) <= MOST


@pytest.mark.parametrize("cases", [0.5, 0.05])
@pytest.mark.slow
def test_rare_variants_in_case_control_data(cases, rng):
    assert entered(Classifier(40), RARE, lambda: rng.random(N) < cases) <= MOST


def test_a_burden_of_rare_variants_is_still_found(rng):
    X = rng.binomial(2, 0.01, (2000, 200))
    cases = rng.random(2000) < special.expit(2 * X[:, 30:40].sum(axis=1) - 2)
    assert Classifier(10).fit(X, cases).selected_groups_.tolist() == [3]


def test_skewed_errors_give_more_power():
    results = {True: [], False: []}
    for seed in range(10):
        y, windows = skewed(seed)
        for robust, rows in results.items():
            rows.append(
                found_and_false(
                    Regressor(8, robust=robust).fit(LINKED, y).selected_groups_, windows
                )
            )
    (found, false), (plain_found, _) = (np.sum(rows, axis=0) for rows in results.values())
    assert found >= max(25, plain_found + 5)
    assert false <= 4


def test_a_group_that_only_holds_an_outlier_is_dropped_though_y_looks_normal(rng):
    X = rng.standard_normal((300, 40))
    X[:, 7] = np.arange(300) == 5
    y = 10 * X[:, 0] + rng.standard_normal(300) + 9 * X[:, 7]
    assert set(Regressor(robust=False).fit(X, y).selected_groups_) == {0, 7}
    assert set(Regressor().fit(X, y).selected_groups_) == {0}


@pytest.mark.parametrize("store", [np.asarray, genotypes, sparse.csc_array])
def test_losses_are_least_squares_on_every_design(store, backend, rng):
    (y, windows), covariates = skewed(), rng.standard_normal((N, 2))
    y, weights = y + covariates[:, 0], rng.uniform(0.7, 1.4, N)
    model = Regressor(8, effects="all", error_rate=0.01, device=backend).fit(
        store(LINKED.astype(float)), y, weights, covariates
    )
    assert found_and_false(model.selected_groups_, windows) == (3, 0)
    assert model.path_["criterion"].idxmin() == 3
    for row in model.path_.itertuples():
        columns = np.column_stack([covariates, LINKED[:, np.isin(np.arange(400) // 8, row.groups)]])
        coef = least_squares(columns, y, weights)
        fitted = coef[0] + columns @ coef[1:]
        assert row.loss == pytest.approx(np.average((y - fitted) ** 2, weights=weights) / 2)
        if row.size == 3:
            assert np.std(model.predict(LINKED, covariates) - fitted) < 0.15 * fitted.std()


@pytest.mark.filterwarnings("ignore:Wild values")
@given(st.sampled_from(list(LAWS)), st.sampled_from([1e-5, 3.7, -2.0]), st.integers(0, 99))
def test_units_origin_and_rows_of_weight_zero_do_not_matter(law, scale, seed):
    rng = np.random.default_rng(seed)
    y = LAWS[law](rng, N) + LINKED[:, rng.integers(400)] * (rng.random(N) < 0.3)
    keep = rng.random(N) < 0.8
    plain = Regressor(8).fit(LINKED[keep], y[keep])
    moved = Regressor(8).fit(LINKED, np.where(keep, scale * (y + 1000), 1e9), sample_weight=keep)
    assert moved.selected_groups_.tolist() == plain.selected_groups_.tolist()
    np.testing.assert_allclose(moved.coef_ / scale, plain.coef_, atol=1e-7)


def test_max_size_still_gives_a_row_for_every_size():
    y, windows = skewed()
    model = Regressor(8, max_size=9).fit(LINKED, y)
    assert model.path_["size"].tolist() == list(range(10))
    assert found_and_false(model.selected_groups_, windows) == (3, 0)


def test_stability_selection_passes_over_an_outliers_group(rng):
    y = rng.standard_normal(N)
    y[outlier := RARE[:, :8].sum(axis=1).argmax()] = 15
    carried = np.unique(np.flatnonzero(RARE[outlier]) // 8)
    frequencies = [
        stability_selection(Regressor(8, robust=r), RARE, y, n_resamples=20) for r in (True, False)
    ]
    assert frequencies[0].max() <= 0.1
    assert frequencies[0][carried].sum() <= 0.15
    assert frequencies[1][carried].sum() >= 0.3  # it is in half of the halves


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_robust_false_selects_as_release_6c3d2b5_did_or_fits_better():
    path = Path(__file__).parents[1] / "fixtures" / "selections-6c3d2b5.json"
    released = json.loads(path.read_text())
    for name, kind, X, y, covariates in problems():
        model = kind(6, effects="all", robust=False).fit(X, y, covariates=covariates)
        if (found := model.selected_groups_.tolist()) != (groups := released[name]):
            assert found_and_false(found, groups, within=1) == (len(groups), 0)
            before = kind(6, effects="all", size=0, always_include=groups).fit(
                X, y, covariates=covariates
            )
            assert model.path_["loss"][len(found)] < before.path_["loss"][0]


@pytest.mark.parametrize(
    "options", [{"size": 3}, {"criterion": "bic"}, {"criterion": "cv", "cv": 2}], ids=str
)
def test_a_fixed_size_and_other_criteria_ignore_it(options):
    paths = [
        Regressor(8, robust=r, **options).fit(LINKED, skewed()[0]).path_ for r in (True, False)
    ]
    pd.testing.assert_frame_equal(*paths)


@pytest.mark.slow
def test_skewed_noise_on_the_mice(data_folder, rng):
    X = read_plink(data_folder / "mouse_hs1940")
    assert entered(Regressor(10), X, lambda: LAWS["exp(0.5 z)"](rng, len(X))) <= MOST


@pytest.mark.slow
def test_trim32_permuted(data_folder, rng):
    X = pd.read_csv(data_folder / "trim32.csv")
    y = X.pop("y").to_numpy()
    assert (
        entered(Regressor(5), NaturalSplines().fit_transform(X), lambda: rng.permutation(y)) <= MOST
    )
