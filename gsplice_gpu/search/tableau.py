"""One block's quadratic model, in which groups enter and leave at no cost in n, p or other blocks.

This is the sweep operator of stepwise regression. With the active groups A swept, the matrix S has
−H_AA⁻¹ among them and the Schur complement among the others, and the vector v has β for them and
the gradient for the others. Any group's entry or exit then lowers the deviance by v_jᵀ S_jj⁻¹ v_j.
Only S's diagonal blocks are kept up to date. The rest is a sum of products, made on demand.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..backend import HOST, Backend
from ..families.fits.roots import whitened

#: On the diagonal. Sweeping a shared direction in and out again leaves rounding of 1e-16 over this.
_JITTER = 1e-7
_SPARE_ROWS = 256
#: A pair is worked out exactly if the entering group would gain about this share of what the
#: leaving group does, would take over this share of it, and is among its few best.
_RIVALS_FROM, _TAKEN_OVER, _RIVALS = 0.7, 0.1, 3


class _Stack(NamedTuple):
    """Groups of like width. Their `slots` (G, K) are padded with the tableau's spare last slot."""

    members: np.ndarray
    slots: np.ndarray


class _Swept(NamedTuple):
    """S is `gram` among the inactive slots, less ``frame.T @ frame``. `pivots` are its diagonal
    blocks, for each of `stacks`."""

    gram: np.ndarray
    frame: np.ndarray
    stacks: list[_Stack]
    pivots: list[np.ndarray]


class Layout(NamedTuple):
    """A block's groups, their numbers of slots, and which of them are in the model."""

    groups: np.ndarray
    widths: np.ndarray
    active: np.ndarray


