"""A model's weights by variant or feature, for the model file and the scoring file."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.groups import GroupIndex
from ..data.wording import Log
from ..designs.genotypes import Genotypes
from ..fitting.solution import Solution

log = Log(__name__)


def model_variants(X: Any, solution: Solution, index: GroupIndex) -> pd.DataFrame | None:
    """Of genotypes, the rows of the variant table that `weighted_features` needs."""
    if not isinstance(X, Genotypes):
        return None
    ids = pd.factorize(X.variants["id"])[0]
    wanted = np.isin(ids, ids[solution.predictor.columns])  # with their namesakes
    wanted[index.subset(solution.groups)[0]] = True
    return X.variants[wanted]


def occurrences(variants: pd.DataFrame) -> pd.Series:
    """For each variant, how many before it agree with it in everything."""
    shared = variants[variants["pos"].duplicated(keep=False)]
    return shared.groupby(list(variants.columns)).cumcount().reindex(variants.index, fill_value=0)


def describe_groups(index: GroupIndex, features: pd.DataFrame, groups: np.ndarray) -> pd.DataFrame:
    """The label, position and size of some groups. `features` is indexed by column."""
    chosen, own = index.subset(groups)
    table = pd.DataFrame({"group": own.labels, "size": own.sizes})
    if "pos" not in features:
        return table
    members, starts = features.loc[chosen], own.starts[:-1]
    codes, names = pd.factorize(members["chrom"])
    codes, positions = codes[own.columns], members["pos"].to_numpy()[own.columns]
    # A gene set may span chromosomes, and then has no one position.
    single = np.minimum.reduceat(codes, starts) == np.maximum.reduceat(codes, starts)
    table.insert(1, "chrom", pd.Series(names[codes[starts]], dtype=object).where(single))
    for at, (name, extreme) in enumerate((("start", np.minimum), ("end", np.maximum)), 2):
        ends = pd.Series(extreme.reduceat(positions, starts), dtype="Int64")
        table.insert(at, name, ends.where(single))
    return table


def weighted_features(
    solution: Solution, features: pd.DataFrame, index: GroupIndex, knots: np.ndarray | None
) -> pd.DataFrame:
    """The features with a coefficient: their description, list of weights and groups.

    `index` groups `features` by their index. With `knots`, each stands for several columns of X.
    """
    coefficients, width = solution.predictor, 1 if knots is None else knots.shape[1] - 1
    count = max(features.index.max() + 1 if len(features) else 0, 1)
    weights = coefficients.spread(count * width).reshape(
        count, width, *coefficients.weights.shape[1:]
    )
    rows = np.flatnonzero(weights.reshape(count, -1).any(axis=1))
    table = features.loc[rows].assign(weights=weights[rows].tolist())
    owners: dict[int, list[str]] = {}
    for group in solution.groups:
        for row in index.members(group):
            owners.setdefault(row, []).append(str(index.labels[group]))
    table["groups"] = [owners.get(row, []) for row in rows.tolist()]
    if solution.background is not None:
        own = solution.background.spread(weights.size).reshape(weights.shape)
        table["background"] = own[rows].tolist()
    if "pos" not in features:
        return table.assign(knots=None if knots is None else knots[rows].tolist())
    table["mean"] = coefficients.means[np.searchsorted(coefficients.columns, rows)]
    namesakes = features[features["id"].isin(table["id"])]
    table["repeated_id"] = namesakes["id"].duplicated(keep=False)
    if "occurrence" not in table:
        table["occurrence"] = occurrences(namesakes)
    if unclear := int((table["repeated_id"] | (table["id"] == ".")).sum()):
        log.warning(
            "%d variant[s] of the model [has|have] no ID of [its|their] own. `gsplice predict` "
            "finds [it|them] by position, but `plink2 --score` cannot: set IDs with "
            "`plink2 --set-all-var-ids`.",
            unclear,
        )
    return table


def scoring_table(features: pd.DataFrame, outputs: Sequence[str] | None = None) -> pd.DataFrame:
    """ID, effect allele and weight come first, for `plink2 --score FILE 1 2 3 header`.

    With `outputs`, there is a column of weights for each.
    """
    last = ["groups", "background"] if "background" in features else ["groups"]
    table = features.assign(groups=features["groups"].map(",".join))
    table = table.explode(["weights", *last[1:]]).infer_objects()
    table = table.rename(
        columns={"allele1": "effect_allele", "allele2": "other_allele", "weights": "weight"}
    )
    first = ["id", "effect_allele", *([f"weight_{name}" for name in outputs or ()] or ["weight"])]
    if outputs:
        table[first[2:]] = np.reshape(table["weight"].tolist(), (len(table), len(outputs)))
    if "pos" in table:
        return table[[*first, "other_allele", "chrom", "pos", "mean", *last]]
    if table["knots"].notna().any():
        table["id"] += "_ns" + (table.groupby(level=0).cumcount() + 1).astype(str)
    return table.assign(effect_allele=None)[[*first, *last]]
