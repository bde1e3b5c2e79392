"""The working set: the few groups among which exchanges are tried, with their Gram matrices."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend import HOST
from ..data.groups import GroupIndex
from ..data.wording import counted, option
from ..designs.base import Columns
from ..designs.crosses import Cross, Pair
from .basis import Frame
from .loci import Loci
from .packed_rows import PackedRows
from .rows import HeldRows, Member, Rows
from .scan import Scan

#: From this many samples, the working set keeps genotypes packed.
PACKED_FROM = 3000
_GRAM_COPIES = 7  # matrices of its size that exist at once while a model is factored


def bordered(known: np.ndarray, across: np.ndarray, within: np.ndarray) -> np.ndarray:
    """A symmetric matrix, with new rows ``[across, within]`` and their mirror image."""
    old, size = known.shape[0], known.shape[0] + within.shape[0]
    if not old:
        return within
    result = np.empty((size, size))
    result[:old, :old], result[:old, old:] = known, across.T
    result[old:, :old], result[old:, old:] = across, within
    return result


def submatrix(symmetric: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """``symmetric[rows][:, columns]``."""
    if len(rows) > len(columns):
        return submatrix(symmetric, columns, rows).T
    return symmetric.take(rows, axis=0).take(columns, axis=1)


def open_rows(design: Columns, frame: Frame, means: np.ndarray, rough: bool = False) -> Rows:
    """Rows with no group yet. If `rough`, they need be clear of the covariates to only 15 bits."""
    packed = design.is_packed and design.shape[0] >= PACKED_FROM
    return PackedRows(design, frame, means, rough) if packed else HeldRows(design, frame, means)


class Block(NamedTuple):
    """Linked members, in slot order. `gram` is Z W Zᵀ plus the ridge penalty, for the base and
    these. Like every matrix between slots, it is on the host."""

    groups: tuple[int, ...]
    gram: np.ndarray


class _Plan(NamedTuple):
    """A block's groups: those `known` to the old block `source`, which had most, and the others."""

    source: int
    known: list[int]
    new: list[int]


