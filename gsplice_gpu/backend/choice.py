"""Choose the backend from the `device` argument and from where X lives."""

from __future__ import annotations

import re
import warnings
from typing import Any

import array_api_compat
import numpy as np

from .base import HOST, Backend
from .cuda import CudaBackend, NoGpuError, open_gpu
from .threads import thread_count

#: Under "auto", X stays on the CPU up to so many bytes, times the square root of the threads. On an
#: H100 beside 4 and 16 cores, a fit of that much makes up for the second that CUDA takes to start.
GPU_FROM_BYTES = 256 << 20
#: So does one of which less than this share fits: a CPU reads X faster than the bus carries it.
_LEAST_RESIDENT = 0.5


def backend_of(array: Any) -> Backend:
    """The backend that holds `array`. Anything that is not a foreign array is on the host."""
    if array_api_compat.is_cupy_array(array):
        return CudaBackend(array.device.id)
    if type(array).__module__.startswith("cupyx.scipy.sparse"):
        return backend_of(array.data)
    if (
        not array_api_compat.is_array_api_obj(array)
        or isinstance(array, np.ndarray | np.generic)
        or array_api_compat.is_dask_array(array)
    ):
        return HOST
    device = array_api_compat.device(array)
    library = type(array).__module__.partition(".")[0]
    return Backend(array_api_compat.array_namespace(array), device, f"{library}:{device}")


def to_host(values: Any) -> np.ndarray:
    """Any array, wherever it lives, as a NumPy array."""
    backend = backend_of(values)
    return np.asarray(values) if backend is HOST else backend.download(values)


def choose_backend(device: str | Backend, X: Any = None) -> Backend:
    """Resolve `device`. Under "auto", an array of another library is fitted where it lives."""
    if isinstance(device, Backend):
        return device
    match = re.fullmatch(r"auto|cpu|cuda(?::(\d+))?", device) if isinstance(device, str) else None
    if match is None:
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N'; got {device!r}.")
    if device == "cpu":
        return HOST
    home = backend_of(X)
    if home is not HOST and (device == "auto" or re.search(rf"{device}(:\d+)?$", home.name)):
        return home
    size = _stored_bytes(X) if device == "auto" else None
    if size is not None and size < GPU_FROM_BYTES * thread_count() ** 0.5:
        return HOST
    try:
        gpu = open_gpu(None if match[1] is None else int(match[1]))
    except NoGpuError as error:
        if device != "auto":
            raise ValueError(f"The device {device!r} cannot be used: {error}") from error
        if error.gpu_present:
            warnings.warn(f"Running on the CPU: {error}", RuntimeWarning, stacklevel=2)
        return HOST
    return gpu if size is None or _LEAST_RESIDENT * size <= gpu.total_bytes() else HOST


def _stored_bytes(X: Any) -> int | None:
    return getattr(X.data if hasattr(X, "tocsr") else X, "nbytes", None)
