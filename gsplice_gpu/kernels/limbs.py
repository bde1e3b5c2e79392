"""Real vectors as sums of scaled 16-bit integers, their *limbs*.

Each block of entries has its own scale, so an outlier coarsens the rounding of its block alone. One
limb keeps an entry to 2⁻¹⁶ of its block's largest, and three to 2⁻⁴⁷.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from ..backend.threads import in_parallel
from .dots import Route
from .integer_loops import byte_order
from .precision import LARGEST
from .simd import kernel
from .tiles import aligned

_SHARED_FROM = 1 << 17  # entries


class Limbs(NamedTuple):
    """Each vector's limbs are rows, from one of `firsts` on. Rows are padded to whole blocks.

    Attributes
    ----------
    plain, arranged : the integers in their own order, and as the inner loops take them.
    scales, totals : for each row and block, the worth of 1, and the sum of the integers.
    """

    plain: np.ndarray
    arranged: np.ndarray
    scales: np.ndarray
    totals: np.ndarray
    firsts: np.ndarray


@cache
def places_in(length: int, order: tuple[int, ...]) -> np.ndarray:
    """Where each of so many entries goes, if each run of them is arranged in that `order`."""
    return (np.arange(0, length, len(order))[:, None] + order).astype(np.uint32).ravel()


def _in_blocks(vectors: np.ndarray, block: int) -> tuple[np.ndarray, np.ndarray]:
    """A padded copy (R, blocks, `block`), and each block's peak; NaN if that is infinite."""
    values = np.zeros((len(vectors), blocks := -(-vectors.shape[1] // block), block))
    values.reshape(len(vectors), blocks * block)[:, : vectors.shape[1]] = vectors
    peaks = np.maximum(np.maximum(values.max(axis=2), -values.min(axis=2)), 1e-280)
    return values, np.where(np.isfinite(peaks), peaks, np.nan)


class Layout(NamedTuple):
    """For each entry of a block, where its `low` byte goes; and its high byte is so far `apart`.

    Added to a limb and flipped back, the `carry` makes both bytes signed.
    """

    low: np.ndarray
    apart: int
    carry: int


@cache
def layout(route: Route, block: int, order: tuple[int, ...], at_once: int) -> Layout:
    """Each run of entries is arranged in that `order`, and so many limbs are read `at_once`."""
    places = places_in(2 * block, tuple(np.argsort(byte_order(route, at_once)).tolist()))
    return Layout(places[2 * places_in(block, order)], int(places[1]), route.carry)


def split(vectors: np.ndarray, count: int, laid: Layout, step: int = 1) -> Limbs:
    """`count` limbs for each row of `vectors`, which are multiples of a `step`."""
    block = len(laid.low)
    values, peaks = _in_blocks(vectors, block)
    rows, blocks = count * len(vectors), values.shape[1]
    first = peaks / LARGEST
    if count > 1:  # whole numbers then stay exact
        first = np.exp2(np.ceil(np.log2(first)))
    steps = (2.0 * LARGEST) ** -np.arange(count)[:, None]
    scales = (first[:, None, :] * steps).reshape(rows, blocks)
    # The extra cache line keeps the rows from all mapping to the same cache sets.
    plain, arranged = (aligned((rows, blocks * block + 32), np.int16) for _ in range(2))
    limbs = Limbs(plain, arranged, scales, np.empty_like(scales), np.arange(0, rows, count))
    values = values.reshape(-1, block)
    args = (values, count, step, *laid, plain, arranged.view(np.int8), *limbs[2:4])
    in_parallel(lambda *span: _split(*args, *span), len(values), _SHARED_FROM // block)
    return limbs


@kernel
def _split(
    values: np.ndarray,
    count: int,
    step: int,
    low: np.ndarray,
    apart: int,
    carry: int,
    plain: np.ndarray,
    arranged: np.ndarray,
    scales: np.ndarray,
    totals: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """`values` has a row for each block, and is used up."""
    size, blocks, per_step = values.shape[1], scales.shape[1], 1 / step
    for at in range(start, stop):
        first, block = count * (at // blocks), at % blocks
        factor, offset = 1 / scales[first, block], np.uint64(block * size)
        for row in range(first, first + count):
            total = 0
            for i in range(np.uint64(size)):
                value = values[at, i] * factor
                whole = np.rint(value * per_step) * step
                values[at, i], plain[row, offset + i] = value - whole, np.int32(whole)
            for i in range(np.uint64(size)):
                limb = plain[row, offset + i]
                both, place = (limb + carry) ^ carry, offset + offset + low[i]
                arranged[row, place], arranged[row, place + np.uint64(apart)] = both, both >> 8
                total += limb
            totals[row, block], factor = total, 2.0 * LARGEST
