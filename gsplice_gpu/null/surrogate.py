"""The surrogate response: fitted values plus working residuals, on which entries are judged."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backend import Array
from ..families.fits.fit import Fit
from ..families.newton import Point, Step, newton
from .model import NullModel

#: Where ties make the scores steep or jump, steps can cycle. After so many, each that turns back
#: halves the later ones, and a harmless one ends them.
_MAX_STEPS, _WHOLE_STEPS = 30, 15
#: In units of its own sampling variance: a step this small has converged, and one that is left
#: undone is within the estimate's error.
_ALIGNED, _HARMLESS = 0.02, 1.0


class Surrogate(NamedTuple):
    """`values` are in the units of y. `spread` is that of `NullModel.spread`."""

    values: Array
    spread: Array | None


def residuals(fit: Fit) -> Array:
    """Those of a least-squares fit."""
    return fit.family.device_probe - fit.predictor()


def surrogate(fit: Fit, null: NullModel) -> Surrogate | None:
    """For a least-squares `fit`. None if its trait serves as it is."""
    residual = residuals(fit)
    if (
        null.accepts(residual) and null.spread(residual) is None
    ) or fit.deviance <= fit.family.floor:
        return None
    coef, (residual, values), _ = _regression(fit, null, None, fit.coef, residual)
    # Only now: one outlier can bend least-squares residuals into a pattern of spread.
    if (spread := null.spread(residual)) is not None:
        coef, (residual, values), _ = _regression(fit, null, spread, coef, residual)
    return Surrogate((fit.family.device_probe - residual + values) * fit.family.unit, spread)


def _regression(
    fit: Fit, null: NullModel, spread: Array | None, coef: np.ndarray, residual: Array
) -> Point:
    """Coefficients that explain none of the working residuals; with both kinds of residual.

    That is rank regression, or generalised least squares. Ranks of least-squares residuals would
    carry the error of that fit, which for tied or skewed errors is a pattern that groups explain.
    """
    working, backend, slots = fit.working, fit.backend, fit.slots
    rows, weights, rough = working.rows, working.frame.device_weights, working.divided
    steps, length = list[np.ndarray](), 1.0

    def mean_square(vector: Array) -> float:
        return float(backend.download(weights @ vector**2))

    def evaluate(coef: np.ndarray) -> Point:
        residual = fit.family.device_probe - rows.combine(coef, rough)
        return Point(coef, (residual, null.working(residual, spread)))

    def direction(point: Point) -> Step | None:
        nonlocal length
        values = point.found[1]
        gradient = fit.spread(rows.correlate(weights * values, slots, rough))
        gradient -= working.penalty * point.x
        step = fit.solved(gradient)
        slope, variance = float(step @ gradient), len(slots) * mean_square(values)
        late = len(steps) >= _WHOLE_STEPS
        if (moved := fit.family.n * slope) <= (_HARMLESS if late else _ALIGNED) * variance:
            return None
        if working.divided:  # the blocks' steps overlap
            step *= slope / (mean_square(rows.combine(step, rough)) + working.penalty @ step**2)
        if late and gradient @ steps[-1] < 0:
            length /= 2
        steps.append(length * step)
        return Step(steps[-1], moved / variance)

    start = Point(coef, (residual, null.working(residual, spread)))
    name = "The robust regression"
    return newton(name, start, evaluate, direction, limit=_MAX_STEPS, harmless=_HARMLESS)
