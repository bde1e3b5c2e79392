"""GSplicing: improve a set of groups by exchanging its worst active groups for the best inactive
groups."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from ..families.fits.fit import Fit, Groups
from ..families.fits.quadratic import promised_deviance
from .criteria import Criterion

#: threshold="auto": an exchange must lower the loss by this share of itself.
RELATIVE_THRESHOLD = 1e-7
#: From a fit, the groups that leave and those that enter: as `Splicer.attempt`.
Attempt = Callable[[Fit, Groups, Groups], Fit]


def by_score(groups: np.ndarray, scores: np.ndarray) -> Groups:
    """The groups with a finite score, highest first.

    Scores equal to seven digits go to the earlier group, so that rounding does not choose between
    groups that span the same space.
    """
    order = np.lexsort((groups, -scores.astype(np.float32)))
    return tuple(groups[order[np.isfinite(scores[order])]].tolist())


@dataclass
class _Appraisal:
    """What a splicer has worked out about one fit so far. See the methods of the same names."""

    value: float | None = None
    best: Groups | None = None
    thresholds: np.ndarray | None = None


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

    objective: Criterion
    forced: Groups
    max_exchange: int
    threshold: Callable[[int], float] | None
    _appraisals: WeakKeyDictionary[Fit, _Appraisal] = field(
        default_factory=WeakKeyDictionary, init=False
    )

    def _known(self, fit: Fit) -> _Appraisal:
        if (known := self._appraisals.get(fit)) is None:
            known = self._appraisals[fit] = _Appraisal()
        return known

    def value(self, fit: Fit) -> float:
        """The objective at `fit`."""
        if (known := self._known(fit)).value is None:
            known.value = self.objective.value(fit.deviance, fit.groups)
        return known.value

    def splice(
        self, fit: Fit, visit: Callable[[Fit], None] | None = None, attempt: Attempt | None = None
    ) -> Fit:
        """Take the first exchange that helps and start over, until none does."""
        while True:
            if visit:
                visit(fit)
            for leaving, entering in self.proposals(fit):
                if (better := (attempt or self.attempt)(fit, leaving, entering)) is not fit:
                    fit = better
                    break
            else:
                return fit

    def attempt(self, fit: Fit, leaving: Groups, entering: Groups) -> Fit:
        """The fit after an exchange if that helps, and otherwise `fit` itself."""
        groups = fit.groups_after(leaving, entering)
        if fit.exact and not self.improves(fit, promised_deviance(fit, leaving, entering), groups):
            return fit
        return self.tried(fit, groups)

    def tried(self, fit: Fit, groups: Groups) -> Fit:
        """The fit of `groups` if that is better, and otherwise `fit` itself."""
        objective = self.objective
        dearer = (objective.value(fit.deviance, groups) - self.value(fit)) / objective.scale
        if not np.isfinite(dearer):
            return fit
        trial = fit.of(
            groups, fit.deviance - fit.family.break_even(fit.deviance, np.array([dearer]))[0]
        )
        return trial if self.improves(fit, trial.deviance, groups) else fit

    def proposals(self, fit: Fit) -> Iterator[tuple[Groups, Groups]]:
        """The paper's exchanges, largest first: the groups that leave, and those that enter."""
        if not self.max_exchange or fit.deviance <= fit.family.floor:
            return
        worst, best = self.worst(fit), self.best(fit)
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

    def best(self, fit: Fit) -> Groups:
        """The working set's unselected groups that may enter, by falling ‖d_j‖² less penalty."""
        if (known := self._known(fit)).best is None:
            known.best = by_score(fit.working.groups, self.scores(fit))
        return known.best

    def scores(self, fit: Fit) -> np.ndarray:
        """‖d_j‖² less penalty for each group of the working set; −inf if it cannot enter."""
        working = fit.working
        scores = working.norms(fit.gradient) / fit.curvature - self._thresholds(fit, working.groups)
        scores[[working.position[group] for group in fit.groups]] = -np.inf
        return scores

    def worst(self, fit: Fit) -> Groups:
        """The groups that may leave, by rising ‖β_j‖² less penalty."""
        working, active = fit.working, np.array(self.chosen(fit), int)
        costs = working.norms(fit.coef)[[working.position[group] for group in active.tolist()]]
        refunds = self.objective.thresholds(fit.deviance, ())[
            self.objective.dimensions.kinds[active]
        ]
        # Negating the numbers sends the later of two equal groups out first.
        return tuple(-g for g in by_score(-active, refunds - costs * fit.curvature))

    def grow(self, fit: Fit, count: int) -> Fit:
        """Add the `count` best groups, or as many of them as there is room for."""
        dimensions, entering = self.objective.dimensions, self.best(fit)[:count]
        used = np.cumsum(dimensions.ranks[list(fit.groups + entering)])[len(fit.groups) :]
        entering = entering[: int((used <= dimensions.room).sum())]
        return fit.exchanged((), entering) if entering else fit

    def entry_thresholds(self, fit: Fit) -> np.ndarray:
        if (known := self._known(fit)).thresholds is None:
            known.thresholds = self.objective.thresholds(fit.deviance, fit.groups)
        return known.thresholds

    def _thresholds(self, fit: Fit, groups: np.ndarray) -> np.ndarray:
        return self.entry_thresholds(fit)[self.objective.dimensions.kinds[groups]]
