"""Select under a mixed model of any size, from products with X alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...columns.coefficients import Coefficients, from_base
from ...columns.passes import together
from ...families.fits.fit import Groups
from ...inference.credit import credited_groups
from ...null.kinship.heavy_tails import unequal_variances
from ...null.kinship.ridge import Ridge, RidgeFit
from ...null.kinship.spans import HeldSpan, ModelSpan, Span
from ...null.kinship.structure import Genome
from ...search.state import Search
from ..choice import Choice, choose
from ..cross_validation import Split
from ..problem import Problem, Settings
from ..refit import Refit, reaches_of, refit, safe_columns
from ..setup import set_up
from ..solution import Solution, solution
from .adjusted import Adjusted
from .outcome import Outcome, Variances


class Iterative:
    """Selects on the adjusted trait. Then the groups and all the variants are fitted together."""

    def __init__(
        self,
        problem: Problem,
        genome: Genome,
        settings: Settings,
        on_sweep: Callable[[int], object],
    ) -> None:
        self._problem, self._columns, self._settings = problem, genome.columns, settings
        self._adjust = partial(Adjusted, genome=genome, settings=settings, on_sweep=on_sweep)
        self._adjusted = self._adjust(problem)

    def _fold(self, train: np.ndarray, test: np.ndarray) -> tuple[Problem, np.ndarray]:
        """A fold has a null model of its own."""
        fold = self._adjust(replace(self._problem, weights=train))
        return fold.problem, test if fold.curvature is None else test * fold.curvature

    def search_for(self, groups: Groups, on_sweep: Callable[[int], object]) -> Search:
        """The search for a model with any `groups`."""
        adjusted, settings = self._adjusted, self._settings.for_evidence()
        return set_up(adjusted.problem, settings, on_sweep, known=adjusted.scan).search

    def run(self, splits: Sequence[Split], on_sweep: Callable[[int], object]) -> Outcome:
        adjusted, settings = self._adjusted, self._settings
        problem = replace(adjusted.problem, fold=self._fold)
        scan = None if settings.ridge else adjusted.scan
        (choice,) = together([choose(problem, settings, splits, on_sweep, scan)])
        groups = credited_groups(choice.search, choice.fit.groups)
        return Outcome(groups, adjusted.scores, partial(self._finish, choice))

    def _fitted(self, span: Span, offset: np.ndarray, loci: int) -> RidgeFit:
        """The trait itself, with a polygenic effect of all the columns."""
        adjusted, y, scales = self._adjusted, self._problem.y, self._columns.scales
        ridge = Ridge(self._columns, span, adjusted.samples.precisions, adjusted.draws, scales > 0)
        if adjusted.samples.cases:
            start = adjusted.null.fixed + adjusted.null.polygenic
            fit = adjusted.samples.unseparated(lambda own: ridge.logistic(own, start, offset))
        else:
            fit = ridge.linear(adjusted.trait - offset)
        if (variances := unequal_variances(fit.weights, scales, loci)) is not None:
            ridge = replace(ridge, variances=variances)
        elif adjusted.trait is y:
            return fit
        response = fit.response if adjusted.trait is y else y - offset
        return ridge.linear(response, fit.curvature, fit.ratio)

    def _joint(self, choice: Choice) -> tuple[Coefficients, RidgeFit]:
        fit, samples, means = choice.fit, self._adjusted.samples, choice.search.loss.scan.means
        covariates, frame = choice.setup.covariates, samples.frame
        loci, reaches = (
            choice.search.terms.count(fit.groups),
            reaches_of(choice, self._problem.counts),
        )
        if not choice.settings.ridge:
            final = self._fitted(ModelSpan(fit), np.zeros(len(frame.weights)), loci)
            return safe_columns(fit, final.coef, means, covariates, reaches), final
        # Penalised coefficients are the search's own.
        own = refit(choice.search.loss.observed, fit, means, covariates, reaches).coefficients[:3]
        offset = samples.backend.download(self._problem.design.combine(*own))
        span = HeldSpan(frame.device_base, samples.backend)
        final = self._fitted(span, offset + own[1] @ own[2] * (not frame.intercept), loci)
        return from_base(*own, final.coef, covariates, frame.intercept), final

    def _finish(self, choice: Choice) -> tuple[Solution, Variances]:
        adjusted, columns = self._adjusted, self._columns
        coefficients, final = self._joint(choice)
        own = Refit(coefficients, choice.fit.deviance, None)
        found = solution(adjusted.problem, choice, own, adjusted.tests())
        # The scores of ancestry become part of the polygenic weights, which all share one centre.
        selected, means, weights, covariates, level = found.coefficients
        given, on_axes = np.split(covariates, [self._problem.covariates.shape[1]])
        level += (columns.means[selected] - means) @ weights
        found = replace(
            found,
            coefficients=Coefficients(selected, columns.means[selected], weights, given, level),
            background=columns.coefficients(final.weights + on_axes @ adjusted.axes),
            lead_tests=adjusted.lead_tests(np.asarray(found.leads)),
            confounded=False,
        )
        return found, Variances(adjusted.null.ratio, final.ratio)
