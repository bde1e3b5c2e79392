"""From a problem and settings to a solution."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from math import log
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..backend import spans
from ..backend.progress import progress_bar, show_passes
from ..backend.threads import own_threads, within_quota
from ..designs.base import MAX_KERNEL_WIDTH
from .choice import Choice, choose
from .columns.passes import Task, together
from .columns.scan import Scan
from .cross_validation import Split
from .evidence.columns import beside, members_alone
from .evidence.own_tests import OwnTests, likelihood_tests, linear_tests
from .evidence.stand_ins import StandIn, credible_sets
from .models.extended import Extended
from .models.fitter import on_device
from .models.leave_one_out import deviances_and_gradients
from .models.newton import NewtonFit
from .models.subset_fit import Fit, Groups
from .models.survival import Baseline
from .problem import Problem, Settings
from .refit import Coefficients, Refit, refit
from .selection.robust import Guard, RobustSelection
from .selection.search import Search
from .selection.splicing import by_score
from .setup import SharedScans, set_up

T = TypeVar("T")
TRAITS_AT_ONCE = 24


class TooManyColumnsError(ValueError):
    """A model that only a ridge penalty made possible."""


@dataclass(frozen=True)
class Solution:
    """A fitted model, on the host.

    Attributes
    ----------
    groups : the selected group numbers, most important first.
    importance : for each of those, the rise in −2 log likelihood if it is dropped.
    ranks : (J,).
    scores : (J,), each group's score statistic on its own: χ² on its `dof` under noise.
    dual : (p,), Xᵀ r / n; only for the paper's functions.
    notes : what the user should be warned of.
    heritability, heritability_left : under a mixed model, without the groups and with them.
    background : under a mixed model with a kinship from X, the background's predictor.
    tests : every group's own test. None, as are the next two, in an earlier release's pickle.
    leads : for each selected group, the column that explains most beside the other groups.
    shares : for each, the rise in deviance if it is dropped, over the deviance with no group.
    outputs : the number of free linear predictors.
    baseline : a Cox model's baseline hazard.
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
    tests: OwnTests | None = None
    leads: np.ndarray | None = None
    shares: np.ndarray | None = None
    outputs: int = 1
    baseline: Baseline | None = None

    @property
    def dof(self) -> np.ndarray:
        """Each group's degrees of freedom."""
        return self.outputs * self.ranks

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


def select_each(problems: Sequence[Problem], settings: Settings) -> Iterator[Solution | ValueError]:
    """`select` for problems on one design, or on parts of one, without cross-validation.

    They share their passes. Those on the same design differ only in response and loss, and share
    the groups' factors too. One that fails gives its error.
    """

    def alone(problem: Problem, scan: Scan, on_step: Callable[[int], object]) -> Task[Any]:
        try:
            return solution(problem, (yield from choose(problem, settings, (), on_step, scan)))
        except ValueError as error:
            return error

    def work(batch: Sequence[Problem], on_step: Callable[[int], object]) -> list[Any]:
        return together(list(map(alone, batch, scans.of(batch), repeat(on_step))))

    scans = SharedScans(settings)
    for span in spans(len(problems), problems[0].fits_at_once(TRAITS_AT_ONCE)):
        yield from run(problems[0], settings, partial(work, problems[span]))


def choose_groups(
    problems: Sequence[Problem], settings: Settings, splits: Sequence[Sequence[Split]]
) -> list[Groups]:
    """Only the groups, for problems that differ in their weights alone. They share passes."""

    def work(on_step: Callable[[int], object]) -> list[Groups]:
        pairs = zip(problems, splits, strict=True)
        choices = together([choose(problem, settings, own, on_step) for problem, own in pairs])
        return [choice.fit.groups for choice in choices]

    return run(problems[0], settings, work)


def stand_ins(problem: Problem, settings: Settings, groups: Groups, level: float) -> list[StandIn]:
    """The credible sets of a model's `groups`. `settings` are `Settings.for_evidence`."""

    def work(on_step: Callable[[int], object]) -> list[StandIn]:
        search = set_up(problem, settings, on_step).search
        return stand_ins_of(search, problem.guard, settings.robust, groups, level)

    return run(problem, settings, work)


