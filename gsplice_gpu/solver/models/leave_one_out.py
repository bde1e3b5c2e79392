"""A large likelihood model without each of its members, fitted many at a time.

A Hessian for each would cost n m² again. Here the whole model's own gives every direction, and the
likelihood itself gives the length of each step and the variance of each score.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...backend import Array, spans
from .extended import Extended
from .newton import NewtonFit
from .subset_fit import NUGGET

_MOST_STEPS = 12  # a fit that needs more is left to Newton's method
_VECTORS = 8  # of n entries, that a fit holds at once
_BLOCKS, _MOST_BYTES = 8, 128 << 20
#: Multiplications, for a Hessian. In a larger study one group barely moves the others' curvature.
_EXACT_BELOW = 1 << 35


class Reduced(NamedTuple):
    """The optimum without `group`. `coef` has a value per slot, `gradient` one per own slot."""

    group: int
    deviance: float
    coef: np.ndarray
    eta: Array
    gradient: np.ndarray


def _vectors_at_once(fit: NewtonFit) -> int:
    return min(_BLOCKS * fit.backend.block_bytes, _MOST_BYTES) // (8 * fit.response.probe.size)


def without_each(fit: NewtonFit, members: Sequence[int]) -> Iterator[Reduced]:
    for span in spans(len(members), _vectors_at_once(fit) // _VECTORS):
        settled = _descend(fit, members[span])
        for group in members[span]:
            if (reduced := settled.get(group)) is None:
                smaller = fit.exchanged((group,), ())
                gradient = smaller.gradient[fit.working.slots([group])]
                reduced = Reduced(group, smaller.deviance, smaller.coef, smaller.eta, gradient)
            fit.without[group] = reduced.deviance, reduced.gradient
            yield reduced


def deviances_and_gradients(
    fit: NewtonFit, members: Sequence[int]
) -> list[tuple[float, np.ndarray]]:
    """Those two of `without_each`, which are kept once they are known."""
    for _ in without_each(fit, [group for group in members if group not in fit.without]):
        pass
    return [fit.without[group] for group in members]


def _descend(fit: NewtonFit, members: Sequence[int]) -> dict[int, Reduced]:
    """Those of the fits that settle, from where the quadratic model puts them."""
    working, backend, xp, response = fit.working, fit.backend, fit.xp, fit.response
    penalty, lost = working.penalty, {group: fit.lost_directions((group,)) for group in members}
    coef, settled = fit.coef_without([(group,) for group in members]), {}
    eta, before = working.rows.combine(coef), np.full(len(members), response.deviance_at_zero)
    for _ in range(_MOST_STEPS):
        deviances = backend.download(response.deviance(eta)) + coef**2 @ penalty
        residual, curvature = response.derivatives(eta)
        gradient = fit.spread(backend.download(working.rows.correlate(residual, fit.slots)))
        gradient -= coef * penalty
        z = backend.product(backend.upload(gradient[:, fit.slots]), fit.whitener.T)
        z = xp.stack([z[j, :] - lost[g] @ (z[j, :] @ lost[g]) for j, g in enumerate(members)])
        step = fit.spread(backend.download(backend.product(z, fit.whitener)))
        for row, group in zip(step, members, strict=True):
            row[working.slots([group])] = 0
        slopes, sound = np.sum(step * gradient, axis=1), deviances <= before
        for j in np.flatnonzero(sound & (slopes < response.tolerance)).tolist():
            own, least = gradient[j, working.slots([members[j]])], deviances[j] - slopes[j]
            settled[members[j]] = Reduced(
                members[j], max(least, response.floor), coef[j], eta[j, :], own
            )
        if not len(going := np.flatnonzero(sound & (slopes >= response.tolerance))):
            break
        change = working.rows.combine(step)
        bends = backend.download(xp.sum(response.curved(curvature, change) * change, axis=1))
        lengths = (slopes / (bends + step**2 @ (penalty + NUGGET) + 1e-300))[:, None]
        eta = backend.take(eta + backend.upload(lengths) * change, going)
        coef, before = (coef + lengths * step)[going], deviances[going]
        members = [members[j] for j in going.tolist()]
    return settled


def score_beyond(fit: NewtonFit, reduced: Reduced, n: int, enough: float) -> float:
    """The score test of a member against the fit without it; or a lower bound above `enough`.

    A test within any subspace is such a bound, and the way back to `fit` is nearly the best line.
    """
    working, backend, response = fit.working, fit.backend, fit.response
    (residual, curvature), own = response.derivatives(reduced.eta), len(reduced.gradient)
    fitted = (len(fit.slots) - own) // response.outputs
    if evidence := isinstance(response, Extended) and response.evidence(reduced.eta, fitted):
        residual = evidence.residual

    def along(directions: np.ndarray, changes: Array) -> float:
        scores = backend.download(changes @ residual) - directions * working.penalty @ reduced.coef
        information = backend.download(response.curved(curvature, changes) @ changes.T)
        information = information + (directions * (working.penalty + NUGGET)) @ directions.T
        return n * float(scores @ np.linalg.lstsq(information, scores)[0])

    bound = along((fit.coef - reduced.coef)[None], (fit.eta - reduced.eta)[None, :])
    if bound > enough:
        return bound
    if len(fit.slots) ** 2 * n < _EXACT_BELOW or 2 * own > _vectors_at_once(fit):
        smaller = fit.exchanged((reduced.group,), ())
        smaller.sharpen()
        return smaller.score_statistic(reduced.group, n)
    freed = backend.product(fit.lost_directions((reduced.group,)).T, fit.whitener)
    directions = fit.spread(backend.download(freed))
    return along(directions, working.rows.combine(directions))
