"""Traits with a few wild values or a very long tail, which are rank-transformed for selection.

Ranks of residuals are not enough for these: least squares on the covariates, the jitter that breaks
ties and a mixed model's variance components would all follow the wildest samples first.
"""

from __future__ import annotations

import numpy as np
from scipy import special

#: The root mean square deviation from the median, over the deviation that a tenth exceed. That is
#: 0.6 for a normal trait, 0.85 for exp(z) and about 2.5 for exp(2 z). Below this limit, the jitter
#: is under a fifth of the bulk's standard deviation, and costs about 3% of a statistic.
_WILD = 1.0
_NORMAL_BULK = special.ndtri(0.95)
_FEWEST = 20  # samples off the median; among fewer, a tenth is one sample
_RULING = 0.85  # of the squared residuals, held by 1% of the samples


def _bulk_and_whole(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The two deviations above. Ties at the median are no part of the bulk's."""
    used = weights > 0
    size = np.abs(values[used] - np.median(values[used])) * np.sqrt(weights[used] / weights.max())
    if np.count_nonzero(size) < _FEWEST:
        return 1.0, 0.0
    whole = size.max() * np.sqrt(np.mean((size / size.max()) ** 2))
    return float(np.quantile(size[size > 0], 0.9)), float(whole)


def is_wild(values: np.ndarray, weights: np.ndarray) -> bool:
    bulk, whole = _bulk_and_whole(values, weights)
    return whole > _WILD * bulk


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


def ruling_notes(residual: np.ndarray, weights: np.ndarray) -> list[str]:
    """A caution, if a few samples decide a least-squares fit that leaves `residual`."""
    squares = np.sort((weights * (residual / (np.abs(residual).max() or 1)) ** 2)[weights > 0])
    shares = np.cumsum(squares[::-1][: max(len(squares) // 100, 1)]) / (squares.sum() or 1)
    if shares[-1] < _RULING or not is_wild(residual, weights):
        return []
    count = int(np.argmax(shares >= _RULING)) + 1
    return [
        f"Wild values: {count} of the {len(squares)} samples account for {shares[count - 1]:.0%} "
        "of the squared residuals, so they rule the least-squares weights. Check them for errors, "
        "or transform the trait."
    ]
