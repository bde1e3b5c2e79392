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
    """The criterion against the number of groups, with the chosen size marked."""
    check_is_fitted(model)
    return drawing.criterion(model._result, ax)


def genome(model: Any, variants: pd.DataFrame | None = None, *, ax: Axes | None = None) -> Axes:
    """A Manhattan plot of `group_tests`, with the selected groups numbered as in `summary`.

    The dashed line is `error_rate` over the number of groups. `variants` has chrom and pos for
    each column of X, as `Genotypes.variants` does; without it the groups are drawn in order.
    """
    check_is_fitted(model)
    return drawing.genome(model._result, variants, ax)


def stability(frequency: pd.Series, *, top: int = 20, ax: Axes | None = None) -> Axes:
    """The `top` groups of a `stability_selection` result, less any never selected."""
    return drawing.stability(frequency, top, ax)


def spline(model: Any, splines: Any, feature: int | str, *, ax: Axes | None = None) -> Axes:
    """The fitted curve of one feature, by number or name, with dotted lines at its knots.

    `splines` is the fitted `NaturalSplines` whose output `model` was fitted on.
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
