"""The model to predict with: the selected groups and the polygenic effect, fitted together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...columns.coefficients import Coefficients, from_base
from ...families.baseline import Baseline
from ...null.kinship.covariance import Kinship, MixedFit
from ...null.kinship.heavy_tails import MANY_LOCI, under_a_mixture
from ...null.kinship.spans import ModelSpan, Span
from ...null.kinship.standardised import Markers
from ...null.wild_values import is_wild
from ..choice import Choice
from ..refit import overfits, reaches_of, refit, safe_columns
from .samples import Samples

#: As `is_wild` measures it. From here, Student's t errors leave the mixture no gain in held-out R².
_TOO_WILD = 0.8


class Joint(NamedTuple):
    """`background` has the polygenic weights, for a kinship from X. `span` is the fit's."""

    coefficients: Coefficients
    baseline: Baseline | None
    background: Coefficients | None
    fit: MixedFit
    span: Span


def joint(samples: Samples, kinship: Kinship, null: MixedFit, choice: Choice) -> Joint:
    """For the groups of a `choice`, on the trait itself."""
    problem, frame, means = samples.problem, samples.frame, samples.search.loss.scan.means
    reaches, offset = reaches_of(choice, problem.counts), np.zeros(len(frame.weights))
    span: Span = samples.base
    if held := bool(choice.settings.ridge):  # penalised coefficients are the search's own
        given = choice.search.loss.scan.means, choice.setup.covariates, reaches
        found = refit(choice.search.loss.observed, choice.fit, *given).coefficients
    else:
        # REML beside groups that fit noise would leave the errors no variance.
        ratio = null.ratio if (held := overfits(choice, problem.counts)) else None
        span = ModelSpan(plain := samples.search.loss.fit(choice.fit.groups))
        fit = _fitted(samples, kinship, span, offset, ratio)
        found = safe_columns(plain, fit.coef, means, samples.covariates, reaches)
    own = found.columns, means[found.columns], found.weights

    def score() -> np.ndarray:
        centred = samples.backend.download(problem.design.combine(*own))
        return centred + own[1] @ own[2] * (not frame.intercept)

    if held:
        span, offset = samples.base, score()
        fit = _fitted(samples, kinship, span, offset, null.ratio)
    last = fit
    if not isinstance(kinship, Markers):
        background = None
    elif not held and _suits_a_mixture(samples, choice, fit):
        offset = score()
        # Ranks are surer of a selected variant than the trait itself is.
        singles = _singles(choice, found) * (not samples.far_from_normal)
        last, weights = _with_heavy_tails(samples, kinship, fit, fit.response - offset, singles)
        background = kinship.columns.coefficients(weights)
    else:
        background = kinship.columns.coefficients(kinship.columns.ridge_weights(fit))
    if held or last is not fit:  # the groups are in the offset, and the base was fitted beside it
        found = from_base(*own, last.coef, samples.covariates, frame.intercept)
    eta = offset + last.fixed
    if isinstance(kinship, Markers):  # the groups take the polygenic weights' centre
        means, eta = kinship.columns.means[found.columns], eta + last.polygenic
        level = found.level + (means - found.means) @ found.weights
        found = found._replace(means=means, level=level)
    return Joint(*_levelled(samples, found, background, eta), background, fit, span)


def _fitted(
    samples: Samples, kinship: Kinship, span: Span, offset: np.ndarray, ratio: float | None
) -> MixedFit:
    """τ is that of the trait's ranks, if it has wild values."""
    fit, y = samples.fit(kinship, span, offset, ratio), samples.problem.y
    if samples.family or samples.response is y:
        return fit
    return samples.linear(kinship, span, y - offset, fit.precisions, fit.ratio)


def _suits_a_mixture(samples: Samples, choice: Choice, fit: MixedFit) -> bool:
    """Its sampler takes scores to be normal, and wild values would pass for large effects."""
    if choice.search.terms.count(choice.fit.groups) < MANY_LOCI or not fit.ratio:
        return False
    residual = fit.response - fit.predictor
    return samples.family is not None or not is_wild(residual, samples.weights, _TOO_WILD)


def _singles(choice: Choice, found: Coefficients) -> np.ndarray:
    """The weights (p,) of the columns that were selected alone. A prior on single variants would
    undo what a whole group or a burden shares."""
    terms, forced = choice.search.terms, choice.search.splicer.forced
    alone = [term for term in choice.fit.groups if terms.sizes[term] == 1 and term not in forced]
    weights = found.spread(len(choice.search.loss.scan.means))
    return weights * np.bincount(terms.spanning(alone)[0], minlength=len(weights)).astype(bool)


def _with_heavy_tails(
    samples: Samples, kinship: Markers, fit: MixedFit, left: np.ndarray, singles: np.ndarray
) -> tuple[MixedFit, np.ndarray]:
    """Of what the groups have `left` of the response."""

    def ridge(offset: np.ndarray) -> MixedFit:
        return samples.linear(kinship, samples.base, left - offset, fit.precisions, fit.ratio, True)

    squares, sequence = (fit.response - fit.fixed) @ fit.solved, samples.problem.sequence
    variance = 1.0 if samples.known_scale else squares / samples.frame.n
    sequence = np.arange(len(singles)) if sequence is None else sequence
    return under_a_mixture(kinship.columns, sequence, fit, variance, singles, ridge)


def _levelled(
    samples: Samples, found: Coefficients, background: Coefficients | None, eta: np.ndarray
) -> tuple[Coefficients, Baseline | None]:
    """With a likelihood's intercept; or with the baseline hazard at η, which takes its place."""
    if (family := samples.family) and samples.frame.intercept:
        found = found._replace(level=found.level + family.base_coef[0])
    if baseline := family and family.baseline(samples.backend.upload(eta)):
        intercept = (found.plus(background) if background else found).intercept
        baseline = baseline._replace(log_hazards=baseline.log_hazards + intercept)
        found = found._replace(level=found.level - intercept)
    return found, baseline or None
