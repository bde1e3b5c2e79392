import sys

import numpy as np
import pytest

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.backend import HOST, backend_of, choice, choose_backend, cuda
from tests.support.data import easy
from tests.support.study import gsplice, refused

X, y, *_ = easy()


def raising(error):
    def fail(*args):
        raise error

    return fail


def test_a_working_gpu_is_chosen(cupy):
    for device, expected in (
        ("auto", "cuda:0"),
        ("cuda", "cuda:0"),
        ("cuda:0", "cuda:0"),
        ("cpu", "cpu"),
    ):
        model = GroupSplicingRegressor(3, device=device).fit(X, y)
        assert model.device_ == expected
        assert type(model.coef_) is np.ndarray
    with pytest.raises(ValueError, match="the last GPU of this machine is cuda:0"):
        choose_backend("cuda:1")


def test_a_worker_can_be_given_its_own_gpu(cupy, monkeypatch):
    cupy.cuda.runtime.getDeviceCount = lambda: 2
    monkeypatch.setattr(cuda, "default_gpu", 1)
    assert choose_backend("auto").name == "cuda:1"


def test_without_cupy_auto_is_silent_and_cuda_says_what_to_install(monkeypatch):
    backend_of(None)  # array-api-compat looks for CuPy once for each type
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert choose_backend("auto") is HOST
    with pytest.raises(ValueError, match=r'CuPy is not installed.*pip install "cupy-cuda13x'):
        choose_backend("cuda")


def test_a_gpu_with_missing_libraries_warns_with_the_reason(cupy):
    cupy.asarray = raising(ImportError("libcublas.so.13"))
    with pytest.warns(RuntimeWarning, match=r"Running on the CPU.*libcublas\.so\.13"):
        assert GroupSplicingRegressor(3).fit(X, y).device_ == "cpu"
    assert "self-check failed" in refused("devices")


def test_a_driver_that_is_too_old_warns(cupy):
    cupy.cuda.runtime.getDeviceCount = raising(OSError("cudaErrorInsufficientDriver"))
    with pytest.warns(RuntimeWarning, match="InsufficientDriver"):
        assert choose_backend("auto") is HOST


def test_devices_lists_a_gpu_and_its_failed_kernels(cupy):
    with pytest.raises(
        AssertionError, match=r"cuda:0: Simulated.*4\.0 GiB free.*\n.*FAILED.*NVRTC"
    ):
        gsplice("devices")


def test_cpu_moves_a_foreign_array_to_the_host(backend):
    assert GroupSplicingRegressor(3, device="cpu").fit(backend.upload(X), y).device_ == "cpu"


def test_the_pools_limit_caps_the_budget(cupy, monkeypatch):
    pool = cupy.get_default_memory_pool
    monkeypatch.setattr(pool, "free_bytes", lambda _: 7)
    assert choose_backend("cuda").free_bytes() == (1 << 32) + 7
    monkeypatch.setattr(pool, "get_limit", lambda _: 1000)
    monkeypatch.setattr(pool, "used_bytes", lambda _: 300)
    assert choose_backend("cuda").free_bytes() == 700


def test_auto_leaves_a_small_x_and_one_that_hardly_fits_to_the_cpu(cupy, monkeypatch):
    monkeypatch.setattr(choice, "GPU_FROM_BYTES", X.nbytes / 2)
    monkeypatch.setattr(choice, "thread_count", lambda: 4)
    assert choose_backend("auto", X).is_cuda
    assert choose_backend("auto", X[1:]) is HOST
    assert choose_backend("cuda", X[1:]).is_cuda
    monkeypatch.setattr(cupy.cuda.Device, "mem_info", (X.nbytes // 3,) * 2)
    assert choose_backend("auto", X) is HOST
