"""Test each active group by the model without it, and drop those that do not pay."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from ..backend import spans
from ..families.fits.fit import Fit, Groups
from ..families.fits.leave_one_out import without_each
from ..families.fits.quadratic import drop_costs
from ..null.score_tests import tests_of_removal
from .criteria import Calibrated, Criterion
from .state import Search

_BATCHES = 6
#: By how much each of some active groups beats its penalty.
Margins = Callable[[Fit, Sequence[int]], np.ndarray]


def penalties(criterion: Criterion, fit: Fit, active: Sequence[int]) -> np.ndarray:
    """What the criterion would refund for each active group."""
    kinds, whole = criterion.dimensions.kinds, criterion.value(fit.deviance, fit.groups)
    by_kind = {
        kind: whole - criterion.value(fit.deviance, fit.groups_after((group,), ()))
        for kind, group in {kinds[group]: group for group in active}.items()
    }
    return np.array([by_kind[kinds[group]] for group in active])


def weakest_first(criterion: Criterion, fit: Fit, active: Groups) -> list[list[int]]:
    """A few batches of active groups, by their Wald statistics over their penalties."""
    order = np.argsort(drop_costs(fit, active) / penalties(criterion, fit, active))
    return [
        [active[at] for at in order[span]] for span in spans(len(order), len(order) // _BATCHES)
    ]


def likelihood_margins(search: Search, tested: bool, fit: Fit, active: Sequence[int]) -> np.ndarray:
    """By the likelihood ratio; if `tested`, by the lesser of that and Rao's score.

    For rare variants the first is too lenient with balanced classes, and the second with unbalanced
    ones. A group with a clear Wald statistic is spared both.
    """
    criterion, family = search.splicer.objective, fit.family
    needed, whole = penalties(criterion, fit, active), criterion.neg2_log_likelihood(fit.deviance)
    clear, wald = family.clear_wald * (1 + fit.large), family.n * drop_costs(fit, active)
    margins = dict(zip(active, wald - clear * needed, strict=True))
    refunds, doubted = dict(zip(active, needed, strict=True)), [g for g in active if margins[g] < 0]
    if tested:
        tests = tests_of_removal(
            search.null, fit, doubted, cast(Calibrated, criterion).score_penalty
        )
    else:
        tests = ((own.group, own.deviance, np.inf) for own in without_each(fit, doubted))
    for group, deviance, score_margin in tests:
        ratio = criterion.neg2_log_likelihood(deviance) - whole
        margins[group] = min(ratio - refunds[group], score_margin)
    return np.array([margins[group] for group in active])


def failing(fit: Fit, doubted: Sequence[int], margins_of: Margins) -> tuple[Groups, Groups]:
    """Those of `doubted` that fall short of their penalty; and the worst of each block."""
    margins = margins_of(fit, doubted) if doubted else np.zeros(0)
    short = tuple(doubted[at] for at in np.argsort(margins, kind="stable") if margins[at] < 0)
    return short, tuple(own[0] for own in fit.working.by_block(short).values())


def without_failing(fit: Fit, doubted: Sequence[int], margins_of: Margins) -> Fit:
    """Drop the group that falls furthest short in each block, until none of those that did does."""
    while (found := failing(fit, doubted, margins_of))[0]:
        fit, doubted = fit.exchanged(found[1], ()), [g for g in found[0] if g not in found[1]]
    return fit


def pruned(fit: Fit, in_doubt: Callable[[Fit], Sequence[int]], margins_of: Margins) -> Fit:
    """A model in which every group passes. One that did may have owed that to another that left."""
    while (smaller := without_failing(fit, in_doubt(fit), margins_of)) is not fit:
        fit = smaller
    return fit
