"""The working set: the few groups among which exchanges are tried, with their Gram matrix."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...backend import Array
from ...designs.base import Columns
from ...groups import Bucket, GroupIndex
from .basis import Frame, orthonormalise


class Member(NamedTuple):
    """How a group's orthonormal rows derive from its columns: see `Basis`."""

    factor: np.ndarray  # (rank, size)
    loadings: np.ndarray  # (size, c)
    penalty: np.ndarray  # (rank,), the ridge penalty, which is diagonal in this basis


class WorkingSet:
    """Orthonormal bases of some groups, as rows, after those of the intercept and covariates.

    A row's position is its *slot*. Slots change with `version`, which voids fits made before.

    Attributes
    ----------
    groups : (G,), the members' group numbers, in slot order.
    rows : (m, n), Z.
    gram : (m, m), Z W Zᵀ plus the ridge penalty.
    penalty : (m,), on the host.
    """

    def __init__(self, design: Columns, index: GroupIndex, frame: Frame, means: np.ndarray) -> None:
        self.frame, self.backend = frame, frame.backend
        self._design, self._index, self._means = design, index, means
        self.n_base, self.version = len(frame.base), 0
        self._base_slots = np.arange(self.n_base)
        self.members: dict[int, Member] = {}
        self._buffer = self.backend.upload(frame.base.copy())
        self.gram = self.backend.eye(self.n_base)
        self._renumber()

    def __contains__(self, group: int) -> bool:
        return group in self.members

    def _renumber(self) -> None:
        self.version += 1
        self.groups = np.fromiter(self.members, int, len(self.members))
        self.position = {group: place for place, group in enumerate(self.members)}
        penalties = [member.penalty for member in self.members.values()]
        self.widths = np.array([len(penalty) for penalty in penalties], int)
        self.penalty = np.concatenate([np.zeros(self.n_base), *penalties])
        self._owner = np.repeat(np.arange(len(self.groups)), self.widths)
        ends = self.n_base + np.cumsum(self.widths)
        self.size = len(self.penalty)
        every, bounds = np.arange(self.size), (ends - self.widths).tolist()
        self._slots = {
            group: every[start:end]
            for group, start, end in zip(self.members, bounds, ends.tolist(), strict=True)
        }
        self.rows = self._buffer[: self.size, :]

    def slots(self, groups: Iterable[int], *, base: bool = False) -> np.ndarray:
        """The slots of `groups`, in order; with `base`, after those of intercept and covariates."""
        first = self._base_slots if base else self._base_slots[:0]
        return np.concatenate([first, *map(self._slots.__getitem__, groups)])

    def norms(self, values: np.ndarray) -> np.ndarray:
        """‖values_j‖² for each member, from a value per slot."""
        return np.bincount(self._owner, values[self.n_base :] ** 2, len(self.groups))

    def take(self, array: Array, slots: np.ndarray, axis: int = 0) -> Array:
        if self.backend.is_host:
            return array.take(slots, axis=axis)  # the hot path: skip the wrappers
        return self.backend.xp.take(array, self.backend.upload(slots), axis=axis)

    def block(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        """``gram[rows][:, columns]``."""
        if len(rows) > len(columns):
            return self.block(columns, rows).T
        return self.take(self.take(self.gram, rows), columns, axis=1)

    def admit(self, groups: Iterable[int]) -> None:
        """Gather and orthonormalise those of `groups` that are not yet members."""
        new = sorted({group for group in groups if group not in self.members})
        if not new:
            return
        backend, xp = self.backend, self.backend.xp
        buckets = list(self._index.buckets(np.array(new)))
        columns = np.concatenate([bucket.columns.ravel() for bucket in buckets])
        gathered = self._design.gather(columns, self._means[columns])
        self._reserve(len(columns))
        start, end = 0, self.size
        for bucket in buckets:
            block = gathered[start : start + bucket.columns.size, :]
            rows = self._enrol(bucket, xp.reshape(block, (*bucket.columns.shape, -1)))
            self._buffer[end : end + rows.shape[0], :] = rows
            start, end = start + bucket.columns.size, end + rows.shape[0]
        old, known = self.rows, self.gram
        self._renumber()
        added = self.rows[old.shape[0] :, :]
        across, within = self.frame.inner(added, old), self.frame.inner(added, added)
        if self.frame.ridge:
            within += backend.eye(added.shape[0]) * backend.upload(self.penalty[old.shape[0] :])
        self.gram, m = backend.zeros(self.size, self.size), old.shape[0]
        self.gram[:m, :m], self.gram[:m, m:] = known, across.T
        self.gram[m:, :m], self.gram[m:, m:] = across, within

    def _enrol(self, bucket: Bucket, block: Array) -> Array:
        """Make members of a batch of groups, and return their rows."""
        backend, xp, ridge = self.backend, self.backend.xp, self.frame.ridge
        basis = orthonormalise(self.frame, block, backend.upload(bucket.valid))
        small = xp.concat([basis.strength[:, :, None], basis.factor, basis.loadings], axis=2)
        width = bucket.columns.shape[1]
        strength, factor, loadings = np.split(backend.download(small), [1, 1 + width], axis=2)
        used = strength[:, :, 0] > 0
        for j, group in enumerate(bucket.groups.tolist()):
            size = self._index.sizes[group]
            penalty = ridge / (strength[j, used[j], 0] + ridge)
            self.members[group] = Member(factor[j, used[j], :size], loadings[j, :size], penalty)
        rows = xp.reshape(basis.rows, (used.size, -1))
        return rows if used.all() else self.take(rows, np.flatnonzero(used))

    def _reserve(self, extra: int) -> None:
        if self.size + extra > self._buffer.shape[0]:
            xp, shape = self.backend.xp, (2 * (self.size + extra), self._buffer.shape[1])
            self._buffer = xp.empty(shape, dtype=xp.float64, device=self.backend.device)
            self._buffer[: self.size, :] = self.rows

    def keep(self, groups: Sequence[int]) -> None:
        """Drop every member but `groups`."""
        slots = self.slots(groups, base=True)
        self._buffer, self.gram = self.take(self.rows, slots), self.block(slots, slots)
        self.members = {group: self.members[group] for group in groups}
        self._renumber()
