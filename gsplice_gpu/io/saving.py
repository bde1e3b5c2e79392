"""Write a fit from Python as the model file that `gsplice fit` would."""

from __future__ import annotations

import os
from dataclasses import asdict, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..data.frames import Dummies
from ..data.groups import GroupIndex
from ..fitting.solution import Solution
from .model_file import format_model
from .output import write_together
from .tables.covariates import Covariate
from .tables.phenotype import Phenotype
from .weights import describe_groups, weighted_features


def save_model(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted estimator as a model file, for `gsplice predict` and `load_model`.

    `model` may also be a Pipeline of `NaturalSplines` and an estimator. Columns without names are
    called V1, V2 …, and covariates COVAR1, COVAR2 …, as by the command.

    Examples
    --------
    >>> X = np.random.default_rng(0).standard_normal((300, 100))
    >>> y = X[:, 12] + np.random.default_rng(1).standard_normal(300)
    >>> io.save_model(GroupSplicingRegressor(5).fit(X, y), "my.model.json")
    """
    steps = [step for _, step in model.steps] if hasattr(model, "steps") else [model]
    first, model, knots = steps[0], steps[-1], getattr(steps[0], "knots_", None)
    if not hasattr(model, "_result") or len(steps) != 1 + (knots is not None):
        raise ValueError(
            "model must be a fitted GroupSplicingRegressor or another of this package's models, "
            "alone or after NaturalSplines."
        )
    result = model._result
    features, index = _features(first, model), result.index
    groups = describe_groups(index, features, result.solution.groups)
    groups = pd.concat([groups, result.summary().drop(columns=["group", "size"])], axis=1)
    groups = groups.assign(group=groups["group"].map(str), lead=groups["lead"].map(str))
    if knots is not None:
        index = GroupIndex(index.labels, index.starts, index.columns // (knots.shape[1] - 1))
    solution, coding = _with_references(model, result.solution)
    paths = solution.path.assign(groups=[list(map(str, own)) for own in solution.path["groups"]])
    forced = [str(index.labels[group]) for group in result.forced]
    options = asdict(replace(result.settings))
    options |= {"always_include": forced, "cv": int(model.cv) if _is_count(model.cv) else None}
    options["dosages"] = model._takes_dosages
    text = format_model(
        replace(solution, path=paths),
        weighted_features(solution, features, index, knots),
        groups,
        _phenotype(model, result.family),
        coding,
        options,
        model._covariate_ranges,
        model._sex,
    )
    write_together({Path(path): text})


def _phenotype(model: Any, family: str) -> Phenotype:
    """Only its names."""
    classes = tuple(map(_level, getattr(model, "classes_", ()))) or None
    phenotype = Phenotype(model._trait, np.zeros(0), family, classes)
    if family == "multitask":
        names = model._responses or [f"y{k + 1}" for k in range(len(model.intercept_))]
        return phenotype._replace(name=",".join(names), responses=tuple(names))
    if family == "cox":
        return phenotype._replace(name=model._time, event=model._event)
    return phenotype._replace(offset=getattr(model, "_offset", None))


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral)


def _level(value: Any) -> Any:
    if value is None:
        return None
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _features(first: Any, model: Any) -> pd.DataFrame:
    if model._features is not None:
        return model._features
    if model._variants:
        raise ValueError(
            "This fit is from a release that kept no positions. Fit it again to save it."
        )
    names = getattr(first, "feature_names_in_", None)
    names = [f"V{j + 1}" for j in range(first.n_features_in_)] if names is None else names
    return pd.DataFrame({"id": model._dummies.names(names) if model._dummies else list(names)})


def _coded(
    names: list[Any], dummies: Dummies | None, weights: np.ndarray
) -> tuple[list[Covariate], list[np.ndarray], Any]:
    """Each column's coding and weights against its first level, and what that adds to η."""
    levels = dummies.levels if dummies else {}
    parts = np.split(weights, np.cumsum(dummies.widths)[:-1]) if dummies else list(weights[:, None])
    coding = [
        Covariate(str(name), tuple(map(_level, levels[at])) if at in levels else None)
        for at, name in enumerate(names)
    ]
    contrasts = [part[1:] - part[0] if at in levels else part for at, part in enumerate(parts)]
    return coding, contrasts, sum(parts[at][0] for at in levels)


def _with_references(model: Any, solution: Solution) -> tuple[Solution, list[Covariate]]:
    """The file has categories by reference level, and only as covariates: X's join those."""
    fitted, names = solution.coefficients, model._covariate_names
    names = [f"COVAR{k + 1}" for k in range(len(fitted.covariates))] if names is None else names
    coding, parts, shift = _coded(list(names), model._covariate_dummies, fitted.covariates)
    if dummies := model._dummies:
        fitted, solution = solution.predictor, replace(solution, background=None)
        names = getattr(model, "feature_names_in_", range(dummies.n_columns))
        own = _coded(list(names), dummies, fitted.spread(dummies.widths.sum()))
        used = [at for at in dummies.levels if own[1][at].any()]
        coding, parts = coding + [own[0][at] for at in used], parts + [own[1][at] for at in used]
        owners = np.repeat(np.arange(dummies.n_columns), dummies.widths)[fitted.columns]
        moved = np.isin(owners, list(dummies.levels))
        shift = shift + own[2] - fitted.means[moved] @ fitted.weights[moved]
        fitted = fitted._replace(weights=np.where(moved, 0.0, fitted.weights.T).T)
    fitted = fitted._replace(
        covariates=np.concatenate([fitted.covariates[:0], *parts]), level=fitted.level + shift
    )
    return replace(solution, coefficients=fitted), coding
