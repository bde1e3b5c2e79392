"""The correlations that a study's z-scores are taken to have, and the errors of those.

The panel's correlation r of two variants is multiplied by three factors, each of which keeps the
matrix positive semi-definite:

1. The taper of their distance.
2. √(n₁ / n₂), for the smaller and the larger of their sample sizes.
3. 1 / √(1 + ν) for each, where ν is the variance that the panel cannot see. Two variants that are
   alike in the panel may differ in about one carrier more, so it is one over the carriers.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..backend import HOST
from .correlations import Correlations
from .decay import Decay

#: Part of ν in any panel: published figures are rounded, and covariates move LD a little.
_ROUNDING = 1e-3
_BEYOND_NOISE = 9.0  # an r² above so many times the noise is real
_CELLS_IN_REACH, _MOST_CELLS = 16, 2000
_LOCAL = 10.0  # a region's mismatch counts in full where r² is one over this


class Doubts(NamedTuple):
    """What the error of a correlation adds to the variance of a conditional z-score, for each unit
    of the other variant's χ²: a share of the variance that is `left`; and an `absolute` amount."""

    left: np.ndarray
    absolute: np.ndarray


class Linkage:
    """For the variants of a `panel`, with these sample `sizes` in the study.

    Attributes
    ----------
    unseen : each variant's ν.
    """

    def __init__(self, panel: Correlations, decay: Decay, sizes: np.ndarray) -> None:
        self.panel, self.decay, self.sizes, self._roots = panel, decay, sizes, np.sqrt(sizes)
        self._carriers = panel.spreads**2 / decay.noise
        self.unseen = 1 / self._carriers + panel.gaps + _ROUNDING
        self._kept = (1 + self.unseen) ** -0.5
        self._rows: dict[int, tuple[int, np.ndarray]] = {}

    def _distances(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.abs(self.panel.places[rows] - self.panel.places[columns])

    def _shrunk(self, found: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """From the panel's correlations of variants, whose numbers broadcast together."""
        ratios = self._roots[rows] / self._roots[columns]
        found = found * self.decay.taper(self._distances(rows, columns))
        found *= np.minimum(ratios, 1 / ratios)
        found *= self._kept[rows]
        found *= self._kept[columns]
        found[rows == columns] = 1
        return found

    def within(self, variants: np.ndarray) -> np.ndarray:
        """As `Correlations.within`."""
        found = self.panel.within(variants)

        def shrink(span: slice) -> None:
            own = variants[span]
            found[span] = self._shrunk(found[span], own[:, :, None], own[:, None, :])

        HOST.map(shrink, HOST.stack_spans(len(found), 4 * found[0].size), 8 * found.size)
        return found

    def between(self, new: np.ndarray, known: np.ndarray) -> np.ndarray:
        """As `Correlations.between`."""
        return self._shrunk(self.panel.between(new, known), new[:, None], np.append(known, new))

    def rows(self, variants: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """For each: the first variant within reach, and its correlations from there."""
        new = np.unique([own for own in variants.tolist() if own not in self._rows]).astype(int)
        for own, stretch, found in self.panel.around(new, self.decay.reach):
            found = self._shrunk(found, own[:, None], np.arange(stretch.start, stretch.stop))
            for variant, row in zip(own.tolist(), found.astype(np.float32), strict=True):
                start, last = np.flatnonzero(row)[[0, -1]].tolist()
                self._rows[variant] = stretch.start + start, row[start : last + 1].copy()
        return [self._rows[variant] for variant in variants.tolist()]

    def times(self, variants: np.ndarray, weights: np.ndarray, stretch: slice) -> np.ndarray:
        """The correlations of a `stretch` of variants with some others, times their `weights`."""
        first, last, _ = stretch.indices(len(self.panel))
        total = np.zeros(last - first)
        for (start, row), weight in zip(self.rows(variants), weights.tolist(), strict=True):
            low, high = max(start, first), min(start + len(row), last)
            if low < high:
                total[low - first : high - first] += weight * row[low - start : high - start]
        return total

    def spread(self, squares: np.ndarray, gather: np.ufunc = np.add) -> np.ndarray:
        """For each variant, the variance that errors in LD add to its z-score beside effects that
        have these χ², by distance alone. With ``np.maximum``, only the worst counts."""
        found = []
        for start, stop in pairwise(self.panel.starts.tolist()):
            places = self.panel.places[start:stop] - self.panel.places[start]
            step = max(self.decay.reach / _CELLS_IN_REACH, places[-1] / _MOST_CELLS)
            cells = np.rint(places / step).astype(int)
            grid, totals = np.arange(cells[-1] + 1), np.zeros(cells[-1] + 1)
            gather.at(totals, cells, squares[start:stop])
            held = np.flatnonzero(totals)
            each = self.decay.errors(step * grid)[np.abs(grid[:, None] - held)] * totals[held]
            found.append(np.interp(places, step * grid, gather.reduce(each, axis=1, initial=0)))
        return np.concatenate(found)

    def doubts(
        self, tested: np.ndarray, active: np.ndarray, mismatch: np.ndarray, exact: bool
    ) -> Doubts:
        """(tested, active). An `exact` panel is the study's own.

        `mismatch` is what each active variant's region adds to the variance of its correlations.
        """
        found = self.panel.between(active, tested)[:, : len(tested)].T
        rows, noise, distances = (
            tested[:, None],
            self.decay.sampling,
            self._distances(tested[:, None], active),
        )
        taper, usual, squares = self.decay.taper(distances), self.decay.squares(distances), found**2
        left = mismatch * np.minimum(_LOCAL * (usual + squares), 1) * taper
        if exact:
            return Doubts(left, 0 * left)
        ours, theirs = 1 / self._carriers[rows], 1 / self._carriers[active]
        few = (
            squares * (ours + theirs) / 4 + ours * theirs
        )  # carriers leave a correlation less sure
        left += self.decay.errors(distances) + taper**2 * few
        # LD that is plainly real moves a z-score by more than its shrunk correlation allows for.
        calls = np.sqrt((1 - self.panel.gaps[rows]) * (1 - self.panel.gaps[active]))
        real = np.sqrt(np.maximum(squares - _BEYOND_NOISE * noise, 0))
        lost = real * self._roots[rows] / self._roots[active] / calls - self._shrunk(
            real, rows, active
        )
        return Doubts(left * (rows != active), lost**2 * (rows != active))
