"""Run the search that the settings call for, on any loss, and write its path."""

from __future__ import annotations

from dataclasses import replace

from ..data.wording import counted, option
from ..search.loop import Loop
from ..search.loss import Fit, Task
from ..search.paper import Paper
from ..search.path import forward, next_groups, write_path
from ..search.pruning import pruned
from ..search.state import Search
from ..search.sweep import Sweep
from .problem import Settings

#: On its way, the search may pass through models of twice `max_size`, and so many groups more.
_LEEWAY = 10
_PATH_STEPS = 16  # rows beyond the chosen model, for each pass
#: With a `max_size` up to this, each row of the path is spliced. A row costs a few fits.
_SPLICED_ROWS = 30


def by_criterion(search: Search, settings: Settings, fit: Fit) -> Task[tuple[Search, Fit]]:
    """From a first `fit`, to the search that has the path, and its chosen model."""
    limit = _size_limit(search, settings)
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


def of_size(search: Search, settings: Settings, size: int) -> Task[tuple[Search, Fit]]:
    size, forced = size * (not search.judge.family.explained), search.splicer.forced
    if not settings.literal:
        return (yield from spliced(search, search.loss.fit(forced), size))
    if settings.paper:
        yield from Paper(search).solve(size, forced + settings.start * bool(size))
    else:
        yield from Paper(search).sequential(size, stop_if_perfect=False)
    return search, search.loss.fit(search.steps[max(search.steps)].groups)


def spliced(search: Search, start: Fit, size: int) -> Task[tuple[Search, Fit]]:
    """The best model of a given size, or as near to it as there are groups."""
    fit = yield from (loop := Loop(search, start, range(size, size + 1))).run()
    if search.splicer.size(fit) < size:  # no group gains anything, as after a perfect fit
        fit = yield from forward(loop.search, fit, size, _PATH_STEPS, past_perfect=True)
        fit = yield from (loop := Loop(loop.search, fit, range(size, size + 1))).run()
    return loop.search, fit


def _size_limit(search: Search, settings: Settings) -> int:
    dimensions = search.judge.dimensions
    if search.judge.family.explained:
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
    return capped and step.deviance > search.judge.family.floor


def notes_on_size(search: Search, settings: Settings, size: int) -> list[str]:
    notes = []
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
