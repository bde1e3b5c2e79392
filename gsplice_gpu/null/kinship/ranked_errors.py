"""Inverse-normal ranks for residuals that hold a polygenic effect.

It is each sample's own error that may be an outlier. Scores of the whole residual would leave it
far out among the errors, which have only part of the variance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...columns.basis import Frame
from ...families.newton import Point, Step, newton
from ..model import NullModel
from ..ranks import RankBased
from .covariance import Covariance

_STEPS, _LEAST_SLOPE = 24, 0.5
#: The typical and the largest gap between scores and errors, in standard deviations of the scores.
#: The largest stays well above 0, since neighbours in a tail go on changing ranks.
_TYPICAL_GAP, _LARGEST_GAP = 0.01, 0.3
_HARMLESS_GAP = 0.1  # a typical gap that changes the residuals' variance by 1%


class RankedErrors(NullModel):
    """As `RankBased`, for what the polygenic BLUP leaves of the residuals."""

    def __init__(self, frame: Frame, covariance: Covariance) -> None:
        self._covariance, precisions = covariance, covariance.spectrum.precisions
        self._variances = (precisions > 0) / np.where(precisions > 0, precisions, 1)
        # Rounded, so that samples in families of one shape count as equal.
        self._shares = covariance.error_shares().round(5).clip(1e-5)
        weights = precisions / self._shares
        self._scores = RankBased(replace(frame, weights=weights / weights.sum()))

    def _errors(self, residual: np.ndarray) -> np.ndarray:
        return self._covariance.solve_on_host(residual) * self._variances

    def accepts(self, residual: np.ndarray) -> bool:
        return self._scores.accepts(self._errors(residual))

    def misleads(self, residual: np.ndarray) -> bool:
        return self._scores.misleads(self._errors(residual))

    def spread(self, residual: np.ndarray) -> np.ndarray | None:
        return self._scores.spread(self._errors(residual))

    def working(self, residual: np.ndarray, spread: np.ndarray | None) -> np.ndarray:
        """The polygenic effect plus the transformed errors, where it is the BLUP from that sum.

        Steps are Newton's, sample by sample. Plain ones overshoot where the scores are steep, as
        on the short side of a skewed distribution.
        """
        used, sign = self._variances > 0, 0.0

        def evaluate(polygenic: np.ndarray) -> Point:
            nonlocal sign
            scores, slopes, sign = self._scores.ranked(residual - polygenic, spread, sign)
            return Point(polygenic, (scores, slopes))

        def direction(point: Point) -> Step | None:
            scores, slopes = point.found
            gaps = scores - self._errors(point.x + scores)
            typical, largest = np.sqrt(np.mean(gaps[used] ** 2)), np.abs(gaps[used]).max()
            if max(typical / _TYPICAL_GAP, largest / _LARGEST_GAP) <= scores[used].std():
                return None
            rates = self._shares + (1 - self._shares) * np.maximum(slopes, _LEAST_SLOPE)
            return Step(gaps / rates, typical / scores[used].std())

        start, name = (
            evaluate(residual - self._errors(residual)),
            "The rank transform of the errors",
        )
        last = newton(name, start, evaluate, direction, limit=_STEPS, harmless=_HARMLESS_GAP)
        return last.x + last.found[0]
