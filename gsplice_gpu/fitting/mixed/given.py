"""The adjusted trait for a kinship that is given. Nothing can be left out of that."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from ...losses.rank_tests import CLEAR
from ...null.halves import clear_of_base
from ...null.kinship.covariance import Covariance
from ...null.kinship.matrix import Matrix
from ...null.kinship.standardised import Standardised
from ...null.kinship.whitened import WhitenedDesign, whitener
from ..setup import set_up
from .adjusted import Adjusted
from .samples import Samples

_TYPICAL_COLUMNS, _AT_ONCE = 30, 32


class _Given(Adjusted):
    def __init__(self, samples: Samples, kinship: Matrix) -> None:
        super().__init__(samples, samples.null_fit(kinship))
        self._covariance = Covariance(kinship, samples.base, self.null.precisions)
        self._one_part = np.zeros(samples.problem.design.shape[1], int)

    def _gammas(self, vectors: np.ndarray) -> np.ndarray:
        """xᵀ V⁻¹ x / xᵀ x, for what the base leaves of each."""
        vectors = clear_of_base(self.samples.frame, vectors)
        squares = vectors**2 @ self.samples.weights
        return self._covariance.forms(vectors, self.null.ratio) / np.maximum(squares, 1e-300)

    def _gammas_of(self, columns: np.ndarray) -> np.ndarray:
        design, means = self.samples.problem.design, self.samples.search.loss.scan.means
        batches = np.array_split(columns, -(-len(columns) // _AT_ONCE))
        blocks = (design.backend.download(design.gather(own, means[own])) for own in batches)
        return np.concatenate(list(map(self._gammas, blocks)))

    def _beside(self, part: int, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.null.predictor, np.maximum(self._gammas_of(columns), 1e-300)


class ByRatio(_Given):
    """For a sparse kinship, as in fastGWA and SAIGE. Among close relatives γ hardly differs between
    variants, and a term near its penalty is tested again with its own."""

    def __init__(self, samples: Samples, kinship: Matrix) -> None:
        super().__init__(samples, kinship)
        null, frame, self._gamma = self.null, samples.frame, self._typical_gamma()
        y = self._errors(null, self._gamma)
        scale = 1.0 if samples.known_scale else (null.response - null.fixed) @ null.solved / frame.n
        inflation = scale / self._gamma / (frame.weights @ y**2) if null.solved.any() else 1.0
        self._test(samples.search, y[None], np.array([inflation]), self._one_part)
        self._select_on(replace(samples.plain, y=y), null, inflation)
        by_likelihood, own_share = (
            self.errors.correction or (lambda *_: 1.0),
            cache(self._own_share),
        )

        def correction(term: int, statistic: float, needed: float) -> float:
            share = by_likelihood(term, statistic, needed)
            return share * (own_share(term) if share * statistic < CLEAR * needed else 1.0)

        self.errors.correction = correction

    def _typical_gamma(self) -> float:
        """From evenly spaced groups, by the column of each that varies most."""
        search, index = self.samples.search, self.samples.problem.index
        varying = np.flatnonzero(search.loss.scan.ranks[: len(index)])
        if not len(varying):
            return 1.0
        varying = varying[np.argsort(search.terms.positions[varying], kind="stable")]
        spaced = np.unique(np.linspace(0, len(varying) - 1, _TYPICAL_COLUMNS).astype(int))
        listed = map(index.members, varying[spaced])
        columns = np.array([own[search.loss.scan.spreads[own].argmax()] for own in listed])
        return float(np.median(self._gammas_of(columns))) or 1.0

    def _own_share(self, term: int) -> float:
        """Its statistic under its own γ, along its score, over that under the typical one."""
        rows = self.samples.backend.download(self.samples.rows(term))
        return self._gamma / max(
            self._gammas((rows @ self.null.solved @ rows)[None])[0], self._gamma
        )


class ByWhitening(_Given):
    """For a dense kinship, in which γ differs much between variants. The search is on whitened
    data, and so by generalised least squares. A likelihood is given its mean curvature."""

    def __init__(self, samples: Samples, kinship: Matrix, columns: Standardised) -> None:
        super().__init__(samples, kinship)
        null, backend, (settings, on_sweep, _) = self.null, samples.backend, samples.given
        curvature, used = null.precisions.sum() / samples.frame.n, samples.weights > 0
        matrix = whitener(kinship, samples.weights, null.ratio * curvature)
        # Under a ridge, no group is factored again.
        rough = columns.design.is_packed and not settings.ridge
        design = WhitenedDesign(columns, matrix, self.fit_intercept, rough)
        given = np.vstack([self._errors(null, curvature) + null.polygenic, samples.frame.base])
        (y, *base), self.fit_intercept = backend.download(backend.upload(given) @ matrix), False
        covariates = np.reshape(base, (len(base), len(y))).T
        problem = replace(
            samples.plain, design=design, y=y, weights=1.0 * used, covariates=covariates
        )
        search = set_up(problem, replace(samples.settings, fit_intercept=False), on_sweep).search
        self._test(search, y[None], np.ones(1), self._one_part)
        self._select_on(problem, null, 1.0)
