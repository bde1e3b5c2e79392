"""Groupwise rank-revealing QR, by way of the Gram matrix.

For a group's centred columns X, the factor F makes Z = F Xᵀ orthonormal under the weights. Only
F is kept for the whole design; Z is formed for the working set alone.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..backend import HOST, Array, Backend
from ..designs.base import Columns, Weighting

#: Directions with less than this share of a standardised column's variance are rounding error.
NULL = 1e-13
#: Below this share a Gram matrix has lost half its digits, so the group is orthogonalised twice.
DOUBTFUL = 1e-7
_EIGH_COST = 8  # of an entry, against that of simple arithmetic on it


@dataclass(frozen=True)
class Frame:
    """What every group is orthonormalised against.

    Attributes
    ----------
    weights : (n,), summing to 1.
    intercept : whether columns are centred.
    covariates : (c, n), orthonormal (and centred, with an intercept). They are projected out.
    ridge : the penalty on standardised columns. F whitens the penalised Gram matrix.
    epsilon : the relative rounding error of X as stored.
    """

    backend: Backend
    weights: np.ndarray
    intercept: bool
    covariates: np.ndarray
    ridge: float = 0.0
    epsilon: float = float(np.finfo(np.float64).eps)

    @cached_property
    def device_weights(self) -> Array:
        return self.backend.upload(self.weights)

    @cached_property
    def device_covariates(self) -> Array:
        return self.backend.upload(self.covariates)

    @cached_property
    def base(self) -> np.ndarray:
        """The orthonormal rows that are in every model: the intercept, then the covariates."""
        return np.vstack([np.ones((int(self.intercept), len(self.weights))), self.covariates])

    @cached_property
    def device_base(self) -> Array:
        return self.backend.upload(self.base)

    @cached_property
    def device_fixed(self) -> Array:
        """A row of ones, with or without an intercept, and the covariates."""
        if self.intercept:
            return self.device_base
        return self.backend.joined([self.backend.zeros(1, len(self.weights)) + 1, self.device_base])

    @cached_property
    def weighting(self) -> Weighting:
        return Weighting(self.backend, self.weights, self.covariates)

    @cached_property
    def n(self) -> int:
        """The number of samples with a positive weight."""
        return int(np.count_nonzero(self.weights))

    @cached_property
    def dispersion(self) -> float:
        """By how much unequal weights raise the variance of a weighted mean."""
        return float(self.n * (self.weights @ self.weights))

    @cached_property
    def uniform(self) -> bool:
        return bool((self.weights == self.weights[0]).all())

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        """The samples in use; and each sample's place among them, or else the place after them."""
        used = self.weights > 0
        places = np.flatnonzero(used), np.where(used, np.cumsum(used) - 1, self.n)
        return self.backend.upload(places[0]), self.backend.upload(places[1])

    def in_use(self, values: Array) -> Array:
        """Those of the samples with a positive weight, along the last axis."""
        if self.n == len(self.weights):
            return values
        return self.backend.xp.take(values, self._places[0], axis=values.ndim - 1)

    def for_all(self, values: Array, others: float) -> Array:
        """The reverse, for one vector, with a value for the `others`."""
        if self.n == len(self.weights):
            return values
        xp = self.backend.xp
        return xp.take(xp.concat([values, self.backend.zeros(1) + others]), self._places[1])

    def inner(self, left: Array, right: Array) -> Array:
        """``left @ diag(weights) @ right.mT``."""
        if self.uniform:
            return self.backend.inner(left, right) * float(self.weights[0])
        return self.backend.inner(left * self.device_weights, right)

    def standardiser(self, variance: Array, mean: Array, valid: Array) -> Array:
        """1 / spread of each column; 0 for padding, and for a column constant to rounding."""
        xp = self.backend.xp
        rounding = min(4 * self.epsilon, 1e-7) * mean
        varies = valid & (variance > rounding * rounding)
        return xp.astype(varies, xp.float64) / xp.sqrt(xp.where(varies, variance, 1.0))


class Basis(NamedTuple):
    """The orthonormal bases of B groups of width K. Unused directions are rows of zeros.

    Attributes
    ----------
    rows : (B, K, n), ``factor @ (x - mean - loadings @ covariates)``.
    factor : (B, K, K).
    strength : (B, K), each direction's variance in standardised columns; 0 where unused.
    mean : (B, K); zeros without an intercept.
    loadings : (B, K, c).
    """

    rows: Array
    factor: Array
    strength: Array
    mean: Array
    loadings: Array


