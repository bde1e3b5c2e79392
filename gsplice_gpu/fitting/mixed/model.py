"""From a problem to a solution, under a linear or logistic mixed model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TypeVar, cast

import numpy as np
from scipy import sparse

from ...designs.base import Design
from ...families.fits.fit import Groups
from ...inference.credible_sets import CredibleMember
from ...null.kinship.covariance import Spectrum
from ...null.kinship.matrix import Kinship, require_dense
from ...null.kinship.polygenic import share
from ...null.kinship.standardised import Standardised
from ...null.kinship.structure import Genome
from ..cross_validation import Split
from ..engine import credible_members_of, run
from ..inputs import Data
from ..problem import Problem, Settings
from ..solution import Solution
from .cohort import Cohort
from .exact import Exact
from .iterative import Iterative
from .study import Study

T = TypeVar("T")
#: From this many samples, the default search under a sparse kinship uses a variance ratio.
COHORT_FROM = 10_000
_LARGEST_RATIO = 900  # REML stops at 999
_NO_ERRORS = (
    "The polygenic effect leaves no variance to the errors, so the selection may be wrong. "
    "Duplicated "
    "samples do this, and so do very few samples, or weights that are not precisions.",
)


class MixedModel:
    """Of `data`, whose X is on the problem's design."""

    def __init__(self, problem: Problem, settings: Settings, data: Data) -> None:
        self._problem, self._settings, kinship = problem, settings, data.kinship
        self._spectra, self._from_x = list[Spectrum](), kinship is None
        self._genome: Genome | None = None
        self._known: tuple[Problem, Iterative] | None = None
        design, used = cast(Design, problem.design), problem.weights > 0
        default = settings.guarded and not (settings.literal or settings.ridge)
        self._cohort = default and sparse.issparse(kinship) and used.sum() >= COHORT_FROM
        if not (sparse.issparse(kinship) or data.iterative):
            require_dense(design.backend, len(used) if self._from_x else int(used.sum()))
        if not self._from_x:
            self._kinship = Kinship(kinship, used)
        if not self._cohort:
            columns = (
                np.arange(design.shape[1]) if self._from_x else np.unique(problem.index.columns)
            )
            self._columns = design.within_memory(lambda: Standardised(design, columns, used))
        if data.iterative:
            self._columns.require_variation()
            self._genome = Genome(self._columns, data.chromosomes, problem.sequence)
        elif self._from_x:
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

    def _route(
        self, problem: Problem, settings: Settings, on_sweep: Callable[[int], object]
    ) -> Iterative | Cohort | Exact:
        if self._genome:
            if self._known is None or self._known[0] is not problem:
                self._known = problem, Iterative(problem, self._genome, self._settings, on_sweep)
            return self._known[1]
        study = self._study if problem is self._problem else self._study_of(problem)
        if self._cohort:
            return Cohort(study, settings, on_sweep)
        return Exact(study, self._columns, settings, self._from_x)

    def _run(self, settings: Settings, work: Callable[[Callable[[int], object]], T]) -> T:
        return run(self._problem, settings, work, by_blas=not (self._cohort or self._genome))

    def select(self, splits: Sequence[Split]) -> Solution:
        """As `engine.select`."""
        problem, cases = self._problem, not self._problem.family.quadratic

        def work(on_sweep: Callable[[int], object]) -> Solution:
            outcome = self._route(problem, self._settings, on_sweep).run(splits, on_sweep)
            found, variances = outcome.finish()
            notes = found.notes + _NO_ERRORS * (variances.final > _LARGEST_RATIO)
            return replace(
                found,
                notes=notes,
                scores=outcome.scores[: len(found.ranks)],
                heritability=share(variances.null, cases),
                heritability_left=share(variances.final, cases),
            )

        return self._run(self._settings, work)

    def choose_groups(self, problem: Problem, splits: Sequence[Split]) -> Groups:
        """Only the groups, for a problem that differs from this one in leaving out some rows."""

        def work(on_sweep: Callable[[int], object]) -> Groups:
            return self._route(problem, self._settings, on_sweep).run(splits, on_sweep).groups

        return self._run(self._settings, work)

    def credible_members(self, groups: Groups, level: float) -> list[CredibleMember]:
        """As `engine.credible_members`."""
        settings = self._settings.for_evidence()

        def work(on_sweep: Callable[[int], object]) -> list[CredibleMember]:
            search = self._route(self._problem, settings, on_sweep).search_for(groups, on_sweep)
            return credible_members_of(search, groups, level)

        return self._run(settings, work)
