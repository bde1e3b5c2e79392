"""Cut the working set into blocks that are linked to each other by little more than chance.

Linkage is local, so a block starts as an interval of neighbouring groups. Intervals are joined
wherever their groups are found to be correlated, and a design with no order ends as one block.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from ..data.groups import Bucket, GroupIndex
from ..designs.crosses import Pair
from .basis import Frame
from .rows import Rows
from .scan import Scan

#: There is one block until its Gram matrix would take this many multiplications. In a large study
#: fits cost more than that matrix, as much as if it had a column for each so many samples.
DIVIDED_FROM, _SAMPLES_EACH = 5e10, 10
#: An interval with more columns is cut where linkage is weakest, into pieces between these shares.
BLOCK_COLUMNS, _PIECES = 1000, (0.2, 0.6)
_MOST_GROUPS = 125  # or with more groups: a move weighs each, and blocks are shared among threads
_FEWEST = 2  # groups in a piece
_LINKED = 0.1  # r² of two lead columns, from which they share a block
#: The design has no order if this share of the groups is linked across this share of the columns.
_MANY, _FAR = 0.1, 0.05
_BAND = 1.0  # of a block's columns. With the stretch before, it spans the pieces that a cut weighs
_PROBES, _SEED = 16, 0x2545F4914F6CDD1D

#: For each stretch of an interval: the places of its groups and the last stretch's, and their r²
#: beyond chance.
_Band = list[tuple[Pair, np.ndarray]]


def lead_columns(index: GroupIndex, scan: Scan, groups: np.ndarray) -> np.ndarray:
    """Each group's column that is most correlated with the trait."""
    columns, sizes = index.columns[index.places(groups)], index.sizes[groups]
    spreads = np.where(scan.spreads[columns] > 0, scan.spreads[columns], np.inf)
    owners = np.repeat(np.arange(len(groups)), sizes)
    order = np.lexsort((-np.abs(scan.first_products[columns]) / spreads, owners))
    return columns[order[np.cumsum(sizes) - sizes]]


