"""A likelihood's Hessian among the working set's slots, worked out only as far as it is needed."""

from __future__ import annotations

import numpy as np

from ...backend import Array
from ...columns.working_set import WorkingSet, bordered
from ..family import Family

#: From this many multiplications, a Hessian costs more than the extra steps that an old one needs.
DEAR_FROM = 1 << 28


class Hessian:
    """Z diag(`curvature`) Zᵀ plus the ridge penalty. It outlives admissions to the working set."""

    def __init__(
        self, working: WorkingSet, family: Family, curvature: Array, serves_subsets: bool = False
    ) -> None:
        self.serves_subsets = serves_subsets  # see `Fit.sharpen`
        self._working, self._family, self._curvature = working, family, curvature
        self._slots, self._matrix = np.zeros(0, int), working.backend.zeros(0, 0)

    def worth_keeping(self, size: int) -> bool:
        """Whether a model of `size` slots should make do with this after the weights have moved."""
        samples = self._curvature.shape[-1] * self._family.outputs**2  # read for each pair
        return max(size, len(self._slots)) ** 2 * samples >= DEAR_FROM

    def block(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        working, places = self._working, np.full(self._working.size, -1)
        places[self._slots] = np.arange(len(self._slots))
        wanted = np.concatenate([working.slots((), base=True), rows, columns])  # the base first
        if len(new := np.unique(wanted[places[wanted] < 0])):
            backend, known = working.backend, self._slots
            across, within = self._family.gram(working.rows, new, known, self._curvature)
            if working.frame.ridge:
                within = backend.plus_diagonal(within, backend.upload(working.penalty[new]))
            places[new] = len(known) + np.arange(len(new))
            self._slots = np.concatenate([known, new])
            self._matrix = bordered(backend, self._matrix, across, within)
        return working.submatrix(self._matrix, places[rows], places[columns])
