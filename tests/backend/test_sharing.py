"""Several processes on one GPU; and the solvers that its eigenvalues go to."""

import signal
import subprocess
import sys
import tempfile

import numpy as np
import pytest

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.backend import choose_backend
from gsplice_gpu.backend.placement import resident_budget
from tests.support.gpu_arrays import LARGEST_EIGH, OPERATIONS, Device
from tests.support.mixed import polygenic, siblings

OTHER = (
    "from gsplice_gpu.backend.sharing import Seat; import sys\n"
    "seat = Seat(sys.argv[1]); print(flush=True); input()"
)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such locks")
def test_a_process_takes_its_share_while_another_lives(cupy, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    gpu, twin = choose_backend("cuda"), choose_backend("cuda")
    alone, pipes = resident_budget(gpu), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    assert alone > Device.mem_info[1] / 2
    with subprocess.Popen([sys.executable, "-c", OTHER, Device.pci_bus_id], **pipes) as other:
        other.stdout.readline()
        assert resident_budget(gpu) == pytest.approx(alone - Device.mem_info[1] / 2, abs=2)
        other.send_signal(signal.SIGKILL)
    assert resident_budget(gpu) == alone
    del gpu, twin
    assert not list(tmp_path.iterdir())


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
