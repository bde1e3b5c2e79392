"""Square roots of inverse Hessians."""

from __future__ import annotations

import numpy as np

from ...backend import Array, Backend
from ...columns.stacked import kron

#: Added to the diagonal of every system, so that groups which share directions need no special
#: case. Deviances are evaluated without it, and the final coefficients are refined free of it.
JITTER = 1e-10
_DIRECT_INVERSE = 64


def inverse_root(backend: Backend, matrix: Array) -> Array:
    """Lower-triangular W with ``W.T @ W`` the inverse of semi-definite ``matrix + JITTER``."""
    if matrix.shape[0] == 0:
        return matrix
    return lower_inverse(backend, backend.xp.linalg.cholesky(backend.plus_diagonal(matrix, JITTER)))


def bordered_root(backend: Backend, known: Array, across: Array, within: Array) -> Array:
    """`inverse_root` once the rows ``[across, within]`` join a matrix whose root is `known`."""
    old, size = known.shape[0], known.shape[0] + within.shape[0]
    overlap, result = backend.product(across, known.T), backend.zeros(size, size)
    result[:old, :old] = known
    result[old:, old:] = last = inverse_root(backend, within - backend.inner(overlap, overlap))
    result[old:, :old] = backend.product(-(last @ overlap), known)
    return result


def lower_inverse(backend: Backend, lower: Array) -> Array:
    """The inverse of a lower triangle, by halves: the Array API has no triangular solve."""
    size, half = lower.shape[0], lower.shape[0] // 2
    if size <= _DIRECT_INVERSE:
        return backend.xp.linalg.inv(lower)
    result = backend.zeros(size, size)
    result[:half, :half] = first = lower_inverse(backend, lower[:half, :half])
    result[half:, half:] = second = lower_inverse(backend, lower[half:, half:])
    result[half:, :half] = backend.product(second, backend.product(-lower[half:, :half], first))
    return result


class Root:
    """Lower-triangular W, with WᵀW a model's inverse Hessian, as something to multiply by."""

    def __init__(self, backend: Backend, matrix: Array) -> None:
        self._backend, self.matrix = backend, matrix

    def columns(self, places: np.ndarray) -> Array:
        """Those at the places of some whole groups."""
        return self._backend.take(self.matrix, places, axis=1)

    def times(self, vector: Array) -> Array:
        """``W @ vector``, for a vector or a matrix."""
        return (
            self.matrix @ vector if vector.ndim == 1 else self._backend.product(self.matrix, vector)
        )

    def after(self, rows: Array) -> Array:
        """``rows @ W``."""
        return self._backend.product(rows, self.matrix)

    def variances(self) -> np.ndarray:
        """The diagonal of the inverse Hessian, on the host."""
        return self._backend.download(self._backend.column_squares(self.matrix))


class StackedRoot(Root):
    """The same for `matrix` times the identity of q outputs, which would be q² times its size."""

    def __init__(self, backend: Backend, matrix: Array, q: int) -> None:
        super().__init__(backend, matrix)
        self._xp, self._q = backend.xp, q

    def columns(self, places: np.ndarray) -> Array:
        return kron(self._backend, super().columns(places[:: self._q] // self._q), self._q)

    def times(self, vector: Array) -> Array:
        width = self._q * (vector.shape[1] if vector.ndim == 2 else 1)
        by_slot = self._xp.reshape(vector, (self.matrix.shape[1], width))
        return self._xp.reshape(super().times(by_slot), vector.shape)

    def after(self, rows: Array) -> Array:
        xp, count, q, (height, width) = self._xp, rows.shape[0], self._q, self.matrix.shape
        apart = xp.reshape(xp.reshape(rows, (count, height, q)).mT, (count * q, -1))
        each = xp.reshape(super().after(apart), (count, q, width))
        return xp.reshape(each.mT, (count, q * width))

    def variances(self) -> np.ndarray:
        return np.repeat(super().variances(), self._q)
