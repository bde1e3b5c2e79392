"""The design protocol: the only operations that touch all of X."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from ..backend import Array, Backend, spans

#: Below this many entries, loading compiled kernels costs more than they save.
COMPILE_FROM = 1 << 21
#: Beyond this group width, BLAS and LAPACK beat the kernels that work group by group.
MAX_KERNEL_WIDTH = 128


T = TypeVar("T")


def worth_compiling(backend: Backend, shape: tuple[int, int]) -> bool:
    return backend.is_host and shape[0] * shape[1] >= COMPILE_FROM


class Moments(NamedTuple):
    """Weighted moments of B groups of K columns, in float64, with x̃ = x − mean.

    Attributes
    ----------
    mean : (B, K), Σ w x.
    gram : (B, K, K), Σ w x̃ x̃ᵀ.
    cross : (B, K, c), Σ w x̃ probeᵀ.
    """

    mean: Array
    gram: Array
    cross: Array

    @staticmethod
    def join(xp: Any, parts: list[Moments]) -> Moments:
        if len(parts) == 1:
            return parts[0]
        return Moments(*(xp.concat(list(arrays), axis=0) for arrays in zip(*parts, strict=True)))


@dataclass(frozen=True)
class Weighting:
    """The rows' weights (n,), which sum to 1, and the probes (c, n) that moments are taken with.

    With `rough`, or only one probe, the products with the probes need only 15 bits. With `rough`,
    15 bits of the weights serve a Gram matrix.
    """

    backend: Backend
    weights: np.ndarray
    probes: np.ndarray
    rough: bool = False

    @cached_property
    def _kept(self) -> dict[Hashable, Any]:
        return {}

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """What a design makes of these weights and probes, kept for every batch of groups."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    @cached_property
    def used(self) -> np.ndarray:
        return self.weights > 0

    @cached_property
    def common(self) -> float:
        """The weight that all the rows in use have; 0 if they differ."""
        return float(self.weights.max()) * (not np.ptp(self.weights[self.used]))

    @cached_property
    def roots(self) -> Array:
        """√w, on the device."""
        return self.backend.upload(np.sqrt(self.weights))

    @cached_property
    def anchor(self) -> int:
        """The row that columns are shifted by before squaring. A constant then gives exactly 0."""
        return int(self.weights.argmax())

    @cached_property
    def extra(self) -> np.ndarray:
        """√w and √w · probes, as (1 + c, n)."""
        return np.vstack([np.ones_like(self.weights), self.probes]) * np.sqrt(self.weights)

    @cached_property
    def _extra(self) -> Array:
        return self.backend.upload(self.extra)

    @cached_property
    def probe_means(self) -> Array:
        return self.backend.upload(self.probes @ self.weights)

    def moments(self, block: Array) -> Moments:
        """The moments of a dense (B, K, n) block: the route that every kernel must agree with."""
        xp = self.backend.xp
        count, size, n = block.shape
        shift = xp.astype(block[:, :, self.anchor], xp.float64)
        shifted = xp.astype(block, xp.float64, copy=False) - shift[:, :, None]
        shifted *= self._extra[0, :]
        with_extra = xp.reshape(shifted, (count * size, n)) @ self._extra.T
        return self.centre(shift, shifted @ shifted.mT, xp.reshape(with_extra, (count, size, -1)))

    def centre(self, shift: Array, squares: Array, with_extra: Array) -> Moments:
        """Moments from D Dᵀ and D `extra`ᵀ, where D = √w (x − shift)."""
        offset = with_extra[:, :, :1]
        gram = squares - offset * offset.mT
        return Moments(
            shift + offset[:, :, 0], gram, with_extra[:, :, 1:] - offset * self.probe_means
        )


@dataclass(frozen=True)
class Centre:
    """The training mean (p,) of each column. A missing entry reads as this mean.

    `distant` is set when some mean is so large against its column's spread that it must be
    subtracted before multiplying. `benign` is set when centred columns lose nothing that matters
    to a ranking by being rounded to float32.
    """

    backend: Backend
    means: np.ndarray
    distant: bool = False
    benign: bool = False
    _subsets: dict[int, Centre] = field(default_factory=dict)

    @cached_property
    def on_device(self) -> Array:
        return self.backend.upload(self.means)

    def subset(self, key: int, columns: np.ndarray) -> Centre:
        """The centre of some columns, made once for each `key`."""
        if key not in self._subsets:
            self._subsets[key] = replace(self, means=self.means[columns], _subsets={})
        return self._subsets[key]


