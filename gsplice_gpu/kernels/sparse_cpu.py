"""A Numba kernel for the moments of groups of sparse columns."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backend.threads import in_parallel
from .simd import kernel


def products(lines: Any, columns: np.ndarray, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Σ w x xᵀ (B, K, K) and Σ x probesᵀ (B, K, c) for the groups `columns` (B, K).

    `lines` is Xᵀ in CSR form, and `probes` is (n, c) with the weights w in its first column.
    """
    count, size = columns.shape
    squares, crosses = np.empty((count, size, size)), np.zeros((count, size, probes.shape[1]))
    args = (lines.data, lines.indices, lines.indptr, columns, probes, squares, crosses)
    in_parallel(lambda start, stop: _products(*args, start, stop), count, grain=64)
    return squares, crosses


@kernel
def _products(
    values: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    probes: np.ndarray,
    squares: np.ndarray,
    crosses: np.ndarray,
    start: int,
    stop: int,
) -> None:
    scratch = np.zeros(len(probes))
    for g in range(start, stop):
        for a, column in enumerate(columns[g]):
            for entry in range(starts[column], starts[column + 1]):
                scratch[rows[entry]] = values[entry] * probes[rows[entry], 0]
                for c in range(probes.shape[1]):
                    crosses[g, a, c] += values[entry] * probes[rows[entry], c]
            for b, other in enumerate(columns[g, : a + 1]):
                product = 0.0
                for entry in range(starts[other], starts[other + 1]):
                    product += values[entry] * scratch[rows[entry]]
                squares[g, a, b] = squares[g, b, a] = product
            for entry in range(starts[column], starts[column + 1]):
                scratch[rows[entry]] = 0.0
