"""Each term's own variance, where the one that all terms share would overstate its statistic.

That happens if the errors' spread follows the term, or if the samples that have a call for it
differ from the rest. Two cheap screens find the terms that may be so, and those are tested again.
Duplicated samples overstate all the statistics alike.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from functools import cache, cached_property

import numpy as np
from scipy import special

from ..backend import Array, spans
from ..columns.basis import Frame, orthonormalise
from ..columns.scan import Scan, all_gains
from ..columns.working_set import open_rows
from ..data.groups import Bucket
from ..data.terms import Terms
from ..designs.base import Columns
from ..designs.choice import open_panel
from .copies import copies
from .halves import clear_of_base

#: Levene's test makes a term suspect at this level. If all those tests average so many times what
#: noise gives, every term is. Otherwise an excess variance needs so many standard errors to count.
_LEVEL, _WIDESPREAD, _CLEAR = 0.002, 1.1, 2.5
_CAP = 0.01  # the p-value at which a test is capped in that average: large effects raise them too
#: Missing calls make a term suspect if the other samples' variance is so many times that of all, or
#: if they follow the residuals with this χ².
_LARGER, _FOLLOWS = 1.02, 12.0
_COMPLETE, _HARMLESS = 0.9999, 0.995  # a call rate; and a share that copies leave
_COLUMNS_AT_ONCE, _TINY, _LEAST = 4096, 1e-300, 1e-12


class Variances:
    """For the `terms` of a first read of one output, and a `frame` with no ridge.

    `residuals` gives those of the base that terms are tested on, as (outputs, n), and the variance
    that the tests expect of each sample, up to a factor. They are `free` for a quantitative trait.
    A likelihood's variance follows its mean, so a term's own effect would seem an unequal spread.
    With the variants' `places`, samples of the same genotypes may have alike errors.
    """

    def __init__(
        self,
        design: Columns,
        scan: Scan,
        terms: Terms,
        frame: Frame,
        residuals: Callable[[], tuple[np.ndarray, np.ndarray | float]],
        free: bool,
        places: np.ndarray | None,
    ) -> None:
        self._places = places
        self._design, self._scan, self._terms, self._frame = design, scan, terms, frame
        self._given, self._free, self._backend = cache(residuals), free, frame.backend
        self._known: dict[int, float] = {}
        self._by_column = np.full((2, design.shape[1] * design.is_packed), np.nan)

    @cached_property
    def _residuals(self) -> np.ndarray:
        """Each has a mean square of 1, or is 0."""
        left = clear_of_base(self._frame, self._given()[0])
        return left / np.sqrt(left**2 @ self._frame.weights + _TINY)[:, None]

    @cached_property
    def _on_device(self) -> tuple[Array, Array, Array]:
        """The residuals; the variance expected, with a mean of 1; and what `_read` sums."""
        weights, residuals = self._frame.weights, self._residuals
        expected = self._given()[1] * np.ones(len(weights))
        expected /= weights @ expected + _TINY
        centred = residuals - (residuals @ weights)[:, None]
        summed = weights * np.vstack([weights**0, np.mean(centred**2, axis=0), expected, centred])
        return (
            self._backend.upload(residuals),
            self._backend.upload(expected),
            self._backend.upload(summed),
        )

    def prepare(self) -> None:
        """Do now what is done once, so that no sweep waits for it."""
        _ = (
            self._on_device,
            self._levene,
            self.of_copies,
            self._frame.device_covariates,
            self._frame.uniform,
        )

    @cached_property
    def of_copies(self) -> float:
        """The share of every statistic that stands, when copies count as one cluster."""
        if self._places is None or not self._design.is_packed:
            return 1.0
        first, weighted = (
            copies(self._design, self._scan, self._places),
            self._residuals * self._frame.weights,
        )
        clustered = sum(np.sum(np.bincount(first, own) ** 2) for own in weighted)
        share = float(np.sum(weighted**2) / (clustered + _TINY))
        return share if 0 < share < _HARMLESS else 1.0

    @cached_property
    def _levene(self) -> tuple[np.ndarray, bool]:
        """Which terms the spread follows, and whether it follows them on the whole."""
        frame, ranks = self._frame, self._scan.ranks
        if not (self._free and ranks.any()):
            return np.zeros(len(ranks), bool), False
        sizes = np.sqrt(frame.weights * np.sum(self._residuals**2, axis=0))
        sizes = clear_of_base(frame, sizes - frame.weights @ sizes)
        sizes /= np.sqrt(frame.weights @ sizes**2 + _TINY)
        weighted = self._backend.upload((frame.weights * sizes)[None])
        scores = frame.n * all_gains(self._scan.with_ridge(0.0), weighted)[0]
        levels, which = np.unique(np.maximum(ranks, 1), return_inverse=True)
        chance = 1 + _CLEAR * (2 / ranks[: len(self._terms.groups)].sum()) ** 0.5
        lines = special.chdtri(levels, [[_LEVEL], [_CAP]])[:, which]
        widespread = bool(
            np.minimum(scores, lines[1]).sum() > max(_WIDESPREAD, chance) * ranks.sum()
        )
        return widespread | (scores > lines[0]), widespread

    def _read(self, columns: np.ndarray) -> None:
        """For each: the χ² of its missing calls, and the other samples' variance over what is
        expected."""
        vectors, self._by_column[:, columns] = self._on_device[2], [[0], [1]]
        panel = open_panel(self._design, self._frame.weighting)
        panel = panel.with_columns(self._design, columns, self._scan.means[columns])
        lower, download = copy(panel), self._backend.download
        lower.means = panel.means + 1  # so the difference is a sum over the calls
        rates = -download(lower.products(np.arange(len(columns)), vectors[:1, :], True))[:, 0]
        if not len(places := np.flatnonzero(rates < _COMPLETE)):
            return
        called = download(
            panel.products(places, vectors, True) - lower.products(places, vectors, True)
        ).T
        (share, squares, expected), totals = np.maximum(called[:3], _LEAST), called[3:]
        means = np.mean(totals**2, axis=0) / share
        follows = self._frame.n * means / np.maximum(1 - share, 1 - _COMPLETE)
        self._by_column[:, columns[places]] = follows, (squares - means) / expected

    def _parts(self, columns: np.ndarray) -> np.ndarray:
        """What each counts for in its term: its own score."""
        return (
            self._scan.first_products[columns] / (self._scan.spreads[columns] + _LEAST)
        ) ** 2 + _TINY

    def with_gaps(self, terms: np.ndarray) -> np.ndarray:
        """Which are suspect for their missing calls."""
        if not (self._design.is_packed and len(terms)):
            return np.zeros(len(terms), bool)
        each = [self._terms.members(term) for term in terms.tolist()]
        columns, starts = np.concatenate(each), np.cumsum([0, *map(len, each[:-1])])
        new = np.unique(columns[np.isnan(self._by_column[0, columns])])
        for span in spans(len(new), _COLUMNS_AT_ONCE):
            self._read(new[span])
        follows, variances = self._by_column[:, columns]
        larger = np.add.reduceat(self._parts(columns) * (variances - _LARGER), starts) > 0
        return larger | (np.maximum.reduceat(follows, starts) > _FOLLOWS)

    def shares(
        self, terms: Sequence[int] | np.ndarray, errors: Callable[[], Array] | None = None
    ) -> np.ndarray:
        """How much of each one's statistic stands. `errors` gives those of a model that has them
        all, (n,); otherwise each is fitted alone."""
        if not len(terms := np.asarray(terms, int)):
            return np.ones(0)
        gaps, known = self.with_gaps(terms), {} if errors else self._known
        new = (gaps | self._levene[0][terms]) & ~np.isin(terms, list(known))
        given = errors()[None, :] if errors and new.any() else None
        for own in set(gaps[new].tolist()):
            buckets = self._terms.buckets(terms[new & (gaps == own)])
            known |= self._of(buckets, own, given, own or self._levene[1])
        return self.of_copies * np.array([known.get(term, 1.0) for term in terms.tolist()])

    def of_leads(self, columns: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """The same for some columns of these terms, where a scan's own test is clearly wrong."""
        gaps, found = self.with_gaps(terms), np.ones(len(columns))
        short = self.shares(terms) < self.of_copies
        for kind in set(gaps[short].tolist()):
            places = np.flatnonzero(
                np.isin(columns, self._terms.subset(terms[short & (gaps == kind)])[0])
            )
            own = columns[places, None]
            known = self._of([Bucket(places, own, own >= 0)], kind, None, kind)
            found[list(known)] = list(known.values())
        return self.of_copies * found

    def _of(
        self, buckets: Iterable[Bucket], gaps: bool, errors: Array | None, surely: bool
    ) -> dict[int, float]:
        backend, n = self._backend, len(self._frame.weights)
        more = len(self._residuals) + gaps * len(self._frame.covariates)
        batches = [
            bucket[span]
            for bucket in buckets
            for span in spans(
                len(bucket.groups),
                backend.block_bytes // (8 * n * (bucket.columns.shape[1] + more)),
            )
        ]
        entries = n * sum(own.columns.size for own in batches)
        found = backend.map(lambda own: self._shares(own, gaps, errors, surely), batches, entries)
        return {
            term: share
            for own, shares in zip(batches, found, strict=True)
            for term, share in zip(own.groups.tolist(), shares.tolist(), strict=True)
        }

    def _effects(self, bucket: Bucket) -> Array:
        """Each term's fitted values alone, as (terms, outputs, n)."""
        frame, count = self._frame, len(bucket.groups)
        rows = open_rows(self._design, frame, self._scan.means, True)
        members = rows.extend([bucket])
        ranks = [len(members[term].factor) for term in bucket.groups.tolist()]
        owners = np.repeat(np.arange(-1, count), [len(frame.base), *ranks])
        gradient = rows.correlate(self._on_device[0] * frame.device_weights, rough=True)
        coef = gradient * (owners == np.arange(count)[:, None, None])
        effects = rows.combine(coef.reshape(-1, len(owners)), rough=True)
        return self._backend.xp.reshape(effects, (count, len(gradient), -1))

    def _calls(self, bucket: Bucket) -> tuple[Array, Array]:
        """For each term: how much of it each sample has a call for; and orthonormal rows for the
        means and the covariates' effects of the samples that have none."""
        backend, xp, frame = self._backend, self._backend.xp, self._frame
        calls = self._design.gather(bucket.columns.ravel(), np.full(bucket.columns.size, -1.0))
        missing = xp.astype(xp.reshape(calls, (*bucket.columns.shape, -1)) < 0, xp.float64)
        parts = self._parts(bucket.columns) * bucket.valid
        absent = backend.upload((parts / parts.sum(axis=1, keepdims=True))[:, None]) @ missing
        block = xp.concat([missing, absent * frame.device_covariates], axis=1)
        return 1 - absent[:, 0, :], orthonormalise(
            frame, block, backend.upload(np.ones(block.shape[:2], bool))
        ).rows

    def _shares(self, bucket: Bucket, gaps: bool, errors: Array | None, surely: bool) -> np.ndarray:
        """Along each term's fitted effect, by the sandwich. With `gaps`, it is among the samples
        that have a call. Unless it `surely` counts, an excess must be clear.

        Vectors are (terms, outputs, n).
        """
        backend, xp, frame = self._backend, self._backend.xp, self._frame
        weights, left, effect = (
            frame.device_weights,
            self._on_device[0][None, ...],
            self._effects(bucket),
        )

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
            xp.sum(reach * squares, axis=1) / (reach @ self._on_device[1] + _TINY),
        )
        whole, kept, usual, ratio, noise, called = backend.download_all(
            whole, kept, usual, ratio, noise, called @ weights
        )
        usual, ratio, called = (np.maximum(own, _LEAST) for own in (usual, ratio, called))
        found = kept / ratio / whole
        if self._free:  # as −2 log likelihood
            found = called * np.log1p(kept / (called * ratio * usual)) / np.log1p(whole / usual)
        counts = surely | (ratio > 1 + _CLEAR * np.sqrt(np.maximum(noise, 0)))
        return np.where(counts & (whole > _LEAST), np.clip(found, _LEAST, 1), 1.0)
