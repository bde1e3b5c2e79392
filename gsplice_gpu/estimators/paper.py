"""The algorithms of Zhang, Zhu, Zhu and Wang, with the paper's objective and defaults."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._records import Stored
from ..backend import backend_of
from ..families.gaussian import Gaussian
from ..fitting.analysis import Analysis
from ..fitting.inputs import Data
from ..fitting.problem import Settings


@dataclass(frozen=True, eq=False)
class SplicingResult(Stored):
    """The result of `gsplicing`, `sgsplicing` or `ggsplicing`.

    Attributes
    ----------
    selected_groups : NumPy array
        Their labels, most important first.
    coef, intercept : array and float
        In the columns, units and namespace of X.
    dual : array
        Xᵀ(y − intercept − Xβ) / n.
    loss : float
        ‖y − intercept − Xβ‖² / 2n.
    path : DataFrame
        A row for each fitted size: size, groups, loss and criterion.
    """

    selected_groups: np.ndarray
    coef: Any
    intercept: float
    dual: Any
    loss: float
    path: pd.DataFrame


def gsplicing(
    X: Any,
    y: Any,
    groups: Any,
    size: int,
    *,
    start: Any = None,
    max_exchange: int = 2,
    threshold: str = "auto",
    fit_intercept: bool = True,
    device: str = "auto",
) -> SplicingResult:
    """GSplicing: the `size` groups with the least squared error.

    It starts from the labels in `start`, completed with the groups of largest ‖d_j‖². The other
    parameters are those of `GroupSplicingRegressor`.

    Examples
    --------
    >>> X = np.random.default_rng(0).standard_normal((300, 100))
    >>> y = X[:, 12] + np.random.default_rng(1).standard_normal(300)
    >>> gsplicing(X, y, groups=5, size=1).selected_groups
    array([2])
    """
    if size is None:
        raise ValueError("gsplicing needs a size; sgsplicing and ggsplicing choose one.")
    settings = Settings(
        size=size,
        criterion="gic",
        max_exchange=max_exchange,
        threshold=threshold,
        fit_intercept=fit_intercept,
        paper=True,
    )
    return _run(X, y, groups, settings, device, start)


def sgsplicing(
    X: Any,
    y: Any,
    groups: Any,
    *,
    max_size: int | None = None,
    criterion: str = "gic",
    max_exchange: int = 2,
    threshold: str = "auto",
    fit_intercept: bool = True,
    device: str = "auto",
) -> SplicingResult:
    """SGSplicing: GSplicing at every size up to `max_size`, then the least criterion.

    `max_size` defaults to round(n / (p_min log p)). With ``max_exchange=0`` this is GOMP. The
    other parameters are those of `GroupSplicingRegressor`.

    Examples
    --------
    >>> X = np.random.default_rng(0).standard_normal((300, 100))
    >>> y = X[:, 12] + np.random.default_rng(1).standard_normal(300)
    >>> sgsplicing(X, y, groups=5, max_size=3).path["size"].tolist()
    [0, 1, 2, 3]
    """
    settings = Settings(
        max_size=max_size,
        criterion=criterion,
        max_exchange=max_exchange,
        threshold=threshold,
        fit_intercept=fit_intercept,
        paper=True,
    )
    return _run(X, y, groups, settings, device)


def ggsplicing(
    X: Any,
    y: Any,
    groups: Any,
    *,
    min_size: int = 0,
    max_size: int | None = None,
    criterion: str = "gic",
    max_exchange: int = 2,
    threshold: str = "auto",
    fit_intercept: bool = True,
    device: str = "auto",
) -> SplicingResult:
    """GGSplicing: a golden-section search of the sizes from `min_size` to `max_size`.

    The parameters are otherwise those of `sgsplicing`.

    Examples
    --------
    >>> X = np.random.default_rng(0).standard_normal((300, 100))
    >>> y = X[:, 12] + np.random.default_rng(1).standard_normal(300)
    >>> ggsplicing(X, y, groups=5).selected_groups
    array([2])
    """
    settings = Settings(
        min_size=min_size,
        max_size=max_size,
        search="golden",
        criterion=criterion,
        max_exchange=max_exchange,
        threshold=threshold,
        fit_intercept=fit_intercept,
        paper=True,
    )
    return _run(X, y, groups, settings, device)


def _run(
    X: Any, y: Any, groups: Any, settings: Settings, device: str, start: Any = None
) -> SplicingResult:
    data = Data.check(X, y, None, None).numeric()
    result = Analysis(Gaussian, settings, groups, device, start=start).fit(data)
    result.warn(stacklevel=3)
    like_input, solution = backend_of(X).upload, result.solution
    return SplicingResult(
        selected_groups=result.labels,
        coef=like_input(result.coef()),
        intercept=solution.coefficients.intercept,
        dual=like_input(np.asarray(solution.dual)),
        loss=solution.loss,
        path=solution.path,
    )
