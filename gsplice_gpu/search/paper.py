"""The paper's algorithms, to the letter: GSplicing, SGSplicing and GGSplicing."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .candidates import Candidates
from .check import Checker, Decision
from .loss import Fit, Groups, Task
from .splicing import exchanged
from .state import Search, has_turned

#: Sizes fitted in the working set before one pass over the design checks them all.
_SHORTEST_STRETCH, _LONGEST_STRETCH = 6, 48
_STRETCH_ENTRIES = 1 << 25  # each fit of a stretch holds a k x k factor


class Paper:
    """Fits sizes on request, into ``search.steps``.

    Every exchange is checked against the whole design, so that the route, and not only the result,
    is the paper's.
    """

    def __init__(self, search: Search) -> None:
        self._search, self._splicer, self._steps = search, search.splicer, search.steps
        self._candidates = Candidates(search)
        self._checker = Checker(search, self._candidates)

    def _seeded(self) -> Task[None]:
        if len(self._search.loss.members) <= len(self._splicer.forced):
            yield from self._checker.seed(self._search.loss.fit(self._splicer.forced))

    def _value(self, fit: Fit) -> float:
        return self._search.judge.value(fit.deviance, fit.groups)

    def _record(self, fits: list[Fit]) -> None:
        for fit in fits:
            size = self._splicer.size(fit)
            (self._steps[size],) = self._search.loss.path(fit, [fit.groups], self._search.judge)
            self._search.on_sweep(size)

    def _splice(self, fit: Fit, decisions: list[Decision]) -> Fit:
        """Splice, and note the decisions that the result rests on."""
        visited = list(self._splicer.splice(fit))
        decisions.extend(Decision(state, self._candidates.depth) for state in visited)
        return visited[-1]

    def sequential(
        self, max_size: int, *, stop_early: bool = False, stop_if_perfect: bool = True
    ) -> Task[None]:
        """Extend the path to `max_size`, each size from the one before plus its best inactive
        group."""

        def finished(values: list[float], deviance: float) -> bool:
            perfect = stop_if_perfect and deviance <= self._search.judge.family.floor
            return len(values) > max_size or perfect or (stop_early and has_turned(values))

        yield from self._seeded()
        if not self._steps:
            self._record([self._search.loss.fit(self._splicer.forced)])
        length = _LONGEST_STRETCH
        while not finished(self._values(), self._steps[max(self._steps)].deviance):
            stretch, decisions = self._look_ahead(length, finished)
            standing, missing = yield from self._checker.missing(decisions)
            confirmed = [fit for fit, needed in stretch if needed <= standing]
            self._record(confirmed)
            if confirmed:
                self._candidates.trim(confirmed[-1])
            elif not missing:
                return  # no group is left that fits in the model
            self._search.loss.admit(sorted(missing))
            if max(self._steps):
                # What is fitted past the first failure is wasted, so aim just beyond the last one.
                length = min(max(3 * len(confirmed) // 2, _SHORTEST_STRETCH), _LONGEST_STRETCH)

    def _values(self) -> list[float]:
        return [self._steps[size].criterion for size in sorted(self._steps)]

    def _look_ahead(
        self, length: int, finished: Callable[[list[float], float], bool]
    ) -> tuple[list[tuple[Fit, int]], list[Decision]]:
        """Fit up to `length` further sizes within the working set, unchecked.

        Returns each fit with the number of decisions that it rests on, and those decisions.
        """
        fit, values = self._search.loss.fit(self._steps[max(self._steps)].groups), self._values()
        stretch, decisions = list[tuple[Fit, int]](), [Decision(fit, self._candidates.depth)]
        while (larger := self._splicer.grow(fit, 1)) is not fit:
            fit = self._splice(larger, decisions)
            stretch.append((fit, len(decisions)))
            values.append(self._value(fit))
            used = self._search.judge.dimensions.ranks[list(fit.groups)].sum()
            full = len(stretch) == length or len(stretch) * used**2 > _STRETCH_ENTRIES
            if full or finished(values, fit.deviance):
                break
        return stretch, decisions

    def solve(self, size: int, start: Groups) -> Task[int]:
        """GSplicing at `size`, from `start` with its best inactive groups added or worst active
        groups dropped.

        Returns the size reached, which is less when no further group fits in the model.
        """
        yield from self._seeded()
        while True:
            fit, decisions = self._search.loss.fit(start), list[Decision]()
            while (change := size - self._splicer.size(fit)) != 0:
                if change < 0:
                    worst = self._splicer.ranked(fit)[0][:-change]
                    fit = self._search.loss.fit(exchanged(fit.groups, worst, ()), fit)
                    continue
                decisions.append(Decision(fit, change))
                fit, smaller = self._splicer.grow(fit, change), fit
                if fit is smaller:
                    break
            fit = self._splice(fit, decisions)
            _, missing = yield from self._checker.missing(decisions)
            if not missing:
                break
            self._search.loss.admit(sorted(missing))
        reached = self._splicer.size(fit)
        if reached not in self._steps or self._value(fit) < self._steps[reached].criterion:
            self._record([fit])
        return reached

    def golden(self, low: int, high: int) -> Task[None]:
        """Golden-section search of ``low … high``. No size is fitted twice."""

        def criterion(size: int) -> Task[float]:
            if size not in self._steps:
                nearest = min(self._steps, key=lambda s: (abs(s - size), s), default=None)
                start = self._splicer.forced if nearest is None else self._steps[nearest].groups
                if (yield from self.solve(size, start)) < size:
                    return np.inf
            return self._steps[size].criterion

        while high - low > 2:
            lower, upper = round(0.618 * low + 0.382 * high), round(0.382 * low + 0.618 * high)
            if not low < lower < upper < high:
                break
            if (yield from criterion(lower)) <= (yield from criterion(upper)):
                high = upper
            else:
                low = lower
        for size in range(low, high + 1):
            yield from criterion(size)
