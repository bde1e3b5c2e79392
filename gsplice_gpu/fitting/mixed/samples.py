"""What a mixed model starts from: a trait beside its covariates, and the first read of X."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...backend import Array
from ...columns.basis import orthonormalise
from ...families.family import Family
from ...families.gaussian import Gaussian
from ...null.draws import Draws
from ...null.kinship.covariance import Covariance, Kinship, MixedFit
from ...null.kinship.few_rows import fit_rows
from ...null.kinship.quasi import quasi_likelihood, working_response
from ...null.kinship.spans import HeldSpan, Span
from ...null.wild_values import tamed
from ..problem import Problem, Settings
from ..setup import set_up


class Samples:
    """A problem, as a mixed model sees it. For a fold, `whole` is of all the samples.

    Attributes
    ----------
    family : the trait's likelihood, or None for a quantitative one.
    plain : least squares on y; on its ranks, if it has wild values; or on a likelihood's residuals.
    settings, search, covariates : for `plain`, with no ridge or limit.
    base : the span of the intercept and covariates.
    weights : the samples', with a mean of 1 over those that have any.
    eta, deviance, response, curvature : a likelihood's fit of the base, and its linear model there.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        on_sweep: Callable[[int], object],
        whole: Samples | None = None,
    ) -> None:
        self.problem, self.backend, self.given = (
            problem,
            problem.design.backend,
            (settings, on_sweep, whole),
        )
        self.frame = frame = problem.frame(bool(settings.fit_intercept))[0]
        self.family = None if problem.family.quadratic else problem.family(problem.y, frame)
        self.known_scale = problem.family.latent_variance is not None
        self.weights, self.base = frame.n * frame.weights, HeldSpan(frame.device_base, self.backend)
        self.eta, self.curvature = np.zeros(len(problem.y)), np.ones(len(problem.y))
        if self.family:
            eta = fit_rows(self.family, frame.device_base, self.eta)[0]
            self.eta, mean = self.backend.download_all(eta, self.family.deviance(eta))
            self.deviance = frame.n * max(float(mean), self.family.floor)
            self.response, self.curvature = working_response(self.family, self.eta)
            if whole and whole.family:
                others = working_response(whole.family, self.eta)
                self.response, self.curvature = np.where(
                    frame.weights > 0, (self.response, self.curvature), others
                )
            y = (self.response - self.eta) * self.curvature
        else:
            wild = settings.guarded and not settings.ridge
            self.response = y = tamed(problem.y, problem.weights) if wild else problem.y
        self.plain = replace(problem, family=Gaussian, y=y)
        self.settings = replace(
            settings.for_evidence(), robust=settings.robust and not self.known_scale
        )
        self.search, self.covariates, _ = set_up(self.plain, self.settings, on_sweep)
        read = self.search.loss.scan, self.search.loss.trait.family.probe * frame.weights
        self.draws = Draws(problem.design, lambda: read)

    def with_covariates(self, more: np.ndarray) -> Samples:
        covariates = np.hstack([self.problem.covariates, more])
        return Samples(replace(self.problem, covariates=covariates), *self.given)

    @cached_property
    def far_from_normal(self) -> bool:
        null, trait = self.search.loss.null, self.search.loss.trait.family
        return not (self.family or trait.explained) and null.misleads(trait.probe)

    def for_selection(self) -> Samples:
        """Of the trait's ranks, if it is far from normal.

        Ranks of what a linear polygenic effect leaves would show a part of that effect again.
        """
        if not self.far_from_normal:
            return self
        null, trait = self.search.loss.null, self.search.loss.trait.family
        y = trait.unit * null.working(trait.probe, null.spread(trait.probe))
        return Samples(
            replace(self.problem, y=np.where(self.weights > 0, y, trait.unit * trait.probe)),
            *self.given,
        )

    def linear(
        self,
        kinship: Kinship,
        span: Span,
        y: np.ndarray,
        precisions: np.ndarray,
        ratio: float | None,
        rough: bool = False,
    ) -> MixedFit:
        """At `ratio`, or else by REML."""
        covariance = Covariance(kinship, span, precisions)
        return covariance.fit(y, self.draws, ratio, self.known_scale, rough)

    def fit(
        self, kinship: Kinship, span: Span, offset: np.ndarray, ratio: float | None = None
    ) -> MixedFit:
        """The mixed model of the trait beside an `offset`."""
        if self.family is None:
            return self.linear(kinship, span, self.response - offset, self.weights, ratio)

        linear = partial(self.linear, kinship, span)

        def of(family: Family, may_soften: bool) -> MixedFit:
            """The fixed effects come first, since their rounds take no pass over X."""
            start = self.eta + offset
            for own in (0.0, ratio):
                fit = quasi_likelihood(family, linear, start, offset, own)
                if may_soften and (softer := family.unseparated(fit.fixed, self.eta)):
                    return of(softer, False)
                start = offset + fit.fixed
            return fit

        return of(self.family, True)

    def null_fit(self, kinship: Kinship) -> MixedFit:
        return self.fit(kinship, self.base, 0 * self.eta)

    def rows(self, term: int) -> Array:
        """Orthonormal rows for a term, clear of the base."""
        backend, (columns, sums) = self.backend, self.search.terms.spanning([term])
        block = self.problem.design.gather(columns, self.search.loss.scan.means[columns])
        block = block if sums is None else backend.upload(sums) @ block
        valid = backend.upload(np.ones((1, block.shape[0]), bool))
        basis = orthonormalise(self.frame, block[None, ...], valid)
        return backend.take(basis.rows[0, ...], np.flatnonzero(backend.download(basis.strength)[0]))
