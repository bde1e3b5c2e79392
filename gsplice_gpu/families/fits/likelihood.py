"""Maximum-likelihood fits of any smooth family."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np

from ...backend import Array
from ...columns.working_set import WorkingSet
from ..family import Family
from .blocks import factored
from .descent import Descent
from .fit import Fit, Groups
from .fitter import FINAL_JITTER, FINAL_TOLERANCE, Fitter, Refined
from .hessian import Hessian, WeightedHessian

#: In −2 log likelihood: a large fit stops after a step that promised less.
_SETTLED = 0.3


class NewtonFit(Fit):
    """A fit of any smooth family, from zero or from a fit `near` it with the same slots.

    Attributes
    ----------
    needed : the exact Hessian of this fit or one near it, if the approximate one was too slow.
    """

    def __init__(
        self,
        working: WorkingSet,
        family: Family,
        groups: Groups,
        near: Fit | None = None,
        goal: float = np.inf,
    ) -> None:
        super().__init__(working, family, groups)
        start, needed, parts = np.zeros(working.size), None, None
        if near is not None:
            start[: len(near.coef)] = near.coef * (near.family.unit / family.unit)
        if isinstance(near, NewtonFit):
            needed, parts = near.needed, near.parts if family.quadratic else None
        descent = Descent(working, family, groups, needed, parts, goal=goal)
        self.large, self._rough = descent.dear, working.divided
        if (
            isinstance(near, NewtonFit)
            and near.family is family
            and set(near.groups) == set(groups)
        ):
            self.coef, self._eta, self.deviance = start, near.predictor(), near.deviance
        else:
            tolerance = _SETTLED / family.n if working.divided else family.tolerance
            at, _, deviance = descent.minimum(start, tolerance, self._rough)
            self.coef, self._eta, self.deviance = at.coef, at.eta, max(deviance, family.floor)
        self._residual, self._curvature = family.derivatives(self._eta)
        used = descent.hessian
        self.needed: Hessian | None = used if self.large and used and used.weighted else None
        self._own = (Hessian if self.large else WeightedHessian)(working, family, self._curvature)
        self._hessian = self.needed or self._own
        if family.quadratic:
            known = (descent.parts or parts or {}).values()
            self.parts = factored(working, groups, self.hessians, known)

    def sharpen(self) -> None:
        if not (self.family.quadratic or self._own.weighted):
            self._hessian = self._own = WeightedHessian(self.working, self.family, self._curvature)
            vars(self).pop("parts", None)

    def predictor(self, coef: np.ndarray | None = None) -> Array:
        return self._eta if coef is None else super().predictor(coef)

    @cached_property
    def gradient(self) -> np.ndarray:
        products = self.working.rows.correlate(self._residual, rough=self._rough)
        return products - self.working.penalty * self.coef

    @property
    def curvature(self) -> float:
        return self._own.mean

    @cached_property
    def samples(self) -> float:
        weights = self.family.diagonal(self._curvature)
        total, squares = self.backend.download(
            self.xp.stack([self.xp.sum(weights), weights @ weights])
        )
        return float(total**2 / max(squares, np.finfo(float).tiny))

    def hessian(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._hessian.block(rows, columns)

    def hessians(self, each: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self._hessian.blocks(each)

    def of(self, groups: Groups, goal: float = np.inf) -> NewtonFit:
        return NewtonFit(self.working, self.family, groups, self, goal)

    def refined(self) -> Refined:
        working, family = self.working, self.family
        hessian, parts = (self._hessian, self.parts) if self.large else (None, None)
        descent = Descent(working, family, self.groups, hessian, parts, FINAL_JITTER)
        at, _, deviance = descent.minimum(self.coef, FINAL_TOLERANCE)
        return Refined(self, at.coef, deviance, at.eta)


class LikelihoodFitter(Fitter):
    def fit(self, groups: Groups) -> Fit:
        self.working.admit(groups)
        return NewtonFit(self.working, self.family, groups)

    def _resumed(self, fit: Fit) -> Fit:
        return NewtonFit(self.working, self.family, fit.groups, fit)

    def refined(self, fit: Fit) -> list[Refined]:
        return [cast(NewtonFit, fit).refined()]

    def trait_fits(self, fit: Fit) -> list[Fit]:
        return []
