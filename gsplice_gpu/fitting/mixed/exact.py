"""Select under a mixed model by running the ordinary search on whitened data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ...backend import Array
from ...columns.coefficients import Coefficients, from_base
from ...columns.passes import together
from ...data.terms import Terms
from ...families.fits.fit import Groups
from ...families.gaussian import Gaussian
from ...inference.credit import credited_groups
from ...inference.marginal import linear_tests, probe_scores
from ...inference.p_values import MarginalTests
from ...null.kinship.covariance import Covariance
from ...null.kinship.effects import HeldEffects
from ...null.kinship.models import Whitened
from ...null.kinship.polygenic import PolygenicFit, working_response
from ...null.kinship.standardised import Standardised
from ...null.kinship.whitened import WhitenedDesign
from ...search.state import Search
from ..choice import Choice, choose
from ..cross_validation import Split
from ..problem import Problem, Settings
from ..refit import Refit, overfits, reaches_of, shrinkage
from ..setup import set_up
from ..solution import Solution, solution
from .outcome import Outcome, Variances
from .study import Study

_ROUNDS = 3
#: Relatives' inverse-normal ranks are not quite jointly normal, so statistics on them are
#: multiplied by this. Without it, very skewed noise entered up to half as often again as it should.
#: With it, 150 families of 4 siblings (200 groups, exp(z) errors, h² = 0.5) gave 2.3% of 600 null
#: traits a false group, against 4.7% without.
_SCORES_SHARE = 0.95


class Exact:
    """Selects, estimates the ratio again with those groups, and selects again if it has moved.

    `from_x` tells whether the kinship is that of `columns`.
    """

    def __init__(
        self, study: Study, columns: Standardised, settings: Settings, from_x: bool
    ) -> None:
        self._study, self._columns, self._backend = study, columns, study.backend
        self._from_x = from_x
        self._settings, self._intercept = (
            replace(settings, fit_intercept=False),
            study.frame.intercept,
        )
        self._design = WhitenedDesign(columns, study.null.covariance, self._intercept)
        self._terms = Terms.of(study.problem.index, study.problem.forms, columns.means)
        self._likelihood = cache(
            lambda group: study.likelihood(study.basis(*self._block((group,))[1:])[0])
        )

    def _block(self, groups: Groups) -> tuple[np.ndarray, Array, np.ndarray | None]:
        """Their columns by number and as rows, and the sums of `Terms.spanning`."""
        columns, sums = self._terms.spanning(groups)
        return columns, self._design.original(columns), sums

    def _whitened(
        self,
        study: Study,
        covariance: Covariance,
        y: np.ndarray,
        held_out: np.ndarray | None,
        rotated: dict[bytes, Array] | None = None,
    ) -> Problem:
        # Under a ridge, no group is factored again.
        rough = self._columns.design.is_packed and not self._settings.ridge
        design = WhitenedDesign(
            self._columns, covariance, self._intercept, held_out, rough, rotated
        )
        rows = design.transform(self._backend.upload(np.vstack([y, study.frame.base])))
        rows, weights = self._backend.download(rows), 1.0 * covariance.spectrum.used
        return replace(
            study.problem,
            design=design,
            family=Gaussian,
            y=rows[0],
            weights=weights,
            covariates=rows[1:].T,
        )

    def _fold(self, train: np.ndarray, test: np.ndarray) -> tuple[Problem, np.ndarray]:
        """A fold has a null model of its own."""
        problem = self._study.problem
        fold = replace(problem, weights=problem.weights * train)
        study = Study(fold, self._study.kinship, self._intercept)
        null, test = study.null, problem.weights * test * (train == 0)
        residual, rows = null.residual(), np.flatnonzero(test)
        if not len(rows):
            raise ValueError(
                "cv: with a mixed model, a fold's test rows must not be training rows."
            )
        if study.cases:
            response, curvature = working_response(problem.y, null.predictor())
            residual[rows], test = (response - null.fixed)[rows], test * curvature
        return self._whitened(study, null.covariance, residual, rows), test

    def _problem(
        self, model: PolygenicFit, normal: bool, rotated: dict[bytes, Array] | None = None
    ) -> Problem:
        study, covariance = self._study, model.covariance
        problem = self._whitened(study, covariance, study.null.residual(), None, rotated)
        robust = self._settings.robust
        errors = study.ranked_errors(covariance) if robust and not study.cases else None
        null = Whitened(covariance, errors, robust)
        if not normal:
            null.correction = lambda *_: _SCORES_SHARE
        if study.cases:
            # The working response has variance 1, whatever its residuals suggest.
            null.scale = model.residual() @ covariance.solve_on_host(model.residual()) / study.n
            null.precision = study.n
            if robust:
                null.correction = lambda group, score, _: self._likelihood(group).share_of(score)
        return replace(problem, null=null, fold=self._fold)

    def _effects(self, groups: Groups) -> tuple[HeldEffects, Callable[[np.ndarray], Coefficients]]:
        """The effects of the base and `groups`, and the way from their coefficients to X's."""
        study, backend, n_base = self._study, self._backend, len(self._study.frame.base)
        if not groups:
            return study.base, partial(self._coefficients, np.zeros(0, int), np.zeros(0))
        columns, block, sums = self._block(groups)
        rows, basis, kept = study.basis(block, sums)
        factor, mean, loadings = (
            backend.download(field)[0] for field in (basis.factor, basis.mean, basis.loadings)
        )
        on_base = np.column_stack([mean, loadings])[:, 1 - self._intercept :]

        def coefficients(coef: np.ndarray) -> Coefficients:
            weights = coef[n_base:] @ factor[kept]
            by_column = weights if sums is None else weights @ sums
            return self._coefficients(columns, by_column, coef[:n_base] - weights @ on_base)

        rows = backend.xp.concat([backend.upload(study.frame.base), rows], axis=0)
        return HeldEffects(rows, backend), coefficients

    def _coefficients(
        self, columns: np.ndarray, weights: np.ndarray, on_base: np.ndarray
    ) -> Coefficients:
        covariates, means = self._study.covariates, self._columns.means[columns]
        return from_base(columns, means, weights, on_base, covariates, self._intercept)

    def search_for(self, groups: Groups, on_sweep: Callable[[int], object]) -> Search:
        """A search on the data as whitened for a model with `groups`."""
        study, effects = self._study, self._effects(groups)[0]
        model = study.for_selection(study.linearised(effects), effects, self._settings.robust)
        return set_up(self._problem(*model), self._settings, on_sweep).search

    def run(self, splits: Sequence[Split], on_sweep: Callable[[int], object]) -> Outcome:
        study, settings, robust = self._study, self._settings, self._settings.guarded
        model, normal = study.for_selection(study.null, study.base, robust)
        scores, groups = list[np.ndarray](), Groups()
        fitted, (effects, coefficients) = study.null, self._effects(())
        rotated: dict[bytes, Array] = {}  # every round has the null model's eigenvectors
        for _ in range(_ROUNDS):
            problem = self._problem(model, normal, rotated)
            (choice,) = together([choose(problem, settings, splits, on_sweep)])
            if not scores:
                scores.append(probe_scores(choice.search))
                tests = partial(linear_tests, choice.search)
            # REML beside groups that fit noise would leave the errors no variance.
            penalised = bool(choice.settings.ridge) or overfits(choice, problem.counts)
            if penalised or set(choice.fit.groups) == set(groups):
                break
            groups = choice.fit.groups
            effects, coefficients = self._effects(groups)
            fitted, before = study.linearised(effects), model.covariance
            model, normal = study.for_selection(fitted, effects, robust)
            if settings.criterion == "cv" or not study.differ(before, model.covariance):
                break
        rotated.clear()

        def finish() -> tuple[Solution, Variances]:
            if penalised:
                found, final = self._penalised(problem, choice, tests())
            else:
                final = study.final(effects, fitted) if groups or not study.cases else study.null
                own = Refit(self._safe(coefficients(final.coef), choice), choice.fit.deviance, None)
                found = solution(problem, choice, own, tests())
            if self._from_x:
                found = replace(found, background=self._columns.weights(final.loadings()))
            return study.reported(found, final)

        return Outcome(credited_groups(choice.search, choice.fit.groups), scores[0], finish)

    def _safe(self, fitted: Coefficients, choice: Choice) -> Coefficients:
        """The whitened problem has the base as its covariates."""
        reaches = reaches_of(choice, self._study.problem.counts)
        change = shrinkage(choice.fit, fitted, choice.setup.covariates, reaches)
        change = self._coefficients(change.columns, change.weights, change.covariates)
        return fitted.plus(change)._replace(covariates=fitted.covariates + change.covariates)

    def _penalised(
        self, problem: Problem, choice: Choice, tests: MarginalTests
    ) -> tuple[Solution, PolygenicFit]:
        """Shrunk coefficients are the search's own, at the null model's ratio and weights."""
        found, null = solution(problem, choice, tests=tests), self._study.null
        columns, _, weights, on_base, _ = found.coefficients
        fixed = null.fixed + on_base @ self._study.frame.base
        if len(columns):
            block = self._design.original(columns)
            fixed = fixed + self._backend.download(self._backend.upload(weights) @ block)
        coefficients = self._coefficients(columns, weights, null.coef + on_base)
        return replace(found, coefficients=coefficients), null._replace(fixed=fixed)
