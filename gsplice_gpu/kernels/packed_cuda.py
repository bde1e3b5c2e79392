"""Compile and launch the kernels of packed.cu.

A RawKernel checks nothing, so every array passed is made contiguous and every scalar typed. `rows`
are packed rows on the device, padded to whole tiles; `variants` number some of them.
"""

from __future__ import annotations

from functools import cache
from importlib.resources import files
from math import comb
from typing import Any, NamedTuple, cast

import numpy as np

from ..backend import Array, Backend, spans
from ..backend.cuda import CudaBackend, import_cupy
from .counts import sample_mask
from .precision import EXACT, ROUGH

OPTIONS = ("--std=c++17",)
# These mirror the constants of packed.cu.
TILE_CELLS, SIDE, _THREADS, _WARPS, _LINE = 128, 16, 128, 4, 128
_TILE_VARIANTS, _ENTRIES_PER_BLOCK, _REPACKED_ROWS = 256, 4096, 16
#: Samples are decoded so many at a time for a Gram matrix, so that a block holds many groups.
GRAM_SAMPLES = 4096
#: A sum is split until a launch has this many of the lightest blocks, which a large GPU takes in
#: twenty rounds; but each split keeps so many lines.
WANTED_BLOCKS, FEWEST_LINES = 16384, 4
#: The most sheets of 4 limbs that a warp of each kernel can take. Registers limit them.
SHEETS = {"products": 3, "combinations": 2}
INSTANCES = (
    *("counts", "crosses", "decode<2>", "decode<8>", "repack<2>", "repack<8>"),
    *(
        f"{name}<{k + 1}, {bits}>"
        for name, most in (SHEETS | {"split": 2}).items()
        for k in range(most)
        for bits in (2, 8)
    ),
)


def source() -> str:
    return files(__package__).joinpath("packed.cu").read_text("utf-8")


@cache
def _kernels(device: int) -> dict[str, Any]:
    module = import_cupy().RawModule(code=source(), options=OPTIONS, name_expressions=INSTANCES)
    return {name: module.get_function(name) for name in INSTANCES}


def _launch(backend: Backend, name: str, blocks: int, *args: Any) -> None:
    contiguous = cast(CudaBackend, backend).cupy.ascontiguousarray
    given = tuple(own if isinstance(own, np.generic) else contiguous(own) for own in args)
    _kernels(backend.device.id)[name]((blocks,), (_THREADS,), given)


def _empty(backend: Backend, *shape: int, dtype: Any = np.float64) -> Array:
    return cast(CudaBackend, backend).cupy.empty(shape, dtype)


