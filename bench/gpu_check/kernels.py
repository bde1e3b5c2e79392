"""The upload and each kernel, as shares of the bandwidth of a copy within the GPU."""

from collections import Counter
from functools import partial
from unittest.mock import patch

import numpy as np

from gsplice_gpu.cli.benchmark import WINDOW, timed
from gsplice_gpu.cli.benchmark_data import cohort
from gsplice_gpu.designs import open_local
from gsplice_gpu.designs.base import Centre, Weighting
from gsplice_gpu.designs.crosses import Pair
from gsplice_gpu.designs.packed_gpu import CudaDesign, CudaPanel
from gsplice_gpu.kernels import packed_cuda

from .machine import FAILED, fast, gpu, report, size

N, P = size((200_000, 90_000), (1000, 400))  # 4.5 GB, which no cache holds
FLOOR = 0.4


class Clock:
    """CUDA events around a call, and around each of our kernels within it."""

    def __init__(self, backend):
        self._cuda, self._launch, self._spans = backend.cupy.cuda, packed_cuda._launch, []

    def _around(self, name, work):
        start, end, stream = self._cuda.Event(), self._cuda.Event(), self._cuda.get_current_stream()
        start.record(stream)
        work()
        end.record(stream)
        self._spans.append((name, start, end))

    def _launched(self, backend, name, *arguments):
        self._around(name.partition("<")[0], partial(self._launch, backend, name, *arguments))

    def seconds(self, work, repeats=3):
        """Of the quickest run: under "call", and under each kernel's name."""
        runs = []
        with patch.object(packed_cuda, "_launch", self._launched):
            for _ in range(repeats):
                self._spans, times = [], Counter()
                self._around("call", work)
                self._spans[-1][2].synchronize()
                for name, start, end in self._spans:
                    times[name] += self._cuda.get_elapsed_time(start, end) / 1e3
                runs.append(times)
        return min(runs, key=lambda times: times["call"])


def _copy_bandwidth(backend, clock, count):
    """Bytes read and written, each second."""
    source, target = (backend.cupy.empty(count // 8, np.int64) for _ in range(2))
    return 2 * count / clock.seconds(partial(target.__setitem__, ..., source))["call"]


def _cases(backend, design, rng, missing):
    """For each: its name, the kernel, the bytes that it must move, and the call."""
    every, means, whole = np.arange(P), np.ones(P), P * N // 4
    centre, equal = Centre(backend, means), Weighting(backend, np.ones(N) / N, np.ones((1, N)))
    for count in (1, 8, 24):
        residuals, coef = backend.upload(rng.normal(size=(count, N))), rng.normal(size=(count, P))
        yield f"Xᵀr, {count}", "products", whole, partial(design.correlate, residuals, centre)
        yield (
            f"X v, {count}",
            "combinations",
            whole,
            partial(design.combine, every, means, coef, True),
        )
    if missing:  # the other kernels take no notice
        return
    windows = every.reshape(-1, WINDOW)
    yield "first read", "counts", whole, partial(design.moments, windows, equal)
    some = every[: P // 30]  # decoded, these take over 4 GB
    yield "gather", "decode", 8 * N * len(some), partial(design.gather, some, means[some])
    rows, samples = design.packed_rows(every), backend.upload(np.arange(1, N))
    yield "all samples but one", "repack", 2 * whole, partial(design._repacked, rows, samples)
    panel = CudaPanel(equal).extended(rows[: len(some), :], means[some])
    read = (-(-len(some) // packed_cuda.SIDE)) ** 2 * 2 * packed_cuda.SIDE * N // 4
    yield (
        "a Gram matrix, read mostly from the cache",
        "crosses",
        read,
        lambda: list(panel.cross([Pair(some, some[:0])])),
    )


def bandwidths():
    backend, rng = gpu(), np.random.default_rng(0)
    clock = Clock(backend)
    copy = _copy_bandwidth(backend, clock, P * N // 4)
    report("kernels", "a copy, read and written", f"{copy / 1e9:,.0f} GB/s")
    for missing in (0.0, 0.01):
        X = cohort(N, P, missing)
        seconds, design = timed(backend, partial(open_local, X, backend), 2)
        if type(design) is not CudaDesign:
            report("kernels", "the kernels", "fail their self-check", FAILED)
            return
        if not missing:
            rate = X.nbytes / seconds
            result = f"{rate / 1e9:.3g} GB/s, {rate / copy:.1%} of a copy"
            report("kernels", f"the upload of {X.nbytes / 1e9:.2g} GB", result)
        for what, kernel, moved, work in _cases(backend, design, rng, missing):
            times = clock.seconds(work)
            own, call = (moved / times[name] / copy for name in (kernel, "call"))
            result = (
                f"`{kernel}` {1e3 * times[kernel]:.3g} ms, {own:.0%} of a copy; the call {call:.0%}"
            )
            verdict = fast(call >= FLOOR) if what == "Xᵀr, 1" and not missing else ""
            report("kernels", f"{what}; {missing:.0%} missing", result, verdict)
