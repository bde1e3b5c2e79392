"""Traffic between host and device, memory budgets, and running out of memory."""

from threading import current_thread
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.backend import threads
from gsplice_gpu.backend.cuda import CudaBackend
from gsplice_gpu.backend.placement import resident_budget
from gsplice_gpu.columns.rows import HeldRows
from gsplice_gpu.data.groups import index_groups
from gsplice_gpu.designs import fit_needs, open_local
from gsplice_gpu.designs.base import Weighting
from gsplice_gpu.fitting import analysis
from tests.support.data import easy, genotypes, imputed, random_calls
from tests.support.gpu_arrays import bare
from tests.support.simulated_cupy import Stream

X, y, *_ = easy(n=200, n_groups=400)
EXPECTED = GroupSplicingRegressor(3, device="cpu").fit(X, y).coef_


class Metered(CudaBackend):
    """Records the size of every transfer. Each download is also a synchronisation."""

    def __init__(self, free=1 << 32):
        super().__init__(0)
        self.device.mem_info = (free, free)
        self.staged, self.uploads, self.downloads = [], [], []

    def stage(self, host, rows=None):
        self.staged.append((host if rows is None else host[rows]).nbytes)
        return super().stage(host, rows)

    def upload(self, host):
        self.uploads.append(host.size)
        return super().upload(host)

    def download(self, array):
        self.downloads.append(array.size)
        return super().download(array)


def fit(backend, matrix=X):
    return GroupSplicingRegressor(3, effects="all", device=backend).fit(matrix, y).coef_


@pytest.mark.parametrize("order", "CF")
def test_x_goes_up_once_and_traffic_does_not_grow_with_the_groups(order, cupy, rng):
    meters = {}
    for n_groups in (2000, 20_000):
        wide = np.asarray(
            np.hstack([X, rng.standard_normal((200, 3 * n_groups - 1200))]), order=order
        )
        meter = meters[n_groups] = Metered()
        GroupSplicingRegressor(3, size=3, device=meter).fit(wide, y)
        assert sum(meter.staged) == wide.nbytes
    few, many = meters.values()
    # A further batch of groups may be tested on their own variance.
    assert len(many.downloads) - 3 <= len(few.downloads) < 120
    assert len(many.uploads) - 3 <= len(few.uploads)
    # The means and variances, the ranks, the first scores and Levene's: each once.
    assert sum(size % 20_000 == 0 for size in many.downloads) == 4


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("free", [100_000, 1_500_000], ids=["little kept", "half kept"])
def test_streaming_gives_the_resident_result(order, free, cupy, monkeypatch, caplog):
    monkeypatch.setattr(analysis, "fit_needs", lambda *_: 0)
    caplog.set_level("INFO")
    meter = Metered(free)
    np.testing.assert_allclose(fit(meter, np.asarray(X, order=order)), EXPECTED, atol=1e-12)
    assert sum(meter.staged) > 1.4 * X.nbytes
    assert max(meter.staged) <= free / 10
    assert "is streamed from the host" in caplog.text


def test_streaming_packed_genotypes_by_the_portable_route(cupy, rng):
    calls = random_calls(rng, 200, 900)
    calls[:, 5] = np.digitize(y, [-1, 1])
    with pytest.warns(RuntimeWarning, match="fail to compile.*NVRTC.*portable route"):
        streamed = fit(Metered(50_000), genotypes(calls)[:, ::-1])
    np.testing.assert_allclose(streamed, fit("cpu", imputed(calls)[:, ::-1]), atol=1e-10)


@pytest.mark.parametrize("free", [100_000, 1 << 32])
def test_sparse_input_whether_or_not_it_fits(free, cupy):
    meter = Metered(free)
    np.testing.assert_allclose(fit(meter, sparse.csr_array(X)), EXPECTED, atol=1e-12)
    assert (X.size in meter.uploads) == (free > X.nbytes)


def test_out_of_memory_in_a_block_shrinks_it(cupy, monkeypatch):
    moments, sizes = Weighting.moments, []

    def limited(self, block):
        sizes.append(block.nbytes)
        if block.nbytes > 100_000:
            raise MemoryError
        return moments(self, block)

    monkeypatch.setattr(Weighting, "moments", limited)
    np.testing.assert_allclose(fit(Metered()), EXPECTED, atol=1e-12)
    assert sizes[0] > 100_000 >= sizes[-1]


def test_blocks_are_large_again_once_x_is_evicted(cupy, monkeypatch):
    meter, moments = Metered(), Weighting.moments

    def limited(self, block):
        if sum(meter.staged) <= X.nbytes:  # for as long as X is resident
            raise MemoryError
        return moments(self, block)

    monkeypatch.setattr(Weighting, "moments", limited)
    np.testing.assert_allclose(fit(meter), EXPECTED, atol=1e-12)
    assert len(meter.staged) < 10


def test_running_out_keeps_half_of_x_at_first(cupy):
    design, kept = open_local(X, Metered()), []
    while design.evict():
        kept.append(design._store.kept / X.shape[1])
    assert kept == [0.5, 0.25, 0]


