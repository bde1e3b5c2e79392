"""Maximum-likelihood fits of any smooth family."""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np

from ...backend import Array
from ...columns.working_set import WorkingSet
from ..family import Family
from ..newton import Point, Step, newton
from .fit import Fit, Groups
from .fitter import FINAL_JITTER, FINAL_TOLERANCE, HARMLESS, Fitter, Refined
from .hessian import Hessian
from .quadratic import whitener_after
from .roots import JITTER, inverse_root

_MAX_STEPS = 100
#: An old Hessian is made again once a step promises more than this share of the step before.
_SLOW = 0.3
_TRUSTED = 1e-3  # a smaller share of the assumed curvature may be rounding
#: From this many slots, an old Hessian's factor is handed from fit to fit and updated.
LARGE_FROM = 256
_DISTINCT = 1e-6  # along a weaker direction, rounding would hide the curvature
_FLAT = 1e-8  # the likelihood has no maximum along a direction with less curvature than this


class _Descent:
    """The penalised deviance, in the coefficients of `slots`, for `newton`.

    The jitter damps the steps but is not in the objective, so it does not move the optimum. Nor
    does an old Hessian, which is used for as long as it serves where a new one is dear. BFGS
    corrects it by how the gradient has changed.

    Attributes
    ----------
    hessian : the last that was used.
    """

    def __init__(
        self,
        working: WorkingSet,
        family: Family,
        slots: np.ndarray,
        hessian: Hessian | None,
        whitener: Array | None,
        jitter: float = JITTER,
    ) -> None:
        """`whitener` is that of `hessian` among these slots, if it is known."""
        self._working, self._family, self._slots, self._jitter = working, family, slots, jitter
        self._use(hessian, whitener)

    def _use(self, hessian: Hessian | None, whitener: Array | None) -> None:
        self.hessian, self._whitener, self._system = hessian, whitener, None
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []
        self._before: tuple[np.ndarray, np.ndarray, float] | None = None

    def minimum(self, start: np.ndarray, tolerance: float) -> Point:
        """The coefficients of every slot, their linear predictor and their deviance."""
        coef = np.zeros(self._working.size)
        coef[self._slots] = start[self._slots]
        if (point := self._evaluate(coef)).objective > self._family.deviance_at_zero:
            # What is left of a separated fit can be a far worse start than nothing.
            point = self._evaluate(np.zeros_like(coef))
        self._promises = [np.inf]
        return newton(
            f"The {self._family.title} fit",
            point,
            self._evaluate,
            self._direction,
            limit=_MAX_STEPS,
            tolerance=tolerance,
            harmless=HARMLESS / self._family.n,
        )

    def _evaluate(self, coef: np.ndarray) -> Point:
        working, eta = self._working, self._working.rows.combine(coef)
        deviance = working.backend.download(self._family.deviance(eta))
        return Point(coef, eta, float(deviance + working.penalty @ coef**2))

    def _direction(self, point: Point) -> Step | None:
        working, slots, promises = self._working, self._slots, self._promises
        if not len(slots):
            return None
        residual, curvature = self._family.derivatives(point.found)
        gradient = working.backend.download(working.rows.correlate(residual, slots))
        gradient = gradient - (working.penalty * point.x)[slots]
        if slow := len(promises) > 1 and promises[-1] > _SLOW * promises[-2]:
            promises.append(np.inf)
        if slow or self.hessian is None or not self.hessian.worth_keeping(len(slots)):
            self._use(Hessian(working, self._family, curvature), None)
        step = np.zeros(working.size)
        step[slots] = self._corrected(gradient, point.x[slots])
        promises.append(float(step[slots] @ gradient))
        return Step(step, promises[-1])

    def _solve(self, vector: np.ndarray) -> np.ndarray:
        backend, slots = self._working.backend, self._slots
        if (whitener := self._whitener) is not None:
            return backend.download((whitener @ backend.upload(vector)) @ whitener)
        if self._system is None:
            block = cast(Hessian, self.hessian).block(slots, slots)
            self._system = backend.plus_diagonal(block, self._jitter)
        return backend.download(backend.xp.linalg.solve(self._system, backend.upload(vector)))

    def _corrected(self, gradient: np.ndarray, coef: np.ndarray) -> np.ndarray:
        if self._before is not None:
            before, earlier, promised = self._before
            change, taken = before - gradient, coef - earlier
            if (actual := change @ taken) * promised > _TRUSTED * (before @ taken) ** 2 > 0:
                self._pairs.append((taken / actual**0.5, change / actual**0.5))
        left, shares = gradient, list[float]()
        for moved, change in reversed(self._pairs):
            shares.append(moved @ left)
            left = left - shares[-1] * change
        step = self._solve(left)
        for moved, change in self._pairs:
            step = step + (shares.pop() - change @ step) * moved
        self._before = gradient, coef, float(step @ gradient)
        return step


