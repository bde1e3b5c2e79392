"""The groupwise QR, against fresh dense solves."""

import numpy as np
import pytest

from gsplice_gpu import GroupSplicingRegressor
from tests.support.data import genotypes
from tests.support.paper import Paper
from tests.support.solver import search_on
from tests.support.traits import linked_calls


@pytest.mark.parametrize("weakest", [1.0, 1e-3, 1e-5, 3e-6])
def test_ranks_and_gains_hold_for_ill_conditioned_groups_of_any_scale(weakest, backend, rng):
    ranks, blocks = [0, 1, 2, 3, 4, 5] * 2, []
    for rank in ranks:
        strengths = np.geomspace(1, weakest, rank)
        mixing = np.linalg.qr(rng.standard_normal((5, 5)))[0][:rank]
        blocks.append(rng.standard_normal((80, rank)) * strengths @ mixing)
    X, y = np.hstack(blocks), rng.standard_normal(80)
    search = search_on((X + 2) * 10.0 ** rng.integers(-6, 7, 60), y, 5, backend)
    assert search.loss.scan.ranks.tolist() == ranks
    expected = list(Paper(X, y, np.arange(60) // 5).fit(())[2].values())
    gains = search.loss.scan.first_gains() * search.loss.fitter.family.unit**2
    np.testing.assert_allclose(gains, expected, rtol=1e-6)
    working = search.loss.working
    for group in working.groups:
        block = working.gram(*[working.slots([group])] * 2)
        np.testing.assert_allclose(block, np.eye(ranks[group]), atol=1e-8)


@pytest.mark.parametrize("spread", [0, 0.1, 3])
def test_a_rough_first_read_leaves_a_cohorts_tests_as_they_are(spread, compiled, rng):
    """One covariate is a variant, one is the sum of two, and one marks a population."""
    n, second = 20_000, np.arange(20_000) % 3 == 0
    calls = linked_calls(rng, n, 60).astype(float)
    calls[second, 20:40] *= rng.random((second.sum(), 20)) < 0.3
    covariates = [calls[:, 3], calls[:, 11] + calls[:, 12], second, rng.standard_t(3, n)]
    covariates, y = np.column_stack(covariates), 0.05 * calls[:, 25] + rng.standard_normal(n)
    model, weights = (
        GroupSplicingRegressor(5, effects="all", robust=False),
        np.exp(spread * rng.random(n)),
    )
    packed, dense = (
        model.fit(X, y, weights, covariates).group_tests() for X in (genotypes(calls), calls)
    )
    assert packed["rank"].tolist() == dense["rank"].tolist()
    assert dense["rank"].sum() == 58
    np.testing.assert_allclose(packed["statistic"], dense["statistic"], rtol=1e-3)
