"""Maximum-likelihood fits by damped Newton steps."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...backend import Array, Backend
from ..columns.working_set import WorkingSet
from .hessian import Hessian
from .response import Response
from .subset_fit import NUGGET, Fit, Groups, inverse_root

_MAX_STEPS, _MAX_HALVINGS = 100, 40
#: An old Hessian is made again once a step promises more than this share of the step before.
_SLOW = 0.3
_TRUSTED = 1e-3  # a smaller share of the assumed curvature may be rounding


class Optimum(NamedTuple):
    """`coef` has a value per slot; `eta` is its linear predictor; `hessian` is the last used."""

    coef: np.ndarray
    deviance: float
    eta: Array
    hessian: Hessian | None


def newton(
    working: WorkingSet,
    response: Response,
    slots: np.ndarray,
    start: np.ndarray,
    hessian: Hessian | None,
    tolerance: float,
    nugget: float = NUGGET,
) -> Optimum:
    """Minimise the penalised deviance over the coefficients of `slots`.

    The nugget damps the steps but is not in the objective, so it does not move the optimum. Nor
    does an old Hessian, which is used for as long as it serves where a new one is dear.
    """
    backend, xp, penalty = working.backend, working.backend.xp, working.penalty

    def evaluate(coef: np.ndarray) -> tuple[Array, float]:
        eta = working.rows.combine(coef)
        return eta, float(backend.download(response.deviance(eta)) + penalty @ coef**2)

    coef, step, last = np.zeros(working.size), np.zeros(working.size), np.inf
    coef[slots] = start[slots]
    (eta, deviance), before = evaluate(coef), None
    if deviance > response.deviance_at_zero:
        # What is left of a separated fit can be a far worse start than nothing.
        coef[:] = 0
        eta, deviance = evaluate(coef)
    for _ in range(_MAX_STEPS if len(slots) else 0):
        residual, curvature = response.derivatives(eta)
        gradient = working.rows.correlate(residual, slots) - backend.upload((penalty * coef)[slots])
        if hessian is None or not hessian.worth_keeping(len(slots)):
            hessian, before = Hessian(working, response, curvature), None
        if before is None:
            system = backend.plus_diagonal(hessian.block(slots, slots), nugget)
        else:
            system = _corrected(backend, system, backend.upload(step[slots]), before - gradient)
        before = gradient
        step[slots] = backend.download(xp.linalg.solve(system, gradient))
        promised = float(step[slots] @ backend.download(gradient))
        for _ in range(_MAX_HALVINGS):
            trial_eta, trial = evaluate(coef + step)
            if trial <= deviance * (1 + 1e-12):
                coef, eta, deviance = coef + step, trial_eta, trial
                break
            step /= 2
        else:
            break
        if promised < tolerance:
            break
        hessian, last = (None, np.inf) if promised > _SLOW * last else (hessian, promised)
    return Optimum(coef, deviance, eta, hessian)


def _corrected(backend: Backend, system: Array, step: Array, change: Array) -> Array:
    """The BFGS update of a Hessian, for the `change` in the gradient over a `step`."""
    expected = system @ step
    actual, assumed = backend.download(backend.xp.stack([change @ step, expected @ step])).tolist()
    if not actual > _TRUSTED * assumed > 0:
        return system
    return system + change[:, None] * (change / actual) - expected[:, None] * (expected / assumed)


class NewtonFit(Fit):
    """A fit of any smooth loss, from `start` (a value per slot) and a `hessian` taken near it."""

    def __init__(
        self,
        working: WorkingSet,
        response: Response,
        groups: Groups,
        start: np.ndarray,
        hessian: Hessian | None = None,
    ) -> None:
        super().__init__(working, response, groups)
        optimum = newton(working, response, self.slots, start, hessian, response.tolerance)
        self.coef, self.deviance = optimum.coef, max(optimum.deviance, response.floor)
        self._residual, self._curvature = response.derivatives(optimum.eta)
        self.curvatures = optimum.hessian or Hessian(working, response, self._curvature)
        if not self.curvatures.worth_keeping(len(self.slots)):
            self.sharpen()
        self._last_trial: NewtonFit | None = None

    def sharpen(self) -> None:
        self.curvatures = Hessian(self.working, self.response, self._curvature)
        for name in ("whitener", "coordinates"):
            vars(self).pop(name, None)

    @cached_property
    def gradient(self) -> np.ndarray:
        return self.backend.download(self.working.rows.correlate(self._residual))

    @cached_property
    def curvature(self) -> float:
        return max(float(self.response.mean_curvature(self._curvature).diagonal().mean()), NUGGET)

    @cached_property
    def whitener(self) -> Array:
        return inverse_root(self.backend, self.hessian(self.slots, self.slots))

    @cached_property
    def coordinates(self) -> Array:
        system = self.backend.plus_diagonal(self.hessian(self.slots, self.slots), NUGGET)
        return self.whitener @ (system @ self.backend.upload(self.coef[self.slots]))

    def hessian(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        return self.curvatures.block(rows, columns)

    def exchanged(self, leaving: Groups, entering: Groups) -> NewtonFit:
        groups = self.groups_after(leaving, entering)
        if self._last_trial is None or self._last_trial.groups != groups:
            self._last_trial = NewtonFit(
                self.working, self.response, groups, self.coef, self.curvatures
            )
        return self._last_trial

    def deviance_after(self, leaving: Groups, entering: Groups) -> float:
        return self.exchanged(leaving, entering).deviance
