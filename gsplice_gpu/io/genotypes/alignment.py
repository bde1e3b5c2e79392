"""Find a model's variants in another genotype file."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..annotations.chromosomes import common_names

_UNKNOWN = ("0", ".")  # the allele that a monomorphic variant lacks


class Alignment(NamedTuple):
    """For each model variant: its column or -1, and whether that counts the other allele.

    `mismatched` is how many of the absent ones have their ID in the file with other alleles.
    """

    columns: np.ndarray
    swapped: np.ndarray
    mismatched: int


def align(model: pd.DataFrame, variants: pd.DataFrame) -> Alignment:
    """Match on ID and alleles; on position too where the ID is "." or repeated.

    Strands are never flipped: a guess would be wrong for A/T and C/G variants.
    """
    near = variants[
        variants["id"].isin(set(model["id"]) - {"."}) | variants["pos"].isin(model["pos"])
    ]
    spelling = common_names(model["chrom"], near["chrom"])
    by_id, by_place = dict[str, list[Any]](), dict[tuple[str, int], list[Any]]()
    for row in near.itertuples():
        by_id.setdefault(row.id, []).append(row)
        by_place.setdefault((spelling[row.chrom], row.pos), []).append(row)
    columns, swapped, mismatched = np.full(len(model), -1), np.zeros(len(model), bool), 0
    for number, wanted in enumerate(model.itertuples()):
        here = by_place.get((spelling[wanted.chrom], wanted.pos), [])
        found = here if wanted.id == "." else by_id.get(wanted.id, [])
        if len(found) > 1 or wanted.repeated_id:
            found = [row for row in found if row in here]
        matches = [(row.Index, swap) for row in found if (swap := _swap(wanted, row)) is not None]
        if len(matches) > 1:
            # Rows that agree in everything are told apart by their order.
            matches = matches[wanted.occurrence : wanted.occurrence + 1]
        if matches:
            columns[number], swapped[number] = matches[0]
        else:
            mismatched += bool(found)
    return Alignment(columns, swapped, mismatched)


def _swap(wanted: Any, row: Any) -> bool | None:
    """Whether `row` counts the other allele of `wanted`; None if it has different alleles."""
    ours = (wanted.allele1.upper(), wanted.allele2.upper())
    theirs = (row.allele1.upper(), row.allele2.upper())
    for swap, order in ((False, theirs), (True, theirs[::-1])):
        known = [(a, b) for a, b in zip(ours, order, strict=True) if b not in _UNKNOWN]
        if ours == order or (known and all(a == b for a, b in known)):
            return swap
    return None
