"""Each term's own variance, where the one that all terms share would overstate its statistic.

That happens if the errors' spread follows the term, or if the samples that have a call for it
differ from the rest. Two cheap screens find the terms that may be so, and those are tested again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import special

from ..backend import Array, spans
from ..columns.basis import Frame, orthonormalise
from ..columns.scan import Scan, all_gains
from ..data.terms import Terms
from ..designs.base import Columns
from ..designs.choice import open_panel
from .halves import clear_of_base

#: Levene's test makes a term suspect at this level. If all those tests average so many times what
#: noise gives, every term is. Otherwise an excess variance needs so many standard errors to count.
_LEVEL, _WIDESPREAD, _CLEAR = 0.05, 1.1, 2.5
#: Missing calls make a term suspect if the other samples' variance is so many times that of all, or
#: if they follow the residuals with this χ².
_LARGER, _FOLLOWS = 1.02, 12.0
_COLUMNS_AT_ONCE, _TINY = 4096, 1e-300


def rows_of(frame: Frame, block: Array) -> Array:
    """Orthonormal rows that span those of a `block`, clear of the base."""
    backend = frame.backend
    basis = orthonormalise(
        frame, block[None, ...], backend.upload(np.ones((1, block.shape[0]), bool))
    )
    return backend.take(basis.rows[0, ...], np.flatnonzero(backend.download(basis.strength)[0]))


class Variances:
    """For the `terms` of a first read of one output, and a `frame` with no ridge.

    `residuals` gives those of the base that terms are tested on, as (outputs, n). They are `free`
    for a quantitative trait. A likelihood's variance follows its mean, so a term's own effect would
    seem to be an unequal spread.
    """

    def __init__(
        self,
        design: Columns,
        scan: Scan,
        terms: Terms,
        frame: Frame,
        residuals: Callable[[], np.ndarray],
        free: bool,
    ) -> None:
        self._design, self._scan, self._terms, self._frame = design, scan, terms, frame
        self._given, self._free, self._backend = residuals, free, frame.backend
        self._known: dict[int, float] = {}
        self._by_column = np.full((3, design.shape[1] * design.is_packed), np.nan)

    @cached_property
    def _residuals(self) -> np.ndarray:
        """Each has a mean square of 1, or is 0."""
        left = clear_of_base(self._frame, self._given())
        return left / np.sqrt(left**2 @ self._frame.weights + _TINY)[:, None]

    @cached_property
    def _on_device(self) -> Array:
        return self._backend.upload(self._residuals)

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
        widespread = bool(scores.sum() > max(_WIDESPREAD, chance) * ranks.sum())
        return widespread | (scores > special.chdtri(levels, _LEVEL)[which]), widespread

    def _read(self, columns: np.ndarray) -> None:
        """For each: its χ²; that of its missing calls; and the variance among its other samples."""
        frame, residuals, count = self._frame, self._residuals, len(columns)
        vectors = np.vstack([np.ones(len(frame.weights)), np.mean(residuals**2, 0), residuals])
        means = self._scan.means[columns]
        panel = open_panel(self._design, frame.weighting)
        for shift in (0, 1):  # the difference is a sum over the calls
            panel = panel.with_columns(self._design, columns, means + shift)
        sums = panel.products(
            np.arange(2 * count), self._backend.upload(vectors * frame.weights), True
        )
        centred, lower = np.split(self._backend.download(sums).T, 2, axis=1)
        (share, squares), totals = (called := centred - lower)[:2], called[2:]
        least = 0.5 / frame.n
        totals = totals - share * (residuals @ frame.weights)[:, None]
        share, totals = np.maximum(share, least), np.mean(totals**2, axis=0)
        self._by_column[:, columns] = (
            np.sum(centred[2:] ** 2, axis=0) / (self._scan.spreads[columns] ** 2 + least**2)
            + _TINY,
            frame.n * totals / share / np.maximum(1 - share, least),
            squares / share - totals / share**2,
        )

    def with_gaps(self, terms: np.ndarray) -> np.ndarray:
        """Which are suspect for their missing calls."""
        if not self._design.is_packed:
            return np.zeros(len(terms), bool)
        each = [self._terms.members(term) for term in terms.tolist()]
        columns, starts = np.concatenate(each), np.cumsum([0, *map(len, each[:-1])])
        new = np.unique(columns[np.isnan(self._by_column[0, columns])])
        for span in spans(len(new), _COLUMNS_AT_ONCE):
            self._read(new[span])
        scores, follows, variances = self._by_column[:, columns]
        larger = np.add.reduceat(scores * (variances - _LARGER), starts) > 0
        return larger | (np.maximum.reduceat(follows, starts) > _FOLLOWS)

    def shares(
        self, terms: Sequence[int] | np.ndarray, errors: Callable[[], Array] | None = None
    ) -> np.ndarray:
        """How much of each one's statistic stands. `errors` gives those of a model that has them
        all, (n,); otherwise each is fitted alone."""
        terms = np.asarray(terms, int)
        found = np.ones(len(terms))
        if not len(terms):
            return found
        gaps, known = self.with_gaps(terms), {} if errors else self._known
        suspects = np.flatnonzero(gaps | self._levene[0][terms]).tolist()
        new = [at for at in suspects if terms[at] not in known]
        given = errors()[None, :] if errors and new else None

        def work(at: int) -> float:
            return self._share(*self._terms.spanning([int(terms[at])]), bool(gaps[at]), given)

        entries = len(self._frame.weights) * len(new)
        known.update(zip(terms[new].tolist(), self._backend.map(work, new, entries), strict=True))
        found[suspects] = [known[term] for term in terms[suspects].tolist()]
        return found

    def of_leads(self, columns: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """The same for some columns of these terms. Only those of a term that is short can be."""
        short, found = self._terms.subset(terms[self.shares(terms) < 1])[0], np.ones(len(columns))
        for at in np.flatnonzero(np.isin(columns, short)).tolist():
            found[at] = self._share(columns[at : at + 1], None, self._design.is_packed)
        return found

    def _share(
        self, columns: np.ndarray, sums: np.ndarray | None, gaps: bool, errors: Array | None = None
    ) -> float:
        """Along the term's fitted effect, by the sandwich. With `gaps`, it is among the samples
        that have a call, whose means and covariates' effects are their own."""
        backend, xp, frame = self._backend, self._backend.xp, self._frame
        block = self._design.gather(columns, self._scan.means[columns])
        rows = rows_of(frame, block if sums is None else backend.upload(sums) @ block)
        weights, left = frame.device_weights, self._on_device
        effect = frame.inner(left, rows) @ rows
        whole = xp.sum(effect**2 @ weights) + _TINY
        errors = left - effect if errors is None else errors
        errors = errors if self._free else left
        usual, called = xp.sum(errors**2 @ weights), weights * 0 + 1
        if gaps:
            missing = xp.astype(self._design.gather(columns, 0.0 * columns - 1) < 0, xp.float64)
            parts = self._by_column[0, columns]
            called = 1 - backend.upload(parts / parts.sum()) @ missing
            own = rows_of(frame, xp.concat([missing, (1 - called) * frame.device_covariates]))
            effect, left, errors = (v - frame.inner(v, own) @ own for v in (effect, left, errors))
        reach = weights * (xp.sum(effect**2, axis=0) if self._free else called)
        squares = frame.n * weights * xp.sum(errors**2, axis=0) / (usual + _TINY)
        reach = reach / (xp.sum(reach) + _TINY)
        kept = (
            xp.sum((effect * left) @ weights) ** 2 / (xp.sum(effect**2 @ weights) + _TINY) / whole
        )
        noise = xp.sum(reach**2) * (xp.sum(squares**2) / frame.n - 1)
        kept, ratio, noise = map(float, backend.download_all(kept, reach @ squares, noise))
        if not (gaps or self._levene[1] or ratio > 1 + _CLEAR * max(noise, 0) ** 0.5):
            return 1.0
        return float(np.clip(kept / max(ratio, _TINY), 1e-9, 1))
