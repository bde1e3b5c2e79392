"""Drop the active terms that fail their entry test beside the others."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .loss import Fit, Groups, block_numbers
from .splicing import Splicer, by_score, exchanged


def failing(splicer: Splicer, fit: Fit, doubted: Sequence[int]) -> Groups:
    """Those of `doubted` that fall short of their penalty, worst first."""
    if not doubted:
        return ()
    margins = np.maximum(splicer.loss.test(fit, doubted, splicer.objective), -1e30)
    return by_score(np.array(doubted)[margins < 0], -margins[margins < 0])


def pruned(splicer: Splicer, fit: Fit, doubted: Sequence[int]) -> Fit:
    """Drop the worst of each block, until none of `doubted` that failed at first does."""
    block_of = block_numbers(splicer.loss)
    while doubted := failing(splicer, fit, doubted):
        worst = tuple({block_of[term]: term for term in reversed(doubted)}.values())
        fit = splicer.loss.fit(exchanged(fit.groups, worst, ()), fit)
        doubted = [term for term in doubted if term not in worst]
    return fit
