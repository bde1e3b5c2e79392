"""The steps that ask whether the GPU's answers are right."""

import json
import platform
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numba
import numpy as np

from gsplice_gpu import __version__
from gsplice_gpu.backend import HOST
from gsplice_gpu.backend.threads import thread_count
from gsplice_gpu.designs.packed_gpu import CudaDesign, CudaPanel
from gsplice_gpu.designs.self_check import check_kernels
from gsplice_gpu.kernels.packed_cuda import INSTANCES

from .machine import REHEARSAL, gpu, report, right, size

PYTEST = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"]
KERNELS = sorted({name.partition("<")[0] for name in INSTANCES})


def kernel_fault():
    return check_kernels(CudaDesign, CudaPanel, gpu())


def versions():
    host = f"{thread_count()} threads, {HOST.total_bytes() / 2**30:.0f} GiB"
    software = f"Python {platform.python_version()}, NumPy {np.__version__}"
    report(
        "versions", "host", f"{host}; gsplice {__version__}, {software}, Numba {numba.__version__}"
    )
    backend = gpu()
    runtime = backend.cupy.cuda.runtime
    name = runtime.getDeviceProperties(backend.device.id)["name"].decode()
    cuda = f"CUDA runtime {runtime.runtimeGetVersion()}, driver {runtime.driverGetVersion()}"
    memory = f"{backend.total_bytes() / 2**30:.0f} GiB"
    report("versions", "GPU", f"{name}, {memory}; CuPy {backend.cupy.__version__}, {cuda}")
    fault = kernel_fault()
    report("versions", "the kernels' self-check", fault or "passes", right(not fault))


def sanitizer():
    check = [sys.executable, "-m", "bench.gpu_check.steps", "under the sanitizer"]
    if not (REHEARSAL or shutil.which("compute-sanitizer")):
        report("sanitizer", "compute-sanitizer", "is not on the PATH", "skipped")
        return
    for tool in size(("memcheck", "synccheck"), ("no tool",)):
        # cuBLAS's own kernels are not ours to judge, and would take most of the time.
        ours = [word for name in KERNELS for word in ("--kernel-name", f"kns={name}")]
        watch = size(["compute-sanitizer", "--tool", tool, "--error-exitcode", "9", *ours], [])
        status = subprocess.run([*watch, *check]).returncode
        result = f"exit status {status}: see log.txt" if status else "clean"
        report("sanitizer", f"the self-check under {tool}", result, right(not status))


def _pytest(step, what, *arguments):
    """The output goes to the log as it comes, so that a hang shows where it is."""
    last = "no output"
    with subprocess.Popen([*PYTEST, *arguments], stdout=subprocess.PIPE, text=True) as run:
        for line in run.stdout:
            print(line, end="")
            last = line.strip("= \n") or last
    report(step, what, last, right(not run.returncode))


def tests():
    gpu()  # without one, the tests would pass on the mock
    toy = ["tests/backend/test_on_a_gpu.py"]
    real = ["tests", "-n", str(max(thread_count() // 2, 1))]
    _pytest(
        "tests", "pytest -m gpu", "-m", "gpu", "-p", "no:benchmark", "--tb=short", *size(real, toy)
    )


def backends():
    gpu()
    with tempfile.TemporaryDirectory() as folder:
        found = Path(folder, "times.json")
        flags = "--benchmark-json", str(found), "--benchmark-quiet", "--tb=short"
        _pytest("backends", "bench/test_backends.py", "bench/test_backends.py", *flags)
        runs = json.loads(found.read_text())["benchmarks"]
    groups = {}
    for run in runs:
        groups.setdefault(run["group"], {})[run["params"]["name"]] = 1e3 * run["stats"]["median"]
    for group, times in groups.items():
        result = "; ".join(f"{name} {time:.3g} ms" for name, time in times.items())
        report("backends", group.removeprefix("test_").replace("_", " "), result)
