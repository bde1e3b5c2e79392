"""A mock of CuPy on NumPy, so that the CUDA backend's own code runs where there is no GPU.

It has only the names that the package uses; a test checks each against the real CuPy.
"""

import sys
import time
from collections import deque
from types import SimpleNamespace

import numpy as np
import scipy.sparse

from gsplice_gpu.backend import choice, placement
from gsplice_gpu.designs import self_check
from gsplice_gpu.kernels import packed_cuda
from tests.support.gpu_arrays import OPERATIONS, Device, Namespace, bare, counted, ndarray, wrap

_UNCACHED = packed_cuda._kernels.__wrapped__


class Stream:
    """A queue of work. An eager stream runs it at once, a lazy one only when it is waited for."""

    eager = True

    def __init__(self, non_blocking=False):
        self._queue, self._queued, self._done = deque(), 0, 0

    def _submit(self, work):
        self._queue.append(work)
        self._queued += 1
        if self.eager:
            self.synchronize()

    def _run_to(self, count):
        while self._done < count:
            self._done += 1
            self._queue.popleft()()

    def synchronize(self):
        self._run_to(self._queued)

    def wait_event(self, event):
        self._submit(event._wait)


class Event:
    def __init__(self, disable_timing=False):
        self._wait = lambda: None

    def record(self, stream):
        count, self._time = stream._queued, time.perf_counter()
        self._wait = lambda: stream._run_to(count)

    def synchronize(self):
        self._wait()


class csr_matrix:
    __module__ = "cupyx.scipy.sparse._csr"
    ndim = 2

    def __init__(self, parts, shape):
        self._matrix = scipy.sparse.csr_array(bare(parts), shape)
        self.data, self.shape, self.dtype = parts[0], shape, parts[0].dtype

    def __matmul__(self, other):
        return counted(self._matrix.__matmul__, "sparse product")(other)

    def get(self):
        return self._matrix

    def tocsr(self):
        return self


def _argpartition(values, kth, axis):
    if type(kth) is not int:
        raise NotImplementedError("kth must be an int")
    return np.argpartition(values, kth, axis)


def _upload(host):
    assert isinstance(host, np.ndarray)
    OPERATIONS["upload"] += 1
    return wrap(np.array(host))


def _download(array):
    OPERATIONS["download"] += 1
    return np.array(bare(array))


class MemoryPool:
    def free_bytes(self):
        return 0

    def used_bytes(self):
        return 0

    def get_limit(self):
        return 0

    def free_all_blocks(self):
        pass


def _no_compiler(code, options, name_expressions):
    raise RuntimeError("NVRTC_ERROR_COMPILATION")


def install(monkeypatch, kernels=None):
    """Make `import cupy` give one simulated GPU. `kernels` stands for a compiled RawModule."""
    compute = Stream()
    OPERATIONS.clear()
    gpu = {"name": b"Simulated", "major": 8, "minor": 0, "totalGlobalMem": 1 << 32}
    cupy = SimpleNamespace(
        __version__="simulated",
        __spec__=None,
        argpartition=counted(_argpartition, "argpartition"),
        asarray=_upload,
        ascontiguousarray=lambda array: wrap(np.ascontiguousarray(bare(array))),
        asnumpy=_download,
        empty=lambda shape, dtype: wrap(np.full(shape, 99, dtype)),
        get_default_memory_pool=MemoryPool,
        get_default_pinned_memory_pool=MemoryPool,
        ndarray=ndarray,
        RawModule=(lambda code, options, name_expressions: kernels) if kernels else _no_compiler,
        cuda=SimpleNamespace(
            Device=Device,
            Event=Event,
            Stream=Stream,
            alloc_pinned_memory=bytearray,
            get_current_stream=lambda: compute,
            get_elapsed_time=lambda start, end: 1e3 * (end._time - start._time),
            runtime=SimpleNamespace(
                CUDARuntimeError=OSError,
                driverGetVersion=lambda: 13000,
                getDevice=lambda: 0,
                getDeviceCount=lambda: 1,
                getDeviceProperties=lambda number: gpu,
                runtimeGetVersion=lambda: 13000,
            ),
        ),
    )
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    monkeypatch.setitem(sys.modules, "array_api_compat.cupy", Namespace())
    monkeypatch.setitem(sys.modules, "cupyx.scipy.sparse", SimpleNamespace(csr_matrix=csr_matrix))
    monkeypatch.setattr(choice, "GPU_FROM_BYTES", 0)
    placement.keep_copies(SimpleNamespace(name="cuda:0"))
    monkeypatch.setattr(self_check, "_verdicts", {})
    monkeypatch.setattr(packed_cuda, "_kernels", _UNCACHED)
    return cupy
