"""A weight for every variant, from summary statistics: its posterior mean under a mixture prior.

LD is kept within a band, and each block is apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backend import spans
from .decay import wendland
from .gibbs import FIRST_SHARES, Chain, sample
from .statistics import Study

_REACH, _WIDEST, _TILE = 1.5e6, 1000, 128  # base pairs; variants on each side; and at a time
_BURN_IN, _KEPT = 60, 100
_ENTRIES = 1 << 27  # of the bands that are held at once. The first such batch gives the prior.


class Polygenic(NamedTuple):
    """`weights` are in units of z. `squares` is the χ² that all effects explain."""

    weights: np.ndarray
    squares: float


def _squares(chain: Chain) -> float:
    effects, width = chain.effects, chain.band.shape[1]
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(effects, width // 2), width)
    own = np.flatnonzero(effects)
    return float(effects[own] @ np.einsum("ja,ja->j", chain.band[own], windows[own]))


def _width(places: np.ndarray) -> int:
    return min(int(np.max(places.searchsorted(places + _REACH) - np.arange(len(places)))), _WIDEST)


def _band(study: Study, stretch: slice) -> np.ndarray:
    """As `gibbs_cpu.sweep` takes it, with zeros for the variants that are set aside."""
    variants, places = np.arange(stretch.start, stretch.stop), study.linkage.panel.places[stretch]
    width, used = _width(places), study.variants[study.linkage.panel.columns[stretch]] >= 0
    band = np.zeros((len(variants), 2 * width + 1), np.float32)
    for tile in spans(len(variants), _TILE):
        before = slice(max(tile.start - width, 0), tile.start)
        rows, columns = np.ogrid[tile, before.start : tile.stop]
        found = study.linkage.between(variants[tile], variants[before]) * (
            used[rows] & used[columns]
        )
        found *= wendland(np.abs(places[rows] - places[columns]) / _REACH)
        if width == _WIDEST:
            found *= wendland(np.abs(rows - columns) / width)
        rows, columns = np.broadcast_arrays(rows, columns)
        near = np.abs(rows - columns) <= width
        rows, columns, found = rows[near], columns[near], found[near]
        band[rows, width + columns - rows] = band[columns, width + rows - columns] = found
    return band


def polygenic(
    study: Study, stretches: Sequence[slice], start: np.ndarray, residuals: np.ndarray
) -> Polygenic:
    """From each variant's selected effect, and what those leave of its z-score by all their LD."""
    places, weights, squares = study.linkage.panel.places, np.zeros(len(start)), 0.0
    entries = sum(len(places[own]) * 2 * _width(places[own]) for own in stretches)
    count, shares = -(-entries // _ENTRIES) or 1, FIRST_SHARES
    # Distant LD, with effects that are not selected, is noise to a band.
    scale = np.sqrt(max(study.consistency.usual(residuals)[0], 1))
    for batch in range(count):
        chains = [
            Chain(_band(study, own), 1, start[own] / scale, residuals[own] / scale, own.start)
            for own in stretches[batch::count]
        ]
        shares = sample(chains, shares, _BURN_IN, _KEPT, learn=not batch)
        for own, chain in zip(stretches[batch::count], chains, strict=True):
            weights[own], squares = chain.means, squares + _squares(chain)
    return Polygenic(weights * scale, squares * scale**2)
