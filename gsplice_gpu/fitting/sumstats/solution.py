"""The solution of a search on summary statistics."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...columns.coefficients import Coefficients
from ...inference.credit import credited
from ...inference.discoveries import discoveries
from ...inference.p_values import MarginalTests, of_groups
from ...inference.sumstats import Marginals, left_out
from ...linkage.polygenic import polygenic
from ...losses.sumstats.least_squares import Fit
from ...losses.sumstats.loss import SummaryLoss
from ...search.splicing import by_score
from ...search.state import Search
from ..problem import Settings
from ..solution import Solution, path_table


def solution(search: Search[SummaryLoss], fit: Fit, count: int, settings: Settings) -> Solution:
    """For an `observed` fit, and the first `count` groups. Each further one is a condition."""
    loss, terms, ranks = search.loss, search.terms, search.loss.bases.ranks
    study, conditions = loss.study, terms.groups.columns[terms.groups.starts[count] :]
    marginals = Marginals.beside(loss, study.variants[conditions])
    tests = of_groups(MarginalTests(scores := marginals.of_terms(loss)), terms, ranks)
    moved = credited(terms, fit.groups, scores, ranks)
    active = [own for group, own in terms.by_group(fit.groups).items() if group < count]
    costs, leads = left_out(loss, fit, active)
    order = list(by_score(np.arange(len(active)), costs))
    rates: Any = {}
    if settings.fdr:
        each = left_out(loss, fit, [(term,) for term in fit.groups])[0]
        of_terms, listed = dict(zip(fit.groups, each, strict=True)), [active[at] for at in order]
        rates = discoveries(search, of_terms, listed, settings.error_rate)
    active = [tuple(moved.get(term, term) for term in active[at]) for at in order]
    groups = terms.labels[firsts := [own[0] for own in active]]
    columns = terms.groups.subset(groups)[0]  # each has a coefficient, if only 0
    zeros = Coefficients(columns, study.means[columns], np.zeros(len(columns)), np.zeros(0), 0.0)

    def half_of_the_rest(deviance: float) -> float:
        return (1 - loss.explained(deviance)) / 2

    path = path_table(search, moved, half_of_the_rest, -search.steps[min(search.steps)].criterion)
    if len(conditions):
        path["groups"] = [tuple(name for name in own if name is not None) for own in path["groups"]]
    return Solution(
        **rates,
        groups=groups,
        importance=costs[order],
        ranks=ranks[:count],
        scores=scores[:count],
        coefficients=_in_alleles(loss, *fit.effects).plus(zeros),
        loss=half_of_the_rest(fit.deviance),
        path=path,
        ridge=0.0,
        dual=None,
        notes=(),
        tests=tests.first(count),
        leads=leads[order],
        shares=costs[order] * loss.background.variance / study.n,
        terms=np.array([term for own in active for term in own], int),
        forms=terms.forms[firsts],
        lead_tests=marginals.of_leads(loss, leads[order]),
        confounded=False,
        panel_size=study.linkage.panel.size,
    )


def _in_alleles(loss: SummaryLoss, variants: np.ndarray, weights: np.ndarray) -> Coefficients:
    """A score whose mean is 0, from weights in the units of the loss."""
    study, columns = loss.study, loss.study.linkage.panel.columns[variants]
    weights, order = (
        weights * study.units[variants] * loss.background.variance**0.5,
        columns.argsort(),
    )
    return Coefficients(
        columns[order], study.means[columns[order]], weights[order], np.zeros(0), 0.0
    )


def with_background(found: Solution, loss: SummaryLoss, fit: Fit) -> Solution:
    """The selected groups keep their weights, and the background makes up the posterior means."""
    study, stretches = loss.study, [block.stretch for block in fit.fitter.members.blocks]
    selected = np.bincount(*fit.effects, len(study.z)).astype(float)
    # Where the panel's errors spread the residuals more than is usual, they are shrunk.
    widths = loss.background.widths * np.sqrt(loss.guard.misfits)
    residuals = (fit.fitter.targets - fit.explained) / np.maximum(
        widths / np.quantile(widths, 0.75), 1
    )
    weights, squares = polygenic(study, stretches, selected, residuals)
    used = study.variants[study.variants >= 0]
    whole, explained = squares * loss.background.variance / study.n, loss.explained(fit.deviance)
    return replace(
        found,
        background=_in_alleles(loss, used, (weights - selected)[used]),
        heritability=whole,
        heritability_left=max(whole - explained, 0) / max(1 - explained, 1e-9),
    )
