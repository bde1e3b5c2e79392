import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.metrics import log_loss
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, StratifiedKFold

from gsplice_gpu import GroupSplicingClassifier
from gsplice_gpu import GroupSplicingRegressor as Regressor
from gsplice_gpu.designs.dense import DenseDesign
from gsplice_gpu.families.logistic import Logistic
from tests.support.data import easy, genotypes, random_calls
from tests.support.solver import sample_order

X, y, GROUPS, _, TRUE = easy(noise=1.5)
N = len(y)


def test_ridge_acts_on_standardised_columns(backend, rng):
    scaled, weights = X * 10.0 ** rng.integers(-3, 4, 90), rng.uniform(0.5, 2, N)
    model = Regressor(3, size=3, ridge=0.3, device=backend).fit(scaled, y, weights)
    active = np.isin(GROUPS, model.selected_groups_)
    spread = np.sqrt(np.diag(np.cov(scaled[:, active].T, aweights=weights, ddof=0)))
    other = Ridge(alpha=0.3 * weights.sum()).fit(scaled[:, active] / spread, y, weights)
    np.testing.assert_allclose(model.coef_[active] * spread, other.coef_, rtol=1e-8)
    assert model.intercept_ == pytest.approx(other.intercept_)


def separate_fits(model, matrix, target, splits, error, covariates=None):
    """The mean held-out error at size 1, from fits that never see the held-out rows."""
    errors, sizes = [], []
    for train, test in splits:
        known, new = (None, None) if covariates is None else (covariates[train], covariates[test])
        fold = clone(model).set_params(criterion="bic", size=1, max_size=None, max_exchange=0)
        fold.fit(matrix[train], target[train], covariates=known)
        errors.append(error(fold, matrix[test], target[test], new))
        sizes.append(len(test))
    return np.average(errors, weights=sizes)


def squared_error(model, matrix, target, covariates):
    return np.mean((target - model.predict(matrix, covariates)) ** 2)


@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_nothing_leaks_from_a_held_out_fold(ridge, backend, rng):
    calls = random_calls(rng, N, 60, missing=0.3)
    calls[:50, 3:6] = np.minimum(calls[:50, 3:6], 1)  # so that the folds' means differ
    target = np.nan_to_num(calls[:, 3:6], nan=1).sum(axis=1) + rng.standard_normal(N)
    batch = (np.arange(N) < 20)[:, None]  # constant in the first fold's training rows
    packed = genotypes(calls)
    model = Regressor(3, criterion="cv", cv=KFold(3), max_size=4, ridge=ridge, device=backend)
    model.fit(packed, target, covariates=batch)
    expected = separate_fits(model, packed, target, KFold(3).split(target), squared_error, batch)
    assert model.path_["criterion"][1] == pytest.approx(expected, rel=1e-7)


def test_classes_are_stratified_and_scored_by_deviance():
    target = (y > np.quantile(y, 0.8)).astype(int)
    model = GroupSplicingClassifier(3, criterion="cv", cv=3, ridge=0.01).fit(X, target)

    def deviance(fold, matrix, labels, _):
        return 2 * log_loss(labels, fold.predict_proba(matrix))

    rows = sample_order(X, 1.0 * target, Logistic)
    folds = StratifiedKFold(3, shuffle=True, random_state=0).split(rows, target[rows])
    splits = [(rows[train], rows[test]) for train, test in folds]
    expected = separate_fits(model, X, target, splits, deviance)
    assert model.path_["criterion"][1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "cv", [5, ShuffleSplit(3, random_state=0), list(GroupKFold(3).split(y, y, np.arange(N) // 10))]
)
def test_any_splitter_finds_the_signal(cv):
    model = Regressor(3, criterion="cv", cv=cv).fit(X, y)
    assert set(TRUE) <= set(model.selected_groups_)
    assert len(model.selected_groups_) == model.path_["criterion"].idxmin() < len(model.path_) - 5


def test_a_splitter_that_needs_groups_says_how():
    with pytest.raises(ValueError, match=r"cv=list\(splitter.split"):
        Regressor(3, criterion="cv", cv=GroupKFold(3)).fit(X, y)


def test_ridge_is_tuned_to_the_signal(rng):
    def tuned(target):
        return Regressor(15, criterion="cv", ridge="cv", cv=3).fit(X, target)

    signal = X[:, :30] @ rng.standard_normal(30)
    clean, noisy = (
        tuned(signal + 0.1 * rng.standard_normal(N)),
        tuned(signal + 6 * rng.standard_normal(N)),
    )
    assert clean.ridge_ <= 0.001
    assert noisy.ridge_ >= 0.1
    fixed = Regressor(15, criterion="cv", ridge=noisy.ridge_, cv=3)
    assert fixed.fit(X, signal).ridge_ == noisy.ridge_


def test_a_ridge_path_is_ridge_regression_at_every_size_and_shares_its_first_reads(monkeypatch):
    reads, moments = [], DenseDesign.moments
    monkeypatch.setattr(DenseDesign, "moments", lambda *args: reads.append(1) or moments(*args))
    noisy = X[:, :60] @ np.cos(np.arange(60)) + 8 * np.random.default_rng(0).standard_normal(N)
    folds = KFold(3, shuffle=True, random_state=0)
    tuned = Regressor(3, criterion="cv", ridge="cv", cv=folds, max_size=25).fit(X, noisy)
    assert tuned.ridge_ not in (0, 1)  # so it was reached by rescaling the factors of another
    assert len(reads) == 3 + 1
    fixed = Regressor(3, criterion="cv", ridge=tuned.ridge_, cv=folds, max_size=25).fit(X, noisy)
    np.testing.assert_allclose(tuned.path_["criterion"], fixed.path_["criterion"])
    for row in tuned.path_[1:].itertuples():
        columns = (X / X.std(axis=0))[:, np.isin(GROUPS, row.groups)]
        other = Ridge(alpha=tuned.ridge_ * N).fit(columns, noisy)
        loss = np.mean((noisy - other.predict(columns)) ** 2) + tuned.ridge_ * np.sum(
            other.coef_**2
        )
        assert row.loss == pytest.approx(loss / 2)
