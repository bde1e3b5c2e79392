"""What a route to a mixed model returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..engine import Solution
from ..models.subset_fit import Groups
from .background import Background


class Outcome(NamedTuple):
    """The groups, each group's own score under the null model, and the way to the final fit."""

    groups: Groups
    scores: np.ndarray
    finish: Callable[[], tuple[Solution, Background]]
