"""How LD falls with distance in a panel, and so how far its correlations are worth their noise."""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np

from .correlations import Correlations

_SAMPLED, _MOST_EACH, _UNLINKED = 6000, 1500, 300  # variants, in all and on one chromosome
#: A correlation counts half where the mean r² equals the panel's noise, which errs least. That is
#: at 0.39 of the taper's length; a little further spares the pairs that are far above the mean.
_LENGTH = 3.5
_LONGEST = 3e7  # base pairs
SEED = 0x5DEECE66D


class Decay:
    """Measured on a random sample of the variants, which is the same at every run.

    Attributes
    ----------
    sampling : the mean r² of unlinked variants, which is one over the panel's effective size.
    drift : what a difference in ancestry from the study adds to a correlation's squared error.
    """

    def __init__(self, panel: Correlations) -> None:
        rng = np.random.default_rng(SEED)
        order, counts, sums = rng.permutation(len(panel)), np.zeros(64), np.zeros(64)
        self.sampling, self.drift = _noise(panel, np.sort(order[:_UNLINKED])), 0.0
        sampled = order[:_SAMPLED]
        for number in range(len(panel.starts) - 1):
            own = sampled[panel.chromosomes[sampled] == number][:_MOST_EACH]
            pairs = np.tri(len(own), k=-1, dtype=bool)
            distances = np.abs(panel.places[own, None] - panel.places[own])[pairs]
            octaves = np.frexp(distances)[1]
            counts += np.bincount(octaves, minlength=64)
            sums += np.bincount(octaves, panel.between(own, own[:0])[pairs] ** 2, 64)
        seen = np.flatnonzero(counts)
        means = _falling(sums[seen] / counts[seen], counts[seen]) - self.sampling
        self._distances = np.append(0, 0.75 * 2.0**seen)
        self._squares = np.maximum(np.append(means[:1] if len(seen) else 0, means), 0)

    @property
    def noise(self) -> float:
        return self.sampling + self.drift

    @cached_property
    def reach(self) -> float:
        """The distance from which correlations are taken for 0."""
        if self._squares[-1] >= self.noise:
            return _LONGEST
        logs = np.log(np.maximum(self._squares[::-1], self.noise / 10)), self._distances[::-1]
        return float(np.clip(_LENGTH * np.interp(np.log(self.noise), *logs), 1, _LONGEST))

    def drifted(self, drift: float) -> Decay:
        decay = copy(self)
        decay.drift = drift
        vars(decay).pop("reach", None)
        return decay

    def squares(self, distances: np.ndarray) -> np.ndarray:
        """The mean true r² at these distances."""
        return np.interp(distances, self._distances, self._squares) * (distances < 1e10)

    def taper(self, distances: np.ndarray) -> np.ndarray:
        return wendland(distances / self.reach)

    def errors(self, distances: np.ndarray) -> np.ndarray:
        """The mean squared error of a tapered correlation: the noise that it keeps, and the LD
        that it loses."""
        taper = self.taper(distances)
        return taper**2 * self.noise + (1 - taper) ** 2 * self.squares(distances)


def wendland(distances: np.ndarray) -> np.ndarray:
    """Falls from 1 to 0 at a distance of 1. A correlation matrix stays positive semi-definite
    under it, as it would not if it were cut off at a band."""
    left = np.maximum(1 - distances, 0)
    return left * left * left * (4 - 3 * left)


def _noise(panel: Correlations, variants: np.ndarray) -> float:
    """Relatives and mixed ancestry raise it."""
    apart = np.abs(panel.places[variants, None] - panel.places[variants]) > _LONGEST
    squares = panel.within(variants[None])[0][apart] ** 2
    return max(1 / panel.size, float(squares.mean()) if len(squares) > _UNLINKED else 0.0)


def _falling(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The nearest sequence that never rises, by the min-max formula of isotonic regression."""
    totals, counts = (np.append(0, np.cumsum(own)) for own in (values * weights, weights))
    return np.array(
        [
            (
                (totals[at + 1 :] - totals[: at + 1, None])
                / (counts[at + 1 :] - counts[: at + 1, None])
            )
            .max(axis=1)
            .min()
            for at in range(len(values))
        ]
    )
