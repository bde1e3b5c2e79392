"""Genotypes as a design, by compiled kernels: what they all share, and Numba's."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Array
from .base import Centre, Moments, Weighting
from .codes import CALLS, coding_of
from .packed import PackedDesign

#: From a design, some of its groups (B, K), and their means and Gram matrices, to (B K, probes).
Crossed = Callable[[Any, np.ndarray, Array, Array], Array]
#: If the covariates explain less of each column, 8 bits of them leave its variance to about 1e-4.
#: That is quicker unless many groups must be done again, as judged from a few.
_SLIGHT, _MANY, _FEW = 0.005, 0.15, 32


class KernelDesign(PackedDesign):
    """What the two sets of kernels share. They work on all of the file's samples, with zeros for
    those out of view."""

    @abstractmethod
    def _operand(self, residuals: np.ndarray, rough: bool) -> Any:
        """Residuals (R, file samples) from the host, as `_products` takes them."""

    @abstractmethod
    def _products(self, columns: np.ndarray | None, residuals: Any, means: Array) -> Array:
        """Σ (g − mean) · residual over the observed calls of `columns` (None for all), (len, R)."""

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

    def _copies(self) -> Any:
        """The `_operand` that sums over the samples in view. 15 bits hold 0 and 1 exactly."""
        copies = self._in_file_order(np.ones((1, self.shape[0])))
        return self._operand(copies, rough=copies.max() == 1)

    @cached_property
    def _layout(self) -> Hashable:
        """The same for files that code the same samples in the same way."""
        bed = self._bed
        view = None if bed.samples is None else bed.samples.tobytes()
        return type(self), bed.rows.dtype, bed.n_samples, view

    def _for_file(self, weighting: Weighting) -> tuple[np.ndarray, np.ndarray | None, Crossed]:
        """The weights; the samples in use, if they can be counted; and the products with probes."""
        weights = self._in_file_order(weighting.weights[None, :])
        used = weights[0] > 0
        countable = coding_of(self._bed.rows) is CALLS and not np.ptp(weights[0, used])
        probes = self._in_file_order(weighting.probes * weighting.weights)
        return weights, used if countable else None, self._crossed(probes, weighting.rough)

    def _crossed(self, probes: np.ndarray, rough: bool) -> Crossed:
        operand, xp = self._operand(probes, rough or len(probes) == 1), self.backend.xp
        return lambda design, columns, mean, _: design._products(
            columns.ravel(), operand, xp.reshape(mean, (-1,))
        )

    def moments(self, columns: np.ndarray, weighting: Weighting) -> Moments:
        xp = self.backend.xp
        weights, used, crossed = weighting.once(self._layout, lambda: self._for_file(weighting))
        if used is None:
            mean, gram = self._weighted(columns, weighting, weights)
        else:
            mean, gram = self._counted(columns, used)
            gram /= int(np.count_nonzero(used))
        cross = xp.astype(crossed(self, columns, mean, gram), xp.float64, copy=False)
        return Moments(mean, gram, xp.reshape(cross, (*columns.shape, -1)))


class NumbaDesign(KernelDesign):
    def whole_file(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The file's rows, and each column's among them, if all its samples are in view."""
        return (self._bed.rows, self._variants) if self._bed.samples is None else None

    def _operand(self, residuals: np.ndarray, rough: bool) -> Any:
        from ..kernels import ahead, products_cpu

        ahead.begin()
        return products_cpu.rounded(self._bed.rows, residuals, rough)

    def _products(self, columns: np.ndarray | None, residuals: Any, means: Array) -> Array:
        from ..kernels import products_cpu

        variants = self._variants if columns is None else self._variants[columns]
        return products_cpu.products(self._bed.rows, variants, residuals, means)

    def _crossed(self, probes: np.ndarray, rough: bool) -> Crossed:
        """The `rough` probes are orthonormal covariates, and then the trait."""
        from ..kernels import products_cpu

        fine, bed, count = super()._crossed(probes, rough), self._bed.rows, len(probes) - 1
        if not (rough and bed.itemsize == 1 and 0 < products_cpu.COARSE_AT_ONCE <= count):
            return fine
        coarse, last = products_cpu.coarsely(bed, probes[:-1]), super()._crossed(probes[-1:], True)

        def tried(
            design: Any, columns: np.ndarray, mean: Array, gram: Array
        ) -> tuple[Array, Array]:
            """The products with the covariates, and the groups for which those will not do."""
            rows, variants = design._bed.rows, design._variants[columns.ravel()]
            found = products_cpu.products(rows, variants, coarse, mean.ravel(), True)[:, :count]
            explained = np.einsum("ij,ij->i", found, found).reshape(columns.shape)
            return found, (explained > _SLIGHT * np.linalg.diagonal(gram)).any(axis=1)

        def crossed(design: Any, *groups: Array) -> Array:
            if tried(design, *(own[:: len(own) // _FEW + 1] for own in groups))[1].mean() > _MANY:
                return fine(design, *groups)
            found, again = tried(design, *groups)
            found = np.hstack([found, last(design, *groups)])
            found[again.repeat(groups[0].shape[1])] = fine(design, *(own[again] for own in groups))
            return found

        return crossed

    def correlate(self, residuals: Array, centre: Centre) -> Array:
        spread = self._operand(self._in_file_order(residuals), True)
        return self._products(None, spread, centre.means)

    def combine(
        self, columns: np.ndarray, means: np.ndarray, weights: np.ndarray, rough: bool = False
    ) -> Array:
        from ..kernels import products_cpu

        bed, coef = self._bed, np.atleast_2d(weights)
        sums = products_cpu.combinations(bed.rows, self._variants[columns], coef, means, rough)
        own = sums[:, : bed.n_samples] if bed.samples is None else sums[:, bed.samples]
        return own.reshape(*weights.shape[:-1], self.shape[0])

    def _counted(self, columns: np.ndarray, used: np.ndarray) -> tuple[Array, Array]:
        from ..kernels import counts_cpu

        return counts_cpu.moments(self._bed.rows, self._variants[columns], used)

    def _weighted(
        self, columns: np.ndarray, weighting: Weighting, weights: np.ndarray
    ) -> tuple[Array, Array]:
        from ..kernels import decoded_cpu, weighted_cpu

        args = self._bed.rows, self._variants[columns], weights[0]
        rough = weighting.rough and weighted_cpu.serves(*args)
        return weighted_cpu.moments(*args) if rough else decoded_cpu.moments(*args)

    def allele_counts(self) -> tuple[np.ndarray, np.ndarray]:
        ones, p = self._copies(), self.shape[1]
        plain, less_one = (self._products(None, ones, np.full(p, k))[:, 0] for k in (0, 1))
        return plain, np.rint(plain - less_one)

    def _repacked(self, rows: Array, samples: Array) -> Array:
        from ..kernels import packed_cpu

        return packed_cpu.repack(rows, samples)

    def gather(self, columns: np.ndarray, fill: np.ndarray) -> Array:
        from ..kernels import packed_cpu

        samples = np.arange(self.shape[0]) if self._bed.samples is None else self._bed.samples
        rows = self._bed.rows
        return packed_cpu.gather(
            rows, self._variants[columns], samples, coding_of(rows).values, fill
        )
