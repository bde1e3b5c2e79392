"""Maximum-likelihood fits by damped Newton steps on the working set's rows."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...backend import Array
from ..columns.working_set import WorkingSet
from .response import Response
from .subset_fit import NUGGET, Fit, Groups, inverse_root

_MAX_STEPS, _MAX_HALVINGS = 100, 40
#: The search stops Newton after a step that promised less than this fall in mean deviance.
_SEARCH_TOLERANCE = 1e-8


def newton(
    working: WorkingSet,
    response: Response,
    slots: np.ndarray,
    start: np.ndarray,
    tolerance: float,
    nugget: float = NUGGET,
) -> tuple[np.ndarray, float]:
    """Minimise the penalised deviance over the coefficients of `slots`; return them and it.

    The nugget damps the steps but is not in the objective, so it does not move the optimum. For
    least squares the steps are iterative refinement against the true residuals.
    """
    backend, xp = working.backend, working.backend.xp
    rows, penalty = working.take(working.rows, slots), backend.upload(working.penalty[slots])
    identity = backend.eye(len(slots))

    def evaluate(coef: Array) -> tuple[Array, float]:
        eta = coef @ rows
        return eta, float(backend.download(response.deviance(eta) + (penalty * coef) @ coef))

    coef = backend.upload(start)
    eta, deviance = evaluate(coef)
    if not response.loss.quadratic:
        # What is left of a separated fit can be a far worse start than nothing.
        origin = xp.zeros_like(coef)
        flat, plain = evaluate(origin)
        if plain < deviance:
            coef, eta, deviance = origin, flat, plain
    for _ in range(_MAX_STEPS if len(slots) else 0):
        residual, curvature = response.derivatives(eta)
        gradient = rows @ residual - penalty * coef
        if response.loss.quadratic:
            hessian = working.block(slots, slots)
        else:
            scaled = rows * xp.sqrt(curvature)
            hessian = backend.inner(scaled, scaled) + identity * penalty
        step = xp.linalg.solve(hessian + nugget * identity, gradient)
        promised = float(backend.download(step @ gradient))
        for _ in range(_MAX_HALVINGS):
            trial_eta, trial = evaluate(coef + step)
            if trial <= deviance * (1 + 1e-12):
                coef, eta, deviance = coef + step, trial_eta, trial
                break
            step = step / 2
        else:
            break
        if promised < tolerance:
            break
    return backend.download(coef), deviance


class NewtonFit(Fit):
    """A fit of any smooth loss, warm-started from `start` (a value per slot)."""

    def __init__(
        self, working: WorkingSet, response: Response, groups: Groups, start: np.ndarray | None
    ) -> None:
        super().__init__(working, response, groups)
        first = np.zeros(len(self.slots)) if start is None else start[self.slots]
        coef, deviance = newton(working, response, self.slots, first, _SEARCH_TOLERANCE)
        self.coef, self.deviance = self.spread(coef), max(deviance, response.floor)
        self._last_trial: NewtonFit | None = None

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        return self.response.derivatives(self.backend.upload(self.coef) @ self.working.rows)

    @cached_property
    def gradient(self) -> np.ndarray:
        return self.backend.download(self.working.rows @ self._derivatives[0])

    @cached_property
    def curvature(self) -> float:
        return max(float(self.backend.download(self.xp.sum(self._derivatives[1]))), NUGGET)

    @cached_property
    def whitener(self) -> Array:
        return inverse_root(self.backend, self.hessian(self.slots, self.slots))

    def hessian(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        working = self.working
        scaled = working.take(working.rows, rows) * self._derivatives[1]
        penalty = (rows[:, None] == columns) * working.penalty[columns]
        return scaled @ working.take(working.rows, columns).T + self.backend.upload(penalty)

    def exchanged(self, leaving: Groups, entering: Groups) -> NewtonFit:
        groups = self.groups_after(leaving, entering)
        if self._last_trial is None or self._last_trial.groups != groups:
            self._last_trial = NewtonFit(self.working, self.response, groups, self.coef)
        return self._last_trial

    def deviance_after(self, leaving: Groups, entering: Groups) -> float:
        return self.exchanged(leaving, entering).deviance