class Columns(ABC):
    """An n × p matrix from which columns can be gathered: all that prediction needs.

    Attributes
    ----------
    epsilon : the relative rounding error of the stored values.
    is_packed : whether these are genotypes, as `codes` stores them.
    """

    backend: Backend
    shape: tuple[int, int]
    epsilon = float(np.finfo(np.float64).eps)
    is_packed = False

    @abstractmethod
    def gather(self, columns: np.ndarray, fill: np.ndarray) -> Array:
        """``X[:, columns].T`` in float64, a new array, with `fill` (one per column) for missing."""

    def packed_rows(self, columns: np.ndarray) -> Array:
        """If `is_packed`: some columns as packed rows of these samples."""
        raise NotImplementedError

    def combine(
        self, columns: np.ndarray, means: np.ndarray, weights: np.ndarray, rough: bool = False
    ) -> Array:
        """``weights @ (X[:, columns] - means).T``. If `rough`, the weights need only 15 bits."""
        result = self.backend.zeros(*weights.shape[:-1], self.shape[0])
        for span in spans(len(columns), self.backend.block_bytes // (8 * self.shape[0])):
            block = self.gather(columns[span], means[span])
            block -= self.backend.upload(means[span])[:, None]
            result += self.backend.upload(weights[..., span]) @ block
        return result

    def original_means(self, means: np.ndarray) -> np.ndarray:
        """From its columns' training `means`, those of the columns as the user gave them."""
        return means

    @property
    def location(self) -> str:
        """Where the work on this matrix runs."""
        return self.backend.name

    @property
    def compiled(self) -> bool:
        """Whether the Numba kernels are usable in this process, and worth loading."""
        return False

    def evict(self) -> bool:
        """Free device memory by streaming X. False if nothing could be freed."""
        return False

    def within_memory(self, work: Callable[[], T]) -> T:
        """Run `work`. If memory runs out, evict X and run it again, while that frees anything."""
        while True:
            try:
                return work()
            except MemoryError:
                if not self.evict():
                    raise

    def __enter__(self) -> Self:
        self._active = self.backend.activate()
        self._active.__enter__()
        return self

    def __exit__(self, *exception: object) -> None:
        self._active.__exit__(None, None, None)


class Design(Columns):
    """A matrix that can be scanned in this process.

    Attributes
    ----------
    precision : the dtype in which `correlate` works. Residuals for genotypes may keep only 15 bits.
    noise : if `moments` are rough, the strength below which a direction is known to be rounding.
    """

    precision: np.dtype = np.dtype(np.float64)
    noise = 0.0

    @abstractmethod
    def moments(self, columns: np.ndarray, weighting: Weighting) -> Moments:
        """The moments of the groups `columns` (B, K). Missing entries read as the mean."""

    @abstractmethod
    def correlate(self, residuals: Array, centre: Centre) -> Array:
        """``(X - means).T @ residuals.T`` as (p, R), for float64 residuals (R, n)."""

    def round_trip(self, residuals: Array, centre: Centre, scales: Array) -> Array:
        """The centred columns' sums (R, n), weighted by `correlate` times `scales` (1, p).

        Both products need only 15 bits. A design that may be streamed makes them in one read.
        """
        products = self.backend.xp.astype(self.correlate(residuals, centre), scales.dtype).T
        weights = self.backend.download(self.backend.xp.where(scales > 0, products, 0.0) * scales)
        own = np.flatnonzero(weights.any(axis=0))
        return self.combine(own, centre.means[own], weights[:, own], True)

    @property
    def compiled(self) -> bool:
        return worth_compiling(self.backend, self.shape)

    def in_precision(self, values: Array) -> Array:
        xp = self.backend.xp
        return xp.astype(values, getattr(xp, self.precision.name), copy=False)

    def gathered_moments(
        self, columns: np.ndarray, weighting: Weighting, means: np.ndarray
    ) -> Moments:
        """`moments` by way of `gather`, for the few groups that a faster route cannot take."""
        xp, (count, size), n = self.backend.xp, columns.shape, self.shape[0]
        parts = []
        for span in spans(count, self.backend.block_bytes // (8 * n * size)):
            block = self.gather(columns[span].ravel(), means[span].ravel())
            parts.append(weighting.moments(xp.reshape(block, (-1, size, n))))
        return Moments.join(xp, parts)
