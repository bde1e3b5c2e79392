"""Plots of a fit. Each draws on `ax`, or on a new figure, and returns the Axes."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..estimators.evidence import fitted_again
from ..io.annotations.grouping import regions_of
from ..io.annotations.overlaps import Genes
from . import drawing
from .loci import around_signals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["criterion", "genome", "locus", "spline", "stability"]


def criterion(model: Any, *, ax: Axes | None = None) -> Axes:
    """The criterion against the number of groups, with the chosen size marked.

    Examples
    --------
    >>> X = np.random.default_rng(0).standard_normal((300, 100))
    >>> y = X[:, 12] + np.random.default_rng(1).standard_normal(300)
    >>> model = GroupSplicingRegressor(groups=5).fit(X, y)
    >>> plot.criterion(model).figure.savefig("criterion.png")
    """
    check_is_fitted(model)
    return drawing.criterion(model._result, ax)


def genome(model: Any, variants: pd.DataFrame | None = None, *, ax: Axes | None = None) -> Axes:
    """A Manhattan plot of `group_tests`, with the selected groups numbered as in `summary`.

    The dashed line is `error_rate` over the number of groups. `variants` has chrom and pos for
    each column of X, as `Genotypes.variants` does; without it the groups are drawn in order.

    Examples
    --------
    >>> X = np.random.default_rng(0).standard_normal((300, 100))
    >>> y = X[:, 12] + np.random.default_rng(1).standard_normal(300)
    >>> model = GroupSplicingRegressor(groups=5).fit(X, y)
    >>> plot.genome(model).figure.savefig("manhattan.png")
    """
    check_is_fitted(model)
    return drawing.genome(model._result, variants, ax)


def locus(
    model: Any,
    X: Any,
    y: Any,
    signal: Any = None,
    *,
    genes: str | Path | None = None,
    kb: float = 250.0,
    ax: Axes | None = None,
    **fitted_with: Any,
) -> Axes:
    """The variants around a signal, coloured by r² with its lead, over the `genes`.

    X, y and any covariates or other arguments are as for `credible_sets`, whose members are ringed.
    `signal` is a selected group or variant, by default the most important. `genes` is a file as for
    `grouping.regions`. The plot reaches at least `kb` to each side.

    Examples
    --------
    >>> X = io.read_plink("gsplice-demo/demo")
    >>> calls = np.nan_to_num(X[:, [12]].to_numpy()[:, 0])
    >>> y = calls + np.random.default_rng(1).standard_normal(len(X))
    >>> model = GroupSplicingRegressor().fit(X, y)
    >>> plot.locus(model, X, y, genes="gsplice-demo/demo.genes.txt").figure.savefig("locus.png")
    """
    if not kb > 0:
        raise ValueError(f"kb must be above 0; got {kb!r}.")
    with fitted_again(model, X, y, **fitted_with) as (fitted, names):
        if fitted.genotypes is None:
            raise TypeError("A locus plot needs genotypes, as from io.read_plink.")
        members, labels = fitted.credible_members(0.95), fitted.result.index.labels
        leads = names(np.array([member.signal_lead for member in members], int))
        named = [
            (member.signal, member.signal_lead)
            for member, lead in zip(members, leads, strict=True)
            if signal in (None, lead, labels[member.signal])
        ]
        if not named:
            raise ValueError(f"The model has no signal{f' {signal!r}' * (signal is not None)}.")
        own = [member for member in members if (member.signal, member.signal_lead) == named[0]]
        variants = fitted.genotypes.variants
        track = Genes(variants, regions_of([(Path(genes), ())], variants)) if genes else None
        return drawing.locus(around_signals(fitted, own, track, kb)[0], ax)


def stability(frequency: pd.Series, *, top: int = 20, ax: Axes | None = None) -> Axes:
    """The `top` groups of a `stability_selection` result, less any never selected.

    Examples
    --------
    >>> X = np.random.default_rng(0).standard_normal((300, 100))
    >>> y = X[:, 12] + np.random.default_rng(1).standard_normal(300)
    >>> frequency = stability_selection(GroupSplicingRegressor(5), X, y, n_resamples=10)
    >>> plot.stability(frequency).figure.savefig("stability.png")
    """
    return drawing.stability(frequency, top, ax)


def spline(model: Any, splines: Any, feature: int | str, *, ax: Axes | None = None) -> Axes:
    """The fitted curve of one feature, by number or name, with dotted lines at its knots.

    `splines` is the fitted `NaturalSplines` whose output `model` was fitted on, or a
    ColumnTransformer that holds it.

    Examples
    --------
    >>> X = np.random.default_rng(0).standard_normal((300, 100))
    >>> y = X[:, 12] + np.random.default_rng(1).standard_normal(300)
    >>> splines = preprocessing.NaturalSplines(df=4).fit(X)
    >>> model = GroupSplicingRegressor(groups=4).fit(splines.transform(X), y)
    >>> plot.spline(model, splines, 12).figure.savefig("curve.png")
    """
    check_is_fitted(model)
    check_is_fitted(splines)
    model, start = model[-1] if hasattr(model, "steps") else model, None
    for name, part, columns in getattr(splines, "transformers_", ()):
        if hasattr(part, "knots_") and feature in list(columns):
            start, feature = splines.output_indices_[name].start, list(columns).index(feature)
            splines = part
            break
    count, width = getattr(splines, "knots_", np.zeros((0, 1)))[:, 1:].shape
    names = list(getattr(splines, "feature_names_in_", range(count)))
    number = names.index(feature) if feature in names else feature
    if isinstance(number, str) or not 0 <= number < count:
        raise ValueError(f"feature {feature!r} is not one of the {count} that were expanded.")
    coef, starts = model._result.coef(), np.unique(model._splines[model._splines >= 0])
    if start is None and len(coef) != count * width and len(starts) != count:
        raise ValueError("The model has other columns too, so pass the ColumnTransformer.")
    first = (
        number * width + (start or 0)
        if start is not None or len(starts) != count
        else starts[number]
    )
    first = model._dummies.widths[:first].sum() if model._dummies else first
    weights = coef[first : first + width]
    outputs = getattr(model, "classes_", model._responses or None)
    return drawing.curve(splines.knots_[number], weights, str(names[number]), outputs, ax)
