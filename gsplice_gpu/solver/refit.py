"""The final fit: refine the coefficients and express them in the user's columns."""

from __future__ import annotations

from typing import Any, NamedTuple, cast

import numpy as np

from ..backend import Array
from .columns.basis import NULL, Basis
from .columns.stacked import StackedSet
from .columns.working_set import WorkingSet
from .models.classes import Classes
from .models.fitter import Fitter
from .models.hessian import Hessian
from .models.joint import JointFit, JointResponse
from .models.newton import NewtonFit, newton
from .models.subset_fit import Fit, Groups
from .models.survival import Baseline, Survival, breslow

_TOLERANCE, _DAMPING = 1e-15, 1e-12
_REFINEMENTS = 100
_SHARED = 100.0  # the variance of a slot with 1e-8 of its length along a shared direction
_DISTINCT = 1e-6  # along a weaker direction, rounding would hide the curvature
_FLAT = 1e-8  # the likelihood has no maximum along a direction with less curvature than this


class Coefficients(NamedTuple):
    """η = `level` + (X[:, columns] − means) @ weights + covariates @ `covariates`.

    Keeping the means apart from the intercept saves the digits of columns far from zero. With
    several linear predictors, `weights`, `covariates` and `level` have a last axis for them.
    """

    columns: np.ndarray
    means: np.ndarray
    weights: np.ndarray
    covariates: np.ndarray
    level: Any

    @property
    def intercept(self) -> Any:
        intercept = self.level - self.means @ self.weights
        return intercept if self.weights.ndim > 1 else float(intercept)

    def spread(self, n_columns: int) -> np.ndarray:
        """A weight for every column of X."""
        weights = np.zeros((n_columns, *self.weights.shape[1:]))
        weights[self.columns] = self.weights
        return weights

    def plus(self, other: Coefficients) -> Coefficients:
        """The sum with a predictor that has no covariates, and the same means where both have."""
        columns = np.union1d(self.columns, other.columns)
        means, weights = np.zeros((2, len(columns)))
        for part in (self, other):
            places = np.searchsorted(columns, part.columns)
            means[places] = part.means
            weights[places] += part.weights
        return Coefficients(columns, means, weights, self.covariates, self.level + other.level)


class Refit(NamedTuple):
    """`residual` (n,) is weighted, in the solver's units and on the device."""

    coefficients: Coefficients
    deviance: float
    residual: Array
    separated: bool
    baseline: Baseline | None = None


def refit(fit: Fit, means: np.ndarray, covariates: Basis) -> Refit:
    working, response, slots = fit.working, fit.response, fit.slots
    if isinstance(fit, JointFit):
        return _each_response(fit, means, covariates)
    if isinstance(fit, NewtonFit):
        whitener = fit.whitener if fit.large else None
        coef, deviance, eta, hessian = newton(
            working, response, slots, fit.coef, fit.curvatures, _TOLERANCE, _DAMPING, whitener
        )
        separated = len(slots) > 0 and not working.frame.ridge and _separated(fit, eta, hessian)
    else:
        (coef, deviance, eta), separated = _refined(fit), False
    coefficients = to_columns(fit, coef * response.unit, means, covariates)
    baseline = None
    if isinstance(response, Survival):  # the baseline hazard takes the intercept's place
        times, logs = breslow(response.given, working.frame.weights, fit.backend.download(eta))
        baseline = Baseline(times, logs + coefficients.intercept)
        coefficients = coefficients._replace(level=coefficients.means @ coefficients.weights)
    return Refit(coefficients, deviance, response.derivatives(eta)[0], separated, baseline)


def _each_response(fit: JointFit, means: np.ndarray, covariates: Basis) -> Refit:
    working, parts = fit.single.working.on_device(), []
    whitener = working.backend.receive(fit.single.whitener)
    for column in cast(JointResponse, fit.response).columns:
        own = Fitter(working, column.on(working.frame)).least_squares(fit.groups, whitener)
        parts.append(refit(own, means, covariates).coefficients)
    return Refit(_side_by_side(parts), fit.deviance, None, False)


def _side_by_side(parts: list[Coefficients]) -> Coefficients:
    fields = list(zip(*parts, strict=True))[2:]
    return Coefficients(*parts[0][:2], *(np.stack(field, axis=-1) for field in fields))