class Quadratic(NamedTuple):
    """A block's quadratic model at a fit.

    Attributes
    ----------
    gram, ridge : the Hessian, and what to add to its diagonal.
    coef, gradient : (slots, outputs).
    excess : the products of a part of the fitted values that `coef` should not count, if any.
    """

    layout: Layout
    gram: np.ndarray
    ridge: np.ndarray
    coef: np.ndarray
    gradient: np.ndarray
    excess: np.ndarray | None = None

    @property
    def key(self) -> Hashable:
        """The same for models of a working set that have the same factors."""
        groups, _, active = (own[self.layout.widths > 0] for own in self.layout)
        return groups.tobytes(), active.tobytes(), float(self.ridge.sum())

    def active_system(self) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian among the active slots, with its diagonal raised; and its rows for them."""
        inside = np.flatnonzero(np.repeat(self.layout.active, self.layout.widths))
        rows = self.gram[inside]
        return HOST.plus_diagonal(rows.take(inside, axis=1), self.ridge[inside] + _JITTER), rows


def tableaus_of(
    backend: Backend, batch: Sequence[Quadratic], known: Mapping[Hashable, Tableau] | None = None
) -> list[Tableau]:
    """The device sweeps a batch's active groups all at once.

    `known` has earlier tableaus by their `key`, which lend their factors. Without it, these lend
    to none.
    """
    keys = [object() if known is None else model.key for model in batch]
    same = list(map((known or {}).get, keys))
    fresh = [model.active_system() for model, old in zip(batch, same, strict=True) if not old]
    swept = iter(whitened(backend, *zip(*fresh, strict=True)) if fresh else ())
    return list(map(Tableau, batch, keys, [old or next(swept) for old in same]))


class Tableau:
    """On the host. A move gives a new tableau, and voids those made from this one before.

    `factors` are a tableau with the same `key`; or the root of the active slots' inverse Hessian,
    and that times their rows.
    """

    def __init__(
        self, model: Quadratic, key: Hashable, factors: Tableau | tuple[np.ndarray, ...]
    ) -> None:
        (layout, gram, ridge, coef, gradient, excess), self.key = model, key
        self.groups, self._widths, self.active = (own[layout.widths > 0] for own in layout)
        self._ends = np.cumsum(self._widths)
        self._owner = np.repeat(np.arange(len(self.groups)), self._widths)
        self._outside = np.append(~self.active[self._owner], False)
        inside = np.flatnonzero(self.active[self._owner])
        self._signs = np.ones(len(inside))
        self._swept: _Swept = (
            factors._swept
            if isinstance(factors, Tableau)
            else self._sweep(gram, ridge + _JITTER, *factors)
        )
        self._gram, self._frame, self._stacks, self._pivots = self._swept
        self._where = {
            member: (at, row)
            for at, stack in enumerate(self._stacks)
            for row, member in enumerate(stack.members.tolist())
        }
        self._values, frame = (
            np.vstack([gradient, np.zeros(gradient.shape[1])]),
            self._frame[: len(inside)],
        )
        self._values[inside], root = coef[inside], frame[:, inside]
        # What the fit left undone would be divided by the jitter, for a column that it has.
        self._values += frame.T @ (root @ gradient[inside])
        if excess is not None:
            self._values[inside] -= root.T @ (root @ excess[inside])

    def _sweep(
        self, gram: np.ndarray, diagonal: np.ndarray, root: np.ndarray, rows: np.ndarray
    ) -> _Swept:
        """With the active groups swept, and the Gram matrix's `diagonal` raised."""
        inside = np.flatnonzero(self.active[self._owner])
        frame = np.empty((len(inside) + _SPARE_ROWS, len(self._outside)))
        frame[:, -1], frame[: len(inside), :-1], frame[: len(inside), inside] = 0, rows, -root
        stacks, pivots = list(map(self._stack, _alike(self._widths))), []
        for _, slots in stacks:
            outside = self._outside[slots]
            own = gram[slots[:, :, None], slots[:, None]] * outside[:, :, None] * outside[:, None]
            own += (diagonal[slots] * outside + (slots < 0))[:, :, None] * np.eye(slots.shape[1])
            pivots.append(own - _squares(frame[: len(inside)], slots))
        return _Swept(gram, frame, stacks, pivots)

    def _stack(self, members: np.ndarray) -> _Stack:
        widths, steps = self._widths[members, None], np.arange(self._widths[members].max())
        slots = np.where(steps < widths, self._ends[members, None] - widths + steps, -1)
        return _Stack(members, slots)

    def _own(self, member: int) -> slice:
        return slice(self._ends[member] - self._widths[member], self._ends[member])

    def _pivot(self, member: int) -> np.ndarray:
        (at, row), width = self._where[member], self._widths[member]
        return self._pivots[at][row, :width, :width]

    def _between(self, own: slice, others: slice) -> np.ndarray:
        """Part of S, off its diagonal blocks."""
        frame = self._frame[: len(self._signs)]
        part = -(frame[:, own].T * self._signs) @ frame[:, others]
        if self._outside[own.start]:
            known = self._gram[own, others]
            part[:, : known.shape[1]] += known * self._outside[others][: known.shape[1]]
        return part

    @cached_property
    def _steps(self) -> np.ndarray:
        """S_jj⁻¹ v_j, for every slot."""
        steps = np.zeros_like(self._values)
        for stack, pivots in zip(self._stacks, self._pivots, strict=True):
            values = self._values[stack.slots]
            steps[stack.slots] = (
                values / pivots if pivots.shape[1] == 1 else np.linalg.solve(pivots, values)
            )
        return steps

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """For each group, from a value for each slot along the first axis."""
        return np.add.reduceat(values, self._ends - self._widths) if len(self._ends) else values[:0]

    @cached_property
    def gains(self) -> np.ndarray:
        """The fall in deviance as each group enters; for an active one, minus the rise as it
        leaves."""
        return self._sums(np.sum(self._steps * self._values, axis=1))

    @cached_property
    def rough_gains(self) -> np.ndarray:
        """The paper's ‖d_j‖², which takes no account of a group's overlap with the model."""
        return self._sums(np.sum(self._values**2, axis=1))

    def moved(self, member: int) -> Tableau:
        """With the group at that place entered, or dropped if it is active."""
        own, sign, height = self._own(member), 1 - 2 * self.active[member], len(self._signs)
        pivot, identity = self._pivot(member), np.eye(self._widths[member])
        strengths, vectors = np.linalg.eigh(pivot)
        root = (vectors / np.sqrt(np.maximum(sign * strengths, _JITTER / 2))).T
        rows = self._between(own, slice(None))
        rows[:, own] = pivot - sign * identity
        rows, other = root @ rows, copy(self)
        for name in ("_steps", "gains", "rough_gains"):
            vars(other).pop(name, None)
        if height + len(rows) > len(self._frame):
            other._frame = np.empty((2 * (height + len(rows)), rows.shape[1]))
            other._frame[:height] = self._frame[:height]
        other._frame[height : height + len(rows)] = rows
        other._signs = np.append(self._signs, np.full(len(rows), sign))
        other._values = self._values - sign * (rows.T @ (root @ self._values[own]))
        other._pivots = [
            pivots - sign * _squares(rows, stack.slots)
            for stack, pivots in zip(self._stacks, self._pivots, strict=True)
        ]
        other._pivot(member)[...] = -sign * (root.T @ root)
        other.active = self.active.copy()
        other.active[member] ^= True
        return other

    def swap_gain(self, leaving: int, entering: int) -> float:
        """The fall in deviance as one group takes another's place."""
        old, new = self._own(leaving), self._own(entering)
        across = self._between(old, new)
        values = self._values[new] - across.T @ self._steps[old]
        pivot = self._pivot(entering) - across.T @ np.linalg.solve(self._pivot(leaving), across)
        return float(np.sum(values * np.linalg.solve(pivot, values)) + self.gains[leaving])

    def rivals(self, leaving: np.ndarray, entering: np.ndarray) -> list[tuple[int, int]]:
        """The pairs, from those two masks, whose swap may lower the deviance."""
        if not (leaving.any() and entering.any()):
            return []
        places, frame = np.flatnonzero(leaving[self._owner]), self._frame[: len(self._signs)]
        starts = np.cumsum(self._widths[leaving]) - self._widths[leaving]
        rough, own = np.zeros((len(self._values), len(starts))), np.zeros(len(starts))
        late = np.flatnonzero(self._outside[np.minimum(self._ends[leaving] - 1, len(self._owner))])
        for values, steps in zip(self._values.T, self._steps.T, strict=True):
            along = np.add.reduceat(frame[:, places] * steps[places], starts, axis=1)
            freed = values[:, None] + frame.T @ (along * self._signs[:, None])
            for at, slots in zip(late, map(self._own, np.flatnonzero(leaving)[late]), strict=True):
                freed[:-1, at] -= steps[slots] @ self._gram[slots] * self._outside[:-1]
            rough += freed**2
            own += np.add.reduceat(steps[places] ** 2, starts)
        taken = self._sums(rough - np.sum(self._values**2, axis=1, keepdims=True))
        rough = (self.gains[:, None] + taken) * (entering[:, None] & (taken > _TAKEN_OVER * own))
        best = np.argsort(-rough.astype(np.float32), axis=0, kind="stable")[:_RIVALS]
        ranks, old = np.nonzero(np.take_along_axis(rough, best, 0) > _RIVALS_FROM * own)
        return list(
            zip(np.flatnonzero(leaving)[old].tolist(), best[ranks, old].tolist(), strict=True)
        )


def _alike(widths: np.ndarray) -> list[np.ndarray]:
    """The places of the groups in each octave of width, down from the widest."""
    octaves = np.log2(widths.max(initial=1) / widths).astype(int)
    return [np.flatnonzero(octaves == octave) for octave in np.unique(octaves)]


def _squares(rows: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """``rows[:, s].T @ rows[:, s]`` for each row s of `slots`."""
    stack = rows.T[slots]
    return stack @ stack.mT
