"""Eigenvalues on a GPU, whose solvers suit only some sizes."""

import numpy as np
import pytest

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.backend import choose_backend
from tests.support.gpu_arrays import LARGEST_EIGH, OPERATIONS
from tests.support.mixed import polygenic, siblings


@pytest.mark.parametrize("shape", [(3, 32), (3, 33), (1, 40), (1, LARGEST_EIGH + 1)])
def test_eigenvalues_by_the_solver_that_suits_their_size(shape, cupy, rng):
    gpu, roots = choose_backend("cuda"), rng.standard_normal((*shape, shape[1]))
    OPERATIONS.clear()
    values, vectors = gpu.eigh(gpu.upload(roots + roots.mT))
    assert OPERATIONS["download"] == (shape[1] > (32 if shape[0] > 1 else LARGEST_EIGH))
    values, vectors = gpu.download(values), gpu.download(vectors)
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.mT, roots + roots.mT, atol=1e-10)


@pytest.mark.parametrize("n", [120, LARGEST_EIGH + 6])
def test_wide_groups_and_a_dense_kinship(n, cupy, rng):
    X = siblings(rng, n, 200)[0]
    y = polygenic(rng, X, rng.standard_normal(n)) + 3 * X[:, 52]
    ours, plain = (
        GroupSplicingRegressor(40, mixed=True, device=d).fit(X, y) for d in ("cuda", "cpu")
    )
    assert ours.selected_groups_ == [1]
    np.testing.assert_allclose(ours.predict(X), plain.predict(X), atol=1e-5)
