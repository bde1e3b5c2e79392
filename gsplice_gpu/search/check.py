"""Check decisions made within the working set against the whole design.

Splicing consults only the few best unselected groups. If those, over all J groups, are members of
the working set, its decisions are the ones the whole design would have given.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backend import Array
from ..columns.scan import Scan
from ..columns.working_set import WorkingSet
from ..families.fits.fit import Fit, Groups
from .splicing import Splicer, by_score

#: The working set starts with up to this many candidates.
CANDIDATE_GROUPS = 100
_FEWEST_CANDIDATES = 8
_STALE_COLUMNS = 1500
_RUNNERS_UP = 1  # checked beyond what is needed: a float32 scan may swap near ties


class Decision(NamedTuple):
    """A step that relied on the `depth` best unselected groups at `fit`."""

    fit: Fit
    depth: int


def predictors(working: WorkingSet, fits: Sequence[Fit]) -> Array:
    """The linear predictors of several fits, as (R, n)."""
    return working.rows.combine(np.stack([fit.for_family(fit.coef) for fit in fits]))


class Checker:
    def __init__(self, scan: Scan, working: WorkingSet, splicer: Splicer) -> None:
        self._scan, self._working, self._splicer = scan, working, splicer
        self._ranks = splicer.objective.dimensions.ranks
        # A Gram matrix of m columns costs n m², so m near √p costs about one pass over X.
        self.budget = float(np.clip(3 * np.sqrt(self._ranks.sum()), 250, 640))
        self._rankings: dict[tuple[frozenset[int], int], Groups] = {}

    def seed(self, fit: Fit) -> None:
        """Admit the groups that are best for the response itself."""
        count = CANDIDATE_GROUPS + len(fit.groups)
        groups, scores = self._scan.best(None, self.thresholds([fit]), count)
        self._working.admit(self.affordable(self._inactive(fit, groups[0], scores[0]), 1.0))

    @property
    def complete(self) -> bool:
        """Whether every group that could be selected is in the working set."""
        return np.count_nonzero(self._ranks[self._working.groups]) == np.count_nonzero(self._ranks)

    def missing(self, decisions: Sequence[Decision]) -> tuple[int, set[int]]:
        """How many decisions, from the first, stand; and the groups to admit for the others.

        This costs one read of the design, or none if every fit's set has been scanned before.
        """
        working = self._working
        if self.complete:
            return len(decisions), set()
        keys = [(frozenset(fit.groups), depth) for fit, depth in decisions]
        new = {
            key: fit
            for key, (fit, _) in zip(keys, decisions, strict=True)
            if key not in self._rankings and fit.deviance > fit.family.floor
        }
        if new:
            self._rank(new)
        standing, wanted = len(decisions), set[int]()
        for place, key in enumerate(keys):
            ranking, depth = self._rankings.get(key, ()), key[1] + _RUNNERS_UP
            if not all(group in working for group in ranking[:depth]):
                standing = min(standing, place)
                # Beside a large model, candidates are cheap and another failure is dear.
                share = max(0.15, len(decisions[place].fit.slots) / (2 * self.budget))
                wanted.update(ranking[:depth], self.affordable(ranking, share))
        return standing, wanted

    def _rank(self, fits: dict[tuple[frozenset[int], int], Fit]) -> None:
        listed = list(fits.values())
        residuals = listed[0].family.derivatives(predictors(self._working, listed))[0]
        count = max(len(groups) + depth for groups, depth in fits) + CANDIDATE_GROUPS // 4
        groups, scores = self._scan.best(residuals, self.thresholds(listed), count)
        for row, (key, fit) in enumerate(fits.items()):
            self._rankings[key] = self._inactive(fit, groups[row], scores[row])

    def thresholds(self, fits: Sequence[Fit]) -> np.ndarray:
        """The entry thresholds in units of ‖d_j‖², for every rank up to the design's largest."""
        table = np.full((len(fits), self._scan.ranks.max() + 1), np.inf)
        for row, fit in zip(table, fits, strict=True):
            thresholds = self._splicer.entry_thresholds(fit)
            row[: len(thresholds)] = thresholds * fit.curvature
        return table

    @staticmethod
    def _inactive(fit: Fit, groups: np.ndarray, scores: np.ndarray) -> Groups:
        selected = set(fit.groups)
        return tuple(group for group in by_score(groups, scores) if group not in selected)

    def affordable(self, ranking: Groups, share: float) -> Groups:
        """The head of a ranking that fits in `share` of the budget for candidates."""
        head = ranking[: int(share * CANDIDATE_GROUPS)]
        within = np.cumsum(self._ranks[list(head)]) <= share * self.budget
        return head[: max(int(within.sum()), round(share * _FEWEST_CANDIDATES))]

    def trim(self, fit: Fit, wanted: Groups = ()) -> None:
        """Once stale candidates have piled up, keep `fit`'s groups, the best and those `wanted`."""
        spare = self._working.size - len(fit.slots)
        if spare > _STALE_COLUMNS + len(fit.slots):
            best = self.affordable(self._splicer.best(fit), 2.0)
            held = tuple(group for group in wanted if group in self._working)
            self._working.keep(list(dict.fromkeys(fit.groups + best + held)))
