"""Keep a few wild values of a trait from ruling its weights."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..columns.coefficients import Coefficients
from ..data.wording import counted
from ..families.gaussian import Gaussian
from ..families.multitask import Multitask
from ..families.poisson import Poisson
from ..null.wild_values import without_outliers
from .problem import Problem


def winsorised(problem: Problem, fitted: Coefficients) -> tuple[Problem, str] | None:
    """The problem with the outliers of this fit moved in, and a note of it; None if it has none."""
    design, weights, y = problem.design, problem.weights, problem.y.astype(np.float64)

    def predictor(output: int) -> np.ndarray:
        eta = design.combine(fitted.columns, fitted.means, fitted.weights.T)
        eta = design.backend.download(eta).T + problem.covariates @ fitted.covariates + fitted.level
        return eta.reshape(len(y), -1)[:, output]

    if problem.family in (Gaussian, Multitask):
        for at, trait in enumerate(y.reshape(len(y), -1).T):
            trait[:] = without_outliers(trait, partial(predictor, at), weights, problem.counts)
    elif problem.family is Poisson:  # a rate is as precise as its exposure is long
        exposures = np.exp(np.where(weights > 0, y[:, 1] - y[weights > 0, 1].max(), 0))
        unit, rates = np.exp(y[weights > 0, 1].max()), y[:, 0] / exposures
        moved = without_outliers(
            rates, lambda: unit * np.exp(predictor(0)), weights * exposures, problem.counts
        )
        y[:, 0] = np.where(moved == rates, y[:, 0], np.ceil(moved * exposures))
    if not (count := int(np.count_nonzero(y != problem.y))):
        return None
    note = (
        f"Wild values: {counted(count, 'value')} of the trait would rule the weights, so each is "
        "moved to the edge of the other samples' range. Check them for errors."
    )
    return replace(problem, y=y), note
