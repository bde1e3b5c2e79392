"""Which genes each group overlaps."""

from __future__ import annotations

import logging
from collections.abc import Callable

import numpy as np
import pandas as pd

from ...data.groups import GroupIndex
from ..tables.text import examples
from .chromosomes import common_names

log = logging.getLogger(__name__)


def overlapping_genes(
    variants: pd.DataFrame, genes: pd.DataFrame, *, by_span: bool
) -> Callable[[GroupIndex, np.ndarray], dict[str, list[str]]]:
    """A function from some groups to a column "genes", with each one's in order of position.

    With `by_span`, a group on one chromosome overlaps every gene between its first and last
    variants. Otherwise it overlaps those that hold one of its variants.
    """
    spelling = common_names(variants["chrom"].unique(), genes["chrom"].unique())
    tables = dict(iter(genes.sort_values("start").groupby(genes["chrom"].map(spelling))))
    if bare := [name for name in variants["chrom"].unique() if spelling[name] not in tables]:
        message = (
            f"The annotation has no gene on the chromosomes {examples(bare, 8)}. It has "
            f"{examples(genes['chrom'].unique(), 8)}."
        )
        if len(bare) == variants["chrom"].nunique():
            raise ValueError(message)
        log.warning("%s", message)

    def of_group(columns: np.ndarray) -> str:
        own, names = variants.iloc[columns], []
        for chrom, positions in own["pos"].groupby(own["chrom"].map(spelling), sort=False):
            table, places = tables.get(chrom, genes[:0]), np.sort(positions)
            before = np.searchsorted(places, table["start"])
            through = np.searchsorted(places, table["end"], side="right")
            spanned = (before < len(places)) & (through > 0)
            whole = by_span and len(places) == len(own)
            names += table["name"][spanned if whole else through > before].tolist()
        return ",".join(dict.fromkeys(names))

    return lambda index, groups: {"genes": [of_group(index.members(group)) for group in groups]}
