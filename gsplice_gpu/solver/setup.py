"""Assemble a search: the one read of the design for its factors, and the rules to splice by."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby
from math import log
from typing import NamedTuple, cast

import numpy as np

from ..backend import HOST
from ..designs.base import Columns, Design
from ..designs.sharded import ShardedDesign
from .columns.basis import Basis, Frame, covariate_basis
from .columns.scan import LocalScan, Scan
from .columns.sharded_scan import ShardedScan
from .columns.stacked import StackedScan
from .columns.working_set import WorkingSet, worth_copying
from .models.fitter import open_fitter
from .models.losses import Loss
from .models.response import Response
from .problem import Problem, Settings
from .selection.criteria import Calibrated, Criterion, Dimensions, ExtendedBic
from .selection.search import Search
from .selection.splicing import Splicer


class Setup(NamedTuple):
    """A search, the basis of its covariates, and the groups too wide to take part."""

    search: Search
    covariates: Basis
    too_wide: np.ndarray


def frame_of(problem: Problem, intercept: bool, ridge: float = 0.0) -> tuple[Frame, Basis]:
    """What a problem's groups are orthonormalised against, and the basis of its covariates."""
    design, weights = problem.design, problem.weights / problem.weights.max()
    weights /= weights.sum()
    covariates = covariate_basis(problem.covariates, weights, intercept)
    frame = Frame(design.backend, weights, intercept, covariates.rows, ridge, design.epsilon)
    return frame, covariates


def set_up(
    problem: Problem,
    settings: Settings,
    on_step: Callable[[int], object],
    test_weights: np.ndarray | None = None,
    known: Scan | None = None,
    may_copy: bool = True,
) -> Setup:
    """`known` is a scan of this problem, under any ridge penalty, which spares a read.

    With `may_copy`, a small working set is searched on the host.
    """
    frame, covariates = frame_of(problem, bool(settings.fit_intercept), float(settings.ridge))
    design = problem.design
    copied = may_copy and worth_copying(design, problem.index)
    response = problem.loss.response(problem.y, replace(frame, backend=HOST) if copied else frame)
    loss = response.loss
    scan = (
        _open_scan(problem, frame, response.probe)
        if known is None
        else known.with_ridge(frame.ridge)
    )
    dimensions, too_wide = _dimensions(problem, settings, response, scan.ranks)

    def paper_threshold(size: int) -> float:
        return 2 * dimensions.paper_threshold(size) / response.unit**2

    judge = _criterion(settings, loss, dimensions)
    least_loss = settings.paper or settings.size is not None
    literal = settings.literal
    splicer = Splicer(
        objective=Criterion(loss, dimensions) if least_loss else judge,
        forced=problem.forced,
        max_exchange=settings.max_exchange,
        threshold=paper_threshold if settings.threshold == "paper" else None,
        # A harder search finds true groups more often, but does not predict better.
        exact=not literal and settings.criterion != "cv",
        screen=settings.stepwise,
    )
    working = WorkingSet(design, problem.index, frame, scan.means, copied)
    search = Search(
        scan,
        open_fitter(working, response),
        splicer,
        judge,
        literal=literal,
        test_weights=test_weights,
        on_step=on_step,
    )
    return Setup(search, covariates, too_wide)


class SharedScans:
    """Scans for several problems. The groups are factored once for adjacent ones on one design."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._last: dict[Columns, Scan] = {}

    def of(self, problems: Sequence[Problem]) -> list[Scan]:
        runs = groupby(problems, lambda problem: problem.design)
        return [scan for design, alike in runs for scan in self._on(design, list(alike))]

    def _on(self, design: Columns, problems: Sequence[Problem]) -> list[Scan]:
        settings = self._settings
        frame = frame_of(problems[0], bool(settings.fit_intercept), float(settings.ridge))[0]
        on_host = replace(frame, backend=HOST)
        probes = np.stack([own.loss.response(own.y, on_host).probe for own in problems])
        if design in self._last:
            return self._last[design].for_probes(probes)
        first = _open_scan(problems[0], frame, probes[0])
        self._last = {design: first}
        return [first, *first.for_probes(probes[1:])]


def _open_scan(problem: Problem, frame: Frame, probe: np.ndarray) -> Scan:
    if probe.ndim == 2:
        first = _open_scan(problem, frame, probe[0])
        return StackedScan([first, *first.for_probes(probe[1:])])
    if isinstance(problem.design, Design):
        return LocalScan(problem.design, problem.index, frame, probe)
    return ShardedScan(cast(ShardedDesign, problem.design), frame, probe)


def _dimensions(
    problem: Problem, settings: Settings, response: Response, ranks: np.ndarray
) -> tuple[Dimensions, np.ndarray]:
    used, frame, outputs = problem.weights > 0, response.frame, response.outputs
    n, forced = int(used.sum()), list(problem.forced)
    fixed = len(frame.base) + int(ranks[forced].sum()) // outputs
    # No model may be large enough to fit noise perfectly, unless held-out data judge a ridge fit.
    room = outputs * response.loss.room(n - fixed)
    if settings.ridge and settings.criterion == "cv":
        room = int(ranks.sum())
    elif fixed >= n and (forced or len(frame.covariates)):
        raise ValueError(
            f"The intercept, covariates and always_include groups take {fixed} degrees of freedom "
            f"and there are only {n} samples. Remove some of them."
        )
    ranks = ranks.copy()
    ranks[forced] = 0
    too_wide = np.flatnonzero(ranks > max(room, 0))
    ranks[too_wide] = 0
    return Dimensions(ranks, problem.y[used], outputs * (n - fixed), room), too_wide


def _criterion(settings: Settings, loss: Loss, dimensions: Dimensions) -> Criterion:
    name = settings.criterion
    if name == "calibrated":
        return Calibrated(loss, dimensions, settings.error_rate)
    if name == "gic":
        return Criterion(loss, dimensions, log(max(dimensions.n_groups, 2)) * dimensions.log_log_n)
    if name == "cv":
        # Held-out data choose the size. Within a size a column pays what noise earns on average,
        # unless a ridge already shrinks it: charging both leaves only groups of low rank.
        return Criterion(loss, dimensions, 0.0 if settings.ridge else 1.0)
    return {"bic": Criterion, "ebic": ExtendedBic}[name](loss, dimensions, log(dimensions.n))
