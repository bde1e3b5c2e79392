"""The working set's rows for genotypes of many samples: never formed, only multiplied by."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..backend import Array, spans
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
        self._renumber()

    def _renumber(self) -> None:
        self._listed = list(self._entries.values())
        ranks = [len(entry.factor) for entry in self._listed]
        self._starts = self._n_base + np.cumsum([0, *ranks])
        self._owner = np.repeat(np.arange(-1, len(ranks)), [self._n_base, *ranks])

    def _with(self, panel: Panel, columns: np.ndarray) -> Panel:
        return panel.extended(self._design.packed_rows(columns), self._means[columns])

    def extend(self, buckets: Sequence[Bucket]) -> tuple[dict[int, Member], Array, Array]:
        backend, frame, old = self._backend, self._frame, self._listed
        columns, known = np.concatenate([b.columns.ravel() for b in buckets]), len(self._offsets)
        self._panel = self._with(self._panel, columns)
        places = known + np.arange(len(columns))
        offsets = self._offsets_of(places)
        self._offsets = np.vstack([self._offsets, offsets])
        across, within = self._panel.cross(known, frame.weights)
        variances = self._xp.linalg.diagonal(within) + backend.upload(offsets[:, 0] ** 2)
        if offsets.any():
            signed = backend.upload(np.column_stack([-offsets[:, 0], offsets[:, 1:]]))
            across -= backend.product(signed, backend.upload(self._offsets[:known]).T)
            within -= backend.product(signed, backend.upload(offsets).T)
        members, start = dict[int, Member](), 0
        for bucket in buckets:
            own = start + np.arange(bucket.columns.size).reshape(bucket.columns.shape)
            members |= self._enrol(bucket, own, known, within, variances)
            start += own.size
        self._renumber()
        new = [entry._replace(places=entry.places - known) for entry in self._listed[len(old) :]]
        across = self._to_slots(old, self._to_slots(new, across).T).T
        across = self._xp.concat([backend.zeros(across.shape[0], self._n_base), across], axis=1)
        within = self._to_slots(new, self._to_slots(new, within).T)
        return members, *self._safeguarded(across, within, new)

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

    def _enrol(
        self, bucket: Bucket, own: np.ndarray, known: int, within: Array, variances: Array
    ) -> dict[int, Member]:
        """Factor a batch of groups, which are at `own` in `within`."""
        backend, xp, frame = self._backend, self._xp, self._frame
        gram = xp.stack([within[a : b + 1, a : b + 1] for a, b in own[:, [0, -1]].tolist()])
        mean = backend.upload(self._panel.means[known + own] * frame.intercept)
        variance = xp.reshape(backend.take(variances, own.ravel()), own.shape)
        scale = frame.standardiser(variance, _SUMMED * mean, backend.upload(bucket.valid))
        factor, strength = whiten(backend, gram, scale, frame.ridge)
        loadings = backend.upload(self._offsets[known + own, 1:])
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
            places = known + own[j, : factor.shape[1]]
            self._entries[group] = _Entry(places, factor, backend.upload(factor), slack, doubtful)
        return members

    def _from_columns(self, one: Bucket) -> Member:
        """Factor a group whose Gram matrix has lost too many digits."""
        block = self._design.gather(one.columns[0], self._means[one.columns[0]])
        basis = orthonormalise(self._frame, block[None, ...], self._backend.upload(one.valid))
        return members_of(self._frame, one, basis)[0][int(one.groups[0])]

    def _safeguarded(self, across: Array, within: Array, new: list[_Entry]) -> tuple[Array, Array]:
        """Keep Z W Zᵀ positive definite, though weak directions magnify its rounding.

        The diagonal is raised by that error. A doubtful group's would be too large, so its
        entries are made again from its own rows.
        """
        backend, old = self._backend, across.shape[1]
        for entry, start in zip(self._listed, self._starts.tolist(), strict=False):
            if entry.doubtful and len(slots := start + np.arange(len(entry.factor))):
                rows = self._reader(slots)(slice(0, self._n)) * self._frame.device_weights
                if start < old:
                    later = np.arange(old, len(self._owner))
                    across[:, start : start + len(slots)] = self.correlate(rows, later).T
                else:
                    own, exact = slice(start - old, start - old + len(slots)), self.correlate(rows)
                    across[own, :], within[own, :] = exact[:, :old], exact[:, old:]
                    within[:, own] = exact[:, old:].T
        slack = backend.upload(np.concatenate([entry.slack for entry in new]))
        return across, backend.plus_diagonal(within, slack)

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

    def combine(self, coef: np.ndarray) -> Array:
        matrix, starts = np.atleast_2d(coef), self._starts
        members = self._members_at(np.flatnonzero(matrix.any(axis=0)))
        places, _ = self._compact([self._listed[j] for j in members])
        parts = [matrix[:, starts[j] : starts[j + 1]] @ self._listed[j].factor for j in members]
        raw = np.hstack([matrix[:, :0], *parts])
        fixed = -raw @ self._offsets[places]
        fixed[:, self._base] += matrix[:, : self._n_base]
        result = self._backend.upload(fixed) @ self._fixed
        if members:
            result += self._panel.combine(places, raw)
        return result if coef.ndim == 2 else result[0, :]

    def _linear_map(self, slots: np.ndarray) -> tuple[np.ndarray, Callable[[Array, Array], Array]]:
        """The places behind `slots`, and the map from values for those and the fixed rows."""
        backend, with_base = self._backend, bool((slots < self._n_base).any())
        places, entries = self._compact([self._listed[j] for j in self._members_at(slots)])
        offsets = backend.upload(self._offsets[places]) if self._offsets.any() else None

        def apply(values: Array, fixed: Array) -> Array:
            if offsets is not None:
                values -= offsets @ fixed
            rows = self._to_slots(entries, values)
            return self._xp.concat([fixed[self._base, :], rows], axis=0) if with_base else rows

        return places, apply

    def correlate(self, vectors: Array, slots: np.ndarray | None = None) -> Array:
        places, apply = self._linear_map(np.arange(len(self._owner)) if slots is None else slots)
        matrix = vectors if vectors.ndim == 2 else vectors[None, :]
        result = apply(self._panel.products(places, matrix), self._fixed @ matrix.T)
        return result.T if vectors.ndim == 2 else result[:, 0]

    def _reader(self, slots: np.ndarray) -> Callable[[slice], Array]:
        places, apply = self._linear_map(slots)
        return lambda samples: apply(self._panel.block(places, samples), self._fixed[:, samples])

    def column_products(self, columns: np.ndarray, residual: Array) -> np.ndarray:
        parts = []
        for span in spans(len(columns), 16 * self._backend.block_bytes // self._n):
            panel = self._with(open_panel(self._design), columns[span])
            parts.append(panel.products(np.arange(len(panel.means)), residual)[:, 0])
        return self._backend.download(self._xp.concat(parts))

    def column_gram(self, columns: np.ndarray) -> np.ndarray:
        panel = self._with(open_panel(self._design), columns)
        return self._backend.download(panel.cross(0, self._frame.weights)[1])
