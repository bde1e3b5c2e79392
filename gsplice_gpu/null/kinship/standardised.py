"""X's standardised columns, a block at a time: the kinship that they give, and their weights."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...backend import HOST, Array, spans
from ...columns.basis import Frame
from ...columns.coefficients import Coefficients
from ...columns.scan import LocalScan
from ...data.groups import GroupIndex
from ...designs.base import Design

_FEWEST_COLUMNS = 1024  # in a block: with fewer, adding up n × n results would cost the most


class Standardised:
    """Z, for some `columns` of a design. Each of the rows `used` counts alike.

    Attributes
    ----------
    means, scales : (p,), on the host. A scale is 1 / spread, or 0 for a constant column.
    centre : the means, as `Design.correlate` takes them.
    """

    def __init__(self, design: Design, columns: np.ndarray, used: np.ndarray) -> None:
        self.design, self._backend, n = design, design.backend, design.shape[0]
        frame = Frame(design.backend, used / used.sum(), True, np.zeros((0, n)), 0, design.epsilon)
        singles = GroupIndex(columns, np.arange(len(columns) + 1), columns)
        scan = LocalScan(design, singles, frame, np.zeros(n))
        self.means, self.centre, self.scales = scan.means, scan.centre, np.zeros(design.shape[1])
        self._varying = columns[scan.ranks > 0]
        self.scales[self._varying] = 1 / scan.spreads[self._varying]

    def _blocks(self) -> Iterator[Array]:
        backend, n = self._backend, self.design.shape[0]
        step = max(backend.block_bytes // (8 * n), _FEWEST_COLUMNS)
        for columns in (self._varying[span] for span in spans(len(self._varying), step)):
            block = self.design.gather(columns, self.means[columns])
            block -= backend.upload(self.means[columns])[:, None]
            block *= backend.upload(self.scales[columns])[:, None]
            yield block

    def kinship(self) -> np.ndarray:
        """Z Zᵀ / m, on the host."""
        if not len(self._varying):
            raise ValueError("No column of X varies, so X gives no kinship.")
        total = self._backend.zeros(self.design.shape[0], self.design.shape[0])
        # Sums of blocks in float32 keep seven digits of an estimate that has two or three.
        xp, many = self._backend.xp, self.design.is_packed and len(self._varying) > _FEWEST_COLUMNS
        for block in self._blocks():
            block = xp.astype(block, xp.float32) if many else block
            total += block.T @ block
        total /= len(self._varying)
        return self._backend.download(total)

    def weights(self, loadings: np.ndarray) -> Coefficients:
        """A weight for each varying column, which together give ``kinship() @ loadings``."""
        backend, columns = self._backend, self._varying
        vector = backend.upload(loadings / len(columns))
        products = backend.download(backend.xp.concat([z @ vector for z in self._blocks()]))
        weights = products * self.scales[columns]
        return Coefficients(columns, self.means[columns], weights, HOST.zeros(0), 0.0)
