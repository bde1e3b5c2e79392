"""From a fit of summary statistics: marginal tests, each group's importance, and credible sets.

Every fit here is of the loss's `observed` z-scores.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import chain
from operator import mul
from typing import NamedTuple

import numpy as np

from ..data.terms import ALL
from ..families.fits.within import Candidate
from ..losses.sumstats.least_squares import Fit
from ..losses.sumstats.loss import SummaryLoss
from ..search.loss import Groups
from ..search.state import Search
from .credible_sets import LINKED, CredibleMember, log_bayes_factor, sets_of
from .leads import LeadTests
from .p_values import MarginalTests


class Marginals(NamedTuple):
    """For each variant, beside those that are conditioned on: its guarded score, and the share of
    its variance that they leave."""

    scores: np.ndarray
    left: np.ndarray

    @staticmethod
    def beside(loss: SummaryLoss, active: np.ndarray) -> Marginals:
        linkage, z = loss.study.linkage, loss.study.z
        scores, left, chromosomes = z.copy(), np.ones(len(z)), linkage.panel.chromosomes
        if len(active):
            near = np.flatnonzero(np.isin(chromosomes, chromosomes[active]))
            across, within = np.split(linkage.between(active, near), [len(near)], axis=1)
            slopes = np.linalg.lstsq(within, across)[0]
            left[near] = np.maximum(1 - np.sum(slopes * across, axis=0), 1e-9)
            weights = np.linalg.lstsq(within, z[active])[0]
            relative, absolute = np.array(loss.guard.doubts(near, active)) @ weights**2
            scores[near] -= weights @ across
            scores[near] /= np.sqrt(1 + relative + absolute / left[near])
        return Marginals(scores, left)

    def of_terms(self, loss: SummaryLoss) -> np.ndarray:
        """Each one's χ². That of several variants allows for their misfit."""
        bases, terms = loss.bases, loss.bases.terms
        variants, firsts = bases.variants[terms.columns], terms.starts[:-1]
        worst = np.maximum.reduceat(np.where(variants < 0, 1, loss.guard.misfits[variants]), firsts)
        variances = np.where(terms.sizes > 1, worst * bases.excess, self.left[variants[firsts]])
        return bases.gains(self.scores) / variances

    def of_leads(self, loss: SummaryLoss, columns: np.ndarray) -> LeadTests:
        """With no conditions and no inflation, these are the statistics as they were given."""
        study, leads = loss.study, loss.study.variants[columns]
        roots = np.where(leads < 0, np.nan, np.sqrt(self.left[leads]))
        z, units = self.scores[leads] / roots, study.units[leads] / roots
        shrunk = np.sqrt(np.maximum(1 - z**2 * study.inflation / study.linkage.sizes[leads], 1e-6))
        log_p = MarginalTests((z / shrunk) ** 2).log_p(1 * (leads >= 0))
        return LeadTests(z * units, units * shrunk, log_p)


def _candidates(
    loss: SummaryLoss, fit: Fit, leaving: int, listed: list[int]
) -> Iterator[tuple[Candidate, int]]:
    """Each `listed` term beside the model without the one `leaving`, and its lead column."""
    bases, found = loss.bases, loss.observed.beside(fit, [leaving], listed)
    ends = np.cumsum(bases.ranks[listed]).tolist()
    for term, own in zip(listed, map(slice, [0, *ends], ends), strict=False):
        columns, whole = bases.terms.members(term), bases.terms.forms[term] == ALL
        loadings = bases.loadings(term) if whole else np.ones((1, 1))
        candidate = Candidate(loadings, found.gradient[own], found.schur[own, own])
        strengths = np.where(
            (variants := bases.variants[columns]) < 0, -1, loss.study.z[variants] ** 2
        )
        yield candidate, int(columns[candidate.lead() if whole else strengths.argmax()])


def left_out(loss: SummaryLoss, fit: Fit, active: list[Groups]) -> tuple[np.ndarray, np.ndarray]:
    """For the terms of each `active` group: the rise in deviance without them, and the lead."""
    every, beside = loss.bases.terms, partial(loss.observed.beside, fit)
    costs, leads = np.zeros(len(active)), every.columns[every.starts[[own[0] for own in active]]]
    for at, terms in enumerate(active):
        if loss.bases.ranks[terms[0]]:  # only a forced group can have no rank
            best = max(terms, key=lambda own: beside([own], [own]).cost) if terms[1:] else terms[0]
            costs[at] = beside(terms, [best]).cost
            ((_, leads[at]),) = _candidates(loss, fit, best, [best])
    return costs, leads


def credible_members(
    search: Search[SummaryLoss], model: Groups, level: float
) -> list[CredibleMember]:
    """As `credible_sets`. A signal's evidence counts by the share of it that stands its test."""
    loss, free = search.loss, search.judge.dimensions.ranks > 0
    loss.admit(list(model))
    fit, signals = loss.observed.fit(model), tuple(term for term in model if free[term])
    free[list(fit.groups)] = False
    plain, guarded = loss.guard.statistics(fit, signals)
    listed, found = {signal: [signal] for signal in signals}, {}
    for signal, (others, links, _) in loss.observed.rivals(fit, signals):
        listed[signal] += others[free[others] & (links > LINKED)].tolist()
    loss.keep(fit.groups)
    loss.admit(list(chain.from_iterable(listed.values())))
    for signal, share in zip(signals, np.minimum(guarded / plain, 1), strict=True):
        falls, each = partial(mul, share), _candidates(loss, fit, signal, listed[signal])
        found[signal] = [
            CredibleMember(signal, term, log_bayes_factor(own, loss.study.n, 1.0, falls), lead, -1)
            for term, (own, lead) in zip(listed[signal], each, strict=True)
        ]
    return sets_of(search.terms, found, level)
