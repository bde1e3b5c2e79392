"""The null model of one set of samples, under a kinship matrix."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...backend import Array, spans
from ...inference.leads import LeadTests, least_squares_tests
from ...null.kinship.covariance import Covariance, Spectrum
from ...null.kinship.effects import Effects, HeldEffects
from ...null.kinship.matrix import Kinship
from ...null.kinship.polygenic import PolygenicFit, fit_linear, fit_logistic, share
from ...null.kinship.ranked_errors import RankedErrors
from ...null.wild_values import tamed
from ..problem import Problem
from ..solution import Solution
from .outcome import Variances
from .samples import Samples

_EXPLAINED = 1e-10  # a column with a smaller share left by the base cannot be tested
_NOTABLE_CHANGE = 0.01  # in the heritability, for the selection to be made again


class Study(Samples):
    """A problem with its kinship.

    Attributes
    ----------
    base : the effects of the intercept and covariates.
    null : the mixed model with those alone.
    """

    def __init__(
        self,
        problem: Problem,
        kinship: Kinship,
        intercept: bool,
        spectra: list[Spectrum] | None = None,
        robust: bool = False,
    ) -> None:
        """`spectra` keeps the kinship's decomposition for other traits of the same samples.

        With `robust`, the null model is of the trait's ranks if it has wild values.
        """
        super().__init__(problem, intercept)
        self.kinship = kinship
        self.base = HeldEffects(self.backend.upload(self.frame.base), self.backend)
        if self.cases:
            self.null = fit_logistic(
                kinship, self.backend, self.base, problem.y, self.precisions, self.eta
            )
            self.eta = self.null.predictor()
        else:
            spectra = [] if spectra is None else spectra
            spectra[:] = spectra or [Spectrum(kinship, self.precisions, self.backend)]
            y = tamed(problem.y, problem.weights) if robust else problem.y
            self.null = fit_linear(spectra[0], self.base, y, False)

    def linearised(self, effects: Effects) -> PolygenicFit:
        """The null model's response and weights, fitted again with more effects."""
        return fit_linear(self.null.covariance.spectrum, effects, self.null.response, self.cases)

    def final(self, effects: Effects, linearised: PolygenicFit) -> PolygenicFit:
        """The trait itself, fitted with those effects."""
        if not self.cases:
            coef, fixed = effects.solve(linearised.covariance, self.problem.y)
            return linearised._replace(response=self.problem.y, coef=coef, fixed=fixed)
        start = self.eta + np.clip(linearised.predictor() - self.eta, -1, 1)
        return self.unseparated(
            lambda y: fit_logistic(self.kinship, self.backend, effects, y, self.precisions, start)
        )

    def for_selection(
        self, fit: PolygenicFit, effects: Effects, robust: bool
    ) -> tuple[PolygenicFit, bool]:
        """The model to select under, and whether it is `fit`.

        If not, it is that of the errors' inverse-normal ranks, in which the polygenic effect has
        more share.
        """
        if self.cases or not robust:
            return fit, True
        residual, scores = fit.residual(), self.ranked_errors(fit.covariance)
        if (spread := scores.spread(residual)) is None and scores.accepts(residual):
            return fit, True
        surrogate = fit.fixed + scores.working(residual, spread)
        model = fit_linear(fit.covariance.spectrum, effects, surrogate, False)
        if self.differ(fit.covariance, model.covariance):  # the scores depend on the ratio
            surrogate = fit.fixed + self.ranked_errors(model.covariance).working(residual, spread)
            model = fit_linear(fit.covariance.spectrum, effects, surrogate, False)
        return model, False

    def ranked_errors(self, covariance: Covariance) -> RankedErrors:
        return RankedErrors(self.frame, covariance, self.draws)

    def differ(self, one: Covariance, other: Covariance) -> bool:
        shares = [share(covariance.ratio, self.cases) for covariance in (one, other)]
        return abs(shares[0] - shares[1]) > _NOTABLE_CHANGE

    def reported(self, found: Solution, final: PolygenicFit) -> tuple[Solution, Variances]:
        """With the lead columns' tests."""
        tests = self._lead_tests(np.asarray(found.leads), found.lead_means)
        ratios = self.null.covariance.ratio, final.covariance.ratio
        return replace(found, lead_tests=tests), Variances(*ratios)

    def _lead_tests(self, columns: np.ndarray, means: np.ndarray) -> LeadTests:
        """By generalised least squares under the null model's covariance."""
        backend, null, found = self.backend, self.null, np.zeros((2, len(columns)))

        def whitened(rows: Array) -> np.ndarray:
            return backend.download(null.covariance.whiten(rows))

        response = null.response if self.cases else self.problem.y
        given = whitened(backend.upload(np.vstack([self.frame.base, response])))
        base = np.linalg.qr(given[:-1].T)[0]
        y = given[-1] - base @ (given[-1] @ base)

        def work(span: slice) -> None:
            block = self.problem.design.gather(columns[span], means[span])
            rows = whitened(block - backend.upload(means[span, None] * self.frame.intercept))
            whole = np.sum(rows**2, axis=1)
            left = whole - np.sum((rows @ base) ** 2, axis=1)
            found[:, span] = rows @ y, left * (left > _EXPLAINED * whole)

        batches = list(spans(len(columns), backend.block_bytes // (8 * len(y))))
        backend.map(work, batches, len(columns) * len(y))
        return least_squares_tests(
            found[0], found[1], y @ y, 0 if self.cases else self.n - base.shape[1]
        )
