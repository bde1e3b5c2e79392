import os
from pathlib import Path

import hypothesis
import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

from gsplice_gpu.backend import HOST, backend_of
from gsplice_gpu.backend.cuda import NoGpuError, open_gpu
from gsplice_gpu.columns import working_set
from gsplice_gpu.designs import base
from gsplice_gpu.families.fits import hessian
from gsplice_gpu.io.genotypes import conversion
from tests.support import quick_kernels

hypothesis.settings.register_profile(
    "quick",
    max_examples=30,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("quick")


FOREIGN = [pytest.param(name, marks=pytest.mark.slow) for name in ("strict", "torch")]
BLAS = ThreadpoolController()


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """The problems are small, and idle threads would slow the other test process."""
    os.environ["OMP_NUM_THREADS"] = "1"
    with BLAS.limit(limits=1):
        yield


@pytest.fixture(scope="session", autouse=True)
def extras():
    """A test skips when it comes to read a format whose package is absent."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(conversion, "import_module", pytest.importorskip)
        yield


@pytest.fixture
def compiled(monkeypatch):
    """Send even tiny problems the way of large ones: through the Numba kernels, on two threads."""
    monkeypatch.setattr(working_set, "PACKED_FROM", 0)
    monkeypatch.setattr(hessian, "DEAR_FROM", 0)
    monkeypatch.setattr(base, "COMPILE_FROM", 0)
    with BLAS.limit(limits=2):
        yield


@pytest.fixture
def gpu(monkeypatch):
    """The machine's GPU, or else the mock."""
    try:
        return open_gpu(None)
    except NoGpuError as error:
        if error.gpu_present:
            raise
    quick_kernels.install(monkeypatch)
    return open_gpu(None)


@pytest.fixture(params=["numpy", "numba", *FOREIGN, pytest.param("cupy", marks=pytest.mark.gpu)])
def backend(request, monkeypatch):
    """Each backend in turn. Pass it as `device`, or put X on it with `backend.upload`."""
    if request.param == "numba":
        request.getfixturevalue("compiled")
    if request.param != "numpy":
        monkeypatch.setattr(working_set, "PACKED_FROM", 0)
    if request.param == "strict":
        xp = pytest.importorskip("array_api_strict")
        return backend_of(xp.asarray(0.0, device=xp.Device("device1")))
    if request.param == "torch":
        torch = pytest.importorskip("torch", reason="PyTorch is not installed")
        return backend_of(torch.zeros(1, device="cuda" if torch.cuda.is_available() else "cpu"))
    if request.param == "cupy":
        return request.getfixturevalue("gpu")
    return HOST


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data_folder():
    if "GSPLICE_DATA" not in os.environ:
        pytest.skip("GSPLICE_DATA does not name the folder of real data")
    return Path(os.environ["GSPLICE_DATA"]).resolve()
