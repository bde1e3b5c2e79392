"""Assemble a search: the one read of the design for its factors, and the rules to splice by."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import log
from typing import NamedTuple, cast

import numpy as np

from ..backend import HOST
from ..columns.basis import Basis, Frame
from ..columns.local_scan import LocalScan
from ..columns.scan import Scan
from ..columns.sharded_scan import ShardedScan
from ..columns.stacked import StackedScan
from ..columns.working_set import WorkingSet
from ..data.groups import GroupIndex
from ..data.terms import ALL, BURDEN, SPARSE, Terms
from ..data.wording import option
from ..designs.base import Columns, Design
from ..designs.sharded import ShardedDesign
from ..families.family import Family
from ..families.fits.fitter import Fitter
from ..inference.inflation import left_of_inflation, polygenic_discount
from ..inference.marginal import first_scores
from ..losses.samples import SampleLoss
from ..null.draws import Draws
from ..null.model import Independent, NullModel
from ..null.ranks import RankBased
from ..null.variances import Variances
from ..search.criteria import Calibrated, Criterion, Dimensions, ExtendedBic, FalseDiscovery
from ..search.loss import Groups, Likelihood
from ..search.splicing import Splicer
from ..search.state import L, Search
from .problem import Problem, Settings


class Setup(NamedTuple):
    """A search, the basis of its covariates, and the groups too wide to take part."""

    search: Search
    covariates: Basis
    too_wide: np.ndarray


def set_up(
    problem: Problem,
    settings: Settings,
    on_sweep: Callable[[int], object],
    test_weights: np.ndarray | None = None,
    known: Scan | None = None,
) -> Setup:
    """`known` is a scan of this problem, under any ridge penalty, which spares a read."""
    frame, covariates = problem.frame(bool(settings.fit_intercept), float(settings.ridge))
    design, family = problem.design, problem.family(problem.y, frame)
    scan = (
        _open_scan(problem, frame, family.probe) if known is None else known.with_ridge(frame.ridge)
    )
    draws = Draws(design, lambda: (scan, family.probe * frame.weights))
    null = problem.null or (RankBased(frame, draws) if settings.robust else Independent())
    terms = _terms(problem, settings, family, scan)
    dimensions, too_wide = _dimensions(problem, settings, family, terms, scan.ranks)

    fitter = cast(type[Fitter], type(family).fitter)
    # The paper's exchanges are exact for every model, which takes one block.
    working = WorkingSet(design, terms, frame, scan, not settings.literal)
    loss = SampleLoss(scan, fitter(working, family), terms, null, settings.guarded, test_weights)
    if settings.robust and not settings.paper:
        loss.variances = problem.variances or variances_of(
            loss, design, partial(_tested, null, loss.observed), places=problem.places
        )
    noise = _noise_beside_signals(family, scan, terms, null.scale) if settings.fdr else 1.0
    search = search_on(
        loss, family, dimensions, settings, problem.forced, on_sweep, null.scale, noise
    )
    return Setup(search, covariates, too_wide)


def _noise_beside_signals(family: Family, scan: Scan, terms: Terms, scale: float) -> float:
    whole = slice(len(terms.groups))
    return left_of_inflation(
        scale * first_scores(family, scan)[whole], scan.ranks[whole], not terms.plain
    )


def search_on(
    loss: L,
    family: Likelihood,
    dimensions: Dimensions,
    settings: Settings,
    forced: Groups,
    on_sweep: Callable[[int], object],
    scale: float = 1.0,
    inflation: float = 1.0,
) -> Search[L]:
    """Under the criterion and the rules of exchange that the settings ask for.

    `scale` is as in `Criterion`, and `inflation` as in `FalseDiscovery`.
    """

    def paper_threshold(size: int) -> float:
        return 2 * dimensions.paper_threshold(size) / family.unit**2

    objective = judge = _criterion(settings, family, dimensions, scale)
    if settings.fdr:
        objective = judge = FalseDiscovery(family, dimensions, settings.fdr, scale, inflation)
    elif not dimensions.terms.plain and (settings.size is not None or settings.criterion == "cv"):
        # These settle the number of groups. Only a penalty can settle their forms.
        objective = Calibrated(family, dimensions, settings.error_rate, scale)
    elif settings.paper or settings.size is not None:
        objective = Criterion(family, dimensions, scale=scale)
    threshold = paper_threshold if settings.threshold == "paper" else None
    splicer = Splicer(loss, objective, forced, settings.max_exchange, threshold)
    return Search(loss, splicer, judge, on_sweep)


def _tested(null: NullModel, fitter: Fitter) -> tuple[np.ndarray, np.ndarray | float]:
    """As `Variances` takes them."""
    family, frame = fitter.family, fitter.family.frame
    if probes := [trait.probe for trait in null.start(family).traits]:
        return np.array(
            [own if (new := null.adjusted(own)) is None else new for own in probes]
        ), 1.0
    residual, curvature = family.derivatives(eta := fitter.fit(()).predictor())
    adjusted = null.score_residuals(family, eta, len(frame.base))
    found = family.apart(adjusted.values if adjusted else residual), family.diagonal(curvature)
    weights = np.where(frame.weights > 0, frame.weights, 1)
    residuals, expected = frame.backend.download_all(*found)
    return residuals / weights, expected / weights


def variances_of(
    loss: SampleLoss,
    design: Columns,
    residuals: Callable[[], tuple[np.ndarray, np.ndarray | float]],
    free: bool = True,
    places: np.ndarray | None = None,
) -> Variances:
    """For the terms of a `loss`. They are not `free` where it only stands for a likelihood."""
    family, scan = loss.observed.family, loss.scan
    frame = replace(family.frame, ridge=0.0) if family.frame.ridge else family.frame
    scan = scan.outputs[0] if isinstance(scan, StackedScan) else scan
    return Variances(
        design, scan, loss.terms, frame, residuals, free and bool(family.traits), places
    )


def draws_for(problem: Problem) -> Draws:
    """For use outside a search, by a read of its own."""

    def read() -> tuple[Scan, np.ndarray]:
        columns, count = np.unique(problem.index.columns), len(problem.y)
        singles = GroupIndex(columns, np.arange(len(columns) + 1), columns)
        plain = replace(problem, index=singles, forms=(ALL,), covariates=np.zeros((count, 0)))
        frame = plain.frame(True)[0]
        probe = problem.family(problem.y, replace(frame, backend=HOST)).probe
        return _open_scan(plain, frame, probe), probe * frame.weights

    return Draws(problem.design, read)


def shared_scans(problems: Sequence[Problem], settings: Settings, known: Scan | None) -> list[Scan]:
    """For problems that differ only in their trait, with the factors of any `known` scan."""
    frame = problems[0].frame(bool(settings.fit_intercept), float(settings.ridge))[0]
    on_host = replace(frame, backend=HOST)
    probes = np.stack([own.family(own.y, on_host).probe for own in problems])
    if known is not None:
        return known.for_probes(probes)
    first = _open_scan(problems[0], frame, probes[0])
    return [first, *first.for_probes(probes[1:])]


def _open_scan(problem: Problem, frame: Frame, probe: np.ndarray) -> Scan:
    if probe.ndim == 2:
        first = _open_scan(problem, frame, probe[0])
        return StackedScan([first, *first.for_probes(probe[1:])])
    if isinstance(problem.design, Design):
        return LocalScan(problem.design, problem.index, frame, probe, problem.forms)
    terms = Terms.of(problem.index, problem.forms)
    return ShardedScan(cast(ShardedDesign, problem.design), frame, probe, terms)


def _terms(problem: Problem, settings: Settings, family: Family, scan: Scan) -> Terms:
    terms = Terms.of(problem.index, problem.forms, problem.design.original_means(scan.means))
    terms = replace(terms, sequence=problem.sequence)
    if not {ALL, BURDEN} <= set(terms.offered):  # a burden is offered for genotypes
        return terms
    whole = slice(len(problem.index))
    scores, ranks = first_scores(family, scan)[whole], scan.ranks[whole]
    return replace(terms, discount=polygenic_discount(scores, ranks, settings.error_rate))


def _dimensions(
    problem: Problem, settings: Settings, family: Family, terms: Terms, ranks: np.ndarray
) -> tuple[Dimensions, np.ndarray]:
    n, frame, outputs, forced = family.n, family.frame, family.outputs, list(problem.forced)
    fixed = len(frame.base) + int(ranks[forced].sum()) // outputs
    # No model may be large enough to fit noise perfectly, unless held-out data judge a ridge fit.
    room = outputs * family.room(n - fixed)
    if settings.ridge and settings.criterion == "cv" and terms.plain:
        room = int(ranks.sum())
    elif fixed >= n and (forced or len(frame.covariates)):
        raise ValueError(
            f"The intercept, covariates and {option('always_include')} groups take {fixed} degrees "
            f"of freedom and there are only {n} samples. Remove some of them."
        )
    if (
        SPARSE in terms.offered
        and settings.criterion in ("gic", "bic", "ebic")
        and settings.size is None
    ):
        # Their limit on the number of groups would not keep a model from a perfect fit.
        room = min(room, max(round(n / log(max(len(terms.groups.columns), 3))), 1))
    ranks = terms.usable(ranks) * ~np.isin(terms.labels, forced)
    wide = ranks > max(room, 0)
    ranks[wide] = 0
    too_wide = (
        np.setdiff1d(terms.labels[wide], terms.labels[ranks > 0]) if wide.any() else ranks[:0]
    )
    return Dimensions(terms, ranks, n, outputs * (n - fixed), room), too_wide


def _criterion(
    settings: Settings, family: Likelihood, dimensions: Dimensions, scale: float
) -> Criterion:
    if settings.criterion == "calibrated":
        return Calibrated(family, dimensions, settings.error_rate, scale)
    rate = {
        "gic": log(max(dimensions.n_terms, 2)) * dimensions.log_log_n,
        # Held-out data choose the size. Within a size a column pays what noise earns on average,
        # unless a ridge already shrinks it: penalising both leaves only groups of low rank.
        "cv": 0.0 if settings.ridge else 1.0,
    }.get(settings.criterion, log(dimensions.n))
    kind = ExtendedBic if settings.criterion == "ebic" else Criterion
    return kind(family, dimensions, rate, scale)
