"""Genotypes as a design, by the portable route that the compiled kernels are tested against."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backend import Array, Backend, ColumnStore
from .base import Centre, Design, Moments, Weighting
from .genotypes import MISSING_CODE, Bed, unpack


class PackedDesign(Design):
    """The rows `variants` of a .bed file, decoded a block at a time."""

    precision = np.dtype(np.float32)

    def __init__(
        self, bed: Bed, variants: np.ndarray, backend: Backend, budget: int | None = None
    ) -> None:
        self.backend, self._bed, self._variants = backend, bed, variants
        self.shape = (bed.n_samples if bed.samples is None else len(bed.samples), len(variants))
        self._samples = None if bed.samples is None else backend.upload(bed.samples)
        whole = np.array_equal(variants, np.arange(bed.n_variants))
        self._store = ColumnStore(backend, bed.rows, None if whole else variants, budget)

    def _decode(self, block: Array, dtype: Any) -> tuple[Array, Array]:
        """The counts, with 0 where missing, and 1 where missing, for packed rows."""
        xp = self.backend.xp
        codes = unpack(xp, block, self._bed.n_samples)
        if self._samples is not None:
            codes = xp.take(codes, self._samples, axis=codes.ndim - 1)
        counts = xp.astype(codes == 0, xp.uint8) * 2 + xp.astype(codes == 2, xp.uint8)
        return xp.astype(counts, dtype), xp.astype(codes == MISSING_CODE, dtype)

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

    def evict(self) -> bool:
        return self._store.evict()


def ratio(xp: Any, total: Array, weight: Array) -> Array:
    """The mean of the observed calls; 0 for a variant that has none."""
    return total / xp.where(weight > 0, weight, 1.0)
