"""The CuPy backend: finding a working GPU, its memory budget, and pinned uploads."""

from __future__ import annotations

import warnings
from contextlib import AbstractContextManager
from importlib import import_module
from math import prod
from typing import Any

import numpy as np

from . import threads
from .base import Array, Backend

_INSTALL = (
    "Install the CuPy that matches the CUDA version shown by nvidia-smi: "
    'pip install "cupy-cuda13x[ctk]", or "cupy-cuda12x[ctk]".'
)

#: CuPy gives any stack to a Jacobi solver, which suits matrices up to this width.
JACOBI_WIDTH = 32
#: The GPU that "auto" and "cuda" mean in this process. None follows CuPy's current device, which
#: is a setting of each thread and so cannot be made for a Dask worker's threads.
default_gpu: int | None = None


class NoGpuError(RuntimeError):
    """No GPU can be used. `gpu_present` tells a broken set-up from a machine with no GPU."""

    def __init__(self, reason: str, *, gpu_present: bool = False) -> None:
        super().__init__(reason)
        self.gpu_present = gpu_present


def import_cupy() -> Any:
    try:
        with warnings.catch_warnings():
            # CuPy warns about a missing toolkit even where there is no GPU to use one.
            warnings.filterwarnings("ignore", "CUDA path could not be detected")
            return import_module("cupy")
    except ImportError as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        reason = "CuPy is not installed." if absent else f"CuPy fails to import ({error})."
        raise NoGpuError(f"{reason} {_INSTALL}", gpu_present=not absent) from error


def count_gpus() -> int:
    """The number of GPUs that CuPy sees, at least 1."""
    cupy = import_cupy()
    try:
        count = int(cupy.cuda.runtime.getDeviceCount())
    except cupy.cuda.runtime.CUDARuntimeError as error:
        raise NoGpuError(
            f"CuPy finds no GPU ({error}). Install an NVIDIA driver that supports CuPy's CUDA "
            "version, and check it with nvidia-smi.",
            # A driver that is present but too old gives the same error as no driver at all.
            gpu_present="InsufficientDriver" in str(error) and _has_driver(cupy),
        ) from error
    if count == 0:
        raise NoGpuError("CuPy finds no GPU. Check nvidia-smi and CUDA_VISIBLE_DEVICES.")
    return count


def _has_driver(cupy: Any) -> bool:
    try:
        return bool(cupy.cuda.runtime.driverGetVersion())
    except cupy.cuda.runtime.CUDARuntimeError:
        return False


def open_gpu(number: int | None) -> CudaBackend:
    """The backend of a GPU (None: the default), once it has passed a small probe."""
    count = count_gpus()
    number = default_gpu if number is None else number
    if number is not None and number >= count:
        raise NoGpuError(f"the last GPU of this machine is cuda:{count - 1}.", gpu_present=True)
    try:
        backend = CudaBackend(import_cupy().cuda.runtime.getDevice() if number is None else number)
        with backend.activate():
            _probe(backend)
    except Exception as error:  # a missing CUDA library can surface as almost any exception
        raise NoGpuError(
            f"a GPU is present but fails a small test ({type(error).__name__}: {error}). "
            + _INSTALL,
            gpu_present=True,
        ) from error
    return backend


def _probe(backend: Backend) -> None:
    """Touch cuBLAS, cuSOLVER and the kernel compiler, which CuPy loads only on first use."""
    root = backend.upload(np.array([[2.0, 1.0], [0.0, 1.0]]))
    square = root @ root.T
    identity = backend.xp.linalg.solve(square, square + 0.0)
    if not np.allclose(backend.download(identity), np.eye(2)):
        raise ArithmeticError("a 2 x 2 solve gave the wrong answer")


