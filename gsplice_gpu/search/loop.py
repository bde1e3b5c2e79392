"""The search: a pass finds candidates, a sweep proposes moves, and the true criterion decides.

Only the model that it ends at is checked against the whole design, which takes one residual.
"""

from __future__ import annotations

from functools import partial
from itertools import islice

from ..columns.passes import Task
from ..families.fits.fit import Fit, Groups
from .candidates import Candidates
from .moves import Move, Sweep
from .path import next_groups, write_path
from .proxies import recruit_proxies
from .pruning import failing, likelihood_margins, pruned
from .state import Search

_RETREAT = 4  # the factor by which a sweep is cut short once it has failed, and grows again


class Loop:
    """The path is left in ``search.steps``.

    Parameters
    ----------
    sizes : those that the model may have. A smaller one only grows.
    tested : whether a likelihood's groups must pass the score test too.
    """

    def __init__(self, search: Search, sizes: range, tested: bool = False) -> None:
        self._search, self._splicer, self._sizes = search, search.splicer, sizes
        self._tested = tested and not search.family.quadratic
        self._margins = partial(likelihood_margins, search, self._tested)
        self._candidates, self._longest = Candidates(search), len(search.scan.ranks) * _RETREAT
        # Each with the active groups of its block at the time. It lapses once those have changed.
        self._refused: dict[Move, frozenset[int]] = {}
        self._barred: dict[int, frozenset[int] | None] = {}
        self._last: tuple[Fit, Sweep] | None = None
        self._swept: Fit | None = None

    def run(self, fit: Fit) -> Task[Fit]:
        """From `fit` to a fixed point of splicing on the whole design."""
        search, splicer, start = self._search, self._splicer, set(fit.groups)
        if splicer.size(fit) > self._sizes[-1]:
            fit = fit.of(self._sweep(fit).shrunk(self._sizes[-1]))
        while True:
            if (yield from self._candidates.recruit(fit, self._sizes[-1] - splicer.size(fit))):
                fit = search.fitter.renewed(fit)
            if (moved := self._settled(fit)) is fit:
                if recruit_proxies(search, self._candidates, fit):
                    moved = search.fitter.renewed(fit)
                elif self._lapsed(fit):
                    continue
                elif (moved := self._pruned(fit)) is fit:
                    if search.fitter is not search.observed and set(fit.groups) != start:
                        return fit  # the surrogate will be made again, and the path would be wasted
                    if (moved := self._along_the_path(fit)) is fit:
                        return fit
            fit = moved

    def _settled(self, fit: Fit) -> Fit:
        """Move within the working set until nothing helps, or once if a pass costs less."""
        while (moved := self._improved(fit)) is not fit or (moved := self._spliced(fit)) is not fit:
            fit = moved
            self._search.on_sweep(self._splicer.size(fit))
            if fit.working.divided or len(fit.slots) ** 3 > fit.working.design_entries:
                break
        return fit

    def _sweep(self, fit: Fit) -> Sweep:
        if self._last is None or self._last[0] is not fit:
            self._last = None
            self._last = fit, Sweep(fit, self._splicer)
        return self._last[1]

    def _improved(self, fit: Fit) -> Fit:
        """Make a sweep's moves all at once. If that fails make fewer, and refuse one that fails
        alone."""
        while fit is not self._swept:
            descent = self._sweep(fit).descent(self._sizes, self._refused, self._barred)
            if not (moves := list(islice(descent, self._longest))):
                self._swept = fit
            elif (moved := self._tried(fit, moves[-1][1])) is not fit:
                self._longest = min(self._longest, len(self._search.scan.ranks)) * _RETREAT
                return moved
            elif len(moves) > 1:
                self._longest = max(len(moves) // _RETREAT, 1)
            else:
                move = moves[0][0]
                self._refused[move] = _neighbours(fit, (move.leaving + move.entering)[0])
        return fit

    def _spliced(self, fit: Fit) -> Fit:
        """By one of the paper's exchanges, which are tried whatever the quadratic model says."""
        for leaving, entering in self._splicer.proposals(fit):
            if not any(group in self._barred for group in entering):
                trial = self._splicer.attempt(fit, leaving, entering)
                if (moved := self._vetted(fit, trial)) is not fit:
                    return moved
        return fit

    def _helps(self, fit: Fit, trial: Fit) -> bool:
        return self._splicer.improves(fit, trial.deviance, trial.groups)

    def _tried(self, fit: Fit, groups: Groups) -> Fit:
        """The fit of `groups` if that is better, and otherwise `fit` itself."""
        return self._vetted(fit, trial) if self._helps(fit, trial := fit.of(groups)) else fit

    def _vetted(self, fit: Fit, trial: Fit) -> Fit:
        """A better fit, less any new groups that fail their tests; or `fit`, if that spoils it."""
        entering = sorted(set(trial.groups) - set(fit.groups)) if self._tested else []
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
        if fit.exact or self._sizes[0]:
            return fit
        smaller = pruned(fit, fit.groups[len(self._splicer.forced) :], self._margins)
        if self._helps(fit, smaller):
            return smaller
        if self._tested:  # the score test has overruled the criterion, for good
            self._barred.update(dict.fromkeys(set(fit.groups) - set(smaller.groups)))
        return smaller if self._tested else fit

    def _along_the_path(self, fit: Fit) -> Fit:
        """Write the path around `fit`, and move to its best row."""
        search, size = self._search, self._splicer.size(fit)
        further = next_groups(self._sweep(fit), self._sizes[-1] - size, self._barred)
        write_path(search, fit, further, self._tested)
        best = search.best_size()
        if best == size or self._sizes[0]:
            return fit
        return self._tried(fit, search.steps[best].groups)


def _neighbours(fit: Fit, group: int) -> frozenset[int]:
    """The active groups in a member's block."""
    return frozenset(fit.working.blocks[fit.working.block_of[group]].groups).intersection(
        fit.groups
    )
