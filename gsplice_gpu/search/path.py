"""The path: a model's heads, from its most important group on, and forward steps beyond it."""

from __future__ import annotations

from collections.abc import Collection
from itertools import accumulate, islice

import numpy as np

from ..kernels.moves import LONG_PATIENCE
from .candidates import Candidates
from .loss import Fit, Groups, Task
from .state import Search, has_turned
from .sweep import Sweep

_GROWTH = 0.25  # forward steps for each pass, as a share of the model
_SPARE_CANDIDATES = 4


def next_groups(search: Search, sweep: Sweep, room: int, barred: Collection[int] = ()) -> Groups:
    """The best members to add, in turn, until the criterion has turned."""
    objective, deviance, groups = search.splicer.objective, sweep.fit.deviance, sweep.fit.groups
    values = [objective.value(deviance, groups)]
    for _, fall, groups, _ in sweep.ascent(min(room, 2 * LONG_PATIENCE), barred):
        deviance = max(deviance - fall, objective.family.floor)
        values.append(objective.value(deviance, groups))
        if has_turned(values):
            break
    return groups[len(sweep.fit.groups) :]


def forward(
    search: Search, fit: Fit, size: int, at_once: int = 1, past_perfect: bool = False
) -> Task[Fit]:
    """Add the best groups of the whole design up to `size`, at least `at_once` for each pass.

    They are ranked by ‖d_j‖², which under a ridge predicts better than exact gains do.
    """
    splicer, candidates = search.splicer, Candidates(search)
    while (now := splicer.size(fit)) < size and (past_perfect or not splicer.is_perfect(fit)):
        count = min(size - now, at_once + int(_GROWTH * now))
        wanted = 3 * count // 2 + _SPARE_CANDIDATES
        best = (yield from candidates.ranking(fit, wanted))[0]
        # Further terms of the active groups enter only if they pay, so they are not counted.
        new = search.terms.beside(fit.groups, np.array(best, int))[0]
        best = best[: np.searchsorted(np.cumsum(new), wanted) + 1]
        candidates.trim(fit, best)
        search.loss.admit(best)
        sweep = Sweep(splicer, fit := search.loss.fit(fit.groups, fit), best * search.terms.plain)
        if not (steps := list(islice(sweep.ascent(count), count))):
            break
        fit = search.loss.fit(steps[-1].groups, fit)
        search.on_sweep(steps[-1].size)
    return fit


def forward_path(search: Search, size: int) -> Task[None]:
    """Extend ``search.steps`` to `size` by forward steps alone.

    Cross-validation wants hundreds of sizes for each fold. Exchanges at each of them would cost
    many times as much, and do not predict better.
    """
    last = search.steps[max(search.steps)].groups if search.steps else search.splicer.forced
    fit = yield from forward(search, search.loss.fit(last), size)
    order = search.terms.by_group(search.splicer.chosen(fit))
    _write(search, fit, list(order.values()), len(search.steps))


def write_path(search: Search, sweep: Sweep, further: Groups) -> None:
    """Fill ``search.steps`` with the heads of a sweep's fit, and then with `further` added."""
    costs, own = sweep.costs(), search.terms.by_group(search.splicer.chosen(sweep.fit))
    order = sorted(own.values(), key=lambda terms: -np.float32(sum(map(costs.__getitem__, terms))))
    order += [terms for group, terms in search.terms.by_group(further).items() if group not in own]
    search.steps = {}
    _write(search, sweep.fit, order, 0)


def _write(search: Search, fit: Fit, order: list[Groups], first: int) -> None:
    """The rows from size `first` on. `order` has each group's terms. `fit` is of one head."""
    if heads := list(accumulate(order, initial=search.splicer.forced))[first:]:
        search.steps |= enumerate(search.loss.path(fit, heads, search.judge), first)
