"""The mixed model from products with X, against one from the kinship matrix."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from gsplice_gpu.backend import HOST
from gsplice_gpu.designs import open_local
from gsplice_gpu.null.kinship import ridge
from gsplice_gpu.null.kinship.lanczos import Lanczos
from gsplice_gpu.null.kinship.spans import HeldSpan
from gsplice_gpu.null.kinship.standardised import Standardised
from tests.support.data import genotypes
from tests.support.mixed import gls, kinship_of, polygenic, pql, reml, siblings
from tests.support.solver import draws_for

N = 400
X = siblings(np.random.default_rng(1), N, 500)[0]
K, BASE = kinship_of(X), np.vstack([np.ones(N), np.linspace(-1, 1, N)])


def model(precisions=None, **options):
    columns = Standardised(open_local(genotypes(X), HOST), np.arange(500), np.ones(N, bool))
    precisions = np.ones(N) if precisions is None else precisions
    given = HeldSpan(BASE, HOST), precisions, draws_for(N), np.ones(500, bool)
    return ridge.Ridge(columns, *given, **options)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 12), st.integers(1, 12), st.floats(0, 50), st.integers(0, 99))
def test_lanczos_ends_at_the_exact_answers(n, rank, ratio, seed):
    rng = np.random.default_rng(seed)
    root, v = rng.standard_normal((n, rank)), rng.standard_normal(n)
    A, chain = root @ root.T, Lanczos(HOST, v)
    for _ in range(min(n, rank + 1)):
        chain.extend(chain.remainder(A @ chain.basis[-1]))
        residual = v - (ratio * A + np.eye(n)) @ chain.solved(ratio)
        assert chain.error(ratio) * chain.length == pytest.approx(
            np.linalg.norm(residual), abs=1e-6
        )
    values, vectors = np.linalg.eigh(A)
    shares = (v @ vectors) ** 2 / (v @ v)
    assert chain.error(ratio) < 1e-6
    assert chain.mean_inverse(ratio) == pytest.approx(shares @ (1 / (ratio * values + 1)))
    assert chain.mean_log(ratio) == pytest.approx(shares @ np.log1p(ratio * values), abs=1e-8)


@pytest.mark.parametrize("weighted", [False, True])
def test_reml_and_the_blup(weighted, rng):
    y = polygenic(rng, X, rng.standard_normal(N), 0.5) + BASE[1]
    precisions = rng.uniform(0.5, 1.5, N) if weighted else np.ones(N)
    outsider = rng.standard_normal(N)
    fit = model(precisions, outsider=(outsider, np.arange(500) < 250)).linear(y)
    ratio = reml(K, BASE.T, y, precisions)[0]
    assert fit.ratio / (1 + fit.ratio) == pytest.approx(ratio / (1 + ratio), abs=0.03)
    coef, solved = gls(fit.ratio * K + np.diag(1 / precisions), BASE.T, y)
    np.testing.assert_allclose(fit.coef, coef, atol=2e-3)
    np.testing.assert_allclose(fit.polygenic, fit.ratio * K @ solved, atol=0.03)
    np.testing.assert_allclose((X - X.mean(axis=0)) @ fit.weights, fit.polygenic, atol=1e-4)
    half = fit.ratio * kinship_of(X[:, :250]) / 2 + np.diag(1 / precisions)
    assert fit.gamma == pytest.approx(outsider @ gls(half, BASE.T, outsider)[1], rel=0.02)


def test_quasi_likelihood(rng):
    y = 1.0 * (polygenic(rng, X, rng.standard_normal(N), 0.7) > 0.3)
    fit, (ratio, coef, eta) = model().logistic(y, 0 * y, 0 * y), pql(K, BASE.T, y)
    assert fit.ratio == pytest.approx(ratio, rel=0.12)
    np.testing.assert_allclose(fit.coef, coef, atol=0.02)
    assert np.std(fit.fixed + fit.polygenic - eta) < 0.1 * np.std(eta)


def test_a_solve_that_stops_short_warns(rng, monkeypatch):
    monkeypatch.setattr(ridge, "_MOST_STEPS", 2)
    with pytest.warns(ConvergenceWarning, match="polygenic effect's solve stopped"):
        model().linear(polygenic(rng, X, rng.standard_normal(N), 0.8))
