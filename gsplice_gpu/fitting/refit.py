"""The final fit: refine the coefficients and express them in the user's columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backend import Array
from ..columns.basis import NULL, Basis
from ..columns.coefficients import Coefficients, from_base
from ..columns.working_set import WorkingSet
from ..data.terms import BURDEN
from ..families.baseline import Baseline
from ..families.fits.blocks import factored
from ..families.fits.descent import Descent
from ..families.fits.fit import Fit, Groups
from ..families.fits.fitter import FINAL_JITTER, HARMLESS, Fitter, Refined
from ..families.fits.hessian import WeightedHessian
from ..families.fits.prior import Reaches, doubts, precision, shrunk
from ..inference.marginal import first_scores
from ..search.state import Search
from .choice import Choice

_SHARED = 100.0  # the variance of a slot with 1e-8 of its length along a shared direction
#: A combination of standardised allele counts is well determined if it has this much variance, or
#: if it rests on so many samples. Held-out R² in inbred panels of 320 lines gains little beyond.
_DISTINCT_COUNTS, _ENOUGH_SAMPLES = 0.25, 60
#: Other columns, such as a spline's, may be all but collinear by design.
_DISTINCT_OTHERS = 1e-6
#: The share of the residual variance that chance may explain before a model overfits; and the least
#: χ² for each column that a term then keeps. In inbred panels of 320, 0.2 to 0.4 predicts best.
_NOISE, _LEAST_REAL = 0.2, 1 / 3


class Refit(NamedTuple):
    """`residual` (n,) is weighted, in the solver's units and on the device."""

    coefficients: Coefficients
    deviance: float
    residual: Array
    baseline: Baseline | None = None


def reaches_of(choice: Choice, counts: bool) -> Reaches:
    """A term's effect, spread evenly over its rank, is the reach of its standardised columns.

    A combination's standard error exceeds that if its variance is below the rank over the χ².
    """
    search = choice.search
    terms, scores = search.terms, first_scores(search.loss.trait.family, search.loss.scan)
    enough = (
        min(_DISTINCT_COUNTS, _ENOUGH_SAMPLES / search.loss.fitter.family.n)
        if counts
        else _DISTINCT_OTHERS
    )
    weakest = np.minimum(search.loss.scan.ranks / np.maximum(scores, 1), enough)
    if overfits(choice, counts):
        chosen, chance = _chance(search, choice.fit.groups)
        ranks = search.loss.scan.ranks[chosen]
        weakest[chosen] = ranks / np.maximum(scores[chosen] - chance, ranks * _LEAST_REAL)
    shared = np.where(terms.forms == BURDEN, terms.sizes, 1)
    return Reaches(search.loss.scan.spreads, weakest, shared, counts)


def overfits(choice: Choice, counts: bool) -> bool:
    """Whether a set size or a lenient criterion let in so many variants that they fit much noise.

    Only what each term has beyond chance then counts toward its reach.
    """
    settings = choice.settings
    lenient = settings.size is not None or settings.criterion not in ("calibrated", "cv")
    if not (counts and lenient) or settings.paper or settings.ridge:
        return False
    return bool(_chance(choice.search, choice.fit.groups)[1].sum() > _NOISE * choice.fit.family.n)


def _chance(search: Search, terms: Groups) -> tuple[np.ndarray, np.ndarray]:
    """The terms that were not forced, and the χ² that the best of so many could have by chance."""
    from scipy.special import chdtri

    chosen, ranks = (
        np.setdiff1d(np.array(terms, int), search.splicer.forced),
        search.loss.scan.ranks,
    )
    shares = search.terms.shares(ranks)[search.terms.forms[chosen]]
    return chosen, chdtri(ranks[chosen], 0.05 * shares)


def _safe(refined: Refined, reaches: Reaches) -> Refined:
    """With the directions that the data hardly determine shrunk. The deviance stays the least."""
    fit, coef = refined.fit, refined.coef
    working, family = fit.working, fit.family
    if family.quadratic:
        return refined._replace(coef=shrunk(coef, doubts(fit, fit.parts.values(), reaches, coef)))
    hessian = WeightedHessian(working, family, family.derivatives(refined.eta)[1])
    parts = factored(working, fit.groups, hessian.blocks)
    if not (found := doubts(fit, parts.values(), reaches, coef, hessian.mean)):
        return refined
    prior = precision(found, working.size)
    descent = Descent(working, family, fit.groups, jitter=FINAL_JITTER, prior=prior)
    at = descent.minimum(shrunk(coef, found), HARMLESS / family.n / 100).x
    return refined._replace(coef=at.coef, eta=at.eta)


def refit(
    fitter: Fitter, fit: Fit, means: np.ndarray, covariates: Basis, reaches: Reaches | None
) -> Refit:
    """Without `reaches`, every direction is exact."""
    parts = [_safe(own, reaches) if reaches else own for own in fitter.refined(fit)]
    each = [
        coefficients
        for own in parts
        for coefficients in to_columns(own.fit, own.coef * own.fit.family.unit, means, covariates)
    ]
    coefficients, (first, _, deviance, eta) = each[0], parts[0]
    if fit.family.stacked:
        fields = list(zip(*each, strict=True))[2:]
        coefficients = Coefficients(*each[0][:2], *(np.stack(own, axis=-1) for own in fields))
    if baseline := first.family.baseline(eta):  # it takes the intercept's place
        baseline = baseline._replace(log_hazards=baseline.log_hazards + coefficients.intercept)
        coefficients = coefficients._replace(level=coefficients.means @ coefficients.weights)
    return Refit(coefficients, deviance, first.family.derivatives(eta)[0], baseline)


def safe_columns(
    fit: Fit, coef: np.ndarray, means: np.ndarray, covariates: Basis, reaches: Reaches
) -> Coefficients:
    """For a mixed model's own `coef` on the slots of a least-squares `fit`, base and all."""
    coef = shrunk(coef, doubts(fit, fit.parts.values(), reaches, fit.coef))
    return _by_column(fit.working, fit.groups, _least_norm(fit, coef), means, covariates)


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
