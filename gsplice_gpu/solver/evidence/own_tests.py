"""Test every group on its own, beside the intercept and covariates, by the criterion's rules."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ...backend import Array, spans
from ..columns.basis import orthonormalise
from ..columns.scan import Scan, all_gains
from ..models.extended import Extended
from ..models.joint import JointFit
from ..models.normal_scores import NormalScores
from ..models.subset_fit import NUGGET, Fit
from ..problem import Problem
from ..selection.robust import Guard
from ..selection.search import Search
from ..setup import frame_of

#: A likelihood's score with a smaller p-value is checked against the likelihood ratio.
_CHECKED_BELOW = 0.01
_LINE_STEPS, _LONGEST_STEP, _SETTLED = 25, 3.0, 1e-6
_UNDERFLOW = 1e-300


class OwnTests(NamedTuple):
    """Each group's score statistic (J,), which is χ² on its rank under noise.

    Where the errors' variance is estimated, a statistic is `n` times the share that the group
    explains, and that share has a Beta law with `dof` residual degrees of freedom.
    """

    statistics: np.ndarray
    n: int = 0
    dof: int = 0

    def log_p(self, ranks: np.ndarray) -> np.ndarray:
        """Natural logarithms, which do not underflow; NaN for a group that cannot be tested."""
        tested = (ranks > 0) & (ranks < (self.dof or np.inf))
        statistics, half = np.maximum(self.statistics[tested], 0), ranks[tested] / 2
        if self.dof:
            left = np.clip(1 - statistics / self.n, np.finfo(float).eps, 1)
            found = _log_beta_tail(self.dof / 2 - half, half, left)
        else:
            found = _log_gamma_tail(half, statistics / 2)
        log_p = np.full(len(ranks), np.nan)
        log_p[tested] = found
        return log_p


def _log_beta_tail(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray:
    """log I_x(a, b). Where that underflows, its series is geometric to a close approximation."""
    log_p = np.log(np.maximum(special.betainc(a, b, x), _UNDERFLOW))
    far = log_p <= np.log(_UNDERFLOW)
    a, b, x = a[far], b[far], x[far]
    first = a * np.log(x) + b * np.log1p(-x) - np.log(a) - special.betaln(a, b)
    log_p[far] = first - np.log1p(-x * (a + b) / (a + 1))
    return log_p


def _log_gamma_tail(a: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The same for the upper incomplete gamma function."""
    log_p = np.log(np.maximum(special.gammaincc(a, x), _UNDERFLOW))
    far = log_p <= np.log(_UNDERFLOW)
    a, x = a[far], x[far]
    log_p[far] = special.xlogy(a - 1, x) - x - special.gammaln(a) - np.log1p((1 - a) / x)
    return log_p


def gains_for(scan: Scan, residual: Array) -> np.ndarray:
    """Every group's ‖d_j‖² for one weighted residual, in one pass."""
    return all_gains(scan, residual[None, :])[0]


def _unpenalised(search: Search) -> Scan:
    return search.scan.with_ridge(0.0) if search.working.frame.ridge else search.scan


