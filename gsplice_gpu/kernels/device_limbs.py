"""Real vectors as 16-bit limbs, as in `limbs`, made on the device for the CUDA kernels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backend import Array, Backend

ROUGH, EXACT = 1, 3
#: The largest limb that is also 256 a + b for two signed bytes.
LARGEST = 127 * 256 + 127


class DeviceLimbs(NamedTuple):
    """A vector's limbs are consecutive rows.

    Attributes
    ----------
    fours : (rows, tiles, tile / 4, parts, 2, 4), the high and the low bytes of four entries.
    scales : (rows, tiles), the worth of 1.
    kept : (vectors, padded length), what the limbs of the first part add up to.
    """

    fours: Array
    scales: Array
    kept: Array


def split(
    backend: Backend, parts: list[Array], count: int, tile: int, stride: int, rows: int
) -> DeviceLimbs:
    """`count` limbs for each vector of the (R, length) `parts`, which share their scales.

    Entries that are `stride` apart make a four. Rows of zeros are added up to `rows`.
    """
    xp, (vectors, length) = backend.xp, parts[0].shape
    tiles, height = -(-length // tile), -(-rows // count)
    values = backend.zeros(height, len(parts), tiles * tile)
    for at, part in enumerate(parts):
        values[:vectors, at, :length] = part
    values = xp.reshape(values, (height, 1, len(parts), tiles, tile))
    scale = xp.max(xp.abs(values), axis=(2, 4), keepdims=True) / LARGEST + 1e-280
    if count > 1:  # whole numbers then stay exact
        scale = 2.0 ** xp.ceil(xp.log2(scale))
    finite = xp.isfinite(scale)  # a tile that is not gets a scale of NaN, and limbs of 0
    left, limbs = xp.where(finite, values, 0.0) / xp.where(finite, scale, 1.0), []
    scale = xp.where(finite, scale, xp.nan)
    for _ in range(count):
        limbs.append(xp.round(left))
        left = (left - limbs[-1]) * (2.0 * LARGEST)
    whole = backend.joined(limbs, axis=1)
    scales = scale * backend.upload((2.0 * LARGEST) ** -np.arange(count).reshape(-1, 1, 1, 1))
    kept = xp.sum(whole[:vectors, :, 0, ...] * scales[:vectors, :, 0, ...], axis=1)
    high = xp.floor((whole + 128) / 256)
    both = xp.astype(xp.stack([high, whole - 256 * high]), xp.int8)
    both = xp.reshape(both, (2, height * count, len(parts), tiles, -1, 4, stride))
    fours = xp.permute_dims(both, (1, 3, 4, 6, 2, 0, 5))
    return DeviceLimbs(
        xp.reshape(fours, (height * count, tiles, tile // 4, len(parts), 2, 4))[:rows, ...],
        xp.reshape(scales, (height * count, tiles))[:rows, :],
        xp.reshape(kept, (vectors, tiles * tile)),
    )
