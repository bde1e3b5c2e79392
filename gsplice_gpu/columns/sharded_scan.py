"""A scan whose groups live on Dask workers. Residuals go out; each shard's best come back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..backend import Array
from ..data.terms import Forms, Terms
from ..designs.sharded import Shard, ShardedDesign
from .basis import Frame
from .local_scan import LocalScan
from .scan import Answer, NotFiniteError, Query, Scan

T = TypeVar("T")


class _ShardScan:
    """A `LocalScan` on a worker. Like its shard, it travels as a recipe and is built again."""

    def __init__(
        self, shard: Shard, columns: np.ndarray, frame: Frame, rows: np.ndarray, forms: Forms
    ) -> None:
        """`rows` has the weights, the probe and then the covariates, which `frame` lacks."""
        self._recipe = (shard, columns, frame, rows, forms)

    def __reduce__(self) -> tuple[Any, ...]:
        return _ShardScan, self._recipe

    def __sizeof__(self) -> int:
        """A move would ship the shard too."""
        return self._recipe[0].__sizeof__() + int(self._recipe[0].index.factor_bytes)

    @cached_property
    def _scan(self) -> LocalScan:
        shard, columns, frame, rows, forms = self._recipe
        frame = replace(frame, backend=shard.design.backend, weights=rows[0], covariates=rows[2:])
        try:
            return LocalScan(shard.design, shard.index, frame, rows[1], forms)
        except NotFiniteError as error:
            raise NotFiniteError(int(columns[error.column]), error.row) from None

    def _call(self, work: Callable[[LocalScan], T]) -> T:
        design = self._recipe[0].design
        with design.backend.activate():
            return design.within_memory(lambda: work(self._scan))

    def summary(self) -> tuple[np.ndarray, ...]:
        gains, scan = self._call(LocalScan.first_gains), self._scan
        by_column = np.stack([scan.means, scan.spreads, scan.first_products, scan.explained])
        return scan.ranks, by_column, gains

    def best(self, residuals: np.ndarray | None, thresholds: np.ndarray, count: int) -> Answer:
        return self._call(lambda scan: scan.best(residuals, thresholds, count))

    def dual(self, residual: np.ndarray) -> np.ndarray:
        return self._call(lambda scan: scan.dual(residual))


class ShardedScan:
    def __init__(
        self, design: ShardedDesign, frame: Frame, probe: np.ndarray, terms: Terms
    ) -> None:
        self._design, self._frame, self._probe, self._terms = design, frame, probe, terms
        rows = design.share(np.vstack([frame.weights, probe, frame.covariates]))
        bare = replace(frame, weights=np.zeros(0), covariates=np.zeros(0))
        self._scans = [
            design.keep(
                number, _ShardScan, shard, design.columns[number], bare, rows, terms.offered
            )
            for number, shard in enumerate(design.shards)
        ]
        self._numbers = list(map(terms.of_groups, design.groups))
        self.ranks, self._first = np.zeros(len(terms), int), np.zeros(len(terms))
        by_column = np.zeros((4, design.shape[1]))
        self.means, self.spreads, self.first_products, self.explained = by_column
        summaries = design.run(_ShardScan.summary, self._scans)
        for groups, columns, summary in zip(self._numbers, design.columns, summaries, strict=True):
            self.ranks[groups], by_column[:, columns], self._first[groups] = summary
        self.kinds = terms.kinds(self.ranks)

    def best(
        self, residuals: Array | None, thresholds: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        answers = self._design.run(_ShardScan.best, self._scans, residuals, thresholds, count)
        pairs = zip(self._numbers, answers, strict=True)
        groups = np.hstack([numbers[local] for numbers, (local, _) in pairs])
        scores = np.hstack([values for _, values in answers])
        top = self._design.backend.top(scores, min(count, scores.shape[1]))
        return np.take_along_axis(groups, top, 1), np.take_along_axis(scores, top, 1)

    def answer(self, queries: Sequence[Query]) -> list[Answer]:
        return [query.scan.best(*query[1:]) for query in queries]

    def with_ridge(self, ridge: float) -> ShardedScan:
        if ridge == self._frame.ridge:
            return self
        return ShardedScan(
            self._design, replace(self._frame, ridge=ridge), self._probe, self._terms
        )

    def for_probes(self, probes: np.ndarray) -> list[Scan]:
        return [ShardedScan(self._design, self._frame, probe, self._terms) for probe in probes]

    def first_gains(self) -> np.ndarray:
        return self._first

    def dual(self, residual: Array) -> np.ndarray:
        dual, design = np.zeros(len(self.means)), self._design
        parts = design.run(_ShardScan.dual, self._scans, residual)
        for columns, part in zip(design.columns, parts, strict=True):
            dual[columns] = part
        return dual
