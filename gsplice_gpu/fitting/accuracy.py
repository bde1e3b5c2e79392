"""Measures of how well predictions match a trait."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import special

_TIED = 1e-8  # risks that differ by less are equal
_FOLDS = 20


def compared(
    measure: Callable[[np.ndarray, np.ndarray], float],
    eta: np.ndarray,
    baseline: np.ndarray,
    y: np.ndarray,
) -> np.ndarray:
    """For two predictors and their difference: the measure and its 95% interval, by the jackknife
    over random folds. The interval is NaN if the measure needs some fold."""
    count, order = min(_FOLDS, len(y)), np.lexsort(np.column_stack([baseline, eta, y]).T)
    folds = np.random.default_rng(0).permutation(len(y))[np.argsort(order)] % count
    whole, without = [measure(own, y) for own in (eta, baseline)], np.full((count, 2), np.nan)
    for fold, row in enumerate(without):
        with suppress(ValueError), np.errstate(all="ignore"):
            row[:] = [measure(own[folds != fold], y[folds != fold]) for own in (eta, baseline)]
    contrasts = np.array([[1, 0, 1], [0, 1, -1]])
    without = np.where(np.isfinite(without), without, np.nan) @ contrasts
    reach = special.stdtrit(count - 1, 0.975) * np.sqrt((count - 1) * without.var(axis=0))
    return np.column_stack([centre := whole @ contrasts, centre - reach, centre + reach])


def auc(score: np.ndarray, cases: np.ndarray) -> float:
    ranks, count = pd.Series(score.round(10)).rank().to_numpy(), cases.sum()
    return float((ranks @ cases - count * (count + 1) / 2) / (count * (len(cases) - count)))


def r2(predicted: np.ndarray, y: np.ndarray) -> float:
    return float(1 - np.mean((y - predicted) ** 2) / y.var())


def d2(eta: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> float:
    """The share of the Poisson deviance explained, beyond a rate that is the same for all.

    y has the counts and the offsets, which are not in `eta`.
    """
    (counts, offset), weights = y.T, np.ones(len(y)) if weights is None else weights
    exposure = np.exp(offset - offset.max())
    flat = exposure * (weights @ counts) / (weights @ exposure)
    left, null = (weights @ special.kl_div(counts, mean) for mean in (np.exp(eta + offset), flat))
    return float(1 - left / null) if null else np.nan


def concordance(eta: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> float:
    """Harrell's C: how often, of two samples, the one with the earlier event has the higher risk.

    y has the event indicators and the times. A sample censored at the time of an event outlives it.
    """
    (event, time), weights = y.T, np.ones(len(y)) if weights is None else weights
    order = np.lexsort((event, -time))  # those who outlive a sample come before it
    event, time, eta, weights = event[order] > 0, time[order], eta[order], weights[order]
    new = np.append(True, (np.diff(time) != 0) | (event[1:] != event[:-1]))
    ends = np.maximum.accumulate(np.arange(len(y)) * new)[event]
    pairs = weights[event] @ np.append(0, np.cumsum(weights))[ends]
    if not pairs:
        raise ValueError("Concordance needs an event that some other sample outlives.")
    ordered = np.sort(eta)
    ranks = ordered.searchsorted(eta)
    lower = (
        _weight_below(ranks, weights, ends, ordered.searchsorted(eta[event] + gap))
        for gap in (-_TIED, _TIED)
    )
    return float(weights[event] @ sum(lower) / (2 * pairs))


def _weight_below(
    ranks: np.ndarray, weights: np.ndarray, ends: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """For each end and limit, the weight of the samples before the end that rank below the limit.

    A prefix is a block of 2ᵏ samples for each bit of its length, and a sorted block is searched.
    """
    n, total = len(ranks), np.zeros(len(ends))
    for bit in range(n.bit_length()):
        keys = (np.arange(n) >> bit) * (n + 1) + ranks
        order, first = np.argsort(keys), ((ends >> bit) - 1) * (n + 1)
        sums, keys = np.append(0, np.cumsum(weights[order])), keys[order]
        found = sums[keys.searchsorted(first + limits)] - sums[keys.searchsorted(first)]
        total += found * (ends >> bit & 1)
    return total
