"""A scan whose groups live on Dask workers. Residuals go out; each shard's best come back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...backend import Array
from ...designs.sharded import Shard, ShardedDesign
from .basis import Frame
from .scan import Answer, LocalScan, NotFiniteError, Query


class _ShardScan:
    """A `LocalScan` on a worker. Like its shard, it travels as a recipe and is built again."""

    def __init__(self, shard: Shard, columns: np.ndarray, frame: Frame, probe: np.ndarray) -> None:
        self._recipe = (shard, columns, frame, probe)

    def __reduce__(self) -> tuple[Any, ...]:
        return _ShardScan, self._recipe

    @cached_property
    def _scan(self) -> LocalScan:
        shard, columns, frame, probe = self._recipe
        frame = replace(frame, backend=shard.design.backend)
        try:
            return LocalScan(shard.design, shard.index, frame, probe)
        except NotFiniteError as error:
            raise NotFiniteError(int(columns[error.column]), error.row) from None

    def _call(self, work: Any) -> Any:
        design = self._recipe[0].design
        with design.backend.activate():
            return design.within_memory(lambda: work(design.backend.upload))

    def summary(self) -> tuple[np.ndarray, ...]:
        scan = self._call(lambda _: self._scan)
        by_column = np.stack([scan.means, scan.spreads, scan.first_products])
        return scan.ranks, by_column, self._call(lambda _: scan.first_gains())

    def best(self, residuals: np.ndarray | None, hurdles: np.ndarray, count: int) -> Any:
        return self._call(
            lambda up: self._scan.best(None if residuals is None else up(residuals), hurdles, count)
        )

    def dual(self, residual: np.ndarray) -> np.ndarray:
        return self._call(lambda upload: self._scan.dual(upload(residual)))


class ShardedScan:
    def __init__(self, design: ShardedDesign, frame: Frame, probe: np.ndarray) -> None:
        self._design, self._probe = design, probe
        self._scans = [
            design.keep(number, _ShardScan, shard, design.columns[number], replace(frame), probe)
            for number, shard in enumerate(design.shards)
        ]
        n_groups = sum(map(len, design.groups))
        self.ranks, self._first = np.zeros(n_groups, int), np.zeros(n_groups)
        by_column = np.zeros((3, design.shape[1]))
        self.means, self.spreads, self.first_products = by_column
        summaries = design.run(_ShardScan.summary, self._scans)
        for groups, columns, summary in zip(design.groups, design.columns, summaries, strict=True):
            self.ranks[groups], by_column[:, columns], self._first[groups] = summary

    def best(
        self, residuals: Array | None, hurdles: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        answers = self._design.run(_ShardScan.best, self._scans, residuals, hurdles, count)
        pairs = zip(self._design.groups, answers, strict=True)
        groups = np.hstack([numbers[local] for numbers, (local, _) in pairs])
        scores = np.hstack([values for _, values in answers])
        top = self._design.backend.top(scores, min(count, scores.shape[1]))
        return np.take_along_axis(groups, top, 1), np.take_along_axis(scores, top, 1)

    def answer(self, queries: Sequence[Query]) -> list[Answer]:
        return [query.scan.best(*query[1:]) for query in queries]

    def with_ridge(self, frame: Frame) -> ShardedScan:
        return ShardedScan(self._design, frame, self._probe)

    def first_gains(self) -> np.ndarray:
        return self._first

    def dual(self, residual: Array) -> np.ndarray:
        dual, design = np.zeros(len(self.means)), self._design
        parts = design.run(_ShardScan.dual, self._scans, residual)
        for columns, part in zip(design.columns, parts, strict=True):
            dual[columns] = part
        return dual
