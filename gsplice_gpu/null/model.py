"""The null model: which residual a group is tested on, and with what variance."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

import numpy as np

from ..backend import Array
from ..columns.working_set import WorkingSet
from ..families.family import Family, Residuals

#: Takes a group, its statistic and the least that it needs, and gives the share of it that stands.
Correction = Callable[[int, float, float], float]


class NullModel(ABC):
    """The search and the tests ask this, and nothing else, how the errors are distributed.

    A quantitative trait's residuals are (n,) and unweighted. Least squares on the fitted values
    plus a *working residual* is a step toward the null model's own estimate. The work is done on
    the device, and a working residual is given where its residual was.

    Attributes
    ----------
    robust : whether tests should hold for any errors, and for rare variants.
    scale : the factor on every statistic, where working residuals misstate a score's variance.
    correction : what a notable statistic needs beyond `scale`, if anything.
    overstates : whether that may leave only a small share of a large statistic.
    """

    robust, scale, overstates = True, 1.0, False
    correction: Correction | None = None

    @abstractmethod
    def accepts(self, residual: Array) -> bool:
        """Whether a residual of equal spread is its own working residual."""

    @abstractmethod
    def misleads(self, residual: Array) -> bool:
        """Whether a first search on the trait itself, which is quicker, would go astray."""

    @abstractmethod
    def spread(self, residual: Array) -> Array | None:
        """Each used sample's relative standard deviation; None if they seem equal."""

    @abstractmethod
    def working(self, residual: Array, spread: Array | None) -> Array:
        """The working residual."""

    def adjusted(self, residual: Array) -> Array | None:
        """`working`, at the residual's own spread; None if it can be tested as it is."""
        if (spread := self.spread(residual)) is None and self.accepts(residual):
            return None
        return self.working(residual, spread)

    def corrections(
        self, working: WorkingSet, groups: Iterable[int], statistics: np.ndarray, needed: np.ndarray
    ) -> list[float]:
        """`correction` for several groups, side by side."""
        correction = self.correction
        given = list(zip(map(int, groups), statistics, needed, strict=True))
        assert correction is not None
        entries = int(working.index.sizes[[group for group, *_ in given]].sum())
        entries *= len(working.frame.weights)
        return working.backend.map(lambda own: correction(*own), given, entries)

    def start(self, family: Family) -> Family:
        """The trait that selection starts from."""
        return family

    def score_residuals(self, family: Family, eta: Array, fitted: int) -> Residuals | None:
        """For the score tests of a likelihood, at a fit with so many `fitted` columns."""
        return family.score_residuals(eta, fitted, None)


class Independent(NullModel):
    """The errors are independent, and distributed as the family says."""

    robust = False

    def accepts(self, residual: Array) -> bool:
        return True

    def misleads(self, residual: Array) -> bool:
        return False

    def spread(self, residual: Array) -> Array | None:
        return None

    def working(self, residual: Array, spread: Array | None) -> Array:
        return residual
