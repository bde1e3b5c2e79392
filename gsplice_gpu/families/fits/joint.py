"""Least squares for several responses, which share one factor of the Gram matrix."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from ...backend import Array
from ...columns.working_set import WorkingSet
from ..family import Family
from .blocks import Part
from .fit import Fit, Groups
from .fitter import Fitter, Refined
from .least_squares import LeastSquaresFitter
from .roots import StackedRoot

#: The least share of a direction's variance that a fit is taken to leave.
PERFECT = 1e-8


def whitening(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For covariances (…, q, q): the deviances, and the roots that leave those times I / q."""
    q, (values, vectors) = covariance.shape[-1], np.linalg.eigh(covariance)
    values = np.maximum(q * values, PERFECT)
    deviance = np.exp(np.log(values).mean(axis=-1))
    return deviance, (vectors * np.sqrt(deviance[..., None] / values)[..., None, :]) @ vectors.mT


class JointFit(Fit):
    """Its outputs are whitened again, by its own residuals, so that its Hessian is the Gram matrix.

    Parameters
    ----------
    single : a least-squares fit of these groups, to any response, which keeps their factor.
    targets : (outputs, single slots), Z (w y).
    """

    def __init__(self, working: WorkingSet, family: Family, single: Fit, targets: Array) -> None:
        super().__init__(working, family, single.groups)
        backend, q = self.backend, family.outputs
        self.single, self._targets = single, targets
        self.whitener = whitener = single.parts[0].root.matrix
        self.parts = {0: Part(self.groups, self.slots, StackedRoot(backend, whitener, q))}
        coef = working.take(targets, single.slots, axis=1) @ whitener.T @ whitener
        gradient = targets - working.single.times(coef, single.slots)
        both = backend.download(self.xp.concat([targets, gradient, coef], axis=1))
        target, gradient, coef = np.split(both, working.single.size * np.array([1, 2]), axis=1)
        explained = coef @ (target + gradient)[:, single.slots].T
        left = np.eye(q) / q * (not family.explained) - (explained + explained.T) / 2
        deviance, self._mixing = whitening(left)
        self.deviance = max(float(deviance), family.floor)
        self.coef = single.spread(self._mixing @ coef).T.ravel()
        self._gradient = (self._mixing @ gradient).T.ravel()

    @property
    def gradient(self) -> np.ndarray:
        return self._gradient

    @property
    def curvature(self) -> float:
        return 1.0

    def hessian(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        return self.working.gram(rows, columns)

    def for_family(self, coef: np.ndarray) -> np.ndarray:
        by_slot = coef.reshape(
            *coef.shape[:-1], self.working.size // len(self._mixing), len(self._mixing)
        )
        return (by_slot @ np.linalg.inv(self._mixing)).reshape(coef.shape)

    def of(self, groups: Groups, goal: float = np.inf) -> JointFit:
        return JointFit(self.working, self.family, self.single.of(groups), self._targets)


class JointFitter(Fitter):
    """For a family with `columns`, each a response under least squares, and their probes as `y`."""

    divisible = False

    def __init__(self, working: WorkingSet, family: Any) -> None:
        super().__init__(working, family)
        self._y, self._columns, self._version = family.y, family.columns, 0
        self._single = LeastSquaresFitter(self.working.single, self._columns[0])

    def _joint(self, single: Fit) -> JointFit:
        working = self.working
        if self._version != working.version:
            weighted = self._y * working.frame.device_weights
            self._version, self._products = working.version, working.single.rows.correlate(weighted)
        return JointFit(working, self.family, single, self._products)

    def fit(self, groups: Groups) -> JointFit:
        self.working.admit(groups)
        return self._joint(self._single.fit(groups))

    def _resumed(self, fit: JointFit) -> JointFit:
        return self._joint(self._single.renewed(fit.single))

    def on_device(self, fit: Fit) -> Fit:
        """As it is, since its responses are solved one by one."""
        return fit

    def refined(self, fit: Fit) -> list[Refined]:
        working, found = self.working.single.on_device(), []
        whitener = working.backend.receive(cast(JointFit, fit).whitener)
        for column in self._columns:
            fitter = LeastSquaresFitter(working, column.on(working.frame))
            found += fitter.refined(fitter.fit(fit.groups, whitener))
        return [own._replace(deviance=fit.deviance) for own in found]

    def trait_fits(self, fit: Fit) -> list[Fit]:
        whitener = cast(JointFit, self.renewed(fit)).whitener
        return [self._single.of(own).fit(fit.groups, whitener) for own in self.family.traits]
