"""Threads for the compiled CPU kernels, which release the GIL."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from .progress import pass_progress

_PIECES_PER_THREAD = 8
_SHARED_FROM = 1 << 24  # multiplications


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _blas_threads() -> int:
    counts = [library.num_threads for library in _blas().lib_controllers]
    return min(counts) if counts else os.cpu_count() or 1


class _Takeover:
    """Process-wide state of `own_threads`, which several fits may be inside at once."""

    lock = threading.Lock()
    depth = 0
    threads = 1
    limiter: Any = None


def thread_count() -> int:
    """As many threads as BLAS may use, so that OMP_NUM_THREADS and threadpoolctl govern both."""
    with _Takeover.lock:
        return _Takeover.threads if _Takeover.depth else _blas_threads()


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
    return ThreadPoolExecutor(threads, thread_name_prefix="gsplice")


def in_parallel(work: Callable[[int, int], object], count: int, grain: int = 1) -> None:
    """Call ``work(start, stop)`` on pieces of ``range(count)``, each a multiple of `grain`."""
    threads = thread_count()
    step = grain * -(-count // (grain * threads * _PIECES_PER_THREAD))
    if count <= grain:
        work(0, count)
        return
    starts, run = range(0, count, step), map if threads == 1 else _pool(threads, os.getpid()).map
    with pass_progress(len(starts)) as advance:
        for _ in run(work, starts, [*starts[1:], count]):
            advance(1)


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right.mT``, shared out along the summed axis while BLAS is held to one thread."""
    if not _Takeover.depth or left.ndim > 2 or left.size * len(right) < _SHARED_FROM:
        return left @ right.mT
    length, parts = left.shape[1], {}

    def work(start: int, stop: int) -> None:
        parts[start] = left[:, start:stop] @ right[:, start:stop].T

    # At most four, since each piece holds a whole result.
    in_parallel(work, length, grain=-(-length // min(thread_count(), 4)))
    return sum((parts[start] for start in sorted(parts)[1:]), parts[0])
