"""Run the search that the settings call for, and pick a model from its path."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple, cast

import numpy as np

from ..columns.passes import Task
from ..columns.scan import Scan
from ..data.terms import BURDEN, RARE
from ..data.wording import counted, option
from ..families.fits.fit import Fit
from ..inference.confounding import ConfoundedError, Confounding, confounding
from ..null.surrogate import residuals
from ..null.wild_values import is_explained, is_wild
from ..search.loop import Loop
from ..search.paper import Paper
from ..search.path import forward, forward_path, next_groups, write_path
from ..search.pruning import likelihood_margins, pruned
from ..search.robust import RobustSelection
from ..search.state import Search
from .cross_validation import Split, cross_validate
from .problem import Problem, Settings
from .setup import Setup, set_up

#: On its way, the search may pass through models of twice `max_size`, and so many groups more.
_LEEWAY = 10
_PATH_STEPS = 16  # rows beyond the chosen model, for each pass


class Choice(NamedTuple):
    """`settings` has the ridge penalty that was used. `search` has the path, and `fit` is of y."""

    settings: Settings
    setup: Setup
    search: Search
    fit: Fit
    notes: list[str]
    screening: Confounding | None = None


def choose(
    problem: Problem,
    settings: Settings,
    splits: Sequence[Split],
    on_sweep: Callable[[int], object],
    scan: Scan | None = None,
) -> Task[Choice]:
    errors, screening = None, None
    if settings.criterion == "cv":
        screening = screen(problem, settings, on_sweep) if settings.screened else None
        ridge, errors = cross_validate(problem, settings, splits, on_sweep)
        settings = replace(settings, ridge=ridge)
    setup = set_up(problem, settings, on_sweep, known=scan)
    search = setup.search
    first = search.tamed() if settings.guarded else search
    if settings.screened and not screening:
        screening = _unconfounded(problem, first if settings.guarded else search.tamed())
    if errors is not None:
        fit = yield from _by_held_out_error(search, settings, errors)
    elif settings.size is not None:
        fit = yield from _of_size(search, settings, settings.size)
    elif settings.guarded:
        plain = search
        search, fit = yield from guarded(first, settings)
        wild = _wild_traits(plain, fit) if first is not plain else []
        if wild and all(is_explained(y, residual, problem.weights) for y, residual in wild):
            # The groups explain the wild values, so the model is linear in y and not in its ranks.
            search, fit = yield from guarded(plain, settings, fit)
    else:
        fit = yield from _by_criterion(settings, search, search.fit(search.splicer.forced))
        fit = yield from _with_path(search, settings, fit)
    notes = notes_on(problem, settings, setup, search, search.splicer.size(fit))
    fit = search.observed.renewed(fit)
    return Choice(settings, setup, search, fit, notes, screening)


def screen(problem: Problem, settings: Settings, on_sweep: Callable[[int], object]) -> Confounding:
    """For ``mixed="auto"``, by a read of its own. It raises if a mixed model is needed."""
    return _unconfounded(problem, set_up(problem, settings.for_evidence(), on_sweep).search.tamed())


def _unconfounded(problem: Problem, search: Search) -> Confounding:
    """A mixed model costs only time, so any sign will do. Without one, a refusal needs more."""
    found = confounding(search, problem.design, cast(np.ndarray, problem.places))
    if found.present if problem.family.mixed else found.certain:
        raise ConfoundedError(found)
    return found


def _wild_traits(search: Search, fit: Fit) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each trait that has wild values, and what the groups of `fit` leave of it."""
    observed, weights = search.observed, search.working.frame.weights

    def left_by(own: Fit) -> np.ndarray:
        return own.backend.download(residuals(own)) * own.family.unit

    wild = [is_wild(trait.given, weights) for trait in observed.family.traits]
    return [
        (own.family.given, left_by(own) * (own.deviance > own.family.floor))
        for own in compress(observed.trait_fits(fit) if any(wild) else (), wild)
    ]


def _by_held_out_error(search: Search, settings: Settings, errors: np.ndarray) -> Task[Fit]:
    fixed, last = settings.size is not None, len(errors) - 1
    if settings.literal:
        Paper(search).sequential(last, stop_if_perfect=not fixed)
    else:
        yield from forward_path(search, last)
    steps = search.steps
    size = last if fixed else int(errors[: len(steps)].argmin())
    fit = search.fit(steps[min(size, max(steps))].groups)
    if not settings.literal:
        fit = yield from _spliced(search, fit, size)
        size = search.splicer.size(fit)
        steps = search.steps | steps | {size: search.steps[size]}
    search.steps = {at: step._replace(criterion=errors[at]) for at, step in steps.items()}
    return fit


