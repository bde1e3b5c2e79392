"""Moments of groups of up to five columns, with one probe, summed straight from memory.

So few sums fit in registers, and the first read of X then runs at nearly the speed of memory.
"""

from __future__ import annotations

import numpy as np

from .simd import (
    address,
    between,
    fma,
    helper,
    kernel,
    lanes,
    load,
    multiply,
    prefetch,
    splat,
    store,
    subtract,
    total,
    widest,
)

_WIDTH = 5
_BAND_COLUMNS, _BAND_ROWS = 2400, 16
_AHEAD = 64  # entries


def suits(columns: np.ndarray, n_probes: int, by_column: bool) -> bool:
    size = columns.shape[1]
    if size > _WIDTH or n_probes != 1:
        return False
    # By column, a narrower group costs as much as one of five.
    return size > 2 if by_column else bool((np.diff(columns.ravel()) == 1).all())


@kernel
def by_columns(
    lines: np.ndarray,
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
    size, n = columns.shape[1], lines.shape[1]
    sums, own = np.empty((_WIDTH + 2, _WIDTH)), np.zeros((2, _WIDTH), np.intp)
    centres, values = np.zeros((_WIDTH, 4)), np.empty(_WIDTH)
    for j in range(start, stop):
        for a in range(_WIDTH):
            own[0, a] = columns[j, min(a, size - 1)]
            own[1, a] = columns[min(j + 1, len(columns) - 1), min(a, size - 1)]
            store(centres, a, 0, splat(centres, shifts[j, min(a, size - 1)]))
        _sum_down(lines, own, centres, extra, sums)
        for i in range(n - n % 4, n):
            for a in range(size):
                values[a] = (lines[own[0, a], i] - shifts[j, a]) * extra[0, i]
            for a in range(size):
                for b in range(a, size):
                    sums[b - a, a] += values[a] * values[b]
                sums[_WIDTH, a] += values[a] * extra[0, i]
                sums[_WIDTH + 1, a] += values[a] * extra[1, i]
        _finish(sums, 0, j, shifts, levels[0], means, gram, cross)


@helper
def _sum_down(
    lines: np.ndarray, own: np.ndarray, centres: np.ndarray, extra: np.ndarray, sums: np.ndarray
) -> None:
    """The sums of the columns ``own[0]`` over whole vectors, while ``own[1]`` is fetched."""
    aa = ab = ac = ad = ae = bb = bc = bd = be = cc = cd = ce = dd = de = ee = splat(sums, 0)
    aw = bw = cw = dw = ew = ay = by = cy = dy = ey = aa
    for block in range(lines.shape[1] // 4):
        i = 4 * block
        for k in range(_WIDTH):
            prefetch(address(lines, own[1, k], i))
        w, y = load(extra, 0, i, sums), load(extra, 1, i, sums)
        a = multiply(subtract(load(lines, own[0, 0], i, sums), load(centres, 0, 0, sums)), w)
        b = multiply(subtract(load(lines, own[0, 1], i, sums), load(centres, 1, 0, sums)), w)
        c = multiply(subtract(load(lines, own[0, 2], i, sums), load(centres, 2, 0, sums)), w)
        d = multiply(subtract(load(lines, own[0, 3], i, sums), load(centres, 3, 0, sums)), w)
        e = multiply(subtract(load(lines, own[0, 4], i, sums), load(centres, 4, 0, sums)), w)
        aa, ab, ac, ad = fma(a, a, aa), fma(a, b, ab), fma(a, c, ac), fma(a, d, ad)
        ae, aw, ay = fma(a, e, ae), fma(a, w, aw), fma(a, y, ay)
        bb, bc, bd = fma(b, b, bb), fma(b, c, bc), fma(b, d, bd)
        be, bw, by = fma(b, e, be), fma(b, w, bw), fma(b, y, by)
        cc, cd, ce = fma(c, c, cc), fma(c, d, cd), fma(c, e, ce)
        cw, cy = fma(c, w, cw), fma(c, y, cy)
        dd, de, dw, dy = fma(d, d, dd), fma(d, e, de), fma(d, w, dw), fma(d, y, dy)
        ee, ew, ey = fma(e, e, ee), fma(e, w, ew), fma(e, y, ey)
    for lag, vector in enumerate((aa, ab, ac, ad, ae, aw, ay)):
        sums[lag, 0] = total(vector)
    for lag, vector in ((0, bb), (1, bc), (2, bd), (3, be), (5, bw), (6, by)):
        sums[lag, 1] = total(vector)
    for lag, vector in ((0, cc), (1, cd), (2, ce), (5, cw), (6, cy)):
        sums[lag, 2] = total(vector)
    for lag, vector in ((0, dd), (1, de), (5, dw), (6, dy)):
        sums[lag, 3] = total(vector)
    for lag, vector in ((0, ee), (5, ew), (6, ey)):
        sums[lag, 4] = total(vector)


@kernel
def by_rows(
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
    """`by_columns` for consecutive columns of a row-major matrix, with no transposing.

    Entry (a, b) of a Gram matrix is the product of column a with the column b − a to its right, so
    a vector of columns is multiplied by itself, shifted. Lags into the next group are never read.
    """
    size, n = columns.shape[1], len(X)
    sums, centres = np.empty((_WIDTH + 2, _BAND_COLUMNS + 8)), np.zeros((1, _BAND_COLUMNS + 16))
    weights = extra[:1] * extra  # w and w y
    for first in range(start, stop, _BAND_COLUMNS // size):
        count = min(_BAND_COLUMNS // size, stop - first)
        origin, width = columns[first, 0], count * size
        # A step covers 8 columns and reads 12, which must not pass the end of a row.
        whole = 8 * min((width + 7) // 8, max(X.shape[1] - origin - 4, 0) // 8)
        for c in range(width):
            centres[0, c] = shifts[first + c // size, c % size]
        sums[:] = 0
        for top in range(0, n, _BAND_ROWS):
            bottom = min(top + _BAND_ROWS, n)
            for c in range(0, whole, 8):
                # What comes next is to the right, or else at the start of the rows below.
                down, along = (
                    (0, c + _AHEAD) if c + _AHEAD < whole else (_BAND_ROWS, c + _AHEAD - whole)
                )
                ahead = address(X, down, origin + along)
                for part in range(c, c + 8, lanes(widest(sums))):
                    _sum_along(X, top, bottom, origin, part, centres, weights, sums, ahead)
            for c in range(whole, width):
                for i in range(top, bottom):
                    x = X[i, origin + c] - centres[0, c]
                    for lag in range(min(size, width - c)):
                        other = X[i, origin + c + lag] - centres[0, c + lag]
                        sums[lag, c] += x * weights[0, i] * other
                    sums[_WIDTH, c] += x * weights[0, i]
                    sums[_WIDTH + 1, c] += x * weights[1, i]
        for g in range(count):
            _finish(sums, g * size, first + g, shifts, levels[0], means, gram, cross)


@helper
def _sum_along(
    X: np.ndarray,
    top: int,
    bottom: int,
    origin: int,
    c: int,
    centres: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
    ahead: int,
) -> None:
    """Add the rows ``top:bottom`` to the sums of as many columns as one register holds."""
    like = widest(sums)
    s0, s1, s2 = load(sums, 0, c, like), load(sums, 1, c, like), load(sums, 2, c, like)
    s3, s4 = load(sums, 3, c, like), load(sums, 4, c, like)
    sw, sy = load(sums, 5, c, like), load(sums, 6, c, like)
    centre, next_centre = load(centres, 0, c, like), load(centres, 0, c + 4, like)
    for i in range(top, bottom):
        prefetch(ahead + i * X.strides[0])
        at = np.uint64(i)  # unsigned, or Numba would test it for a negative index
        w, y = splat(centre, weights[0, at]), splat(centre, weights[1, at])
        a = subtract(load(X, i, origin + c, like), centre)
        e = subtract(load(X, i, origin + c + 4, like), next_centre)
        x = multiply(a, w)
        s0, s1, s2 = fma(x, a, s0), fma(x, between(a, e, 1), s1), fma(x, between(a, e, 2), s2)
        s3, s4, sw, sy = fma(x, between(a, e, 3), s3), fma(x, e, s4), fma(a, w, sw), fma(a, y, sy)
    for lag, vector in enumerate((s0, s1, s2, s3, s4, sw, sy)):
        store(sums, lag, c, vector)


@helper
def _finish(
    sums: np.ndarray,
    at: int,
    j: int,
    shifts: np.ndarray,
    level: float,
    means: np.ndarray,
    gram: np.ndarray,
    cross: np.ndarray,
) -> None:
    """Centre group `j`, whose `sums` start at column `at`: a row for each lag, then w and w y."""
    size = shifts.shape[1]
    for a in range(size):
        offset = sums[_WIDTH, at + a]
        means[j, a] = shifts[j, a] + offset
        for b in range(a, size):
            gram[j, a, b] = gram[j, b, a] = sums[b - a, at + a] - offset * sums[_WIDTH, at + b]
        cross[j, a, 0] = sums[_WIDTH + 1, at + a] - offset * level
