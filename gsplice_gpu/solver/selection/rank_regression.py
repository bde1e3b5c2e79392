"""The stand-in for a response whose errors are not normal: fitted values plus normal scores."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ..models.subset_fit import Fit

_MAX_STEPS = 30
_ALIGNED = 0.02  # a rank regression has converged when a step is this share of its own variance


class Scores(Protocol):
    """See `NormalScores`."""

    def look_normal(self, residual: np.ndarray) -> bool: ...
    def far_from_normal(self, residual: np.ndarray) -> bool: ...
    def spread(self, residual: np.ndarray) -> np.ndarray | None: ...
    def of(self, residual: np.ndarray, spread: np.ndarray | None) -> np.ndarray: ...


def would_mislead(scores: Scores, residual: np.ndarray) -> bool:
    """Whether a start on y itself, which is quicker, would run after the widest errors."""
    return scores.far_from_normal(residual) or scores.spread(residual) is not None


class Substitute(NamedTuple):
    """`values` are in the units of y. `spread` is that of `Scores.spread`."""

    values: np.ndarray
    spread: np.ndarray | None


def substitute(fit: Fit, y: np.ndarray, scores: Scores) -> Substitute | None:
    """For a least-squares `fit`, whose response is `y` on the host. None if it needs none."""
    residual = y - fit.backend.download(fit.predictor())
    usual = scores.look_normal(residual) and scores.spread(residual) is None
    if usual or fit.deviance <= fit.response.floor:
        return None
    coef, residual, values = _regression(fit, y, scores, None, fit.coef, residual)
    # Only now: one outlier can bend least-squares residuals into a pattern of spread.
    if (spread := scores.spread(residual)) is not None:
        coef, residual, values = _regression(fit, y, scores, spread, coef, residual)
    return Substitute((y - residual + values) * fit.response.unit, spread)


def _regression(
    fit: Fit,
    y: np.ndarray,
    scores: Scores,
    spread: np.ndarray | None,
    coef: np.ndarray,
    residual: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Coefficients for which the model explains none of the scores; residuals; and scores.

    Ranks of least-squares residuals would carry the error of that fit, which for tied or very
    skewed errors is a pattern that other groups can explain.
    """
    working, backend, slots = fit.working, fit.backend, fit.slots
    weights, values = working.frame.weights, scores.of(residual, spread)
    for _ in range(_MAX_STEPS):
        gradient = working.rows.correlate(backend.upload(weights * values), slots)
        z = fit.whitener @ (gradient - backend.upload((working.penalty * coef)[slots]))
        moved = np.count_nonzero(weights) * float(backend.download(z @ z))
        if moved <= _ALIGNED * len(slots) * (weights @ values**2):
            break
        coef = coef + fit.spread(backend.download(z @ fit.whitener))
        residual = y - backend.download(fit.predictor(coef))
        values = scores.of(residual, spread)
    return coef, residual, values
