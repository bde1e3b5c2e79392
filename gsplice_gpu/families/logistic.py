"""Binary logistic regression, for y in {0, 1}."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy import special

from ..backend import Array
from ..columns.basis import Frame
from .family import Family
from .fits.likelihood import LikelihoodFitter
from .quantiles import near_separation

_CERTAIN = 6.0  # log odds, of which at least half are beyond the null model's
_DOUBT = 0.1  # as if each ten such samples had one more that the effects do not move


def deviances(xp: Any, y: Array, eta: Array) -> Array:
    """Each sample's deviance."""
    wrong = (1 - 2 * y) * eta
    size = xp.abs(wrong)
    return wrong + size + 2 * xp.log1p(xp.exp(-size))


def residuals_and_curvatures(xp: Any, y: Array, eta: Array) -> tuple[Array, Array]:
    # Working with the smaller of the two probabilities keeps its digits near separation.
    odds = xp.exp(-xp.abs(eta))
    smaller = odds / (1 + odds)
    return xp.where(eta > 0, (y - 1) + smaller, y - smaller), smaller / (1 + odds)


class Logistic(Family):
    name, title, fitter = "binomial", "logistic", LikelihoodFitter
    mixed = probe_scores = separable = True
    latent_variance, latent_scale, ratio = np.pi**2 / 3, "the log odds", "odds"

    def __init__(self, y: np.ndarray, frame: Frame) -> None:
        super().__init__(y, frame)
        self._start_from(y)
        self.y, self._cases = frame.backend.upload(y), y[frame.weights > 0].mean()

    @staticmethod
    def mean(eta: np.ndarray) -> np.ndarray:
        return special.expit(eta)

    def deviance(self, eta: Array, weights: Array | None = None) -> Array:
        return deviances(self._xp, self.y, eta) @ self._weights(weights)

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        residual, curvature = residuals_and_curvatures(self._xp, self.y, eta)
        return residual * self.frame.device_weights, curvature * self.frame.device_weights

    def above_tangent(self, eta: Array) -> Callable[[Array], Array]:
        xp, given = self._xp, ((1 + self._xp.tanh(eta / 2)) / 2, self.frame.device_weights)
        chances, weights = (xp.astype(own, xp.float32) for own in given)
        return lambda steps: (xp.log(1 + chances * (xp.exp(steps) - 1)) - chances * steps) @ weights

    def noise_quantile(self, ranks: np.ndarray, dof: np.ndarray, level: np.ndarray) -> np.ndarray:
        null = 2 * self.n * (special.entr(self._cases) + special.entr(1 - self._cases))
        return near_separation(special.chdtri(ranks, level), null)

    def dispersion(self, eta: Array) -> float:
        return 1.0  # the error rate is promised for equal weights only

    def unseparated(self, fixed: np.ndarray, null: np.ndarray) -> Self | None:
        """The samples that are all but certain keep a share of the null model's doubt."""
        certain = (
            (abs(fixed) > _CERTAIN) & (abs(fixed - null) > _CERTAIN / 2) & (self.frame.weights > 0)
        )
        y = self.given + certain * _DOUBT * (special.expit(null) - self.given)
        return type(self)(y, self.frame) if certain.any() else None

    @staticmethod
    def strata(y: np.ndarray) -> np.ndarray | None:
        return y.astype(int)
