"""One analysis from checked inputs to a result, for both the estimators and the commands.

Nothing here imports scikit-learn, which alone takes longer to load than most fits take to run.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from . import diagnostics, families
from .backend import HOST, backend_of, spans, to_host
from .backend.progress import progress_bar
from .designs import fit_needs, is_dask, open_design
from .designs.base import Columns
from .groups import GroupIndex
from .inputs import Data, make_splits
from .solver import Loss, Problem, Settings, Solution, choose_groups, select
from .solver.cross_validation import Split
from .solver.engine import select_each, stand_ins
from .solver.evidence.own_tests import OwnTests
from .solver.evidence.stand_ins import StandIn
from .solver.problem import check_count

if TYPE_CHECKING:
    from .solver.mixed import MixedModel


@dataclass(frozen=True)
class Result:
    """A solution, with what is needed to describe it. It holds nothing of X."""

    solution: Solution
    index: GroupIndex
    forced: tuple[int, ...]
    settings: Settings
    family: str
    n_columns: int
    location: str
    leads: tuple[Any, ...] | None = None  # the names of `solution.leads`

    @property
    def labels(self) -> np.ndarray:
        return self.index.labels[self.solution.groups]

    @property
    def size(self) -> int:
        """The number of groups chosen, without those always included."""
        return len(self.solution.groups) - len(self.forced)

    def coef(self) -> np.ndarray:
        """A coefficient for every column of X; for several linear predictors, a row of them."""
        return self.solution.coefficients.spread(self.n_columns)

    def by_feature(self, count: int) -> np.ndarray:
        """`coef`, with a first axis for each of `count` features that splines expanded."""
        return np.stack(np.split(self.coef(), count))

    def summary(self) -> pd.DataFrame:
        groups = self.solution.groups
        return pd.DataFrame(
            {
                "group": self.labels,
                "size": self.index.sizes[groups],
                "rank": self.solution.ranks[groups],
                "importance": self.solution.importance,
                "always_included": np.isin(groups, self.forced),
                "lead": None if self.leads is None else list(self.leads),
                "explained": np.nan if self.solution.shares is None else self.solution.shares,
            }
        )

    def minus_log10_p(self) -> np.ndarray:
        """Of every group's own test; NaN for a group that cannot be tested."""
        tests = self.solution.tests or OwnTests(self.solution.scores)
        return -tests.log_p(self.solution.dof) / np.log(10) + 0.0

    def group_tests(self) -> pd.DataFrame:
        solution, minus_log10_p = self.solution, self.minus_log10_p()
        statistics = solution.tests.statistics if solution.tests else solution.scores
        return pd.DataFrame(
            {
                "group": self.index.labels,
                "size": self.index.sizes,
                "rank": solution.ranks,
                "statistic": np.where(np.isnan(minus_log10_p), np.nan, statistics),
                "p_value": 10**-minus_log10_p,
                "selected": np.isin(np.arange(len(self.index)), solution.groups),
                "minus_log10_p": minus_log10_p,
            }
        )

    @property
    def measure(self) -> str:
        return {"gaussian": "variance", "multitask": "generalised variance"}.get(
            self.family, "deviance"
        )

    @property
    def explained(self) -> float:
        """The selected groups' in-sample share of the `measure`; NaN if no loss tells it."""
        losses = self.solution.path.set_index("size")["loss"]
        if not losses.get(0, 0) > 0 or self.solution.ridge:
            return np.nan
        return 1 - losses[self.size] / losses[0]

    def fit_in_words(self) -> str:
        solution = self.solution
        if not self.size or np.isnan(self.explained):
            return ""
        others = ["the covariates"] * bool(len(solution.coefficients.covariates))
        others += ["the groups always included"] * bool(self.forced)
        left = f" left after {' and '.join(others)}" * bool(others)
        left += ", on the mixed model's scale" * self.settings.mixed
        return (
            f"The selected groups explain {self.explained:.1%} of the "
            f"{self.measure}{left}. That is an in-sample figure: expect less in new samples."
        )

    @property
    def significance(self) -> float:
        """The −log10 p that one of all the groups' tests exceeds by chance, at the error rate."""
        return -np.log10(self.settings.error_rate / max(int((self.solution.ranks > 0).sum()), 1))

    @property
    def inflation(self) -> float:
        return diagnostics.inflation(self.solution)

    @property
    def cautions(self) -> tuple[str, ...]:
        """What the user should be warned of. The paper's functions promise no error rate."""
        notes = self.solution.notes
        if self.settings.paper:
            return notes
        return notes + diagnostics.inflation_notes(self.solution, self.family in families.MIXED)

    def warn(self, stacklevel: int) -> None:
        for note in self.cautions:
            warnings.warn(note, UserWarning, stacklevel=stacklevel + 1)


