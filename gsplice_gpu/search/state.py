"""What every search works with, and the path that it leaves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from ..kernels.moves import CLEAR_RISE, LONG_PATIENCE, PATIENCE
from .criteria import Criterion
from .loss import Loss, PathRow
from .splicing import Splicer

L = TypeVar("L", bound=Loss)


def has_turned(values: list[float]) -> bool:
    """Whether a criterion that had these `values` at rising sizes is past its least."""
    waited = len(values) - 1 - int(np.argmin(values))
    if waited >= LONG_PATIENCE:
        return True
    return waited >= PATIENCE and values[-1] > max(values[-2], min(values) + CLEAR_RISE)


class Search(Generic[L]):
    """One trait on one design.

    Parameters
    ----------
    judge : compares sizes.
    on_sweep : is told the number of groups after each sweep.

    Attributes
    ----------
    steps : the result for each size.
    """

    def __init__(
        self, loss: L, splicer: Splicer, judge: Criterion, on_sweep: Callable[[int], object]
    ) -> None:
        self.loss, self.splicer, self.judge, self.on_sweep = loss, splicer, judge, on_sweep
        self.terms, self.steps = judge.dimensions.terms, dict[int, PathRow]()

    def on(self, loss: L, criterion: Criterion | None = None) -> Search[L]:
        """A new search of another loss, or under another criterion."""
        splicer = replace(self.splicer, loss=loss, objective=criterion or self.splicer.objective)
        return Search(loss, splicer, criterion or self.judge, self.on_sweep)

    def best_size(self) -> int:
        return min(self.steps, key=lambda size: (self.steps[size].criterion, size))
