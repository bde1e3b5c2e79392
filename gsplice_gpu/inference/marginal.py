"""Test every group on its own, beside the intercept and covariates, by the criterion's rules."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import special

from ..backend import Array, spans
from ..columns import working_set
from ..columns.basis import frame_of
from ..columns.packed_rows import PackedRows
from ..columns.rows import HeldRows, Rows
from ..columns.scan import Scan, all_gains
from ..data.terms import FORMS, Terms
from ..designs.base import Columns
from ..families.family import Family
from ..families.fits.fit import Fit
from ..families.fits.roots import JITTER
from ..families.newton import Point, Step, newton
from ..null.model import NullModel
from ..search.state import Search

#: A likelihood's score with a smaller p-value is checked against the likelihood ratio.
_CHECKED_BELOW = 0.01
_OVERTAKEN = 1.05  # a factor on log p
_LINE_STEPS, _LONGEST_STEP, _LINE_ENTRIES = 24, 3.0, 1 << 17
_SETTLED = 0.01  # a step that promises less than this share of the fall is counted, but not taken
_PACKED_BATCHES = 200  # packed columns take a 32nd of the room, and each batch has a fixed cost
_HARMLESS = 0.1  # in a χ² statistic, which can only come out too small
_UNDERFLOW = 1e-300
_Known = tuple[Array, Array, Array]  # `Family.with_derivatives` at the null fit


class MarginalTests(NamedTuple):
    """Each group's score statistic (J,), which is χ² on its rank under noise.

    Where the errors' variance is estimated, a statistic is `n` times the share that the group
    explains, and that share has a Beta distribution with `dof` residual degrees of freedom.
    Where a group has several terms, the statistic and `forms` are of the strongest, and `combined`
    has the logarithm of the group's p-value.
    """

    statistics: np.ndarray
    n: int = 0
    dof: int = 0
    forms: np.ndarray | None = None
    combined: np.ndarray | None = None

    def log_p(self, ranks: np.ndarray) -> np.ndarray:
        """Natural logarithms, which do not underflow; NaN for a group that cannot be tested."""
        if self.combined is not None:
            return self.combined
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


def _strongest(groups: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """For each group among `groups`, the place with its least `evidence`."""
    order = np.argsort(evidence, kind="stable")
    return order[np.unique(groups[order], return_index=True)[1]]


def of_groups(tests: MarginalTests, terms: Terms, ranks: np.ndarray) -> MarginalTests:
    """From every term's test. A group's is of its least p-value over share, by Šidák's bound, which
    holds under any LD."""
    if terms.plain:
        return tests
    ranks = terms.usable(ranks) * (ranks < (tests.dof or np.inf))
    shares, count = terms.shares_within(ranks), len(terms.groups)
    # Among the terms of one form in one group, the largest statistic has the least p-value.
    used = np.flatnonzero(ranks)
    used = used[
        _strongest((terms.labels * len(FORMS) + terms.forms)[used], -tests.statistics[used])
    ]
    log_p = tests._replace(statistics=tests.statistics[used]).log_p(ranks[used])
    best = _strongest(terms.labels[used], evidence := log_p - np.log(shares[used]))
    groups, least, forms = terms.labels[used[best]], np.full(count, np.nan), np.full(count, -1)
    statistics = np.zeros(count)
    least[groups], forms[groups] = evidence[best], terms.forms[used[best]]
    statistics[groups] = tests.statistics[used[best]]
    with np.errstate(divide="ignore"):
        each = np.log1p(-np.minimum(shares * np.exp(least)[terms.labels], 1))
        combined = np.log(-np.expm1(np.bincount(terms.labels, each)))
    return MarginalTests(statistics, forms=forms, combined=np.where(least < -30, least, combined))


def gains_for(scan: Scan, residual: Array) -> np.ndarray:
    """Every group's ‖d_j‖² for one weighted residual, in one pass."""
    return all_gains(scan, residual[None, :])[0]


