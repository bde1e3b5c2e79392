"""The covariance V = τ K + D⁻¹ of related samples, from products with their kinship K alone.

D holds the samples' precisions, and P projects the fixed effects out. REML and every solve follow
from Lanczos's method on A = P D^½ K D^½ P, which is conjugate gradients for all τ at once.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ...backend import Array, spans
from ...backend.convergence import stopped_short
from ...backend.progress import step_progress
from ..draws import SEED, Draws
from .lanczos import Lanczos
from .reml import Reml, Spectrum
from .spans import Span

#: Residuals, as a share of the vector: for a solve; for a quadratic form, which errs by a
#: third of the square of that; and for both where products are cheap. A rough one is looser.
_SOLVED, _ESTIMATED, _PRECISE, _ROUGH = 1e-2, 5e-2, 1e-4, 2.5
_FEWEST_STEPS, _MOST_STEPS = 3, 300  # before which REML's τ is no guide
#: One random vector adds as much error to the heritability as sampling does, which is at most about
#: 300 / n. This over n² of them keep it to 0.007, and the most add 4% to the standard error.
_PROBES, _MOST_PROBES = 2e9, 11
#: If A takes fewer multiplications than this to make, its own eigenvalues replace those vectors.
EXPLICIT_BELOW, _AT_ONCE = 1e10, 64
_EXPLAINED, _SPARE = 1e-13, 4


class Kinship(Protocol):
    """K. A product with one vector takes so many `multiplications`."""

    @property
    def multiplications(self) -> float: ...

    def times(self, vectors: Array) -> Array:
        """``vectors @ K``, for (R, n) vectors on the device."""

    def check(self, spectrum: Spectrum) -> None:
        """Refuse if this spectrum of A shows that K is no covariance."""


class MixedFit(NamedTuple):
    """Vectors are (n,), on the host. Fitted values are also for the rows with no precision.

    Attributes
    ----------
    response : y, or a likelihood's working response.
    ratio, error : τ; and its standard error, if REML gave it.
    coef, fixed : the fixed effects' coefficients and fitted values.
    solved : V⁻¹ times what the fixed effects leave.
    polygenic : the BLUP, which is τ K times that.
    """

    response: np.ndarray
    precisions: np.ndarray
    ratio: float
    error: float
    coef: np.ndarray
    fixed: np.ndarray
    solved: np.ndarray
    polygenic: np.ndarray

    @property
    def predictor(self) -> np.ndarray:
        return self.fixed + self.polygenic


class Covariance:
    """V at every τ, beside the fixed effects `span`. Rows with no precision are left out.

    The heritability will be multiplied by `factor`, which then calls for more random vectors.
    """

    def __init__(
        self, kinship: Kinship, span: Span, precisions: np.ndarray, factor: float = 1.0
    ) -> None:
        self._kinship, self._span, self._precisions = kinship, span, precisions
        self._factor = factor
        self._backend, self._used = span.backend, precisions > 0
        self._weights, xp = span.backend.upload(precisions), span.backend.xp
        self._roots = roots = xp.sqrt(self._weights)
        self._inverse = xp.where(roots > 0, 1 / xp.where(roots > 0, roots, 1.0), 0.0)
        n = len(precisions)
        self._explicit = n * max(kinship.multiplications, n * n) < EXPLICIT_BELOW
        self._solved, self._estimated = (_PRECISE,) * 2 if self._explicit else (_SOLVED, _ESTIMATED)

    def _projected(self, coordinates: Array) -> Array:
        fitted = self._span.fit(coordinates * self._inverse, self._weights, not self._explicit)[1]
        return coordinates - self._roots * fitted

    def _times(self, coordinates: Array) -> Array:
        return self._roots * self._kinship.times(self._roots * coordinates)

    def _chains(self, vectors: np.ndarray) -> list[Lanczos]:
        starts = self._projected(self._backend.upload(vectors))
        return [Lanczos(self._backend, starts[row, :]) for row in range(len(vectors))]

    def _probes(self, draws: Draws) -> list[Lanczos]:
        """Of random vectors, which are the same at every run."""
        n = int(self._used.sum())
        count = int(np.clip(np.ceil(_PROBES * (self._factor / n) ** 2), 1, _MOST_PROBES))
        signs = np.zeros((count, len(self._used)))
        signs[:, draws.order(self._used)] = np.random.default_rng(SEED).choice([-1, 1], (count, n))
        return self._chains(signs)

    def _spectrum(self) -> Spectrum:
        """From A itself. The fits of any vectors span the fixed effects."""
        backend, used, units = self._backend, self._used, np.eye(len(self._used))[self._used]
        vectors = np.random.default_rng(SEED).standard_normal(
            (self._span.count + _SPARE, len(used))
        )
        fitted = self._roots * self._span.fit(backend.upload(vectors), self._weights)[1]
        _, sizes, fixed = np.linalg.svd(backend.download(fitted)[:, used], full_matrices=False)
        fixed, each = fixed[sizes > _EXPLAINED**0.5 * sizes[0]], spans(len(units), _AT_ONCE)
        matrix = np.vstack(
            [backend.download(self._times(backend.upload(units[own]))) for own in each]
        )[:, used]
        for _ in range(2):
            matrix = (matrix - matrix @ fixed.T @ fixed).T
        return Spectrum(np.linalg.eigvalsh(matrix), np.ones(len(units)))

    def _step(self, chains: Sequence[Lanczos]) -> None:
        xp = self._backend.xp
        images = self._kinship.times(self._roots * xp.stack([own.basis[-1, :] for own in chains]))
        # Projected last, or what is left of the fixed effects would grow with every step.
        left = [chain.remainder(self._roots * images[row, :]) for row, chain in enumerate(chains)]
        left = self._projected(xp.stack(left))
        for row, chain in enumerate(chains):
            chain.extend(left[row, :], images[row, :])

    def _extend(
        self,
        chains: Sequence[Lanczos],
        tolerances: Sequence[float],
        ratio: Callable[[], float],
        fewest: int = 1,
    ) -> None:
        """Until the chains serve at the `ratio`."""
        going = chains
        with step_progress("Polygenic effect") as advance:
            for steps in range(1, _MOST_STEPS + 1):
                self._step(going)
                advance(1)
                if steps >= fewest:
                    now, each = ratio(), zip(chains, tolerances, strict=True)
                    if not (going := [chain for chain, most in each if chain.error(now) > most]):
                        return
        stopped_short("The polygenic effect's solve")

    def forms(self, vectors: np.ndarray, ratio: float, rough: bool = False) -> np.ndarray:
        """xᵀ V⁻¹ x, for what the fixed effects leave of each of some (R, n) `vectors`."""
        chains = self._chains(np.sqrt(self._precisions) * vectors)
        if ratio:
            tolerance = self._estimated * _ROUGH if rough else self._estimated
            self._extend(chains, [tolerance] * len(chains), lambda: ratio)
        return np.array([chain.form(ratio) for chain in chains])

    def _estimate(
        self, trait: Lanczos, tolerance: float, free: int, known: bool, draws: Draws
    ) -> tuple[float, float]:
        """τ by REML, and its standard error."""
        probes, exact = ([], self._spectrum()) if self._explicit else (self._probes(draws), None)

        def reml() -> Reml:
            return Reml(trait, exact or Spectrum.of(probes, free), free, known)

        self._extend(
            [trait, *probes],
            [tolerance] + [max(tolerance, self._estimated)] * len(probes),
            lambda: reml().ratio(),
            _FEWEST_STEPS,
        )
        self._kinship.check(reml().spectrum)
        return (ratio := reml().ratio()), reml().error(ratio)

    def fit(
        self,
        y: np.ndarray,
        draws: Draws,
        ratio: float | None = None,
        known_scale: bool = False,
        rough: bool = False,
    ) -> MixedFit:
        """At `ratio`, or else by REML. With `known_scale`, Var y is V itself. A `rough` fit is one
        step among several."""
        backend, xp, used, error = self._backend, self._backend.xp, self._used, np.nan
        response, free = backend.upload(y[None]), int(used.sum()) - self._span.count
        left = y - backend.download(self._span.fit(response, self._weights)[1])[0]
        left *= np.abs(left[used]).max() > _EXPLAINED * np.abs(y[used]).max()
        trait = Lanczos(backend, self._roots * backend.upload(left))
        if free < 2 or not trait.length:
            ratio = 0.0
        elif ratio is None:
            tolerance = self._estimated * _ROUGH if rough else self._solved
            ratio, error = self._estimate(trait, tolerance, free, known_scale, draws)
        elif ratio:
            self._extend([trait], [self._estimated if rough else self._solved], lambda: ratio)
        solved = self._roots * trait.solved(ratio)
        polygenic = ratio * trait.image(ratio) if ratio else xp.zeros_like(solved)
        (coef,), fitted = self._span.fit(response - polygenic, self._weights)
        (fixed,), *vectors = backend.download_all(fitted, solved, polygenic)
        return MixedFit(y, self._precisions, ratio, error, coef, fixed, *vectors)
