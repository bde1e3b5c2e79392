"""Numba kernels that read a dense matrix once, in either memory order.

`lines` is X or its transpose, whichever has contiguous rows.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..backend.threads import in_parallel
from . import narrow_cpu
from .simd import (
    address,
    fma,
    helper,
    kernel,
    lanes,
    load,
    load_down,
    load_less,
    multiply,
    prefetch,
    splat,
    store,
    subtract,
    total,
)
from .tiles import PAD, TILE, add_products, add_residual_products, padded

_PANEL_COLUMNS, _PANEL_ROWS = 240, 128  # a row-major panel, transposed in the second-level cache
_BAND_COLUMNS, _BAND_ROWS = 1536, 12  # a row-major band, multiplied where it lies
_GATHER_ROWS, _GATHER_ENTRIES = 8, 1 << 17


def can_read(X: np.ndarray) -> bool:
    supported = X.dtype.kind in "iu" or X.dtype in (np.float32, np.float64)
    return supported and X.dtype.isnative and X.flags.aligned and X.itemsize in X.strides


def _lines(X: np.ndarray) -> tuple[np.ndarray, bool]:
    by_column = X.strides[0] == X.itemsize
    lines = (X.T if by_column else X).view()
    lines.flags.writeable = False  # Numba compiles once for each kind of array
    return lines, by_column


def correlate(X: np.ndarray, residuals: np.ndarray, means: np.ndarray) -> np.ndarray:
    """``(X - means).T @ residuals.T``, centred in the dtype of `means`, and summed in that of
    `residuals`."""
    lines, by_column = _lines(X)
    count, p = len(residuals), X.shape[1]
    wide, centres = padded(residuals, residuals.dtype), means[None, :]
    out = np.zeros((p + 2, len(wide)), residuals.dtype)
    work = _correlate_columns if by_column else _correlate_rows
    in_parallel(lambda start, stop: work(lines, wide, centres, out, start, stop), p, grain=240)
    return out[:p, :count]


def correlate_pair(X: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """``residuals @ X`` for two residuals of X's dtype, at the speed of memory."""
    (lines, by_column), out = _lines(X), np.zeros((2, X.shape[1]), X.dtype)
    work, wide = _pair_columns if by_column else _pair_rows, padded(residuals, X.dtype)
    in_parallel(lambda start, stop: work(lines, wide, out, start, stop), X.shape[1], grain=2400)
    return out


