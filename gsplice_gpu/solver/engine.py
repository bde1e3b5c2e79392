"""From a problem and settings to a solution."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from math import log
from typing import TypeVar

import numpy as np
import pandas as pd

from ..backend.progress import progress_bar, show_passes
from ..backend.threads import own_threads
from ..designs.base import MAX_KERNEL_WIDTH
from .choice import Choice, choose
from .columns.passes import together
from .cross_validation import Split
from .models.subset_fit import Groups
from .problem import Problem, Settings
from .refit import Coefficients, Refit, refit
from .selection.search import Search
from .selection.splicing import by_score

T = TypeVar("T")


@dataclass(frozen=True)
class Solution:
    """A fitted model, on the host.

    Attributes
    ----------
    groups : the selected group numbers, most important first.
    importance : for each of those, the rise in −2 log likelihood if it is dropped.
    ranks : (J,).
    scores : (J,), each group's score statistic on its own: χ² on its rank under noise.
    dual : (p,), Xᵀ r / n; only for the paper's functions.
    notes : what the user should be warned of.
    heritability, heritability_left : under a mixed model, without the groups and with them.
    background : under a mixed model with a kinship from X, the background's predictor.
    """

    groups: np.ndarray
    importance: np.ndarray
    ranks: np.ndarray
    scores: np.ndarray
    coefficients: Coefficients
    loss: float
    path: pd.DataFrame
    ridge: float
    dual: np.ndarray | None
    notes: tuple[str, ...]
    heritability: float | None = None
    heritability_left: float | None = None
    background: Coefficients | None = None

    @property
    def predictor(self) -> Coefficients:
        """The groups and the background together."""
        if self.background is None:
            return self.coefficients
        return self.coefficients.plus(self.background)


def select(problem: Problem, settings: Settings, splits: Sequence[Split] = ()) -> Solution:
    """Choose groups and fit them. `splits` are the folds for ``criterion="cv"``."""

    def work(on_step: Callable[[int], object]) -> Solution:
        (choice,) = together([choose(problem, settings, splits, on_step)])
        return solution(problem, choice)

    return run(problem, settings, work)


def choose_groups(
    problems: Sequence[Problem], settings: Settings, splits: Sequence[Sequence[Split]]
) -> list[Groups]:
    """Only the groups, for problems that differ in their weights alone. They share passes."""

    def work(on_step: Callable[[int], object]) -> list[Groups]:
        pairs = zip(problems, splits, strict=True)
        choices = together([choose(problem, settings, own, on_step) for problem, own in pairs])
        return [choice.fit.groups for choice in choices]

    return run(problems[0], settings, work)


def run(
    problem: Problem,
    settings: Settings,
    work: Callable[[Callable[[int], object]], T],
    *,
    by_blas: bool = False,
) -> T:
    """Do a fit's `work`, with its progress bar and threads. It is given the bar's advance."""
    design, free = problem.design, len(problem.index) - len(problem.forced)
    for name, size in (("size", settings.size or 0), ("min_size", settings.min_size)):
        if size > free:
            raise ValueError(f"{name}={size} is above the {free} groups to choose from; lower it.")
    # Wide groups of a dense matrix spend their time in BLAS, which then keeps its threads.
    narrow = design.is_packed or problem.index.sizes.max() <= MAX_KERNEL_WIDTH
    threads = own_threads if design.compiled and narrow and not by_blas else nullcontext
    with (
        progress_bar(settings.verbose, desc="Fitting", unit=" sizes") as advance,
        threads(),
        show_passes(settings.verbose),
    ):
        return design.within_memory(lambda: work(advance))


def own_scores(problem: Problem, search: Search) -> np.ndarray:
    """See `Solution.scores`."""
    n, variance = search.judge.dimensions.n, search.observed.response.probe_variance
    return n * problem.loss.scale * search.scan.first_gains() / (variance or 1.0)


def solution(problem: Problem, choice: Choice, final: Refit | None = None) -> Solution:
    """`final` is the fit to report, if that is not the choice's own."""
    settings, setup, search, fit, notes = choice
    loss, unit = problem.loss, fit.response.unit
    final = final or refit(fit, problem.index, search.scan.means, setup.covariates)
    if final.separated:
        notes.append(
            "The selected columns separate the classes, wholly or in part, so the likelihood has "
            "no maximum and some coefficients are arbitrarily large. Set ridge above 0."
        )
    n, ranks, members = search.judge.dimensions.n, search.scan.ranks, np.array(fit.groups, int)
    varied = search.working.widths_of(fit.groups) > 0
    importance = np.zeros(len(members))
    importance[varied] = [
        loss.misfit(deviance, n) - loss.misfit(fit.deviance, n)
        for deviance in fit.deviances_without(members[varied].tolist())
    ]
    order = [fit.groups.index(group) for group in by_score(members, importance)]
    return Solution(
        groups=members[order],
        importance=np.maximum(importance[order], 0.0),
        ranks=ranks,
        scores=own_scores(problem, search),
        coefficients=final.coefficients,
        loss=final.deviance * unit**2 / 2,
        path=_path(problem, settings, search),
        ridge=float(settings.ridge),
        dual=search.scan.dual(final.residual) * unit if settings.paper else None,
        notes=tuple(notes),
    )


def _path(problem: Problem, settings: Settings, search: Search) -> pd.DataFrame:
    sizes, unit = sorted(search.steps), search.response.unit
    steps = [search.steps[size] for size in sizes]
    shift, observed = 0.0, search.observed.response
    if problem.loss.quadratic and settings.criterion != "cv":
        # Back to the units of y. GIC is defined with log L, the others with log 2L.
        shift = search.judge.dimensions.n * (2 * log(unit) - log(2) * (settings.criterion == "gic"))
    return pd.DataFrame(
        {
            "size": sizes,
            "groups": [tuple(problem.index.labels[list(step.groups)].tolist()) for step in steps],
            "loss": [
                step.deviance * observed.unit**2 / 2 * (not observed.explained) for step in steps
            ],
            "criterion": [step.criterion + shift for step in steps],
        }
    )