class NewtonFit(Fit):
    """A fit of any smooth family, from `start` (a value per slot) and a `hessian` taken near it."""

    def __init__(
        self,
        working: WorkingSet,
        family: Family,
        groups: Groups,
        start: np.ndarray,
        hessian: Hessian | None = None,
        whitener: Array | None = None,
    ) -> None:
        super().__init__(working, family, groups)
        descent = _Descent(working, family, self.slots, hessian, whitener)
        self.coef, self._eta, deviance = descent.minimum(start, family.tolerance)
        self.deviance = max(deviance, family.floor)
        self._residual, self._curvature = family.derivatives(self._eta)
        self.curvatures = descent.hessian or Hessian(working, family, self._curvature)
        if whitener is not None and self.curvatures is hessian:
            self.whitener = whitener
        if not self.curvatures.worth_keeping(len(self.slots)):
            self.sharpen()
        self._last_trial: NewtonFit | None = None

    @property
    def large(self) -> bool:
        return len(self.slots) >= LARGE_FROM and self.curvatures.worth_keeping(len(self.slots))

    def sharpen(self, *, once: bool = False) -> None:
        if once and self.curvatures.serves_subsets:
            return
        self.curvatures = Hessian(self.working, self.family, self._curvature, once)
        for name in ("whitener", "root", "coordinates"):
            vars(self).pop(name, None)

    def predictor(self, coef: np.ndarray | None = None) -> Array:
        return self._eta if coef is None else super().predictor(coef)

    @cached_property
    def gradient(self) -> np.ndarray:
        return self.backend.download(self.working.rows.correlate(self._residual))

    def gradient_beyond(self, slots: np.ndarray, overlap: Array) -> np.ndarray:
        # For a column that the model has already, what Newton left would be divided by the jitter.
        left = self.backend.upload((self.gradient - self.working.penalty * self.coef)[self.slots])
        return self.gradient[slots] - self.backend.download(self.root.times(left) @ overlap)

    @cached_property
    def curvature(self) -> float:
        return max(float(self.family.mean_curvature(self._curvature).diagonal().mean()), JITTER)

    @cached_property
    def whitener(self) -> Array:
        return inverse_root(self.backend, self.hessian(self.slots, self.slots))

    @cached_property
    def coordinates(self) -> Array:
        system = self.backend.plus_diagonal(self.hessian(self.slots, self.slots), JITTER)
        return self.whitener @ (system @ self.backend.upload(self.coef[self.slots]))

    def hessian(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        return self.curvatures.block(rows, columns)

    def exchanged(self, leaving: Groups, entering: Groups) -> NewtonFit:
        groups = self.groups_after(leaving, entering)
        trial, self._last_trial = self._last_trial, None
        if trial is not None and trial.groups == groups:
            return trial
        whitener = whitener_after(self, leaving, entering) if self.large else None
        return NewtonFit(self.working, self.family, groups, self.coef, self.curvatures, whitener)

    def deviance_after(self, leaving: Groups, entering: Groups) -> float:
        self._last_trial = self.exchanged(leaving, entering)
        return self._last_trial.deviance


class LikelihoodFitter(Fitter):
    def fit(self, groups: Groups) -> NewtonFit:
        self.working.admit(groups)
        return NewtonFit(self.working, self.family, groups, np.zeros(self.working.size))

    def _resumed(self, fit: NewtonFit) -> NewtonFit:
        start = np.pad(fit.coef, (0, self.working.size - len(fit.coef)))
        whitener = fit.whitener if fit.large else None
        return NewtonFit(self.working, self.family, fit.groups, start, fit.curvatures, whitener)

    def on_device(self, fit: Fit) -> NewtonFit:
        if (working := fit.working.on_device()) is fit.working:
            return cast(NewtonFit, fit)
        return NewtonFit(working, fit.family.on(working.frame), fit.groups, fit.coef)

    def refined(self, fit: Fit) -> list[Refined]:
        fit = self.on_device(fit)
        working, whitener = fit.working, fit.whitener if fit.large else None
        descent = _Descent(working, fit.family, fit.slots, fit.curvatures, whitener, FINAL_JITTER)
        coef, eta, deviance = descent.minimum(fit.coef, FINAL_TOLERANCE)
        free = len(fit.slots) > 0 and not working.frame.ridge
        return [Refined(fit, coef, deviance, eta, free and _separated(fit, eta, descent.hessian))]

    def trait_fits(self, fit: Fit) -> list[Fit]:
        return []


def _separated(fit: NewtonFit, eta: Array, hessian: Hessian | None) -> bool:
    """Whether the likelihood is flat along some direction in which the predictor changes."""
    working, backend, xp, slots = fit.working, fit.backend, fit.xp, fit.slots
    if fit.large and hessian is fit.curvatures:
        # The trace bounds the inverse Hessian, and the number of groups the Gram matrix.
        trace = fit.root.variances().sum()
        if trace * (len(fit.groups) + 1) < 1 / _FLAT:
            return False
    if hessian is None or not hessian.worth_keeping(len(slots)):
        hessian = Hessian(working, fit.family, fit.family.derivatives(eta)[1])
    values, vectors = xp.linalg.eigh(working.block(slots, slots))
    null = int((backend.download(values) <= _DISTINCT).sum())
    unit = vectors[:, null:] / xp.sqrt(values[null:])
    least = xp.linalg.eigvalsh(unit.T @ hessian.block(slots, slots) @ unit)[0]
    return bool(backend.download(least) < _FLAT)
