"""Searches over the number of groups: sequential (SGSplicing) and golden section (GGSplicing)."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..columns.scan import Scan
from ..columns.stacked import StackedScan
from ..families.family import Family
from ..families.fits.fit import Fit, Groups
from ..families.fits.fitter import Fitter
from ..null.model import NullModel
from .check import Checker, Decision
from .criteria import Criterion
from .splicing import Splicer

#: Sizes fitted in the working set before one pass over the design checks them all.
_SHORTEST_STRETCH, _LONGEST_STRETCH = 6, 48
_STRETCH_ENTRIES = 1 << 25  # each fit of a stretch holds a k x k factor
#: The criterion has clearly turned after this many sizes with no new best, once it stands this
#: far above the best (three noise groups usually cost more); or after the longer wait regardless.
PATIENCE, _CLEAR_RISE, _LONG_PATIENCE = 3, 20.0, 10


class PathRow(NamedTuple):
    """The result at one size. `held_out` is the deviance under the search's test weights."""

    groups: Groups
    deviance: float
    criterion: float
    held_out: float


def has_turned(values: list[float]) -> bool:
    waited = len(values) - 1 - int(np.argmin(values))
    if waited >= _LONG_PATIENCE:
        return True
    return waited >= PATIENCE and values[-1] > max(values[-2], min(values) + _CLEAR_RISE)


