"""The register blocks shared by the CPU kernels: inner products over a cached tile."""

from __future__ import annotations

from typing import Any

import numpy as np

from .simd import fma, helper, lanes, load, prefetch, splat, total

#: Float64 samples in a tile. Three rows of data and four of residuals then stay in a 32 kB cache.
TILE = 512
#: Tiles are padded with zeros to a multiple of this many samples.
PAD = 8


def aligned(shape: tuple[int, int], dtype: Any) -> np.ndarray:
    """An empty array that starts a cache line.

    NumPy aligns to 16 bytes, which leaves every second vector across two lines.
    """
    room = np.empty(shape[0] * shape[1] + 64, dtype)
    skipped = -room.ctypes.data % 64 // room.itemsize
    return room[skipped : skipped - 64].reshape(shape)


def padded(rows: np.ndarray, dtype: Any) -> np.ndarray:
    """`rows` with zeros appended, up to whole blocks of 4 rows and `PAD` columns."""
    count, length = rows.shape
    # The extra cache line keeps the rows from all mapping to the same cache sets.
    result = aligned((count + -count % 4, length + -length % PAD + 16), dtype)
    result[:count, :length], result[count:], result[:, length:] = rows, 0, 0
    return result


@helper
def add_products(
    left: np.ndarray,
    rows: tuple[int, int, int],
    right: np.ndarray,
    others: tuple[int, int, int, int],
    offset: int,
    length: int,
    out: np.ndarray,
    corner: tuple[int, int],
    ahead: tuple[int, int, int] | None,
    like: Any,
) -> None:
    """Add ``left[rows, :length] @ right[others, offset:][:, :length].T`` to `out` at `corner`.

    Meanwhile three streams of memory are prefetched, so that arithmetic hides the next read:
    `ahead` holds the first address, the distance between streams and the advance per step.
    The sums are held in vectors `like` an array or a vector.
    """
    s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = s20 = s21 = s22 = s23 = splat(like, 0)
    step = lanes(like)
    for block in range(length // step):
        i = block * step
        if ahead is not None:
            cursor = ahead[0] + block * ahead[2]
            prefetch(cursor)
            prefetch(cursor + ahead[1])
            prefetch(cursor + 2 * ahead[1])
        a0 = load(left, rows[0], i, like)
        a1 = load(left, rows[1], i, like)
        a2 = load(left, rows[2], i, like)
        b = load(right, others[0], offset + i, like)
        s00, s10, s20 = fma(a0, b, s00), fma(a1, b, s10), fma(a2, b, s20)
        b = load(right, others[1], offset + i, like)
        s01, s11, s21 = fma(a0, b, s01), fma(a1, b, s11), fma(a2, b, s21)
        b = load(right, others[2], offset + i, like)
        s02, s12, s22 = fma(a0, b, s02), fma(a1, b, s12), fma(a2, b, s22)
        b = load(right, others[3], offset + i, like)
        s03, s13, s23 = fma(a0, b, s03), fma(a1, b, s13), fma(a2, b, s23)
    sums = (
        (total(s00), total(s01), total(s02), total(s03)),
        (total(s10), total(s11), total(s12), total(s13)),
        (total(s20), total(s21), total(s22), total(s23)),
    )
    for row in range(3):
        for column in range(4):
            out[corner[0] + row, corner[1] + column] += sums[row][column]


@helper
def add_own_products(
    tile: np.ndarray, rows: tuple[int, int, int, int], length: int, out: np.ndarray, like: Any
) -> None:
    """`add_products` for four rows with themselves: the lower triangle, at ``rows[0]``."""
    aa = ba = bb = ca = cb = cc = da = db = dc = dd = splat(like, 0)
    for block in range(length // lanes(like)):
        i = block * lanes(like)
        a, b = load(tile, rows[0], i, like), load(tile, rows[1], i, like)
        c, d = load(tile, rows[2], i, like), load(tile, rows[3], i, like)
        aa, ba, bb = fma(a, a, aa), fma(b, a, ba), fma(b, b, bb)
        ca, cb, cc = fma(c, a, ca), fma(c, b, cb), fma(c, c, cc)
        da, db, dc, dd = fma(d, a, da), fma(d, b, db), fma(d, c, dc), fma(d, d, dd)
    sums = (
        (total(aa), 0.0, 0.0, 0.0),
        (total(ba), total(bb), 0.0, 0.0),
        (total(ca), total(cb), total(cc), 0.0),
        (total(da), total(db), total(dc), total(dd)),
    )
    for row in range(4):
        for column in range(row + 1):
            out[rows[0] + row, rows[0] + column] += sums[row][column]


@helper
def add_residual_products(
    tile: np.ndarray,
    residuals: np.ndarray,
    offset: int,
    length: int,
    out: np.ndarray,
    row: int,
    ahead: tuple[int, int, int],
) -> None:
    """Add the products of a 3-row `tile` with all (`padded`) residuals to ``out[row:row + 3]``.

    `ahead` holds the address of the next tile's source, its row stride and its bytes per row.
    """
    length += -length % PAD
    quads = residuals.shape[0] // 4
    cursor, apart, extent = ahead
    steps = length // lanes(tile)
    advance = -(-extent // (quads * steps))
    for q in range(0, 4 * quads, 4):
        others, fetch = (q, q + 1, q + 2, q + 3), (cursor, apart, advance)
        add_products(tile, (0, 1, 2), residuals, others, offset, length, out, (row, q), fetch, tile)
        cursor += advance * steps