def _unpenalised(search: Search) -> Scan:
    return search.scan.with_ridge(0.0) if search.working.frame.ridge else search.scan


def to_check(statistics: np.ndarray, terms: Terms, ranks: np.ndarray) -> Iterator[np.ndarray]:
    """The notable terms, whose `statistics` the caller replaces before it asks for more.

    Of a group's terms only the strongest is checked, and then those that have overtaken it. The
    others are made unremarkable.
    """
    levels, which = np.unique(ranks, return_inverse=True)
    usual, ranks = special.chdtri(levels, _CHECKED_BELOW)[which], terms.usable(ranks)
    notable = np.flatnonzero((statistics > usual) & (ranks > 0))
    if terms.plain:
        yield notable
        return
    shares = terms.shares_within(ranks)

    def evidence(own: np.ndarray) -> np.ndarray:
        return MarginalTests(statistics[own]).log_p(ranks[own]) - np.log(shares[own])

    notable = notable[evidence(notable) < np.log(_CHECKED_BELOW)]
    yield (first := notable[_strongest(terms.labels[notable], evidence(notable))])
    others, least = np.setdiff1d(notable, first), np.zeros(len(terms.groups))
    least[terms.labels[first]] = evidence(first)
    ahead = evidence(others) < _OVERTAKEN * least[terms.labels[others]]
    statistics[others[~ahead]] = usual[others[~ahead]]
    yield others[ahead]


def corrected(statistics: np.ndarray, search: Search, null: NullModel) -> np.ndarray:
    """The statistics, with the null model's correction to the notable ones."""
    if null.correction:
        for own in to_check(statistics, search.terms, search.scan.ranks):
            statistics[own] *= [null.correction(term, np.inf) for term in own.tolist()]
    return statistics


def linear_tests(search: Search) -> MarginalTests:
    """On y, or on its working residuals where the null model asks for those."""
    frame, null, scan = search.working.frame, search.null, _unpenalised(search)
    family = null.start(search.observed.family)
    n, residual, shares = family.n, family.probe, scan.first_gains()
    if family is not search.probed or (frame.ridge and family is not search.observed.family):
        shares = gains_for(scan, frame.backend.upload(frame.weights * residual))
    if null.precision is not None:
        statistics = null.precision * family.unit**2 * shares
        return MarginalTests(corrected(statistics, search, null))
    if not family.explained and (adjusted := null.adjusted(residual)) is not None:
        residual = adjusted - (frame.base @ (frame.weights * adjusted)) @ frame.base
        weighted = frame.weights * residual
        shares = gains_for(scan, frame.backend.upload(weighted)) / (weighted @ residual)
        shares = corrected(n * shares, search, null) / n
    return MarginalTests(n * shares, n, n - len(frame.base))


