"""The response as the solver sees it: standardised, and on the device."""

from __future__ import annotations

from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ...backend import Array
from ..columns.basis import Frame
from .wild_values import tamed

if TYPE_CHECKING:
    from .losses import Loss


class Response:
    """y, with ``original = base_coef @ frame.base + unit * y``.

    For least squares the intercept and covariates are projected out and the rest is scaled to
    mean square 1, so that nothing depends on the units or origin of the response.

    Attributes
    ----------
    given : y as it came.
    probe : (n,), y less its least-squares fit on the base. The first read of X is taken with it.
    explained : whether the base explains y to rounding.
    floor : the deviance of a perfect fit.
    outputs : the number of linear predictors. For a stacked loss, `probe` has a row for each.
    """

    outputs = 1
    #: A search stops Newton after a step that promised less than this fall in mean deviance.
    tolerance = 1e-8

    def __init__(self, y: np.ndarray, loss: Loss, frame: Frame) -> None:
        self.loss, self.frame, self._xp, self.given = loss, frame, frame.backend.xp, y
        weights, base = frame.weights, frame.base
        coef, left = np.zeros(len(base)), y.astype(np.float64)
        for _ in range(2):  # the second round removes what rounding left of a large mean
            step = base @ (weights * left)
            coef, left = coef + step, left - step @ base
        largest = float(np.abs(y[weights > 0]).max()) or 1.0
        spread = largest * float(np.sqrt(weights @ (left / largest) ** 2))
        self.explained = spread <= 1e-14 * largest
        self.base_coef, self.unit, self.probe = np.zeros(len(base)), 1.0, left
        if loss.quadratic:
            self.base_coef, self.unit = coef, 1.0 if self.explained else spread
            y = self.probe = np.zeros_like(left) if self.explained else left / spread
        self.y = frame.backend.upload(y)
        self.probe_variance = float(weights @ self.probe**2)
        self.floor = loss.perfect

    @cached_property
    def tamed(self) -> Response:
        """What robust selection starts from: this, unless it is a quantity with wild values."""
        y = tamed(self.given, self.frame.weights) if self.loss.quadratic else self.given
        return self if y is self.given else Response(y, self.loss, self.frame)

    def apart(self, vectors: Array) -> Array:
        """Stacked vectors, as (…, outputs, n)."""
        return self._xp.reshape(vectors, (*vectors.shape[:-1], self.outputs, -1))

    def on(self, frame: Frame) -> Response:
        """The same, for a frame that differs only in its backend."""
        response, y = copy(self), frame.backend.upload(self.frame.backend.download(self.y))
        response.frame, response._xp, response.y = frame, frame.backend.xp, y
        return response

    @cached_property
    def deviance_at_zero(self) -> float:
        backend = self.frame.backend
        return float(backend.download(self.deviance(backend.zeros(self.probe.size))))

    def deviance(self, eta: Array, weights: Array | None = None) -> Array:
        """The mean deviance of each linear predictor in `eta`, (n,) or (R, n)."""
        weights = self.frame.device_weights if weights is None else weights
        return self.loss.deviances(self._xp, self.y, eta) @ weights

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        """The weighted residuals, and the curvatures in a form that the methods below take."""
        residual, curvature = self.loss.derivatives(self._xp, self.y, eta)
        return residual * self.frame.device_weights, curvature * self.frame.device_weights

    def diagonal(self, curvature: Array) -> Array:
        """Each sample's weighted curvature, (n,); for several outputs, their mean."""
        return curvature

    def curved(self, curvature: Array, vectors: Array) -> Array:
        """Changes in η times the samples' curvatures."""
        return vectors * self.diagonal(curvature)

    def mean_curvature(self, curvature: Array) -> np.ndarray:
        """(outputs, outputs), on the host."""
        total = self.frame.backend.download(self._xp.sum(self.diagonal(curvature)))
        return float(total) * np.eye(self.outputs)

    def gram(
        self, rows: Any, new: np.ndarray, known: np.ndarray, curvature: Array
    ) -> tuple[Array, Array]:
        """The Hessian of the slots `new` with those `known`, and with themselves."""
        return rows.weighted_gram(new, known, self.diagonal(curvature))
