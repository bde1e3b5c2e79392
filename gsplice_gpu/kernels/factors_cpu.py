"""Numba kernels for the many small per-group matrices, where a LAPACK call each is too slow."""

from __future__ import annotations

import numpy as np

from ..backend.threads import in_parallel
from .simd import fma, kernel, load, splat, store

_LAPACK_FROM = 96  # columns


def inverse_factors(
    gram: np.ndarray, scale: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Whiten a stack of Gram matrices by Cholesky with complete pivoting.

    Returns F (B, K, K), with ``F @ gram @ F.T`` the identity up to the rank and zero beyond, and
    the pivots (B, K) of ``scale * gram * scale``. Pivots below `floor` count, and are given, as 0.
    """
    factors, pivots = np.zeros(gram.shape), np.zeros(scale.shape)
    args, size = (np.ascontiguousarray(gram), scale, floor, factors, pivots), gram.shape[1]

    def work(start: int, stop: int) -> None:
        if size < _LAPACK_FROM:
            _factor(*args, np.empty((size + 1, size)), start, stop)
        else:
            _factor_by_lapack(*args, start, stop)

    in_parallel(work, len(gram), 1 + (1 << 19) // size**3)
    return factors, pivots


def _factor_by_lapack(
    gram: np.ndarray,
    scale: np.ndarray,
    floor: float,
    factors: np.ndarray,
    pivots: np.ndarray,
    start: int,
    stop: int,
) -> None:
    from scipy.linalg import lapack

    for g in range(start, stop):
        standard = gram[g] * scale[g] * scale[g, :, None]
        if standard.diagonal().max() > floor:  # LAPACK does not test the first pivot
            root, order, rank, _ = lapack.dpstrf(standard.T, tol=floor, lower=1, overwrite_a=1)
            root, order = np.tril(root[:rank, :rank]), order[:rank] - 1
            pivots[g, :rank] = root.diagonal() ** 2
            factors[g][:rank, order] = lapack.dtrtri(root, lower=1)[0] * scale[g, order]


def gains(factors: np.ndarray, columns: np.ndarray, products: np.ndarray) -> np.ndarray:
    """``‖factors[j] @ products[columns[j], r]‖²`` for each residual r and group j, as (R, B)."""
    out = np.empty((products.shape[1], len(factors)))
    args, room = (factors, columns, products, out), (factors.shape[2] + 1, len(out) + -len(out) % 4)
    in_parallel(
        lambda start, stop: _gains(*args, np.zeros(room), start, stop), len(factors), grain=4096
    )
    return out


@kernel
def _factor(
    gram: np.ndarray,
    scale: np.ndarray,
    floor: float,
    factors: np.ndarray,
    pivots: np.ndarray,
    root: np.ndarray,
    start: int,
    stop: int,
) -> None:
    size = gram.shape[1]
    left = root[size]
    for g in range(start, stop):
        for a in range(size):
            left[a] = gram[g, a, a] * (scale[g, a] * scale[g, a])
        for step in range(size):
            best = 0
            for a in range(size):
                if left[a] > left[best]:
                    best = a
            if left[best] <= floor:
                break
            pivots[g, step] = left[best]
            inverse = 1 / np.sqrt(left[best])
            for a in range(size):
                root[step, a] = gram[g, best, a] * scale[g, best] * scale[g, a]
            factors[g, step, best] = scale[g, best]
            for earlier in range(step):
                overlap = root[earlier, best]
                for a in range(size):
                    root[step, a] -= overlap * root[earlier, a]
                    factors[g, step, a] -= overlap * factors[g, earlier, a]
            for a in range(size):
                root[step, a] *= inverse
                factors[g, step, a] *= inverse
                left[a] -= root[step, a] * root[step, a]
            left[best] = 0


@kernel
def _gains(
    factors: np.ndarray,
    columns: np.ndarray,
    products: np.ndarray,
    out: np.ndarray,
    local: np.ndarray,
    start: int,
    stop: int,
) -> None:
    size, count = factors.shape[2], products.shape[1]
    for g in range(start, stop):
        for a in range(size):
            column = columns[g, a]
            for r in range(count):
                local[a, r] = products[column, r]
        for r in range(0, count, 4):
            gain = splat(local, 0)
            for direction in range(factors.shape[1]):
                value = splat(local, 0)
                for a in range(size):
                    weight = splat(local, factors[g, direction, a])
                    value = fma(weight, load(local, a, r, local), value)
                gain = fma(value, value, gain)
            store(local, size, r, gain)
        for r in range(count):
            out[r, g] = local[size, r]
