"""A sweep: drop, add and swap groups in every block's quadratic model, from one residual."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import NamedTuple
from weakref import WeakSet

import numpy as np

from ..families.fits.fit import Fit, Groups
from .splicing import RELATIVE_THRESHOLD, Splicer
from .state import has_turned
from .tableau import Tableau

_CANCELLATION = 1e-5  # a deviance that has fallen this far has lost too many digits to go on from
_ROUNDING = 1e-6  # of a group's cost, which a copy of it may seem to beat


class Move(NamedTuple):
    leaving: Groups
    entering: Groups


def together(moves: Sequence[Move]) -> Move:
    return Move(*(sum(side, ()) for side in zip(*moves, strict=True)))


class Model(NamedTuple):
    """A set of groups, with the deviance and the criterion that the tableaus promise for it.

    `gains` and `active` are those of the tableaus, end to end. Their indices are *places*.
    """

    groups: Groups
    deviance: float
    value: float
    tableaus: list[Tableau]
    gains: np.ndarray
    active: np.ndarray


class _Swaps(NamedTuple):
    """`allowed` has the places that may enter, and `waiting` pairs of them, the likeliest last."""

    allowed: np.ndarray
    sizes: range
    refused: Collection[Move]
    waiting: list[tuple[float, int, int]]
    searched: WeakSet[Tableau]


class Sweep:
    """The blocks meet only through the deviance and the size, so each move changes one tableau.

    Parameters
    ----------
    before : the tableaus of the sweep before.
    """

    def __init__(
        self,
        fit: Fit,
        splicer: Splicer,
        tableaus: list[Tableau],
        before: Sequence[Tableau] = (),
    ) -> None:
        self._objective, self._splicer = splicer.objective, splicer
        self._least = max(_CANCELLATION * fit.deviance, fit.family.floor)
        # Among related samples, the paper's ranking leads to models that predict better.
        self._rough = not fit.working.divided
        self._linear_from = fit.deviance if fit.working.divided else None
        self._floor, self._slack = fit.family.floor, 0.0
        known = {own.key for own in before}
        self._kept = [tableau for tableau in tableaus if tableau.key in known]
        self._groups = np.concatenate([tableau.groups for tableau in tableaus])
        self._firsts = np.cumsum([0, *(len(tableau.groups) for tableau in tableaus)])
        dimensions = self._objective.dimensions
        self._kinds, self._terms = dimensions.kinds[self._groups], dimensions.terms
        self.start = Model(
            fit.groups,
            fit.deviance,
            splicer.value(fit),
            tableaus,
            np.concatenate([tableau.gains for tableau in tableaus]),
            np.concatenate([tableau.active for tableau in tableaus]),
        )

    def descent(
        self,
        sizes: range,
        refused: Collection[Move],
        barred: Collection[int],
        slack: float,
        hasty: bool,
    ) -> Iterator[tuple[Move, Groups]]:
        """Moves that each lower the criterion, and the groups after each.

        An entry must lower it by more than `slack`.
        The size stays within `sizes`. No move is one of `refused`, or lets a `barred` group in.
        If `hasty`, no swaps are sought in the blocks that have not changed since the sweep before.
        """
        alone = [both[0] for move in refused if len(both := move.leaving + move.entering) == 1]
        allowed, free = (~np.isin(self._groups, list(own)) for own in (barred, alone))
        model, swaps, self._slack = (
            self.start,
            _Swaps(allowed, sizes, refused, [], WeakSet(self._kept if hasty else ())),
            slack,
        )
        while model.deviance > self._least:
            size = self._splicer.count(model.groups)
            room, open_ = sizes[-1] - size, allowed & free
            leaving = free if size > sizes[0] else free & self._spare(model)
            better = (
                self._single(model, self._cheapest(model, leaving))
                or self._single(model, self._best(model, open_, self._rough, room > 0))
                or self._swapped(model, swaps)
                # From the start of one block, the path looks ahead.
                or self._climbed(model, open_, room * (model is not self.start or not self._rough))
                or self._single(model, self._best(model, open_, False, room > 0))
            )
            if not better or (move := _between(model, better)) in refused:
                return
            yield move, (model := better).groups

    def paying(self) -> list[int]:
        """The inactive groups that would pay their penalty at the start."""
        places = np.flatnonzero(~self.start.active)
        return self._groups[places[self._scores(self.start, places, True) > 0]].tolist()

    def ascent(self, barred: Collection[int] = ()) -> Iterator[Model]:
        """Add the group with the best ‖d_j‖² less penalty, again and again, even at a loss."""
        return self._ascent(self.start, ~np.isin(self._groups, list(barred)), True)

    def shrunk(self, size: int) -> Groups:
        """The groups that are left when the cheapest is dropped, again and again."""
        model, free = self.start, np.ones(len(self._groups), bool)
        while self._splicer.count(model.groups) > size:
            model = self._moved(model, self._cheapest(model, free))
        return model.groups

    def _ascent(self, model: Model, allowed: np.ndarray, rough: bool) -> Iterator[Model]:
        while (place := self._best(model, allowed, rough)) >= 0:
            yield (model := self._moved(model, place))
            if model.deviance <= self._least:
                return

    def _climbed(self, model: Model, allowed: np.ndarray, room: int) -> Model | None:
        """While much is unexplained, true groups may not pay one at a time."""
        values = [model.value]
        for larger in islice(self._ascent(model, allowed, self._rough), max(room, 0)):
            if self._helps(model, larger.deviance, larger.groups):
                return larger
            values.append(larger.value)
            if has_turned(values):
                break
        return None

    def _value(self, deviance: float, groups: Groups) -> float:
        """The criterion; with several blocks, its tangent at the start.

        As one block explains more, the noise in the others' gains falls in step with the deviance.
        Their tableaus do not see that, so their penalties must not fall either.
        """
        if (start := self._linear_from) is None:
            return self._objective.value(deviance, groups)
        rate = self._objective.scale / self._objective.family.break_even(start, np.ones(1))[0]
        return self._objective.value(start, groups) - rate * (start - deviance)

    def _thresholds(self, model: Model, groups: Groups) -> np.ndarray:
        return self._objective.thresholds(self._linear_from or model.deviance, groups)

    def _scores(self, model: Model, places: np.ndarray, entering: bool) -> np.ndarray:
        """The fall in deviance as each of `places` moves, less what that costs in penalty."""
        table = self._thresholds(model, model.groups if entering else ())
        penalties = table[self._kinds[places]]
        return model.gains[places] + (-penalties if entering else penalties)

    def _best(
        self, model: Model, allowed: np.ndarray, rough: bool = False, room: bool = True
    ) -> int:
        """The place of the best term to enter, by its exact or `rough` gain; −1 if none can.

        A new group needs `room`. An active one takes only terms of its own form, and if they pay.
        """
        places = np.flatnonzero(allowed & ~model.active)
        if rough:
            model = model._replace(
                gains=np.concatenate([own.rough_gains for own in model.tableaus])
            )
        scores, may = self._scores(model, places, True), np.full(len(places), room)
        if not self._terms.plain:
            new, alike = self._terms.beside(model.groups, self._groups[places])
            may = (may & new) | (alike & (scores > 0))
        return _first(places[may], scores[may], self._groups[places[may]])

    def _spare(self, model: Model) -> np.ndarray:
        """The places whose groups have more than one active term."""
        owners = self._terms.labels[self._groups]
        return np.bincount(owners, model.active)[owners] > 1

    def _cheapest(self, model: Model, allowed: np.ndarray) -> int:
        places = np.flatnonzero(allowed & model.active & (self._kinds > 0))
        return _first(places, self._scores(model, places, False), -self._groups[places])

    def _groups_after(self, groups: Groups, *places: int) -> Groups:
        for group in self._groups[list(places)].tolist():
            at = groups.index(group) if group in groups else -1
            groups = (*groups, group) if at < 0 else groups[:at] + groups[at + 1 :]
        return groups

    def _helps(self, model: Model, deviance: float, groups: Groups) -> bool:
        deviance = max(deviance + RELATIVE_THRESHOLD * model.deviance, self._floor)
        return self._value(deviance, groups) < model.value - self._slack * (
            len(groups) >= len(model.groups)
        )

    def _single(self, model: Model, place: int) -> Model | None:
        if place < 0:
            return None
        groups = self._groups_after(model.groups, place)
        helps = self._helps(model, model.deviance - model.gains[place], groups)
        return self._moved(model, place) if helps else None

    def _block(self, place: int) -> int:
        return int(self._firsts.searchsorted(place, "right")) - 1

    def _moved(self, model: Model, place: int) -> Model:
        number, tableaus, gains = self._block(place), model.tableaus.copy(), model.gains.copy()
        first, active = self._firsts[number], model.active.copy()
        tableaus[number] = tableaus[number].moved(place - first)
        gains[first : self._firsts[number + 1]] = tableaus[number].gains
        active[place] ^= True
        groups = self._groups_after(model.groups, place)
        deviance = max(model.deviance - model.gains[place], self._floor)
        return Model(groups, deviance, self._value(deviance, groups), tableaus, gains, active)

    def _swapped(self, model: Model, swaps: _Swaps) -> Model | None:
        """By the likeliest swap that helps. Blocks are searched again only once all are tried."""
        for _ in range(2):
            while swaps.waiting:
                _, leaving, entering = swaps.waiting.pop()
                valid = model.active[leaving] and not model.active[entering]
                if valid and (better := self._swap(model, leaving, entering, swaps)):
                    return better
            self._find_swaps(model, swaps)
        leaving, entering = self._cheapest(model, self._kinds > 0), self._best(model, swaps.allowed)
        return self._swap(model, leaving, entering, swaps) if min(leaving, entering) >= 0 else None

    def _swap_gain(self, model: Model, leaving: int, entering: int) -> float:
        first = self._firsts[number := self._block(leaving)]
        if self._block(entering) != number:
            return model.gains[leaving] + model.gains[entering]
        gain = model.tableaus[number].swap_gain(leaving - first, entering - first)
        return gain + _ROUNDING * model.gains[leaving]

    def _swap(self, model: Model, leaving: int, entering: int, swaps: _Swaps) -> Model | None:
        groups, gain = (
            self._groups_after(model.groups, leaving, entering),
            self._swap_gain(model, leaving, entering),
        )
        move = Move((int(self._groups[leaving]),), (int(self._groups[entering]),))
        if move in swaps.refused or not self._helps(model, model.deviance - gain, groups):
            return None
        if not self._splicer.keeps_within(swaps.sizes, model.groups, groups):
            return None
        better = self._moved(self._moved(model, leaving), entering)
        return better if better.value < model.value else None

    def _find_swaps(self, model: Model, swaps: _Swaps) -> None:
        penalties = self._thresholds(model, ())[self._kinds]
        least = self._objective.family.break_even(model.deviance, np.array([self._slack / 2]))[0]
        for tableau, first, end in zip(
            model.tableaus, self._firsts, self._firsts[1:], strict=False
        ):
            if tableau not in swaps.searched:
                swaps.searched.add(tableau)
                free = self._kinds[first:end] > 0
                masks = free & tableau.active, free & ~tableau.active & swaps.allowed[first:end]
                for old, new in first + np.array(tableau.rivals(*masks), int).reshape(-1, 2):
                    excess = self._swap_gain(model, old, new) + penalties[old] - penalties[new]
                    if excess > least:
                        swaps.waiting.append((excess, old, new))
        swaps.waiting.sort(key=lambda swap: (np.float32(swap[0]), -self._groups[swap[2]]))


def _between(before: Model, after: Model) -> Move:
    was, now = set(before.groups), set(after.groups)
    return Move(tuple(sorted(was - now)), tuple(sorted(now - was)))


def _first(places: np.ndarray, scores: np.ndarray, order: np.ndarray) -> int:
    """The place with the highest score, to seven digits; of equals, the least in `order`."""
    rounded = scores.astype(np.float32)
    if not np.isfinite(top := rounded.max(initial=-np.inf)):
        return -1
    best = np.flatnonzero(rounded == top)
    return int(places[best[order[best].argmin()]])
