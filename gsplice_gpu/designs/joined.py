"""Several designs side by side, such as one PLINK fileset per chromosome."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from ..backend import Array
from .base import Centre, Design, Moments, Weighting
from .packed import PackedDesign


class JoinedDesign(Design):
    """`parts[i]` holds the columns `columns[i]`; together they cover each column once."""

    def __init__(self, parts: Sequence[Design], columns: Sequence[np.ndarray]) -> None:
        self._parts, self._columns = parts, columns
        self.backend, self.precision = parts[0].backend, parts[0].precision
        self.is_packed = all(part.is_packed for part in parts)
        self.shape = (parts[0].shape[0], sum(map(len, columns)))
        self._part, self._local = np.empty((2, self.shape[1]), int)
        for number, own in enumerate(columns):
            self._part[own], self._local[own] = number, np.arange(len(own))
        self._order = self._inverse(columns)

    def _inverse(self, positions: Sequence[np.ndarray]) -> Array:
        return self.backend.upload(np.argsort(np.concatenate(positions)))

    def _merge(self, arrays: Sequence[Array], order: Array) -> Array:
        return self.backend.xp.take(self.backend.xp.concat(list(arrays), axis=0), order, axis=0)

    def moments(self, columns: np.ndarray, weighting: Weighting) -> Moments:
        owners = self._part[columns]
        owner = np.where((owners == owners[:, :1]).all(axis=1), owners[:, 0], -1)
        positions = [np.flatnonzero(owner == number) for number in np.unique(owner)]
        results = [
            self._parts[owner[own[0]]].moments(self._local[columns[own]], weighting)
            if owner[own[0]] >= 0
            else self._straddling(columns[own], weighting)
            for own in positions
        ]
        order = self._inverse(positions)
        return Moments(*(self._merge(field, order) for field in zip(*results, strict=True)))

    def _straddling(self, columns: np.ndarray, weighting: Weighting) -> Moments:
        means = self.backend.download(self.moments(columns.reshape(-1, 1), weighting).mean)
        return self.gathered_moments(columns, weighting, means.reshape(columns.shape))

    def correlate(self, residuals: Array, centre: Centre) -> Array:
        products = [
            part.correlate(residuals, centre.subset(number, own))
            for number, (part, own) in enumerate(zip(self._parts, self._columns, strict=True))
        ]
        return self._merge(products, self._order)

    def combine(
        self, columns: np.ndarray, means: np.ndarray, weights: np.ndarray, rough: bool = False
    ) -> Array:
        owner, result = self._part[columns], self.backend.zeros(*weights.shape[:-1], self.shape[0])
        for number in np.unique(owner):
            own = owner == number
            local = self._local[columns[own]]
            result += self._parts[number].combine(local, means[own], weights[..., own], rough)
        return result

    def round_trip(self, residuals: Array, centre: Centre, scales: Array) -> Array:
        total = self.backend.zeros(*residuals.shape)
        for number, (part, own) in enumerate(zip(self._parts, self._columns, strict=True)):
            held = self.backend.take(scales, own, axis=1)
            total += part.round_trip(residuals, centre.subset(number, own), held)
        return total

    def _rows(self, columns: np.ndarray, of: Callable[[Design, np.ndarray], Array]) -> Array:
        """A row for each of `columns`. `of` gives a part's, for some positions among them."""
        owner = self._part[columns]
        positions = [np.flatnonzero(owner == number) for number in np.unique(owner)]
        blocks = [of(self._parts[owner[own[0]]], own) for own in positions]
        return self._merge(blocks, self._inverse(positions))

    def gather(self, columns: np.ndarray, fill: np.ndarray) -> Array:
        local = self._local[columns]
        return self._rows(columns, lambda part, own: part.gather(local[own], fill[own]))

    def packed_rows(self, columns: np.ndarray) -> Array:
        return self._rows(columns, lambda part, own: part.packed_rows(self._local[columns[own]]))

    def allele_counts(self) -> tuple[np.ndarray, np.ndarray]:
        totals, observed = np.zeros((2, self.shape[1]))
        for part, own in zip(self._parts, self._columns, strict=True):
            totals[own], observed[own] = cast(PackedDesign, part).allele_counts()
        return totals, observed

    def evict(self) -> bool:
        return any([part.evict() for part in self._parts])  # noqa: C419 - every part must run