def guarded(
    plain: Search, settings: Settings, start: Fit | None = None
) -> Task[tuple[Search, Fit]]:
    """Robust selection: the search that has the path, and the chosen fit of its response."""
    search, fit = yield from RobustSelection(plain).select(partial(_by_criterion, settings), start)
    return search, (yield from _with_path(search, settings, fit))


def _by_criterion(
    settings: Settings, search: Search, start: Fit, renew: Callable[[Fit], Search] | None = None
) -> Task[Fit]:
    limit = _size_limit(search, settings)
    if settings.literal:
        return _by_the_paper(search, settings, limit)
    # A limit that the result does not reach must not turn the search aside on its way there.
    free = _size_limit(search, replace(settings, max_size=None))
    leeway = max(limit, min(free, 2 * limit + _LEEWAY))
    fit = yield from (loop := Loop(search, range(leeway + 1), settings.guarded)).run(start, renew)
    if search.splicer.size(fit) > limit:
        fit = yield from Loop(loop.search, range(limit + 1), settings.guarded).run(fit)
    return fit


def _by_the_paper(search: Search, settings: Settings, limit: int) -> Fit:
    paper = Paper(search)
    if settings.search == "golden":
        paper.golden(min(max(settings.min_size, 1), limit), limit)
        if settings.min_size == 0 and 0 not in search.steps:
            paper.solve(0, search.splicer.forced)
    else:
        paper.sequential(limit, stop_early=settings.max_size is None and not settings.paper)
    fit = search.fit(search.steps[search.best_size()].groups)
    if settings.guarded and not fit.family.quadratic:
        return pruned(fit, search.splicer.chosen, partial(likelihood_margins, search, True))
    return fit


def _with_path(search: Search, settings: Settings, fit: Fit) -> Task[Fit]:
    """The same model, once the path runs through it and as far as the settings ask."""
    size, limit = search.splicer.size(fit), _size_limit(search, settings)
    written = size in search.steps and set(search.steps[size].groups) == set(fit.groups)
    if written and (settings.literal or settings.max_size is None):
        return fit
    if settings.max_size is None:
        further = next_groups(fit, search.splicer, limit - size)
    else:
        further = (yield from forward(search, fit, limit, _PATH_STEPS)).groups[len(fit.groups) :]
        fit = search.fitter.renewed(fit)
    write_path(search, fit, further, settings.guarded and not fit.family.quadratic)
    return fit


def _of_size(search: Search, settings: Settings, size: int) -> Task[Fit]:
    size, forced = size * (not search.family.explained), search.splicer.forced
    if not settings.literal:
        return (yield from _spliced(search, search.fit(forced), size))
    if settings.paper:
        Paper(search).solve(size, forced + settings.start * bool(size))
    else:
        Paper(search).sequential(size, stop_if_perfect=False)
    return search.fit(search.steps[max(search.steps)].groups)


def _spliced(search: Search, start: Fit, size: int) -> Task[Fit]:
    """The best model of a given size, or as near to it as there are groups."""
    loop = Loop(search, range(size, size + 1))
    fit = yield from loop.run(start)
    if search.splicer.size(fit) < size:  # no group gains anything, as after a perfect fit
        fit = yield from forward(search, fit, size, _PATH_STEPS, past_perfect=True)
        fit = yield from loop.run(fit)
    return fit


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


def _cap_binds(search: Search, settings: Settings, size: int) -> bool:
    dimensions, step = search.judge.dimensions, search.steps[size]
    full = (
        not search.terms.plain and 0 < dimensions.room <= dimensions.ranks[list(step.groups)].sum()
    )
    capped = full or size == _size_limit(search, settings) < dimensions.n_groups
    return capped and step.deviance > search.family.floor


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
        why = "each is constant in these samples, explained by the covariates, or too wide for them"
        if problem.forms == (BURDEN,) and not search.terms.weights.any():
            why = f"a burden counts minor alleles rarer than {RARE:.0%}, and there is none"
        notes.append(f"No group could be selected: {why}.")
    if settings.size is None and _cap_binds(search, settings, size):
        notes.append(
            f"The criterion is best at the largest size tried ({size}), so a larger model may "
            f"be better. Raise {option('max_size')}."
        )
    if settings.size is not None and size < settings.size:
        notes.append(
            f"Only {size} of the {counted(settings.size, 'group')} asked for could be selected: "
            "the response is constant, the other groups are, or the sample is too small for more."
        )
    return notes
