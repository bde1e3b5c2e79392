"""Poisson regression on the best subset of groups."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin

from ..families.poisson import Poisson, checked_counts
from ..fitting.accuracy import d2
from ..fitting.inputs import Data, as_finite, as_vector, as_weights
from .base import GroupSplicing, documented


def _offset(offset: Any, n: int) -> np.ndarray:
    given = np.zeros(n) if offset is None else np.full(n, offset) if np.isscalar(offset) else offset
    return as_finite(as_vector(given, n, "offset"), "offset")


class GroupSplicingPoisson(RegressorMixin, GroupSplicing):
    __doc__ = documented(
        "Poisson regression on the best few groups of columns. Counts may be overdispersed.",
        """
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((300, 100))
        >>> years = rng.uniform(1, 5, 300)
        >>> y = rng.poisson(years * np.exp(0.5 * X[:, 12]))
        >>> GroupSplicingPoisson(groups=5).fit(X, y, offset=np.log(years)).selected_groups_
        array([2])
        """,
    )

    _family = Poisson
    _offset: str | None  # its name, if the fit had one

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def _encode(self, data: Data, offset: Any = None) -> tuple[Data, dict[str, Any]]:
        y = checked_counts(data.numeric().y, _offset(offset, len(data.y)), data.weights > 0, "y")
        name = None if offset is None else str(getattr(offset, "name", None) or "offset")
        return replace(data, y=y), {"_offset": name}

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        covariates: Any = None,
        kinship: Any = None,
        offset: Any = None,
    ) -> Self:
        """Select groups of the columns of X and fit them.

        `offset` (n,) is added to the log of the mean; it is usually the log of the exposure. The
        other arguments are those of `GroupSplicingRegressor.fit`.
        """
        return self._fit(X, y, sample_weight, covariates, kinship, offset=offset)

    def predict(self, X: Any, covariates: Any = None, offset: Any = None) -> Any:
        """The expected count of each row. Without `offset`, that is per unit of exposure."""
        eta = self._linear_predictor(X, covariates, offset=offset)
        return self._like(X)(np.exp(eta + _offset(offset, len(eta))))

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, covariates: Any = None, offset: Any = None
    ) -> float:
        """D², the share of the Poisson deviance that is explained, beyond the offset."""
        eta = self._linear_predictor(X, covariates, y=y, offset=offset)
        if offset is None and self._offset is not None:
            raise ValueError(
                "The model was fitted with an offset, so `score` needs one too. In cross_val_score "
                "or GridSearchCV, pass it by scikit-learn's metadata routing."
            )
        n = len(eta)
        table = np.column_stack([as_finite(as_vector(y, n, "y"), "y"), _offset(offset, n)])
        if (table[:, 0] < 0).any():
            raise ValueError("y has negative counts.")
        return d2(eta, table, None if sample_weight is None else as_weights(sample_weight, n))
