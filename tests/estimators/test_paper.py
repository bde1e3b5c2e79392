import dataclasses

import numpy as np
import pytest

from gsplice_gpu import GroupSplicingRegressor, ggsplicing, gsplicing, sgsplicing
from gsplice_gpu.backend import to_host
from gsplice_gpu.datasets import make_group_regression
from gsplice_gpu.search import candidates
from tests.support.data import easy, least_squares
from tests.support.paper import Paper


def hard(seed):
    """Unequal groups, more than the working set starts with, and decoys that enter early."""
    rng = np.random.default_rng(seed)
    data = make_group_regression(120, 160, rng.integers(2, 5, 160), 6, noise=1, random_state=seed)
    for column in rng.choice(np.flatnonzero(data.coef == 0), 12):
        data.X[:, column] += 0.4 * data.X @ (data.coef * (rng.random(160) < 0.5)[data.groups])
    return data


def sets(result):
    return {row.size: set(row.groups) for row in result.path.itertuples()}


@pytest.fixture(params=[100, 4], ids=["roomy", "cramped"])
def working_set(request, monkeypatch):
    monkeypatch.setattr(candidates, "CANDIDATE_GROUPS", request.param)


@pytest.mark.parametrize("max_exchange", [0, 1, 2, 5])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_every_size_is_the_papers_set(seed, max_exchange, working_set):
    X, y, groups, *_ = hard(seed)
    paper = Paper(X, y, groups, max_exchange)
    options = {"threshold": "paper", "max_exchange": max_exchange}
    assert set(gsplicing(X, y, groups, 7, **options).selected_groups) == paper.gsplicing(7)
    for ours, theirs in ((sgsplicing, paper.sgsplicing()), (ggsplicing, paper.ggsplicing())):
        result = ours(X, y, groups, **options)
        assert sets(result) == theirs
        assert set(result.selected_groups) == min(theirs.values(), key=paper.gic)
        expected = [paper.gic(theirs[size]) for size in result.path["size"]]
        np.testing.assert_allclose(result.path["criterion"], expected, rtol=1e-8)


def test_in_those_cases_the_threshold_passes_some_exchanges_and_stops_others():
    X, y, groups, *_ = hard(0)
    path = Paper(X, y, groups).sgsplicing()
    assert path != Paper(X, y, groups, max_exchange=0).sgsplicing()
    assert path != Paper(X, 1000 * y, groups).sgsplicing()


def test_result_on_every_backend(backend):
    X, y, groups, *_ = hard(0)
    result = sgsplicing(backend.upload(X), backend.upload(y), groups, threshold="paper")
    assert sets(result) == Paper(X, y, groups).sgsplicing()
    assert type(result.coef) is type(result.dual) is type(backend.upload(X))
    active = np.isin(groups, result.selected_groups)
    coef = to_host(result.coef)
    np.testing.assert_allclose([result.intercept, *coef[active]], least_squares(X[:, active], y))
    residual = y - result.intercept - X @ coef
    np.testing.assert_allclose(to_host(result.dual), X.T @ residual / len(y), atol=1e-12)
    assert result.loss == pytest.approx(np.mean(residual**2) / 2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.loss = 0


def test_start_is_used():
    X, y, groups, *_ = easy()
    result = gsplicing(X, y, groups, 2, start=[4, 9], max_exchange=0)
    assert set(result.selected_groups) == {4, 9}


def test_min_size_is_respected():
    X, y, groups, *_ = easy()
    assert len(ggsplicing(X, y, groups, min_size=5, max_size=9).selected_groups) == 5


@pytest.mark.parametrize("algorithm", [sgsplicing, ggsplicing])
def test_size_zero_is_an_answer(algorithm, rng):
    result = algorithm(rng.standard_normal((200, 300)), rng.standard_normal(200), 5)
    assert len(result.selected_groups) == 0
    assert not result.coef.any()


@pytest.mark.parametrize(
    ("rho", "floors"), [(0.0, (0.9, 0.95)), (0.9, (0.7, 0.9))], ids=["independent", "correlated"]
)
@pytest.mark.slow
def test_how_often_the_exhaustive_optimum_is_reached(rho, floors):
    """docs/method.md quotes the rates that `pytest -rP -k exhaustive_optimum` prints."""
    reached = []
    for seed in range(60):
        X, y, groups, *_ = make_group_regression(60, 12, 2, 4, rho=rho, noise=2, random_state=seed)
        optimum = Paper(X, y, groups).least_loss(4)
        losses = np.array(
            [
                gsplicing(X, y, groups, 4).loss,
                GroupSplicingRegressor(groups, size=4).fit(X, y).path_["loss"].iloc[-1],
            ]
        )
        assert (losses >= optimum * (1 - 1e-9)).all()
        reached.append(losses <= optimum * (1 + 1e-9))
    rates = np.mean(reached, axis=0)
    print(f"rho {rho}: gsplicing {rates[0]:.0%}, estimator {rates[1]:.0%}")
    assert (rates >= floors).all()
