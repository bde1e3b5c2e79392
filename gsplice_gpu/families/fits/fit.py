"""The fit of one set of groups."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...backend import Array
from ...columns.working_set import WorkingSet
from ...search.splicing import exchanged
from ..family import Family
from .blocks import Groups, Part, factored, solved

__all__ = ["Fit", "Groups", "Reduced"]

_LEAST_SHARE = 0.05


class Reduced(NamedTuple):
    """The optimum without `group`. `coef` has a value per slot, `gradient` one per own slot.

    Distant blocks were held fixed. `deviance` allows for that, by the factor `share` on its rise.
    """

    group: int
    deviance: float
    coef: np.ndarray
    eta: Array
    gradient: np.ndarray
    share: float = 1.0
    fit: Fit | None = None


class Fit(ABC):
    """The best coefficients for `groups`, in the working set's orthonormal bases.

    Attributes
    ----------
    slots : (k,), the working-set rows in the model.
    coef : (m,), β for every slot, 0 outside the model; on the host.
    deviance : twice the penalised loss, no lower than that of a perfect fit.
    exact : whether its quadratic model is the deviance itself.
    large : whether a fit, or a Hessian, is too dear to make for each model near it.
    without : for some groups, the deviance and the gradient once each is left out.
    """

    coef: np.ndarray
    deviance: float
    exact = large = False

    def __init__(self, working: WorkingSet, family: Family, groups: Groups) -> None:
        self.working, self.family, self.groups = working, family, groups
        self.backend, self.xp = working.backend, working.backend.xp
        self.slots = working.slots(groups, base=True)
        self.version, self.layout = working.version, working.layout
        self.without: dict[int, tuple[float, np.ndarray]] = {}

    @property
    @abstractmethod
    def gradient(self) -> np.ndarray:
        """d = Z r less the ridge penalty's pull, for every slot; (m,), on the host."""

    @property
    @abstractmethod
    def curvature(self) -> float:
        """The mean curvature, which stands in for the Hessian when groups are only ranked."""

    @property
    def samples(self) -> float:
        """The number of equally informative samples that these are worth, by Kish's formula."""
        return self.family.n

    @abstractmethod
    def hessian(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Half the deviance's Hessian, between slots of the base and of one block."""

    def hessians(self, each: Sequence[np.ndarray]) -> list[np.ndarray]:
        """That within the slots of several blocks."""
        return [self.hessian(slots, slots) for slots in each]

    @abstractmethod
    def of(self, groups: Groups, goal: float = np.inf) -> Fit:
        """The fit of other members of the working set, starting from this.

        It may be left unfinished if its deviance cannot fall to the `goal`.
        """

    def exchanged(self, leaving: Groups, entering: Groups) -> Fit:
        return self.of(exchanged(self.groups, leaving, entering))

    @cached_property
    def parts(self) -> dict[int, Part]:
        return factored(self.working, self.groups, self.hessians)

    @cached_property
    def apart(self) -> Sequence[Fit]:
        """A fit for each output, if they do not depend on each other."""
        return ()

    def joined(self, each: Sequence[Reduced]) -> Reduced:
        """This model without a group, from each of those `apart` without it."""
        return each[0]

    def part_of(self, group: int) -> Part:
        """For any member of the working set."""
        return self.parts[self.working.block_of[group]]

    def solved(self, vectors: np.ndarray) -> np.ndarray:
        """The inverse Hessian times a value per slot, or rows of such, if blocks did not meet."""
        return solved(self.parts.values(), vectors)

    def share(self, known: int) -> float:
        """What the rest of the model leaves, by chance, of a direction clear of `known` slots.

        Were that rest held fixed, a drop would seem to cost more by this factor, and an entry to
        gain less.
        """
        if not (rest := (len(self.slots) - known) / self.family.outputs):
            return 1.0
        return max(1 - rest / max(self.samples - known / self.family.outputs, 1), _LEAST_SHARE)

    def places(self, slots: np.ndarray) -> np.ndarray:
        """Where some of the model's slots stand within their part."""
        return self._place_of_slot[slots]

    @cached_property
    def _place_of_slot(self) -> np.ndarray:
        places = np.zeros(self.working.size, int)
        for part in self.parts.values():
            places[part.slots] = np.arange(len(part.slots))
        return places

    def spread(self, coef: np.ndarray) -> np.ndarray:
        """A value per slot, from one per row of the model."""
        everywhere = np.zeros((*coef.shape[:-1], self.working.size))
        everywhere[..., self.slots] = coef
        return everywhere

    def for_family(self, coef: np.ndarray) -> np.ndarray:
        """Coefficients like `coef`, in the units whose linear predictor the family takes."""
        return coef

    def predictor(self, coef: np.ndarray | None = None) -> Array:
        """The linear predictor of this fit, or of (R, m) coefficients derived from it."""
        return self.working.rows.combine(self.for_family(self.coef if coef is None else coef))

    def sharpen(self) -> None:  # noqa: B027
        """Take the Hessian at this very fit, if it was taken near it or approximated."""
