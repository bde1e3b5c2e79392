"""A sweep: each block proposes moves from its quadratic model, on a thread of its own.

Blocks meet only through the size of the model, so their moves are then merged, best first.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..backend import HOST
from ..kernels.moves import DESCEND, GROW, MOVES_EACH, SHRINK, Rules
from .loss import Fit, Groups
from .splicing import Splicer, by_score

#: Groups that do not pay alone may pay together, by explaining much of the trait. A sweep looks for
#: that if a usual penalty is this share of the sample size. The path looks for it in any case.
CLIMBS_FROM = 1 / 500


class Move(NamedTuple):
    leaving: Groups
    entering: Groups


class Step(NamedTuple):
    """A move, the fall in deviance that it promises, and the model and its size after it."""

    move: Move
    fall: float
    groups: Groups
    size: int


class Sweep:
    """From one fit. With `among`, only those members can enter, and none can leave."""

    def __init__(self, splicer: Splicer, fit: Fit, among: Groups = ()) -> None:
        self.fit, self._splicer, objective = fit, splicer, splicer.objective
        self._model, dimensions = splicer.loss.quadratic(fit, among), objective.dimensions
        self._terms, self._labels = self._model.terms, dimensions.terms.labels
        self._active, kinds = np.isin(self._terms, fit.groups), dimensions.kinds[self._terms]
        self._free, self._penalties = kinds > 0, np.zeros(len(kinds))
        levels, which = np.unique(kinds[self._free], return_inverse=True)
        self._penalties[self._free] = objective.marginals(fit.groups, levels)[which]
        self._gains = np.zeros((2, len(kinds)))
        self._usual = float(np.median(self._penalties)) if len(kinds) else 0.0
        #: A smaller fall in the criterion is undone by any move in another block.
        self.resolution = 2 * self._model.overlap * self._usual

    def descent(
        self, sizes: range, barred: Collection[int] = (), refused: Collection[Move] = ()
    ) -> list[Step]:
        """Moves that each promise to lower the criterion, and keep the size within `sizes`.

        None is one of `refused`, or lets a `barred` term in.
        """
        size, steps = self._splicer.size(self.fit), list[Step]()
        moves = self._moves(DESCEND, sizes[-1] - size, size - sizes[0], barred, refused)
        for step in self._taken(moves or self._distant_swaps(barred, refused)):
            if not min(sizes[0], size) <= step.size <= max(sizes[-1], size):
                break
            steps.append(step)
        return steps

    def ascent(self, count: int, barred: Collection[int] = ()) -> Iterator[Step]:
        """Add the term with the best ‖d_j‖² less penalty, again and again, even at a loss."""
        dimensions, largest = (
            self._splicer.objective.dimensions,
            self._splicer.size(self.fit) + count,
        )
        for step in self._taken(self._moves(GROW, count, 0, barred)):
            if step.size > largest or dimensions.ranks[list(step.groups)].sum() > dimensions.room:
                return
            yield step

    def shrunk(self, size: int) -> Groups:
        """The terms that are left when the cheapest is dropped, again and again."""
        steps = self._taken(self._moves(SHRINK, 0, self._splicer.size(self.fit) - size))
        return next(step.groups for step in steps if step.size == size)

    def costs(self) -> dict[int, float]:
        """The rise in deviance as each active term leaves."""
        if not self._gains.any():
            self._moves(SHRINK, 0, 0)
        costs = -self._gains[0, self._active]
        return dict(zip(self._terms[self._active].tolist(), costs.tolist(), strict=True))

    def paying(self) -> list[int]:
        """The inactive terms that paid their penalty when the last moves began."""
        return self._terms[self._free & ~self._active & (self._benefits() > 0)].tolist()

    def _benefits(self) -> np.ndarray:
        """In deviance: what each term's move gains, with the change in penalty."""
        objective = self._splicer.objective
        penalties = objective.family.break_even(
            self.fit.deviance, self._penalties / objective.scale
        )
        return self._gains[0] + np.where(self._active, penalties, -penalties)

    def _distant_swaps(
        self, barred: Collection[int], refused: Collection[Move]
    ) -> list[tuple[Move, float]]:
        """Where the size is held: the cheapest terms for the best of other groups, in any block."""
        benefits, labels = self._benefits(), self._labels[self._terms]
        apart = ~np.isin(labels, labels[self._active]) & ~np.isin(self._terms, list(barred))
        sides = np.flatnonzero(self._free & self._active), np.flatnonzero(self._free & apart)
        found, taken = [], set[int]()
        for old, new in zip(*(by_score(own, benefits[own]) for own in sides), strict=False):
            move = Move((int(self._terms[old]),), (int(self._terms[new]),))
            if benefits[old] + benefits[new] <= 0 or labels[new] in taken:
                break
            if move not in refused:
                found.append((move, self._gains[0, old] + self._gains[0, new]))
                taken.add(labels[new])
        return found

    def _taken(self, moves: Iterable[tuple[Move, float]]) -> Iterator[Step]:
        model, labels = dict.fromkeys(self.fit.groups), self._labels
        held = Counter(labels[list(self._splicer.chosen(self.fit))].tolist())
        for move, fall in moves:
            for term in move.leaving:
                del model[term]
                held[group := labels.item(term)] -= 1
                if not held[group]:
                    del held[group]
            model |= dict.fromkeys(move.entering)
            held.update(map(labels.item, move.entering))
            yield Step(move, fall, tuple(model), len(held))

    def _rules(self, goal: int, more: int, fewer: int, climbs: bool) -> Rules:
        objective, deviance = self._splicer.objective, self.fit.deviance
        family, dimensions = objective.family, objective.dimensions
        rate = objective.neg2_log_likelihood(np.e if family.logarithmic else 1.0)
        used = int(dimensions.ranks[list(self.fit.groups)].sum())
        return Rules(
            *(goal, deviance, family.floor, rate, family.logarithmic, objective.growth(used)),
            2 * self._model.overlap,
            *(max(dimensions.room - used, 0), max(more, 0), max(fewer, 0)),
            climbs and self._usual > CLIMBS_FROM * dimensions.n,
        )

    def _moves(
        self,
        goal: int,
        more: int,
        fewer: int,
        barred: Collection[int] = (),
        refused: Collection[Move] = (),
    ) -> list[tuple[Move, float]]:
        """Those of all blocks, each with its fall in deviance. A block's own keep their order."""
        from ..kernels import ahead, moves_cpu

        ahead.finish()
        model, terms, every = self._model, self._terms, self._splicer.objective.dimensions.terms
        place = dict(zip(terms.tolist(), range(len(terms)), strict=True))
        listed = [
            [place.get(term, -1) for term in (*own.leaving, *own.entering)] for own in refused
        ]
        swaps = np.array([own for own in listed if len(own) == 2], np.int64).reshape(-1, 2)
        may_swap = self._free & (self._active | ~np.isin(terms, list(barred)))
        may_move = may_swap & ~np.isin(range(len(terms)), [own for own in listed if len(own) == 1])
        _, first, which = np.unique(self._labels[terms], return_index=True, return_inverse=True)
        fields = terms, first[which], every.forms[terms], self._active, may_move, may_swap
        rules = self._rules(goal, more, fewer, all(len(own.entering) < 2 for own in refused))
        log, firsts = np.empty((MOVES_EACH * len(terms), 4)), model.firsts.tolist()
        given = model.starts, np.column_stack(fields), self._penalties, swaps, model.ridge
        given += model.vectors, np.array(rules, float), self._gains, log  # type: ignore[assignment]

        def propose(number: int) -> np.ndarray:
            start, stop = firsts[number : number + 2]
            count = moves_cpu.moves(model.grams[number], start, stop, *given) if stop > start else 0
            return log[MOVES_EACH * start :][:count]

        blocks = HOST.map(propose, range(len(model.grams)), 8 * sum(g.size for g in model.grams))
        found = [own for rows in blocks for own in _read(rows, terms)]
        return [own[1:] for own in sorted(found, key=lambda own: -own[0])]


def _read(log: np.ndarray, terms: np.ndarray) -> Iterator[tuple[float, Move, float]]:
    """A block's moves, with the least benefit up to each. Those that pay only together are one."""
    least, entering, total = np.inf, list[int](), 0.0
    for old, new, benefit, fall in log.tolist():
        entering, total = entering + [terms.item(int(new))] * (new >= 0), total + fall
        if not np.isnan(benefit):
            least = min(least, benefit)
            yield least, Move((terms.item(int(old)),) * (old >= 0), tuple(entering)), total
            entering, total = [], 0.0
