"""Poisson regression, with tests that hold for overdispersed counts."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ...backend import Array
from ..columns.basis import Frame
from .extended import Evidence, Extended
from .losses import Loss, beta_quantile
from .normal_scores import SEED, blom_quantiles
from .response import Response

_LARGEST_ETA = 200.0
_LEVEL = 0.05  # of each of the two tests that counts must pass to be taken as Poisson
_ROWS_FOR_SHAPE = 3000
_LOG_SHAPES = np.arange(-5.0, 11.0)  # of a negative binomial; the last is all but Poisson


class Poisson(Loss):
    """y has the count and the offset.

    The misfit is that of a quasi-likelihood whose dispersion, the mean deviance, is at least 1.
    """

    name = "poisson"
    lenient_ratio = True
    clear_wald = np.inf
    unbounded = "mark samples whose counts are all 0"

    def response(self, y: np.ndarray, frame: Frame) -> Response:
        return Counts(y, self, frame)

    def misfit(self, deviance: float, n: int) -> float:
        return n * (deviance if deviance < 1 else 1 + float(np.log(deviance)))

    def break_even(self, deviance: float, charges: np.ndarray, n: int) -> np.ndarray:
        left = (self.misfit(deviance, n) - charges) / n
        return deviance - np.where(left < 1, left, np.exp(left - 1))

    def noise_quantile(
        self, ranks: np.ndarray, dof: np.ndarray, level: float, y: np.ndarray
    ) -> np.ndarray:
        return beta_quantile(ranks, dof, level, len(y))


class Counts(Extended):
    def __init__(self, y: np.ndarray, loss: Loss, frame: Frame) -> None:
        (counts, offset), weights, upload = y.T, frame.weights, frame.backend.upload
        level = 0.0
        if frame.intercept:  # Newton's method then starts at the mean
            total = max(float(weights @ counts), np.finfo(float).eps)
            level = np.log(total) - special.logsumexp(offset, b=weights)
        super().__init__(counts - np.exp(np.minimum(offset + level, _LARGEST_ETA)), loss, frame)
        self.given, self._used = y, np.flatnonzero(weights)
        self.base_coef[: int(frame.intercept)] = level
        self.y, self._offset = upload(counts.copy()), upload(offset + level)
        self._log_y = upload(np.log(np.where(counts > 0, counts, 1)))

    def _log_mean(self, eta: Array) -> Array:
        total = eta + self._offset
        return self._xp.where(total < _LARGEST_ETA, total, _LARGEST_ETA)

    def deviance(self, eta: Array, weights: Array | None = None) -> Array:
        xp, gap = self._xp, self._log_mean(eta) - self._log_y
        # This form keeps its digits where large counts are fitted closely.
        each = xp.where(self.y > 0, self.y * (xp.expm1(gap) - gap), xp.exp(gap))
        return 2 * (each @ (self.frame.device_weights if weights is None else weights))

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        mean, weights = self._xp.exp(self._log_mean(eta)), self.frame.device_weights
        return (self.y - mean) * weights, mean * weights

    def _on_host(self, eta: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The counts, means and weights of the rows in use."""
        log_mean = self.frame.backend.download(self._log_mean(eta))[self._used]
        mean = np.exp(np.maximum(log_mean, -_LARGEST_ETA))
        return self.given[self._used, 0], mean, self.frame.weights[self._used]

    def dispersion(self, eta: Array) -> float:
        y, mean, weights = self._on_host(eta)
        observed = len(y) * float(np.sum((weights * (y - mean)) ** 2) / (weights @ mean))
        return max(observed, super().dispersion(eta))

    @cached_property
    def _draws(self) -> tuple[np.ndarray, np.ndarray]:
        n = len(self._used)
        return np.random.default_rng(SEED).random(n), blom_quantiles(n)

    def evidence(self, eta: Array, fitted: int, robust: bool = True) -> Evidence | None:
        """Unless the counts look Poisson: the normal scores of their quantile residuals."""
        y, mean, weights = self._on_host(eta)
        if not robust or _look_poisson(y, mean):
            return super().evidence(eta, fitted, robust)
        (uniform, quantiles), n, shape = self._draws, len(y), _shape(y, mean)
        chance = shape / (shape + mean)
        upper = special.betainc(shape, y + 1, chance)
        lower = special.betainc(shape, np.maximum(y, 1e-300), chance) * (y > 0)
        scores, curvature = np.empty(n), weights * mean
        scores[np.lexsort((uniform, lower + uniform * (upper - lower)))] = quantiles
        variance = max(curvature @ scores**2 / curvature.sum(), 1) * n / max(n - fitted, 1)
        residual = np.zeros(len(self.given))
        residual[self._used] = scores * np.sqrt(curvature / (n * variance))
        return Evidence(self.frame.backend.upload(residual), True)


def _look_poisson(y: np.ndarray, mean: np.ndarray) -> bool:
    """Whether they pass Dean and Lawless's test of overdispersion, and none is too large."""
    excess = np.sum((y - mean) ** 2 - y) / np.sqrt(2 * np.sum(mean**2))
    if excess > -special.ndtri(_LEVEL):
        return False
    high = y > mean + 3 * np.sqrt(mean)
    return bool((special.gammainc(y[high], mean[high]) > _LEVEL / len(y)).all())


def _shape(y: np.ndarray, mean: np.ndarray) -> float:
    """The negative binomial's shape that is likeliest at these means, within a quarter."""
    step = -(-len(y) // _ROWS_FOR_SHAPE)
    y, mean = y[::step], mean[::step]

    def likeliest(logs: np.ndarray) -> Any:
        shape = np.exp(logs)[:, None]
        each = special.gammaln(y + shape) - special.gammaln(shape) - y * np.log(shape + mean)
        return logs[np.argmax((each - shape * np.log1p(mean / shape)).sum(axis=1))]

    return float(np.exp(likeliest(likeliest(_LOG_SHAPES) + np.array([-0.4, 0, 0.4]))))
