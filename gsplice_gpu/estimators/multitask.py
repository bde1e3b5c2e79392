"""Linear regression of several responses on one best subset of groups."""

from __future__ import annotations

from typing import Any

from ..families.multitask import Multitask
from ..fitting.inputs import Data
from .base import PARAMETERS
from .regressor import LeastSquares


class MultiTaskGroupSplicing(LeastSquares):
    __doc__ = (
        "Linear regression of several responses, y (n, q), on the same few groups of columns.\n\n"
        "    Selection allows for correlation between their errors. `coef_`, `intercept_` and\n"
        "    `covariate_coef_` have a first axis for the responses.\n" + PARAMETERS
    )

    _family = Multitask

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags

    def _check(self, X: Any, y: Any, *more: Any) -> Data:
        return Data.check(X, y, *more, many=True)