def worth_checking(statistics: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    levels, which = np.unique(ranks, return_inverse=True)
    return np.flatnonzero(statistics > special.chdtri(levels, _CHECKED_BELOW)[which])


def audited(statistics: np.ndarray, ranks: np.ndarray, guard: Guard | None) -> np.ndarray:
    """The statistics, with the notable ones cut as the guard would cut a member's."""
    if guard and guard.audit:
        for group in worth_checking(statistics, ranks).tolist():
            statistics[group] *= guard.audit(group, np.inf)
    return statistics


def linear_tests(search: Search, guard: Guard | None, robust: bool) -> OwnTests:
    """On y, or on the normal scores of its residuals if those are not normal."""
    frame, response, scan = search.working.frame, search.observed.response, _unpenalised(search)
    response = response.tamed if robust and not guard else response
    n, residual, shares = search.judge.dimensions.n, response.probe, scan.first_gains()
    if response is not search.probed or (frame.ridge and response is not search.observed.response):
        shares = gains_for(scan, frame.backend.upload(frame.weights * residual))
    if guard and guard.precision is not None:
        statistics = guard.precision * response.unit**2 * shares
        return OwnTests(audited(statistics, scan.ranks, guard if robust else None))
    if robust and not response.explained:
        scores = guard.scores if guard else NormalScores(frame)
        spread = scores.spread(residual)
        if spread is not None or not scores.look_normal(residual):
            residual = scores.of(residual, spread)
            residual = residual - (frame.base @ (frame.weights * residual)) @ frame.base
            weighted = frame.weights * residual
            shares = gains_for(scan, frame.backend.upload(weighted)) / (weighted @ residual)
            shares = audited(n * shares, scan.ranks, guard) / n
    return OwnTests(n * shares, n, n - len(frame.base))


def likelihood_tests(problem: Problem, search: Search, null: Fit, robust: bool) -> OwnTests:
    """Rao's score at the `null` fit; with `robust`, the likelihood ratio if that is less."""
    working, response, scan = null.working, null.response, _unpenalised(search)
    backend, xp, n = working.backend, working.backend.xp, search.judge.dimensions.n
    if response.explained or null.deviance <= response.floor:
        return OwnTests(np.zeros(len(scan.ranks)))
    eta = null.predictor()
    residual, curvature = response.derivatives(eta)
    fitted = len(working.frame.base)
    if evidence := isinstance(response, Extended) and response.evidence(eta, fitted, robust):
        residual = evidence.residual
    if isinstance(null, JointFit):  # Pillai's trace
        return OwnTests(n * gains_for(scan, residual))
    values, vectors = np.linalg.eigh(response.mean_curvature(curvature))
    root = backend.upload((vectors / np.sqrt(np.maximum(values, NUGGET))) @ vectors.T)
    residual = root @ response.apart(residual)
    if working.frame.intercept and not len(working.frame.covariates) and not evidence:
        statistics = n * scan.first_gains() / null.curvature
    else:
        statistics = n * gains_for(scan, xp.reshape(residual, (-1,)))
    # Those took every sample to have the mean curvature. The notable ones get their own.
    weighted = replace(problem, weights=backend.download(response.diagonal(curvature)))
    frame = frame_of(weighted, working.frame.intercept)[0]
    for bucket in problem.index.buckets(worth_checking(statistics, scan.ranks)):
        width = bucket.columns.shape[1]
        for span in spans(len(bucket.groups), backend.block_bytes // (8 * width * len(problem.y))):
            batch, columns = bucket[span], bucket.columns[span].ravel()
            block = problem.design.gather(columns, scan.means[columns])
            block = xp.reshape(block, (len(batch.groups), width, -1))
            rows = orthonormalise(frame, block, backend.upload(batch.valid)).rows
            gradient = rows @ residual.T
            scores = backend.download(xp.sum(gradient**2, axis=(1, 2)))
            if robust and not (evidence and evidence.transformed):
                steps = xp.reshape(root @ gradient.mT @ rows, (len(scores), -1))  # Newton's first
                scores = np.minimum(scores, _likelihood_ratios(null, eta, steps))
            statistics[batch.groups] = n * scores
    return OwnTests(statistics)


def _likelihood_ratios(null: Fit, eta: Array, steps: Array) -> np.ndarray:
    """The fall in mean deviance along each of `steps`, with the criterion's factor taken out."""
    backend, xp, response = null.backend, null.xp, null.response
    reach = _LONGEST_STEP / (xp.max(xp.abs(steps), axis=1) + 1e-300)
    lengths, least = xp.minimum(reach, xp.ones_like(reach)), np.full(steps.shape[0], null.deviance)
    for _ in range(_LINE_STEPS):
        moved = eta + lengths[:, None] * steps
        residual, curvature = response.derivatives(moved)
        slope, bend = (
            xp.sum(residual * steps, axis=1),
            xp.sum(response.curved(curvature, steps) * steps, axis=1) + 1e-300,
        )
        now, promised = backend.download(xp.stack([response.deviance(moved), slope**2 / bend]))
        least = np.minimum(least, now)
        if (promised < _SETTLED * (null.deviance - least)).all():
            break
        limit = xp.maximum(reach, lengths / 2)
        lengths = lengths + xp.maximum(xp.minimum(slope / bend, limit), -lengths / 2)
    return -null.deviance * np.expm1(least / null.deviance - 1)
