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

from ..backend import spans
from ..columns.passes import Task
from ..families.family import Family
from ..families.fits.fit import Fit
from ..families.fits.quadratic import coef_without, drop_costs, lost_directions
from ..families.newton import stopped_short
from ..null.score_tests import tests_of_removal
from ..null.surrogate import residuals, surrogate
from .criteria import Calibrated
from .sizes import Search

_MAX_ROUNDS = 12
#: There is no doubt of a linear effect this many times its penalty, if it moves no sample far.
CLEAR = 2.0


class RobustSelection:
    def __init__(self, search: Search) -> None:
        self._plain, self._criterion = search, cast(Calibrated, search.judge)
        self._working, self._backend = search.working, search.working.backend
        self._splicer, self._null = search.splicer, search.null
        self._spread: np.ndarray | None = None

    def select(
        self, run: Callable[[Search, Fit], Task[Fit]], start: Fit | None
    ) -> Task[tuple[Search, Fit]]:
        """The last search, and the chosen model as a fit of its response.

        `run` takes a search and a fit to start from, and gives the fit that the search chooses.
        """
        fit = self._plain.fitter.renewed(start) if start else self._plain.fit(self._splicer.forced)
        fits = self._plain.fitter.trait_fits(fit)
        odd = any(self._null.misleads(residuals(own)) for own in fits)
        search, seen = self.search_at(fit) if odd else self._plain, set()
        if odd:
            seen.add(frozenset(fit.groups))
        for _ in range(_MAX_ROUNDS):
            found = yield from run(search, search.fitter.renewed(fit))
            unchanged = set(found.groups) == set(fit.groups)
            fit = found if unchanged else self._pruned(search, found)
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

    def _residuals(self, coef: np.ndarray) -> np.ndarray:
        return self._plain.family.probe - self._backend.download(self._working.rows.combine(coef))

    def search_at(self, fit: Fit) -> Search:
        """The search that judges entries to `fit`: on y itself while residuals look normal."""
        plain, fits = self._plain, self._plain.fitter.trait_fits(fit)
        found = [surrogate(own, self._null) for own in fits]
        self._spread = found[0].spread if found and found[0] else None
        if not any(found):
            return plain
        values = [
            new.values if new else own.family.probe for new, own in zip(found, fits, strict=True)
        ]
        family = plain.family.with_traits(values)
        return plain if family is plain.family else plain.on(family)

    def _pruned(self, search: Search, fit: Fit) -> Fit:
        """Drop the active group that falls furthest short of its penalty, until none does."""
        doubted = list(fit.groups[len(self._splicer.forced) :])
        if doubted and fit.family.quadratic:
            if search is self._plain and not self._null.correction and self._stands_as_it_is(fit):
                return fit
            if self._null.by_sample:
                doubted = self._in_doubt(fit, doubted)
        margins_of = self._score_margins if fit.family.quadratic else self._likelihood_margins
        while doubted and (margins := margins_of(fit, doubted)).min() < 0:
            leaving = doubted[int(margins.argmin())]
            fit = fit.exchanged((leaving,), ())
            doubted = [g for g, m in zip(doubted, margins, strict=True) if m < 0 and g != leaving]
        return fit

    def _in_doubt(self, fit: Fit, active: list[int]) -> list[int]:
        """The active groups that are near their penalty, or move some sample by a standard
        deviation."""
        working, xp, doubted = self._working, fit.xp, []
        earned = self._statistics(drop_costs(fit, active) / fit.deviance)
        for group, clear in zip(active, earned > CLEAR * self._penalties(fit, active), strict=True):
            if clear:
                slots, coef = working.slots([group]), np.zeros(working.size)
                coef[slots] = fit.coef[slots]
                squares = working.rows.combine(coef) ** 2 * working.frame.device_weights
                if fit.family.n * self._backend.download(xp.max(squares)) < fit.deviance:
                    continue
            doubted.append(group)
        return doubted

    def _stands_as_it_is(self, fit: Fit) -> bool:
        """Whether residuals look normal even without the weakest group, which may hide outliers."""
        without = coef_without(fit, [(), (self._splicer.cheapest(fit),)])
        return fit.deviance <= fit.family.floor or all(
            map(self._null.accepts, self._residuals(without))
        )

    def _penalties(self, fit: Fit, active: Sequence[int]) -> np.ndarray:
        """What the criterion would refund for each active group."""
        value = self._criterion.value
        whole = value(fit.deviance, fit.groups)
        return np.array([whole - value(fit.deviance, fit.groups_after((g,), ())) for g in active])

    def _statistics(self, gains: np.ndarray) -> np.ndarray:
        """The fall in −2 log likelihood for each of `gains`, given as shares of the deviance after
        them."""
        return self._criterion.scale * self._plain.family.n * np.log1p(gains)

    def _score_margins(self, fit: Fit, active: Sequence[int]) -> np.ndarray:
        """By how much each active group beats its penalty, on the working residuals without it."""
        working, backend, weights = self._working, self._backend, self._working.frame.weights
        gains = []
        for span in spans(len(active), backend.block_bytes // len(weights)):
            coefs = self._for_y(fit.family, coef_without(fit, [(g,) for g in active[span]]))
            scores = np.stack([self._tested(residual) for residual in self._residuals(coefs)])
            gradients = working.rows.correlate(backend.upload(scores * weights), fit.slots)
            gradients = gradients - backend.upload((coefs * working.penalty)[:, fit.slots])
            coordinates = backend.product(gradients, fit.whitener.T)
            totals = scores**2 @ weights + coefs**2 @ working.penalty
            for row, group in enumerate(active[span]):
                z = coordinates[row, :]
                own = z @ lost_directions(fit, (group,))
                explained, gain = backend.download(fit.xp.stack([z @ z, own @ own]))
                left = max(totals[row] - explained, 1e-12 * totals[row])
                gains.append((gain, gain / left))
        (falls, shares), penalties = np.transpose(gains), self._penalties(fit, active)
        statistics = self._statistics(shares)
        if self._null.precision is not None:
            statistics = self._null.precision * self._plain.family.unit**2 * falls
        if self._null.correction:
            statistics *= list(map(self._null.correction, active, statistics / penalties))
        return statistics - penalties

    def _for_y(self, family: Family, coefs: np.ndarray) -> np.ndarray:
        """Coefficients for `response`, in the units and origin that the solver gives y."""
        if family is self._plain.family:
            return coefs
        coefs = coefs * family.unit
        coefs[:, : self._working.n_base] += family.base_coef
        return coefs / self._plain.family.unit

    def _tested(self, residual: np.ndarray) -> np.ndarray:
        if self._spread is None and self._null.accepts(residual):
            return residual
        return self._null.working(residual, self._spread)

    def _likelihood_margins(self, fit: Fit, active: Sequence[int]) -> np.ndarray:
        """The same, by the lesser of the likelihood ratio and Rao's score."""
        penalties, criterion = self._penalties(fit, active), self._criterion
        margins = fit.family.n * drop_costs(fit, active) - fit.family.clear_wald * penalties
        places, whole = (
            np.flatnonzero(margins < 0).tolist(),
            criterion.neg2_log_likelihood(fit.deviance),
        )
        doubted = [active[place] for place in places]
        tests = tests_of_removal(self._null, fit, doubted, criterion.score_penalty)
        for place, (deviance, score_margin) in zip(places, tests, strict=True):
            ratio = criterion.neg2_log_likelihood(deviance) - whole
            margins[place] = min(ratio - penalties[place], score_margin)
        return margins
