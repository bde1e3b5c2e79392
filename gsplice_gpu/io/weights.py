"""A model's weights by variant or feature, for the model file and the scoring file."""

from __future__ import annotations

import logging

import numpy as np
import pandas as pd

from ..groups import GroupIndex
from ..solver import Solution

log = logging.getLogger(__name__)


def weighted_features(
    solution: Solution, features: pd.DataFrame, index: GroupIndex, knots: np.ndarray | None
) -> pd.DataFrame:
    """The features with a coefficient: their description, list of weights and groups.

    `index` groups the rows of `features`. With `knots`, each row stands for several columns of X.
    """
    coefficients, width = solution.predictor, 1 if knots is None else knots.shape[1] - 1
    weights = coefficients.spread(len(features) * width).reshape(-1, width)
    rows = np.flatnonzero(weights.any(axis=1))
    table = features.iloc[rows].assign(weights=weights[rows].tolist())
    owners: dict[int, list[str]] = {}
    for group in solution.groups:
        for row in index.members(group):
            owners.setdefault(row, []).append(index.labels[group])
    table["groups"] = [owners.get(row, []) for row in rows.tolist()]
    if solution.background is not None:
        own = solution.background.spread(weights.size).reshape(weights.shape)
        table["background"] = own[rows].tolist()
    if "pos" not in features:
        return table.assign(knots=None if knots is None else knots[rows].tolist())
    table["mean"] = coefficients.means[np.searchsorted(coefficients.columns, rows)]
    namesakes = features[features["id"].isin(table["id"])]
    table["repeated_id"] = namesakes["id"].duplicated(keep=False)
    table["occurrence"] = namesakes.groupby(list(features.columns)).cumcount()
    if unclear := int((table["repeated_id"] | (table["id"] == ".")).sum()):
        log.warning(
            "%d variants of the model have no ID of their own. `gsplice predict` finds them by "
            "position, but `plink2 --score` cannot: set IDs with `plink2 --set-all-var-ids`.",
            unclear,
        )
    return table


def scoring_table(features: pd.DataFrame) -> pd.DataFrame:
    """ID, effect allele and weight come first, for `plink2 --score FILE 1 2 3 header`."""
    last = ["groups", "background"] if "background" in features else ["groups"]
    table = features.assign(groups=features["groups"].map(",".join))
    table = table.explode(["weights", *last[1:]])
    table = table.rename(
        columns={"allele1": "effect_allele", "allele2": "other_allele", "weights": "weight"}
    )
    first = ["id", "effect_allele", "weight"]
    if "pos" in table:
        return table[[*first, "other_allele", "chrom", "pos", "mean", *last]]
    if table["knots"].notna().any():
        table["id"] += "_ns" + (table.groupby(level=0).cumcount() + 1).astype(str)
    return table.assign(effect_allele=None)[[*first, *last]]
