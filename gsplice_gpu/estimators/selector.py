"""Keep the selected groups' columns, as a step of a Pipeline."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from .._records import Stored
from ..designs.genotypes import Genotypes, variant_names
from ..fitting.inputs import apart
from ..fitting.prediction import check_finite
from .base import require_estimator


class GroupSelector(Stored, MetaEstimatorMixin, SelectorMixin, BaseEstimator):
    """Keep every column of the groups that `estimator` selects.

    Use it in place of `SelectFromModel`, which drops the selected columns that have small
    coefficients. `Genotypes` come out as a NumPy array, with missing calls at their training means.

    Attributes
    ----------
    estimator_ : estimator
        The fitted copy of `estimator`.

    Examples
    --------
    >>> X = np.random.default_rng(0).standard_normal((300, 100))
    >>> y = X[:, 12] + np.random.default_rng(1).standard_normal(300)
    >>> GroupSelector(GroupSplicingRegressor(groups=5)).fit(X, y).get_support(indices=True)
    array([10, 11, 12, 13, 14])
    """

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.target_tags.required = True, True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        covariates: Any = None,
        kinship: Any = None,
        offset: Any = None,
    ) -> Self:
        """Fit a copy of `estimator`, with the same arguments."""
        require_estimator(self.estimator, "estimator")
        arguments = X, y, sample_weight, covariates, kinship, offset
        self.estimator_ = clone(self.estimator)._fit(*arguments)
        return self

    @property
    def n_features_in_(self) -> int:
        return self.estimator_.n_features_in_

    @property
    def feature_names_in_(self) -> np.ndarray:
        return self.estimator_.feature_names_in_

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        result, dummies = self.estimator_._result, self.estimator_._dummies
        mask = np.zeros(result.n_columns, bool)
        mask[result.index.subset(result.solution.groups)[0]] = True
        return mask[np.cumsum(dummies.widths) - 1] if dummies else mask

    def transform(self, X: Any) -> Any:
        """The selected columns of X, in their order."""
        columns, X = self.get_support(indices=True), apart(X, None)[0]
        matrix = self.estimator_._same_columns(X)
        if isinstance(X, pd.DataFrame):
            return X.iloc[:, columns] if self.estimator_._dummies else X.iloc[:, columns].to_numpy()
        if isinstance(X, Genotypes):
            fitted = self.estimator_._result.solution.coefficients
            calls = matrix[:, columns].to_numpy()
            means = fitted.means[np.searchsorted(fitted.columns, columns)]
            return np.where(np.isnan(calls), means, calls)
        check_finite(matrix, self.estimator_._result.index.columns)
        return matrix[:, columns]

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the selected columns; for genotypes, the variants' IDs."""
        columns, variants = self.get_support(indices=True), self.estimator_._features
        if input_features is not None or variants is None:
            return super().get_feature_names_out(input_features)
        return np.array(variant_names(variants.loc[columns]), object)
