"""The groupwise QR, against fresh dense solves."""

import numpy as np
import pytest

from tests.support.paper import Paper
from tests.support.solver import search_on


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
    gains = search.scan.first_gains() * search.family.unit**2
    np.testing.assert_allclose(gains, expected, rtol=1e-6)
    working = search.working
    for group in working.groups:
        block = backend.download(working.gram(*[working.slots([group])] * 2))
        np.testing.assert_allclose(block, np.eye(ranks[group]), atol=1e-8)
