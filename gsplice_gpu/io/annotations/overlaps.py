"""Which genes a group overlaps, and which is nearest to a variant."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
import pandas as pd

from ..tables.text import examples
from .chromosomes import common_names

log = logging.getLogger(__name__)


class Genes:
    """Those of an annotation, on the chromosomes of some `variants`."""

    def __init__(self, variants: pd.DataFrame, genes: pd.DataFrame) -> None:
        self._variants, self._none = variants, genes[:0]
        self._spelling = spelling = common_names(
            variants["chrom"].unique(), genes["chrom"].unique()
        )
        self._tables = dict(iter(genes.sort_values("start").groupby(genes["chrom"].map(spelling))))
        self._chroms = variants["chrom"].map(spelling).to_numpy(object)
        self._positions = variants["pos"].to_numpy()
        if bare := [name for name in variants["chrom"].unique() if self.on(name).empty]:
            message = (
                f"The annotation has no gene on the chromosomes {examples(bare, 8)}. It has "
                f"{examples(genes['chrom'].unique(), 8)}."
            )
            if len(bare) == variants["chrom"].nunique():
                raise ValueError(message)
            log.warning("%s", message)

    def on(self, chrom: Any) -> pd.DataFrame:
        """In order of position."""
        return self._tables.get(self._spelling[chrom], self._none)

    def overlapping(self, columns: np.ndarray, by_span: bool) -> str:
        """Those that hold one of a group's variants. With `by_span`, a group on one chromosome
        overlaps every gene between its first and last."""
        chroms, names = self._chroms[columns], []
        for chrom in dict.fromkeys(chroms):
            table = self._tables.get(chrom, self._none)
            places = np.sort(self._positions[columns][chroms == chrom])
            before = np.searchsorted(places, table["start"].to_numpy())
            through = np.searchsorted(places, table["end"].to_numpy(), side="right")
            spanned = (before < len(places)) & (through > 0)
            whole = by_span and len(places) == len(columns)
            names += list(table["name"].array[spanned if whole else through > before])
        return ",".join(dict.fromkeys(names))

    def nearest(self, columns: np.ndarray) -> dict[str, Any]:
        """For each variant, the gene and the base pairs to it. Of several, the shortest."""
        own = self._variants.iloc[columns].reset_index(drop=True)
        names, gaps = np.full(len(own), "", object), np.full(len(own), np.nan)
        for chrom, positions in own["pos"].groupby(own["chrom"], observed=True):
            table = self.on(chrom).assign(length=lambda genes: genes["end"] - genes["start"])
            table = table.sort_values(["length", "name"])
            starts, ends, labels = (table[name].to_numpy() for name in ("start", "end", "name"))
            for at, position in positions.items() if len(table) else ():
                distances = np.maximum(np.maximum(starts - position, position - ends), 0)
                names[at], gaps[at] = labels[distances.argmin()], distances.min()
        return {"nearest_gene": names, "gene_distance": pd.array(gaps, "Int64")}
