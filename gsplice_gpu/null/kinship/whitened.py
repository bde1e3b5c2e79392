"""X in coordinates where the errors are independent, as a design. A large X is not copied."""

from __future__ import annotations

import numpy as np

from ...backend import Array, spans, threads
from ...designs.base import Centre, Design, Moments, Weighting
from .covariance import Covariance
from .standardised import Standardised

_FEWEST_COLUMNS = 256  # in a block: with fewer, reading the eigenvectors would cost the most
_SMALL_BLOCK = 1 << 21  # entries, few enough for each thread to hold a block
_MOST_KEPT = 1 << 25  # entries of X, in float32
#: Rounding leaves dependent columns a strength of about 1e-14. Genotypes that differ have far more.
_NOISE = 1e-11


class WhitenedDesign(Design):
    """Columns are centred first, if there is an `intercept`.

    The rows `held_out`, which the covariance leaves out, hold each value less its prediction from
    relatives. A residual there is then the error of groups and polygenic effect together.

    With `rough`, moments are of columns whitened in float32. They only rank groups, and a group
    whose rank that leaves in doubt is factored again from gathered columns.

    Designs with the same eigenvectors may share a dictionary `rotated`. A small X's rough columns
    are then rotated only once.
    """

    def __init__(
        self,
        columns: Standardised,
        covariance: Covariance,
        intercept: bool,
        held_out: np.ndarray | None = None,
        rough: bool = False,
        rotated: dict[bytes, Array] | None = None,
    ) -> None:
        self._inner, self._columns, self._covariance = columns.design, columns, covariance
        self.backend, self.shape = self._inner.backend, self._inner.shape
        self.epsilon, self._intercept, self._held_out = self._inner.epsilon, intercept, held_out
        small = self.backend.is_host and self.shape[0] * self.shape[1] <= _MOST_KEPT
        self._rough, self._kept = rough, rotated if rough and small else None
        self.noise = _NOISE * rough

    @property
    def compiled(self) -> bool:
        return False  # the work is BLAS's

    def original_means(self, means: np.ndarray) -> np.ndarray:
        return self._columns.means

    def original(self, columns: np.ndarray) -> Array:
        """Some columns before they are whitened, as rows."""
        backend, means = self.backend, self._columns.means[columns]
        block = self._inner.gather(columns, means)
        if self._intercept:
            block -= backend.upload(means)[:, None]
            block *= backend.upload(np.sign(self._columns.scales[columns]))[:, None]
        return block

    def transform(self, vectors: Array) -> Array:
        """Any (R, n) vectors, in this design's coordinates."""
        backend, covariance, rows = self.backend, self._covariance, self._held_out
        whitened = covariance.whiten(vectors)
        if rows is None:
            return whitened
        solved, errors = backend.download(covariance.adjoint(whitened)), np.zeros(vectors.shape)
        predicted = covariance.ratio * covariance.spectrum.kinship.times(solved, rows)
        errors[:, rows] = backend.download(vectors)[:, rows] - predicted
        return whitened + backend.upload(errors)

    def gather(self, columns: np.ndarray, fill: np.ndarray) -> Array:
        return self.transform(self.original(columns))

    def _rotated(self, columns: np.ndarray) -> Array:
        kept, key = {} if self._kept is None else self._kept, columns.tobytes()
        if key not in kept:
            kept[key] = self._covariance.spectrum.rotate(self.original(columns), self._rough)
        return kept[key]

    def moments(self, columns: np.ndarray, weighting: Weighting) -> Moments:
        xp, (count, size), n = self.backend.xp, columns.shape, self.shape[0]
        most = _FEWEST_COLUMNS * (not self._covariance.spectrum.kinship.is_sparse)
        blocks = list(spans(count, max(self.backend.block_bytes // (8 * n), most) // size))

        def work(span: slice) -> Moments:
            block = self._rotated(columns[span].ravel()) * self._covariance.shrinkage
            return weighting.moments(xp.reshape(block, (-1, size, n)))

        if n * max(most, size) > _SMALL_BLOCK or len(blocks) < 2 * threads.thread_count():
            return Moments.join(xp, list(map(work, blocks)))
        # BLAS would share out only the product, which is half the work on a small block.
        with threads.own_threads():
            return Moments.join(xp, self.backend.map(work, blocks, n * columns.size))

    def correlate(self, residuals: Array, centre: Centre) -> Array:
        xp, own = self.backend.xp, self._columns.centre
        vectors = self._covariance.adjoint(residuals)
        products = xp.astype(self._inner.correlate(vectors, own), xp.float64)
        if not self._intercept:
            products = products + own.on_device[:, None] * xp.sum(vectors, axis=1)
        return products - centre.on_device[:, None] * xp.sum(residuals, axis=1)
