"""Compile and launch the kernels of packed.cu.

A RawKernel checks nothing, so every array passed is made contiguous and every scalar typed.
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
_THREADS, _VARIANTS_PER_BLOCK, _SIDE = 256, 32, 16
#: The numbers of residuals that `products` is compiled for. The last fills 32 kB of shared memory.
WIDTHS = {"float": (1, 4, 16), "double": (1, 8)}
INSTANCES = (
    "counts",
    *(f"products<{real}, {width}>" for real, widths in WIDTHS.items() for width in widths),
)


def source() -> str:
    return files(__package__).joinpath("packed.cu").read_text("utf-8")


@cache
def _module(device: int) -> Any:
    return import_cupy().RawModule(code=source(), options=OPTIONS, name_expressions=INSTANCES)


def _launch(backend: Backend, name: str, blocks: int, *args: Any) -> None:
    _module(backend.device.id).get_function(name)((blocks,), (_THREADS,), args)


class Products:
    """Uploads `residuals` (R, file samples) once, to multiply any number of blocks of variants."""

    def __init__(self, backend: Backend, residuals: np.ndarray) -> None:
        self._backend, self._cupy, self._dtype = backend, import_cupy(), residuals.dtype
        self._count, n = residuals.shape
        self._real = "float" if residuals.dtype == np.float32 else "double"
        widths, self._widths = WIDTHS[self._real], list[int]()
        while (left := self._count - sum(self._widths)) > 0:
            self._widths.append(next((width for width in widths if width >= left), widths[-1]))
        padded = np.pad(residuals, ((0, sum(self._widths) - self._count), (0, -n % 4)))
        # By place within the byte, so that neighbouring threads read neighbouring values.
        self._residuals = backend.upload(padded.reshape(len(padded), -1, 4).transpose(0, 2, 1))

    def __call__(self, rows: Array, means: Array) -> Array:
        cupy, (count, row_bytes) = self._cupy, rows.shape
        rows, means = cupy.ascontiguousarray(rows), cupy.ascontiguousarray(means, self._dtype)
        blocks, parts, start = -(-count // _VARIANTS_PER_BLOCK), [], 0
        for width in self._widths:
            parts.append(cupy.empty((count, width), self._dtype))
            residuals = self._residuals[start : start + width]
            args = (rows, np.int64(count), np.int64(row_bytes), residuals, means, parts[-1])
            _launch(self._backend, f"products<{self._real}, {width}>", blocks, *args)
            start += width
        return cupy.concatenate(parts, axis=1)[:, : self._count]


class Counts:
    """Uploads the mask of the file samples `used` once, to count any number of batches."""

    def __init__(self, backend: Backend, used: np.ndarray) -> None:
        self._backend, self._cupy = backend, import_cupy()
        self._mask = backend.upload(sample_mask(used, 1))

    def __call__(self, groups: Array) -> Array:
        """Σ s_a s_b, Σ s_a o_b and Σ o_a o_b, as (B, 3, K, K), for packed rows (B, K, bytes)."""
        count, size, row_bytes = groups.shape
        out = self._cupy.empty((count, 3, size, size), np.int32)
        groups, tiles = self._cupy.ascontiguousarray(groups), -(-size // _SIDE)
        args = (groups, np.int32(size), np.int64(row_bytes), self._mask, out)
        _launch(self._backend, "counts", count * tiles * tiles, *args)
        return out
