"""GSplicing: improve a set of groups by exchanging its worst active groups for the best inactive
groups."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from ..kernels.moves import RELATIVE_THRESHOLD
from .criteria import Criterion
from .loss import Fit, Groups, Loss


def by_score(groups: np.ndarray, scores: np.ndarray) -> Groups:
    """The groups with a finite score, highest first.

    Scores equal to seven digits go to the earlier group, so that rounding does not choose between
    groups that span the same space.
    """
    order = np.lexsort((groups, -scores.astype(np.float32)))
    return tuple(groups[order[np.isfinite(scores[order])]].tolist())


def exchanged(groups: Groups, leaving: Groups, entering: Groups) -> Groups:
    gone = set(leaving)
    return tuple(group for group in groups if group not in gone) + entering


@dataclass(frozen=True)
class Splicer:
    """The exchange rules.

    Attributes
    ----------
    objective : what an exchange must lower; its penalties also offset gains and sacrifices.
    forced : groups that never leave and do not count toward the size.
    max_exchange : C_max.
    threshold : the least fall in deviance, given the size; None is relative to the deviance.
    """

    loss: Loss
    objective: Criterion
    forced: Groups
    max_exchange: int
    threshold: Callable[[int], float] | None
    _values: WeakKeyDictionary[Fit, float] = field(default_factory=WeakKeyDictionary, init=False)

    def value(self, fit: Fit) -> float:
        """The objective at `fit`."""
        if fit not in self._values:
            self._values[fit] = self.objective.value(fit.deviance, fit.groups)
        return self._values[fit]

    def is_perfect(self, fit: Fit) -> bool:
        return fit.deviance <= self.objective.family.floor

    def splice(self, fit: Fit) -> Iterator[Fit]:
        """`fit`; and then take the first exchange that helps and start over, until none does."""
        better: Fit | None = fit
        while better is not None:
            yield (fit := better)
            trials = (self.tried(fit, exchanged(fit.groups, *own)) for own in self.proposals(fit))
            better = next(filter(None, trials), None)

    def tried(self, fit: Fit, groups: Groups) -> Fit | None:
        """The fit of `groups`, if that is better than `fit`. Every move passes this rule."""
        objective = self.objective
        costlier = (objective.value(fit.deviance, groups) - self.value(fit)) / objective.scale
        if not np.isfinite(costlier):
            return None
        needed = objective.family.break_even(fit.deviance, np.array([costlier]))[0]
        trial = self.loss.fit(groups, fit, fit.deviance - needed)
        return trial if self.improves(fit, trial.deviance, groups) else None

    def proposals(self, fit: Fit) -> Iterator[tuple[Groups, Groups]]:
        """The paper's exchanges, largest first: the groups that leave, and those that enter."""
        if not self.max_exchange or self.is_perfect(fit):
            return
        worst, best = self.ranked(fit)
        for count in range(min(self.max_exchange, len(worst), len(best)), 0, -1):
            yield worst[:count], best[:count]

    def improves(self, fit: Fit, deviance: float, groups: Groups) -> bool:
        margin = RELATIVE_THRESHOLD * fit.deviance
        if self.threshold is not None:
            margin = max(self.threshold(self.size(fit)), margin * 1e-3)
        return self.objective.value(deviance + margin, groups) < self.value(fit)

    def chosen(self, fit: Fit) -> Groups:
        """Its groups, less those that are in every model."""
        return fit.groups[len(self.forced) :]

    def size(self, fit: Fit) -> int:
        return self.count(fit.groups)

    def count(self, terms: Groups) -> int:
        """The groups that they are of, less the forced ones."""
        return self.objective.dimensions.terms.count(terms) - len(self.forced)

    def keeps_within(self, sizes: range, before: Groups, after: Groups) -> bool:
        """Whether an exchange leaves the number of groups as it was, or among `sizes`."""
        return (size := self.count(after)) in sizes or size == self.count(before)

    def ranked(self, fit: Fit) -> tuple[Groups, Groups]:
        """The members that may leave, by rising ‖β_j‖² less penalty; and those that may enter, by
        falling ‖d_j‖² less penalty."""
        (members, sacrifices), objective = self.loss.sacrifices(fit), self.objective
        kinds, inactive = objective.dimensions.kinds[members], ~np.isin(members, fit.groups)
        gains = sacrifices - objective.thresholds(fit.deviance, fit.groups)[kinds]
        refunds = objective.thresholds(fit.deviance, ())[kinds] - sacrifices
        # Negating the numbers sends the later of two equal groups out first.
        worst = by_score(-members[~inactive], refunds[~inactive])
        return tuple(-group for group in worst), by_score(members[inactive], gains[inactive])

    def grow(self, fit: Fit, count: int) -> Fit:
        """Add the `count` best groups, or as many of them as there is room for."""
        dimensions, entering = self.objective.dimensions, self.ranked(fit)[1][:count]
        used = np.cumsum(dimensions.ranks[list(fit.groups + entering)])[len(fit.groups) :]
        entering = entering[: int((used <= dimensions.room).sum())]
        return self.loss.fit(fit.groups + entering, fit) if entering else fit
