"""Real vectors as sums of scaled 16-bit integers, their *limbs*.

Each block of entries has its own scale, so an outlier coarsens the rounding of its block alone. One
limb keeps an entry to 2⁻¹⁶ of its block's largest, and three to 2⁻⁴⁷.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backend.threads import in_parallel
from . import dots
from .simd import kernel
from .tiles import aligned

ROUGH, EXACT = 1, 3
#: The largest limb that is also 256 a + b for two signed bytes.
_LARGEST = 127 * 256 + 127
_SHARED_FROM = 1 << 17  # entries


class Limbs(NamedTuple):
    """Row ``per_vector * r + k`` is the k-th limb of vector r. Rows are padded to whole blocks.

    Attributes
    ----------
    plain, arranged : the integers in their own order, and as the inner loops take them.
    scales, totals : for each row and block, the worth of 1, and the sum of the integers.
    """

    plain: np.ndarray
    arranged: np.ndarray
    scales: np.ndarray
    totals: np.ndarray
    per_vector: int


def split(vectors: np.ndarray, count: int, block: int, order: list[int]) -> Limbs:
    """`count` limbs for each row of `vectors`. Each run of entries is arranged in that `order`."""
    rows, blocks = count * len(vectors), -(-vectors.shape[1] // block)
    values = np.zeros((len(vectors) * blocks, block))
    values.reshape(len(vectors), blocks * block)[:, : vectors.shape[1]] = vectors
    peaks = np.maximum(values.max(axis=1), -values.min(axis=1))
    first = np.maximum(peaks, 1e-280) / _LARGEST
    if count > 1:  # whole numbers then stay exact
        first = np.exp2(np.ceil(np.log2(first)))
    first[~np.isfinite(first)] = np.nan
    steps = (2.0 * _LARGEST) ** -np.arange(count)[:, None]
    scales = (first.reshape(len(vectors), 1, blocks) * steps).reshape(rows, blocks)
    # The extra cache line keeps the rows from all mapping to the same cache sets.
    plain, arranged = (aligned((rows, blocks * block + 32), np.int16) for _ in range(2))
    limbs = Limbs(plain, arranged, scales, np.empty_like(scales), count)
    places = (np.arange(0, block, len(order))[:, None] + order).astype(np.uint32).ravel()
    args = (values, count, places, 128 * (dots.ROUTE.element == 8), *limbs[:4])
    in_parallel(lambda *span: _split(*args, *span), len(values), _SHARED_FROM // block)
    return limbs


@kernel
def _split(
    values: np.ndarray,
    count: int,
    places: np.ndarray,
    carry: int,
    plain: np.ndarray,
    arranged: np.ndarray,
    scales: np.ndarray,
    totals: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """`values` has a row for each block, and is used up. With `carry`, both bytes are signed."""
    size, blocks = values.shape[1], scales.shape[1]
    for at in range(start, stop):
        first, block = count * (at // blocks), at % blocks
        factor, offset = 1 / scales[first, block], np.uint64(block * size)
        for row in range(first, first + count):
            total = 0
            for i in range(np.uint64(size)):
                value = values[at, i] * factor
                whole = np.rint(value)
                values[at, i], plain[row, offset + i] = value - whole, np.int32(whole)
            for i in range(np.uint64(size)):
                limb = plain[row, offset + i]
                arranged[row, offset + places[i]] = (limb + carry) ^ carry
                total += limb
            totals[row, block], factor = total, 2.0 * _LARGEST
