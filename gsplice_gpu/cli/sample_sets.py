"""Fit traits that miss different samples in step, so that they share their passes."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ..backend import HOST, choose_backend
from ..designs import fit_needs
from ..designs.part import open_parts
from ..fitting.analysis import Fitted
from ..fitting.engine import TRAITS_AT_ONCE, select_each
from ..io import Genotypes
from .cohort import Cohort, Trait
from .study import Study

_STUDY_BYTES = 300  # for each variant: the tables and indices of one set of samples


def sets_at_once(cohort: Cohort) -> int:
    """How many sets of samples may be fitted in step, within a quarter of the free memory."""
    arguments, X, limit = cohort.arguments, cohort.source.X, HOST.limit()
    apart = arguments.mixed or arguments.grm or cohort.analysis.settings.criterion == "cv"
    on_dask = arguments.scheduler or arguments.workers
    if apart or on_dask or arguments.family == "multinomial" or not isinstance(X, Genotypes):
        return 1
    spare = np.inf if limit is None else limit.spare
    return int(np.clip(spare / (4 * _STUDY_BYTES * X.shape[1]), 1, TRAITS_AT_ONCE))


def each_fitted(
    cohort: Cohort, pairs: Sequence[tuple[Study, Trait]]
) -> Generator[Fitted | ValueError, None, None]:
    """`Study.each_fitted` for traits of several studies. Those of one study must be adjacent."""
    X, studies = cast(Genotypes, cohort.source.X), list(dict.fromkeys(own for own, _ in pairs))
    needs = sum(fit_needs(own.data.X, own.index, own.data.covariates.shape[1]) for own in studies)
    backend = choose_backend(cohort.analysis.device, X)
    parts = open_parts(X, [study.place for study in studies], backend, needs)
    with parts[0].whole:
        shared = {
            study: study.analysis.problem_on(part, study.index, study.data)
            for study, part in zip(studies, parts, strict=True)
        }
        problems = [
            replace(shared[own], family=trait.family, y=own.y(trait)) for own, trait in pairs
        ]
        settings = studies[0].analysis.settings_for(studies[0].data)
        solutions = select_each(problems, settings)
        for (study, _), problem, solution in zip(pairs, problems, solutions, strict=True):
            yield study.analysis.described(solution, problem, settings, study.data)
