"""Score every group of the design against residuals, and keep only the best."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ...backend import Array, spans
from ...designs.base import MAX_KERNEL_WIDTH, Centre, Design, Moments, Weighting
from ...groups import Bucket, GroupIndex
from .basis import DOUBTFUL, NULL, Frame, orthonormalise, whiten

_PRODUCT_BYTES = 256 << 20  # a pass takes no more residuals than keep Xᵀ R this small
_MOMENT_BYTES = 256 << 20
_WELL_CONDITIONED = 1e-4  # the weakest direction for which float32 gains keep five digits


class Scan(Protocol):
    """What the solver knows of the whole design.

    Attributes
    ----------
    ranks : (J,), each group's rank once the intercept and covariates are projected out.
    means : (p,), the training mean of each column that is in a group.
    """

    ranks: np.ndarray
    means: np.ndarray

    def best(
        self, residuals: Array | None, hurdles: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `count` groups with the largest ‖d_j‖² − hurdles[r, rank_j], and those scores.

        `residuals` is (R, n), already weighted; None stands for the response, whose scores cost
        no further read. Both results are (R, count) or narrower, in no order.
        """

    def first_gains(self) -> np.ndarray:
        """Every group's ‖d_j‖² for the response, (J,)."""

    def dual(self, residual: Array) -> np.ndarray:
        """Xᵀ r for one weighted residual, in the columns of X."""


class NotFiniteError(ValueError):
    def __init__(self, column: int, row: int | None) -> None:
        super().__init__(column, row)
        self.column, self.row = column, row

    def __str__(self) -> str:
        if self.row is None:
            return f"X has values too large to square in column {self.column}. Rescale it."
        return (
            f"X has NaN or infinity at row {self.row}, column {self.column} (counting from 0). "
            "Impute it, or remove that row or column."
        )


@dataclass
class _Batch:
    columns: Array  # (B, K)
    factors: Array  # (B, K, K)


def _check_memory(index: GroupIndex, design: Design) -> None:
    """Refuse groups whose factors could not be held, before any is computed."""
    needed = 8 * float(np.square(index.sizes, dtype=float).sum())
    available = design.backend.free_bytes() or design.backend.total_bytes()
    if available is not None and needed > available / 2:
        if design.evict():
            return _check_memory(index, design)
        raise ValueError(
            f"The groups' factors take {needed / 2**30:.1f} GiB (8 bytes times the sum of the "
            f"squared group sizes), over half of the {available / 2**30:.1f} GiB on "
            f"{design.location}. Use smaller groups, or more workers."
        )


