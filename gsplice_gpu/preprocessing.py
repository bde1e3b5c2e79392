"""Transformers that make groups of columns."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from ._records import Stored
from .data.arguments import check_count
from .data.frames import as_pandas
from .data.splines import natural_basis, quantile_knots

__all__ = ["NaturalSplines"]


class NaturalSplines(Stored, OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Expand each feature to a natural cubic spline, in `df` adjacent columns.

    Put it ahead of an estimator with ``groups=df`` to select features with non-linear effects:
    group j is then feature j. The basis has no constant column.

    Attributes
    ----------
    knots_ : array of shape (n_features, df + 1)
        Each feature's minimum, equally spaced quantiles and maximum.

    Examples
    --------
    >>> X = np.random.default_rng(0).standard_normal((300, 20))
    >>> y = X[:, 3] ** 2 + np.random.default_rng(1).standard_normal(300)
    >>> basis = preprocessing.NaturalSplines(df=4).fit_transform(X)
    >>> GroupSplicingRegressor(groups=4).fit(basis, y).selected_groups_
    array([3])
    """

    def __init__(self, df: int = 5) -> None:
        self.df = df

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Place the knots."""
        check_count("df", self.df, 1)
        self.knots_ = quantile_knots(
            validate_data(self, as_pandas(X), dtype=[np.float64, np.float32]), self.df
        )
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The basis, as (n, n_features * df)."""
        check_is_fitted(self)
        X = validate_data(self, as_pandas(X), dtype=[np.float64, np.float32], reset=False)
        return natural_basis(X, self.knots_)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """``<feature>_ns1`` … ``<feature>_ns<df>`` for each feature."""
        names, terms = super().get_feature_names_out(input_features), range(1, self.knots_.shape[1])
        return np.array([f"{name}_ns{term}" for name in names for term in terms], dtype=object)