def moments(
    X: np.ndarray, columns: np.ndarray, shifts: np.ndarray, extra: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Weighting.moments` for the groups `columns` (B, K), which are first shifted by `shifts`.

    `extra` is the weighting's, and `levels` are the means of its probes.
    """
    lines, by_column = _lines(X)
    count, size = columns.shape
    out = (
        np.empty((count, size)),
        np.empty((count, size, size)),
        np.empty((count, size, len(levels))),
    )
    if narrow_cpu.suits(columns, len(levels), by_column):
        narrow = narrow_cpu.by_columns if by_column else narrow_cpu.by_rows
        work = partial(narrow, lines, columns, shifts, extra, levels, *out)
    else:
        work = partial(_moments, lines, by_column, columns, shifts, extra[:1], extra, levels, *out)
    in_parallel(work, count, grain=48)
    return out


def gather(X: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """``X[:, columns].T`` in float64."""
    (lines, by_column), out = _lines(X), np.empty((len(columns), len(X)))
    grain = _GATHER_ROWS * max(1, _GATHER_ENTRIES // (_GATHER_ROWS * max(len(columns), 1)))
    in_parallel(
        lambda start, stop: _gather(lines, by_column, columns, out, start, stop), len(X), grain
    )
    return out


@kernel
def _gather(
    lines: np.ndarray, by_column: bool, columns: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    height = stop - start if by_column else _GATHER_ROWS
    for top in range(start, stop, height):
        bottom = min(top + height, stop)
        for place, column in enumerate(columns):
            target = out[place, top:bottom]
            if by_column:
                source = lines[column, top:bottom]
                for i in range(len(target)):
                    target[i] = source[i]
            else:
                for i in range(len(target)):
                    prefetch(address(lines, bottom + i, column))
                    target[i] = lines[top + i, column]


@kernel
def _pair_columns(
    lines: np.ndarray, residuals: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    n, step = lines.shape[1], lanes(out)
    apart, last = -((start - stop) // 4), stop - 1  # four long streams through memory
    for a in range(start, start + apart):
        b, c, d = min(a + apart, last), min(a + 2 * apart, last), min(a + 3 * apart, last)
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(out, 0)
        for block in range(n // step):
            i = block * step
            for column in (a, b, c, d):
                prefetch(address(lines, column, i + 16 * step))
            r, s = load(residuals, 0, i, out), load(residuals, 1, i, out)
            u, v = load(lines, a, i, out), load(lines, b, i, out)
            a0, a1, b0, b1 = fma(u, r, a0), fma(u, s, a1), fma(v, r, b0), fma(v, s, b1)
            u, v = load(lines, c, i, out), load(lines, d, i, out)
            c0, c1, d0, d1 = fma(u, r, c0), fma(u, s, c1), fma(v, r, d0), fma(v, s, d1)
        for column, r, s in ((a, a0, a1), (b, b0, b1), (c, c0, c1), (d, d0, d1)):
            out[0, column], out[1, column] = total(r), total(s)
            for i in range(n - n % step, n):
                out[0, column] += lines[column, i] * residuals[0, i]
                out[1, column] += lines[column, i] * residuals[1, i]


@kernel
def _pair_rows(
    lines: np.ndarray, residuals: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    last, first, second = len(lines) - 1, out[0, start:stop], out[1, start:stop]
    for top in range(0, len(lines), 4):  # beyond the last row, the residuals are zeros
        a, b = lines[top, start:stop], lines[min(top + 1, last), start:stop]
        c, d = lines[min(top + 2, last), start:stop], lines[min(top + 3, last), start:stop]
        r0, r1, r2, r3 = residuals[0, top : top + 4]
        s0, s1, s2, s3 = residuals[1, top : top + 4]
        for j in range(stop - start):
            first[j] += a[j] * r0 + b[j] * r1 + c[j] * r2 + d[j] * r3
            second[j] += a[j] * s0 + b[j] * s1 + c[j] * s2 + d[j] * s3


@kernel
def _correlate_columns(
    lines: np.ndarray,
    residuals: np.ndarray,
    means: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    n, apart = lines.shape[1], lines.strides[0]
    step = lanes(residuals)
    height = TILE * step // 4
    brief = len(residuals) <= 4  # too little arithmetic to spread the prefetches over
    tile, mean = np.zeros((3, height + 16), residuals.dtype), np.empty((1, PAD), means.dtype)
    for offset in range(0, n, height):
        length = min(height, n - offset)
        tile[:, length:] = 0
        for first in range(start, stop, 3):
            for row in range(min(3, stop - first)):
                column = first + row
                mean[0, :] = means[0, column]
                for block in range(length // step):
                    i = block * step
                    if brief:
                        prefetch(address(lines, column + 3, offset + i))
                    store(tile, row, i, load_less(lines, column, offset + i, mean, 0, tile))
                for i in range(length - length % step, length):
                    tile[row, i] = lines[column, offset + i] - means[0, column]
            extent = 0 if brief else length * lines.itemsize
            ahead = (address(lines, first + 3, offset), apart, extent)
            add_residual_products(tile, residuals, offset, length, out, first, ahead)


@kernel
def _correlate_rows(
    lines: np.ndarray,
    residuals: np.ndarray,
    means: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    n, count = lines.shape[0], residuals.shape[0]
    sums = np.empty((count, _BAND_COLUMNS + 16), residuals.dtype)
    tile = np.zeros((_BAND_ROWS, 3 * PAD), residuals.dtype)
    step = lanes(sums)
    for first in range(start, stop, _BAND_COLUMNS):
        width = min(_BAND_COLUMNS, stop - first)
        whole = width - width % (3 * step)
        sums[:] = 0
        for top in range(0, n, _BAND_ROWS):
            height = min(_BAND_ROWS, n - top)
            for c in range(0, whole, 3 * step):
                for i in range(height):
                    ahead = address(lines, top + i + _BAND_ROWS, first + c)
                    for line in range(0, 3 * step * lines.itemsize, 64):
                        prefetch(ahead + line)
                    for k in range(3):
                        at = first + c + k * step
                        store(tile, i, k * step, load_less(lines, top + i, at, means, at, sums))
                for q in range(0, count, 4):
                    _add_band(tile, height, residuals, q, top, sums, c)
            for c in range(whole, width):
                for i in range(top, top + height):
                    for r in range(count):
                        sums[r, c] += (lines[i, first + c] - means[0, first + c]) * residuals[r, i]
        for c in range(width):
            for r in range(count):
                out[first + c, r] = sums[r, c]


@helper
def _add_band(
    tile: np.ndarray, height: int, residuals: np.ndarray, q: int, top: int, sums: np.ndarray, c: int
) -> None:
    """Add ``residuals[q:q + 4, top:top + height] @ tile`` to three vectors of `sums` at `c`."""
    step = lanes(sums)
    d, e = c + step, c + 2 * step
    r, s, t = q + 1, q + 2, q + 3
    q0, q1, q2 = load(sums, q, c, sums), load(sums, q, d, sums), load(sums, q, e, sums)
    r0, r1, r2 = load(sums, r, c, sums), load(sums, r, d, sums), load(sums, r, e, sums)
    s0, s1, s2 = load(sums, s, c, sums), load(sums, s, d, sums), load(sums, s, e, sums)
    t0, t1, t2 = load(sums, t, c, sums), load(sums, t, d, sums), load(sums, t, e, sums)
    for i in range(height):
        x0, x1, x2 = (
            load(tile, i, 0, sums),
            load(tile, i, step, sums),
            load(tile, i, 2 * step, sums),
        )
        at = np.uint64(top + i)  # unsigned, or Numba would test it for a negative index
        b = splat(sums, residuals[np.uint64(q), at])
        q0, q1, q2 = fma(x0, b, q0), fma(x1, b, q1), fma(x2, b, q2)
        b = splat(sums, residuals[np.uint64(r), at])
        r0, r1, r2 = fma(x0, b, r0), fma(x1, b, r1), fma(x2, b, r2)
        b = splat(sums, residuals[np.uint64(s), at])
        s0, s1, s2 = fma(x0, b, s0), fma(x1, b, s1), fma(x2, b, s2)
        b = splat(sums, residuals[np.uint64(t), at])
        t0, t1, t2 = fma(x0, b, t0), fma(x1, b, t1), fma(x2, b, t2)
    for row, v0, v1, v2 in ((q, q0, q1, q2), (r, r0, r1, r2), (s, s0, s1, s2), (t, t0, t1, t2)):
        store(sums, row, c, v0)
        store(sums, row, d, v1)
        store(sums, row, e, v2)


@kernel
def _moments(
    lines: np.ndarray,
    by_column: bool,
    columns: np.ndarray,
    shifts: np.ndarray,
    roots: np.ndarray,
    extra: np.ndarray,
    levels: np.ndarray,
    means: np.ndarray,
    gram: np.ndarray,
    cross: np.ndarray,
    start: int,
    stop: int,
) -> None:
    size, (n_extra, n) = columns.shape[1], extra.shape
    last = size + n_extra - 1
    batch, height = (1, 2 * TILE) if by_column else (max(1, _PANEL_COLUMNS // size), _PANEL_ROWS)
    shared = batch * size  # the extra rows follow the groups' rows in the tile
    tile = np.zeros((shared + n_extra, height + PAD))
    sums = np.empty((batch * (size + 2), last + 4))
    flat, flat_shifts = columns.ravel(), shifts.ravel()
    for first in range(start, stop, batch):
        count = min(batch, stop - first)
        members = flat[first * size : (first + count) * size]
        centres = flat_shifts[first * size : (first + count) * size]
        sums[:] = 0
        for offset in range(0, n, height):
            length = min(height, n - offset)
            if first == start or n > height:
                tile[:, length : length + PAD] = 0
                for row in range(n_extra):
                    _fill_row(extra, row, 0.0, offset, length, None, tile, shared + row)
            if by_column:
                for row in range(size):
                    _fill_row(lines, members[row], centres[row], offset, length, roots, tile, row)
            else:
                _fill_transposed(lines, members, centres, offset, length, roots, tile)
            span = length + -length % PAD
            for g in range(count):
                base, block = g * size, 0
                for a in range(0, size, 3):
                    rows = (base + a, base + min(a + 1, size - 1), base + min(a + 2, size - 1))
                    for b in range(a, last + 1, 4):
                        others = (
                            _slot(b, base, size, shared, last),
                            _slot(b + 1, base, size, shared, last),
                            _slot(b + 2, base, size, shared, last),
                            _slot(b + 3, base, size, shared, last),
                        )
                        ahead = (address(tile, 0, 0), 0, 0)
                        if by_column and 3 * block < size:
                            # What comes next: these columns' later rows, or the next group.
                            more = offset + length < n
                            column = members[3 * block] + (0 if more else size)
                            cursor = address(lines, column, offset + length if more else 0)
                            ahead = (cursor, lines.strides[0], 4 * lines.itemsize)
                        corner = (g * (size + 2) + a, b)
                        add_products(tile, rows, tile, others, 0, span, sums, corner, ahead, tile)
                        block += 1
        for g in range(count):
            own, j = sums[g * (size + 2) :], first + g
            for a in range(size):
                means[j, a] = shifts[j, a] + own[a, size]
                for b in range(a, size):
                    gram[j, a, b] = gram[j, b, a] = own[a, b] - own[a, size] * own[b, size]
                for c in range(len(levels)):
                    cross[j, a, c] = own[a, size + 1 + c] - own[a, size] * levels[c]


@helper
def _slot(index: int, base: int, size: int, shared: int, last: int) -> int:
    """The tile row of a group's `index`-th operand: one of its columns, or an extra row."""
    return base + index if index < size else shared + min(index, last) - size


@helper
def _fill_row(
    lines: np.ndarray,
    line: int,
    shift: float,
    offset: int,
    length: int,
    roots: np.ndarray | None,
    tile: np.ndarray,
    row: int,
) -> None:
    centre = splat(tile, shift)
    for block in range(length // 4):
        values = subtract(load(lines, line, offset + 4 * block, tile), centre)
        if roots is not None:
            values = multiply(values, load(roots, 0, offset + 4 * block, tile))
        store(tile, row, 4 * block, values)
    for i in range(length - length % 4, length):
        tile[row, i] = lines[line, offset + i] - shift
        if roots is not None:
            tile[row, i] *= roots[0, offset + i]


@helper
def _fill_transposed(
    lines: np.ndarray,
    members: np.ndarray,
    shifts: np.ndarray,
    offset: int,
    length: int,
    roots: np.ndarray,
    tile: np.ndarray,
) -> None:
    for top in range(0, length - length % 4, 4):
        weights = load(roots, 0, offset + top, tile)
        for row in range(len(members)):
            prefetch(address(lines, offset + top + 8 + row % 4, members[row]))
            values = load_down(lines, offset + top, members[row])
            store(tile, row, top, multiply(subtract(values, splat(tile, shifts[row])), weights))
    for i in range(length - length % 4, length):
        for row in range(len(members)):
            tile[row, i] = (lines[offset + i, members[row]] - shifts[row]) * roots[0, offset + i]
