"""Whole fits from the host's memory, on the GPU and on all of the CPU's cores."""

import cProfile
import os
import pstats
import subprocess
import sys
from functools import partial
from pathlib import Path

from gsplice_gpu.backend import HOST, choose_backend
from gsplice_gpu.cli.benchmark import FITS, fit
from gsplice_gpu.cli.benchmark_data import BLOCK, cohort, polygenic_trait

from .machine import REHEARSAL, ROWS_VARIABLE, fast, gpu, report, right, size

#: `device="auto"` may take this many times the CPU's time, and so many seconds more.
MUCH_SLOWER = 1.25, 0.5
LARGEST_SECONDS, LARGEST_GAIN = 60, 2
_ROOM = 0.8  # of the GPU's memory and of the host's, for X
#: A new process, since starting CUDA is most of what a small fit would lose.
_COLD_FIT = """
import sys, time
from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.cli.benchmark_data import cohort, polygenic_trait
y = polygenic_trait(X := cohort(int(sys.argv[1]), int(sys.argv[2])))
start, model = time.perf_counter(), GroupSplicingRegressor(20, device=sys.argv[3]).fit(X, y)
print(time.perf_counter() - start, model.device_)
"""


def _profiled(title, work):
    """Add where the host spends its time to profile.txt."""
    with cProfile.Profile() as profile:
        work()
    with open(Path(os.environ[ROWS_VARIABLE]).with_name("profile.txt"), "a") as file:
        print(f"==== {title}{' (a mock, not a GPU)' * REHEARSAL}", file=file)
        for order in ("tottime", "cumulative"):
            pstats.Stats(profile, stream=file).sort_stats(order).print_stats(40)


def _compare(step, what, ours, theirs):
    (seconds, found), (host_seconds, expected) = ours, theirs
    strays = found.strays(expected) | expected.strays(found)
    result = (
        f"{size('GPU', 'mock')} {seconds:.3g} s, CPU {host_seconds:.3g} s; {len(found.groups)} and "
        f"{len(expected.groups)} groups, {len(found.groups & expected.groups)} in both; "
        f"{len(strays)} differ beyond their threshold's edge"
    )
    report(step, what, result, right(bool(expected.groups) and found.agrees_with(expected)))


def cohorts():
    backend, (n, p) = gpu(), size((50_000, 100_000), (1200, 600))
    y = polygenic_trait(X := cohort(n, p))
    small = X[: size(6000, n), : size(10_000, p)]
    for name in FITS:
        for device in size((backend, HOST), ()):  # this compiles the kernels
            fit(name, device, small, y[: len(small)], 1)
        on_gpu = partial(fit, name, backend, X, y, 1)
        _compare("cohorts", f"{name}, {n:,} × {p:,}", on_gpu(), fit(name, HOST, X, y, 1))
        if name == "linear fit":
            _profiled(name, on_gpu)
    for shape in size(((30_000, 40_000), (100_000, 100_000)), ((400, 200),)):
        (auto, where), (plain, _) = (_cold_fit(*shape, device) for device in ("auto", "cpu"))
        result = f"{float(auto):.3g} s on {where}; CPU {float(plain):.3g} s"
        reached = float(auto) <= MUCH_SLOWER[0] * float(plain) + MUCH_SLOWER[1]
        report(
            "cohorts", "auto in a new process, {:,} × {:,}".format(*shape), result, fast(reached)
        )


def _cold_fit(n, p, device):
    command = [sys.executable, "-c", _COLD_FIT, str(n), str(p), device]
    return subprocess.check_output(command, text=True).split()


def largest():
    backend, (n, most) = gpu(), size((500_000, 500_000), (4000, 1000))
    room = _ROOM * min(backend.free_bytes(), HOST.limit().spare)
    p = min(most, int(room / (n / 4)) // BLOCK * BLOCK)
    y, what = polygenic_trait(X := cohort(n, p)), f"like height, {n:,} × {p:,}"
    ours = fit("linear fit", backend, X, y, 1)
    where = choose_backend("auto", X).name
    result = f"{ours[0]:.3g} s for {len(ours[1].groups)} groups; auto takes {where}"
    report("largest", what, result, fast(ours[0] <= LARGEST_SECONDS * p / most))
    _compare("largest", "beside the CPU", ours, theirs := fit("linear fit", HOST, X, y, 1))
    gain = theirs[0] / ours[0]
    report("largest", "speed over the CPU's", f"{gain:.2g}", fast(gain >= LARGEST_GAIN))
