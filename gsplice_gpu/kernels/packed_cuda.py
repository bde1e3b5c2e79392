"""Compile and launch the kernels of packed.cu.

A RawKernel checks nothing, so every array passed is made contiguous and every scalar typed. `rows`
are packed rows on the device, padded to whole tiles; `variants` number some of them, on the host.
"""

from __future__ import annotations

from functools import cache
from importlib.resources import files
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Backend, spans
from ..backend.cuda import import_cupy
from .counts import sample_mask
from .device_limbs import EXACT, ROUGH, split

OPTIONS = ("--std=c++17",)
# These mirror the constants of packed.cu.
TILE_CELLS = 128
_PRODUCT_THREADS, _VARIANTS_PER_BLOCK, SIDE = 128, 256, 16
_DECODE_THREADS, _ENTRIES_PER_BLOCK = 256, 4096
#: Samples are decoded so many at a time for a Gram matrix, so that a block holds many groups.
GRAM_SAMPLES = 4096
#: Samples are split until a launch has this many blocks: about twice what a large GPU holds.
WANTED_BLOCKS = 4096
#: The numbers of limbs that a block of each kernel can take. Registers limit them.
WIDTHS = {"products": (1, 2, 3, 4, 8), "combinations": (1, 2)}
_COMBINE_THREADS, _TILE_VARIANTS = 128, 256
INSTANCES = (
    *("counts", "crosses", "decode<2>", "decode<8>", "repack<2>", "repack<8>"),
    *(f"{name}<{k}, {bits}>" for name in WIDTHS for k in WIDTHS[name] for bits in (2, 8)),
)


class Scoring(NamedTuple):
    """A call has ``origin + score / steps`` copies. A missing one scores `missing`, and has a
    `mark`."""

    origin: float
    steps: int
    missing: int
    mark: int

    def worths(self, means: Array) -> Array:
        """What a mark must be multiplied by, so that a missing call scores as the mean."""
        return ((means - self.origin) * self.steps - self.missing) / self.mark


#: By the bits for each sample.
SCORINGS = {2: Scoring(2.0, -1, 1, 1), 8: Scoring(128 / 127, 127, 127, -128)}


def source() -> str:
    return files(__package__).joinpath("packed.cu").read_text("utf-8")


@cache
def _module(device: int) -> Any:
    return import_cupy().RawModule(code=source(), options=OPTIONS, name_expressions=INSTANCES)


