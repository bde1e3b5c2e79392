"""A design spread over the workers of a Dask cluster, in shards of whole groups."""

from __future__ import annotations

import time
import uuid
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakSet

import numpy as np

from ..backend import HOST, Array, Backend, choose_backend
from ..backend.memory import amount
from ..data.groups import GroupIndex
from ..data.wording import counted, for_user
from .base import Centre, Columns, Design
from .choice import fit_needs, open_local
from .genotypes import Genotypes, without_tables

#: Seconds to wait for a replacement when the cluster has no worker.
WORKER_TIMEOUT = 30.0
#: A dense shard is assembled from its chunks in one piece, so this bounds the memory that takes.
SHARD_BYTES = 1 << 30
#: Larger arrays stay out of each shard's task, and Dask warns of any task over 10 MB.
_SENT_APART_FROM, _PIECE_BYTES = 1 << 14, 4 << 20


class _LostError(RuntimeError):
    pass


def _is_large(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.nbytes > _SENT_APART_FROM


def _side_by_side(*pieces: np.ndarray) -> np.ndarray:
    return np.concatenate(pieces, axis=-1)


def _memory(dask_worker: Any) -> tuple[float, ...]:
    """Its limit and use; and the shares of the limit at which results, or any use, spill."""
    manager = dask_worker.memory_manager
    shares = manager.memory_target_fraction, manager.memory_spill_fraction
    used = dask_worker.monitor.get_process_memory()
    return manager.memory_limit or 0, used, *(share or np.inf for share in shares)


def find_client(*, required: bool) -> Any:
    """The current client, or None. A task on a worker does not take over the cluster it is in."""
    try:
        from distributed import default_client
        from distributed.worker import thread_state

        if required or not hasattr(thread_state, "execution_state"):
            return default_client()
    except (ImportError, ValueError) as error:
        if required:
            raise ValueError(
                "X is a Dask array, which needs a cluster: install the `dask` extra and create a "
                "dask.distributed.Client first, or pass X.compute()."
            ) from error
    return None


class Shard:
    """One worker's columns and groups, as an ordinary design on that worker's own device.

    What is built from the data is left out of a pickle and built again, so Dask may move or spill
    a shard between devices.
    """

    def __init__(self, X: Any, index: GroupIndex, device: str | Backend) -> None:
        self._X, self.index, self._device = X, index, device

    def __reduce__(self) -> tuple[Any, ...]:
        return Shard, (self._X, self.index, self._device)

    def __sizeof__(self) -> int:
        """What moving it would cost, by which Dask decides whether to steal its tasks."""
        return int(self._X.nbytes)

    @cached_property
    def design(self) -> Design:
        needs = fit_needs(self._X, self.index)
        return open_local(self._X, choose_backend(self._device, self._X), needs)

    def describe(self) -> tuple[str, float]:
        return self.design.location, self.design.epsilon

    def gather(self, columns: np.ndarray, fill: np.ndarray) -> np.ndarray:
        with self.design.backend.activate():
            return self.design.backend.download(self.design.gather(columns, fill))

    def packed_rows(self, columns: np.ndarray) -> np.ndarray:
        with self.design.backend.activate():
            return self.design.backend.download(self.design.packed_rows(columns))

    def apply(self, function: Callable[..., np.ndarray], *args: Any) -> np.ndarray:
        """``function(design, *args)``, with the device ready."""
        with self.design.backend.activate():
            return self.design.within_memory(lambda: function(self.design, *args))


def _correlate(design: Design, residuals: np.ndarray, means: np.ndarray, *flags: bool) -> Any:
    backend = design.backend
    centre = Centre(backend, means, flags[0], flags[1])
    return backend.download(design.correlate(backend.upload(residuals), centre)).T


def _round_trip(design: Design, residuals: np.ndarray, values: np.ndarray, *flags: bool) -> Any:
    backend = design.backend
    centre, scales = Centre(backend, values[0], flags[0], flags[1]), backend.upload(values[1:])
    return backend.download(design.round_trip(backend.upload(residuals), centre, scales))


def _combine(design: Design, columns: np.ndarray, values: np.ndarray, rough: bool) -> np.ndarray:
    return design.backend.download(design.combine(columns, values[0], values[1:], rough))


class ShardedDesign(Columns):
    """The client's view. It holds futures, and the few columns that the solver gathers.

    Attributes
    ----------
    shards : a future `Shard` for each part.
    groups, columns : for each shard, the global numbers of its groups and columns. If `whole`, the
        columns that are in no group are shared out too.
    """

    def __init__(
        self, client: Any, X: Any, device: str | Backend, index: GroupIndex, whole: bool = False
    ) -> None:
        if not np.isfinite(X.shape).all():
            raise ValueError("X has chunks of unknown size; call X.compute_chunk_sizes() first.")
        self.backend, self.shape, self._client = HOST, X.shape, client
        self.is_packed = isinstance(X, Genotypes)
        self._kept: WeakSet[Any] = WeakSet()
        workers = self._await_workers()
        rounds = -(-getattr(X, "nbytes", 1) // (SHARD_BYTES * len(workers)))
        self.groups = _partition(index, rounds * len(workers))
        self._homes = [workers[number % len(workers)] for number in range(len(self.groups))]
        self.columns, self.shards = [], []
        self._owner, self._local = np.zeros((2, X.shape[1]), int)
        loose = np.setdiff1d(np.arange(X.shape[1] * whole), index.columns)
        extras = np.array_split(loose, len(self.groups))
        try:
            for number, groups in enumerate(self.groups):
                grouped, own = index.subset(groups)
                columns = np.union1d(grouped, extras[number])
                # The user's labels need not be picklable.
                own = replace(
                    own, labels=groups, columns=columns.searchsorted(grouped)[own.columns]
                )
                self.columns.append(columns)
                self._owner[columns], self._local[columns] = number, np.arange(len(columns))
                self.shards.append(self.keep(number, Shard, self._piece(X, columns), own, device))
            devices, epsilons = zip(*self.run(Shard.describe, self.shards), strict=True)
            self._warn_of_spilling(X, index)
        except BaseException:
            self._release()
            raise
        self.epsilon = max(epsilons)
        used = counted(len(set(self._homes)), "worker")
        self._location = f"dask: {used} on {', '.join(sorted(set(devices)))}"

    def _warn_of_spilling(self, X: Any, index: GroupIndex) -> None:
        """Dask counts a shard and its scan as two copies of X, and a mapped file as memory."""
        size = X.nbytes * (1 if isinstance(X, Genotypes) else 1.5)
        share = (size + index.factor_bytes) / len(set(self._homes))
        states = self._client.run(_memory, on_error="ignore").values()
        if tight := [
            limit
            for limit, used, target, spill in states
            if limit and (2 * share > target * limit or used + share > spill * limit)
        ]:
            warnings.warn(
                f"A Dask worker has a memory limit of {amount(min(tight))}, and its part of X "
                f"takes {amount(share)}. Dask may spill that to disk, which repeats the first read "
                "of X at every pass. Start the workers with --memory-limit 0"
                + for_user(", or memory_limit=0.", "."),
                UserWarning,
                stacklevel=2,
            )

    def _piece(self, X: Any, columns: np.ndarray) -> Any:
        if isinstance(X, Genotypes):
            return without_tables(X, columns)
        consecutive = columns[-1] - columns[0] == len(columns) - 1
        piece = X[:, columns[0] : columns[-1] + 1] if consecutive else X[:, columns]
        return self._client.compute(piece)

    @property
    def location(self) -> str:
        return self._location

    def submit(self, number: int, function: Callable[..., Any], *args: Any) -> Any:
        """Run `function` on the worker of shard `number`, or elsewhere if that worker is gone."""
        return self._client.submit(
            function,
            *args,
            key=f"gsplice-{function.__name__}-{uuid.uuid4().hex}",
            workers=[self._homes[number]],
            allow_other_workers=True,
        )

    def keep(self, number: int, function: Callable[..., Any], *args: Any) -> Any:
        """`submit`, for a result that stays on the worker until it is dropped or the fit ends."""
        future = self.submit(number, function, *args)
        self._kept.add(future)
        return future

    def run(
        self,
        function: Callable[..., Any],
        targets: Sequence[Any],
        *args: Any,
        own: Callable[[int], Sequence[Any]] = lambda _: (),
    ) -> list[Any]:
        """``function(target, *args, *own(shard))`` for each shard's target. Large `args` are sent
        only once."""

        def attempt(args: Sequence[Any]) -> list[Any]:
            return self._collect(
                [self.submit(i, function, t, *args, *own(i)) for i, t in enumerate(targets)]
            )

        if not any(map(_is_large, args)):
            return attempt(args)
        self._await_workers()
        sent = list(args)
        try:
            for at in (at for at, arg in enumerate(args) if _is_large(arg)):
                sent[at] = self._client.scatter(args[at], hash=False)
            return attempt(sent)
        except (_LostError, OSError):  # a scatter can neither outlive its worker nor be rebuilt
            return attempt([self.share(arg) for arg in args])
        finally:
            for future in (own for own, arg in zip(sent, args, strict=True) if own is not arg):
                future.release()

    def share(self, value: Any) -> Any:
        """A value for the tasks of all shards. A large array is sent once, and can be rebuilt."""
        if not _is_large(value):
            return value
        pieces = np.array_split(value, -(-value.nbytes // _PIECE_BYTES), axis=-1)
        return self.keep(0, _side_by_side, *(self.keep(0, np.array, piece) for piece in pieces))

    def _collect(self, futures: list[Any]) -> list[Any]:
        from distributed import KilledWorker, wait

        try:
            while True:
                try:
                    wait(futures, timeout=1)
                    return self._client.gather(futures)
                except TimeoutError:
                    self._await_workers()
        except (KilledWorker, CancelledError) as error:
            raise _LostError(
                "The cluster lost a part of X that it could not rebuild: workers died, perhaps for "
                f"lack of memory, or the scheduler went away. Run the fit again. ({error})"
            ) from error
        finally:
            for future in futures:
                future.release()

    def _await_workers(self) -> list[str]:
        deadline = time.monotonic() + WORKER_TIMEOUT
        while not (workers := sorted(self._client.nthreads())):
            if time.monotonic() > deadline:
                raise RuntimeError(
                    f"The Dask cluster has had no worker for {WORKER_TIMEOUT:g} s. Start some, and "
                    "run the fit again."
                )
            time.sleep(0.1)
        return workers

    def by_column(self, function: Callable[..., np.ndarray], *args: Any, **own: Any) -> np.ndarray:
        """As `run`, for a function of a shard's design that gives rows of a value per column."""
        parts = self.run(Shard.apply, self.shards, function, *args, **own)
        result = np.zeros((len(parts[0]), self.shape[1]))
        for columns, part in zip(self.columns, parts, strict=True):
            result[:, columns] = part
        return result

    def by_block(
        self,
        function: Callable[..., np.ndarray],
        split: Callable[[np.ndarray], np.ndarray],
        blocks: np.ndarray,
        *args: Any,
    ) -> np.ndarray:
        """``function(design, blocks, *args)``, which gives a result for each row of (B, K) columns.
        `split` gives that of a row whose columns are in several shards."""
        owners = self._owner[blocks]
        owners = np.where(np.ptp(owners, axis=1), -1, owners[:, 0])
        found = {at: split(blocks[at]) for at in np.flatnonzero(owners < 0).tolist()}
        rows = {int(k): np.flatnonzero(owners == k) for k in np.unique(owners[owners >= 0])}
        shared = list(map(self.share, args))
        futures = [
            self.submit(k, Shard.apply, self.shards[k], function, self._local[blocks[own]], *shared)
            for k, own in rows.items()
        ]
        for own, part in zip(rows.values(), self._collect(futures), strict=True):
            found.update(zip(own, part, strict=True))
        return np.array([found[at] for at in range(len(blocks))])

    def correlate(self, residuals: np.ndarray, centre: Centre) -> np.ndarray:
        """As `Design.correlate`."""

        def own(number: int) -> tuple[Any, ...]:
            return self.share(centre.means[self.columns[number]]), centre.distant, centre.benign

        return self.by_column(_correlate, residuals, own=own).T

    def round_trip(self, residuals: np.ndarray, centre: Centre, scales: np.ndarray) -> np.ndarray:
        """As `Design.round_trip`. A column that two shards hold counts in one."""

        def own(number: int) -> tuple[Any, ...]:
            columns = self.columns[number]
            held = scales[:, columns] * (self._owner[columns] == number)
            values = np.vstack([centre.means[columns], held])
            return self.share(values), centre.distant, centre.benign

        return np.sum(self.run(Shard.apply, self.shards, _round_trip, residuals, own=own), axis=0)

    def combine(
        self, columns: np.ndarray, means: np.ndarray, weights: np.ndarray, rough: bool = False
    ) -> Array:
        values, owner = np.vstack([means, weights]), self._owner[columns]

        def own(number: int) -> tuple[Any, ...]:
            held = owner == number
            return self.share(self._local[columns[held]]), self.share(values[:, held]), rough

        sums = np.sum(self.run(Shard.apply, self.shards, _combine, own=own), axis=0)
        return sums.reshape(*weights.shape[:-1], self.shape[0])

    def gather(self, columns: np.ndarray, fill: np.ndarray) -> Array:
        return self._fetch(Shard.gather, columns, fill)

    def packed_rows(self, columns: np.ndarray) -> np.ndarray:
        return self._fetch(Shard.packed_rows, columns)

    def _fetch(
        self, function: Callable[..., Any], columns: np.ndarray, *values: np.ndarray
    ) -> np.ndarray:
        """A row for each of `columns`, from the shards that hold them. `values` go with them."""
        owner = self._owner[columns]
        wanted = {number: np.flatnonzero(owner == number) for number in np.unique(owner).tolist()}
        futures = [
            self.submit(
                i, function, self.shards[i], self._local[columns[own]], *(v[own] for v in values)
            )
            for i, own in wanted.items()
        ]
        blocks = self._collect(futures)
        result = np.empty((len(columns), blocks[0].shape[1]), blocks[0].dtype)
        for own, block in zip(wanted.values(), blocks, strict=True):
            result[own] = block
        return result

    def _release(self) -> None:
        for future in list(self._kept):
            future.release()

    def __exit__(self, *exception: object) -> None:
        self._release()


#: A matrix that gives products with all of its columns.
Scanned = Design | ShardedDesign


def _partition(index: GroupIndex, count: int) -> list[np.ndarray]:
    """Up to `count` sets of groups, of about equal width, each from one stretch of columns."""
    order = np.argsort(index.positions, kind="stable")
    ends = np.cumsum(index.sizes[order])
    cuts = np.searchsorted(ends, ends[-1] * np.arange(1, count) / count, side="right")
    return [np.sort(part) for part in np.split(order, cuts) if len(part)]
