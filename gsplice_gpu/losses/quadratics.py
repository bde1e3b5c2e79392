"""From a fit to the quadratic model of each of its blocks."""

from __future__ import annotations

from itertools import chain

import numpy as np

from ..backend import Array
from ..families.fits.fit import Fit, Groups
from ..families.fits.quadratic import outside
from ..families.fits.roots import inverse_root
from ..search.loss import Quadratic

#: Multiplications for the Hessian of a whole working set, below which a likelihood has its own.
EXACT_BELOW = 1 << 32
#: A linear predictor counts up to this far from its median, plus so many robust deviations.
_REACH, _DEVIATIONS = 1.0, 3 * 1.48


def quadratic_at(fit: Fit, among: Groups = ()) -> Quadratic:
    """As `Loss.quadratic`. Where a fit is exact, its own factor serves for those `among`."""
    if among and fit.exact:
        gradient, schur, _ = outside(fit, (), among)
        return _of_one_block(fit, np.array(among), schur, 0 * gradient, gradient)
    cost = len(fit.working.frame.weights) * fit.working.size**2
    if not (fit.large or fit.family.logarithmic) and cost < EXACT_BELOW:
        return _by_its_hessian(fit)
    return _by_gram_matrices(fit)


def _by_gram_matrices(fit: Fit) -> Quadratic:
    """A likelihood is given its mean curvature, and the other blocks their chance overlap."""
    single, q = fit.working.single, fit.family.outputs
    terms = np.fromiter(chain.from_iterable(block.groups for block in single.blocks), int)
    numbers = np.repeat(range(len(single.blocks)), [len(own.groups) for own in single.blocks])
    widths, slots = single.widths_of(terms.tolist()), single.slots(terms.tolist())
    inside = np.bincount(numbers, widths * np.isin(terms, fit.groups), len(single.blocks))
    shares = np.array([fit.share(q * (int(own) + single.n_base)) for own in inside])
    scales = np.sqrt(fit.curvature * shares)[np.repeat(numbers, widths)]
    coef, gradient, excess = (
        own.reshape(-1, q)[slots].T for own in (fit.coef, fit.gradient, _excess(fit))
    )
    return Quadratic(
        terms[widths > 0],
        np.cumsum([0, *widths[widths > 0]]),
        np.searchsorted(numbers[widths > 0], range(len(single.blocks) + 1)),
        [np.ascontiguousarray(block.gram) for block in single.blocks],
        single.penalty[slots] * (fit.family.ridge_scales.mean() / fit.curvature - 1),
        np.array([coef * scales, gradient / scales, excess * scales], order="C"),
        single.divided * fit.samples**-0.5,
    )


def _by_its_hessian(fit: Fit) -> Quadratic:
    """For a likelihood, with the base refitted at every move."""
    working, scale = fit.working, fit.curvature**0.5
    base, slots = np.split(np.arange(working.size), [working.n_base])
    hessian, gradient = fit.hessian(slots, slots), fit.gradient[slots]
    if len(base):
        root = inverse_root(fit.hessian(base, base))
        overlap = root @ fit.hessian(base, slots)
        hessian = hessian - overlap.T @ overlap
        gradient = gradient - root @ fit.gradient[base] @ overlap
    values = fit.coef[slots] * scale, gradient / scale
    return _of_one_block(fit, working.groups, hessian / scale**2, *values)


def _of_one_block(
    fit: Fit, terms: np.ndarray, hessian: np.ndarray, coef: np.ndarray, gradient: np.ndarray
) -> Quadratic:
    widths = fit.working.widths_of(terms.tolist())
    terms, starts = terms[widths > 0], np.cumsum([0, *widths[widths > 0]])
    vectors = np.array([[coef], [gradient], [0 * coef]])
    grams = [np.ascontiguousarray(hessian)]
    return Quadratic(terms, starts, np.array([0, len(terms)]), grams, 0 * coef, vectors)


def _excess(fit: Fit) -> np.ndarray:
    """The products with what a likelihood's predictor has beyond its usual range.

    A direction that rests on a few samples can drive their predictors out without end. They have
    no curvature left there, so the mean curvature would make that group seem indispensable.
    """
    if fit.family.logarithmic or not fit.groups:
        return np.zeros(fit.working.size)
    backend, xp, frame = fit.backend, fit.xp, fit.working.frame

    def median(values: Array) -> Array:
        return backend.quantile(frame.in_use(values), 0.5)

    eta = fit.family.apart(fit.predictor())
    eta = eta - median(eta)
    beyond = xp.abs(eta) - (_REACH + _DEVIATIONS * median(xp.abs(eta)))
    excess = xp.where(beyond > 0, xp.copysign(beyond, eta), 0.0) * frame.device_weights
    if not backend.download(xp.any(excess != 0)):
        return np.zeros(fit.working.size)
    return fit.spread(fit.working.rows.correlate(xp.reshape(excess, (-1,)), fit.slots, True))
