"""A prior on only those combinations of a model's columns that the data hardly determine.

Near-copies, variants that differ in their missing calls alone, and columns that separate the
classes all leave some direction with a huge standard error. Its weight is then noise, which ruins
the prediction for any new sample that differs along it. So each column has a *reach*, the most that
its weight could plausibly be. A direction whose standard error is beyond that gets the normal prior
that brings it down to the reach. Every other direction keeps its exact estimate.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .blocks import Part
from .fit import Fit

#: The reach on the scale of a link, for an allele or for a standard deviation of the predictor. It
#: is that of Gelman, Jakulin, Pittau and Su's default prior.
_LINK_REACH = 2.5
#: A doubted direction keeps its estimate past this χ², unless it rests on less than one sample.
_REAL = 25.0


class Reaches(NamedTuple):
    """What sets the reach of each column of X.

    Attributes
    ----------
    spreads : (p,), the columns' standard deviations.
    weakest : for each term. A combination of its standardised columns that has less variance than
        this is beyond their reach.
    shared : for each term, the number of columns that share one weight, as a burden's do.
    counts : whether the columns are allele counts.
    """

    spreads: np.ndarray
    weakest: np.ndarray
    shared: np.ndarray
    counts: bool


class Doubt(NamedTuple):
    """The doubted directions of one block of a model, which has these `slots`.

    Attributes
    ----------
    of_slots : (directions, slots), which gives a fit's position along each, in reaches.
    moves : (directions, slots), the changes that move one position by 1, at the least loss of fit.
    shares : for each, the part of its precision that the prior gives.
    """

    slots: np.ndarray
    of_slots: np.ndarray
    moves: np.ndarray
    shares: np.ndarray


def _by_column(fit: Fit, part: Part, reaches: Reaches) -> tuple[np.ndarray, ...]:
    """Its columns; the matrix from one output's slots to their weights; and each one's `weakest`
    and `shared`."""
    working = fit.working.single
    members = [working.index.members(group) for group in part.groups]
    columns = np.unique(np.concatenate([part.slots[:0], *members]))
    weights = np.zeros((len(part.slots) // fit.family.outputs, len(columns)))
    weakest, shared = np.full(len(columns), np.inf), np.ones(len(columns))
    row = len(weights) - int(working.widths_of(part.groups).sum())  # after any of the base
    for group, listed in zip(part.groups, members, strict=True):
        factor, own = working.members[group].factor, np.searchsorted(columns, listed)
        weights[row : row + len(factor), own], row = factor, row + len(factor)
        weakest[own] = np.minimum(weakest[own], reaches.weakest[group])
        shared[own] = np.maximum(shared[own], reaches.shared[group])
    return columns, weights, weakest, shared


def _doubt(fit: Fit, part: Part, reaches: Reaches, coef: np.ndarray, curvature: float) -> Doubt:
    family, n, q = fit.family, fit.family.n, fit.family.outputs
    columns, weights, weakest, shared = _by_column(fit, part, reaches)
    # Precisions are in the Hessian's units, which are n times as large as the likelihood's.
    precisions, link = curvature * weakest * reaches.spreads[columns] ** 2, 1 / n / _LINK_REACH**2
    if reaches.counts and not family.quadratic:
        precisions = np.maximum(precisions, link / shared)
    scaled = np.kron(weights * np.sqrt(precisions), np.eye(q))
    if not family.quadratic:
        bounded = part.slots >= q * fit.working.frame.intercept
        scaled = np.hstack([scaled, np.sqrt(link) * np.eye(len(part.slots))[:, bounded]])
    errors = part.root.times(scaled)
    errors = errors if np.sum(errors**2) > 1 else errors[:, :0]  # none could then be beyond 1
    left, deviations, right = np.linalg.svd(errors, full_matrices=False)
    of_slots = right @ scaled[:, : errors.shape[1]].T
    variance = fit.deviance / max(n - len(fit.slots), 1) if family.quadratic else 1 / n
    real = (of_slots @ coef[part.slots]) ** 2 > _REAL * variance * deviations**2
    if reaches.counts and variance * n > 2 * family.floor:
        real &= deviations**2 < n * weakest.max(initial=0)
    own = (deviations > 1) & ~(real & (weakest.max(initial=0) <= 1))
    moves = part.root.after(left.T[own] / deviations[own, None])
    return Doubt(part.slots, of_slots[own], moves, 1 - deviations[own] ** -2)


def doubts(
    fit: Fit, parts: Iterable[Part], reaches: Reaches, coef: np.ndarray, curvature: float = 1.0
) -> list[Doubt]:
    """`parts` factor the Hessian at `coef`, where the samples have that mean `curvature`."""
    found = (_doubt(fit, part, reaches, coef, curvature) for part in parts if len(part.slots))
    return [own for own in found if len(own.shares)]


def shrunk(coef: np.ndarray, found: Sequence[Doubt]) -> np.ndarray:
    """A value for each slot under the prior. That is exact for least squares."""
    coef = coef.copy()
    for own in found:
        coef[own.slots] -= (own.shares * (own.of_slots @ coef[own.slots])) @ own.moves
    return coef


def precision(found: Sequence[Doubt], size: int) -> Any:
    """The prior's penalty on the mean deviance, as a sparse matrix between all `size` slots."""
    from scipy import sparse

    blocks = [own.of_slots.T * own.shares @ own.of_slots for own in found]
    places = np.hstack([np.reshape(np.meshgrid(own.slots, own.slots), (2, -1)) for own in found])
    values = np.concatenate([block.ravel() for block in blocks])
    return sparse.csr_array((values, tuple(places)), (size, size))
