"""A kinship matrix: checked, scaled, and cut into the families that it keeps apart."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...backend import HOST, Backend, spans
from ...data.wording import for_user, option

#: For each pair of samples: the kinship, its scaled copy, LAPACK's copy and work, the eigenvectors.
BYTES_PER_PAIR = 48
_ASYMMETRY = 1e-4  # of the diagonal: text files are rounded
_MOST_CORRELATION = 1.25  # an estimate for twins, from different missing calls, can pass 1
_ROWS_AT_ONCE = 512


def require_dense(backend: Backend, n: int) -> None:
    """Refuse a dense kinship of `n` samples if it could not be decomposed."""
    backend.require(
        BYTES_PER_PAIR * n**2,
        f"a dense kinship of {n:,} samples",
        f"From 5,000 samples, {option('mixed', True)} needs no kinship. Or give a sparse kinship "
        f"of close relatives{for_user('', ', such as a .grm.sp file, to --grm')}.",
        on_gpu=BYTES_PER_PAIR * n**2,
    )


class Families(NamedTuple):
    """B sets of b samples, related to no other: `rows` is (B, b), and `blocks` is (B, b, b)."""

    rows: np.ndarray
    blocks: np.ndarray


class Kinship:
    """K, on the host. It is scaled so that the rows `used` have a variance of 1 on average.

    `matrix` is a finite (n, n) NumPy array or SciPy sparse matrix, and is not changed.
    """

    def __init__(self, matrix: Any, used: np.ndarray, *, check: bool = True) -> None:
        self.is_sparse = sparse.issparse(matrix)
        self._matrix = sparse.csr_array(matrix, dtype=np.float64) if self.is_sparse else matrix
        self._known: tuple[np.ndarray, list[Families]] | None = None
        diagonal, shares = self._matrix.diagonal().astype(np.float64), used / used.sum()
        if check:
            self._check(diagonal, used)
        variance = float(diagonal @ shares - shares @ (self._matrix @ shares))
        if not variance > 1e-9 * diagonal[used].mean():
            raise ValueError("The kinship relates every sample alike, so it explains no variance.")
        self._scale = 1 / variance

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

    def times(self, vectors: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """``vectors @ K[:, rows]``, for (n,) or (R, n) vectors."""
        return (self._matrix[rows, :] @ vectors.T).T * self._scale

    def families(self, used: np.ndarray, backend: Backend) -> list[Families]:
        """The rows `used`, by family size. A dense kinship is one family."""
        rows = np.flatnonzero(used)
        if not self.is_sparse:
            require_dense(backend, len(rows))
            block = self._matrix[np.ix_(rows, rows)].astype(np.float64, copy=False)
            block *= self._scale
            return [Families(rows[None], block[None])]
        if self._known is None or not np.array_equal(self._known[0], used):
            self._known = used, _split(self._matrix[rows, :][:, rows] * self._scale, rows, backend)
        return [Families(own, blocks.copy()) for own, blocks in self._known[1]]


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


def _split(matrix: Any, rows: np.ndarray, backend: Backend) -> list[Families]:
    matrix.eliminate_zeros()
    family = sparse.csgraph.connected_components(matrix, directed=False)[1]
    counts, entries = np.bincount(family), matrix.tocoo()
    for place in dict.fromkeys([HOST, backend]):
        place.require(
            need := BYTES_PER_PAIR * float(np.square(counts, dtype=float).sum()),
            f"this sparse kinship, which links {counts.max():,} samples in one family,",
            "Drop its smaller entries, as with GCTA's --make-bK-sparse 0.1.",
            on_gpu=need,
        )
    sizes, found, position = counts[family], [], np.empty(len(rows), int)
    order = np.argsort(family, kind="stable")
    for size in np.unique(sizes).tolist():
        members = order[sizes[order] == size]
        position[members], own = np.arange(len(members)), sizes[entries.row] == size
        blocks = np.zeros((len(members), size))
        blocks[position[entries.row[own]], position[entries.col[own]] % size] = entries.data[own]
        found.append(Families(rows[members].reshape(-1, size), blocks.reshape(-1, size, size)))
    return found
