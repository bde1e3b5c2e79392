"""Square roots of inverse Hessians. The device makes them, several at once; the host keeps them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...backend import HOST, Array, Backend
from ...columns.stacked import kron

#: Added to the diagonal of every system, so that groups which share directions need no special
#: case. Deviances are evaluated without it, and the final coefficients are refined free of it.
JITTER = 1e-10
_DIRECT_INVERSE = 64


def inverse_roots(backend: Backend, matrices: Sequence[np.ndarray]) -> list[np.ndarray]:
    """`inverse_root` for one batch of semi-definite matrices."""
    if not any(map(len, matrices)):
        return list(matrices)
    system = backend.plus_diagonal(backend.upload(_padded(matrices)), JITTER)
    roots = backend.download(lower_inverse(backend, backend.xp.linalg.cholesky(system)))
    if len(matrices) == 1:
        return [roots]
    return [root[: len(own), : len(own)].copy() for root, own in zip(roots, matrices, strict=True)]


def _padded(matrices: Sequence[np.ndarray]) -> np.ndarray:
    """A stack. A single matrix stays as it is: a GPU's batched solvers suit only small ones."""
    if len(matrices) == 1:
        return matrices[0]
    stack = np.tile(np.eye(max(map(len, matrices))), (len(matrices), 1, 1))
    for padded, matrix in zip(stack, matrices, strict=True):
        padded[: len(matrix), : len(matrix)] = matrix
    return stack


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Lower-triangular W with ``W.T @ W`` the inverse of semi-definite ``matrix + JITTER``."""
    return inverse_roots(HOST, [matrix])[0]


def bordered_root(known: np.ndarray, across: np.ndarray, within: np.ndarray) -> np.ndarray:
    """`inverse_root` once the rows ``[across, within]`` join a matrix whose root is `known`."""
    old, size = len(known), len(known) + len(within)
    overlap, result = HOST.product(across, known.T), np.zeros((size, size))
    result[:old, :old] = known
    result[old:, old:] = last = inverse_root(within - HOST.inner(overlap, overlap))
    result[old:, :old] = HOST.product(-(last @ overlap), known)
    return result


def lower_inverse(backend: Backend, lower: Array) -> Array:
    """The inverses of lower triangles, by halves: the Array API has no triangular solve."""
    size, half = lower.shape[-1], lower.shape[-1] // 2
    if size <= _DIRECT_INVERSE:
        return backend.xp.linalg.inv(lower)
    result, head, tail = backend.zeros(*lower.shape), slice(half), slice(half, size)
    result[..., head, head] = first = lower_inverse(backend, lower[..., head, head])
    result[..., tail, tail] = second = lower_inverse(backend, lower[..., tail, tail])
    result[..., tail, head] = backend.product(
        second, backend.product(-lower[..., tail, head], first)
    )
    return result


class Root:
    """Lower-triangular W, with WᵀW a model's inverse Hessian, as something to multiply by."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix

    def columns(self, places: np.ndarray) -> np.ndarray:
        """Those at the places of some whole groups."""
        return self.matrix.take(places, axis=1)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """``W @ vector``, for a vector or a matrix."""
        return self.matrix @ vector if vector.ndim == 1 else HOST.product(self.matrix, vector)

    def after(self, rows: np.ndarray) -> np.ndarray:
        """``rows @ W``."""
        return HOST.product(rows, self.matrix)

    def variances(self) -> np.ndarray:
        """The diagonal of the inverse Hessian."""
        return HOST.column_squares(self.matrix)


class StackedRoot(Root):
    """The same for `matrix` times the identity of q outputs, which would be q² times its size."""

    def __init__(self, matrix: np.ndarray, q: int) -> None:
        super().__init__(matrix)
        self._q = q

    def columns(self, places: np.ndarray) -> np.ndarray:
        return kron(super().columns(places[:: self._q] // self._q), self._q)

    def times(self, vector: np.ndarray) -> np.ndarray:
        width = self._q * (vector.shape[1] if vector.ndim == 2 else 1)
        return super().times(vector.reshape(self.matrix.shape[1], width)).reshape(vector.shape)

    def after(self, rows: np.ndarray) -> np.ndarray:
        count, q, (height, width) = len(rows), self._q, self.matrix.shape
        apart = rows.reshape(count, height, q).mT.reshape(count * q, height)
        return super().after(apart).reshape(count, q, width).mT.reshape(count, q * width)

    def variances(self) -> np.ndarray:
        return np.repeat(super().variances(), self._q)
