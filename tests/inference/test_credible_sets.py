"""Credible sets, beside a plain computation, and their coverage under linkage disequilibrium."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor, credible_sets, io
from gsplice_gpu.columns import working_set
from gsplice_gpu.inference import credible_sets as credible_members
from tests.support.data import write_plink
from tests.support.traits import LAWS, linked_calls, plant, standard

pytestmark = pytest.mark.filterwarnings("ignore:Inflation")


def marginal_likelihood(X, y, fixed):
    """Of y ~ N(fixed b, σ² (I + v X Xᵀ)), with flat priors on b and log σ, over the ladder of v."""
    n, basis = len(y), np.linalg.qr(fixed, mode="complete")[0][:, fixed.shape[1] :]
    X, y, logs = basis.T @ X, basis.T @ y, []
    for variance in 8 * 4.0 ** np.arange(int(np.log(n / 2) / np.log(4)) + 2) / n / X.shape[1]:
        covariance = np.eye(len(y)) + variance * X @ X.T
        logs.append(
            -np.linalg.slogdet(covariance)[1] - n * np.log(y @ np.linalg.solve(covariance, y))
        )
    return special.logsumexp(np.array(logs) / 2)


def test_probabilities_match_the_marginal_likelihoods(rng, backend):
    causes, covariate = rng.standard_normal((150, 2)), rng.standard_normal(150)
    X = rng.standard_normal((150, 30))
    X[:, [0, 4, 5, 7]] = causes[:, :1] + 0.25 * X[:, [0, 4, 5, 7]]
    X[:, 20], X[:, 8] = causes[:, 1], -X[:, 7]
    y = causes @ [0.7, 2] + covariate + rng.standard_normal(150)
    model = GroupSplicingRegressor(3, robust=False, device=backend).fit(X, y, covariates=covariate)
    sets = credible_sets(model, X * 1e3, y, covariates=covariate, level=1).set_index("group")
    Z, fixed, logs = standard(X), np.column_stack([np.ones(150), covariate, X[:, 18:21]]), []
    for group in range(3):
        own = Z[:, 3 * group : 3 * group + 3]
        one = special.logsumexp([marginal_likelihood(x[:, None], y, fixed) for x in own.T], b=1 / 3)
        logs.append(np.logaddexp(one, marginal_likelihood(own, y, fixed) + np.log(0.25)))
    np.testing.assert_allclose(sets["probability"][[0, 1, 2]], special.softmax(logs), rtol=1e-5)
    assert sets.loc[6].tolist() == [6, 1.0, 20, True]
    assert sets["lead"][[0, 2]].tolist() == [0, 7]


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(2, 25), st.floats(0.5, 0.99), st.booleans())
def test_identical_groups_share_a_signal_equally(seed, copies, level, cases):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((200, 20))
    X = np.hstack([X, *[X[:, 1::-1] * rng.uniform(0.1, 9) for _ in range(copies - 1)]])
    y = X[:, 0] + 0.5 * rng.standard_normal(200)
    model = (GroupSplicingClassifier if cases else GroupSplicingRegressor)(2, size=1)
    sets = credible_sets(model.fit(X, y := y > 0 if cases else y), X, y, level=level)
    assert sorted(sets["group"]) == [0, *range(10, 9 + copies)]
    np.testing.assert_allclose(sets["probability"], 1 / copies, rtol=1e-4)


@pytest.mark.parametrize("kind", ["normal", "exp(z)", "cases", "whole groups"])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Wild values")
def test_coverage(kind):
    rng, held, sizes = np.random.default_rng(7), [], []
    X = linked_calls(rng, 800, 600, switch=0.01)
    X = X[:, X.std(axis=0) > 0]
    for _ in range(20):
        y, variants = plant(rng, X, LAWS.get(kind, LAWS["normal"])(rng, 800), 2, 0.08)
        if kind == "whole groups":
            owns = (standard(X[:, v // 5 * 5 :][:, :5]) for v in variants)
            y = sum(0.3 * standard(own @ rng.standard_normal(own.shape[1])) for own in owns)
            y += rng.standard_normal(800)
        model = (GroupSplicingClassifier if kind == "cases" else GroupSplicingRegressor)(5)
        sets = credible_sets(model.fit(X, y := y > 0 if kind == "cases" else y), X, y)
        for _, own in sets.groupby("signal"):
            assert own["probability"].sum() >= 0.95
            held.append(own["group"].isin(variants // 5).any())
            sizes.append(len(own))
    assert len(held) >= 30
    assert np.mean(held) >= 0.85
    assert 1 < np.mean(sizes) < 3


def test_every_route_gives_the_same_sets(rng, tmp_path, monkeypatch):
    calls = linked_calls(rng, 800, 400, switch=0.004).astype(float)
    y = calls[:, [30, 140, 250, 370]] @ [0.6, -0.6, 0.6, 0.6] + rng.standard_normal(800)
    calls[:, [45, 100]] = np.where(rng.random((800, 2)) < 0.02, 1, calls[:, [30, 140]])
    write_plink(tmp_path / "g", calls)
    model = GroupSplicingRegressor(4).fit(calls, y)
    expected = credible_sets(model, calls, y)
    assert len(expected) > expected["signal"].nunique() > 2
    pd.testing.assert_frame_equal(credible_sets(model, sparse.csc_array(calls), y), expected)
    monkeypatch.setattr(working_set, "PACKED_FROM", 100)
    for name, value in {"_CHEAP_PASS": 1, "_FEWEST_RESIDUALS": 2, "_COLUMNS_AT_ONCE": 12}.items():
        monkeypatch.setattr(credible_members, name, value)
    found = credible_sets(model, io.read_plink(tmp_path / "g"), y)
    assert found["lead"].tolist() == [f"rs{column}" for column in expected["lead"]]
    np.testing.assert_allclose(found["probability"], expected["probability"], atol=2e-3)


@pytest.mark.parametrize("cases", [False, True])
def test_mixed_models(cases, rng, monkeypatch):
    X = rng.standard_normal((800, 40))
    X[:, 9] = X[:, 0] + 0.1 * X[:, 9]
    kinship = sparse.block_diag(
        [sparse.coo_array(np.full((4, 4), 0.5) + np.eye(4) / 2)] * 200, "csr"
    )
    y = X[:, [0, 30]].sum(axis=1) / 2 + np.repeat(rng.normal(0, 0.6, 200), 4) + rng.normal(size=800)
    y = y > 0 if cases else y
    model = (GroupSplicingClassifier if cases else GroupSplicingRegressor)(2)
    model.fit(X, y, kinship=(dense := kinship.toarray()))
    exact = credible_sets(model, X, y, kinship=dense, level=1)
    assert sorted(exact["lead"]) == [0, 9, 30]
    with pytest.raises(ValueError, match="fitted with `kinship`"):
        credible_sets(model, X, y)
    by_ratio = credible_sets(model, X, y, kinship=kinship, level=1)
    for_each = (sets.set_index("group")["probability"].sort_index() for sets in (exact, by_ratio))
    np.testing.assert_allclose(*for_each, atol=0.15)


def test_no_signal_and_bad_arguments(rng):
    X, y = rng.standard_normal((30, 60)), rng.standard_normal(30)
    model = GroupSplicingRegressor(2, size=0, always_include=[3]).fit(X, y)
    assert credible_sets(model, X, y).columns.tolist()[:4] == [
        "signal",
        "group",
        "probability",
        "lead",
    ]
    assert credible_sets(model, X, y).empty
    for arguments, message in (({"level": 95}, "level must"), ({"covariates": y}, "0 covariates")):
        with pytest.raises(ValueError, match=message):
            credible_sets(model, X, y, **arguments)
    with pytest.raises(ValueError, match="58 features"):
        credible_sets(model, X[:, 2:], y)
    model = GroupSplicingRegressor(2, size=20, criterion="cv", ridge=1.0).fit(X, y)
    with pytest.raises(ValueError, match="fewer independent columns"):
        credible_sets(model, X, y)
