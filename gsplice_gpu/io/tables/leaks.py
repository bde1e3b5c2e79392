"""Find the phenotype among the covariates or features, under any name."""

from __future__ import annotations

import logging

import numpy as np
import pandas as pd

from .text import examples

log = logging.getLogger(__name__)

_SAME, _NEARLY = 0.9999, 0.99  # correlations; the first allows for rounding
_FEWEST, _SCREENED_ROWS, _SCREEN = 10, 100, 0.9
_BLOCK = 1 << 14


def _correlations(values: np.ndarray, y: np.ndarray) -> np.ndarray:
    """|r| of each column with y; 0 for one that is constant or not finite."""
    with np.errstate(all="ignore"):
        values, y = values - values.mean(axis=0), y - y.mean()
        return np.nan_to_num(abs(y @ values) / np.sqrt((values**2).sum(axis=0) * (y @ y)))


def _closeness(column: pd.Series, y: np.ndarray) -> float:
    both = column.notna().to_numpy() & ~np.isnan(y)
    values, y = column[both], y[both]
    if len(y) < _FEWEST:
        return 0.0
    if column.dtype == object:  # words for cases and controls
        codes, levels = pd.factorize(values)
        return float(_correlations(codes[:, None], y)[0]) if len(levels) == 2 else 0.0
    linear = float(_correlations(values.to_numpy()[:, None], y)[0])
    if linear < 0.5:
        return linear
    ranks = values.rank().to_numpy()[:, None], pd.Series(y).rank().to_numpy()
    return max(linear, float(_correlations(*ranks)[0]))  # a logarithm, or inverse-normal ranks


def without_phenotype(covariates: pd.DataFrame, y: np.ndarray, name: str) -> pd.DataFrame:
    """The covariates, less any that is the phenotype in other units. y has NaN where missing."""
    closeness = {own: _closeness(column, y) for own, column in covariates.items()}
    for own, value in closeness.items():
        if value > _SAME:
            log.warning("The covariate %s is the phenotype %s, so it is left out.", own, name)
        elif value > _NEARLY:
            log.warning(
                "The covariate %s all but equals the phenotype %s (r = %.3f), which leaves little "
                "to explain. --covar-name chooses the covariates.",
                *(own, name, value),
            )
    return covariates[[own for own, value in closeness.items() if value <= _SAME]]


def phenotype_columns(
    values: np.ndarray, features: pd.Index, y: np.ndarray, name: str, set_aside: list[str]
) -> list[str]:
    """The features that are copies of the phenotype. Those that only come close get a warning."""
    rows = np.flatnonzero(~np.isnan(y))
    if len(rows) < _FEWEST:
        return []
    # A few rows from all along y's range spare a read of the whole matrix.
    spaced = np.linspace(0, len(rows) - 1, min(len(rows), _SCREENED_ROWS)).astype(int)
    few, copies, near = np.sort(rows[np.argsort(y[rows])[spaced]]), list[str](), list[str]()
    known = set(set_aside)
    for start in range(0, len(features), _BLOCK):
        block = values[few, start : start + _BLOCK].astype(np.float64)
        for column in start + np.flatnonzero(_correlations(block, y[few]) > _SCREEN):
            own, feature = values[rows, column].astype(np.float64), features[column]
            closeness = _correlations(own[:, None], y[rows])[0]
            # A multiple of y may be the one true feature of a response with no noise.
            equal = len(np.unique(own)) == 2 or abs(own - y[rows]).max() < 0.05 * y[rows].std()
            if feature not in known and closeness > _NEARLY:
                (copies if equal and closeness > _SAME else near).append(feature)
    if copies:
        log.warning("Left out of the features, as the phenotype %s: %s.", name, examples(copies))
    if near:
        log.warning(
            "These features all but equal the phenotype %s: %s. Remove any that is the phenotype "
            "in other units.",
            *(name, examples(near)),
        )
    return copies
