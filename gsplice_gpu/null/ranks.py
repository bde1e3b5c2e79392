"""The rank-based inverse-normal transform, on which the Beta distribution holds for any errors."""

from __future__ import annotations

from functools import cached_property
from math import log
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from ..backend import Array
from ..columns.basis import Frame, covariate_basis
from ..families.family import Family, Residuals
from ..families.newton import Point, Step, newton
from .draws import SEED, Draws
from .model import NullModel
from .wild_values import tamed

#: The level of each of the two tests that residuals must pass to be taken as they are.
_NORMALITY_LEVEL = 0.05
_SPREAD_LEVEL, _SPREAD_STEPS, _SPREAD_RANGE = 1e-3, 12, log(30)
#: Residuals are ranked with this much noise added, as a share of their mean absolute deviation.
#: It breaks ties, and near ties too, which would otherwise be ordered by the fitted values.
_JITTER = 0.15
_HARMLESS_SPREAD = 0.1  # in the log standard deviation: about the estimate's own error
_FEWEST_SAMPLES = 8
_TAIL, _CLIPS = 1.5, 3  # in standard deviations
_FAR_DEPARTURE, _FAR_OUTLIER = 0.03, 1.5


def blom_quantiles(n: int) -> np.ndarray:
    """The inverse-normal ranks of `n` ranks, with variance 1."""
    quantiles = special.ndtri((np.arange(n) + 5 / 8) / (n + 1 / 4))
    return quantiles / quantiles.std()


class Ranked(NamedTuple):
    """Scores; each one's slope in its own residual, 1 on average; and the added noise's sign."""

    scores: Array
    slopes: Array
    sign: float


class _Tables(NamedTuple):
    """On the device, for the samples in use.

    Attributes
    ----------
    roots : √weight, with a mean square of 1.
    predictors : what the spread may depend on, orthonormal: the covariates, and the log weights.
    """

    roots: Array
    quantiles: Array
    predictors: Array


