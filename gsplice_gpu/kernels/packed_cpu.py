"""Numba kernels on packed rows of hard calls or dosages."""

from __future__ import annotations

import numpy as np

from ..backend.threads import in_parallel
from .cells import call_at, code_bits, decode
from .simd import (
    address,
    fma,
    helper,
    kernel,
    lanes,
    load,
    prefetch,
    splat,
    store,
    total,
)
from .tiles import TILE, add_residual_products, padded

_BATCH = 96  # variants that share one trip through the residuals


def products(
    bed: np.ndarray, variants: np.ndarray, residuals: np.ndarray, means: np.ndarray
) -> np.ndarray:
    """Σ (g − mean) · residual over observed calls, as (variants, R), in the residuals' dtype."""
    count, n = residuals.shape
    wide = padded(residuals, residuals.dtype)
    out = np.zeros((len(variants) + 2, 1 if count == 1 else len(wide)), residuals.dtype)
    work = _one_product if count == 1 else _products
    args = (bed, variants, wide, n, np.ascontiguousarray(means, np.float64), out)
    in_parallel(lambda start, stop: work(*args, start, stop), len(variants), grain=_BATCH)
    return out[: len(variants), :count]


def repack(rows: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Packed rows that hold only `samples`, in that order."""
    whole = np.pad(samples, (0, -len(samples) % 4)).astype(np.uint64)
    out = np.empty((len(rows), len(whole) // 4), rows.dtype)
    in_parallel(lambda start, stop: _repack(rows, whole, out, start, stop), len(rows), grain=16)
    return out


@kernel
def _repack(rows: np.ndarray, samples: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    two, three, bits = np.uint64(2), np.uint64(3), np.uint64(code_bits(rows))
    mask = (np.uint64(1) << bits) - np.uint64(1)
    for v in range(start, stop):
        row = rows[v]
        for i in range(out.shape[1]):
            byte = np.uint64(0)
            for k in range(4):
                sample = samples[4 * i + k]
                code = np.uint64(row[sample >> two]) >> (bits * (sample & three)) & mask
                byte |= code << (bits * np.uint64(k))
            out[v, i] = byte


def gather(
    bed: np.ndarray, variants: np.ndarray, samples: np.ndarray, values: np.ndarray, fill: np.ndarray
) -> np.ndarray:
    """The `values` of the codes of `variants` for `samples`, with `fill` in place of NaN."""
    out = np.empty((len(variants), len(samples)))
    args = (bed, variants, samples.astype(np.uint64), values, fill, out)
    in_parallel(lambda start, stop: _gather(*args, start, stop), len(variants), grain=16)
    return out


@kernel
def _gather(
    bed: np.ndarray,
    variants: np.ndarray,
    samples: np.ndarray,
    values: np.ndarray,
    fill: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    table, missing = np.empty(len(values)), 0
    for code, value in enumerate(values):
        table[code], missing = value, missing if value == value else code
    two, three, bits = np.uint64(2), np.uint64(3), np.uint64(code_bits(bed))
    mask = (np.uint64(1) << bits) - np.uint64(1)
    for v in range(start, stop):
        table[missing], row = fill[v], bed[variants[v]]
        for i, sample in enumerate(samples):
            out[v, i] = table[np.uint64(row[sample >> two]) >> (bits * (sample & three)) & mask]


@helper
def _set_table(tables: np.ndarray, row: int, mean: float) -> None:
    for at in (0, 4):
        tables[row, at], tables[row, at + 2], tables[row, at + 3] = 2 - mean, 1 - mean, -mean


@kernel
def _one_product(
    bed: np.ndarray,
    variants: np.ndarray,
    residuals: np.ndarray,
    n: int,
    means: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """With one residual, decoded calls go straight into the sums, four variants at a time."""
    tables = np.zeros((4, 8), residuals.dtype)
    step, last = lanes(tables), stop - 1
    for first in range(start, stop, 4):
        for row in range(4):
            _set_table(tables, row, means[min(first + row, last)])
        v0, v1 = variants[first], variants[min(first + 1, last)]
        v2, v3 = variants[min(first + 2, last)], variants[min(first + 3, last)]
        t0, t1 = load(tables, 0, 0, tables), load(tables, 1, 0, tables)
        t2, t3 = load(tables, 2, 0, tables), load(tables, 3, 0, tables)
        s0 = s1 = s2 = s3 = splat(tables, 0)
        ahead = address(bed, v3 + 1, 0)
        for block in range(n // step):
            byte, r = block * (step // 4), load(residuals, 0, block * step, tables)
            prefetch(ahead + 2 * code_bits(bed) * byte)
            s0, s1 = fma(decode(bed, v0, byte, t0), r, s0), fma(decode(bed, v1, byte, t1), r, s1)
            s2, s3 = fma(decode(bed, v2, byte, t2), r, s2), fma(decode(bed, v3, byte, t3), r, s3)
        sums = (total(s0), total(s1), total(s2), total(s3))
        for row in range(min(4, stop - first)):
            out[first + row, 0] = sums[row]
            for i in range(n - n % step, n):
                call = call_at(bed, variants[first + row], i, 0.0, means[first + row])
                out[first + row, 0] += call * residuals[0, i]


@kernel
def _products(
    bed: np.ndarray,
    variants: np.ndarray,
    residuals: np.ndarray,
    n: int,
    means: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    tables = np.zeros((_BATCH, 8), residuals.dtype)
    step = lanes(tables)
    height = TILE * step // 4
    tile = np.zeros((3, height + 16), residuals.dtype)
    for batch in range(start, stop, _BATCH):
        end = min(batch + _BATCH, stop)
        for v in range(batch, end):
            _set_table(tables, v - batch, means[v])
        for offset in range(0, n, height):
            length = min(height, n - offset)
            for first in range(batch, end, 3):
                for row in range(min(3, end - first)):
                    variant, place = variants[first + row], first + row - batch
                    table = load(tables, place, 0, tables)
                    for block in range(length // step):
                        byte = offset // 4 + block * (step // 4)
                        store(tile, row, block * step, decode(bed, variant, byte, table))
                    for i in range(length - length % step, length):
                        tile[row, i] = call_at(bed, variant, offset + i, 0.0, means[first + row])
                source, extent = variants[first] + 3, length * code_bits(bed) // 8
                ahead = (address(bed, source, offset // 4), bed.strides[0], extent)
                add_residual_products(tile, residuals, offset, length, out, first, ahead)
