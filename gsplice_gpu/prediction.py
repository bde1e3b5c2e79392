"""Apply coefficients to new rows, where those rows live."""

from __future__ import annotations

from typing import Any

import numpy as np

from .backend import backend_of
from .designs import is_dask, open_local
from .solver.columns.scan import NotFiniteError
from .solver.refit import Coefficients


def linear_predictor(coefficients: Coefficients, X: Any, covariates: np.ndarray) -> np.ndarray:
    """η for each row. Only the model's columns of X are read."""
    columns, means, weights = coefficients[:3]
    if is_dask(X):
        X, columns = X[:, columns].compute(), np.arange(len(columns))
    with open_local(X, backend_of(X)) as design:
        eta = design.backend.download(design.combine(columns, means, weights))
    if not np.isfinite(eta).all():
        raise ValueError(f"X has NaN or infinity in row {np.isfinite(eta).argmin()}. Impute it.")
    return eta + covariates @ coefficients.covariates + coefficients.level


def check_finite(X: Any, columns: np.ndarray) -> None:
    """Refuse NaN and infinity in `columns` of a NumPy matrix, as fitting does."""
    if not isinstance(X, np.ndarray) or X.dtype.kind != "f":
        return
    with np.errstate(invalid="ignore", over="ignore"):
        suspects = columns[~np.isfinite(X.sum(axis=0))[columns]]
    for column in suspects:
        if len(rows := np.flatnonzero(~np.isfinite(X[:, column]))):
            raise NotFiniteError(int(column), int(rows[0]))
