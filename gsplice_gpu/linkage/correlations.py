"""Correlations between the variants of a panel: the only code that touches its genotypes."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import cast

import numpy as np

from ..backend import spans
from ..designs.base import Centre, Design, Weighting
from ..designs.choice import open_panel
from ..designs.crosses import Pair
from ..designs.packed import PackedDesign

#: With fewer copies of its rarer allele, a panel tells nothing of a variant's LD.
FEWEST_COPIES = 5
_ANOTHER_CHROMOSOME = 1e11  # a step in `Data.places`
_ROWS_AT_ONCE = 64


class Correlations:
    """Of those `columns` of a design that are common enough. They are the *variants*, and are
    numbered along the genome. `places` are as in `Data.places`.

    Attributes
    ----------
    size : the number of samples.
    columns, places, means, spreads : each variant's.
    gaps : its share of missing calls.
    chromosomes : a number for its chromosome; and `starts` has each one's first variant.
    """

    def __init__(self, design: Design, columns: np.ndarray, places: np.ndarray) -> None:
        self._design, self._backend, self.size = design, design.backend, design.shape[0]
        even = np.full(self.size, 1 / self.size)
        self._weighting = Weighting(self._backend, even, np.zeros((1, self.size)), True)
        columns = columns[np.argsort(places[columns], kind="stable")]
        moments = design.moments(columns[:, None], self._weighting)
        means, variances = map(np.ravel, self._backend.download_all(moments.mean, moments.gram))
        called = cast(PackedDesign, design).allele_counts()[1][columns]
        copies = called * np.minimum(means, 2 - means)
        kept = (copies > FEWEST_COPIES - 0.5) & (variances * self.size > 1)
        self.columns, self.means, self.spreads = columns[kept], means[kept], variances[kept] ** 0.5
        self.places, self.gaps = places[self.columns], 1 - called[kept] / self.size
        firsts = np.diff(self.places, prepend=-np.inf) > _ANOTHER_CHROMOSOME
        self.chromosomes = np.cumsum(firsts) - 1
        self.starts = np.append(np.flatnonzero(firsts), len(self))
        empty = open_panel(design, self._weighting)
        self._panels = [
            empty.with_columns(design, self.columns[start:stop], self.means[start:stop])
            for start, stop in pairwise(self.starts)
        ]

    def __len__(self) -> int:
        return len(self.columns)

    def within(self, variants: np.ndarray) -> np.ndarray:
        """(B, K, K), for each row of (B, K) variants."""
        grams = self._design.moments(self.columns[variants], self._weighting).gram
        spreads = self.spreads[variants]
        return self._backend.download(grams) / (spreads[:, :, None] * spreads[:, None, :])

    def between(self, new: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Of the `new` variants with the `known` ones, and then with themselves; 0 for a pair on
        different chromosomes."""
        every, of_new = np.concatenate([known, new]), self.chromosomes[new]
        found = np.zeros((len(new), len(every)))
        for number in np.unique(of_new).tolist():
            rows = np.flatnonzero(of_new == number)
            others = np.flatnonzero(self.chromosomes[known] == number)
            pair = Pair(new[rows] - self.starts[number], known[others] - self.starts[number])
            products = np.hstack(next(self._panels[number].cross([pair])))
            if products.shape == found.shape:
                found = products
            else:
                found[np.ix_(rows, np.append(others, len(known) + rows))] = products
        return found / (self.spreads[new, None] * self.spreads[every])

    def around(
        self, variants: np.ndarray, reach: float
    ) -> Iterator[tuple[np.ndarray, slice, np.ndarray]]:
        """For some rising `variants` at a time: they, the stretch within `reach` of any of them,
        and their correlations with that, to 15 bits."""
        stretches = self.chromosomes[variants] + 1j * (self.places[variants] // (2 * reach))
        for near in np.split(variants, np.flatnonzero(np.diff(stretches)) + 1):
            for own in (near[span] for span in spans(len(near), _ROWS_AT_ONCE)):
                number = self.chromosomes[own[0]]
                panel, first = self._panels[number], self.starts[number]
                ends = self.places[own[[0, -1]]] + [-reach, reach]
                start, stop = self.places.searchsorted(ends).tolist()
                vectors = panel.block(own - first, slice(0, self.size))
                products = panel.products(np.arange(start, stop) - first, vectors, True)
                scales = self.size * self.spreads[own, None] * self.spreads[start:stop]
                yield own, slice(start, stop), self._backend.download(products).T / scales

    def times(self, variants: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Every variant's correlations with some, on any chromosome, times their `weights`."""
        own = self.columns[variants], self.means[variants], weights / self.spreads[variants]
        means = np.zeros(self._design.shape[1])
        means[self.columns] = self.means
        sums = self._design.combine(*own, True)[None, :] / self.size
        products = self._design.correlate(sums, Centre(self._backend, means))
        return self._backend.download(products)[self.columns, 0] / self.spreads
