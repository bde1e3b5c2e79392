"""X's standardised columns: the kinship that they give, and products with it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...backend import HOST, Array, spans
from ...columns.basis import Frame
from ...columns.coefficients import Coefficients
from ...columns.local_scan import LocalScan
from ...data.groups import GroupIndex
from ...designs.base import Centre, Design
from ...designs.sharded import Scanned, ShardedDesign

_FEWEST_COLUMNS = 1024  # in a block: with fewer, adding up n × n results would cost the most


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
        self.design, self.backend = design, design.backend
        if isinstance(design, ShardedDesign):  # there a kinship is always from all the columns
            self.means, self.scales, *flags = design.by_column(_of_a_shard, used)
            self.centre = Centre(HOST, self.means, bool(flags[0].any()), bool(flags[1].all()))
        else:
            self.centre, self.scales = _standardise(design, columns, used)
        self.means, self.varying = self.centre.means, np.flatnonzero(self.scales)

    def require_variation(self) -> None:
        if not len(self.varying):
            raise ValueError("No column of X varies, so X gives no kinship.")

    def _within_one(self, loadings: Array) -> tuple[Array, Array]:
        """Rows that single precision can hold, and what each was divided by."""
        xp, loadings = self.backend.xp, self.backend.receive(loadings)
        sizes = xp.max(xp.abs(loadings), axis=1, keepdims=True) + float(np.finfo(float).tiny)
        return loadings / sizes, sizes

    def rough_weights(self, loadings: Array) -> np.ndarray:
        """As `weights`, to 15 bits: (R, p), for (R, n) loadings."""
        (loadings, sizes), download = self._within_one(loadings), self.backend.download
        products = download(self.design.correlate(loadings, self.centre))
        products = np.where(self.scales > 0, products.T, 0)
        return products * self.scales * self.scales * (download(sizes) / len(self.varying))

    def kinship_scales(self, variances: np.ndarray) -> Array:
        """For `times_kinship`, from (R, p) weights of the columns in each row's kinship."""
        return self.backend.upload(variances * (self.scales * self.scales / len(self.varying)))

    def times_kinship(self, loadings: Array, scales: Array) -> Array:
        """The `scores` of the `rough_weights`, in one read of X and on its device."""
        loadings, sizes = self._within_one(loadings)
        return self.design.round_trip(loadings, self.centre, scales) * sizes

    def scores(self, weights: np.ndarray) -> np.ndarray:
        """The centred columns' sums (R, n), for (R, p) weights, to 15 bits."""
        own = np.flatnonzero(weights.any(axis=0))
        sums = self.design.combine(own, self.means[own], weights[:, own], True)
        return self.backend.download(sums)

    def _blocks(self) -> Iterator[Array]:
        backend, n = self.backend, self.design.shape[0]
        step = max(backend.block_bytes // (8 * n), _FEWEST_COLUMNS)
        for columns in (self.varying[span] for span in spans(len(self.varying), step)):
            block = self.design.gather(columns, self.means[columns])
            block -= backend.upload(self.means[columns])[:, None]
            block *= backend.upload(self.scales[columns])[:, None]
            yield block

    def kinship(self) -> np.ndarray:
        """Z Zᵀ / m, on the host."""
        self.require_variation()
        total = self.backend.zeros(self.design.shape[0], self.design.shape[0])
        # Sums of blocks in float32 keep seven digits of an estimate that has two or three.
        xp, many = self.backend.xp, self.design.is_packed and len(self.varying) > _FEWEST_COLUMNS
        for block in self._blocks():
            block = xp.astype(block, xp.float32) if many else block
            total += block.T @ block
        total /= len(self.varying)
        return self.backend.download(total)

    def weights(self, loadings: np.ndarray) -> Coefficients:
        """A weight for each varying column, which together give ``kinship() @ loadings``."""
        backend, columns = self.backend, self.varying
        vector = backend.upload(loadings / len(columns))
        products = backend.download(backend.xp.concat([z @ vector for z in self._blocks()]))
        return self.coefficients(np.bincount(columns, products, len(self.scales)) * self.scales)

    def coefficients(self, weights: np.ndarray) -> Coefficients:
        """From a weight for every column."""
        own = self.varying
        return Coefficients(own, self.means[own], weights[own], HOST.zeros(0), 0.0)
