"""Logistic regression on the best subset of groups."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin

from ..backend import to_host
from ..families.family import FAMILIES
from ..families.logistic import Logistic
from ..families.multinomial import check_classes
from ..fitting.inputs import Data, as_finite, as_vector
from .base import GroupSplicing, documented


class GroupSplicingClassifier(ClassifierMixin, GroupSplicing):
    __doc__ = documented(
        "Logistic regression, binary or multinomial, on the best few groups of columns.",
        """
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((300, 100))
        >>> y = np.where(2 * X[:, 12] + rng.logistic(size=300) > 0, "case", "control")
        >>> GroupSplicingClassifier(groups=5).fit(X, y).selected_groups_
        array([2])
        """,
        "    classes_ : NumPy array\n"
        "        The labels, sorted. Of two, the model gives the second's log odds.\n",
    )

    _family = Logistic

    def _encode(self, data: Data) -> tuple[Data, dict[str, Any]]:
        if data.y.dtype.kind == "f":
            as_finite(data.y, "y")
        if (missing := pd.isna(data.y)).any():
            raise ValueError(f"y has no label at row {missing.argmax()}. Remove that row.")
        labels = pd.unique(data.y[data.weights > 0])
        if len(labels) > 2 and data.y.dtype.kind == "f" and (labels % 1).any():
            raise ValueError(
                "Unknown label type: y is continuous, and a classifier needs classes. Use "
                "GroupSplicingRegressor."
            )
        if len(labels) < 2:
            raise ValueError(f"y has only one class, {labels.tolist()[0]!r}; two are needed.")
        mixed = len({isinstance(label, str) for label in labels}) > 1
        classes = labels[np.argsort(labels.astype(str) if mixed else labels)]
        if len(classes) == 2:
            return replace(data, y=data.y == classes[1]).numeric(), {"classes_": classes}
        codes = np.maximum(pd.Index(classes).get_indexer(pd.Index(data.y)), 0)
        check_classes(codes[data.weights > 0], classes.tolist(), "y")
        return replace(data, y=codes).numeric(), {"classes_": classes}

    def decision_function(self, X: Any, covariates: Any = None) -> Any:
        """The log odds of ``classes_[1]``; with more classes, a linear predictor for each."""
        return self._like(X)(self._linear_predictor(X, covariates))

    def predict_proba(self, X: Any, covariates: Any = None) -> Any:
        """The probabilities of ``classes_``, with a column for each."""
        eta = self._linear_predictor(X, covariates)
        logits = eta if eta.ndim > 1 else np.column_stack([-eta, eta])
        return self._like(X)(FAMILIES[self._result.family].mean(logits))

    def predict(self, X: Any, covariates: Any = None) -> Any:
        """The most probable class of each row. Text labels come back as a NumPy array."""
        labels = self._likeliest(self._linear_predictor(X, covariates))
        return self._like(X)(labels) if labels.dtype.kind in "biuf" else labels

    def _likeliest(self, eta: np.ndarray) -> np.ndarray:
        return self.classes_[eta.argmax(axis=1) if eta.ndim > 1 else (eta > 0).astype(int)]

    def score(self, X: Any, y: Any, sample_weight: Any = None, covariates: Any = None) -> float:
        """The share of rows classified correctly."""
        weights = None if sample_weight is None else to_host(sample_weight)
        predicted = self._likeliest(self._linear_predictor(X, covariates, y=y))
        return float(np.average(predicted == as_vector(y, len(predicted), "y"), weights=weights))
