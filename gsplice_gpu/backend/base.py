"""The boundary between host and device. Every transfer goes through a `Backend`."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from math import prod
from typing import Any, TypeAlias

import array_api_compat
import numpy as np

from . import memory, threads

#: An array of the backend's namespace, on its device. Host arrays are typed `np.ndarray`.
Array: TypeAlias = Any
Terms: TypeAlias = tuple[Array, ...]
_CACHED_ENTRIES = 1 << 18
_NEGLIGIBLE_BYTES = 32 << 20  # not worth reading the limits for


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

    def receive(self, array: Array) -> Array:
        """An array that is on the host or on the device, on the device."""
        return self.upload(array) if isinstance(array, np.ndarray) else array

    def beside(self, given: Array, result: Array) -> Array:
        """A `result` of the device, on the host if that is where its argument was `given`."""
        return self.download(result) if isinstance(given, np.ndarray) else result

    def download_all(self, *arrays: Array) -> list[np.ndarray]:
        """Several float64 arrays, for one wait."""
        sizes = [prod(array.shape) for array in arrays]
        flat = [self.xp.reshape(a, (size,)) for a, size in zip(arrays, sizes, strict=True)]
        parts = np.split(self.download(self.xp.concat(flat)), np.cumsum(sizes)[:-1])
        return [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]

    def end_staging(self) -> None:
        """Give back the buffers of `stage`, until it is called again."""

    def stage(self, host: np.ndarray, rows: np.ndarray | None = None) -> Array:
        """Put a block of X, or some `rows` of it, on the device until the next call."""
        return self.upload(host if rows is None else host[rows])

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

    def limit(self) -> memory.Limit | None:
        """The memory that this process may still take on the device, where that is known."""
        if (free := self.free_bytes()) is not None:
            return memory.Limit(free, f"the free memory on {self.name}")
        return memory.tightest_limit(threads.address_space())

    def require(self, size: float, what: str, remedy: str, *, on_gpu: float = 0) -> None:
        """Refuse, ahead of time, to take `size` more bytes than there is room for.

        A GPU shrinks its blocks when an allocation fails, so it needs only the bytes `on_gpu`.
        """
        if self.free_bytes() is not None:
            size = on_gpu
        elif size < _NEGLIGIBLE_BYTES:
            return
        if (limit := self.limit()) is not None and size > limit.spare:
            short = memory.amount(size - limit.spare)
            raise memory.NotEnoughMemoryError(
                f"Not enough memory: {what} would take {memory.amount(size)}. To go on, "
                f"{limit.name} would have to be {short} higher. {remedy}"
            )

    def release(self) -> None:
        """Give cached device memory back."""

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, dtype=self.xp.float64, device=self.device)

    def eye(self, size: int) -> Array:
        return self.xp.eye(size, dtype=self.xp.float64, device=self.device)

    def take(self, array: Array, places: np.ndarray, axis: int = 0) -> Array:
        """The entries at some `places` along an axis, which are given on the host."""
        return self.xp.take(array, self.upload(places), axis=axis)

    def joined(self, parts: Sequence[Array], axis: int = 0) -> Array:
        """The parts end to end. A single one is not copied."""
        return parts[0] if len(parts) == 1 else self.xp.concat(list(parts), axis=axis)

    def inner(self, left: Array, right: Array) -> Array:
        """``left @ right.mT``, for long rows."""
        return left @ right.mT

    def product(self, left: Array, right: Array) -> Array:
        """``left @ right``, for matrices that may be large."""
        return left @ right

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of a symmetric matrix, or of a stack of them."""
        values, vectors = self.xp.linalg.eigh(matrices)
        return values, vectors

    def sum_over_samples(self, work: Callable[[slice], Terms], n: int, height: int) -> Terms:
        """Add up ``work(samples)`` over blocks of `n` samples, for which it holds `height` rows."""
        return threads.added_up(map(work, self._sample_blocks(n, height)))

    def over_samples(self, work: Callable[[slice], Array], n: int, height: int) -> list[Array]:
        """The same blocks' results, in order."""
        return self.map(work, self._sample_blocks(n, height), n * height)

    def map(self, work: Callable[[Any], Any], items: Sequence[Any], entries: int) -> list[Any]:
        """`work` on each item, perhaps side by side. Together they handle so many `entries`."""
        return list(map(work, items))

    def stack_spans(self, count: int, entries: int) -> list[slice]:
        """The parts in which to treat a stack of `count` matrices of so many `entries` each."""
        return list(spans(count, 1 << 14))  # cuSOLVER has failed on very large batches

    def batches(self, entries: Sequence[int]) -> list[slice]:
        """The runs of problems, of so many `entries` each, to pad to one size and solve at once."""
        starts, largest = [0], 0
        for at, size in enumerate(entries):
            largest = max(largest, size)
            if at and 8 * largest * (at + 1 - starts[-1]) > self.block_bytes:
                starts, largest = [*starts, at], size
        return list(map(slice, starts, [*starts[1:], len(entries)])) if len(entries) else []

    def _sample_blocks(self, n: int, height: int) -> list[slice]:
        # Short blocks would spend more on adding up their results than on multiplying.
        return list(spans(n, max(self.block_bytes // (16 * max(height, 1)), 1024) // 64 * 64))

    def plus_diagonal(self, matrix: Array, diagonal: Array | float) -> Array:
        """A square matrix, or a stack, with its diagonal raised, as a new array."""
        return matrix + self.eye(matrix.shape[-1]) * diagonal

    def each_times(self, matrices: Array, vectors: Array) -> Array:
        """``matrices[j] @ vectors[j]`` for a stack of small matrices."""
        return self.xp.sum(matrices * vectors[:, None, :], axis=2)

    def column_squares(self, matrix: Array) -> Array:
        return self.xp.sum(matrix * matrix, axis=0)

    def top(self, scores: Array, count: int) -> Array:
        """The positions of the `count` largest scores of each row, in any order."""
        return self.xp.argsort(-scores, axis=1, stable=True)[:, :count]

    def quantile(self, values: Array, share: float) -> Array:
        """Along the last axis, which is kept. It is interpolated, as by NumPy."""
        ordered, (low, rest) = self.xp.sort(values), divmod(share * (values.shape[-1] - 1), 1)
        below, above = (ordered[..., at : at + 1] for at in (int(low), int(low) + (rest > 0)))
        return below + rest * (above - below)

    def interpolated(self, points: Array, knots: Array, values: Array) -> Array:
        """As `numpy.interp`."""
        xp, after = self.xp, self.xp.searchsorted(knots, points, side="right")
        high = xp.where(after < knots.shape[0], after, after - 1)
        low = xp.where(after > 0, after - 1, after)
        start, level = xp.take(knots, low), xp.take(values, low)
        gap = xp.take(knots, high) - start
        return level + (points - start) / xp.where(gap > 0, gap, 1.0) * (
            xp.take(values, high) - level
        )

    def unsorted(self, rows: Array, order: Array) -> Array:
        """The rows whose columns, taken in that `order`, are `rows`."""
        return self.xp.take(rows, self.xp.argsort(order), axis=1)


class _Host(Backend):
    is_host = True

    def __reduce__(self) -> str:
        return "HOST"

    def upload(self, host: np.ndarray) -> Array:
        return host

    def download(self, array: Array) -> np.ndarray:
        return array

    def download_all(self, *arrays: Array) -> list[np.ndarray]:
        return list(arrays)

    def take(self, array: Array, places: np.ndarray, axis: int = 0) -> Array:
        return array.take(places, axis=axis)

    def inner(self, left: Array, right: Array) -> Array:
        return threads.inner(left, right)

    def product(self, left: Array, right: Array) -> Array:
        return threads.product(left, right)

    def sum_over_samples(self, work: Callable[[slice], Terms], n: int, height: int) -> Terms:
        return threads.summed(work, self._sample_blocks(n, height))

    def map(self, work: Callable[[Any], Any], items: Sequence[Any], entries: int) -> list[Any]:
        return threads.mapped(work, items) if entries > _CACHED_ENTRIES else list(map(work, items))

    def stack_spans(self, count: int, entries: int) -> list[slice]:
        return list(spans(count, _CACHED_ENTRIES // entries))

    def batches(self, entries: Sequence[int]) -> list[slice]:
        return list(spans(len(entries), 1))  # a call costs a CPU less than padding would

    def plus_diagonal(self, matrix: Array, diagonal: Array | float) -> Array:
        result = matrix.copy(order="K")
        result.flat[:: len(result) + 1] += diagonal
        return result

    def each_times(self, matrices: Array, vectors: Array) -> Array:
        return np.einsum("jab,jb->ja", matrices, vectors)

    def column_squares(self, matrix: Array) -> Array:
        return np.einsum("ij,ij->j", matrix, matrix)

    def top(self, scores: Array, count: int) -> Array:
        return np.argpartition(scores, -count, axis=1)[:, -count:]

    def quantile(self, values: Array, share: float) -> Array:
        return np.quantile(values, share, axis=-1, keepdims=True)

    def interpolated(self, points: Array, knots: Array, values: Array) -> Array:
        return np.interp(points, knots, values)

    def unsorted(self, rows: Array, order: Array) -> Array:
        result = np.empty_like(rows)
        for target, row in zip(result, rows, strict=True):
            target[order] = row
        return result


# NumPy 2 follows the standard itself, and the many small solves are faster without wrappers.
HOST = _Host(np, "cpu", "cpu")
