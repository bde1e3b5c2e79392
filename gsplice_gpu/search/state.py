"""What every search works with, and the path that it leaves."""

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
from .criteria import Criterion
from .splicing import Splicer

#: The criterion has clearly turned after this many sizes with no new best, once it stands this
#: far above the best (three noise groups usually cost more); or after the longer wait regardless.
_PATIENCE, _CLEAR_RISE, _LONG_PATIENCE = 3, 20.0, 10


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
    return waited >= _PATIENCE and values[-1] > max(values[-2], min(values) + _CLEAR_RISE)


class Search:
    """One trait on one design.

    Parameters
    ----------
    judge : compares sizes.
    null : what residuals are judged against.
    test_weights : (n,), optional, summing to 1 over held-out rows.
    on_sweep : is told the number of groups after each sweep.

    Attributes
    ----------
    steps : the result for each size.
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
        test_weights: np.ndarray | None,
        on_sweep: Callable[[int], object],
    ) -> None:
        self.scan, self.working, self.family = scan, fitter.working, fitter.family
        self.fitter = self.observed = fitter
        self.probed, self.terms = fitter.family, judge.dimensions.terms
        self.splicer, self.judge, self.null, self.on_sweep = splicer, judge, null, on_sweep
        self.test = None if test_weights is None else self.working.backend.upload(test_weights)
        self.steps: dict[int, PathRow] = {}
        self.examined: set[int] = set()

    def on(self, family: Family) -> Search:
        """A new search for a surrogate response, with the same working set."""
        search = copy(self)
        search.family, search.fitter = family, self.fitter.of(family)
        search.steps = {}
        return search

    def tamed(self) -> Search:
        """This search, or a new one for `NullModel.start`. The scan then ranks groups for that."""
        if (family := self.null.start(self.family)) is self.family:
            return self
        search, scans = copy(self), self.scan.for_probes(np.atleast_2d(family.probe))
        search.scan = StackedScan(scans) if family.stacked else scans[0]
        search.probed = family
        return search.on(family)

    def judged_by(self, criterion: Criterion, null: NullModel) -> Search:
        """A new search under another criterion and null model, with the same working set."""
        search = copy(self)
        search.judge, search.null = criterion, null
        search.splicer = replace(self.splicer, objective=criterion)
        search.steps = {}
        return search

    def fit(self, groups: Groups) -> Fit:
        """A new fit of `groups`, valid until the working set changes."""
        return self.fitter.fit(groups)

    def best_size(self) -> int:
        return min(self.steps, key=lambda size: (self.steps[size].criterion, size))

    def held_out(self, coef: np.ndarray) -> np.ndarray:
        """The deviance under the test weights, in the units of y, for (R, m) coefficients."""
        deviances = self.family.deviance(self.working.rows.combine(coef), self.test)
        return self.working.backend.download(deviances) * self.family.unit**2
