"""A likelihood's Hessian within blocks: exact, or the Gram matrix times the mean curvature."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...backend import Array
from ...columns.working_set import WorkingSet, bordered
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

    def block(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        working, gram = self._working, self._working.gram(rows, columns)
        if self.mean == 1:
            return gram
        if not working.frame.ridge:
            return gram * self.mean
        single = working.single.penalty[rows // self._family.outputs]
        ridge = (working.penalty[rows] - self.mean * single)[:, None] * (rows[:, None] == columns)
        return gram * self.mean + working.backend.upload(ridge)


class WeightedHessian(Hessian):
    """Z diag(`curvature`) Zᵀ, worked out only as far as needed. It outlives admissions."""

    weighted = True

    def __init__(self, working: WorkingSet, family: Family, curvature: Array) -> None:
        super().__init__(working, family, curvature)
        self._known: dict[int, tuple[np.ndarray, Array]] = {}  # by block: slots, and their matrix

    def block(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        working, backend = self._working, self._working.backend
        # A family wants the base first. With several blocks, its samples' own curvatures will do.
        close = working.divided and not self._family.stacked
        wanted = np.concatenate([working.slots((), base=not close), rows, columns])
        number = max((working.block_of[g] for g in working.owners(wanted[-1:])), default=-close)
        known, matrix = self._known.get(number) or (np.zeros(0, int), backend.zeros(0, 0))
        places = np.full(working.size, -1)
        places[known] = np.arange(len(known))
        if len(new := np.unique(wanted[places[wanted] < 0])):
            family, curvature = self._family, self._curvature
            across, within = (
                working.rows.weighted_gram(new, known, family.diagonal(curvature))
                if close
                else family.gram(working.rows, new, known, curvature)
            )
            if working.frame.ridge:
                within = backend.plus_diagonal(within, backend.upload(working.penalty[new]))
            places[new] = len(known) + np.arange(len(new))
            matrix = bordered(backend, matrix, across, within)
            self._known[number] = np.concatenate([known, new]), matrix
        return working.submatrix(matrix, places[rows], places[columns])
