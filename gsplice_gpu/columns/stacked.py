"""Several linear predictors that share one set of groups, seen as a single longer one.

With q outputs, a vector of samples has q blocks of n, and slot s becomes s q … s q + q − 1.
A group's rank is q times its own. X is still read, and its Gram matrix made, only once.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..backend import Array, Backend, backend_of
from .rows import Rows
from .scan import Answer, Query, Scan, all_gains
from .working_set import WorkingSet


def kron(matrix: np.ndarray, q: int) -> np.ndarray:
    """A matrix between single slots, times the identity of q outputs."""
    result = np.zeros((matrix.shape[0] * q, matrix.shape[1] * q))
    for k in range(q):
        result[k::q, k::q] = matrix
    return result


class StackedRows:
    """The products of `Rows` that a search needs."""

    def __init__(self, single: Rows, backend: Backend, outputs: int) -> None:
        self.single, self._xp, self._q = single, backend.xp, outputs
        self.column_gram = single.column_gram

    def slots(self, stacked: np.ndarray) -> np.ndarray:
        """The single slots behind those of whole groups."""
        return stacked[:: self._q] // self._q

    def _apart(self, vectors: Array) -> Array:
        return self._xp.reshape(vectors, (-1, vectors.shape[-1] // self._q))

    def combine(self, coef: np.ndarray, rough: bool = False) -> Array:
        matrix = np.atleast_2d(coef)
        count, size = len(matrix), matrix.shape[1] // self._q
        rows = matrix.reshape(count, size, self._q).mT.reshape(count * self._q, size)
        return self._xp.reshape(self.single.combine(rows, rough), (*coef.shape[:-1], -1))

    def correlate(
        self, vectors: Array, slots: np.ndarray | None = None, rough: bool = False
    ) -> np.ndarray:
        own = self.single.correlate(
            self._apart(vectors), None if slots is None else self.slots(slots), rough
        )
        lead, size = vectors.shape[:-1], own.shape[1]
        return own.reshape(*lead, self._q, size).mT.reshape(*lead, self._q * size)


class StackedSet(WorkingSet):
    """`single`'s members, for as many outputs as `scales` has factors on their ridge penalty."""

    rows: Any

    def __init__(self, single: WorkingSet, scales: np.ndarray) -> None:
        self.outputs, self._scales = len(scales), scales
        self.index, self.design_entries = single.index, self.outputs * single.design_entries
        self.n_base, self.version, self.layout = self.outputs * single.n_base, 0, 0
        self._base_slots = np.arange(self.n_base)
        self._single, self.frame, self.backend = single, single.frame, single.backend
        self.loci, self.rows = single.loci, StackedRows(single.rows, single.backend, self.outputs)
        self._renumber()

    @property
    def single(self) -> WorkingSet:
        return self._single

    def _renumber(self) -> None:
        single = self.single
        self.members, self.blocks, self.block_of = single.members, single.blocks, single.block_of
        super()._renumber()

    def _penalties(self) -> list[np.ndarray]:
        return [np.outer(own, self._scales).ravel() for own in super()._penalties()]

    def gram(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        single = self.single.gram(self.rows.slots(rows), self.rows.slots(columns))
        return kron(single, self.outputs)

    def admit(self, groups: Iterable[int], limit: float = np.inf) -> None:
        version = self.single.version
        self.single.admit(groups, limit / self.outputs)
        if self.single.version != version:
            self._renumber()

    def keep(self, groups: Sequence[int]) -> None:
        self.single.keep(groups)
        self.layout += 1
        self._renumber()


class StackedScan:
    """Adds up the gains of the outputs, which share each pass. `outputs` has a scan for each."""

    def __init__(self, scans: Sequence[Scan]) -> None:
        self.outputs, first = scans, scans[0]
        self.ranks, self.means, self.spreads = len(scans) * first.ranks, first.means, first.spreads
        self.kinds = self.ranks
        self.explained = first.explained
        self.first_products = np.linalg.norm([scan.first_products for scan in scans], axis=0)
        self._first = np.sum([scan.first_gains() for scan in scans], axis=0)

    def best(self, residuals: Array | None, thresholds: np.ndarray, count: int) -> Answer:
        gains, q = self._first[None, :], len(self.outputs)
        if residuals is not None:
            rows = backend_of(residuals).xp.reshape(residuals, (q * len(thresholds), -1))
            gains = all_gains(self.outputs[0], rows).reshape(len(thresholds), q, -1).sum(axis=1)
        scores, count = gains - thresholds[:, self.ranks], min(count, len(self.ranks))
        top = np.argpartition(scores, -count, axis=1)[:, -count:]
        return top, np.take_along_axis(scores, top, axis=1)

    def answer(self, queries: Sequence[Query]) -> list[Answer]:
        return [query.scan.best(*query[1:]) for query in queries]

    def with_ridge(self, ridge: float) -> StackedScan:
        return StackedScan([scan.with_ridge(ridge) for scan in self.outputs])

    def for_probes(self, probes: np.ndarray) -> list[Scan]:
        return self.outputs[0].for_probes(probes)

    def first_gains(self) -> np.ndarray:
        return self._first

    def dual(self, residual: Array) -> np.ndarray:
        rows = backend_of(residual).xp.reshape(residual, (len(self.outputs), -1))
        return np.stack(
            [self.outputs[0].dual(rows[k, :]) for k in range(len(self.outputs))], axis=1
        )
