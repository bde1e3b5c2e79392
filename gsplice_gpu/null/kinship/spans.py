"""Weighted least squares on the fixed effects, for several vectors at once."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ...backend import Array, Backend
from ...backend.convergence import stopped_short
from ...families.fits.fit import Fit

_ROUGH, _FINE, _STEPS = 1e-3, 1e-6, 200  # the last step, as a share of what is left
_TINY = 1e-300


class Span(Protocol):
    """`count` is the number of effects. Coefficients are on the host, and vectors on the device."""

    count: int
    backend: Backend

    def fit(
        self, vectors: Array, precisions: Array, rough: bool = False
    ) -> tuple[np.ndarray, Array]:
        """The coefficients and the fitted values of (R, n) vectors."""


class HeldSpan:
    """Of a few `rows`, (k, n), which are about orthonormal."""

    def __init__(self, rows: Array, backend: Backend) -> None:
        self._rows, self.backend, self.count = rows, backend, rows.shape[0]
        self._known: tuple[Array, np.ndarray] | None = None

    def fit(
        self, vectors: Array, precisions: Array, rough: bool = False
    ) -> tuple[np.ndarray, Array]:
        rows, backend = self._rows, self.backend
        if self._known is None or self._known[0] is not precisions:
            gram = backend.download(backend.inner(rows * precisions, rows))
            self._known = precisions, np.linalg.pinv(gram)
        coef = backend.download(backend.inner(vectors * precisions, rows)) @ self._known[1]
        return coef, backend.upload(coef) @ rows


class ModelSpan:
    """Of a least-squares fit's base and groups. Coefficients have a value per slot."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self.backend, self.count = fit, fit.backend, len(fit.slots)

    def fit(
        self, vectors: Array, precisions: Array, rough: bool = False
    ) -> tuple[np.ndarray, Array]:
        """By conjugate gradients, preconditioned by the fit's own blocks."""
        fit, backend, rows = self._fit, self.backend, self._fit.working.rows
        coef, step = np.zeros((2, vectors.shape[0], fit.working.size))
        left, before, coarse = vectors, np.inf, rough and fit.working.divided

        def squares(values: Array) -> np.ndarray:
            return backend.download(values**2 @ precisions)

        floor = _FINE**2 * squares(vectors)
        for _ in range(_STEPS if self.count else 0):
            gradient = fit.spread(rows.correlate(left * precisions, fit.slots, coarse))
            slope = np.sum((solved := fit.solved(gradient)) * gradient, axis=1) + _TINY
            step, before = solved + (slope / before)[:, None] * step, slope
            bend = squares(change := rows.combine(step, coarse))
            length = (slope * (bend > 0) / (bend + _TINY))[:, None]
            coef, left = coef + length * step, left - backend.upload(length) * change
            enough = (_ROUGH if rough else _FINE) ** 2 * (squares(left) + floor)
            if (length[:, 0] * slope <= enough).all():
                break
        else:
            if self.count:
                stopped_short("The mixed model's solve for its fixed effects")
        return coef, vectors - left
