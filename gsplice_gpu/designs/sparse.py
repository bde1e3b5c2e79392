"""A SciPy or CuPy sparse matrix as a design. It is centred implicitly, and never made dense."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from ..backend import HOST, Array, Backend
from .base import Centre, Design, Moments, Weighting

_DISTANT = 1e2  # mean² / variance, which only a column over 99% full can reach


class SparseDesign(Design):
    """Moments and gathers are made on the host. Passes run on a GPU when the matrix fits there."""

    def __init__(self, X: Any, backend: Backend, budget: int | None = None) -> None:
        X = sparse.csc_array(X if sparse.issparse(X) else X.get())
        if X.dtype.kind == "f":
            self.epsilon = max(self.epsilon, float(np.finfo(X.dtype).eps))
        if not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
        self.backend, self.shape = backend, X.shape
        self._lines = X.T.astype(np.float64, copy=False)  # CSR, a row for each column of X
        self._resident = self._place(budget or 0) if backend.is_cuda else None

    def _place(self, budget: int) -> Any:
        lines = self._lines
        # cuSPARSE takes 32-bit indices.
        if lines.nnz >= 2**31 or 12 * lines.nnz > budget:
            return None
        try:
            parts = (lines.data, lines.indices.astype(np.int32), lines.indptr.astype(np.int32))
            on_device = tuple(map(self.backend.upload, parts))
            return import_module("cupyx.scipy.sparse").csr_matrix(on_device, shape=lines.shape)
        except MemoryError:
            return None

    def moments(self, columns: np.ndarray, weighting: Weighting) -> Moments:
        from ..kernels import sparse_cpu

        host = Weighting(HOST, weighting.weights, weighting.probes)
        probes = np.ascontiguousarray((host.extra * host.extra[0]).T)
        squares, with_extra = sparse_cpu.products(self._lines, columns, probes)
        result = host.centre(np.zeros(columns.shape), squares, with_extra)
        # Centring after squaring loses the digits of a full column far from zero: redo those.
        variance = np.linalg.diagonal(result.gram)
        for group in np.flatnonzero((result.mean**2 > _DISTANT * variance).any(axis=1)):
            exact = host.moments(self._lines[columns[group]].toarray()[None])
            for field, value in zip(result, exact, strict=True):
                field[group] = value[0]
        return Moments(*map(self.backend.upload, result))

    def correlate(self, residuals: Array, centre: Centre) -> Array:
        backend = self.backend
        if self._resident is not None:
            products = self._resident @ residuals.T
        else:
            products = backend.upload(self._lines @ backend.download(residuals).T)
        return products - centre.on_device[:, None] * backend.xp.sum(residuals, axis=1)

    def gather(self, columns: np.ndarray, fill: np.ndarray) -> Array:
        return self.backend.upload(self._lines[columns].toarray())

    def evict(self) -> bool:
        held, self._resident = self._resident is not None, None
        self.backend.release()
        return held
