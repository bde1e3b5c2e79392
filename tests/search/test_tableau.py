"""A block's tableau, against a new least-squares solve for every model."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gsplice_gpu.search.blocks import tableaus
from tests.support.paper import Paper
from tests.support.solver import search_on

WIDTHS = [1, 2, 2, 3, 5, 1, 4, 9]


@given(st.integers(0, 10**6), st.sets(st.integers(0, 7)), st.lists(st.integers(0, 7), max_size=15))
def test_gains_and_swaps_after_any_moves(seed, chosen, moves):
    rng, labels = np.random.default_rng(seed), np.repeat(np.arange(8), WIDTHS)
    # Groups drawn from a small pool of columns share directions, and repeat them.
    X = rng.standard_normal((60, 22))[:, rng.integers(0, 22, len(labels))]
    y = rng.standard_normal(60)
    search, paper = search_on(X, y, labels), Paper(X, y, labels)
    (tableau,), to_loss = tableaus(search.fit(tuple(chosen))), search.family.unit**2 / 2
    for place in moves:
        tableau, chosen = tableau.moved(place), chosen ^ {int(tableau.groups[place])}
    assert set(tableau.groups[tableau.active]) == chosen
    falls = [paper.loss(chosen) - paper.loss(chosen ^ {group}) for group in tableau.groups]
    np.testing.assert_allclose(tableau.gains * to_loss, falls, atol=1e-6)
    for old, new in zip(*(np.flatnonzero(tableau.active == s) for s in (1, 0)), strict=False):
        fall = paper.loss(chosen) - paper.loss(chosen ^ set(tableau.groups[[old, new]]))
        assert tableau.swap_gain(old, new) * to_loss == pytest.approx(fall, abs=1e-6)


def test_an_ld_proxy_is_a_rival_and_an_unlinked_group_is_not(rng):
    X = rng.standard_normal((400, 4))
    X[:, 1] = X[:, 0] + 0.3 * X[:, 1]
    search = search_on(X, X[:, 0] + X[:, 2] + rng.standard_normal(400), 1)
    (tableau,) = tableaus(search.fit((1,)))
    assert tableau.rivals(tableau.active, ~tableau.active) == [(1, 0)]
    late = tableau.moved(1).moved(0)
    assert late.rivals(late.active, ~late.active) == [(0, 1)]
