"""Least squares for several responses, which share one factor of the Gram matrix."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...backend import Array
from ...columns.working_set import WorkingSet
from ..family import Family
from .blocks import Part
from .fit import Fit, Groups, Reduced
from .fitter import Fitter, Refined
from .hessian import is_dear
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
    """Its outputs are whitened by its own residuals, so that its Hessian is the Gram matrix."""

    single: Fit
    _mixing: np.ndarray

    def _take(self, single: Fit, coef: np.ndarray, left: np.ndarray) -> None:
        """`single` has the factors, `coef` a row for each output, and `left` their covariance."""
        q, self.single, self._left = self.family.outputs, single, left
        self.large = is_dear(single.working, single.family, len(single.slots))
        self.parts = {
            number: Part(
                groups,
                (q * slots[:, None] + np.arange(q)).ravel(),
                StackedRoot(root.matrix, q),
            )
            for number, (groups, slots, root) in single.parts.items()
        }
        deviance, self._mixing = whitening(left)
        self.deviance, self.coef = max(float(deviance), self.family.floor), self._mixed(coef)

    def _mixed(self, rows: np.ndarray) -> np.ndarray:
        """A value for each slot, from a row of single slots for each output."""
        return (self._mixing @ rows).T.ravel()

    def _in_outputs(self, rows: Sequence[np.ndarray]) -> np.ndarray:
        """Values of the fits `apart`, in the units of this family."""
        return np.stack([own.family.unit * row for own, row in zip(self.apart, rows, strict=True)])

    def _covariance(self, rows: Array, coef: np.ndarray) -> np.ndarray:
        """Of rows of samples, with the ridge penalty of their coefficients."""
        products = self.backend.download(self.working.frame.inner(rows, rows))
        return products + (coef * self.working.single.penalty) @ coef.T

    def _predictors(self, etas: Sequence[Array]) -> Array:
        return self.xp.stack(
            [own.family.unit * eta for own, eta in zip(self.apart, etas, strict=True)]
        )

    def joined(self, each: Sequence[Reduced]) -> Reduced:
        """Each output's deviance rises as it does alone. The rises covary as the fits' changes."""
        fits, eta = self.apart, self._predictors([own.eta for own in each])
        coef = self._in_outputs([own.coef for own in each])
        shared = self._covariance(
            self.family.apart(self.predictor()) - eta,
            self._in_outputs([fit.coef for fit in fits]) - coef,
        )
        rises = [
            max(own.deviance - fit.deviance, 0) * fit.family.unit**2
            for own, fit in zip(each, fits, strict=True)
        ]
        scale = np.sqrt(rises / np.maximum(shared.diagonal(), np.finfo(float).tiny))
        return each[0]._replace(
            deviance=float(whitening(self._left + shared * scale * scale[:, None])[0]),
            coef=self._mixed(coef),
            eta=self.xp.reshape(eta, (-1,)),
            gradient=self._mixed(self._in_outputs([own.gradient for own in each])),
            fit=None,
        )

    @cached_property
    def _eta(self) -> Array:
        return super().predictor()

    def predictor(self, coef: np.ndarray | None = None) -> Array:
        return self._eta if coef is None else super().predictor(coef)

    @property
    def curvature(self) -> float:
        return 1.0

    def hessian(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.working.gram(rows, columns)

    def for_family(self, coef: np.ndarray) -> np.ndarray:
        by_slot = coef.reshape(
            *coef.shape[:-1], self.working.size // len(self._mixing), len(self._mixing)
        )
        return (by_slot @ np.linalg.inv(self._mixing)).reshape(coef.shape)


class DirectJointFit(JointFit):
    """In one block, from one factor.

    Parameters
    ----------
    single : a least-squares fit of these groups, to any response, which keeps their factor.
    targets : (outputs, single slots), Z (w y).
    outputs : a fitter for each.
    """

    def __init__(
        self,
        working: WorkingSet,
        family: Family,
        single: Fit,
        targets: np.ndarray,
        outputs: Sequence[LeastSquaresFitter],
    ) -> None:
        super().__init__(working, family, single.groups)
        q, whitener = family.outputs, single.parts[0].root.matrix
        self._targets, self._outputs = targets, outputs
        coef = targets[:, single.slots] @ whitener.T @ whitener
        gradient = targets - working.single.times(coef, single.slots)
        explained = coef @ (targets + gradient)[:, single.slots].T
        left = np.eye(q) / q * (not family.explained) - (explained + explained.T) / 2
        self._take(single, single.spread(coef), left)
        self._gradient = self._mixed(gradient)

    @cached_property
    def apart(self) -> Sequence[Fit]:
        return [own.fit(self.groups, self.single.parts[0].root.matrix) for own in self._outputs]

    @property
    def gradient(self) -> np.ndarray:
        return self._gradient

    def of(self, groups: Groups, goal: float = np.inf) -> Fit:
        return DirectJointFit(
            self.working, self.family, self.single.of(groups), self._targets, self._outputs
        )


class DividedJointFit(JointFit):
    """In several blocks, from the iterated fit of each output."""

    def __init__(self, working: WorkingSet, family: Any, fits: Sequence[Fit]) -> None:
        super().__init__(working, family, fits[0].groups)
        self.apart = fits
        eta, coef = (
            self._predictors([own.predictor() for own in fits]),
            self._in_outputs([own.coef for own in fits]),
        )
        self._eta = self.xp.reshape(eta, (-1,))
        self._take(fits[0], coef, self._covariance(family.y - eta, coef))

    @cached_property
    def gradient(self) -> np.ndarray:
        return self._mixed(self._in_outputs([own.gradient for own in self.apart]))

    def of(self, groups: Groups, goal: float = np.inf) -> Fit:
        return DividedJointFit(self.working, self.family, [own.of(groups) for own in self.apart])


class JointFitter(Fitter):
    """For a family with `columns`, each a response under least squares, and their probes as `y`."""

    def __init__(self, working: WorkingSet, family: Any) -> None:
        super().__init__(working, family)
        self._y, self._columns, self._version = family.y, family.columns, 0
        single, kind = self.working.single, type(self._columns[0])
        self._single = LeastSquaresFitter(single, self._columns[0])
        self._outputs = [self._single.of(kind(row, family.frame)) for row in family.probe]

    def _direct(self, single: Fit) -> Fit:
        working = self.working
        if self._version != working.version:
            weighted = self._y * working.frame.device_weights
            self._version, self._products = working.version, working.single.rows.correlate(weighted)
        return DirectJointFit(working, self.family, single, self._products, self._outputs)

    def fit(self, groups: Groups) -> Fit:
        self.working.admit(groups)
        if self.working.divided:
            return DividedJointFit(
                self.working, self.family, [own.fit(groups) for own in self._outputs]
            )
        return self._direct(self._single.fit(groups))

    def _resumed(self, fit: JointFit) -> Fit:
        if not self.working.divided:
            return self._direct(self._single.renewed(fit.single))
        if fit.single.exact:
            return self.fit(fit.groups)
        fits = [own.renewed(near) for own, near in zip(self._outputs, fit.apart, strict=True)]
        return DividedJointFit(self.working, self.family, fits)

    def refined(self, fit: Fit) -> list[Refined]:
        working, found = self.working.single, []
        whitener = None if working.divided else fit.parts[0].root.matrix
        for column in self._columns:
            fitter = self._single.of(column)
            found += fitter.refined(fitter.fit(fit.groups, whitener))
        return [own._replace(deviance=fit.deviance) for own in found]

    def trait_fits(self, fit: Fit) -> list[Fit]:
        whitener = self.renewed(fit).parts[0].root.matrix
        return [self._single.of(own).fit(fit.groups, whitener) for own in self.family.traits]
