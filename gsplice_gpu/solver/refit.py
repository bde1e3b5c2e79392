"""The final fit: refine the coefficients and express them in the user's columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backend import Array
from ..groups import GroupIndex
from .columns.basis import NULL, Basis
from .models.newton import newton
from .models.subset_fit import Fit

_TOLERANCE, _DAMPING = 1e-15, 1e-12
_FLAT = 1e-8  # the likelihood has no maximum along a direction with less curvature than this


class Coefficients(NamedTuple):
    """η = `level` + (X[:, columns] − means) @ weights + covariates @ `covariates`.

    Keeping the means apart from the intercept saves the digits of columns far from zero.
    """

    columns: np.ndarray
    means: np.ndarray
    weights: np.ndarray
    covariates: np.ndarray
    level: float

    @property
    def intercept(self) -> float:
        return self.level - float(self.means @ self.weights)


class Refit(NamedTuple):
    """`residual` (n,) is weighted, in the solver's units and on the device."""

    coefficients: Coefficients
    deviance: float
    residual: Array
    separated: bool


def refit(fit: Fit, index: GroupIndex, means: np.ndarray, covariates: Basis) -> Refit:
    working, response, backend, xp = fit.working, fit.response, fit.backend, fit.xp
    coef, deviance = newton(working, response, fit.slots, fit.coef[fit.slots], _TOLERANCE, _DAMPING)
    separated = False
    if len(coef):
        # Where groups share a direction, take the solution of least norm, not rounding's choice.
        values, vectors = xp.linalg.eigh(working.block(fit.slots, fit.slots))
        strengths = backend.download(values)
        null = int((strengths <= NULL * strengths[-1]).sum())
        shared = vectors[:, :null]
        if null:
            coef = coef - backend.download(shared @ (backend.upload(coef) @ shared))
    residual, curvature = response.derivatives(backend.upload(fit.spread(coef)) @ working.rows)
    if len(coef) and not response.loss.quadratic and not working.frame.ridge:
        unit = (vectors[:, null:] / xp.sqrt(values[null:])).T @ working.take(
            working.rows, fit.slots
        )
        least = xp.linalg.eigvalsh((unit * curvature) @ unit.T)[0]
        separated = bool(backend.download(least) < _FLAT)
    coefficients = _to_columns(fit, fit.spread(coef) * response.unit, index, means, covariates)
    return Refit(coefficients, deviance, residual, separated)


def _to_columns(
    fit: Fit, coef: np.ndarray, index: GroupIndex, means: np.ndarray, covariates: Basis
) -> Coefficients:
    working, intercept = fit.working, int(fit.working.frame.intercept)
    base = coef[: working.n_base] + fit.response.base_coef
    members, parts = [np.zeros(0, int)], [np.zeros(0)]
    for group in fit.groups:
        member = working.members[group]
        parts.append(coef[working.slots([group])] @ member.factor)
        members.append(index.members(group))
        base[intercept:] -= parts[-1] @ member.loadings
    columns, owner = np.unique(np.concatenate(members), return_inverse=True)
    weights = np.bincount(owner, np.concatenate(parts), len(columns)).astype(np.float64)
    on_covariates = base[intercept:] @ covariates.factor
    level = base[0] - covariates.mean @ on_covariates if intercept else means[columns] @ weights
    return Coefficients(columns, means[columns], weights, on_covariates, float(level))