class Fitted(NamedTuple):
    """A result; and, while X is still in place, the way to its credible sets at a level."""

    result: Result
    stand_ins: Callable[[float], list[StandIn]]


def _mixed_model(problem: Problem, settings: Settings, data: Data) -> MixedModel | None:
    if not settings.mixed:
        return None
    from .solver.mixed import MixedModel  # it loads SciPy's optimisers

    return MixedModel(problem, settings, data.kinship)


def _stand_ins(
    problem: Problem, settings: Settings, mixed: MixedModel | None, solution: Solution, level: float
) -> list[StandIn]:
    groups = tuple(solution.groups.tolist())
    if mixed:
        return mixed.stand_ins(groups, level)
    return stand_ins(problem, settings.for_evidence(), groups, level)


def described(
    solution: Solution | ValueError,
    problem: Problem,
    settings: Settings,
    data: Data,
    mixed: MixedModel | None = None,
) -> Fitted | ValueError:
    if isinstance(solution, ValueError):
        return solution
    result = Result(
        solution,
        problem.index,
        problem.forced,
        settings,
        problem.loss.name,
        data.X.shape[1],
        problem.design.location,
        tuple(data.names_of(np.asarray(solution.leads))),
    )
    return Fitted(result, partial(_stand_ins, problem, settings, mixed, solution))


def credible_table(members: list[StandIn], index: GroupIndex, leads: list[Any]) -> pd.DataFrame:
    """A row for each member of a credible set. `leads` names their lead columns."""
    signals, groups = (np.array([member[at] for member in members], int) for at in (0, 1))
    probabilities = np.array([member.probability for member in members], float)
    labels = {"signal": index.labels[signals], "group": index.labels[groups]}
    return pd.DataFrame({**labels, "probability": probabilities, "lead": leads})