def _launch(
    backend: Backend, name: str, blocks: int, threads: int, rows: Array, *args: Any
) -> None:
    rows, tiles = import_cupy().ascontiguousarray(rows), np.int64(rows.shape[1] // TILE_CELLS)
    _module(backend.device.id).get_function(name)((blocks,), (threads,), (rows, tiles, *args))


def _split(rows: Array, blocks: int) -> tuple[int, np.int64]:
    """The number of splits of the samples, and the tiles in each, for so many blocks a split."""
    tiles = rows.shape[1] // TILE_CELLS
    run = -(-tiles // -(-WANTED_BLOCKS // blocks))
    return -(-tiles // run), np.int64(run)


def _numbers(backend: Backend, variants: np.ndarray) -> Array:
    return backend.upload(variants.astype(np.int64, copy=False))


def bits_of(rows: Array) -> int:
    return 2 * rows.dtype.itemsize


def _bundled(name: str, limbs: int) -> tuple[int, int]:
    """The limbs that each block takes, and the number of such bundles."""
    width = next((width for width in WIDTHS[name] if width >= limbs), WIDTHS[name][-1])
    return width, -(-limbs // width)


def _contiguous(*arrays: Array) -> list[Array]:
    return list(map(import_cupy().ascontiguousarray, arrays))


class Products:
    """Rounds `residuals` (R, file samples) once, to multiply any number of blocks of variants.

    They keep 15 bits if `rough`, and otherwise 47. Rows have so many `bits` for each sample.
    """

    def __init__(self, backend: Backend, residuals: Array, bits: int, rough: bool) -> None:
        self._backend, self._bits = backend, bits
        self._shape = residuals.shape[0], ROUGH if rough else EXACT
        self.limbs = prod(self._shape)
        self._width, self._bundles = _bundled("products", self.limbs)
        layout = 4 * TILE_CELLS, 8 // bits, self._width * self._bundles
        limbs = split(backend, [residuals], self._shape[1], *layout)
        self._limbs, self._totals = _contiguous(*limbs[:2]), backend.xp.sum(limbs.kept, axis=1)

    def __call__(self, rows: Array, variants: np.ndarray, means: Array) -> Array:
        """Σ (g − mean) · residual over the observed calls, as (variants, R)."""
        backend, xp, count = self._backend, self._backend.xp, len(variants)
        scoring, blocks = SCORINGS[self._bits], -(-count // _VARIANTS_PER_BLOCK) * self._bundles
        splits, run = _split(rows, blocks)
        out = import_cupy().empty((splits, count, self._width * self._bundles), np.float64)
        args = run, _numbers(backend, variants), np.int64(count), np.int64(self._bundles)
        given = *self._limbs, *_contiguous(scoring.worths(means)), out
        name = f"products<{self._width}, {self._bits}>"
        _launch(backend, name, splits * blocks, _PRODUCT_THREADS, rows, *args, *given)
        by_limb = xp.reshape(out[:, :, : self.limbs], (splits, count, *self._shape))
        sums = xp.sum(by_limb, axis=(0, 3))
        return sums / scoring.steps + (scoring.origin - means)[:, None] * self._totals


def combinations(
    backend: Backend, rows: Array, variants: np.ndarray, coef: Array, means: Array, rough: bool
) -> Array:
    """Σ coef · (g − mean) over the observed calls, for `coef` (R, variants): (R, places in a row).

    The coefficients keep 15 bits if `rough`, and otherwise 47.
    """
    xp, places, bits = backend.xp, 4 * rows.shape[1], bits_of(rows)
    if not prod(coef.shape):
        return backend.zeros(coef.shape[0], places)
    shape, scoring = (coef.shape[0], ROUGH if rough else EXACT), SCORINGS[bits]
    width, bundles = _bundled("combinations", prod(shape))
    parts = [coef, coef * scoring.worths(means)]
    limbs = split(backend, parts, shape[1], _TILE_VARIANTS, 1, width * bundles)
    listed, tiles = np.pad(variants, (0, -len(variants) % 4), "edge"), limbs.scales.shape[1]
    blocks = -(-places * bits // (32 * _COMBINE_THREADS)) * bundles
    run = -(-tiles // -(-WANTED_BLOCKS // (4 * blocks)))  # each split holds a whole result
    out = import_cupy().empty((splits := -(-tiles // run), width * bundles, places), np.float64)
    args = np.int64(run), _numbers(backend, listed), np.int64(len(listed)), np.int64(bundles)
    name, given = f"combinations<{width}, {bits}>", _contiguous(*limbs[:2])
    _launch(backend, name, splits * blocks, _COMBINE_THREADS, rows, *args, *given, out)
    sums = xp.sum(xp.reshape(out[:, : prod(shape), :], (splits, *shape, places)), axis=(0, 2))
    levels = limbs.kept[:, : len(variants)] @ (scoring.origin - means)
    return sums / scoring.steps + levels[:, None]


class Counts:
    """Uploads the mask of the file samples `used` once, to count any number of batches."""

    def __init__(self, backend: Backend, used: np.ndarray) -> None:
        self._backend, self._mask = backend, backend.upload(sample_mask(used, TILE_CELLS))

    def within(self, rows: Array, variants: np.ndarray) -> tuple[Array, Array, Array]:
        """Σ s_a s_b, Σ s_a o_b and Σ o_a o_b for the groups `variants` (B, K), each (B, K, K)."""
        backend, (groups, size) = self._backend, variants.shape
        splits, run = _split(rows, blocks := groups * (-(-size // SIDE)) ** 2)
        out = import_cupy().empty((splits, groups, 3, size, size), np.int32)
        args = run, _numbers(backend, variants), np.int64(groups), np.int32(size), self._mask
        _launch(backend, "counts", splits * blocks, SIDE**2, rows, *args, out)
        sums = backend.xp.sum(out, axis=0, dtype=backend.xp.float64)
        return sums[:, 0, :, :], sums[:, 1, :, :], sums[:, 2, :, :]

    def between(self, rows: Array, variants: np.ndarray, means: np.ndarray) -> Array:
        """The centred products (B, SIDE, SIDE) of the two lists in each of `variants` (B, 2, SIDE),
        which have those `means`."""
        backend, squares = self._backend, len(variants)
        splits, run = _split(rows, squares)
        out = import_cupy().empty((splits, squares, SIDE, SIDE), np.float64)
        args = run, _numbers(backend, variants), np.int64(squares), backend.upload(means - 1.0)
        _launch(backend, "crosses", splits * squares, SIDE**2, rows, *args, self._mask, out)
        return backend.xp.sum(out, axis=0)


def repack(backend: Backend, rows: Array, samples: Array) -> Array:
    """Rows of only those `samples` (int64), padded to whole tiles. `rows` need not be."""
    cupy, xp, (count, cells) = import_cupy(), backend.xp, rows.shape
    if cells % TILE_CELLS:
        padding = xp.zeros((count, -cells % TILE_CELLS), dtype=rows.dtype, device=backend.device)
        rows = xp.concat([rows, padding], axis=1)
    length = samples.shape[0]
    out = cupy.empty((count, -(-length // (4 * TILE_CELLS)) * TILE_CELLS), rows.dtype)
    words = out.shape[1] * rows.dtype.itemsize // 4
    args = *_contiguous(samples), np.int64(length), np.int64(words), out
    blocks = count * -(-words // _DECODE_THREADS)
    _launch(backend, f"repack<{bits_of(rows)}>", blocks, _DECODE_THREADS, rows, *args)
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
    out = import_cupy().empty((count, length, width), np.float64)
    if blocks := count * -(-length * width // _ENTRIES_PER_BLOCK):
        args = numbers, *_contiguous(samples), np.int64(length), np.int32(width)
        values = *_contiguous(scales, fills, centres), out
        _launch(backend, f"decode<{bits_of(rows)}>", blocks, _DECODE_THREADS, rows, *args, *values)
    return out