def _refined(fit: Fit) -> tuple[np.ndarray, float, Array]:
    """Least squares free of the nugget, by iterative refinement against the true residuals."""
    working, backend, slots, coef = fit.working, fit.backend, fit.slots, fit.coef
    eta, whitener = working.rows.combine(coef), fit.whitener
    for round_ in range(_REFINEMENTS if len(slots) else 0):
        if round_ == 2:  # only directions about as weak as the nugget are left
            system = backend.plus_diagonal(working.block(slots, slots), _DAMPING)
        gradient = working.rows.correlate(fit.response.derivatives(eta)[0], slots)
        gradient = gradient - backend.upload((working.penalty * coef)[slots])
        step = (
            (whitener @ gradient) @ whitener
            if round_ < 2
            else fit.xp.linalg.solve(system, gradient)
        )
        coef = coef + fit.spread(backend.download(step))
        eta = working.rows.combine(coef)
        if float(backend.download(step @ gradient)) < _TOLERANCE:
            break
    deviance = backend.download(fit.response.deviance(eta)) + working.penalty @ coef**2
    return coef, float(deviance), eta


def _least_norm(fit: Fit, coef: np.ndarray) -> np.ndarray:
    """Where groups share a direction, the solution of least norm, and not rounding's choice.

    Along such a direction the inverse Hessian is 1 / nugget, and elsewhere far less. Only the
    slots with such a variance need to be decomposed.
    """
    working, backend = fit.working, fit.backend
    variances = fit.variances()
    if not (variances > _SHARED).any():
        return coef
    owners = working.owners(fit.slots[variances > _SHARED])
    slots = working.slots(owners)
    values, vectors = fit.xp.linalg.eigh(working.block(slots, slots))
    strengths, coef = backend.download(values), coef.copy()
    shared = vectors[:, : int((strengths <= NULL * strengths.max(initial=0)).sum())]
    coef[slots] -= backend.download(shared @ (backend.upload(coef[slots]) @ shared))
    return coef


def _separated(fit: NewtonFit, eta: Array, hessian: Hessian | None) -> bool:
    """Whether the likelihood is flat along some direction in which the predictor changes."""
    working, backend, xp, slots = fit.working, fit.backend, fit.xp, fit.slots
    if fit.large and hessian is fit.curvatures:
        # The trace bounds the inverse Hessian, and the number of groups the Gram matrix.
        trace = fit.variances().sum()
        if trace * (len(fit.groups) + 1) < 1 / _FLAT:
            return False
    if hessian is None or not hessian.worth_keeping(len(slots)):
        hessian = Hessian(working, fit.response, fit.response.derivatives(eta)[1])
    values, vectors = xp.linalg.eigh(working.block(slots, slots))
    null = int((backend.download(values) <= _DISTINCT).sum())
    unit = vectors[:, null:] / xp.sqrt(values[null:])
    least = xp.linalg.eigvalsh(unit.T @ hessian.block(slots, slots) @ unit)[0]
    return bool(backend.download(least) < _FLAT)


def to_columns(fit: Fit, coef: np.ndarray, means: np.ndarray, covariates: Basis) -> Coefficients:
    """`coef` has a value per slot, in the units of y, for what the response's base leaves."""
    working, response = fit.working, fit.response
    coef = _least_norm(fit, coef) + np.pad(response.base_coef, (0, working.size - working.n_base))
    if not isinstance(response, Classes):
        return _by_column(working, fit.groups, coef, means, covariates)
    single = cast(StackedSet, working).single
    by_class = response.contrasts @ coef.reshape(-1, response.outputs).T
    return _side_by_side(
        [_by_column(single, fit.groups, own, means, covariates) for own in by_class]
    )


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


def from_base(
    columns: np.ndarray,
    means: np.ndarray,
    weights: np.ndarray,
    base: np.ndarray,
    covariates: Basis,
    intercept: bool,
) -> Coefficients:
    """`base` has the coefficients of the intercept, if any, and the orthonormal covariates."""
    on_covariates = base[int(intercept) :] @ covariates.factor
    level = base[0] - covariates.mean @ on_covariates if intercept else means @ weights
    return Coefficients(columns, means, weights, on_covariates, float(level))
