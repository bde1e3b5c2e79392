"""Kinships that are refused, and the whitener's algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from gsplice_gpu import GroupSplicingRegressor as Regressor
from gsplice_gpu.backend import HOST, memory
from gsplice_gpu.null.kinship.matrix import Matrix, require_dense
from gsplice_gpu.null.kinship.whitened import whitener
from tests.support.mixed import kinship_of, siblings

X, PEDIGREE = siblings(np.random.default_rng(0), 40, 200, size=4)
K, Y = kinship_of(X), np.random.default_rng(0).standard_normal(40)


@given(st.integers(3, 30), st.floats(0, 20))
def test_the_whitener_is_that_of_its_formula(n, ratio):
    rng = np.random.default_rng(n)
    matrix, precisions = (z := rng.standard_normal((n, 9))) @ z.T, rng.uniform(0.2, 3, n)
    precisions[0], own = 0, matrix[1:, 1:]
    root = whitener(Matrix(matrix, precisions > 0, HOST), precisions, ratio)
    polygenic = ratio * matrix / (own.diagonal().mean() - own.mean())
    V = polygenic[1:, 1:] + np.diag(1 / precisions[1:])
    np.testing.assert_allclose(root[1:, 1:].T @ V @ root[1:, 1:], np.eye(n - 1), atol=1e-9)
    expected = np.append(1, -np.linalg.solve(V, polygenic[0, 1:]))
    np.testing.assert_allclose(root[:, 0], expected, atol=1e-9)


def changed(row, column, value):
    matrix = K.copy()
    matrix[row, column] = value
    return matrix


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("kinship", "message"),
    [
        (changed(3, 30, 0.9), r"not symmetric: entry \(3, 30\) is 0.9"),
        (np.tril(K), "not symmetric"),
        (changed([3, 30], [30, 3], 2), "indefinite.*rows 3 and 30"),
        (np.kron(np.eye(4), 1.6 * np.eye(10) - 0.6), "indefinite.*eigenvalue"),
        (1 - np.eye(40), "diagonal is 0.*not distances"),
        (np.ones((40, 40)), "every sample alike"),
        (changed(1, 1, np.nan), "no NaN"),
        (K[:39, :39], r"shape \(39, 39\) but X has 40"),
    ],
)
def test_a_bad_kinship_is_refused(kinship, message, store):
    with pytest.raises(ValueError, match=message):
        Regressor(5).fit(X, Y, kinship=store(kinship))


def test_rounding_and_a_threshold_are_tolerated():
    exact = Regressor(5, size=1).fit(X, Y + X[:, 0], kinship=K)
    rounded = Regressor(5, size=1).fit(X, Y + X[:, 0], kinship=K.round(3).astype(np.float32))
    assert rounded.heritability_ == pytest.approx(exact.heritability_, abs=0.01)
    few = kinship_of(X[:, :40])
    thresholded = sparse.csr_array(few * (abs(few) > 0.2))
    assert np.linalg.eigvalsh(thresholded.toarray())[0] < -0.1
    assert Regressor(5, size=1).fit(X, Y + 9 * X[:, 0], kinship=thresholded).selected_groups_ == [0]


def test_too_many_samples_for_a_dense_kinship_are_refused_before_any_is_made(monkeypatch):
    monkeypatch.setattr(memory, "tightest_limit", lambda _: memory.Limit(8 << 30, "the limit"))
    with pytest.raises(ValueError, match=r"dense kinship of 50,000 samples.*sparse kinship"):
        require_dense(HOST, 50_000)


def test_a_sparse_kinship_may_link_every_sample(rng):
    chain = sparse.diags_array([0.4, 1, 0.4], offsets=[-1, 0, 1], shape=(50_000, 50_000))
    tall, shared = rng.standard_normal((50_000, 2)), rng.standard_normal(50_001)
    y = (shared[1:] + shared[:-1]) * 0.2**0.5 + rng.normal(0, 0.6**0.5, 50_000)
    assert Regressor().fit(tall, y, kinship=chain).heritability_ == pytest.approx(0.5, abs=0.04)


def test_a_given_kinship_is_refused_on_dask():
    dask = pytest.importorskip("dask.array")
    with pytest.raises(ValueError, match="given kinship cannot be used on Dask"):
        Regressor(5).fit(dask.from_array(X), Y, kinship=K)
