"""Credible sets: for each selected group, the groups that could carry its signal in its place.

The other selected groups stay in the model. Each candidate gets a Bayes factor that averages
two ways of carrying a signal: through one of its columns, or through all of them. A single
column's candidates are single columns, and a burden's are burdens.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..columns.loci import lead_columns
from ..data.terms import ALL, SPARSE, Terms
from ..families.fits.fit import Fit, Groups
from ..families.fits.leave_one_out import without_each
from ..families.fits.quadratic import effects, freed_gradients, promised_deviance
from ..families.fits.within import Candidate, beside
from ..search.state import Search

#: A set's member explains this share of the signal's fitted effect, relative to the signal itself.
LINKED = 0.35
_COLUMNS_EACH, _FEWEST_EACH = 2000, 20  # the most candidates for one signal
_COLUMNS_AT_ONCE = 1000  # for each block
#: Where a pass takes more multiplications than this, signals share its residuals.
_CHEAP_PASS, _FEWEST_RESIDUALS = 1 << 34, 12
_WHOLE_GROUP_ODDS = 0.25  # against one column, before the data are seen
_LEAST_PRIOR, _PRIOR_STEP = 8.0, 4.0  # prior variances, as the χ² that they would give


class CredibleMember(NamedTuple):
    """`signal` is the selected group. `lead` is a column of X, as is `signal_lead`, which tells
    apart the signals of a sparse group."""

    signal: int
    group: int
    probability: float
    lead: int
    signal_lead: int


def credible_sets(search: Search, fit: Fit, signals: Groups, level: float) -> list[CredibleMember]:
    """The likeliest members of each signal's set, up to a total probability of `level`."""
    working, found = search.loss.working, {signal: list[CredibleMember]() for signal in signals}
    forms = search.terms.forms
    alike = (tuple(s for s in signals if forms[s] == form) for form in set(forms[list(signals)]))
    waiting = sorted({term for own in alike for term in _candidates(search, fit, own)})
    listed = {signal: [signal] for signal in signals}
    shares = dict(zip(signals, search.loss.shares(signals), strict=True))
    while True:
        working.admit(waiting, max(_COLUMNS_AT_ONCE, len(fit.slots)))
        fit = search.loss.fitter.renewed(fit)
        for signal, linked in _linked(search, fit, signals, [t for t in waiting if t in working]):
            listed[signal] = listed.get(signal, []) + linked
        for signal, deviance, candidates in _without_each(search, fit, listed):
            found[signal] += _weigh(
                search, fit, listed[signal], deviance, candidates, signal, shares[signal]
            )
        if not (waiting := [term for term in waiting if term not in working]):
            break
        working.keep(fit.groups)
        fit, listed = search.loss.fitter.renewed(fit), {}
    return sets_of(search.terms, found, level)


def sets_of(
    terms: Terms, found: dict[int, list[CredibleMember]], level: float
) -> list[CredibleMember]:
    """From each signal's candidate terms, with log Bayes factors for probabilities."""
    members, group_of, forms = list[CredibleMember](), terms.labels.item, terms.forms
    for signal, own in found.items():
        if forms[signal] == SPARSE:  # the groups that share a variant share its probability
            copies = Counter(member.lead for member in own)
            own = [m._replace(probability=m.probability - np.log(copies[m.lead])) for m in own]
        lead = own[0].lead  # the signal itself comes first
        members += [
            member._replace(signal=group_of(signal), group=group_of(member.group), signal_lead=lead)
            for member in _likeliest(own, level)
        ]
    return members


def _likeliest(weighed: list[CredibleMember], level: float) -> list[CredibleMember]:
    logs = np.array([member.probability for member in weighed])
    probabilities = np.exp(logs - np.logaddexp.reduce(logs))
    rounded = probabilities.astype(np.float32)
    order = np.argsort(-rounded, kind="stable")
    last = order[np.searchsorted(np.cumsum(probabilities[order])[:-1], level)]
    # Groups that the data cannot tell apart are all in, or all out.
    kept = order[probabilities[order] >= (1 - 1e-5) * probabilities[last]]
    return [weighed[at]._replace(probability=float(probabilities[at])) for at in kept]


def _own_gains(fit: Fit, signals: Sequence[int]) -> np.ndarray:
    """Each signal's own ‖d_j‖² once it has left."""
    own = fit.working.sums(signals, freed_gradients(fit, signals) ** 2)
    return np.maximum(own, np.finfo(float).tiny)


