"""Weights are exact where the data determine them, and safe to predict with elsewhere."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

from gsplice_gpu import (
    GroupSplicingClassifier,
    GroupSplicingCox,
    GroupSplicingPoisson,
    GroupSplicingRegressor,
)
from tests.support.data import genotypes, imputed

N, WHOLE = 600, {"groups": 4, "size": 1, "effects": "all"}


def calls_of(rng, n=N):
    return 1.0 * rng.binomial(2, 0.3, (n, 12))


@given(st.integers(0, 10**6), st.sampled_from(["gaussian", "binomial", "poisson"]))
def test_a_well_determined_refit_is_exact(seed, family):
    calls = calls_of(rng := np.random.default_rng(seed))
    eta = 0.8 * (calls[:, 1] - calls[:, 2])
    kind, reference, y = {
        "gaussian": (GroupSplicingRegressor, sm.OLS, eta + rng.standard_normal(N)),
        "binomial": (GroupSplicingClassifier, sm.Logit, 1 * (eta > rng.logistic(size=N))),
        "poisson": (GroupSplicingPoisson, sm.Poisson, rng.poisson(np.exp(eta / 2))),
    }[family]
    expected = reference(y, sm.add_constant(calls[:, :4])).fit(disp=False).params
    model = kind(**WHOLE).fit(genotypes(calls), y)
    np.testing.assert_allclose(model.coef_[:4], expected[1:], atol=1e-5)


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("difference", ["a wrong call", "missing calls"])
def test_near_copies_share_their_weight(difference, mixed, rng, backend):
    calls = calls_of(rng)
    calls[:, 1], y = calls[:, 0], 0.5 * calls[:, 0] + rng.standard_normal(N)
    odd = np.flatnonzero(calls[:, 0] == 1)[:1]
    calls[odd, 1], y[odd] = (np.nan if difference == "missing calls" else 2), y[odd] + 3
    exact = sm.OLS(y, sm.add_constant(imputed(calls)[:, :4])).fit().params[1:]
    model = GroupSplicingRegressor(**WHOLE, mixed=mixed, device=backend).fit(genotypes(calls), y)
    assert np.abs(exact[:2]).min() > 1.5
    assert np.abs(model.coef_[:2]).max() < 0.6
    assert model.coef_[:2].sum() == pytest.approx(exact[:2].sum(), abs=0.05)
    np.testing.assert_allclose(model.coef_[2:4], exact[2:], atol=0.02)


@pytest.mark.parametrize("family", ["binomial", "mixed", "multinomial", "poisson", "cox"])
def test_a_variant_that_separates_keeps_a_moderate_weight(family, rng):
    """None of its eight carriers has an event, so the likelihood has no maximum."""
    calls, carriers = calls_of(rng), np.arange(N) < 8
    calls[:, 0], times = carriers, rng.exponential(np.exp(-calls[:, 1]))
    events = (calls[:, 1] > rng.logistic(size=N)) & ~carriers
    model, y = {
        "binomial": (GroupSplicingClassifier(**WHOLE), events),
        "mixed": (GroupSplicingClassifier(**WHOLE, mixed=True), events),
        "multinomial": (GroupSplicingClassifier(**WHOLE), events * rng.integers(1, 3, N)),
        "poisson": (GroupSplicingPoisson(**WHOLE), events * rng.integers(1, 3, N)),
        "cox": (GroupSplicingCox(**WHOLE), np.rec.fromarrays([events, times])),
    }[family]
    weights = np.atleast_2d(model.fit(genotypes(calls), y).coef_)
    assert -6 < weights[-1, 0] < -0.5
    assert weights[-1, 1] > 0.1


def test_a_wild_count_does_not_rule_the_rates(rng):
    calls = calls_of(rng)
    y = rng.poisson(np.exp(0.5 * calls[:, 1]))
    clean = GroupSplicingPoisson(**WHOLE).fit(genotypes(calls), y).coef_
    y[7] = 5000
    with pytest.warns(UserWarning, match="Wild values: 1 value"):
        wild = GroupSplicingPoisson(4, effects="all").fit(genotypes(calls), y).coef_
    np.testing.assert_allclose(wild, clean, atol=0.05)


@pytest.mark.parametrize("mixed", [False, True])
def test_groups_that_a_set_size_lets_in_by_chance_are_shrunk(mixed, rng):
    calls = 1.0 * rng.binomial(2, 0.3, (1200, 2000))
    X, y = genotypes(calls), calls[:, 5] + rng.standard_normal(1200)
    model = GroupSplicingRegressor(10, size=6, effects="all", mixed=mixed).fit(X[:200], y[:200])
    columns = sm.add_constant(calls[:, np.flatnonzero(model.coef_)])
    exact = sm.OLS(y[:200], columns[:200]).fit().predict(columns[200:])
    assert (
        1 - np.var(y[200:] - exact) / np.var(y[200:]) < -0.1 < 0.05 < model.score(X[200:], y[200:])
    )


def test_extreme_counts_that_common_variants_explain_stay(rng):
    calls = 1.0 * rng.binomial(2, 0.15, (N, 12))
    calls[0, [1, 2]] = 2
    y = rng.poisson(np.exp(1.2 * (calls[:, 1] + calls[:, 2])))
    assert y[0] > 2 * np.sort(y)[-3]
    exact = sm.Poisson(y, sm.add_constant(calls[:, :4])).fit(disp=False).params[1:]
    model = GroupSplicingPoisson(**WHOLE).fit(genotypes(calls), y)
    np.testing.assert_allclose(model.coef_[:4], exact, atol=1e-4)
