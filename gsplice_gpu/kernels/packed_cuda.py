"""Compile and launch the kernels of packed.cu.

A RawKernel checks nothing, so every array passed is made contiguous and every scalar typed. `rows`
are packed rows on the device, padded to whole tiles; `variants` number some of them, on the host.
"""

from __future__ import annotations

from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from ..backend import Array, Backend
from ..backend.cuda import import_cupy
from .counts import sample_mask

OPTIONS = ("--std=c++17",)
# These mirror the constants of packed.cu.
TILE_CELLS = 128
_PRODUCT_THREADS, _VARIANTS_PER_BLOCK, _SIDE = 128, 256, 16
_DECODE_THREADS, _SAMPLES_PER_BLOCK = 256, 4096
#: Samples are split until a launch has this many blocks: about twice what a large GPU holds.
WANTED_BLOCKS = 4096
#: The numbers of residuals that `products` is compiled for, by precision and bits for each sample.
#: The largest fill 32 kB of shared memory.
WIDTHS = {
    ("float", 2): (1, 2, 3, 4, 5, 6, 8, 12, 16),
    ("double", 2): (1, 2, 4, 8),
    ("float", 8): (1, 4, 8, 16),
    ("double", 8): (1, 8),
}
#: The same for `combinations`, with any number of bits. Registers hold 16 sums for each.
VECTORS = {"float": (1, 4), "double": (1, 2)}
_COMBINE_THREADS, _FEWEST_VARIANTS = 128, 64  # in a split, so that sums cost less than calls
INSTANCES = (
    *("counts<3>", "counts<4>", "decode<2>", "decode<8>"),
    *(f"products<{real}, {k}, {bits}>" for (real, bits), widths in WIDTHS.items() for k in widths),
    *(f"combinations<{real}, {k}, {bits}>" for real, bits in WIDTHS for k in VECTORS[real]),
)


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


def _bits(rows: Array) -> int:
    return 2 * rows.dtype.itemsize