class WorkingSet:
    """Orthonormal bases of some groups, as rows, after those of the intercept and covariates.

    A row's position is its *slot*. If `divisible`, a large set is cut into blocks.

    Attributes
    ----------
    groups : (G,), the members' group numbers, in slot order.
    rows : Z, (m, n), as something to multiply by.
    blocks : the members, in order of position. Products across blocks are not known.
    block_of : each member's place in `blocks`.
    penalty : (m,), on the host.
    version : rises when members come or go, which voids the fits made before.
    layout : rises only when members go, which moves the slots of the others.
    """

    def __init__(
        self, design: Columns, index: GroupIndex, frame: Frame, scan: Scan, divisible: bool = False
    ) -> None:
        self.frame, self.backend, self.index = frame, frame.backend, index
        self.n_base, self.version, self.layout = len(frame.base), 0, 0
        self.design_entries = design.shape[0] * design.shape[1]
        self._base_slots = np.arange(self.n_base)
        self.members: dict[int, Member] = {}
        empty = partial(open_rows, design, frame, scan.means)
        self.rows = empty()
        self.loci = Loci(index, scan, frame, partial(empty, True) if divisible else None)
        self._renumber()
        self._use([Block((), np.eye(self.n_base))])

    @property
    def divided(self) -> bool:
        return len(self.blocks) > 1

    @property
    def single(self) -> WorkingSet:
        """The working set of one output."""
        return self

    def __contains__(self, group: int) -> bool:
        return group in self.members

    def _penalties(self) -> list[np.ndarray]:
        return [member.penalty for member in self.members.values()]

    def _require(self, parts: Sequence[Sequence[int]], more: int) -> None:
        """Room for blocks of these groups, and `more` bytes."""
        sizes = [self.n_base + int(self.index.sizes[list(part)].sum()) for part in parts]
        squares = [size**2 for size in sizes]  # each has its Gram matrix, a tableau and a factor
        held = sum(block.gram.shape[0] ** 2 for block in self.blocks)
        matrices = 8 * (3 * sum(squares) + (_GRAM_COPIES - 3) * max(squares) - 2 * held)
        what = f"comparing {counted(sum(map(len, parts)), 'group')}, with {sum(sizes):,} columns,"
        remedy = f"Smaller groups take less, and so does a lower {option('max_size')}."
        HOST.require(matrices + more * self.backend.is_host, what, remedy)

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

    def gram(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Z W Zᵀ plus the ridge penalty, between slots of the base and of one block."""
        numbers = self._block_of_slot[np.concatenate([rows, columns])]
        matrix = self.blocks[numbers.max(initial=0)].gram
        return submatrix(matrix, self._place[rows], self._place[columns])

    def times(self, coef: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """With one block: coefficients of `slots`, or rows of such, times the Gram matrix."""
        ((_, gram),) = self.blocks
        return coef @ gram.take(slots, axis=0)

    def by_block(self, groups: Iterable[int]) -> dict[int, tuple[int, ...]]:
        """Some members, in their order, under the rising numbers of their blocks."""
        parts: dict[int, list[int]] = {}
        for group in groups:
            parts.setdefault(self.block_of[group], []).append(group)
        return {number: tuple(parts[number]) for number in sorted(parts)}

    def _use(self, blocks: list[Block]) -> None:
        self.blocks = blocks
        self.block_of = {group: at for at, block in enumerate(blocks) for group in block.groups}
        self._block_of_slot, self._place = np.zeros((2, self.size), int)
        for at, block in enumerate(blocks):
            slots = self.slots(block.groups, base=True)
            self._block_of_slot[slots[self.n_base :]], self._place[slots] = at, range(len(slots))

    def admit(self, groups: Iterable[int], limit: float = np.inf) -> None:
        """Make members of `groups`. A block takes the first of them, up to `limit` columns."""
        new = [group for group in dict.fromkeys(groups) if group not in self.members]
        if not new:
            return
        every, sizes = np.array([*self.members, *new]), self.index.sizes
        labels = dict(zip(every.tolist(), self.loci.arrange(every).tolist(), strict=True))
        parts, taken = (
            {label: list[int]() for label in sorted(set(labels.values()))},
            Counter[int](),
        )
        for group, label in labels.items():
            if group in self.members or taken[label] < limit:
                parts[label].append(group)
                taken[label] += sizes[group] * (group not in self.members)
        new = sorted(g for part in parts.values() for g in part if g not in self.members)
        buckets = list(self.index.buckets(np.array(new)))
        added = sum(bucket.columns.size for bucket in buckets)
        self._require(list(parts.values()), self.rows.bytes_to_add(added))
        self.members |= self.rows.extend(buckets)
        self._renumber()
        plans = list(map(self._plan, parts.values()))
        pairs = [Pair(self.slots(plan.new), self.slots(plan.known)) for plan in plans]
        crosses = self.rows.cross([pair for pair in pairs if len(pair.new)])
        self._use([self._block(plan, crosses) for plan in plans])

    def _plan(self, groups: Sequence[int]) -> _Plan:
        groups = sorted(groups, key=self.position.__getitem__)
        sources = Counter(self.block_of[group] for group in groups if group in self.block_of)
        source = sources.most_common(1)[0][0] if sources else 0
        known = [group for group in groups if self.block_of.get(group) == source]
        return _Plan(source, known, [g for g in groups if self.block_of.get(g) != source])

    def _block(self, plan: _Plan, crosses: Iterator[Cross]) -> Block:
        """It takes the next of `crosses` if it has new slots."""
        (_, known, new), old = plan, self.blocks[plan.source]
        groups = sorted([*known, *new], key=self.position.__getitem__)
        gram, slots = old.gram, self.slots(known, base=True)
        if tuple(known) != old.groups:
            gram = submatrix(gram, self._place[slots], self._place[slots])
        if len(added := self.slots(new)):
            across, within = next(crosses)
            if self.frame.ridge:
                within = HOST.plus_diagonal(within, self.penalty[added])
            gram = bordered(gram, np.hstack([np.zeros((len(added), self.n_base)), across]), within)
        if [*known, *new] != groups:  # two blocks were joined
            order = np.argsort(np.concatenate([slots, added]))
            gram = submatrix(gram, order, order)
        return Block(tuple(groups), gram)

    def keep(self, groups: Sequence[int]) -> None:
        """Drop every member but `groups`."""
        blocks = []
        for own in self.by_block(groups).values() or [()]:
            slots = self.slots(own, base=True)
            blocks.append(Block(own, self.gram(slots, slots)))
        self.rows.keep(groups, self.slots(groups, base=True))
        self.members = {group: self.members[group] for group in groups}
        self.layout += 1
        self._renumber()
        self._use(blocks)
