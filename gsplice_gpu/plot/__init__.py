"""Plots of a fit. Each draws on `ax`, or on a new figure, and returns the Axes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from . import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["criterion", "genome", "spline", "stability"]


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

    `splines` is the fitted `NaturalSplines` whose output `model` was fitted on.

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
    names = list(getattr(splines, "feature_names_in_", range(len(splines.knots_))))
    number = names.index(feature) if feature in names else feature
    if isinstance(number, str) or not 0 <= number < len(names):
        raise ValueError(f"feature {feature!r} is not one of the {len(names)} that were expanded.")
    weights = model._result.by_feature(len(names))[number]
    outputs = getattr(model, "classes_", model._responses or None)
    return drawing.curve(splines.knots_[number], weights, str(names[number]), outputs, ax)
