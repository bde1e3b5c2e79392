"""Run the search that the settings call for, and pick a model from its path."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple, cast

import numpy as np

from ..columns.scan import Scan
from ..data.terms import BURDEN, RARE
from ..data.wording import counted, option
from ..families.fits.fit import Fit as SampleFit
from ..inference.confounding import ConfoundedError, Confounding, confounding
from ..null.surrogate import residuals
from ..null.wild_values import is_explained, is_wild
from ..search.loop import Loop
from ..search.loss import Fit, Task
from ..search.paper import Paper
from ..search.path import forward, forward_path, next_groups, write_path
from ..search.pruning import pruned
from ..search.state import Search
from ..search.sweep import Sweep
from .cross_validation import Split, cross_validate
from .problem import Problem, Settings
from .setup import Setup, set_up

#: On its way, the search may pass through models of twice `max_size`, and so many groups more.
_LEEWAY = 10
_PATH_STEPS = 16  # rows beyond the chosen model, for each pass
#: With a `max_size` up to this, each row of the path is spliced. A row costs a few fits.
_SPLICED_ROWS = 30


class Choice(NamedTuple):
    """`settings` has the ridge penalty that was used. `search` has the path, and `fit` is of y."""

    settings: Settings
    setup: Setup
    search: Search
    fit: SampleFit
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
    tamed = search.loss.tamed() if settings.guarded or settings.screened else search.loss
    if settings.screened and not screening:
        screening = _unconfounded(problem, search.on(tamed))
    if errors is not None:
        fit = yield from _by_held_out_error(search, settings, errors)
    elif settings.size is not None:
        fit = yield from _of_size(search, settings, settings.size)
    else:
        plain, first = search, tamed if settings.guarded else search.loss
        search, fit = yield from by_criterion(search.on(first), settings)
        wild = _wild_traits(plain, fit) if first is not plain.loss else []
        if wild and all(is_explained(y, residual, problem.weights) for y, residual in wild):
            # The groups explain the wild values, so the model is linear in y and not in its ranks.
            search, fit = yield from by_criterion(plain, settings, fit)
    notes = notes_on(problem, settings, setup, search, search.splicer.size(fit))
    return Choice(settings, setup, search, search.loss.observed.renewed(fit), notes, screening)


def screen(problem: Problem, settings: Settings, on_sweep: Callable[[int], object]) -> Confounding:
    """For ``mixed="auto"``, by a read of its own. It raises if a mixed model is needed."""
    search = set_up(problem, settings.for_evidence(), on_sweep).search
    return _unconfounded(problem, search.on(search.loss.tamed()))


def _unconfounded(problem: Problem, search: Search) -> Confounding:
    """A mixed model costs only time, so any sign will do. Without one, a refusal needs more."""
    found = confounding(search, problem.design, cast(np.ndarray, problem.places))
    if found.present if problem.family.mixed else found.certain:
        raise ConfoundedError(found)
    return found


def _wild_traits(search: Search, fit: Fit) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each trait that has wild values, and what the groups of `fit` leave of it."""
    observed, weights = search.loss.observed, search.loss.working.frame.weights

    def left_by(own: SampleFit) -> np.ndarray:
        return own.backend.download(residuals(own)) * own.family.unit

    wild = [is_wild(trait.given, weights) for trait in observed.family.traits]
    return [
        (own.family.given, left_by(own) * (own.deviance > own.family.floor))
        for own in compress(observed.trait_fits(fit) if any(wild) else (), wild)
    ]


def _by_held_out_error(search: Search, settings: Settings, errors: np.ndarray) -> Task[Fit]:
    fixed, last = settings.size is not None, len(errors) - 1
    if settings.literal:
        yield from Paper(search).sequential(last, stop_if_perfect=not fixed)
    else:
        yield from forward_path(search, last)
    steps = search.steps
    size = last if fixed else int(errors[: len(steps)].argmin())
    fit = search.loss.fit(steps[min(size, max(steps))].groups)
    if not settings.literal:
        fit = yield from _spliced(search, fit, size)
        size = search.splicer.size(fit)
        steps = search.steps | steps | {size: search.steps[size]}
    search.steps = {at: step._replace(criterion=errors[at]) for at, step in steps.items()}
    return fit


