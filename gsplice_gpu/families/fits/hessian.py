"""A likelihood's Hessian within blocks: exact, or the Gram matrix times the mean curvature."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...backend import HOST, Array
from ...columns.working_set import WorkingSet, bordered, submatrix
from ...designs.crosses import Pair
from ..family import Family
from .roots import JITTER

#: From this many multiplications, a Hessian costs more than the extra steps of an inexact one.
DEAR_FROM = 1 << 28
_READING = 200  # multiplications, for the time that an entry takes to be read and weighted


def is_dear(working: WorkingSet, family: Family, size: int) -> bool:
    """Whether a model of `size` slots should make do with an inexact Hessian."""
    samples = len(working.frame.weights) * family.outputs**2  # read for each pair
    return working.divided or size * max(size, _READING) * samples >= DEAR_FROM


class Hessian:
    """With the mean of the samples' `curvature` for each of them, and the ridge penalty."""

    weighted = False

    def __init__(self, working: WorkingSet, family: Family, curvature: Array) -> None:
        self._working, self._family, self._curvature = working, family, curvature

    @cached_property
    def mean(self) -> float:
        if self._family.quadratic:
            return 1.0
        return max(float(self._family.mean_curvature(self._curvature).diagonal().mean()), JITTER)

    def block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        working, gram = self._working, self._working.gram(rows, columns)
        if self.mean == 1:
            return gram
        if not working.frame.ridge:
            return gram * self.mean
        single = working.single.penalty[rows // self._family.outputs]
        ridge = (working.penalty[rows] - self.mean * single)[:, None] * (rows[:, None] == columns)
        return gram * self.mean + ridge

    def blocks(self, each: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Those within the slots of several blocks, in the order of their numbers."""
        return [self.block(slots, slots) for slots in each]


class WeightedHessian(Hessian):
    """Z diag(`curvature`) Zᵀ, worked out only as far as needed. It outlives admissions."""

    weighted = True

    def __init__(self, working: WorkingSet, family: Family, curvature: Array) -> None:
        super().__init__(working, family, curvature)
        self._known: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # by block: slots, and matrix
        self._nothing = np.zeros(0, int), np.zeros((0, 0))

    def _extend(self, each: Sequence[np.ndarray]) -> list[int]:
        """Work out what is not known among each list of slots. Gives their blocks' numbers."""
        working, family, curvature = self._working, self._family, self._curvature
        # A family wants the base first. With several blocks, its samples' own curvatures will do.
        close, numbers, pairs = working.divided and not family.stacked, [], {}
        for slots in each:
            wanted = np.concatenate([working.slots((), base=not close), slots])
            owners = working.owners(wanted[-1:])
            numbers.append(max((working.block_of[g] for g in owners), default=-close))
            known = self._known.get(numbers[-1], self._nothing)[0]
            if len(new := np.setdiff1d(wanted, known)):
                pairs[numbers[-1]] = Pair(new, known)
        crosses = (
            working.rows.weighted_grams(list(pairs.values()), family.diagonal(curvature))
            if close and pairs
            else (family.gram(working.rows, pair, curvature) for pair in pairs.values())
        )
        for (number, (new, known)), (across, within) in zip(pairs.items(), crosses, strict=True):
            if working.frame.ridge:
                within = HOST.plus_diagonal(within, working.penalty[new])
            matrix = bordered(self._known.get(number, self._nothing)[1], across, within)
            self._known[number] = np.concatenate([known, new]), matrix
        return numbers

    def _part(self, number: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        (known, matrix), places = (
            self._known.get(number, self._nothing),
            np.zeros(self._working.size, int),
        )
        places[known] = np.arange(len(known))
        return submatrix(matrix, places[rows], places[columns])

    def block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._part(self._extend([np.concatenate([rows, columns])])[0], rows, columns)

    def blocks(self, each: Sequence[np.ndarray]) -> list[np.ndarray]:
        if self._family.stacked:  # each has the base, whose own block the first one extends
            return super().blocks(each)
        return list(map(self._part, self._extend(each), each, each))
