"""Choose a model of some samples: screen them, search, and weigh any held-out errors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple, cast

import numpy as np

from ..columns.scan import Scan
from ..data.terms import BURDEN, RARE
from ..families.fits.fit import Fit as SampleFit
from ..inference.confounding import ConfoundedError, Confounding, confounding
from ..null.surrogate import residuals
from ..null.wild_values import is_explained, is_wild
from ..search.loss import Fit, Task
from ..search.paper import Paper
from ..search.path import forward_path
from ..search.state import Search
from .cross_validation import Split, cross_validate
from .problem import Problem, Settings
from .setup import Setup, set_up
from .sizes import by_criterion, notes_on_size, of_size, spliced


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
        search, fit = yield from of_size(search, settings, settings.size)
    else:
        plain, first = search, tamed if settings.guarded else search.loss
        search, fit = yield from _by_criterion(search.on(first), settings)
        wild = _wild_traits(plain, fit) if first is not plain.loss else []
        if wild and all(is_explained(y, residual, problem.weights) for y, residual in wild):
            # The groups explain the wild values, so the model is linear in y and not in its ranks.
            search, fit = yield from _by_criterion(plain, settings, fit)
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
        _, fit = yield from spliced(search, fit, size)
        size = search.splicer.size(fit)
        steps = search.steps | steps | {size: search.steps[size]}
    search.steps = {at: step._replace(criterion=errors[at]) for at, step in steps.items()}
    return fit


def _by_criterion(
    search: Search, settings: Settings, start: Fit | None = None
) -> Task[tuple[Search, Fit]]:
    if settings.guarded and search.loss.variances:
        search.loss.variances.prepare()
    fit = search.loss.fit(start.groups if start else search.splicer.forced, start)
    return (yield from by_criterion(search.on(search.loss.starting_at(fit)), settings, fit))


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
    return notes + notes_on_size(search, settings, size)
