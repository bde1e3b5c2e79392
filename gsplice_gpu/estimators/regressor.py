"""Least-squares regression on the best subset of groups."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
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

    def fit_summary(self, statistics: Any, panel: Any) -> Self:
        """Select groups and fit them from the summary statistics of a GWAS.

        `statistics` is from `io.read_sumstats`, or any data frame with headings that it knows.
        `panel` has genotypes of the study's ancestry, for their LD. `groups` and `coef_` are of
        the panel's columns, and `predict` gives a score whose mean in the study is 0.
        With ``mixed=True``, every variant gets a polygenic weight.

        Examples
        --------
        >>> statistics = io.read_sumstats("gsplice-demo/demo.sumstats.tsv")
        >>> panel = io.read_plink("gsplice-demo/demo")
        >>> len(GroupSplicingRegressor().fit_summary(statistics, panel).selected_groups_) > 0
        True
        """
        from .sumstats import summary_fit

        with summary_fit(self, statistics, panel) as fitted:
            data, coding = Data.check(panel, np.zeros(len(panel)), None, None), {"_sex": None}
            return self._take(
                fitted.result, panel, None, None, data, coding | {"_splines": np.zeros(0, int)}
            )
