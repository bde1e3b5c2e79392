"""Scores from the two halves of X's columns.

Among unrelated people of one population, variants far apart are independent. So scores from distant
parts of the genome agree only through shared descent.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..columns.basis import Frame
from ..designs.base import Columns

_GAP = 0.01  # of the columns, on each side of the middle


def clear_of_base(frame: Frame, vectors: np.ndarray) -> np.ndarray:
    return vectors - ((vectors * frame.weights) @ frame.base.T) @ frame.base


class Agreement(NamedTuple):
    """The `correlation` of the halves' scores; the same in standard errors; and the mean square of
    their mean."""

    correlation: float
    z: float
    mean_square: float


def halves_of(weights: np.ndarray, sequence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns that have a weight, before and after the middle of their `sequence`."""
    columns = (columns := np.flatnonzero(weights))[np.argsort(sequence[columns])]
    length = int((0.5 - _GAP) * len(columns))
    return columns[:length], columns[len(columns) - length :]


def agreement(
    design: Columns,
    frame: Frame,
    means: np.ndarray,
    weights: np.ndarray,
    residual: np.ndarray,
    halves: tuple[np.ndarray, np.ndarray] | None = None,
) -> Agreement:
    """Between the scores for a trait from two `halves` of the columns; by default, in their order.

    `weights` are the columns' regression coefficients for the `residual` of the base, one by one.
    Many true effects do not raise it, since those of one half say nothing of the other's.
    """
    halves = halves or halves_of(weights, np.arange(len(weights)))
    if not len(halves[0]):
        return Agreement(0.0, 0.0, 0.0)
    scores = [
        design.backend.download(design.combine(own, means[own], weights[own] / len(own), True))
        for own in halves
    ]
    # Each sample's own value is in both scores, and is taken out.
    left = clear_of_base(frame, np.array(scores) - frame.weights * residual)
    (first, both), (_, second) = products = (left * frame.weights) @ left.T
    correlation, share = both / (np.sqrt(first * second) or 1), frame.weights @ frame.weights
    found = correlation, correlation / np.sqrt(share), products.mean() / share**2
    return Agreement(*map(float, found))
