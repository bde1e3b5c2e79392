"""Check the paper's decisions, made within the working set, against the whole design.

Splicing consults only the few best unselected groups. If those, over all J groups, are members of
the working set, its decisions are the ones the whole design would have given.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from . import candidates
from .candidates import Candidates
from .loss import Fit, Groups, Task
from .splicing import by_score
from .state import Search

_RUNNERS_UP = 1  # checked beyond what is needed: a float32 scan may swap near ties


class Decision(NamedTuple):
    """A step that relied on the `depth` best unselected groups at `fit`."""

    fit: Fit
    depth: int


class Checker:
    def __init__(self, search: Search, offered: Candidates) -> None:
        self._loss, self._splicer, self._candidates = search.loss, search.splicer, offered
        self._rankings: dict[tuple[frozenset[int], int], Groups] = {}

    def seed(self, fit: Fit) -> Task[None]:
        """Admit the groups that are best for the response itself."""
        count = candidates.CANDIDATE_GROUPS + len(fit.groups)
        groups, scores = yield from self._loss.best(
            [fit], self._candidates.thresholds([fit]), count
        )
        ranking = self._inactive(fit, groups[0], scores[0])
        self._loss.admit(self._candidates.affordable(ranking, 1.0))

    def missing(self, decisions: Sequence[Decision]) -> Task[tuple[int, set[int]]]:
        """How many decisions, from the first, stand; and the groups to admit for the others.

        This costs one read of the design, or none if every fit's set has been scanned before.
        """
        if self._candidates.complete:
            return len(decisions), set()
        keys = [(frozenset(fit.groups), depth) for fit, depth in decisions]
        new = {
            key: fit
            for key, (fit, _) in zip(keys, decisions, strict=True)
            if key not in self._rankings and not self._splicer.is_perfect(fit)
        }
        if new:
            yield from self._rank(new)
        standing, wanted = len(decisions), set[int]()
        for place, key in enumerate(keys):
            ranking, depth = self._rankings.get(key, ()), key[1] + _RUNNERS_UP
            if not all(group in self._loss.members for group in ranking[:depth]):
                standing = min(standing, place)
                # Beside a large model, candidates are cheap and another failure is costly.
                used = self._splicer.objective.dimensions.ranks[list(key[0])].sum()
                share = max(0.15, used / (2 * self._candidates.budget))
                wanted.update(ranking[:depth], self._candidates.affordable(ranking, share))
        return standing, wanted

    def _rank(self, fits: dict[tuple[frozenset[int], int], Fit]) -> Task[None]:
        listed = list(fits.values())
        count = (
            max(len(groups) + depth for groups, depth in fits) + candidates.CANDIDATE_GROUPS // 4
        )
        groups, scores = yield from self._loss.best(
            listed, self._candidates.thresholds(listed), count
        )
        for row, (key, fit) in enumerate(fits.items()):
            self._rankings[key] = self._inactive(fit, groups[row], scores[row])

    @staticmethod
    def _inactive(fit: Fit, groups: np.ndarray, scores: np.ndarray) -> Groups:
        selected = set(fit.groups)
        return tuple(group for group in by_score(groups, scores) if group not in selected)
