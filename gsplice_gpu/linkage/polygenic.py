"""A weight for every variant, from summary statistics: its posterior mean under a mixture prior.

Most variants have no effect, and the others' are normal, with variances on a ladder. The mixture's
weights are learnt while a Gibbs sampler runs. LD is kept within a band, and each block is apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend import HOST, spans
from .decay import wendland
from .statistics import Study

_REACH, _WIDEST, _TILE = 1.5e6, 1000, 128  # base pairs; variants on each side; and at a time
_LADDER = np.array([0, 1, 4, 16, 64, 512])  # variances, as the χ² that they add
_BURN_IN, _KEPT, _SEED = 60, 100, 0x9E3779B97F4A7C15
_ENTRIES = 1 << 27  # of the bands that are held at once. The first such batch gives the prior.


class Polygenic(NamedTuple):
    """`weights` are in units of z. `squares` is the χ² that all effects explain."""

    weights: np.ndarray
    squares: float


class _Chain:
    """For one stretch of variants. It starts from the selected effects."""

    def __init__(
        self, study: Study, stretch: slice, start: np.ndarray, residuals: np.ndarray
    ) -> None:
        self.stretch, self._band = stretch, _band(study, stretch)
        width = self._band.shape[1] // 2
        self._effects, self._rng = (
            start[stretch].copy(),
            np.random.default_rng([_SEED, stretch.start]),
        )
        self._residuals = np.pad(residuals[stretch], width).astype(np.float32)
        self.means = np.zeros(len(self._band))

    def sweep(self, table: np.ndarray) -> np.ndarray:
        from ..kernels import gibbs_cpu

        count, counts = len(self.means), np.zeros(len(_LADDER))
        draws = np.stack([self._rng.random(count), self._rng.standard_normal(count)])
        gibbs_cpu.sweep(
            self._band, self._residuals, self._effects, table, draws, self.means, counts
        )
        return counts

    def squares(self) -> float:
        windows = np.lib.stride_tricks.sliding_window_view(
            np.pad(self._effects, self._band.shape[1] // 2), self._band.shape[1]
        )
        own = np.flatnonzero(self._effects)
        return float(self._effects[own] @ np.einsum("ja,ja->j", self._band[own], windows[own]))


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
    count, shares = -(-entries // _ENTRIES) or 1, np.array([0.98, *0.015 * 0.25 ** np.arange(5)])
    # Distant LD, with effects that are not selected, is noise to a band.
    scale = np.sqrt(max(study.consistency.usual(residuals)[0], 1))
    for batch in range(count):
        chains = [
            _Chain(study, own, start / scale, residuals / scale) for own in stretches[batch::count]
        ]
        for sweep in range(_BURN_IN + _KEPT):
            table = np.stack([_LADDER / (1 + _LADDER), np.log(shares) - np.log1p(_LADDER) / 2])
            counts = HOST.map(partial(_Chain.sweep, table=table), chains, entries)
            if not batch:
                shares = (np.sum(counts, axis=0) + 0.1) / np.sum(counts)
            for chain in chains if sweep == _BURN_IN - 1 else ():
                chain.means[:] = 0
        for chain in chains:
            weights[chain.stretch], squares = chain.means / _KEPT, squares + chain.squares()
    return Polygenic(weights * scale, squares * scale**2)