def whiten(
    backend: Backend,
    gram: Array,
    scale: Array,
    ridge: float = 0.0,
    mix: np.ndarray | None = None,
    noise: float = 0.0,
) -> tuple[Array, Array]:
    """F (B, K, K) with ``F (gram + ridge / scale²) Fᵀ`` = I on the rank, and the strengths (B, K).

    Working on ``scale * gram * scale`` makes the rank independent of the columns' units, and
    gives the coefficients of least norm in standardised columns. With a `Bucket.mix`, F has only
    the one row along it.
    """
    xp, (count, size) = backend.xp, scale.shape

    def work(span: slice) -> tuple[Array, Array]:
        own = scale[span, :]
        standard = gram[span, ...] * own[:, :, None] * own[:, None, :]
        if mix is not None:
            along = xp.where(own > 0, backend.upload(mix[span]) / xp.where(own > 0, own, 1.0), 0.0)
            vectors = (along / xp.sqrt(xp.sum(along**2, axis=1, keepdims=True) + 1e-300))[
                :, :, None
            ]
            values = (vectors.mT @ standard @ vectors)[:, :, 0]
        elif size == 1:
            values, vectors = standard[:, :, 0], xp.ones_like(standard)
        else:
            values, vectors = backend.eigh(standard)
        used = values > max(null_level(size), noise)
        length = xp.astype(used, xp.float64) / xp.sqrt(xp.where(used, values + ridge, 1.0))
        return vectors.mT * length[:, :, None] * own[:, None, :], xp.where(used, values, 0.0)

    cost = _EIGH_COST * size**2
    parts = backend.map(work, backend.stack_spans(count, cost), count * cost)
    factors, strengths = map(backend.joined, zip(*parts, strict=True))
    return factors, strengths


def null_level(size: int) -> float:
    """`NULL` for a group of `size` columns: rounding grows with the width."""
    return NULL * max(1.0, size / 100)


def orthonormalise(
    frame: Frame, block: Array, valid: Array, mix: np.ndarray | None = None
) -> Basis:
    """The bases of a float64 (B, K, n) block, which is overwritten."""
    backend, xp, weights = frame.backend, frame.backend.xp, frame.device_weights
    mean = backend.zeros(*block.shape[:2])
    if frame.intercept:
        mean += block[:, :, int(frame.weights.argmax())]
        block -= mean[:, :, None]
        offset = block @ weights
        block -= offset[:, :, None]
        mean += offset
    loadings = backend.zeros(*block.shape[:2], 0)
    if len(frame.covariates):
        loadings = block @ (frame.device_covariates * weights).T
        block -= loadings @ frame.device_covariates
    gram = frame.inner(block, block)
    variance = xp.linalg.diagonal(gram) + xp.sum(loadings * loadings, axis=2)
    scale = frame.standardiser(variance, mean, valid)
    factor, strength = whiten(backend, gram, scale, frame.ridge, mix)
    rows = factor @ block
    if not frame.ridge and backend.download(xp.any((strength > 0) & (strength < DOUBTFUL))):
        # The rotated rows show each weak direction's true strength, free of the squaring.
        gram = frame.inner(rows, rows)
        lengths = xp.linalg.diagonal(gram)
        real = strength * lengths > max(NULL, (10 * min(frame.epsilon, 1e-6)) ** 2)
        again, kept = whiten(backend, gram, frame.standardiser(lengths, lengths * 0, real))
        rows, factor, strength = again @ rows, again @ factor, kept
    return Basis(rows, factor, strength, mean, loadings)


def covariate_basis(covariates: np.ndarray, weights: np.ndarray, intercept: bool) -> Basis:
    """The `Basis` of (n, c) covariates, with no batch axis and no unused directions."""
    n, count = covariates.shape
    if count == 0:
        return Basis(np.zeros((0, n)), np.zeros((0, 0)), np.zeros(0), np.zeros(0), None)
    frame = Frame(HOST, weights, intercept, np.zeros((0, n)))
    basis = orthonormalise(frame, covariates.T[None].copy(), np.ones((1, count), bool))
    used = basis.strength[0] > 0
    return Basis(
        basis.rows[0, used], basis.factor[0, used], basis.strength[0, used], basis.mean[0], None
    )


def frame_of(
    design: Columns,
    weights: np.ndarray,
    covariates: np.ndarray,
    intercept: bool,
    ridge: float = 0.0,
) -> tuple[Frame, Basis]:
    """What a design's groups are orthonormalised against, and the basis of the covariates."""
    weights = weights / weights.max()
    weights /= weights.sum()
    basis = covariate_basis(covariates, weights, intercept)
    return Frame(design.backend, weights, intercept, basis.rows, ridge, design.epsilon), basis
