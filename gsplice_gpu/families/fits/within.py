"""What a group's single columns would explain, from its orthonormal basis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...columns.scan import Scan
from ...columns.working_set import WorkingSet
from .fit import Fit
from .quadratic import outside
from .roots import JITTER

_LEFT_OF_A_COLUMN = 1e-8  # a column with a smaller share of its variance left is explained


class Candidate(NamedTuple):
    """A group beside a model that lacks it, on the host.

    Attributes
    ----------
    loadings : (size, rank), each standardised column in the group's basis.
    gradient, schur : (rank,) and (rank, rank), the score and information in that basis.
    """

    loadings: np.ndarray
    gradient: np.ndarray
    schur: np.ndarray

    def by_column(self) -> tuple[np.ndarray, np.ndarray]:
        """The score and the information of each column that the model leaves something of."""
        information = np.sum((self.loadings @ self.schur) * self.loadings, axis=1)
        left = information > _LEFT_OF_A_COLUMN * information.max(initial=0)
        return self.loadings @ self.gradient * left, np.where(left, information, 0)

    def _stacked_gains(self) -> np.ndarray:
        """What each column would gain for several outputs together."""
        loadings, rank = self.loadings, self.loadings.shape[1]
        q = len(self.gradient) // rank
        scores = loadings @ self.gradient.reshape(rank, q)
        halves = (loadings @ self.schur.reshape(rank, -1)).reshape(-1, q, rank, q)
        information = np.einsum("carb,cr->cab", halves, loadings)
        information += (_LEFT_OF_A_COLUMN * information.max() + JITTER) * np.eye(q)
        return np.sum(scores * np.linalg.solve(information, scores[:, :, None])[:, :, 0], axis=1)

    def lead(self) -> int:
        """The place in the group of the column that explains most; the first of equals."""
        if len(self.gradient) > self.loadings.shape[1]:
            gains = self._stacked_gains()
        else:
            score, information = self.by_column()
            gains = score**2 / np.maximum(information, np.finfo(float).tiny)
        return int(np.argmax(gains >= (1 - 1e-7) * gains.max()))


def scales_of(working: WorkingSet, scan: Scan, columns: np.ndarray) -> np.ndarray:
    """What standardises them."""
    spreads = scan.spreads[columns]
    return spreads if working.frame.intercept else np.hypot(spreads, scan.means[columns])


def loadings_of(working: WorkingSet, scan: Scan, group: int) -> np.ndarray:
    factor = working.members[group].factor * scales_of(working, scan, working.index.members(group))
    factor = factor / (lengths := np.linalg.norm(factor, axis=1))[:, None]
    return np.linalg.solve(factor @ factor.T, factor).T / lengths


def beside(fit: Fit, scan: Scan, leaving: tuple[int, ...], groups: list[int]) -> list[Candidate]:
    """Each of `groups` beside the model without `leaving`."""
    working = fit.working
    gradient, schur = outside(fit, leaving, groups)[:2]
    ends = np.cumsum(working.widths_of(groups)).tolist()
    return [
        Candidate(loadings_of(working, scan, group), gradient[own], schur[own, own])
        for group, own in zip(groups, map(slice, [0, *ends], ends), strict=False)
    ]


def each_beside_the_rest(fit: Fit, scan: Scan, members: list[int]) -> list[Candidate]:
    """Each active group beside the others, by the quadratic model at `fit`."""
    working, found = fit.working, []
    for group in members:
        slots = working.slots([group])
        part = fit.part_of(group).root.columns(fit.places(slots))
        schur = np.linalg.inv(part.T @ part + JITTER * np.eye(len(slots)))
        found.append(Candidate(loadings_of(working, scan, group), schur @ fit.coef[slots], schur))
    return found
