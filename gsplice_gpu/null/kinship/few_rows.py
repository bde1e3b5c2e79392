"""A likelihood in a few rows beside an offset, with no polygenic effect, on the device."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...backend import HOST, Array
from ...families.family import Family
from ...families.newton import Point, Step, newton
from .quasi import LONGEST_STEP

_STEPS, _TOLERANCE, _HARMLESS = 30, 1e-4, 1.0
#: Where a variant's carriers are expected to have fewer cases, its score is far from normal.
_FEW_CASES = 5.0


def _newton_step(family: Family, rows: Array, eta: Array) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of the summed log likelihood, and the step."""
    backend, (residual, curvature) = family.frame.backend, family.derivatives(eta)
    products = rows @ residual, backend.inner(family.curved(curvature, rows), rows)
    gradient, hessian = (family.n * own for own in backend.download_all(*products))
    return gradient, np.linalg.solve(HOST.plus_diagonal(hessian, 1e-9), gradient)


def fit_rows(
    family: Family, rows: Array, offset: np.ndarray, harmless: float = _HARMLESS
) -> tuple[Array, float]:
    """The linear predictor with those `rows`, and the fall in deviance from the offset alone."""
    backend, xp, before = family.frame.backend, family.frame.backend.xp, np.inf

    def evaluate(eta: Array) -> Point:
        return Point(eta, None, family.n * float(backend.download(family.deviance(eta))))

    def direction(point: Point) -> Step | None:
        nonlocal before
        if not rows.shape[0] or before - point.objective < _TOLERANCE * family.n**0.5:
            return None
        before, (gradient, coef) = point.objective, _newton_step(family, rows, point.x)
        step = backend.upload(coef) @ rows
        longest = xp.max(xp.abs(family.frame.in_use(step)))
        step *= LONGEST_STEP / xp.where(longest > LONGEST_STEP, longest, LONGEST_STEP)
        return Step(step, gradient @ coef)

    name, start = f"The {family.title} fit", evaluate(backend.upload(offset))
    last = newton(name, start, evaluate, direction, limit=_STEPS, harmless=harmless)
    return last.x, start.objective - last.objective


class Ratio(NamedTuple):
    """What a likelihood allows of a term's statistic in a linear model of its residuals.

    That statistic gives every sample the mean variance, and is too lenient for rare variants when
    cases are few. So only a `share` of it stands.

    Beside other terms, a rare one's score may be far above its own. A linear model overshoots in
    all carriers of a variant with two cases, and any singleton among the others then seems to act.
    So its own likelihood ratio is the `most` that it can have.
    """

    share: float
    most: float

    @staticmethod
    def of(family: Family, rows: Array, eta: np.ndarray, variance: float) -> Ratio:
        """For orthonormal `rows`. The samples have that total `variance` at the null model's η."""
        backend, frame = family.frame.backend, family.frame
        gradient, step = _newton_step(family, rows, backend.upload(eta))
        # Where the rows separate the classes the fit stops short, which errs on the safe side.
        ratio = min(fit_rows(family, rows, eta, harmless=np.inf)[1], gradient @ step)
        squares = backend.xp.sum(rows * rows, axis=0) / max(rows.shape[0], 1)
        kurtosis = float(backend.download(squares**2 @ frame.device_weights))  # n / carriers
        share = np.clip(ratio / max(gradient @ gradient / variance, 1e-12), 0, 1)
        return Ratio(float(share), ratio if variance < _FEW_CASES * kurtosis else np.inf)

    def share_of(self, statistic: float) -> float:
        return min(self.share, self.most / max(statistic, 1e-12))
