"""X with its errors made independent under a dense kinship, as a design. X is not copied."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...backend import Array, spans, threads
from ...designs.base import Centre, Design, Moments, Weighting
from .matrix import Matrix
from .standardised import Standardised

_FEWEST_COLUMNS = 256  # in a block: with fewer, reading the whitener would cost the most
_SMALL_BLOCK = 1 << 21  # entries, few enough for each thread to hold a block
#: Rounding leaves dependent columns a strength of about 1e-14. Genotypes that differ have far more.
_NOISE = 1e-11


def whitener(kinship: Matrix, precisions: np.ndarray, ratio: float) -> Array:
    """T, where ``vectors @ T`` has independent entries for vectors of covariance τ K + D⁻¹.

    The root is the symmetric one, so each entry is mostly its own sample's error and can be ranked.
    A sample with no precision gets its value less its prediction from relatives.
    """
    backend, (values, vectors) = kinship.backend, kinship.decomposed(precisions)
    root = backend.product(vectors * backend.upload((1 + ratio * values) ** -0.5), vectors.T)
    root *= backend.upload(np.sqrt(precisions))[:, None]
    if len(others := np.flatnonzero(precisions == 0)):
        units = backend.upload(1.0 * (others[:, None] == np.arange(len(precisions))))
        root += (units - ratio * kinship.times(units) @ root @ root.T).T @ units
    return root


class WhitenedDesign(Design):
    """The `columns` times a `whitener`. They are centred first, if there is an `intercept`.

    With `rough`, moments are of columns whitened in float32. They only rank groups, and a group
    whose rank that leaves in doubt is factored again from gathered columns.
    """

    def __init__(
        self, columns: Standardised, whitener: Array, intercept: bool, rough: bool
    ) -> None:
        self._inner, self._columns, self._whitener = columns.design, columns, whitener
        self.backend, self.shape = self._inner.backend, self._inner.shape
        self.epsilon, self._intercept, self.noise = self._inner.epsilon, intercept, _NOISE * rough

    @property
    def compiled(self) -> bool:
        return False  # the work is BLAS's

    def original_means(self, means: np.ndarray) -> np.ndarray:
        return self._columns.means

    def _original(self, columns: np.ndarray) -> Array:
        backend, means = self.backend, self._columns.means[columns]
        block = self._inner.gather(columns, means)
        if self._intercept:
            block -= backend.upload(means)[:, None]
            block *= backend.upload(np.sign(self._columns.scales[columns]))[:, None]
        return block

    def gather(self, columns: np.ndarray, fill: np.ndarray) -> Array:
        return self.backend.product(self._original(columns), self._whitener)

    @cached_property
    def _for_moments(self) -> Array:
        xp = self.backend.xp
        return xp.astype(self._whitener, xp.float32) if self.noise else self._whitener

    def moments(self, columns: np.ndarray, weighting: Weighting) -> Moments:
        xp, (count, size), n, matrix = (
            self.backend.xp,
            columns.shape,
            self.shape[0],
            self._for_moments,
        )
        blocks = list(
            spans(count, max(self.backend.block_bytes // (8 * n), _FEWEST_COLUMNS) // size)
        )

        def work(span: slice) -> Moments:
            block = xp.astype(self._original(columns[span].ravel()), matrix.dtype) @ matrix
            return weighting.moments(xp.reshape(xp.astype(block, xp.float64), (-1, size, n)))

        if (
            n * max(_FEWEST_COLUMNS, size) > _SMALL_BLOCK
            or len(blocks) < 2 * threads.thread_count()
        ):
            return Moments.join(xp, list(map(work, blocks)))
        # BLAS would share out only the product, which is half the work on a small block.
        with threads.own_threads():
            return Moments.join(xp, self.backend.map(work, blocks, n * columns.size))

    def correlate(self, residuals: Array, centre: Centre) -> Array:
        xp, own, vectors = self.backend.xp, self._columns.centre, residuals @ self._whitener.T
        products = xp.astype(self._inner.correlate(vectors, own), xp.float64)
        if not self._intercept:
            products = products + own.on_device[:, None] * xp.sum(vectors, axis=1)
        return products - centre.on_device[:, None] * xp.sum(residuals, axis=1)
