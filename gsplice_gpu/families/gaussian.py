"""Least squares, with the error variance unknown."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np

from ..backend import Array
from ..columns.basis import Frame
from .family import Family
from .fits.least_squares import LeastSquaresFitter
from .quantiles import beta_quantile


class Gaussian(Family):
    """The base is projected out of y, and the rest is scaled to mean square 1.

    Nothing then depends on the units or origin of the trait.
    """

    name, title, fitter = "gaussian", "linear", LeastSquaresFitter
    quadratic = mixed = probe_scores = True
    logarithmic = True
    floor = 1e-13

    def __init__(self, y: np.ndarray, frame: Frame) -> None:
        super().__init__(y, frame)
        ((self.base_coef, left, spread),) = self._start_from(y)
        self.unit = spread or 1.0
        self.y = self.device_probe = left / spread if spread else self._xp.zeros_like(left)

    @staticmethod
    def mean(eta: np.ndarray) -> np.ndarray:
        return eta

    def deviance(self, eta: Array, weights: Array | None = None) -> Array:
        return (self.y - eta) ** 2 @ self._weights(weights)

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        return (self.y - eta) * self.frame.device_weights, self.frame.device_weights

    def neg2_log_likelihood(self, deviance: float) -> float:
        return self.n * float(np.log(deviance))

    def break_even(self, deviance: float, penalties: np.ndarray) -> np.ndarray:
        return -deviance * np.expm1(-penalties / self.n)

    def noise_quantile(self, ranks: np.ndarray, dof: np.ndarray, level: np.ndarray) -> np.ndarray:
        return beta_quantile(ranks, dof, level, self.n)

    def dispersion(self, eta: Array) -> float:
        return 1.0  # weights are precisions

    @property
    def traits(self) -> Sequence[Family]:
        return (self,)

    def with_traits(self, values: Sequence[Array]) -> Self:
        return type(self)(values[0], self.frame)