def stand_ins_of(
    search: Search, guard: Guard | None, robust: bool, groups: Groups, level: float
) -> list[StandIn]:
    forced, dimensions = search.splicer.forced, search.judge.dimensions
    signals = tuple(group for group in groups if group not in forced and dimensions.ranks[group])
    if dimensions.ranks[list(signals)].sum() > dimensions.room:
        raise TooManyColumnsError(
            "Credible sets need a model with fewer independent columns than there are samples."
        )
    if not signals:
        return []
    fit = search.fit(forced + signals)
    if robust:
        search = RobustSelection(search if guard else search.tamed(), guard).search_at(fit)
    return credible_sets(search, search.fitter.renewed(fit), signals, level)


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
    threads = own_threads if design.compiled and narrow and not by_blas else within_quota
    with (
        progress_bar(settings.verbose, desc="Fitting", unit=" sizes") as advance,
        threads(),
        show_passes(settings.verbose),
    ):
        return design.within_memory(lambda: work(advance))


def own_scores(problem: Problem, search: Search) -> np.ndarray:
    """See `Solution.scores`."""
    n, variance = search.judge.dimensions.n, search.probed.probe_variance
    return n * problem.loss.scale * search.scan.first_gains() / (variance or 1.0)


def _members(search: Search, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """For each member, the deviance without it, and its lead column."""
    working, members = search.working, np.array(fit.groups, int)
    varied = working.widths_of(fit.groups) > 0
    listed, deviances = members[varied].tolist(), np.full(len(members), fit.deviance)
    if fit.response.loss.quadratic and listed:
        deviances[varied] = fit.deviances_without(listed)
        candidates = members_alone(search.fitter.renewed(fit), search.scan, listed)
    elif isinstance(fit, NewtonFit) and fit.large:
        known, alone = deviances_and_gradients(fit, listed), members_alone(fit, search.scan, listed)
        deviances[varied] = [deviance for deviance, _ in known]
        candidates = [own._replace(gradient=d) for own, (_, d) in zip(alone, known, strict=True)]
    else:
        candidates = []
        for place, group in zip(np.flatnonzero(varied), listed, strict=True):
            smaller = fit.exchanged((group,), ())
            deviances[place] = smaller.deviance
            candidates += beside(smaller, search.scan, (), [group])
    leads = working.index.starts[members]
    leads[varied] += np.array([candidate.lead() for candidate in candidates], int)
    return deviances, working.index.columns[leads]


def solution(
    problem: Problem, choice: Choice, final: Refit | None = None, tests: OwnTests | None = None
) -> Solution:
    """`final` is the fit to report and `tests` the tests, where they are not the choice's own."""
    settings, setup, search, fit, notes = choice
    loss, unit = search.judge.loss, fit.response.unit
    final = final or refit(on_device(fit), search.scan.means, setup.covariates)
    if final.separated:
        notes.append(
            f"The selected columns {loss.unbounded}, so the likelihood has no maximum and "
            "some coefficients are arbitrarily large. Set ridge above 0."
        )
    n, ranks, members = search.judge.dimensions.n, search.scan.ranks, np.array(fit.groups, int)
    (without, leads), null_deviance = _members(search, fit), 1.0
    importance = np.array([loss.misfit(d, n) - loss.misfit(fit.deviance, n) for d in without])
    if not loss.quadratic:
        null = on_device(search.observed.fit(()))
        null_deviance, response = null.deviance, search.observed.response
        if settings.robust and response.tamed is not response:
            null = search.observed.of(response.tamed).fit(())
        tests = likelihood_tests(problem, search, null, settings.robust)
    elif tests is None and not settings.paper:
        tests = linear_tests(search, problem.guard, settings.robust)
    extended = isinstance(fit.response, Extended)
    order = [fit.groups.index(group) for group in by_score(members, importance)]
    return Solution(
        groups=members[order],
        importance=np.maximum(importance[order], 0.0),
        ranks=ranks // fit.response.outputs,
        scores=tests.statistics if tests and extended else own_scores(problem, search),
        coefficients=final.coefficients,
        loss=final.deviance * unit**2 / 2,
        path=_path(problem, settings, search),
        ridge=float(settings.ridge),
        dual=search.scan.dual(final.residual) * unit if settings.paper else None,
        notes=tuple(notes),
        tests=tests,
        leads=leads[order],
        shares=np.maximum(without - fit.deviance, 0.0)[order] / null_deviance,
        outputs=fit.response.outputs,
        baseline=final.baseline,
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
