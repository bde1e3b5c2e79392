"""The updated factorisation and the groupwise QR, against fresh dense solves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gsplice_gpu.backend import HOST
from gsplice_gpu.designs import open_local
from gsplice_gpu.groups import index_groups
from gsplice_gpu.solver import Gaussian, Problem, Settings
from gsplice_gpu.solver.setup import set_up
from tests.support.paper import Paper


def search_on(X, y, groups, backend=HOST):
    index, n = index_groups(groups, X.shape[1]), len(y)
    problem = Problem(open_local(X, backend), index, Gaussian(), y, np.ones(n), np.zeros((n, 0)))
    return set_up(problem, Settings(), lambda: None).search


@given(st.integers(0, 10**6), st.lists(st.sets(st.integers(0, 7), min_size=1), max_size=12))
def test_any_sequence_of_exchanges_matches_a_fresh_fit(seed, visits):
    rng = np.random.default_rng(seed)
    # Groups drawn from a small pool of columns share directions, and repeat them.
    X = rng.standard_normal((40, 14))[:, rng.integers(0, 14, 24)]
    y = rng.standard_normal(40)
    search, paper = search_on(X, y, 3), Paper(X, y, np.arange(24) // 3)
    to_loss, fit = search.response.unit**2 / 2, search.fit(())
    for wanted in visits:
        leaving, entering = tuple(set(fit.groups) - wanted), tuple(wanted - set(fit.groups))
        if leaving:
            promised = fit.deviance_after(leaving, entering) * to_loss
            assert promised == pytest.approx(paper.loss(wanted), rel=1e-6)
        fit = fit.exchanged(leaving, entering)
        assert fit.deviance * to_loss == pytest.approx(paper.loss(wanted), rel=1e-8)


def test_add_gains_and_drop_costs_are_exact(backend, rng):
    X = rng.standard_normal((60, 18)) + rng.standard_normal((60, 1))
    y, labels = rng.standard_normal(60), np.repeat(np.arange(6), [1, 2, 3, 3, 4, 5])
    search, paper = search_on(X, y, labels, backend), Paper(X, y, labels)
    fit, to_loss, loss = search.fit((0, 2, 4)), search.response.unit**2 / 2, paper.loss({0, 2, 4})
    gains = [loss - paper.loss({0, 2, 4, j}) for j in (1, 3, 5)]
    costs = [paper.loss({0, 2, 4} - {j}) - loss for j in (0, 2, 4)]
    np.testing.assert_allclose(fit.add_gains([1, 3, 5]) * to_loss, gains, rtol=1e-6)
    np.testing.assert_allclose(fit.drop_costs([0, 2, 4]) * to_loss, costs, rtol=1e-6)


@pytest.mark.parametrize("weakest", [1.0, 1e-3, 1e-5, 3e-6])
def test_ranks_and_gains_hold_for_ill_conditioned_groups_of_any_scale(weakest, backend, rng):
    ranks, blocks = [0, 1, 2, 3, 4, 5] * 2, []
    for rank in ranks:
        strengths = np.geomspace(1, weakest, rank)
        mixing = np.linalg.qr(rng.standard_normal((5, 5)))[0][:rank]
        blocks.append(rng.standard_normal((80, rank)) * strengths @ mixing)
    X, y = np.hstack(blocks), rng.standard_normal(80)
    search = search_on((X + 2) * 10.0 ** rng.integers(-6, 7, 60), y, 5, backend)
    assert search.scan.ranks.tolist() == ranks
    expected = list(Paper(X, y, np.arange(60) // 5).fit(())[2].values())
    gains = search.scan.first_gains() * search.response.unit**2
    np.testing.assert_allclose(gains, expected, rtol=1e-6)
    working = search.working
    for group in working.groups:
        block = backend.download(working.block(*[working.slots([group])] * 2))
        np.testing.assert_allclose(block, np.eye(ranks[group]), atol=1e-8)
