"""Keep as much of X on the device as its memory allows, and stream the rest."""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection
from typing import TypeVar
from weakref import WeakSet

import numpy as np

from .base import Array, Backend, spans
from .memory import amount
from .progress import pass_progress

log = logging.getLogger(__name__)
T = TypeVar("T")

_SPARE = 0.05  # of all device memory: for CUDA's libraries, and for gaps in the pool
_BLOCKS_AT_ONCE = 8  # two that are staged, and the temporaries of one
_BLOCK_SHARE, _SMALLEST_BLOCK = 1 / 40, 1 << 12  # of free memory; bytes
#: Pinning a buffer takes 15 times as long as filling it, so X goes up in so many blocks, of at
#: least so many bytes.
_UPLOADS, _SMALLEST_UPLOAD = 64, 16 << 20
_LEAST_KEPT = 1 / 4  # of the columns: to keep fewer after running out is not worth their upload


def _block_bytes(backend: Backend) -> int:
    free, most = backend.free_bytes(), backend.block_bytes
    return most if free is None else max(_SMALLEST_BLOCK, min(most, int(_BLOCK_SHARE * free)))


def resident_budget(backend: Backend, needs: float = 0) -> int | None:
    """The bytes of X that may stay on the device, beside a fit's other `needs`; None for any."""
    free, total = backend.free_bytes(), backend.total_bytes()
    if free is None or total is None:
        return None
    return max(0, int(free - needs - _BLOCKS_AT_ONCE * _block_bytes(backend) - _SPARE * total))


class DeviceCopy:
    """Some rows of a host array that never changes, left on a device for the next fit."""

    def __init__(self) -> None:
        self.drop()

    def drop(self) -> None:
        self.array: Array = None
        self.rows, self.device = np.zeros(0, int), ""

    def hold(self, backend: Backend, array: Array, rows: np.ndarray) -> None:
        self.array, self.rows, self.device = array, rows, backend.name
        _copies.add(self)

    @property
    def nbytes(self) -> int:
        return 0 if self.array is None else int(self.array.nbytes)

    def places(self, rows: np.ndarray) -> np.ndarray | None:
        """Where those rows of the host array are; None unless it has them all."""
        places = np.full(max(self.rows.max(initial=0), rows.max(initial=0)) + 1, -1)
        places[self.rows] = np.arange(len(self.rows))
        return places[rows] if (places[rows] >= 0).all() else None


_copies = WeakSet[DeviceCopy]()


def keep_copies(backend: Backend, wanted: Collection[DeviceCopy] = ()) -> int:
    """Drop the device's copies of every other X. Gives the bytes that those `wanted` hold."""
    here = [copy for copy in list(_copies) if copy.device == backend.name]
    for copy in here:
        if copy not in wanted:
            copy.drop()
    return sum(copy.nbytes for copy in here)


