"""Least-squares regression on the best subset of groups."""

from __future__ import annotations

from typing import Any

from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from ..backend import to_host
from ..families.gaussian import Gaussian
from ..fitting.inputs import Data
from .base import GroupSplicing, documented


class LeastSquares(RegressorMixin, GroupSplicing):
    def _encode(self, data: Data) -> tuple[Data, dict[str, Any]]:
        return data.numeric(), {}

    def predict(self, X: Any, covariates: Any = None) -> Any:
        """The fitted mean of each row, in the namespace of X."""
        return self._like(X)(self._linear_predictor(X, covariates))

    def score(self, X: Any, y: Any, sample_weight: Any = None, covariates: Any = None) -> float:
        """The coefficient of determination, R²."""
        predicted = self._linear_predictor(X, covariates, y=y, sample_weight=sample_weight)
        weights = None if sample_weight is None else to_host(sample_weight)
        return float(r2_score(to_host(y), predicted, sample_weight=weights))


class GroupSplicingRegressor(LeastSquares):
    __doc__ = documented(
        "Linear regression on the best few groups of columns.",
        """
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((300, 100))
        >>> y = X[:, 12] - X[:, 13] + rng.standard_normal(300)
        >>> GroupSplicingRegressor(groups=5).fit(X, y).selected_groups_
        array([2])
        """,
    )

    _family = Gaussian
