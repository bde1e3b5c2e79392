"""Least-squares fits. With one block they come from its Gram matrix, at no cost in n or p."""

from __future__ import annotations

from functools import cache
from itertools import count

import numpy as np

from ...backend import HOST
from ...columns.working_set import WorkingSet
from ..family import Family
from ..newton import Point, Step, newton
from .blocks import Part
from .fit import Fit, Groups
from .fitter import FINAL_JITTER, FINAL_TOLERANCE, HARMLESS, Refined
from .likelihood import LikelihoodFitter
from .roots import Root, bordered_root, inverse_root

_CANCELLATION = 1e-5  # a smaller deviance is computed from the residuals, not as a difference
_REFINEMENTS = 100


class GramFit(Fit):
    """A direct solve, by lower-triangular W with WᵀW = G_AA⁻¹.

    Parameters
    ----------
    targets : (m,), b = Z (w y).
    """

    exact = True

    def __init__(
        self,
        working: WorkingSet,
        family: Family,
        groups: Groups,
        targets: np.ndarray,
        whitener: np.ndarray | None = None,
    ) -> None:
        super().__init__(working, family, groups)
        if whitener is None:
            whitener = inverse_root(working.gram(self.slots, self.slots))
        self._targets, self.whitener = targets, whitener
        self.parts = {0: Part(groups, self.slots, Root(whitener))}
        coef = (whitener @ targets[self.slots]) @ whitener
        self.coef, self._gradient = self.spread(coef), targets - working.times(coef, self.slots)
        # In this form an error in β enters only squared.
        deviance = (not family.explained) - float(self.coef @ (targets + self._gradient))
        if deviance < _CANCELLATION:
            eta = working.rows.combine(self.coef)
            deviance = float(self.backend.download(family.deviance(eta)))
            deviance += float(working.penalty @ self.coef**2)
        self.deviance = max(deviance, family.floor)

    @property
    def gradient(self) -> np.ndarray:
        return self._gradient

    @property
    def curvature(self) -> float:
        return 1.0

    def hessian(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.working.gram(rows, columns)

    def of(self, groups: Groups, goal: float = np.inf) -> GramFit:
        whitener = None
        if groups == self.groups[: len(groups)]:
            size = len(self.working.slots(groups, base=True))
            whitener = self.whitener[:size, :size]
        elif self.working.frame.ridge and groups[: len(self.groups)] == self.groups:
            # Without a ridge, rounding can leave the new rows' Schur complement indefinite.
            new, gram = self.working.slots(groups[len(self.groups) :]), self.working.gram
            if len(new) and len(self.slots):
                whitener = bordered_root(self.whitener, gram(new, self.slots), gram(new, new))
        return GramFit(self.working, self.family, groups, self._targets, whitener)


class LeastSquaresFitter(LikelihoodFitter):
    """With several blocks it iterates, as for any likelihood."""

    _version = 0

    def _targets(self) -> np.ndarray:
        working = self.working
        if self._version != working.version:
            weighted = self.family.device_probe * working.frame.device_weights
            self._version, self._known = working.version, working.rows.correlate(weighted)
        return self._known

    def fit(self, groups: Groups, whitener: np.ndarray | None = None) -> Fit:
        self.working.admit(groups)
        if self.working.divided:
            return super().fit(groups)
        return GramFit(self.working, self.family, groups, self._targets(), whitener)

    def _resumed(self, fit: Fit) -> Fit:
        if self.working.divided:
            return super()._resumed(fit)
        return self.fit(fit.groups, fit.parts[0].root.matrix if fit.exact else None)

    def refined(self, fit: Fit) -> list[Refined]:
        """By iterative refinement against the true residuals."""
        if not fit.exact:
            return super().refined(fit)
        working, backend, family, slots = fit.working, fit.backend, fit.family, fit.slots
        whitener, steps = fit.parts[0].root.matrix, count()
        system = cache(lambda: HOST.plus_diagonal(working.gram(slots, slots), FINAL_JITTER))

        def evaluate(coef: np.ndarray) -> Point:
            return Point(coef, working.rows.combine(coef))

        def direction(point: Point) -> Step | None:
            if not len(slots):
                return None
            gradient = working.rows.correlate(family.derivatives(point.found)[0], slots)
            gradient = gradient - (working.penalty * point.x)[slots]
            if next(steps) < 2:
                step = (whitener @ gradient) @ whitener
            else:  # only directions about as weak as the jitter are left
                step = np.linalg.solve(system(), gradient)
            return Step(fit.spread(step), float(step @ gradient))

        coef, eta, _ = newton(
            "The refinement of least squares",
            evaluate(fit.coef),
            evaluate,
            direction,
            limit=_REFINEMENTS,
            tolerance=FINAL_TOLERANCE,
            harmless=HARMLESS / family.n,
        )
        deviance = backend.download(family.deviance(eta)) + working.penalty @ coef**2
        return [Refined(fit, coef, float(deviance), eta)]

    def trait_fits(self, fit: Fit) -> list[Fit]:
        return [self.renewed(fit)]
