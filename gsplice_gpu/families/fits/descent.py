"""Minimise a penalised deviance over the coefficients of some groups."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ...backend import HOST, Array
from ...columns.working_set import WorkingSet
from ..family import Family
from ..newton import Point, Step, newton
from .blocks import Groups, Part, factored, solved
from .fitter import HARMLESS
from .hessian import Hessian, WeightedHessian, is_dear
from .roots import JITTER

_MAX_STEPS = 200
#: An inexact Hessian is replaced once a step promises this share of the one so many steps before.
_SLOW, _SLOW_STEPS = 0.05, 4
_QUICK = 0.25  # after a step this much smaller than the last, all later ones gain less than it
#: In a cohort, some direction of a window rests on one sample, whose fit improves without end. Once
#: the steps gain nothing and have less than this share of the mean curvature, that is all they do.
_FLAT = 2e-3
_TINY = 1e-9  # a step that promises less is so short that 15 bits of it move η by under 1e-9
_TRUSTED = 1e-3  # a smaller share of the assumed curvature may be rounding


@dataclass(frozen=True)
class Position:
    """A coefficient for every slot, and their linear predictor; or a change in both."""

    coef: np.ndarray
    eta: Array

    def __add__(self, other: Position) -> Position:
        return Position(self.coef + other.coef, self.eta + other.eta)

    def __truediv__(self, divisor: float) -> Position:
        return Position(self.coef / divisor, self.eta / divisor)


class Descent:
    """Newton's method. Where the Hessian is dear, it is approximated and corrected by BFGS.

    For least squares that is conjugate gradients, preconditioned by the blocks. Gradients are
    those of the true deviance, so neither the approximation nor the jitter moves the optimum.

    Parameters
    ----------
    hessian, parts : of a model near this. They become the last that were used.
    goal : a deviance. Once that is out of reach, it is no matter how far.
    prior : a further penalty, as a sparse matrix between slots.
    """

    def __init__(
        self,
        working: WorkingSet,
        family: Family,
        groups: Groups,
        hessian: Hessian | None = None,
        parts: dict[int, Part] | None = None,
        jitter: float = JITTER,
        goal: float = np.inf,
        prior: Any = None,
    ) -> None:
        self._working, self._family, self._groups, self._jitter = working, family, groups, jitter
        self._slots = working.slots(groups, base=True)
        self.dear = is_dear(working, family, len(self._slots))
        self._known, self._goal, self._unbounded = parts or {}, goal, False
        self._prior = prior
        self._use(hessian)

    def _use(self, hessian: Hessian | None) -> None:
        self.hessian, self._promises = hessian, list[float]()
        self.parts: dict[int, Part] = {}
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []
        self._before: tuple[np.ndarray, np.ndarray, float] | None = None

    def minimum(self, start: np.ndarray, tolerance: float, rough: bool = False) -> Point:
        """Its `x` is a `Position`. With `rough`, the steps' products keep 15 bits."""
        working, coef, self._rough = self._working, np.zeros(self._working.size), rough
        coef[self._slots] = start[self._slots]
        point = self._evaluate(Position(coef, working.rows.combine(coef, rough)))
        if point.objective > self._family.deviance_at_zero:
            # What is left of a separated fit can be a far worse start than nothing.
            point = self._evaluate(Position(np.zeros_like(coef), 0 * point.x.eta))
        return newton(
            f"The {self._family.title} fit",
            point,
            self._evaluate,
            self._direction,
            limit=_MAX_STEPS,
            tolerance=tolerance,
            harmless=HARMLESS / self._family.n,
        )

    def _pull(self, coef: np.ndarray) -> np.ndarray:
        """Half the gradient of the penalties."""
        return self._working.penalty * coef + (0 if self._prior is None else self._prior @ coef)

    def _blocks(self, each: Sequence[np.ndarray]) -> list[np.ndarray]:
        blocks = cast(Hessian, self.hessian).blocks(each)
        if self._prior is None:
            return blocks
        return [b + self._prior[s][:, s].toarray() for b, s in zip(blocks, each, strict=True)]

    def _evaluate(self, at: Position) -> Point:
        deviance = self._working.backend.download(self._family.deviance(at.eta))
        return Point(at, None, float(deviance + self._pull(at.coef) @ at.coef))

    def _hopeless(self, deviance: float) -> bool:
        """Whether the steps are shrinking too fast to reach the goal."""
        if not self.dear or len(self._promises) < 2:
            return False
        before, last = self._promises[-2:]
        return last < _QUICK * before and deviance - last > self._goal

    def _direction(self, point: Point) -> Step | None:
        working, family, slots, coef = self._working, self._family, self._slots, point.x.coef
        if not len(slots) or self._unbounded or self._hopeless(point.objective):
            return None
        residual, curvature = family.derivatives(point.x.eta)
        gradient = working.rows.correlate(residual, slots, self._rough)
        gradient = gradient - self._pull(coef)[slots]
        recent = self._promises[-1 - _SLOW_STEPS :]
        slow = len(recent) > _SLOW_STEPS and recent[-1] > _SLOW * recent[0]
        if not self.dear or (slow and not family.quadratic):
            self._known = {}
            self._use(WeightedHessian(working, family, curvature))
        elif self.hessian is None:
            self._use(Hessian(working, family, curvature))
        step = np.zeros(working.size)
        step[slots] = self._corrected(gradient, coef[slots])
        slope = float(step[slots] @ gradient)
        change = working.rows.combine(step, self._rough or (working.divided and slope < _TINY))
        length = 1.0
        if self.dear and slope > 0:
            bend = working.backend.download(family.curved(curvature, change) @ change)
            length = slope / float(bend + (self._pull(step) + self._jitter * step) @ step)
            penalised = working.frame.ridge or self._prior is not None
            if working.divided and length * slope < family.tolerance and not penalised:
                usual = cast(Hessian, self.hessian).mean * self._mean_square(change)
                self._unbounded = bool(bend < _FLAT * usual)
        self._promises.append(length * slope)
        self._before = gradient, coef[slots], length * slope
        return Step(Position(length * step, length * change), length * slope)

    def _mean_square(self, change: Array) -> float:
        squares = self._family.apart(change) ** 2 @ self._working.frame.device_weights
        return float(self._working.backend.download(squares).sum())

    def _solve(self, vector: np.ndarray) -> np.ndarray:
        working, slots = self._working, self._slots
        if not self.dear:
            system = HOST.plus_diagonal(self._blocks([slots])[0], self._jitter)
            return np.linalg.solve(system, vector)
        self.parts = self.parts or factored(
            working, self._groups, self._blocks, self._known.values()
        )
        spread = np.zeros(working.size)
        spread[slots] = vector
        return solved(self.parts.values(), spread)[slots]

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
        return step
