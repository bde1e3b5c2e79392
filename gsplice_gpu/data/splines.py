"""The natural cubic spline basis."""

from __future__ import annotations

import numpy as np

from ..backend import spans


def quantile_knots(X: np.ndarray, df: int) -> np.ndarray:
    """For each column, its minimum, `df` − 1 equally spaced quantiles and maximum: (p, df + 1)."""
    return np.quantile(X, np.linspace(0, 1, df + 1), axis=0).T.astype(np.float64)


def natural_basis(X: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Expand each column to ``knots.shape[1] - 1`` adjacent columns, cubic between its knots and
    linear beyond them.

    With t scaled to [0, 1] between the end knots, and d_k = ((t − ξ_k)₊³ − (t − 1)₊³) / (1 − ξ_k),
    the columns are t and d_k − d_last for the knots before the last interior one. Tied knots give
    columns that are redundant or zero, which a group's rank then discounts.
    """
    (n, p), df = X.shape, knots.shape[1] - 1
    out = np.empty((p, df, n), np.result_type(X.dtype, np.float32))
    for span in spans(p, (1 << 18) // max(n, 1)):
        low, width = knots[span, :1], np.ptp(knots[span], axis=1, keepdims=True)
        width = np.where(width > 0, width, np.inf)
        t, inner = (X[:, span].T - low) / width, (knots[span, :-1] - low) / width
        # An interior knot tied with the maximum falls back on the last one below it.
        inner = np.maximum.accumulate(np.where(inner < 1, inner, 0.0), axis=1)[:, :, None]
        inside, beyond = np.minimum(t, 1)[:, None, :], np.maximum(t - 1, 0)[:, None, :]
        # Past the last knot the squares and cubes cancel between two d_k, so they are left out.
        d = np.maximum(inside - inner, 0) ** 3 / (1 - inner) + 3 * (1 - inner) * beyond
        out[span, 0] = t
        out[span, 1:] = d[:, :-1] - d[:, -1:]
    return out.reshape(p * df, n).T
