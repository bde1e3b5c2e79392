"""Numba kernels that take some samples from packed rows of hard calls or dosages."""

from __future__ import annotations

import numpy as np

from ..backend.threads import in_parallel
from .cells import code_bits
from .simd import (
    kernel,
)


def repack(rows: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Packed rows that hold only `samples`, in that order."""
    whole = np.pad(samples, (0, -len(samples) % 4)).astype(np.uint64)
    out = np.empty((len(rows), len(whole) // 4), rows.dtype)
    in_parallel(lambda start, stop: _repack(rows, whole, out, start, stop), len(rows), grain=16)
    return out


@kernel
def _repack(rows: np.ndarray, samples: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    two, three, bits = np.uint64(2), np.uint64(3), np.uint64(code_bits(rows))
    mask = (np.uint64(1) << bits) - np.uint64(1)
    for v in range(start, stop):
        row = rows[v]
        for i in range(out.shape[1]):
            byte = np.uint64(0)
            for k in range(4):
                sample = samples[4 * i + k]
                code = np.uint64(row[sample >> two]) >> (bits * (sample & three)) & mask
                byte |= code << (bits * np.uint64(k))
            out[v, i] = byte


def gather(
    bed: np.ndarray, variants: np.ndarray, samples: np.ndarray, values: np.ndarray, fill: np.ndarray
) -> np.ndarray:
    """The `values` of the codes of `variants` for `samples`, with `fill` in place of NaN."""
    out = np.empty((len(variants), len(samples)))
    args = (bed, variants, samples.astype(np.uint64), values, fill, out)
    in_parallel(lambda start, stop: _gather(*args, start, stop), len(variants), grain=16)
    return out


@kernel
def _gather(
    bed: np.ndarray,
    variants: np.ndarray,
    samples: np.ndarray,
    values: np.ndarray,
    fill: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    table, missing = np.empty(len(values)), 0
    for code, value in enumerate(values):
        table[code], missing = value, missing if value == value else code
    two, three, bits = np.uint64(2), np.uint64(3), np.uint64(code_bits(bed))
    mask = (np.uint64(1) << bits) - np.uint64(1)
    for v in range(start, stop):
        table[missing], row = fill[v], bed[variants[v]]
        for i, sample in enumerate(samples):
            out[v, i] = table[np.uint64(row[sample >> two]) >> (bits * (sample & three)) & mask]
