"""Cox regression on the best subset of groups."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..backend import to_host
from ..data import slips
from ..data.frames import as_pandas
from ..families.cox import Cox, checked_survival
from ..fitting.accuracy import concordance
from ..fitting.inputs import Data, as_finite, as_vector, as_weights
from ..fitting.prediction import survival_table
from .base import GroupSplicing, documented


def _records(y: Any) -> np.ndarray:
    """A structured array of two fields, which a data frame of two columns becomes."""
    y = as_pandas(y)
    y = np.asarray(y.to_records(index=False)) if isinstance(y, pd.DataFrame) else y
    if y is not None and len(to_host(y).dtype.names or ()) != 2:
        raise ValueError(
            "y must be a structured array or a data frame with two fields: the event indicator, "
            "then the time. np.rec.fromarrays([event, time]) makes one."
        )
    return y


def _fields(y: np.ndarray) -> tuple[str, str]:
    """The event indicator and the time. They come in that order, unless the second is boolean."""
    first, second = y.dtype.names or ()
    return (second, first) if y.dtype[second].kind == "b" else (first, second)


def _table(y: np.ndarray, used: np.ndarray) -> np.ndarray:
    events, times = (as_finite(y[name], f"y's field {name!r}") for name in _fields(y))
    return checked_survival(events, times, used, "y")


class GroupSplicingCox(GroupSplicing):
    __doc__ = documented(
        "Cox's proportional hazards on the best few groups of columns, with Efron's ties.\n\n"
        "    y is a structured array of the event indicator and the time, as in scikit-survival.\n"
        "    There is no intercept, whatever `fit_intercept` says.",
        """
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((300, 100))
        >>> onset, end = rng.exponential(np.exp(-X[:, 12])), rng.exponential(2, 300)
        >>> y = np.rec.fromarrays([onset < end, np.minimum(onset, end)], names="event,time")
        >>> model = GroupSplicingCox(groups=5).fit(X, y)
        >>> model.selected_groups_, model.predict_survival(X[:3], times=[1, 2]).shape
        (array([2]), (3, 2))
        """,
        "    baseline_survival_ : Series\n"
        "        By time of event, the survival of a sample whose prediction is 0.\n",
    )

    _family = Cox

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _check(self, X: Any, y: Any, *more: Any) -> Data:
        return super()._check(X, _records(y), *more)

    def _encode(self, data: Data) -> tuple[Data, dict[str, Any]]:
        event, time = _fields(data.y)
        slips.refuse_opposite_event(event, "True or 1")
        return replace(data, y=_table(data.y, data.weights > 0)), {"_event": event, "_time": time}

    def predict(self, X: Any, covariates: Any = None) -> Any:
        """The log relative hazard of each row. A higher one means an earlier event."""
        return self._like(X)(self._linear_predictor(X, covariates))

    def predict_survival(
        self, X: Any, covariates: Any = None, *, times: Any = None
    ) -> pd.DataFrame:
        """Each row's chance of no event up to each of `times`; by default, those of the events."""
        eta = self._linear_predictor(X, covariates)
        return survival_table(self._result.solution.baseline, eta, times)

    @property
    def baseline_survival_(self) -> pd.Series:
        check_is_fitted(self)
        return (
            survival_table(self._result.solution.baseline, np.zeros(1)).iloc[0].rename("survival")
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None, covariates: Any = None) -> float:
        """Harrell's concordance index."""
        eta = self._linear_predictor(X, covariates, y=y, sample_weight=sample_weight)
        weights = as_weights(sample_weight, len(eta))
        return concordance(eta, _table(as_vector(_records(y), len(eta), "y"), weights > 0), weights)
