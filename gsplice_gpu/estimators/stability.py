"""Stability selection: how often each group is chosen in random halves of the samples."""

from __future__ import annotations

from typing import Any

import pandas as pd

from .base import GroupSplicing, require_estimator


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
    offset: Any = None,
) -> pd.Series:
    """The share of half-samples in which `estimator` selects each group, highest first.

    A half-sample gives the other rows weight 0, so X is placed once and never copied. A
    classifier's halves keep the class proportions, and a Cox model's the share of events.
    `estimator` itself is left unchanged.

    The result is a Series named "frequency", indexed by group label, with an entry for every group.

    Examples
    --------
    >>> X = np.random.default_rng(0).standard_normal((300, 100))
    >>> y = X[:, 12] + np.random.default_rng(1).standard_normal(300)
    >>> stability_selection(GroupSplicingRegressor(5), X, y, n_resamples=10).head(1).to_dict()
    {2: 1.0}
    """
    require_estimator(estimator, "estimator")
    verbose = verbose or estimator.verbose
    arguments = X, y, sample_weight, covariates, kinship
    analysis, data, _ = estimator._prepared(*arguments, offset=offset, verbose=verbose)
    return analysis.settled(lambda own: own.stability(data, n_resamples, random_state))
