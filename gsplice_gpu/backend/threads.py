"""Threads for the compiled CPU kernels, which release the GIL."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController, threadpool_limits

from . import processors
from .progress import pass_progress

T = TypeVar("T")

_NAME = "gsplice-kernels"
_COMPILER_BYTES, _THREAD_BYTES, _BLAS_BUFFER_BYTES = 200 << 20, 72 << 20, 40 << 20
_PIECES_PER_THREAD = 8
_SHARED_FROM = 1 << 24  # multiplications
_COPY_SHARED_FROM = 1 << 22  # bytes
_READ_COST = 8  # of one entry, in multiplications


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _blas_threads() -> int:
    if _Takeover.requested:
        return _Takeover.requested
    counts = [library.num_threads for library in _blas().lib_controllers]
    if not counts:  # as with Apple's Accelerate, which threadpoolctl does not know
        given = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"))
        counts = [int(value) for value in given if value.isdecimal() and int(value)]
    return min([*counts, processors.available()])


class _Takeover:
    """Process-wide state of `own_threads`, which several fits may be inside at once."""

    lock = threading.Lock()
    depth = 0
    threads = 1
    limiter: Any = None
    requested: int | None = None


def thread_count() -> int:
    """As many threads as BLAS may use, so that OMP_NUM_THREADS and threadpoolctl govern both."""
    with _Takeover.lock:
        return _Takeover.threads if _Takeover.depth else _blas_threads()


@contextmanager
def exactly(count: int) -> Iterator[None]:
    """Use `count` threads, whether or not BLAS can be told so."""
    before, _Takeover.requested = _Takeover.requested, count
    try:
        with threadpool_limits(count):
            yield
    finally:
        _Takeover.requested = before


def within_quota() -> AbstractContextManager[Any]:
    """Hold BLAS to the processors that this process may use: it does not know of quotas."""
    count = thread_count()
    over = any(library.num_threads > count for library in _blas().lib_controllers)
    return _blas().limit(limits=count) if over else nullcontext()


def copy_into(target: np.ndarray, source: np.ndarray, rows: np.ndarray | None = None) -> None:
    """``target[...] = source[rows]``, shared out: one thread cannot keep a GPU's bus busy."""
    if rows is None and len(source) < thread_count():
        target, source = target.T, source.T

    def work(start: int, stop: int) -> None:
        own = slice(start, stop)
        np.copyto(target[own], source[own if rows is None else rows[own]])

    if target.nbytes < _COPY_SHARED_FROM:
        work(0, len(target))
    else:
        in_parallel(work, len(target), -(-len(target) // thread_count()) if rows is None else 1)


def address_space() -> int:
    """What the kernels have yet to map, or a thread may. Failing to is a crash, not an error."""
    compiler = 0 if "numba" in sys.modules else _COMPILER_BYTES
    started = _pool.cache_info().currsize > 0
    return compiler + thread_count() * (_BLAS_BUFFER_BYTES + _THREAD_BYTES * (not started))


@contextmanager
def own_threads() -> Iterator[None]:
    """Hold BLAS to one thread: its idle workers spin, and would starve the kernels' threads."""
    with _Takeover.lock:
        if _Takeover.depth == 0:
            _Takeover.threads = _blas_threads()
            _Takeover.limiter = _blas().limit(limits=1)
        _Takeover.depth += 1
    try:
        yield
    finally:
        with _Takeover.lock:
            _Takeover.depth -= 1
            if _Takeover.depth == 0:
                _Takeover.limiter.restore_original_limits()


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One pool per process: threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix=_NAME)


def in_parallel(work: Callable[[int, int], object], count: int, grain: int = 1) -> None:
    """Call ``work(start, stop)`` on pieces of ``range(count)``, each a multiple of `grain`."""
    threads = thread_count()
    step = grain * -(-count // (grain * threads * _PIECES_PER_THREAD))
    if count <= grain or threading.current_thread().name.startswith(_NAME):  # or it would deadlock
        work(0, count)
        return
    starts, run = range(0, count, step), map if threads == 1 else _pool(threads, os.getpid()).map
    with pass_progress(len(starts)) as advance:
        for _ in run(work, starts, [*starts[1:], count]):
            advance(1)


def _worth_sharing(left: np.ndarray, right: np.ndarray) -> bool:
    """For ``left @ right``. With few rows or columns, its cost is that of reading the operands."""
    cost = max(left.size * right.shape[1], _READ_COST * (left.size + right.size))
    return bool(_Takeover.depth) and min(left.size, right.size) > 0 and cost >= _SHARED_FROM


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right.mT``, shared out along the summed axis while BLAS is held to one thread."""
    if left.ndim > 2 or not _worth_sharing(left, right.T):
        return left @ right.mT
    length, parts = left.shape[1], {}

    def work(start: int, stop: int) -> None:
        parts[start] = left[:, start:stop] @ right[:, start:stop].T

    # At most four, since each piece holds a whole result.
    in_parallel(work, length, grain=-(-length // min(thread_count(), 4)))
    return sum((parts[start] for start in sorted(parts)[1:]), parts[0])


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right`` for two matrices, shared out along the longer side of the result."""
    if not _worth_sharing(left, right):
        return left @ right
    out = np.empty((len(left), right.shape[1]), np.result_type(left, right))

    def work(start: int, stop: int) -> None:
        if len(out) >= out.shape[1]:
            np.matmul(left[start:stop], right, out=out[start:stop])
        else:
            np.matmul(left, right[:, start:stop], out=out[:, start:stop])

    in_parallel(work, max(out.shape), grain=-(-max(out.shape) // thread_count()))
    return out


def mapped(work: Callable[[Any], T], items: Sequence[Any] | np.ndarray) -> list[T]:
    """``map(work, items)``, shared out while BLAS is held to one thread."""
    results: dict[int, list[T]] = {}

    def share(start: int, stop: int) -> None:
        results[start] = list(map(work, items[start:stop]))

    in_parallel(share, len(items), grain=1 if _Takeover.depth else max(len(items), 1))
    return [result for start in sorted(results) for result in results[start]]


def added_up(terms: Iterator[tuple[Any, ...]]) -> tuple[Any, ...]:
    """The sum of tuples of arrays, which overwrites the first."""
    sums = next(terms)
    for others in terms:
        for total, other in zip(sums, others, strict=True):
            total += other
    return sums


def summed(work: Callable[[slice], tuple[Any, ...]], blocks: list[slice]) -> tuple[Any, ...]:
    """The sum of `work` on each block, shared out in the same way."""
    # At most four shares, since each holds a whole result.
    count = min(thread_count(), 4, len(blocks)) if _Takeover.depth else 1
    shares = [blocks[first::count] for first in range(count)]
    return added_up(iter(mapped(lambda share: added_up(map(work, share)), shares)))
