"""The fit of one set of groups."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ...backend import Array
from ...columns.working_set import WorkingSet
from ..family import Family
from .roots import Root

Groups = tuple[int, ...]


class Fit(ABC):
    """The best coefficients for `groups`, in the working set's orthonormal bases.

    Attributes
    ----------
    slots : (k,), the working-set rows in the model.
    coef : (m,), β for every slot, 0 outside the model; on the host.
    deviance : twice the penalised loss, no lower than that of a perfect fit.
    large : whether its Hessian is too dear to make, or to factor, for each model near it.
    without : for some groups, the deviance and the gradient once each is left out.
    """

    coef: np.ndarray
    deviance: float

    def __init__(self, working: WorkingSet, family: Family, groups: Groups) -> None:
        self.working, self.family, self.groups = working, family, groups
        self.backend, self.xp = working.backend, working.backend.xp
        self.slots = working.slots(groups, base=True)
        self.version, self.layout = working.version, working.layout
        self.without: dict[int, tuple[float, np.ndarray]] = {}

    @property
    def large(self) -> bool:
        return False

    @property
    @abstractmethod
    def gradient(self) -> np.ndarray:
        """d = Z r for every slot, (m,), on the host."""

    @property
    @abstractmethod
    def curvature(self) -> float:
        """The mean curvature, which stands in for the Hessian when groups are only ranked."""

    @property
    @abstractmethod
    def whitener(self) -> Array:
        """W, (any, k), with WᵀW the inverse Hessian of the model."""

    @property
    @abstractmethod
    def coordinates(self) -> Array:
        """z, with β = Wᵀ z."""

    @abstractmethod
    def hessian(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        """A block of half the deviance's Hessian."""

    @abstractmethod
    def exchanged(self, leaving: Groups, entering: Groups) -> Fit:
        """The fit without `leaving` and with `entering`."""

    @abstractmethod
    def deviance_after(self, leaving: Groups, entering: Groups) -> float:
        """The deviance of `exchanged`, at less cost where the loss allows."""

    @cached_property
    def root(self) -> Root:
        return Root(self.backend, self.whitener)

    def overlap(self, slots: np.ndarray) -> Array:
        """W H_Aj: the coordinates of what other slots share with the model."""
        return self.backend.product(self.whitener, self.hessian(self.slots, slots))

    def groups_after(self, leaving: Groups, entering: Groups) -> Groups:
        return tuple(group for group in self.groups if group not in leaving) + entering

    def places(self, slots: np.ndarray) -> np.ndarray:
        """Where some of the model's slots stand within it."""
        return self._place_of_slot[slots]

    @cached_property
    def _place_of_slot(self) -> np.ndarray:
        places = np.zeros(self.working.size, int)
        places[self.slots] = np.arange(len(self.slots))
        return places

    def spread(self, coef: np.ndarray) -> np.ndarray:
        """A value per slot, from one per row of the model."""
        everywhere = np.zeros((*coef.shape[:-1], self.working.size))
        everywhere[..., self.slots] = coef
        return everywhere

    def gradient_beyond(self, slots: np.ndarray, overlap: Array) -> np.ndarray:
        """Of slots outside the model, were the model's own gradient exactly 0."""
        return self.gradient[slots]

    def for_family(self, coef: np.ndarray) -> np.ndarray:
        """Coefficients like `coef`, in the units whose linear predictor the family takes."""
        return coef

    def predictor(self, coef: np.ndarray | None = None) -> Array:
        """The linear predictor of this fit, or of (R, m) coefficients derived from it."""
        return self.working.rows.combine(self.for_family(self.coef if coef is None else coef))

    def sharpen(self, *, once: bool = False) -> None:  # noqa: B027
        """Take the Hessian at this very fit, if it was taken near it.

        With `once`, a Hessian that was made in this way for a few more groups will do.
        """
