"""Normal scores for residuals that hold a polygenic background.

It is each sample's own error that may be an outlier. Scores of the whole residual would leave it
far out among the errors, which have only part of the variance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..columns.basis import Frame
from ..models.normal_scores import NormalScores
from .covariance import Covariance

_STEPS, _SETTLED = 25, 0.02  # a step's largest change, in standard deviations of the scores


class ErrorScores:
    """As `NormalScores`, for what the background's predictor leaves of the residuals."""

    def __init__(self, frame: Frame, covariance: Covariance) -> None:
        self._covariance, precisions = covariance, covariance.spectrum.precisions
        self._variances = (precisions > 0) / np.where(precisions > 0, precisions, 1)
        # Rounded, so that samples in families of one shape count as equal.
        weights = precisions / covariance.error_shares().round(5).clip(1e-5)
        self._scores = NormalScores(replace(frame, weights=weights / weights.sum()))

    def _errors(self, residual: np.ndarray) -> np.ndarray:
        return self._covariance.solve_on_host(residual) * self._variances

    def look_normal(self, residual: np.ndarray) -> bool:
        return self._scores.look_normal(self._errors(residual))

    def far_from_normal(self, residual: np.ndarray) -> bool:
        return self._scores.far_from_normal(self._errors(residual))

    def spread(self, residual: np.ndarray) -> np.ndarray | None:
        return self._scores.spread(self._errors(residual))

    def of(self, residual: np.ndarray, spread: np.ndarray | None) -> np.ndarray:
        """The background plus the scores of the errors, where that sum predicts that background."""
        background = residual - self._errors(residual)
        for _ in range(_STEPS):
            scores = self._scores.of(residual - background, spread)
            step = scores - self._errors(stand_in := background + scores)
            background = background + step
            if np.abs(step * (self._variances > 0)).max() <= _SETTLED * scores.std():
                break
        return stand_in
