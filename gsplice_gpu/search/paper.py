"""The paper's algorithms, to the letter: GSplicing, SGSplicing and GGSplicing."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..families.fits.fit import Fit, Groups
from .candidates import Candidates
from .check import Checker, Decision
from .state import PathRow, Search, has_turned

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
        if len(search.working.groups) <= len(self._splicer.forced):
            self._checker.seed(search.fit(self._splicer.forced))

    def _value(self, fit: Fit) -> float:
        return self._search.judge.value(fit.deviance, fit.groups)

    def _record(self, fits: list[Fit]) -> None:
        held_out = np.full(len(fits), np.nan)
        if fits and self._search.test is not None:
            held_out = self._search.held_out(np.stack([fit.for_family(fit.coef) for fit in fits]))
        for fit, error in zip(fits, held_out, strict=True):
            observed = (
                fit
                if self._search.fitter is self._search.observed
                else self._search.observed.renewed(fit)
            )
            step = PathRow(fit.groups, observed.deviance, self._value(fit), float(error))
            self._steps[self._splicer.size(fit)] = step
            self._search.on_sweep(self._splicer.size(fit))

    def _splice(self, fit: Fit, decisions: list[Decision]) -> Fit:
        """Splice, and note the decisions that the result rests on."""
        visited: list[Fit] = []
        fit = self._splicer.splice(fit, visited.append)
        decisions.extend(Decision(state, self._candidates.depth) for state in visited)
        return fit

    def sequential(
        self, max_size: int, *, stop_early: bool = False, stop_if_perfect: bool = True
    ) -> None:
        """Extend the path to `max_size`, each size from the one before plus its best inactive
        group."""

        def finished(values: list[float], deviance: float) -> bool:
            perfect = stop_if_perfect and deviance <= self._search.family.floor
            return len(values) > max_size or perfect or (stop_early and has_turned(values))

        if not self._steps:
            self._record([self._search.fit(self._splicer.forced)])
        length = _LONGEST_STRETCH
        while not finished(self._values(), self._steps[max(self._steps)].deviance):
            stretch, decisions = self._look_ahead(length, finished)
            standing, missing = self._checker.missing(decisions)
            confirmed = [fit for fit, needed in stretch if needed <= standing]
            self._record(confirmed)
            if confirmed:
                self._candidates.trim(confirmed[-1])
            elif not missing:
                return  # no group is left that fits in the model
            self._search.working.admit(missing)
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
        fit, values = self._search.fit(self._steps[max(self._steps)].groups), self._values()
        stretch, decisions = list[tuple[Fit, int]](), [Decision(fit, self._candidates.depth)]
        while (larger := self._splicer.grow(fit, 1)) is not fit:
            fit = self._splice(larger, decisions)
            stretch.append((fit, len(decisions)))
            values.append(self._value(fit))
            full = len(stretch) == length or len(stretch) * len(fit.slots) ** 2 > _STRETCH_ENTRIES
            if full or finished(values, fit.deviance):
                break
        return stretch, decisions

    def solve(self, size: int, start: Groups) -> int:
        """GSplicing at `size`, from `start` with its best inactive groups added or worst active
        groups dropped.

        Returns the size reached, which is less when no further group fits in the model.
        """
        while True:
            fit, decisions = self._search.fit(start), list[Decision]()
            while (change := size - self._splicer.size(fit)) != 0:
                if change < 0:
                    fit = fit.exchanged(self._splicer.worst(fit)[:-change], ())
                    continue
                decisions.append(Decision(fit, change))
                fit, smaller = self._splicer.grow(fit, change), fit
                if fit is smaller:
                    break
            fit = self._splice(fit, decisions)
            _, missing = self._checker.missing(decisions)
            if not missing:
                break
            self._search.working.admit(missing)
        reached = self._splicer.size(fit)
        if reached not in self._steps or self._value(fit) < self._steps[reached].criterion:
            self._record([fit])
        return reached

    def golden(self, low: int, high: int) -> None:
        """Golden-section search of ``low … high``. No size is fitted twice."""

        def criterion(size: int) -> float:
            if size not in self._steps:
                nearest = min(self._steps, key=lambda s: (abs(s - size), s), default=None)
                start = self._splicer.forced if nearest is None else self._steps[nearest].groups
                if self.solve(size, start) < size:
                    return np.inf
            return self._steps[size].criterion

        while high - low > 2:
            lower, upper = round(0.618 * low + 0.382 * high), round(0.382 * low + 0.618 * high)
            if not low < lower < upper < high:
                break
            if criterion(lower) <= criterion(upper):
                high = upper
            else:
                low = lower
        for size in range(low, high + 1):
            criterion(size)