class RankBased(NullModel):
    """The errors are independent. Times √weight, they share one distribution, which may be any."""

    def __init__(self, frame: Frame, draws: Draws) -> None:
        self._frame, self._draws, self._n = frame, draws, frame.n
        self._backend, self._xp = frame.backend, frame.backend.xp
        self._starts = WeakKeyDictionary[Family, Family | None]()

    @cached_property
    def _quantiles(self) -> np.ndarray:
        return blom_quantiles(self._n)

    @cached_property
    def _tables(self) -> _Tables:
        frame, n, upload = self._frame, self._n, self._backend.upload
        roots = np.sqrt(n * frame.weights[used := frame.weights > 0])
        if not np.ptp(roots) and frame.intercept:
            predictors = frame.in_use(frame.device_covariates)
        else:
            columns = np.column_stack([frame.covariates[:, used].T, np.log(roots)])
            predictors = upload(covariate_basis(columns, np.full(n, 1 / n), True).rows)
        return _Tables(upload(roots), upload(self._quantiles), predictors)

    @cached_property
    def _noise(self) -> Array:
        noise = np.random.default_rng(SEED).standard_normal(self._n)
        return self._backend.upload(self._draws.dealt(noise, self._frame.weights > 0))

    def _scaled(self, residual: Array) -> Array:
        return self._frame.in_use(self._backend.receive(residual)) * self._tables.roots

    def _centred(self, residual: Array) -> Array:
        values = self._scaled(residual)
        return values - self._backend.quantile(values, 0.5)

    def _numbers(self, *values: Array) -> list[float]:
        return list(map(float, self._backend.download_all(*values)))

    def spread(self, residual: Array) -> Array | None:
        """Each used row's relative spread, log-linear in the predictors; None if it seems equal."""
        backend, xp, predictors, n = self._backend, self._xp, self._tables.predictors, self._n
        if not predictors.shape[0]:
            return None
        size = xp.abs(self._centred(residual))
        size = xp.minimum(size, backend.quantile(size, 0.99))
        explained, variance = self._numbers(xp.sum((predictors @ size) ** 2) / n, xp.var(size))
        if explained <= variance * special.chdtri(predictors.shape[0], _SPREAD_LEVEL):
            return None  # by Glejser's test
        size = size / xp.mean(size)

        def evaluate(level: Array) -> Point:
            capped = xp.where(level < _SPREAD_RANGE, level, _SPREAD_RANGE)
            return Point(xp.where(capped > -_SPREAD_RANGE, capped, -_SPREAD_RANGE), None)

        def direction(point: Point) -> Step:  # Fisher scoring for a gamma regression
            excess = size * xp.exp(-point.x) - 1
            excess = xp.where(excess < 10, excess, 10.0)
            step = xp.mean(excess) + (predictors @ excess / n) @ predictors
            return Step(step, self._numbers(xp.std(evaluate(point.x + step).x - point.x))[0])

        start, name = evaluate(backend.zeros(n)), "The model of the errors' variance"
        limits: dict[str, Any] = {"limit": _SPREAD_STEPS, "harmless": _HARMLESS_SPREAD}
        return xp.exp(newton(name, start, evaluate, direction, **limits).x)

    def _departures(self, residual: Array) -> tuple[float, float]:
        """Shapiro and Francia's 1 − W′; and the largest |z|, over the largest to be expected."""
        n, ordered = self._n, self._xp.sort(self._scaled(residual))
        ordered -= self._xp.mean(ordered)
        squares, along, least, most = self._numbers(
            ordered @ ordered, ordered @ self._tables.quantiles, ordered[0], ordered[-1]
        )
        if n < _FEWEST_SAMPLES or not (deviation := np.sqrt(squares / n)):
            return 0.0, 0.0
        expected = -deviation * special.ndtri(_NORMALITY_LEVEL / (2 * n))
        return 1 - (along / (n * deviation)) ** 2, max(-least, most) / expected

    def accepts(self, residual: Array) -> bool:
        """Whether they pass Shapiro and Francia's test, and none is too large for the sample."""
        departure, largest = self._departures(residual)
        # Royston's log-normal approximation to the distribution of 1 − W′.
        u = np.log(max(self._n, _FEWEST_SAMPLES))
        centre, scale = -1.2725 + 1.0521 * (np.log(u) - u), 1.0308 - 0.26758 * (np.log(u) + 2 / u)
        return bool(
            largest < 1 and departure < np.exp(centre - scale * special.ndtri(_NORMALITY_LEVEL))
        )

    def misleads(self, residual: Array) -> bool:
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
        return self._draws.dealt(
            np.random.default_rng(SEED).random(self._n), self._frame.weights > 0
        )

    def of_probabilities(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        uniform, scores = self._uniform, np.empty(self._n)
        order = np.argsort(draws := lower + uniform * (upper - lower))
        if not np.diff(draws[order]).all():  # ties, in a tail too far out for float64
            order = np.lexsort((uniform, draws))
        scores[order] = self._quantiles
        return scores

    def working(self, residual: Array, spread: Array | None) -> Array:
        """The scores, on the scale of a Newton step of rank regression.

        They are divided by their mean slope in the residuals, so that a shift of the residuals
        along some column shifts the scores by as much. The added noise is the same at every call.
        """
        return self._backend.beside(residual, self.ranked(residual, spread).scores)

    def ranked(self, residual: Array, spread: Array | None, sign: float = 0) -> Ranked:
        """As `working`, on the device. An iteration passes on the `sign` of its first step, or it
        may never settle."""
        backend, xp, frame = self._backend, self._xp, self._frame
        (roots, quantiles, _), noise, residual = (
            self._tables,
            self._noise,
            backend.receive(residual),
        )
        centred = self._centred(residual) if spread is None else self._centred(residual) / spread
        sizes = xp.abs(centred)
        mean = xp.mean(sizes)
        # Tying the noise's sign to the data gives −y the mirror image of y's scores.
        first = xp.take(
            centred, xp.argmin(xp.where(sizes > mean / 7, noise**2, 99.0), keepdims=True)
        )
        deviation, leading = self._numbers(mean, first[0])
        if not deviation:
            return Ranked(residual, xp.ones_like(residual), sign)
        sign, width = sign or float(np.sign(leading)), _JITTER * deviation
        jittered = centred + width * sign * noise
        order = xp.argsort(jittered)
        ordered = xp.take(jittered, order)
        step = width if spread is None else width / xp.take(spread, order)
        above, below = (
            backend.interpolated(ordered + s, ordered, quantiles) for s in (step, -step)
        )
        rise = xp.mean(rises := above - below)
        # Ranks ignore the mean, which a model with no intercept has yet to explain.
        level = 0.0 if frame.intercept else frame.device_weights @ residual / xp.std(centred)
        both = backend.unsorted(xp.stack([quantiles + level, rises / rise]), order)
        scores = both[0, :] / (rise / (2 * width) * roots)
        return Ranked(frame.for_all(scores, 0.0), frame.for_all(both[1, :], 1.0), sign)


class Winsorised(RankBased):
    """For what a linear polygenic effect leaves. Ranks of that would show a part of the effect
    again, so only its tails are moved, to where a normal sample's would be."""

    def spread(self, residual: Array) -> Array | None:
        return None

    def working(self, residual: Array, spread: Array | None) -> Array:
        xp, (roots, quantiles, _), values = self._xp, self._tables, self._scaled(residual)
        order = xp.argsort(values)
        kept = ordered = xp.take(values, order)
        for _ in range(_CLIPS):  # the tails have widened the normal that they are held to
            limits = xp.mean(kept) + xp.std(kept) * quantiles
            beyond = (xp.abs(quantiles) > _TAIL) & ((ordered - limits) * quantiles > 0)
            kept = xp.where(beyond, limits, ordered)
        values = self._backend.unsorted(kept[None, :], order)[0, :] / roots
        return self._backend.beside(residual, self._frame.for_all(values, 0.0))
