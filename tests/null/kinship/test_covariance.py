"""The mixed model from products with X, against one from the kinship matrix."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from gsplice_gpu.backend import HOST
from gsplice_gpu.columns.basis import Frame
from gsplice_gpu.designs import open_local
from gsplice_gpu.families.logistic import Logistic
from gsplice_gpu.null.kinship import covariance
from gsplice_gpu.null.kinship.covariance import Covariance
from gsplice_gpu.null.kinship.lanczos import Lanczos
from gsplice_gpu.null.kinship.matrix import Matrix
from gsplice_gpu.null.kinship.quasi import quasi_likelihood
from gsplice_gpu.null.kinship.spans import HeldSpan
from gsplice_gpu.null.kinship.standardised import Markers, Standardised
from tests.support.data import genotypes
from tests.support.mixed import gls, kinship_of, polygenic, pql, reml, siblings
from tests.support.solver import draws_for

N = 400
X = siblings(np.random.default_rng(1), N, 500)[0]
K, BASE = kinship_of(X), np.vstack([np.ones(N), np.linspace(-1, 1, N)])


COLUMNS = Standardised(open_local(genotypes(X), HOST), np.arange(500), np.ones(N, bool))
KINSHIPS = {
    "from X": Markers(COLUMNS),
    "dense": Matrix(K, np.ones(N, bool), HOST),
    "sparse": Matrix(sparse.csr_array(K), np.ones(N, bool), HOST),
}


def linear(y, precisions, ratio=None, known_scale=False, kinship=KINSHIPS["from X"]):
    own = Covariance(kinship, HeldSpan(BASE, HOST), precisions)
    return own.fit(y, draws_for(N), ratio, known_scale)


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
    assert chain.form(ratio) == pytest.approx(v @ v * shares @ (1 / (ratio * values + 1)))
    logs = chain.shares @ np.log1p(ratio * chain.values), shares @ np.log1p(ratio * values)
    assert logs[0] == pytest.approx(logs[1], abs=1e-8)


@pytest.mark.parametrize("kind", KINSHIPS)
@pytest.mark.parametrize(("explicit_below", "error"), [(0, 0.03), (np.inf, 1e-4)])
@pytest.mark.parametrize("weighted", [False, True])
def test_reml_and_the_blup(weighted, explicit_below, error, kind, rng, monkeypatch):
    monkeypatch.setattr(covariance, "EXPLICIT_BELOW", explicit_below)
    y = polygenic(rng, X, rng.standard_normal(N), 0.5) + BASE[1]
    precisions = rng.uniform(0.5, 1.5, N) if weighted else np.ones(N)
    fit, ratio = linear(y, precisions, kinship=KINSHIPS[kind]), reml(K, BASE.T, y, precisions)[0]
    assert fit.ratio / (1 + fit.ratio) == pytest.approx(ratio / (1 + ratio), abs=error)
    coef, solved = gls(fit.ratio * K + np.diag(1 / precisions), BASE.T, y)
    np.testing.assert_allclose(fit.coef, coef, atol=2e-3)
    np.testing.assert_allclose(fit.polygenic, fit.ratio * K @ solved, atol=max(error, 1e-3))
    if kind == "from X":
        weights = KINSHIPS[kind].columns.ridge_weights(fit)
        np.testing.assert_allclose((X - X.mean(axis=0)) @ weights, fit.polygenic, atol=1e-4)


def test_the_variance_of_a_score_under_half_the_columns(rng):
    x, precisions = rng.standard_normal(N), rng.uniform(0.5, 1.5, N)
    half = Covariance(Markers(COLUMNS, np.arange(500) < 250), HeldSpan(BASE, HOST), precisions)
    V = 1.5 * kinship_of(X[:, :250]) / 2 + np.diag(1 / precisions)
    assert half.forms(x[None], 1.5) == pytest.approx(x @ gls(V, BASE.T, x)[1], rel=1e-3)


def test_the_standard_error_is_the_spread_over_traits(rng):
    root = np.linalg.cholesky(0.6 * K + np.eye(N))
    fits = [
        linear(root @ rng.standard_normal(N), np.ones(N), kinship=KINSHIPS["dense"])
        for _ in range(60)
    ]
    ratios, errors = np.transpose([(fit.ratio, fit.error) for fit in fits])
    assert errors.mean() == pytest.approx(ratios.std(), rel=0.25)


def test_quasi_likelihood(rng):
    y = 1.0 * (polygenic(rng, X, rng.standard_normal(N), 0.7) > 0.3)
    family = Logistic(y, Frame(HOST, np.full(N, 1 / N), True, np.zeros((0, N))))
    fit = quasi_likelihood(family, lambda *own: linear(*own[:3], True), 0 * y, 0 * y, None)
    ratio, coef, eta = pql(K, BASE.T, y)
    assert fit.ratio == pytest.approx(ratio, rel=0.12)
    np.testing.assert_allclose(fit.coef, coef, atol=0.02)
    assert np.std(fit.predictor - eta) < 0.1 * np.std(eta)


def test_a_solve_that_stops_short_warns(rng, monkeypatch):
    monkeypatch.setattr(covariance, "_MOST_STEPS", 2)
    with pytest.warns(ConvergenceWarning, match="polygenic effect's solve stopped"):
        linear(polygenic(rng, X, rng.standard_normal(N), 0.8), np.ones(N))
