"""Losses. A new family is a subclass of `Loss`; the splicing loop does not change."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from ...backend import Array


class Loss(ABC):
    """A likelihood in the linear predictor η. *Deviance* always means its weighted mean, 2 L."""

    name: str
    #: The deviance is (y − η)², so fits need only the working set's Gram matrix.
    quadratic = False
    #: y is 0 or 1, so folds and half-samples are stratified.
    has_classes = False
    #: A fit is perfect once its deviance is below this share of the null model's.
    perfect = 1e-7
    #: A factor on every statistic, for residuals that misstate the variance of scores.
    scale = 1.0

    @abstractmethod
    def deviances(self, xp: Any, y: Array, eta: Array) -> Array:
        """Each sample's deviance."""

    @abstractmethod
    def derivatives(self, xp: Any, y: Array, eta: Array) -> tuple[Array, Array]:
        """Each sample's residual −½ ∂deviance/∂η, and curvature ½ ∂²deviance/∂η²."""

    def misfit(self, deviance: float, n: int) -> float:
        """−2 log likelihood, up to a constant: the scale on which criteria charge."""
        return n * deviance

    def break_even(self, deviance: float, charges: np.ndarray, n: int) -> np.ndarray:
        """The fall in deviance that lowers the misfit by each of `charges`."""
        return charges / n

    def noise_quantile(
        self, ranks: np.ndarray, dof: np.ndarray, level: float, y: np.ndarray
    ) -> np.ndarray:
        """The fall in misfit that a noise group exceeds with probability `level`.

        `dof` is the number of residual degrees of freedom before the group enters, and `y`
        holds the training responses.
        """
        return special.chdtri(ranks, level)


class Gaussian(Loss):
    """Least squares, with the error variance unknown."""

    name = "gaussian"
    quadratic = True
    perfect = 1e-13

    def __init__(self, scale: float = 1.0) -> None:
        self.scale = scale

    def deviances(self, xp: Any, y: Array, eta: Array) -> Array:
        return (y - eta) ** 2

    def derivatives(self, xp: Any, y: Array, eta: Array) -> tuple[Array, Array]:
        return y - eta, xp.ones_like(y)

    def misfit(self, deviance: float, n: int) -> float:
        return self.scale * n * float(np.log(deviance))

    def break_even(self, deviance: float, charges: np.ndarray, n: int) -> np.ndarray:
        return -deviance * np.expm1(-charges / (self.scale * n))

    def noise_quantile(
        self, ranks: np.ndarray, dof: np.ndarray, level: float, y: np.ndarray
    ) -> np.ndarray:
        # The share of the RSS that a noise group leaves is Beta((dof − rank) / 2, rank / 2).
        return -len(y) * np.log(special.betaincinv((dof - ranks) / 2, ranks / 2, level))


class Logistic(Loss):
    """Binary logistic regression, for y in {0, 1}."""

    name = "binomial"
    has_classes = True

    def deviances(self, xp: Any, y: Array, eta: Array) -> Array:
        wrong = (1 - 2 * y) * eta
        size = xp.abs(wrong)
        return wrong + size + 2 * xp.log1p(xp.exp(-size))

    def derivatives(self, xp: Any, y: Array, eta: Array) -> tuple[Array, Array]:
        # Working with the smaller of the two probabilities keeps its digits near separation.
        odds = xp.exp(-xp.abs(eta))
        smaller = odds / (1 + odds)
        return xp.where(eta > 0, (y - 1) + smaller, y - smaller), smaller / (1 + odds)

    def noise_quantile(
        self, ranks: np.ndarray, dof: np.ndarray, level: float, y: np.ndarray
    ) -> np.ndarray:
        # Noise earns more than χ² once it takes a sizeable share s of the null deviance. In
        # simulation the excess follows −log(1 − s) / s.
        cases = y.mean()
        null = 2 * len(y) * (special.entr(cases) + special.entr(1 - cases))
        quantile = super().noise_quantile(ranks, dof, level, y)
        share = np.minimum(quantile / null, 0.99)
        return -quantile * np.log1p(-share) / share
