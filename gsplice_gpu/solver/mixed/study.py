"""What every route to a mixed model starts from: the null model of one set of samples."""

from __future__ import annotations

import numpy as np

from ...backend import HOST, Array
from ..columns.basis import Basis, orthonormalise
from ..models.losses import Logistic
from ..models.wild_values import tamed
from ..problem import Problem
from ..setup import frame_of
from .background import Background, fit_linear, fit_logistic, share
from .covariance import Covariance, Spectrum
from .effects import Effects, HeldEffects
from .error_scores import ErrorScores
from .kinship import Kinship

_NEWTON_STEPS, _NEWTON_TOLERANCE, _LONGEST_STEP = 30, 1e-4, 4.0
_NOTABLE_CHANGE = 0.01  # in the heritability, for the selection to be made again


class Study:
    """A problem with its kinship.

    Attributes
    ----------
    frame, covariates : as for a fit with no kinship.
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
        self.problem, self.kinship, self.backend = problem, kinship, problem.design.backend
        self.cases, self.n = not problem.loss.quadratic, int(np.count_nonzero(problem.weights))
        self.frame, self.covariates = frame_of(problem, intercept)
        self.base = HeldEffects(self.backend.upload(self.frame.base), self.backend)
        self._precisions = self.n * self.frame.weights
        if self.cases:
            start = self._logistic(self.frame.base, np.zeros(len(problem.y)))
            self.null = fit_logistic(
                kinship, self.backend, self.base, problem.y, self._precisions, start
            )
            self._eta = self.null.predictor()
        else:
            spectra = [] if spectra is None else spectra
            spectra[:] = spectra or [Spectrum(kinship, self._precisions, self.backend)]
            y = tamed(problem.y, problem.weights) if robust else problem.y
            self.null = fit_linear(spectra[0], self.base, y, False)

    def linearised(self, effects: Effects) -> Background:
        """The null model's response and weights, fitted again with more effects."""
        return fit_linear(self.null.covariance.spectrum, effects, self.null.response, self.cases)

    def final(self, effects: Effects, linearised: Background) -> Background:
        """The trait itself, fitted with those effects."""
        if not self.cases:
            coef, fixed = effects.solve(linearised.covariance, self.problem.y)
            return linearised._replace(response=self.problem.y, coef=coef, fixed=fixed)
        start = self._eta + np.clip(linearised.predictor() - self._eta, -1, 1)
        y, precisions = self.problem.y, self._precisions
        return fit_logistic(self.kinship, self.backend, effects, y, precisions, start)

    def for_selection(
        self, fit: Background, effects: Effects, robust: bool
    ) -> tuple[Background, bool]:
        """The model to select under, and whether it is `fit`.

        If not, it is that of the errors' normal scores, in which the background has more share.
        """
        if self.cases or not robust:
            return fit, True
        residual, scores = fit.residual(), ErrorScores(self.frame, fit.covariance)
        if (spread := scores.spread(residual)) is None and scores.look_normal(residual):
            return fit, True
        stand_in = fit.fixed + scores.of(residual, spread)
        model = fit_linear(fit.covariance.spectrum, effects, stand_in, False)
        if self.differ(fit.covariance, model.covariance):  # the scores depend on the ratio
            stand_in = fit.fixed + ErrorScores(self.frame, model.covariance).of(residual, spread)
            model = fit_linear(fit.covariance.spectrum, effects, stand_in, False)
        return model, False

    def differ(self, one: Covariance, other: Covariance) -> bool:
        shares = [share(covariance.ratio, self.cases) for covariance in (one, other)]
        return abs(shares[0] - shares[1]) > _NOTABLE_CHANGE

    def basis(self, block: Array) -> tuple[Array, Basis, np.ndarray]:
        """Orthonormal rows for (k, n) columns, clear of the base; their `Basis`, and places."""
        valid = self.backend.upload(np.ones((1, block.shape[0]), bool))
        basis = orthonormalise(self.frame, block[None, ...], valid)
        kept = np.flatnonzero(self.backend.download(basis.strength)[0])
        return self.backend.take(basis.rows[0, ...], kept), basis, kept

    def likelihood_share(self, rows: Array) -> float:
        """For cases and controls: the rows' likelihood ratio over their score, at most 1.

        The score is too lenient for rare variants when cases are few. Both hold the null model's
        predictor fixed.
        """
        loss, y, weights = Logistic(), self.problem.y, self._precisions
        rows = self.backend.download(rows)
        gradient, hessian = self._derivatives(rows, self._eta)
        score = gradient @ np.linalg.solve(hessian, gradient)
        before, after = (
            loss.deviances(np, y, e) for e in (self._eta, self._logistic(rows, self._eta))
        )
        return float(np.clip(weights @ (before - after) / max(score, 1e-12), 0, 1))

    def _derivatives(self, rows: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, curvature = Logistic().derivatives(np, self.problem.y, eta)
        scaled = rows * np.sqrt(self._precisions * curvature)
        hessian = HOST.plus_diagonal(HOST.inner(scaled, scaled), 1e-9)
        return rows @ (self._precisions * residual), hessian

    def _logistic(self, rows: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The predictor of a plain logistic regression on `rows`, with `eta` as its offset."""
        loss, y, weights = Logistic(), self.problem.y, self._precisions
        deviance = weights @ loss.deviances(np, y, eta)
        for _ in range(_NEWTON_STEPS * bool(len(rows))):
            gradient, hessian = self._derivatives(rows, eta)
            step = np.linalg.solve(hessian, gradient) @ rows
            step *= _LONGEST_STEP / max(np.abs(step[weights > 0]).max(), _LONGEST_STEP)
            while (trial := weights @ loss.deviances(np, y, eta + step)) > deviance + 1e-9:
                step /= 2
            eta, deviance, fall = eta + step, trial, deviance - trial
            if fall < _NEWTON_TOLERANCE * np.sqrt(self.n):
                break
        return eta
