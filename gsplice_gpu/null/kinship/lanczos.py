"""Lanczos's method: from products with a symmetric A, what (τ A + I)⁻¹ does to one vector, at
every τ."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh_tridiagonal


class Lanczos:
    """An orthonormal basis of v, A v, A² v …, in which A is tridiagonal.

    Attributes
    ----------
    basis : its vectors. The last is the next to be multiplied.
    values : A's eigenvalues within the basis, rising.
    """

    def __init__(self, start: np.ndarray) -> None:
        self.length = float(np.linalg.norm(start))
        self.basis = [start / (self.length or 1)]
        self._diagonal, self._beside = list[float](), list[float]()
        self.values, self._vectors = np.zeros(1), np.ones((1, 1))

    def remainder(self, product: np.ndarray) -> np.ndarray:
        """What the basis leaves of A times its last vector. `extend` must follow."""
        self._diagonal.append(float(product @ self.basis[-1]))
        for vector in reversed(self.basis):
            product = product - (product @ vector) * vector
        return product

    def extend(self, remainder: np.ndarray) -> None:
        values, self._vectors = eigh_tridiagonal(self._diagonal, self._beside)
        self._beside.append(float(np.linalg.norm(remainder)))
        self.basis.append(remainder / (self._beside[-1] or 1))
        self.values = np.maximum(values, 0)

    def _coordinates(self, ratio: float) -> np.ndarray:
        return self._vectors @ (self._vectors[0] / (ratio * self.values + 1))

    def _combined(self, coordinates: np.ndarray) -> np.ndarray:
        return sum(map(np.multiply, coordinates, self.basis), 0 * self.basis[0])

    def solved(self, ratio: float) -> np.ndarray:
        """(τ A + I)⁻¹ v, as conjugate gradients would give it."""
        return self._combined(self.length * self._coordinates(ratio))

    def error(self, ratio: float) -> float:
        """The residual of `solved`, as a share of v. The means below err by about its square."""
        return ratio * self._beside[-1] * abs(self._coordinates(ratio)[-1])

    def mean_inverse(self, ratio: float) -> float:
        """vᵀ (τ A + I)⁻¹ v / vᵀ v."""
        return float(self._coordinates(ratio)[0])

    def mean_log(self, ratio: float) -> float:
        """The same for log(τ A + I). For a random v, it is the mean over A's eigenvalues."""
        return float(self._vectors[0] ** 2 @ np.log1p(ratio * self.values))

    def leading(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The best guesses at A's largest eigenvalues, and their eigenvectors as rows."""
        vectors = list(map(self._combined, self._vectors.T[::-1][:count]))
        return self.values[::-1][:count], np.array(vectors)
