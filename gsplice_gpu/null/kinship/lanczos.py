"""Lanczos's method: from products with a symmetric A, what (τ A + I)⁻¹ does to one vector, at
every τ."""

from __future__ import annotations

import numpy as np

from ...backend import Array, Backend


class Lanczos:
    """An orthonormal basis of v, A v, A² v …, in which A is tridiagonal.

    Attributes
    ----------
    basis : its vectors, as rows on the device. The last is the next to be multiplied.
    values : A's eigenvalues within the basis, rising. Solves take any negative ones as 0.
    """

    def __init__(self, backend: Backend, start: Array) -> None:
        self._backend, self.length = backend, float(backend.download(start @ start)) ** 0.5
        self.basis = start[None, :] / (self.length or 1)
        self._diagonal, self._beside = list[float](), list[float]()
        self._images = list[Array]()
        self.values, self._vectors = np.zeros(1), np.ones((1, 1))

    def remainder(self, product: Array) -> Array:
        """What the basis leaves of A times its last vector. `extend` must follow."""
        self._along = self.basis @ product
        product = product - self._along @ self.basis
        return product - (self.basis @ product) @ self.basis  # and what rounding left

    def extend(self, remainder: Array, image: Array | None = None) -> None:
        """`image` is what some linear map makes of the last vector."""
        self._images.append(image)
        last, squares = self._backend.download_all(self._along[-1], remainder @ remainder)
        self._diagonal.append(float(last))
        self.values, self._vectors = np.linalg.eigh(
            np.diag(self._diagonal) + np.diag(self._beside, -1)
        )
        self._beside.append(float(squares) ** 0.5)
        self.basis = self._backend.joined(
            [self.basis, remainder[None, :] / (self._beside[-1] or 1)]
        )

    def _coordinates(self, ratio: float) -> np.ndarray:
        return self._vectors @ (self._vectors[0] / (ratio * np.maximum(self.values, 0) + 1))

    def _combined(self, coordinates: np.ndarray) -> Array:
        return self._backend.upload(coordinates) @ self.basis[: coordinates.shape[-1], :]

    def solved(self, ratio: float) -> Array:
        """(τ A + I)⁻¹ v, as conjugate gradients would give it."""
        return self._combined(self.length * self._coordinates(ratio))

    def image(self, ratio: float) -> Array:
        """What that map makes of `solved`."""
        coordinates = self._backend.upload(self.length * self._coordinates(ratio))
        return coordinates @ self._backend.xp.stack(self._images)

    def error(self, ratio: float) -> float:
        """The residual of `solved`, as a share of v. `form` errs by about its square."""
        return ratio * self._beside[-1] * abs(self._coordinates(ratio)[-1])

    def form(self, ratio: float) -> float:
        """vᵀ (τ A + I)⁻¹ v."""
        return self.length**2 * float(self._coordinates(ratio)[0])

    @property
    def shares(self) -> np.ndarray:
        """How much of v lies along each of `values`."""
        return self._vectors[0] ** 2

    def leading(self, count: int) -> tuple[np.ndarray, Array]:
        """The best guesses at A's largest eigenvalues, and their eigenvectors as rows."""
        return self.values[::-1][:count], self._combined(self._vectors.T[::-1][:count])
