"""The fit of one set of groups, and what it says about adding or dropping others."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...backend import Array, Backend
from ..columns.working_set import WorkingSet
from .response import Response

#: Added to the diagonal of every system, so that groups which share directions need no special
#: case. Deviances are evaluated without it, and the final coefficients are refined free of it.
NUGGET = 1e-10

Groups = tuple[int, ...]


def inverse_root(backend: Backend, matrix: Array) -> Array:
    """W with ``W.T @ W`` the inverse of ``matrix + NUGGET``, for a semi-definite matrix."""
    xp, identity = backend.xp, backend.eye(matrix.shape[0])
    if matrix.shape[0] == 0:
        return identity
    return xp.linalg.solve(xp.linalg.cholesky(matrix + NUGGET * identity), identity)


class Fit(ABC):
    """The best coefficients for `groups`, in the working set's orthonormal bases.

    Attributes
    ----------
    slots : (k,), the working-set rows in the model.
    coef : (m,), β for every slot, 0 outside the model; on the host.
    deviance : twice the penalised loss, no lower than that of a perfect fit.
    """

    coef: np.ndarray
    deviance: float

    def __init__(self, working: WorkingSet, response: Response, groups: Groups) -> None:
        self.working, self.response, self.groups = working, response, groups
        self.backend, self.xp = working.backend, working.backend.xp
        self.slots = working.slots(groups, base=True)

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

    @abstractmethod
    def hessian(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        """A block of half the deviance's Hessian."""

    @abstractmethod
    def exchanged(self, leaving: Groups, entering: Groups) -> Fit:
        """The fit without `leaving` and with `entering`."""

    @abstractmethod
    def deviance_after(self, leaving: Groups, entering: Groups) -> float:
        """The deviance of `exchanged`, at less cost where the loss allows."""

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
        everywhere = np.zeros(self.working.size)
        everywhere[self.slots] = coef
        return everywhere

    def add_gains(self, candidates: Sequence[int]) -> np.ndarray:
        """The fall in deviance if each candidate enters and the model is refitted.

        This is d_jᵀ (H_jj − H_jA H_AA⁻¹ H_Aj)⁻¹ d_j: exact for least squares, else Rao's score.
        """
        slots = self.working.slots(candidates)
        overlap = self.whitener @ self.hessian(self.slots, slots)
        schur = self.hessian(slots, slots) - overlap.T @ overlap
        return self._by_group(schur, self.gradient[slots], candidates, NUGGET)

    def drop_costs(self, members: Sequence[int]) -> np.ndarray:
        """The rise in deviance if each member leaves and the rest is refitted.

        This is β_jᵀ ((H_AA⁻¹)_jj)⁻¹ β_j: exact for least squares, else Wald's statistic.
        """
        slots = self.working.slots(members)
        part = self.working.take(self.whitener, self.places(slots), axis=1)
        return self._by_group(part.T @ part, self.coef[slots], members, 0.0)

    def rough_drop_costs(self) -> np.ndarray:
        """`drop_costs` of every working-set member, as if its columns were uncorrelated."""
        variances = self.backend.download(self.xp.sum(self.whitener**2, axis=0))
        return self.working.norms(self.spread(self.coef[self.slots] / np.sqrt(variances)))

    def _by_group(
        self, matrix: Array, vector: np.ndarray, groups: Sequence[int], nugget: float
    ) -> np.ndarray:
        """v_jᵀ (M_jj)⁻¹ v_j for each group. Ragged blocks are solved as one masked matrix."""
        backend, xp, working = self.backend, self.xp, self.working
        widths = working.widths[[working.position[group] for group in groups]]
        owner = np.repeat(np.arange(len(groups)), widths)
        count, width, right = len(groups), int(widths[0]), backend.upload(vector)
        if (widths == width).all():
            # Entry (j, a, b) of the stack of diagonal blocks, as a position in the flat matrix.
            rows = np.arange(count * width).reshape(count, width, 1)
            places = (rows * len(owner) + rows.mT).ravel()
            blocks = xp.reshape(
                working.take(xp.reshape(matrix, (-1,)), places), (count, width, width)
            )
            system, right = (
                blocks + nugget * backend.eye(width),
                xp.reshape(right, (count, width, 1)),
            )
        else:
            mask = backend.upload((owner[:, None] == owner).astype(np.float64))
            system = matrix * mask + nugget * backend.eye(len(owner))
        solved = backend.download(xp.linalg.solve(system, right)).ravel()
        return np.bincount(owner, solved * vector, len(groups))
