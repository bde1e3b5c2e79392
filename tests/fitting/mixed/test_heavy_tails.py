"""The mixture prior on the polygenic weights."""

import numpy as np
import pytest

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor
from gsplice_gpu.fitting.mixed import joint
from gsplice_gpu.linkage import gibbs
from tests.support.data import genotypes
from tests.support.traits import linked_calls, standard

pytestmark = pytest.mark.filterwarnings("ignore:Inflation")


@pytest.mark.parametrize("block", [1, 2])
def test_the_sampler_beside_a_sum_over_every_pair_of_components(block, rng):
    """The two layouts of LD, for many copies of one pair of variants."""
    R, z, shares = np.array([[1, 0.7], [0.7, 1]]), np.array([3.5, 2.0]), np.full(6, 1 / 6)
    means, chances = [], []
    for variances in np.reshape(np.meshgrid(gibbs._LADDER, gibbs._LADDER), (2, -1)).T:
        solved = np.linalg.solve(covariance := R + R * variances @ R, z)
        means.append(variances * (R @ solved))
        chances.append(np.exp(-z @ solved / 2) / np.sqrt(np.linalg.det(covariance)))
    band = np.tile(R if block == 2 else [[0, 1, 0.7], [0.7, 1, 0]], (500, 1)).astype(np.float32)
    chain = gibbs.Chain(band, block, np.zeros(1000), np.tile(z, 500), 0)
    gibbs.sample([chain], shares, 20, 100, learn=False)
    expected = np.average(means, axis=0, weights=chances)
    np.testing.assert_allclose(chain.means.reshape(-1, 2).mean(axis=0), expected, atol=0.03)


def study(rng, n=1500, p=1000):
    calls = linked_calls(rng, n, p, founders=40, switch=0.1)
    value = standard(standard(calls[:, 3::20]) @ rng.standard_normal(p // 20))
    return calls, value, value + 0.7 * rng.standard_normal(n)


def test_it_is_near_a_long_chain_with_all_the_ld(monkeypatch, rng):
    (calls, value, y), errors = study(rng), {}
    for name, many in (("mixture", 1), ("ridge", np.inf)):
        monkeypatch.setattr(joint, "MANY_LOCI", many)
        model = GroupSplicingRegressor(mixed=True).fit(genotypes(calls[:1000]), y[:1000])
        errors[name] = np.var(model.predict(genotypes(calls[1000:])) - value[1000:])
    Z = (calls - calls[:1000].mean(axis=0)) / calls[:1000].std(axis=0) / 1000**0.5
    R, z = (Z[:1000].T @ Z[:1000]).astype(np.float32), Z[:1000].T @ y[:1000] / 0.7
    gibbs.sample([chain := gibbs.Chain(R, len(z), 0 * z, z, 0)], gibbs.FIRST_SHARES, 200, 1000)
    best = np.var(0.7 * Z[1000:] @ chain.means - value[1000:])
    assert errors["mixture"] - best < 0.4 * (errors["ridge"] - best)


def test_neither_order_nor_alleles_nor_units_matter(monkeypatch, rng):
    monkeypatch.setattr(joint, "MANY_LOCI", 1)
    (calls, _, y), order = study(rng, 600, 400), rng.permutation(600)
    flipped = np.where(rng.random(400) < 0.5, 2 - calls, calls)
    one = GroupSplicingRegressor(mixed=True).fit(genotypes(calls), y).predict(genotypes(calls))
    other = GroupSplicingRegressor(mixed=True).fit(genotypes(flipped[order]), 1000 * y[order])
    assert np.std(other.predict(genotypes(flipped)) / 1000 - one) < 0.015 * np.std(one)


@pytest.mark.slow
def test_it_predicts_a_disease_better(monkeypatch, rng):
    (calls, value, y), errors = study(rng, 3500), []
    for many in (1, np.inf):
        monkeypatch.setattr(joint, "MANY_LOCI", many)
        model = GroupSplicingClassifier(mixed=True).fit(genotypes(calls[:3000]), y[:3000] > 0)
        score = model.decision_function(genotypes(calls[3000:]))
        errors.append(1 - np.corrcoef(score, value[3000:])[0, 1] ** 2)
    assert errors[0] < 0.9 * errors[1]


@pytest.mark.parametrize("case", ["wild errors", "skewed errors", "a ridge", "too many groups"])
@pytest.mark.filterwarnings("ignore:Wild values")
@pytest.mark.slow
def test_it_never_predicts_much_worse_than_an_even_prior(case, monkeypatch, rng):
    n, errors = 300 if case == "too many groups" else 3000, []
    calls, value, y = study(rng, n + 500)
    others = {
        "wild errors": rng.standard_t(1.5, len(y)),
        "skewed errors": rng.lognormal(size=len(y)),
    }
    y = value + 0.5 * others[case] if case in others else y
    options = {"a ridge": {"ridge": 0.1}, "too many groups": {"size": 20}}.get(case, {})
    for many in (1, np.inf):
        monkeypatch.setattr(joint, "MANY_LOCI", many)
        model = GroupSplicingRegressor(mixed=True, **options).fit(genotypes(calls[:n]), y[:n])
        errors.append(np.var(model.predict(genotypes(calls[n:])) - value[n:]))
    assert errors[0] <= 1.05 * errors[1]


def test_every_backend_agrees_with_missing_calls(backend, monkeypatch, rng):
    monkeypatch.setattr(joint, "MANY_LOCI", 1)
    calls, _, y = study(rng, 300, 120)
    X = genotypes(np.where(rng.random(calls.shape) < 0.02, np.nan, calls))
    one, other = (GroupSplicingRegressor(mixed=True, device=d).fit(X, y) for d in ("cpu", backend))
    assert np.std(other.predict(X) - one.predict(X)) < 0.015 * np.std(one.predict(X))
