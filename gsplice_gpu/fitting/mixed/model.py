"""From a problem to a solution, under a mixed model.

The search runs on a trait that is adjusted for the polygenic effect. The groups that it selects are
then fitted together with that effect.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cache, partial
from typing import TypeVar, cast

import numpy as np

from ...columns.passes import together
from ...data.wording import counted, option
from ...designs.base import Design
from ...families.fits.fit import Groups
from ...families.logistic import Logistic
from ...inference.credible_sets import CredibleMember
from ...inference.credit import credited_groups
from ...inference.leads import LeadTests
from ...null.copies import copies, repeats
from ...null.kinship.matrix import Matrix
from ...null.kinship.standardised import Markers, Standardised
from ...null.kinship.structure import Genome
from ..choice import Choice, choose
from ..cross_validation import Split
from ..engine import credible_members_of, run
from ..inputs import Data
from ..problem import Problem, Settings
from ..refit import Refit
from ..setup import set_up
from ..solution import Solution, solution
from .adjusted import Adjusted
from .around_loci import AroundLoci
from .given import Given
from .heritability import heritability
from .joint import joint
from .samples import Samples

T = TypeVar("T")
OnSweep = Callable[[int], object]
_ROUNDS = 3
_LARGEST_RATIO = 900  # REML stops at 999
_NO_ERRORS = (
    "The polygenic effect leaves no variance to the errors, so do not trust the heritability or "
    "the polygenic weights. Duplicated samples that were not recognised do this, and so do very "
    "few samples, or weights that are not precisions.",
)
_REPEATS = "Duplicates count once: {} had the genotypes, trait and covariates of another."


class MixedModel:
    """Of `data`, whose X is on the problem's design."""

    def __init__(self, problem: Problem, settings: Settings, data: Data) -> None:
        self._settings, self._copies = settings, np.arange(len(problem.y))
        design, used = cast(Design, problem.design), problem.weights > 0

        def standardised(columns: np.ndarray) -> Standardised:
            return design.within_memory(lambda: Standardised(design, columns, used))

        self._kinship: Markers | Matrix
        self._adjust: Callable[[Samples], Adjusted]
        if data.kinship is None:
            (columns := standardised(np.arange(design.shape[1]))).require_variation()
            genome = Genome(columns, data.chromosomes, problem.sequence)
            self._kinship, self._adjust = Markers(columns), partial(AroundLoci, genome=genome)
            if problem.places is not None and design.is_packed:
                spreads = 1 / np.where(columns.scales > 0, columns.scales, np.inf)
                self._copies = copies(design, spreads, problem.places)
        else:
            self._kinship = Matrix(data.kinship, used, design.backend)
            tested = np.arange(design.shape[1]) if problem.counts else problem.index.columns
            lazily = cache(partial(standardised, np.unique(tested)))
            self._adjust = partial(Given, kinship=self._kinship, columns=lazily)
        self._take(problem)

    def _take(self, problem: Problem) -> None:
        """A sample that is entered twice counts once. Its errors would seem to have no variance."""
        weights = problem.weights.copy()
        weights[repeated := repeats(self._copies, problem.y, problem.covariates, weights > 0)] = 0
        self._problem, self._repeats = replace(problem, weights=weights), len(repeated)
        self._known: tuple[Samples, Adjusted] | None = None

    def of(self, problem: Problem) -> MixedModel:
        """The model for another response of the same samples. The kinship is shared."""
        other = copy(self)
        other._take(problem)
        return other

    def _run(self, settings: Settings, work: Callable[[OnSweep], T]) -> T:
        dense = isinstance(self._kinship, Matrix) and not self._kinship.is_sparse
        return run(self._problem, settings, work, by_blas=dense)

    def _adjusted(self, on_sweep: OnSweep) -> tuple[Samples, Adjusted]:
        if self._known is None:
            samples = Samples(self._problem, self._settings, on_sweep)
            self._known = samples, self._adjust(samples.for_selection())
        return self._known

    def _choice(self, splits: Sequence[Split], on_sweep: OnSweep) -> Choice:
        samples, adjusted = self._adjusted(on_sweep)
        weights = self._problem.weights / np.where(samples.weights > 0, adjusted.problem.weights, 1)

        def fold(train: np.ndarray, test: np.ndarray) -> tuple[Problem, np.ndarray]:
            """It has a null model of its own."""
            own = Samples(
                replace(self._problem, weights=train * weights), self._settings, on_sweep, samples
            )
            return self._adjust(own.for_selection()).problem, test * weights * own.curvature

        settings = self._settings
        for rounds in range(1, _ROUNDS + 1):
            problem, scan = (
                replace(adjusted.problem, fold=fold),
                None if settings.ridge else adjusted.scan,
            )
            (choice,) = together([choose(problem, settings, splits, on_sweep, scan)])
            if rounds == _ROUNDS or splits or not adjusted.holds(choice.fit):
                break
        return choice

    def _solution(self, choice: Choice, samples: Samples, adjusted: Adjusted) -> Solution:
        kinship, prevalence = self._kinship, self._settings.prevalence
        null = (
            adjusted.null
            if adjusted.samples.problem.y is samples.problem.y
            else samples.null_fit(kinship)
        )
        final = joint(samples, kinship, null, choice)
        fitted = Refit(final.coefficients, choice.fit.deviance, None, final.baseline)
        found = solution(adjusted.problem, choice, fitted, adjusted.tests(), adjusted.lead_tests)
        whole, error = heritability(samples, kinship, null, samples.base, prevalence)
        notes: tuple[str, ...] = _NO_ERRORS * (final.fit.ratio > _LARGEST_RATIO)
        notes += (_REPEATS.format(counted(self._repeats, "sample")),) * bool(self._repeats)
        return replace(
            found,
            notes=found.notes + notes,
            scores=adjusted.statistics[: len(found.ranks)],
            background=final.background,
            confounded=final.background is None,
            heritability=whole,
            heritability_error=error,
            heritability_left=heritability(samples, kinship, final.fit, final.span, prevalence)[0],
            locus_kb=adjusted.locus_kb,
        )

    def select(self, splits: Sequence[Split]) -> Solution:
        """As `engine.select`."""
        if self._settings.prevalence is not None and self._problem.family is not Logistic:
            raise ValueError(
                f"{option('prevalence')} is for cases and controls, and this trait is not."
            )

        def work(on_sweep: OnSweep) -> Solution:
            return self._solution(self._choice(splits, on_sweep), *self._adjusted(on_sweep))

        return self._run(self._settings, work)

    def choose_groups(self, problem: Problem, splits: Sequence[Split]) -> Groups:
        """Only the groups, for a problem that differs from this one in leaving out some rows."""
        choice = self._run(self._settings, partial(self.of(problem)._choice, splits))
        return credited_groups(choice.search, choice.fit.groups)

    def credible_members(self, groups: Groups, level: float) -> list[CredibleMember]:
        """As `engine.credible_members`."""

        def work(on_sweep: OnSweep) -> list[CredibleMember]:
            adjusted = self._adjusted(on_sweep)[1]
            search = set_up(adjusted.problem, settings, on_sweep, known=adjusted.scan).search
            if adjusted.holds(search.loss.fit(groups)):
                search = set_up(adjusted.problem, settings, on_sweep, known=adjusted.scan).search
            return credible_members_of(search, groups, level)

        return self._run(settings := self._settings.for_evidence(), work)

    def variant_tests(self, columns: np.ndarray) -> LeadTests:
        """As `engine.variant_tests`."""
        settings = self._settings.for_evidence()
        return self._run(settings, lambda told: self._adjusted(told)[1].variant_tests(columns))
