"""Factor every group of a design in this process, and score the groups against residuals."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from ..backend import Array, spans
from ..backend.memory import amount
from ..data.groups import Bucket, GroupIndex
from ..data.terms import ALL, BURDEN, SPARSE, Forms, Terms, burden_weights
from ..designs.base import MAX_KERNEL_WIDTH, Centre, Design, Moments, Weighting
from .basis import DOUBTFUL, Frame, null_level, orthonormalise, whiten
from .scan import Answer, NotFiniteError, Query, Scan

_PRODUCT_BYTES = 256 << 20  # a pass takes no more residuals than keep Xᵀ R this small
_MOMENT_BYTES, _BATCH_COPIES = 128 << 20, 3
_KERNEL_BYTES = 100 << 20  # to load the compiled kernels
#: The variance that the covariates take, over what they leave. A weak direction of packed columns
#: may have had only 8 bits of them.
_MOSTLY_EXPLAINED, _IF_PACKED = 1e3, 50
_WELL_CONDITIONED = 1e-4  # the weakest direction for which float32 gains keep five digits


@dataclass
class _Batch:
    groups: np.ndarray
    columns: Array  # (B, K)
    factors: Array  # (B, K, K)
    strength: Array  # (B, K)
    first: Array  # (B, K), d for the response


def _require_memory(index: GroupIndex, design: Design, probes: int) -> None:
    """Refuse a first read whose results could not be held, before any is computed."""
    factors, (n, p) = index.factor_bytes, design.shape
    crosses = 8 * probes * len(index.columns)
    batch = max(min(factors + crosses, _MOMENT_BYTES), 8 * int(index.sizes.max()) ** 2)
    kernels = 0 if "numba" in sys.modules else _KERNEL_BYTES
    design.backend.require(
        factors + _BATCH_COPIES * batch + design.compiled * (kernels + 32 * n * probes + 64 * p),
        f"the first read of X, with {amount(factors)} of factors for the groups,",
        "Smaller groups take less: their factors are 8 bytes times the sum of the squared sizes.",
        on_gpu=2 * factors,
    )


class LocalScan:
    """The groups' factors for a design in this process, made in one read of it."""

    def __init__(
        self, design: Design, index: GroupIndex, frame: Frame, y: np.ndarray, forms: Forms = (ALL,)
    ) -> None:
        self._design, self._frame, self._terms = design, frame, Terms.of(index, forms)
        self._backend, self._xp = design.backend, design.backend.xp
        self.ranks, self.means = np.zeros(len(self._terms), int), np.zeros(design.shape[1])
        self.spreads, self.first_products, self.explained = np.zeros((3, design.shape[1]))
        probes = np.vstack([frame.covariates, y])
        self._weighting = Weighting(design.backend, frame.weights, probes, True)
        _require_memory(index, design, len(self._weighting.probes))
        self._distant, self._benign = False, True
        self._batches: list[_Batch] = []
        for bucket in index.buckets():
            width = bucket.columns.shape[1]
            group_bytes = 8 * width * (width + len(self._weighting.probes))
            for span in spans(len(bucket.groups), _MOMENT_BYTES // group_bytes):
                self._add(bucket[span])
        self._order = np.concatenate([batch.groups for batch in self._batches])
        self._first = self._first_gains()
        self._first_on_host: np.ndarray | None = None
        self._last: tuple[Array, Array] = None, None  # a residual and its gains
        self.kinds = self._terms.kinds(self.ranks)
        self._kinds = self._backend.upload(self.kinds[self._order])
        self.centre = Centre(design.backend, self.means, self._distant, self._benign)

    def _first_gains(self) -> Array:
        gains = [self._xp.sum(batch.first**2, axis=1) for batch in self._batches]
        return self._backend.joined(gains)[None, :]

    def with_ridge(self, ridge: float) -> LocalScan:
        if ridge == self._frame.ridge:
            return self
        scan, old = copy(self), self._frame.ridge
        scan._frame, scan._batches = replace(self._frame, ridge=ridge), []
        for batch in self._batches:
            strength = self._xp.where(batch.strength > 0, batch.strength, 1.0)
            scale = self._xp.sqrt((strength + old) / (strength + ridge))
            factors = batch.factors * scale[:, :, None]
            scan._batches.append(replace(batch, factors=factors, first=batch.first * scale))
        scan._first, scan._first_on_host, scan._last = scan._first_gains(), None, (None, None)
        return scan

    def for_probes(self, probes: np.ndarray) -> list[Scan]:
        backend, xp, scans = self._backend, self._xp, list[Scan]()
        for span in spans(len(probes), self._per_pass):
            weighted = backend.upload(probes[span] * self._frame.weights)
            products = self._products(weighted, replace(self.centre, benign=False))
            for row in range(products.shape[1]):
                scan, own = copy(self), xp.astype(products[:, row], xp.float64)
                scan.first_products, scan._batches = backend.download(own), []
                for batch in self._batches:
                    cross = xp.reshape(
                        xp.take(own, xp.reshape(batch.columns, (-1,))), batch.columns.shape
                    )
                    scan._batches.append(
                        replace(batch, first=backend.each_times(batch.factors, cross))
                    )
                scan._first, scan._first_on_host = scan._first_gains(), None
                scans.append(scan)
        return scans

    def _add(self, bucket: Bucket) -> None:
        """Factor a batch of groups, in each form."""
        backend, xp, frame = self._backend, self._xp, self._frame
        with np.errstate(invalid="ignore", over="ignore"):
            mean, gram, cross = self._record(
                bucket, self._design.moments(bucket.columns, self._weighting)
            )
        if not frame.intercept:
            gram = gram + mean[:, :, None] * mean[:, None, :]
            cross = cross + mean[:, :, None] * self._weighting.probe_means
            mean = xp.zeros_like(mean)
        variance = xp.linalg.diagonal(gram)
        scale = frame.standardiser(variance, mean, backend.upload(bucket.valid))
        if len(frame.covariates):
            gram = self._clear_of_covariates(gram, cross)
        self._factor(bucket, gram, cross, variance, scale)
        if BURDEN in self._terms.offered:
            mix = burden_weights(self._design.original_means(self.means)[bucket.columns])
            sums = replace(
                bucket, groups=self._terms.burdens(bucket.groups), mix=mix * bucket.valid
            )
            if len(own := np.flatnonzero(mix.any(axis=1))):
                self._factor(
                    sums[own], *(backend.take(a, own) for a in (gram, cross, variance, scale))
                )
        if SPARSE in self._terms.offered:
            own, columns = np.flatnonzero(bucket.valid), bucket.columns[bucket.valid][:, None]
            arrays = xp.linalg.diagonal(gram)[:, :, None], cross, variance, scale
            apart = (xp.reshape(a, (bucket.columns.size, 1, *a.shape[2:])) for a in arrays)
            singles = Bucket(self._terms.singles(bucket.groups), columns, columns >= 0)
            self._factor(singles, *(backend.take(a, own) for a in apart))

    def _clear_of_covariates(self, gram: Array, cross: Array) -> Array:
        backend, xp, (count, size, _) = self._backend, self._xp, gram.shape

        def work(span: slice) -> Array:
            loadings = xp.asarray(cross[span, :, :-1], copy=True)  # which BLAS can then multiply
            return gram[span, ...] - loadings @ xp.asarray(loadings.mT, copy=True)

        return backend.joined(
            backend.map(work, backend.stack_spans(count, size**2), count * size**2)
        )

    def _factor(
        self, bucket: Bucket, gram: Array, cross: Array, variance: Array, scale: Array
    ) -> None:
        """`gram` is clear of the covariates, and `variance` is not."""
        backend, xp, frame = self._backend, self._xp, self._frame
        if self._design.compiled and not frame.ridge and bucket.mix is None:
            from ..kernels import factors_cpu

            factors, strength = factors_cpu.inverse_factors(gram, scale, null_level(gram.shape[1]))
        else:
            factors, strength = whiten(
                backend, gram, scale, frame.ridge, bucket.mix, self._design.noise
            )
        # A copy with the groups along its rows: NumPy reduces a short last axis six times slower.
        across = xp.reshape(xp.reshape(strength.T, (-1,)), strength.shape[::-1])
        weakest = xp.min(xp.where(across > 0, across, 1.0), axis=0)
        if len(frame.covariates):
            # Rough products will do, unless the covariates explain nearly all of some direction.
            lost = xp.any(_MOSTLY_EXPLAINED * xp.linalg.diagonal(gram) < variance, axis=1)
            if gram.shape[1] > 1:
                most = _IF_PACKED if self._design.is_packed else _MOSTLY_EXPLAINED
                lost |= xp.sum((factors @ cross[:, :, :-1]) ** 2, axis=(1, 2)) > most
            weakest = xp.where(lost, 0.0, weakest)
        rank = xp.sum(xp.astype(across > 0, xp.float64), axis=0)
        self.ranks[bucket.groups], weakest = backend.download(xp.stack([rank, weakest]))
        self._benign &= bool(weakest.min() > _WELL_CONDITIONED)
        doubts = weakest < DOUBTFUL
        if doubts.any() and not frame.ridge:
            factors = self._redo(bucket, factors, np.flatnonzero(doubts))
        first = backend.each_times(factors, cross[:, :, -1])
        self._batches.append(
            _Batch(bucket.groups, backend.upload(bucket.columns), factors, strength, first)
        )

    def _compiled(self, width: int) -> bool:
        return self._design.compiled and width <= MAX_KERNEL_WIDTH

    def _record(self, bucket: Bucket, moments: Moments) -> Moments:
        """Note the columns' means, and refuse values that are not finite."""
        xp, loadings = self._xp, moments.cross[:, :, :-1]
        summary = [moments.mean, xp.linalg.diagonal(moments.gram), moments.cross[:, :, -1]]
        summary = xp.stack([*summary, xp.vecdot(loadings, loadings)])
        mean, variance, *products = self._backend.download(summary)
        self.first_products[bucket.columns], self.explained[bucket.columns] = products
        if not np.isfinite(variance).all():
            column = bucket.columns[~np.isfinite(variance)].min(keepdims=True)
            values = self._backend.download(self._design.gather(column, np.zeros(1)))[0]
            rows = np.flatnonzero(~np.isfinite(values))
            raise NotFiniteError(int(column[0]), int(rows[0]) if len(rows) else None)
        self.means[bucket.columns], self.spreads[bucket.columns] = mean, np.sqrt(abs(variance))
        tolerated = 1e-4 / np.finfo(self._design.precision).eps  # of mean² against variance
        self._distant |= bool(((mean * mean > tolerated * variance) & (variance > 0)).any())
        self._benign &= bool(((variance < 1e40) & ((variance > 1e-40) | (variance == 0))).all())
        return moments

    def _redo(self, bucket: Bucket, factors: Array, which: np.ndarray) -> Array:
        """Factor ill-conditioned groups again, from the columns themselves."""
        backend, xp = self._backend, self._xp
        n, width = self._design.shape[0], bucket.columns.shape[1]

        def work(span: slice) -> Array:
            batch = bucket[which[span]]
            block = self._design.gather(batch.columns.ravel(), self.means[batch.columns.ravel()])
            block = xp.reshape(block, (-1, width, n))
            basis = orthonormalise(self._frame, block, backend.upload(batch.valid), batch.mix)
            self.ranks[batch.groups] = np.count_nonzero(backend.download(basis.strength), axis=1)
            return basis.factor

        batches = list(spans(len(which), backend.block_bytes // (8 * n * width)))
        # Side by side, unless one group alone takes much memory.
        parts = backend.map(work, batches, n * width * len(which) * (n * width < 1 << 23))
        if backend.is_host:
            factors[which] = np.concatenate(parts)
            return factors
        source = np.arange(len(bucket.groups))
        source[which] = len(source) + np.arange(len(which))
        return xp.take(xp.concat([factors, *parts], axis=0), backend.upload(source), axis=0)

    def best(
        self, residuals: Array | None, thresholds: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        if residuals is None or residuals is self._last[0]:
            return self._top(self._first if residuals is None else self._last[1], thresholds, count)
        on_device, answers = self._backend.receive(residuals), []
        for span in spans(len(thresholds), self._per_pass):
            gains = self._gains(self._products(on_device[span, :], self.centre))
            answers.append(self._top(gains, thresholds[span], count))
        if len(thresholds) == 1:
            self._last = residuals, gains
        groups, scores = zip(*answers, strict=True)
        return np.vstack(groups), np.vstack(scores)

    @property
    def _per_pass(self) -> int:
        return max(4, _PRODUCT_BYTES // (8 * self._design.shape[1]))

    def answer(self, queries: Sequence[Query]) -> list[Answer]:
        # One centre serves all: residuals that sum to zero make it matter only for missing calls,
        # and there too little to change a ranking.
        centres = [query.scan.centre for query in queries]
        distant = any(c.distant for c in centres) and any(c is not self.centre for c in centres)
        if len(queries) == 1 or not self._frame.intercept or distant:
            return [query.scan.best(*query[1:]) for query in queries]
        centre, answers = replace(self.centre, benign=all(c.benign for c in centres)), []
        for span in spans(len(queries), self._per_pass):
            own = [self._backend.receive(query.residuals) for query in queries[span]]
            residuals = self._backend.joined(own)
            products = self._design.correlate(residuals, centre)
            for row, (scan, given, thresholds, count) in enumerate(queries[span]):
                gains = scan._gains(products[:, row : row + 1])
                answers.append(scan._top(gains, thresholds, count))
                if scan not in (earlier.scan for earlier in queries[: span.start + row]):
                    scan._last = given, gains
        return answers

    def _top(self, gains: Array, thresholds: np.ndarray, count: int) -> Answer:
        backend, xp = self._backend, self._xp
        scores = gains - xp.take(backend.upload(thresholds), self._kinds, axis=1)
        top = backend.top(scores, min(count, len(self._order)))
        both = xp.stack([xp.astype(top, xp.float64), xp.take_along_axis(scores, top, axis=1)])
        places, values = backend.download(both)
        return self._order[places.astype(int)], values

    def first_gains(self) -> np.ndarray:
        if self._first_on_host is None:
            self._first_on_host = np.zeros(len(self.ranks))
            self._first_on_host[self._order] = self._backend.download(self._first)[0]
        return self._first_on_host

    def dual(self, residual: Array) -> np.ndarray:
        products = self._products(
            self._backend.receive(residual)[None, :], replace(self.centre, benign=False)
        )
        return self._backend.download(products)[:, 0].astype(np.float64)

    def _products(self, residuals: Array, centre: Centre) -> Array:
        products = self._design.correlate(residuals, centre)
        if self._frame.intercept:
            return products
        return products + centre.on_device[:, None] * self._xp.sum(residuals, axis=1)

    def _gains(self, products: Array) -> Array:
        """‖d_j‖² for each residual and group, as (R, J)."""
        parts = [part for batch in self._batches for part in self._batch_gains(batch, products)]
        return self._backend.joined(parts, axis=1)

    def _batch_gains(self, batch: _Batch, products: Array) -> list[Array]:
        xp, (count, width) = self._xp, batch.columns.shape
        if self._compiled(width):
            from ..kernels import factors_cpu

            return [factors_cpu.gains(batch.factors, batch.columns, products)]
        parts = []
        for span in spans(count, self._backend.block_bytes // (8 * width * products.shape[1])):
            local = xp.take(products, xp.reshape(batch.columns[span, :], (-1,)), axis=0)
            local = xp.reshape(xp.astype(local, xp.float64), (-1, width, products.shape[1]))
            parts.append(xp.sum((batch.factors[span, ...] @ local) ** 2, axis=1).T)
        return parts
