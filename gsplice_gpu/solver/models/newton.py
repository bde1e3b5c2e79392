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
#: From this many slots, an old Hessian's factor is handed from fit to fit and updated.
LARGE_FROM = 256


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
    whitener: Array | None = None,
) -> Optimum:
    """Minimise the penalised deviance over the coefficients of `slots`.

    The nugget damps the steps but is not in the objective, so it does not move the optimum. Nor
    does an old Hessian, which is used for as long as it serves where a new one is dear.
    `whitener` is the old one's among these slots, if that is known.
    """
    backend, penalty = working.backend, working.penalty

    def evaluate(coef: np.ndarray) -> tuple[Array, float]:
        eta = working.rows.combine(coef)
        return eta, float(backend.download(response.deviance(eta)) + penalty @ coef**2)

    coef, step, last = np.zeros(working.size), np.zeros(working.size), np.inf
    coef[slots] = start[slots]
    (eta, deviance), steps = evaluate(coef), None
    if deviance > response.deviance_at_zero:
        # What is left of a separated fit can be a far worse start than nothing.
        coef[:] = 0
        eta, deviance = evaluate(coef)
    for _ in range(_MAX_STEPS if len(slots) else 0):
        residual, curvature = response.derivatives(eta)
        gradient = backend.download(working.rows.correlate(residual, slots))
        gradient = gradient - (penalty * coef)[slots]
        if hessian is None or not hessian.worth_keeping(len(slots)):
            hessian, whitener, steps = Hessian(working, response, curvature), None, None
        steps = steps or _Steps(backend, hessian, slots, nugget, whitener)
        step[slots] = steps.next(gradient, step[slots])
        promised = float(step[slots] @ gradient)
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


class _Steps:
    """Newton's steps under one Hessian, which BFGS corrects by how the gradient has changed."""

    def __init__(
        self, backend: Backend, hessian: Hessian, slots: np.ndarray, nugget: float, whitener: Array
    ) -> None:
        self._backend, self._whitener = backend, whitener
        if whitener is None:
            self._system = backend.plus_diagonal(hessian.block(slots, slots), nugget)
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []
        self._before: tuple[np.ndarray, float] | None = None

    def _solve(self, vector: np.ndarray) -> np.ndarray:
        backend, whitener, right = self._backend, self._whitener, self._backend.upload(vector)
        if whitener is None:
            return backend.download(backend.xp.linalg.solve(self._system, right))
        return backend.download((whitener @ right) @ whitener)

    def next(self, gradient: np.ndarray, taken: np.ndarray) -> np.ndarray:
        """The step for `gradient`. Of the one before, only `taken` may have been taken."""
        if self._before is not None:
            before, promised = self._before
            change = before - gradient
            if (actual := change @ taken) * promised > _TRUSTED * (before @ taken) ** 2 > 0:
                self._pairs.append((taken / actual**0.5, change / actual**0.5))
        left, shares = gradient, list[float]()
        for moved, change in reversed(self._pairs):
            shares.append(moved @ left)
            left = left - shares[-1] * change
        step = self._solve(left)
        for moved, change in self._pairs:
            step = step + (shares.pop() - change @ step) * moved
        self._before = gradient, float(step @ gradient)
        return step


class NewtonFit(Fit):
    """A fit of any smooth loss, from `start` (a value per slot) and a `hessian` taken near it."""

    def __init__(
        self,
        working: WorkingSet,
        response: Response,
        groups: Groups,
        start: np.ndarray,
        hessian: Hessian | None = None,
        whitener: Array | None = None,
    ) -> None:
        super().__init__(working, response, groups)
        optimum = newton(
            working, response, self.slots, start, hessian, response.tolerance, whitener=whitener
        )
        self.coef, self.deviance = optimum.coef, max(optimum.deviance, response.floor)
        self.eta = optimum.eta
        self._residual, self._curvature = response.derivatives(self.eta)
        self.curvatures = optimum.hessian or Hessian(working, response, self._curvature)
        if whitener is not None and self.curvatures is hessian:
            self.whitener = whitener
        if not self.curvatures.worth_keeping(len(self.slots)):
            self.sharpen()
        self._last_trial: NewtonFit | None = None
        self.without: dict[int, tuple[float, np.ndarray]] = {}  # see `leave_one_out`

    @property
    def large(self) -> bool:
        """Whether its Hessian is too dear to make, or to factor, for each model near it."""
        return len(self.slots) >= LARGE_FROM and self.curvatures.worth_keeping(len(self.slots))

    def sharpen(self) -> None:
        self.curvatures = Hessian(self.working, self.response, self._curvature)
        for name in ("whitener", "coordinates"):
            vars(self).pop(name, None)

    @cached_property
    def gradient(self) -> np.ndarray:
        return self.backend.download(self.working.rows.correlate(self._residual))

    def _gradient_beyond(self, slots: np.ndarray, overlap: Array) -> np.ndarray:
        # For a column that the model has already, what Newton left would be divided by the nugget.
        left = self.backend.upload((self.gradient - self.working.penalty * self.coef)[self.slots])
        return self.gradient[slots] - self.backend.download(self._whitened(left) @ overlap)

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
        trial, self._last_trial = self._last_trial, None
        if trial is not None and trial.groups == groups:
            return trial
        whitener = self.whitener_after(leaving, entering) if self.large else None
        return NewtonFit(self.working, self.response, groups, self.coef, self.curvatures, whitener)

    def deviance_after(self, leaving: Groups, entering: Groups) -> float:
        self._last_trial = self.exchanged(leaving, entering)
        return self._last_trial.deviance
