"""The working set's rows for genotypes of many samples: never formed, only multiplied by."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..backend import HOST, Array, Backend
from ..data.groups import Bucket
from ..designs.base import Columns
from ..designs.choice import open_panel
from ..designs.crosses import Cross, Pair
from ..designs.panel import Panel
from .basis import DOUBTFUL, NULL, Basis, Frame, orthonormalise, whiten
from .factors import Factors
from .rows import Member, Rows, members_of

#: Rounding in a Gram matrix of columns, per column, before a weak direction's factor magnifies it.
_ROUNDING = 4 * float(np.finfo(np.float64).eps)
_SUMMED = 1e3  # the roundings in a mean, which leave a constant variant that much spread
_FEW_ROWS = 48  # products with so few vectors are cheaper than reading the rows they multiply


class PackedRows(Rows):
    """Keeps 2 or 8 bits for each entry of a column, where `HeldRows` keeps 64.

    A member's rows are ``factor @ (panel[places] - offsets[places] @ fixed)``. If `rough`, the
    offsets keep 15 bits.
    """

    def __init__(
        self, design: Columns, frame: Frame, means: np.ndarray, rough: bool = False
    ) -> None:
        super().__init__(design, frame, means)
        self._rough = rough
        self._panel, self._n = open_panel(design, frame.weighting), design.shape[0]
        self._n_base, self._factors = len(frame.base), Factors()
        # Without an intercept, the row of ones puts the means back.
        self._fixed, self._base = frame.device_fixed, slice(1 - frame.intercept, None)
        self._offsets = np.zeros((0, self._fixed.shape[0]))
        self._has_offsets = len(frame.covariates) > 0 or not frame.intercept
        # For each slot: its home among the places, and a bound on the rounding of its products.
        self._homes, self._slack = np.full(self._n_base, -1), np.zeros(self._n_base)
        self._doubtful = np.full(self._n_base, -1)  # the slot's group, if that is ill-conditioned
        self._summed, self._formed = np.zeros(self._n_base, bool), dict[int, Array]()

    def _with(self, panel: Panel, columns: np.ndarray) -> Panel:
        return panel.with_columns(self._design, columns, self._means[columns])

    def extend(self, buckets: Sequence[Bucket]) -> dict[int, Member]:
        columns, start = np.concatenate([b.columns.ravel() for b in buckets]), len(self._offsets)
        self._panel = self._with(self._panel, columns)
        self._offsets = np.vstack(
            [self._offsets, self._offsets_of(start + np.arange(len(columns)))]
        )
        members = dict[int, Member]()
        for bucket in buckets:
            places = start + np.arange(bucket.columns.size).reshape(bucket.columns.shape)
            members |= self._enrol(bucket, places)
            start += places.size
        return members

    def _signed(self, places: np.ndarray) -> np.ndarray:
        """Times the offsets, what they take from the columns' products. The ones add to those."""
        signed = self._offsets[places]
        signed[..., 0] *= -1
        return signed

    def cross(self, pairs: Sequence[Pair]) -> Iterator[Cross]:
        factors = [[self._factors.at(self._homes[slots]) for slots in pair] for pair in pairs]
        places = [Pair(added.places, old.places) for added, old in factors]
        products = self._panel.cross(places)
        for pair, (added, old), (across, within) in zip(pairs, factors, products, strict=True):
            if self._has_offsets:
                signed = self._signed(added.places)
                across -= HOST.product(signed, self._offsets[old.places].T)
                within -= HOST.product(signed, self._offsets[added.places].T)
            across, within = old.times(added.times(across).T).T, added.times(added.times(within).T)
            yield self._safeguarded(across, within, *pair)

    def bytes_to_add(self, columns: int) -> int:
        return self._panel.bytes_to_add(columns)

    def _offsets_of(self, places: np.ndarray) -> np.ndarray:
        frame, offsets = self._frame, np.zeros((len(places), self._offsets.shape[1]))
        if len(frame.covariates):
            weighted = self._fixed[1:, :] * frame.device_weights
            offsets[:, 1:] = self._backend.download(
                self._panel.products(places, weighted, self._rough)
            )
        if not frame.intercept:
            offsets[:, 0] = -self._panel.means[places]
            offsets[:, 1:] -= offsets[:, :1] * self._backend.download(frame.weighting.probe_means)
        return offsets

    def _enrol(self, bucket: Bucket, own: np.ndarray) -> dict[int, Member]:
        """Factor a batch of groups, which are at the places `own`."""
        backend, frame, offsets = self._backend, self._frame, self._offsets[own]
        gram = self._panel.grams(own)
        variance = self._xp.linalg.diagonal(gram) + backend.upload(offsets[:, :, 0] ** 2)
        if self._has_offsets:
            gram = gram - backend.upload(self._signed(own)) @ backend.upload(offsets).mT
        mean = backend.upload(self._panel.means[own] * frame.intercept)
        scale = frame.standardiser(variance, _SUMMED * mean, backend.upload(bucket.valid))
        factor, strength = whiten(backend, gram, scale, frame.ridge, bucket.mix)
        loadings = backend.upload(offsets[:, :, 1:].copy())
        members, found = members_of(frame, bucket, Basis(None, factor, strength, mean, loadings))
        factors, homes, slacks, doubts = np.zeros(gram.shape), [], [], []
        for j, group in enumerate(bucket.groups.tolist()):
            used = found[j, found[j] > 0] + frame.ridge
            slack = _ROUNDING * len(used) / used
            if doubtful := not frame.ridge and bool((used < DOUBTFUL).any()):
                members[group] = self._from_columns(bucket[j : j + 1])
                slack = np.full(len(members[group].factor), _ROUNDING / np.sqrt(NULL))
            rank, size = members[group].factor.shape
            factors[j, :rank, :size] = members[group].factor
            homes.append(own[j, :rank])
            slacks.append(slack)
            doubts.append(np.full(rank, group if doubtful else -1))
        self._factors.append(factors)
        self._homes, self._slack = (
            np.hstack([self._homes, *homes]),
            np.hstack([self._slack, *slacks]),
        )
        self._doubtful = np.hstack([self._doubtful, *doubts])
        self._summed = np.append(
            self._summed, np.full(sum(map(len, homes)), bucket.mix is not None)
        )
        return members

    def _from_columns(self, one: Bucket) -> Member:
        """Factor a group whose Gram matrix has lost too many digits."""
        block = self._design.gather(one.columns[0], self._means[one.columns[0]])
        basis = orthonormalise(
            self._frame, block[None, ...], self._backend.upload(one.valid), one.mix
        )
        return members_of(self._frame, one, basis)[0][int(one.groups[0])]

    def _safeguarded(
        self, across: np.ndarray, within: np.ndarray, new: np.ndarray, known: np.ndarray
    ) -> Cross:
        """Keep Z W Zᵀ positive definite, though weak directions magnify its rounding.

        The diagonal is raised by that error. A doubtful group's would be too large, so its
        entries are made again from its own rows.
        """
        both, old = np.concatenate([known, new]), len(known)
        for group in np.setdiff1d(self._doubtful[both], -1):
            first, last = np.flatnonzero(self._doubtful[both] == group)[[0, -1]].tolist()
            rows = (
                self._reader(both[first : last + 1])(slice(0, self._n)) * self._frame.device_weights
            )
            if first < old:
                across[:, first : last + 1] = self.correlate(rows, new).T
            else:
                own, exact = slice(first - old, last + 1 - old), self.correlate(rows, both)
                across[own, :], within[own, :] = exact[:, :old], exact[:, old:]
                within[:, own] = exact[:, old:].T
        return Cross(across, HOST.plus_diagonal(within, self._slack[new]))

    def keep(self, groups: Sequence[int], slots: np.ndarray) -> None:
        kept = self._factors.at(self._homes[slots[self._n_base :]])
        self._panel, self._offsets = self._panel.subset(kept.places), self._offsets[kept.places]
        self._factors, self._homes = (
            kept.compacted(),
            np.append(self._homes[: self._n_base], kept.pick),
        )
        self._slack, self._doubtful = self._slack[slots], self._doubtful[slots]
        self._summed, self._formed = self._summed[slots], {}

    def _by_column(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For (R, m) coefficients: the places, their weights, and those of the fixed rows."""
        slots = self._n_base + np.flatnonzero(coef[:, self._n_base :].any(axis=0))
        own = self._factors.at(self._homes[slots])
        raw = own.after(coef[:, slots])
        fixed = -raw @ self._offsets[own.places]
        fixed[:, self._base] += coef[:, : self._n_base]
        return own.places, raw, fixed

    def combine(self, coef: np.ndarray, rough: bool = False) -> Array:
        places, raw, fixed = self._by_column(np.atleast_2d(coef))
        result = self._backend.upload(fixed) @ self._fixed
        if len(places):
            result += self._panel.combine(places, raw, rough)
        return result if coef.ndim == 2 else result[0, :]

    def bounds(self, coef: np.ndarray) -> np.ndarray:
        _, raw, fixed = self._by_column(coef)
        peaks = self._backend.download(self._xp.max(self._xp.abs(self._fixed), axis=1))
        return 2 * np.abs(raw).sum(axis=1) + np.abs(fixed) @ peaks

    def _linear_map(
        self, slots: np.ndarray, backend: Backend = HOST
    ) -> tuple[np.ndarray, Callable[[Array, Array], Array]]:
        """The places behind `slots`, and the map from values for those and the fixed rows."""
        own, with_base = (
            self._factors.at(self._homes[slots[slots >= self._n_base]]),
            (slots < self._n_base).any(),
        )
        offsets = backend.upload(self._offsets[own.places]) if self._has_offsets else None

        def apply(values: Array, fixed: Array) -> Array:
            if offsets is not None:
                values -= offsets @ fixed
            rows = own.times(values, backend)
            return backend.xp.concat([fixed[self._base, :], rows], axis=0) if with_base else rows

        return own.places, apply

    def correlate(
        self, vectors: Array, slots: np.ndarray | None = None, rough: bool = False
    ) -> np.ndarray:
        places, apply = self._linear_map(np.arange(len(self._homes)) if slots is None else slots)
        matrix = vectors if vectors.ndim == 2 else vectors[None, :]
        products = self._panel.products(places, matrix, rough), self._fixed @ matrix.T
        result = apply(*self._backend.download_all(*products))
        return result.T if vectors.ndim == 2 else result[:, 0]

    def _weighted(self, batch: Sequence[Pair], weights: Array) -> list[Cross]:
        """A lone block's is from its columns' own products, unless some factor would magnify their
        rounding."""
        (new, known), backend, xp = batch[0], self._backend, self._xp
        if len(batch) == 1 and len(new) <= _FEW_ROWS < len(known):
            rows = self._reader(new)(slice(0, self._n))
            weighted = rows * weights
            return [Cross(self.correlate(weighted, known), backend.download(weighted @ rows.T))]
        apart = (self._doubtful[new] >= 0) | self._summed[new]
        if len(batch) > 1 or len(known) or (new < self._n_base).all() or apart.any():
            return super()._weighted(batch, weights)
        places, apply = self._linear_map(new)
        roots, fixed = xp.sqrt(weights), self._fixed.shape[0]

        def work(samples: slice) -> tuple[Array]:
            block = xp.concat([self._fixed[:, samples], self._panel.block(places, samples)], axis=0)
            block *= roots[samples]
            return (block @ block.T,)

        (sums,) = backend.sum_over_samples(work, self._n, 4 * len(places))
        gram, heaviest = backend.download_all(sums, xp.max(weights))
        for _ in range(2):
            gram = apply(gram[fixed:, :], gram[:fixed, :]).T
        slack = self._slack[new] * (self._n * heaviest)
        return [Cross(np.zeros((len(new), 0)), HOST.plus_diagonal(gram, slack))]

    def _reader(self, slots: np.ndarray) -> Callable[[slice], Array]:
        summed, xp = self._summed[slots], self._xp
        places, apply = self._linear_map(slots[~summed], self._backend)
        formed = list(map(self._formed_row, slots[summed].tolist()))
        order = np.argsort(np.argsort(summed, kind="stable"))

        def read(samples: slice) -> Array:
            rows = apply(self._panel.block(places, samples), self._fixed[:, samples])
            if not formed:
                return rows
            return self._backend.take(
                xp.concat([rows, xp.stack([row[samples] for row in formed])]), order
            )

        return read

    def _formed_row(self, slot: int) -> Array:
        """A burden's row is kept, since it stands for many columns."""
        if slot not in self._formed:
            self._formed[slot] = self.combine(1.0 * (np.arange(len(self._homes)) == slot))
        return self._formed[slot]

    def column_gram(self, columns: np.ndarray) -> np.ndarray:
        panel = self._with(open_panel(self._design, self._frame.weighting), columns)
        (own,) = panel.cross([Pair(np.arange(len(columns)), columns[:0])])
        return own.within
