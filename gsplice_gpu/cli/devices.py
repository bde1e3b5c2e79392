"""`gsplice devices`."""

from __future__ import annotations

from types import SimpleNamespace

import click
import numba
import numpy as np

from .. import __version__
from ..backend import HOST, Backend
from ..backend.cuda import NoGpuError, count_gpus, import_cupy, open_gpu
from ..backend.threads import thread_count
from ..data.wording import counted
from ..datasets import make_group_regression
from ..designs.packed_gpu import CudaDesign, CudaPanel
from ..designs.packed_kernels import NumbaDesign
from ..designs.panel import NumbaPanel
from ..designs.self_check import check_kernels
from ..estimators import GroupSplicingRegressor
from . import benchmark


def run(arguments: SimpleNamespace) -> None:
    click.echo(f"gsplice-gpu {__version__}, numpy {np.__version__}, numba {numba.__version__}")
    memory = HOST.total_bytes()
    click.echo(
        f"cpu: {counted(thread_count(), 'thread')}"
        + (f", {memory / 2**30:.1f} GiB" if memory else "")
    )
    passed, backends = _check(HOST), list[Backend]([HOST])
    try:
        for number in range(count_gpus()):
            backend, cupy = open_gpu(number), import_cupy()
            gpu = cupy.cuda.runtime.getDeviceProperties(number)
            click.echo(
                f"{backend.name}: {gpu['name'].decode()}, compute capability {gpu['major']}."
                f"{gpu['minor']}, {backend.free_bytes() / 2**30:.1f} of "
                f"{gpu['totalGlobalMem'] / 2**30:.1f} GiB free, CuPy {cupy.__version__}, CUDA "
                f"runtime {cupy.cuda.runtime.runtimeGetVersion()}"
            )
            passed &= _check(backend)
            backends.append(backend)
    except NoGpuError as error:
        click.echo(f"cuda: not available: {error}")
        passed &= not error.gpu_present
    if arguments.benchmark:
        passed &= benchmark.run(backends)
    if not passed:
        raise RuntimeError("A self-check failed.")


def _check(backend: Backend) -> bool:
    if backend.is_cuda:
        fault = check_kernels(CudaDesign, CudaPanel, backend)
    else:
        fault = check_kernels(NumbaDesign, NumbaPanel, backend)
    click.echo(f"  genotype kernels: {'ok' if fault is None else f'FAILED: {fault}'}")
    X, y, _, coef, _ = make_group_regression(100, 200, 3, 3, noise=0, random_state=0)
    model = GroupSplicingRegressor(3, device=backend.name).fit(X, y)
    exact = np.allclose(model.coef_, coef, atol=1e-8)
    click.echo(f"  dense fit: {'ok' if exact else 'FAILED: it missed a known answer'}")
    return fault is None and exact
