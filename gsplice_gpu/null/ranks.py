"""The rank-based inverse-normal transform, on which the Beta distribution holds for any errors."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from ..backend import Array
from ..columns.basis import Frame, covariate_basis
from ..families.family import Family, Residuals
from ..families.newton import Point, Step, newton
from .model import NullModel
from .wild_values import tamed

#: The level of each of the two tests that residuals must pass to be taken as they are.
_NORMALITY_LEVEL = 0.05
_SPREAD_LEVEL, _SPREAD_STEPS, _SPREAD_RANGE = 1e-3, 12, np.log(30)
#: Residuals are ranked with this much noise added, as a share of their mean absolute deviation.
#: It breaks ties, and near ties too, which would otherwise be ordered by the fitted values.
_JITTER = 0.15
SEED = 0x9E3779B97F4A7C15  # not one that a user's simulated X would share
_HARMLESS_SPREAD = 0.1  # in the log standard deviation: about the estimate's own error
_FEWEST_SAMPLES = 8
_FAR_DEPARTURE, _FAR_OUTLIER = 0.03, 1.5


def blom_quantiles(n: int) -> np.ndarray:
    """The inverse-normal ranks of `n` ranks, with variance 1."""
    quantiles = special.ndtri((np.arange(n) + 5 / 8) / (n + 1 / 4))
    return quantiles / quantiles.std()


class Ranked(NamedTuple):
    """Scores; each one's slope in its own residual, 1 on average; and the added noise's sign."""

    scores: np.ndarray
    slopes: np.ndarray
    sign: float


class RankBased(NullModel):
    """The errors are independent. Times √weight, they share one distribution, which may be any."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._used = frame, np.flatnonzero(frame.weights)
        self._n = n = len(self._used)
        self._roots = np.sqrt(n * frame.weights[self._used])
        self._starts = WeakKeyDictionary[Family, Family | None]()

    @cached_property
    def _quantiles(self) -> np.ndarray:
        return blom_quantiles(self._n)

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
        size = size / size.mean()

        def evaluate(level: np.ndarray) -> Point:
            return Point(np.clip(level, -_SPREAD_RANGE, _SPREAD_RANGE), None)

        def direction(point: Point) -> Step:  # Fisher scoring for a gamma regression
            excess = np.minimum(size * np.exp(-point.x) - 1, 10)
            step = excess.mean() + (predictors @ excess / n) @ predictors
            return Step(step, float(np.std(evaluate(point.x + step).x - point.x)))

        start, name = evaluate(np.zeros(n)), "The model of the errors' variance"
        limits: dict[str, Any] = {"limit": _SPREAD_STEPS, "harmless": _HARMLESS_SPREAD}
        return np.exp(newton(name, start, evaluate, direction, **limits).x)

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

    def accepts(self, residual: np.ndarray) -> bool:
        """Whether they pass Shapiro and Francia's test, and none is too large for the sample."""
        departure, largest = self._departures(residual)
        # Royston's log-normal approximation to the distribution of 1 − W′.
        u = np.log(max(self._n, _FEWEST_SAMPLES))
        centre, scale = -1.2725 + 1.0521 * (np.log(u) - u), 1.0308 - 0.26758 * (np.log(u) + 2 / u)
        return bool(
            largest < 1 and departure < np.exp(centre - scale * special.ndtri(_NORMALITY_LEVEL))
        )

    def misleads(self, residual: np.ndarray) -> bool:
        """Whether they depart by more than a few large effects of genotypes would explain."""
        departure, largest = self._departures(residual)
        far = departure > _FAR_DEPARTURE or largest > _FAR_OUTLIER
        return bool(far) or self.spread(residual) is not None

    def start(self, family: Family) -> Family:
        """With any trait that has wild values rank-transformed."""
        if family not in self._starts:
            given = [trait.given for trait in family.traits]
            values = [tamed(y, self._frame.weights) for y in given]
            changed = any(new is not y for new, y in zip(values, given, strict=True))
            self._starts[family] = family.with_traits(values) if changed else None
        return self._starts[family] or family

    def score_residuals(self, family: Family, eta: Array, fitted: int) -> Residuals | None:
        return family.score_residuals(eta, fitted, self)

    @cached_property
    def _uniform(self) -> np.ndarray:
        return np.random.default_rng(SEED).random(self._n)

    def of_probabilities(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        uniform, scores = self._uniform, np.empty(self._n)
        order = np.argsort(draws := lower + uniform * (upper - lower))
        if not np.diff(draws[order]).all():  # ties, in a tail too far out for float64
            order = np.lexsort((uniform, draws))
        scores[order] = self._quantiles
        return scores

    def working(self, residual: np.ndarray, spread: np.ndarray | None) -> np.ndarray:
        """The scores, on the scale of a Newton step of rank regression.

        They are divided by their mean slope in the residuals, so that a shift of the residuals
        along some column shifts the scores by as much. The added noise is the same at every call.
        """
        return self.ranked(residual, spread).scores

    def ranked(self, residual: np.ndarray, spread: np.ndarray | None, sign: float = 0) -> Ranked:
        """As `working`. An iteration passes on the `sign` of its first step, or it may never
        settle."""
        spread = np.ones(self._n) if spread is None else spread
        centred = self._centred(residual) / spread
        deviation = np.abs(centred).mean()
        if not deviation:
            return Ranked(residual, np.ones(len(residual)), sign)
        # Tying the noise's sign to the data gives −y the mirror image of y's scores.
        sign = sign or np.sign(centred[np.argmax(np.abs(centred) > deviation / 7)])
        jitter = _JITTER * deviation * sign
        jittered = centred + jitter * self._noise
        order = np.argsort(jittered)
        ordered, step = jittered[order], abs(jitter) / spread[order]
        above, below = (np.interp(ordered + s, ordered, self._quantiles) for s in (step, -step))
        rises = above - below
        slope = rises.mean() / (2 * abs(jitter))
        # Ranks ignore the mean, which a model with no intercept has yet to explain.
        level = 0.0 if self._frame.intercept else self._frame.weights @ residual / centred.std()
        rows, scores, slopes = self._used[order], np.zeros(len(residual)), np.ones(len(residual))
        scores[rows] = (self._quantiles + level) / (slope * self._roots[order])
        slopes[rows] = rises / rises.mean()
        return Ranked(scores, slopes, sign)
