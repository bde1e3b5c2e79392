"""Linear regression of several responses on one best subset of groups."""

from __future__ import annotations

from typing import Any

from ..families.multitask import Multitask
from ..fitting.inputs import Data
from .base import documented
from .regressor import LeastSquares


class MultiTaskGroupSplicing(LeastSquares):
    __doc__ = documented(
        "Linear regression of several responses, y (n, q), on the same few groups of columns.\n\n"
        "    Selection allows for correlation between their errors.",
        """
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((300, 100))
        >>> y = X[:, [12, 13]] + rng.standard_normal((300, 2))
        >>> model = MultiTaskGroupSplicing(groups=5).fit(X, y)
        >>> model.selected_groups_, model.coef_.shape
        (array([2]), (2, 100))
        """,
    )

    _family = Multitask

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags

    def _check(self, X: Any, y: Any, *more: Any) -> Data:
        return Data.check(X, y, *more, many=True)
