"""The search: passes find candidates, blocks propose moves, and the true criterion decides."""

from __future__ import annotations

from collections import Counter

from ..backend.convergence import stopped_short
from .candidates import Candidates
from .forms import changes_of_form
from .loss import Fit, Groups, Task, block_numbers
from .path import next_groups, write_path
from .pruning import failing, pruned
from .splicing import exchanged
from .state import Search
from .sweep import Move, Sweep

#: A model of 500 groups takes about 30 turns. One turn may do no more than refuse one move.
MOST_TURNS = 5000
_RETREAT = 4  # the factor by which a sweep is cut short once it has failed, and grows again


class Loop:
    """Improves `fit`, within `sizes`. A model that is smaller than those only grows.

    Each step tells whether it has changed anything. The path is left in ``search.steps``.
    """

    def __init__(self, search: Search, fit: Fit, sizes: range) -> None:
        self.search, self.fit, self._sizes = search, fit, sizes
        self._candidates, self._longest = Candidates(search), len(search.terms)
        self._last: Sweep | None = None
        self._settled: Fit | None = None  # where a sweep had nothing to propose
        self._refused: dict[Move, frozenset[int]] = {}  # each with the model that it failed from
        self._barred: set[int] = set()  # terms that have failed their test, or were simplified
        self._weighed: set[frozenset[int]] = set()  # models whose forms have been compared
        self._simplified = Counter[int]()
        self._tested: Groups = ()  # the last model whose terms were tested on this loss

    def run(self) -> Task[Fit]:
        """To a fixed point of splicing on the whole design. The cheapest steps come first.

        But after a great change, a pass is worth more than another sweep. And once proxies have
        been sought, the small changes that follow share one pass.
        """
        if self.search.splicer.size(self.fit) > self._sizes[-1]:
            self._refit(self._sweep().shrunk(self._sizes[-1]))
        yield from self._recruited()
        for _ in range(MOST_TURNS):
            changed = (
                (not self._candidates.is_behind(self.fit) and self._swept())
                or self._on_new_residuals()
                or self._at_a_new_level()
                or (self._candidates.is_due(self.fit) and (yield from self._recruited()))
                or self._with_proxies()
                or self._swept()
                or self._reconsidered()
                or self._spliced()
                or (yield from self._reformed())
                or (yield from self._recruited())
                or self._pruned()
                or self._along_the_path()
            )
            if not changed:
                return self.fit
        stopped_short("The search")
        write_path(self.search, self._sweep(), ())
        return self.fit

    def among_members(self) -> Fit:
        """To a fixed point without a pass over the design."""
        for _ in range(MOST_TURNS):
            if not (self._swept() or self._spliced()):
                break
        return self.fit

    def _sweep(self) -> Sweep:
        if self._last is None or self._last.fit is not self.fit:
            self._last = Sweep(self.search.splicer, self.fit)
        return self._last

    def _refit(self, groups: Groups | None = None) -> bool:
        """Of other groups; or of the same, once the members or the loss have changed."""
        self.fit = self.search.loss.fit(self.fit.groups if groups is None else groups, self.fit)
        return True

    def _accepted(self, groups: Groups) -> bool:
        """Move to `groups`, if they are allowed and lower the criterion."""
        splicer, before = self.search.splicer, self.fit.groups
        barred = not self._barred.isdisjoint(set(groups).difference(before))
        if barred or not splicer.keeps_within(self._sizes, before, groups):
            return False
        better = splicer.tried(self.fit, groups)
        self.fit = better or self.fit
        return better is not None

    def _refuse(self, moves: list[Move]) -> bool:
        self._refused |= dict.fromkeys(moves, frozenset(self.fit.groups))
        return bool(moves)

    def _unwanted(self) -> set[int]:
        return self._barred.union(move.entering[0] for move in self._refused if not move.leaving)

    def _swept(self) -> bool:
        """Make a sweep's moves all at once. If that fails make fewer, and refuse one that fails
        alone."""
        if self._settled is self.fit:
            return False
        splicer, sweep = self.search.splicer, self._sweep()
        steps = sweep.descent(self._sizes, self._unwanted(), self._refused)[: self._longest]
        if not steps:
            self._settled = self.fit
            return False
        untested = [term for term in sweep.paying() if Move((), (term,)) not in self._refused]
        if self._refuse([Move((), (term,)) for term in failing(splicer, self.fit, untested)]):
            return True
        if self._accepted(steps[-1].groups):
            self.search.on_sweep(steps[-1].size)
            self._longest = min(_RETREAT * self._longest, len(self.search.terms))
        elif len(steps) > 1:
            self._longest = max(len(steps) // _RETREAT, 1)
        else:
            self._refuse([steps[0].move])
        return True

    def _on_new_residuals(self) -> bool:
        if (loss := self.search.loss.at(self.fit)) is self.search.loss:
            return False
        self.search, self._tested = self.search.on(loss), ()
        self._candidates = Candidates(self.search, self._candidates.examined)
        return self._refit()

    def _at_a_new_level(self) -> bool:
        """What failed at the last level may be tried again."""
        search = self.search
        if (judge := search.judge.at(len(search.splicer.chosen(self.fit)))) is search.judge:
            return False
        self.search, self._settled, self._last = search.on(search.loss, judge), None, None
        self._candidates = Candidates(self.search, self._candidates.examined)
        self._refused, self._tested = {}, ()
        return True

    def _recruited(self) -> Task[bool]:
        room = self._sizes[-1] - self.search.splicer.size(self.fit)
        return (yield from self._candidates.recruit(self.fit, room)) and self._refit()

    def _with_proxies(self) -> bool:
        return self._candidates.recruit_proxies(self.fit) and self._refit()

    def _reconsidered(self) -> bool:
        """Forget what was refused while its block had other active terms."""
        block_of = block_numbers(self.search.loss)
        changed = {
            before: {block_of.get(term) for term in before.symmetric_difference(self.fit.groups)}
            for before in set(self._refused.values())
        }
        count, self._refused = (
            len(self._refused),
            {
                move: before
                for move, before in self._refused.items()
                if block_of.get((move.leaving + move.entering)[0]) not in changed[before]
            },
        )
        if len(self._refused) < count:
            self._settled = None
        return len(self._refused) < count

    def _reformed(self) -> Task[bool]:
        """Give each group the form that suits it best. All change at once, if that helps."""
        if len(self.search.terms.offered) == 1 or frozenset(self.fit.groups) in self._weighed:
            return False
        self._weighed.add(frozenset(self.fit.groups))
        before = self.fit
        self.fit, moves, simpler = yield from changes_of_form(
            self.search, self.fit, self._candidates.last_scanned or self.fit
        )
        # A whole that was simplified may come back once, since the model has changed since.
        self._barred -= {own.entering[0] for own in moves if self._simplified[own.entering[0]] == 1}
        if not moves:
            self._simplify(simpler)
        elif len(moves) == 1 or not self._accepted(_after(self.fit, moves)):
            for move in moves:
                self._accepted(_after(self.fit, [move]))
        return self.fit is not before

    def _simplify(self, moves: list[Move]) -> None:
        """Make those of `moves` whose new terms pass their tests. No sweep may undo them."""
        short: set[int] = self._barred
        while moves := [move for move in moves if short.isdisjoint(move.entering)]:
            trial = self.search.loss.fit(_after(self.fit, moves), self.fit)
            entering = [term for move in moves for term in move.entering]
            if not (short := set(failing(self.search.splicer, trial, entering))):
                wholes, self.fit = [move.leaving[0] for move in moves], trial
                self._barred.update(wholes)
                self._simplified.update(wholes)
                return

    def _pruned(self) -> bool:
        """Drop the terms that fail their test. If that overrules the criterion, it is for good.

        Those in a block that has not changed since their last test still pass.
        """
        splicer, before = self.search.splicer, self.fit
        changed = set(self._tested).symmetric_difference(before.groups)
        near = {term for own in splicer.loss.blocks if not changed.isdisjoint(own) for term in own}
        doubted = [term for term in splicer.chosen(before) if term in near and not self._sizes[0]]
        self.fit, self._tested = pruned(splicer, before, doubted), before.groups
        if not splicer.improves(before, self.fit.deviance, self.fit.groups):
            self._barred.update(set(before.groups).difference(self.fit.groups))
        return self.fit is not before

    def _spliced(self) -> bool:
        """By the paper's exchanges, which are tried whatever the quadratic model says."""
        fit = self.fit
        exchanges = self.search.splicer.proposals(fit)
        return any(self._accepted(exchanged(fit.groups, *own)) for own in exchanges)

    def _along_the_path(self) -> bool:
        """Write the path around the model, and move to its best row."""
        search, size = self.search, self.search.splicer.size(self.fit)
        sweep, unwanted = self._sweep(), self._unwanted()
        write_path(search, sweep, next_groups(search, sweep, self._sizes[-1] - size, unwanted))
        best, rows = search.best_size(), search.steps
        clear = rows[size].criterion - rows[best].criterion > abs(best - size) * sweep.resolution
        return clear and self._accepted(rows[best].groups)


def _after(fit: Fit, moves: list[Move]) -> Groups:
    return exchanged(fit.groups, *(sum(side, ()) for side in zip(*moves, strict=True)))
