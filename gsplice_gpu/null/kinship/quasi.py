"""Penalised quasi-likelihood: linear mixed models of a working response, until that settles."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...families.family import Family
from ...families.newton import Point, Step, newton
from .covariance import MixedFit

LONGEST_STEP = 4.0  # in any sample's linear predictor
_ROUNDS, _SETTLED = 14, 0.1  # the last step in the linear predictor
_LEAST_CURVATURE = 1e-6
#: Takes a response, its precisions, τ or None for REML, and whether a rough fit will do.
Linear = Callable[[np.ndarray, np.ndarray, float | None, bool], MixedFit]


def working_response(family: Family, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The response and each sample's curvature, in the linear model that agrees with it at η."""
    backend, weights = family.frame.backend, family.frame.weights
    residual, curvature = family.derivatives(backend.upload(eta))
    residual, curvature = backend.download_all(residual, family.diagonal(curvature))
    weights = np.where(weights > 0, weights, 1)
    curvature = np.maximum(curvature / weights, _LEAST_CURVATURE)
    return eta + residual / weights / curvature, curvature


def quasi_likelihood(
    family: Family, linear: Linear, start: np.ndarray, offset: np.ndarray, ratio: float | None
) -> MixedFit:
    """From the linear predictor `start`. The fit's response is less the `offset`.

    The first round is rough. It is also the last only if τ is so small that any solve is close.
    """
    weights, ratios = family.n * family.frame.weights, list[float]()

    def evaluate(eta: np.ndarray) -> Point:
        nonlocal ratio
        response, curvature = working_response(family, eta)
        fit = linear(response - offset, weights * curvature, ratio, not ratios)
        # With very few cases, τ can fall to 0 and leap back for ever. It is then held low.
        if ratios and 2 * ratios[-1] < ratios[0] and fit.ratio > 2 * ratios[-1] + 1:
            fit = linear(fit.response, fit.precisions, ratio := ratios[-1], False)
        ratios.append(fit.ratio)
        return Point(eta, fit)

    def direction(point: Point) -> Step | None:
        fit = point.found
        step = np.clip(offset + fit.predictor - point.x, -LONGEST_STEP, LONGEST_STEP)
        size = np.sqrt(np.average(step**2, weights=fit.precisions))
        # A step from far below its optimum overshoots, if only for a rare variant's carriers.
        far = np.abs(step[weights > 0]).max() > LONGEST_STEP / 2
        return Step(step, size) if size > _SETTLED or far else None

    name = f"The {family.title} mixed model"
    return newton(
        name, evaluate(start), evaluate, direction, limit=_ROUNDS, harmless=_SETTLED
    ).found
