"""Genotypes as a design, by the portable route that the compiled kernels are tested against."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backend import Array, Backend, ColumnStore, spans
from .base import Centre, Design, Moments, Weighting
from .codes import cells_of, cells_per_variant, decode, unpack
from .genotypes import Bed


class PackedDesign(Design):
    """The rows `variants` of a file of hard calls or dosages, decoded a block at a time."""

    precision = np.dtype(np.float32)
    is_packed = True
    _alignment = 1  # of the rows on the device, in cells

    def __init__(
        self, bed: Bed, variants: np.ndarray, backend: Backend, budget: int | None = None
    ) -> None:
        self.backend, self._bed, self._variants = backend, bed, variants
        self.shape = (bed.n_samples if bed.samples is None else len(bed.samples), len(variants))
        self._samples = None if bed.samples is None else backend.upload(bed.samples)
        whole = np.array_equal(variants, np.arange(bed.n_variants))
        self._store = ColumnStore(
            backend, bed.rows, None if whole else variants, budget, self._alignment, bed.copy
        )

    def _decode(self, block: Array, dtype: Any) -> tuple[Array, Array]:
        xp = self.backend.xp
        codes = unpack(xp, block, self._bed.n_samples)
        if self._samples is not None:
            codes = xp.take(codes, self._samples, axis=codes.ndim - 1)
        return decode(xp, codes, dtype)

    def moments(self, columns: np.ndarray, weighting: Weighting) -> Moments:
        xp, weights = self.backend.xp, self.backend.upload(weighting.weights)

        def work(_: slice, block: Array) -> Moments:
            counts, missing = self._decode(block, xp.float64)
            means = ratio(xp, counts @ weights, (1 - missing) @ weights)
            return weighting.moments(counts + missing * means[:, :, None])

        return Moments.join(xp, self._store.map_batches(work, columns, 16 * self._bed.n_samples))

    def correlate(self, residuals: Array, centre: Centre) -> Array:
        xp, residuals = self.backend.xp, self.in_precision(residuals)
        means = self.in_precision(centre.on_device)[:, None]

        def work(span: slice, block: Array) -> Array:
            counts, missing = self._decode(block, residuals.dtype)
            return ((counts - means[span, :]) * (1 - missing)) @ residuals.T

        return xp.concat(self._store.map_blocks(work, 8 * self._bed.n_samples), axis=0)

    def gather(self, columns: np.ndarray, fill: np.ndarray) -> Array:
        xp, means = self.backend.xp, self.backend.upload(fill)[:, None]

        def work(span: slice, block: Array) -> Array:
            counts, missing = self._decode(block[:, 0, :], xp.float64)
            return counts + missing * means[span, :]

        parts = self._store.map_batches(work, columns[:, None], 16 * self._bed.n_samples)
        return xp.concat(parts, axis=0)

    def allele_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """For each variant, the sum of its observed calls, and their number."""
        xp = self.backend.xp

        def work(_: slice, block: Array) -> Array:
            counts, missing = self._decode(block, xp.float64)
            return xp.stack([xp.sum(counts, axis=1), xp.sum(1 - missing, axis=1)])

        parts = self._store.map_blocks(work, 16 * self._bed.n_samples)
        totals, observed = self.backend.download(xp.concat(parts, axis=1))
        return totals, observed

    def packed_rows(self, columns: np.ndarray) -> Array:
        rows = self._store.take(columns)
        if self._samples is not None:
            return self._repacked(rows, self._samples)
        return rows[:, : cells_per_variant(self.shape[0])]

    def _repacked(self, rows: Array, samples: Array) -> Array:
        backend, xp, n = self.backend, self.backend.xp, 4 * rows.shape[1]
        whole = xp.concat([samples, *[samples[:1]] * (-samples.shape[0] % 4)])
        parts = spans(rows.shape[0], backend.block_bytes // (4 * n))
        return backend.joined(
            [cells_of(xp.take(unpack(xp, rows[span, :], n), whole, axis=1)) for span in parts]
        )

    def evict(self) -> bool:
        return self._store.evict()


def ratio(xp: Any, total: Array, weight: Array) -> Array:
    """The mean of the observed calls; 0 for a variant that has none."""
    return total / xp.where(weight > 0, weight, 1.0)
