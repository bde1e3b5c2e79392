"""The LD between pairs of variants."""

from __future__ import annotations

import numpy as np

from ..backend import HOST
from ..designs import open_local
from ..designs.base import Weighting
from ..designs.genotypes import Genotypes


def links(X: Genotypes, columns: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's r² with its one of `others`, and its counted allele's frequency."""
    if not len(columns):
        return np.zeros(0), np.zeros(0)
    used, pairs = np.unique(np.column_stack([columns, others]), return_inverse=True)
    with open_local(X[:, used], HOST) as design:
        weighting = Weighting(HOST, np.full(len(X), 1 / len(X)), np.zeros((1, len(X))))
        means, gram, _ = design.moments(pairs.reshape(-1, 2), weighting)
    squares = gram[:, 0, 1] ** 2 / np.maximum(gram[:, 0, 0] * gram[:, 1, 1], 1e-300)
    return np.minimum(squares, 1).round(6), means[:, 0] / 2
