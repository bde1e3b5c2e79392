"""The adjusted trait for a kinship that is given. Nothing can be left out of that.

The search is on whitened data, and so by generalised least squares. But a sparse kinship of close
relatives gives nearly all variants one γ. It then takes X as it is, as fastGWA and SAIGE do.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ...backend import spans
from ...inference.leads import LeadTests, least_squares_tests
from ...losses.rank_tests import CLEAR
from ...null.halves import clear_of_base
from ...null.kinship.covariance import Covariance, MixedFit
from ...null.kinship.matrix import Matrix
from ...null.kinship.spans import Span
from ...null.kinship.standardised import Standardised
from ...null.kinship.whitened import WhitenedDesign, whitener
from ..setup import set_up
from .adjusted import Adjusted
from .samples import Samples

_TYPICAL_COLUMNS, _AT_ONCE = 30, 32
_EXPLAINED = 1e-10  # a column with a smaller share left by the base cannot be tested
#: A sparse kinship is whitened too if γ varies by this share, unless it has so many samples.
_UNEVEN, _MOST_WHITENED = 0.05, 5000


class Given(Adjusted):
    """`columns` is called only if X is whitened."""

    def __init__(
        self, samples: Samples, kinship: Matrix, columns: Callable[[], Standardised]
    ) -> None:
        super().__init__(samples, samples.null_fit(kinship))
        self._kinship, self._columns, self._whitens = kinship, columns, not kinship.is_sparse
        self._covariance = Covariance(kinship, samples.base, self.null.precisions)
        if kinship.is_sparse and len(samples.weights) <= _MOST_WHITENED:
            self._whitens = bool(np.log(self._typical_gammas(self.null)).std() > _UNEVEN)
        self._adjust(samples.base)
        inflations, parts = np.array([1 / self.errors.scale]), np.zeros(len(self.scan.means), int)
        self._test(self.problem.design, self._read, self.problem.y[None], inflations, parts)

    def _adjust(self, span: Span) -> None:
        fit, samples = self.null, self.samples
        if span is not samples.base:
            fit = samples.linear(self._kinship, span, fit.response, fit.precisions, None)
        self._read = samples.search
        (self._by_whitening if self._whitens else self._by_ratio)(fit)

    def _by_whitening(self, fit: MixedFit) -> None:
        """A likelihood is given its mean curvature."""
        samples, columns, (settings, on_sweep, _) = (
            self.samples,
            self._columns(),
            self.samples.given,
        )
        backend, curvature = samples.backend, fit.precisions.sum() / samples.frame.n
        matrix = whitener(self._kinship, samples.weights, float(fit.ratio * curvature))
        # Under a ridge, no group is factored again.
        rough = columns.design.is_packed and not settings.ridge
        design = WhitenedDesign(columns, matrix, samples.frame.intercept, rough)
        given = np.vstack([fit.predictor + self._errors(fit, curvature), samples.frame.base])
        rows, used = backend.download(backend.upload(given) @ matrix), 1.0 * (samples.weights > 0)
        problem = replace(
            samples.plain,
            design=design,
            y=rows[0],
            weights=used,
            covariates=rows[1:].T,
            whitened=True,
        )
        self._read = set_up(problem, samples.settings, on_sweep).search
        self._select_on(problem, self._read, fit, 1.0)

    def _by_ratio(self, fit: MixedFit) -> None:
        """A term near its penalty is tested again with its own γ, along its score."""
        samples, frame, gamma = (
            self.samples,
            self.samples.frame,
            float(np.median(self._typical_gammas(fit))),
        )
        errors = self._errors(fit, gamma)
        scale = 1.0 if samples.known_scale else (fit.response - fit.fixed) @ fit.solved / frame.n
        inflation = scale / gamma / (frame.weights @ errors**2) if fit.solved.any() else 1.0
        self._select_on(replace(samples.plain, y=fit.fixed + errors), self._read, fit, inflation)
        by_likelihood = self.errors.correction or (lambda *_: 1.0)

        @cache
        def own_share(term: int) -> float:
            rows = samples.backend.download(samples.rows(term))
            along = rows @ (frame.weights * self.problem.y) @ rows
            return gamma / max(self._moments(along[None], fit)[2, 0], gamma)

        def correction(term: int, statistic: float, needed: float) -> float:
            share = by_likelihood(term, statistic, needed)
            return share * (own_share(term) if share * statistic < CLEAR * needed else 1.0)

        self.errors.correction = correction

    def _typical_gammas(self, fit: MixedFit) -> np.ndarray:
        """From evenly spaced groups, by the column of each that varies most."""
        search, index = self.samples.search, self.samples.problem.index
        varying = np.flatnonzero(search.loss.scan.ranks[: len(index)])
        varying = varying[np.argsort(search.terms.positions[varying], kind="stable")]
        listed = map(index.members, varying[:: max(len(varying) // _TYPICAL_COLUMNS, 1)])
        columns = np.array([own[search.loss.scan.spreads[own].argmax()] for own in listed], int)
        gammas = self._of_columns(columns, fit)[2]
        return gammas[gammas > 0] if gammas.any() else np.ones(1)

    def _moments(self, vectors: np.ndarray, fit: MixedFit) -> np.ndarray:
        """xᵀ V⁻¹ r, xᵀ V⁻¹ x and γ, for what the base leaves of each; 0 if it leaves nothing."""
        left, weights = clear_of_base(self.samples.frame, vectors), self.samples.weights
        left *= (left**2 @ weights > _EXPLAINED * vectors**2 @ weights)[:, None]
        forms = self._covariance.forms(left, fit.ratio)
        return np.array([left @ fit.solved, forms, forms / np.maximum(left**2 @ weights, 1e-300)])

    def _of_columns(self, columns: np.ndarray, fit: MixedFit) -> np.ndarray:
        samples, found = self.samples, np.zeros((3, len(columns)))
        for span in spans(len(columns), _AT_ONCE):
            means = samples.search.loss.scan.means[columns[span]]
            block = samples.backend.download(samples.problem.design.gather(columns[span], means))
            found[:, span] = self._moments(block - means[:, None] * samples.frame.intercept, fit)
        return found

    def lead_tests(self, columns: np.ndarray) -> LeadTests:
        """By generalised least squares."""
        null, frame = self.null, self.samples.frame
        products, forms, gammas = self._of_columns(columns, null)
        dof = 0 if self.samples.known_scale else frame.n - len(frame.base)
        linear = least_squares_tests(
            products, forms, (null.response - null.fixed) @ null.solved, dof
        )
        return self._by_likelihood(columns, linear, null.predictor, gammas)
