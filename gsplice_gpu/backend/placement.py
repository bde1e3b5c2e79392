"""Keep as much of X on the device as its memory allows, and stream the rest."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .base import Array, Backend, spans
from .progress import pass_progress

T = TypeVar("T")

_RESIDENT_SHARE = 0.7  # of free device memory; the rest is for blocks, factors and the working set
_RESERVE = 0.1  # of all device memory
_SMALLEST_BLOCK = 1 << 12


def resident_budget(backend: Backend) -> int | None:
    """The bytes of X that may stay on the device; None for no limit."""
    free, total = backend.free_bytes(), backend.total_bytes()
    if free is None or total is None:
        return None
    # The reserve matters when several shards share a card, each taking its share of what is left.
    return max(0, int(min(_RESIDENT_SHARE * free, free - _RESERVE * total)))


class ColumnStore:
    """The columns of X, one to a row of `source`, made available on a device.

    Parameters
    ----------
    source : (any, width) array, on the host or already on the backend's device.
    rows : (p,) optional. The rows of a host `source` that are the columns of X.
    budget : the bytes that may stay on the device, if not `resident_budget`.

    Attributes
    ----------
    kept : the first `kept` columns are resident; later ones are uploaded when they are needed.
    """

    def __init__(
        self,
        backend: Backend,
        source: Array,
        rows: np.ndarray | None = None,
        budget: int | None = None,
    ) -> None:
        self.backend = backend
        self.count = source.shape[0] if rows is None else len(rows)
        self.width = source.shape[1]
        self.block_bytes = backend.block_bytes
        self._source, self._rows = source, rows
        self._resident, self.kept = source, self.count
        self._ours = isinstance(source, np.ndarray) and not (backend.is_host and rows is None)
        if self._ours:
            self._place(resident_budget(backend) if budget is None else budget)

    def _place(self, budget: int | None) -> None:
        if self.backend.is_host:
            self.kept = 0
        elif budget is not None:
            column_bytes = self.width * self._source.itemsize
            self.kept = min(self.count, budget // column_bytes)
            free = self.backend.free_bytes() or 0
            self.block_bytes = max(_SMALLEST_BLOCK, min(self.block_bytes, free // 40))
        self._resident = None
        while self.kept and self._resident is None:
            try:
                self._resident = self._upload_resident()
            except MemoryError:
                self.kept //= 2

    def _upload_resident(self) -> Array:
        backend, source = self.backend, self._source
        dtype = getattr(backend.xp, source.dtype.name)
        resident = backend.xp.empty((self.kept, self.width), dtype=dtype, device=backend.device)
        entries = self.block_bytes // source.itemsize
        if self._rows is None and _is_transposed(source):
            for span in spans(self.width, entries // self.kept):
                resident[:, span] = self._stage(source[: self.kept, span])
        else:
            for span in spans(self.kept, entries // self.width):
                resident[span, :] = self._fetch(span)
        return resident

    def _stage(self, block: np.ndarray) -> Array:
        # A device transposes far faster than the host, so bytes go up in the order they lie.
        if _is_transposed(block):
            return self.backend.stage(block.T).T
        return self.backend.stage(block)

    def _fetch(self, columns: slice | np.ndarray) -> Array:
        return self._stage(self._source[columns if self._rows is None else self._rows[columns]])

    def _take(self, columns: np.ndarray, on_device: Array) -> Array:
        if columns.max() >= self.kept:
            consecutive = (np.diff(columns) == 1).all()  # a slice spares the host a copy
            return self._fetch(slice(columns[0], columns[-1] + 1) if consecutive else columns)
        if self.backend.is_host:
            return self._resident[columns]  # np.take would first copy a strided source whole
        return self.backend.xp.take(self._resident, on_device, axis=0)

    def map_blocks(self, work: Callable[[slice, Array], T], column_bytes: int) -> list[T]:
        """Apply ``work(span, block)`` to consecutive blocks that cover all columns.

        `column_bytes` is the temporary memory that `work` needs for each column of a block.
        """

        def attempt(start: int) -> tuple[T, int]:
            end = self.kept if start < self.kept else self.count
            span = slice(start, min(end, start + max(1, self.block_bytes // column_bytes)))
            block = self._resident[span, :] if start < self.kept else self._fetch(span)
            return work(span, block), span.stop

        return self._sweep(attempt, self.count)

    def map_batches(
        self, work: Callable[[slice, Array], T], columns: np.ndarray, column_bytes: int
    ) -> list[T]:
        """Apply ``work(span, block)`` to the groups ``columns[span]``, as (B, K, width) blocks."""
        n_groups, size = columns.shape
        flat = columns.ravel()
        on_device = self.backend.upload(flat)

        def attempt(start: int) -> tuple[T, int]:
            stop = min(n_groups, start + max(1, self.block_bytes // (size * column_bytes)))
            entries = slice(start * size, stop * size)
            block = self._take(flat[entries], on_device[entries])
            shaped = self.backend.xp.reshape(block, (stop - start, size, self.width))
            return work(slice(start, stop), shaped), stop

        return self._sweep(attempt, n_groups)

    def _sweep(self, attempt: Callable[[int], tuple[T, int]], count: int) -> list[T]:
        results, start = [], 0
        with pass_progress(count) as advance:
            while start < count:
                try:
                    result, stop = attempt(start)
                except MemoryError:
                    if self.block_bytes <= _SMALLEST_BLOCK and not self.evict():
                        raise
                    stop = start
                if stop == start:
                    # Outside the handler, whose traceback keeps the failed block's arrays alive.
                    self.block_bytes = max(_SMALLEST_BLOCK, self.block_bytes // 2)
                    self.backend.release()
                else:
                    results.append(result)
                advance(stop - start)
                start = stop
        return results

    def evict(self) -> bool:
        """Give up the device's copy of X and stream it all. False if there is none to give up."""
        if not self._ours or self._resident is None:
            return False
        self._resident, self.kept = None, 0
        self.backend.release()
        return True


def _is_transposed(block: np.ndarray) -> bool:
    return abs(block.strides[0]) < abs(block.strides[1])
