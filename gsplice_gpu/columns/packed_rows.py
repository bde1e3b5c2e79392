"""The working set's rows for genotypes of many samples: never formed, only multiplied by."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..backend import Array
from ..data.groups import Bucket
from ..designs.base import Columns
from ..designs.choice import open_panel
from ..designs.panel import Panel
from .basis import DOUBTFUL, NULL, Basis, Frame, orthonormalise, whiten
from .rows import Member, Rows, members_of

#: Rounding in a Gram matrix of columns, per column, before a weak direction's factor magnifies it.
_ROUNDING = 4 * float(np.finfo(np.float64).eps)
_SUMMED = 1e3  # the roundings in a mean, which leave a constant variant that much spread


class _Entry(NamedTuple):
    """A member's rows are ``factor @ (panel[places] - offsets[places] @ fixed)``."""

    places: np.ndarray
    factor: np.ndarray
    on_device: Array
    slack: np.ndarray  # (rank,), a bound on the rounding of its entries of Z W Zᵀ
    doubtful: bool


class PackedRows(Rows):
    """Keeps 2 or 8 bits for each entry of a column, where `HeldRows` keeps 64."""

    def __init__(self, design: Columns, frame: Frame, means: np.ndarray) -> None:
        super().__init__(design, frame, means)
        self._panel, self._n = open_panel(design), design.shape[0]
        self._n_base, self._entries = len(frame.base), dict[int, _Entry]()
        # A row of ones and the covariates. Without an intercept, the ones put the means back.
        ones = frame.base if frame.intercept else np.vstack([np.ones(self._n), frame.base])
        self._fixed, self._base = self._backend.upload(ones), slice(1 - frame.intercept, None)
        self._offsets = np.zeros((0, len(ones)))
        self._has_offsets = len(frame.covariates) > 0 or not frame.intercept
        self._renumber()

    def _renumber(self) -> None:
        self._listed = list(self._entries.values())
        ranks = [len(entry.factor) for entry in self._listed]
        self._starts = self._n_base + np.cumsum([0, *ranks])
        self._owner = np.repeat(np.arange(-1, len(ranks)), [self._n_base, *ranks])

    def _with(self, panel: Panel, columns: np.ndarray) -> Panel:
        return panel.extended(self._design.packed_rows(columns), self._means[columns])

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
        self._renumber()
        return members

    def _signed(self, places: np.ndarray) -> Array:
        """Times the offsets, what they take from the columns' products. The ones add to those."""
        signed = self._offsets[places]
        signed[..., 0] *= -1
        return self._backend.upload(signed)

    def cross(self, new: np.ndarray, known: np.ndarray) -> tuple[Array, Array]:
        backend = self._backend
        (places, added), (before, old) = (self._compact(self._entries_at(s)) for s in (new, known))
        panel = self._panel.subset(np.concatenate([before, places]))
        across, within = panel.cross(len(before), self._frame.weights)
        if self._has_offsets:
            signed = self._signed(places)
            across -= backend.product(signed, backend.upload(self._offsets[before]).T)
            within -= backend.product(signed, backend.upload(self._offsets[places]).T)
        across = self._to_slots(old, self._to_slots(added, across).T).T
        within = self._to_slots(added, self._to_slots(added, within).T)
        return self._safeguarded(across, within, new, known)

    def bytes_to_add(self, columns: int) -> int:
        return (len(self._offsets) + columns) * 2 * self._n  # at most: dosages, twice

    def _offsets_of(self, places: np.ndarray) -> np.ndarray:
        frame, offsets = self._frame, np.zeros((len(places), self._offsets.shape[1]))
        if len(frame.covariates):
            weighted = frame.device_covariates * frame.device_weights
            offsets[:, 1:] = self._backend.download(self._panel.products(places, weighted))
        if not frame.intercept:
            offsets[:, 0] = -self._panel.means[places]
            offsets[:, 1:] -= offsets[:, :1] * (frame.covariates @ frame.weights)
        return offsets

    def _enrol(self, bucket: Bucket, own: np.ndarray) -> dict[int, Member]:
        """Factor a batch of groups, which are at the places `own`."""
        backend, frame, offsets = self._backend, self._frame, self._offsets[own]
        gram = self._panel.grams(own, frame.weights)
        variance = self._xp.linalg.diagonal(gram) + backend.upload(offsets[:, :, 0] ** 2)
        if self._has_offsets:
            gram = gram - self._signed(own) @ backend.upload(offsets).mT
        mean = backend.upload(self._panel.means[own] * frame.intercept)
        scale = frame.standardiser(variance, _SUMMED * mean, backend.upload(bucket.valid))
        factor, strength = whiten(backend, gram, scale, frame.ridge)
        loadings = backend.upload(offsets[:, :, 1:].copy())
        members, found = members_of(frame, bucket, Basis(None, factor, strength, mean, loadings))
        for j, group in enumerate(bucket.groups.tolist()):
            used = found[j, found[j] > 0] + frame.ridge
            doubtful, slack = (
                not frame.ridge and bool((used < DOUBTFUL).any()),
                _ROUNDING * len(used) / used,
            )
            if doubtful:
                members[group] = self._from_columns(bucket[j : j + 1])
                slack = np.full(len(members[group].factor), _ROUNDING / np.sqrt(NULL))
            factor = members[group].factor
            places = own[j, : factor.shape[1]]
            self._entries[group] = _Entry(places, factor, backend.upload(factor), slack, doubtful)
        return members

    def _from_columns(self, one: Bucket) -> Member:
        """Factor a group whose Gram matrix has lost too many digits."""
        block = self._design.gather(one.columns[0], self._means[one.columns[0]])
        basis = orthonormalise(self._frame, block[None, ...], self._backend.upload(one.valid))
        return members_of(self._frame, one, basis)[0][int(one.groups[0])]

    def _safeguarded(
        self, across: Array, within: Array, new: np.ndarray, known: np.ndarray
    ) -> tuple[Array, Array]:
        """Keep Z W Zᵀ positive definite, though weak directions magnify its rounding.

        The diagonal is raised by that error. A doubtful group's would be too large, so its
        entries are made again from its own rows.
        """
        both, old, start = np.concatenate([known, new]), len(known), 0
        for entry in self._entries_at(both):
            own, start = slice(start, start + len(entry.factor)), start + len(entry.factor)
            if entry.doubtful:
                rows = self._reader(both[own])(slice(0, self._n)) * self._frame.device_weights
                if own.start < old:
                    across[:, own] = self.correlate(rows, new).T
                else:
                    own, exact = slice(own.start - old, own.stop - old), self.correlate(rows, both)
                    across[own, :], within[own, :] = exact[:, :old], exact[:, old:]
                    within[:, own] = exact[:, old:].T
        slack = np.concatenate([np.zeros(0), *(entry.slack for entry in self._entries_at(new))])
        return across, self._backend.plus_diagonal(within, self._backend.upload(slack))

    def _to_slots(self, entries: Sequence[_Entry], matrix: Array) -> Array:
        """Apply each member's factor to its rows of a matrix that has a row for each place."""
        parts = [
            self._backend.product(
                entry.on_device, matrix[int(entry.places[0]) : int(entry.places[-1]) + 1, :]
            )
            for entry in entries
        ]
        return self._xp.concat([matrix[:0, :], *parts], axis=0)

    def keep(self, groups: Sequence[int], slots: np.ndarray) -> None:
        places, entries = self._compact([self._entries[group] for group in groups])
        self._panel, self._offsets = self._panel.subset(places), self._offsets[places]
        self._entries = dict(zip(groups, entries, strict=True))
        self._renumber()

    @staticmethod
    def _compact(entries: Sequence[_Entry]) -> tuple[np.ndarray, list[_Entry]]:
        """The places of some members, and those members as they would stand in that subset."""
        places = np.concatenate([np.zeros(0, int), *(entry.places for entry in entries)])
        ends = np.cumsum([len(entry.places) for entry in entries]).tolist()
        return places, [
            entry._replace(places=np.arange(end - len(entry.places), end))
            for entry, end in zip(entries, ends, strict=True)
        ]

    def _members_at(self, slots: np.ndarray) -> list[int]:
        """The positions of the members that have `slots`, in that order."""
        return list(dict.fromkeys(self._owner[slots[slots >= self._n_base]].tolist()))

    def _entries_at(self, slots: np.ndarray) -> list[_Entry]:
        return [self._listed[j] for j in self._members_at(slots)]

    def combine(self, coef: np.ndarray, rough: bool = False) -> Array:
        matrix, starts = np.atleast_2d(coef), self._starts
        members = self._members_at(np.flatnonzero(matrix.any(axis=0)))
        places = np.concatenate([np.zeros(0, int), *(self._listed[j].places for j in members)])
        parts = [matrix[:, starts[j] : starts[j + 1]] @ self._listed[j].factor for j in members]
        raw = np.hstack([matrix[:, :0], *parts])
        fixed = -raw @ self._offsets[places]
        fixed[:, self._base] += matrix[:, : self._n_base]
        result = self._backend.upload(fixed) @ self._fixed
        if members:
            result += self._panel.combine(places, raw, rough)
        return result if coef.ndim == 2 else result[0, :]

    def _linear_map(self, slots: np.ndarray) -> tuple[np.ndarray, Callable[[Array, Array], Array]]:
        """The places behind `slots`, and the map from values for those and the fixed rows."""
        backend, with_base = self._backend, bool((slots < self._n_base).any())
        places, entries = self._compact(self._entries_at(slots))
        offsets = backend.upload(self._offsets[places]) if self._has_offsets else None

        def apply(values: Array, fixed: Array) -> Array:
            if offsets is not None:
                values -= offsets @ fixed
            rows = self._to_slots(entries, values)
            return self._xp.concat([fixed[self._base, :], rows], axis=0) if with_base else rows

        return places, apply

    def correlate(
        self, vectors: Array, slots: np.ndarray | None = None, rough: bool = False
    ) -> Array:
        places, apply = self._linear_map(np.arange(len(self._owner)) if slots is None else slots)
        matrix = vectors if vectors.ndim == 2 else vectors[None, :]
        result = apply(self._panel.products(places, matrix, rough), self._fixed @ matrix.T)
        return result.T if vectors.ndim == 2 else result[:, 0]

    def _reader(self, slots: np.ndarray) -> Callable[[slice], Array]:
        places, apply = self._linear_map(slots)
        return lambda samples: apply(self._panel.block(places, samples), self._fixed[:, samples])

    def column_gram(self, columns: np.ndarray) -> np.ndarray:
        panel = self._with(open_panel(self._design), columns)
        return self._backend.download(panel.cross(0, self._frame.weights)[1])
