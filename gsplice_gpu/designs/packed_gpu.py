"""Genotypes on a GPU, by the CUDA kernels: the design, and the working set's panel."""

from __future__ import annotations

from functools import cached_property
from typing import Self

import numpy as np

from ..backend import Array, Backend, spans, threads
from ..kernels import packed_cuda
from ..kernels.counts import centred_product
from .base import Centre, Weighting
from .packed import ratio
from .packed_kernels import KernelDesign
from .panel import Panel

_PAIR_BYTES = 120  # of temporaries, for each pair of variants that is counted
_SAMPLES_AT_ONCE = 4096  # that are decoded, so that a block holds many groups at any n
_DIRECT_COMBINATIONS = 8  # for more, one decoding and cuBLAS do less work


def _centred(backend: Backend, counts: tuple[Array, ...], down: Array, across: Array) -> Array:
    """Centred sums of products, from `Counts` and the means of s, (B, K) and (B, L)."""
    down, across, xp = down[:, :, None], across[:, None, :], backend.xp
    ss, so, os, oo = counts
    return centred_product(ss, so, os, oo, xp.round(down), xp.round(across), down, across)


class CudaDesign(KernelDesign):
    """Resident rows are read where they lie, in as few launches as the results leave room for."""

    _alignment = packed_cuda.TILE_CELLS

    @cached_property
    def _view(self) -> Array:
        """The file's number for each sample."""
        samples = np.arange(self.shape[0]) if self._bed.samples is None else self._bed.samples
        return self.backend.upload(samples.astype(np.int32))

    @cached_property
    def _distinct(self) -> bool:
        return self._bed.samples is None or bool(np.bincount(self._bed.samples).max() == 1)

    def correlate(self, residuals: Array, centre: Centre) -> Array:
        if not self._distinct:  # a scatter with repeats is undefined
            return super().correlate(residuals, centre)
        xp, spread = self.backend.xp, self.in_precision(residuals)
        if self._bed.samples is not None:
            shape, own = (residuals.shape[0], self._bed.n_samples), spread
            spread = xp.zeros(shape, dtype=xp.float32, device=self.backend.device)
            spread[:, self._view] = own
        return self._products(None, spread, centre.on_device)

    def _operand(self, residuals: np.ndarray, rough: bool, coarse: int = 0) -> Array:
        return self.backend.upload(residuals.astype(np.float32 if rough else np.float64))

    def _products(self, columns: np.ndarray | None, residuals: Array, means: Array) -> Array:
        launch = packed_cuda.Products(self.backend, residuals)
        parts = self._store.map_in_place(
            lambda span, rows, places: launch(rows, places[:, 0], means[span]),
            (np.arange(self.shape[1]) if columns is None else columns)[:, None],
            2 * residuals.dtype.itemsize * (residuals.shape[0] + 1),
        )
        return self.backend.joined(parts)

    def combine(
        self, columns: np.ndarray, means: np.ndarray, weights: np.ndarray, rough: bool = False
    ) -> Array:
        backend, coef = self.backend, np.atleast_2d(weights)
        total = backend.zeros(len(coef), 4 * self._store.width)

        def work(span: slice, rows: Array, places: np.ndarray) -> None:
            nonlocal total
            own = places[:, 0], coef[:, span], means[span]
            total += packed_cuda.combinations(backend, rows, *own, rough)

        self._store.map_in_place(work, columns[:, None], 8 * (len(coef) + 2))
        sums = backend.xp.take(total, self._view, axis=1)
        return sums if weights.ndim == 2 else sums[0, :]

    def _counted(self, columns: np.ndarray, used: np.ndarray) -> tuple[Array, Array]:
        backend, xp, launch = self.backend, self.backend.xp, packed_cuda.Counts(self.backend, used)

        def work(_: slice, rows: Array, places: np.ndarray) -> tuple[Array, Array]:
            counts = launch(rows, places)
            observed = xp.linalg.diagonal(counts[3])
            mean = ratio(xp, xp.linalg.diagonal(counts[1]), observed)
            return xp.where(observed > 0, mean + 1, 0.0), _centred(backend, counts, mean, mean)

        parts = self._store.map_in_place(work, columns, _PAIR_BYTES * columns.shape[1] ** 2)
        means, sums = zip(*parts, strict=True)
        return backend.joined(means), backend.joined(sums)

    def _weighted(
        self, columns: np.ndarray, weighting: Weighting, weights: np.ndarray
    ) -> tuple[Array, Array]:
        backend, xp, (n, size) = self.backend, self.backend.xp, (self.shape[0], columns.shape[1])
        launch = packed_cuda.Products(backend, backend.upload(weights))
        roots = backend.upload(np.sqrt(weighting.weights))

        def work(_: slice, rows: Array, places: np.ndarray) -> tuple[Array, Array]:
            flat, zeros = places.ravel(), backend.zeros(places.size)
            total = launch(rows, flat, zeros)[:, 0]
            means = ratio(xp, total, total - launch(rows, flat, zeros + 1)[:, 0])

            def gram(samples: slice) -> tuple[Array]:
                block = packed_cuda.decode(backend, rows, flat, self._view[samples], zeros, means)
                block *= roots[samples]
                block = xp.reshape(block, (len(places), size, -1))
                return (block @ block.mT,)

            (sums,) = threads.added_up(map(gram, spans(n, _SAMPLES_AT_ONCE)))
            return xp.reshape(means, places.shape), sums

        group_bytes = 16 * size * (min(n, _SAMPLES_AT_ONCE) + size)
        means, sums = zip(*self._store.map_in_place(work, columns, group_bytes), strict=True)
        return backend.joined(means), backend.joined(sums)

    def gather(self, columns: np.ndarray, fill: np.ndarray) -> Array:
        backend, fills, zeros = (
            self.backend,
            self.backend.upload(fill),
            self.backend.zeros(len(fill)),
        )

        def work(span: slice, rows: Array, places: np.ndarray) -> Array:
            return packed_cuda.decode(
                backend, rows, places[:, 0], self._view, fills[span], zeros[span]
            )

        return backend.joined(self._store.map_in_place(work, columns[:, None], 8 * self.shape[0]))


