"""Normal scores of residuals, on which the Beta law holds whatever the law of the errors."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..columns.basis import Frame, covariate_basis

#: The level of each of the two tests that residuals must pass to be taken as they are.
_NORMALITY_LEVEL = 0.05
_SPREAD_LEVEL, _SPREAD_STEPS, _SPREAD_RANGE = 1e-3, 12, np.log(30)
#: Residuals are ranked with this much noise added, as a share of their mean absolute deviation.
#: It breaks ties, and near ties too, which would otherwise be ordered by the fitted values.
_BLUR = 0.15
SEED = 0x9E3779B97F4A7C15  # not one that a user's simulated X would share
_FEWEST_SAMPLES = 8
_FAR_MISFIT, _FAR_OUTLIER = 0.03, 1.5


def blom_quantiles(n: int) -> np.ndarray:
    """The normal scores of `n` ranks, with variance 1."""
    quantiles = special.ndtri((np.arange(n) + 5 / 8) / (n + 1 / 4))
    return quantiles / quantiles.std()


class Ranked(NamedTuple):
    """Scores; each one's slope in its own residual, 1 on average; and the added noise's sign."""

    scores: np.ndarray
    slopes: np.ndarray
    sign: float


class NormalScores:
    """Works on the host, on the rows of positive weight. Errors times √weight share one law."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._used = frame, np.flatnonzero(frame.weights)
        self._n = n = len(self._used)
        self._roots = np.sqrt(n * frame.weights[self._used])
        self._quantiles = blom_quantiles(n)

    @cached_property
    def _noise(self) -> np.ndarray:
        return np.random.default_rng(SEED).standard_normal(self._n)

    @cached_property
    def _predictors(self) -> np.ndarray:
        """What the spread may depend on, orthonormal: the covariates, and the log weights."""
        frame, n = self._frame, self._n
        if not np.ptp(self._roots) and frame.intercept:
            return frame.covariates if n == len(frame.weights) else frame.covariates[:, self._used]
        columns = np.column_stack([frame.covariates[:, self._used].T, np.log(self._roots)])
        return covariate_basis(columns, np.full(n, 1 / n), True).rows

    def _centred(self, residual: np.ndarray) -> np.ndarray:
        values = residual[self._used] * self._roots
        return values - np.median(values)

    def spread(self, residual: np.ndarray) -> np.ndarray | None:
        """Each used row's relative spread, log-linear in the predictors; None if it seems equal."""
        predictors, n = self._predictors, self._n
        if not len(predictors):
            return None
        size = np.abs(self._centred(residual))
        size = np.minimum(size, np.quantile(size, 0.99))
        explained = np.sum((predictors @ size) ** 2) / n  # Glejser's test
        if explained <= size.var() * special.chdtri(len(predictors), _SPREAD_LEVEL):
            return None
        size, level = size / size.mean(), np.zeros(n)
        for _ in range(_SPREAD_STEPS):  # Fisher scoring for a gamma regression
            excess = np.minimum(size * np.exp(-level) - 1, 10)
            level += excess.mean() + (predictors @ excess / n) @ predictors
            np.clip(level, -_SPREAD_RANGE, _SPREAD_RANGE, out=level)
        return np.exp(level)

    def _departures(self, residual: np.ndarray) -> tuple[float, float]:
        """Shapiro and Francia's 1 − W′; and the largest |z|, over the largest to be expected."""
        n, ordered = self._n, np.sort(residual[self._used] * self._roots)
        ordered -= ordered.mean()
        deviation = np.sqrt(ordered @ ordered / n)
        if n < _FEWEST_SAMPLES or not deviation:
            return 0.0, 0.0
        expected = -deviation * special.ndtri(_NORMALITY_LEVEL / (2 * n))
        correlation = ordered @ self._quantiles / (n * deviation)
        return 1 - correlation**2, max(-ordered[0], ordered[-1]) / expected

    def look_normal(self, residual: np.ndarray) -> bool:
        """Whether they pass Shapiro and Francia's test, and none is too large for the sample."""
        misfit, largest = self._departures(residual)
        # Royston's log-normal approximation to the law of 1 − W′.
        u = np.log(max(self._n, _FEWEST_SAMPLES))
        centre, scale = -1.2725 + 1.0521 * (np.log(u) - u), 1.0308 - 0.26758 * (np.log(u) + 2 / u)
        return bool(
            largest < 1 and misfit < np.exp(centre - scale * special.ndtri(_NORMALITY_LEVEL))
        )

    def far_from_normal(self, residual: np.ndarray) -> bool:
        """Whether they depart by more than a few large effects of genotypes would explain."""
        misfit, largest = self._departures(residual)
        return bool(misfit > _FAR_MISFIT or largest > _FAR_OUTLIER)

    def of(self, residual: np.ndarray, spread: np.ndarray | None) -> np.ndarray:
        """The scores, on the scale of a Newton step of rank regression.

        They are divided by their mean slope in the residuals, so that a shift of the residuals
        along some column shifts the scores by as much. The added noise is the same at every call.
        """
        return self.ranked(residual, spread).scores

    def ranked(self, residual: np.ndarray, spread: np.ndarray | None, sign: float = 0) -> Ranked:
        """As `of`. An iteration passes on the `sign` of its first step, or it may never settle."""
        spread = np.ones(self._n) if spread is None else spread
        centred = self._centred(residual) / spread
        deviation = np.abs(centred).mean()
        if not deviation:
            return Ranked(residual, np.ones(len(residual)), sign)
        # Tying the noise's sign to the data gives −y the mirror image of y's scores.
        sign = sign or np.sign(centred[np.argmax(np.abs(centred) > deviation / 7)])
        blur = _BLUR * deviation * sign
        blurred = centred + blur * self._noise
        order = np.argsort(blurred)
        ordered, step = blurred[order], abs(blur) / spread[order]
        above, below = (np.interp(ordered + s, ordered, self._quantiles) for s in (step, -step))
        rises = above - below
        slope = rises.mean() / (2 * abs(blur))
        # Ranks ignore the mean, which a model with no intercept has yet to explain.
        level = 0.0 if self._frame.intercept else self._frame.weights @ residual / centred.std()
        rows, scores, slopes = self._used[order], np.zeros(len(residual)), np.ones(len(residual))
        scores[rows] = (self._quantiles + level) / (slope * self._roots[order])
        slopes[rows] = rises / rises.mean()
        return Ranked(scores, slopes, sign)
