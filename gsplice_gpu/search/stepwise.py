"""The default search: take in all groups that pay at once, then drop and exchange.

Only the model that it ends at is checked against the whole design, which takes one residual.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple, cast

import numpy as np

from ..columns.passes import Task
from ..families.fits.fit import Fit, Groups
from ..families.fits.least_squares import LeastSquaresFitter
from ..families.fits.quadratic import drop_costs, promised_deviance
from ..null.score_tests import score_statistic
from .criteria import Calibrated
from .forward import forward
from .nested import nested_deviances
from .proxies import Proxies
from .recruiting import Recruiter
from .sizes import PATIENCE, PathRow, Search, has_turned


class Rung(NamedTuple):
    """A group added to the model before, with the deviance and the criterion after it."""

    group: int
    deviance: float
    value: float


class Stepwise:
    """Every move lowers the criterion. The path is left in ``search.steps``.

    Parameters
    ----------
    limit : the largest size.
    """

    def __init__(self, search: Search, criterion: Calibrated, limit: int) -> None:
        self._search, self._criterion, self._limit = search, criterion, limit
        self._splicer, self._recruiter, self._proxies = (
            search.splicer,
            Recruiter(search),
            Proxies(search),
        )
        self._quadratic = search.family.quadratic
        self._visited: dict[frozenset[int], float] = {}
        self._last_climb: tuple[Fit | None, list[Rung]] = (None, [])

    def run(self, fit: Fit) -> Task[Fit]:
        """From `fit` to a fixed point of splicing on the whole design."""
        search, start, settled = self._search, set(fit.groups), False
        while True:
            if (yield from self._recruiter.recruit(fit)) or (
                settled and self._proxies.recruit(fit)
            ):
                fit = search.fitter.renewed(fit)
            elif settled and search.fitter is not search.observed and set(fit.groups) != start:
                return fit  # the surrogate will be made again, and this path would be wasted
            elif settled:
                fit, shorter = self._write_path(fit, self._rungs(fit))
                if shorter is None:
                    return fit
                fit = shorter
            fit, settled = self._settle(fit)

    def describe(self, fit: Fit, whole: bool) -> Fit:
        """Write the path around `fit` without moving; if `whole`, all the way to the limit."""
        rungs = list(self._ascent(fit, everyone=True)) if whole else self._rungs(fit)
        return self._write_path(fit, rungs)[0]

    def _settle(self, fit: Fit) -> tuple[Fit, bool]:
        """Move within the working set until nothing helps, and say whether it came to that.

        Where a pass costs less than the exchanges would, it stops for one after each climb.
        """
        while True:
            self._visited[frozenset(fit.groups)] = fit.deviance
            for move in (self._drop, self._climb, self._exchange, self._add, self._proxies.replace):
                moved = move(fit)
                if moved is not fit and self._stands(fit, moved, tested=move == self._climb):
                    fit = moved
                    break
            else:
                return fit, True
            if move == self._climb and len(fit.slots) ** 3 > fit.working.design_entries:
                return fit, False

    def _stands(self, fit: Fit, moved: Fit, *, tested: bool) -> bool:
        """Whether a move helps. `tested` says that its new groups have passed the score test."""
        criterion = self._criterion
        if not self._splicer.improves(fit, moved.deviance, moved.groups):
            return False
        return (
            tested
            or not criterion.family.lenient_ratio
            or all(
                score_statistic(self._search.null, moved.exchanged((group,), ()), group)
                > criterion.score_penalty(group)
                for group in set(moved.groups) - set(fit.groups)
            )
        )

    def _drop(self, fit: Fit) -> Fit:
        if not self._splicer.size(fit):
            return fit
        return self._splicer.attempt(fit, (self._splicer.cheapest(fit),), ())

    def _climb(self, fit: Fit) -> Fit:
        """Add groups until the criterion has turned, and keep them up to its minimum.

        Looking ahead matters: while much is unexplained, true groups may not pay one at a time.
        """
        rungs = self._rungs(fit)
        count = int(np.argmin([self._splicer.value(fit), *(rung.value for rung in rungs)]))
        if not count:
            return fit
        self._search.on_step(count)
        return fit.exchanged((), tuple(rung.group for rung in rungs[:count]))

    def _exchange(self, fit: Fit) -> Fit:
        return self._splicer.splice(fit, lambda _: None)

    def _add(self, fit: Fit) -> Fit:
        """Add the group with the best exact gain, which correlation can hide from ‖d_j‖."""
        splicer = self._splicer
        if splicer.size(fit) >= self._limit or not splicer.best(fit):
            return fit
        entering = (splicer.most_gainful(fit),)
        if splicer.improves(fit, promised_deviance(fit, (), entering), fit.groups + entering):
            return splicer.extended(fit, entering)
        return fit

    def _rungs(self, fit: Fit) -> list[Rung]:
        if self._last_climb[0] is not fit:
            rungs, values = [], [self._splicer.value(fit)]
            for rung in self._ascent(fit):
                rungs.append(rung)
                values.append(rung.value)
                if has_turned(values):
                    break
            self._last_climb = (fit, rungs)
        return self._last_climb[1]

    def _ascent(self, fit: Fit, *, everyone: bool = False) -> Iterator[Rung]:
        splicer, best = self._splicer, self._splicer.best(fit)
        if not self._quadratic:
            rungs = self._likelihood_ascent(fit)
        elif everyone:
            rungs = self._least_squares_ascent(fit, best)
        else:
            paying = int((splicer.scores(fit) > 0).sum())
            others = self._search.checker.affordable(best[paying:], 1.0)
            rungs = self._least_squares_ascent(fit, best[:paying] + others)
        return islice(rungs, max(self._limit - splicer.size(fit), 0))

    def _least_squares_ascent(self, fit: Fit, candidates: Groups) -> Iterator[Rung]:
        groups = fit.groups
        for group, deviance in forward(fit, candidates, self._criterion) if candidates else ():
            groups += (group,)
            yield Rung(group, deviance, self._criterion.value(deviance, groups))

    def _likelihood_ascent(self, fit: Fit) -> Iterator[Rung]:
        """A group is credited with the lesser of its likelihood ratio and Rao's score.

        For rare variants the first is too lenient with balanced classes, and the second with
        unbalanced ones. Groups that look as if they pay are tried in turn until one does.
        """
        splicer, criterion, refused = self._splicer, self._criterion, set[int]()
        start, value, null = fit, splicer.value(fit), self._search.null
        likely = splicer.best(fit)[: int((splicer.scores(fit) > 0).sum()) + PATIENCE]
        slots = fit.working.slots(
            fit.groups + self._search.checker.affordable(likely, 1.0), base=True
        )
        fit.hessian(slots, slots)  # one read of their rows, in place of one for each
        while fit.deviance > fit.family.floor:
            scores, tried = splicer.scores(fit), list[tuple[float, int]]()
            for group in (group for group in splicer.best(fit) if group not in refused):
                if tried and scores[fit.working.position[group]] <= 0:
                    break
                change = criterion.score_penalty(group) - score_statistic(null, fit, group)
                if not tried or change < min(tried)[0]:  # else it needs no fit to lose
                    larger = splicer.extended(fit, (group,))
                    change = max(splicer.value(larger) - splicer.value(fit), change)
                tried.append((change, group))
                if tried[-1][0] < 0:
                    break
            if not tried:
                return
            refused.update(group for _, group in tried)
            change, group = min(tried)
            passed, fit, value = fit, splicer.extended(fit, (group,)), value + change
            if passed is not start:  # or `start` would hold every rung's factor
                splicer.forget(passed)
            self._visited[frozenset(fit.groups)] = fit.deviance
            yield Rung(group, fit.deviance, value)

    def _write_path(self, fit: Fit, rungs: list[Rung]) -> tuple[Fit, Fit | None]:
        """Fill the path with the heads of the model, then `rungs`.

        Returns the model, and the best of its heads if that is better still.
        """
        search, splicer, size = self._search, self._splicer, self._splicer.size(fit)
        active = fit.groups[len(splicer.forced) :]
        if self._quadratic:
            active = tuple(active[i] for i in np.argsort(-drop_costs(fit, active), kind="stable"))
        order = splicer.forced + active + tuple(rung.group for rung in rungs)
        heads = [order[:end] for end in range(len(splicer.forced), len(order) + 1)]
        if self._quadratic:
            deviances, observed = self._least_squares_deviances(heads, rungs)
        else:
            self._visited[frozenset(fit.groups)] = fit.deviance
            deviances = observed = self._likelihood_deviances(fit, heads)
            if search.fitter is not search.observed:
                observed = [search.observed.fit(head).deviance for head in heads]
        values = list(map(self._criterion.value, deviances[:size], heads))
        values += [splicer.value(fit), *(rung.value for rung in rungs)]
        search.steps = {
            at: PathRow(*row, np.nan)
            for at, row in enumerate(zip(heads, observed, values, strict=True))
        }
        best = int(np.argmin(values[: size + 1]))
        if best == size:
            return fit, None
        shorter = search.fit(heads[best])
        return fit, shorter if splicer.improves(fit, shorter.deviance, shorter.groups) else None

    def _least_squares_deviances(
        self, heads: list[Groups], rungs: list[Rung]
    ) -> tuple[list[float], list[float]]:
        """Each head's deviance for the search's response, and for y itself."""
        fitter, observed = (
            cast(LeastSquaresFitter, own) for own in (self._search.fitter, self._search.observed)
        )
        if fitter is observed:
            own = heads[: len(heads) - len(rungs)]
            deviances = nested_deviances(fitter, fitter.fit(own[-1]), own)
            deviances += [rung.deviance for rung in rungs]
            return deviances, deviances
        whole = fitter.fit(heads[-1])
        of_y = observed.fit(heads[-1], whole.whitener)
        return nested_deviances(fitter, whole, heads), nested_deviances(observed, of_y, heads)

    def _likelihood_deviances(self, fit: Fit, heads: list[Groups]) -> list[float]:
        for head in reversed(heads):
            if frozenset(head) not in self._visited:
                fit = fit.exchanged(tuple(group for group in fit.groups if group not in head), ())
                self._visited[frozenset(head)] = fit.deviance
        return [self._visited[frozenset(head)] for head in heads]
