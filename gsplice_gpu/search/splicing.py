"""GSplicing: improve a set of groups by exchanging its worst active groups for the best inactive
groups."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from ..families.fits.fit import Fit, Groups
from ..families.fits.quadratic import add_gains, drop_costs, promised_deviance, rough_drop_costs
from .criteria import Criterion

#: threshold="auto": an exchange must lower the loss by this share of itself.
RELATIVE_THRESHOLD = 1e-7
#: Exact gains are worked out for the few groups that rank best by rough ones.
_ADD_GROUPS, _DROP_GROUPS, _SHORTLIST_COLUMNS = 16, 6, 96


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
    refunds: np.ndarray | None = None
    extended: dict[Groups, Fit] = field(default_factory=dict)


@dataclass(frozen=True)
class Splicer:
    """The exchange rules.

    Attributes
    ----------
    objective : what an exchange must lower; its penalties also offset gains and sacrifices.
    forced : groups that never leave and do not count toward the size.
    max_exchange : C_max.
    threshold : the least fall in deviance, given the size; None is relative to the deviance.
    exact : whether to go beyond the paper with exact add and drop gains.
    screen : whether an exchange is fitted only if the quadratic model promises that it helps.
    """

    objective: Criterion
    forced: Groups
    max_exchange: int
    threshold: Callable[[int], float] | None
    exact: bool
    screen: bool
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

    def splice(self, fit: Fit, visit: Callable[[Fit], None]) -> Fit:
        """Take the first exchange that helps and start over, until none does."""
        while True:
            visit(fit)
            for leaving, entering in self._proposals(fit):
                if (better := self.attempt(fit, leaving, entering)) is not fit:
                    fit = better
                    break
            else:
                return fit

    def attempt(self, fit: Fit, leaving: Groups, entering: Groups) -> Fit:
        """The fit after an exchange if that helps, and otherwise `fit` itself."""
        estimate = partial(promised_deviance, fit) if self.screen else fit.deviance_after
        groups = fit.groups_after(leaving, entering)
        if not self.improves(fit, estimate(leaving, entering), groups):
            return fit
        trial = fit.exchanged(leaving, entering)
        return trial if self.improves(fit, trial.deviance, groups) else fit

    def _proposals(self, fit: Fit) -> Iterator[tuple[Groups, Groups]]:
        if not self.max_exchange or fit.deviance <= fit.family.floor:
            return
        worst, best = self.worst(fit), self.best(fit)
        for count in range(min(self.max_exchange, len(worst), len(best)), 0, -1):
            yield worst[:count], best[:count]
        if self.exact and worst and best:
            # ‖β_j‖ and ‖d_j‖ mislead when groups are correlated, so also try: add the group that
            # truly gains most, then drop the one that truly costs least.
            larger = self.extended(fit, (self.most_gainful(fit),))
            leaving = self.cheapest(larger)
            if leaving != larger.groups[-1]:
                yield (leaving,), larger.groups[-1:]

    def improves(self, fit: Fit, deviance: float, groups: Groups) -> bool:
        margin = RELATIVE_THRESHOLD * fit.deviance
        if self.threshold is not None:
            margin = max(self.threshold(self.size(fit)), margin * 1e-3)
        return self.objective.value(deviance + margin, groups) < self.value(fit)

    def size(self, fit: Fit) -> int:
        return len(fit.groups) - len(self.forced)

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
        return self._rising(fit, fit.working.norms(fit.coef) * fit.curvature)

    def grow(self, fit: Fit, count: int) -> Fit:
        """Add the `count` best groups, or as many of them as there is room for."""
        dimensions, entering = self.objective.dimensions, self.best(fit)[:count]
        used = np.cumsum(dimensions.ranks[list(fit.groups + entering)])[len(fit.groups) :]
        entering = entering[: int((used <= dimensions.room).sum())]
        return self.extended(fit, entering) if entering else fit

    def extended(self, fit: Fit, entering: Groups) -> Fit:
        # The last exchange tried at one size is usually the first step to the next.
        if entering not in (extended := self._known(fit).extended):
            extended[entering] = fit.exchanged((), entering)
        return extended[entering]

    def forget(self, fit: Fit) -> None:
        """Let go of the larger fits that were made from `fit`."""
        self._known(fit).extended.clear()

    def most_gainful(self, fit: Fit) -> int:
        """The group whose entry, with a refit, helps the objective most."""
        candidates = self._shortlist(self.best(fit), _ADD_GROUPS)
        if len(candidates) == 1:
            return int(candidates[0])
        gains = add_gains(fit, candidates.tolist()) - self._thresholds(fit, candidates)
        return by_score(candidates, gains)[0]

    def cheapest(self, fit: Fit) -> int:
        """The group whose removal, with a refit, harms the objective least."""
        active = self._shortlist(self._rising(fit, rough_drop_costs(fit)), _DROP_GROUPS)
        if len(active) == 1:
            return int(active[0])
        costs = drop_costs(fit, active.tolist()) - self.refunds(fit, active)
        return -by_score(-active, -costs)[0]

    def _rising(self, fit: Fit, costs: np.ndarray) -> Groups:
        active = np.array(fit.groups[len(self.forced) :], int)
        costs = costs[[fit.working.position[group] for group in active.tolist()]]
        # Negating the numbers sends the later of two equal groups out first.
        return tuple(-g for g in by_score(-active, self.refunds(fit, active) - costs))

    def entry_thresholds(self, fit: Fit) -> np.ndarray:
        if (known := self._known(fit)).thresholds is None:
            known.thresholds = self.objective.thresholds(fit.deviance, fit.groups)
        return known.thresholds

    def _thresholds(self, fit: Fit, groups: np.ndarray) -> np.ndarray:
        return self.entry_thresholds(fit)[self.objective.dimensions.ranks[groups]]

    def refunds(self, fit: Fit, active: np.ndarray) -> np.ndarray:
        """Roughly what each active group is penalised, as a deviance."""
        if (known := self._known(fit)).refunds is None:
            known.refunds = self.objective.thresholds(fit.deviance, ())
        return known.refunds[self.objective.dimensions.ranks[active]]

    def _shortlist(self, ranked: Groups, count: int) -> np.ndarray:
        groups = np.array(ranked[:count])
        fits = np.cumsum(self.objective.dimensions.ranks[groups]) <= _SHORTLIST_COLUMNS
        return groups[: max(int(fits.sum()), 2)]