class Search:
    """Fits sizes on request, each a fixed point of splicing on the whole design.

    Parameters
    ----------
    judge : compares sizes.
    null : what residuals are judged against.
    literal : check every intermediate exchange too, so that the route, and not only the result,
        is that of the paper's algorithm.
    test_weights : (n,), optional, summing to 1 over held-out rows.

    Attributes
    ----------
    steps : the result for each fitted size.
    observed : fits y itself, where `fitter` may fit a surrogate. A step's deviance is of y.
    probed : the response that the scan's first scores are of.
    examined : the active groups whose LD proxies have been sought, shared with searches made from
        this one.
    """

    def __init__(
        self,
        scan: Scan,
        fitter: Fitter,
        splicer: Splicer,
        judge: Criterion,
        null: NullModel,
        *,
        literal: bool,
        test_weights: np.ndarray | None,
        on_step: Callable[[int], object],
    ) -> None:
        self.scan, self.working, self.family = scan, fitter.working, fitter.family
        self.fitter = self.observed = fitter
        self.probed = fitter.family
        self.splicer, self.judge, self.null, self.on_step = splicer, judge, null, on_step
        self._literal, self.depth = literal, max(splicer.max_exchange, 1)
        self.test = None if test_weights is None else self.working.backend.upload(test_weights)
        self.checker = Checker(scan, self.working, splicer)
        self.steps: dict[int, PathRow] = {}
        self.examined: set[int] = set()
        self._seeded = False

    def on(self, family: Family) -> Search:
        """A new search for a surrogate response, with the same working set."""
        search = copy(self)
        search.family, search.fitter = family, self.fitter.of(family)
        search.checker, search.steps = Checker(self.scan, self.working, self.splicer), {}
        return search

    def tamed(self) -> Search:
        """This search, or a new one for `NullModel.start`. The scan then ranks groups for that."""
        if (family := self.null.start(self.family)) is self.family:
            return self
        search, scans = copy(self), self.scan.for_probes(np.atleast_2d(family.probe))
        search.scan = StackedScan(scans) if family.probe.ndim == 2 else scans[0]
        search.probed = family
        return search.on(family)

    def judged_by(self, criterion: Criterion, null: NullModel) -> Search:
        """A new search under another criterion and null model, with the same working set."""
        search = copy(self)
        search.judge, search.null = criterion, null
        search.splicer = replace(self.splicer, objective=criterion)
        search.checker, search.steps = Checker(self.scan, self.working, search.splicer), {}
        return search

    def fit(self, groups: Groups) -> Fit:
        """A new fit of `groups`, valid until the working set changes."""
        return self.fitter.fit(groups)

    def seed(self) -> None:
        """Admit the first candidates, once."""
        if not self._seeded:
            self._seeded = True
            self.checker.seed(self.fit(self.splicer.forced))

    def best_size(self) -> int:
        return min(self.steps, key=lambda size: (self.steps[size].criterion, size))

    def _value(self, fit: Fit) -> float:
        return self.judge.value(fit.deviance, fit.groups)

    def held_out(self, coef: np.ndarray) -> np.ndarray:
        """The deviance under the test weights, in the units of y, for (R, m) coefficients."""
        deviances = self.family.deviance(self.working.rows.combine(coef), self.test)
        return self.working.backend.download(deviances) * self.family.unit**2

    def _record(self, fits: list[Fit]) -> None:
        held_out = np.full(len(fits), np.nan)
        if fits and self.test is not None:
            held_out = self.held_out(np.stack([fit.for_family(fit.coef) for fit in fits]))
        for fit, error in zip(fits, held_out, strict=True):
            observed = fit if self.fitter is self.observed else self.observed.renewed(fit)
            step = PathRow(fit.groups, observed.deviance, self._value(fit), float(error))
            self.steps[self.splicer.size(fit)] = step
            self.on_step(1)

    def _splice(self, fit: Fit, decisions: list[Decision]) -> Fit:
        """Splice, and note the decisions that the result rests on."""
        visited: list[Fit] = []
        fit = self.splicer.splice(fit, visited.append if self._literal else lambda _: None)
        decisions.extend(Decision(state, self.depth) for state in visited or [fit])
        return fit

    def sequential(self, max_size: int, *, stop_early: bool, stop_if_perfect: bool = True) -> None:
        """Extend the path to `max_size`, each size from the one before plus its best inactive
        group."""

        def finished(values: list[float], deviance: float) -> bool:
            perfect = stop_if_perfect and deviance <= self.family.floor
            return len(values) > max_size or perfect or (stop_early and has_turned(values))

        self.seed()
        if not self.steps:
            self._record([self.fit(self.splicer.forced)])
        length = _LONGEST_STRETCH
        while not finished(self._values(), self.steps[max(self.steps)].deviance):
            stretch, decisions = self._look_ahead(length, finished)
            standing, missing = self.checker.missing(decisions)
            confirmed = [fit for fit, needed in stretch if needed <= standing]
            self._record(confirmed)
            if confirmed:
                self.checker.trim(confirmed[-1])
            elif not missing:
                return  # no group is left that fits in the model
            self.working.admit(missing)
            if max(self.steps):
                # What is fitted past the first failure is wasted, so aim just beyond the last one.
                length = min(max(3 * len(confirmed) // 2, _SHORTEST_STRETCH), _LONGEST_STRETCH)

    def _values(self) -> list[float]:
        return [self.steps[size].criterion for size in sorted(self.steps)]

    def _look_ahead(
        self, length: int, finished: Callable[[list[float], float], bool]
    ) -> tuple[list[tuple[Fit, int]], list[Decision]]:
        """Fit up to `length` further sizes within the working set, unchecked.

        Returns each fit with the number of decisions that it rests on, and those decisions.
        """
        fit, values = self.fit(self.steps[max(self.steps)].groups), self._values()
        stretch, decisions = list[tuple[Fit, int]](), [Decision(fit, self.depth)]
        while (larger := self.splicer.grow(fit, 1)) is not fit:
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
        self.seed()
        while True:
            fit, decisions = self.fit(start), list[Decision]()
            while (change := size - self.splicer.size(fit)) != 0:
                if change < 0:
                    fit = fit.exchanged(self.splicer.worst(fit)[:-change], ())
                    continue
                decisions.append(Decision(fit, change))
                fit, smaller = self.splicer.grow(fit, change), fit
                if fit is smaller:
                    break
            fit = self._splice(fit, decisions)
            _, missing = self.checker.missing(decisions)
            if not missing:
                break
            self.working.admit(missing)
        reached = self.splicer.size(fit)
        if reached not in self.steps or self._value(fit) < self.steps[reached].criterion:
            self._record([fit])
        return reached

    def golden(self, low: int, high: int) -> None:
        """Golden-section search of ``low … high``. No size is fitted twice."""

        def criterion(size: int) -> float:
            if size not in self.steps:
                nearest = min(self.steps, key=lambda s: (abs(s - size), s), default=None)
                start = self.splicer.forced if nearest is None else self.steps[nearest].groups
                if self.solve(size, start) < size:
                    return np.inf
            return self.steps[size].criterion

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

    def step_back(self) -> None:
        """From just above the best size downward, drop the cheapest group while that helps.

        A group that entered early can be made redundant by later ones, which no exchange at its
        own size could see.
        """
        size = max(size for size in self.steps if size <= self.best_size() + 2)
        while size > 0:
            fit = self.fit(self.steps[size].groups)
            leaving = (self.splicer.cheapest(fit),)
            groups = fit.groups_after(leaving, ())
            value = self.judge.value(fit.deviance_after(leaving, ()), groups)
            known = self.steps.get(size - 1)
            if known is None or (set(groups) != set(known.groups) and value < known.criterion):
                self.solve(size - 1, groups)
            size -= 1
            if size < self.best_size():
                return
