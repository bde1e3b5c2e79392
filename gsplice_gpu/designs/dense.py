"""A dense matrix in any memory order and dtype. It is never copied or changed."""

from __future__ import annotations

import numpy as np

from ..backend import Array, Backend, ColumnStore, threads
from .base import MAX_KERNEL_WIDTH, Centre, Design, Moments, Weighting


class DenseDesign(Design):
    """`X` is a NumPy array, or an array on the backend's device."""

    def __init__(self, X: Array, backend: Backend, budget: int | None = None) -> None:
        self.backend, self.shape, self._X = backend, (X.shape[0], X.shape[1]), X
        stored = np.dtype(str(X.dtype).rpartition(".")[2].replace("bfloat16", "float16"))
        self.precision = np.result_type(stored, np.float32)
        if stored.kind == "f":
            self.epsilon = max(self.epsilon, float(np.finfo(stored).eps))
        self._store = ColumnStore(backend, X.T, budget=budget)

    @property
    def _use_kernels(self) -> bool:
        if not self.compiled:
            return False
        from ..kernels import dense_cpu

        return dense_cpu.can_read(self._X)

    def moments(self, columns: np.ndarray, weighting: Weighting) -> Moments:
        size = columns.shape[1]
        if self._use_kernels and size <= MAX_KERNEL_WIDTH:
            from ..kernels import dense_cpu

            shift = self._X[weighting.anchor][columns].astype(np.float64)
            return Moments(
                *dense_cpu.moments(self._X, columns, shift, weighting.extra, weighting.probe_means)
            )
        parts = self._store.map_batches(
            lambda _, block: weighting.moments(block), columns, 8 * self.shape[0]
        )
        return Moments.join(self.backend.xp, parts)

    def correlate(self, residuals: Array, centre: Centre) -> Array:
        residuals = self.in_precision(residuals)
        if self._use_kernels:
            from ..kernels import dense_cpu

            if len(residuals) <= 2 and self._X.dtype == self.precision and not centre.distant:
                # BLAS reads at the speed of memory for one vector, though not for a few.
                if len(residuals) == 2:
                    products = dense_cpu.correlate_pair(self._X, residuals)
                elif self._X.strides[1] == self._X.itemsize:  # each thread takes whole lines
                    products = threads.inner(residuals, self._X.T)
                else:
                    products = threads.product(residuals, self._X)
                return products.T - self.in_precision(np.outer(centre.means, residuals.sum(axis=1)))
            # With many residuals a CPU is bound by arithmetic, which is twice as fast in float32.
            summed = residuals.astype(np.float32) if centre.benign else residuals
            return dense_cpu.correlate(self._X, summed, self.in_precision(centre.means))
        means = self.in_precision(centre.on_device)[:, None]
        sums = self.backend.xp.sum(residuals, axis=1)

        def multiply(span: slice, block: Array) -> Array:
            block = self.in_precision(block)
            if centre.distant:
                return (block - means[span, :]) @ residuals.T
            return block @ residuals.T - means[span, :] * sums

        parts = self._store.map_blocks(multiply, self.precision.itemsize * self.shape[0])
        return self.backend.joined(parts)

    def round_trip(self, residuals: Array, centre: Centre, scales: Array) -> Array:
        if self._use_kernels:
            return super().round_trip(residuals, centre, scales)
        xp, total = self.backend.xp, self.backend.zeros(*residuals.shape)

        def work(span: slice, block: Array) -> None:
            nonlocal total
            centred = xp.astype(block, xp.float64, copy=False) - centre.on_device[span, None]
            total += (residuals @ centred.T * scales[:, span]) @ centred

        self._store.map_blocks(work, 16 * self.shape[0])
        return total

    def gather(self, columns: np.ndarray, fill: np.ndarray) -> Array:
        if self._use_kernels:
            from ..kernels import dense_cpu

            return dense_cpu.gather(self._X, columns)
        xp = self.backend.xp
        parts = self._store.map_batches(
            lambda _, block: xp.astype(block[:, 0, :], xp.float64, copy=not self.backend.is_host),
            columns[:, None],
            8 * self.shape[0],
        )
        return self.backend.joined(parts)

    def evict(self) -> bool:
        return self._store.evict()
