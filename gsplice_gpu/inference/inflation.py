"""Signs that the error rate's assumptions do not hold."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..columns.scan import Scan
from ..data.wording import option
from ..designs.base import Columns
from ..families.family import Family
from ..null.halves import agreement

_FEWEST_GROUPS, _NOTABLE_INFLATION = 100, 1.3
_STANDARD_ERRORS = 3.5  # the median of a few hundred groups often reaches 1.3 by chance
_AGREEING = 5.0
_TOP, _LEFT = 0.01, {True: 0.42, False: 2.5}


def score_ratios(scores: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Each varying group's marginal score, over the median that noise of its rank would have."""
    ranks, which = np.unique(dof[dof > 0], return_inverse=True)
    return scores[dof > 0] / special.chdtri(ranks, 0.5)[which]


def inflation(ratios: np.ndarray) -> float:
    """The median group's score over what noise would give; NaN if no group varies."""
    return float(np.median(ratios)) if len(ratios) else np.nan


def _at_least(ratios: np.ndarray) -> float:
    """Two standard errors below the `inflation`."""
    return float(np.quantile(ratios, max(0.5 - len(ratios) ** -0.5, 0)))


def polygenic_discount(scores: np.ndarray, dof: np.ndarray, error_rate: float) -> float:
    """The factor on a group's share of `error_rate` that raises its threshold by the inflation.

    Where most windows hold small effects, a whole window adds up enough of them to pass, yet it
    predicts worse than its best variants and takes its neighbours' signals. On a cohort with 2,000
    causal variants, that cost a tenth of the causal windows and 0.02 of held-out R².
    """
    if len(ratios := score_ratios(scores, dof)) < 2:
        return 1.0
    surely = _at_least(ratios)
    rank, level = np.median(dof[dof > 0]), error_rate / len(ratios)
    return float(
        np.clip(special.chdtrc(rank, surely * special.chdtri(rank, level)) / level, 1e-30, 1)
    )


def left_of_inflation(scores: np.ndarray, dof: np.ndarray, by_variant: bool) -> float:
    """The factor on the statistics of false terms, beside a model that has the clear signals.

    The more the strongest groups stand out from the median one, the more of its inflation a model
    takes up. The shares of the rest were chosen on cohorts with 300 to 10,000 causal variants.
    """
    scores, dof = scores[dof > 0], dof[dof > 0]
    if len(dof) < 2 or (excess := _at_least(score_ratios(scores, dof)) - 1) <= 0:
        return 1.0
    top = np.quantile(scores / special.chdtri(dof, _TOP), 1 - _TOP) - 1
    return 1 + _LEFT[by_variant] * excess**2 / max(top, excess)


def is_inflated(ratios: np.ndarray) -> bool:
    """Whether the inflation is both large and beyond chance by a sign test."""
    count, excess = len(ratios), np.sign(ratios - 1).sum()
    if count < _FEWEST_GROUPS or excess < _STANDARD_ERRORS * np.sqrt(count):
        return False
    return bool(np.median(ratios) >= _NOTABLE_INFLATION)


def is_confounded(family: Family, scan: Scan, design: Columns) -> bool:
    """Whether the two halves of X agree on the trait that `scan` has probed."""
    weights = scan.first_products / np.where(scan.spreads > 0, scan.spreads, np.inf) ** 2
    return agreement(design, family.frame, scan.means, weights, family.probe).z > _AGREEING


def inflation_notes(ratios: np.ndarray, advise_mixed: bool) -> tuple[str, ...]:
    """The caution for a fit that may be confounded."""
    if not is_inflated(ratios):
        return ()
    remedy = f" For related samples, fit a mixed model, with {option('mixed', True)}."
    return (
        f"Inflation: the median group scores {np.median(ratios):.1f} times what noise would. "
        "Related samples, population structure or predictors that are all correlated do this, and "
        "the weaker selections may be false." + remedy * advise_mixed,
    )