def test_the_reserve_allows_for_a_polygenic_working_set():
    X = SimpleNamespace(shape=(50_000, 100_000))
    assert fit_needs(X, index_groups(20, 100_000)) > 16_000 * 50_000 * 8


def test_a_resident_x_keeps_no_staging_buffers(cupy):
    assert open_local(X, meter := Metered()).backend._stager is None
    assert meter.staged


def test_the_reserve_follows_the_fits_needs(cupy):
    def kept_share(n, p, **options):
        X, backend = SimpleNamespace(shape=(n, p)), Metered(24 << 30)
        needs = fit_needs(X, index_groups(10, p), **options)
        return resident_budget(backend, needs) / backend.free_bytes()

    assert kept_share(2000, 100_000) > 0.85
    assert kept_share(500_000, 10_000) < 0.4  # the working set's rows take 14 GB
    assert kept_share(20_000, 100_000, dense_kinship=True) < 0.2


@pytest.mark.parametrize("shape", [(1, 600_000), (700, 900)])
def test_blocks_are_copied_by_several_threads(shape, cupy, compiled, rng, monkeypatch):
    copy, copiers, block = np.copyto, [], rng.standard_normal(shape)
    monkeypatch.setattr(np, "copyto", lambda *a: copiers.append(current_thread().name) or copy(*a))
    with threads.exactly(2):
        np.testing.assert_array_equal(bare(CudaBackend(0).stage(block)), block)
    assert sum(name.startswith("gsplice") for name in copiers) == 2


def test_scattered_rows_are_gathered_on_the_threads_too(cupy, compiled, rng, monkeypatch):
    copy, copiers, block = np.copyto, [], rng.standard_normal((900, 2000))
    monkeypatch.setattr(np, "copyto", lambda *a: copiers.append(current_thread().name) or copy(*a))
    with threads.exactly(2):
        staged = CudaBackend(0).stage(block, rows := rng.permutation(900)[:800])
        np.testing.assert_array_equal(bare(staged), block[rows])
    assert sum(name.startswith("gsplice") for name in copiers) >= 2


def test_out_of_memory_while_placing_x_keeps_less(cupy, monkeypatch):
    meter = Metered()
    zeros = meter.xp.zeros

    def limited(shape, dtype, device):
        if shape == X.T.shape:
            raise MemoryError
        return zeros(shape, dtype=dtype)

    monkeypatch.setattr(meter.xp, "zeros", limited)
    np.testing.assert_allclose(fit(meter), EXPECTED, atol=1e-12)
    assert sum(meter.staged) > X.nbytes


@pytest.mark.parametrize("failures", [1, 99])
def test_out_of_memory_in_the_solver_evicts_x_and_then_gives_up(failures, cupy, monkeypatch):
    reserve, calls = HeldRows._reserve, []

    def limited(self, extra):
        calls.append(extra)
        if len(calls) <= failures:
            raise MemoryError
        reserve(self, extra)

    monkeypatch.setattr(HeldRows, "_reserve", limited)
    if failures == 1:
        np.testing.assert_allclose(fit(Metered()), EXPECTED, atol=1e-12)
    else:
        with pytest.raises(MemoryError):
            fit(Metered())


def test_groups_whose_factors_cannot_fit_are_refused_early(cupy):
    with pytest.raises(ValueError, match=r"of factors .* on cuda:0"):
        GroupSplicingRegressor(100, device=Metered(100_000)).fit(X, y)


@pytest.mark.parametrize("copies_run_ahead", [False, True])
def test_buffers_are_not_reused_too_soon(copies_run_ahead, cupy, monkeypatch):
    """Kernels run as late as the events allow, and copies either as late or as early."""
    monkeypatch.setattr(Stream, "eager", copies_run_ahead)
    backend, compute, seen = CudaBackend(0), cupy.cuda.get_current_stream(), []
    compute.eager = False
    blocks = [np.full((2, width), float(k)) for k, width in enumerate([3, 3, 3, 3, 2, 5, 3, 3])]
    for block in blocks:
        staged = backend.stage(block)
        compute._submit(lambda staged=staged: seen.append(bare(staged).tolist()))
    assert len(seen) < len(blocks)  # the host did not wait for the kernels
    compute.synchronize()
    assert seen == [block.tolist() for block in blocks]


@pytest.mark.parametrize("free", [1 << 32, 2_500_000], ids=["resident", "streamed"])
def test_a_mixed_model_on_the_gpu(free, cupy):
    expected = GroupSplicingRegressor(3, mixed=True, device="cpu").fit(X, y)
    meter = Metered(free)
    model = GroupSplicingRegressor(3, mixed=True, device=meter).fit(X, y)
    np.testing.assert_allclose(model.predict(X), expected.predict(X), atol=1e-5)
    assert (sum(meter.staged) == X.nbytes) == (free > 1 << 30)
    assert max(meter.downloads) < X.size / 2
