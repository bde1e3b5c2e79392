"""The working set: the few groups among which exchanges are tried, with their Gram matrix."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from ..backend import HOST, Array, Backend
from ..data.groups import GroupIndex
from ..designs.base import Columns
from .basis import Frame
from .packed_rows import PackedRows
from .rows import CopiedRows, HeldRows, Member, Rows

#: From this many samples, the working set keeps genotypes packed.
PACKED_FROM = 3000
#: While a usual working set has fewer entries than this, a search judges its exchanges on the
#: host's copy. Each takes dozens of tiny steps, and on a GPU their launches would be the cost.
COPIED_BELOW = 1 << 22
_USUAL_COLUMNS, _USUAL_GROUPS = 640, 8
_GRAM_COPIES = 7  # matrices of its size that exist at once while a model is factored


def bordered(backend: Backend, known: Array, across: Array, within: Array) -> Array:
    """A symmetric matrix, with new rows ``[across, within]`` and their mirror image."""
    old, size = known.shape[0], known.shape[0] + within.shape[0]
    if not old:
        return within
    result = backend.zeros(size, size)
    result[:old, :old], result[:old, old:] = known, across.T
    result[old:, :old], result[old:, old:] = across, within
    return result


def worth_copying(design: Columns, index: GroupIndex) -> bool:
    columns = max(_USUAL_COLUMNS, _USUAL_GROUPS * int(index.sizes.max()))
    return not design.backend.is_host and design.shape[0] * columns < COPIED_BELOW


class WorkingSet:
    """Orthonormal bases of some groups, as rows, after those of the intercept and covariates.

    A row's position is its *slot*. If `copied`, the device makes the rows and their Gram matrix,
    and this is the host's copy of them.

    Attributes
    ----------
    groups : (G,), the members' group numbers, in slot order.
    rows : Z, (m, n), as something to multiply by.
    gram : (m, m), Z W Zᵀ plus the ridge penalty.
    penalty : (m,), on the host.
    version : rises when members come or go, which voids the fits made before.
    layout : rises only when members go, which moves the slots of the others.
    """

    def __init__(
        self,
        design: Columns,
        index: GroupIndex,
        frame: Frame,
        means: np.ndarray,
        copied: bool = False,
    ) -> None:
        self._device_frame, frame = frame, replace(frame, backend=HOST) if copied else frame
        self.frame, self.backend, self.index = frame, frame.backend, index
        self.n_base, self.version, self.layout = len(frame.base), 0, 0
        self.design_entries = design.shape[0] * design.shape[1]
        self._base_slots = np.arange(self.n_base)
        self.members: dict[int, Member] = {}
        packed = design.is_packed and design.shape[0] >= PACKED_FROM
        self.rows: Rows = (
            CopiedRows(design, frame, HeldRows(design, self._device_frame, means))
            if copied
            else (PackedRows if packed else HeldRows)(design, frame, means)
        )
        self.gram = self.backend.eye(self.n_base)
        self._renumber()

    @property
    def single(self) -> WorkingSet:
        """The working set of one output."""
        return self

    def on_device(self) -> WorkingSet:
        """These members with the device's own rows, for as long as none comes or goes."""
        if not isinstance(self.rows, CopiedRows):
            return self
        twin, backend = copy(self), self._device_frame.backend
        twin.frame, twin.backend, twin.rows = self._device_frame, backend, self.rows.original
        twin.gram = backend.upload(self.gram)
        return twin

    def __contains__(self, group: int) -> bool:
        return group in self.members

    def _penalties(self) -> list[np.ndarray]:
        return [member.penalty for member in self.members.values()]

    def _require(self, groups: int, columns: int, more: int) -> None:
        """Room to add so many groups and columns, and `more` bytes."""
        size = self.size + columns
        self.backend.require(
            8 * (_GRAM_COPIES * size**2 - 2 * self.size**2) + more,
            f"comparing {len(self.members) + groups:,} groups, with {size:,} columns,",
            "Smaller groups take less, and so does a lower max_size (--max-size).",
        )

    def _renumber(self) -> None:
        self.version += 1
        self.groups = np.fromiter(self.members, int, len(self.members))
        self.position = {group: place for place, group in enumerate(self.members)}
        penalties = self._penalties()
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

    def slots(self, groups: Iterable[int], *, base: bool = False) -> np.ndarray:
        """The slots of `groups`, in order; with `base`, after those of intercept and covariates."""
        first = self._base_slots if base else self._base_slots[:0]
        return np.concatenate([first, *map(self._slots.__getitem__, groups)])

    def norms(self, values: np.ndarray) -> np.ndarray:
        """‖values_j‖² for each member, from a value per slot."""
        return np.bincount(self._owner, values[self.n_base :] ** 2, len(self.groups))

    def widths_of(self, groups: Iterable[int]) -> np.ndarray:
        return self.widths[[self.position[group] for group in groups]]

    def sums(self, groups: Sequence[int], values: np.ndarray) -> np.ndarray:
        """Each group's sum, from a value for each of ``slots(groups)``, or from rows of such."""
        owner = np.repeat(np.arange(len(groups)), self.widths_of(groups))
        rows = [np.bincount(owner, row, len(groups)) for row in np.atleast_2d(values)]
        return np.array(rows, float).reshape(*values.shape[:-1], len(groups))

    def owners(self, slots: np.ndarray) -> list[int]:
        """The groups that have any of `slots`."""
        return self.groups[
            np.unique(self._owner[slots[slots >= self.n_base] - self.n_base])
        ].tolist()

    def take(self, array: Array, slots: np.ndarray, axis: int = 0) -> Array:
        return self.backend.take(array, slots, axis)

    def submatrix(self, symmetric: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
        """``symmetric[rows][:, columns]``."""
        if len(rows) > len(columns):
            return self.submatrix(symmetric, columns, rows).T
        return self.take(self.take(symmetric, rows), columns, axis=1)

    def block(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        return self.submatrix(self.gram, rows, columns)

    def admit(self, groups: Iterable[int]) -> None:
        """Make members of those of `groups` that are not yet."""
        new = sorted({group for group in groups if group not in self.members})
        if not new:
            return
        backend, old = self.backend, self.size
        buckets = list(self.index.buckets(np.array(new)))
        added = sum(bucket.columns.size for bucket in buckets)
        self._require(len(new), added, self.rows.bytes_to_add(added))
        members, across, within = self.rows.extend(buckets)
        self.members |= members
        self._renumber()
        if self.frame.ridge:
            within = backend.plus_diagonal(within, backend.upload(self.penalty[old:]))
        self.gram = bordered(backend, self.gram, across, within)

    def keep(self, groups: Sequence[int]) -> None:
        """Drop every member but `groups`."""
        slots = self.slots(groups, base=True)
        self.rows.keep(groups, slots)
        self.gram = self.block(slots, slots)
        self.members = {group: self.members[group] for group in groups}
        self.layout += 1
        self._renumber()
