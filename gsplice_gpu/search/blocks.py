"""From a fit to the tableaus of its blocks."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

import numpy as np

from ..backend import HOST, Array
from ..families.fits.fit import Fit, Groups
from ..families.fits.quadratic import outside
from ..families.fits.roots import inverse_root
from .tableau import Layout, Quadratic, Tableau, tableaus_of

#: Multiplications for the Hessian of a whole working set, below which a likelihood has its own.
_EXACT_BELOW = 1 << 32
#: A linear predictor counts up to this far from its median, plus so many robust deviations.
_REACH, _DEVIATIONS = 1.0, 3 * 1.48


def tableaus(fit: Fit, before: Sequence[Tableau] = ()) -> list[Tableau]:
    """One for each block. A large likelihood is given its mean curvature, and the other blocks
    their chance overlap."""
    single, q, known = fit.working.single, fit.family.outputs, {own.key: own for own in before}
    cost = len(single.frame.weights) * fit.working.size**2
    if not (fit.large or fit.family.quadratic or fit.family.exact_ratio) and cost < _EXACT_BELOW:
        return tableaus_of(fit.backend, [_by_its_hessian(fit)])
    values = [fit.coef, fit.gradient, *_excess(fit)]
    factor, base, model = (
        fit.family.ridge_scales.mean() / fit.curvature - 1,
        single.n_base,
        set(fit.groups),
    )

    def quadratic(number: int) -> Quadratic:
        members, gram = single.blocks[number]
        slots, widths = single.slots(members), single.widths_of(members)
        layout = Layout(
            np.array(members, int), widths, np.array([g in model for g in members], bool)
        )
        inside = widths[layout.active].sum() + base * (not single.divided)
        scale, ridge = (
            np.sqrt(fit.curvature * fit.share(q * inside)),
            single.penalty[slots] * factor,
        )
        coef, gradient, *excess = (own.reshape(-1, q)[slots] for own in values)
        arrays = gram[base:, base:], ridge, coef * scale, gradient / scale
        return Quadratic(layout, *arrays, excess[0] * scale if excess else None)

    def batch(span: slice) -> list[Tableau]:
        return tableaus_of(fit.backend, list(map(quadratic, range(span.start, span.stop))), known)

    entries = [block.gram.size for block in single.blocks]
    batches = fit.backend.map(batch, fit.backend.batches(entries), sum(entries))
    return list(chain.from_iterable(batches))


def _by_its_hessian(fit: Fit) -> Quadratic:
    """For a likelihood in one block, with the base refitted at every move."""
    working, scale = fit.working, fit.curvature**0.5
    base, slots = np.split(np.arange(working.size), [working.n_base])
    hessian, gradient = fit.hessian(slots, slots), fit.gradient[slots]
    if len(base):
        root = inverse_root(HOST, fit.hessian(base, base))
        overlap = root @ fit.hessian(base, slots)
        hessian = hessian - overlap.T @ overlap
        gradient = gradient - root @ fit.gradient[base] @ overlap
    layout = Layout(working.groups, working.widths, np.isin(working.groups, fit.groups))
    values = fit.coef[slots, None] * scale, gradient[:, None] / scale
    return Quadratic(layout, hessian / scale**2, np.zeros(len(slots)), *values)


def tableaus_to_add(fit: Fit, groups: Groups) -> list[Tableau]:
    """Enough to add some of `groups`. Where the fit is exact, its own factor serves."""
    if not (fit.exact and groups):
        return tableaus(fit)
    gradient, schur, _ = outside(fit, (), groups)
    layout = Layout(np.array(groups), fit.working.widths_of(groups), np.zeros(len(groups), bool))
    values = gradient[:, None]
    return tableaus_of(HOST, [Quadratic(layout, schur, np.zeros(len(values)), 0 * values, values)])


def _excess(fit: Fit) -> list[np.ndarray]:
    """The products with what a likelihood's predictor has beyond its usual range, if anything.

    A direction that rests on a few samples can drive their predictors out without end. They have
    no curvature left there, so the mean curvature would make that group seem indispensable.
    """
    if fit.family.quadratic or fit.family.exact_ratio or not fit.groups:
        return []
    backend, xp, frame = fit.backend, fit.xp, fit.working.frame

    def median(values: Array) -> Array:
        return backend.quantile(frame.in_use(values), 0.5)

    eta = fit.family.apart(fit.predictor())
    eta = eta - median(eta)
    beyond = xp.abs(eta) - (_REACH + _DEVIATIONS * median(xp.abs(eta)))
    excess = xp.where(beyond > 0, xp.copysign(beyond, eta), 0.0) * frame.device_weights
    if not backend.download(xp.any(excess != 0)):
        return []
    return [fit.spread(fit.working.rows.correlate(xp.reshape(excess, (-1,)), fit.slots, True))]