class Products:
    """Pads `residuals` (R, file samples) once, to multiply any number of blocks of variants."""

    def __init__(self, backend: Backend, residuals: Array) -> None:
        self._backend, self._cupy, self._dtype = backend, import_cupy(), residuals.dtype
        self._count, n = residuals.shape
        self._real = "float" if residuals.dtype == np.float32 else "double"
        widest = WIDTHS[self._real, 2][-1]
        shape = (self._count + -self._count % widest, n + -n % (4 * TILE_CELLS))
        self._residuals = backend.xp.zeros(shape, dtype=self._dtype, device=backend.device)
        self._residuals[: self._count, :n] = residuals

    def __call__(self, rows: Array, variants: np.ndarray, means: Array) -> Array:
        """Σ (g − mean) · residual over the observed calls, as (variants, R)."""
        backend, cupy, count = self._backend, self._cupy, len(variants)
        listed, means = _numbers(backend, variants), cupy.ascontiguousarray(means, self._dtype)
        blocks, widths, parts = (
            -(-count // _VARIANTS_PER_BLOCK),
            WIDTHS[self._real, _bits(rows)],
            [],
        )
        splits, run = _split(rows, blocks)
        for start in range(0, self._count, widths[-1]):
            width = next((width for width in widths if start + width >= self._count), widths[-1])
            out = cupy.empty((splits, count, width), self._dtype)
            args = (run, listed, np.int64(count), self._residuals[start : start + width, :], means)
            name = f"products<{self._real}, {width}, {_bits(rows)}>"
            _launch(backend, name, splits * blocks, _PRODUCT_THREADS, rows, *args, out)
            parts.append(backend.xp.sum(out, axis=0) if splits > 1 else out[0, ...])
        return backend.joined(parts, axis=1)[:, : self._count]


def combinations(
    backend: Backend,
    rows: Array,
    variants: np.ndarray,
    coef: np.ndarray,
    means: np.ndarray,
    rough: bool,
) -> Array:
    """Σ coef · (g − mean) over the observed calls, for `coef` (R, variants) on the host.

    The result is (R, places in a row), in float64. If `rough`, the sums are in float32.
    """
    xp, count, places = backend.xp, len(variants), 4 * rows.shape[1]
    if not coef.size:
        return backend.zeros(len(coef), places)
    (real, dtype), parts = ("float", np.float32) if rough else ("double", np.float64), []
    widths, scales = VECTORS[real], np.abs(coef).max(axis=1, keepdims=True) + np.finfo(float).tiny
    padded = np.pad(coef / scales, ((0, -len(coef) % widths[-1]), (0, 0))).astype(dtype)
    given = _numbers(backend, variants), np.int64(count)
    on_device, centres = backend.upload(padded), backend.upload(means.astype(dtype))
    blocks = -(-places * _bits(rows) // (32 * _COMBINE_THREADS))
    run = max(-(-count // -(-WANTED_BLOCKS // (4 * blocks))), _FEWEST_VARIANTS)
    for start in range(0, len(coef), widths[-1]):
        width = next((width for width in widths if start + width >= len(coef)), widths[-1])
        out = import_cupy().empty((splits := -(-count // run), width, places), dtype)
        args = (np.int64(run), *given, on_device[start : start + width, :], centres, out)
        name = f"combinations<{real}, {width}, {_bits(rows)}>"
        _launch(backend, name, splits * blocks, _COMBINE_THREADS, rows, *args)
        parts.append(xp.sum(out, axis=0, dtype=xp.float64))
    return backend.joined(parts)[: len(coef), :] * backend.upload(scales)


class Counts:
    """Uploads the mask of the file samples `used` once, to count any number of batches."""

    def __init__(self, backend: Backend, used: np.ndarray) -> None:
        self._backend, self._mask = backend, backend.upload(sample_mask(used, TILE_CELLS))

    def __call__(
        self, rows: Array, down: np.ndarray, across: np.ndarray | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """Σ s_a s_b, Σ s_a o_b, Σ o_a s_b and Σ o_a o_b, each (B, K, L) in float64.

        The a are the variants `down` (B, K), and the b those `across` (B, L), or else the same.
        """
        backend, (groups, height), listed = self._backend, down.shape, _numbers(self._backend, down)
        others, kinds = (listed, 3) if across is None else (_numbers(backend, across), 4)
        width = others.shape[1]
        blocks = groups * -(-height // _SIDE) * -(-width // _SIDE)
        splits, run = _split(rows, blocks)
        out = import_cupy().empty((splits, groups, kinds, height, width), np.int32)
        args = (run, listed, others, np.int64(groups), np.int32(height), np.int32(width))
        _launch(
            backend, f"counts<{kinds}>", splits * blocks, _SIDE**2, rows, *args, self._mask, out
        )
        sums = backend.xp.sum(out, axis=0, dtype=backend.xp.float64)
        ss, so, oo = (sums[:, kind, :, :] for kind in range(3))
        return ss, so, so.mT if across is None else sums[:, 3, :, :], oo


def decode(
    backend: Backend,
    rows: Array,
    variants: np.ndarray,
    samples: Array,
    fills: Array,
    centres: Array,
) -> Array:
    """The calls of `samples` (int32) less `centres`, with `fills` where missing, in float64."""
    cupy, length = import_cupy(), samples.shape[0]
    out = cupy.empty((len(variants), length), np.float64)
    if blocks := len(variants) * -(-length // _SAMPLES_PER_BLOCK):
        samples, fills, centres = map(cupy.ascontiguousarray, (samples, fills, centres))
        args = (_numbers(backend, variants), samples, np.int64(length), fills, centres, out)
        _launch(backend, f"decode<{_bits(rows)}>", blocks, _DECODE_THREADS, rows, *args)
    return out
