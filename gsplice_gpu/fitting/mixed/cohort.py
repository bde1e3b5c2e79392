"""Select under a sparse kinship at about the cost of a plain fit.

Whitening a cohort's genotypes would take far longer than counting them. So scores Xᵀ V⁻¹ r are
exact, but Gram matrices Xᵀ V⁻¹ X are taken to be γ Xᵀ X: the variance ratio of fastGWA and SAIGE.
Active groups near their penalty are tested again with their own variance. Coefficients are exact.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from ...backend import Array
from ...columns.passes import together
from ...families.fits.fit import Fit, Groups
from ...families.gaussian import Gaussian
from ...inference.credit import credited_groups
from ...inference.marginal import corrected, gains_for
from ...inference.p_values import MarginalTests
from ...losses.rank_tests import CLEAR
from ...null.kinship.effects import ImplicitEffects
from ...null.kinship.models import VarianceRatio
from ...null.kinship.polygenic import PolygenicFit
from ...search.criteria import Calibrated
from ...search.state import Search
from ..choice import Choice, by_criterion, notes_on
from ..cross_validation import Split
from ..problem import Settings
from ..refit import Refit, reaches_of, safe_columns
from ..setup import set_up
from ..solution import Solution, solution
from .outcome import Outcome, Variances
from .study import Study

_ROUNDS, _TYPICAL_COLUMNS = 2, 30


class Cohort:
    def __init__(self, study: Study, settings: Settings, on_sweep: Callable[[int], object]) -> None:
        self._study, self._settings, self._backend = study, settings, study.backend
        self._problem = replace(study.problem, family=Gaussian, y=study.null.response)
        self._setup = set_up(self._problem, settings, on_sweep)
        self._scan = self._setup.search.loss.scan
        typical = self._typical_columns()
        self._typical = lru_cache(1)(lambda spectrum: spectrum.rotate(typical))
        self._rows = partial(study.rows, self._setup.search)
        self._likelihood = cache(lambda group: study.likelihood(self._rows(group)))

    def _typical_columns(self) -> Array:
        """Evenly spaced columns, clear of the base and of unit length. γ comes from these."""
        backend, xp, frame = self._backend, self._backend.xp, self._study.frame
        index = self._problem.index
        varying = np.flatnonzero(self._scan.ranks[: len(index)])
        if not len(varying):
            return backend.upload(np.ones((1, len(frame.weights))))
        spaced = np.unique(np.linspace(0, len(varying) - 1, _TYPICAL_COLUMNS).astype(int))
        listed = [index.members(group) for group in varying[spaced]]
        columns = np.array([own[self._scan.spreads[own].argmax()] for own in listed])
        block = self._problem.design.gather(columns, self._scan.means[columns])
        base = backend.upload(frame.base)
        block -= frame.inner(block, base) @ base
        return block / xp.sqrt((block * block) @ frame.device_weights + 1e-300)[:, None]

    def _null_model(self, model: PolygenicFit, normal: bool) -> VarianceRatio:
        backend, study, covariance = self._backend, self._study, model.covariance
        errors = None if normal else study.ranked_errors(covariance)
        null = VarianceRatio(model, errors, study.frame.weights, self._typical)
        left = covariance.whiten(backend.upload(study.null.residual()[None, :]))[0, :]

        gamma = null.gamma

        @cache
        def variance_share(group: int) -> float:
            """A group's score under its own variance, over that under γ."""
            rows = covariance.whiten(self._rows(group))
            score = backend.download(rows @ left)
            own = score @ np.linalg.lstsq(backend.download(backend.inner(rows, rows)), score)[0]
            return min(gamma * own / (score @ score), 1.0) if score.any() else 1.0

        def correction(group: int, statistic: float, needed: float) -> float:
            share = self._likelihood(group).share_of(statistic) if study.cases else 1.0
            return share * (variance_share(group) if share * statistic < CLEAR * needed else 1.0)

        null.correction = correction
        return null

    def _marginal_scores(self, residual: np.ndarray, null: VarianceRatio) -> np.ndarray:
        weights, used = self._study.frame.weights, self._study.frame.weights > 0
        solved = null.working(residual, null.spread(residual)) * weights
        gains = gains_for(self._scan, self._backend.upload(solved))
        variance = np.sum(solved[used] ** 2 / weights[used]) or 1.0
        return self._study.n * null.scale * gains / variance

    def _search(self, null: VarianceRatio) -> Search:
        plain, rate = self._setup.search, self._settings.error_rate
        criterion = Calibrated(plain.judge.family, plain.judge.dimensions, rate, null.scale)
        return plain.on(plain.loss.under(null), criterion)

    def search_for(self, groups: Groups, on_sweep: Callable[[int], object]) -> Search:
        """The search for a model with `groups`."""
        study, fit = self._study, self._setup.search.loss.fit(groups)
        effects = ImplicitEffects(fit, study.base, self._typical, study.null.covariance.ratio)
        model = study.for_selection(study.linearised(effects), effects, True)
        return self._search(self._null_model(*model))

    def _tests(self, first: np.ndarray, ranked: bool) -> MarginalTests:
        """`first` has the marginal scores of the first round, whose errors may have been
        `ranked`."""
        study = self._study
        model, normal = (
            (study.null, True) if ranked else study.for_selection(study.null, study.base, True)
        )
        null = self._null_model(model, normal)
        statistics = first.copy() if normal else self._marginal_scores(study.null.residual(), null)
        return MarginalTests(corrected(statistics, self._setup.search, null))

    def _of_the_trait(self, fit: Fit, model: PolygenicFit) -> tuple[Search, Fit]:
        """Generalised least squares on the trait itself, where selection was on its ranks."""
        search = self._search(self._null_model(model, True))
        search = search.on(search.loss.surrogate_at(fit))
        return search, search.loss.fitter.renewed(fit)

    def run(self, splits: Sequence[Split], on_sweep: Callable[[int], object]) -> Outcome:
        study, settings = self._study, self._settings
        fitted = study.null
        fit: Any = None
        odd = not study.cases and study.ranked_errors(fitted.covariance).misleads(fitted.residual())
        model, normal = study.for_selection(fitted, study.base, odd)
        for _ in range(_ROUNDS):
            null, known, ranked_last = self._null_model(model, normal), fit, not normal
            if known is None:
                first, ranked = self._marginal_scores(fitted.residual(), null), not normal
            ((search, fit),) = together([by_criterion(self._search(null), settings, known)])
            effects = ImplicitEffects(fit, study.base, self._typical, fitted.covariance.ratio)
            fitted, before = study.linearised(effects), model.covariance
            if known is not None:
                break
            was_normal, (model, normal) = normal, study.for_selection(fitted, effects, True)
            if normal >= was_normal and not study.differ(before, model.covariance):
                break
        notes = notes_on(self._problem, settings, self._setup, search, search.splicer.size(fit))
        choice = Choice(settings, self._setup, search, fit, notes)

        def finish() -> tuple[Solution, Variances]:
            final = study.final(effects, fitted) if study.cases else fitted
            effects.rough, response = False, final.response if study.cases else study.problem.y
            coef, fixed = effects.solve(final.covariance, response)
            final = final._replace(response=response, coef=coef, fixed=fixed)
            tests = self._tests(first, ranked)
            of_trait = self._of_the_trait(fit, fitted) if ranked_last else None
            reaches = reaches_of(choice, study.problem.counts)
            found = safe_columns(fit, coef, self._scan.means, self._setup.covariates, reaches)
            own = Refit(found, fit.deviance, None)
            return study.reported(solution(self._problem, choice, own, tests, of_trait), final)

        return Outcome(credited_groups(search, fit.groups), first, finish)
