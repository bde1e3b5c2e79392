"""Samples with the same genotypes: duplicates, identical twins, and a line's replicate plots."""

from __future__ import annotations

import numpy as np

from ..designs.base import Columns
from .draws import SEED

#: Two samples are copies if they agree at all the variants of any band. Others do so once in 10¹².
_BANDS, _EACH, _MOST_MISSING = 6, 30, 7
_GAP = -64.0  # a missing call, which outweighs all the others of a band
_COMMON = 0.6  # a variant's least deviation
_SHORTEST = 5e6  # base pairs: within fewer, unrelated people may have the same haplotypes
_RARELY = 0.1  # times as often as any two samples differ in the trait, duplicates may


def copies(design: Columns, spreads: np.ndarray, places: np.ndarray) -> np.ndarray:
    """For each sample, the row of its first copy. Each band spans all the `places`."""
    backend, xp, first = design.backend, design.backend.xp, np.arange(design.shape[0])
    common = (common := np.flatnonzero(spreads.round(9) > _COMMON))[
        np.argsort(places[common], kind="stable")
    ]
    if len(common) < _BANDS * _EACH or np.ptp(places[common]) < _SHORTEST:
        return first
    chosen = common[np.linspace(0, len(common) - 1, _BANDS * _EACH).astype(int)]
    factors = np.random.default_rng(SEED).integers(1 << 41, size=_EACH)  # whose sums are exact
    factors = backend.upload(np.array([factors, np.ones(_EACH)]))
    for band in chosen.reshape(_EACH, _BANDS).T:
        key, total = backend.download(factors @ xp.round(design.gather(band, np.full(_EACH, _GAP))))
        key = np.where(total < _MOST_MISSING * _GAP, np.nan, key)
        if np.diff(np.sort(key)).all():
            continue
        sets = np.unique(key, return_inverse=True, equal_nan=False)[1]
        np.minimum.at(least := np.full(len(first), len(first)), sets, first)
        np.minimum.at(first, first.copy(), least[sets])
        first = first[first]
    return first


def repeats(first: np.ndarray, y: np.ndarray, others: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The rows in use that have the trait and `others` (n, c) of an earlier one of their `copies`.

    There are none unless copies agree far beyond chance: most twins are both controls.
    """
    rows = np.flatnonzero(used)
    _, earliest, sets = np.unique(first[rows], return_index=True, return_inverse=True)
    later = (kept := rows[earliest[sets]]) != rows
    if not later.any():
        return rows[later]
    _, values, counts = np.unique(y[rows], axis=0, return_inverse=True, return_counts=True)
    alike = (values == values[earliest[sets]])[later]
    alike &= 1 - alike.mean() <= _RARELY * (1 - np.sum((counts / len(rows)) ** 2))
    return rows[later][alike & (others[rows[later]] == others[kept[later]]).all(axis=1)]
