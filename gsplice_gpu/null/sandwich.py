"""A term's statistic on White's variance along its fitted effect, among those who have a call."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from ..backend import Array, spans
from ..columns.basis import Frame, orthonormalise
from ..columns.scan import Scan
from ..columns.working_set import open_rows
from ..data.groups import Bucket
from ..designs.base import Columns

CLEAR = 2.5  # standard errors, from which an excess of variance counts
_PACKED_AT_ONCE, _TINY, _LEAST = 1024, 1e-300, 1e-12


def parts(scan: Scan, columns: np.ndarray) -> np.ndarray:
    """What each counts for in its term: its own score."""
    return (scan.first_products[columns] / (scan.spreads[columns] + _LEAST)) ** 2 + _TINY


class Sandwich:
    """As in `Variances`, but the `residuals` and the variances `expected` are on the device."""

    def __init__(
        self,
        design: Columns,
        scan: Scan,
        frame: Frame,
        free: bool,
        residuals: Array,
        expected: Array,
    ) -> None:
        self._design, self._scan, self._frame, self._backend = design, scan, frame, frame.backend
        self._free, self._residuals, self._expected = free, residuals, expected

    def shares(
        self, buckets: Iterable[Bucket], gaps: bool, errors: Array | None, surely: bool
    ) -> dict[int, float]:
        """By term, how much of its statistic stands."""
        backend, (outputs, n), found = self._backend, self._residuals.shape, dict[int, float]()
        held = backend.block_bytes // (8 * n)  # rows of samples
        columns = _PACKED_AT_ONCE if self._design.is_packed else held

        def of(bucket: Bucket) -> np.ndarray:
            effects, width = self._effects(bucket), bucket.columns.shape[1]
            each = 4 * outputs + gaps * (width + len(self._frame.covariates))
            batches = list(spans(len(bucket.groups), held // each))

            def work(span: slice) -> np.ndarray:
                return self._shares(bucket[span], effects(span), gaps, errors, surely)

            return np.concatenate(backend.map(work, batches, n * bucket.columns.size))

        for bucket in buckets:
            for span in spans(len(bucket.groups), columns // bucket.columns.shape[1]):
                found.update(
                    zip(bucket.groups[span].tolist(), of(bucket[span]).tolist(), strict=True)
                )
        return found

    def _effects(self, bucket: Bucket) -> Callable[[slice], Array]:
        """For some of its terms, the fitted values of each alone, as (terms, outputs, n)."""
        frame, count = self._frame, len(bucket.groups)
        rows = open_rows(self._design, frame, self._scan.means, True)
        members = rows.extend([bucket])
        ranks = [len(members[term].factor) for term in bucket.groups.tolist()]
        owners = np.repeat(np.arange(-1, count), [len(frame.base), *ranks])
        gradient = rows.correlate(self._residuals * frame.device_weights, rough=True)

        def effects(span: slice) -> Array:
            coef = gradient * (owners == np.arange(count)[span, None, None])
            fitted = rows.combine(coef.reshape(-1, len(owners)), rough=True)
            return self._backend.xp.reshape(fitted, (*coef.shape[:2], -1))

        return effects

    def _calls(self, bucket: Bucket) -> tuple[Array, Array]:
        """For each term: how much of it each sample has a call for; and orthonormal rows for the
        means and the covariates' effects of the samples that have none."""
        backend, xp, frame = self._backend, self._backend.xp, self._frame
        calls = self._design.gather(bucket.columns.ravel(), np.full(bucket.columns.size, -1.0))
        missing = xp.astype(xp.reshape(calls, (*bucket.columns.shape, -1)) < 0, xp.float64)
        shares = parts(self._scan, bucket.columns) * bucket.valid
        absent = backend.upload((shares / shares.sum(axis=1, keepdims=True))[:, None]) @ missing
        block = xp.concat([missing, absent * frame.device_covariates], axis=1)
        return 1 - absent[:, 0, :], orthonormalise(
            frame, block, backend.upload(np.ones(block.shape[:2], bool))
        ).rows

    def _shares(
        self, bucket: Bucket, effect: Array, gaps: bool, errors: Array | None, surely: bool
    ) -> np.ndarray:
        """Along each term's `effect`. With `gaps`, it is among the samples
        that have a call. Unless it `surely` counts, an excess must be clear.

        Vectors are (terms, outputs, n).
        """
        backend, xp, frame = self._backend, self._backend.xp, self._frame
        weights, left = frame.device_weights, self._residuals[None, ...]

        def inner(first: Array, second: Array) -> Array:
            return xp.sum((first * second) @ weights, axis=1) + _TINY

        errors = (left - effect if errors is None else errors[None, ...]) if self._free else left
        whole, usual, called = inner(effect, effect), inner(errors, errors), xp.ones_like(weights)
        if gaps:
            called, own = self._calls(bucket)
            effect, errors = (v - frame.inner(v, own) @ own for v in (effect, errors))
        reach = weights * (xp.sum(effect**2, axis=1) if self._free else called)
        reach = reach / (xp.sum(reach, axis=-1, keepdims=True) + _TINY)
        squares = frame.n * weights * xp.sum(errors**2, axis=1) / usual[:, None]
        noise = xp.sum(reach**2, axis=-1) * (xp.mean(frame.in_use(squares) ** 2, axis=1) - 1)
        kept, ratio = (
            inner(effect, left) ** 2 / inner(effect, effect),
            xp.sum(reach * squares, axis=1) / (reach @ self._expected + _TINY),
        )
        whole, kept, usual, ratio, noise, called = backend.download_all(
            whole, kept, usual, ratio, noise, called @ weights
        )
        usual, ratio, called = (np.maximum(own, _LEAST) for own in (usual, ratio, called))
        found = kept / ratio / whole
        if self._free:  # as −2 log likelihood
            found = called * np.log1p(kept / (called * ratio * usual)) / np.log1p(whole / usual)
        counts = surely | (ratio > 1 + CLEAR * np.sqrt(np.maximum(noise, 0)))
        return np.where(counts & (whole > _LEAST), np.clip(found, _LEAST, 1), 1.0)
