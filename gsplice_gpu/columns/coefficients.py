"""A linear predictor in the user's own columns."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .basis import Basis


class Coefficients(NamedTuple):
    """η = `level` + (X[:, columns] − means) @ weights + covariates @ `covariates`.

    Keeping the means apart from the intercept saves the digits of columns far from zero. With
    several linear predictors, `weights`, `covariates` and `level` have a last axis for them.
    """

    columns: np.ndarray
    means: np.ndarray
    weights: np.ndarray
    covariates: np.ndarray
    level: Any

    @property
    def intercept(self) -> Any:
        intercept = self.level - self.means @ self.weights
        return intercept if self.weights.ndim > 1 else float(intercept)

    def spread(self, n_columns: int) -> np.ndarray:
        """A weight for every column of X."""
        weights = np.zeros((n_columns, *self.weights.shape[1:]))
        weights[self.columns] = self.weights
        return weights

    def plus(self, other: Coefficients) -> Coefficients:
        """The sum with a predictor that has no covariates, and the same means where both have."""
        columns = np.flatnonzero(np.bincount(np.append(self.columns, other.columns)))
        means, weights = np.zeros(len(columns)), np.zeros((len(columns), *self.weights.shape[1:]))
        for part in (self, other):
            places = np.searchsorted(columns, part.columns)
            means[places] = part.means
            weights[places] += part.weights
        return Coefficients(columns, means, weights, self.covariates, self.level + other.level)


def from_base(
    columns: np.ndarray,
    means: np.ndarray,
    weights: np.ndarray,
    base: np.ndarray,
    covariates: Basis,
    intercept: bool,
) -> Coefficients:
    """`base` has the coefficients of the intercept, if any, and the orthonormal covariates."""
    on_covariates = base[int(intercept) :] @ covariates.factor
    level = base[0] - covariates.mean @ on_covariates if intercept else means @ weights
    return Coefficients(columns, means, weights, on_covariates, float(level))
