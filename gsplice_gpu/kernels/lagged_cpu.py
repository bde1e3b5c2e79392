"""Moments of narrow groups of consecutive columns in a row-major matrix, with no transposing.

Entry (a, b) of a group's Gram matrix is the product of column a with the column b − a to its right.
One unaligned load gives that neighbour for a whole vector of columns.
"""

from __future__ import annotations

import numpy as np

from .simd import address, fma, helper, kernel, load, multiply, prefetch, splat, store, subtract

_LAGS, _EXTRAS = 5, 2  # beyond these, unaligned loads cost more than transposing does
_TILE_COLUMNS, _TILE_ROWS, _TILES = 120, 8, 12


def suits(columns: np.ndarray, n_extra: int) -> bool:
    few = columns.shape[1] <= _LAGS and n_extra == _EXTRAS
    return few and bool((np.diff(columns.ravel()) == 1).all())


@kernel
def moments(
    X: np.ndarray,
    columns: np.ndarray,
    shifts: np.ndarray,
    extra: np.ndarray,
    levels: np.ndarray,
    means: np.ndarray,
    gram: np.ndarray,
    cross: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill the rows ``start:stop`` of the three results. See `dense_cpu.moments`."""
    size, n = columns.shape[1], len(X)
    step = 4 * size * max(_TILE_COLUMNS // (4 * size), 1)  # whole groups, and whole vectors
    tile, sums = np.zeros((_TILE_ROWS, 136)), np.empty((_LAGS + _EXTRAS, _TILES * step + 8))
    for first in range(start, stop, _TILES * step // size):
        count = min(_TILES * step // size, stop - first)
        centres = shifts[first : first + count].reshape(1, -1)
        sums[:] = 0
        for top in range(0, n, _TILE_ROWS):
            height = min(_TILE_ROWS, n - top)
            for left in range(0, count * size, step):
                width = min(step, count * size - left)
                _fill(X, top, height, columns[first, 0], left, width, centres, extra, tile)
                # The next tile is to the right, or else at the start of the rows below.
                more = left + step < count * size
                row, column = (top, left + step) if more else (top + _TILE_ROWS, 0)
                ahead = (address(X, row, columns[first, 0] + column), X.strides[0], X.itemsize)
                _add_tile(tile, height, width, extra, top, sums, left, ahead)
        for g in range(count):
            j, at = first + g, g * size
            for a in range(size):
                offset = sums[_LAGS, at + a]
                means[j, a] = shifts[j, a] + offset
                for b in range(a, size):
                    gram[j, a, b] = sums[b - a, at + a] - offset * sums[_LAGS, at + b]
                    gram[j, b, a] = gram[j, a, b]
                cross[j, a, 0] = sums[_LAGS + 1, at + a] - offset * levels[0]


@helper
def _fill(
    X: np.ndarray,
    top: int,
    height: int,
    origin: int,
    left: int,
    width: int,
    centres: np.ndarray,
    extra: np.ndarray,
    tile: np.ndarray,
) -> None:
    """√w (x − shift)."""
    for i in range(height):
        root = splat(tile, extra[0, top + i])
        for block in range(width // 4):
            at = left + 4 * block
            values = subtract(load(X, top + i, origin + at, tile), load(centres, 0, at, tile))
            store(tile, i, 4 * block, multiply(values, root))
        for c in range(width - width % 4, width):
            tile[i, c] = (X[top + i, origin + left + c] - centres[0, left + c]) * extra[0, top + i]


@helper
def _add_tile(
    tile: np.ndarray,
    height: int,
    width: int,
    extra: np.ndarray,
    top: int,
    sums: np.ndarray,
    left: int,
    ahead: tuple[int, int, int],
) -> None:
    """Add five lags and two probes. Lags that reach into the next group are never read."""
    start, down, along = ahead
    for block in range((width + 3) // 4):
        c, at = 4 * block, left + 4 * block
        s0, s1, s2 = load(sums, 0, at, tile), load(sums, 1, at, tile), load(sums, 2, at, tile)
        s3, s4 = load(sums, 3, at, tile), load(sums, 4, at, tile)
        p0, p1 = load(sums, 5, at, tile), load(sums, 6, at, tile)
        for i in range(height):
            prefetch(start + i * down + c * along)
            x, row = load(tile, i, c, tile), np.uint64(top + i)
            s0, s1 = fma(x, x, s0), fma(x, load(tile, i, c + 1, tile), s1)
            s2 = fma(x, load(tile, i, c + 2, tile), s2)
            s3 = fma(x, load(tile, i, c + 3, tile), s3)
            s4 = fma(x, load(tile, i, c + 4, tile), s4)
            p0 = fma(x, splat(tile, extra[0, row]), p0)
            p1 = fma(x, splat(tile, extra[1, row]), p1)
        for k, total in enumerate((s0, s1, s2, s3, s4, p0, p1)):
            store(sums, k, at, total)
