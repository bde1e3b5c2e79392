"""Selection that keeps its error rate when errors are not normal, or variants are rare.

For least squares, a search runs on a surrogate for y: the null model's fitted values for the
current model, plus its working residuals. That judges entries. It cannot judge
removals, since a false group keeps its outlier through the fitted values, so each active group is
then tested on the working residuals without it. The two steps alternate until they agree.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from ..backend import Array, spans
from ..columns.passes import Task
from ..families.fits.fit import Fit, Groups
from ..families.fits.quadratic import drop_costs, effects, lost_directions
from ..families.newton import stopped_short
from ..null.surrogate import residuals, surrogate
from .criteria import Calibrated
from .pruning import penalties, pruned
from .state import Search

_MAX_ROUNDS = 12
#: A large model that has explained less than this share of its surrogate would make it again.
_STEADY = 0.1
#: There is no doubt of an effect this many times its penalty, apart from what it earns on samples
#: that it moves by a standard deviation. Among many samples, the second factor will do.
CLEAR, _CLEAR_IF_DIVIDED = 2.0, 1.15


class RobustSelection:
    def __init__(self, search: Search) -> None:
        self._plain, self._criterion = search, cast(Calibrated, search.judge)
        self._working, self._backend = search.working, search.working.backend
        self._splicer, self._null = search.splicer, search.null
        self._spread: Array | None = None

    def select(
        self, run: Callable[[Search, Fit, Callable[[Fit], Search]], Task[Fit]], start: Fit | None
    ) -> Task[tuple[Search, Fit]]:
        """The last search, and the chosen model as a fit of its response.

        `run` takes a search, a fit to start from and the `renew` of `Loop.run`.
        """
        fit = self._plain.fitter.renewed(start) if start else self._plain.fit(self._splicer.forced)
        fits = self._plain.fitter.trait_fits(fit)
        odd = any(self._null.misleads(residuals(own)) for own in fits)
        search, seen = self.search_at(fit) if odd else self._plain, set()
        if odd:
            seen.add(frozenset(fit.groups))

        tested = set(self._splicer.forced)
        before = fit.deviance  # at the model that the surrogate was made for

        def renew(draft: Fit) -> Search:
            nonlocal search, before
            search = self.search_at(draft)
            before = search.fitter.renewed(draft).deviance
            return search

        for _ in range(_MAX_ROUNDS):
            before = (fit := search.fitter.renewed(fit)).deviance
            found = yield from run(search, fit, renew)
            fit = found if set(found.groups) == tested else self._pruned(search, found)
            tested = set(fit.groups)
            settled = self._working.divided and found.deviance > (1 - _STEADY) * before
            if settled and search is not self._plain:
                break
            if (chosen := frozenset(fit.groups)) in seen:
                break
            seen.add(chosen)
            following = self.search_at(fit)
            if following is search and fit is found:
                break
            search = following
        else:
            stopped_short("The robust selection")
        return search, search.fitter.renewed(fit)

    def _residuals_without(self, fit: Fit, leaving: Sequence[Groups]) -> tuple[Array, np.ndarray]:
        """Of y itself, for a fit of any surrogate; and the coefficients, in y's units."""
        plain, removed = self._plain.family, effects(fit, leaving)
        changes = self._working.rows.combine(removed, rough=self._working.divided)
        fitted, factor = fit.predictor() - changes, 1.0
        if fit.family is not plain:
            factor = fit.family.unit / plain.unit
            on_base = self._backend.upload(fit.family.base_coef) @ plain.frame.device_base
            fitted = factor * fitted + on_base / plain.unit
        return plain.device_probe - fitted, factor * (fit.coef - removed)

    def search_at(self, fit: Fit) -> Search:
        """The search that judges entries to `fit`: on y itself while residuals look normal."""
        plain, fits = self._plain, self._plain.fitter.trait_fits(fit)
        found = [surrogate(own, self._null) for own in fits]
        self._spread = found[0].spread if found and found[0] else None
        if not any(found):
            return plain
        values = [
            new.values if new else own.family.device_probe
            for new, own in zip(found, fits, strict=True)
        ]
        family = plain.family.with_traits(values)
        return plain if family is plain.family else plain.on(family)

    def _pruned(self, search: Search, fit: Fit) -> Fit:
        """Without the groups that fail on the residuals of the model that lacks them."""
        if not (self._splicer.chosen(fit) and fit.family.quadratic):
            return fit
        if search is self._plain and not self._null.correction and self._stands_as_it_is(fit):
            return fit
        return pruned(fit, self._in_doubt, self._score_margins)

    def _in_doubt(self, fit: Fit) -> Sequence[int]:
        """The active groups that are near their penalty, but for samples that they move far."""
        if not ((active := self._splicer.chosen(fit)) and self._null.by_sample):
            return active
        working, xp, weights = self._working, fit.xp, self._working.frame.device_weights
        factor = _CLEAR_IF_DIVIDED if working.divided and not self._null.correction else CLEAR
        costs, needed = drop_costs(fit, active), factor * penalties(self._criterion, fit, active)
        clear = np.flatnonzero(self._statistics(costs / fit.deviance) > needed)

        def on_far_samples(span: slice) -> np.ndarray:
            coef = np.zeros((len(clear[span]), working.size))
            for row, at in zip(coef, clear[span], strict=True):
                own = working.slots([active[at]])
                row[own] = fit.coef[own]
            squares = working.rows.combine(coef, rough=True) ** 2 * weights
            far = xp.where(fit.family.n * squares < fit.deviance, 0.0, squares)
            return self._backend.download(xp.sum(far, axis=1))

        batches = list(spans(len(clear), self._backend.block_bytes // (16 * weights.shape[0])))
        far = self._backend.map(on_far_samples, batches, len(clear) * weights.shape[0])
        costs[clear] = np.maximum(costs[clear] - np.concatenate([costs[:0], *far]), 0)
        return np.array(active)[self._statistics(costs / fit.deviance) <= needed].tolist()

    def _stands_as_it_is(self, fit: Fit) -> bool:
        """Whether residuals look normal even without the weakest group, which may hide outliers."""
        active = self._splicer.chosen(fit)
        margins = self._statistics(drop_costs(fit, active) / fit.deviance)
        weakest = active[np.argmin(margins - penalties(self._criterion, fit, active))]
        left = self._residuals_without(fit, [(), (weakest,)])[0]
        return fit.deviance <= fit.family.floor or all(
            self._null.accepts(left[row, :]) for row in (0, 1)
        )

    def _statistics(self, gains: np.ndarray) -> np.ndarray:
        """The fall in −2 log likelihood for each of `gains`, given as shares of the deviance after
        them."""
        return self._criterion.scale * self._plain.family.n * np.log1p(gains)

    def _score_margins(self, fit: Fit, active: Sequence[int]) -> np.ndarray:
        """By how much each active group beats its penalty, on the working residuals without it."""
        working, backend, weights = self._working, self._backend, self._working.frame.device_weights
        size, gains = backend.block_bytes // (8 * weights.shape[0]), {}
        for number, own in working.by_block(active).items():
            part = fit.parts[number]
            for batch in (own[span] for span in spans(len(own), size)):
                left, coefs = self._residuals_without(fit, [(group,) for group in batch])
                each = [left[row, :] for row in range(len(batch))]
                scores = fit.xp.stack(backend.map(self._tested, each, len(each) * weights.shape[0]))
                products = working.rows.correlate(scores * weights, part.slots, working.divided)
                gradients = products - (coefs * working.penalty)[:, part.slots]
                coordinates = part.root.times(gradients.T).T
                totals = backend.download(scores**2 @ weights) + coefs**2 @ working.penalty
                for row, (group, z) in enumerate(zip(batch, coordinates, strict=True)):
                    along = z @ lost_directions(fit, part, (group,))[0]
                    explained, gain = z @ z, along @ along
                    gain *= fit.share(len(part.slots))
                    gains[group] = gain, gain / max(totals[row] - explained, 1e-12 * totals[row])
        falls, shares = np.transpose([gains[group] for group in active])
        needed = penalties(self._criterion, fit, active)
        statistics = self._statistics(shares)
        if self._null.precision is not None:
            statistics = self._null.precision * self._plain.family.unit**2 * falls
        if self._null.correction:
            statistics *= self._null.corrections(working, active, statistics, needed)
        return statistics - needed

    def _tested(self, residual: Array) -> Array:
        if self._spread is None and self._null.accepts(residual):
            return residual
        return self._null.working(residual, self._spread)
