"""XᵀR and X V for packed rows of hard calls or dosages, in integers.

X is centred, with 0 for a missing call. The result is that of the rounded vectors (see `limbs`),
to float64. The inner loops give a missing call a score like any other. Missing calls are few, so
they are then listed and taken out one by one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backend.threads import in_parallel
from . import dots
from .cells import code_bits
from .integer_loops import (
    BATCH,
    COARSE,
    HOLES,
    LINE,
    PLAIN,
    SCORES,
    column_sums,
    list_missing,
    row_sums,
    sample_order,
    sum_order,
)
from .limbs import Layout, Limbs, layout, places_in, split
from .precision import EXACT, ROUGH
from .simd import address, kernel

#: The samples, or variants, that share a scale and a 32-bit sum. A lane of the narrowest route then
#: adds 512 products of at most 128 × 32,639, which is just below 2³¹.
SAMPLES, _VARIANTS = 2048, 512
_STRETCH = 4096  # samples whose sums stay in the first-level cache
#: Taken at once with several limbs, and with one. Instructions that accumulate need more sums to
#: keep busy.
ROWS, _ROWS_ALONE = (2, 4) if dots.ROUTE.accumulates else (1, 2)
#: Limbs of one byte that are taken at once, where the route makes those quicker.
COARSE_AT_ONCE = 5 * (dots.route_for(2).element == 8)
_TASKS, _FEWEST_BLOCKS = 64, 4  # of variants, in a share that has sums of its own
_TASK_BYTES = 1 << 19  # of genotypes for each limb. Less is not worth a thread


class RowStarts(NamedTuple):
    """Where rows begin, each of which may be read for `length` bytes.

    The last is repeated to fill one more batch. `like` tells the coding. `copies` keeps alive the
    rows that lay too near the end of the array.
    """

    starts: np.ndarray
    length: int
    like: np.ndarray
    copies: np.ndarray

    @staticmethod
    def of(bed: np.ndarray, variants: np.ndarray) -> RowStarts:
        size = bed.shape[1] * bed.itemsize
        length, stride = size + -size % LINE, bed.strides[0]
        if not 0 <= variants.min() <= variants.max() < len(bed):
            raise IndexError(f"There are only {len(bed)} variants.")
        offsets = variants.astype(np.int64) * stride
        unsafe = offsets + length > max(stride * (len(bed) - 1), 0) + size
        unsafe |= bed.strides[1] != bed.itemsize
        copies = np.zeros((unsafe.sum(), length // bed.itemsize), bed.dtype)
        copies[:, : bed.shape[1]] = bed[variants[unsafe]]
        starts = np.empty((1, len(variants) + -len(variants) % BATCH + BATCH), np.int64)
        listed = starts[0, : len(variants)]
        listed[:] = bed.ctypes.data + offsets
        listed[unsafe] = copies.ctypes.data + length * np.arange(len(copies))
        starts[0, len(variants) :] = listed[-1]
        return RowStarts(starts, length, np.empty((0, 0), bed.dtype), copies)


def _layout(bed: np.ndarray) -> Layout:
    route = dots.route_for(bits := 2 * bed.itemsize)
    return layout(route, SAMPLES, tuple(sample_order(route, bits)), route.lanes)


def rounded(bed: np.ndarray, residuals: np.ndarray, rough: bool = False) -> Limbs:
    """Residuals (R, samples) as `products` takes them: to 16 bits if `rough`, or else to 47."""
    return split(residuals, ROUGH if rough else EXACT, _layout(bed))


def coarsely(bed: np.ndarray, residuals: np.ndarray) -> Limbs:
    """The same to 8 bits, for `coarse` products. Rows of zeros fill the last of those at once."""
    return split(
        np.pad(residuals, ((0, -len(residuals) % COARSE_AT_ONCE), (0, 0))), 1, _layout(bed), 256
    )


def products(
    bed: np.ndarray, variants: np.ndarray, limbs: Limbs, means: np.ndarray, coarse: bool = False
) -> np.ndarray:
    """Σ (g − mean) · residual over observed calls, as (variants, R)."""
    out = np.zeros((len(variants), len(limbs.scales)))
    if out.size:
        rows, scores = RowStarts.of(bed, variants), SCORES[2 * bed.itemsize]
        levels = scores.origin - np.asarray(means, np.float64)
        args = (*rows[:3], *scores[1:], levels, *limbs[:4], coarse, out)
        grain = BATCH * -(-_TASK_BYTES // (BATCH * rows.length * out.shape[1]))
        in_parallel(lambda *span: _products(*args, *scratch(), *span), len(variants), grain)
    return out if len(limbs.firsts) == out.shape[1] else np.add.reduceat(out, limbs.firsts, axis=1)


def scratch() -> tuple[np.ndarray, np.ndarray]:
    """Room for `row_sums`, and for `list_missing`."""
    return np.empty((max(4, COARSE_AT_ONCE), BATCH), np.int64), np.empty(
        (2, _STRETCH + 4), np.uint64
    )


@kernel
def _products(
    starts: np.ndarray,
    length: int,
    like: np.ndarray,
    steps: float,
    missing: int,
    levels: np.ndarray,
    plain: np.ndarray,
    arranged: np.ndarray,
    scales: np.ndarray,
    totals: np.ndarray,
    coarse: bool,
    out: np.ndarray,
    sums: np.ndarray,
    lists: np.ndarray,
    start: int,
    stop: int,
) -> None:
    size, count, apart = SAMPLES * code_bits(like) // 8, len(scales), arranged.strides[0]
    spare, holes, slope = address(lists, 0, 0), address(lists, 1, 0), 1 / steps
    for first in range(start, stop, BATCH):
        height = min(BATCH, stop - first)
        for block in range(scales.shape[1]):
            offset, sample, limb, met = block * size, block * SAMPLES, 0, False
            span, ahead = min(size, length - offset), size
            if offset + size >= length:
                ahead = starts[0, first + BATCH] - starts[0, first] - offset
            while limb < count:
                width = 4 if count - limb >= 4 else 3 if count - limb == 3 else 1
                width = COARSE_AT_ONCE if coarse else width
                for row in range(0, height, _ROWS_ALONE if width == 1 else ROWS):
                    own = address(starts, 0, first + row)
                    limbs = address(arranged, limb, sample)
                    args = (own, offset, span, ahead, limbs, apart, address(sums, 0, row))
                    if COARSE_AT_ONCE > 0 and coarse:
                        met |= row_sums(like, ROWS, COARSE_AT_ONCE, COARSE, args)
                    elif width == 4:
                        met |= row_sums(like, ROWS, 4, PLAIN, args)
                    elif width == 3:
                        met |= row_sums(like, ROWS, 3, PLAIN, args)
                    else:
                        met |= row_sums(like, _ROWS_ALONE, 1, PLAIN, args)
                for k in range(limb, limb + width):
                    scale, total = scales[k, block], totals[k, block]
                    for v in range(first, first + height):
                        out[v, k] += scale * (sums[k - limb, v - first] * slope + levels[v] * total)
                limb += width
            if met and count == 1:  # for one limb, a second product is quicker than a list
                for row in range(0, height, _ROWS_ALONE):
                    own, limbs = address(starts, 0, first + row), address(arranged, 0, sample)
                    args = (own, offset, span, 2 * size, limbs, apart, address(sums, 0, row))
                    row_sums(like, _ROWS_ALONE, 1, HOLES, args)
                for v in range(first, first + height):
                    given = missing * slope + levels[v]
                    out[v, 0] -= scales[0, block] * given * sums[0, v - first]
                continue
            for v in range(first, first + height * met):
                found = list_missing(like, (starts[0, v] + offset, span, spare, holes))
                given = missing * slope + levels[v]
                for k in range(count * (found > 0)):
                    lost = 0
                    for j in range(np.uint64(found)):
                        lost += plain[k, np.uint64(sample) + lists[1, j]]
                    out[v, k] -= scales[k, block] * given * lost


def combinations(
    bed: np.ndarray,
    variants: np.ndarray,
    coef: np.ndarray,
    means: np.ndarray,
    rough: bool = False,
) -> np.ndarray:
    """Σ coef · (g − mean) over observed calls, for `coef` (R, variants): (R, places in a row)."""
    count, bits, n = ROUGH if rough else EXACT, 2 * bed.itemsize, 4 * bed.shape[1]
    if not coef.size:
        return np.zeros((len(coef), n))
    rows, scores, route = RowStarts.of(bed, variants), SCORES[bits], dots.route_for(bits)
    laid = layout(route, _VARIANTS, (0,), route.neighbours)
    limbs, blocks = split(coef, count, laid), -(-len(variants) // _VARIANTS)
    whole = limbs.plain[:, : blocks * _VARIANTS].reshape(len(coef), count, blocks, _VARIANTS)
    kept = np.einsum("rlbv,rlb->rbv", whole, limbs.scales.reshape(whole.shape[:3]))
    kept = kept.reshape(len(coef), -1)[:, : len(variants)]
    levels = scores.origin - np.asarray(means, np.float64)
    given = kept * (scores.missing / scores.steps + levels)
    # Few samples leave too few tasks, so the variants are shared out too.
    stretches = -(-n // _STRETCH)
    shares = min(-(-_TASKS // stretches), -(-blocks // _FEWEST_BLOCKS))
    out = np.zeros((shares, len(coef), stretches * _STRETCH))
    places = places_in(_STRETCH, tuple(sum_order(route, bits)))
    args = (*rows[:3], limbs.arranged, limbs.scales / scores.steps, given, places)

    def work(start: int, stop: int) -> None:
        sums, lists = np.zeros((len(limbs.scales), _STRETCH), np.int32), scratch()[1]
        for share, stretch in (divmod(task, stretches) for task in range(start, stop)):
            own = blocks * share // shares, blocks * (share + 1) // shares
            _combinations(*args, out[share], sums, lists, stretch, *own)

    grain = -(-_TASK_BYTES * shares * stretches // (rows.length * coef.size * count))
    in_parallel(work, shares * stretches, grain)
    total = out[0, :, :n] if shares == 1 else out[:, :, :n].sum(axis=0)
    total += (kept @ levels)[:, None]
    return total


@kernel
def _combinations(
    starts: np.ndarray,
    length: int,
    like: np.ndarray,
    limbs: np.ndarray,
    scales: np.ndarray,
    given: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
    sums: np.ndarray,
    lists: np.ndarray,
    stretch: int,
    start: int,
    stop: int,
) -> None:
    """For one stretch of samples, and the blocks of variants from `start` to `stop`."""
    size, count = _STRETCH * code_bits(like) // 8, len(scales) // len(out)
    offset, sample = stretch * size, np.uint64(stretch * _STRETCH)
    span, spare, holes = min(size, length - offset), address(lists, 0, 0), address(lists, 1, 0)
    for block in range(start, stop):
        end = min((block + 1) * _VARIANTS, given.shape[1])
        for first in range(block * _VARIANTS, end, BATCH):
            own, met = address(starts, 0, first), False
            for k in range(len(scales)):
                args = (own, offset, span, address(limbs, k, first), address(sums, k, 0))
                met = column_sums(like, args)
            for v in range(first, min(first + BATCH * met, end)):
                found = list_missing(like, (starts[0, v] + offset, span, spare, holes))
                for r in range(len(out)):
                    value = given[r, v]
                    for j in range(np.uint64(found)):
                        out[r, sample + lists[1, j]] -= value
        for k in range(len(scales)):
            r, scale = k // count, scales[k, block]
            for i in range(np.uint64(span * 8 // code_bits(like))):
                out[r, sample + places[i]] += scale * sums[k, i]
                sums[k, i] = 0