@dataclass(frozen=True)
class Analysis:
    """A loss and the estimators' parameters. The response in `Data` must be coded as numbers."""

    loss: Loss
    settings: Settings
    groups: Any
    device: Any
    always_include: Any = None
    cv: Any = None
    start: Any = None

    @staticmethod
    def from_parameters(loss: Loss, parameters: dict[str, Any]) -> Analysis:
        """Check the parameters that need no data. Names that are not parameters are ignored."""

        def of(kind: Any) -> dict[str, Any]:
            return {f.name: parameters[f.name] for f in fields(kind) if f.name in parameters}

        return Analysis(loss, Settings(**of(Settings)), **of(Analysis))

    def settings_for(self, data: Data) -> Settings:
        settings = self.settings if data.kinship is None else replace(self.settings, mixed=True)
        if settings.mixed:
            families.require(self.loss.name, families.MIXED, "A mixed model (mixed, or a kinship)")
        # A Cox model has no intercept, and its columns are centred as if it had.
        return replace(settings, fit_intercept=True) if self.loss.name == "cox" else settings

    @contextmanager
    def problem(self, data: Data) -> Iterator[Problem]:
        """Place X on its device for as long as the context lasts."""
        groups = self.groups if backend_of(self.groups) is HOST else to_host(self.groups)
        index = data.index(groups)
        mixed = self.settings_for(data).mixed
        if mixed and is_dask(data.X):
            raise ValueError(
                "A mixed model cannot be fitted on Dask. Pass X as a local array, or as genotypes."
            )
        dense_kinship = mixed and not hasattr(data.kinship, "tocsr")
        needs = fit_needs(data.X, index, data.covariates.shape[1], dense_kinship)
        with open_design(data.X, self.device, index, local=mixed, needs=needs) as design:
            yield self.problem_on(design, index, data)

    def problem_on(self, design: Columns, index: GroupIndex, data: Data) -> Problem:
        forced = index.numbers(self.always_include, "always_include")
        return Problem(design, index, self.loss, data.y, data.weights, data.covariates, forced)

    def _splits(self, problem: Problem) -> list[Split]:
        if self.settings.criterion != "cv":
            return []
        return make_splits(self.cv, problem.y, problem.weights, problem.loss)

    def fit(self, data: Data) -> Result:
        with closing(self.each_fitted(data, [(self.loss, data.y)])) as fits:
            fitted = next(fits)
        if isinstance(fitted, ValueError):
            raise fitted
        return fitted.result

    def each_fitted(
        self, data: Data, responses: Sequence[tuple[Loss, np.ndarray]]
    ) -> Generator[Fitted | ValueError, None, None]:
        """A fit for each loss and y in place of the data's own, or the error that stopped it.

        X is placed once, and stays until the last fit has been taken.
        """
        with self.problem(data) as shared:
            settings = replace(
                self.settings_for(data), start=shared.index.numbers(self.start, "start")
            )
            problems = [replace(shared, loss=loss, y=y) for loss, y in responses]
            first = _mixed_model(shared, settings, data)
            together = len(problems) > 1 and not first and settings.criterion != "cv"
            together &= not any(problem.loss.stacked for problem in problems)
            solutions = select_each(problems, settings)
            for problem in problems:
                mixed = first and first.of(problem)
                solution = next(solutions) if together else self._alone(problem, settings, mixed)
                yield described(solution, problem, settings, data, mixed)

    def _alone(
        self, problem: Problem, settings: Settings, mixed: MixedModel | None
    ) -> Solution | ValueError:
        try:
            splits = self._splits(problem)
            return mixed.select(splits) if mixed else select(problem, settings, splits)
        except ValueError as error:
            return error

    def stand_ins(self, data: Data, solution: Solution, level: float) -> list[StandIn]:
        """The credible sets of an earlier fit."""
        families.require(self.loss.name, families.CREDIBLE, "Making credible sets")
        with self.problem(data) as problem:
            settings = self.settings_for(data)
            mixed = _mixed_model(problem, settings, data)
            return _stand_ins(problem, settings, mixed, solution, level)

    def stability(self, data: Data, n_resamples: int, random_state: Any) -> pd.Series:
        """See `stability_selection`."""
        check_count("n_resamples", n_resamples, 1)
        rows, rng = np.flatnonzero(data.weights), np.random.default_rng(random_state)
        kinds = self.loss.strata(data.y[rows])
        strata = [rows] if kinds is None else [rows[kinds == kind] for kind in np.unique(kinds)]
        fewest = 2 if kinds is None else np.bincount(kinds)[self.loss.needed(kinds)].min()
        if len(rows) < 4 or fewest < 2:
            raise ValueError(
                "Half-samples need at least 4 samples, and 2 of each class or 2 events."
            )
        settings = replace(self.settings_for(data), verbose=False)

        def half_weights() -> np.ndarray:
            half = np.concatenate([rng.choice(s, len(s) // 2, replace=False) for s in strata])
            return data.weights * np.bincount(half, minlength=len(data.y))

        bar = progress_bar(self.settings.verbose, total=n_resamples, desc="Half-samples")
        with self.problem(data) as problem, bar as advance:
            counts, mixed = np.zeros(len(problem.index)), _mixed_model(problem, settings, data)
            at_once = problem.fits_at_once() if settings.stepwise and not mixed else 1
            for span in spans(n_resamples, at_once):
                halves = [
                    replace(problem, weights=half_weights()) for _ in range(n_resamples)[span]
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
