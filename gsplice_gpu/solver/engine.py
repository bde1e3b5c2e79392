"""From a problem and settings to a solution."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from math import log

import numpy as np
import pandas as pd
from tqdm import tqdm

from ..backend.progress import show_passes
from ..backend.threads import own_threads
from ..designs.base import MAX_KERNEL_WIDTH
from .cross_validation import Split, cross_validate
from .problem import Problem, Settings
from .refit import Coefficients, refit
from .selection.search import Search
from .selection.splicing import by_score
from .setup import Setup, set_up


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


def select(problem: Problem, settings: Settings, splits: Sequence[Split] = ()) -> Solution:
    """Choose groups and fit them. `splits` are the folds for ``criterion="cv"``."""
    free = len(problem.index) - len(problem.forced)
    for name, size in (("size", settings.size or 0), ("min_size", settings.min_size)):
        if size > free:
            raise ValueError(f"{name}={size} is above the {free} groups to choose from; lower it.")
    # Wide groups and long ridge paths spend their time in BLAS, which then keeps its threads.
    in_kernels = problem.design.compiled and problem.index.sizes.max() <= MAX_KERNEL_WIDTH
    threads = own_threads if in_kernels and not settings.ridge else nullcontext
    bar = tqdm(desc="Fitting", unit=" sizes", disable=not settings.verbose)
    with bar, threads(), show_passes(settings.verbose):
        return problem.design.within_memory(lambda: _select(problem, settings, splits, bar))


def _select(problem: Problem, settings: Settings, splits: Sequence[Split], bar: tqdm) -> Solution:
    errors = None
    if settings.criterion == "cv":
        ridge, errors = cross_validate(problem, settings, splits, bar.update)
        settings = replace(settings, ridge=ridge)
    setup = set_up(problem, settings, bar.update)
    search, notes = setup.search, []
    if len(setup.too_wide):
        notes.append(
            f"Left out because the sample is too small for their rank, so that noise could fit it "
            f"perfectly: {problem.index.name(setup.too_wide)}. Split these groups or thin them."
        )
    if errors is not None:
        search.sequential(len(errors) - 1, stop_early=False, stop_if_perfect=settings.size is None)
        search.steps = {
            size: step._replace(criterion=errors[size]) for size, step in search.steps.items()
        }
    elif settings.size is not None:
        _fit_fixed_size(search, settings, settings.size)
    else:
        _choose_size(search, settings)
    if settings.size is None:
        size = search.best_size()
        if _cap_binds(search, settings, size):
            notes.append(
                f"The criterion is best at the largest size tried ({size}), so a larger model may "
                "be better. Raise max_size."
            )
    else:
        size = max(search.steps)
        if size < settings.size:
            notes.append(
                f"Only {size} of the {settings.size} groups asked for were selected: the response "
                "is constant, the other groups are, or the sample is too small for more."
            )
    return _solution(problem, settings, setup, size, notes)


def _fit_fixed_size(search: Search, settings: Settings, size: int) -> None:
    if search.response.explained:
        search.solve(0, search.splicer.forced)
    elif settings.paper:
        search.solve(size, search.splicer.forced + settings.start)
    else:
        search.sequential(size, stop_early=False, stop_if_perfect=False)


def _size_limit(search: Search, settings: Settings) -> int:
    dimensions = search.judge.dimensions
    if search.response.explained:
        return 0
    if settings.max_size is not None:
        return min(settings.max_size, dimensions.n_groups)
    if settings.search == "sequential" and settings.criterion in ("calibrated", "cv"):
        return dimensions.n_groups
    # The other criteria can fall without bound as a wide design nears a perfect fit.
    return min(max(dimensions.paper_max_size(), settings.min_size), dimensions.n_groups)


def _choose_size(search: Search, settings: Settings) -> None:
    limit = _size_limit(search, settings)
    if settings.search == "golden":
        search.golden(min(max(settings.min_size, 1), limit), limit)
        if settings.min_size == 0 and 0 not in search.steps:
            search.solve(0, search.splicer.forced)
    else:
        search.sequential(limit, stop_early=settings.max_size is None and not settings.paper)
    if search.splicer.exact:
        search.step_back()


def _cap_binds(search: Search, settings: Settings, size: int) -> bool:
    perfect = search.steps[size].deviance <= search.response.floor
    return not perfect and size == _size_limit(search, settings) < search.judge.dimensions.n_groups


def _solution(
    problem: Problem, settings: Settings, setup: Setup, size: int, notes: list[str]
) -> Solution:
    search, loss, unit = setup.search, problem.loss, setup.search.response.unit
    fit = search.fit(search.steps[size].groups)
    final = refit(fit, problem.index, search.scan.means, setup.covariates)
    if final.separated:
        notes.append(
            "The selected columns separate the classes, wholly or in part, so the likelihood has "
            "no maximum and some coefficients are arbitrarily large. Set ridge above 0."
        )
    n, ranks = search.judge.dimensions.n, search.scan.ranks
    importance = {
        group: loss.misfit(fit.deviance_after((group,), ()), n) - loss.misfit(fit.deviance, n)
        if len(search.working.slots([group]))
        else 0.0
        for group in fit.groups
    }
    groups = by_score(np.array(fit.groups, int), np.array(list(importance.values())))
    return Solution(
        groups=np.array(groups, int),
        importance=np.array([max(importance[group], 0.0) for group in groups]),
        ranks=ranks,
        scores=n * search.scan.first_gains() / (search.response.probe_variance or 1.0),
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
    shift = 0.0
    if problem.loss.quadratic and settings.criterion != "cv":
        # Back to the units of y. GIC is defined with log L, the others with log 2L.
        shift = search.judge.dimensions.n * (2 * log(unit) - log(2) * (settings.criterion == "gic"))
    return pd.DataFrame(
        {
            "size": sizes,
            "groups": [tuple(problem.index.labels[list(step.groups)].tolist()) for step in steps],
            "loss": [
                step.deviance * unit**2 / 2 * (not search.response.explained) for step in steps
            ],
            "criterion": [step.criterion + shift for step in steps],
        }
    )
