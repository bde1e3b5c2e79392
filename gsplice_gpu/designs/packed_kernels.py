"""Genotypes as a design, by compiled kernels: what they all share, and Numba's."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from ..backend import Array
from .base import Centre, Moments, Weighting
from .codes import DOSAGES, coding_of
from .packed import PackedDesign


class KernelDesign(PackedDesign):
    """What the two sets of kernels share. They work on all of the file's samples, with zeros for
    those out of view."""

    @abstractmethod
    def _products(self, columns: np.ndarray | None, residuals: np.ndarray, means: Array) -> Array:
        """Σ (g − mean) · residual over the observed calls of `columns` (None for all), (len, R).

        `residuals` (R, file samples) are on the host, in the precision to work in.
        """

    @abstractmethod
    def _counted(self, columns: np.ndarray, used: np.ndarray) -> tuple[Array, Array]:
        """The means (B, K) and centred sums of products (B, K, K) over the file samples `used`."""

    @abstractmethod
    def _weighted(
        self, columns: np.ndarray, weighting: Weighting, weights: np.ndarray
    ) -> tuple[Array, Array]:
        """The same for dosages, or unequal `weights` (1, file samples), which cannot be counted."""

    def _in_file_order(self, rows: np.ndarray) -> np.ndarray:
        samples, count = self._bed.samples, self._bed.n_samples
        if samples is None:
            return rows
        return np.stack([np.bincount(samples, row, count) for row in rows])

    def moments(self, columns: np.ndarray, weighting: Weighting) -> Moments:
        xp, flat = self.backend.xp, columns.ravel()
        weights = self._in_file_order(weighting.weights[None, :])
        used = weights[0] > 0
        if np.ptp(weights[0, used]) > 0 or coding_of(self._bed.rows) is DOSAGES:
            mean, gram = self._weighted(columns, weighting, weights)
        else:
            mean, gram = self._counted(columns, used)
            gram /= int(used.sum())
        probes = self._in_file_order(weighting.probes * weighting.weights)
        probes = probes.astype(np.float32 if weighting.rough or len(probes) == 1 else np.float64)
        cross = xp.astype(self._products(flat, probes, xp.reshape(mean, (-1,))), xp.float64)
        return Moments(mean, gram, xp.reshape(cross, (*columns.shape, -1)))

    def correlate(self, residuals: Array, centre: Centre) -> Array:
        spread = self._in_file_order(self.backend.download(residuals)).astype(np.float32)
        return self._products(None, spread, centre.on_device)


class NumbaDesign(KernelDesign):
    def _products(self, columns: np.ndarray | None, residuals: np.ndarray, means: Array) -> Array:
        from ..kernels import packed_cpu

        variants = self._variants if columns is None else self._variants[columns]
        return packed_cpu.products(self._bed.rows, variants, residuals, means)

    def _counted(self, columns: np.ndarray, used: np.ndarray) -> tuple[Array, Array]:
        from ..kernels import counts_cpu

        return counts_cpu.moments(self._bed.rows, self._variants[columns], used)

    def _weighted(
        self, columns: np.ndarray, weighting: Weighting, weights: np.ndarray
    ) -> tuple[Array, Array]:
        from ..kernels import decoded_cpu

        return decoded_cpu.moments(self._bed.rows, self._variants[columns], weights[0])

    def _repacked(self, rows: np.ndarray, samples: np.ndarray) -> np.ndarray:
        from ..kernels import packed_cpu

        return packed_cpu.repack(rows, samples)

    def gather(self, columns: np.ndarray, fill: np.ndarray) -> Array:
        from ..kernels import packed_cpu

        samples = np.arange(self.shape[0]) if self._bed.samples is None else self._bed.samples
        rows = self._bed.rows
        return packed_cpu.gather(
            rows, self._variants[columns], samples, coding_of(rows).values, fill
        )
