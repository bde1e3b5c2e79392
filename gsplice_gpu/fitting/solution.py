"""A fitted model on the host, and how one is made from a choice of groups."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from math import log
from typing import Any, cast

import numpy as np
import pandas as pd

from ..columns.coefficients import Coefficients
from ..data.terms import Terms
from ..families.baseline import Baseline
from ..inference.confounding import Confounding
from ..inference.credit import moves
from ..inference.discoveries import discoveries
from ..inference.importance import left_out
from ..inference.inflation import is_confounded, is_inflated, score_ratios
from ..inference.leads import LeadTests, lead_tests
from ..inference.marginal import likelihood_tests, linear_tests, probe_scores
from ..inference.p_values import MarginalTests, of_groups
from ..search.loss import Groups
from ..search.splicing import by_score
from ..search.state import Search
from .choice import Choice
from .problem import Problem, Settings
from .refit import Refit, reaches_of, refit


@dataclass(frozen=True)
class Solution:
    """A fitted model, on the host.

    Attributes
    ----------
    groups : the selected group numbers, most important first.
    importance : for each of those, the rise in −2 log likelihood if it is dropped.
    ranks : (J,).
    scores : (J,), each group's score statistic on its own: χ² on its `dof` under noise.
    dual : (p,), Xᵀ r / n; only for the paper's functions.
    notes : what the user should be warned of.
    heritability, heritability_left : under a mixed model, without the groups and with them.
    heritability_error : the standard error of the first.
    locus_kb : the distance around each locus that selection left out of the polygenic effect; None
        for a given kinship.
    background : under a mixed model with a kinship from X, the polygenic BLUP.
    tests : every group's marginal test. None, as are the next two, in an earlier release's pickle.
    leads : for each selected group, the column that explains most beside the other groups.
    shares : for each, the rise in deviance if it is dropped, over the deviance with no group.
    outputs : the number of free linear predictors.
    baseline : a Cox model's baseline hazard.
    terms, forms : the selected terms, in the order of their groups; and each group's form. None,
        as is the next, in an earlier release's pickle.
    lead_tests : the marginal test of each of `leads`.
    confounded : whether any inflation may come from something other than true effects.
    screening : the evidence by which ``mixed="auto"`` chose, if it did.
    panel_size : for a fit of summary statistics, the number of samples that gave the LD.
    q_values, strict : under `fdr`, each selected group's q-value, and whether it also passes at
        `error_rate`.
    """

    groups: np.ndarray
    importance: np.ndarray
    ranks: np.ndarray
    scores: np.ndarray
    coefficients: Coefficients
    loss: float
    path: pd.DataFrame
    ridge: float
    dual: np.ndarray | None
    notes: tuple[str, ...]
    heritability: float | None = None
    heritability_left: float | None = None
    background: Coefficients | None = None
    tests: MarginalTests | None = None
    leads: np.ndarray | None = None
    shares: np.ndarray | None = None
    outputs: int = 1
    baseline: Baseline | None = None
    terms: np.ndarray | None = None
    forms: np.ndarray | None = None
    lead_tests: LeadTests | None = None
    confounded: bool = True
    screening: Confounding | None = None
    heritability_error: float | None = None
    locus_kb: float | None = None
    panel_size: int | None = None
    q_values: np.ndarray | None = None
    strict: np.ndarray | None = None

    @property
    def dof(self) -> np.ndarray:
        """Each group's degrees of freedom."""
        return self.outputs * self.ranks

    @property
    def lead_means(self) -> np.ndarray:
        fitted = self.coefficients
        return fitted.means[np.searchsorted(fitted.columns, np.asarray(self.leads))]

    @property
    def predictor(self) -> Coefficients:
        """The groups and the polygenic effect together."""
        if self.background is None:
            return self.coefficients
        return self.coefficients.plus(self.background)


