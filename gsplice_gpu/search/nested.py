"""Least-squares fits of every head of a list of groups, from one factorisation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..families.fits.fit import Groups
from ..families.fits.least_squares import GramFit, LeastSquaresFitter

_CANCELLATION = 1e-3  # below this, the jitter's share of a deviance begins to show


def nested_deviances(
    fitter: LeastSquaresFitter, whole: GramFit, heads: Sequence[Groups]
) -> list[float]:
    """The deviance of each of `heads`, which begin the groups of a freshly factored fit."""
    z, ends = whole.nested_coordinates()
    left = whole.deviance + np.append(np.cumsum(z[::-1] ** 2)[::-1], 0)
    deviances = []
    for head in heads:
        end = int(ends[len(head)])
        if left[end] < _CANCELLATION:
            left[end] = fitter.fit(head, whole.whitener[:end, :end]).deviance
        deviances.append(float(left[end]))
    return deviances


def nested_coef(whole: GramFit, heads: Sequence[Groups]) -> np.ndarray:
    """The coefficients of the same, with a row for each head and a value per slot."""
    (z, ends), backend = whole.nested_coordinates(), whole.backend
    kept = z * (np.arange(len(z)) < ends[[len(head) for head in heads], None])
    return whole.spread(backend.download(backend.product(backend.upload(kept), whole.whitener)))