class LocalScan:
    """The groups' factors for a design in this process, made in one read of it."""

    def __init__(self, design: Design, index: GroupIndex, frame: Frame, y: np.ndarray) -> None:
        self._design, self._frame = design, frame
        self._backend, self._xp = design.backend, design.backend.xp
        self.ranks, self.means = np.zeros(len(index), int), np.zeros(design.shape[1])
        self._weighting = Weighting(design.backend, frame.weights, np.vstack([frame.covariates, y]))
        _check_memory(index, design)
        self._distant, self._benign = False, True
        self._batches: list[_Batch] = []
        order, first = [], []
        for bucket in index.buckets():
            width = bucket.columns.shape[1]
            group_bytes = 8 * width * (width + len(self._weighting.probes))
            for span in spans(len(bucket.groups), _MOMENT_BYTES // group_bytes):
                first.append(self._add(bucket[span]))
            order.append(bucket.groups)
        self._order = np.concatenate(order)
        self._first = self._xp.concat(first)[None, :]
        self._ranks = self._backend.upload(self.ranks[self._order])
        self._centre = Centre(design.backend, self.means, self._distant, self._benign)

    def _add(self, bucket: Bucket) -> Array:
        """Factor a batch of groups, and return their gains on the response."""
        backend, xp, frame = self._backend, self._xp, self._frame
        with np.errstate(invalid="ignore", over="ignore"):
            mean, gram, cross = self._record(
                bucket, self._design.moments(bucket.columns, self._weighting)
            )
        if not frame.intercept:
            gram = gram + mean[:, :, None] * mean[:, None, :]
            cross = cross + mean[:, :, None] * self._weighting.probe_means
            mean = xp.zeros_like(mean)
        scale = frame.standardiser(xp.linalg.diagonal(gram), mean, backend.upload(bucket.valid))
        if len(frame.covariates):
            gram = gram - cross[:, :, :-1] @ cross[:, :, :-1].mT
        if self._compiled(gram.shape[1]) and not frame.ridge:
            from ...kernels import factors_cpu

            factors, strength = factors_cpu.inverse_factors(gram, scale, NULL)
        else:
            factors, strength = whiten(backend, gram, scale, frame.ridge)
        weakest = xp.min(xp.where(strength > 0, strength, 1.0), axis=1)
        rank = xp.sum(xp.astype(strength > 0, xp.float64), axis=1)
        self.ranks[bucket.groups], weakest = backend.download(xp.stack([rank, weakest]))
        self._benign &= bool(weakest.min() > _WELL_CONDITIONED)
        doubts = weakest < DOUBTFUL
        if doubts.any() and not frame.ridge:
            factors = self._redo(bucket, factors, np.flatnonzero(doubts))
        self._batches.append(_Batch(backend.upload(bucket.columns), factors))
        return xp.sum(xp.sum(factors * cross[:, :, -1][:, None, :], axis=2) ** 2, axis=1)

    def _compiled(self, width: int) -> bool:
        return self._design.compiled and width <= MAX_KERNEL_WIDTH

    def _record(self, bucket: Bucket, moments: Moments) -> Moments:
        """Note the columns' means, and refuse values that are not finite."""
        summary = self._xp.stack([moments.mean, self._xp.linalg.diagonal(moments.gram)])
        mean, variance = self._backend.download(summary)
        if not np.isfinite(variance).all():
            column = bucket.columns[~np.isfinite(variance)].min(keepdims=True)
            values = self._backend.download(self._design.gather(column, np.zeros(1)))[0]
            rows = np.flatnonzero(~np.isfinite(values))
            raise NotFiniteError(int(column[0]), int(rows[0]) if len(rows) else None)
        self.means[bucket.columns] = mean
        tolerated = 1e-4 / np.finfo(self._design.precision).eps  # of mean² against variance
        self._distant |= bool(((mean * mean > tolerated * variance) & (variance > 0)).any())
        self._benign &= bool(((variance < 1e40) & ((variance > 1e-40) | (variance == 0))).all())
        return moments

    def _redo(self, bucket: Bucket, factors: Array, which: np.ndarray) -> Array:
        """Factor ill-conditioned groups again, from the columns themselves."""
        backend, xp = self._backend, self._xp
        n, width = self._design.shape[0], bucket.columns.shape[1]
        parts = [factors]
        for span in spans(len(which), backend.block_bytes // (8 * n * width)):
            batch = bucket[which[span]]
            block = self._design.gather(batch.columns.ravel(), self.means[batch.columns.ravel()])
            block = xp.reshape(block, (-1, width, n))
            basis = orthonormalise(self._frame, block, backend.upload(batch.valid))
            self.ranks[batch.groups] = np.count_nonzero(backend.download(basis.strength), axis=1)
            parts.append(basis.factor)
        source = np.arange(len(bucket.groups))
        source[which] = len(source) + np.arange(len(which))
        return xp.take(xp.concat(parts, axis=0), backend.upload(source), axis=0)

    def best(
        self, residuals: Array | None, hurdles: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        backend, xp = self._backend, self._xp
        per_pass = max(4, _PRODUCT_BYTES // (8 * self._design.shape[1]))
        places, values = [], []
        for span in spans(len(hurdles), per_pass):
            gains = self._first if residuals is None else self._gains(residuals[span, :])
            scores = gains - xp.take(backend.upload(hurdles[span]), self._ranks, axis=1)
            top = backend.top(scores, min(count, len(self.ranks)))
            places.append(backend.download(top))
            values.append(backend.download(xp.take_along_axis(scores, top, axis=1)))
        return self._order[np.vstack(places)], np.vstack(values)

    def first_gains(self) -> np.ndarray:
        gains = np.empty(len(self._order))
        gains[self._order] = self._backend.download(self._first)[0]
        return gains

    def dual(self, residual: Array) -> np.ndarray:
        products = self._products(residual[None, :], replace(self._centre, benign=False))
        return self._backend.download(products)[:, 0].astype(np.float64)

    def _products(self, residuals: Array, centre: Centre) -> Array:
        products = self._design.correlate(residuals, centre)
        if self._frame.intercept:
            return products
        return products + centre.on_device[:, None] * self._xp.sum(residuals, axis=1)

    def _gains(self, residuals: Array) -> Array:
        """‖d_j‖² for each residual and group, as (R, J), from one read of the design."""
        products = self._products(residuals, self._centre)
        parts = [part for batch in self._batches for part in self._batch_gains(batch, products)]
        return parts[0] if len(parts) == 1 else self._xp.concat(parts, axis=1)

    def _batch_gains(self, batch: _Batch, products: Array) -> list[Array]:
        xp, (count, width) = self._xp, batch.columns.shape
        if self._compiled(width):
            from ...kernels import factors_cpu

            return [factors_cpu.gains(batch.factors, batch.columns, products)]
        parts = []
        for span in spans(count, self._backend.block_bytes // (8 * width * products.shape[1])):
            local = xp.take(products, xp.reshape(batch.columns[span, :], (-1,)), axis=0)
            local = xp.reshape(xp.astype(local, xp.float64), (-1, width, products.shape[1]))
            parts.append(xp.sum((batch.factors[span, ...] @ local) ** 2, axis=1).T)
        return parts
