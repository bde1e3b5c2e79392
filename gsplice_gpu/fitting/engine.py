"""From a problem and settings to a solution."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import repeat
from typing import Any, TypeVar

import numpy as np

from ..backend import spans
from ..backend.convergence import warning_once
from ..backend.progress import progress_bar, show_passes
from ..backend.threads import own_threads, within_quota
from ..columns.passes import together
from ..columns.scan import Scan
from ..data.wording import counted, option
from ..designs.base import MAX_KERNEL_WIDTH
from ..families.fits.fit import Groups
from ..inference.credible_sets import CredibleMember, credible_sets
from ..inference.credit import credited_groups
from ..inference.leads import LeadTests
from ..inference.variants import likelihood_variant_tests, linear_variant_tests
from ..null.kinship.few_rows import fit_rows
from ..search.loss import Task
from ..search.state import Search
from .choice import choose
from .cross_validation import Split
from .problem import Problem, Settings
from .setup import set_up, shared_scans
from .solution import Solution, solution

T = TypeVar("T")
_TRAITS_AT_ONCE = 24


class TooManyColumnsError(ValueError):
    """A model that only a ridge penalty made possible."""


def select(problem: Problem, settings: Settings, splits: Sequence[Split] = ()) -> Solution:
    """Choose groups and fit them. `splits` are the folds for ``criterion="cv"``."""

    def work(on_sweep: Callable[[int], object]) -> Solution:
        (choice,) = together([choose(problem, settings, splits, on_sweep)])
        return solution(problem, choice)

    return run(problem, settings, work)


def select_each(problems: Sequence[Problem], settings: Settings) -> Iterator[Solution | ValueError]:
    """`select` for problems that differ only in trait and family, without cross-validation.

    They share their passes, and the groups' factors. One that fails gives its error.
    """

    def alone(problem: Problem, scan: Scan, on_sweep: Callable[[int], object]) -> Task[Any]:
        try:
            return solution(problem, (yield from choose(problem, settings, (), on_sweep, scan)))
        except ValueError as error:
            return error.with_traceback(None)  # which would hold its search

    def work(batch: Sequence[Problem], on_sweep: Callable[[int], object]) -> list[Any]:
        scans[:] = shared_scans(batch, settings, scans[0] if scans else None)
        return together(list(map(alone, batch, scans, repeat(on_sweep))))

    scans = list[Scan]()
    for span in spans(len(problems), problems[0].fits_at_once(_TRAITS_AT_ONCE)):
        yield from run(problems[0], settings, partial(work, problems[span]))


def choose_groups(
    problems: Sequence[Problem], settings: Settings, splits: Sequence[Sequence[Split]]
) -> list[Groups]:
    """Only the groups, for problems that differ in their weights alone. They share passes."""

    def work(on_sweep: Callable[[int], object]) -> list[Groups]:
        pairs = zip(problems, splits, strict=True)
        choices = together([choose(problem, settings, own, on_sweep) for problem, own in pairs])
        return [credited_groups(choice.search, choice.fit.groups) for choice in choices]

    return run(problems[0], settings, work)


def credible_members(
    problem: Problem, settings: Settings, groups: Groups, level: float
) -> list[CredibleMember]:
    """The credible sets of a model's `groups`. `settings` are `Settings.for_evidence`."""

    def work(on_sweep: Callable[[int], object]) -> list[CredibleMember]:
        search = set_up(problem, settings, on_sweep).search
        return credible_members_of(search, groups, level)

    return run(problem, settings, work)


def credible_members_of(search: Search, groups: Groups, level: float) -> list[CredibleMember]:
    forced, dimensions = search.splicer.forced, search.judge.dimensions
    signals = tuple(group for group in groups if group not in forced and dimensions.ranks[group])
    if dimensions.ranks[list(signals)].sum() > dimensions.room:
        raise TooManyColumnsError(
            "Credible sets need a model with fewer independent columns than there are samples."
        )
    if not signals:
        return []
    fit = search.loss.fit(forced + signals)
    search = search.on(search.loss.tamed().surrogate_at(fit))
    return credible_sets(search, search.loss.fitter.renewed(fit), signals, level)


def variant_tests(problem: Problem, settings: Settings, columns: np.ndarray) -> LeadTests:
    """Of some columns of genotypes, each beside the covariates alone."""

    def work(_: object) -> LeadTests:
        frame, design = problem.frame(bool(settings.fit_intercept))[0], problem.design
        if (family := problem.family(problem.y, frame)).quadratic:
            given = family.probe * family.unit, family.unit**2 * (not family.explained)
            return linear_variant_tests(design, frame, columns, *given)
        eta = frame.backend.download(fit_rows(family, frame.device_base, 0 * frame.weights)[0])
        return likelihood_variant_tests(design, problem.covariates, columns, family, eta)

    return run(problem, settings, work)


def run(
    problem: Problem,
    settings: Settings,
    work: Callable[[Callable[[int], object]], T],
    *,
    by_blas: bool = False,
) -> T:
    """Do a fit's `work`, with its progress bar and threads. It is given `Search.on_sweep`."""
    design = problem.design
    # Wide groups of a dense matrix spend their time in BLAS, which then keeps its threads.
    narrow = design.is_packed or problem.index.sizes.max() <= MAX_KERNEL_WIDTH
    by_kernels = (design.compiled or design.backend.is_cuda) and narrow and not by_blas
    with running(settings, len(problem.index) - len(problem.forced), by_kernels) as on_sweep:
        return design.within_memory(lambda: work(on_sweep))


@contextmanager
def running(settings: Settings, free: int, by_kernels: bool) -> Iterator[Callable[[int], object]]:
    """A fit's progress bar and threads, among so many `free` groups. It gives `Search.on_sweep`."""
    for name, size in (("size", settings.size or 0), ("min_size", settings.min_size)):
        if size > free:
            raise ValueError(
                f"{option(name, size)} is above the {counted(free, 'group')} to choose from; "
                "lower it."
            )
    threads = own_threads if by_kernels else within_quota
    with (
        progress_bar(settings.verbose, desc="Fitting", unit=" sweeps") as advance,
        threads(),
        show_passes(settings.verbose),
        warning_once(),
    ):
        yield lambda groups: advance(1, counted(groups, "group"))
