"""Summary statistics as the search sees them."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from copy import copy
from typing import Self

import numpy as np
from scipy import special

from ...linkage.bases import Bases
from ...linkage.statistics import Study
from ...search.criteria import Criterion
from ...search.loss import Groups, PathRow, Quadratic, Task, Within
from .background import Background
from .guard import Guard
from .least_squares import Fit, LeastSquares
from .members import Members

_TRIED, _NEARLY = 2, 0.8  # proxies for each active term, and the share of its χ² that they need
_FEW_CHANGES, _MOST_RENEWALS = 0.02, 25  # so small a share of the terms leaves the background be


class KnownVariance:
    """The `Likelihood` of z-scores."""

    floor, unit, explained, logarithmic = 1e-7, 1.0, False, False

    def neg2_log_likelihood(self, deviance: float) -> float:
        return deviance

    def break_even(self, deviance: float, penalties: np.ndarray) -> np.ndarray:
        return penalties

    def noise_quantile(self, ranks: np.ndarray, dof: np.ndarray, level: np.ndarray) -> np.ndarray:
        return special.chdtri(ranks, level)


class SummaryLoss:
    """The search sees z-scores that are divided by the spread that the panel's errors give them, or
    it would chase those errors. That spread is smooth, so linked variants keep their ratios.

    Attributes
    ----------
    observed : fits the z-scores without that division, for tests and for the weights.
    background, guard : as of an earlier fit. `at` brings them up to date.
    """

    def __init__(self, study: Study, bases: Bases) -> None:
        self.study, self.bases, self._members = study, bases, Members(study, bases)
        self._kinds, self._first = bases.terms.kinds(bases.ranks), Background.first(study)
        self.guard = Guard(study, bases, study.z / self._first.widths, False)
        self._renewals = 0
        self._aim_at(self._first)

    def _aim_at(self, background: Background) -> None:
        self.background, self._judged_at = background, frozenset[int]()
        targets, total = background.targets(self.study), self.study.n / background.variance
        self.observed = LeastSquares(self._members, targets, total)
        self._noise = self._of_wholes()
        self._fitter = LeastSquares(
            self._members, targets / background.widths / self._noise**0.5, total
        )

    def _of_wholes(self) -> float:
        """Where nothing else can be selected, their noise is part of the spread too."""
        terms = self.bases.terms
        return self.guard.noise if terms.plain and np.median(terms.sizes) > 1 else 1.0

    def at(self, fit: Fit) -> Self:
        changes = len(self._judged_at.symmetric_difference(fit.groups))
        settled = self._renewals >= _MOST_RENEWALS or changes <= _FEW_CHANGES * len(fit.groups)
        if settled or not len(fit.effects[0]):
            return self
        fit, before = self.observed.fit(fit.groups), self.background
        background = before.at(self.study, fit, self._first.widths)
        residuals = (
            background._replace(variance=before.variance).targets(self.study) - fit.explained
        )
        self.guard = Guard(self.study, self.bases, residuals / background.widths, background.exact)
        if background.is_near(before) and np.isclose(self._of_wholes(), self._noise, rtol=0.1):
            self._judged_at = frozenset(fit.groups)
            return self
        loss = copy(self)
        loss._renewals += 1
        loss._aim_at(background)
        return loss

    def explained(self, deviance: float) -> float:
        """The share of the trait's variance, for an `observed` fit."""
        return (self.observed.null_deviance - deviance) * self.background.variance / self.study.n

    @property
    def members(self) -> Collection[int]:
        return self._members.terms

    @property
    def blocks(self) -> Sequence[Groups]:
        return [tuple(block.members) for block in self._members.blocks]

    def admit(self, terms: Sequence[int], limit: float = np.inf) -> bool:
        return self._members.admit(terms, limit)

    def keep(self, terms: Sequence[int]) -> None:
        self._members.keep(terms)

    def fit(self, terms: Groups, near: Fit | None = None, goal: float = np.inf) -> Fit:
        return self._fitter.fit(terms, near)

    def quadratic(self, fit: Fit, among: Groups = ()) -> Quadratic:
        (members, coef, gradient), blocks = self._fitter.slopes(fit), self._members.blocks
        members = members[self.bases.ranks[members] > 0]
        return Quadratic(
            members,
            np.cumsum([0, *self.bases.ranks[members]]),
            self._members.block_of[members].searchsorted(range(len(blocks) + 1)),
            [np.ascontiguousarray(block.gram) for block in blocks],
            0 * coef,
            np.array([[coef], [gradient], [0 * coef]]),
        )

    def sacrifices(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        members, coef, gradient = self._fitter.slopes(fit)
        return members, self.bases.sums(members, (coef + gradient) ** 2)

    def best(
        self, fits: Sequence[Fit], thresholds: np.ndarray, count: int
    ) -> Task[tuple[np.ndarray, np.ndarray]]:
        yield from ()  # no other search can share this pass
        more = max(self._kinds.max() + 1 - thresholds.shape[1], 0)
        table = np.pad(thresholds, ((0, 0), (0, more)), constant_values=np.inf)
        gains = [self.bases.gains(fit.fitter.targets - fit.explained) for fit in fits]
        scores = gains - table[:, self._kinds]
        top = np.argpartition(-scores, min(count, len(self._kinds)) - 1, axis=1)[:, :count]
        return top, np.take_along_axis(scores, top, axis=1)

    def proxies(self, fit: Fit, active: Groups, criterion: Criterion) -> Sequence[int]:
        found = list[int]()
        for _, rivals in self._fitter.rivals(fit, active):
            shares = rivals.shares * (criterion.dimensions.ranks[rivals.terms] > 0)
            best = np.argsort(-shares.astype(np.float32), kind="stable")[:_TRIED]
            found += rivals.terms[best[shares[best] > _NEARLY]].tolist()
        return found

    def within(self, fit: Fit, leaving: Groups, group: int) -> Within:
        bases, found = self.bases, self._fitter.beside(fit, leaving, [group])
        columns, singles = bases.terms.members(group), bases.loadings(group)
        spreads = self.study.linkage.panel.spreads[bases.variants[columns]]
        burden = bases.terms.weights[columns] * spreads @ singles
        return Within(fit.deviance + found.cost, found.gradient, found.schur, singles, burden)

    def test(self, fit: Fit, terms: Sequence[int], criterion: Criterion) -> np.ndarray:
        kinds, which = np.unique(criterion.dimensions.kinds[list(terms)], return_inverse=True)
        guarded = self.guard.statistics(self.observed.fit(fit.groups), terms)[1]
        return guarded - criterion.marginals(fit.groups, kinds)[which]

    def path(self, fit: Fit, heads: Sequence[Groups], criterion: Criterion) -> list[PathRow]:
        """The criterion is of this loss, and the deviance is of the `observed` one."""
        ends, fitters = list(map(len, heads)), (self._fitter, self.observed)
        judged, deviances = (own.deviances(heads[-1])[ends].tolist() for own in fitters)
        values = map(criterion.value, judged, heads)
        return [PathRow(*row, np.nan) for row in zip(heads, deviances, values, strict=True)]
