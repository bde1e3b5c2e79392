"""What the quadratic model at a fit says about adding or dropping groups, within their block.

For least squares with one block it is exact.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...backend import HOST, spans
from .blocks import Part
from .fit import Fit, Groups
from .roots import JITTER

_COLUMNS_AT_ONCE = 96


def promised_deviance(fit: Fit, leaving: Groups, entering: Groups) -> float:
    """The deviance after an exchange within one block."""
    gradient, schur, change = outside(fit, leaving, entering)
    if entering:
        system = HOST.plus_diagonal(schur, JITTER)
        change = change - gradient @ np.linalg.solve(system, gradient)
    return max(fit.deviance + change, fit.family.floor)


def outside(
    fit: Fit, leaving: Groups, groups: Sequence[int], products: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Without `leaving`: the gradient and the Schur complement of `groups`, and the rise in
    deviance.

    `products` has every slot's product with another residual, to take the gradient from.
    """
    part = fit.part_of((*leaving, *groups)[0])
    share, (lost, freed) = fit.share(len(part.slots)), lost_directions(fit, part, leaving)
    if not len(slots := fit.working.slots(groups)):
        return np.zeros(0), np.zeros((0, 0)), share * float(freed @ freed)
    overlap = part.root.times(fit.hessian(part.slots, slots))
    regained, shared = HOST.product(lost.T, overlap), overlap.T
    schur = fit.hessian(slots, slots) - HOST.inner(shared, shared) + regained.T @ regained
    # For a column that the model has already, what Newton left would be divided by the jitter.
    products = fit.gradient if products is None else products
    left = part.root.times(products[part.slots]) @ overlap
    gradient = products[slots] - left + share * (freed @ regained)
    return gradient, share * schur, share * float(freed @ freed)


def lost_directions(fit: Fit, part: Part, leaving: Groups) -> tuple[np.ndarray, np.ndarray]:
    """In the whitened coordinates of `part`: an orthonormal basis of what it loses with `leaving`,
    and the fit along that basis."""
    slots = fit.working.slots(leaving)
    columns, coef = part.root.columns(fit.places(slots)), fit.coef[slots]
    if not len(slots):
        return columns, coef
    basis, triangle = np.linalg.qr(columns)
    return basis, np.linalg.solve(triangle.T, coef)


def effects(
    fit: Fit, leaving: Sequence[Groups], scales: dict[int, float] | None = None
) -> np.ndarray:
    """What the coefficients lose with each of several removals, as (R, m).

    Groups that leave together are taken one by one, and their effects added, times any `scales`.
    """
    rows: dict[int, list[int]] = {}
    for row, groups in enumerate(leaving):
        for group in groups:
            rows.setdefault(group, []).append(row)
    result, working = np.zeros((len(leaving), fit.working.size)), fit.working
    for number, active in working.by_block(g for g in rows if len(working.slots([g]))).items():
        part, whitened = fit.parts[number], []
        for slots in (working.slots([group]) for group in active):
            columns, coef = part.root.columns(fit.places(slots)), fit.coef[slots]
            whitened.append(columns @ np.linalg.solve(columns.T @ columns, coef))
        changes = part.root.after(np.stack(whitened))
        for group, change in zip(active, changes, strict=True):
            own = working.slots([group])
            change[fit.places(own)] = fit.coef[own]
            result[np.array(rows[group])[:, None], part.slots] += change * (
                scales[group] if scales else 1
            )
    return result


def drop_costs(fit: Fit, active: Sequence[int]) -> np.ndarray:
    """The rise in deviance if each active group leaves and the rest is refitted.

    This is β_jᵀ ((H_AA⁻¹)_jj)⁻¹ β_j: exact for least squares, else Wald's statistic.
    """
    working = fit.working
    shares = [fit.share(len(fit.part_of(group).slots)) for group in active]
    coef = fit.coef[working.slots(active)]
    return working.sums(active, freed_gradients(fit, active) * coef) * shares


def freed_gradients(fit: Fit, active: Sequence[int]) -> np.ndarray:
    """d_j of each active group once it has left its block: a value for each of their slots."""
    working, freed = fit.working, np.zeros(fit.working.size)
    for number, own in working.by_block(active).items():
        for span in spans(len(own), _COLUMNS_AT_ONCE // max(working.widths_of(own).max(), 1)):
            if len(slots := working.slots(own[span])):
                columns = fit.parts[number].root.columns(fit.places(slots))
                freed[slots] = _by_group(fit, columns.T @ columns, fit.coef[slots], own[span])
    return freed[working.slots(active)]


def nested_coordinates(fit: Fit, part: Part) -> np.ndarray:
    """The fit in the whitened coordinates of `part`, which follow the order of its groups."""
    coef = fit.coef[part.slots]
    return part.root.times(fit.hessian(part.slots, part.slots) @ coef + JITTER * coef)


def _by_group(
    fit: Fit, matrix: np.ndarray, vector: np.ndarray, groups: Sequence[int]
) -> np.ndarray:
    """(M_jj)⁻¹ v_j for each group. Ragged blocks are solved as one masked matrix."""
    widths = fit.working.widths_of(groups)
    if (widths == widths[0]).all():
        rows = np.arange(len(vector)).reshape(len(groups), -1, 1)
        return np.linalg.solve(matrix[rows, rows.mT], vector[rows]).ravel()
    owner = np.repeat(np.arange(len(groups)), widths)
    return np.linalg.solve(matrix * (owner[:, None] == owner), vector)
