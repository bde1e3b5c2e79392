"""The boundary between host and device. Every transfer goes through a `Backend`."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

import array_api_compat
import numpy as np

from . import threads

#: An array of the backend's namespace, on its device. Host arrays are typed `np.ndarray`.
Array: TypeAlias = Any


def spans(count: int, step: int) -> Iterator[slice]:
    """Consecutive slices of at most `step` (at least 1) that cover ``range(count)``."""
    step = max(1, step)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


class Backend:
    """An Array API namespace and one of its devices."""

    #: Whether CuPy's kernels and sparse matrices can be used.
    is_cuda = False
    #: Whether the arrays are NumPy's, so that compiled CPU kernels can read them.
    is_host = False

    def __init__(self, xp: Any, device: Any, name: str) -> None:
        self.xp, self.device, self.name = xp, device, name
        # The size of one temporary in a blocked operation: a CPU's cache, or enough to fill a GPU.
        self.block_bytes = 128 << 20 if "cuda" in name else 8 << 20

    def __deepcopy__(self, memo: object) -> Backend:
        return self

    def activate(self) -> AbstractContextManager[Any]:
        """A context in which operations on this device's arrays are valid."""
        return nullcontext()

    def upload(self, host: np.ndarray) -> Array:
        """Put a small host array on the device."""
        return self.xp.asarray(np.array(host, order="C"), device=self.device)

    def stage(self, host: np.ndarray) -> Array:
        """Put a block of X on the device. It stays valid only until the next call."""
        return self.upload(host)

    def download(self, array: Array) -> np.ndarray:
        """Bring an array to the host. This waits for the device."""
        if array_api_compat.is_torch_array(array):
            return array.detach().cpu().numpy()
        return np.from_dlpack(array, device="cpu")

    def synchronize(self) -> None:
        """Wait until queued work has ended."""

    def free_bytes(self) -> int | None:
        """Device memory that may still be taken; None where the device is the host's memory."""
        return None

    def total_bytes(self) -> int | None:
        """All the memory that the device has, where that is known."""
        try:
            return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        except (AttributeError, ValueError, OSError):
            return None

    def release(self) -> None:
        """Give cached device memory back."""

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, dtype=self.xp.float64, device=self.device)

    def eye(self, size: int) -> Array:
        return self.xp.eye(size, dtype=self.xp.float64, device=self.device)

    def inner(self, left: Array, right: Array) -> Array:
        """``left @ right.mT``, for long rows."""
        return left @ right.mT

    def top(self, scores: Array, count: int) -> Array:
        """The positions of the `count` largest scores of each row, in any order."""
        return self.xp.argsort(-scores, axis=1, stable=True)[:, :count]


class _Host(Backend):
    is_host = True

    def __reduce__(self) -> str:
        return "HOST"

    def upload(self, host: np.ndarray) -> Array:
        return host

    def download(self, array: Array) -> np.ndarray:
        return array

    def inner(self, left: Array, right: Array) -> Array:
        return threads.inner(left, right)

    def top(self, scores: Array, count: int) -> Array:
        return np.argpartition(scores, -count, axis=1)[:, -count:]


# NumPy 2 follows the standard itself, and the many small solves are faster without wrappers.
HOST = _Host(np, "cpu", "cpu")
