"""The errors' covariance V = τ K + D⁻¹, by way of the eigenvectors of D^½ K D^½.

D holds the rows' precisions. Rows with none are left out, and read as 0 in every result.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...backend import Array, Backend
from .matrix import Kinship

#: Missing calls leave an estimated kinship slightly indefinite. Setting small entries to 0 leaves
#: it more so, and then only the negative eigenvalues' share of the total is held against it.
_LEAST_EIGENVALUE, _MOST_NEGATIVE_SHARE = -0.1, 0.2


class Spectrum:
    """Coordinates along the eigenvectors take the places of the rows of their family.

    Attributes
    ----------
    values : (n,), the eigenvalues, with negative ones raised to 0; on the host.
    """

    def __init__(self, kinship: Kinship, precisions: np.ndarray, backend: Backend) -> None:
        self.kinship, self.precisions, self.backend = kinship, precisions, backend
        self.used, roots = precisions > 0, np.sqrt(precisions)
        self.roots, values, order = backend.upload(roots), np.zeros(len(roots)), []
        self._batches: list[tuple[Array, Array]] = []
        for rows, blocks in kinship.families(self.used, backend):
            blocks *= roots[rows][:, :, None]
            blocks *= roots[rows][:, None, :]
            parts = [
                backend.eigh(backend.upload(blocks[span]))
                for span in backend.stack_spans(len(rows), blocks[0].size)
            ]
            found, vectors = (
                field[0] if len(parts) == 1 else backend.xp.concat(list(field), axis=0)
                for field in zip(*parts, strict=True)
            )
            values[rows] = backend.download(found)
            self._batches.append((backend.upload(rows.ravel()), vectors))
            order.append(rows.ravel())
        self._refuse_indefinite(values)
        self.values, unused = np.maximum(values, 0), np.flatnonzero(~self.used)
        self._places = backend.upload(np.argsort(np.concatenate([*order, unused])))

    def _refuse_indefinite(self, values: np.ndarray) -> None:
        least, share = (
            values.min() / self.precisions.max(),
            -values.clip(max=0).sum() / values.sum(),
        )
        if share > _MOST_NEGATIVE_SHARE if self.kinship.is_sparse else least < _LEAST_EIGENVALUE:
            raise ValueError(
                f"The kinship is indefinite: it has an eigenvalue of {least:.3g} times its mean "
                "diagonal, and no covariance can be negative. Compute it from standardised "
                "genotypes or a pedigree. If small entries were set to 0, give it as sparse."
            )

    @cached_property
    def _single(self) -> list[tuple[Array, Array]]:
        xp = self.backend.xp
        return [(rows, xp.astype(bases, xp.float32)) for rows, bases in self._batches]

    def _apply(self, vectors: Array, back: bool) -> Array:
        """The work is in the precision of `vectors`."""
        xp, count, parts = self.backend.xp, vectors.shape[0], []
        for rows, bases in self._single if vectors.dtype == xp.float32 else self._batches:
            if bases.shape[1] == vectors.shape[1]:  # one family, of all the rows
                return self.backend.product(vectors, bases[0, ...].T if back else bases[0, ...])
            (families, size, _), part = bases.shape, xp.take(vectors, rows, axis=1)
            bases = bases.mT if back else bases
            if families == 1:
                part = self.backend.product(part, bases[0, ...])
            elif size > 1:
                part = xp.permute_dims(xp.reshape(part, (count, families, size)), (1, 0, 2))
                part = xp.permute_dims(part @ bases, (1, 0, 2))
                part = xp.reshape(part, (count, families * size))
            parts.append(part)
        parts.append(xp.astype(self.backend.zeros(count, int((~self.used).sum())), vectors.dtype))
        return xp.take(xp.concat(parts, axis=1), self._places, axis=1)

    def rotate(self, vectors: Array, rough: bool = False) -> Array:
        """``vectors @ D^½ U``, for (R, n) vectors; if `rough`, in float32."""
        xp, vectors = self.backend.xp, vectors * self.roots
        return self._apply(xp.astype(vectors, xp.float32) if rough else vectors, back=False)

    def back(self, coordinates: Array) -> Array:
        """``coordinates @ Uᵀ``."""
        return self._apply(coordinates, back=True)

    def diagonal(self, values: Array) -> np.ndarray:
        """That of ``U diag(values) Uᵀ``, on the host."""
        backend, xp, diagonal = self.backend, self.backend.xp, np.zeros(len(self.used))
        for rows, bases in self._batches:
            own = xp.reshape(xp.take(values, rows), (*bases.shape[:2], 1))
            diagonal[backend.download(rows)] = backend.download((bases * bases) @ own).ravel()
        return diagonal


class Covariance:
    """V for one `ratio` τ, of the polygenic effect's variance to the errors'. Vectors are (R,
    n)."""

    def __init__(self, spectrum: Spectrum, ratio: float) -> None:
        self.spectrum, self.ratio, self.backend = spectrum, ratio, spectrum.backend
        self.shrinkage = self.backend.upload(1 / np.sqrt(ratio * spectrum.values + 1))

    def whiten(self, vectors: Array) -> Array:
        """Independent coordinates of equal variance, for vectors of covariance V."""
        return self.spectrum.rotate(vectors) * self.shrinkage

    def adjoint(self, coordinates: Array) -> Array:
        """The vectors whose product with any x is that of `coordinates` with ``whiten(x)``."""
        return self.spectrum.back(coordinates * self.shrinkage) * self.spectrum.roots

    def unwhiten(self, coordinates: Array) -> Array:
        xp, roots = self.backend.xp, self.spectrum.roots
        return self.spectrum.back(coordinates / self.shrinkage) / xp.where(roots > 0, roots, 1.0)

    def solve(self, vectors: Array) -> Array:
        """``vectors @ V⁻¹``."""
        return self.adjoint(self.whiten(vectors))

    def error_shares(self) -> np.ndarray:
        """The share of each sample's own error that the polygenic BLUP does not take."""
        return self.spectrum.diagonal(self.shrinkage**2)

    def solve_on_host(self, vector: np.ndarray) -> np.ndarray:
        """The same for one (n,) vector."""
        return self.backend.download(self.solve(self.backend.upload(vector[None, :])))[0]
