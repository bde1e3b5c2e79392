"""How much a fit asks of a GPU, counted on the mock; and that it gets the host's answer."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from gsplice_gpu import (
    GroupSplicingClassifier,
    GroupSplicingRegressor,
    credible_sets,
    datasets,
    sgsplicing,
    stability_selection,
)
from gsplice_gpu.backend import to_host
from gsplice_gpu.designs import choice, self_check
from gsplice_gpu.designs.base import Centre, Weighting
from gsplice_gpu.designs.genotypes import Bed
from gsplice_gpu.designs.packed_gpu import CudaDesign
from gsplice_gpu.search.splicing import Splicer
from tests.support import simulated_cupy
from tests.support.data import easy
from tests.support.gpu_arrays import OPERATIONS, ndarray, waits

pytestmark = pytest.mark.filterwarnings("ignore:Inflation")
X, y, *_ = easy(n=200, n_groups=200)


def counted_fit(model, X, y):
    """Its waits, and its operations on the GPU."""
    OPERATIONS.clear()
    assert model.fit(X, y).device_ == "cuda:0"
    return waits(), OPERATIONS.total() - OPERATIONS["download"] - OPERATIONS["upload"]


def test_the_counts_of_table_1(cupy):
    X, y, groups, *_ = datasets.make_group_regression(random_state=0)
    downloads, operations = counted_fit(GroupSplicingRegressor(groups), X, y)
    assert downloads <= 40
    assert operations <= 550
    assert OPERATIONS["eigh"] > 0  # the factors
    downloads, operations = counted_fit(GroupSplicingClassifier(groups), X, y > 0)
    assert downloads <= 500
    assert operations <= 6000


def test_exchanges_by_least_squares_cost_the_gpu_nothing(cupy, monkeypatch):
    attempt, costs = Splicer.tried, []

    def watched(*args):
        before, fit = OPERATIONS.total(), attempt(*args)
        costs.append(OPERATIONS.total() - before)
        return fit

    monkeypatch.setattr(Splicer, "tried", watched)
    counted_fit(GroupSplicingRegressor(3, max_size=10), X, y)
    counted_fit(GroupSplicingRegressor(3, ridge=0.01), X, y)
    assert len(costs) >= 4
    assert not any(costs)
    counted_fit(GroupSplicingClassifier(3, ridge=0.01), X, y > 0)
    assert any(costs)


OPTIONS = [
    {},
    {"max_exchange": np.int64(2), "max_size": np.int32(8), "error_rate": np.float32(0.05)},
    {"criterion": "cv", "cv": 2, "ridge": 0.1, "max_size": 12},
    {"size": 40, "ridge": 0.1, "fit_intercept": False},
    {"mixed": True},
]


@pytest.mark.parametrize("cases", [False, True])
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.slow
def test_the_gpu_gives_the_hosts_fit(options, cases, cupy, rng):
    options = options | {"size": 4} if cases and "size" in options else options
    noisy = y + 2 * np.exp(rng.standard_normal(200))
    target, covariates = noisy > np.median(noisy) if cases else noisy, X[:, 7] ** 2
    kind = GroupSplicingClassifier if cases else GroupSplicingRegressor
    host, gpu = (
        kind(3, device=device, **options).fit(X, target, covariates=covariates)
        for device in ("cpu", "cuda")
    )
    np.testing.assert_allclose(gpu.coef_, host.coef_, atol=1e-5)
    pd.testing.assert_frame_equal(gpu.group_tests(), host.group_tests(), rtol=1e-3)
    sets = (credible_sets(model, X, target, covariates=covariates) for model in (gpu, host))
    pd.testing.assert_frame_equal(*sets, rtol=1e-3)


def test_cupy_and_cupyx_inputs(cupy):
    twins = np.hstack([X, X[:, :30]])  # singular systems must not rely on an error being raised
    expected = GroupSplicingRegressor(3, device="cpu").fit(twins, y)
    host = sparse.csr_array(twins)
    parts = tuple(map(cupy.asarray, (host.data, host.indices, host.indptr)))
    for matrix in (cupy.asarray(twins), simulated_cupy.csr_matrix(parts, host.shape)):
        groups = cupy.asarray(np.arange(630) // 3)
        model = GroupSplicingRegressor(groups).fit(matrix, cupy.asarray(y), cupy.asarray(y**0))
        assert type(model.coef_) is type(model.predict(matrix)) is ndarray
        np.testing.assert_allclose(to_host(model.predict(matrix)), expected.predict(twins))
        assert stability_selection(model, matrix, y, n_resamples=2).iloc[0] == 1
    dual = sgsplicing(cupy.asarray(X), y, 3, max_size=5).dual
    np.testing.assert_allclose(
        to_host(dual), sgsplicing(X, y, 3, max_size=5, device="cpu").dual, atol=1e-12
    )


def test_the_mock_is_strict(cupy):
    array, xp = cupy.asarray(np.ones((2, 2))), simulated_cupy.Namespace()
    for fault in (
        lambda: array + np.ones(2),
        lambda: array[np.arange(2)],
        lambda: np.asarray(array),
        lambda: float(array[0, 0]),
        lambda: cupy.argpartition(array, np.int64(1), axis=1),
    ):
        with pytest.raises((TypeError, NotImplementedError)):
            fault()
    assert np.isfinite(to_host(xp.linalg.solve(array, array))).all()


def test_launches_fill_a_gpu_at_half_a_million_samples(monkeypatch):
    launches, n, p = [], 500_000, 1200  # 150 MB, which is more than a block

    class Recorder:
        def get_function(self, name):
            return lambda grid, *_: launches.append((name, grid[0]))

    simulated_cupy.install(monkeypatch, Recorder())
    self_check._verdicts["cuda:0"] = True
    backend = choice.backend_of(ndarray(np.zeros(1)))
    design = CudaDesign(Bed(np.zeros((p, n // 4), np.uint8), n, p), np.arange(p), backend)
    design.correlate(backend.upload(np.ones((5, n))), Centre(backend, np.ones(p)))
    design.moments(
        np.arange(p).reshape(-1, 20), Weighting(backend, np.ones(n) / n, np.ones((1, n)))
    )
    names, blocks = zip(*(own for own in launches if "split" not in own[0]), strict=True)
    assert names == ("products<2, 2>", "counts", "products<1, 2>")
    assert min(blocks) >= 2000  # twice what an H100 holds