def likelihood_tests(
    search: Search, null: Fit, design: Columns, covariates: np.ndarray
) -> MarginalTests:
    """Rao's score at the `null` fit; for a robust null model, the likelihood ratio if that is
    less."""
    fitter = search.observed.of(search.null.start(search.observed.family))
    null = fitter.on_device(fitter.renewed(null))
    working, family, scan = null.working, null.family, _unpenalised(search)
    backend, xp, n = working.backend, working.backend.xp, family.n
    if family.explained or null.deviance <= family.floor:
        return MarginalTests(np.zeros(len(scan.ranks)))
    eta = null.predictor()
    _, residual, curvature = known = family.with_derivatives(eta)
    fitted = len(working.frame.base)
    if adjusted := search.null.score_residuals(family, eta, fitted):
        residual = adjusted.values
    if family.exact_ratio:  # the curvature is known, and this is Pillai's trace
        return MarginalTests(n * gains_for(scan, residual))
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
    checked = search.null.robust and not (adjusted and adjusted.transformed)
    for bucket in chain.from_iterable(
        map(search.terms.buckets, to_check(statistics, search.terms, scan.ranks))
    ):
        width = bucket.columns.shape[1]
        for span in spans(len(bucket.groups), at_once // width):
            rows = open_rows(design, frame, scan.means)
            ranks = [len(own.factor) for own in rows.extend([bucket[span]]).values()]
            owner = np.repeat(np.arange(-1, len(ranks)), [len(frame.base), *ranks])
            gradient = backend.download(rows.correlate(residual, rough=True)) * (owner >= 0)
            scores = np.bincount(owner + 1, np.sum(gradient**2, axis=0), len(ranks) + 1)[1:]
            if checked:  # along Newton's first step
                steps = backend.download(root) @ gradient
                scores = np.minimum(scores, _ratios(null, known, rows, steps, owner, len(ranks)))
            statistics[bucket.groups[span]] = n * scores
    return MarginalTests(statistics)


def _ratios(
    null: Fit, known: _Known, rows: Rows, steps: np.ndarray, owner: np.ndarray, count: int
) -> np.ndarray:
    """`_likelihood_ratios` for each group. `steps` (outputs, slots) has the slots' `owner`s'."""

    def work(span: slice) -> np.ndarray:
        groups = np.arange(count)[span]
        coef = (steps * (owner == groups[:, None, None])).reshape(-1, len(owner))
        changes = null.xp.reshape(rows.combine(coef, rough=True), (len(groups), -1))
        return _likelihood_ratios(null, known, changes)

    length = null.family.probe.size
    batches, entries = list(spans(count, _LINE_ENTRIES // length)), count * length
    return np.concatenate(null.backend.map(work, batches, entries))


def _likelihood_ratios(null: Fit, known: _Known, steps: Array) -> np.ndarray:
    """The fall in mean deviance along each of `steps`, with the criterion's factor taken out."""
    backend, xp, family, eta = null.backend, null.xp, null.family, null.predictor()
    reach = _LONGEST_STEP / (backend.download(xp.max(xp.abs(steps), axis=1)) + 1e-300)
    least, going = np.full(steps.shape[0], null.deviance), np.arange(steps.shape[0])

    def along(lengths: np.ndarray, first: bool) -> np.ndarray:
        """The deviance, slope and bend. At the first step, a cubic gives the last two."""
        own = steps if first else backend.take(steps, going)
        moves = backend.upload(lengths[:, None]) * own
        now, residual, curvature = (
            (family.deviance_near(eta, known, moves), *known[1:])
            if first
            else family.with_derivatives(eta + moves)
        )
        sums = [now, xp.vecdot(residual, own), xp.vecdot(family.curved(curvature, own), own)]
        now, slope, bend = found = backend.download(xp.stack(sums))
        if not first:
            return found
        cubic = 1.5 * ((now - null.deviance) / lengths + 2 * slope - bend * lengths)
        slope = slope - bend * lengths - cubic
        return np.array([now, slope, np.maximum(bend + 2 * cubic / lengths, bend / 2)])

    def direction(point: Point) -> Step | None:
        nonlocal going
        now, slope, bend = along(lengths := point.x[going], point is start)
        best, move = np.minimum(least[going], now), slope / (bend + 1e-300)
        settled = move * slope < _SETTLED * (null.deviance - best)
        least[going] = np.minimum(best, now - move * slope * settled)
        change = np.zeros(len(least))
        change[going] = np.clip(move, -lengths / 2, np.maximum(reach[going], lengths / 2))
        going = going[~settled]
        return Step(change, family.n * float(np.max(move * slope))) if len(going) else None

    start, name = Point(np.minimum(reach, 1), None), "A marginal likelihood ratio"
    newton(name, start, lambda x: Point(x, None), direction, limit=_LINE_STEPS, harmless=_HARMLESS)
    return -null.deviance * np.expm1(least / null.deviance - 1)


def first_scores(family: Family, scan: Scan) -> np.ndarray:
    """Each group's score statistic on the probe, from the first read alone."""
    return family.n * scan.first_gains() / (float(family.frame.weights @ family.probe**2) or 1.0)


def probe_scores(search: Search) -> np.ndarray:
    return search.judge.scale * first_scores(search.probed, search.scan)
