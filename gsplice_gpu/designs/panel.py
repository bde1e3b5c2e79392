"""A panel: the working set's variants, still packed, and the products that the solver needs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from functools import partial
from typing import Self

import numpy as np

from ..backend import Array, spans
from .base import Columns, Weighting
from .codes import CALLS, cells_per_variant, coding_of, decode, unpack
from .crosses import Cross, Pair, each_cross

_DIRECT_COMBINATIONS = 4  # with more, decoding once for BLAS is quicker
_COLUMNS_AT_ONCE, _COLUMN_BYTES = 2048, 4096


class Panel:
    """Variants less their means, with 0 for a missing call. Methods take places in the panel.

    Gram matrices are under the `weighting`. A `rough` product needs only 15 bits of its vectors.
    """

    _alignment = 1  # of the rows, in cells

    def __init__(self, weighting: Weighting) -> None:
        self._backend, self._n = backend, n = weighting.backend, len(weighting.weights)
        self._weighting, self._roots, self._common = weighting, weighting.roots, weighting.common
        self._width = cells_per_variant(n) + -cells_per_variant(n) % self._alignment
        self._rows = backend.xp.zeros(
            (0, self._width), dtype=backend.xp.uint8, device=backend.device
        )
        self._buffer, self.means = self._rows, np.zeros(0)

    def with_columns(self, design: Columns, columns: np.ndarray, means: np.ndarray) -> Self:
        return self.extended(design.packed_rows(columns), means)

    def bytes_to_add(self, columns: int) -> int:
        return (len(self.means) + columns) * 2 * self._n  # at most: dosages, twice

    def extended(self, added: Array, means: np.ndarray) -> Self:
        """A panel with these packed rows after its own. Only the latest may be extended."""
        panel, backend, old = copy(self), self._backend, len(self.means)
        if (end := old + added.shape[0]) > self._buffer.shape[0]:
            # The host's spare rows cost nothing until they are written to.
            shape = (3 * end if backend.is_host else 3 * end // 2, self._width)
            panel._buffer = backend.xp.zeros(shape, dtype=added.dtype, device=backend.device)
            if old:  # an empty panel has no coding yet
                panel._buffer[:old, :] = self._rows
        panel._buffer[old:end, : added.shape[1]] = added
        panel._rows, panel.means = panel._buffer[:end, :], np.concatenate([self.means, means])
        return panel

    def subset(self, places: np.ndarray) -> Self:
        panel = copy(self)
        panel._rows = panel._buffer = self._backend.take(self._rows, places)
        panel.means = self.means[places]
        return panel

    @property
    def _countable(self) -> bool:
        return coding_of(self._rows) is CALLS and self._common > 0

    def block(self, places: np.ndarray, samples: slice) -> Array:
        """The values for a slice of samples that starts at a multiple of 4, as a new array."""
        backend, xp = self._backend, self._backend.xp
        rows = backend.take(
            self._rows[:, samples.start // 4 : cells_per_variant(samples.stop)], places
        )
        counts, missing = decode(xp, unpack(xp, rows, samples.stop - samples.start), xp.float64)
        return (counts - backend.upload(self.means[places])[:, None]) * (1 - missing)

    def combine(self, places: np.ndarray, coef: np.ndarray, rough: bool = False) -> Array:
        """``coef @ block`` for all samples, where `coef` is (R, places) on the host."""
        backend, on_device = self._backend, self._backend.upload(coef)
        parts = backend.over_samples(
            lambda s: on_device @ self.block(places, s), self._n, len(places)
        )
        return backend.xp.concat(parts, axis=1)

    def products(self, places: np.ndarray, vectors: Array, rough: bool = False) -> Array:
        """``block @ vectors.T`` for all samples, where `vectors` is (R, n)."""

        def work(samples: slice) -> tuple[Array]:
            return (self.block(places, samples) @ vectors[:, samples].T,)

        return self._backend.sum_over_samples(work, self._n, len(places))[0]

    def grams(self, places: np.ndarray) -> Array:
        """The weighted products within each of the groups at `places` (B, K), as (B, K, K)."""
        backend, roots = self._backend, self._roots

        def of(own: np.ndarray) -> Array:
            def work(samples: slice) -> tuple[Array]:
                block = self.block(own.ravel(), samples) * roots[samples]
                block = backend.xp.reshape(block, (*own.shape, -1))
                return (block @ block.mT,)

            return backend.sum_over_samples(work, self._n, own.size)[0]

        batches = spans(len(places), backend.block_bytes // (_COLUMN_BYTES * places.shape[1]))
        return backend.joined([of(places[span]) for span in batches])

    def cross(self, pairs: Sequence[Pair]) -> Iterator[Cross]:
        """The weighted products for each pair of lists of places."""
        return each_cross(
            self._backend, lambda places: partial(self.block, places), pairs, self._roots
        )


class NumbaPanel(Panel):
    def _at(self, places: np.ndarray) -> np.ndarray:
        """Their rows."""
        return places

    @property
    def _bed(self) -> np.ndarray:
        view = self._rows.view()
        view.flags.writeable = False  # as a mapped file is: Numba compiles for each kind of array
        return view

    def block(self, places: np.ndarray, samples: slice) -> Array:
        from ..kernels import decoded_cpu

        return decoded_cpu.block(self._bed, self._at(places), self.means[places], samples)

    def combine(self, places: np.ndarray, coef: np.ndarray, rough: bool = False) -> Array:
        from ..kernels.products_cpu import combinations

        if len(coef) > _DIRECT_COMBINATIONS and not rough:
            return super().combine(places, coef)
        return combinations(self._rows, self._at(places), coef, self.means[places], rough)[
            :, : self._n
        ]

    def products(self, places: np.ndarray, vectors: Array, rough: bool = False) -> Array:
        from ..kernels.products_cpu import products, rounded

        limbs = rounded(self._rows, vectors, rough)
        return products(self._rows, self._at(places), limbs, self.means[places])

    def grams(self, places: np.ndarray) -> Array:
        from ..kernels import counts_cpu, decoded_cpu

        given, weighting = (self._bed, self._at(places)), self._weighting
        if self._countable:
            return counts_cpu.moments(*given, weighting.used)[1] * weighting.common
        return decoded_cpu.moments(*given, weighting.weights, self.means[places])[1]

    def cross(self, pairs: Sequence[Pair]) -> Iterator[Cross]:
        from ..kernels import counts_cpu

        def counted(pair: Pair) -> Cross:
            places, count = np.concatenate([pair.known, pair.new]), len(pair.known)
            given = self._at(places), count, self.means[places], self._weighting.used
            sums = counts_cpu.cross(self._bed, *given)
            sums *= self._common
            return Cross(sums[:, :count], sums[:, count:])

        return map(counted, pairs) if self._countable else super().cross(pairs)


class FilePanel(NumbaPanel):
    """For all the samples of one file, whose own `rows` serve. Column j is row ``variants[j]``."""

    def __init__(self, weighting: Weighting, rows: np.ndarray, variants: np.ndarray) -> None:
        super().__init__(weighting)
        self._rows, self._variants, self._listed = rows, variants, variants[:0]

    def _at(self, places: np.ndarray) -> np.ndarray:
        return self._listed[places]

    def bytes_to_add(self, columns: int) -> int:
        return min(columns, _COLUMNS_AT_ONCE) * self._n // 2  # their bits, while they are counted

    def with_columns(self, design: Columns, columns: np.ndarray, means: np.ndarray) -> Self:
        panel = copy(self)
        panel._listed = np.concatenate([self._listed, self._variants[columns]])
        panel.means = np.concatenate([self.means, means])
        return panel

    def subset(self, places: np.ndarray) -> Self:
        panel = copy(self)
        panel._listed, panel.means = self._listed[places], self.means[places]
        return panel
