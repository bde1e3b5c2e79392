"""Replace an active group by the group that would be best in its place.

The paper's exchanges do not find these. While an LD proxy holds a signal, the true group next to it
gains almost nothing, and the proxy is far from the cheapest active group.
"""

from __future__ import annotations

import numpy as np

from ..backend import Array
from ..columns.leads import lead_columns
from ..families.fits.fit import Fit, Groups
from ..families.fits.quadratic import coef_without, freed_gradients
from .sizes import Search
from .splicing import by_score

#: Rough gains err low where groups overlap the model. An LD proxy is tried if its rough gain, over
#: the square of the share by which the active group's own errs, would win. That square is held
#: within these.
_LEAST_SHARE, _MOST_SHARE = 0.6, 0.97
_NEARLY = 0.85  # of its penalty, which a group must earn alone to set off the search for LD proxies
_TRIED = 2  # LD proxies for each active group
_POOL, _RANKED = 1000, 20  # candidates: to set that search off, and in it for each active group
_LINKED, _RELATED = 0.3, 0.1  # r² of lead columns: to look for LD proxies at all, and to be one
#: A pass leaves out one active group for each residual if that takes fewer multiplications than
#: this. Otherwise active groups are left out in so many bundles.
_CHEAP_PASS, _BUNDLES = 1 << 30, 8


class Proxies:
    def __init__(self, search: Search) -> None:
        self._search, self._working, self._splicer = search, search.working, search.splicer
        self._ranks = search.splicer.objective.dimensions.ranks
        # Where a pass is dear, what was examined for one surrogate response holds for the next.
        dear = self._working.design_entries > _CHEAP_PASS
        self._examined = search.examined if dear else set[int]()

    def _active(self, fit: Fit) -> Groups:
        return () if fit.deviance <= fit.family.floor else fit.groups[len(self._splicer.forced) :]

    def _standards(self, fit: Fit, active: Groups) -> tuple[np.ndarray, np.ndarray]:
        """What each active group holds, less its penalty; and the share to divide LD proxies' ‖d‖²
        by."""
        working, freed = self._working, freed_gradients(fit, active)
        costs, rough = working.sums(
            active, freed * np.stack([fit.coef[working.slots(active)], freed])
        )
        ratio = rough / np.maximum(costs * fit.curvature, np.finfo(float).tiny)
        share = np.clip(_MOST_SHARE * np.minimum(ratio, 1) ** 2, _LEAST_SHARE, None)
        return costs - self._splicer.refunds(fit, np.array(active)), share * fit.curvature

    def replace(self, fit: Fit) -> Fit:
        """Make those exchanges with the working set's inactive groups that help, likeliest
        first."""
        working, splicer, backend = self._working, self._splicer, fit.backend
        if not (active := self._active(fit)) or not (inactive := splicer.best(fit)):
            return fit
        slots = working.slots(inactive)
        change = (fit.coef - coef_without(fit, [(group,) for group in active]))[:, fit.slots]
        freed = backend.product(backend.upload(change), fit.hessian(fit.slots, slots))
        gains = working.sums(inactive, (fit.gradient[slots] + backend.download(freed)) ** 2)
        held, share = self._standards(fit, active)
        thresholds = splicer.entry_thresholds(fit)[self._ranks[list(inactive)]]
        excess = gains / share[:, None] - thresholds - held[:, None]
        best = np.argsort(-excess.astype(np.float32), axis=1, kind="stable")[:, :_TRIED]
        pairs = [(excess[j, c], active[j], inactive[c]) for j, row in enumerate(best) for c in row]
        for _, leaving, proxy in sorted((pair for pair in pairs if pair[0] > 0), reverse=True):
            if leaving in fit.groups and proxy not in fit.groups:
                fit = splicer.attempt(fit, (leaving,), (proxy,))
        return fit

    def recruit(self, fit: Fit) -> bool:
        """Admit the active groups' close LD proxies from the whole design, in one pass. False if
        none."""
        working, scan, active = self._working, self._search.scan, self._active(fit)
        fresh = tuple(sorted(set(active) - self._examined))
        affordable = _CHEAP_PASS // working.design_entries
        self._examined.clear()
        self._examined.update(active)
        if not fresh or not (doubted := self._linked_outside(fit, fresh)):
            return False
        active, count = (
            active if len(active) <= affordable else doubted,
            max(affordable, _BUNDLES),
        )
        # Dealt out in turn, neighbours fall in different bundles.
        bundles = [active[first::count] for first in range(min(count, len(active)))]
        residuals = fit.family.derivatives(fit.predictor(coef_without(fit, bundles)))[0]
        table = np.tile(self._search.checker.thresholds([fit]), (len(bundles), 1))
        groups, scores = scan.best(residuals, table, _RANKED * len(bundles[0]) + len(fit.groups))
        standards = dict(zip(active, zip(*self._standards(fit, active), strict=True), strict=True))
        proxies, thresholds = [], self._splicer.entry_thresholds(fit)
        for row, bundle in enumerate(bundles):
            ranking = tuple(g for g in by_score(groups[row], scores[row]) if g not in fit.groups)
            score = dict(zip(groups[row].tolist(), scores[row], strict=True))
            for leaving, near in self._by_active(bundle, ranking, residuals[row : row + 1, :]):
                held, share = standards[leaving]
                for group in near[:_TRIED]:
                    threshold = thresholds[scan.ranks[group]]
                    if (score[group] + threshold * fit.curvature) / share - threshold > held:
                        proxies.append(group)
        version = working.version
        working.admit(proxies)
        return working.version != version

    def _linked_outside(self, fit: Fit, active: Groups) -> Groups:
        """The active groups that are linked to a group outside the working set which scores
        well."""
        working, thresholds = self._working, _NEARLY * self._search.checker.thresholds([fit])
        if fit.family.quadratic:
            thresholds /= fit.deviance  # the first read scored all of y's variance
        wanted = len(working.groups) + _POOL + len(active)
        groups, scores = self._search.scan.best(None, thresholds, wanted)
        if not (outside := tuple(g for g in groups[0, scores[0] > 0].tolist() if g not in working)):
            return ()
        linked = self._lead_correlations(active, outside, None).max(axis=1) ** 2 > _LINKED
        return tuple(np.array(active)[linked].tolist())

    def _lead_correlations(
        self, active: Groups, others: Groups, residual: Array | None
    ) -> np.ndarray:
        correlation = lead_columns(self._working, self._search.scan, active + others, residual)[1]
        return correlation[: len(active), len(active) :]

    def _by_active(
        self, bundle: Groups, ranking: Groups, residual: Array
    ) -> list[tuple[int, Groups]]:
        """Share out a ranking among a bundle's active groups."""
        if len(bundle) == 1 or not ranking:
            return [(bundle[0], ranking)]
        across = self._lead_correlations(bundle, ranking, residual)
        nearest = np.where(across.max(axis=0) ** 2 > _RELATED, across.argmax(axis=0), -1)
        return [
            (leaving, tuple(np.array(ranking)[nearest == j].tolist()))
            for j, leaving in enumerate(bundle)
        ]
