"""Random mixtures of every option, on awkward designs, against plain least squares."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor
from gsplice_gpu.fitting import analysis, refit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # caps, wide groups


def awkward_problem(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.choice([12, 25, 80]), rng.choice([1, 6, 40, 250])
    X = rng.binomial(2, rng.choice([0, 0.03, 0.4], p), (n, p)).astype(float)
    X[:, rng.integers(0, p, p // 4)] = X[:, rng.integers(0, p, p // 4)]
    count = rng.choice([1, 3, 20, 130])
    groups = {j: rng.integers(0, p, rng.choice([1, 2, 5])) for j in range(count)}
    covariates = rng.standard_normal((n, rng.integers(3)))
    y = (
        X[:, groups[0]].sum(axis=1)
        + covariates.sum(axis=1)
        + rng.choice([0, 0.5]) * rng.standard_normal(n)
    )
    weights = rng.choice([0, 1, 2.5], n, p=[0.1, 0.6, 0.3]) if rng.random() < 0.5 else np.ones(n)
    weights[:10] = np.maximum(weights[:10], 1)
    options = {
        "criterion": rng.choice(["calibrated", "gic", "bic", "ebic", "cv"]).item(),
        "max_exchange": rng.choice([0, 1, 2, 4]).item(),
        "threshold": rng.choice(["auto", "auto", "paper"]).item(),
        "fit_intercept": bool(rng.random() < 0.8),
        "always_include": [count - 1] if n > 12 and rng.random() < 0.3 else None,
        "cv": 2,
    }
    if options["criterion"] != "cv":
        options["search"] = rng.choice(["sequential", "golden"]).item()
    if rng.random() < 0.4:
        options[rng.choice(["size", "max_size"]).item()] = int(rng.integers(min(count, 8)))
    return X, y, weights, covariates, groups, options


@pytest.fixture(autouse=True)
def no_prior(monkeypatch):
    """These designs hardly determine many directions, which tests/fitting/test_refit.py covers."""
    monkeypatch.setattr(refit, "doubts", lambda *_: [])
    monkeypatch.setattr(analysis, "winsorised", lambda *_: None)


def model_columns(model, X, covariates, groups):
    chosen = [X[:, groups[j]] for j in model.selected_groups_]
    return np.hstack([np.ones((len(X), int(model.fit_intercept))), covariates, *chosen])


@settings(max_examples=150)
@given(st.integers(0, 10**9))
def test_the_regressor_is_least_squares_on_its_groups(seed):
    X, y, weights, covariates, groups, options = awkward_problem(seed)
    model = GroupSplicingRegressor(groups, **options).fit(X, y, weights, covariates)
    roots = np.sqrt(weights)
    columns = model_columns(model, X, covariates, groups) * roots[:, None]
    expected = columns @ np.linalg.lstsq(columns, y * roots, rcond=1e-10)[0]
    np.testing.assert_allclose(model.predict(X, covariates) * roots, expected, atol=1e-8)
    assert set(options["always_include"] or ()) <= set(model.selected_groups_)
    assert np.isfinite(model.path_[["loss", "criterion"]]).all(axis=None)


@settings(max_examples=50)
@given(st.integers(0, 10**9))
def test_the_classifiers_score_equations_hold(seed):
    X, y, weights, covariates, groups, options = awkward_problem(seed)
    cases = y > np.median(y)
    cases[:4] = [True, False, True, False]
    model = GroupSplicingClassifier(groups, **options).fit(X, cases, weights, covariates)
    residual = weights * (cases - model.predict_proba(X, covariates)[:, 1])
    np.testing.assert_allclose(residual @ model_columns(model, X, covariates, groups), 0, atol=1e-5)
