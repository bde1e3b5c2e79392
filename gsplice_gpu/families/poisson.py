"""Poisson regression, with tests that hold for overdispersed counts."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy import special

from ..backend import Array
from ..columns.basis import Frame
from ..data import slips
from ..data.arguments import refuse_negative
from .family import Family, Ranks, Residuals
from .fits.likelihood import LikelihoodFitter
from .quantiles import beta_quantile

_LARGEST_ETA, _LARGEST_OFFSETS = 200.0, 100.0
_LEVEL = 0.05  # of each of the two tests that counts must pass to be taken as Poisson
_ROWS_FOR_SHAPE = 3000
_SUMMED = 20  # up to this count, adding up the chances is quicker than the incomplete beta function
_LOG_SHAPES = np.arange(-5.0, 11.0)  # of a negative binomial; the last is all but Poisson


def checked_counts(y: np.ndarray, offset: np.ndarray, used: np.ndarray, name: str) -> np.ndarray:
    """y as `Poisson` takes it. `used` marks the rows that count. Others may be NaN."""
    refuse_negative(y, name, "counts")
    if not y[used].any():
        raise ValueError(f"{name} is 0 for every sample, so there is nothing to explain.")
    if np.ptp(offset[used]) > _LARGEST_OFFSETS:
        raise ValueError(
            f"The offset runs from {offset[used].min():g} to {offset[used].max():g}. It is on the "
            "log scale: give the logarithm of the exposure."
        )
    if (y[used] % 1).any():
        warnings.warn(
            f"{name} has values that are not whole, and the criterion takes them as counts. "
            "For rates, give the counts, with the logarithm of the exposure as the offset.",
            UserWarning,
            stacklevel=6,
        )
    slips.refuse_unlogged_offset(y[used], offset[used])
    return np.column_stack([y, offset])


class Poisson(Family):
    """y has the count and the offset.

    The likelihood is a quasi-likelihood whose dispersion, the mean deviance, is at least 1.
    """

    name, title, fitter = "poisson", "Poisson", LikelihoodFitter
    lenient_ratio = mixed = True
    latent_scale, ratio = "the log rate", "rate"
    clear_wald = np.inf

    def __init__(self, y: np.ndarray, frame: Frame) -> None:
        super().__init__(y, frame)
        (counts, offset), weights, upload = y.T, frame.weights, frame.backend.upload
        level = 0.0
        if frame.intercept:  # Newton's method then starts at the mean
            total = max(float(weights @ counts), np.finfo(float).eps)
            level = np.log(total) - special.logsumexp(offset, b=weights)
        self._start_from(counts - np.exp(np.minimum(offset + level, _LARGEST_ETA)))
        self._used = np.flatnonzero(weights)
        self.base_coef[: int(frame.intercept)] = level
        self.y, self._offset = upload(counts.copy()), upload(offset + level)
        self._log_y = upload(np.log(np.where(counts > 0, counts, 1)))

    @staticmethod
    def mean(eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def _log_mean(self, eta: Array) -> Array:
        total = eta + self._offset
        return self._xp.where(total < _LARGEST_ETA, total, _LARGEST_ETA)

    def deviance(self, eta: Array, weights: Array | None = None) -> Array:
        xp, gap = self._xp, self._log_mean(eta) - self._log_y
        # This form keeps its digits where large counts are fitted closely.
        each = xp.where(self.y > 0, self.y * (xp.expm1(gap) - gap), xp.exp(gap))
        return 2 * (each @ self._weights(weights))

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        mean, weights = self._xp.exp(self._log_mean(eta)), self.frame.device_weights
        return (self.y - mean) * weights, mean * weights

    def neg2_log_likelihood(self, deviance: float) -> float:
        return self.n * (deviance if deviance < 1 else 1 + float(np.log(deviance)))

    def break_even(self, deviance: float, penalties: np.ndarray) -> np.ndarray:
        left = (self.neg2_log_likelihood(deviance) - penalties) / self.n
        return deviance - np.where(left < 1, left, np.exp(left - 1))

    def noise_quantile(self, ranks: np.ndarray, dof: np.ndarray, level: np.ndarray) -> np.ndarray:
        return beta_quantile(ranks, dof, level, self.n)

    def _on_host(self, eta: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The counts, means and weights of the rows in use."""
        log_mean = self.frame.backend.download(self._log_mean(eta))[self._used]
        mean = np.exp(np.maximum(log_mean, -_LARGEST_ETA))
        return self.given[self._used, 0], mean, self.frame.weights[self._used]

    def dispersion(self, eta: Array) -> float:
        y, mean, weights = self._on_host(eta)
        observed = len(y) * float(np.sum((weights * (y - mean)) ** 2) / (weights @ mean))
        return max(observed, super().dispersion(eta))

    def score_residuals(self, eta: Array, fitted: int, ranks: Ranks | None) -> Residuals | None:
        """Unless the counts look Poisson: transformed quantile residuals of a negative binomial."""
        y, mean, weights = self._on_host(eta)
        if ranks is None or _look_poisson(y, mean):
            return super().score_residuals(eta, fitted, ranks)
        n, shape = self.n, _shape(y, mean)
        lower, upper = _probabilities(y, mean, shape)
        scores, curvature = ranks.of_probabilities(lower, upper), weights * mean
        variance = max(curvature @ scores**2 / curvature.sum(), 1) * n / max(n - fitted, 1)
        residual = np.zeros(len(self.given))
        residual[self._used] = scores * np.sqrt(curvature / (n * variance))
        return Residuals(self.frame.backend.upload(residual), True)


def _probabilities(y: np.ndarray, mean: np.ndarray, shape: float) -> tuple[np.ndarray, np.ndarray]:
    """A negative binomial's chances of less than each count, and of no more."""
    odds, lower, summed = mean / (shape + mean), np.zeros(len(y)), (y <= _SUMMED) & (y % 1 == 0)
    mass = np.exp(-shape * np.log1p(mean / shape))
    own, count = np.flatnonzero(summed), 0
    while len(own := own[y[own] > count]):
        lower[own] += mass[own]
        mass[own] *= odds[own] * ((shape + count) / (count + 1))
        count += 1
    upper, rest = np.minimum(lower + mass, 1), np.flatnonzero(~summed)
    chance = shape / (shape + mean[rest])
    lower[rest], upper[rest] = (special.betainc(shape, y[rest] + more, chance) for more in (0, 1))
    return lower, upper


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
