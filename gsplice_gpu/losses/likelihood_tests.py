"""A likelihood's entry test: the likelihood ratio, and under a null model Rao's score too.

For rare variants the first is too lenient with balanced classes, and the second with unbalanced
ones, so a term must pass both.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np

from ..families.fits.fit import Fit
from ..families.fits.leave_one_out import without_each
from ..families.fits.quadratic import drop_costs
from ..null.model import NullModel
from ..null.score_tests import score_statistic, tests_of_removal
from ..search.criteria import Calibrated, Criterion

#: Noise's statistics are too large by this share for each coefficient over the deviance that is
#: left. It was chosen by simulation, with two and three classes of 300 samples.
_OVERFIT = 1.3


def entry_margins(
    null: NullModel | None, fit: Fit, terms: Sequence[int], criterion: Criterion
) -> np.ndarray:
    """For inactive terms. Where noise often passes the likelihood ratio, the score comes first."""
    if null is None or not fit.family.lenient_ratio:
        return np.full(len(terms), np.inf)
    needed = cast(Calibrated, criterion).score_penalty
    return np.array([score_statistic(null, fit, term) - needed(term) for term in terms])


def removal_margins(
    null: NullModel | None,
    fit: Fit,
    active: Sequence[int],
    criterion: Criterion,
    shares: np.ndarray | float,
) -> np.ndarray:
    """For active terms, of whose statistics those `shares` stand. One with a clear Wald statistic
    is spared both tests."""
    needed = criterion.refunds(fit.groups, active) / shares
    whole = criterion.neg2_log_likelihood(fit.deviance)
    clear, wald = fit.family.clear_wald * (1 + fit.large), fit.family.n * drop_costs(fit, active)
    margins = dict(zip(active, wald - clear * needed, strict=True))
    refunds, doubted = dict(zip(active, needed, strict=True)), [t for t in active if margins[t] < 0]
    share_of = dict(zip(active, shares * np.ones(len(active)), strict=True))

    def overfit(term: int, deviance: float) -> float:
        if not (fit.family.separable and isinstance(criterion, Calibrated)):
            return 1.0
        others = len(fit.slots) - fit.working.widths_of([term])[0]
        return 1 + _OVERFIT * others / (fit.family.n * max(deviance, fit.family.floor))

    def score_needed(term: int, deviance: float) -> float:
        plain = cast(Calibrated, criterion).score_penalty(term)
        return plain * overfit(term, deviance) / share_of[term]

    tests: Iterable[tuple[int, float, float]]
    if null is None:
        tests = ((own.group, own.deviance, np.inf) for own in without_each(fit, doubted))
    else:
        tests = tests_of_removal(null, fit, doubted, score_needed)
    for term, deviance, score_margin in tests:
        ratio = criterion.neg2_log_likelihood(deviance) - whole
        margins[term] = min(ratio - refunds[term] * overfit(term, deviance), score_margin)
    return np.array([margins[term] for term in active])
