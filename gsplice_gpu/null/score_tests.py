"""Rao's score tests of a likelihood, on the null model's residuals."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from weakref import WeakKeyDictionary

import numpy as np

from ..backend import HOST, Array
from ..families.fits.fit import Fit, Reduced
from ..families.fits.leave_one_out import without_each
from ..families.fits.quadratic import lost_directions, outside
from ..families.fits.roots import JITTER
from .model import NullModel

#: Multiplications, for a Hessian. In a larger study one group barely moves the others' curvature.
_EXACT_BELOW = 1 << 35
_MOST_ENTRIES = 1 << 23  # of the changes in the predictor along one group's columns
_SIDE_BY_SIDE = 16  # tests, in a cohort, where each takes some passes over its samples
_products = WeakKeyDictionary[Fit, tuple[np.ndarray | None, bool]]()


def _residual_products(null: NullModel, fit: Fit) -> tuple[np.ndarray | None, bool]:
    """Every slot's product with `score_residuals`, if any; and whether those are transformed."""
    if fit not in _products:
        family = fit.family
        found = null.score_residuals(family, fit.predictor(), len(fit.slots) // family.outputs)
        products = fit.working.rows.correlate(found.values) if found else None
        _products[fit] = products, bool(found and found.transformed)
    return _products[fit]


def score_statistic(null: NullModel, fit: Fit, group: int) -> float:
    """The score test of an inactive group, which is χ² on its rank under noise."""
    (products, transformed), n = _residual_products(null, fit), fit.family.n
    if fit.family.exact_ratio and not transformed:
        return np.inf
    score, schur, _ = outside(fit, (), [group], products)
    return n * float(score @ np.linalg.solve(HOST.plus_diagonal(schur, JITTER), score))


def tests_of_removal(
    null: NullModel, fit: Fit, groups: Sequence[int], needed: Callable[[int, float], float]
) -> Iterator[tuple[int, float, float]]:
    """Each active group, the deviance without it, and its score less what is `needed` there."""
    each, side_by_side = without_each(fit, groups), _SIDE_BY_SIDE if fit.working.divided else 1

    def test(reduced: Reduced) -> tuple[int, float, float]:
        enough = needed(reduced.group, reduced.deviance)
        return reduced.group, reduced.deviance, score_beyond(null, fit, reduced, enough) - enough

    while batch := list(islice(each, side_by_side)):
        yield from fit.backend.map(test, batch, len(batch) * fit.family.length * len(fit.slots))


def score_beyond(null: NullModel, fit: Fit, reduced: Reduced, enough: float) -> float:
    """The score test of an active group against the fit without it; or a lower bound above
    `enough`.

    A test within any subspace is such a bound, and the way back to `fit` is nearly the best line.
    """
    if reduced.fit is not None and not fit.large:
        return score_statistic(null, reduced.fit, reduced.group)
    working, backend, family, n = fit.working, fit.backend, fit.family, fit.family.n
    fitted = (len(fit.slots) - (own := len(reduced.gradient))) // family.outputs
    adjusted = null.score_residuals(family, reduced.eta, fitted)
    if family.exact_ratio and not (adjusted and adjusted.transformed):
        return np.inf
    residual, curvature = family.derivatives(reduced.eta)
    residual = adjusted.values if adjusted else residual

    def along(directions: np.ndarray, changes: Array) -> float:
        scores = backend.download(changes @ residual) - directions * working.penalty @ reduced.coef
        information = backend.download(family.curved(curvature, changes) @ changes.T)
        information = information + (directions * (working.penalty + JITTER)) @ directions.T
        return n * reduced.share * float(scores @ np.linalg.lstsq(information, scores)[0])

    bound = along((fit.coef - reduced.coef)[None], (fit.predictor() - reduced.eta)[None, :])
    if bound > enough or (own == 1 and fit.large):  # that line is all that one column has
        return bound
    cheap = not working.divided and len(fit.slots) ** 2 * n < _EXACT_BELOW
    if cheap or own * family.length > _MOST_ENTRIES:
        smaller = reduced.fit or fit.exchanged((reduced.group,), ())
        smaller.sharpen()
        return score_statistic(null, smaller, reduced.group)
    part, directions = fit.part_of(reduced.group), np.zeros((own, working.size))
    lost = lost_directions(fit, part, (reduced.group,))[0]
    directions[:, part.slots] = part.root.after(lost.T)
    return max(bound, along(directions, working.rows.combine(directions, rough=True)))
