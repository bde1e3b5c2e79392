"""Multinomial logistic regression, with a group in or out for all classes."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from ..backend import Array
from ..columns.basis import Frame
from ..designs.crosses import Cross, Pair
from .family import Family
from .fits.likelihood import LikelihoodFitter
from .quantiles import near_separation

_SETTLED = 0.03  # a fall in −2 log likelihood that no decision turns on


def check_classes(codes: np.ndarray, classes: Sequence[Any], name: str) -> None:
    """`codes` number the `classes` of the rows that count."""
    sizes = np.bincount(codes.astype(int), minlength=len(classes))
    if rare := [repr(label) for label, size in zip(classes, sizes, strict=True) if size < 2]:
        raise ValueError(
            f"{name} has only one sample, or none, in the class {', '.join(rare[:5])}"
            f"{', …' * (len(rare) > 5)}; each of its {len(classes)} classes needs 2. Merge "
            "rare classes or remove their rows; for a quantity, fit a regression."
        )


class Multinomial(Family):
    """y numbers the classes from 0. The outputs are contrasts of their log odds, which add up to 0.

    They are scaled to equal curvature at the classes' shares, so that a rare class counts in the
    ranking of groups. `ridge_scales` undoes that scaling for the ridge penalty.

    Attributes
    ----------
    contrasts : (classes, outputs).
    """

    name, title, fitter = "multinomial", "multinomial", LikelihoodFitter
    stacked = separable = True
    clear_wald = 3.0

    def __init__(self, y: np.ndarray, frame: Frame) -> None:
        super().__init__(y, frame)
        count, upload = int(y.max()) + 1, frame.backend.upload
        indicators = (y == np.arange(count)[:, None]).astype(np.float64)
        shares = np.maximum(indicators @ frame.weights, 1e-3 / len(y))
        shares /= shares.sum()
        values, vectors = np.linalg.eigh(np.diag(shares) - np.outer(shares, shares))
        scales = values[1] / values[1:]
        self.contrasts = vectors[:, 1:] * np.sqrt(scales)
        self._start_from(self.contrasts.T @ indicators)
        self.ridge_scales, self._sizes = scales, indicators @ (frame.weights > 0)
        # Among many classes some pair is often separated, and Newton's steps then shrink slowly.
        self.tolerance = _SETTLED / self.n
        start = np.linalg.lstsq(self.contrasts, np.log(shares))[0] * frame.intercept
        self.base_coef[: len(start) * frame.intercept] = start[: len(start) * frame.intercept]
        self._start, self._indicators = upload(start[:, None]), upload(indicators)
        self._contrasts = upload(self.contrasts)

    @staticmethod
    def mean(eta: np.ndarray) -> np.ndarray:
        return special.softmax(eta, axis=1)

    def _log_shares(self, eta: Array) -> Array:
        xp, logits = self._xp, self._contrasts @ (self.apart(eta) + self._start)
        logits = logits - xp.max(logits, axis=-2, keepdims=True)
        return logits - xp.log(xp.sum(xp.exp(logits), axis=-2, keepdims=True))

    def deviance(self, eta: Array, weights: Array | None = None) -> Array:
        own = self._xp.sum(self._log_shares(eta) * self._indicators, axis=-2)
        return -2 * (own @ self._weights(weights))

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        """The curvature is described by the classes' probabilities."""
        chances = self._xp.exp(self._log_shares(eta))
        residual = self._contrasts.T @ (self._indicators - chances) * self.frame.device_weights
        return self._xp.reshape(residual, eta.shape), chances

    def curved(self, curvature: Array, vectors: Array) -> Array:
        xp, logits = self._xp, self._contrasts @ self.apart(vectors)
        centred = logits - xp.sum(curvature * logits, axis=-2, keepdims=True)
        bent = self._contrasts.T @ (curvature * centred) * self.frame.device_weights
        return xp.reshape(bent, vectors.shape)

    def diagonal(self, curvature: Array) -> Array:
        gaps = np.sum((self.contrasts[:, None] - self.contrasts) ** 2, axis=2) / (2 * self.outputs)
        pairs = curvature * (self.frame.backend.upload(gaps) @ curvature)
        return self._xp.sum(pairs, axis=0) * self.frame.device_weights

    def mean_curvature(self, curvature: Array) -> np.ndarray:
        pairs = self.frame.backend.download((curvature * self.frame.device_weights) @ curvature.T)
        return self.contrasts.T @ (np.diag(pairs.sum(axis=1)) - pairs) @ self.contrasts

    def gram(self, rows: Any, slots: Pair, curvature: Array) -> Cross:
        """A sum over pairs of classes, whose terms are all positive and so cannot cancel."""
        q, single = self.outputs, [Pair(*map(rows.slots, slots))]
        pairs, weighted = list(combinations(range(q + 1), 2)), curvature * self.frame.device_weights
        gaps = np.array([self.contrasts[a] - self.contrasts[b] for a, b in pairs])
        squares = (gaps[:, :, None] * gaps[:, None, :]).reshape(len(pairs), -1)
        terms = [
            next(rows.single.weighted_grams(single, weighted[a, :] * curvature[b, :]))
            for a, b in pairs
        ]

        def summed(parts: tuple[np.ndarray, ...]) -> np.ndarray:
            height, width = parts[0].shape
            flat = np.stack(parts).reshape(len(pairs), height * width)
            blocks = (flat.T @ squares).reshape(height, width, q, q)
            return blocks.swapaxes(1, 2).reshape(height * q, width * q)

        return Cross(*map(summed, zip(*terms, strict=True)))

    def noise_quantile(self, ranks: np.ndarray, dof: np.ndarray, level: np.ndarray) -> np.ndarray:
        null = 2 * self.n * special.entr(self._sizes / self.n).sum()
        return near_separation(special.chdtri(ranks, level), null)

    @staticmethod
    def strata(y: np.ndarray) -> np.ndarray | None:
        return y.astype(int)

    def reported(self, coef: np.ndarray) -> np.ndarray:
        return self.contrasts @ coef.reshape(-1, self.outputs).T
