"""Traits with a few wild values or a very long tail, which are rank-transformed for selection.

Ranks of residuals are not enough for these: least squares on the covariates, the jitter that breaks
ties and a mixed model's variance components would all follow the wildest samples first.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

#: The root mean square deviation from the median, over the deviation that a tenth exceed. That is
#: 0.6 for a normal trait, 0.85 for exp(z) and about 2.5 for exp(2 z). Below this limit, the jitter
#: is under a fifth of the bulk's standard deviation, and costs about 3% of a statistic.
_WILD = 1.0
_NORMAL_BULK = special.ndtri(0.95)
_FEWEST = 20  # samples off the median; among fewer, a tenth is one sample
#: An outlier lies this many times the bulk's deviation out, or 8 standard deviations if that is
#: normal; and the fit leaves this share of that.
_FAR, _UNEXPLAINED = 5.0, 0.25
#: Outliers rule a fit with this share of its squared residuals, or one of them with the second.
_RULING, _RULING_ALONE = 0.6, 1 / 3
#: Fewer outliers than the first are alone, if the fit puts them so many times as far out as any
#: other sample. Common variants that multiply a rate put others nearly as far.
_FEWEST_CARRIERS, _LONE = 3, 3.0


def _bulk_and_whole(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The two deviations above. Ties at the median are no part of the bulk's."""
    used = weights > 0
    size = np.abs(values[used] - np.median(values[used])) * np.sqrt(weights[used] / weights.max())
    if np.count_nonzero(size) < _FEWEST:
        return 1.0, 0.0
    whole = size.max() * np.sqrt(np.mean((size / size.max()) ** 2))
    return float(np.quantile(size[size > 0], 0.9)), float(whole)


def is_wild(values: np.ndarray, weights: np.ndarray, limit: float = _WILD) -> bool:
    bulk, whole = _bulk_and_whole(values, weights)
    return whole > limit * bulk


def is_explained(y: np.ndarray, residual: np.ndarray, weights: np.ndarray) -> bool:
    """Whether a fit leaves less than a normal trait with the bulk of y would have."""
    return _bulk_and_whole(residual, weights)[1] < _bulk_and_whole(y, weights)[0] / _NORMAL_BULK


def tamed(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """y itself, unless it is wild. Then its inverse-normal ranks, about as wide as its bulk. Ties
    stay."""
    bulk, whole = _bulk_and_whole(y, weights)
    if whole <= _WILD * bulk:
        return y
    ordered = np.sort(y[weights > 0])
    ranks = (ordered.searchsorted(y, "left") + ordered.searchsorted(y, "right") + 1) / 2
    scores = special.ndtri((ranks - 3 / 8) / (len(ordered) + 1 / 4))
    return np.median(ordered) + scores * bulk / _NORMAL_BULK


def without_outliers(
    y: np.ndarray, fitted_values: Callable[[], np.ndarray], weights: np.ndarray, bounded: bool
) -> np.ndarray:
    """y itself, unless a few outliers rule its fit. Then those move to the edge of the others.

    `bounded` predictors, such as genotypes, cannot truly explain a lone outlier, though a rare one
    may fit it.
    """
    used, roots = weights > 0, np.sqrt(weights / weights.max())
    (bulk, whole), centred = _bulk_and_whole(y, weights), (y - np.median(y[used])) * roots
    if not (whole and (far := np.abs(centred) > _FAR * bulk).any()):
        return y
    left = (y - fitted_values()) * roots
    if bounded and far.sum() < _FEWEST_CARRIERS:
        fitted = np.abs(centred - left)
        left = np.where(far & (fitted > _LONE * fitted[used & ~far].max()), centred, left)
    far &= np.abs(left) > _UNEXPLAINED * np.abs(centred)
    squares = (left / (np.abs(left).max() or 1)) ** 2
    shares = squares[far] / (squares.sum() or 1)
    if shares.sum() < _RULING and not (shares > _RULING_ALONE).any():
        return y
    others = y[used & ~far]
    return np.where(far, np.clip(y, others.min(), others.max()), y)
