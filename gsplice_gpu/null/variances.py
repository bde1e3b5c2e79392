"""Each term's own variance, where the one that all terms share would overstate its statistic.

That happens if the errors' spread follows the term, or if the samples that have a call for it
differ from the rest. Two cheap screens find the terms that may be so, and those are tested again.
Duplicated samples overstate all the statistics alike.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from functools import cache, cached_property

import numpy as np
from scipy import special

from ..backend import Array, spans
from ..columns.basis import Frame
from ..columns.scan import Answer, Query, Scan, for_all_gains, in_order
from ..data.groups import Bucket
from ..data.terms import Terms
from ..designs.base import Columns
from ..designs.choice import open_panel
from .copies import copies
from .halves import clear_of_base
from .sandwich import CLEAR, Sandwich, parts

#: Levene's test makes a term suspect at this level. If all those tests average so many times what
#: noise gives, every term is.
_LEVEL, _WIDESPREAD = 0.002, 1.1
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
        self.answer: Answer | None = None  # to what is `awaited`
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
    def _expected(self) -> np.ndarray:
        """Each sample's variance, with a mean of 1."""
        expected = self._given()[1] * np.ones(len(weights := self._frame.weights))
        return expected / (weights @ expected + _TINY)

    @cached_property
    def _sandwich(self) -> Sandwich:
        given = map(self._backend.upload, (self._residuals, self._expected))
        return Sandwich(self._design, self._scan, self._frame, self._free, *given)

    @cached_property
    def _summed(self) -> Array:
        """What `_read` adds up over the samples that have a call."""
        weights, residuals = self._frame.weights, self._residuals
        centred = residuals - (residuals @ weights)[:, None]
        rows = [weights**0, np.mean(centred**2, axis=0), self._expected, centred]
        return self._backend.upload(weights * np.vstack(rows))

    def prepare(self) -> None:
        """Do now what is done once, so that no sweep waits for it."""
        _ = self._sandwich, self._summed, self._query, self.of_copies
        _ = self._frame.device_covariates, self._frame.uniform

    @cached_property
    def of_copies(self) -> float:
        """The share of every statistic that stands, when copies count as one cluster."""
        if self._places is None or not self._design.is_packed:
            return 1.0
        first, weighted = (
            copies(self._design, self._scan.spreads, self._places),
            self._residuals * self._frame.weights,
        )
        clustered = sum(np.sum(np.bincount(first, own) ** 2) for own in weighted)
        share = float(np.sum(weighted**2) / (clustered + _TINY))
        return share if 0 < share < _HARMLESS else 1.0

    @cached_property
    def _query(self) -> Query | None:
        """Levene's test of every term, if it applies."""
        if not (self._free and self._scan.ranks.any()):
            return None
        frame = self._frame
        sizes = np.sqrt(frame.weights * np.sum(self._residuals**2, axis=0))
        sizes = clear_of_base(frame, sizes - frame.weights @ sizes)
        sizes /= np.sqrt(frame.weights @ sizes**2 + _TINY)
        weighted = self._backend.upload((frame.weights * sizes)[None])
        return for_all_gains(self._scan.with_ridge(0.0), weighted)

    def awaited(self) -> Query | None:
        """What may share a search's pass. Unless it has by then, it takes its own when needed."""
        return None if self.answer else self._query

    @cached_property
    def _levene(self) -> tuple[np.ndarray, bool]:
        """Which terms the spread follows, and whether it follows them on the whole."""
        ranks, query = self._scan.ranks, self._query
        if query is None:
            return np.zeros(len(ranks), bool), False
        self.answer = self.answer or query.scan.best(*query[1:])
        scores = self._frame.n * in_order(query.scan, self.answer)[0]
        levels, which = np.unique(np.maximum(ranks, 1), return_inverse=True)
        chance = 1 + CLEAR * (2 / ranks[: len(self._terms.groups)].sum()) ** 0.5
        lines = special.chdtri(levels, [[_LEVEL], [_CAP]])[:, which]
        widespread = bool(
            np.minimum(scores, lines[1]).sum() > max(_WIDESPREAD, chance) * ranks.sum()
        )
        return widespread | (scores > lines[0]), widespread

    def _read(self, columns: np.ndarray) -> None:
        """For each: the χ² of its missing calls, and the other samples' variance over what is
        expected."""
        vectors, self._by_column[:, columns] = self._summed, [[0], [1]]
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
        larger = np.add.reduceat(parts(self._scan, columns) * (variances - _LARGER), starts) > 0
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
            known |= self._sandwich.shares(buckets, own, given, own or self._levene[1])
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
            known = self._sandwich.shares([Bucket(places, own, own >= 0)], kind, None, kind)
            found[list(known)] = list(known.values())
        return self.of_copies * found
