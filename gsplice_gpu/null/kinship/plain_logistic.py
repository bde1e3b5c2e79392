"""Logistic regression on a few rows, with no polygenic effect, on the device."""

from __future__ import annotations

import numpy as np

from ...backend import HOST, Array, Backend
from ...families.logistic import deviances, residuals_and_curvatures
from ...families.newton import Point, Step, newton
from .polygenic import HARMLESS, LONGEST_STEP

_STEPS, _TOLERANCE = 30, 1e-4


class PlainLogistic:
    """Of y under `weights`, beside the `offset`. All three are (n,), and come from the host."""

    def __init__(
        self, backend: Backend, y: np.ndarray, weights: np.ndarray, offset: np.ndarray
    ) -> None:
        self._backend, self._settled = backend, _TOLERANCE * np.sqrt(np.count_nonzero(weights))
        self._y, self._weights = backend.upload(y), backend.upload(weights)
        self._start = self._evaluate(backend.upload(offset))

    def _evaluate(self, eta: Array) -> Point:
        deviance = self._weights @ deviances(self._backend.xp, self._y, eta)
        return Point(eta, None, float(self._backend.download(deviance)))

    def scores(self, rows: Array, eta: Array | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The gradient for `rows` at η, or else at the offset; and Newton's step."""
        backend, xp, eta = self._backend, self._backend.xp, self._start.x if eta is None else eta
        residual, curvature = residuals_and_curvatures(xp, self._y, eta)
        scaled = rows * xp.sqrt(self._weights * curvature)
        gradient, hessian = backend.download_all(
            rows @ (self._weights * residual), backend.inner(scaled, scaled)
        )
        return gradient, np.linalg.solve(HOST.plus_diagonal(hessian, 1e-9), gradient)

    def fit(self, rows: Array, harmless: float = HARMLESS) -> tuple[Array, float]:
        """The predictor with those rows, and the fall in deviance from the offset alone."""
        backend, xp, before = self._backend, self._backend.xp, np.inf

        def direction(point: Point) -> Step | None:
            nonlocal before
            if not rows.shape[0] or before - point.objective < self._settled:
                return None
            before, (gradient, coef) = point.objective, self.scores(rows, point.x)
            step = backend.upload(coef) @ rows
            longest = xp.max(xp.where(self._weights > 0, xp.abs(step), 0.0))
            step *= LONGEST_STEP / xp.where(longest > LONGEST_STEP, longest, LONGEST_STEP)
            return Step(step, gradient @ coef)

        given = "The logistic fit", self._start, self._evaluate, direction
        last = newton(*given, limit=_STEPS, harmless=harmless)
        return last.x, self._start.objective - last.objective
