"""The natural cubic spline basis."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backend import spans

_ROWS = 64  # that tell whether columns are a spline's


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


def spline_starts(X: Any, names: Any) -> np.ndarray:
    """For each column, the first column of its spline; or -1 if it is no column of `natural_basis`.

    A ColumnTransformer passes on the names that `NaturalSplines` gave, or else nothing but values.
    """
    starts = np.full(X.shape[1], -1)
    for at in (
        np.flatnonzero([str(name).endswith("_ns1") for name in names]) if names is not None else ()
    ):
        stem, count = names[at].removesuffix("1"), 1
        while at + count < len(names) and names[at + count] == f"{stem}{count + 1}":
            count += 1
        starts[at : at + count] = at if count > 1 else -1
    if (starts < 0).all() and isinstance(X, np.ndarray) and X.dtype.kind == "f":
        _find_by_values(X[:: -(-len(X) // _ROWS)], starts)
    return starts


def _find_by_values(X: np.ndarray, starts: np.ndarray) -> None:
    """The second column is t³ up to the last inner knot. Each other rises with t, below it."""
    top = X[0].copy()
    firsts = np.flatnonzero((top[1:] >= 0) & (np.abs(top[:-1] - 0.5) < 1))
    for row in X[1:]:  # each rules out many columns of a wide matrix
        firsts = firsts[row[firsts + 1] >= 0]
    t, following = np.clip(X[:, firsts], 0, 1), X[:, firsts + 1]
    inside = (t > 0) & (t < 1)
    cubed = inside & (np.abs(following - t**3) <= 1e-5 * following)
    bends = (following < t**3 * (1 - 1e-5)).any(axis=0)
    for at in firsts[(4 * cubed.sum(axis=0) > inside.sum(axis=0)) & bends]:
        if starts[at] < 0:
            order, end = np.argsort(X[:, at]), at + 2
            while end < X.shape[1] and X[order[0], end] <= X[order[0], at + 1]:
                column = X[order, end]
                if (np.diff(column) < -1e-5).any() or (column > X[order, end - 1] + 1e-5).any():
                    break
                end += 1
            starts[at:end] = at
