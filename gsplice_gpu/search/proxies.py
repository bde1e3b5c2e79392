"""Replace a member by the group that would be best in its place.

The paper's exchanges do not find these. While a stand-in holds a signal, the true group next to it
gains almost nothing, and the stand-in is far from the cheapest member.
"""

from __future__ import annotations

import numpy as np

from ..backend import Array
from ..columns.leads import lead_columns
from ..families.fits.fit import Fit, Groups
from ..families.fits.quadratic import coef_without, freed_gradients
from .sizes import Search
from .splicing import by_score

#: Rough gains err low where groups overlap the model. A rival is tried if its rough gain, over the
#: square of the share by which the member's own errs, would win. That square is held within these.
_LEAST_SHARE, _MOST_SHARE = 0.6, 0.97
_NEARLY = 0.85  # of its charge, which a group must earn alone to set off the search for rivals
_TRIED = 2  # rivals for each member
_POOL, _RANKED = 1000, 20  # candidates: to set that search off, and in it for each member
_LINKED, _RELATED = 0.3, 0.1  # r² of lead columns: to look for rivals at all, and to be one
#: A pass leaves out one member for each residual if that takes fewer multiplications than this.
#: Otherwise members are left out in so many bundles.
_CHEAP_PASS, _BUNDLES = 1 << 30, 8


class Rivals:
    def __init__(self, search: Search) -> None:
        self._search, self._working, self._splicer = search, search.working, search.splicer
        self._ranks = search.splicer.objective.dimensions.ranks
        # Where a pass is dear, what was examined for one stand-in response holds for the next.
        dear = self._working.design_entries > _CHEAP_PASS
        self._examined = search.examined if dear else set[int]()

    def _members(self, fit: Fit) -> Groups:
        return () if fit.deviance <= fit.family.floor else fit.groups[len(self._splicer.forced) :]

    def _standards(self, fit: Fit, members: Groups) -> tuple[np.ndarray, np.ndarray]:
        """What each member holds, less its charge; and the share to divide rivals' ‖d‖² by."""
        working, freed = self._working, freed_gradients(fit, members)
        costs, rough = working.sums(
            members, freed * np.stack([fit.coef[working.slots(members)], freed])
        )
        ratio = rough / np.maximum(costs * fit.curvature, np.finfo(float).tiny)
        share = np.clip(_MOST_SHARE * np.minimum(ratio, 1) ** 2, _LEAST_SHARE, None)
        return costs - self._splicer.refunds(fit, np.array(members)), share * fit.curvature

    def replace(self, fit: Fit) -> Fit:
        """Make those exchanges with the working set's outsiders that help, likeliest first."""
        working, splicer, backend = self._working, self._splicer, fit.backend
        if not (members := self._members(fit)) or not (outsiders := splicer.best(fit)):
            return fit
        slots = working.slots(outsiders)
        change = (fit.coef - coef_without(fit, [(group,) for group in members]))[:, fit.slots]
        freed = backend.product(backend.upload(change), fit.hessian(fit.slots, slots))
        gains = working.sums(outsiders, (fit.gradient[slots] + backend.download(freed)) ** 2)
        held, share = self._standards(fit, members)
        hurdles = splicer.hurdle_table(fit)[self._ranks[list(outsiders)]]
        excess = gains / share[:, None] - hurdles - held[:, None]
        best = np.argsort(-excess.astype(np.float32), axis=1, kind="stable")[:, :_TRIED]
        pairs = [
            (excess[j, c], members[j], outsiders[c]) for j, row in enumerate(best) for c in row
        ]
        for _, member, rival in sorted((pair for pair in pairs if pair[0] > 0), reverse=True):
            if member in fit.groups and rival not in fit.groups:
                fit = splicer.attempt(fit, (member,), (rival,))
        return fit

    def recruit(self, fit: Fit) -> bool:
        """Admit the members' close rivals from the whole design, in one pass. False if none."""
        working, scan, members = self._working, self._search.scan, self._members(fit)
        fresh = tuple(sorted(set(members) - self._examined))
        affordable = _CHEAP_PASS // working.design_entries
        self._examined.clear()
        self._examined.update(members)
        if not fresh or not (doubted := self._linked_outside(fit, fresh)):
            return False
        members, count = (
            members if len(members) <= affordable else doubted,
            max(affordable, _BUNDLES),
        )
        # Dealt out in turn, neighbours fall in different bundles.
        bundles = [members[first::count] for first in range(min(count, len(members)))]
        residuals = fit.family.derivatives(fit.predictor(coef_without(fit, bundles)))[0]
        table = np.tile(self._search.checker.hurdles([fit]), (len(bundles), 1))
        groups, scores = scan.best(residuals, table, _RANKED * len(bundles[0]) + len(fit.groups))
        standards = dict(
            zip(members, zip(*self._standards(fit, members), strict=True), strict=True)
        )
        rivals, hurdles = [], self._splicer.hurdle_table(fit)
        for row, bundle in enumerate(bundles):
            ranking = tuple(g for g in by_score(groups[row], scores[row]) if g not in fit.groups)
            score = dict(zip(groups[row].tolist(), scores[row], strict=True))
            for member, near in self._by_member(bundle, ranking, residuals[row : row + 1, :]):
                held, share = standards[member]
                for group in near[:_TRIED]:
                    hurdle = hurdles[scan.ranks[group]]
                    if (score[group] + hurdle * fit.curvature) / share - hurdle > held:
                        rivals.append(group)
        version = working.version
        working.admit(rivals)
        return working.version != version

    def _linked_outside(self, fit: Fit, members: Groups) -> Groups:
        """The members that are linked to a group outside the working set which scores well."""
        working, hurdles = self._working, _NEARLY * self._search.checker.hurdles([fit])
        if fit.family.quadratic:
            hurdles /= fit.deviance  # the first read scored all of y's variance
        wanted = len(working.groups) + _POOL + len(members)
        groups, scores = self._search.scan.best(None, hurdles, wanted)
        if not (outside := tuple(g for g in groups[0, scores[0] > 0].tolist() if g not in working)):
            return ()
        linked = self._lead_correlations(members, outside, None).max(axis=1) ** 2 > _LINKED
        return tuple(np.array(members)[linked].tolist())

    def _lead_correlations(
        self, members: Groups, others: Groups, residual: Array | None
    ) -> np.ndarray:
        correlation = lead_columns(self._working, self._search.scan, members + others, residual)[1]
        return correlation[: len(members), len(members) :]

    def _by_member(
        self, bundle: Groups, ranking: Groups, residual: Array
    ) -> list[tuple[int, Groups]]:
        """Share out a ranking among a bundle's members."""
        if len(bundle) == 1 or not ranking:
            return [(bundle[0], ranking)]
        across = self._lead_correlations(bundle, ranking, residual)
        nearest = np.where(across.max(axis=0) ** 2 > _RELATED, across.argmax(axis=0), -1)
        return [
            (member, tuple(np.array(ranking)[nearest == j].tolist()))
            for j, member in enumerate(bundle)
        ]
