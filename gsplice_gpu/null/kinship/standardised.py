"""X's standardised columns: the kinship K = Z Zᵀ / m that they give, which is never made."""

from __future__ import annotations

import numpy as np

from ...backend import HOST, Array
from ...columns.basis import Frame
from ...columns.coefficients import Coefficients
from ...columns.local_scan import LocalScan
from ...data.groups import GroupIndex
from ...designs.base import Centre, Design, Weighting
from ...designs.sharded import Scanned, ShardedDesign
from .covariance import MixedFit
from .reml import Spectrum


def _standardise(
    design: Design, columns: np.ndarray, used: np.ndarray
) -> tuple[Centre, np.ndarray]:
    n, p = design.shape
    frame = Frame(design.backend, used / used.sum(), True, np.zeros((0, n)), 0, design.epsilon)
    singles, scales = GroupIndex(columns, np.arange(len(columns) + 1), columns), np.zeros(p)
    scan = LocalScan(design, singles, frame, np.zeros(n))
    scales[columns[scan.ranks > 0]] = 1 / scan.spreads[columns[scan.ranks > 0]]
    return scan.centre, scales


def _of_a_shard(design: Design, used: np.ndarray) -> np.ndarray:
    centre, scales = _standardise(design, np.arange(design.shape[1]), used)
    return np.stack(np.broadcast_arrays(centre.means, scales, centre.distant, centre.benign))


def _grams(design: Design, blocks: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighting = Weighting(design.backend, weights, np.zeros((1, len(weights))))
    return design.backend.download(design.moments(blocks, weighting).gram)


class Standardised:
    """Z, for some `columns` of a design. Each of the rows `used` counts alike.

    Attributes
    ----------
    means, scales : (p,), on the host. A scale is 1 / spread, or 0 for a constant column.
    backend : the design's.
    centre : the means, as `Design.correlate` takes them.
    varying : the columns that have a scale.
    """

    def __init__(self, design: Scanned, columns: np.ndarray, used: np.ndarray) -> None:
        self.design, self.backend, self._weights = design, design.backend, used / used.sum()
        if isinstance(design, ShardedDesign):  # there a kinship is always from all the columns
            self.means, self.scales, *flags = design.by_column(_of_a_shard, used)
            self.centre = Centre(HOST, self.means, bool(flags[0].any()), bool(flags[1].all()))
        else:
            self.centre, self.scales = _standardise(design, columns, used)
        self.means, self.varying = self.centre.means, np.flatnonzero(self.scales)

    def require_variation(self) -> None:
        if not len(self.varying):
            raise ValueError("No column of X varies, so X gives no kinship.")

    def grams(self, blocks: np.ndarray) -> np.ndarray:
        """The covariances within each row of (B, K) columns."""
        if not isinstance(design := self.design, ShardedDesign):
            return _grams(design, blocks, self._weights)

        def gathered(block: np.ndarray) -> np.ndarray:
            rows = design.gather(block, self.means[block]) - self.means[block, None]
            return rows * self._weights @ rows.T

        return design.by_block(_grams, gathered, blocks, self._weights)

    def within_one(self, loadings: Array) -> tuple[Array, Array]:
        """Rows that single precision can hold, and what each was divided by."""
        xp, loadings = self.backend.xp, self.backend.receive(loadings)
        sizes = xp.max(xp.abs(loadings), axis=1, keepdims=True) + float(np.finfo(float).tiny)
        return loadings / sizes, sizes

    def rough_weights(self, loadings: Array) -> np.ndarray:
        """The columns' weights (R, p) whose `scores` are (R, n) loadings times K, to 15 bits."""
        (loadings, sizes), download = self.within_one(loadings), self.backend.download
        products = download(self.design.correlate(loadings, self.centre))
        products = np.where(self.scales > 0, products.T, 0)
        return products * self.scales * self.scales * (download(sizes) / len(self.varying))

    def ridge_weights(self, fit: MixedFit) -> np.ndarray:
        """(p,), which give the polygenic effect of a `fit` with the kinship of all the columns."""
        if not fit.ratio:
            return np.zeros(len(self.scales))
        return self.rough_weights(fit.ratio * fit.solved[None])[0]

    def scores(self, weights: np.ndarray) -> np.ndarray:
        """The centred columns' sums (R, n), for (R, p) weights, to 15 bits."""
        own = np.flatnonzero(weights.any(axis=0))
        sums = self.design.combine(own, self.means[own], weights[:, own], True)
        return self.backend.download(sums)

    def coefficients(self, weights: np.ndarray) -> Coefficients:
        """From a weight for every column."""
        own = self.varying
        return Coefficients(own, self.means[own], weights[own], HOST.zeros(0), 0.0)


class Markers:
    """The kinship of some standardised `columns`. Those that are not `kept` (p,) add nothing."""

    def __init__(self, columns: Standardised, kept: np.ndarray | bool = True) -> None:
        self.columns = columns
        # Two products, at a quarter of the pace of BLAS.
        self.multiplications = 8 * float(np.prod(columns.design.shape, dtype=float))
        scales = kept * columns.scales**2 / len(columns.varying)
        self._scales = columns.backend.upload(scales[None])

    def times(self, vectors: Array) -> Array:
        """In one read of X."""
        columns, (vectors, sizes) = self.columns, self.columns.within_one(vectors)
        return columns.design.round_trip(vectors, columns.centre, self._scales) * sizes

    def check(self, spectrum: Spectrum) -> None:
        """Z Zᵀ is always a covariance."""
