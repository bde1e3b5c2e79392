"""The loss of a family on the samples of a design."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from copy import copy
from typing import Self

import numpy as np

from ..backend import Array
from ..columns.scan import Query, Scan
from ..columns.stacked import StackedScan
from ..data.terms import Terms
from ..families.fits.fit import Fit, Groups
from ..families.fits.fitter import Fitter
from ..families.fits.quadratic import outside, promised_deviance
from ..families.fits.within import beside, scales_of
from ..null.model import NullModel
from ..null.surrogate import residuals, surrogate
from ..null.variances import Variances
from ..search.criteria import Criterion
from ..search.loss import PathRow, Quadratic, Task, Within
from .heads import describe
from .likelihood_tests import entry_margins, removal_margins
from .proxies import proxies_of
from .quadratics import quadratic_at
from .rank_tests import RankTests

#: A surrogate is made again once the model has changed by this share of its terms, or has explained
#: this share of it; but only so many times in all, and twice for one model.
_STEADY, _MOST_SURROGATES = 0.1, 30
_FEW_TERMS = 8  # an exchange of so few is ruled out sooner by a formula than by a fit


class _Unreached:
    """Stands for a fit that would miss its goal."""

    deviance = np.inf


class SampleLoss:
    """For least squares with errors that are not normal, it is the loss of a *surrogate* for y:
    the fitted values of a model, plus the null model's working residuals.

    Parameters
    ----------
    guarded : whether terms must pass the null model's tests, as well as the criterion.
    test_weights : (n,), optional, summing to 1 over held-out rows.

    Attributes
    ----------
    observed, trait, fitter : fit y; y or its ranks, which `scan` first scored; and the surrogate.
    spread : `NullModel.spread`, as the surrogate was made with it.
    variances : the terms' own, where tests allow for them.
    """

    variances: Variances | None = None

    def __init__(
        self,
        scan: Scan,
        fitter: Fitter,
        terms: Terms,
        null: NullModel,
        guarded: bool,
        test_weights: np.ndarray | None = None,
    ) -> None:
        self.scan, self.working, self.terms = scan, fitter.working, terms
        self.observed = self.trait = self.fitter = fitter
        self.null, self.guarded, self.spread = null, guarded, None
        self.held_out = None if test_weights is None else self.working.backend.upload(test_weights)
        self._made_at: tuple[frozenset[int], float] | None = None
        self._surrogates = Counter[frozenset[int]]()
        self._scored: dict[Hashable, Array] = {}  # the last model's residuals

    @property
    def members(self) -> Collection[int]:
        return self.working.members

    @property
    def blocks(self) -> Sequence[Groups]:
        return [block.groups for block in self.working.blocks]

    def admit(self, terms: Sequence[int], limit: float = np.inf) -> bool:
        version = self.working.version
        self.working.admit(terms, limit)
        return self.working.version != version

    def keep(self, terms: Sequence[int]) -> None:
        self.working.keep(terms)

    def fit(self, terms: Groups, near: Fit | None = None, goal: float = np.inf) -> Fit:
        if near is None:
            return self.fitter.fit(terms)
        near = self.fitter.renewed(near)
        if terms == near.groups:
            return near
        if near.exact and goal < np.inf:
            leaving, entering = set(near.groups) - set(terms), set(terms) - set(near.groups)
            few = leaving and len(leaving | entering) <= _FEW_TERMS
            if few and promised_deviance(near, tuple(leaving), tuple(entering)) > goal:
                return _Unreached  # type: ignore[return-value]
        return near.of(terms, goal)

    def quadratic(self, fit: Fit, among: Groups = ()) -> Quadratic:
        return quadratic_at(fit, among)

    def sacrifices(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        members, norms = self.working.groups, self.working.norms
        backward, forward = norms(fit.coef) * fit.curvature, norms(fit.gradient) / fit.curvature
        return members, np.where(np.isin(members, fit.groups), backward, forward)

    def best(
        self, fits: Sequence[Fit], thresholds: np.ndarray, count: int
    ) -> Task[tuple[np.ndarray, np.ndarray]]:
        """In one pass; or in none, if the first read has already scored the fit."""
        fit, curvatures = fits[0], np.array([[own.curvature] for own in fits])
        table = self.by_kind(thresholds * curvatures)
        # A likelihood's residuals are the linear model's only when an intercept is all it has.
        plain = fit.family.quadratic or (self.working.frame.intercept and self.working.n_base == 1)
        if len(fits) > 1:
            eta = self.working.rows.combine(np.stack([own.for_family(own.coef) for own in fits]))
            terms, scores = self.scan.best(fit.family.derivatives(eta)[0], table, count)
        elif plain and fit.family is self.trait.family and not fit.groups:
            terms, scores = self.scan.best(None, table, count)
        else:
            if (model := (fit.family, frozenset(fit.groups))) not in self._scored:
                self._scored = {model: fit.family.derivatives(fit.predictor()[None, :])[0]}
            query = Query(self.scan, self._scored[model], table, count)
            if self.guarded and self.variances and (screen := self.variances.awaited()):
                (terms, scores), self.variances.answer = yield [query, screen]
            else:
                ((terms, scores),) = yield [query]
        return terms, scores / curvatures

    def by_kind(self, thresholds: np.ndarray) -> np.ndarray:
        """Rows of thresholds, with inf for the scan's kinds that are beyond them."""
        more = self.scan.kinds.max() + 1 - thresholds.shape[1]
        return np.pad(thresholds, ((0, 0), (0, max(more, 0))), constant_values=np.inf)

    def proxies(self, fit: Fit, active: Groups, criterion: Criterion) -> Sequence[int]:
        entries, refunds = (criterion.thresholds(fit.deviance, own) for own in (fit.groups, ()))
        tables = self.by_kind(np.stack([entries, refunds]) * fit.curvature)
        return proxies_of(fit, self.scan, active, *tables)

    def within(self, fit: Fit, leaving: Groups, group: int) -> Within:
        (whole,), columns = beside(fit, self.scan, leaving, [group]), self.terms.members(group)
        weights = self.terms.weights[columns] * scales_of(self.working, self.scan, columns)
        burden = weights @ whole.loadings
        without = promised_deviance(fit, leaving, ())
        return Within(without, whole.gradient, whole.schur, whole.loadings, burden)

    def test(self, fit: Fit, terms: Sequence[int], criterion: Criterion) -> np.ndarray:
        null, active = self.null if self.guarded else None, terms[0] in fit.groups
        if not active:  # a surrogate has judged those of least squares
            margins = entry_margins(None if fit.family.quadratic else null, fit, terms, criterion)
            return np.minimum(
                margins, self._among_the_called(fit, terms, criterion) if null else np.inf
            )
        if not fit.family.quadratic:
            return removal_margins(null, fit, terms, criterion, self.shares(terms) if null else 1.0)
        if null is None:
            return np.full(len(terms), np.inf)
        tests = RankTests(null, self.trait.family, self.spread, criterion)
        return tests.margins(fit, terms, self.variances)

    def _among_the_called(self, fit: Fit, terms: Sequence[int], criterion: Criterion) -> np.ndarray:
        """Margins of inactive terms. Missing calls can make thousands pay, which would otherwise
        all enter before they were tested."""
        found, listed = np.full(len(terms), np.inf), np.array(terms)
        if self.variances and len(gaps := np.flatnonzero(self.variances.with_gaps(listed))):
            needed = criterion.thresholds(fit.deviance, fit.groups)[criterion.dimensions.kinds]
            for at, share in zip(gaps.tolist(), self.shares(listed[gaps]), strict=True):
                if share < 1:
                    score, schur, _ = outside(fit, (), [terms[at]])
                    gain = score @ np.linalg.lstsq(schur, score)[0]
                    found[at] = share * gain - needed[terms[at]]
        return found

    def shares(self, terms: Sequence[int] | np.ndarray) -> np.ndarray:
        """How much of each one's statistic stands on its own variance."""
        return self.variances.shares(terms) if self.variances else np.ones(len(terms))

    def path(self, fit: Fit, heads: Sequence[Groups], criterion: Criterion) -> list[PathRow]:
        """The criterion is of the surrogate, and the deviance is of y."""
        null = self.null if self.guarded and not fit.family.quadratic else None
        of_y = fit if self.fitter is self.observed else self.observed.renewed(fit)
        return describe(fit, of_y, heads, criterion, null, self.held_out)

    def at(self, fit: Fit) -> Self:
        model = frozenset(fit.groups)
        if self._made_at is not None:
            before, deviance = self._made_at
            moved = len(model ^ before) > _STEADY * len(model)
            spent = self._surrogates[model] > 1 or self._surrogates.total() >= _MOST_SURROGATES
            if spent or model == before or not (moved or fit.deviance < (1 - _STEADY) * deviance):
                return self
        return self.surrogate_at(fit) if self.guarded else self

    def surrogate_at(self, fit: Fit) -> Self:
        """`at`, however little has changed. It is of the trait itself if residuals look normal."""
        trait, fits = self.trait.family, self.trait.trait_fits(fit)
        found = [surrogate(own, self.null) for own in fits]
        values = [
            new.values if new else own.family.device_probe
            for new, own in zip(found, fits, strict=True)
        ]
        family = trait.with_traits(values) if any(found) else trait
        loss = self if family is self.fitter.family else copy(self)
        loss.fitter = self.trait if family is trait else self.trait.of(family)
        loss.spread = found[0].spread if found and found[0] else None
        loss._made_at = frozenset(fit.groups), loss.fitter.renewed(fit).deviance
        loss._surrogates[frozenset(fit.groups)] += 1
        return loss

    def starting_at(self, fit: Fit) -> Self:
        """For a new search from `fit`: on a surrogate at once, if the trait would mislead it."""
        loss = self.under(self.null)
        fits = self.trait.trait_fits(fit) if self.guarded else ()
        return loss.at(fit) if any(self.null.misleads(residuals(own)) for own in fits) else loss

    def under(self, null: NullModel) -> Self:
        """The loss of the trait itself, under that null model."""
        loss = copy(self)
        loss.null, loss.fitter, loss.spread = null, self.trait, None
        loss._made_at, loss._surrogates = None, Counter()
        return loss

    def tamed(self) -> Self:
        """This loss, or a new one for `NullModel.start`. The scan then ranks groups for that."""
        if (family := self.null.start(self.observed.family)) is self.trait.family:
            return self
        loss, scans = copy(self), self.scan.for_probes(np.atleast_2d(family.probe))
        loss.scan = StackedScan(scans) if family.stacked else scans[0]
        loss.trait = loss.fitter = self.fitter.of(family)
        return loss
