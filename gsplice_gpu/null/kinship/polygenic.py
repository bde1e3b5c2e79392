"""Fit fixed effects and a polygenic effect together.

A quantitative trait takes one REML fit. Cases and controls take penalised quasi-likelihood: REML
fits of a working response, until its weights settle.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...backend import Backend
from ...families.logistic import residuals_and_curvatures
from ...families.newton import Point, Step, newton
from .covariance import Covariance, Spectrum
from .effects import Effects, is_rounding
from .matrix import Kinship

F = TypeVar("F")
_LIABILITY = np.pi**2 / 3  # the variance of the logistic distribution
_ROUNDS, _STEPS = 14, 8
_SETTLED, _SETTLED_RATIO = 1e-3, 2e-3  # a fall in deviance, and a change in τ / (1 + τ)
_LEAST_CURVATURE = 1e-6
LONGEST_STEP = 4.0  # in any sample's log odds
HARMLESS = 1.0  # a change in the predictor, as a χ², over the n samples


class PolygenicFit(NamedTuple):
    """A fitted mixed model. Vectors are (n,), on the host.

    Attributes
    ----------
    response : what `covariance` is of: y, or for cases and controls the working response.
    coef, fixed : the fixed effects' coefficients and fitted values.
    known_scale : whether `covariance` has no further factor, as for cases and controls.
    """

    covariance: Covariance
    response: np.ndarray
    coef: np.ndarray
    fixed: np.ndarray
    known_scale: bool

    def residual(self) -> np.ndarray:
        left = self.response - self.fixed
        return left * (not is_rounding(left, self.response, self.covariance.spectrum.used))

    def loadings(self) -> np.ndarray:
        """The polygenic BLUP is K times these."""
        return self.covariance.ratio * self.covariance.solve_on_host(self.residual())

    def predictor(self) -> np.ndarray:
        """Fixed effects and polygenic effect together, also for the rows that were left out."""
        spectrum, solved = self.covariance.spectrum, self.covariance.solve_on_host(self.residual())
        eta, others = self.fixed.copy(), np.flatnonzero(~spectrum.used)
        eta[others] += self.covariance.ratio * spectrum.kinship.times(solved, others)
        used = spectrum.used
        eta[used] = self.response[used] - solved[used] / spectrum.precisions[used]
        return eta


def share(ratio: float, known_scale: bool) -> float:
    """The polygenic effect's share of the variance; for cases and controls, of the liability's."""
    return ratio / (ratio + (_LIABILITY if known_scale else 1))


def fit_linear(
    spectrum: Spectrum,
    effects: Effects,
    y: np.ndarray,
    known_scale: bool,
    ratio: float | None = None,
) -> PolygenicFit:
    """At `ratio`, or else by REML."""
    ratio = effects.ratio(spectrum, y, known_scale) if ratio is None else ratio
    covariance = Covariance(spectrum, ratio)
    return PolygenicFit(covariance, y, *effects.solve(covariance, y), known_scale)


def working_response(y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The response and the precisions of the linear model that agrees with the logistic at η."""
    residual, curvature = residuals_and_curvatures(np, y, eta)
    curvature = np.maximum(curvature, _LEAST_CURVATURE)
    return eta + residual / curvature, curvature


class SteadyRatio:
    """The variance ratio over the rounds of quasi-likelihood.

    With very few cases it can fall to 0 and leap back for ever. It is then held low.
    """

    def __init__(self) -> None:
        self._ratios: list[float] = []
        self._held: float | None = None

    def fitted(self, fit_at: Callable[[float | None], F], ratio_of: Callable[[F], float]) -> F:
        fit, ratios = fit_at(self._held), self._ratios
        if ratios and 2 * ratios[-1] < ratios[0] and ratio_of(fit) > 2 * ratios[-1] + 1:
            self._held = ratios[-1]
            fit = fit_at(self._held)
        ratios.append(ratio_of(fit))
        return fit


def fit_logistic(
    kinship: Kinship,
    backend: Backend,
    effects: Effects,
    y: np.ndarray,
    weights: np.ndarray,
    start: np.ndarray,
) -> PolygenicFit:
    """From the linear predictor `start`."""
    before, steady = np.inf, SteadyRatio()

    def evaluate(eta: np.ndarray) -> Point:
        response, curvature = working_response(y, eta)
        spectrum = Spectrum(kinship, weights * curvature, backend)
        fit_at = partial(fit_linear, spectrum, effects, response, True)
        return Point(eta, (steady.fitted(fit_at, lambda fit: fit.covariance.ratio), curvature))

    def direction(point: Point) -> Step | None:
        nonlocal before
        fit, curvature = point.found
        now, moved = share(fit.covariance.ratio, False), fit.predictor() - point.x
        change = float((weights * curvature) @ moved**2)
        if abs(now - before) < _SETTLED_RATIO and change < _SETTLED * np.sqrt(len(y)):
            return None
        before, eta = now, _at_these_weights(fit, effects, y, weights, curvature, point.x)
        return Step(eta - point.x, change)

    name = "The logistic mixed model"
    last = newton(name, evaluate(start), evaluate, direction, limit=_ROUNDS, harmless=HARMLESS)
    return last.found[0]


def _at_these_weights(
    fit: PolygenicFit,
    effects: Effects,
    y: np.ndarray,
    weights: np.ndarray,
    curvature: np.ndarray,
    start: np.ndarray,
) -> np.ndarray:
    """Further steps for the same τ and Hessian, which need no new decomposition."""
    covariance, last = fit.covariance, np.inf

    def direction(point: Point) -> Step | None:
        nonlocal last
        own = fit
        if point.x is not start:
            response = point.x + residuals_and_curvatures(np, y, point.x)[0] / curvature
            own = PolygenicFit(covariance, response, *effects.solve(covariance, response), True)
        step = own.predictor() - point.x
        if (size := float((weights * curvature) @ step**2)) > last / 2:
            return None  # this Hessian no longer serves
        last = size
        return Step(np.clip(step, -LONGEST_STEP, LONGEST_STEP), size)

    # The next round goes on from wherever this stops.
    limits: dict[str, Any] = {"limit": _STEPS, "tolerance": _SETTLED, "harmless": np.inf}
    return newton("", Point(start, None), lambda eta: Point(eta, None), direction, **limits).x
