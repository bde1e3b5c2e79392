"""Rao's score tests of a likelihood, on the null model's residuals."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from ..backend import Array
from ..families.fits.fit import Fit
from ..families.fits.leave_one_out import Reduced, vectors_at_once, without_each
from ..families.fits.quadratic import add_gains, lost_directions
from ..families.fits.roots import JITTER
from .model import NullModel

#: Multiplications, for a Hessian. In a larger study one group barely moves the others' curvature.
_EXACT_BELOW = 1 << 35
_products = WeakKeyDictionary[Fit, tuple[Array | None, bool]]()


def _residual_products(null: NullModel, fit: Fit) -> tuple[Array | None, bool]:
    """Every slot's product with `score_residuals`, if any; and whether those are transformed."""
    if fit not in _products:
        family = fit.family
        found = null.score_residuals(family, fit.predictor(), len(fit.slots) // family.outputs)
        products = found and fit.working.rows.correlate(found.values)
        _products[fit] = products, bool(found and found.transformed)
    return _products[fit]


def score_statistic(null: NullModel, fit: Fit, group: int) -> float:
    """The score test of an inactive group, which is χ² on its rank under noise."""
    (products, transformed), n = _residual_products(null, fit), fit.family.n
    if fit.family.exact_ratio and not transformed:
        return np.inf
    if products is None:
        return n * float(add_gains(fit, [group])[0])
    working, backend, slots = fit.working, fit.backend, fit.working.slots([group])
    overlap = fit.overlap(slots)
    known = fit.root.times(working.take(products, fit.slots))
    score = working.take(products, slots) - known @ overlap
    system = backend.plus_diagonal(fit.hessian(slots, slots) - overlap.T @ overlap, JITTER)
    return n * float(backend.download(score @ fit.xp.linalg.solve(system, score)))


def tests_of_removal(
    null: NullModel, fit: Fit, groups: Sequence[int], needed: Callable[[int], float]
) -> Iterator[tuple[float, float]]:
    """For each active group: the deviance without it, and its score less the score `needed`."""
    if groups and fit.large:
        fit.sharpen(once=True)
        for reduced in without_each(fit, groups):
            enough = needed(reduced.group)
            yield reduced.deviance, score_beyond(null, fit, reduced, enough) - enough
        return
    for group in groups:
        smaller = fit.exchanged((group,), ())
        smaller.sharpen()
        yield smaller.deviance, score_statistic(null, smaller, group) - needed(group)


def score_beyond(null: NullModel, fit: Fit, reduced: Reduced, enough: float) -> float:
    """The score test of an active group against the fit without it; or a lower bound above
    `enough`.

    A test within any subspace is such a bound, and the way back to `fit` is nearly the best line.
    """
    working, backend, family, n = fit.working, fit.backend, fit.family, fit.family.n
    (residual, curvature), own = family.derivatives(reduced.eta), len(reduced.gradient)
    fitted = (len(fit.slots) - own) // family.outputs
    if adjusted := null.score_residuals(family, reduced.eta, fitted):
        residual = adjusted.values

    def along(directions: np.ndarray, changes: Array) -> float:
        scores = backend.download(changes @ residual) - directions * working.penalty @ reduced.coef
        information = backend.download(family.curved(curvature, changes) @ changes.T)
        information = information + (directions * (working.penalty + JITTER)) @ directions.T
        return n * float(scores @ np.linalg.lstsq(information, scores)[0])

    bound = along((fit.coef - reduced.coef)[None], (fit.predictor() - reduced.eta)[None, :])
    if bound > enough:
        return bound
    if len(fit.slots) ** 2 * n < _EXACT_BELOW or 2 * own > vectors_at_once(fit):
        smaller = fit.exchanged((reduced.group,), ())
        smaller.sharpen()
        return score_statistic(null, smaller, reduced.group)
    freed = backend.product(lost_directions(fit, (reduced.group,)).T, fit.whitener)
    directions = fit.spread(backend.download(freed))
    return along(directions, working.rows.combine(directions))
