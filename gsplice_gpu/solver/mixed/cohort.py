"""Select under a sparse kinship at about the cost of a plain fit.

Whitening a cohort's genotypes would take far longer than counting them. So scores Xᵀ V⁻¹ r are
exact, but Gram matrices Xᵀ V⁻¹ X are taken to be γ Xᵀ X: the variance ratio of fastGWA and SAIGE.
Members near their charge are tested again with their own variance. Coefficients are exact.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ...backend import Array
from ..choice import Choice, guarded, notes_on
from ..columns.passes import together
from ..engine import Solution, solution
from ..evidence.own_tests import OwnTests, audited, gains_for
from ..models.losses import Gaussian
from ..models.subset_fit import Fit, Groups
from ..problem import Settings
from ..refit import Refit, to_columns
from ..selection.criteria import Calibrated
from ..selection.rank_regression import would_mislead
from ..selection.robust import CLEAR, Guard
from ..selection.search import Search
from ..setup import set_up
from .background import Background
from .effects import ImplicitEffects
from .error_scores import ErrorScores
from .outcome import Outcome
from .study import Study

_ROUNDS, _TYPICAL_COLUMNS = 2, 30


class _SolvedScores:
    """V⁻¹ r / γ: least squares on these, added to the fitted values, is a step toward GLS.

    Attributes
    ----------
    factor : by how much the statistics of that least squares fall short of the mixed model's.
    """

    def __init__(self, study: Study, model: Background, normal: bool, typical: Array) -> None:
        backend, weights, self._covariance = study.backend, study.frame.weights, model.covariance
        self._scores = None if normal else ErrorScores(study.frame, model.covariance)
        whitened = model.covariance.whiten(typical)
        self.gamma = float(np.median(backend.download(backend.column_squares(whitened.T))))
        self._per_weight = (weights > 0) / np.where(weights > 0, weights, 1) / self.gamma
        residual = model.residual()
        solved = self._covariance.solve_on_host(residual)
        total = study.n if study.cases else residual @ solved
        self.factor = float(solved**2 @ self._per_weight / total) if total else 1.0

    def look_normal(self, residual: np.ndarray) -> bool:
        return False

    def far_from_normal(self, residual: np.ndarray) -> bool:
        return True

    def spread(self, residual: np.ndarray) -> np.ndarray | None:
        return self._scores.spread(residual) if self._scores else None

    def of(self, residual: np.ndarray, spread: np.ndarray | None) -> np.ndarray:
        residual = self._scores.of(residual, spread) if self._scores else residual
        return self._covariance.solve_on_host(residual) * self._per_weight


class Cohort:
    def __init__(self, study: Study, settings: Settings, on_step: Callable[[int], object]) -> None:
        self._study, self._settings, self._backend = study, settings, study.backend
        self._problem = replace(study.problem, loss=Gaussian(), y=study.null.response)
        self._setup = set_up(self._problem, settings, on_step, may_copy=False)
        self._scan = self._setup.search.scan
        self._typical = self._typical_columns()
        self._likelihood_share = cache(lambda group: study.likelihood_share(self._rows(group)))

    def _rows(self, group: int) -> Array:
        columns = self._problem.index.members(group)
        return self._study.basis(self._problem.design.gather(columns, self._scan.means[columns]))[0]

    def _typical_columns(self) -> Array:
        """Evenly spaced columns, clear of the base and of unit length. γ comes from these."""
        backend, xp, frame = self._backend, self._backend.xp, self._study.frame
        index, varying = self._problem.index, np.flatnonzero(self._scan.ranks)
        if not len(varying):
            return backend.upload(np.ones((1, len(frame.weights))))
        spaced = np.unique(np.linspace(0, len(varying) - 1, _TYPICAL_COLUMNS).astype(int))
        listed = [index.members(group) for group in varying[spaced]]
        columns = np.array([own[self._scan.spreads[own].argmax()] for own in listed])
        block = self._problem.design.gather(columns, self._scan.means[columns])
        base = backend.upload(frame.base)
        block -= frame.inner(block, base) @ base
        return block / xp.sqrt((block * block) @ frame.device_weights + 1e-300)[:, None]

    def _guard(self, model: Background, scores: _SolvedScores) -> Guard:
        backend, study, covariance = self._backend, self._study, model.covariance
        left = covariance.whiten(backend.upload(study.null.residual()[None, :]))[0, :]

        @cache
        def variance_share(group: int) -> float:
            """A group's score under its own variance, over that under γ."""
            rows = covariance.whiten(self._rows(group))
            score = backend.download(rows @ left)
            own = score @ np.linalg.lstsq(backend.download(backend.inner(rows, rows)), score)[0]
            return min(scores.gamma * own / (score @ score), 1.0) if score.any() else 1.0

        def audit(group: int, over_charge: float) -> float:
            share = self._likelihood_share(group) if study.cases else 1.0
            return share * (variance_share(group) if share * over_charge < CLEAR else 1.0)

        return Guard(scores, audit, not study.cases, scores.gamma if study.cases else None)

    def _own_scores(self, residual: np.ndarray, scores: _SolvedScores) -> np.ndarray:
        weights, used = self._study.frame.weights, self._study.frame.weights > 0
        solved = scores.of(residual, scores.spread(residual)) * weights
        gains = gains_for(self._scan, self._backend.upload(solved))
        variance = np.sum(solved[used] ** 2 / weights[used]) or 1.0
        return self._study.n * scores.factor * gains / variance

    def _judged(self, model: Background, scores: _SolvedScores) -> tuple[Search, Guard]:
        plain, rate = self._setup.search, self._settings.error_rate
        criterion = Calibrated(Gaussian(scores.factor), plain.judge.dimensions, rate)
        return plain.judged_by(criterion), self._guard(model, scores)

    def search_for(self, groups: Groups) -> tuple[Search, Guard]:
        """The search and guard for a model with `groups`."""
        study, fit = self._study, self._setup.search.fit(groups)
        effects = ImplicitEffects(fit, study.base, self._typical, study.null.covariance.ratio)
        model, normal = study.for_selection(study.linearised(effects), effects, True)
        return self._judged(model, _SolvedScores(study, model, normal, self._typical))

    def _tests(self, first: np.ndarray, on_scores: bool) -> OwnTests:
        """`first` has the own scores of the first round, which may have been `on_scores`."""
        study = self._study
        model, normal = (
            (study.null, True) if on_scores else study.for_selection(study.null, study.base, True)
        )
        scores = _SolvedScores(study, model, normal, self._typical)
        statistics = first.copy() if normal else self._own_scores(study.null.residual(), scores)
        return OwnTests(audited(statistics, self._scan.ranks, self._guard(model, scores)))

    def run(self) -> Outcome:
        study, settings = self._study, self._settings
        fitted = study.null
        fit: Fit | None = None
        odd = not study.cases and would_mislead(
            ErrorScores(study.frame, fitted.covariance), fitted.residual()
        )
        model, normal = study.for_selection(fitted, study.base, odd)
        for _ in range(_ROUNDS):
            scores, known = _SolvedScores(study, model, normal, self._typical), fit
            if known is None:
                first, on_scores = self._own_scores(fitted.residual(), scores), not normal
            judged, guard = self._judged(model, scores)
            ((search, fit),) = together([guarded(judged, settings, guard, known)])
            effects = ImplicitEffects(fit, study.base, self._typical, fitted.covariance.ratio)
            fitted, before = study.linearised(effects), model.covariance
            if known is not None:
                break
            was_normal, (model, normal) = normal, study.for_selection(fitted, effects, True)
            if normal >= was_normal and not study.differ(before, model.covariance):
                break
        assert fit is not None
        notes = notes_on(self._problem, settings, self._setup, search, search.splicer.size(fit))
        choice = Choice(settings, self._setup, search, fit, notes)

        def finish() -> tuple[Solution, Background]:
            effects.rough = False
            final, tests = study.final(effects, fitted), self._tests(first, on_scores)
            problem = replace(self._problem, loss=judged.judge.loss)
            coef = final.coef.copy()
            coef[: fit.working.n_base] -= fit.response.base_coef
            found = to_columns(fit, coef, self._scan.means, self._setup.covariates)
            own = Refit(found, fit.deviance, None, final.separated)
            return solution(problem, choice, own, tests), final

        return Outcome(fit.groups, first, finish)
