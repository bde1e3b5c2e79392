"""Apply coefficients to new rows, where those rows live."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..backend import backend_of
from ..columns.coefficients import Coefficients
from ..columns.scan import NotFiniteError
from ..designs import is_dask, open_local
from ..families.baseline import Baseline


def linear_predictor(coefficients: Coefficients, X: Any, covariates: np.ndarray) -> np.ndarray:
    """η for each row, or a row of them. Only the model's columns of X are read."""
    columns, means, weights = coefficients[:3]
    if is_dask(X):
        X, columns = X[:, columns].compute(), np.arange(len(columns))
    with open_local(X, backend_of(X)) as design:
        eta = design.backend.download(design.combine(columns, means, weights.T)).T
    if len(faults := np.argwhere(~np.isfinite(eta))):
        raise ValueError(f"X has NaN or infinity in row {faults[0, 0]}. Impute it.")
    return eta + covariates @ coefficients.covariates + coefficients.level


def survival_table(baseline: Baseline | None, eta: np.ndarray, times: Any = None) -> pd.DataFrame:
    """The chance of no event, with a row for each of `eta` and a column for each of `times`."""
    if baseline is None:
        raise ValueError("Only a Cox model has survival curves.")
    times = baseline.times if times is None else np.atleast_1d(np.asarray(times, np.float64))
    if times.ndim != 1 or not (times >= 0).all():
        raise ValueError("times must be a list of numbers from 0 up.")
    return pd.DataFrame(baseline.survival(eta, times), columns=pd.Index(times, name="time"))


def check_finite(X: Any, columns: np.ndarray) -> None:
    """Refuse NaN and infinity in `columns` of a NumPy matrix, as fitting does."""
    if not isinstance(X, np.ndarray) or X.dtype.kind != "f":
        return
    with np.errstate(invalid="ignore", over="ignore"):
        suspects = columns[~np.isfinite(X.sum(axis=0))[columns]]
    for column in suspects:
        if len(rows := np.flatnonzero(~np.isfinite(X[:, column]))):
            raise NotFiniteError(int(column), int(rows[0]))