def _with_tiles(rows: Array) -> tuple[Array, np.int64]:
    return rows, np.int64(rows.shape[1] // TILE_CELLS)


def _lines(rows: Array) -> int:
    return rows.shape[1] * rows.dtype.itemsize // _LINE


def _splits(rows: Array, blocks: int) -> int:
    """Of the samples, for the work of so many blocks in each."""
    return min(-(-WANTED_BLOCKS // blocks), -(-_lines(rows) // FEWEST_LINES))


def _numbers(backend: Backend, variants: Array) -> Array:
    on_host = isinstance(variants, np.ndarray)
    return backend.upload(variants.astype(np.int64, copy=False)) if on_host else variants


def _added_up(backend: Backend, parts: Array) -> Array:
    return parts[0, ...] if parts.shape[0] == 1 else backend.xp.sum(parts, axis=0)


def bits_of(rows: Array) -> int:
    return 2 * rows.dtype.itemsize


class _Limbs(NamedTuple):
    """As the kernels take them: `total` limbs, of which a vector has `each`."""

    columns: Array
    scales: Array
    total: np.int32
    each: np.int32

    @staticmethod
    def of(backend: Backend, values: Array, means: Array, bits: int, rough: bool) -> _Limbs:
        """Of (R, samples) `values`, which are 0 up to the end of a tile; or, with their `means`,
        of (R, variants)."""
        (vectors, length), each = values.shape, ROUGH if rough else EXACT
        parts, tile = (1, 4 * TILE_CELLS) if means is None else (2, _TILE_VARIANTS)
        padded, total = length + -length % tile, vectors * each
        stretches = padded // (8 * _LINE // bits if means is None else tile)
        columns = _empty(backend, 2 * parts * padded * (total + -total % 4), dtype=np.int8)
        scales, counts = _empty(backend, stretches, total, 2), (np.int32(total), np.int32(each))
        values = backend.xp.astype(values, backend.xp.float64, copy=False)
        given = values, np.int64(length), np.int64(stretches), *counts
        name, blocks = f"split<{parts}, {bits}>", -(-vectors * stretches // _WARPS)
        _launch(backend, name, blocks, *given, scales if means is None else means, columns, scales)
        return _Limbs(columns, scales, *counts)

    def bundled(self, name: str) -> tuple[int, int]:
        """The sheets that each warp of a kernel takes, and the number of such bundles."""
        bundles = -(-int(self.total) // (4 * SHEETS[name]))
        return -(-int(self.total) // (4 * bundles)), bundles


class Products:
    """Rounds `residuals` (R, file samples) once, to multiply any number of blocks of variants.

    They keep 15 bits if `rough`, and otherwise 47. Rows have so many `bits` for each sample.
    """

    def __init__(self, backend: Backend, residuals: Array, bits: int, rough: bool) -> None:
        self._backend, self._limbs = backend, _Limbs.of(backend, residuals, None, bits, rough)
        self.limbs, self._vectors = int(self._limbs.total), residuals.shape[0]

    def __call__(self, rows: Array, variants: Array, means: Array) -> Array:
        """Σ (g − mean) · residual over the observed calls, as (variants, R)."""
        backend, count, (sheets, bundles) = (
            self._backend,
            len(variants),
            self._limbs.bundled("products"),
        )
        strips = min(sheets, 2)
        blocks = -(-count // (16 * strips * _WARPS)) * bundles
        splits = _splits(rows, blocks * strips * sheets)
        out = _empty(backend, splits * int(self._limbs.each), count, self._vectors)
        given = *_with_tiles(rows), np.int32(splits), _numbers(backend, variants), np.int64(count)
        name = f"products<{sheets}, {bits_of(rows)}>"
        _launch(backend, name, splits * blocks, *given, means, *self._limbs, out)
        return _added_up(backend, out)


def combinations(
    backend: Backend, rows: Array, variants: Array, coef: Array, means: Array, rough: bool
) -> Array:
    """Σ coef · (g − mean) over the observed calls, for `coef` (R, variants): (R, places in a row).

    The coefficients keep 15 bits if `rough`, and otherwise 47.
    """
    (vectors, count), places, bits = coef.shape, 4 * rows.shape[1], bits_of(rows)
    if not (vectors and count):
        return backend.zeros(vectors, places)
    limbs = _Limbs.of(backend, coef, means, bits, rough)
    sheets, bundles = limbs.bundled("combinations")
    blocks = _lines(rows) * bundles
    # Each split holds a whole result, so there are fewer.
    splits = min(-(-WANTED_BLOCKS // (4 * blocks * sheets)), limbs.scales.shape[0])
    out = _empty(backend, splits * int(limbs.each), vectors, places)
    given = *_with_tiles(rows), np.int32(splits), _numbers(backend, variants), np.int64(count)
    _launch(backend, f"combinations<{sheets}, {bits}>", splits * blocks, *given, *limbs, out)
    return _added_up(backend, out)


class Counts:
    """Uploads the mask of the file samples `used` once, to count any number of batches."""

    def __init__(self, backend: Backend, used: np.ndarray) -> None:
        self._backend, self._mask = backend, backend.upload(sample_mask(used, TILE_CELLS))

    def within(self, rows: Array, variants: np.ndarray) -> tuple[Array, Array, Array]:
        """Σ s_a s_b, Σ s_a o_b and Σ o_a o_b for the groups `variants` (B, K), each (B, K, K)."""
        backend, (groups, size) = self._backend, variants.shape
        squares = -(-groups // max(SIDE // size, 1)) * comb(-(-size // SIDE) + 1, 2)
        splits = _splits(rows, squares)
        out = _empty(backend, splits, groups, 3, size, size, dtype=np.int32)
        given = *_with_tiles(rows), np.int32(splits), _numbers(backend, variants), np.int64(groups)
        blocks = -(-splits * squares // _WARPS)
        _launch(backend, "counts", blocks, *given, np.int32(size), self._mask, out)
        sums = backend.xp.sum(out, axis=0, dtype=backend.xp.float64)
        return sums[:, 0, :, :], sums[:, 1, :, :], sums[:, 2, :, :]

    def between(self, rows: Array, variants: np.ndarray, means: np.ndarray) -> Array:
        """The centred products (B, SIDE, SIDE) of the two lists in each of `variants` (B, 2, SIDE),
        which have those `means`."""
        backend, squares = self._backend, len(variants)
        splits, centres = _splits(rows, squares), backend.upload(means - 1.0)
        out, blocks = _empty(backend, splits, squares, SIDE, SIDE), -(-splits * squares // _WARPS)
        given = *_with_tiles(rows), np.int32(splits), _numbers(backend, variants), np.int64(squares)
        _launch(backend, "crosses", blocks, *given, centres, self._mask, out)
        return _added_up(backend, out)


def repack(backend: Backend, rows: Array, samples: Array) -> Array:
    """Rows of only those `samples` (int64), padded to whole tiles. `rows` need not be."""
    xp, (count, cells) = backend.xp, rows.shape
    if cells % TILE_CELLS:
        padding = xp.zeros((count, -cells % TILE_CELLS), dtype=rows.dtype, device=backend.device)
        rows = xp.concat([rows, padding], axis=1)
    length = samples.shape[0]
    out = _empty(backend, count, -(-length // (4 * TILE_CELLS)) * TILE_CELLS, dtype=rows.dtype)
    words = out.shape[1] * rows.dtype.itemsize // 4
    given = *_with_tiles(rows), np.int64(count), samples, np.int64(length), np.int64(words)
    blocks = -(-count // _REPACKED_ROWS) * -(-words // _THREADS)
    _launch(backend, f"repack<{bits_of(rows)}>", blocks, *given, out)
    return out


def decode(
    backend: Backend,
    rows: Array,
    variants: np.ndarray,
    samples: Array,
    fills: Array,
    centres: Array,
) -> Array:
    """The calls of `samples` (int64) less `centres`, with `fills` where missing, in float64."""
    given = rows, _numbers(backend, variants), samples, backend.zeros(samples.shape[0]) + 1
    return _decoded(backend, *given, fills, centres, 1)[:, :, 0]


def grams(
    backend: Backend, rows: Array, variants: np.ndarray, samples: Array, roots: Array, means: Array
) -> Array:
    """The groups' (B, K, K) products about their `means`, under weights with those square `roots`.

    Each side is decoded in its own layout, since CuPy would copy a transposed stack.
    """
    (count, size), n = variants.shape, samples.shape[0]
    numbers, zeros = _numbers(backend, variants.ravel()), backend.zeros(variants.size)
    total = backend.zeros(count, size, size)
    for span in spans(n, GRAM_SAMPLES):
        given = rows, numbers, samples[span], roots[span], zeros, means
        left, right = (_decoded(backend, *given, width) for width in (1, size))
        total += backend.xp.reshape(left, (count, size, -1)) @ right
    return total


def _decoded(
    backend: Backend,
    rows: Array,
    numbers: Array,
    samples: Array,
    scales: Array,
    fills: Array,
    centres: Array,
    width: int,
) -> Array:
    """(variants / width, samples, width)."""
    count, length = numbers.shape[0] // width, samples.shape[0]
    out = _empty(backend, count, length, width)
    if blocks := count * -(-length * width // _ENTRIES_PER_BLOCK):
        given = *_with_tiles(rows), numbers, samples, np.int64(length), np.int32(width)
        _launch(backend, f"decode<{bits_of(rows)}>", blocks, *given, scales, fills, centres, out)
    return out
