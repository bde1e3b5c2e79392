"""The working set's orthonormal rows Z, as something to multiply by."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..backend import Array
from ..data.groups import Bucket
from ..designs.base import Columns
from ..designs.crosses import Cross, Pair, crosses, in_batches
from .basis import Basis, Frame, orthonormalise


class Member(NamedTuple):
    """How a group's orthonormal rows derive from its columns: see `Basis`."""

    factor: np.ndarray  # (rank, size)
    loadings: np.ndarray  # (size, c)
    penalty: np.ndarray  # (rank,), the ridge penalty, which is diagonal in this basis


def members_of(frame: Frame, bucket: Bucket, basis: Basis) -> tuple[dict[int, Member], np.ndarray]:
    """A batch of groups on the host, and the strengths (B, K) of their directions."""
    strength, factor, loadings = frame.backend.download_all(
        basis.strength, basis.factor, basis.loadings
    )
    members = {}
    used, sizes = strength > 0, bucket.valid.sum(axis=1).tolist()
    penalty = frame.ridge / (np.where(used, strength, 1) + frame.ridge)
    for j, (group, size) in enumerate(zip(bucket.groups.tolist(), sizes, strict=True)):
        members[group] = Member(factor[j, used[j], :size], loadings[j, :size], penalty[j, used[j]])
    return members, strength


class Rows(ABC):
    """Z, (m, n): the intercept and covariates, then each member's basis.

    Wherever `slots` are given, they are those of whole groups, after the whole base or none of it.
    Vectors of samples are on the device, and values for slots on the host. A product that is
    `rough` needs only 15 bits of its vectors.
    """

    def __init__(self, design: Columns, frame: Frame, means: np.ndarray) -> None:
        self._design, self._frame, self._means = design, frame, means
        self._backend, self._xp = frame.backend, frame.backend.xp

    @abstractmethod
    def extend(self, buckets: Sequence[Bucket]) -> dict[int, Member]:
        """Append groups."""

    @abstractmethod
    def cross(self, pairs: Sequence[Pair]) -> Iterator[Cross]:
        """Z W Zᵀ for each pair of lists of slots, none of which is the base's."""

    @abstractmethod
    def bytes_to_add(self, columns: int) -> int:
        """The most memory that `extend` takes for so many columns, Gram matrices aside."""

    @abstractmethod
    def keep(self, groups: Sequence[int], slots: np.ndarray) -> None:
        """Drop all but `groups`, whose slots follow the base's in `slots`."""

    @abstractmethod
    def combine(self, coef: np.ndarray, rough: bool = False) -> Array:
        """``coef @ Z``, for (m,) or (R, m) coefficients on the host."""

    @abstractmethod
    def correlate(
        self, vectors: Array, slots: np.ndarray | None = None, rough: bool = False
    ) -> np.ndarray:
        """``vectors @ Z[slots].T``, for (n,) or (R, n) vectors."""

    @abstractmethod
    def _reader(self, slots: np.ndarray) -> Callable[[slice], Array]:
        """A function that gives ``Z[slots, samples]`` as a new array, for a slice of samples."""

    @abstractmethod
    def column_gram(self, columns: np.ndarray) -> np.ndarray:
        """The weighted covariance matrix of any columns of X; on the host."""

    def bounds(self, coef: np.ndarray) -> np.ndarray:
        """What no sample exceeds in size, in each row that `combine` would give."""
        return np.full(len(coef), np.inf)

    def weighted_grams(self, pairs: Sequence[Pair], weights: Array) -> Iterator[Cross]:
        """`cross` under other weights. Only the first pair may have the base."""
        for batch in in_batches(self._backend, pairs):
            yield from self._weighted(batch, weights)

    def _weighted(self, batch: Sequence[Pair], weights: Array) -> list[Cross]:
        return crosses(self._backend, self._reader, batch, self._xp.sqrt(weights))


