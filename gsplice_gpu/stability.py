"""Stability selection: how often each group is chosen in random halves of the samples."""

from __future__ import annotations

from typing import Any

import pandas as pd

from .analysis import Analysis
from .estimators.base import GroupSplicing
from .inputs import Data


def stability_selection(
    estimator: GroupSplicing,
    X: Any,
    y: Any,
    *,
    n_resamples: int = 100,
    sample_weight: Any = None,
    covariates: Any = None,
    random_state: Any = 0,
    verbose: bool = False,
    kinship: Any = None,
) -> pd.Series:
    """The share of half-samples in which `estimator` selects each group, highest first.

    A half-sample gives the other rows weight 0, so X is placed once and never copied. A
    classifier's halves keep the class proportions. `estimator` itself is left unchanged.

    Returns
    -------
    A Series named "frequency", indexed by group label, with an entry for every group.
    """
    if not isinstance(estimator, GroupSplicing):
        raise TypeError(
            "estimator must be a GroupSplicingRegressor or GroupSplicingClassifier; got "
            f"{type(estimator).__name__}. Apply any transformer to X first."
        )
    parameters = estimator.get_params(deep=False) | {"verbose": verbose or estimator.verbose}
    analysis = Analysis.from_parameters(estimator._loss, parameters)
    data, _ = estimator._encode(Data.check(X, y, sample_weight, covariates, kinship))
    return analysis.stability(data, n_resamples, random_state)
