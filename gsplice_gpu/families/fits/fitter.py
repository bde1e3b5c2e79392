"""What makes the fits of one family on one working set."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np

from ...backend import Array
from ...columns.stacked import StackedSet
from ...columns.working_set import WorkingSet
from ..family import Family
from .fit import Fit, Groups

#: For the final fit: the fall in deviance that is rounding, and a jitter that only keeps it finite.
FINAL_TOLERANCE, FINAL_JITTER = 1e-15, 1e-12
#: In −2 log likelihood: a solve that stops this near its optimum changes no decision.
HARMLESS = 0.01


class Refined(NamedTuple):
    """A fit to report, on the device: `coef` is free of jitter and exact to rounding."""

    fit: Fit
    coef: np.ndarray
    deviance: float
    eta: Array


class Fitter(ABC):
    """A stacked family gets a stacked view of `working`, unless that is one already."""

    def __init__(self, working: WorkingSet, family: Family) -> None:
        stack = family.stacked and working.single is working
        self.working = StackedSet(working, family.ridge_scales) if stack else working
        self.family = family
        self._last: Fit | None = None

    def of(self, family: Family) -> Self:
        """For another trait of the same family."""
        return type(self)(self.working, family)

    @abstractmethod
    def fit(self, groups: Groups) -> Fit:
        """A new fit of `groups`, valid until the working set changes."""

    def renewed(self, fit: Fit) -> Fit:
        """The same groups, after the working set has changed or for this trait, at less cost."""
        known = (own for own in (fit, self._last) if own and own.groups == fit.groups)
        for own in known:
            if own.version == self.working.version and own.family is self.family:
                break
        else:
            own = self._resumed(fit) if fit.layout == self.working.layout else self.fit(fit.groups)
        self._last = own if self.working.divided else None  # where it is dear, and small
        return own

    @abstractmethod
    def _resumed(self, fit: Any) -> Fit:
        """`renewed`, for one of its own kind of fit whose slots have not moved."""

    @abstractmethod
    def refined(self, fit: Fit) -> list[Refined]:
        """The final fit, or one for each response where they are solved apart."""

    @abstractmethod
    def trait_fits(self, fit: Fit) -> list[Fit]:
        """A least-squares fit of the same groups to each of the family's `traits`."""