class CudaBackend(Backend):
    """One NVIDIA GPU, through CuPy."""

    is_cuda = True

    def __init__(self, number: int) -> None:
        self.cupy = import_cupy()
        xp = import_module("array_api_compat.cupy")
        super().__init__(xp, self.cupy.cuda.Device(number), f"cuda:{number}")
        self._stager: _Stager | None = None

    def activate(self) -> AbstractContextManager[Any]:
        return self.cupy.cuda.Device(self.device.id)

    def upload(self, host: np.ndarray) -> Array:
        with self.activate():
            return self.cupy.asarray(np.ascontiguousarray(host))

    def stage(self, host: np.ndarray, rows: np.ndarray | None = None) -> Array:
        if self._stager is None:
            self._stager = _Stager(self.cupy)
        return self._stager.send(host, rows)

    def download(self, array: Array) -> np.ndarray:
        with self.activate():
            return self.cupy.asnumpy(array)

    def synchronize(self) -> None:
        self.device.synchronize()

    def free_bytes(self) -> int:
        with self.activate():
            pool = self.cupy.get_default_memory_pool()
            free = self.device.mem_info[0] + pool.free_bytes()
            limit = pool.get_limit()  # CUPY_GPU_MEMORY_LIMIT; 0 means none
            return int(min(free, limit - pool.used_bytes()) if limit else free)

    def total_bytes(self) -> int:
        with self.activate():
            total = self.device.mem_info[1]
            return int(min(total, self.cupy.get_default_memory_pool().get_limit() or total))

    def end_staging(self) -> None:
        if self._stager is not None:
            self.synchronize()
            self._stager = None
            self.cupy.get_default_pinned_memory_pool().free_all_blocks()

    def release(self) -> None:
        self.synchronize()
        self.end_staging()
        with self.activate():
            self.cupy.get_default_memory_pool().free_all_blocks()

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        count, width = prod(matrices.shape[:-2]), matrices.shape[-1]
        if matrices.ndim > 2 and count and width > JACOBI_WIDTH:
            if count > 1:
                return self._eigh_on_host(matrices)
            values, vectors = self.eigh(matrices[0, ...])
            return values[None, ...], vectors[None, ...]
        try:
            return super().eigh(matrices)
        except (RuntimeError, MemoryError):  # cuSOLVER refuses some 25,000 rows
            found = np.linalg.eigh(self.download(matrices))
        return self.upload(found.eigenvalues), self.upload(found.eigenvectors)

    def _eigh_on_host(self, stack: Array) -> tuple[Array, Array]:
        """cuSOLVER would take them one at a time, for milliseconds each. Every core takes some."""
        with threads.own_threads():
            values, vectors = zip(
                *threads.mapped(np.linalg.eigh, self.download(stack)), strict=True
            )
        return self.upload(np.stack(values)), self.upload(np.stack(vectors))

    def top(self, scores: Array, count: int) -> Array:
        if count == scores.shape[1]:
            return super().top(scores, count)
        return self.cupy.argpartition(-scores, int(count) - 1, axis=1)[:, :count]


class _Slot:
    """A pinned host buffer, its twin on the device, and the events that guard their reuse."""

    def __init__(self, cupy: Any, capacity: int) -> None:
        self.device = cupy.empty(capacity, dtype=np.uint8)
        self.host = np.frombuffer(cupy.cuda.alloc_pinned_memory(capacity), np.uint8, capacity)
        self.copied = cupy.cuda.Event(disable_timing=True)
        self.consumed = cupy.cuda.Event(disable_timing=True)
        # The pool may have handed out memory that queued kernels are still using.
        self.consumed.record(cupy.cuda.get_current_stream())


class _Stager:
    """Double-buffered uploads: one block is copied while kernels work on the one before."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._copies = cupy.cuda.Stream(non_blocking=True)
        self._slots: list[_Slot | None] = [None, None]

    def send(self, source: np.ndarray, rows: np.ndarray | None) -> Array:
        compute, shape = self._cupy.cuda.get_current_stream(), source.shape
        shape = shape if rows is None else (len(rows), *shape[1:])
        size = source.itemsize * prod(shape)
        slot, previous = self._slots
        if previous is not None:
            previous.consumed.record(compute)  # all work on the previous block is queued by now
        if slot is not None:
            slot.copied.synchronize()  # the last copy out of this pinned buffer must have ended
        if slot is None or slot.host.size < size:
            slot = _Slot(self._cupy, size)
        self._slots = [previous, slot]

        dtype = source.dtype.newbyteorder("=")
        pinned = slot.host[:size].view(dtype).reshape(shape)
        target = slot.device[:size].view(dtype).reshape(shape)
        threads.copy_into(pinned, source, rows)
        self._copies.wait_event(slot.consumed)
        target.set(pinned, stream=self._copies)
        slot.copied.record(self._copies)
        compute.wait_event(slot.copied)
        return target
