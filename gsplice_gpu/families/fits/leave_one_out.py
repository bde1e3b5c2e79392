"""A model without each of its active groups.

A large model is not fitted again for each. Its own Hessian gives every direction, within the blocks
near the group, and the likelihood itself gives the length of each step.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...backend import spans
from .blocks import solved
from .fit import Fit, Groups, Reduced
from .neighbours import neighbours
from .quadratic import drop_costs, effects, freed_gradients, lost_directions
from .roots import JITTER

_MOST_STEPS = 12  # a fit that needs more is left to Newton's method
#: A step that promises less than this share of the rise in deviance is counted, but not taken.
_CLOSE, _CLOSE_IF_QUADRATIC = 0.02, 0.06
_SIDE_BY_SIDE = 4  # batches


def without_each(fit: Fit, active: Sequence[int], precise: bool = False) -> Iterator[Reduced]:
    """In any order. If `precise`, a model of one block is fitted to the family's tolerance."""
    if precise := precise and not fit.working.divided:
        fit.sharpen()
    together = bool(fit.large and fit.apart)
    found = (
        map(fit.joined, zip(*(_each(own, active, precise) for own in fit.apart), strict=True))
        if together
        else _each(fit, active, precise)
    )
    for reduced in found:
        if precise or together or fit.working.divided or not fit.large:
            fit.without[reduced.group] = reduced.deviance, reduced.gradient
        yield reduced


def _each(fit: Fit, active: Sequence[int], precise: bool) -> Iterator[Reduced]:
    working, entries = fit.working, fit.backend.block_bytes // 16  # of a batch's predictors
    size = entries // fit.family.length
    batches = [
        own[span] for own in working.by_block(active).values() for span in spans(len(own), size)
    ]
    near = neighbours(fit) if fit.large and batches else {}

    def settled(batch: Groups) -> dict[int, Reduced]:
        if fit.exact:
            return _by_formula(fit, batch)
        return _descend(fit, batch, near[working.block_of[batch[0]]], precise) if near else {}

    for span in spans(len(batches), _SIDE_BY_SIDE):
        found = fit.backend.map(settled, batches[span], entries * working.divided * _SIDE_BY_SIDE)
        for batch, known in zip(batches[span], found, strict=True):
            for group in batch:
                yield known.get(group) or _refitted(fit, group)


def _by_formula(fit: Fit, active: Groups) -> dict[int, Reduced]:
    coef = fit.coef - effects(fit, [(group,) for group in active])
    eta, deviances = fit.predictor(coef), fit.deviance + drop_costs(fit, active)
    gradients = np.split(freed_gradients(fit, active), np.cumsum(fit.working.widths_of(active)))
    return {
        group: Reduced(group, float(deviances[j]), coef[j], eta[j, :], gradients[j])
        for j, group in enumerate(active)
    }


def deviances_and_gradients(fit: Fit, active: Sequence[int]) -> list[tuple[float, np.ndarray]]:
    """Those two of `without_each`, which are kept once they are known."""
    for _ in without_each(fit, [group for group in active if group not in fit.without], True):
        pass
    return [fit.without[group] for group in active]


def _refitted(fit: Fit, group: int) -> Reduced:
    smaller = fit.exchanged((group,), ())
    gradient = smaller.gradient[fit.working.slots([group])]
    return Reduced(group, smaller.deviance, smaller.coef, smaller.predictor(), gradient, 1, smaller)


def _descend(fit: Fit, active: Groups, near: list[int], precise: bool) -> dict[int, Reduced]:
    """Those of the fits that settle, from where the quadratic model puts them."""
    working, backend, xp, family = fit.working, fit.backend, fit.xp, fit.family
    own, penalty, rough = fit.part_of(active[0]), working.penalty, not precise
    others = [fit.parts[number] for number in near if fit.parts[number] is not own]
    slots = np.concatenate([part.slots for part in (*others, own)])
    lost, share = {g: lost_directions(fit, own, (g,))[0] for g in active}, fit.share(len(slots))
    removed, settled = effects(fit, [(group,) for group in active]), {}
    coef, eta = fit.coef - removed, fit.predictor() - working.rows.combine(removed, rough)
    enough = rough * (_CLOSE_IF_QUADRATIC if family.quadratic else _CLOSE)
    before = np.full(len(active), 2 * family.deviance_at_zero)
    for _ in range(_MOST_STEPS):
        deviances, residual, curvature = family.with_derivatives(eta)
        deviances, gradient = backend.download(deviances) + coef**2 @ penalty, np.zeros_like(coef)
        gradient[:, slots] = working.rows.correlate(residual, slots, rough)
        gradient -= coef * penalty
        z = own.root.times(gradient[:, own.slots].T.copy()).T
        z = np.stack([z[j, :] - lost[g] @ (z[j, :] @ lost[g]) for j, g in enumerate(active)])
        step = solved(others, gradient)
        step[:, own.slots] = own.root.after(z)
        for row, group in zip(step, active, strict=True):
            row[working.slots([group])] = 0
        slopes, sound = np.sum(step * gradient, axis=1), deviances <= before
        rises = deviances - slopes - fit.deviance
        close = slopes < np.maximum(family.tolerance, enough * rises)
        for j in np.flatnonzero(sound & close).tolist():
            left = gradient[j, working.slots([active[j]])]
            deviance = max(fit.deviance + share * rises[j], family.floor)
            settled[active[j]] = Reduced(active[j], deviance, coef[j], eta[j, :], left, share)
        if not len(going := np.flatnonzero(sound & ~close)):
            break
        change = working.rows.combine(step, rough)
        bends = backend.download(xp.sum(family.curved(curvature, change) * change, axis=1))
        lengths = (slopes / (bends + step**2 @ (penalty + JITTER) + 1e-300))[:, None]
        eta = backend.take(eta + backend.upload(lengths) * change, going)
        coef, before = (coef + lengths * step)[going], deviances[going]
        active = tuple(active[j] for j in going.tolist())
    return settled