def solution(
    problem: Problem,
    choice: Choice,
    final: Refit | None = None,
    tests: MarginalTests | None = None,
    of_leads: Callable[[np.ndarray], LeadTests] | None = None,
) -> Solution:
    """The fit to report, and the tests of groups and of leads, where not the choice's own."""
    settings, setup, search, fit, notes, screening = choice
    family, unit, judged = fit.family, fit.family.unit, search.judge.neg2_log_likelihood
    if final is None:
        reaches = None if settings.paper else reaches_of(choice, problem.counts)
        final = refit(search.loss.observed, fit, search.loss.scan.means, setup.covariates, reaches)
    terms, ranks, means = search.terms, search.loss.scan.ranks, search.loss.scan.means
    moved, count = moves(search, fit.groups), len(problem.index)
    active = terms.by_group(moved.get(term, term) for term in fit.groups)
    (without, leads, by_term), null_deviance = left_out(search, fit), 1.0
    importance, statistics = (
        np.array([judged(deviance) - judged(fit.deviance) for deviance in own])
        for own in (without, by_term)
    )
    null = None if family.quadratic else search.loss.observed.fit(())
    if null is not None:
        tests = likelihood_tests(search, null, problem.design, problem.covariates)
        null_deviance = null.deviance
    elif tests is None and not settings.paper:
        tests = linear_tests(search)
    groups, places = np.array(list(active), int), {group: at for at, group in enumerate(active)}
    order = [places[group] for group in by_score(groups, importance)]
    groups, leads, coefficients = groups[order], leads[order], final.coefficients
    if not terms.plain:  # every column of a selected group has a coefficient, if only 0
        columns = problem.index.subset(groups)[0]
        own = problem.design.original_means(means)[columns]
        coefficients = coefficients.plus(Coefficients(columns, own, 0 * own, own[:0], 0.0))
    scores = tests.statistics if tests and not family.probe_scores else probe_scores(search)
    alone = not (settings.paper or settings.mixed or family.stacked)
    confounded = screening is None
    if confounded and alone and is_inflated(score_ratios(scores[:count], ranks[:count])):
        confounded = is_confounded(search.loss.trait.family, search.loss.scan, problem.design)
    listed = np.array([term for group in groups.tolist() for term in active[group]], int)
    of_leads = partial(lead_tests, search, null, problem.design) if alone else of_leads
    tested = of_leads(leads) if of_leads else None
    if tested and search.loss.variances:
        tested = tested.widened(search.loss.variances.of_leads(leads, listed))
    searched = list(terms.by_group(fit.groups).values())
    of_terms = dict(zip(fit.groups, statistics, strict=True))
    rates: Any = discoveries(search, of_terms, [searched[at] for at in order], settings.error_rate)
    return Solution(
        **rates,
        groups=groups,
        importance=np.maximum(importance[order], 0.0),
        ranks=ranks[:count] // family.outputs,
        scores=scores[:count],
        coefficients=coefficients,
        loss=final.deviance * unit**2 / 2,
        path=_path(problem, settings, search, moved),
        ridge=float(settings.ridge),
        dual=search.loss.scan.dual(final.residual) * unit if settings.paper else None,
        notes=tuple(notes),
        tests=tests and of_groups(tests, terms, ranks),
        leads=leads,
        shares=np.maximum(without - fit.deviance, 0.0)[order] / null_deviance,
        outputs=family.outputs,
        baseline=final.baseline,
        terms=listed,
        forms=terms.forms[[active[group][0] for group in groups.tolist()]],
        lead_tests=tested,
        confounded=confounded,
        screening=screening,
    )


def _path(
    problem: Problem, settings: Settings, search: Search, moved: dict[int, int]
) -> pd.DataFrame:
    shift, unit, observed = 0.0, search.loss.fitter.family.unit, search.loss.observed.family
    if problem.family.quadratic and settings.criterion != "cv":
        # Back to the units of y. GIC is defined with log L, the others with log 2L.
        shift = search.judge.dimensions.n * (2 * log(unit) - log(2) * (settings.criterion == "gic"))
    factor = observed.unit**2 / 2 * (not observed.explained)
    return path_table(search, moved, lambda own: own * factor, shift)


def path_table(
    search: Search, moved: dict[int, int], loss: Callable[[float], float], shift: float
) -> pd.DataFrame:
    """`loss` is a function of the deviance, and `shift` is added to the criterion."""
    steps = [search.steps[size] for size in sorted(search.steps)]
    return pd.DataFrame(
        {
            "size": sorted(search.steps),
            "groups": list(_labelled(search.terms, moved, [step.groups for step in steps])),
            "loss": [loss(step.deviance) for step in steps],
            "criterion": [step.criterion + shift for step in steps],
        }
    )


def _labelled(terms: Terms, moved: dict[int, int], rows: list[Groups]) -> Iterator[tuple[Any, ...]]:
    """Each row's groups. Most rows only add to the one before."""
    labels, before = dict[Any, None](), cast(Groups, ())
    for row in rows:
        if row[: len(before)] != before:
            labels, before = {}, ()
        groups = terms.groups_of([moved.get(term, term) for term in row[len(before) :]])
        labels |= dict.fromkeys(terms.groups.labels[groups].tolist())
        before = row
        yield tuple(labels)
