"""Ask the whole design for the best groups at a fit, and admit those worth their Gram matrix."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

import numpy as np

from ..columns.passes import Task
from ..columns.scan import Query
from ..data.terms import ALL, BURDEN
from ..families.fits.fit import Fit, Groups
from .splicing import by_score
from .state import Search

#: Beside those that may pay their penalty, up to this many groups are admitted at a time.
CANDIDATE_GROUPS = 100
_FEWEST_CANDIDATES = 8
_STALE_COLUMNS = 1500
_RANKED, _RANKED_SHARE = (
    1000,
    0.2,
)  # groups that a pass brings back, and the share of all from the first read
#: ‖d_j‖² errs low where a group overlaps the model, so this share of its penalty makes it *likely*.
_NEARLY = 0.78
#: A model stands once the likely groups are members, and this many of the best inactive ones.
_LEADERS = 6
#: Groups that do not pay alone may pay together, by explaining much of the trait. With so many
#: samples for each column of the budget, they explain too little for that.
_MASKING = 30
_LARGEST_BATCH = 2  # budgets, for one block; or the size of the model
#: Of the budget: the least for groups that are not likely, and in one block for those that wait.
_LEAST_SHARE, _WAITING_SHARE = 0.2, 0.7
#: Each stretch of so many columns sends only its best likely group, and none if a group within so
#: many stretches scores this many times as high.
_STRETCH, _SHOULDER, _PEAK = 160, 4, 3.0


class Candidates:
    """`budget` is a number of columns, and `depth` the best groups that an exchange consults."""

    def __init__(self, search: Search) -> None:
        self._search, self._working, self._splicer = search, search.working, search.splicer
        self._ranks = search.splicer.objective.dimensions.ranks
        # A Gram matrix of m columns costs n m², so m near √p costs about one pass over X.
        self.budget = float(np.clip(3 * np.sqrt(self._ranks.sum()), 250, 640))
        self.depth, self._scanned = max(search.splicer.max_exchange, 1), set[frozenset[int]]()

    @property
    def complete(self) -> bool:
        """Whether every group that could be selected is in the working set."""
        return np.count_nonzero(self._ranks[self._working.groups]) == np.count_nonzero(self._ranks)

    def thresholds(self, fits: Sequence[Fit]) -> np.ndarray:
        """The entry thresholds in units of ‖d_j‖², for every kind up to the design's largest."""
        table = np.full((len(fits), self._search.scan.kinds.max() + 1), np.inf)
        for row, fit in zip(table, fits, strict=True):
            thresholds = self._splicer.entry_thresholds(fit)
            row[: len(thresholds)] = thresholds * fit.curvature
        return table

    def ranking(self, fit: Fit, count: int) -> Task[tuple[Groups, dict[int, float]]]:
        """About `count` inactive groups, best first, and the likely ones' ‖d_j‖² over their
        thresholds.

        This takes a pass over the design, unless the first read has already scored this fit.
        """
        scan, thresholds, count = self._search.scan, self.thresholds([fit]), count + len(fit.groups)
        if not (terms := self._search.terms).plain:  # the active groups' other terms may lead
            count += len(terms.of_groups(np.array(terms.groups_of(fit.groups), int)))
        if self._is_first(fit):
            found = scan.best(None, thresholds, count)
        else:
            residual = fit.family.derivatives(fit.predictor()[None, :])[0]
            found = yield Query(scan, residual, thresholds, count)
        groups, scores = found[0][0], found[1][0]
        eligible = ~np.isin(groups, fit.groups) & (self._ranks[groups] > 0) & np.isfinite(scores)
        if not terms.plain:  # a further term of an active group is of no use unless it may pay
            new, alike = terms.beside(fit.groups, groups)
            eligible &= new | (alike & (scores > (_NEARLY - 1) * thresholds[0, scan.kinds[groups]]))
        groups, scores = groups[eligible], scores[eligible]
        entry = np.maximum(thresholds[0, scan.kinds[groups]], np.finfo(np.float32).tiny)
        likely = 1 + scores / entry > _NEARLY * fit.share(0)
        ratios = dict(
            zip(groups[likely].tolist(), (1 + scores / entry)[likely].tolist(), strict=True)
        )
        order = by_score(groups[likely], scores[likely])
        return by_score(groups, scores), {group: ratios[group] for group in order}

    def _is_first(self, fit: Fit) -> bool:
        probed = fit.family is self._search.probed and not fit.groups
        # A likelihood's residuals are the linear model's only when an intercept is all it has.
        plain = self._working.frame.intercept and self._working.n_base == 1
        return probed and (fit.family.quadratic or plain)

    def recruit(self, fit: Fit, room: int, thorough: bool = True) -> Task[bool]:
        """Admit what `fit` should be compared with, if it has `room` for so many more groups.

        False if the working set has that already. Unless `thorough`, only the groups that the
        paper's exchanges consult are needed.
        """
        working, key = self._working, frozenset(fit.groups)
        if key in self._scanned or self.complete or fit.deviance <= fit.family.floor:
            return False
        first = not self._scanned and len(working.groups) == len(fit.groups)
        self._scanned.add(key)
        # What comes back from a pass grows with the model, and not with the design.
        count = _RANKED + 2 * len(working.groups) if room else CANDIDATE_GROUPS // 4
        count += int(_RANKED_SHARE * len(self._ranks)) * self._is_first(fit)
        ranking, ratios = yield from self.ranking(fit, count)
        if waiting := self._waiting_wholes(fit, ratios):
            self._scanned.remove(key)
            ranking = tuple(group for group in ranking if group not in waiting)
            ratios = {group: ratio for group, ratio in ratios.items() if group not in waiting}
        leaders = ranking[: max(self.depth + 1, len(self._within(ranking[:_LEADERS], 1)))]
        likely = tuple(g for g in islice(ratios, 3 * room + len(fit.groups)) if g not in working)
        if not waiting and all(
            group in working
            for group in (leaders + likely if thorough else ranking[: self.depth + 1])
        ):
            return False
        version, batch = working.version, self._spaced(likely, ratios)
        first &= bool(batch) or fit.family.n < _MASKING * self.budget
        share = max(first - self._ranks[list(batch)].sum() / self.budget, _LEAST_SHARE)
        chosen = set(batch)
        others = self.affordable(
            tuple(g for g in ranking[: len(chosen) + CANDIDATE_GROUPS] if g not in chosen), share
        )
        self.trim(fit, leaders + others)
        batch = self._within(batch, max(fit.family.n / 2 / self.budget, 1))
        limit = max(_LARGEST_BATCH * self.budget, len(fit.slots), self._ranks[list(leaders)].sum())
        working.admit(leaders + batch + others, limit)
        if working.version == version:
            self._scanned.add(key)
        return True

    def _waiting_wholes(self, fit: Fit, ratios: dict[int, float]) -> set[int]:
        """For a likelihood, the whole groups that wait until a simpler term that pays has been
        tried. Scores of rare variants overstate a whole's gain, and its Hessian is dear."""
        terms, best = self._search.terms, dict[int, int]()
        if fit.family.quadratic or BURDEN not in terms.offered:
            return set()
        for term in (t for t, ratio in ratios.items() if ratio > 1 and terms.forms[t] != ALL):
            best.setdefault(int(terms.labels[term]), term)
        return {g for g, term in best.items() if g in ratios and term not in self._working}

    def _within(self, ranking: Groups, budgets: float) -> Groups:
        """The head of a ranking whose columns fit in so many budgets; at least its first group."""
        within = np.cumsum(self._ranks[list(ranking)]) <= budgets * self.budget
        return ranking[: max(int(within.sum()), 1)]

    def _spaced(self, ranking: Groups, ratios: dict[int, float]) -> Groups:
        """The ranking, less those that wait: many neighbours can pass on one signal."""
        best, spaced, waiting = dict[int, float](), list[int](), list[int]()
        for group in ranking:
            stretch = int(self._working.loci.positions[group]) // _STRETCH
            near = max(best.get(stretch + step, 0) for step in range(-_SHOULDER, _SHOULDER + 1))
            (waiting if stretch in best or near > _PEAK * ratios[group] else spaced).append(group)
            best.setdefault(stretch, ratios[group])
        dear = self._working.loci.divides(self._working.size + int(self._ranks[spaced].sum()))
        return (*spaced, *self._within(tuple(waiting), _LEAST_SHARE if dear else _WAITING_SHARE))

    def affordable(self, ranking: Groups, share: float) -> Groups:
        """The head of a ranking that fits in `share` of the budget."""
        head = ranking[: int(share * CANDIDATE_GROUPS)]
        within = np.cumsum(self._ranks[list(head)]) <= share * self.budget
        return head[: max(int(within.sum()), round(share * _FEWEST_CANDIDATES))]

    def trim(self, fit: Fit, wanted: Groups = ()) -> None:
        """Once stale candidates fill a single block, keep `fit`'s groups, the best and those
        `wanted`."""
        working = self._working
        if not working.divided and working.size > _STALE_COLUMNS + 2 * len(fit.slots):
            best = self.affordable(self._splicer.best(fit), 2.0)
            held = tuple(group for group in wanted if group in working)
            working.keep(list(dict.fromkeys(fit.groups + best + held)))
            self._search.examined.clear()
