"""Check the statistics against the panel, search, and describe the result."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from ...backend import choose_backend
from ...columns.passes import together
from ...data.groups import GroupIndex
from ...data.terms import Terms
from ...data.wording import Log, option
from ...designs import fit_needs, open_local
from ...designs.genotypes import Genotypes, variant_names
from ...families.gaussian import Gaussian
from ...inference.inflation import left_of_inflation, polygenic_discount
from ...inference.sumstats import Marginals, credible_members
from ...linkage.bases import Bases
from ...linkage.statistics import Statistics, Study, checked
from ...losses.sumstats.least_squares import Fit
from ...losses.sumstats.loss import KnownVariance, SummaryLoss
from ...search.criteria import Dimensions
from ...search.loss import Groups
from ...search.state import Search
from ..analysis import Analysis
from ..effects import forms_for
from ..engine import running
from ..evidence import Fitted
from ..inputs import Data
from ..problem import Settings
from ..result import Result
from ..setup import search_on
from ..sizes import by_criterion, notes_on_size, of_size
from .solution import solution, with_background

log = Log(__name__)


def refuse_options(settings: Settings) -> None:
    """Those that need individuals."""
    usual = replace(Settings(), criterion=settings.criterion.replace("cv", "calibrated"))
    for name in ("ridge", "criterion", "fit_intercept", "robust", "prevalence", "locus_kb"):
        if (value := getattr(settings, name)) != getattr(usual, name):
            flag = option(name, value).replace("no-fit-", "no-")
            raise ValueError(f"{flag} needs individual data, which summary statistics are not.")


@contextmanager
def fitted(
    analysis: Analysis, statistics: Statistics, panel: Genotypes, conditions: Sequence[int] = ()
) -> Iterator[Fitted]:
    """The `conditions` are columns of the panel. It stays on its device while the context lasts."""
    data = Data.check(panel, np.zeros(len(panel)), None, None)
    settings = replace(analysis.settings_for(data), screened=False)
    index, places = data.index(analysis.groups), np.asarray(data.places)
    forced = index.numbers(analysis.always_include, option("always_include"))
    design = open_local(panel, choose_backend(analysis.device, panel), fit_needs(panel, index))
    by_kernels = design.compiled or design.backend.is_cuda
    with design, running(settings, len(index) - len(forced), by_kernels) as on_sweep:
        study = checked(statistics, design, places)
        if lost := [column for column in conditions if study.variants[column] < 0]:
            names = ", ".join(variant_names(panel.variants.iloc[lost]))
            raise ValueError(
                f"Too rare in the panel, or at odds with it, to condition on: {names}."
            )
        terms = Terms.of(_with_singles(index, conditions), forms_for(settings, data), study.means)
        terms = replace(terms, sequence=np.argsort(np.argsort(places, kind="stable")))
        fixed = forced + tuple(range(len(index), len(terms.groups)))
        search, fit = _searched(study, terms, settings, fixed, on_sweep)
        notes = notes_on_size(search, settings, search.splicer.size(fit))
        found = replace(solution(search, fit, len(index), settings), notes=tuple(notes))
        if settings.mixed:
            found = with_background(found, search.loss, fit)
        leads = panel.variants.iloc[np.asarray(found.leads)]
        result = Result(found, index, forced, settings, Gaussian.name, len(places), design.location)
        result = replace(result, leads=tuple(variant_names(leads)), alleles=tuple(leads["allele1"]))
        model = (*np.asarray(found.terms).tolist(), *fixed[len(forced) :])
        marginals = Marginals.beside(search.loss, study.variants[list(conditions)])
        tests = partial(marginals.of_leads, search.loss)
        yield Fitted(result, partial(credible_members, search, model), tests, panel)


def _with_singles(index: GroupIndex, columns: Sequence[int]) -> GroupIndex:
    """With a further group for each column, whose label is None."""
    if not len(columns):
        return index
    starts = np.append(index.starts, len(index.columns) + 1 + np.arange(len(columns)))
    labels = np.append(index.labels.astype(object), np.full(len(columns), None))
    return GroupIndex(labels, starts, np.append(index.columns, columns))


def _searched(
    study: Study,
    terms: Terms,
    settings: Settings,
    forced: Groups,
    on_sweep: Callable[[int], object],
) -> tuple[Search[SummaryLoss], Fit]:
    """The search that has the path, and the `observed` fit of its model."""
    bases, whole = Bases(study.linkage, terms, study.variants), slice(len(terms.groups))
    scores, ranks = bases.gains(study.z)[whole], bases.ranks[whole]
    noise = left_of_inflation(scores, ranks, not terms.plain) if settings.fdr else 1.0
    if len(terms.offered) > 1:
        terms = replace(terms, discount=polygenic_discount(scores, ranks, settings.error_rate))
    n, ranks = int(study.n), terms.usable(bases.ranks) * ~np.isin(terms.labels, forced)
    loss, dimensions = SummaryLoss(study, bases), Dimensions(terms, ranks, n, n - 1, n - 2)
    first = search_on(loss, KnownVariance(), dimensions, settings, forced, on_sweep, 1.0, noise)
    if settings.size is None:
        ((search, fit),) = together([by_criterion(first, settings, loss.fit(forced))])
    else:
        ((search, fit),) = together([of_size(first, settings, settings.size)])
    if search.loss.background.exact:
        log.info("The panel is the study itself, so its LD is taken as exact.")
    return search, search.loss.observed.fit(fit.groups)