def _candidates(search: Search, fit: Fit, signals: Groups) -> list[int]:
    """The terms that may be linked to one of some `signals`, which are of one form.

    One pass scores every group against the signals' fitted effects. Unlike residuals, those hold
    no noise, so only linked groups score.
    """
    working, scan = search.loss.working, search.loss.scan
    scales = dict(zip(signals, _own_gains(fit, signals) ** -0.5, strict=True))
    curvature = fit.family.derivatives(fit.predictor())[1]
    count = min(len(signals), max(_CHEAP_PASS // working.design_entries, _FEWEST_RESIDUALS))
    bundles = [signals[first::count] for first in range(count)]
    summed = effects(fit, bundles, scales)
    alike = search.terms.forms == search.terms.forms[signals[0]]
    wanted = max(_COLUMNS_EACH // int(np.median(working.index.sizes[alike])), _FEWEST_EACH)
    thresholds = np.full((count, scan.kinds.max() + 1), np.inf)
    thresholds[:, scan.kinds[alike]] = 0
    terms, gains = scan.best(
        fit.family.curved(curvature, working.rows.combine(summed, rough=True)),
        thresholds,
        wanted * len(bundles[0]) + len(fit.groups),
    )
    free = search.judge.dimensions.ranks > 0
    free[list(fit.groups)] = False
    return terms[free[terms] & (gains > LINKED)].tolist()


def _linked(
    search: Search, fit: Fit, signals: Groups, members: list[int]
) -> Iterator[tuple[int, list[int]]]:
    """Each signal with those of `members` that are of its form and linked to it, if any are."""
    working, forms, near = fit.working, search.terms.forms, fit.working.by_block(members)
    for number, own in working.by_block(signals).items():
        if not (others := near.get(number)):
            continue
        slots, listed = fit.parts[number].slots, np.array(others)
        changes = effects(fit, [(signal,) for signal in own])[:, slots]
        shared = working.sums(others, (changes @ fit.hessian(slots, working.slots(others))) ** 2)
        for signal, row, gain in zip(own, shared, _own_gains(fit, own), strict=True):
            if linked := listed[(row > LINKED * gain) & (forms[listed] == forms[signal])].tolist():
                yield signal, linked


def _without_each(
    search: Search, fit: Fit, listed: dict[int, list[int]]
) -> Iterator[tuple[int, float, list[Candidate]]]:
    """Each signal, the deviance without it, and each of its `listed` terms beside that model.

    A likelihood is fitted again, since Wald's statistic would fade near separation.
    """
    working, scan = fit.working, search.loss.scan
    if fit.family.quadratic:
        for signal, own in listed.items():
            yield signal, promised_deviance(fit, (signal,), ()), beside(fit, scan, (signal,), own)
        return
    for reduced in without_each(fit, list(listed)):
        signal, own = reduced.group, listed[reduced.group]
        if reduced.fit and not fit.large:
            yield signal, reduced.deviance, beside(reduced.fit, scan, (), own)
            continue
        residual = fit.family.derivatives(reduced.eta)[0]
        scores = reduced.share * working.rows.correlate(residual, working.slots(own), True)
        each = np.split(scores, np.cumsum(working.widths_of(own))[:-1])
        pairs = zip(beside(fit, scan, (signal,), own), each, strict=True)
        yield signal, reduced.deviance, [one._replace(gradient=score) for one, score in pairs]


def _weigh(
    search: Search,
    fit: Fit,
    groups: list[int],
    deviance: float,
    candidates: list[Candidate],
    signal: int,
    share: float,
) -> list[CredibleMember]:
    """With log Bayes factors for probabilities. The `share` of the signal's statistic that stands
    serves for all, since the errors of their own would outweigh what tells them apart."""
    terms, family = search.terms, fit.family
    dispersion = (1.0 if family.quadratic else family.dispersion(fit.predictor())) / share
    if terms.forms[signal] == ALL:
        leads = [terms.members(g)[own.lead()] for g, own in zip(groups, candidates, strict=True)]
    else:  # each has one direction
        leads = list(lead_columns(terms, search.loss.scan, np.array(groups)))
        candidates = [own._replace(loadings=np.ones((1, 1))) for own in candidates]

    def falls(gains: np.ndarray) -> np.ndarray:
        if family.quadratic:
            gains = search.judge.scale * np.log(
                deviance / np.maximum(deviance - gains, family.floor)
            )
        return family.n * gains / dispersion

    factors = (log_bayes_factor(own, family.n, fit.curvature, falls) for own in candidates)
    return [
        CredibleMember(signal, group, factor, int(lead), -1)
        for group, factor, lead in zip(groups, factors, leads, strict=True)
    ]


def log_bayes_factor(
    candidate: Candidate, n: float, curvature: float, falls: Callable[[np.ndarray], np.ndarray]
) -> float:
    """Effects on standardised columns are normal, with a variance from a geometric ladder.

    `falls` turns gains in deviance into falls in −2 log likelihood.
    """
    count = max(int(np.log(_PRIOR_STEP * n / _LEAST_PRIOR) / np.log(_PRIOR_STEP)), 0) + 2
    priors = (_LEAST_PRIOR * _PRIOR_STEP ** np.arange(count) / curvature)[:, None]

    def averaged(gains: np.ndarray, dilutions: np.ndarray) -> float:
        logs = (falls(gains) - dilutions).ravel() / 2
        return float(np.logaddexp.reduce(logs) - np.log(gains.size))

    score, information = candidate.by_column()
    score, information = score[information > 0], information[information > 0]
    if not len(score):
        return -np.inf
    spread = priors * information
    one = averaged(priors * score**2 / (1 + spread), np.log1p(spread))
    if len(candidate.loadings) == 1:  # its one column is all of them
        return one + float(np.log1p(_WHOLE_GROUP_ODDS))
    root = np.linalg.qr(candidate.loadings)[1]
    values, vectors = np.linalg.eigh(root @ candidate.schur @ root.T)
    priors, score = priors / len(score), root @ candidate.gradient @ vectors
    spread = priors * np.maximum(values, 0)
    every = averaged((priors * score**2 / (1 + spread)).sum(axis=1), np.log1p(spread).sum(axis=1))
    return float(np.logaddexp(one, every + np.log(_WHOLE_GROUP_ODDS)))
