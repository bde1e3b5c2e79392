"""The search: a pass finds candidates, a sweep proposes moves, and the true criterion decides.

Only the model that it ends at is checked against the whole design, which takes one residual.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import cast

from ..columns.passes import Task
from ..families.fits.fit import Fit, Groups
from ..null.score_tests import score_statistic
from .blocks import tableaus
from .candidates import Candidates
from .criteria import Calibrated
from .forms import changes_of_form
from .moves import Move, Sweep, together
from .path import next_groups, write_path
from .proxies import recruit_proxies
from .pruning import failing, likelihood_margins, weakest_first, without_failing
from .state import Search

_RETREAT = 4  # the factor by which a sweep is cut short once it has failed, and grows again
_FAR = 1e-3  # a deviance that has fallen to this share was promised to fewer digits
_MUCH = 0.1  # of the model
#: Blocks meet by chance, so each move tips some distant groups over their penalty, either way, and
#: those tip others. To end that, a group must lower the criterion by these amounts to enter, after
#: 0, 1, 2 … sweeps that have changed little.
_SLACKS = (0.0, 0.0, 0.0, 0.5, 1.0, 2.0, 3.0)
_DRAFT = 3  # sweeps, after which a model of several blocks has most of its groups


class Loop:
    """The path is left in ``search.steps``.

    Parameters
    ----------
    sizes : those that the model may have. A smaller one only grows.
    tested : whether a likelihood's groups must pass the score test too.
    """

    def __init__(self, search: Search, sizes: range, tested: bool = False) -> None:
        self.search, self._splicer, self._sizes = search, search.splicer, sizes
        self._tested = tested and not search.family.quadratic
        self._margins = partial(likelihood_margins, search, self._tested)
        self._candidates, self._longest = Candidates(search), len(search.scan.ranks) * _RETREAT
        # Each with the active groups of its block at the time. It lapses once those have changed.
        self._refused: dict[Move, frozenset[int]] = {}
        self._barred: dict[int, frozenset[int] | None] = {}
        self._last: tuple[Fit, Sweep] | None = None
        self._swept: Fit | None = None
        self._weighed: set[frozenset[int]] = set()  # models whose groups' forms have been compared
        self._simplifications = Counter[int]()  # of each whole group
        self._sweeps = self._small_sweeps = 0

    def run(self, fit: Fit, renew: Callable[[Fit], Search] | None = None) -> Task[Fit]:
        """From `fit` to a fixed point of splicing on the whole design.

        Once a large model is drafted, `renew` may give another response to go on with.
        """
        search, splicer, start, drafted = self.search, self._splicer, set(fit.groups), False
        if splicer.size(fit) > self._sizes[-1]:
            fit = fit.of(self._sweep(fit).shrunk(self._sizes[-1]))
        while True:
            if not drafted and (drafted := fit.working.divided and self._sweeps >= _DRAFT):
                search = self.search = renew(fit) if renew else search
                recruit_proxies(search, self._candidates, fit := search.fitter.renewed(fit))
                fit = search.fitter.renewed(fit)
            room, thorough = self._sizes[-1] - splicer.size(fit), self._small_sweeps < len(_SLACKS)
            if (yield from self._candidates.recruit(fit, room, thorough)):
                fit = search.fitter.renewed(fit)
            if (moved := self._settled(fit)) is not fit:
                fit = moved
            elif recruit_proxies(search, self._candidates, fit):
                fit = search.fitter.renewed(fit)
            elif not self._lapsed(fit):
                # The surrogate will be made again, and then the path would be wasted.
                early = search.fitter is not search.observed and set(fit.groups) != start
                checks = self._reformed, self._pruned, self._spliced, self._along_the_path
                for check in checks[: len(checks) - early]:
                    if (moved := check(fit)) is not fit:
                        break
                else:
                    return fit
                fit = moved

    def _settled(self, fit: Fit) -> Fit:
        """Move within the working set until nothing helps, or until so much has changed that a pass
        is worth more than another sweep."""
        while (moved := self._improved(fit)) is not fit:
            changed, fit = len(set(moved.groups) ^ set(fit.groups)), moved
            self.search.on_sweep(self._splicer.size(fit))
            self._sweeps += 1
            much = changed > _MUCH * len(fit.groups)
            self._small_sweeps += fit.working.divided and changed <= 3 * _MUCH * len(fit.groups)
            if much and (fit.working.divided or len(fit.slots) ** 3 > fit.working.design_entries):
                break
        return fit

    def _sweep(self, fit: Fit) -> Sweep:
        if self._last is None or self._last[0] is not fit:
            before = self._last[1].start.tableaus if self._last else []
            self._last = fit, Sweep(fit, self._splicer, tableaus(fit, before), before)
        return self._last[1]

    def _improved(self, fit: Fit) -> Fit:
        """Make a sweep's moves all at once. If that fails make fewer, and refuse one that fails
        alone."""
        slack = _SLACKS[min(self._small_sweeps, len(_SLACKS) - 1)]
        unfit = self._low_scores(fit) if fit is not self._swept else []
        while fit is not self._swept:
            refused, hasty = {*self._refused, *unfit}, self._small_sweeps > 1
            descent = self._sweep(fit).descent(self._sizes, refused, self._barred, slack, hasty)
            if not (moves := list(islice(descent, self._longest))):
                self._swept = fit
            elif (moved := self._tried(fit, moves[-1][1])) is not fit:
                if (
                    fit.exact
                    and len(moves) < self._longest
                    and moved.deviance > _FAR * fit.deviance
                ):
                    self._swept = moved  # the sweep was exact, and went to its end
                self._longest = min(self._longest, len(self.search.scan.ranks)) * _RETREAT
                return moved
            elif len(moves) > 1:
                self._longest = max(len(moves) // _RETREAT, 1)
            else:
                move = moves[0][0]
                self._refused[move] = _neighbours(fit, (move.leaving + move.entering)[0])
        return fit

    def _low_scores(self, fit: Fit) -> list[Move]:
        """Entries to a large model that a lenient likelihood ratio allows, but not the score."""
        if not (self._tested and fit.family.lenient_ratio and fit.working.divided):
            return []
        null, needed = self.search.null, cast(Calibrated, self.search.judge).score_penalty
        paying = self._sweep(fit).paying()
        return [Move((), (g,)) for g in paying if score_statistic(null, fit, g) <= needed(g)]

    def _spliced(self, fit: Fit) -> Fit:
        """By the paper's exchanges, which are tried whatever the quadratic model says."""
        moved = self._splicer.splice(fit, attempt=self._attempt)
        self._swept = moved if moved.working.divided or moved is fit else None
        return moved

    def _reformed(self, fit: Fit) -> Fit:
        """With each group in the form that suits it best. All change at once, if that helps."""
        if len(self.search.terms.offered) == 1 or (key := frozenset(fit.groups)) in self._weighed:
            return fit
        self._weighed.add(key)
        fit, moves, simpler = changes_of_form(self.search, fit)
        if not moves:
            return self._simplified(fit, simpler)
        for term, *_ in (move.entering for move in moves):
            if self._simplifications[term] == 1:  # the model has changed since; twice, it stays
                self._barred.pop(term, None)
        if len(moves) > 1 and (moved := self._attempt(fit, *together(moves))) is not fit:
            return moved
        for move in moves:
            fit = self._attempt(fit, *move)
        return fit

    def _simplified(self, fit: Fit, moves: list[Move]) -> Fit:
        """After those of `moves` whose new terms pass their tests. No sweep may undo them."""
        moves = [move for move in moves if self._barred.keys().isdisjoint(move.entering)]
        while moves:
            leaving, entering = together(moves)
            trial = fit.exchanged(leaving, entering)
            short = set(() if fit.family.quadratic else failing(trial, entering, self._margins)[0])
            if not short:
                self._barred.update(dict.fromkeys(leaving))
                self._simplifications.update(leaving)
                return trial
            moves = [move for move in moves if short.isdisjoint(move.entering)]
        return fit

    def _attempt(self, fit: Fit, leaving: Groups, entering: Groups) -> Fit:
        within = self._splicer.keeps_within(
            self._sizes, fit.groups, fit.groups_after(leaving, entering)
        )
        if not within or any(group in self._barred for group in entering):
            return fit
        return self._vetted(fit, self._splicer.attempt(fit, leaving, entering))

    def _helps(self, fit: Fit, trial: Fit) -> bool:
        return self._splicer.improves(fit, trial.deviance, trial.groups)

    def _tried(self, fit: Fit, groups: Groups) -> Fit:
        """The fit of `groups` if that is better, and otherwise `fit` itself."""
        return self._vetted(fit, self._splicer.tried(fit, groups))

    def _vetted(self, fit: Fit, trial: Fit) -> Fit:
        """A better fit, less any new groups that fail their tests; or `fit`, if that spoils it."""
        now = self._tested and not fit.working.divided  # a large model is tested once, at the end
        entering = sorted(set(trial.groups) - set(fit.groups)) if now else []
        short, worst = failing(trial, entering, self._margins)
        if not short:
            return trial
        groups = trial.groups_after(short, ())
        if set(groups) == set(fit.groups) or not self._helps(fit, trial := trial.of(groups)):
            trial = fit
        self._barred.update({group: _neighbours(trial, group) for group in worst})
        return trial

    def _lapsed(self, fit: Fit) -> bool:
        """Forget what was refused beside other groups than these, and say whether anything was."""
        count, working = len(self._refused) + len(self._barred), fit.working

        def stands(group: int, before: frozenset[int] | None) -> bool:
            return before is None or group not in working or before == _neighbours(fit, group)

        self._barred = {g: before for g, before in self._barred.items() if stands(g, before)}
        self._refused = {
            move: before
            for move, before in self._refused.items()
            if stands((move.leaving + move.entering)[0], before)
        }
        if lapsed := len(self._refused) + len(self._barred) < count:
            self._swept = None
        return lapsed

    def _pruned(self, fit: Fit) -> Fit:
        """Without the groups that the quadratic model wrongly holds to pay."""
        if fit.family.quadratic or self._sizes[0]:
            return fit
        active = self._splicer.chosen(fit)
        # If the weakest go, the others must be tested again in any case.
        batches = weakest_first(self._splicer.objective, fit, active) if fit.large else []
        smaller, tested = fit, set[int]()
        for batch in batches:
            before, smaller = smaller, without_failing(smaller, batch, self._margins)
            tested.update(batch)
            if smaller is before:
                break
        if smaller is fit:
            smaller = without_failing(fit, [g for g in active if g not in tested], self._margins)
        if self._helps(fit, smaller):
            return smaller
        if self._tested:  # the score test has overruled the criterion, for good
            self._barred.update(dict.fromkeys(set(fit.groups) - set(smaller.groups)))
        return smaller if self._tested else fit

    def _along_the_path(self, fit: Fit) -> Fit:
        """Write the path around `fit`, and move to its best row."""
        search, size = self.search, self._splicer.size(fit)
        further = next_groups(
            fit,
            self._splicer,
            self._sizes[-1] - size,
            self._barred,
            self._last and self._last[1].start.tableaus,
        )
        write_path(search, fit, further, self._tested)
        if (best := search.best_size()) == size or self._sizes[0]:
            return fit
        return self._tried(fit, search.steps[best].groups)


def _neighbours(fit: Fit, group: int) -> frozenset[int]:
    """The active groups in a member's block."""
    return frozenset(fit.working.blocks[fit.working.block_of[group]].groups).intersection(
        fit.groups
    )
