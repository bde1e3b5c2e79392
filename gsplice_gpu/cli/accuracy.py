"""How well predictions match a measured trait, beside the covariates alone."""

from __future__ import annotations

import logging
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..families.family import FAMILIES
from ..fitting import accuracy
from ..fitting.analysis import Analysis
from ..fitting.inputs import Data
from ..io.tables.phenotype import Phenotype

log = logging.getLogger(__name__)

_MEASURES: dict[str, tuple[str, Callable[[np.ndarray, np.ndarray], float]]] = {
    "gaussian": ("R2", accuracy.r2),
    "binomial": ("AUC", accuracy.auc),
    "poisson": ("D2", accuracy.d2),
    "cox": ("concordance", accuracy.concordance),
    "multinomial": ("accuracy", lambda eta, y: float(np.mean(eta.argmax(axis=1) == y))),
}


def _covariates_alone(covariates: np.ndarray, y: np.ndarray, phenotype: Phenotype) -> np.ndarray:
    """The linear predictor of a regression on them, in these samples."""
    family, n = FAMILIES[phenotype.family], len(y)
    analysis = Analysis.from_parameters(family, {"groups": None, "device": "cpu", "size": 0})
    data = Data(np.zeros((n, 1)), None, y, np.ones(n), covariates)
    fitted = analysis.fit(data).solution.coefficients
    return covariates @ fitted.covariates + fitted.level


def assess(eta: np.ndarray, phenotype: Phenotype, covariates: np.ndarray) -> pd.DataFrame:
    """For each response: the measure, the samples, and its value for the model and covariates."""
    if phenotype.family == "multitask":
        each = (Phenotype(*own, "gaussian", None) for own in phenotype.outcomes.items())
        return pd.concat(assess(own, one, covariates) for own, one in zip(eta.T, each, strict=True))
    known = phenotype.measured & ~np.isnan(eta.reshape(len(eta), -1)).any(axis=1)
    y, (name, measure) = phenotype.values[known], _MEASURES[phenotype.family]
    if len(y) < 2 or not np.ptp(phenotype.outcomes[phenotype.name][known]):
        raise ValueError(
            f"{len(y)} samples have both a prediction and {phenotype.name}, and it does not vary "
            "among them, so the accuracy cannot be measured."
        )
    model = measure(eta[known], y)
    baseline = measure(_covariates_alone(covariates[known], y, phenotype), y)
    log.info(
        "%s: %s is %.3f for the model and %.3f for the covariates alone, in %d samples. It is a "
        "held-out figure only if none of them was used for the fit.",
        *(phenotype.name, name, model, round(baseline, 3) + 0.0, len(y)),
    )
    values = {"measure": name, "samples": len(y), "model": model, "covariates_alone": baseline}
    return pd.DataFrame([{"phenotype": phenotype.name, **values}])
