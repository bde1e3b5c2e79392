"""Ask the whole design for the best groups at a fit, and admit those worth their Gram matrix."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

import numpy as np

from ..data.terms import ALL, BURDEN
from .criteria import Criterion
from .loss import Fit, Groups, Task
from .splicing import by_score
from .state import Search

#: Beside those that may pay their penalty, up to this many groups are admitted at a time.
CANDIDATE_GROUPS = 100
_FEWEST_CANDIDATES = 8
_STALE_COLUMNS = 1500
#: The groups that a pass brings back, and the share of all that the first read does.
_RANKED, _RANKED_SHARE = 1000, 0.2
#: ‖d_j‖² errs low where a group overlaps the model. A group is *likely* to pay if it has this share
#: of what it needs beyond the gain of noise, which for a wide group is most of its penalty.
_NEARLY = 0.75
#: A model stands once the likely groups are members, and this many of the best inactive ones.
_LEADERS = 6
#: Groups that do not pay alone may pay together, by explaining much of the trait. With so many
#: samples for each column of the budget, they explain too little for that.
_MASKING = 30
_LARGEST_BATCH = 2  # budgets, for each block; or the size of the model
#: Of the budget: the least for groups that are not likely, and the most for those that wait.
_LEAST_SHARE, _WAITING_SHARE = 0.2, 0.7
_WIDE = 100  # columns
_MUCH = 0.1  # of a model's terms
#: Proxies are sought for new terms, unless those are under this share of a model's beyond so many.
_FEW, _SMALL_MODEL = 0.25, 20
#: Each stretch of so many columns sends only its best likely group, and none if a group within so
#: many stretches scores this many times as high.
_STRETCH, _SHOULDER, _PEAK = 160, 4, 3.0


def nearly(criterion: Criterion, fit: Fit, needed: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """The ‖d_j‖² from which terms of those `ranks` are likely to have the gains `needed`."""
    dimensions = criterion.dimensions
    noise = ranks * criterion.family.break_even(fit.deviance, np.ones(1) / criterion.scale)
    left = max(1 - dimensions.ranks[list(fit.groups)].sum() / max(dimensions.dof, 1), 0.05)
    return left * (_NEARLY * needed + (1 - _NEARLY) * np.minimum(noise, needed))


class Candidates:
    """`budget` is a number of columns, and `depth` the best groups that an exchange consults.

    `examined` has the terms whose proxies have been sought, and `last_scanned` the last pass's fit.
    """

    def __init__(self, search: Search, examined: set[int] | None = None) -> None:
        self._loss, self._splicer, self._terms = search.loss, search.splicer, search.terms
        self._objective, self.examined = search.splicer.objective, examined or set[int]()
        self._ranks, self._kinds = (
            self._objective.dimensions.ranks,
            self._objective.dimensions.kinds,
        )
        # A Gram matrix of m columns costs n m², so m near √p costs about one pass over X.
        self.budget = float(np.clip(3 * np.sqrt(self._ranks.sum()), 250, 640))
        self.depth, self._scanned = max(search.splicer.max_exchange, 1), set[frozenset[int]]()
        self._last = frozenset[int]()
        self.last_scanned: Fit | None = None

    @property
    def complete(self) -> bool:
        """Whether every group that could be selected is a member."""
        members = np.count_nonzero(self._ranks[list(self._loss.members)])
        return members == self._objective.dimensions.n_terms

    def is_behind(self, fit: Fit) -> bool:
        """Whether the model has changed by much since the last pass."""
        return len(self._last.symmetric_difference(fit.groups)) > _MUCH * len(fit.groups)

    def is_due(self, fit: Fit) -> bool:
        """Whether a pass should come before the steps that polish a model."""
        return self.is_behind(fit) or not self.examined

    def thresholds(self, fits: Sequence[Fit]) -> np.ndarray:
        """For each fit, the entry thresholds by kind."""
        return np.stack([self._objective.thresholds(fit.deviance, fit.groups) for fit in fits])

    def ranking(self, fit: Fit, count: int) -> Task[tuple[Groups, dict[int, float]]]:
        """About `count` inactive groups, best first, and the likely ones' ‖d_j‖² over their
        thresholds. This takes a pass over the design."""
        terms, thresholds, count = self._terms, self.thresholds([fit]), count + len(fit.groups)
        if not terms.plain:  # the active groups' other terms may lead
            count += len(terms.of_groups(np.array(terms.groups_of(fit.groups), int)))
        (groups,), (scores,) = yield from self._loss.best([fit], thresholds, count)
        eligible = ~np.isin(groups, fit.groups) & (self._ranks[groups] > 0) & np.isfinite(scores)
        groups, scores = groups[eligible], scores[eligible]
        entry = np.maximum(thresholds[0, self._kinds[groups]], np.finfo(np.float32).tiny)
        likely = scores + entry > nearly(self._objective, fit, entry, self._ranks[groups])
        new, alike = terms.beside(fit.groups, groups)
        useful = new | (alike & likely)  # a further term of an active group, only if it may pay
        likely &= useful
        ratios = dict(
            zip(groups[likely].tolist(), (1 + scores / entry)[likely].tolist(), strict=True)
        )
        order = by_score(groups[likely], scores[likely])
        return by_score(groups[useful], scores[useful]), {group: ratios[group] for group in order}

    def recruit(self, fit: Fit, room: int) -> Task[bool]:
        """Admit what `fit` should be compared with, if it has `room` for so many more groups.

        False if those are members already.
        """
        loss, key = self._loss, frozenset(fit.groups)
        self._last = key
        if key in self._scanned or self.complete or self._splicer.is_perfect(fit):
            return False
        first = not self._scanned and len(loss.members) == len(fit.groups)
        # What comes back from a pass grows with the model, and not with the design.
        count = _RANKED + 2 * len(loss.members) if room else CANDIDATE_GROUPS // 4
        count += int(_RANKED_SHARE * len(self._ranks)) * (not loss.members)
        ranking, ratios = yield from self.ranking(fit, count)
        self.last_scanned = fit
        waiting = self._waiting_wholes(ratios)
        ranking = tuple(group for group in ranking if group not in waiting)
        ratios = {group: ratio for group, ratio in ratios.items() if group not in waiting}
        leaders = ranking[: max(self.depth + 1, len(self._within(ranking[:_LEADERS], 1)))]
        likely = tuple(
            g for g in islice(ratios, 3 * room + len(fit.groups)) if g not in loss.members
        )
        if not (waiting or likely) and all(group in loss.members for group in leaders):
            self._scanned.add(key)
            return False
        batch, n = self._spaced(likely, ratios), self._objective.dimensions.n
        # The first pass fills the budget, unless nothing is likely and nothing could be masked.
        filled = 1.0 if first and (batch or n < _MASKING * self.budget) else 0.0
        share = max(filled - self._ranks[list(batch)].sum() / self.budget, _LEAST_SHARE)
        chosen = set(batch)
        others = tuple(g for g in ranking[: len(chosen) + CANDIDATE_GROUPS] if g not in chosen)
        others, batch = (
            self.affordable(others, share),
            self._within(batch, max(n / 2 / self.budget, 1)),
        )
        self.trim(fit, leaders + others)
        columns = (self._ranks[list(own)].sum() for own in (fit.groups, leaders))
        admitted = loss.admit(leaders + batch + others, max(_LARGEST_BATCH * self.budget, *columns))
        if not (waiting and admitted):
            self._scanned.add(key)
        return True

    def recruit_proxies(self, fit: Fit) -> bool:
        """Admit the terms that could take an active one's place. False if there are none.

        A pass with the residual does not find these. While a proxy holds a signal, the true group
        next to it gains almost nothing.
        """
        fresh = tuple(term for term in self._splicer.chosen(fit) if term not in self.examined)
        if len(fresh) <= _FEW * max(len(fit.groups) - _SMALL_MODEL, 0):
            return False
        self.examined.update(fresh)
        if self._splicer.is_perfect(fit) or self.complete:
            return False
        return self._loss.admit(self._loss.proxies(fit, fresh, self._objective))

    def _waiting_wholes(self, ratios: dict[int, float]) -> set[int]:
        """For genotypes, the whole groups that wait until a simpler term that pays has been tried.

        That term may be all that a whole has. So it is for those whose Hessian is costly: wide
        ones, and a likelihood's, where scores of rare variants overstate their gain too.
        """
        terms, best = self._terms, dict[int, int]()
        if BURDEN not in terms.offered:
            return set()
        for term in (t for t, ratio in ratios.items() if ratio > 1 and terms.forms[t] != ALL):
            best.setdefault(int(terms.labels[term]), term)
        narrow = _WIDE if self._objective.family.logarithmic else 0
        untried = (g for g, term in best.items() if term not in self._loss.members)
        return {group for group in untried if group in ratios and self._ranks[group] > narrow}

    def _within(self, ranking: Groups, budgets: float) -> Groups:
        """The head of a ranking whose columns fit in so many budgets; at least its first group."""
        within = np.cumsum(self._ranks[list(ranking)]) <= budgets * self.budget
        return ranking[: max(int(within.sum()), 1)]

    def _spaced(self, ranking: Groups, ratios: dict[int, float]) -> Groups:
        """The ranking, less those that wait: many neighbours can pass on one signal."""
        best, spaced, waiting = dict[int, float](), list[int](), list[int]()
        for group in ranking:
            stretch = int(self._terms.positions[group]) // _STRETCH
            near = max(best.get(stretch + step, 0) for step in range(-_SHOULDER, _SHOULDER + 1))
            (waiting if stretch in best or near > _PEAK * ratios[group] else spaced).append(group)
            best.setdefault(stretch, ratios[group])
        return (*spaced, *self._within(tuple(waiting), _WAITING_SHARE))

    def affordable(self, ranking: Groups, share: float) -> Groups:
        """The head of a ranking that fits in `share` of the budget."""
        head = ranking[: int(share * CANDIDATE_GROUPS)]
        within = np.cumsum(self._ranks[list(head)]) <= share * self.budget
        return head[: max(int(within.sum()), round(share * _FEWEST_CANDIDATES))]

    def trim(self, fit: Fit, wanted: Groups = ()) -> None:
        """Once stale candidates fill a block, keep `fit`'s groups, the best and those `wanted`."""
        widest = max(self._ranks[list(block)].sum() for block in self._loss.blocks)
        if widest > _STALE_COLUMNS + 2 * self._ranks[list(fit.groups)].sum():
            best = self.affordable(self._splicer.ranked(fit)[1], 2.0)
            held = tuple(group for group in wanted if group in self._loss.members)
            self._loss.keep(list(dict.fromkeys(fit.groups + best + held)))
            self.examined.clear()