class HeldRows(Rows):
    """Every row in memory, in float64."""

    def __init__(self, design: Columns, frame: Frame, means: np.ndarray) -> None:
        super().__init__(design, frame, means)
        self._rows = self._buffer = self._backend.upload(frame.base.copy())

    def extend(self, buckets: Sequence[Bucket]) -> dict[int, Member]:
        backend, xp, members = self._backend, self._xp, dict[int, Member]()
        columns = np.concatenate([bucket.columns.ravel() for bucket in buckets])
        self._reserve(len(columns))
        gathered = self._design.gather(columns, self._means[columns])
        n, start, batches = self._rows.shape[1], 0, []
        for bucket in buckets:
            block = gathered[start : start + bucket.columns.size, :]
            block, start = xp.reshape(block, (*bucket.columns.shape, n)), start + block.shape[0]
            parts = backend.stack_spans(len(bucket.groups), block.shape[1] * n)
            batches += [(bucket[span], block[span, ...]) for span in parts]

        def enrol(batch: tuple[Bucket, Array]) -> tuple[dict[int, Member], Array]:
            basis = orthonormalise(
                self._frame, batch[1], backend.upload(batch[0].valid), batch[0].mix
            )
            own, strength = members_of(self._frame, batch[0], basis)
            rows = xp.reshape(basis.rows, (strength.size, n))
            return own, rows if strength.all() else backend.take(rows, np.flatnonzero(strength))

        for own, rows in backend.map(enrol, batches, len(columns) * n):
            self._append(rows)
            members |= own
        return members

    def _at(self, slots: np.ndarray) -> Array:
        if len(slots) and (np.diff(slots) == 1).all():
            return self._rows[int(slots[0]) : int(slots[-1]) + 1, :]
        return self._backend.take(self._rows, slots)

    def cross(self, pairs: Sequence[Pair]) -> Iterator[Cross]:
        frame = self._frame
        for batch in in_batches(self._backend, pairs):
            if len(batch) > 1:
                yield from self._weighted(batch, frame.device_weights)
                continue
            added, known = map(self._at, batch[0])  # which need no copy
            products = frame.inner(added, known), frame.inner(added, added)
            yield Cross(*self._backend.download_all(*products))

    def _append(self, rows: Array) -> None:
        start, end = self._rows.shape[0], self._rows.shape[0] + rows.shape[0]
        self._buffer[start:end, :] = rows
        self._rows = self._buffer[:end, :]

    def bytes_to_add(self, columns: int) -> int:
        size, n = self._rows.shape
        grown = 0 if size + columns <= self._buffer.shape[0] else self._capacity(size + columns)
        return 8 * n * (grown + 2 * columns)

    @staticmethod
    def _capacity(size: int) -> int:
        return 3 * size // 2

    def _reserve(self, extra: int) -> None:
        (size, n), xp = self._rows.shape, self._xp
        if size + extra > self._buffer.shape[0]:
            shape = (self._capacity(size + extra), n)
            self._buffer = xp.empty(shape, dtype=xp.float64, device=self._backend.device)
            self._buffer[:size, :] = self._rows
            self._rows = self._buffer[:size, :]

    def keep(self, groups: Sequence[int], slots: np.ndarray) -> None:
        self._rows = self._buffer = self._backend.take(self._rows, slots)

    def _few(self, slots: np.ndarray) -> bool:
        """Whether copying these rows out is cheaper than reading all."""
        return 4 * len(slots) < self._rows.shape[0]

    def combine(self, coef: np.ndarray, rough: bool = False) -> Array:
        backend, slots = self._backend, np.flatnonzero(np.atleast_2d(coef).any(axis=0))
        if self._few(slots):
            return backend.upload(coef[..., slots]) @ backend.take(self._rows, slots)
        return backend.upload(coef) @ self._rows

    def correlate(
        self, vectors: Array, slots: np.ndarray | None = None, rough: bool = False
    ) -> np.ndarray:
        if slots is not None and self._few(slots):
            return self._backend.download(vectors @ self._backend.take(self._rows, slots).T)
        every = self._backend.download(vectors @ self._rows.T)
        return every if slots is None else every[..., slots]

    def _reader(self, slots: np.ndarray) -> Callable[[slice], Array]:
        if self._backend.is_host:  # np.take would first copy a strided source whole
            return lambda samples: self._rows[slots, samples]
        return lambda samples: self._backend.take(self._rows[:, samples], slots)

    def column_gram(self, columns: np.ndarray) -> np.ndarray:
        block = self._design.gather(columns, self._means[columns])
        block -= self._backend.upload(self._means[columns])[:, None]
        return self._backend.download(self._frame.inner(block, block))
