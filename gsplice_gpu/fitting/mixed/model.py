"""From a problem to a solution, under a linear or logistic mixed model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse

from ...designs.base import Design
from ...families.fits.fit import Groups
from ...inference.credible_sets import CredibleMember
from ...null.kinship.covariance import Spectrum
from ...null.kinship.matrix import Kinship, require_dense
from ...null.kinship.standardised import Standardised
from ...null.wild_values import ruling_notes
from ..cross_validation import Split
from ..engine import credible_members_of, run
from ..problem import Problem, Settings
from ..solution import Solution
from .cohort import Cohort
from .exact import Exact
from .outcome import Outcome
from .study import Study

#: From this many samples, the default search under a sparse kinship uses a variance ratio.
COHORT_FROM = 10_000
_LARGEST_RATIO = 900  # REML stops at 999
_NO_ERRORS = (
    "The polygenic effect leaves no variance to the errors, so the selection may be wrong. "
    "Duplicated "
    "samples do this, and so do very few samples, or weights that are not precisions.",
)


class MixedModel:
    """`kinship` is a checked (n, n) matrix, or None to take it from X."""

    def __init__(self, problem: Problem, settings: Settings, kinship: Any) -> None:
        self._problem, self._settings, self._from_x = problem, settings, kinship is None
        self._spectra = list[Spectrum]()
        design, used = cast(Design, problem.design), problem.weights > 0
        default = settings.guarded and not (settings.literal or settings.ridge)
        self._cohort = default and sparse.issparse(kinship) and used.sum() >= COHORT_FROM
        if not sparse.issparse(kinship):
            require_dense(design.backend, len(used) if self._from_x else int(used.sum()))
        if not self._from_x:
            self._kinship = Kinship(kinship, used)
        if not self._cohort:
            columns = (
                np.arange(design.shape[1]) if self._from_x else np.unique(problem.index.columns)
            )
            self._columns = design.within_memory(lambda: Standardised(design, columns, used))
        if self._from_x:
            self._kinship = Kinship(design.within_memory(self._columns.kinship), used, check=False)

    @cached_property
    def _study(self) -> Study:
        return self._study_of(self._problem, self._spectra)

    def _study_of(self, problem: Problem, spectra: list[Spectrum] | None = None) -> Study:
        settings = self._settings
        robust = settings.guarded and not settings.ridge
        return Study(problem, self._kinship, bool(settings.fit_intercept), spectra, robust)

    def of(self, problem: Problem) -> MixedModel:
        """The model for another response of the same samples. The kinship is shared."""
        other = copy(self)
        vars(other).pop("_study", None)
        other._problem = problem
        return other

    def _select(
        self, study: Study, splits: Sequence[Split], on_sweep: Callable[[int], object]
    ) -> Outcome:
        if self._cohort:
            return Cohort(study, self._settings, on_sweep).run()
        return Exact(study, self._columns, self._settings).run(splits, on_sweep)

    def select(self, splits: Sequence[Split]) -> Solution:
        """As `engine.select`."""

        def work(on_sweep: Callable[[int], object]) -> Solution:
            study, outcome = self._study, self._select(self._study, splits, on_sweep)
            found, final = outcome.finish()
            notes = found.notes + _NO_ERRORS * (final.covariance.ratio > _LARGEST_RATIO)
            if not study.cases:
                notes += tuple(ruling_notes(final.residual(), study.problem.weights))
            return replace(
                found,
                notes=notes,
                scores=outcome.scores[: len(found.ranks)],
                lead_tests=study.lead_tests(np.asarray(found.leads), found.lead_means),
                heritability=study.null.heritability,
                heritability_left=final.heritability,
                background=self._columns.weights(final.loadings()) if self._from_x else None,
            )

        return run(self._problem, self._settings, work, by_blas=not self._cohort)

    def choose_groups(self, problem: Problem, splits: Sequence[Split]) -> Groups:
        """Only the groups, for a problem that differs from this one in leaving out some rows."""

        def work(on_sweep: Callable[[int], object]) -> Groups:
            return self._select(self._study_of(problem), splits, on_sweep).groups

        return run(problem, self._settings, work, by_blas=not self._cohort)

    def credible_members(self, groups: Groups, level: float) -> list[CredibleMember]:
        """As `engine.credible_members`."""
        settings = self._settings.for_evidence()

        def work(on_sweep: Callable[[int], object]) -> list[CredibleMember]:
            if self._cohort:
                search = Cohort(self._study, settings, on_sweep).search_for(groups)
            else:
                search = Exact(self._study, self._columns, settings).search_for(groups, on_sweep)
            return credible_members_of(search, groups, level)

        return run(self._problem, settings, work, by_blas=not self._cohort)
