"""Selection that keeps its error rate when errors are not normal, or variants are rare.

For least squares, a search runs on a stand-in for y: the fitted values of a rank regression on the
current model, plus the normal scores of its residuals. That judges entries. It cannot judge
removals, since a false group keeps its outlier through the fitted values, so each member is then
tested on the scores of the residuals without it. The two steps alternate until they agree.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from ...backend import spans
from ..columns.passes import Task
from ..models.fitter import Fitter
from ..models.hessian import Hessian
from ..models.joint import JointFit, JointResponse
from ..models.leave_one_out import score_beyond, without_each
from ..models.losses import Gaussian
from ..models.newton import NewtonFit
from ..models.normal_scores import NormalScores
from ..models.response import Response
from ..models.subset_fit import Fit
from .criteria import Calibrated
from .rank_regression import Scores, substitute, would_mislead
from .search import Search

_MAX_ROUNDS = 12
#: There is no doubt of a linear effect this many times its charge, if it moves no sample far.
CLEAR = 2.0


class Guard(NamedTuple):
    """How the residuals and the members of a least-squares fit are judged.

    Attributes
    ----------
    audit : takes a member and its statistic over its charge; gives the share of it that stands.
    by_sample : whether a residual is a sample's own, so that a small shift in it is harmless.
    precision : where the errors' variance is known, a member's statistic for each unit of deviance.
    """

    scores: Scores
    audit: Callable[[int, float], float] | None = None
    by_sample: bool = True
    precision: float | None = None


class RobustSelection:
    def __init__(self, search: Search, guard: Guard | None) -> None:
        self._plain, self._criterion = search, cast(Calibrated, search.judge)
        self._working, self._backend = search.working, search.working.backend
        self._splicer, self._n = search.splicer, search.judge.dimensions.n
        self._quadratic = search.response.loss.quadratic
        if self._quadratic:
            self._scores, self._audit, self._by_sample, self._precision = guard or Guard(
                NormalScores(self._working.frame)
            )
            self._y = self._backend.download(search.response.y)
        self._spread: np.ndarray | None = None
        self._sharp: Hessian | None = None

    def select(
        self, run: Callable[[Search, Fit], Task[Fit]], start: Fit | None
    ) -> Task[tuple[Search, Fit]]:
        """The last search, and the chosen model as a fit of its response.

        `run` takes a search and a fit to start from, and gives the fit that the search chooses.
        """
        fit = self._plain.fitter.renewed(start) if start else self._plain.fit(self._splicer.forced)
        odd = self._quadratic and would_mislead(self._scores, self._residuals(fit.coef))
        if isinstance(joint := fit.response, JointResponse):
            odd = any(would_mislead(joint.scores, column.probe) for column in joint.independent)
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
        return search, search.fitter.renewed(fit)

    def _residuals(self, coef: np.ndarray) -> np.ndarray:
        return self._y - self._backend.download(self._working.rows.combine(coef))

    def search_at(self, fit: Fit) -> Search:
        """The search that judges entries to `fit`: on y itself while residuals look normal."""
        plain = self._plain
        if not isinstance(plain.response.loss, Gaussian):
            return plain
        fit = plain.fitter.renewed(fit)
        if isinstance(fit, JointFit):
            return self._joint_search(fit)
        found = substitute(fit, self._y, self._scores)
        self._spread = found.spread if found else None
        if found is None:
            return plain
        return plain.on(Response(found.values, fit.response.loss, self._working.frame))

    def _joint_search(self, fit: JointFit) -> Search:
        """Each of several responses gets its own stand-in, where it needs one."""
        response, single = cast(JointResponse, fit.response), fit.single
        columns, changed = [], False
        for column in response.independent:
            own = Fitter(single.working, column).least_squares(fit.groups, single.whitener)
            found = substitute(own, column.probe, response.scores)
            columns.append(column.probe if found is None else found.values)
            changed |= found is not None
        if (
            changed
            and (new := JointResponse(np.column_stack(columns), response.frame)).outputs
            == response.outputs
        ):
            return self._plain.on(new)
        return self._plain

    def _pruned(self, search: Search, fit: Fit) -> Fit:
        """Drop the member that falls furthest short of its charge, until none does."""
        doubted = list(fit.groups[len(self._splicer.forced) :])
        if doubted and self._quadratic:
            if search is self._plain and not self._audit and self._stands_as_it_is(fit):
                return fit
            if self._by_sample:
                doubted = self._in_doubt(fit, doubted)
        margins_of = self._score_margins if self._quadratic else self._likelihood_margins
        while doubted and (margins := margins_of(fit, doubted)).min() < 0:
            leaving = doubted[int(margins.argmin())]
            fit = fit.exchanged((leaving,), ())
            doubted = [g for g, m in zip(doubted, margins, strict=True) if m < 0 and g != leaving]
        return fit

    def _in_doubt(self, fit: Fit, members: list[int]) -> list[int]:
        """The members that are near their charge, or move some sample by a standard deviation."""
        working, xp, doubted = self._working, fit.xp, []
        earned = self._statistics(fit.drop_costs(members) / fit.deviance)
        for group, clear in zip(members, earned > CLEAR * self._charges(fit, members), strict=True):
            if clear:
                slots, coef = working.slots([group]), np.zeros(working.size)
                coef[slots] = fit.coef[slots]
                squares = working.rows.combine(coef) ** 2 * working.frame.device_weights
                if self._n * self._backend.download(xp.max(squares)) < fit.deviance:
                    continue
            doubted.append(group)
        return doubted

    def _stands_as_it_is(self, fit: Fit) -> bool:
        """Whether residuals look normal even without the weakest group, which may hide outliers."""
        without = fit.coef_without([(), (self._splicer.cheapest(fit),)])
        return fit.deviance <= fit.response.floor or all(
            map(self._scores.look_normal, self._residuals(without))
        )

    def _charges(self, fit: Fit, members: Sequence[int]) -> np.ndarray:
        """What the criterion would refund for each member."""
        value = self._criterion.value
        whole = value(fit.deviance, fit.groups)
        return np.array([whole - value(fit.deviance, fit.groups_after((g,), ())) for g in members])

    def _statistics(self, gains: np.ndarray) -> np.ndarray:
        """The fall in misfit for each of `gains`, given as shares of the deviance after them."""
        return self._criterion.loss.scale * self._n * np.log1p(gains)

    def _score_margins(self, fit: Fit, members: Sequence[int]) -> np.ndarray:
        """By how much each member beats its charge, on the scores of the residuals without it."""
        working, backend, weights = self._working, self._backend, self._working.frame.weights
        gains = []
        for span in spans(len(members), backend.block_bytes // len(weights)):
            coefs = self._for_y(fit.response, fit.coef_without([(g,) for g in members[span]]))
            scores = np.stack([self._evidence(residual) for residual in self._residuals(coefs)])
            gradients = working.rows.correlate(backend.upload(scores * weights), fit.slots)
            gradients = gradients - backend.upload((coefs * working.penalty)[:, fit.slots])
            coordinates = backend.product(gradients, fit.whitener.T)
            totals = scores**2 @ weights + coefs**2 @ working.penalty
            for row, group in enumerate(members[span]):
                z = coordinates[row, :]
                own = z @ fit.lost_directions((group,))
                explained, gain = backend.download(fit.xp.stack([z @ z, own @ own]))
                left = max(totals[row] - explained, 1e-12 * totals[row])
                gains.append((gain, gain / left))
        (falls, shares), charges = np.transpose(gains), self._charges(fit, members)
        statistics = self._statistics(shares)
        if self._precision is not None:
            statistics = self._precision * self._plain.response.unit**2 * falls
        if self._audit:
            statistics *= list(map(self._audit, members, statistics / charges))
        return statistics - charges

    def _for_y(self, response: Response, coefs: np.ndarray) -> np.ndarray:
        """Coefficients for `response`, in the units and origin that the solver gives y."""
        if response is self._plain.response:
            return coefs
        coefs = coefs * response.unit
        coefs[:, : self._working.n_base] += response.base_coef
        return coefs / self._plain.response.unit

    def _evidence(self, residual: np.ndarray) -> np.ndarray:
        if self._spread is None and self._scores.look_normal(residual):
            return residual
        return self._scores.of(residual, self._spread)

    def _likelihood_margins(self, fit: Fit, members: Sequence[int]) -> np.ndarray:
        """The same, by the lesser of the likelihood ratio and Rao's score."""
        charges, loss, n = self._charges(fit, members), self._criterion.loss, self._n
        margins = n * fit.drop_costs(members) - loss.clear_wald * charges
        places = np.flatnonzero(margins < 0).tolist()
        tests = self._likelihood_tests(fit, [members[place] for place in places])
        for place, (deviance, score_margin) in zip(places, tests, strict=True):
            ratio = loss.misfit(deviance, n) - loss.misfit(fit.deviance, n)
            margins[place] = min(ratio - charges[place], score_margin)
        return margins

    def _likelihood_tests(self, fit: Fit, members: list[int]) -> Iterator[tuple[float, float]]:
        """The deviance without each member, and by how much its score beats its charge."""
        charge, n = self._criterion.score_charge, self._n
        if members and isinstance(fit, NewtonFit) and fit.large:
            if fit.curvatures is not self._sharp:  # that one serves for a few members less
                fit.sharpen()
                self._sharp = fit.curvatures
            for reduced in without_each(fit, members):
                enough = charge(reduced.group)
                yield reduced.deviance, score_beyond(fit, reduced, n, enough) - enough
            return
        for group in members:
            smaller = fit.exchanged((group,), ())
            smaller.sharpen()
            yield smaller.deviance, smaller.score_statistic(group, n) - charge(group)
