"""Credible sets: for each selected group, the groups that could carry its signal in its place.

The other selected groups stay in the model. Each candidate gets a Bayes factor that averages
two ways of carrying a signal: through one of its columns, or through all of them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..backend import spans
from ..families.fits.fit import Fit, Groups
from ..families.fits.quadratic import coef_without, freed_gradients, promised_deviance
from ..search.sizes import Search
from .leads import Candidate, beside

#: A set's member explains this share of the signal's fitted effect, relative to the signal itself.
_LINKED = 0.35
_COLUMNS_EACH, _FEWEST_EACH = 2000, 20  # the most candidates for one signal
_COLUMNS_AT_ONCE, _STALE_COLUMNS = 400, 1500
#: Where a pass takes more multiplications than this, signals share its residuals.
_CHEAP_PASS, _FEWEST_RESIDUALS = 1 << 34, 12
_WHOLE_GROUP_ODDS = 0.25  # against one column, before the data are seen
_LEAST_PRIOR, _PRIOR_STEP = 8.0, 4.0  # prior variances, as the χ² that they would give


class CredibleMember(NamedTuple):
    """`signal` is the selected group, and `lead` a column of X."""

    signal: int
    group: int
    probability: float
    lead: int


def credible_sets(search: Search, fit: Fit, signals: Groups, level: float) -> list[CredibleMember]:
    """The likeliest members of each signal's set, up to a total probability of `level`."""
    working, found = search.working, {signal: list[CredibleMember]() for signal in signals}
    for signal, groups in _candidates(search, fit, signals):
        if working.size - len(fit.slots) > _STALE_COLUMNS:
            working.keep(fit.groups)
        working.admit(groups)
        fit = search.fitter.renewed(fit)
        found[signal] += _weigh(search, fit, signal, groups)
    return [member for signal in signals for member in _likeliest(found[signal], level)]


def _likeliest(weighed: list[CredibleMember], level: float) -> list[CredibleMember]:
    logs = np.array([member.probability for member in weighed])
    probabilities = np.exp(logs - logsumexp(logs))
    rounded = probabilities.astype(np.float32)
    order = np.argsort(-rounded, kind="stable")
    last = order[np.searchsorted(np.cumsum(probabilities[order])[:-1], level)]
    # Groups that the data cannot tell apart are all in, or all out.
    kept = order[probabilities[order] >= (1 - 1e-5) * probabilities[last]]
    return [weighed[at]._replace(probability=float(probabilities[at])) for at in kept]


def _effects(fit: Fit, signals: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The change in the coefficients as each signal leaves, and its own ‖d_j‖² for that change."""
    working, changes = fit.working, fit.coef - coef_without(fit, [(signal,) for signal in signals])
    own = working.sums(signals, freed_gradients(fit, signals) ** 2)
    return changes, np.maximum(own, np.finfo(float).tiny)


def _candidates(search: Search, fit: Fit, signals: Groups) -> Iterator[tuple[int, list[int]]]:
    """For each signal, itself and the groups that are linked to it, a few at a time.

    One pass scores every group against the signals' fitted effects. Unlike residuals, those hold
    no noise, so only linked groups score.
    """
    working, scan = search.working, search.scan
    changes, own = _effects(fit, signals)
    changes /= np.sqrt(own)[:, None]
    curvature = fit.family.derivatives(fit.predictor())[1]
    count = min(len(signals), max(_CHEAP_PASS // working.design_entries, _FEWEST_RESIDUALS))
    bundles = [np.arange(first, len(signals), count) for first in range(count)]
    summed = np.stack([changes[bundle].sum(axis=0) for bundle in bundles])
    wanted = max(_COLUMNS_EACH // int(np.median(working.index.sizes)), _FEWEST_EACH)
    thresholds = np.zeros((count, scan.ranks.max() + 1))
    ranked = scan.best(
        fit.family.curved(curvature, working.rows.combine(summed)),
        thresholds,
        wanted * len(bundles[0]) + len(fit.groups),
    )
    free = search.judge.dimensions.ranks > 0
    free[list(fit.groups)] = False
    for bundle, groups, gains in zip(bundles, *ranked, strict=True):
        linked = np.sort(groups[free[groups] & (gains > _LINKED)])
        width = int(working.index.sizes[linked].max(initial=1))
        parts = [linked[span].tolist() for span in spans(len(linked), _COLUMNS_AT_ONCE // width)]
        for number, part in enumerate(parts or [[]]):
            for at in bundle.tolist():
                yield signals[at], [signals[at]] * (not number) + part


def _weigh(search: Search, fit: Fit, signal: int, groups: list[int]) -> list[CredibleMember]:
    """Those of `groups` that are linked to `signal`, with log Bayes factors for probabilities."""
    working, backend, family = fit.working, fit.backend, fit.family
    (change,), (own,) = _effects(fit, [signal])
    shared = backend.upload(change[fit.slots]) @ fit.hessian(fit.slots, working.slots(groups))
    linked = working.sums(groups, backend.download(shared) ** 2) > _LINKED * own
    if not (groups := [g for g, near in zip(groups, linked, strict=True) if near or g == signal]):
        return []
    leaving: Groups = (signal,)
    dispersion = 1.0
    if not family.quadratic:  # Wald's statistic would fade near separation
        dispersion = family.dispersion(fit.predictor())
        fit, leaving = fit.exchanged(leaving, ()), ()
    deviance = promised_deviance(fit, leaving, ())
    return [
        CredibleMember(
            signal,
            group,
            _log_bayes_factor(search, fit, deviance, candidate, dispersion),
            int(working.index.members(group)[candidate.lead()]),
        )
        for group, candidate in zip(groups, beside(fit, search.scan, leaving, groups), strict=True)
    ]


def _log_bayes_factor(
    search: Search, fit: Fit, deviance: float, candidate: Candidate, dispersion: float
) -> float:
    """Effects on standardised columns are normal, with a variance from a geometric ladder."""
    quadratic, n, scale = fit.family.quadratic, fit.family.n, search.judge.scale
    count = max(int(np.log(_PRIOR_STEP * n / _LEAST_PRIOR) / np.log(_PRIOR_STEP)), 0) + 2
    priors = (_LEAST_PRIOR * _PRIOR_STEP ** np.arange(count) / fit.curvature)[:, None]

    def averaged(gains: np.ndarray, dilutions: np.ndarray) -> float:
        left = np.maximum(deviance - gains, fit.family.floor if quadratic else -np.inf)
        falls = scale * n * np.log(deviance / left) if quadratic else n * gains / dispersion
        return float(logsumexp((falls - dilutions) / 2) - np.log(gains.size))

    score, information = candidate.by_column()
    score, information = score[information > 0], information[information > 0]
    if not len(score):
        return -np.inf
    spread = priors * information
    one = averaged(priors * score**2 / (1 + spread), np.log1p(spread))
    root = np.linalg.qr(candidate.loadings)[1]
    values, vectors = np.linalg.eigh(root @ candidate.schur @ root.T)
    priors, score = priors / len(score), root @ candidate.gradient @ vectors
    spread = priors * np.maximum(values, 0)
    every = averaged((priors * score**2 / (1 + spread)).sum(axis=1), np.log1p(spread).sum(axis=1))
    return float(np.logaddexp(one, every + np.log(_WHOLE_GROUP_ODDS)))
