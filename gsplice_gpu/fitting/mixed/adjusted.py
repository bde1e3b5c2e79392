"""A problem of independent samples that stands for a mixed model, for the ordinary search.

With r what the fixed effects leave, a variant x has the score xᵀ V⁻¹ r. If its variance xᵀ V⁻¹ x is
γ xᵀ x, then least squares on V⁻¹ r / γ gives its test and its effect.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from functools import cache

import numpy as np

from ...backend import spans
from ...columns.scan import all_gains
from ...designs.base import Columns
from ...families.fits.fit import Fit, Groups
from ...families.fits.quadratic import drop_costs
from ...families.gaussian import Gaussian
from ...inference import saddlepoint
from ...inference.leads import LeadTests, likelihood_lead_tests, linear_lead_tests
from ...inference.marginal import corrected
from ...inference.p_values import MarginalTests
from ...inference.variants import linear_variant_tests
from ...null.halves import clear_of_base
from ...null.kinship.covariance import MixedFit
from ...null.kinship.few_rows import Ratio
from ...null.kinship.spans import ModelSpan, Span
from ...null.model import NullModel
from ...null.ranks import Winsorised
from ...null.variances import Variances
from ...search.state import Search
from ..problem import Problem
from ..setup import variances_of
from .samples import Samples

_PER_PASS = 4
#: A *major* term explains this share of the variance, and of what the strongest one explains.
_MAJOR, _OF_THE_STRONGEST = 0.03, 0.25


class Adjusted(ABC):
    """A subclass makes the marginal tests by `_test`, and then calls `_adjust`.

    Attributes
    ----------
    null : the mixed model of the intercept and covariates.
    problem : least squares on the adjusted trait. Its effects are in the units of y, or of η.
    scan : the first read of that problem, with no ridge.
    statistics : each term's marginal score.
    locus_kb : the distance around a locus that its polygenic effect leaves out, if any is.
    """

    locus_kb: float | None = None

    def __init__(self, samples: Samples, null: MixedFit) -> None:
        self.samples, self.null = samples, null
        self._ratio, self._held = cache(self._ratio_of), Groups()

    def _ratio_of(self, term: int) -> Ratio:
        samples = self.samples
        assert samples.family is not None
        variance = float(samples.weights @ samples.curvature)
        return Ratio.of(samples.family, samples.rows(term), samples.eta, variance, samples.deviance)

    def _errors(self, fit: MixedFit, gamma: float) -> np.ndarray:
        """V⁻¹ r / γ; and for a sample that is held out, the error of its prediction."""
        weights = self.samples.weights
        own = fit.solved / np.where(weights > 0, weights, 1) / (gamma or 1)
        return np.where(weights > 0, own, self.samples.response - fit.predictor)

    def _errors_under(self, fit: MixedFit, search: Search) -> NullModel:
        """How the errors that `fit` leaves are tested."""
        loss, samples = search.loss, self.samples
        errors = copy(loss.null)
        if errors.robust and fit.ratio:
            errors = Winsorised(loss.trait.family.frame, samples.draws)
        if samples.known_scale and samples.given[0].robust:
            errors.correction = lambda term, score, _: self._ratio(term).share_of(score)
            errors.overstates = True
        return errors

    def _variances(self, fit: MixedFit) -> Variances | None:
        """Of the terms as they are in X, on the errors that `fit` leaves."""
        samples, loss = self.samples, self.samples.search.loss
        tests, errors = self._errors_under(fit, samples.search), self._errors(fit, 1.0)

        def residuals() -> tuple[np.ndarray, float]:
            return (errors if (new := tests.adjusted(errors)) is None else new)[None], 1.0

        found = variances_of(loss, samples.problem.design, residuals, not samples.family)
        return found if samples.given[0].robust else None

    def _test(
        self,
        design: Columns,
        search: Search,
        residuals: np.ndarray,
        inflations: np.ndarray,
        parts: np.ndarray,
    ) -> None:
        """Each term, on the one of the `residuals` that its columns' `parts` name, or else on the
        last. Their variances understate a score's by the `inflations`."""
        frame, terms = search.loss.trait.family.frame, search.terms
        self._search, residuals = search, clear_of_base(frame, residuals)
        self._tested = design, residuals, inflations * (residuals**2 @ frame.weights), parts
        low, high = (
            own.reduceat(parts[terms.groups.columns], terms.groups.starts[:-1])
            for own in (np.minimum, np.maximum)
        )
        of_terms = np.where(high > low, len(residuals) - 1, low)[terms.labels]
        ranked = map(self._errors_under(self.null, self._search).adjusted, residuals)
        rows = [own if new is None else new for new, own in zip(ranked, residuals, strict=True)]
        tested, self.statistics = clear_of_base(frame, np.array(rows)), np.zeros(len(terms))
        tested /= np.sqrt(tested**2 @ frame.weights * inflations + 1e-300)[:, None]
        for span in spans(of_terms.max() + 1, _PER_PASS):
            gains = all_gains(search.loss.scan, frame.backend.upload(tested[span] * frame.weights))
            own = np.flatnonzero((of_terms >= span.start) & (of_terms < span.stop))
            self.statistics[own] = frame.n * gains[of_terms[own] - span.start, own]

    @abstractmethod
    def _adjust(self, span: Span) -> None:
        """Make the problem, by `_select_on`, from a polygenic effect beside the fixed `span`."""

    def holds(self, fit: Fit) -> bool:
        """Adjust again, if a `fit` of the problem has new major terms. They become fixed effects.

        Otherwise they would overstate τ. And the search takes x out where the trait has V⁻¹ x / γ,
        so linked variants would be selected to make up the difference.
        """
        active = [term for term in fit.groups if fit.working.widths_of([term])[0]]
        if not (active and self._has_polygenic_effect):
            return False
        costs = drop_costs(fit, active)
        major = costs > max(_MAJOR, _OF_THE_STRONGEST * costs.max())
        held = tuple(dict.fromkeys([*self._held, *np.array(active)[major].tolist()]))
        if held == self._held or fit.deviance <= fit.family.floor:
            return False
        self._held = held
        self._adjust(ModelSpan(self.samples.search.loss.fit(held)))
        return True

    def _select_on(self, problem: Problem, search: Search, fit: MixedFit, inflation: float) -> None:
        """The `problem` differs from that of the `search` only in its trait, which `fit` left."""
        loss, self.errors = search.loss, self._errors_under(fit, search)
        self._has_polygenic_effect = fit.ratio > 0
        self.errors.scale, variances = 1 / inflation, self._variances(fit)
        self.problem = replace(problem, null=self.errors, variances=variances)
        (self.scan,) = loss.scan.for_probes(
            Gaussian(problem.y, loss.trait.family.frame).probe[None]
        )

    def _as_tests(self, statistics: np.ndarray) -> MarginalTests:
        frame = self.samples.frame
        return MarginalTests(statistics, frame.n, frame.n - len(frame.base))

    def tests(self) -> MarginalTests:
        """Of every term."""
        given = self._search, self._errors_under(self.null, self._search), self.problem.variances
        return self._as_tests(corrected(self.statistics.copy(), *given))

    def variant_tests(self, columns: np.ndarray) -> LeadTests:
        """On the residuals that the terms were tested on."""
        (design, residuals, totals, parts), found = self._tested, np.zeros((3, len(columns)))
        frame, samples, parts = self._search.loss.working.frame, self.samples, parts[columns]
        for part in np.unique(parts).tolist():
            given = columns[parts == part], residuals[part], totals[part]
            found[:, parts == part] = linear_variant_tests(design, frame, *given)
        if samples.family is None:
            return LeadTests(*found)
        null = samples.family, samples.eta
        return saddlepoint.corrected(LeadTests(*found), samples.problem.design, columns, *null)

    @abstractmethod
    def lead_tests(self, columns: np.ndarray) -> LeadTests:
        """Each beside the covariates and the polygenic effect."""

    def _by_likelihood(
        self, columns: np.ndarray, linear: LeadTests, offset: np.ndarray, gamma: np.ndarray | float
    ) -> LeadTests:
        """Each one's maximum likelihood, with the polygenic effect in the `offset`.

        That has taken up a share of each effect, which is given back from the `linear` tests.
        Standard errors grow as theirs do beyond those of unrelated samples.
        """
        if (family := self.samples.family) is None:
            return linear
        samples, curvature = self.samples, self.null.precisions.sum() / family.n
        given = samples.problem.design, samples.frame, samples.search.loss.scan.means, columns
        unrelated, kept = linear_lead_tests(*given, 0 * offset, 1 / curvature), gamma / curvature
        effects, errors, log_p = likelihood_lead_tests(*given, family, offset)
        effects = effects + (1 - kept) * linear.effects
        errors = linear.errors * (1 - kept + kept * errors / unrelated.errors)
        wald = MarginalTests(np.nan_to_num(effects / errors) ** 2).log_p(np.ones(len(columns), int))
        return LeadTests(
            effects, errors, np.where(np.isnan(effects), np.maximum(log_p, linear.log_p), wald)
        )
