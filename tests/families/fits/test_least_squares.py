"""Fits from the Gram matrix, against fresh dense solves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gsplice_gpu.families.fits.quadratic import drop_costs, promised_deviance
from tests.support.paper import Paper
from tests.support.solver import search_on


@given(st.integers(0, 10**6), st.lists(st.sets(st.integers(0, 7), min_size=1), max_size=12))
def test_any_sequence_of_exchanges_matches_a_fresh_fit(seed, visits):
    rng = np.random.default_rng(seed)
    # Groups drawn from a small pool of columns share directions, and repeat them.
    X = rng.standard_normal((40, 14))[:, rng.integers(0, 14, 24)]
    y = rng.standard_normal(40)
    search, paper = search_on(X, y, 3), Paper(X, y, np.arange(24) // 3)
    to_loss, fit = search.loss.fitter.family.unit**2 / 2, search.loss.fit(())
    for wanted in visits:
        leaving, entering = tuple(set(fit.groups) - wanted), tuple(wanted - set(fit.groups))
        if leaving:
            promised = promised_deviance(fit, leaving, entering) * to_loss
            assert promised == pytest.approx(paper.loss(wanted), rel=1e-6)
        fit = fit.exchanged(leaving, entering)
        assert fit.deviance * to_loss == pytest.approx(paper.loss(wanted), rel=1e-8)


def test_add_gains_and_drop_costs_are_exact(backend, rng):
    X = rng.standard_normal((60, 18)) + rng.standard_normal((60, 1))
    y, labels = rng.standard_normal(60), np.repeat(np.arange(6), [1, 2, 3, 3, 4, 5])
    search, paper = search_on(X, y, labels, backend), Paper(X, y, labels)
    fit, to_loss, loss = (
        search.loss.fit((0, 2, 4)),
        search.loss.fitter.family.unit**2 / 2,
        paper.loss({0, 2, 4}),
    )
    gains = [loss - paper.loss({0, 2, 4, j}) for j in (1, 3, 5)]
    costs = [paper.loss({0, 2, 4} - {j}) - loss for j in (0, 2, 4)]
    promised = [fit.deviance - promised_deviance(fit, (), (j,)) for j in (1, 3, 5)]
    np.testing.assert_allclose(np.array(promised) * to_loss, gains, rtol=1e-6)
    np.testing.assert_allclose(drop_costs(fit, [0, 2, 4]) * to_loss, costs, rtol=1e-6)
