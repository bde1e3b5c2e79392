"""A kinship matrix that is given, dense or sparse: checked and scaled."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...backend import Array, Backend, spans
from ...data.wording import for_user, option
from .reml import Spectrum

#: For each pair of samples: the kinship, its scaled copy, LAPACK's copy and work, the eigenvectors.
BYTES_PER_PAIR = 48
_ASYMMETRY = 1e-4  # of the diagonal: text files are rounded
_MOST_CORRELATION = 1.25  # an estimate for twins, from different missing calls, can pass 1
_ROWS_AT_ONCE = 512
#: Missing calls leave an estimated kinship slightly indefinite. Setting small entries to 0 leaves
#: it more so, and then only the negative eigenvalues' share of the total is held against it.
_LEAST_EIGENVALUE, _MOST_NEGATIVE_SHARE = -0.1, 0.2


def require_dense(backend: Backend, n: int) -> None:
    """Refuse a dense kinship of `n` samples if it could not be decomposed."""
    backend.require(
        BYTES_PER_PAIR * n**2,
        f"a dense kinship of {n:,} samples",
        f"{option('mixed', True)} needs no kinship. Or give a sparse kinship "
        f"of close relatives{for_user('', ', such as a .grm.sp file, to --grm')}.",
        on_gpu=BYTES_PER_PAIR * n**2,
    )


class Matrix:
    """K, scaled so that the rows `used` have a variance of 1 on average.

    `matrix` is a finite (n, n) NumPy array or SciPy sparse matrix, and is not changed.
    """

    def __init__(self, matrix: Any, used: np.ndarray, backend: Backend) -> None:
        self.is_sparse, self.backend = sparse.issparse(matrix), backend
        if not self.is_sparse:
            require_dense(backend, int(used.sum()))
        self._matrix = sparse.csr_array(matrix, dtype=np.float64) if self.is_sparse else matrix
        diagonal, shares = self._matrix.diagonal().astype(np.float64), used / used.sum()
        self._check(diagonal, used)
        variance = float(diagonal @ shares - shares @ (self._matrix @ shares))
        if not variance > 1e-9 * diagonal[used].mean():
            raise ValueError("The kinship relates every sample alike, so it explains no variance.")
        self._matrix = self._matrix * np.float64(1 / variance)
        self.multiplications = float(self._matrix.size)
        self._decomposed: tuple[np.ndarray, np.ndarray, Array] | None = None

    def _check(self, diagonal: np.ndarray, used: np.ndarray) -> None:
        rows = np.flatnonzero(used)
        if diagonal[rows].min() <= 0:
            row = rows[diagonal[rows].argmin()]
            raise ValueError(
                f"The kinship is not positive definite: its diagonal is {diagonal[row]:g} at row "
                f"{row} (counting from 0). Give relationships, not distances, with their diagonal."
            )
        roots, matrix = np.sqrt(np.where(used, diagonal, np.inf)), self._matrix
        for span in spans(len(used), len(used) if self.is_sparse else _ROWS_AT_ONCE):
            own, scales = matrix[span, :], (1 / roots[span, None], 1 / roots)
            gap, i, j = _largest((own - matrix[:, span].T) * scales[0] * scales[1], span.start)
            if gap > _ASYMMETRY:
                raise ValueError(
                    f"The kinship is not symmetric: entry ({i}, {j}) is {matrix[i, j]:g} and entry "
                    f"({j}, {i}) is {matrix[j, i]:g} (counting from 0). Give both triangles."
                )
            correlation, i, j = _largest(own * scales[0] * scales[1], span.start)
            if correlation > _MOST_CORRELATION:
                raise ValueError(
                    f"The kinship is indefinite: it gives rows {i} and {j} (counting from 0) a "
                    f"correlation of {correlation:.3g} in size, where at most 1 is possible."
                )

    @cached_property
    def _on_device(self) -> Array:
        require_dense(self.backend, self._matrix.shape[0] * self.is_sparse)
        return self.backend.upload(self._matrix.toarray() if self.is_sparse else self._matrix)

    def times(self, vectors: Array) -> Array:
        if self.is_sparse:
            return self.backend.upload((self._matrix @ self.backend.download(vectors).T).T)
        return self.backend.product(vectors, self._on_device)

    def check(self, spectrum: Spectrum) -> None:
        values, counts, _ = spectrum
        if -counts @ values.clip(max=0) > _MOST_NEGATIVE_SHARE * max(counts @ values, 1e-9):
            _refuse_indefinite(values.min() * counts.sum() / (counts @ np.abs(values)))

    def decomposed(self, precisions: np.ndarray) -> tuple[np.ndarray, Array]:
        """The eigenvalues and eigenvectors of D^½ K D^½. The last are kept."""
        if self._decomposed is None or not np.array_equal(self._decomposed[0], precisions):
            self._decomposed, roots = None, self.backend.upload(np.sqrt(precisions))
            values, vectors = self.backend.eigh(self._on_device * roots * roots[:, None])
            values = self.backend.download(values)
            if (
                least := values.min() / precisions.max()
            ) < _LEAST_EIGENVALUE and not self.is_sparse:
                _refuse_indefinite(least)
            self._decomposed = precisions, np.maximum(values, 0), vectors
        return self._decomposed[1:]


def _refuse_indefinite(least: float) -> None:
    raise ValueError(
        f"The kinship is indefinite: it has an eigenvalue of about {least:.2g} times its mean "
        "diagonal, and no covariance can be negative. Compute it from standardised genotypes or a "
        "pedigree. If small entries were set to 0, give it as sparse."
    )


def _largest(block: Any, first_row: int) -> tuple[float, int, int]:
    """The entry of greatest size, and its row and column."""
    if sparse.issparse(block):
        entries = sparse.coo_array(block)
        if not entries.nnz:
            return 0.0, 0, 0
        at = np.abs(entries.data).argmax()
        return abs(entries.data[at]), first_row + entries.row[at], entries.col[at]
    i, j = np.unravel_index(np.abs(block).argmax(), block.shape)
    return abs(block[i, j]), first_row + int(i), int(j)
