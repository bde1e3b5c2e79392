"""The evidence around a fit: its credible sets, and every variant's own test."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from ..designs.genotypes import Genotypes, variant_names
from ..families.family import require
from ..fitting.evidence import Fitted
from ..fitting.inputs import apart
from ..io.sumstats.writing import gwas_table
from .base import GroupSplicing, require_estimator


def credible_sets(
    model: GroupSplicing,
    X: Any,
    y: Any,
    *,
    level: float = 0.95,
    sample_weight: Any = None,
    covariates: Any = None,
    kinship: Any = None,
    offset: Any = None,
) -> pd.DataFrame:
    """For each selected group, the groups that could stand in for it.

    The arguments are those that `model` was fitted with. Groups in `always_include` get no set.
    After `fit_summary`, they are the statistics and the panel.

    The result has a row for each member of a set, likeliest first: signal (the selected group),
    group, probability (that this group carries the signal, if the signal is real) and lead (its
    column that explains most). Each set's probabilities add up to at least `level`. For
    genotypes, the lead's position, alleles and frequency follow, and its r2 with the signal's lead.
    signal_in_set is false where the selected group is absent from its own set.

    With other `effects` than "all", the column signal_lead has the signal's own lead. A sparse
    group has a set for each of its selected columns, and each member is the one column in lead.

    Examples
    --------
    >>> X = np.random.default_rng(0).standard_normal((300, 100))
    >>> y = X[:, 12] + np.random.default_rng(1).standard_normal(300)
    >>> X[:, 15:20] = X[:, 10:15]  # groups 2 and 3 cannot be told apart
    >>> model = GroupSplicingRegressor(groups=5).fit(X, y)
    >>> credible_sets(model, X, y)[["signal", "group", "probability"]]
       signal  group  probability
    0       2      2          0.5
    1       2      3          0.5
    """
    if not (isinstance(level, Real) and 0 < level <= 1):
        raise ValueError(f"level must lie above 0 and at most at 1; got {level!r}.")
    given = {"sample_weight": sample_weight, "kinship": kinship, "offset": offset}
    with fitted_again(model, X, y, covariates=covariates, **given) as (fitted, names):
        return fitted.credible_table(fitted.credible_members(float(level)), names)


def variant_tests(
    model: GroupSplicing,
    X: Genotypes,
    y: Any,
    *,
    sample_weight: Any = None,
    covariates: Any = None,
    kinship: Any = None,
    offset: Any = None,
) -> pd.DataFrame:
    """Every variant's own test beside the covariates and any polygenic effect, as in a GWAS.

    The arguments are those that `model` was fitted with. The result has a row for each variant,
    with the columns of GWAS-SSF and then minus_log10_p. One that cannot be tested has NaN.

    Examples
    --------
    >>> X = io.read_plink("gsplice-demo/demo")
    >>> calls = np.nan_to_num(X[:, [12]].to_numpy()[:, 0])
    >>> y = calls + np.random.default_rng(1).standard_normal(len(X))
    >>> tests = variant_tests(GroupSplicingRegressor().fit(X, y), X, y)
    >>> bool(tests["p_value"][12] < 5e-8)
    True
    """
    if not isinstance(X, Genotypes):
        raise TypeError("Variant tests need genotypes, as from io.read_plink, and their trait.")
    given = {"sample_weight": sample_weight, "kinship": kinship, "offset": offset}
    with fitted_again(model, X, y, covariates=covariates, **given) as (fitted, _):
        return gwas_table(fitted.genotypes or X, fitted.variant_tests(np.arange(X.shape[1])))


@contextmanager
def fitted_again(
    model: GroupSplicing,
    X: Any,
    y: Any,
    *,
    sample_weight: Any = None,
    covariates: Any = None,
    kinship: Any = None,
    offset: Any = None,
) -> Iterator[tuple[Fitted, Callable[[np.ndarray], list[Any]]]]:
    """With the names of some columns. A search of summary statistics is run again, since its loss
    depends on the model that it finds."""
    require_estimator(model, "model")
    check_is_fitted(model)
    require(
        model._result.family, lambda kind: not kind.stacked, "Making variant tests or credible sets"
    )
    if model._result.solution.panel_size:
        from .sumstats import summary_fit

        with summary_fit(clone(model).set_params(mixed=False), X, y) as again:
            if set(again.result.labels) != set(model.selected_groups_):
                raise ValueError(
                    "These are not the statistics and panel that the model was fitted on."
                )
            yield again, lambda own: variant_names(y.variants.iloc[own])
        return
    X, covariates = apart(X, covariates)
    matrix, result = model._same_columns(X), model._result
    X, n = matrix if isinstance(X, Genotypes) else X, matrix.shape[0]
    if result.settings.mixed and (kinship is None) == (result.solution.background is None):
        given = "without" if kinship is not None else "with"
        raise ValueError(f"The model was fitted {given} `kinship`, so call this {given} it too.")
    if kinship is not None and not result.settings.mixed:
        raise ValueError("The model was fitted without `kinship`, so call this without it too.")
    fitted = {
        "groups": result.index,
        "always_include": result.index.labels[list(result.forced)].tolist(),
    }
    arguments = sample_weight, model._covariates(covariates, n), kinship
    if offset is None and getattr(model, "_offset", None) is not None:
        raise ValueError("The model was fitted with `offset`, so call this with it too.")
    analysis, data, _ = model._prepared(X, y, *arguments, offset=offset, **fitted)
    if data.dummies != model._dummies:
        raise ValueError("X must have the levels of its categorical columns that training had.")
    analysis = replace(analysis, settings=result.settings)
    with analysis.fitted_again(data, result) as again:
        yield again, data.names_of