class Loci:
    """`open_rows` gives empty rows, in which the groups' lead columns are kept.

    Attributes
    ----------
    positions : (J,), where each group begins among the columns.
    """

    def __init__(
        self, index: GroupIndex, scan: Scan, frame: Frame, open_rows: Callable[[], Rows] | None
    ) -> None:
        self._index, self._scan, self._frame, self._open_rows = index, scan, frame, open_rows
        self.positions, self._n = index.positions, frame.n
        self._sizes = np.maximum(index.sizes, BLOCK_COLUMNS // _MOST_GROUPS)
        self._cuts, self._links = np.zeros(0), np.zeros((0, 2), int)
        self._rows: Rows | None = None
        self._slot_of: dict[int, int] = {}  # −1 for a lead that the base explains
        self._size = len(frame.base)

    def _divides(self, columns: int) -> bool:
        """Whether a working set of so many columns would be cut."""
        cost = self._n * float(columns) * max(columns, self._n / _SAMPLES_EACH)
        return (len(self._cuts) > 0 or cost >= DIVIDED_FROM) and self._open_rows is not None

    def arrange(self, groups: np.ndarray) -> np.ndarray:
        """A label for the block of each of `groups`, which rises with the block's position."""
        if not self._divides(int(self._index.sizes[groups].sum())):
            return np.zeros(len(groups), int)
        rising = groups[np.lexsort((groups, self.positions[groups]))]
        self._lead_slots(rising)
        parts = np.split(rising, np.searchsorted(self.positions[rising], self._cuts))
        long = [part for part in parts if self._sizes[part].sum() > BLOCK_COLUMNS]
        for part, band in zip(long, self._bands(long), strict=True):
            self._cut(part, band)
        links = self._find_links(rising, self._labels(rising))
        self._links = np.vstack([self._links, self.positions[links]])
        far = np.ptp(self.positions[links], axis=1) > _FAR * len(self._scan.means)
        if len(np.unique(links[far])) > _MANY * len(groups):
            self._cuts, self._open_rows, self._rows = np.zeros(0), None, None
        return self._labels(groups)

    def _bands(self, intervals: Sequence[np.ndarray]) -> list[_Band]:
        """For each interval, from one call for products."""
        if not intervals:
            return []
        (rows, slots), pairs, places = self._lead_slots(np.concatenate(intervals)), [], []
        ends = np.cumsum(list(map(len, intervals)))
        for rising, own in zip(intervals, np.split(slots, ends), strict=False):
            varied, sizes = np.flatnonzero(own >= 0), self._sizes[rising]
            stretches = (np.cumsum(sizes) - sizes)[varied] // (_BAND * BLOCK_COLUMNS)
            chunks = np.split(varied, np.flatnonzero(np.diff(stretches)) + 1)
            places.append([Pair(b, a) for a, b in pairwise([varied[:0], *chunks]) if len(b)])
            pairs += [Pair(own[new], own[known]) for new, known in places[-1]]
        crosses = rows.cross(pairs)
        return [[(at, np.hstack(next(crosses)) ** 2 - 1 / self._n) for at in own] for own in places]

    def _cut(self, rising: np.ndarray, band: _Band) -> None:
        """Cut an interval that is too long, piece by piece, by its lead columns' correlations."""
        sizes, positions = self._sizes[rising], self.positions[rising]
        ends, (least, most), start = np.cumsum(sizes), BLOCK_COLUMNS * np.array(_PIECES), 0
        while (left := ends[start:] - ends[start] + sizes[start])[-1] > (
            most + least if start else BLOCK_COLUMNS
        ) and len(left) >= 2 * _FEWEST:
            low, high, end = np.searchsorted(left, [least, most, most + least], "right")
            low = min(max(low, _FEWEST), len(left) - _FEWEST)
            high = min(max(high, 2 * low), len(left) - _FEWEST)
            squares = _earlier_links(band, start, start + max(end, high + _FEWEST))
            # Each group adds its links with later ones, and takes off those with earlier ones.
            leaks = np.cumsum(squares.sum(axis=0) - squares.sum(axis=1))
            start += low + int(np.argmin(leaks[low - 1 : high]))
            self._cuts = np.union1d(self._cuts, [positions[start - 1 : start + 1].mean() - 0.25])

    def _labels(self, groups: np.ndarray) -> np.ndarray:
        labels = np.arange(len(self._cuts) + 1)
        for pair in np.unique(np.searchsorted(self._cuts, self._links), axis=0):
            labels[labels == labels[pair].max()] = labels[pair].min()
        return labels[np.searchsorted(self._cuts, self.positions[groups])]

    def _lead_slots(self, groups: np.ndarray) -> tuple[Rows, np.ndarray]:
        assert self._open_rows is not None
        rows = self._rows = self._rows or self._open_rows()
        if len(new := np.array([g for g in groups.tolist() if g not in self._slot_of], int)):
            leads = lead_columns(self._index, self._scan, new)[:, None]
            for group, member in rows.extend([Bucket(new, leads, leads >= 0)]).items():
                self._slot_of[group] = self._size if len(member.factor) else -1
                self._size += len(member.factor)
        return rows, np.array([self._slot_of[group] for group in groups.tolist()], int)

    def _find_links(self, groups: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The pairs of linked groups in different blocks, as (pairs, 2), without trying all pairs.

        A probe adds up all lead columns, with a random sign for each block. A lead's products with
        the probes then vary by the sum of its r² with other blocks. Only where that is large are
        its correlations taken one by one.
        """
        rows, slots = self._lead_slots(groups)
        groups, labels, slots = groups[slots >= 0], labels[slots >= 0], slots[slots >= 0]
        if not len(groups) or not np.ptp(labels):
            return np.zeros((0, 2), int)
        rng, coef = np.random.default_rng([_SEED, len(groups)]), np.zeros((_PROBES, self._size))
        signs = rng.choice([-1.0, 1.0], (_PROBES, labels.max() + 1))[:, labels]
        # Linked neighbours of opposite signs can hide a link, so each half has signs of its own.
        coef[:, slots] = signs * rng.choice([-1.0, 1.0], (2, len(groups))).repeat(_PROBES // 2, 0)
        probes = rows.combine(coef, rough=True) * self._frame.device_weights
        products = rows.correlate(probes, slots, rough=True) * signs
        leaks = np.var(products.reshape(2, -1, len(slots)), axis=1).mean(axis=0)
        doubted = np.flatnonzero(leaks > _LINKED / 3 + 1.5 * len(groups) / self._n)
        if len(doubted) < 2:
            return np.zeros((0, 2), int)
        squares = next(rows.cross([Pair(slots[doubted], slots[:0])])).within ** 2
        apart = labels[doubted, None] < labels[doubted]
        return groups[doubted[np.argwhere(apart & (squares > _LINKED))]]


def _earlier_links(band: _Band, start: int, stop: int) -> np.ndarray:
    """Among those places of an interval: a lower triangle, with each one's r² with earlier ones."""
    squares = np.zeros((stop - start, stop - start))
    for (new, known), values in band:
        if new[-1] >= start and new[0] < stop:
            across = np.concatenate([known, new])
            rows, columns = ((own >= start) & (own < stop) for own in (new, across))
            squares[np.ix_(new[rows] - start, across[columns] - start)] = values[rows][:, columns]
    return np.tril(squares, -1)
