"""Fit fixed effects and a polygenic background together.

A quantitative trait takes one REML fit. Cases and controls take penalised quasi-likelihood: REML
fits of a working response, until its weights settle.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...backend import Backend
from ..models.losses import Logistic
from .covariance import Covariance, Spectrum
from .effects import Effects, is_rounding
from .kinship import Kinship

_LIABILITY = np.pi**2 / 3  # the variance of the logistic law
_ROUNDS, _STEPS = 15, 8
_SETTLED, _SETTLED_RATIO = 1e-3, 2e-3  # a fall in deviance, and a change in τ / (1 + τ)
_LEAST_CURVATURE, _CERTAIN = 1e-6, 12.0


class Background(NamedTuple):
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

    @property
    def heritability(self) -> float:
        return share(self.covariance.ratio, self.known_scale)

    @property
    def separated(self) -> bool:
        """Whether the fixed effects alone make some case or control all but certain."""
        used = self.covariance.spectrum.used
        return self.known_scale and bool(np.abs(self.fixed[used]).max() > _CERTAIN)

    def residual(self) -> np.ndarray:
        left = self.response - self.fixed
        return left * (not is_rounding(left, self.response, self.covariance.spectrum.used))

    def loadings(self) -> np.ndarray:
        """The background's best linear predictor is K times these."""
        return self.covariance.ratio * self.covariance.solve_on_host(self.residual())

    def predictor(self) -> np.ndarray:
        """Fixed effects and background together, also for the rows that were left out."""
        spectrum, solved = self.covariance.spectrum, self.covariance.solve_on_host(self.residual())
        eta, others = self.fixed.copy(), np.flatnonzero(~spectrum.used)
        eta[others] += self.covariance.ratio * spectrum.kinship.times(solved, others)
        used = spectrum.used
        eta[used] = self.response[used] - solved[used] / spectrum.precisions[used]
        return eta


def share(ratio: float, known_scale: bool) -> float:
    """The background's share of the variance; for cases and controls, of the liability's."""
    return ratio / (ratio + (_LIABILITY if known_scale else 1))


def fit_linear(
    spectrum: Spectrum, effects: Effects, y: np.ndarray, known_scale: bool
) -> Background:
    covariance = Covariance(spectrum, effects.ratio(spectrum, y, known_scale))
    return Background(covariance, y, *effects.solve(covariance, y), known_scale)


def working_response(y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The response and the precisions of the linear model that agrees with the logistic at η."""
    residual, curvature = Logistic().derivatives(np, y, eta)
    curvature = np.maximum(curvature, _LEAST_CURVATURE)
    return eta + residual / curvature, curvature


def fit_logistic(
    kinship: Kinship,
    backend: Backend,
    effects: Effects,
    y: np.ndarray,
    weights: np.ndarray,
    start: np.ndarray,
) -> Background:
    """From the linear predictor `start`."""
    eta, before = start, np.inf
    for _ in range(_ROUNDS):
        response, curvature = working_response(y, eta)
        fit = fit_linear(Spectrum(kinship, weights * curvature, backend), effects, response, True)
        now, moved = share(fit.covariance.ratio, False), fit.predictor() - eta
        change = float((weights * curvature) @ moved**2)
        if abs(now - before) < _SETTLED_RATIO and change < _SETTLED * np.sqrt(len(y)):
            break
        eta, before = _at_these_weights(fit, effects, y, weights, curvature, eta), now
    return fit


def _at_these_weights(
    fit: Background,
    effects: Effects,
    y: np.ndarray,
    weights: np.ndarray,
    curvature: np.ndarray,
    eta: np.ndarray,
) -> np.ndarray:
    """Further steps for the same τ and Hessian, which need no new decomposition."""
    loss, last = Logistic(), np.inf
    for _ in range(_STEPS):
        step = fit.predictor() - eta
        size = float((weights * curvature) @ step**2)
        if size > last / 2:  # this Hessian no longer serves
            break
        eta, last = eta + np.clip(step, -4, 4), size
        if size < _SETTLED:
            break
        response = eta + loss.derivatives(np, y, eta)[0] / curvature
        fit = Background(fit.covariance, response, *effects.solve(fit.covariance, response), True)
    return eta