class CudaPanel(Panel):
    def __init__(self, backend: Backend, n: int) -> None:
        super().__init__(backend, n)
        self._padding = -self._rows.shape[1] % packed_cuda.TILE_CELLS
        self._rows = backend.upload(np.zeros((0, self._rows.shape[1] + self._padding), np.uint8))
        self._samples = backend.upload(np.arange(n, dtype=np.int32))

    def extended(self, rows: np.ndarray, means: np.ndarray) -> Self:
        return super().extended(np.pad(rows, ((0, 0), (0, self._padding))), means)

    def block(self, places: np.ndarray, samples: slice) -> Array:
        backend, own = self._backend, self._samples[samples]
        zeros, means = backend.zeros(len(places)), backend.upload(self.means[places])
        return packed_cuda.decode(backend, self._rows, places, own, zeros, means)

    def combine(self, places: np.ndarray, coef: np.ndarray, rough: bool = False) -> Array:
        if len(coef) > _DIRECT_COMBINATIONS and not rough:
            return super().combine(places, coef)
        given = self._rows, places, coef, self.means[places]
        return packed_cuda.combinations(self._backend, *given, rough)[:, : self._n]

    def products(self, places: np.ndarray, vectors: Array, rough: bool = False) -> Array:
        backend = self._backend
        if not len(places):
            return backend.zeros(0, vectors.shape[0])
        launch = packed_cuda.Products(backend, vectors)
        return launch(self._rows, places, backend.upload(self.means[places]))

    def cross(self, new: np.ndarray, known: np.ndarray, weights: np.ndarray) -> tuple[Array, Array]:
        if not (self._countable(weights) and len(new)):
            return super().cross(new, known, weights)
        backend, launch = self._backend, packed_cuda.Counts(self._backend, weights > 0)
        every, old, parts = np.concatenate([known, new])[None, :], len(known), []
        centres = backend.upload(self.means[every] - 1)
        for span in spans(len(new), backend.block_bytes // (_PAIR_BYTES * every.size)):
            own = slice(old + span.start, old + span.stop)
            counts = launch(self._rows, every[:, own], every)
            parts.append(_centred(backend, counts, centres[:, own], centres)[0, ...])
        sums = backend.joined(parts) * float(weights.max())
        return sums[:, :old], sums[:, old:]
