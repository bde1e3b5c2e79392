"""Check the paper's decisions, made within the working set, against the whole design.

Splicing consults only the few best unselected groups. If those, over all J groups, are members of
the working set, its decisions are the ones the whole design would have given.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..families.fits.fit import Fit, Groups
from . import candidates
from .candidates import Candidates
from .splicing import by_score
from .state import Search

_RUNNERS_UP = 1  # checked beyond what is needed: a float32 scan may swap near ties


class Decision(NamedTuple):
    """A step that relied on the `depth` best unselected groups at `fit`."""

    fit: Fit
    depth: int


class Checker:
    def __init__(self, search: Search, offered: Candidates) -> None:
        self._scan, self._working, self._candidates = search.scan, search.working, offered
        self._rankings: dict[tuple[frozenset[int], int], Groups] = {}

    def seed(self, fit: Fit) -> None:
        """Admit the groups that are best for the response itself."""
        count = candidates.CANDIDATE_GROUPS + len(fit.groups)
        groups, scores = self._scan.best(None, self._candidates.thresholds([fit]), count)
        ranking = self._inactive(fit, groups[0], scores[0])
        self._working.admit(self._candidates.affordable(ranking, 1.0))

    def missing(self, decisions: Sequence[Decision]) -> tuple[int, set[int]]:
        """How many decisions, from the first, stand; and the groups to admit for the others.

        This costs one read of the design, or none if every fit's set has been scanned before.
        """
        working = self._working
        if self._candidates.complete:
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
                share = max(0.15, len(decisions[place].fit.slots) / (2 * self._candidates.budget))
                wanted.update(ranking[:depth], self._candidates.affordable(ranking, share))
        return standing, wanted

    def _rank(self, fits: dict[tuple[frozenset[int], int], Fit]) -> None:
        listed = list(fits.values())
        coefs = np.stack([fit.for_family(fit.coef) for fit in listed])
        residuals = listed[0].family.derivatives(self._working.rows.combine(coefs))[0]
        count = (
            max(len(groups) + depth for groups, depth in fits) + candidates.CANDIDATE_GROUPS // 4
        )
        groups, scores = self._scan.best(residuals, self._candidates.thresholds(listed), count)
        for row, (key, fit) in enumerate(fits.items()):
            self._rankings[key] = self._inactive(fit, groups[row], scores[row])

    @staticmethod
    def _inactive(fit: Fit, groups: np.ndarray, scores: np.ndarray) -> Groups:
        selected = set(fit.groups)
        return tuple(group for group in by_score(groups, scores) if group not in selected)
