"""Numba kernels that decode genotypes to float64, a cell of four samples at a time."""

from __future__ import annotations

import numpy as np

from ..backend.threads import in_parallel
from .cells import code_bits, decode, four
from .simd import (
    address,
    fma,
    helper,
    kernel,
    lanes,
    load,
    multiply,
    splat,
    store,
    total,
    widest,
)
from .tiles import PAD, TILE, add_own_products, add_products, aligned, padded

_CODES = np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3
#: For each byte: its four counts, with 0 where missing, then 1 for each call that is observed.
_TABLE = aligned((256, 8), np.float64)
_TABLE[:] = np.hstack([np.array([2, 0, 1, 0])[_CODES], _CODES != 1])
#: The same two things for each code, as tables for `decode`.
_BY_CODE = np.tile([[2.0, 0, 1, 0], [1, 0, 1, 1]], 2)


def block(bed: np.ndarray, variants: np.ndarray, means: np.ndarray, samples: slice) -> np.ndarray:
    """The centred calls, 0 where missing, of a slice of samples that starts at a whole byte."""
    count = samples.stop - samples.start
    out = np.empty((len(variants), count + -count % 4))
    _block(bed, variants, means, _TABLE, samples.start // 4, out)
    return out[:, :count]


def moments(
    bed: np.ndarray, variants: np.ndarray, weights: np.ndarray, means: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """For groups `variants` (B, K): the weighted means, unless given, and the sums of products
    about them."""
    (count, size), known = variants.shape, means is not None
    means, sums = np.empty((count, size)) if means is None else means, np.empty((count, size, size))
    scales = padded(np.stack([weights, np.sqrt(weights)]), np.float64)
    args = (bed, variants, scales, _TABLE, known, means, sums)
    in_parallel(lambda start, stop: _moments(*args, start, stop), count)
    return means, sums


@helper
def _centred(table: np.ndarray, cell: int, mean: float) -> object:
    counts, observed = four(table, cell)
    return fma(splat(table, -mean), observed, counts)


@kernel
def _block(
    bed: np.ndarray,
    variants: np.ndarray,
    means: np.ndarray,
    table: np.ndarray,
    offset: int,
    out: np.ndarray,
) -> None:
    for v in range(len(variants)):
        row, mean = bed[variants[v], offset:], means[v]
        for i in range(out.shape[1] // 4):
            store(out, v, 4 * i, _centred(table, row[i], mean))


@helper
def _wide_sums(
    bed: np.ndarray, u: int, v: int, scales: np.ndarray, cells: int
) -> tuple[float, float, float, float]:
    """What `_means` adds up, over the first `cells` of hard calls, two at a time by AVX-512."""
    x = x_seen = y = y_seen = like = widest(scales)
    counts, seen = load(_BY_CODE, 0, 0, like), load(_BY_CODE, 1, 0, like)
    for pair in range(cells // 2):
        i, weights = 2 * pair, load(scales, 0, 8 * pair, like)
        x = fma(decode(bed, u, i, counts), weights, x)
        y = fma(decode(bed, v, i, counts), weights, y)
        x_seen = fma(decode(bed, u, i, seen), weights, x_seen)
        y_seen = fma(decode(bed, v, i, seen), weights, y_seen)
    return total(x), total(x_seen), total(y), total(y_seen)


@helper
def _means(
    bed: np.ndarray, u: int, v: int, scales: np.ndarray, table: np.ndarray
) -> tuple[float, float]:
    """For each of two variants, the weighted mean of the observed calls; 0 if there are none."""
    done = bed.shape[1] // 2 * 2 * (lanes(widest(scales)) == 8 and code_bits(bed) == 2)
    wide, one, two = _wide_sums(bed, u, v, scales, done), bed[u, done:], bed[v, done:]
    x = x_seen = y = y_seen = next_x = next_x_seen = next_y = next_y_seen = splat(table, 0)
    for i in range(len(one)):
        weights = load(scales, 0, 4 * (done + i), table)
        (a, a_seen), (b, b_seen) = four(table, one[i]), four(table, two[i])
        # Swapping two sets of sums lets consecutive additions overlap.
        x, next_x = next_x, fma(a, weights, x)
        y, next_y = next_y, fma(b, weights, y)
        x_seen, next_x_seen = next_x_seen, fma(a_seen, weights, x_seen)
        y_seen, next_y_seen = next_y_seen, fma(b_seen, weights, y_seen)
    first = total(x_seen) + total(next_x_seen) + wide[1]
    second = total(y_seen) + total(next_y_seen) + wide[3]
    return (
        (total(x) + total(next_x) + wide[0]) / first if first > 0 else 0.0,
        (total(y) + total(next_y) + wide[2]) / second if second > 0 else 0.0,
    )


@kernel
def _moments(
    bed: np.ndarray,
    variants: np.ndarray,
    scales: np.ndarray,
    table: np.ndarray,
    known: bool,
    means: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    size, last = variants.shape[1], variants.shape[1] - 1
    room, sums = np.empty((1, (size + 1) * (TILE + PAD))), np.empty((size + 3, size + 3))
    skipped = -address(room, 0, 0) % 64 // 8  # so that no vector straddles two cache lines
    tile = room[0, skipped : skipped + size * (TILE + PAD)].reshape(size, TILE + PAD)
    like, values = widest(tile), np.empty((size, 8))
    for g in range(start, stop):
        for a in range(0, 0 if known else size, 2):
            b = min(a + 1, last)
            means[g, a], means[g, b] = _means(bed, variants[g, a], variants[g, b], scales, table)
        for a in range(size):
            for lane in range(8):  # a byte below 4 begins with that code
                values[a, lane] = table[lane % 4, 0] - means[g, a] * table[lane % 4, 4]
        sums[:] = 0
        for first in range(0, bed.shape[1], TILE // 4):
            length = min(TILE // 4, bed.shape[1] - first)
            pairs = length // 2 * (lanes(like) == 8)  # of cells, which AVX-512 takes at once
            for a in range(size):
                variant, mean, by_code = variants[g, a], means[g, a], load(values, a, 0, like)
                row = bed[variant, first:]
                for i in range(pairs):
                    calls = decode(bed, variant, first + 2 * i, by_code)
                    roots_of_pair = load(scales, 1, 4 * first + 8 * i, like)
                    store(tile, a, 8 * i, multiply(calls, roots_of_pair))
                for i in range(2 * pairs, length):
                    roots = load(scales, 1, 4 * (first + i), table)
                    store(tile, a, 4 * i, multiply(_centred(table, row[i], mean), roots))
                store(tile, a, 4 * length, splat(tile, 0))
            span = 4 * length + -4 * length % PAD
            for b in range(0, size, 4):
                others = (b, min(b + 1, last), min(b + 2, last), min(b + 3, last))
                add_own_products(tile, others, span, sums, like)
                for a in range(b + 4, size, 3):
                    rows = (a, min(a + 1, last), min(a + 2, last))
                    add_products(tile, rows, tile, others, 0, span, sums, (a, b), None, like)
        for a in range(size):
            for b in range(size):
                out[g, a, b] = sums[max(a, b), min(a, b)]
