"""Numba kernels on the rows of a .bed file. Codes 0 to 3 mean 2, missing, 1 and 0 copies."""

from __future__ import annotations

import numpy as np

from ..backend.threads import in_parallel
from .counts import LOW_BITS, centred_product, sample_mask
from .simd import (
    address,
    decode,
    fma,
    helper,
    kernel,
    lanes,
    load,
    load_word,
    popcount,
    prefetch,
    splat,
    store,
    total,
)
from .tiles import TILE, add_residual_products, padded

helper(centred_product)
_ONE = np.uint64(1)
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


def moments(
    bed: np.ndarray, variants: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For groups `variants` (B, K): the means and centred sums of products over samples `used`."""
    count, size = variants.shape
    mask = sample_mask(used, 16).view(np.uint64)
    means, sums = np.empty((count, size)), np.empty((count, size, size))
    args = (bed, variants, mask, int(used.sum()), means, sums)
    in_parallel(lambda start, stop: _moments(*args, start, stop), count)
    return means, sums


def gather(
    bed: np.ndarray, variants: np.ndarray, samples: np.ndarray, fill: np.ndarray
) -> np.ndarray:
    """The calls of `variants` for `samples`, in float64, with `fill` where missing."""
    out = np.empty((len(variants), len(samples)))
    args = (bed, variants, samples.astype(np.uint64), fill, out)
    in_parallel(lambda start, stop: _gather(*args, start, stop), len(variants), grain=16)
    return out


@kernel
def _gather(
    bed: np.ndarray,
    variants: np.ndarray,
    samples: np.ndarray,
    fill: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    table = np.array([2.0, 0.0, 1.0, 0.0])
    two, three = np.uint64(2), np.uint64(3)
    for v in range(start, stop):
        table[1], row = fill[v], bed[variants[v]]
        for i, sample in enumerate(samples):
            out[v, i] = table[(row[sample >> two] >> (two * (sample & three))) & three]


@helper
def _set_table(tables: np.ndarray, row: int, mean: float) -> None:
    tables[row, 0], tables[row, 2], tables[row, 3] = 2 - mean, 1 - mean, -mean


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
            prefetch(ahead + 4 * byte)
            s0, s1 = fma(decode(bed, v0, byte, t0), r, s0), fma(decode(bed, v1, byte, t1), r, s1)
            s2, s3 = fma(decode(bed, v2, byte, t2), r, s2), fma(decode(bed, v3, byte, t3), r, s3)
        sums = (total(s0), total(s1), total(s2), total(s3))
        for row in range(min(4, stop - first)):
            out[first + row, 0] = sums[row]
            for i in range(n - n % step, n):
                code = _code(bed, variants[first + row], i)
                out[first + row, 0] += tables[row, code] * residuals[0, i]


@helper
def _code(bed: np.ndarray, variant: int, sample: int) -> int:
    return (bed[variant, sample >> 2] >> (2 * (sample & 3))) & 3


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
                        tile[row, i] = tables[place, _code(bed, variant, offset + i)]
                ahead = (address(bed, variants[first] + 3, offset // 4), bed.shape[1], length // 4)
                add_residual_products(tile, residuals, offset, length, out, first, ahead)


@helper
def _word(bed: np.ndarray, variant: int, byte: int) -> np.uint64:
    """Eight bytes of a row, with zeros past its end."""
    if byte + 8 <= bed.shape[1]:
        return load_word(bed, variant, byte)
    word = np.uint64(0)
    for i in range(byte, bed.shape[1]):
        word |= np.uint64(bed[variant, i]) << np.uint64(8 * (i - byte))
    return word


@helper
def _signed_count(a: np.ndarray, b: np.ndarray, negative: np.ndarray) -> int:
    """The bits set in both `a` and `b`, those also in `negative` counting as −1."""
    both = minus = 0
    for w in range(len(a)):
        both += popcount(a[w] & b[w])
        minus += popcount(a[w] & b[w] & negative[w])
    return both - 2 * minus


@kernel
def _moments(
    bed: np.ndarray,
    variants: np.ndarray,
    mask: np.ndarray,
    n: int,
    means: np.ndarray,
    sums: np.ndarray,
    start: int,
    stop: int,
) -> None:
    size, words = variants.shape[1], len(mask) // 2
    # One bit a sample: s is not 0; s is −1 where it is not 0; the call is missing.
    nonzero, negative = np.empty((size, words), np.uint64), np.empty((size, words), np.uint64)
    missing = np.empty((size, words), np.uint64)
    totals, absent, centre = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    for g in range(start, stop):
        for a in range(size):
            variant, holes = variants[g, a], 0
            for w in range(words):
                x, y = _word(bed, variant, 16 * w), _word(bed, variant, 16 * w + 8)
                low = (x & LOW_BITS) | (y & LOW_BITS) << _ONE
                high = (x >> _ONE & LOW_BITS) | (y & ~LOW_BITS)
                used = mask[2 * w] | mask[2 * w + 1] << _ONE
                nonzero[a, w], negative[a, w] = ~(low ^ high) & used, high
                missing[a, w] = low & ~high & used
                holes += popcount(low & ~high & used)
            totals[a], absent[a] = _signed_count(nonzero[a], nonzero[a], negative[a]), holes
            centre[a] = totals[a] / max(n - holes, 1)
            means[g, a] = centre[a] + 1 if holes < n else 0.0
        for a in range(size):
            za, na, ma = nonzero[a], negative[a], missing[a]
            for b in range(a + 1):
                zb, nb, mb = nonzero[b], negative[b], missing[b]
                both = minus = mm = 0
                for w in range(words):
                    both += popcount(za[w] & zb[w])
                    minus += popcount(za[w] & zb[w] & (na[w] ^ nb[w]))
                so = totals[a] - (_signed_count(za, mb, na) if absent[b] else 0)
                os = totals[b] - (_signed_count(zb, ma, nb) if absent[a] else 0)
                if absent[a] and absent[b]:
                    for w in range(words):
                        mm += popcount(ma[w] & mb[w])
                oo = n - absent[a] - absent[b] + mm
                wa, wb = np.rint(centre[a]), np.rint(centre[b])
                value = centred_product(both - 2 * minus, so, os, oo, wa, wb, centre[a], centre[b])
                sums[g, a, b] = sums[g, b, a] = value
