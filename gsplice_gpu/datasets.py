"""Simulated data with known groups."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .backend import spans
from .data.arguments import check_choice, check_count

__all__ = ["make_group_regression"]


class GroupRegression(NamedTuple):
    """X (n, p), y (n,), each column's group (p,), the true β (p,) and the true groups, sorted."""

    X: np.ndarray
    y: np.ndarray
    groups: np.ndarray
    coef: np.ndarray
    true_groups: np.ndarray


def make_group_regression(
    n_samples: int = 1000,
    n_groups: int = 2000,
    group_size: Any = 5,
    n_informative: int = 10,
    *,
    correlation: str = "exponential",
    rho: float = 0.9,
    noise: float = 3.0,
    dtype: Any = np.float64,
    order: str = "F",
    random_state: Any = None,
) -> GroupRegression:
    """The simulation of Zhang, Zhu, Zhu and Wang. The defaults are those of their Table 1.

    The result is the named tuple X, y, groups, coef, true_groups.

    Each group has a latent Gaussian variable Z_j, and each of its columns is (Z_j + N(0, 1)) / √2.
    An informative group of K columns takes K of K + 1 centred standard normals as coefficients.

    Parameters
    ----------
    group_size
        One size for all groups, or a size for each.
    correlation
        "exponential" gives ``corr(Z_i, Z_j) = rho^|i − j|``; "constant" gives rho.
    noise
        The standard deviation of the errors.
    dtype, order
        The type and memory order of X. They do not change the draws.
    random_state
        A seed or a NumPy generator.

    Examples
    --------
    >>> data = datasets.make_group_regression(100, 50, 3, 2, random_state=0)
    >>> data.X.shape, len(data.true_groups)
    ((100, 150), 2)
    """
    check_count("n_samples", n_samples, 1)
    check_count("n_groups", n_groups, 1)
    check_count("n_informative", n_informative)
    check_choice("correlation", correlation, ("exponential", "constant"))
    check_choice("order", order, ("C", "F"))
    sizes = np.asarray(group_size)
    if sizes.shape not in ((), (n_groups,)) or sizes.dtype.kind not in "iu" or sizes.min() < 1:
        raise ValueError(f"group_size must be a positive integer, or {n_groups} of them.")
    if n_informative > n_groups:
        raise ValueError(f"n_informative={n_informative} is above n_groups={n_groups}.")
    if not (0 if correlation == "constant" else -1) <= rho <= 1:
        raise ValueError(f"rho={rho} is not a possible {correlation} correlation.")
    if not noise >= 0:
        raise ValueError(f"noise is a standard deviation and cannot be {noise}.")

    rng = np.random.default_rng(random_state)
    groups = np.repeat(np.arange(n_groups), sizes)
    latent = _latent(rng, n_groups, n_samples, correlation, rho)
    X = np.empty((n_samples, len(groups)), dtype, order="C" if order == "C" else "F")
    for span in spans(len(groups), (1 << 20) // n_samples):
        shared = latent[groups[span]]
        X[:, span] = ((shared + rng.standard_normal(shared.shape)) / np.sqrt(2)).T
    true_groups = np.sort(rng.choice(n_groups, n_informative, replace=False))
    coef = np.zeros(len(groups))
    for group in true_groups:
        columns = np.flatnonzero(groups == group)
        draws = rng.standard_normal(len(columns) + 1)
        coef[columns] = (draws - draws.mean())[1:]
    active = np.flatnonzero(coef)
    y = X[:, active] @ coef[active] + noise * rng.standard_normal(n_samples)
    return GroupRegression(X, y, groups, coef, true_groups)


def _latent(
    rng: np.random.Generator, n_groups: int, n_samples: int, correlation: str, rho: float
) -> np.ndarray:
    """Z as (J, n), made in O(nJ)."""
    latent = rng.standard_normal((n_groups, n_samples))
    if correlation == "constant":
        latent *= np.sqrt(1 - rho)
        latent += np.sqrt(rho) * rng.standard_normal(n_samples)
    else:
        for j in range(1, n_groups):
            latent[j] = rho * latent[j - 1] + np.sqrt(1 - rho**2) * latent[j]
    return latent
