"""What a route to a mixed model returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...families.fits.fit import Groups
from ..solution import Solution


class Variances(NamedTuple):
    """The ratio τ without the groups and with them."""

    null: float
    final: float


class Outcome(NamedTuple):
    """The groups, each group's marginal score under the null model, and the way to the final
    fit."""

    groups: Groups
    scores: np.ndarray
    finish: Callable[[], tuple[Solution, Variances]]
