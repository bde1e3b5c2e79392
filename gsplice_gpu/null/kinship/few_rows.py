"""A likelihood in a few rows beside an offset, with no polygenic effect, on the device."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...backend import HOST, Array
from ...families.family import Family
from ...families.newton import Point, Step, newton
from .quasi import LONGEST_STEP

_STEPS, _TOLERANCE, _HARMLESS = 30, 5e-4, 1.0
#: Where a variant's carriers are expected to have fewer cases, its score is far from normal.
_FEW_CASES = 5.0


def fit_rows(
    family: Family, rows: Array, offset: np.ndarray, harmless: float = _HARMLESS
) -> tuple[Array, float, np.ndarray, float]:
    """The linear predictor with those `rows`, and the fall in deviance from the offset alone. And
    at the offset, the gradient of the log likelihood and the score statistic."""
    backend, xp, found = family.frame.backend, family.frame.backend.xp, []

    def evaluate(eta: Array) -> Point:
        deviance, *derivatives = family.with_derivatives(eta)
        return Point(eta, derivatives, family.n * float(backend.download(deviance)))

    def direction(point: Point) -> Step | None:
        residual, curvature = point.found
        products = rows @ residual, backend.inner(family.curved(curvature, rows), rows)
        gradient, hessian = (family.n * own for own in backend.download_all(*products))
        coef = np.linalg.solve(HOST.plus_diagonal(hessian, 1e-9), gradient)
        found.append((gradient, promised := float(gradient @ coef)))
        if promised < _TOLERANCE * family.n**0.5:
            return None
        step = backend.upload(coef) @ rows
        longest = xp.max(xp.abs(family.frame.in_use(step)))
        return Step(
            step * (LONGEST_STEP / xp.where(longest > LONGEST_STEP, longest, LONGEST_STEP)),
            promised,
        )

    name, start = f"The {family.title} fit", evaluate(backend.upload(offset))
    if not rows.shape[0]:
        return start.x, 0.0, np.zeros(0), 0.0
    last = newton(name, start, evaluate, direction, limit=_STEPS, harmless=harmless)
    return last.x, start.objective - last.objective + min(found[-1][1], 1), *found[0]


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
    def of(family: Family, rows: Array, eta: np.ndarray, variance: float, deviance: float) -> Ratio:
        """For orthonormal `rows`. The samples have that total `variance` and `deviance` at the null
        model's η."""
        backend, frame = family.frame.backend, family.frame
        # Where the rows separate the classes the fit stops short, which errs on the safe side.
        _, ratio, gradient, score = fit_rows(family, rows, eta, harmless=np.inf)
        ratio = min(-deviance * np.expm1(-ratio / deviance), score)  # as `near_separation` asks
        squares = backend.xp.sum(rows * rows, axis=0) / max(rows.shape[0], 1)
        kurtosis = float(backend.download(squares**2 @ frame.device_weights))  # n / carriers
        share = np.clip(ratio / max(gradient @ gradient / variance, 1e-12), 0, 1)
        return Ratio(float(share), ratio if variance < _FEW_CASES * kurtosis else np.inf)

    def share_of(self, statistic: float) -> float:
        return min(self.share, self.most / max(statistic, 1e-12))
