"""Inverse-normal ranks for residuals that hold a polygenic effect.

It is each sample's own error that may be an outlier. Scores of the whole residual would leave it
far out among the errors, which have only part of the variance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...backend import Array
from ...columns.basis import Frame
from ...families.newton import Point, Step, newton
from ..draws import Draws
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

    def __init__(self, frame: Frame, covariance: Covariance, draws: Draws) -> None:
        self._covariance, self._backend = covariance, covariance.backend
        precisions = covariance.spectrum.precisions
        variances = (precisions > 0) / np.where(precisions > 0, precisions, 1)
        # Rounded, so that samples in families of one shape count as equal.
        shares = covariance.error_shares().round(5).clip(1e-5)
        self._variances, self._shares = map(self._backend.upload, (variances, shares))
        self._frame = replace(frame, weights=(weights := precisions / shares) / weights.sum())
        self._scores = RankBased(self._frame, draws)

    def _errors(self, residual: Array) -> Array:
        vector = self._backend.receive(residual)[None, :]
        return self._covariance.solve(vector)[0, :] * self._variances

    def accepts(self, residual: Array) -> bool:
        return self._scores.accepts(self._errors(residual))

    def misleads(self, residual: Array) -> bool:
        return self._scores.misleads(self._errors(residual))

    def spread(self, residual: Array) -> Array | None:
        return self._scores.spread(self._errors(residual))

    def working(self, residual: Array, spread: Array | None) -> Array:
        """The polygenic effect plus the transformed errors, where it is the BLUP from that sum.

        Steps are Newton's, sample by sample. Plain ones overshoot where the scores are steep, as
        on the short side of a skewed distribution.
        """
        backend, xp, in_use = self._backend, self._backend.xp, self._frame.in_use
        whole, sign = backend.receive(residual), 0.0

        def evaluate(polygenic: Array) -> Point:
            nonlocal sign
            scores, slopes, sign = self._scores.ranked(whole - polygenic, spread, sign)
            return Point(polygenic, (scores, slopes))

        def direction(point: Point) -> Step | None:
            scores, slopes = point.found
            gaps = scores - self._errors(point.x + scores)
            sizes = xp.abs(in_use(gaps))
            summary = xp.sqrt(xp.mean(sizes**2)), xp.max(sizes), xp.std(in_use(scores))
            typical, largest, deviation = map(float, backend.download_all(*summary))
            if max(typical / _TYPICAL_GAP, largest / _LARGEST_GAP) <= deviation:
                return None
            slopes = xp.where(slopes > _LEAST_SLOPE, slopes, _LEAST_SLOPE)
            return Step(gaps / (self._shares + (1 - self._shares) * slopes), typical / deviation)

        start, name = evaluate(whole - self._errors(whole)), "The rank transform of the errors"
        last = newton(name, start, evaluate, direction, limit=_STEPS, harmless=_HARMLESS_GAP)
        return backend.beside(residual, last.x + last.found[0])
