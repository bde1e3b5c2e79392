"""How well a selection recovers the true groups. `true` and `selected` hold group labels."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from math import nan, sqrt
from typing import Any

import numpy as np

from .backend import to_host

__all__ = ["fpr", "gse", "mcc", "reee", "tpr"]

Labels = Iterable[Hashable]


def _confusion(true: Labels, selected: Labels, n_groups: int) -> tuple[int, int, int, int]:
    """True positives, false positives, false negatives and true negatives."""
    real, chosen = set(true), set(selected)
    if len(real | chosen) > n_groups:
        raise ValueError(f"n_groups is {n_groups}, but {len(real | chosen)} labels were given.")
    return len(real & chosen), len(chosen - real), len(real - chosen), n_groups - len(real | chosen)


def tpr(true: Labels, selected: Labels) -> float:
    """The true positive rate: the share of true groups selected. NaN if there are none.

    Examples
    --------
    >>> metrics.tpr(true=[1, 2], selected=[2, 7])
    0.5
    """
    real = set(true)
    return len(real.intersection(selected)) / len(real) if real else nan


def fpr(true: Labels, selected: Labels, n_groups: int) -> float:
    """The false positive rate: the share of other groups selected. NaN if there are none.

    Examples
    --------
    >>> metrics.fpr(true=[1, 2], selected=[2, 7], n_groups=12)
    0.1
    """
    _, false, _, rejected = _confusion(true, selected, n_groups)
    return false / (false + rejected) if false + rejected else nan


def mcc(true: Labels, selected: Labels, n_groups: int) -> float:
    """The Matthews correlation (MCC): 1 for exactly the true groups, and 0 for chance.

    Examples
    --------
    >>> metrics.mcc(true=[1, 2], selected=[2, 7], n_groups=12)
    0.4
    """
    tp, fp, fn, tn = _confusion(true, selected, int(n_groups))
    spread = (tp + fp) * (tp + fn) * (tn + fp) * (tn + fn)
    return (tp * tn - fp * fn) / sqrt(spread) if spread else 0.0


def gse(true: Labels, selected: Labels) -> int:
    """The group size error: the number of selected groups less the number of true ones.

    Examples
    --------
    >>> metrics.gse(true=[1, 2], selected=[2])
    -1
    """
    return len(set(selected)) - len(set(true))


def reee(true_coef: Any, coef: Any) -> float:
    """The relative estimation error, ‖coef − true_coef‖ / ‖true_coef‖. NaN if the truth is 0.

    Examples
    --------
    >>> metrics.reee(np.array([3.0, 4.0]), np.array([3.0, 3.0]))
    0.2
    """
    real, fitted = to_host(true_coef), to_host(coef)
    if real.shape != fitted.shape:
        raise ValueError(f"true_coef has shape {real.shape} but coef has shape {fitted.shape}.")
    return float(np.linalg.norm(fitted - real) / np.linalg.norm(real)) if real.any() else nan
