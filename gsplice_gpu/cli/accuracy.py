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
from ..fitting.solution import Solution
from ..inference.leads import Z_95
from ..io.tables.phenotype import Phenotype

log = logging.getLogger(__name__)

_MEASURES: dict[str, tuple[str, Callable[[np.ndarray, np.ndarray], float]]] = {
    "gaussian": ("R2", accuracy.r2),
    "binomial": ("AUC", accuracy.auc),
    "poisson": ("D2", accuracy.d2),
    "cox": ("concordance", accuracy.concordance),
    "multinomial": ("accuracy", lambda eta, y: float(np.mean(eta.argmax(axis=1) == y))),
}


def _regression(
    y: np.ndarray, family: str, covariates: np.ndarray, x: np.ndarray | None
) -> Solution:
    """In these samples, on the covariates and any x."""
    settings = {"groups": None, "device": "cpu", "size": int(x is not None)}
    column = np.zeros((len(y), 1)) if x is None else x[:, None]
    data = Data(column, None, y, np.ones(len(y)), covariates)
    return Analysis.from_parameters(FAMILIES[family], settings).fit(data).solution


def _refitted(y: np.ndarray, family: str, covariates: np.ndarray) -> np.ndarray:
    fitted = _regression(y, family, covariates, None).coefficients
    return covariates @ fitted.covariates + fitted.level


def _slope(y: np.ndarray, family: str, covariates: np.ndarray, x: np.ndarray) -> np.ndarray:
    """With its interval."""
    tests = _regression(y, family, covariates, x).lead_tests if x.ndim == 1 else None
    if tests is None or not len(tests.effects):
        return np.full(3, np.nan)
    return tests.effects[0] + np.array([0, -Z_95, Z_95]) * tests.errors[0]


def _named(name: str, values: np.ndarray) -> dict[str, float]:
    return dict(zip((name, f"{name}_lower", f"{name}_upper"), values.tolist(), strict=True))


def assess(
    eta: np.ndarray | None, score: np.ndarray, phenotype: Phenotype, covariates: np.ndarray
) -> pd.DataFrame:
    """A row for each response. `score` is the part of the linear predictor `eta` that is from X.

    Without `eta`, the model is a regression on the score in these samples.
    """
    if phenotype.family == "multitask":
        each = (Phenotype(*own, "gaussian", None) for own in phenotype.outcomes.items())
        given = zip(np.asarray(eta).T, score.T, each, strict=True)
        return pd.concat(assess(*own, covariates) for own in given)
    raw, family = score if eta is None else eta, phenotype.family
    known = phenotype.measured & ~np.isnan(raw.reshape(len(raw), -1)).any(axis=1)
    y, (name, measure) = phenotype.values[known], _MEASURES[family]
    if len(y) < 2 or not np.ptp(phenotype.outcomes[phenotype.name][known]):
        raise ValueError(
            f"{len(y)} samples have both a prediction and {phenotype.name}, and it does not vary "
            "among them, so the accuracy cannot be measured."
        )
    raw, score, covariates = raw[known], score[known], covariates[known]
    ours = _refitted(y, family, score[:, None]) if eta is None else raw
    model, baseline, gain = accuracy.compared(measure, ours, _refitted(y, family, covariates), y)
    log.info(
        "%s: %s is %.3f for the model and %.3f for the covariates alone, in %d samples. It is a "
        "held-out figure only if none of them was used for the fit.",
        *(phenotype.name, name, model[0], round(baseline[0], 3) + 0.0, len(y)),
    )
    log.info("The gain is %.3f, with a 95%% interval from %.3f to %.3f.", *gain)
    effect, ratio = _slope(y, family, covariates, score) * score.std(), FAMILIES[family].ratio
    row = {"phenotype": phenotype.name, "measure": name, "samples": len(y), "model": model[0]}
    row |= {"covariates_alone": baseline[0]} | _named("model", model) | _named("gain", gain)
    with np.errstate(over="ignore"):
        per_sd = (f"{ratio}_ratio_per_sd", np.exp(effect)) if ratio else ("effect_per_sd", effect)
    calibration = _slope(y, family, covariates[:, :0], raw)
    return pd.DataFrame([row | _named(*per_sd) | _named("calibration_slope", calibration)])
