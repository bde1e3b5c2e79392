"""A large likelihood model without each of its active groups, fitted many at a time.

A Hessian for each would cost n m² again. Here the whole model's own gives every direction, and the
likelihood itself gives the length of each step and the variance of each score.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...backend import Array, spans
from .fit import Fit
from .quadratic import coef_without, lost_directions
from .roots import JITTER

_MOST_STEPS = 12  # a fit that needs more is left to Newton's method
_VECTORS = 8  # of n entries, that a fit holds at once
_BLOCKS, _MOST_BYTES = 8, 128 << 20


class Reduced(NamedTuple):
    """The optimum without `group`. `coef` has a value per slot, `gradient` one per own slot."""

    group: int
    deviance: float
    coef: np.ndarray
    eta: Array
    gradient: np.ndarray


def vectors_at_once(fit: Fit) -> int:
    return min(_BLOCKS * fit.backend.block_bytes, _MOST_BYTES) // (8 * fit.family.probe.size)


def without_each(fit: Fit, active: Sequence[int]) -> Iterator[Reduced]:
    for span in spans(len(active), vectors_at_once(fit) // _VECTORS):
        settled = _descend(fit, active[span])
        for group in active[span]:
            if (reduced := settled.get(group)) is None:
                smaller = fit.exchanged((group,), ())
                gradient = smaller.gradient[fit.working.slots([group])]
                reduced = Reduced(
                    group, smaller.deviance, smaller.coef, smaller.predictor(), gradient
                )
            fit.without[group] = reduced.deviance, reduced.gradient
            yield reduced


def deviances_and_gradients(fit: Fit, active: Sequence[int]) -> list[tuple[float, np.ndarray]]:
    """Those two of `without_each`, which are kept once they are known."""
    for _ in without_each(fit, [group for group in active if group not in fit.without]):
        pass
    return [fit.without[group] for group in active]


def _descend(fit: Fit, active: Sequence[int]) -> dict[int, Reduced]:
    """Those of the fits that settle, from where the quadratic model puts them."""
    working, backend, xp, family = fit.working, fit.backend, fit.xp, fit.family
    penalty, lost = working.penalty, {group: lost_directions(fit, (group,)) for group in active}
    coef, settled = coef_without(fit, [(group,) for group in active]), {}
    eta, before = working.rows.combine(coef), np.full(len(active), family.deviance_at_zero)
    for _ in range(_MOST_STEPS):
        deviances = backend.download(family.deviance(eta)) + coef**2 @ penalty
        residual, curvature = family.derivatives(eta)
        gradient = fit.spread(backend.download(working.rows.correlate(residual, fit.slots)))
        gradient -= coef * penalty
        z = backend.product(backend.upload(gradient[:, fit.slots]), fit.whitener.T)
        z = xp.stack([z[j, :] - lost[g] @ (z[j, :] @ lost[g]) for j, g in enumerate(active)])
        step = fit.spread(backend.download(backend.product(z, fit.whitener)))
        for row, group in zip(step, active, strict=True):
            row[working.slots([group])] = 0
        slopes, sound = np.sum(step * gradient, axis=1), deviances <= before
        for j in np.flatnonzero(sound & (slopes < family.tolerance)).tolist():
            own, least = gradient[j, working.slots([active[j]])], deviances[j] - slopes[j]
            settled[active[j]] = Reduced(
                active[j], max(least, family.floor), coef[j], eta[j, :], own
            )
        if not len(going := np.flatnonzero(sound & (slopes >= family.tolerance))):
            break
        change = working.rows.combine(step)
        bends = backend.download(xp.sum(family.curved(curvature, change) * change, axis=1))
        lengths = (slopes / (bends + step**2 @ (penalty + JITTER) + 1e-300))[:, None]
        eta = backend.take(eta + backend.upload(lengths) * change, going)
        coef, before = (coef + lengths * step)[going], deviances[going]
        active = [active[j] for j in going.tolist()]
    return settled
