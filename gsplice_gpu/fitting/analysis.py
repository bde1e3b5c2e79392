"""One analysis from checked inputs to a result, for both the estimators and the commands.

Nothing here imports scikit-learn, which alone takes longer to load than most fits take to run.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from ..backend import HOST, backend_of, spans, to_host
from ..backend.progress import progress_bar
from ..data.arguments import check_count
from ..data.groups import GroupIndex
from ..data.wording import option
from ..designs import fit_needs, is_dask, open_design
from ..designs.base import Columns
from ..designs.genotypes import Genotypes
from ..families.family import Family, require
from ..inference.confounding import ConfoundedError, Confounding
from .choice import screen
from .cross_validation import Split, make_splits
from .effects import forms_for, require_one_predictor, usual_effects
from .engine import choose_groups, credible_members, run, select, select_each, variant_tests
from .evidence import Fitted
from .inputs import Data
from .outliers import winsorised
from .problem import Problem, Settings
from .result import Result
from .setup import draws_for
from .solution import Solution

if TYPE_CHECKING:
    from .mixed.model import MixedModel

T = TypeVar("T")


def _mixed_model(problem: Problem, settings: Settings, data: Data) -> MixedModel | None:
    if not settings.mixed:
        return None
    from .mixed.model import MixedModel

    return MixedModel(problem, settings, data)


def _winsorised(
    problem: Problem, settings: Settings, solution: Solution
) -> tuple[Problem, str] | None:
    robust = settings.robust and not settings.paper
    return winsorised(problem, solution.coefficients) if robust else None


def _fitted(result: Result, problem: Problem, mixed: MixedModel | None, data: Data) -> Fitted:
    solution, settings = result.solution, result.settings.for_evidence()
    terms = tuple((solution.groups if solution.terms is None else solution.terms).tolist())
    X = data.X if isinstance(data.X, Genotypes) else None
    if mixed:
        return Fitted(result, partial(mixed.credible_members, terms), mixed.variant_tests, X)
    members = partial(credible_members, problem, settings, terms)
    return Fitted(result, members, partial(variant_tests, problem, settings), X)


@dataclass(frozen=True)
class Analysis:
    """A family and the estimators' parameters. The response in `Data` must be coded as numbers.

    `screening` is the evidence that turned ``mixed="auto"`` into a mixed model, if any did.
    """

    family: type[Family]
    settings: Settings
    groups: Any
    device: Any
    always_include: Any = None
    cv: Any = None
    start: Any = None
    screening: Confounding | None = None

    @staticmethod
    def from_parameters(family: type[Family], parameters: dict[str, Any]) -> Analysis:
        """Check the parameters that need no data. Names that are not parameters are ignored."""

        def of(kind: Any) -> dict[str, Any]:
            return {f.name: parameters[f.name] for f in fields(kind) if f.name in parameters}

        own: dict[str, Any] = {"family": family, "settings": Settings(**of(Settings))}
        return Analysis(**of(Analysis) | own)

    def settings_for(self, data: Data) -> Settings:
        """With each "auto" settled, as far as that can be before X is read."""
        settings, undecided = self.settings, self.settings.mixed == "auto"
        mixed = data.kinship is not None or (not undecided and bool(settings.mixed))
        screened = undecided and not mixed and isinstance(data.X, Genotypes)
        settings = replace(settings, mixed=mixed, screened=screened)
        if settings.effects == "auto":
            settings = replace(settings, effects=usual_effects(self.family, settings, data))
        if settings.mixed:
            require(
                self.family.name, lambda kind: kind.mixed, "A mixed model (mixed, or a kinship)"
            )
        require_one_predictor(self.family.name, settings.effects)
        return settings if self.family.has_intercept else replace(settings, fit_intercept=True)

    def allowing_for(self, evidence: Confounding) -> Analysis:
        """With a mixed model; or the refusal, if the family has none."""
        if not self.family.mixed:
            raise ValueError(
                f"Relatives or ancestry confound this trait: {evidence}. False groups would enter, "
                f"and a {self.family.title} model has no mixed model to prevent it. Keep one "
                "sample of each family and add principal components as covariates, or give "
                f"{option('mixed', False)} to fit it as it is."
            )
        return replace(self, settings=replace(self.settings, mixed=True), screening=evidence)

    def settled(self, work: Callable[[Analysis], T]) -> T:
        """`work` on this analysis, or with a mixed model if it finds that one is needed."""
        try:
            return work(self)
        except ConfoundedError as error:
            evidence = error.evidence
        return work(self.allowing_for(evidence))  # here, once the first attempt's arrays are freed

    @contextmanager
    def problem(self, data: Data) -> Iterator[Problem]:
        """Place X on its device for as long as the context lasts."""
        groups = self.groups if backend_of(self.groups) is HOST else to_host(self.groups)
        index = data.index(groups)
        mixed = self.settings_for(data).mixed
        if data.kinship is not None and is_dask(data.X):
            raise ValueError(
                "A given kinship cannot be used on Dask. Pass X as a local array, or as genotypes; "
                "or take the kinship from X, with mixed=True."
            )
        local = data.kinship is not None
        dense_kinship = local and not hasattr(data.kinship, "tocsr")
        needs = fit_needs(data.X, index, data.covariates.shape[1], dense_kinship)
        with open_design(
            data.X, self.device, index, local=local, whole=mixed, needs=needs
        ) as design:
            yield self.problem_on(design, index, data)

    def problem_on(self, design: Columns, index: GroupIndex, data: Data) -> Problem:
        forced = index.numbers(self.always_include, option("always_include"))
        arrays, forms = (
            (data.y, data.weights, data.covariates),
            forms_for(self.settings_for(data), data),
        )
        return Problem(
            design,
            index,
            self.family,
            *arrays,
            forced,
            forms=forms,
            counts=data.counts,
            places=data.places,
        )

    def _splits(self, problem: Problem) -> list[Split]:
        if self.settings.criterion != "cv":
            return []
        return make_splits(self.cv, problem)

    def fit(self, data: Data) -> Result:
        return self.settled(lambda analysis: analysis._fit(data))

    def _fit(self, data: Data) -> Result:
        with closing(self.each_fitted(data, [(self.family, data.y)])) as fits:
            fitted = next(fits)
        if isinstance(fitted, ValueError):
            raise fitted
        return fitted.result

    def each_fitted(
        self, data: Data, responses: Sequence[tuple[type[Family], np.ndarray]]
    ) -> Generator[Fitted | ValueError, None, None]:
        """A fit for each family and y in place of the data's own, or the error that stopped it.

        X is placed once, and stays until the last fit has been taken.
        """
        with self.problem(data) as shared:
            settings = replace(
                self.settings_for(data), start=shared.index.numbers(self.start, "start")
            )
            problems = [replace(shared, family=family, y=y) for family, y in responses]
            first = _mixed_model(shared, settings, data)
            together = len(problems) > 1 and not first and settings.criterion != "cv"
            together &= not any(problem.family.stacked for problem in problems)
            solutions = select_each(problems, settings)
            for problem in problems:
                mixed = first and first.of(problem)
                solution = next(solutions) if together else self._alone(problem, settings, mixed)
                yield self._described(solution, problem, settings, data, mixed)

    def _described(
        self,
        solution: Solution | ValueError,
        problem: Problem,
        settings: Settings,
        data: Data,
        mixed: MixedModel | None = None,
    ) -> Fitted | ValueError:
        """The result of a solution, which is first found again if outliers ruled it."""
        notes: tuple[str, ...] = ()
        if isinstance(solution, Solution) and (tamed := _winsorised(problem, settings, solution)):
            problem, notes = tamed[0], tamed[1:]
            solution = self._alone(problem, settings, mixed := mixed and mixed.of(problem))
        if isinstance(solution, ValueError):
            return solution
        screening, leads = solution.screening or self.screening, np.asarray(solution.leads)
        result = Result(
            replace(solution, notes=solution.notes + notes, screening=screening),
            problem.index,
            problem.forced,
            replace(settings, screened=False),
            problem.family.name,
            data.X.shape[1],
            problem.design.location,
            tuple(data.names_of(leads)),
            tuple(data.X.variants["allele1"].iloc[leads])
            if isinstance(data.X, Genotypes)
            else None,
        )
        return _fitted(result, problem, mixed, data)

    def _alone(
        self, problem: Problem, settings: Settings, mixed: MixedModel | None
    ) -> Solution | ValueError:
        try:
            splits = self._splits(problem)
            return mixed.select(splits) if mixed else select(problem, settings, splits)
        except ValueError as error:
            return error.with_traceback(None)

    @contextmanager
    def fitted_again(self, data: Data, result: Result) -> Iterator[Fitted]:
        """An earlier fit, with X in place, and with the trait that it was of."""
        with self.problem(data) as given:
            tamed = _winsorised(given, result.settings, result.solution)
            problem = tamed[0] if tamed else given
            mixed = _mixed_model(problem, self.settings_for(data), data)
            yield _fitted(result, problem, mixed, data)

    def stability(self, data: Data, n_resamples: int, random_state: Any) -> pd.Series:
        """See `stability_selection`."""
        check_count("n_resamples", n_resamples, 1)
        rows, rng = np.flatnonzero(data.weights), np.random.default_rng(random_state)
        kinds = self.family.strata(data.y[rows])
        fewest = 2 if kinds is None else np.bincount(kinds)[self.family.needed(kinds)].min()
        if len(rows) < 4 or fewest < 2:
            raise ValueError(
                "Half-samples need at least 4 samples, and 2 of each class or 2 events."
            )
        settings = replace(self.settings_for(data), verbose=False)

        def half_weights(strata: list[np.ndarray]) -> np.ndarray:
            half = np.concatenate([rng.choice(s, len(s) // 2, replace=False) for s in strata])
            return data.weights * np.bincount(half, minlength=len(data.y))

        bar = progress_bar(self.settings.verbose, total=n_resamples, desc="Half-samples")
        with self.problem(data) as problem, bar as advance:
            if settings.screened:  # once, on all the samples
                run(problem, settings, partial(screen, problem, settings))
                settings = replace(settings, screened=False)
            counts, mixed = np.zeros(len(problem.index)), _mixed_model(problem, settings, data)
            at_once = (
                problem.fits_at_once()
                if not (settings.literal or mixed or settings.criterion == "cv")
                else 1
            )
            rows = draws_for(problem).order(data.weights > 0)
            kinds = self.family.strata(data.y[rows])
            strata = [rows] if kinds is None else [rows[kinds == kind] for kind in np.unique(kinds)]
            for span in spans(n_resamples, at_once):
                halves = [
                    replace(problem, weights=half_weights(strata)) for _ in range(n_resamples)[span]
                ]
                splits = list(map(self._splits, halves))
                for groups in (
                    map(mixed.choose_groups, halves, splits)
                    if mixed
                    else choose_groups(halves, settings, splits)
                ):
                    counts[list(groups)] += 1
                advance(len(halves))
        labels = pd.Index(problem.index.labels, name="group", tupleize_cols=False)
        frequency = pd.Series(counts / n_resamples, labels, name="frequency")
        return frequency.sort_values(ascending=False, kind="stable")