class ColumnStore:
    """The columns of X, one to a row of `source`, made available on a device.

    Parameters
    ----------
    source : (any, width) array, on the host or already on the backend's device.
    rows : (p,) optional. The rows of a host `source` that are the columns of X.
    budget : the bytes that may stay on the device; None for no limit.
    alignment : on the device, rows are padded with zeros to a multiple of this many entries.
    copy : where the resident rows are left for the next store of this `source`, or found.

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
        alignment: int = 1,
        copy: DeviceCopy | None = None,
    ) -> None:
        self.backend = backend
        self.count = source.shape[0] if rows is None else len(rows)
        self.width = source.shape[1] + -source.shape[1] % alignment
        self.block_bytes = backend.block_bytes
        self._source, self._rows = source, rows
        self._resident, self.kept, self._copy = source, self.count, copy
        self._places: np.ndarray | None = None  # among the resident rows, unless each is its own
        self._listed: Array = None  # the same for them all, on the device
        self._ours = isinstance(source, np.ndarray) and not (backend.is_host and rows is None)
        if self._ours:
            self._place(budget)
        # Streaming X costs less than going on in blocks smaller than this.
        self._least_block = max(_SMALLEST_BLOCK, self.block_bytes // 64)

    def _place(self, budget: int | None) -> None:
        if self.backend.is_host:
            self.kept = 0
        elif budget is not None:
            column_bytes = self.width * self._source.itemsize
            self.kept = min(self.count, budget // column_bytes)
            self.block_bytes = _block_bytes(self.backend)
        if not self._reuse(budget):
            self._fill()

    def _source_rows(self) -> np.ndarray:
        return np.arange(self.count) if self._rows is None else self._rows

    def _reuse(self, budget: int | None) -> bool:
        copy = self._copy
        if copy is None or copy.device != self.backend.name or copy.array.shape[1] != self.width:
            return False
        places = copy.places(self._source_rows())
        if places is None or (budget is not None and copy.nbytes > budget):
            return False
        self._resident, self._places, self.kept = copy.array, places, self.count
        return True

    def _drop(self) -> None:
        self._resident = self._places = self._listed = None
        if self._copy is not None and self._copy.device == self.backend.name:
            self._copy.drop()

    def _fill(self) -> None:
        """Upload the first `kept` columns, or as many as will go."""
        self._drop()
        while self.kept and self._resident is None:
            try:
                self._resident = self._upload_resident()
            except MemoryError:
                self.kept //= 2
        if self.kept and self._copy is not None and self.backend.is_cuda:
            self._copy.hold(self.backend, self._resident, self._source_rows()[: self.kept])
        if self.kept == self.count:
            self.backend.end_staging()
        elif not self.backend.is_host:
            self._log_streaming()

    def _log_streaming(self) -> None:
        column_bytes = self.width * self._source.itemsize
        log.info(
            "X does not fit on %s: %s of its %s is streamed from the host at each pass. The CPU "
            "may then be faster.",
            self.backend.name,
            *(amount(count * column_bytes) for count in (self.count - self.kept, self.count)),
        )

    def _upload_resident(self) -> Array:
        backend, source = self.backend, self._source
        dtype = getattr(backend.xp, source.dtype.name)
        resident = backend.xp.zeros((self.kept, self.width), dtype=dtype, device=backend.device)
        step = min(
            self.block_bytes,
            max(self.kept * self.width * source.itemsize // _UPLOADS, _SMALLEST_UPLOAD),
        )
        entries, width = step // source.itemsize, source.shape[1]
        if self._rows is None and _is_transposed(source):
            for span in spans(width, entries // self.kept):
                resident[:, span] = self._stage(source[: self.kept, span])
        else:
            for span in spans(self.kept, entries // self.width):
                resident[span, :width] = self._staged(span)
        return resident

    def _stage(self, block: np.ndarray) -> Array:
        # A device transposes far faster than the host, so bytes go up in the order they lie.
        if _is_transposed(block):
            return self.backend.stage(block.T).T
        return self.backend.stage(block)

    def _staged(self, columns: slice | np.ndarray) -> Array:
        rows = columns if self._rows is None else self._rows[columns]
        if isinstance(rows, np.ndarray) and (np.diff(rows) == 1).all():
            rows = slice(rows[0], rows[-1] + 1)
        if isinstance(rows, slice):
            return self._stage(self._source[rows])
        return self.backend.stage(self._source, rows)

    def _fetch(self, columns: slice | np.ndarray) -> Array:
        block, backend = self._staged(columns), self.backend
        if block.shape[1] == self.width:
            return block
        shape = (block.shape[0], self.width)
        padded = backend.xp.zeros(shape, dtype=block.dtype, device=backend.device)
        padded[:, : block.shape[1]] = block
        return padded

    def _at(self, columns: np.ndarray) -> np.ndarray:
        return columns if self._places is None else self._places[columns]

    def _take(self, columns: np.ndarray) -> Array:
        if columns.max() >= self.kept:
            return self._fetch(columns)
        if self.backend.is_host:
            return self._resident[columns]  # np.take would first copy a strided source whole
        return self.backend.take(self._resident, self._at(columns))

    def take(self, columns: np.ndarray) -> Array:
        """Some columns, as a new array. Only those that are not resident cross the bus."""
        backend, xp, near = self.backend, self.backend.xp, columns < self.kept
        if backend.is_host:
            return self._source[columns if self._rows is None else self._rows[columns]]
        parts = [backend.take(self._resident, self._at(columns[near]))] if near.any() else []
        far, row_bytes = columns[~near], self.width * self._source.itemsize
        for span in spans(len(far), self.block_bytes // row_bytes):
            parts.append(xp.asarray(self._fetch(far[span]), copy=True))  # its buffer is reused
        order = np.argsort(np.argsort(~near, kind="stable"))
        return parts[0] if len(parts) == 1 else backend.take(backend.joined(parts), order)

    def map_blocks(self, work: Callable[[slice, Array], T], column_bytes: int) -> list[T]:
        """Apply ``work(span, block)`` to consecutive blocks that cover all columns.

        `column_bytes` is the temporary memory that `work` needs for each column of a block.
        """

        def attempt(start: int) -> tuple[T, int]:
            end = self.kept if start < self.kept else self.count
            span = slice(start, min(end, start + max(1, self.block_bytes // column_bytes)))
            if start >= self.kept:
                block = self._fetch(span)
            elif self._places is None:
                block = self._resident[span, :]
            else:
                block = self.backend.take(self._resident, self._places[span])
            return work(span, block), span.stop

        return self._sweep(attempt, self.count)

    def map_batches(
        self, work: Callable[[slice, Array], T], columns: np.ndarray, column_bytes: int
    ) -> list[T]:
        """Apply ``work(span, block)`` to the groups ``columns[span]``, as (B, K, width) blocks."""
        n_groups, size = columns.shape

        def attempt(start: int) -> tuple[T, int]:
            stop = min(n_groups, start + max(1, self.block_bytes // (size * column_bytes)))
            block = self._take(columns[start:stop].ravel())
            shaped = self.backend.xp.reshape(block, (stop - start, size, self.width))
            return work(slice(start, stop), shaped), stop

        return self._sweep(attempt, n_groups)

    def map_in_place(
        self, work: Callable[[slice, Array, np.ndarray], T], columns: np.ndarray, group_bytes: int
    ) -> list[T]:
        """Apply ``work(span, rows, places)``, where ``rows[places]`` are ``columns[span]``.

        Resident groups are not copied, so only the `group_bytes` of temporary memory that `work`
        needs for each limit how many it gets at once.
        """
        last, size = columns.max(axis=1), columns.shape[1]
        streamed_bytes = group_bytes + size * self.width * self._source.itemsize

        def attempt(start: int) -> tuple[T, int]:
            kept = last[start : start + max(1, self.block_bytes // group_bytes)] < self.kept
            run = len(kept) if kept.all() else int(kept.argmin())
            stop = min(len(columns), start + max(1, self.block_bytes // streamed_bytes))
            # A short run goes with the streamed groups after it, or mixed lists would go singly.
            if start + run >= stop:
                span = slice(start, start + run)
                return work(span, self._resident, self._at(columns[span])), span.stop
            places = np.arange((stop - start) * size).reshape(-1, size)
            return work(slice(start, stop), self._fetch(columns[start:stop].ravel()), places), stop

        return self._sweep(attempt, len(columns))

    def map_all_in_place(
        self, work: Callable[[slice, Array, Array], T], column_bytes: int
    ) -> list[T]:
        """The same for every column in turn. Its `places` are on the device, where they stay."""
        backend, row_bytes = self.backend, self.width * self._source.itemsize

        def attempt(start: int) -> tuple[T, int]:
            end, more = (self.kept, 0) if start < self.kept else (self.count, row_bytes)
            span = slice(start, min(end, start + max(1, self.block_bytes // (column_bytes + more))))
            if more:
                places = backend.xp.arange(span.stop - start, device=backend.device)
                return work(span, self._fetch(span), places), span.stop
            if self._listed is None:
                self._listed = backend.upload(self._at(np.arange(self.kept)))
            return work(span, self._resident, self._listed[span]), span.stop

        return self._sweep(attempt, self.count)

    def _sweep(self, attempt: Callable[[int], tuple[T, int]], count: int) -> list[T]:
        results, start = [], 0
        with pass_progress(count) as advance:
            while start < count:
                try:
                    result, stop = attempt(start)
                except MemoryError:
                    if self.block_bytes <= _SMALLEST_BLOCK and not self._evictable:
                        raise
                    stop = start
                # Outside the handler, whose traceback keeps the failed block's arrays alive.
                if stop > start:
                    results.append(result)
                elif self.block_bytes > self._least_block or not self.evict():
                    self.block_bytes = max(_SMALLEST_BLOCK, self.block_bytes // 2)
                    self.backend.release()
                advance(stop - start)
                start = stop
        return results

    @property
    def _evictable(self) -> bool:
        return self._ours and self._resident is not None

    def evict(self) -> bool:
        """Stream half of the columns that are resident, or the last few. False if none is."""
        if not self._evictable:
            return False
        self._drop()
        self.backend.release()
        self.kept = self.kept // 2 if self.kept // 2 >= _LEAST_KEPT * self.count else 0
        self._fill()
        self.block_bytes = _block_bytes(self.backend)  # there is room for large blocks again
        return True


def _is_transposed(block: np.ndarray) -> bool:
    return abs(block.strides[0]) < abs(block.strides[1])
