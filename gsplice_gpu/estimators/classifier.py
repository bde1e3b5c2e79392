"""Binary logistic regression on the best subset of groups."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from ..backend import to_host
from ..inputs import Data, as_finite, as_vector
from ..solver import Logistic
from .base import PARAMETERS, GroupSplicing


class GroupSplicingClassifier(ClassifierMixin, GroupSplicing):
    __doc__ = (
        "Binary logistic regression on the best few groups of columns.\n"
        + PARAMETERS
        + "    classes_ : the two labels, sorted. The model gives the log odds of the second.\n"
    )

    _loss = Logistic()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _encode(self, data: Data) -> tuple[Data, dict[str, Any]]:
        if data.y.dtype.kind == "f":
            as_finite(data.y, "y")
        if (missing := pd.isna(data.y)).any():
            raise ValueError(f"y has no label at row {missing.argmax()}. Remove that row.")
        labels = pd.unique(data.y[data.weights > 0])
        if len(labels) > 2:
            check_classification_targets(data.y)
            raise ValueError(
                f"Only binary classification is supported. y has {len(labels)} classes: merge "
                "some, or use GroupSplicingRegressor."
            )
        if len(labels) < 2:
            raise ValueError(f"y has only one class, {labels.tolist()[0]!r}; two are needed.")
        mixed = len({isinstance(label, str) for label in labels}) > 1
        classes = labels[np.argsort(labels.astype(str) if mixed else labels)]
        return replace(data, y=data.y == classes[1]).numeric(), {"classes_": classes}

    def decision_function(self, X: Any, covariates: Any = None) -> Any:
        """The log odds of ``classes_[1]``."""
        return self._like(X)(self._linear_predictor(X, covariates))

    def predict_proba(self, X: Any, covariates: Any = None) -> Any:
        """The probabilities of ``classes_``, as (n, 2)."""
        eta = self._linear_predictor(X, covariates)
        return self._like(X)(expit(np.column_stack([-eta, eta])))

    def predict(self, X: Any, covariates: Any = None) -> Any:
        """The more probable class of each row. Text labels come back as a NumPy array."""
        second = self._linear_predictor(X, covariates) > 0
        labels = self.classes_[second.astype(int)]
        return self._like(X)(labels) if labels.dtype.kind in "biuf" else labels

    def score(self, X: Any, y: Any, sample_weight: Any = None, covariates: Any = None) -> float:
        """The share of rows classified correctly."""
        weights = None if sample_weight is None else to_host(sample_weight)
        predicted = to_host(self.predict(X, covariates))
        return float(np.average(predicted == as_vector(y, len(predicted), "y"), weights=weights))
