"""The null models of related samples."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...backend import Array
from ..model import NullModel
from .covariance import Covariance, Spectrum
from .polygenic import PolygenicFit
from .ranked_errors import RankedErrors


class Whitened(NullModel):
    """For a search on whitened data. Errors are ranked sample by sample, where outliers are.

    `errors` is None if they are taken as they are.
    """

    by_sample = False

    def __init__(self, covariance: Covariance, errors: RankedErrors | None, robust: bool) -> None:
        self._covariance, self._errors, self.robust = covariance, errors, robust

    def _by_sample(self, residual: Array) -> Array:
        return self._covariance.unwhiten(self._covariance.backend.receive(residual)[None, :])[0, :]

    def accepts(self, residual: Array) -> bool:
        return not self._errors or self._errors.accepts(self._by_sample(residual))

    def misleads(self, residual: Array) -> bool:
        return bool(self._errors and self._errors.misleads(self._by_sample(residual)))

    def spread(self, residual: Array) -> Array | None:
        return self._errors.spread(self._by_sample(residual)) if self._errors else None

    def working(self, residual: Array, spread: Array | None) -> Array:
        if not self._errors:
            return residual
        ranked = self._errors.working(self._by_sample(residual), spread)
        return self._covariance.whiten(ranked[None, :])[0, :]


class VarianceRatio(NullModel):
    """For a search on the plain data, as in fastGWA and SAIGE: Xᵀ V⁻¹ X is taken to be γ Xᵀ X.

    The working residual is V⁻¹ r / γ, so scores are exact. γ comes from the `typical` columns of
    `ImplicitEffects`, and `errors` is None if they are taken as they are.
    """

    def __init__(
        self,
        model: PolygenicFit,
        errors: RankedErrors | None,
        weights: np.ndarray,
        typical: Callable[[Spectrum], Array],
    ) -> None:
        self._covariance, self._errors, backend = model.covariance, errors, model.covariance.backend
        whitened = typical(model.covariance.spectrum) * model.covariance.shrinkage
        self.gamma = float(np.median(backend.download(backend.column_squares(whitened.T))))
        per_weight = (weights > 0) / np.where(weights > 0, weights, 1) / self.gamma
        self._per_weight, residual = backend.upload(per_weight), model.residual()
        solved = self._covariance.solve_on_host(residual)
        total = np.count_nonzero(weights) if model.known_scale else residual @ solved
        self.scale = float(solved**2 @ per_weight / total) if total else 1.0
        if model.known_scale:
            self.by_sample, self.precision = False, self.gamma

    def accepts(self, residual: Array) -> bool:
        return False

    def misleads(self, residual: Array) -> bool:
        return True

    def spread(self, residual: Array) -> Array | None:
        return self._errors.spread(residual) if self._errors else None

    def working(self, residual: Array, spread: Array | None) -> Array:
        left = self._covariance.backend.receive(residual)
        left = self._errors.working(left, spread) if self._errors else left
        return self._covariance.solve(left[None, :])[0, :] * self._per_weight
