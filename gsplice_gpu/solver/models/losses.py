"""Losses. A new family is a subclass of `Loss`; the splicing loop does not change."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from ...backend import Array
from ..columns.basis import Frame
from .response import Response


class Loss:
    """A likelihood in the linear predictor η. *Deviance* always means its weighted mean, 2 L.

    A family writes `deviances` and `derivatives`, or else gives a `response` of its own kind.
    """

    name: str
    #: The deviance is (y − η)², so fits need only the working set's Gram matrix.
    quadratic = False
    #: There are several linear predictors.
    stacked = False
    #: A fit is perfect once its deviance is below this share of the null model's.
    perfect = 1e-7
    #: A factor on every statistic, for residuals that misstate the variance of scores.
    scale = 1.0
    #: Noise often passes the likelihood ratio, so every way into a model needs the score test too.
    lenient_ratio = False
    #: A Wald statistic this many times its charge leaves no doubt about the other two tests.
    clear_wald = 1.5
    #: What columns do when the likelihood has no maximum.
    unbounded = "separate the classes, wholly or in part"

    def response(self, y: np.ndarray, frame: Frame) -> Response:
        return Response(y, self, frame)

    def deviances(self, xp: Any, y: Array, eta: Array) -> Array:
        """Each sample's deviance."""
        raise NotImplementedError

    def derivatives(self, xp: Any, y: Array, eta: Array) -> tuple[Array, Array]:
        """Each sample's residual −½ ∂deviance/∂η, and curvature ½ ∂²deviance/∂η²."""
        raise NotImplementedError

    def strata(self, y: np.ndarray) -> np.ndarray | None:
        """Numbers by which folds and half-samples are stratified."""
        return None

    def needed(self, strata: np.ndarray) -> np.ndarray:
        """Those of `strata` that no training set may lack."""
        return np.unique(strata)

    def room(self, dof: int) -> int:
        """The largest rank that cannot fit noise perfectly, with `dof` degrees of freedom."""
        return dof - 1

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


def beta_quantile(ranks: np.ndarray, dof: np.ndarray, level: float, n: int) -> np.ndarray:
    """The share of the RSS that a noise group leaves is Beta((dof − rank) / 2, rank / 2)."""
    return -n * np.log(special.betaincinv((dof - ranks) / 2, ranks / 2, level))


def near_separation(quantile: np.ndarray, null: float) -> np.ndarray:
    """Noise earns more than a χ² `quantile` that is a sizeable share s of the `null` deviance.

    In simulation the excess follows −log(1 − s) / s.
    """
    share = np.minimum(quantile / max(null, np.finfo(float).eps), 0.99)
    return -quantile * np.log1p(-share) / share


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
        return beta_quantile(ranks, dof, level, len(y))


class Logistic(Loss):
    """Binary logistic regression, for y in {0, 1}."""

    name = "binomial"

    def strata(self, y: np.ndarray) -> np.ndarray | None:
        return y.astype(int)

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
        cases = y.mean()
        null = 2 * len(y) * (special.entr(cases) + special.entr(1 - cases))
        return near_separation(super().noise_quantile(ranks, dof, level, y), null)
