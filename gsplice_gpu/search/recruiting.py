"""Ask the whole design for the best groups at a fit, and admit those worth their Gram matrix."""

from __future__ import annotations

import numpy as np

from ..backend import Array
from ..columns.leads import lead_columns
from ..columns.passes import Task
from ..columns.scan import Query
from ..families.fits.fit import Fit, Groups
from .check import predictors
from .sizes import Search
from .splicing import by_score

_RANKED = 1000  # groups that a pass brings back, beyond twice the model's
#: A model stands once this many of the best inactive groups, or all that splicing needs, are
#: members.
_LEADERS = 6
_LARGEST_BATCH = 8  # budgets; or twice the model
_LEAST_SHARE = 0.2  # of the budget, for groups that do not yet clear their penalty


class Recruiter:
    def __init__(self, search: Search) -> None:
        self._search, self._working, self._checker = search, search.working, search.checker
        self._ranks = search.splicer.objective.dimensions.ranks
        self._scanned: set[frozenset[int]] = set()

    def ranking(self, fit: Fit, count: int) -> Task[tuple[Groups, int]]:
        """About `count` inactive groups, best first, and how many of them clear their penalty.

        This takes a pass over the design, unless the first read has already scored this fit.
        """
        search, thresholds, count = (
            self._search,
            self._checker.thresholds([fit]),
            count + len(fit.groups),
        )
        if self._is_first(fit):
            groups, scores = search.scan.best(None, thresholds, count)
        else:
            groups, scores = yield Query(search.scan, self._residual(fit), thresholds, count)
        outside = ~np.isin(groups[0], fit.groups)
        return by_score(groups[0, outside], scores[0, outside]), int((scores[0, outside] > 0).sum())

    def _is_first(self, fit: Fit) -> bool:
        probed = fit.family is self._search.probed and not fit.groups
        # A likelihood's residuals are the linear model's only when an intercept is all it has.
        plain = self._working.frame.intercept and self._working.n_base == 1
        return probed and (fit.family.quadratic or plain)

    def _residual(self, fit: Fit) -> Array:
        return fit.family.derivatives(predictors(self._working, [fit]))[0]

    def recruit(self, fit: Fit) -> Task[bool]:
        """Admit what `fit` should be compared with. False if the working set has it already."""
        working, checker, key = self._working, self._checker, frozenset(fit.groups)
        if key in self._scanned or checker.complete or fit.deviance <= fit.family.floor:
            return False
        first = not self._scanned and len(working.groups) == len(fit.groups)
        self._scanned.add(key)
        ranking, paying = yield from self.ranking(fit, _RANKED + len(fit.groups))
        leaders = ranking[: max(self._search.depth + 1, len(self._within(ranking[:_LEADERS], 1)))]
        if all(group in working for group in leaders + ranking[:paying]):
            return False
        batch = self._within(ranking[:paying], 1)
        if len(batch) < paying:
            largest = max(_LARGEST_BATCH, 2 * len(fit.slots) / checker.budget)
            distinct = self._distinct(fit, self._within(ranking[:paying], _LARGEST_BATCH * largest))
            batch = self._within(distinct, largest)
        chosen, share = set(batch), first - self._ranks[list(batch)].sum() / checker.budget
        others = tuple(group for group in ranking if group not in chosen)
        wanted = leaders + batch + checker.affordable(others, max(share, _LEAST_SHARE))
        checker.trim(fit, wanted)
        working.admit(wanted)
        return True

    def _within(self, ranking: Groups, budgets: float) -> Groups:
        """The head of a ranking whose columns fit in so many budgets; at least its first group."""
        within = np.cumsum(self._ranks[list(ranking)]) <= budgets * self._checker.budget
        return ranking[: max(int(within.sum()), 1)]

    def _distinct(self, fit: Fit, ranking: Groups) -> Groups:
        """The ranking, less the groups that seem to be only LD proxies of a better one.

        Many windows can pass the threshold on one signal. Each is represented by its lead column,
        and waits for a later round if a better lead explains half of its z.
        """
        if len(ranking) == 1:
            return ranking
        residual = None if self._is_first(fit) else self._residual(fit)
        z, correlation = lead_columns(self._working, self._search.scan, ranking, residual)
        proxies = np.triu(2 * correlation * z[:, None] > z, 1).any(axis=0)
        return tuple(np.array(ranking)[~proxies].tolist())
