"""Weighted least squares on the fixed effects, for several vectors at once."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ...backend import HOST
from ...families.fits.fit import Fit
from ...families.newton import stopped_short

_ROUGH, _FINE, _STEPS = 1e-3, 1e-6, 200  # the last step, as a share of what is left
_TINY = 1e-300


class Span(Protocol):
    """`count` is the number of effects. Arrays are on the host."""

    count: int

    def fit(
        self, vectors: np.ndarray, precisions: np.ndarray, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the fitted values of (R, n) vectors."""


class HeldSpan:
    """Of a few `rows`, (k, n), which are about orthonormal."""

    def __init__(self, rows: np.ndarray) -> None:
        self._rows, self.count = rows, len(rows)
        self._known: tuple[np.ndarray, np.ndarray] | None = None

    def fit(
        self, vectors: np.ndarray, precisions: np.ndarray, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = self._rows
        if self._known is None or self._known[0] is not precisions:
            self._known = precisions, np.linalg.pinv(HOST.inner(rows * precisions, rows))
        coef = HOST.inner(vectors * precisions, rows) @ self._known[1]
        return coef, coef @ rows


class ModelSpan:
    """Of a least-squares fit's base and groups. Coefficients have a value per slot."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self.count = fit, len(fit.slots)

    def fit(
        self, vectors: np.ndarray, precisions: np.ndarray, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """By conjugate gradients, preconditioned by the fit's own blocks."""
        fit, backend, rows = self._fit, self._fit.backend, self._fit.working.rows
        coef, step = np.zeros((2, len(vectors), fit.working.size))
        left, before, coarse = vectors.copy(), np.inf, rough and fit.working.divided
        floor = _FINE**2 * (vectors**2 @ precisions)
        for _ in range(_STEPS if self.count else 0):
            products = rows.correlate(backend.upload(left * precisions), fit.slots, coarse)
            solved = fit.solved(gradient := fit.spread(backend.download(products)))
            slope = np.sum(solved * gradient, axis=1) + _TINY
            step, before = solved + (slope / before)[:, None] * step, slope
            change = backend.download(rows.combine(step, coarse))
            bend = change**2 @ precisions
            length = (slope * (bend > 0) / (bend + _TINY))[:, None]
            coef, left = coef + length * step, left - length * change
            enough = (_ROUGH if rough else _FINE) ** 2 * (left**2 @ precisions + floor)
            if (length[:, 0] * slope <= enough).all():
                break
        else:
            if self.count:
                stopped_short("The mixed model's solve for its fixed effects")
        return coef, vectors - left
