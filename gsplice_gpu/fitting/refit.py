"""The final fit: refine the coefficients and express them in the user's columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backend import Array
from ..columns.basis import NULL, Basis
from ..columns.coefficients import Coefficients, from_base
from ..columns.working_set import WorkingSet
from ..families.baseline import Baseline
from ..families.fits.fit import Fit, Groups
from ..families.fits.fitter import Fitter

_SHARED = 100.0  # the variance of a slot with 1e-8 of its length along a shared direction


class Refit(NamedTuple):
    """`residual` (n,) is weighted, in the solver's units and on the device."""

    coefficients: Coefficients
    deviance: float
    residual: Array
    separated: bool
    baseline: Baseline | None = None


def refit(fitter: Fitter, fit: Fit, means: np.ndarray, covariates: Basis) -> Refit:
    parts = fitter.refined(fit)
    each = [
        coefficients
        for own in parts
        for coefficients in to_columns(own.fit, own.coef * own.fit.family.unit, means, covariates)
    ]
    coefficients, (first, _, deviance, eta, separated) = each[0], parts[0]
    if fit.family.stacked:
        fields = list(zip(*each, strict=True))[2:]
        coefficients = Coefficients(*each[0][:2], *(np.stack(own, axis=-1) for own in fields))
    if baseline := first.family.baseline(eta):  # it takes the intercept's place
        baseline = baseline._replace(log_hazards=baseline.log_hazards + coefficients.intercept)
        coefficients = coefficients._replace(level=coefficients.means @ coefficients.weights)
    return Refit(coefficients, deviance, first.family.derivatives(eta)[0], separated, baseline)


def _least_norm(fit: Fit, coef: np.ndarray) -> np.ndarray:
    """Where groups share a direction, the solution of least norm, and not rounding's choice.

    Along such a direction the inverse Hessian is 1 / jitter, and elsewhere far less. Only the
    slots with such a variance need to be decomposed.
    """
    working, coef = fit.working, coef.copy()
    for part in fit.parts.values():
        if len(part.slots) and (loose := part.root.variances() > _SHARED).any():
            slots = working.slots(working.owners(part.slots[loose]))
            strengths, vectors = np.linalg.eigh(working.gram(slots, slots))
            shared = vectors[:, : int((strengths <= NULL * strengths.max(initial=0)).sum())]
            coef[slots] -= shared @ (coef[slots] @ shared)
    return coef


def to_columns(
    fit: Fit, coef: np.ndarray, means: np.ndarray, covariates: Basis
) -> list[Coefficients]:
    """For each reported predictor. `coef` has a value per slot, in the units of y."""
    working, family = fit.working, fit.family
    coef = _least_norm(fit, coef) + np.pad(family.base_coef, (0, working.size - working.n_base))
    return [
        _by_column(working.single, fit.groups, own, means, covariates)
        for own in family.reported(coef)
    ]


def _by_column(
    working: WorkingSet, groups: Groups, coef: np.ndarray, means: np.ndarray, covariates: Basis
) -> Coefficients:
    intercept, base = int(working.frame.intercept), coef[: working.n_base].copy()
    members, parts = [np.zeros(0, int)], [np.zeros(0)]
    for group in groups:
        member = working.members[group]
        parts.append(coef[working.slots([group])] @ member.factor)
        members.append(working.index.members(group))
        base[intercept:] -= parts[-1] @ member.loadings
    columns, owner = np.unique(np.concatenate(members), return_inverse=True)
    weights = np.bincount(owner, np.concatenate(parts), len(columns)).astype(np.float64)
    return from_base(columns, means[columns], weights, base, covariates, bool(intercept))
