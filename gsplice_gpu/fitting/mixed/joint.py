"""The model to predict with: the selected groups and the polygenic effect, fitted together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...columns.coefficients import Coefficients, from_base
from ...families.baseline import Baseline
from ...null.kinship.covariance import Kinship, MixedFit
from ...null.kinship.heavy_tails import unequal_variances
from ...null.kinship.spans import ModelSpan, Span
from ...null.kinship.standardised import Markers
from ..choice import Choice
from ..refit import overfits, reaches_of, refit, safe_columns
from .samples import Samples


class Joint(NamedTuple):
    """`background` has the polygenic weights, for a kinship from X. `span` is the fit's."""

    coefficients: Coefficients
    background: Coefficients | None
    baseline: Baseline | None
    fit: MixedFit
    span: Span


def joint(samples: Samples, kinship: Kinship, null: MixedFit, choice: Choice) -> Joint:
    """For the groups of a `choice`, on the trait itself."""
    problem, frame, means = samples.problem, samples.frame, samples.search.loss.scan.means
    reaches, offset = reaches_of(choice, problem.counts), np.zeros(len(frame.weights))
    loci = choice.search.terms.count(choice.fit.groups)
    if choice.settings.ridge:  # penalised coefficients are the search's own
        given = choice.search.loss.scan.means, choice.setup.covariates, reaches
        columns, _, weights, *_ = refit(
            choice.search.loss.observed, choice.fit, *given
        ).coefficients
    else:
        # REML beside groups that fit noise would leave the errors no variance.
        ratio = null.ratio if (lenient := overfits(choice, problem.counts)) else None
        plain = samples.search.loss.fit(choice.fit.groups)
        fit = _fitted(samples, kinship, span := ModelSpan(plain), offset, ratio, loci)
        found = safe_columns(plain, fit.coef, means, samples.covariates, reaches)
        if not lenient:
            return _assembled(samples, kinship, found, fit, span, offset)
        columns, _, weights, *_ = found
    own = columns, means[columns], weights
    offset = samples.backend.download(problem.design.combine(*own))
    offset = offset + means[columns] @ weights * (not frame.intercept)
    fit = _fitted(samples, kinship, samples.base, offset, null.ratio, loci)
    found = from_base(*own, fit.coef, samples.covariates, frame.intercept)
    return _assembled(samples, kinship, found, fit, samples.base, offset)


def _fitted(
    samples: Samples,
    kinship: Kinship,
    span: Span,
    offset: np.ndarray,
    ratio: float | None,
    loci: int,
) -> MixedFit:
    """τ is that of an even polygenic effect, and of the trait's ranks if it has wild values."""
    fit, y = samples.fit(kinship, span, offset, ratio), samples.problem.y
    ranked, variances = samples.family is None and samples.response is not y, None
    if isinstance(kinship, Markers) and fit.weights is not None:
        variances = unequal_variances(fit.weights, kinship.columns.scales, loci)
        kinship = kinship if variances is None else Markers(kinship.columns, variances)
    if variances is None and not ranked:
        return fit
    return samples.linear(
        kinship, span, y - offset if ranked else fit.response, fit.precisions, fit.ratio
    )


def _assembled(
    samples: Samples,
    kinship: Kinship,
    found: Coefficients,
    fit: MixedFit,
    span: Span,
    offset: np.ndarray,
) -> Joint:
    family, background, eta = samples.family, None, offset + fit.fixed
    if family and samples.frame.intercept:
        found = found._replace(level=found.level + family.base_coef[0])
    if isinstance(kinship, Markers) and fit.weights is not None:
        # The groups take the polygenic weights' centre.
        background, means = (
            kinship.columns.coefficients(fit.weights),
            kinship.columns.means[found.columns],
        )
        level = found.level + (means - found.means) @ found.weights
        found, eta = found._replace(means=means, level=level), eta + fit.polygenic
    if baseline := family and family.baseline(samples.backend.upload(eta)):
        intercept = (found.plus(background) if background else found).intercept
        baseline = baseline._replace(log_hazards=baseline.log_hazards + intercept)
        found = found._replace(level=found.level - intercept)
    return Joint(found, background, baseline or None, fit, span)
