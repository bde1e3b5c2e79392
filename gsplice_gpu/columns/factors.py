"""The factors of groups whose columns stay packed, in stacks that are applied all at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backend import HOST, Array, Backend


class _Stack(NamedTuple):
    """Groups of one width K. A factor's rows beyond its rank are 0."""

    places: np.ndarray  # (N, K)
    factors: np.ndarray  # (N, K, K)


class Factors:
    """Row r of a group's factor is filed under the place of its r-th column: its *home*."""

    def __init__(self) -> None:
        self._stacks: dict[int, _Stack] = {}
        self._width, self._row, self._step = np.zeros((3, 0), int)  # of each place

    def append(self, factors: np.ndarray) -> None:
        """Groups (B, K, K), which take the next B K places."""
        (count, width, _), start = factors.shape, len(self._width)
        places = start + np.arange(count * width).reshape(count, width)
        stack = _Stack(places, factors)
        if old := self._stacks.get(width):
            stack = _Stack(np.vstack([old.places, places]), np.vstack([old.factors, factors]))
        rows = np.repeat(np.arange(len(stack.places) - count, len(stack.places)), width)
        self._stacks[width], self._row = stack, np.append(self._row, rows)
        self._width = np.append(self._width, np.full(count * width, width))
        self._step = np.append(self._step, np.tile(np.arange(width), count))

    def at(self, homes: np.ndarray) -> Selection:
        """The groups that have these rows."""
        parts, pick, start, widths = [], np.zeros(len(homes), int), 0, self._width[homes]
        for width, stack in self._stacks.items():
            if len(own := np.flatnonzero(widths == width)):
                rows, which = np.unique(self._row[homes[own]], return_inverse=True)
                pick[own] = start + width * which + self._step[homes[own]]
                parts.append((stack, rows))
                start += width * len(rows)
        return Selection(parts, pick)


class Selection:
    """Some groups' factors, as a matrix from their `places` to the rows that were asked for.

    `pick` has each of those rows' homes among `places`.
    """

    def __init__(self, parts: list[tuple[_Stack, np.ndarray]], pick: np.ndarray) -> None:
        self._parts, self.pick = parts, pick
        each = [stack.places[rows].ravel() for stack, rows in parts]
        self.places = np.concatenate([pick[:0], *each])
        self._ends = np.cumsum([0, *map(len, each)]).tolist()

    def times(self, matrix: Array, backend: Backend = HOST) -> Array:
        """From a row for each place, which is on that `backend`."""
        xp, results = backend.xp, []
        if not (self._parts and matrix.shape[1]):
            return backend.zeros(len(self.pick), matrix.shape[1])
        for (stack, rows), start, end in zip(self._parts, self._ends, self._ends[1:], strict=False):
            own = xp.reshape(matrix[start:end, :], (len(rows), -1, matrix.shape[1]))
            product = backend.upload(stack.factors[rows]) @ own
            results.append(xp.reshape(product, (end - start, -1)))
        return backend.take(backend.joined(results), self.pick)

    def after(self, coef: np.ndarray) -> np.ndarray:
        """(R, rows) times the matrix, on the host."""
        result = np.zeros((len(self.places), len(coef)))
        result[self.pick] = coef.T
        for (stack, rows), start, end in zip(self._parts, self._ends, self._ends[1:], strict=False):
            own = result[start:end].reshape(len(rows), -1, len(coef))
            own[...] = stack.factors[rows].mT @ own
        return result.T

    def compacted(self) -> Factors:
        """Only these groups, for a panel that holds only `places`."""
        factors = Factors()
        for stack, rows in self._parts:
            factors.append(stack.factors[rows])
        return factors
