"""Genotypes on a GPU, by the CUDA kernels: the design, and the working set's panel."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..backend import Array, Backend, spans
from ..kernels import packed_cuda
from ..kernels.counts import centred_product
from .base import Centre, Weighting
from .codes import cells_per_variant
from .crosses import Cross, Pair
from .packed import ratio
from .packed_kernels import KernelDesign
from .panel import Panel

T = TypeVar("T")
#: Bytes of temporaries: for each pair of variants that is counted, and for a variant and a limb.
_PAIR_BYTES, _LIMB_BYTES = 120, 16


def _every_sample(backend: Backend, n: int) -> Array:
    return backend.xp.arange(n, dtype=backend.xp.int64, device=backend.device)


def _counted_moments(backend: Backend, counts: tuple[Array, ...]) -> tuple[Array, Array]:
    """The means (B, K) and centred sums of products, from `Counts.within`."""
    xp, (ss, so, oo) = backend.xp, counts
    observed = xp.linalg.diagonal(oo)
    mean = ratio(xp, xp.linalg.diagonal(so), observed)
    down, across = mean[:, :, None], mean[:, None, :]
    sums = centred_product(ss, so, so.mT, oo, xp.round(down), xp.round(across), down, across)
    return xp.where(observed > 0, mean + 1, 0.0), sums


def _observed_sums(
    launch: packed_cuda.Products, rows: Array, places: Array, zeros: Array
) -> tuple[Array, Array]:
    """For each vector that `launch` holds, its sums over the observed calls: with them, and alone.

    The second is a difference, so where no call is observed it is only near 0.
    """
    total = launch(rows, places, zeros)
    return total, total - launch(rows, places, zeros + 1)


def _gram_bytes(n: int, size: int) -> int:
    """The temporaries of `packed_cuda.grams`, for each group."""
    return 16 * size * (min(n, packed_cuda.GRAM_SAMPLES) + size)


class CudaDesign(KernelDesign):
    """Resident rows are read where they lie, in as few launches as the results leave room for."""

    _alignment = packed_cuda.TILE_CELLS

    @cached_property
    def _view(self) -> Array:
        """The file's number for each sample."""
        return (
            _every_sample(self.backend, self.shape[0]) if self._samples is None else self._samples
        )

    @cached_property
    def _distinct(self) -> bool:
        return self._bed.samples is None or bool(np.bincount(self._bed.samples).max() == 1)

    def _spread(self, residuals: Array) -> packed_cuda.Products:
        """Rough residuals, on the file's samples."""
        backend = self.backend
        if not self._distinct:  # a scatter with repeats is undefined
            return self._operand(self._in_file_order(backend.download(residuals)), True)
        if self._samples is not None:
            own, residuals = residuals, backend.zeros(residuals.shape[0], self._bed.n_samples)
            residuals[:, self._samples] = own
        return self._operand(residuals, True)

    def correlate(self, residuals: Array, centre: Centre) -> Array:
        return self._products(None, self._spread(residuals), centre.on_device)

    def _operand(self, residuals: Array, rough: bool) -> packed_cuda.Products:
        from ..kernels import ahead

        ahead.begin()
        bits = packed_cuda.bits_of(self._bed.rows)
        return packed_cuda.Products(self.backend, self.backend.receive(residuals), bits, rough)

    def _each_variant(
        self, columns: np.ndarray | None, work: Callable[[slice, Array, Array], T], limbs: int
    ) -> list[T]:
        """`work` on the rows of `columns`, or of all, with room for so many limbs of each."""
        each = _LIMB_BYTES * (limbs + 1)
        if columns is None:
            return self._store.map_all_in_place(work, each)
        return self._store.map_in_place(
            lambda span, rows, places: work(span, rows, places[:, 0]), columns[:, None], each
        )

    def _products(self, columns: np.ndarray | None, residuals: Any, means: Array) -> Array:
        parts = self._each_variant(
            columns, lambda span, *own: residuals(*own, means[span]), residuals.limbs
        )
        return self.backend.joined(parts)

    def _combined(
        self,
        columns: np.ndarray | None,
        coef_of: Callable[[slice, Array, Array], Array],
        means: Array,
        count: int,
        rough: bool,
    ) -> Array:
        """`count` sums of `columns`. Each block of rows gets its coefficients as it is read."""
        backend, total = self.backend, self.backend.zeros(count, 4 * self._store.width)

        def work(span: slice, rows: Array, places: Array) -> None:
            nonlocal total
            given = places, coef_of(span, rows, places), means[span]
            total += packed_cuda.combinations(backend, rows, *given, rough)

        self._each_variant(columns, work, 2 * count)  # their coefficients, and the limbs of those
        if self._samples is None:
            return total[:, : self.shape[0]]
        return backend.xp.take(total, self._samples, axis=1)

    def combine(
        self, columns: np.ndarray, means: np.ndarray, weights: np.ndarray, rough: bool = False
    ) -> Array:
        coef, centres = map(self.backend.upload, (np.atleast_2d(weights), means))
        sums = self._combined(columns, lambda span, *_: coef[:, span], centres, len(coef), rough)
        return sums if weights.ndim == 2 else sums[0, :]

    def round_trip(self, residuals: Array, centre: Centre, scales: Array) -> Array:
        launch, means = self._spread(residuals), centre.on_device

        def weights(span: slice, rows: Array, places: Array) -> Array:
            return launch(rows, places, means[span]).T * scales[:, span]

        return self._combined(None, weights, means, residuals.shape[0], True)

    def allele_counts(self) -> tuple[np.ndarray, np.ndarray]:
        backend, ones = self.backend, self._copies()

        def work(_: slice, rows: Array, places: Array) -> Array:
            sums = _observed_sums(ones, rows, places, backend.zeros(len(places)))
            return backend.xp.stack(sums)[:, :, 0]

        totals, observed = backend.download(backend.joined(self._each_variant(None, work, 3), 1))
        return totals * (observed > 0.5), np.rint(observed)

    def _repacked(self, rows: Array, samples: Array) -> Array:
        cells = cells_per_variant(samples.shape[0])
        return packed_cuda.repack(self.backend, rows, samples)[:, :cells]

    def _counted(self, columns: np.ndarray, used: np.ndarray) -> tuple[Array, Array]:
        backend, counts = self.backend, packed_cuda.Counts(self.backend, used)
        parts = self._store.map_in_place(
            lambda _, rows, places: _counted_moments(backend, counts.within(rows, places)),
            columns,
            _PAIR_BYTES * columns.shape[1] ** 2,
        )
        means, sums = zip(*parts, strict=True)
        return backend.joined(means), backend.joined(sums)

    def _weighted(
        self, columns: np.ndarray, weighting: Weighting, weights: np.ndarray
    ) -> tuple[Array, Array]:
        backend, xp, (n, size) = self.backend, self.backend.xp, (self.shape[0], columns.shape[1])
        launch = self._operand(np.vstack([weights, weights > 0]), False)

        def work(_: slice, rows: Array, places: np.ndarray) -> tuple[Array, Array]:
            total, weight = _observed_sums(launch, rows, places.ravel(), backend.zeros(places.size))
            called = weight[:, 1] > 0.5  # a count of samples, which rounding cannot hide
            means = xp.where(called, ratio(xp, total[:, 0], weight[:, 0]), 0.0)
            sums = packed_cuda.grams(backend, rows, places, self._view, weighting.roots, means)
            return xp.reshape(means, places.shape), sums

        parts = self._store.map_in_place(work, columns, _gram_bytes(n, size))
        means, sums = zip(*parts, strict=True)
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
    _alignment = packed_cuda.TILE_CELLS

    def __init__(self, weighting: Weighting) -> None:
        super().__init__(weighting)
        self._samples = _every_sample(backend := self._backend, self._n)
        self._counts = weighting.once(
            CudaPanel, lambda: packed_cuda.Counts(backend, weighting.used)
        )

    def block(self, places: np.ndarray, samples: slice) -> Array:
        backend, own = self._backend, self._samples[samples]
        zeros, means = backend.zeros(len(places)), backend.upload(self.means[places])
        return packed_cuda.decode(backend, self._rows, places, own, zeros, means)

    def combine(self, places: np.ndarray, coef: np.ndarray, rough: bool = False) -> Array:
        coef, means = map(self._backend.upload, (coef, self.means[places]))
        sums = packed_cuda.combinations(self._backend, self._rows, places, coef, means, rough)
        return sums[:, : self._n]

    def products(self, places: np.ndarray, vectors: Array, rough: bool = False) -> Array:
        backend = self._backend
        if not len(places):
            return backend.zeros(0, vectors.shape[0])
        launch = packed_cuda.Products(backend, vectors, packed_cuda.bits_of(self._rows), rough)
        return launch(self._rows, places, backend.upload(self.means[places]))

    def grams(self, places: np.ndarray) -> Array:
        backend, counts = self._backend, self._counts
        if not self._countable:
            step = backend.block_bytes // _gram_bytes(self._n, places.shape[1])
            return backend.joined(
                [self._decoded(places[span]) for span in spans(len(places), step)]
            )
        batches = spans(len(places), backend.block_bytes // (_PAIR_BYTES * places.shape[1] ** 2))
        each = (counts.within(self._rows, places[span]) for span in batches)
        return backend.joined([_counted_moments(backend, own)[1] for own in each]) * self._common

    def _decoded(self, places: np.ndarray) -> Array:
        means = self._backend.upload(self.means[places.ravel()])
        return packed_cuda.grams(
            self._backend, self._rows, places, self._samples, self._roots, means
        )

    def cross(self, pairs: Sequence[Pair]) -> Iterator[Cross]:
        """All the pairs are cut into squares, which are counted together."""
        if not (self._countable and pairs):
            yield from super().cross(pairs)
            return
        backend, counts, side = self._backend, self._counts, packed_cuda.SIDE
        grids = [_squares(new, np.concatenate([known, new])) for new, known in pairs]
        every = np.concatenate([grid.reshape(-1, 2, side) for grid in grids])
        sums = np.empty((len(every), side, side))
        for span in spans(len(every), backend.block_bytes // (8 * side**2)):
            counted = counts.between(self._rows, every[span], self.means[every[span]])
            sums[span] = backend.download(counted * self._common)
        ends = np.cumsum([grid.shape[0] * grid.shape[1] for grid in grids])
        for (new, known), grid, own in zip(pairs, grids, np.split(sums, ends), strict=False):
            down, across = grid.shape[:2]
            whole = own.reshape(down, across, side, side).swapaxes(1, 2)
            whole = whole.reshape(down * side, across * side)[: len(new), : len(known) + len(new)]
            yield Cross(whole[:, : len(known)], whole[:, len(known) :])


def _squares(down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """The two lists for each square of a matrix, as (down, across, 2, SIDE). Place 0 pads them."""
    side = packed_cuda.SIDE
    rows, columns = (np.pad(own, (0, -len(own) % side)).reshape(-1, side) for own in (down, across))
    return np.stack(np.broadcast_arrays(rows[:, None], columns[None]), axis=2)
