"""Run the search that the settings call for, and pick a model from its path."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple, cast

import numpy as np

from ..columns.passes import Task
from ..columns.scan import Scan
from ..families.fits.fit import Fit
from ..null.surrogate import residuals
from ..null.wild_values import is_explained, is_wild, ruling_notes
from ..search.criteria import Calibrated
from ..search.ridge_path import ridge_path
from ..search.robust import RobustSelection
from ..search.sizes import Search
from ..search.stepwise import Stepwise
from .cross_validation import Split, cross_validate, is_ridge_path
from .problem import Problem, Settings
from .setup import Setup, set_up


class Choice(NamedTuple):
    """`settings` has the ridge penalty that was used. `search` has the path, and `fit` is of y."""

    settings: Settings
    setup: Setup
    search: Search
    fit: Fit
    notes: list[str]


def choose(
    problem: Problem,
    settings: Settings,
    splits: Sequence[Split],
    on_step: Callable[[int], object],
    scan: Scan | None = None,
) -> Task[Choice]:
    errors = None
    if settings.criterion == "cv":
        ridge, errors = cross_validate(problem, settings, splits, on_step)
        settings = replace(settings, ridge=ridge)
    setup = set_up(problem, settings, on_step, known=scan)
    search = setup.search
    if errors is not None:
        fit = yield from _by_held_out_error(problem, search, settings, errors)
    elif settings.size is not None:
        _fit_fixed_size(search, settings, settings.size)
        fit = search.fit(search.steps[max(search.steps)].groups)
    elif settings.guarded:
        plain, first = search, search.tamed()
        search, fit = yield from guarded(first, settings)
        wild = _wild_traits(plain, fit) if first is not plain else []
        if wild and all(is_explained(y, residual, problem.weights) for y, residual in wild):
            # The groups explain the wild values, so the model is linear in y and not in its ranks.
            search, fit = yield from guarded(plain, settings, fit)
    else:
        fit = _choose_size(search, settings)
    notes = notes_on(problem, settings, setup, search, search.splicer.size(fit))
    fit = search.observed.renewed(fit)
    if not (settings.paper or problem.null):
        wild = _wild_traits(search, fit)
        notes += [note for _, left in wild for note in ruling_notes(left, problem.weights)][:1]
    return Choice(settings, setup, search, fit, notes)


def _wild_traits(search: Search, fit: Fit) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each trait that has wild values, and what the groups of `fit` leave of it."""
    observed, weights = search.observed, search.working.frame.weights
    wild = [is_wild(trait.given, weights) for trait in observed.family.traits]
    return [
        (own.family.given, residuals(own) * own.family.unit * (own.deviance > own.family.floor))
        for own in compress(observed.trait_fits(fit) if any(wild) else (), wild)
    ]


def _by_held_out_error(
    problem: Problem, search: Search, settings: Settings, errors: np.ndarray
) -> Task[Fit]:
    fixed, forward_only = settings.size is not None, is_ridge_path(problem, settings)
    if forward_only:
        yield from ridge_path(search, len(errors) - 1)
    else:
        search.sequential(len(errors) - 1, stop_early=False, stop_if_perfect=not fixed)
    size = max(search.steps) if fixed else int(errors[: len(search.steps)].argmin())
    if forward_only:
        search.solve(size, search.steps[size].groups)
    search.steps = {at: step._replace(criterion=errors[at]) for at, step in search.steps.items()}
    return search.fit(search.steps[size].groups)


def guarded(
    plain: Search, settings: Settings, start: Fit | None = None
) -> Task[tuple[Search, Fit]]:
    """Robust selection: the search that has the path, and the chosen fit of its response."""
    criterion, limit = cast(Calibrated, plain.judge), _size_limit(plain, settings)

    def run(search: Search, start: Fit) -> Task[Fit]:
        if settings.stepwise:
            return (yield from Stepwise(search, criterion, limit).run(start))
        return _choose_size(search, settings)

    search, fit = yield from RobustSelection(plain).select(run, start)
    if not search.steps or set(search.steps[search.best_size()].groups) != set(fit.groups):
        Stepwise(search, criterion, limit).describe(fit, whole=settings.max_size is not None)
    return search, fit


def _fit_fixed_size(search: Search, settings: Settings, size: int) -> None:
    if search.family.explained:
        search.solve(0, search.splicer.forced)
    elif settings.paper:
        search.solve(size, search.splicer.forced + settings.start)
    else:
        search.sequential(size, stop_early=False, stop_if_perfect=False)


def _size_limit(search: Search, settings: Settings) -> int:
    dimensions = search.judge.dimensions
    if search.family.explained:
        return 0
    if settings.max_size is not None:
        return min(settings.max_size, dimensions.n_groups)
    if settings.search == "sequential" and settings.criterion in ("calibrated", "cv"):
        return dimensions.n_groups
    # The other criteria can fall without bound as a wide design nears a perfect fit.
    return min(max(dimensions.paper_max_size(), settings.min_size), dimensions.n_groups)


def _choose_size(search: Search, settings: Settings) -> Fit:
    limit = _size_limit(search, settings)
    if settings.search == "golden":
        search.golden(min(max(settings.min_size, 1), limit), limit)
        if settings.min_size == 0 and 0 not in search.steps:
            search.solve(0, search.splicer.forced)
    else:
        search.sequential(limit, stop_early=settings.max_size is None and not settings.paper)
    if search.splicer.exact:
        search.step_back()
    return search.fit(search.steps[search.best_size()].groups)


def _cap_binds(search: Search, settings: Settings, size: int) -> bool:
    perfect = search.steps[size].deviance <= search.family.floor
    return not perfect and size == _size_limit(search, settings) < search.judge.dimensions.n_groups


def notes_on(
    problem: Problem, settings: Settings, setup: Setup, search: Search, size: int
) -> list[str]:
    notes = []
    if len(setup.too_wide):
        notes.append(
            f"Left out because the sample is too small for their rank, so that noise could fit it "
            f"perfectly: {problem.index.name(setup.too_wide)}. Split these groups or thin them."
        )
    if not search.judge.dimensions.n_groups and len(problem.index) > len(problem.forced):
        notes.append(
            "No group could be selected: each is constant in these samples, explained by the "
            "covariates, or too wide for them."
        )
    if settings.size is None and _cap_binds(search, settings, size):
        notes.append(
            f"The criterion is best at the largest size tried ({size}), so a larger model may "
            "be better. Raise max_size."
        )
    if settings.size is not None and size < settings.size:
        notes.append(
            f"Only {size} of the {settings.size} groups asked for were selected: the response "
            "is constant, the other groups are, or the sample is too small for more."
        )
    return notes
