"""Signs that the error rate's assumptions do not hold."""

from __future__ import annotations

import numpy as np
from scipy import special

from .solver import Solution

_FEWEST_GROUPS, _NOTABLE_INFLATION = 100, 1.3
_STANDARD_ERRORS = 3.5  # the median of a few hundred groups often reaches 1.3 by chance


def _score_ratios(solution: Solution) -> np.ndarray:
    """Each group's own score, over the median that noise of its rank would have."""
    tested = solution.ranks > 0
    ranks, which = np.unique(solution.dof[tested], return_inverse=True)
    return solution.scores[tested] / special.chdtri(ranks, 0.5)[which]


def inflation(solution: Solution) -> float:
    """The median group's score over what noise would give; NaN if no group varies."""
    ratios = _score_ratios(solution)
    return float(np.median(ratios)) if len(ratios) else np.nan


def inflation_notes(solution: Solution, can_be_mixed: bool = True) -> tuple[str, ...]:
    """A caution, if the inflation is both large and beyond chance by a sign test."""
    ratios = _score_ratios(solution)
    count, excess = len(ratios), np.sign(ratios - 1).sum()
    if count < _FEWEST_GROUPS or excess < _STANDARD_ERRORS * np.sqrt(count):
        return ()
    if (median := np.median(ratios)) < _NOTABLE_INFLATION:
        return ()
    remedy = " For related samples, fit a mixed model: mixed=True, or --mixed."
    return (
        f"Inflation: the median group scores {median:.1f} times what noise would. Related samples, "
        "population structure or very many small effects do this, and the weaker selections may "
        "be false." + remedy * (can_be_mixed and solution.heritability is None),
    )
