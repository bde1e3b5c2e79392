"""Test every group on its own, beside the intercept and covariates, by the criterion's rules."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from ..backend import Array, spans
from ..columns import working_set
from ..columns.basis import frame_of
from ..columns.packed_rows import PackedRows
from ..columns.rows import HeldRows, Rows
from ..columns.scan import Scan, all_gains
from ..designs.base import Columns
from ..families.family import Family
from ..families.fits.fit import Fit
from ..families.fits.roots import JITTER
from ..families.newton import Point, Step, newton
from ..null.model import NullModel
from ..null.variances import Variances
from ..search.state import Search
from .p_values import MarginalTests, to_check

_LINE_STEPS, _LONGEST_STEP, _LINE_ENTRIES = 24, 3.0, 1 << 18
_SETTLED = 0.01  # a step that promises less than this share of the fall is counted, but not taken
_PACKED_BATCHES = 200  # packed columns take a 32nd of the room, and each batch has a fixed cost
_HARMLESS = 0.1  # in a χ² statistic, which can only come out too small


def gains_for(scan: Scan, residual: Array) -> np.ndarray:
    """Every group's ‖d_j‖² for one weighted residual, in one pass."""
    return all_gains(scan, residual[None, :])[0]


def _unpenalised(search: Search) -> Scan:
    return search.loss.scan.with_ridge(0.0) if search.loss.working.frame.ridge else search.loss.scan


def corrected(
    statistics: np.ndarray, search: Search, null: NullModel, variances: Variances | None
) -> np.ndarray:
    """The statistics, with the null model's correction and their own variance for the notable."""
    if null.correction or variances:
        for own in to_check(statistics, search.terms, search.loss.scan.ranks):
            if null.correction:
                given = search.loss.working, own, statistics[own], np.zeros(len(own))
                statistics[own] *= null.corrections(*given)
            if variances:
                statistics[own] *= variances.shares(own)
    return statistics


def linear_tests(search: Search) -> MarginalTests:
    """On y, or on its working residuals where the null model asks for those."""
    frame, null, scan = search.loss.working.frame, search.loss.null, _unpenalised(search)
    family = null.start(search.loss.observed.family)
    n, residual, shares = family.n, family.probe, scan.first_gains()
    if family is not search.loss.trait.family or (
        frame.ridge and family is not search.loss.observed.family
    ):
        shares = gains_for(scan, frame.backend.upload(frame.weights * residual))
    if not family.explained and (adjusted := null.adjusted(residual)) is not None:
        residual = adjusted - (frame.base @ (frame.weights * adjusted)) @ frame.base
        weighted = frame.weights * residual
        shares = gains_for(scan, frame.backend.upload(weighted)) / (weighted @ residual)
    return MarginalTests(
        corrected(n * shares, search, null, search.loss.variances), n, n - len(frame.base)
    )


