"""Restricted maximum likelihood for τ, where the contrasts of a trait have covariance τ A + I."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .lanczos import Lanczos

#: The shares τ / (1 + τ) that are tried before the best is refined: REML can have two maxima.
_GRID = np.array([0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.999])
_SECTIONS, _GOLDEN = 11, (3 - 5**0.5) / 2


class Spectrum(NamedTuple):
    """A's eigenvalues, and how many of them each stands for.

    `noise` is what random vectors add to the variance of τ, as a share of it.
    """

    values: np.ndarray
    counts: np.ndarray
    noise: float = 0.0

    @staticmethod
    def of(probes: Sequence[Lanczos], size: int) -> Spectrum:
        """From the chains of random vectors, for a matrix of that `size`."""
        values = np.concatenate([probe.values for probe in probes])
        shares = np.concatenate([probe.shares for probe in probes])
        return Spectrum(values, shares * size / len(probes), 1 / len(probes))


class Reml(NamedTuple):
    """For the chain of a `trait` with so many `free` contrasts.

    Unless the scale is `known`, the covariance has a further factor.
    """

    trait: Lanczos
    spectrum: Spectrum
    free: int
    known: bool

    def _criterion(self, share: float) -> float:
        """−2 log likelihood, at τ / (1 + τ)."""
        ratio, (values, counts, _) = share / (1 - share), self.spectrum
        form = self.trait.form(ratio)
        determinant = counts @ np.log1p(ratio * np.maximum(values, 0))
        return float(determinant + (form if self.known else self.free * np.log(form)))

    def ratio(self) -> float:
        """The likeliest τ; 0 if the data cannot tell."""
        shares, values = _GRID.tolist(), list(map(self._criterion, _GRID))
        at_zero = values[0]
        for _ in range(_SECTIONS):  # by golden section, as SciPy's solvers take longer to load
            best = int(np.argmin(values))
            middle, (low, high) = shares[best], np.take(shares, [best - 1, best + 1], mode="clip")
            share = middle + _GOLDEN * max(low - middle, high - middle, key=abs)
            shares.insert(at := best + int(share > middle), share)
            values.insert(at, self._criterion(share))
        share = shares[best := int(np.argmin(values))]
        if values[best] > at_zero - 1e-6:
            return 0.0
        if best < len(shares) - 1:  # the lowest point of a parabola through it and its neighbours
            a, b = np.take(shares, [best - 1, best + 1]) - share
            left, right = np.take(values, [best - 1, best + 1]) - values[best]
            share += (left * b * b - right * a * a) / (2 * (left * b - right * a))
        return float(share / (1 - share))

    def error(self, ratio: float) -> float:
        """The standard error of τ, from the expected information."""
        values, counts = np.maximum(self.spectrum.values, 0), self.spectrum.counts
        slopes = values / (1 + ratio * values)
        shared = 0.0 if self.known else (counts @ slopes) ** 2 / self.free
        information = float(counts @ slopes**2 - shared) / 2
        return ((1 + self.spectrum.noise) / information) ** 0.5 if information > 1e-9 else np.nan
