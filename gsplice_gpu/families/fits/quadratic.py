"""What the quadratic model at a fit says about adding or dropping groups.

For least squares it is exact.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...backend import Array, spans
from .fit import Fit, Groups
from .roots import JITTER, complement_root

_COLUMNS_AT_ONCE = 96
_SPARE_ROWS = 64
_FEW_ROWS = 32  # when many more enter, factoring afresh is cheaper than updating


def promised_deviance(fit: Fit, leaving: Groups, entering: Groups) -> float:
    """`Fit.deviance_after` by the quadratic model at `fit`, which is exact for least squares."""
    gradient, schur, change = outside(fit, leaving, fit.working.slots(entering))
    if entering:
        system = fit.backend.plus_diagonal(schur, JITTER)
        change = change - gradient @ fit.xp.linalg.solve(system, gradient)
    return max(fit.deviance + float(fit.backend.download(change)), fit.family.floor)


def outside(fit: Fit, leaving: Groups, slots: np.ndarray) -> tuple[Array, Array, Array]:
    """By the quadratic model without `leaving`: the gradient and the Schur complement of
    `slots`, and the rise in deviance."""
    backend, lost = fit.backend, lost_directions(fit, leaving)
    freed = fit.coordinates @ lost
    if not len(slots):
        return None, None, freed @ freed
    overlap = fit.overlap(slots)
    regained, shared = backend.product(lost.T, overlap), overlap.T
    schur = fit.hessian(slots, slots) - backend.inner(shared, shared) + regained.T @ regained
    return backend.upload(fit.gradient[slots]) + freed @ regained, schur, freed @ freed


def whitener_after(fit: Fit, leaving: Groups, entering: Groups) -> Array | None:
    """`Fit.whitener` for another model under this Hessian; None if factoring afresh is better.

    A group enters by appending its whitened Schur complement. It leaves by projecting the span
    of its columns out of the frame, which leaves spare rows but needs no triangular form.
    """
    working, backend, new = fit.working, fit.backend, fit.working.slots(entering)
    if len(new) > max(_FEW_ROWS, len(fit.slots) / 4):
        return None
    whitener, slots = fit.whitener, working.slots(fit.groups_after(leaving, ()), base=True)
    height, width = whitener.shape[0], len(slots)
    if height + len(new) > 1.25 * (width + len(new)) + _SPARE_ROWS:
        return None
    if leaving:
        lost = lost_directions(fit, leaving)
        whitener = working.take(whitener, fit.places(slots), axis=1)
        whitener -= backend.product(lost, backend.product(lost.T, whitener))
    if not entering:
        return whitener
    overlap = backend.product(whitener, fit.hessian(slots, new))
    root = complement_root(backend, fit.hessian(new, new) - overlap.T @ overlap)
    result = backend.zeros(height + len(new), width + len(new))
    result[:height, :width] = whitener
    result[height:, :width] = backend.product(-(root @ overlap.T), whitener)
    result[height:, width:] = root
    return result


def lost_directions(fit: Fit, leaving: Groups) -> Array:
    """An orthonormal basis, among the coordinates, of what the model loses with `leaving`."""
    part = fit.root.columns(fit.places(slots := fit.working.slots(leaving)))
    return fit.xp.linalg.qr(part)[0] if len(slots) else part


def coef_without(fit: Fit, leaving: Sequence[Groups]) -> np.ndarray:
    """By the quadratic model, the coefficients after each of several removals, as (R, m)."""
    backend, z, kept = fit.backend, fit.coordinates, []
    for slots in map(fit.working.slots, leaving):
        part = fit.root.columns(fit.places(slots))
        freed = fit.xp.linalg.solve(part.T @ part, z @ part) if len(slots) else z @ part
        kept.append(z - part @ freed)
    coef = fit.spread(backend.download(fit.root.after(fit.xp.stack(kept))))
    for row, groups in zip(coef, leaving, strict=True):
        row[fit.working.slots(groups)] = 0
    return coef


def add_gains(fit: Fit, candidates: Sequence[int]) -> np.ndarray:
    """The fall in deviance if each candidate enters and the model is refitted.

    This is d_jᵀ (H_jj − H_jA H_AA⁻¹ H_Aj)⁻¹ d_j: exact for least squares, else Rao's score.
    """
    slots = fit.working.slots(candidates)
    overlap = fit.overlap(slots)
    schur = fit.hessian(slots, slots) - overlap.T @ overlap
    gradient = fit.gradient_beyond(slots, overlap)
    steps = _by_group(fit, schur, gradient, candidates, JITTER)
    return fit.working.sums(candidates, steps * gradient)


def drop_costs(fit: Fit, active: Sequence[int]) -> np.ndarray:
    """The rise in deviance if each active group leaves and the rest is refitted.

    This is β_jᵀ ((H_AA⁻¹)_jj)⁻¹ β_j: exact for least squares, else Wald's statistic.
    """
    coef = fit.coef[fit.working.slots(active)]
    return fit.working.sums(active, freed_gradients(fit, active) * coef)


def freed_gradients(fit: Fit, active: Sequence[int]) -> np.ndarray:
    """d_j of each active group once it has left, by the quadratic model: a value for each slot."""
    parts, widest = [np.zeros(0)], int(fit.working.widths_of(active).max(initial=1))
    for span in spans(len(active), _COLUMNS_AT_ONCE // widest):
        slots = fit.working.slots(active[span])
        part = fit.root.columns(fit.places(slots))
        parts.append(_by_group(fit, part.T @ part, fit.coef[slots], active[span], 0.0))
    return np.concatenate(parts)


def rough_drop_costs(fit: Fit) -> np.ndarray:
    """`drop_costs` of every group of the working set, as if its columns were uncorrelated."""
    return fit.working.norms(fit.spread(fit.coef[fit.slots] / np.sqrt(fit.root.variances())))


def _by_group(
    fit: Fit, matrix: Array, vector: np.ndarray, groups: Sequence[int], jitter: float
) -> np.ndarray:
    """(M_jj)⁻¹ v_j for each group. Ragged blocks are solved as one masked matrix."""
    backend, xp, working = fit.backend, fit.xp, fit.working
    widths = working.widths_of(groups)
    owner = np.repeat(np.arange(len(groups)), widths)
    count, width, right = len(groups), int(widths[0]), backend.upload(vector)
    if (widths == width).all():
        # Entry (j, a, b) of the stack of diagonal blocks, as a position in the flat matrix.
        rows = np.arange(count * width).reshape(count, width, 1)
        places = (rows * len(owner) + rows.mT).ravel()
        blocks = xp.reshape(working.take(xp.reshape(matrix, (-1,)), places), (count, width, width))
        system, right = (
            blocks + jitter * backend.eye(width),
            xp.reshape(right, (count, width, 1)),
        )
    else:
        mask = backend.upload((owner[:, None] == owner).astype(np.float64))
        system = matrix * mask + jitter * backend.eye(len(owner))
    return backend.download(xp.linalg.solve(system, right)).ravel()