def by_criterion(
    search: Search, settings: Settings, start: Fit | None = None
) -> Task[tuple[Search, Fit]]:
    """The search that has the path, and the chosen model as a fit of its loss."""
    if settings.guarded and search.loss.variances:
        search.loss.variances.prepare()
    fit = search.loss.fit(start.groups if start else search.splicer.forced, start)
    search, limit = search.on(search.loss.starting_at(fit)), _size_limit(search, settings)
    if settings.literal:
        search, fit = yield from _by_the_paper(search, settings, limit)
    else:
        # A limit that the result does not reach must not turn the search aside on its way there.
        free = _size_limit(search, replace(settings, max_size=None))
        for largest in (max(limit, min(free, 2 * limit + _LEEWAY)), limit):
            loop = Loop(search, search.loss.fit(fit.groups, fit), range(largest + 1))
            fit, search = (yield from loop.run()), loop.search
            if search.splicer.size(fit) <= limit:
                break
    return search, (yield from _with_path(search, settings, fit))


def _by_the_paper(search: Search, settings: Settings, limit: int) -> Task[tuple[Search, Fit]]:
    """Again and again, while the loss is one of an earlier model's residuals."""
    paper = Paper(search)
    if settings.search == "golden":
        yield from paper.golden(min(max(settings.min_size, 1), limit), limit)
        if settings.min_size == 0 and 0 not in search.steps:
            yield from paper.solve(0, search.splicer.forced)
    else:
        stop_early = settings.max_size is None and not settings.paper
        yield from paper.sequential(limit, stop_early=stop_early)
    fit = search.loss.fit(search.steps[search.best_size()].groups)
    before = None
    while settings.guarded and fit is not before:
        before, fit = fit, pruned(search.splicer, fit, search.splicer.chosen(fit))
    if (loss := search.loss.at(fit)) is search.loss:
        return search, fit
    return (yield from _by_the_paper(search.on(loss), settings, limit))


def _with_path(search: Search, settings: Settings, fit: Fit) -> Task[Fit]:
    """The same model, once the path runs through it and as far as the settings ask."""
    size, limit = search.splicer.size(fit), _size_limit(search, settings)
    written = size in search.steps and set(search.steps[size].groups) == set(fit.groups)
    if written and (settings.literal or settings.max_size is None):
        return fit
    if settings.max_size is None:
        sweep = Sweep(search.splicer, fit)
        write_path(search, sweep, next_groups(search, sweep, limit - size))
        return fit
    further = (yield from forward(search, fit, limit, _PATH_STEPS)).groups[len(fit.groups) :]
    write_path(search, Sweep(search.splicer, fit := search.loss.fit(fit.groups, fit)), further)
    if not settings.literal and limit <= _SPLICED_ROWS:
        _splice_rows(search, fit)
    return fit


def _splice_rows(search: Search, chosen: Fit) -> None:
    """Make each row of the path the best that splicing finds at its size.

    One that would then beat the `chosen` model's stays as it is: it has a term that fails its test.
    """
    splicer, steps, quiet = search.splicer, search.steps, search.on(search.loss)
    least, fit, quiet.on_sweep = steps[splicer.size(chosen)].criterion, chosen, lambda _: None
    for size in sorted(steps.keys() - {0, splicer.size(chosen)}):
        start = search.loss.fit(steps[size].groups, fit)
        if (fit := Loop(quiet, start, range(size, size + 1)).among_members()) is not start:
            (row,) = search.loss.path(fit, [fit.groups], search.judge)
            steps[size] = row if least < row.criterion < steps[size].criterion else steps[size]


def _of_size(search: Search, settings: Settings, size: int) -> Task[Fit]:
    size, forced = size * (not search.loss.fitter.family.explained), search.splicer.forced
    if not settings.literal:
        return (yield from _spliced(search, search.loss.fit(forced), size))
    if settings.paper:
        yield from Paper(search).solve(size, forced + settings.start * bool(size))
    else:
        yield from Paper(search).sequential(size, stop_if_perfect=False)
    return search.loss.fit(search.steps[max(search.steps)].groups)


def _spliced(search: Search, start: Fit, size: int) -> Task[Fit]:
    """The best model of a given size, or as near to it as there are groups."""
    fit = yield from Loop(search, start, range(size, size + 1)).run()
    if search.splicer.size(fit) < size:  # no group gains anything, as after a perfect fit
        fit = yield from forward(search, fit, size, _PATH_STEPS, past_perfect=True)
        fit = yield from Loop(search, fit, range(size, size + 1)).run()
    return fit


def _size_limit(search: Search, settings: Settings) -> int:
    dimensions = search.judge.dimensions
    if search.loss.fitter.family.explained:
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
    return capped and step.deviance > search.loss.fitter.family.floor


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
