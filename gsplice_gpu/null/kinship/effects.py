"""Fixed effects under a covariance: generalised least squares, and REML for its ratio."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...backend import Array, Backend
from ...backend.convergence import stopped_short
from ...families.fits.fit import Fit
from .covariance import Covariance, Spectrum

#: The shares τ / (1 + τ) that are tried before the best is refined: REML can have two maxima.
_GRID = np.array([0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.999])
_SECTIONS, _GOLDEN = 11, (3 - 5**0.5) / 2
_JITTER, _EXPLAINED = 1e-13, 1e-13
_ROUGH_CG, _FINE_CG, _CG_STEPS = 3e-3, 1e-6, 200


class Effects(Protocol):
    """The span of the fixed effects. Vectors are (n,), on the host."""

    def solve(self, covariance: Covariance, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of generalised least squares, and the fitted values."""

    def ratio(self, spectrum: Spectrum, y: np.ndarray, known_scale: bool) -> float:
        """The τ of greatest restricted likelihood. With `known_scale`, Var y is V itself."""


def is_rounding(residual: np.ndarray, y: np.ndarray, used: np.ndarray) -> bool:
    return bool(np.abs(residual[used]).max() <= _EXPLAINED * np.abs(y[used]).max())


class HeldEffects:
    """Effects of `rows` (k, n), which are about orthonormal under weights that sum to 1."""

    def __init__(self, rows: Array, backend: Backend) -> None:
        self._rows, self._backend, self._xp = rows, backend, backend.xp
        self._known: tuple[Array, Array] | None = None

    def _rotated(self, spectrum: Spectrum) -> Array:
        if self._known is None or self._known[0] is not spectrum.roots:
            self._known = spectrum.roots, spectrum.rotate(self._rows)
        return self._known[1]

    def _gram(self, rows: Array, scales: Array) -> Array:
        def work(samples: slice) -> tuple[Array]:
            block = rows[:, samples] * scales[samples]
            return (block @ block.T,)

        (gram,) = self._backend.sum_over_samples(work, rows.shape[1], 8 * rows.shape[0])
        return self._backend.plus_diagonal(gram, _JITTER * rows.shape[1])

    def solve(self, covariance: Covariance, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        backend, coef, fitted = self._backend, np.zeros(self._rows.shape[0]), np.zeros(len(y))
        rows, scales = self._rotated(covariance.spectrum), covariance.shrinkage
        gram = self._gram(rows, scales)
        for _ in range(2 * bool(len(coef))):  # the second round removes the first one's rounding
            left = covariance.whiten(backend.upload((y - fitted)[None, :]))[0, :]
            coef = coef + backend.download(self._xp.linalg.solve(gram, rows @ (left * scales)))
            fitted = backend.download(backend.upload(coef) @ self._rows)
        return coef, fitted

    def ratio(
        self,
        spectrum: Spectrum,
        y: np.ndarray,
        known_scale: bool,
        others: tuple[int, np.ndarray] | None = None,
    ) -> float:
        """`others` counts more effects, already taken from y, and gives their typical squared
        coordinates."""
        backend, xp, n = self._backend, self._xp, int(spectrum.used.sum())
        residual = y - self.solve(Covariance(spectrum, 0.0), y)[1]
        count, squares = others or (0, np.ones(len(y)))
        free = n - self._rows.shape[0] - count
        if free < 2 or is_rounding(residual, y, spectrum.used):
            return 0.0
        residual /= 1.0 if known_scale else np.abs(residual[spectrum.used]).max()
        last = spectrum.rotate(backend.upload(residual[None, :]))
        rows = xp.concat([self._rotated(spectrum), last], axis=0)

        def criterion(ratio: float) -> float:
            variances = ratio * spectrum.values + 1
            gram = self._gram(rows, backend.upload(variances**-0.5))
            pivots = backend.download(xp.linalg.diagonal(xp.linalg.cholesky(gram))) ** 2
            left = pivots[-1] if known_scale else free * np.log(pivots[-1])
            determinants = np.log(variances).sum() + np.log(pivots[:-1]).sum()
            return float(left + determinants + count * np.log(squares @ (1 / variances)))

        return least(criterion)


def least(criterion: Callable[[float], float]) -> float:
    """The ratio at which `criterion` is least; 0 if the data cannot tell."""

    def of_share(share: float) -> float:
        return criterion(share / (1 - share))

    shares, values = _GRID.tolist(), list(map(of_share, _GRID))
    at_zero = values[0]
    for _ in range(_SECTIONS):  # by golden section, as SciPy's solvers take longer to load
        best = int(np.argmin(values))
        middle, (low, high) = shares[best], np.take(shares, [best - 1, best + 1], mode="clip")
        share = middle + _GOLDEN * max(low - middle, high - middle, key=abs)
        shares.insert(at := best + int(share > middle), share)
        values.insert(at, of_share(share))
    share = shares[best := int(np.argmin(values))]
    if values[best] > at_zero - 1e-6:
        return 0.0
    if best < len(shares) - 1:  # the lowest point of a parabola through it and its neighbours
        a, b = np.take(shares, [best - 1, best + 1]) - share
        left, right = np.take(values, [best - 1, best + 1]) - values[best]
        share += (left * b * b - right * a * a) / (2 * (left * b - right * a))
    return float(share / (1 - share))


class ImplicitEffects:
    """Effects of a fit's rows, which are only multiplied by. Coefficients have a value per slot.

    Parameters
    ----------
    base : the effects of the intercept and covariates.
    typical : gives (S, n) columns along a spectrum's eigenvectors. They stand for the groups' in
        the restricted likelihood.
    start : a ratio near the one to be found.

    Attributes
    ----------
    rough : whether solutions need only be good enough for residuals and a ratio.
    """

    def __init__(
        self, fit: Fit, base: HeldEffects, typical: Callable[[Spectrum], Array], start: float
    ) -> None:
        self._fit, self._base, self._typical, self._ratio = fit, base, typical, start
        self._z, self.rough = np.zeros(len(fit.slots)), True

    def _coef(self, z: np.ndarray) -> np.ndarray:
        coef, whitened = np.zeros(self._fit.working.size), self._fit.spread(z)
        for _, slots, root in self._fit.parts.values():
            coef[slots] = root.after(whitened[None, slots])[0]
        return coef

    def solve(self, covariance: Covariance, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By conjugate gradients, in the coordinates that make the blocks' Gram matrices I."""
        from scipy.sparse.linalg import LinearOperator, cg

        fit, backend, rows = self._fit, self._fit.backend, self._fit.working.rows

        def gradient(vector: Array) -> np.ndarray:
            solved = covariance.solve(vector[None, :])[0, :]
            products = fit.spread(rows.correlate(solved, fit.slots, self.rough))
            for _, slots, root in fit.parts.values():
                products[slots] = root.times(products[slots])
            return products[fit.slots]

        on_base, fixed = self._base.solve(covariance, y)
        system = LinearOperator(
            (len(self._z),) * 2,
            lambda z: gradient(rows.combine(self._coef(z), self.rough)),
            dtype=float,
        )
        target = gradient(backend.upload(y - fixed))
        tolerance = _ROUGH_CG if self.rough else _FINE_CG
        self._z, unfinished = cg(system, target, self._z, rtol=tolerance, maxiter=_CG_STEPS)
        if unfinished:
            stopped_short("The mixed model's solve by conjugate gradients")
        coef = self._coef(self._z)
        coef[: len(on_base)] += on_base
        return coef, backend.download(rows.combine(coef))

    def ratio(self, spectrum: Spectrum, y: np.ndarray, known_scale: bool) -> float:
        fit, residual = self._fit, y - self.solve(Covariance(spectrum, self._ratio), y)[1]
        squares = fit.backend.download(fit.backend.column_squares(self._typical(spectrum)))
        others = len(fit.slots) - fit.working.n_base, squares
        self._ratio = self._base.ratio(spectrum, residual, known_scale, others)
        return self._ratio
