"""Stability selection: how often each group is chosen in random halves of the samples."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from tqdm import tqdm

from .estimators.base import GroupSplicing
from .inputs import Data
from .solver.problem import check_count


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
    check_count("n_resamples", n_resamples, 1)
    settings = replace(estimator._settings(), verbose=False)
    data = Data.check(X, y, sample_weight, covariates)
    coded, _ = estimator._encode(data)
    rows = np.flatnonzero(data.weights)
    strata = (
        [rows[coded[rows] == label] for label in (0, 1)] if is_classifier(estimator) else [rows]
    )
    if len(rows) < 4 or min(map(len, strata)) < 2:
        raise ValueError("Half-samples need at least 4 samples, and 2 of each class.")
    rng = np.random.default_rng(random_state)
    with estimator._problem(data, coded) as problem:
        counts = np.zeros(len(problem.index))
        for _ in tqdm(
            range(n_resamples), "Half-samples", disable=not (verbose or estimator.verbose)
        ):
            half = np.concatenate([rng.choice(own, len(own) // 2, replace=False) for own in strata])
            weights = data.weights * np.bincount(half, minlength=len(coded))
            counts[estimator._select(replace(problem, weights=weights), settings).groups] += 1
    labels = pd.Index(problem.index.labels, name="group", tupleize_cols=False)
    frequency = pd.Series(counts / n_resamples, labels, name="frequency")
    return frequency.sort_values(ascending=False, kind="stable")