def likelihood_tests(
    search: Search, null: Fit, design: Columns, covariates: np.ndarray
) -> MarginalTests:
    """Rao's score at the `null` fit; for a robust null model, the likelihood ratio if that is
    less."""
    fitter = search.loss.observed.of(search.loss.null.start(search.loss.observed.family))
    null = fitter.renewed(null)
    working, family, scan = null.working, null.family, _unpenalised(search)
    backend, xp, n = working.backend, working.backend.xp, family.n
    if family.explained or null.deviance <= family.floor:
        return MarginalTests(np.zeros(len(scan.ranks)))
    eta = null.predictor()
    residual, curvature = family.derivatives(eta)
    ratios = _Ratios(null, residual)
    fitted = len(working.frame.base)
    if adjusted := search.loss.null.score_residuals(family, eta, fitted):
        residual = adjusted.values
    if family.exact_ratio:  # the curvature is known, and this is Pillai's trace
        return MarginalTests(
            corrected(
                n * gains_for(scan, residual), search, search.loss.null, search.loss.variances
            )
        )
    values, vectors = np.linalg.eigh(family.mean_curvature(curvature))
    root = backend.upload((vectors / np.sqrt(np.maximum(values, JITTER))) @ vectors.T)
    residual = root @ family.apart(residual)
    if working.frame.intercept and not len(working.frame.covariates) and not adjusted:
        statistics = n * scan.first_gains() / null.curvature
    else:
        statistics = n * gains_for(scan, xp.reshape(residual, (-1,)))
    # Those took every sample to have the mean curvature. The notable ones get their own.
    weights = backend.download(family.diagonal(curvature))
    frame = frame_of(design, weights, covariates, working.frame.intercept)[0]
    # Packed columns stay centred at their training means, so the ones are projected out again.
    packed = frame.intercept and design.is_packed and design.shape[0] >= working_set.PACKED_FROM
    frame = replace(frame, covariates=frame.base) if packed else frame
    open_rows: Callable[..., Rows] = partial(PackedRows, rough=True) if packed else HeldRows
    at_once = backend.block_bytes // (8 * len(weights)) * (_PACKED_BATCHES if packed else 1)
    checked = search.loss.null.robust and not (adjusted and adjusted.transformed)
    for bucket in chain.from_iterable(
        map(search.terms.buckets, to_check(statistics, search.terms, scan.ranks))
    ):
        width = bucket.columns.shape[1]
        for span in spans(len(bucket.groups), at_once // width):
            rows = open_rows(design, frame, scan.means)
            ranks = [len(own.factor) for own in rows.extend([bucket[span]]).values()]
            owner = np.repeat(np.arange(-1, len(ranks)), [len(frame.base), *ranks])
            gradient = rows.correlate(residual, rough=True) * (owner >= 0)
            scores = np.bincount(owner + 1, np.sum(gradient**2, axis=0), len(ranks) + 1)[1:]
            if checked:  # along Newton's first step
                steps = backend.download(root) @ gradient
                scores = np.minimum(scores, ratios.of_each(rows, steps, owner, scores))
            statistics[bucket.groups[span]] = n * scores * search.loss.shares(bucket.groups[span])
    return MarginalTests(statistics)


class _Ratios:
    """Likelihood ratios along lines from the `null` fit, which has that weighted `residual`."""

    def __init__(self, null: Fit, residual: Array) -> None:
        self._null, self._residual = null, residual
        self._above_tangent = null.family.above_tangent(null.predictor())

    def of_each(
        self, rows: Rows, steps: np.ndarray, owner: np.ndarray, scores: np.ndarray
    ) -> np.ndarray:
        """For each group. `steps` (outputs, slots) has Newton's first step for the slots' `owner`s,
        and its curvature is that group's score."""
        null, count, length = self._null, len(scores), self._null.family.length

        def work(span: slice) -> np.ndarray:
            groups = np.arange(count)[span]
            coef = (steps * (owner == groups[:, None, None])).reshape(-1, len(owner))
            changes = null.xp.reshape(rows.combine(coef, rough=True), (len(groups), -1))
            return self._along(changes, scores[span])

        batches = list(spans(count, _LINE_ENTRIES // length))
        return np.concatenate(null.backend.map(work, batches, count * length))

    def _first(self, steps: Array, bends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each step may be taken. And where it is whole, or else there: the deviance, and
        by a cubic its slope and bend."""
        backend, xp = self._null.backend, self._null.xp
        single = xp.astype(steps, xp.float32)
        largest = xp.astype(xp.max(xp.abs(single), axis=1), xp.float64)
        largest, slopes = backend.download_all(largest, steps @ self._residual)
        lengths = np.minimum(reach := _LONGEST_STEP / (largest + 1e-300), 1)
        single *= backend.upload(lengths[:, None].astype(np.float32))
        above = 2 * backend.download(self._above_tangent(single)).astype(np.float64)
        cubic, now = 1.5 * (above / lengths - bends * lengths), above - 2 * slopes * lengths
        slopes, bends = (
            slopes - bends * lengths - cubic,
            np.maximum(bends + 2 * cubic / lengths, bends / 2),
        )
        return reach, np.array([self._null.deviance + now, slopes, bends])

    def _along(self, steps: Array, bends: np.ndarray) -> np.ndarray:
        """The fall in mean deviance along each, with the criterion's factor taken out."""
        null, (reach, first) = self._null, self._first(steps, bends)
        backend, xp, family, eta = null.backend, null.xp, null.family, null.predictor()
        least, going = np.full(len(reach), null.deviance), np.arange(len(reach))

        def at(lengths: np.ndarray) -> np.ndarray:
            own = backend.take(steps, going)
            now, residual, curvature = family.with_derivatives(
                eta + backend.upload(lengths[:, None]) * own
            )
            sums = [now, xp.vecdot(residual, own), xp.vecdot(family.curved(curvature, own), own)]
            return backend.download(xp.stack(sums))

        def direction(point: Point) -> Step | None:
            nonlocal going
            lengths = point.x[going]
            now, slope, bend = first if point is start else at(lengths)
            best, move = np.minimum(least[going], now), slope / (bend + 1e-300)
            settled = move * slope < _SETTLED * (null.deviance - best)
            least[going] = np.minimum(best, now - move * slope * settled)
            change = np.zeros(len(least))
            change[going] = np.clip(move, -lengths / 2, np.maximum(reach[going], lengths / 2))
            going = going[~settled]
            return Step(change, family.n * float(np.max(move * slope))) if len(going) else None

        start, name = Point(np.minimum(reach, 1), None), "A marginal likelihood ratio"
        newton(
            name, start, lambda x: Point(x, None), direction, limit=_LINE_STEPS, harmless=_HARMLESS
        )
        return -null.deviance * np.expm1(least / null.deviance - 1)


def first_scores(family: Family, scan: Scan) -> np.ndarray:
    """Each group's score statistic on the probe, from the first read alone."""
    return (
        family.n
        * scan.first_gains()
        / (float(np.mean(family.probe**2 @ family.frame.weights)) or 1.0)
    )


def probe_scores(search: Search) -> np.ndarray:
    return search.judge.scale * first_scores(search.loss.trait.family, search.loss.scan)
