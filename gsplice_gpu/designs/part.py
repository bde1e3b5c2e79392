"""Genotypes of different samples and variants that lie in one design, and share its passes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..backend import Array, Backend, spans
from .base import Centre, Design, Moments, Weighting
from .choice import open_local
from .genotypes import Genotypes


class Place(NamedTuple):
    """Distinct rows and distinct columns of a matrix, by number."""

    rows: np.ndarray
    columns: np.ndarray


def _inverse(numbers: np.ndarray, count: int, absent: int) -> np.ndarray:
    inverse = np.full(count, absent)
    inverse[numbers] = np.arange(len(numbers))
    return inverse


class Part(Design):
    """The genotypes at a `place` in `whole`."""

    is_packed = True

    def __init__(self, whole: Design, place: Place) -> None:
        self.backend, self.precision = whole.backend, whole.precision
        self.whole, self._place, self.shape = whole, place, (len(place.rows), len(place.columns))
        self._rows, self._columns = map(self.backend.upload, place)
        self._own_rows = self.backend.upload(_inverse(place.rows, whole.shape[0], len(place.rows)))
        self._own_columns = _inverse(place.columns, whole.shape[1], 0)

    def spread(self, residuals: Array) -> Array:
        """(R, n) residuals on the rows of the whole, with 0 for the other samples."""
        xp, zeros = self.backend.xp, self.backend.zeros(residuals.shape[0], 1)
        return xp.take(xp.concat([residuals, zeros], axis=1), self._own_rows, axis=1)

    def own(self, products: Array) -> Array:
        """This part's rows of products that have one for each column of the whole."""
        return self.backend.xp.take(products, self._columns, axis=0)

    def moments(self, columns: np.ndarray, weighting: Weighting) -> Moments:
        def spread() -> Weighting:
            rows = np.zeros((1 + len(weighting.probes), self.whole.shape[0]))
            rows[:, self._place.rows] = np.vstack([weighting.weights, weighting.probes])
            return replace(weighting, weights=rows[0], probes=rows[1:])

        return self.whole.moments(self._place.columns[columns], weighting.once(self, spread))

    def combine(
        self, columns: np.ndarray, means: np.ndarray, weights: np.ndarray, rough: bool = False
    ) -> Array:
        sums = self.whole.combine(self._place.columns[columns], means, weights, rough)
        return self.backend.xp.take(sums, self._rows, axis=sums.ndim - 1)

    def correlate(self, residuals: Array, centre: Centre) -> Array:
        centre = centre.subset(0, self._own_columns)
        return self.own(self.whole.correlate(self.spread(residuals), centre))

    def gather(self, columns: np.ndarray, fill: np.ndarray) -> Array:
        backend, listed = self.backend, self._place.columns[columns]
        blocks = (
            self.whole.gather(listed[span], fill[span])
            for span in spans(len(listed), backend.block_bytes // (8 * self.whole.shape[0]))
        )
        return backend.joined([backend.xp.take(block, self._rows, axis=1) for block in blocks])

    def packed_rows(self, columns: np.ndarray) -> Array:
        return self.whole.repacked(self.whole.packed_rows(self._place.columns[columns]), self._rows)

    def evict(self) -> bool:
        return self.whole.evict()


def open_parts(
    X: Genotypes, places: Sequence[Place], backend: Backend, needs: float = 0
) -> list[Part]:
    """A design for each place in `X`. What they cover is put on the device once."""
    rows, columns = (np.unique(np.concatenate(numbers)) for numbers in zip(*places, strict=True))
    whole = open_local(X[rows, columns], backend, needs)
    with backend.activate():
        return [Part(whole, Place(*map(np.searchsorted, (rows, columns), own))) for own in places]


def correlate_each(
    parts: Sequence[Part], residuals: Sequence[Array], centres: Sequence[Centre]
) -> Iterator[Array]:
    """Each part's `correlate` of one residual (1, n), in two passes over the whole.

    A missing call reads as its part's own mean. A product is linear in that mean, so those about
    0 and about 2 give it for every part.
    """
    whole, backend = parts[0].whole, parts[0].backend
    spread = backend.joined(list(map(Part.spread, parts, residuals)))
    low, high = (
        whole.correlate(spread, Centre(backend, np.full(whole.shape[1], mean)))
        for mean in (0.0, 2.0)
    )
    for row, (part, centre) in enumerate(zip(parts, centres, strict=True)):
        share, own = centre.on_device[:, None] / 2, slice(row, row + 1)
        below, above = map(part.in_precision, (1 - share, share))
        yield below * part.own(low[:, own]) + above * part.own(high[:, own])
