"""Scores from the two halves of X's columns.

Among unrelated people of one population, variants far apart are independent. So scores from distant
parts of the genome agree only through shared descent.
"""

from __future__ import annotations

import numpy as np

from ..columns.basis import Frame
from ..designs.base import Columns

_GAP = 0.01  # of the columns, on each side of the middle


def clear_of_base(frame: Frame, vectors: np.ndarray) -> np.ndarray:
    return vectors - ((vectors * frame.weights) @ frame.base.T) @ frame.base


def agreement(
    design: Columns, frame: Frame, means: np.ndarray, weights: np.ndarray, residual: np.ndarray
) -> float:
    """The correlation of the halves' scores for a trait, in standard errors.

    `weights` are the columns' regression coefficients for the `residual` of the base, one by one.
    Many true effects do not raise it, since those of one half say nothing of the other's.
    """
    columns = np.flatnonzero(weights)
    if not (length := int((0.5 - _GAP) * len(columns))):
        return 0.0
    scores = [
        design.backend.download(design.combine(own, means[own], weights[own] / length, True))
        for own in (columns[:length], columns[-length:])
    ]
    # Each sample's own value is in both scores, and is taken out.
    left = clear_of_base(frame, np.array(scores) - frame.weights * residual)
    (first, both), (_, second) = (left * frame.weights) @ left.T
    return float(both / (np.sqrt(first * second * frame.weights @ frame.weights) or 1))
