"""Assemble a search: the one read of the design for its factors, and the rules to splice by."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from ..designs.base import Design
from ..designs.sharded import ShardedDesign
from .basis import Basis, Frame, covariate_basis
from .criteria import Criterion, Dimensions, make_criterion
from .problem import Problem, Settings
from .response import Response
from .scan import LocalScan, Scan
from .search import Search
from .sharded_scan import ShardedScan
from .splicing import Splicer
from .working_set import WorkingSet


class Setup(NamedTuple):
    """A search, the basis of its covariates, and the groups too wide to take part."""

    search: Search
    covariates: Basis
    too_wide: np.ndarray


def set_up(
    problem: Problem,
    settings: Settings,
    on_step: Callable[[], object],
    test_weights: np.ndarray | None = None,
) -> Setup:
    design, loss = problem.design, problem.loss
    weights = problem.weights / problem.weights.max()
    weights /= weights.sum()
    intercept = bool(settings.fit_intercept)
    covariates = covariate_basis(problem.covariates, weights, intercept)
    frame = Frame(
        design.backend, weights, intercept, covariates.rows, float(settings.ridge), design.epsilon
    )
    response = Response(problem.y, loss, frame)
    scan = _open_scan(problem, frame, response.probe)
    dimensions, too_wide = _dimensions(problem, settings, frame, scan.ranks)

    def paper_threshold(size: int) -> float:
        return 2 * dimensions.paper_threshold(size) / response.unit**2

    judge = make_criterion(settings, loss, dimensions)
    least_loss = settings.paper or settings.size is not None
    literal = settings.paper or settings.threshold == "paper" or settings.max_exchange == 0
    splicer = Splicer(
        objective=Criterion(loss, dimensions) if least_loss else judge,
        forced=problem.forced,
        max_exchange=settings.max_exchange,
        threshold=paper_threshold if settings.threshold == "paper" else None,
        # A harder search finds true groups more often, but does not predict better.
        exact=not literal and settings.criterion != "cv",
    )
    working = WorkingSet(design, problem.index, frame, scan.means)
    search = Search(
        scan,
        working,
        response,
        splicer,
        judge,
        literal=literal,
        test_weights=test_weights,
        on_step=on_step,
    )
    return Setup(search, covariates, too_wide)


def _open_scan(problem: Problem, frame: Frame, probe: np.ndarray) -> Scan:
    if isinstance(problem.design, Design):
        return LocalScan(problem.design, problem.index, frame, probe)
    return ShardedScan(cast(ShardedDesign, problem.design), frame, probe)


def _dimensions(
    problem: Problem, settings: Settings, frame: Frame, ranks: np.ndarray
) -> tuple[Dimensions, np.ndarray]:
    used = problem.weights > 0
    n, forced = int(used.sum()), list(problem.forced)
    fixed = len(frame.base) + int(ranks[forced].sum())
    # No model may be large enough to fit noise perfectly, unless held-out data judge a ridge fit.
    room = n - fixed - 1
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
    return Dimensions(ranks, problem.y[used], n - fixed, room), too_wide
