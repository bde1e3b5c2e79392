"""Samples with the same genotypes: duplicates, identical twins, and a line's replicate plots."""

from __future__ import annotations

import numpy as np

from ..columns.scan import Scan
from ..designs.base import Columns
from .draws import SEED

#: Two samples are copies if they agree at all the variants of any band. Others do so once in 10¹².
_BANDS, _EACH, _MOST_MISSING = 6, 30, 7
_GAP = -64.0  # a missing call, which outweighs all the others of a band
_COMMON = 0.6  # a variant's least deviation
_SHORTEST = 5e6  # base pairs: within fewer, unrelated people may have the same haplotypes


def copies(design: Columns, scan: Scan, places: np.ndarray) -> np.ndarray:
    """For each sample, the row of its first copy. Each band spans all the `places`."""
    backend, xp, first = design.backend, design.backend.xp, np.arange(design.shape[0])
    common = (common := np.flatnonzero(scan.spreads.round(9) > _COMMON))[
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
