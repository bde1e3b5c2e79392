"""How well predictions match a measured trait, beside the covariates alone."""

from __future__ import annotations

import logging

import numpy as np
import pandas as pd
from scipy.special import expit

from ..io.tables.phenotype import Phenotype
from ..solver.columns.basis import covariate_basis

log = logging.getLogger(__name__)

_NEWTON_STEPS = 25


def _auc(score: np.ndarray, cases: np.ndarray) -> float:
    ranks, count = pd.Series(score.round(10)).rank().to_numpy(), cases.sum()
    return float((ranks @ cases - count * (count + 1) / 2) / (count * (len(cases) - count)))


def _r2(predicted: np.ndarray, y: np.ndarray) -> float:
    return float(1 - np.mean((y - predicted) ** 2) / y.var())


def _covariates_alone(covariates: np.ndarray, y: np.ndarray, logistic: bool) -> np.ndarray:
    """The linear predictor of a regression on them, in these samples."""
    n = len(y)
    rows = np.vstack([np.ones(n), covariate_basis(covariates, np.full(n, 1 / n), True).rows])
    if not logistic:
        return rows @ y @ rows / n
    eta = np.zeros(n)
    for _ in range(_NEWTON_STEPS):
        mean = expit(eta)
        hessian = (rows * mean * (1 - mean)) @ rows.T + 1e-8 * n * np.eye(len(rows))
        eta = eta + np.linalg.solve(hessian, rows @ (y - mean)) @ rows
    return eta


def assess(eta: np.ndarray, phenotype: Phenotype, covariates: np.ndarray) -> pd.DataFrame:
    """One row: the measure, the number of samples, and its value for the model and covariates."""
    known = ~np.isnan(eta) & ~np.isnan(phenotype.values)
    y, logistic = phenotype.values[known], phenotype.family == "binomial"
    if len(y) < 2 or not np.ptp(y):
        raise ValueError(
            f"{len(y)} samples have both a prediction and {phenotype.name}, and it does not vary "
            "among them, so the accuracy cannot be measured."
        )
    measure, name = (_auc, "AUC") if logistic else (_r2, "R2")
    alone = _covariates_alone(covariates[known], y, logistic)
    model, baseline = measure(eta[known], y), measure(alone, y)
    log.info(
        "%s is %.3f for the model and %.3f for the covariates alone, in %d samples. It is a "
        "held-out figure only if none of them was used for the fit.",
        *(name, model, round(baseline, 3) + 0.0, len(y)),
    )
    values = {"measure": name, "samples": len(y), "model": model, "covariates_alone": baseline}
    return pd.DataFrame([{"phenotype": phenotype.name, **values}])
